"""The types of what users may hand us."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from nibabel.filebasedimages import FileBasedImage
from numpy.typing import NDArray

from ..files import PathLike
from ..noise.covariance import NeighborhoodCovariance

Numbers: TypeAlias = NDArray[np.generic]
#: A path, or an image in memory.
ImageSource: TypeAlias = PathLike | FileBasedImage
#: One or many of those; a path may also be a glob, a text file of paths or a BIDS folder.
ImagesSource: TypeAlias = ImageSource | Iterable[ImageSource]
DesignSource: TypeAlias = PathLike | pd.DataFrame | Numbers
#: An expression, or weights: one row for a t-test, several for an F-test.
OneContrast: TypeAlias = str | Sequence[float] | Sequence[Sequence[float]] | Numbers
SeveralContrasts: TypeAlias = Mapping[str, OneContrast] | list[str] | tuple[str, ...]
ContrastSource: TypeAlias = OneContrast | SeveralContrasts | PathLike | Sequence[PathLike]
#: N for t, (P, N) for F, or FSL's dof or tdof file.
DfSource: TypeAlias = float | ImageSource | Sequence[float | PathLike] | Numbers
Widths: TypeAlias = float | Sequence[float] | Numbers
CovarianceSource: TypeAlias = PathLike | NeighborhoodCovariance
AtlasLabels: TypeAlias = PathLike | pd.DataFrame | Mapping[int, str] | Sequence[str]
