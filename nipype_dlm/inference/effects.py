"""What lies behind a peak: the size of its effect, and each subject's own value."""

import numpy as np
import pandas as pd

from ..design.base import Design
from ..domains.stack import Stack
from ..errors import listing
from ..model.stat_map import StatMap
from ..model.study import ContrastModel, MaskedImages
from ..summary import Summary, merge
from ..utils.threads import serial_blas
from .peak_table import with_columns
from .sandwich import Sandwich

#: Besides the significant peaks, the subjects' values are kept for this many of the highest.
N_OTHER_PEAKS = 200
_AGREEMENT_SAMPLE = 20_000
_CLEAR_AGREEMENT = 0.25
_MOST_REVERSED = 0.25


def add_effects(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    effect: np.ndarray,
    data: MaskedImages,
    design: Design | None,
    model: ContrastModel,
) -> tuple[pd.DataFrame, pd.DataFrame, Summary]:
    """Add each peak's effect and its standard error, and tabulate the subjects' values there.

    The error is a sandwich (HC2, or CR2 under blocks), which allows for unequal variances and for
    blocks. A contrast whose signs cannot be flipped gets the least-squares standard error.

    Parameters
    ----------
    peaks : DataFrame of n_peaks rows
        The table of peaks.
    stat_map
        Their map.
    effect : ndarray of shape (n_contrast_rows, n_voxels)
        The contrast's estimate.
    data
        The subjects' images.
    design
        Names each image's row, if there is one.
    model
        The contrast's design and blocks.

    Returns
    -------
    peaks : DataFrame
        With effect and effect_se; unchanged for F.
    values : DataFrame
        From :func:`tabulate_subjects`.
    summary : Summary
        The estimator's name, and what :func:`tabulate_subjects` found.
    """
    values, summary = tabulate_subjects(data, design, model.images_used, peaks)
    if stat_map.statistic.kind != "t":
        return peaks, values, summary
    voxels = stat_map.domain.voxels_of(peaks)
    # Rows that cannot be flipped are no independent units, or one of them carries the contrast.
    if model.signs.why_no_flips:
        errors = standard_errors_at(voxels, stat_map.ordinary, effect)
    else:
        sandwich = Sandwich(model)
        at_peaks = Stack.empty((len(data.names), len(peaks)), data.stack.dtype)
        # The data's domain also has the voxels that the model fitted exactly.
        in_data = data.domain.voxels_of(peaks)
        for number, image in enumerate(data.stack):
            at_peaks.set_row(number, image[in_data])
        errors = np.empty(len(peaks))
        with serial_blas():
            for some in at_peaks.slices():
                errors[some] = sandwich.standard_errors(at_peaks.chunk(some))
        summary = merge({"effects": {"standard_error": sandwich.name}}, summary)
    return with_columns(peaks, effect=effect[0, voxels], effect_se=errors), values, summary


def standard_errors_at(voxels: np.ndarray, t_map: StatMap, effect: np.ndarray) -> np.ndarray:
    """Compute an effect's least-squares standard error, which is the effect over t.

    Parameters
    ----------
    voxels : ndarray of int, shape (n,)
        Where.
    t_map
        An ordinary t map, not a pseudo-t.
    effect : ndarray of shape (1, n_voxels)
        The contrast's estimate.

    Returns
    -------
    ndarray of shape (n,)
    """
    with np.errstate(invalid="ignore"):
        return np.abs(effect[0, voxels] / t_map.values[voxels])


def value_column(peak: int) -> str:
    """Name the column of the subjects' values at a peak."""
    return f"peak_{peak}"


def tabulate_subjects(
    data: MaskedImages, design: Design | None, rows: np.ndarray, peaks: pd.DataFrame
) -> tuple[pd.DataFrame, Summary]:
    """Tabulate the subjects' values at the significant and the highest peaks.

    Parameters
    ----------
    data
        The subjects' images.
    design
        Names each image's row, if there is one.
    rows : ndarray of int, shape (n_used,)
        The numbers of the images on which the contrast rests.
    peaks : DataFrame of n_peaks rows
        The table of peaks, the highest first.

    Returns
    -------
    table : DataFrame of n_used rows
        Each image's name, and a column for each listed peak.
    summary : Summary
        Each image's correlation with the others' mean, and a warning if a few oppose it.
    """
    is_significant = peaks.get("significant", pd.Series(False, peaks.index)).astype(bool)
    listed = pd.concat([peaks[is_significant], peaks[~is_significant].head(N_OTHER_PEAKS)])
    indices = data.domain.voxels_of(listed)
    every = 1 + data.domain.n_voxels // _AGREEMENT_SAMPLE
    values = np.empty((len(rows), len(indices)))
    total = np.zeros(len(range(0, data.domain.n_voxels, every)))
    for place, row in enumerate(map(data.stack.row, rows.tolist())):
        values[place] = row[indices]
        total += row[::every]
    samples = (data.stack.row(row)[::every] for row in rows.tolist())
    agreement = [_correlation(sample, total - sample) for sample in samples]
    names = pd.DataFrame({"image": data.names}) if design is None else design.pairing
    columns = pd.DataFrame(values, columns=list(map(value_column, listed["peak"])))
    table = pd.concat([names.iloc[rows].reset_index(drop=True), columns], axis=1)
    subject_of_row = rows if design is None else design.subject_of_image[rows]
    summary: Summary = {
        "subjects": {
            "rows": rows.tolist(),
            "person": subject_of_row.tolist(),
            "agreement": agreement,
        },
        "warnings": _reversed_warnings(table["image"], np.array(agreement)),
    }
    return table, summary


def _reversed_warnings(images: pd.Series, agreement: np.ndarray) -> list[str]:
    """Name the few images that oppose a clear consensus."""
    usual = np.median(agreement)
    is_reversed = agreement < -0.75 * usual
    if usual < _CLEAR_AGREEMENT or not 0 < is_reversed.mean() <= _MOST_REVERSED:
        return []
    return [
        f"{listing(images[is_reversed])}: the map opposes the others' mean (a correlation of "
        f"{agreement.min():.2f}, where {usual:.2f} is usual). Check that its contrast is not the "
        "wrong way round. If it is sound, keep it: leaving it out would bias the p-values."
    ]


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    first = first - first.mean(dtype=float)
    second = second - second.mean()
    lengths = np.sqrt(np.square(first).sum() * np.square(second).sum())
    return round(float((first * second).sum() / lengths), 4) if lengths else 0.0
