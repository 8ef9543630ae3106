"""What the analysis of one contrast gives, apart from any file or figure."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..fields.covariance import NeighborhoodCovariance
from ..fields.statistic import Statistic
from ..options import Options
from .maps import Space


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """The data of a :class:`~nipype_dlm.PeakResult`, which is all that the report needs."""

    peaks: pd.DataFrame
    summary: dict[str, Any]
    stat_img: Any
    z_img: Any
    effect_img: Any
    mask_img: Any
    covariance: NeighborhoodCovariance
    design: pd.DataFrame | None = None
    clusters: pd.DataFrame | None = None

    @property
    def label(self) -> str:
        """The contrast's name in file names."""
        return self.summary["contrast"]["label"]

    @property
    def options(self) -> dict[str, Any]:
        """The options used; any that the summary does not record had its default."""
        return Options().to_dict() | self.summary.get("options", {})

    @property
    def height_threshold(self) -> float | None:
        """On the scale of the table's ``stat``, also if the map and the threshold came as z."""
        above = self.options["height_threshold"]
        if above is None or not self.summary.get("given_as_z"):
            return above
        return Statistic.from_df(self.summary["statistic"]["df"]).height_of_z(above)

    @cached_property
    def space(self) -> Space:
        return Space(np.asarray(self.mask_img.dataobj) > 0, self.mask_img.affine)


def records_every_step(summary: dict[str, Any]) -> bool:
    """Interfaces chained without their facts leave no record of how the table was made."""
    counted = {"n_on_edge", "n_significant"} <= summary["counts"].keys()
    return counted and "method" in summary.get("options", {})


def reportable(result: Outcome | Mapping[str, Outcome]) -> Outcome:
    """One contrast's result, whose summary says how it was made."""
    if isinstance(result, Mapping):
        if len(result) != 1:
            raise InputError(
                f"These results hold {len(result)} contrasts. Pick one, such as "
                f"results[{next(iter(result), '')!r}]."
            )
        (result,) = result.values()
    if not records_every_step(result.summary):
        raise InputError(
            f"The summary of {result.label} does not say how its table was made, so a report "
            "could misstate it. Connect facts from FindPeaks through MCDLMPValues and FDRCorrect, "
            "and from the last step to WriteResults' contrast_facts."
        )
    return result
