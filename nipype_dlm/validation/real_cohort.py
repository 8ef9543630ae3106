"""How often each method finds something in studies of real subjects that have no true effect."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial

import numpy as np
from tqdm import tqdm

from .. import pipeline
from ..domains.domain import Domain
from ..domains.lattice import Lattice, as_lattice
from ..errors import InputError, listing
from ..inputs.image_set import VolumeSet
from ..options import Options
from ..steps import Products
from ..threads import serial_blas
from .contest import Findings, analyse, analyse_by_flips, analyse_related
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
    lattice: Lattice


@dataclass
class Score:
    """One kind of study. Each count is kept by method."""

    kind: str
    n_null: int = 0
    n_warned: int = 0
    #: Null studies with any finding.
    false_by_fwe: dict[str, int] = field(default_factory=dict)
    false_by_fdr: dict[str, int] = field(default_factory=dict)
    n_planted: int = 0
    #: Planted effects with a significant peak.
    found_by_fwe: dict[str, int] = field(default_factory=dict)
    found_by_fdr: dict[str, int] = field(default_factory=dict)

    def absorb(self, other: "Score") -> None:
        self.n_null += other.n_null
        self.n_warned += other.n_warned
        self.n_planted += other.n_planted
        _add(self.false_by_fwe, other.false_by_fwe)
        _add(self.false_by_fdr, other.false_by_fdr)
        _add(self.found_by_fwe, other.found_by_fwe)
        _add(self.found_by_fdr, other.found_by_fdr)


def read_cohort(given: Products, every: int, options: Options) -> Cohort:
    """Read the subjects at every so many voxels along each axis."""
    assert given.images_request is not None
    images = given.images_request.opened
    if not isinstance(images, VolumeSet):
        raise InputError(f"Null studies need volumes, and {images.names[0]} lies on a surface.")
    if len(images.names) < 2 * FEW:
        raise InputError(
            f"Null studies need at least {2 * FEW} subjects, and there are "
            f"{len(images.names)} images. Give those of a larger cohort."
        )
    values, domain = read_values(given, every, options)
    return Cohort(values - values.mean(axis=0), as_lattice(domain, "null-studies"))


def read_values(given: Products, every: int, options: Options) -> tuple[np.ndarray, Domain]:
    """Return a row for each subject, at every so many voxels along each axis, and their domain."""
    data = pipeline.mask.run([given], options)[0].data
    assert data is not None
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
        "n_voxels": cohort.lattice.n_sites,
        "flips": options.flips,
        "smooth_variance": options.smooth_variance,
        "cluster_threshold": options.cluster_threshold,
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
            seed = int(rng.integers(2**31))
            are_related = study.together is not None
            found = _analysed(study, cohort.lattice, options, seed)
            score.n_null += 1
            score.n_warned += found.was_warned
            for counts, verdicts in (
                (score.false_by_fwe, found.by_fwe),
                (score.false_by_fdr, found.by_fdr),
            ):
                _add(counts, {method: int(passed.any()) for method, passed in verdicts.items()})
                if "MCDLM" in verdicts:
                    _add(
                        counts, {"unwarned": int(verdicts["MCDLM"].any() and not found.was_warned)}
                    )
            if number % NULLS_PER_PLANTED == 0 and not are_related:
                planted, reach = _with_effects(study, cohort.lattice, rng)
                found = _analysed(planted, cohort.lattice, options, seed)
                score.n_planted += _N_EFFECTS
                _add(score.found_by_fwe, _n_found(found.by_fwe, reach[found.sites]))
                _add(score.found_by_fdr, _n_found(found.by_fdr, reach[found.sites]))
    return score


def _analysed(study: NullStudy, lattice: Lattice, options: Options, seed: int) -> Findings:
    if options.smooth_variance:
        threshold = options.cluster_threshold or _FORMING_P
        own = replace(options, cluster_threshold=threshold, seed=seed, n_procs=1)
        return analyse_by_flips(study, lattice, own)
    method = analyse if study.together is None else analyse_related
    return method(study, lattice, options.flips, seed)


def _with_effects(
    study: NullStudy, lattice: Lattice, rng: np.random.Generator
) -> tuple[NullStudy, np.ndarray]:
    """The study with round effects in its tested column, and which sites each effect reaches."""
    distances = distances_to_effects(lattice, _N_EFFECTS, rng) / _EFFECT_RADIUS_MM
    profile = np.maximum(1 - distances.min(axis=1) ** 2, 0)
    return study.with_effect(profile, _EFFECT_Z), distances < 1


def distances_to_effects(domain: Domain, n_effects: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the effects' centres, and return a row for each site with its distance to each."""
    places = domain.positions(np.arange(domain.n_sites))
    centres = rng.choice(places, n_effects, replace=False)
    return np.linalg.norm(places[:, None] - centres, axis=2)


def _n_found(verdicts: dict[str, np.ndarray], reach: np.ndarray) -> dict[str, int]:
    return {method: int(reach[found].any(axis=0).sum()) for method, found in verdicts.items()}


def _add(totals: dict[str, int], counts: dict[str, int]) -> None:
    for method, count in counts.items():
        totals[method] = totals.get(method, 0) + count
