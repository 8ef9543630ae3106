"""A quick check, by sign flips, of whether Gaussian theory suits these subjects and this design."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import listing
from ..model.contrast_model import ContrastModel
from ..model.study import Residuals
from ..summary import Summary
from ..threads import ordered_map, serial_blas, with_progress
from .flipped_model import FlippedModel, random_signs
from .theory import TheoryNull
from .true_effects import without_evident_effects

N_MAPS = 200
#: The family-wise error that is checked, and the estimate of it above which the user is warned.
NOMINAL = 0.05
TOLERATED = 0.10
_SITES_AT_ONCE = 2048
_NOISIER = 1.15
# A row that weighs this many times the average one in the test has leverage.
_HEAVY = 2.5


def check_assumptions(
    tested: ContrastModel,
    effect: np.ndarray,
    residuals: Residuals,
    theory: TheoryNull,
    fwe_height: float | None,
) -> Summary:
    """Count the null maps that pass the height which, in theory, only 5% of them pass.

    ``fwe_height`` is that for the options' own alpha, if it is known already.
    """
    stat_map = theory.stat_map
    options = theory.options
    if fwe_height is None or options.alpha != NOMINAL:
        at_nominal = replace(theory, options=options.changed(alpha=NOMINAL))
        fwe_height = at_nominal.p_fwe(pd.DataFrame({"stat": []})).height
        assert fwe_height is not None
    effect = without_evident_effects(effect, stat_map, tested, residuals, fwe_height)
    flipped = FlippedModel(tested, effect, residuals, stat_map.statistic, for_check=True)
    rate = _false_alarm_rate(flipped, fwe_height, options.two_sided, options.seed, options.n_procs)
    return _described(rate, tested)


def _false_alarm_rate(
    model: FlippedModel, threshold: float, two_sided: bool, seed: int, n_threads: int | None
) -> float:
    """The share of null maps that pass a height anywhere."""
    opposites_differ = model.statistic.kind == "t" and not two_sided
    n_patterns = N_MAPS // 2 if opposites_differ else N_MAPS
    signs = random_signs(n_patterns, model.n_signs, [seed, 2**33])
    batches = np.split(signs, range(model.most_patterns, n_patterns, model.most_patterns))

    def extremes(sites: slice) -> np.ndarray:
        residuals = model.unit_residuals(sites, np.float32)
        scores = np.hstack(
            [model.scores(residuals, model.projectors(some, np.float32)) for some in batches]
        )
        return np.array([scores.max(axis=0), -scores.min(axis=0)])

    with serial_blas():
        blocks = model.site_ranges(_SITES_AT_ONCE)
        found = ordered_map(extremes, blocks, n_threads)
        highest = np.max(list(with_progress(found, "Checking assumptions", len(blocks))), axis=0)
    maxima = highest if opposites_differ else highest.max(axis=0)
    return float(np.mean(model.to_statistic(maxima) >= threshold))


def _described(rate: float, tested: ContrastModel) -> Summary:
    """The check's figure and, if it is too high, a warning with the likely cause."""
    passed = rate <= _tolerated(tested)
    summary: Summary = {
        "assumption_check": {"n_maps": N_MAPS, "nominal": NOMINAL, "fwe": rate, "passed": passed}
    }
    advice = "Rerun with --method flips, which allows for that."
    if not tested.signs.suit_flips:
        advice = (
            f"As the contrast rests on only {len(tested.signs.carriers)} of the people, --method "
            "flips is unreliable too. Treat its findings as tentative."
        )
    if not passed:
        summary["warnings"] = [
            f"The p-values of {tested.contrast_name} are probably too small. In {N_MAPS} maps made "
            f"from your data with no true effect, the family-wise error was about {rate:.0%} "
            f"instead of {NOMINAL:.0%}. The likely cause: {_cause(tested)}. {advice}"
        ]
    return summary


def _tolerated(tested: ContrastModel) -> float:
    """Allow for a very small group, whose few patterns of signs make nearly the same few maps.

    One of those passing by chance must not fail the check.
    """
    n_carriers = len(tested.signs.carriers)
    group_sizes = {*tested.splits.sum(axis=1), *(~tested.splits).sum(axis=1)}
    if n_carriers not in group_sizes:
        return TOLERATED
    return max(TOLERATED, NOMINAL + 0.5**n_carriers)


def _cause(tested: ContrastModel) -> str:
    estimators = tested.estimators
    # Each row's share of the variance of the tested effect.
    weight = np.square(estimators / np.linalg.norm(estimators, axis=1, keepdims=True)).mean(axis=0)
    causes = [_noisier_group(tested, weight), _leverage(tested, weight)]
    has_several_rows = tested.signs.subject_of_row.max() + 1 < len(weight)
    if has_several_rows and not any(causes):
        return (
            "people differ more in this contrast than the error that is pooled over all their "
            "images allows for"
        )
    if not any(causes):
        heaviest = [tested.names[row] for row in np.argsort(-weight)[:3]]
        return (
            f"the subjects who weigh most in this test ({listing(heaviest)}) are noisier than "
            "the rest, or have more extreme values than Gaussian noise would"
        )
    return "; and ".join(filter(None, causes))


def _noisier_group(tested: ContrastModel, weight: np.ndarray) -> str | None:
    """The group that counts more, subject for subject, and also varies more."""
    variance = tested.spread**2
    found: dict[str, float] = {}
    for relation, sides in (("in", tested.splits), ("outside", ~tested.splits)):
        for name, members in zip(tested.split_names, sides, strict=True):
            ratio = np.sqrt(variance[members].mean() / max(variance[~members].mean(), 1e-12))
            if weight[members].mean() > weight[~members].mean() and ratio > _NOISIER:
                words = (
                    f"the {members.sum()} subjects {relation} {name} are more variable than the "
                    f"other {(~members).sum()} ({ratio:.1f} times the SD)"
                )
                found[words] = ratio
    return max(found, key=found.__getitem__, default=None)


def _leverage(tested: ContrastModel, weight: np.ndarray) -> str | None:
    heavy = [row for row in np.argsort(-weight) if weight[row] > _HEAVY * weight.mean()]
    # A whole small group is heavy by design, and is no news.
    if not heavy or len(heavy) > max(3, len(weight) / 6):
        return None
    names = listing((tested.names[row] for row in heavy), 4)
    return (
        f"{weight[heavy].sum():.0%} of the test rests on {len(heavy)} of the {len(weight)} "
        f"subjects, who have high leverage ({names})"
    )
