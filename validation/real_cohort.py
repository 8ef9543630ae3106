"""How often each method finds something in studies of real subjects that have no true effect."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial

import numpy as np
from tqdm import tqdm

from nipype_dlm.domains.domain import Domain, patterns_of
from nipype_dlm.domains.lattice import Lattice, as_lattice
from nipype_dlm.errors import InputError, listing
from nipype_dlm.model.study import MaskedImages, Residuals
from nipype_dlm.noise.choice import choose_noise
from nipype_dlm.options import DEFAULTS, Options
from nipype_dlm.pipeline import steps as pipeline
from nipype_dlm.pipeline.step import Products
from nipype_dlm.utils.threads import serial_blas

from .contest import ALPHA, Findings, analyse, analyse_clusters, as_images
from .null_designs import FEW, KINDS, NullStudy
from .processes import in_processes

FORMAT_VERSION = 1
_STUDIES_PER_JOB = 25
_MOST_VALUES = 2**27
#: For every so many null studies, one more has planted effects.
NULLS_PER_PLANTED = 10
_N_EFFECTS = 10
_FORMING_P = 0.001
_EFFECT_RADIUS_MM = 12.0
# At its centre, an effect's expected t has the tail probability of this z.
_EFFECT_Z = 4.0


@dataclass(frozen=True, eq=False)
class Cohort:
    """A row for each subject, less the cohort's mean."""

    values: np.ndarray
    domain: Domain

    @cached_property
    def regions(self) -> dict[str, np.ndarray]:
        """Mark the voxels of each part of the mask in which null peaks are counted."""
        data = as_images(self.values, self.domain)
        residuals = Residuals(data.stack, self.domain, data.names, len(self.values) - 1)
        noise, _ = choose_noise(self.domain, residuals, None, Options(n_procs=1))
        roughness = noise.roughness(residuals)
        low, high = np.quantile(roughness, [1 / 3, 2 / 3])
        voxels = np.arange(self.domain.n_voxels)
        return {
            "smoothest third": roughness <= low,
            "roughest third": roughness >= high,
            "edge": patterns_of(self.domain.neighbors(DEFAULTS.connectivity), voxels).on_edge,
        }


@dataclass
class Score:
    """One kind of study. Each count is kept by method."""

    kind: str
    n_null: int = 0
    #: Null studies in which the default found images alike; and those that it then refused.
    n_warned: int = 0
    n_refused: int = 0
    #: Null studies with any finding.
    false_by_fwe: dict[str, int] = field(default_factory=dict)
    false_by_fdr: dict[str, int] = field(default_factory=dict)
    #: By region, the default's null peaks, and those of them with p_peak at or below alpha.
    null_peaks: dict[str, int] = field(default_factory=dict)
    null_peaks_below: dict[str, int] = field(default_factory=dict)
    n_planted: int = 0
    #: Planted effects with a significant peak.
    found_by_fwe: dict[str, int] = field(default_factory=dict)
    found_by_fdr: dict[str, int] = field(default_factory=dict)

    def count_null(self, found: Findings, cohort: Cohort) -> None:
        self.n_null += 1
        self.n_warned += found.was_warned
        self.n_refused += found.was_refused
        _add(
            self.false_by_fwe, {name: min(len(voxels), 1) for name, voxels in found.by_fwe.items()}
        )
        _add(
            self.false_by_fdr, {name: min(len(voxels), 1) for name, voxels in found.by_fdr.items()}
        )
        for region, is_inside in cohort.regions.items():
            p = found.p_peak[is_inside[found.voxels]]
            _add(self.null_peaks, {region: len(p)})
            _add(self.null_peaks_below, {region: int(np.sum(p <= ALPHA))})

    def count_planted(self, found: Findings, reach: np.ndarray) -> None:
        """Count the effects found. ``reach`` has a column for each, which marks its voxels."""
        self.n_planted += reach.shape[1]
        _add(self.found_by_fwe, _n_found(found.by_fwe, reach))
        _add(self.found_by_fdr, _n_found(found.by_fdr, reach))

    def absorb(self, other: "Score") -> None:
        self.n_null += other.n_null
        self.n_warned += other.n_warned
        self.n_refused += other.n_refused
        self.n_planted += other.n_planted
        _add(self.null_peaks, other.null_peaks)
        _add(self.null_peaks_below, other.null_peaks_below)
        _add(self.false_by_fwe, other.false_by_fwe)
        _add(self.false_by_fdr, other.false_by_fdr)
        _add(self.found_by_fwe, other.found_by_fwe)
        _add(self.found_by_fdr, other.found_by_fdr)


def read_cohort(given: Products, every: int, options: Options) -> Cohort:
    """Read the subjects at every so many voxels along each axis."""
    assert given.images_request is not None
    images = given.images_request.opened
    if len(images.names) < 2 * FEW:
        raise InputError(
            f"Null studies need at least {2 * FEW} subjects, and there are "
            f"{len(images.names)} images. Give those of a larger cohort."
        )
    values, domain = read_values(given, every, options)
    return Cohort(values - values.mean(axis=0), domain)


