"""Check the images' values: where they are missing or do not vary, and which images stand apart."""

from collections.abc import Sequence

import numpy as np
from isal import isal_zlib
from numpy.typing import ArrayLike

from ..doubts import Doubt
from ..errors import InputError, listing
from ..summary import MaskRecord, Summary, merge
from .masks import SearchRegion, VolumeRegion

# Residuals and null maps are made of 32-bit floats, which must hold the values.
LARGEST_VALUE = 1e36
_SMALLEST_VALUE = 1e-36
# Relative to the largest value. The squares of anything smaller would be rounded to 0.
_FAINT = 1e-15

# Shares of the mask: a loss below the first goes unmentioned, one above the second may warn.
_LITTLE = 0.01
_MUCH = 0.05
# The MNI152 brain takes 1.9 litres.
_LARGEST_BRAIN_LITRES = 3.0
_SAMPLE_SIZE = 4000

# The SDs of one study's maps differ severalfold, but by small steps from each to the next.
_SCALE_GAP = 8
# A map of effects over many voxels reaches at least this many SDs below 0.
_CLEARLY_SIGNED = 1.5


def check_magnitude(largest: float, name: str) -> None:
    """Refuse an image by the largest size among its values."""
    if not (largest == 0 or 1000 * _SMALLEST_VALUE <= largest <= LARGEST_VALUE):
        raise InputError(
            f"{name} holds values of a size up to {largest:.3g}, and 32-bit numbers cannot carry "
            "those through the analysis. Rescale the images or, if that is a code for no data, "
            "replace it by NaN."
        )


class Variation:
    """A running account of each voxel or vertex, over some images."""

    def __init__(self, n_voxels: int) -> None:
        #: Where some image is NaN or infinite, and where some differs from the first.
        self.missing = np.zeros(n_voxels, bool)
        self.varies = np.zeros(n_voxels, bool)
        self._first: np.ndarray | None = None
        self._sizes = np.zeros(n_voxels, np.float32)
        self._largest = (0.0, "")  # The size, and the image that has it.

    def add(self, values: np.ndarray, name: str) -> None:
        """Take in an image's values, or refuse them if they are too large or too small."""
        if self._first is None:
            self._first = values
        missing = ~np.isfinite(values)
        self.missing |= missing
        self.varies |= values != self._first
        sizes = np.abs(values)
        sizes[missing] = 0
        largest = float(sizes.max(initial=0))
        check_magnitude(largest, name)
        np.maximum(self._sizes, sizes, out=self._sizes, casting="same_kind")
        self._largest = max(self._largest, (largest, name))

    def usable(self, has_data: np.ndarray, unit: str) -> tuple[np.ndarray, Summary]:
        """Mark where data vary, and are not as good as 0, as in a smoothing kernel's far tails."""
        varying = has_data & self.varies
        largest, name = self._largest
        limit = max(_FAINT * largest, _SMALLEST_VALUE)
        usable = varying & (self._sizes >= limit)
        n_faint = varying.sum() - usable.sum()
        if n_faint > usable.sum():
            raise InputError(
                f"{name} holds a value of the size {largest:.3g}, but most {unit} stay under "
                f"{limit:.3g} in every image. If it is a code for no data, replace it by NaN. If "
                "they are background, give a --mask without them."
            )
        note = f"{n_faint:,} {unit} are left out as background: no image passes {limit:.1g} there."
        return usable, {"notes": [note] if n_faint else []}


