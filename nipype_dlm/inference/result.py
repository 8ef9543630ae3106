"""What the analysis of one contrast gives, apart from any file or figure."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..fields.covariance import NeighborhoodCovariance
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

    @cached_property
    def space(self) -> Space:
        return Space(np.asarray(self.mask_img.dataobj) > 0, self.mask_img.affine)
