"""The record of an analysis. Each step reports a part of it, and the parts are merged.

The records are typed dictionaries: a type checker knows their keys, and they are saved as JSON
just as they are. Every key may be absent, because a part holds only what its step knows.
"""

from collections.abc import Mapping
from typing import Literal, NotRequired, TypedDict, cast

StatisticKind = Literal["t", "F", "z"]
Shuffling = Literal["flips", "permutations"]
OptionValue = str | float | bool | None


class ContrastRecord(TypedDict, total=False):
    """What was tested. ``number`` is the contrast's place in its run, from 1."""

    label: str
    description: str
    weights: list[list[float]]
    #: Present if it was written as a negated name, such as ``-age`` or ``patient < 0``.
    negated: bool
    number: int
    #: How many contrasts that run tested.
    n_in_run: int
    #: Into how many sets with the same null maps they fell, if p_fwe_run corrects for them all.
    n_sets: int
    #: Its number in the SPM or FSL analysis that it was taken from.
    original_number: int


class StatisticRecord(TypedDict):
    """The map's statistic: no degrees of freedom for z, one for t, two for F.

    A pseudo-t or pseudo-F has those of the ordinary statistic, but not its distribution.
    """

    kind: str
    df: list[float]
    variance_fwhm_mm: NotRequired[float]


class CountsRecord(TypedDict, total=False):
    """Numbers of peaks."""

    n_peaks: int
    n_on_edge: int
    n_not_tested: int
    n_significant: int
    n_significant_fwe: int
    n_significant_fwe_run: int
    n_significant_tfce: int
    n_within_monte_carlo_error: int
    n_main: int
    n_significant_main: int


class ThresholdsRecord(TypedDict, total=False):
    """What it took to be significant. A value is None if no peak is, or none could be."""

    fdr_p: float | None
    fdr_height: float | None
    fwe_height: float | None
    fwe_relative_se: float


class MaskRecord(TypedDict, total=False):
    """The mask that was asked for, what was left out of it and why, and what remained."""

    source: str
    n_requested: int
    n_nan: int
    n_constant: int
    n_zero_filled: int
    n_fitted_exactly: int
    n_voxels: int


class SmallVolumeRecord(TypedDict):
    """Where the search was kept. The mask's ``n_voxels`` then counts only those searched."""

    #: Each as x, y, z and the radius, in mm.
    spheres: list[list[float]]
    regions: list[str]
    #: Of the whole mask, in which the noise was estimated.
    n_in_mask: int


class InputsRecord(TypedDict, total=False):
    """What was read, by absolute path."""

    n_images: int
    #: Of all the values of the images, or of the fitted map, before any mask or smoothing.
    checksum: int
    images: list[str]
    design: str
    stat_map: str
    residuals: list[str]
    covariance: str
    fwhm_mm: list[float]
    atlas: str
    atlas_labels: str
    own_map: str
    surface_files: list[str]
    meshes: list[str]
    mask_files: list[str]
    atlas_files: list[str]


class SourceRecord(TypedDict, total=False):
    """The finished analysis that was refitted, and how that program had estimated it."""

    program: str
    path: str
    estimation: str
    whitened: bool
    mask_taken: bool
    #: Between the refitted map and the program's own, if that was there to compare.
    largest_difference: float
    #: Whether that is explained by the floor which SPM puts under the variance of PET and VBM data.
    variance_floor: bool


class ModelRecord(TypedDict, total=False):
    """The linear model. ``participants`` is there if it was fitted to one value for each."""

    formula: str | None
    columns: list[str]
    dropped: list[str]
    participants: list[str]
    #: If runs were averaged and the design was fitted to their means: how many those are.
    n_means_of_runs: int
    #: Whether those are means of means, as of sessions, so that the runs' weights differ.
    has_nested_means: bool
    #: If it was fitted to each person's mean of each condition: the number of each image's mean.
    mean_of_image: list[int]
    rank: int
    df: int
    residual_spread: list[float]
    outlying_images: list[str]
    smoothing_fwhm: float | list[float]