class Coverage:
    """A running account of where in the search region the subjects' images have data."""

    def __init__(self, mask: SearchRegion, names: Sequence[str]) -> None:
        self._mask = mask
        self._names = names
        n_voxels = int(np.count_nonzero(mask.inside))
        #: How many subjects lack each voxel, and the voxels that each subject lacks, compressed.
        self._n_absent = np.zeros(n_voxels, np.int32)
        self._gaps: list[bytes] = []
        self._variation = Variation(n_voxels)
        self._moments: _Moments | None = None

    def add(self, name: str, values: np.ndarray, absent: np.ndarray) -> None:
        """Take in an image's values, and where they are NaN or background."""
        self._variation.add(values, name)
        self._n_absent += absent
        self._gaps.append(isal_zlib.compress(np.packbits(absent).tobytes(), 1))
        self._moments = self._moments or _Moments(values, self.complete)
        self._moments.add(values)

    @property
    def complete(self) -> np.ndarray:
        """Where every subject so far has data."""
        return self._n_absent == 0

    def describe(self, first_has_data: np.ndarray) -> tuple[np.ndarray, Summary]:
        """Mark what is usable, and describe the rest. Beyond the mask, the first image tells."""
        assert self._moments is not None
        mask = self._mask
        keep, of_faint = self._variation.usable(self.complete, mask.unit)
        if keep.sum() < 2:
            worst = int(self._count_lacking(self._n_absent == 1).argmax())
            raise InputError(
                f"No {mask.unit} of the mask {mask.name} have data that vary across all the images "
                f"(from {self._names[worst]} on). Check that they are different images of "
                "the same space."
            )
        # The brain is what a fair part of the subjects cover: the outliers' fringes are not.
        n_with_data = len(self._names) - self._n_absent
        brain = first_has_data.copy()
        brain[mask.inside] = n_with_data >= max(2, len(self._names) / 4)
        in_mask = brain[mask.inside]
        covered = 1 - self._count_lacking(in_mask) / max(in_mask.sum(), 1)
        too_wide = check_reach(mask, keep, *self._moments.at(keep), df=len(self._names) - 1)
        missing, varies = self._variation.missing, self._variation.varies
        counts: MaskRecord = {
            "source": mask.name,
            "n_requested": len(keep),
            "n_nan": int(missing.sum()),
            "n_constant": int((~missing & ~varies).sum()),
            "n_zero_filled": int((~missing & varies & ~keep).sum()),
            "n_voxels": int(keep.sum()),
        }
        # Where the mask takes in air, so does much of a small loss.
        loss = self._loss(brain, keep, 2 * _MUCH if too_wide else _MUCH)
        record: Summary = {"mask": counts, "subjects": {"coverage": covered.round(4).tolist()}}
        overlap = mask.describe_overlap(brain, "the images")
        return keep, merge(record, too_wide, of_faint, overlap, loss)

    def _count_lacking(self, region: np.ndarray) -> np.ndarray:
        """Count the voxels or vertices of a region that each subject lacks."""
        counts = []
        for packed in self._gaps:
            bits = np.frombuffer(isal_zlib.decompress(packed), np.uint8)
            absent = np.unpackbits(bits)[: len(region)].view(bool)
            counts.append(np.count_nonzero(absent & region))
        return np.array(counts)

    def _loss(self, brain: np.ndarray, keep: np.ndarray, much: float) -> Summary:
        """Note where some images lack data, or doubt the mask if a few images are to blame."""
        unit = self._mask.unit
        covered = brain[self._mask.inside]
        lost = covered & ~self.complete
        if lost.sum() <= _LITTLE * covered.sum():
            return {}
        left_out = (
            f"{lost.sum():,} {unit}, {lost.sum() / covered.sum():.0%} of the mask, are left out "
            "because some images are zero or NaN there"
        )
        note: Summary = {"notes": [f"{left_out}."]}
        if lost.sum() <= _MUCH * covered.sum():
            return note
        culprits = self._culprits(brain, lost, much)
        # For each subject, the voxels that would come back without it.
        alone = self._count_lacking(lost & (self._n_absent == 1))
        worst = int(alone.argmax())
        share = alone[worst] / (keep.sum() + alone[worst])
        if share > _MUCH and len(culprits) <= 1:
            message = (
                f"{self._names[worst]} alone removes {alone[worst]:,} {unit}, {share:.0%} "
                "of the mask. Check its coverage, or leave it out."
            )
            return note | (Doubt.COVERAGE.raised(message) if culprits else {"warnings": [message]})
        if not culprits:
            return note
        return Doubt.COVERAGE.raised(
            f"{left_out}, above all {len(culprits)} of the {len(self._names)}: "
            f"{listing(culprits, 4)}. No peak can be found there. Check their coverage, or leave "
            "them out."
        )

    def _culprits(self, brain: np.ndarray, lost: np.ndarray, much: float) -> list[str]:
        """Name the subjects that lack the most, the worst first, if the loss is deep or vast."""
        # Subjects always differ at the rim. A loss deep in the brain is another matter.
        core = self._mask.without_rim(brain)[self._mask.inside]
        is_deep = (lost & core).sum() > much * core.sum()
        # A thin or small mask may be all rim.
        usual = brain[self._mask.inside] & (self._n_absent < len(self._names) / 2)
        if not is_deep and (lost & usual).sum() <= usual.sum() / 3:
            return []
        n_lacking = self._count_lacking(lost & core if is_deep else lost)
        order = np.argsort(-n_lacking, kind="stable")
        return [self._names[i] for i in order if n_lacking[i] >= n_lacking.max() / 5]


