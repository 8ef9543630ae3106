"""What lies behind a peak: the size of its effect, and each subject's own value."""

import numpy as np
import pandas as pd

from ..design.base import Design
from ..model.stat_map import StatMap
from ..model.study import MaskedImages
from ..summary import Summary
from .peak_table import with_columns

#: Besides the significant peaks, the subjects' values are kept for this many of the highest.
N_OTHER_PEAKS = 200
_SAMPLE_SITES = 20_000


def add_effects(peaks: pd.DataFrame, stat_map: StatMap, effect: np.ndarray) -> pd.DataFrame:
    """Add each peak's effect and its standard error, if the map is of a t contrast."""
    if stat_map.statistic.kind != "t":
        return peaks
    sites = stat_map.domain.sites_of(peaks)
    at_peaks = effect[0, sites]
    # t is the effect over its standard error.
    with np.errstate(invalid="ignore"):
        standard_error = np.abs(at_peaks / stat_map.values[sites])
    return with_columns(peaks, effect=at_peaks, effect_se=standard_error)


def value_column(peak: int) -> str:
    return f"peak_{peak}"


def tabulate_subjects(
    data: MaskedImages, design: Design | None, rows: np.ndarray, peaks: pd.DataFrame
) -> tuple[pd.DataFrame, Summary]:
    """Tabulate the values of the images numbered ``rows``, with a column for each listed peak."""
    is_significant = peaks.get("significant", pd.Series(False, peaks.index)).astype(bool)
    listed = pd.concat([peaks[is_significant], peaks[~is_significant].head(N_OTHER_PEAKS)])
    sites = data.domain.sites_of(listed)
    every = 1 + data.domain.n_sites // _SAMPLE_SITES
    values = np.empty((len(rows), len(sites)))
    total = np.zeros(len(range(0, data.domain.n_sites, every)))
    for place, row in enumerate(map(data.stack.row, rows.tolist())):
        values[place] = row[sites]
        total += row[::every]
    samples = (data.stack.row(row)[::every] for row in rows.tolist())
    agreement = [_correlation(own, total - own) for own in samples]
    names = pd.DataFrame({"image": data.names}) if design is None else design.pairing
    columns = pd.DataFrame(values, columns=list(map(value_column, listed["peak"])))
    table = pd.concat([names.iloc[rows].reset_index(drop=True), columns], axis=1)
    subject_of_row = rows if design is None else design.subject_of_image[rows]
    summary: Summary = {
        "subjects": {
            "rows": rows.tolist(),
            "person": subject_of_row.tolist(),
            "agreement": agreement,
        }
    }
    return table, summary


def _correlation(one: np.ndarray, other: np.ndarray) -> float:
    one = one - one.mean(dtype=float)
    other = other - other.mean()
    lengths = np.sqrt(np.square(one).sum() * np.square(other).sum())
    return round(float((one * other).sum() / lengths), 4) if lengths else 0.0
