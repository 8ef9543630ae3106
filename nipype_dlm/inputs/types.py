"""The types of what users may hand us."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from nibabel.filebasedimages import FileBasedImage
from numpy.typing import NDArray

from ..files import PathLike
from ..noise.covariance import NeighborhoodCovariance
from ..noise.surface_noise import SurfaceCovariance

Numbers: TypeAlias = NDArray[np.generic]
DesignSource: TypeAlias = PathLike | pd.DataFrame | Numbers
#: An expression, or weights: one row for a t-test, several for an F-test.
OneContrast: TypeAlias = str | int | Sequence[float] | Sequence[Sequence[float]] | Numbers
SeveralContrasts: TypeAlias = Mapping[str, OneContrast] | list[str] | tuple[str, ...]
ContrastSource: TypeAlias = OneContrast | SeveralContrasts | PathLike | Sequence[PathLike]
Widths: TypeAlias = float | Sequence[float] | Numbers
CovarianceSource: TypeAlias = PathLike | NeighborhoodCovariance | SurfaceCovariance
AtlasLabels: TypeAlias = PathLike | pd.DataFrame | Mapping[int, str] | Sequence[str]


class SurfaceImage(Protocol):
    """nilearn's, named here so that it need not be imported."""

    @property
    def mesh(self) -> object: ...

    @property
    def data(self) -> object: ...


class PolyMesh(Protocol):
    """nilearn's mesh of one or two hemispheres."""

    @property
    def parts(self) -> object: ...


class SurfaceMesh(Protocol):
    """nilearn's mesh of one."""

    @property
    def faces(self) -> object: ...


OneMesh: TypeAlias = PathLike | FileBasedImage | PolyMesh | SurfaceMesh
MeshSource: TypeAlias = OneMesh | Sequence[OneMesh]
#: A path, or an image in memory.
ImageSource: TypeAlias = PathLike | FileBasedImage | SurfaceImage
#: One or many of those; a path may also be a glob, a text file of paths or a BIDS folder.
ImagesSource: TypeAlias = ImageSource | Iterable[ImageSource]
#: N for t, (P, N) for F, or FSL's dof or tdof file.
DfSource: TypeAlias = float | ImageSource | Sequence[float | PathLike] | Numbers


@dataclass(frozen=True, eq=False)
class ExactDesign:
    """A matrix to use as it is, row by row."""

    matrix: pd.DataFrame