def check_reach(
    mask: SearchRegion, keep: np.ndarray, mean: np.ndarray, sd: np.ndarray, df: float
) -> Summary:
    """Say if smoothing's tails, or noise, have carried the automatic mask far beyond the brain.

    ``mean`` and ``sd`` are across subjects, at some of the voxels to ``keep``, if they are known.
    """
    if mask.name != "auto" or not isinstance(mask, VolumeRegion) or keep.sum() < 100:
        return {}
    litres = keep.sum() * mask.grid.voxel_volume / 1e6
    faint = np.mean(sd < 0.01 * np.percentile(sd, 95)) if len(sd) >= 100 else 0
    if litres > _LARGEST_BRAIN_LITRES and (not len(sd) or _has_structure(mean, sd, df)):
        sign = f"they take {litres:.1f} litres, and a brain under 2"
    elif faint > 0.1:
        sign = f"in {faint:.0%} of them the images vary under a hundredth as much as elsewhere"
    else:
        return {}
    message = (
        f"The voxels with data reach far outside the brain: {sign}. Smoothed or unmasked images "
        "do this, and peaks out there are tested too. Give --mask brain or --mask gm (in MNI "
        "space), or a mask file."
    )
    return Doubt.WIDE_MASK.raised(message) if mask.is_default else {"warnings": [message]}


class _Moments:
    """The mean and SD across subjects, at a fixed sample of voxels."""

    def __init__(self, first: np.ndarray, candidates: np.ndarray) -> None:
        where = np.flatnonzero(candidates)
        # A stride could fall in step with the grid, and see one slice only.
        size = min(len(where), _SAMPLE_SIZE)
        self._where = np.sort(np.random.default_rng(0).choice(where, size, replace=False))
        # Sums about the first image lose no digits to a large mean.
        self._origin = first[self._where].astype(float)
        self._sum = np.zeros(size)
        self._squares = np.zeros(size)
        self._n = 0

    def add(self, raw: np.ndarray) -> None:
        offset = raw[self._where] - self._origin
        offset[~np.isfinite(offset)] = 0
        self._sum += offset
        self._squares += offset**2
        self._n += 1

    def at(self, keep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offset = self._sum / self._n
        variance = np.maximum(self._squares / self._n - offset**2, 0)
        kept = keep[self._where]
        return (self._origin + offset)[kept], np.sqrt(variance[kept])


def _has_structure(mean: np.ndarray, sd: np.ndarray, df: float) -> bool:
    """Tell whether voxels differ far more than in uniform noise, as brain and air do."""
    from scipy.special import chdtri

    low, high = np.percentile(sd, [10, 90])
    # Under uniform noise, a sample variance is proportional to a chi-square with df degrees.
    by_chance = np.sqrt(chdtri(df, 0.1) / chdtri(df, 0.9))
    sds_differ = high > 2 * by_chance * low
    means_differ = np.ptp(np.percentile(mean, [10, 90])) > 4 * high
    return bool(sds_differ or means_differ)


def check_subject_values(names: Sequence[str], ranges: ArrayLike) -> Summary:
    """Doubt images that their row of ``ranges`` sets apart: the minimum, the maximum and the SD."""
    rows = np.asarray(ranges, float)
    usable = np.isfinite(rows).all(axis=1) & (rows[:, 2] > 0)
    if usable.sum() < 3:
        return {}
    labels = np.asarray(names, object)[usable]
    low, high, sd = rows[usable].T
    unsigned = low >= 0
    signed = (low < -_CLEARLY_SIGNED * sd) & (high > _CLEARLY_SIGNED * sd)
    # In a small region, subjects range from negative to positive by degrees, with many between.
    n_between = np.count_nonzero(~unsigned & ~signed)
    of_signs: Summary = {}
    if unsigned.any() and signed.sum() >= 2 and n_between <= 0.1 * signed.sum():
        of_signs = Doubt.MIXED_MAPS.raised(
            f"{unsigned.sum()} of the {len(names)} images ({listing(labels[unsigned], 3)}) are "
            "never negative, while the others have both signs. Check that they are not variance, "
            "F or p maps, or thresholded."
        )
    # Split the images at the widest step in SD. The smaller group is the odd one.
    ordered = np.sort(sd)
    steps = ordered[1:] / ordered[:-1]
    larger = sd > ordered[steps.argmax()]
    odd = larger if larger.mean() <= 0.5 else ~larger
    already_named = bool(of_signs) and (unsigned[odd].all() or unsigned[~odd].all())
    if steps.max() <= _SCALE_GAP or already_named:
        return of_signs
    of_scale = Doubt.OTHER_SCALE.raised(
        f"{odd.sum()} of the {len(names)} images ({listing(labels[odd], 3)}) are on another "
        f"scale: their SD is about {np.median(sd[odd]):.3g}, against "
        f"{np.median(sd[~odd]):.3g}. Check that all are the same kind of map, in one unit."
    )
    return merge(of_signs, of_scale)
