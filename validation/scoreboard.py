"""The null studies' results, as tables."""

from collections.abc import Mapping

from scipy import stats

from nipype_dlm.validation.markdown import markdown_table

from .contest import ALPHA
from .null_designs import KINDS
from .real_cohort import Score

_HEADINGS = {"MCDLM": "--flips 0", "permutation": "nilearn's permutations"}


def score_tables(scores: list[Score]) -> str:
    """In Markdown: false findings under each correction, null peaks by region, and power."""
    share = f"Share of {scores[0].n_null:,} null studies with a false finding (95% interval)"
    by_fwe = {score.kind: _rates(score.false_by_fwe, score.n_null) for score in scores}
    by_fdr = {score.kind: _rates(score.false_by_fdr, score.n_null) for score in scores}
    for score in scores:
        for name, count in (("found alike", score.n_warned), ("refused", score.n_refused)):
            if count:
                by_fwe[score.kind][name] = f"{count / score.n_null:.3f}"
    planted = [score for score in scores if score.n_planted]
    n_planted = max(score.n_planted for score in scores)
    tables = {
        f"{share}, at a family-wise {ALPHA}:": by_fwe,
        f"{share}, at a false discovery rate of {ALPHA}:": by_fdr,
        f"Share of the default's null peaks below {ALPHA}, over {ALPHA}:": {
            score.kind: _evenness(score) for score in scores
        },
        f"Share of {n_planted:,} planted effects found, by family-wise error / by FDR:": {
            score.kind: _power(score) for score in planted
        },
    }
    parts = [f"{title}\n\n{_table(rows)}" for title, rows in tables.items() if any(rows.values())]
    return "\n\n".join(parts) + "\n"


def _rates(counts: Mapping[str, int], n_studies: int) -> dict[str, str]:
    cells = {}
    for method, count in counts.items():
        low, high = stats.binomtest(count, n_studies).proportion_ci(method="wilson")
        cells[method] = f"{count / n_studies:.3f} ({low:.2f}-{high:.2f})"
    return cells


def _evenness(score: Score) -> dict[str, str]:
    return {
        region: f"{score.null_peaks_below[region] / n_peaks / ALPHA:.2f}"
        for region, n_peaks in score.null_peaks.items()
        if n_peaks
    }


def _power(score: Score) -> dict[str, str]:
    return {
        method: " / ".join(
            f"{found[method] / score.n_planted:.2f}"
            for found in (score.found_by_fwe, score.found_by_fdr)
            if method in found
        )
        for method in score.found_by_fwe
    }


def _table(cells_by_kind: Mapping[str, Mapping[str, str]]) -> str:
    columns = list(dict.fromkeys(name for cells in cells_by_kind.values() for name in cells))
    rows = [
        [KINDS[kind].description, *(cells.get(name, "") for name in columns)]
        for kind, cells in cells_by_kind.items()
    ]
    return markdown_table(["null study", *(_HEADINGS.get(name, name) for name in columns)], *rows)