def read_images(given: Products, options: Options) -> MaskedImages:
    """Read the subjects' images within the mask, as an analysis does."""
    data = pipeline.run_steps(pipeline.steps_named("mask"), given, options)[0].data
    assert data is not None
    return data


def read_values(given: Products, every: int, options: Options) -> tuple[np.ndarray, Domain]:
    """Return a row for each subject, at every so many voxels along each axis, and their domain."""
    data = read_images(given, options)
    kept = data.stack
    domain = data.domain
    if every > 1:
        whole = as_lattice(domain, "--every")
        on_grid = np.zeros_like(whole.mask)
        on_grid[::every, ::every, ::every] = True
        kept = kept.select(on_grid[whole.mask])
        affine = whole.affine @ np.diag([every, every, every, 1])
        domain = Lattice(whole.mask[::every, ::every, ::every], affine)
    if kept.shape[0] * kept.shape[1] > _MOST_VALUES:
        raise InputError(
            f"{kept.shape[0]} subjects at {kept.shape[1]:,} voxels are past the limit of "
            f"{_MOST_VALUES:,} values. Give a larger --every."
        )
    return np.array(list(kept), float), domain


def check_kinds(kinds: Sequence[str] | None) -> None:
    """Refuse a kind of study that there is not."""
    if unknown := set(kinds or ()) - set(KINDS):
        raise InputError(f"There is no kind {listing(unknown)}. Choose from {', '.join(KINDS)}.")


def run_studies(
    cohort: Cohort, kinds: Sequence[str] | None, n_studies: int, options: Options
) -> list[Score]:
    """In processes. Each study has its own seed, so the result does not depend on how many."""
    possible = [name for name, kind in KINDS.items() if kind.fewest_subjects <= len(cohort.values)]
    if too_large := set(kinds or ()) - set(possible):
        raise InputError(f"{listing(too_large)} needs a larger cohort. Leave it out of --only.")
    scores = {kind: Score(kind) for kind in possible if kind in (kinds or KINDS)}
    jobs = [
        (kind, range(start, min(start + _STUDIES_PER_JOB, n_studies)))
        for kind in scores
        for start in range(0, n_studies, _STUDIES_PER_JOB)
    ]
    work = partial(_run_job, cohort, options)
    with in_processes(work, jobs, options.n_procs) as done:
        for score in tqdm(done, "Null studies", len(jobs), leave=False, disable=None):
            scores[score.kind].absorb(score)
    return list(scores.values())


def as_json(cohort: Cohort, scores: list[Score], options: Options) -> str:
    content = {
        "format_version": FORMAT_VERSION,
        "n_subjects": len(cohort.values),
        "n_voxels": cohort.domain.n_voxels,
        "flips": options.flips,
        "smooth_variance": options.smooth_variance,
        "cluster_threshold": options.cluster_threshold,
        "rtol": options.rtol,
        "seed": options.seed,
        "scores": [asdict(score) for score in scores],
    }
    return json.dumps(content, indent=1) + "\n"


def _run_job(cohort: Cohort, options: Options, job: tuple[str, range]) -> Score:
    kind, numbers = job
    score = Score(kind)
    with serial_blas():
        for number in numbers:
            rng = np.random.default_rng([options.seed, list(KINDS).index(kind), number])
            study = KINDS[kind].make(cohort.values, rng)
            own = options.changed(seed=int(rng.integers(2**31)), n_procs=1)
            score.count_null(_analysed(study, cohort.domain, own, with_flips=False), cohort)
            if number % NULLS_PER_PLANTED == 0 and study.together is None:
                planted, reach = _with_effects(study, cohort.domain, rng)
                score.count_planted(_analysed(planted, cohort.domain, own, with_flips=True), reach)
    return score


def _analysed(study: NullStudy, domain: Domain, options: Options, with_flips: bool) -> Findings:
    if options.smooth_variance:
        threshold = options.cluster_threshold or _FORMING_P
        return analyse_clusters(study, domain, options.changed(cluster_threshold=threshold))
    return analyse(study, domain, options, with_flips)


def _with_effects(
    study: NullStudy, domain: Domain, rng: np.random.Generator
) -> tuple[NullStudy, np.ndarray]:
    """The study with round effects in its tested column, and which voxels each effect reaches."""
    distances = distances_to_effects(domain, _N_EFFECTS, rng) / _EFFECT_RADIUS_MM
    profile = np.maximum(1 - distances.min(axis=1) ** 2, 0)
    return study.with_effect(profile, _EFFECT_Z), distances < 1


def distances_to_effects(domain: Domain, n_effects: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the effects' centres, and return a row for each voxel with its distance to each."""
    places = domain.positions(np.arange(domain.n_voxels))
    centres = rng.choice(places, n_effects, replace=False)
    return np.linalg.norm(places[:, None] - centres, axis=2)


def _n_found(verdicts: dict[str, np.ndarray], reach: np.ndarray) -> dict[str, int]:
    return {method: int(reach[found].any(axis=0).sum()) for method, found in verdicts.items()}


def _add(totals: dict[str, int], counts: dict[str, int]) -> None:
    for method, count in counts.items():
        totals[method] = totals.get(method, 0) + count