class SampleRecord(TypedDict, total=False):
    """Who was taken to be independent of whom. ``blocks`` is the column or file that says so."""

    n_images: int
    n_people: int
    n_blocks: int
    blocks: str
    #: Such as "48 images of 16 people in 9 families".
    description: str


class SubjectsRecord(TypedDict, total=False):
    """Who is unusual. Their noise levels are the model's ``residual_spread``."""

    #: For every image: the share of the brain, within the mask, in which it has data.
    coverage: list[float]
    #: The images, by number from 0, that this contrast's model uses. The rest goes by these.
    rows: list[int]
    #: The number of each one's participant.
    person: list[int]
    #: Each one's correlation, over the mask, with the mean of the others.
    agreement: list[float]


class CovarianceInfo(TypedDict, total=False):
    """Where a covariance came from, and the largest change that made it a valid one."""

    source: str
    df: float
    isotropic: bool
    n_pairs: int
    repair: float


class PackedLabels(TypedDict):
    """An array of small whole numbers, as text."""

    shape: list[int]
    uint8_zlib_base64: str


class CovarianceRecord(TypedDict, total=False):
    """The noise's covariance. Only a summary has ``fwhm_mm`` and ``axes``.

    On a surface, ``rings``, ``labels`` and ``voxels`` take the place of ``matrix`` and the widths.
    """

    format_version: int
    rho: list[float]
    fwhm_voxels: list[float]
    info: CovarianceInfo
    matrix: list[list[float]]
    classes: list["CovarianceRecord"]
    labels: PackedLabels
    rings: list[list[list[float]]]
    voxels: "CovarianceRecord"
    fwhm_mm: list[float]
    axes: list[int]


class MethodCounts(TypedDict):
    """The peaks that one method finds, before and after Benjamini-Hochberg."""

    n_uncorrected: int
    n_fdr: int


class ComparisonRecord(TypedDict):
    """The peaks found by each law of heights, and by each family-wise method."""

    methods: dict[str, MethodCounts]
    n_fwe: dict[str, int]


class ClustersRecord(TypedDict, total=False):
    """The footnote of SPM's table. Without that theory, it has only thresholds and counts."""

    height: float
    height_p_voxel: float
    height_p_fwe: float
    extent_voxels: int
    extent_p_cluster: float
    extent_p_fwe: float
    expected_voxels_per_cluster: float
    expected_clusters: float
    fwe_height: float
    fwhm_voxels: list[float]
    fwhm_mm: list[float]
    volume_voxels: int
    volume_mm3: float
    resel_counts: list[float]
    voxel_size_mm: list[float]
    voxels_per_resel: float
    n_clusters: int
    p_set: float
    fdr_height: float | None
    fwe_extent_voxels: int | None
    fdr_extent_voxels: int | None
    #: By the null maps, among the listed clusters.
    n_significant_size: int
    n_significant_mass: int


class Shares(TypedDict):
    """The share of null peaks below each nominal p-value, and its standard error."""

    nominal: list[float]
    share: list[float]
    se: list[float]


class CalibrationRecord(TypedDict):
    """The p-values of null maps made from the user's own data."""

    null: str
    n_maps: int
    n_peaks: int
    all: Shares
    smoothest_third: Shares
    roughest_third: Shares
    curve: Shares


class FlipsRecord(TypedDict, total=False):
    """The null maps. They are ``exact`` if every possible shuffle was used once.

    A summary without this record rests on Gaussian theory.
    """

    #: With two kinds, each p-value is the larger. If it is absent, signs were flipped.
    shuffling: list[Shuffling]
    #: Of each kind or, if those differ, the fewer.
    n_maps: int
    exact: bool
    #: Whether p_peak is MCDLM's, calibrated by the null maps, or else their plain share.
    calibrated: bool
    local_roughness: bool
    #: The size of the group for which subjects were permuted.
    small_group: int
    smallest_p_peak: float
    smallest_p_fwe: float


class IndependenceRecord(TypedDict):
    """The likeness of images that are taken to be independent, and the most that is tolerated."""

    highest: float
    limit: float
    n_alike_pairs: int
    passed: bool
    #: The images, by number from 0, of each block that was formed.
    joined: NotRequired[list[list[int]]]


