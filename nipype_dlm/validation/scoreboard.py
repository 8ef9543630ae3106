"""The null studies' results, as tables."""

from collections.abc import Iterable

from scipy import stats

from .markdown import markdown_table
from .null_designs import KINDS
from .real_cohort import Score

_HEADINGS = {"unwarned": "MCDLM, unwarned", "permutation": "nilearn's permutations"}


def score_tables(scores: list[Score]) -> str:
    """In Markdown: false findings under each correction, then power, then dependent rows."""
    related = [score for score in scores if "declared" in score.false_by_fwe]
    independent = [score for score in scores if score not in related]
    parts = _of_independent_rows(independent) if independent else []
    parts += _of_related_rows(related) if related else []
    return "\n\n".join(parts) + "\n"


def _of_related_rows(scores: list[Score]) -> list[str]:
    columns = {"declared": "declared", "MCDLM": "undeclared", "unwarned": "undeclared, unwarned"}
    headings = [f"{name}: {rate}" for name in columns.values() for rate in ("FWE", "FDR")]
    cells = []
    for score in scores:
        counts = [by[key] for key in columns for by in (score.false_by_fwe, score.false_by_fdr)]
        cells.append([*_rates(counts, score.n_null), f"{score.n_warned / score.n_null:.3f}"])
    return [
        f"Share of {scores[0].n_null:,} null studies of dependent images with a false finding at "
        "0.05 (95% interval):",
        _table(scores, [*headings, "warned"], cells),
    ]


def _of_independent_rows(scores: list[Score]) -> list[str]:
    first = scores[0]
    has_check = "unwarned" in first.false_by_fwe
    by_fwe = [
        _rates(score.false_by_fwe.values(), score.n_null)
        + [f"{score.n_warned / score.n_null:.3f}"] * has_check
        for score in scores
    ]
    by_fdr = [_rates(score.false_by_fdr.values(), score.n_null) for score in scores]
    share = f"Share of {first.n_null:,} null studies with a false finding (95% interval)"
    parts = [
        f"{share}, at a family-wise 0.05:",
        _table(scores, [*first.false_by_fwe, *["warned"] * has_check], by_fwe),
        f"{share}, at a false discovery rate of 0.05:",
        _table(scores, first.false_by_fdr, by_fdr),
    ]
    if planted := [score for score in scores if score.n_planted]:
        power = [[_power(score, method) for method in score.found_by_fwe] for score in planted]
        parts += [
            f"Share of {planted[0].n_planted:,} planted effects found, by family-wise error / by "
            "FDR:",
            _table(planted, planted[0].found_by_fwe, power),
        ]
    return parts


def _rates(counts: Iterable[int], n_studies: int) -> list[str]:
    cells = []
    for count in counts:
        low, high = stats.binomtest(count, n_studies).proportion_ci(method="wilson")
        cells.append(f"{count / n_studies:.3f} ({low:.2f}-{high:.2f})")
    return cells


def _power(score: Score, method: str) -> str:
    counts = [
        found[method] for found in (score.found_by_fwe, score.found_by_fdr) if method in found
    ]
    return " / ".join(f"{count / score.n_planted:.2f}" for count in counts)


def _table(scores: list[Score], methods: Iterable[str], cells: list[list[str]]) -> str:
    headings = ["null study", *(_HEADINGS.get(method, method) for method in methods)]
    rows = [[KINDS[score.kind].description, *row] for score, row in zip(scores, cells, strict=True)]
    return markdown_table(headings, *rows)
