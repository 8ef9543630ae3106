"""One row for each subject, to show who is unusual."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import pandas as pd

from ..outputs.personal_records import by_image
from ..outputs.result import ContrastResult
from .html_table import HtmlTable, html_table

MEANINGS = {
    "subject": "The row in design.tsv or, if asked for, the participant or image.",
    "noise": "The size of the residuals, relative to the median subject's.",
    "coverage": "The share of the brain, within the mask, in which the subject has data.",
    "agreement": "The correlation of the subject's map with the mean of the others.",
    "remark": "What is unusual.",
}
_MOST_LISTED = 200
_QUANTILES = {"lowest": 0, "5%": 0.05, "median": 0.5, "95%": 0.95, "highest": 1}
# As for the warning about residuals.
_NOISY = 2.0
# How far below the median is unusual. Agreement must also be out by 3.5 robust deviations.
_COVERAGE_GAP = 0.05
_AGREEMENT_GAP = 0.3
_MEDIAN_DEVIATIONS = 3.5 * 1.4826


@dataclass(frozen=True)
class SubjectListing:
    """The report's tables: everyone or, in a large study, their range and the unusual ones."""

    n_subjects: int
    n_unusual: int
    listed: HtmlTable
    ranges: HtmlTable | None

    @classmethod
    def of(cls, table: pd.DataFrame) -> "SubjectListing":
        """Make it from a :func:`subject_table`."""
        n_unusual = int((table["remark"] != "").sum())
        if len(table) <= _MOST_LISTED:
            return cls(len(table), n_unusual, html_table(table, list(MEANINGS), MEANINGS), None)
        ranges = table.select_dtypes(float).quantile(list(_QUANTILES.values()))
        ranges["subject"] = list(_QUANTILES)
        unusual = table.head(min(n_unusual, _MOST_LISTED))
        tables = (html_table(rows, list(MEANINGS), MEANINGS) for rows in (unusual, ranges))
        return cls(len(table), n_unusual, *tables)


def subject_table(results: Sequence[ContrastResult], names: list[str]) -> pd.DataFrame | None:
    """Unusual subjects come first. Someone with several images is shown at their worst."""
    result = max(
        results, key=lambda candidate: len(candidate.summary.get("subjects", {}).get("rows", []))
    )
    images = by_image(result.summary)
    if images.empty:
        return None
    images["subject"] = [names[row] for row in images.index]
    worst = {"subject": "first", "noise": "max", "coverage": "min", "agreement": "min"}
    by_person = images.groupby("person" if "person" in images else "subject", sort=False)
    table = by_person.agg({name: way for name, way in worst.items() if name in images})
    remarks = {}
    if "noise" in table:
        remarks["noisy"] = table["noise"] > _NOISY
    if "coverage" in table:
        remarks["low coverage"] = table["coverage"] < table["coverage"].median() - _COVERAGE_GAP
    if "agreement" in table:
        shortfall = table["agreement"].median() - table["agreement"]
        limit = max(_AGREEMENT_GAP, _MEDIAN_DEVIATIONS * shortfall.abs().median())
        remarks["unlike the others"] = shortfall > limit
    if not remarks:
        return None
    by_row = zip(*remarks.values(), strict=True)
    table["remark"] = [", ".join(compress(remarks, applies)) for applies in by_row]
    return table.sort_values("remark", key=lambda remark: remark == "", kind="stable")