class EffectsRecord(TypedDict, total=False):
    """The standardised effect, and the redrawn studies by which effects were corrected, if any."""

    #: How effect_se was estimated. If it is absent, by least squares.
    standard_error: str
    measure: str
    relative_to: str
    n_studies: int
    #: Of the intervals.
    level: float
    why_not_corrected: str


class RegionsRecord(TypedDict):
    """How peaks got their regions. ``atlas`` is one of the names, or else the files' names."""

    atlas: str
    #: For a probabilistic atlas: what a region needs at a voxel to count there.
    least_probability: NotRequired[float]
    #: A peak outside every region got the nearest within this.
    reach_mm: float
    #: For a vertex of the cortex, only the cortical regions of its own hemisphere counted.
    own_cortex_only: NotRequired[bool]
    #: Whether MNI coordinates were converted to the atlas's, which are Talairach's.
    from_mni: NotRequired[bool]


class ArrangementRecord(TypedDict, total=False):
    """How to plot the images for a contrast: each one's group, by number, and its covariate."""

    group: list[int]
    group_names: list[str]
    covariate: list[float]
    covariate_name: str


class AnalysisRecord(TypedDict, total=False):
    """An analysis's place in a study of several. ``number`` counts from 1."""

    #: Its node, session, task, space, group and first-level contrast, as far as it has them.
    entities: dict[str, str]
    number: int
    #: The names of the study's analyses that could not be done.
    refused: list[str]


class Summary(TypedDict, total=False):
    """What was done for one contrast.

    ``warnings`` are what a reader must know; ``notes`` say what was done.
    """

    format_version: int
    analysis: AnalysisRecord
    contrast: ContrastRecord
    statistic: StatisticRecord
    counts: CountsRecord
    thresholds: ThresholdsRecord
    warnings: list[str]
    notes: list[str]
    #: By message, the name of each doubt that is yet to be settled. A result has none.
    doubts: dict[str, str]
    #: The names of the doubts that were raised, and that the user accepted.
    accepted: list[str]
    options: dict[str, OptionValue]
    command: str | None
    in_mni: bool | None
    given_as_z: bool
    covariance_given: bool
    #: On surfaces: the vertices of each structure's mesh, or 0 for a structure of voxels.
    structures: dict[str, int]
    mask: MaskRecord
    small_volume: SmallVolumeRecord
    inputs: InputsRecord
    source: SourceRecord
    model: ModelRecord
    sample: SampleRecord
    subjects: SubjectsRecord
    covariance: CovarianceRecord
    comparison: ComparisonRecord
    clusters: ClustersRecord
    calibration: CalibrationRecord
    flips: FlipsRecord
    #: Why Gaussian theory had to serve where null maps were asked for.
    why_no_null_maps: str
    independence_check: IndependenceRecord
    effects: EffectsRecord
    regions: RegionsRecord
    arrangement: ArrangementRecord
    #: What the columns mean that a step added to the peaks, beyond the usual ones.
    columns: dict[str, str]
    #: In a saved summary: the endings of any maps beyond the statistic, z and the effect.
    further_maps: list[str]
    versions: dict[str, str]


def merge(*parts: Summary) -> Summary:
    """Join records key by key, and messages without repeats.

    >>> first = {"mask": {"n_nan": 1}, "notes": ["x"]}
    >>> merge(first, {"mask": {"n_voxels": 2}, "notes": ["x", "y"]})
    {'mask': {'n_nan': 1, 'n_voxels': 2}, 'notes': ['x', 'y']}
    """
    merged: dict[str, object] = {}
    for part in parts:
        for key, value in part.items():
            earlier = merged.get(key)
            if isinstance(value, list):
                messages = earlier if isinstance(earlier, list) else []
                merged[key] = list(dict.fromkeys([*messages, *value]))
            elif isinstance(value, Mapping):
                record = earlier if isinstance(earlier, Mapping) else {}
                merged[key] = {**record, **value}
            else:
                merged[key] = value
    return cast(Summary, merged)
