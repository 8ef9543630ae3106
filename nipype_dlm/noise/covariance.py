"""The correlation matrix of a voxel and its neighbours."""

import base64
import json
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..domains.neighborhoods import block_index, block_offsets, cropped, neighbor_offsets
from ..domains.stack import Stack
from ..errors import InputError
from ..files import PathLike, check_format_version, read_json, replace_text
from ..summary import CovarianceInfo, CovarianceRecord, PackedLabels
from .kernels import kernel_correlation, per_axis, rho_correlation
from .lags import half_lags, lag_sums, residual_basis, unbias
from .vicinity import Vicinity

FORMAT_VERSION = 1
_NDIM_OF_SIZE = {3: 1, 9: 2, 27: 3}
_HIGHEST_CORRELATION = 1 - 1e-5
# What printing a valid matrix to four decimals can do to its eigenvalues.
_ROUNDING = 2e-3
# How much more alike first-axis slices must be than last-axis ones to be taken for voxels.
_ALIKE = 0.2


@dataclass(frozen=True, eq=False)
class NeighborhoodCovariance:
    """The correlations within a block of 3**D voxels. Build one with a ``from_*`` method.

    Attributes
    ----------
    matrix
        Square, with the offsets in C order and the centre in the middle.
    info
        Where it came from. ``repair`` is the largest change to a correlation that was needed to
        make the matrix positive semi-definite.
    classes, labels
        For a local estimate: a covariance per class of voxels, the smoothest first, and each
        voxel's class (from 1) in the mask's bounding box. ``matrix`` is then the pooled estimate.
    """

    matrix: np.ndarray = field(repr=False)
    info: CovarianceInfo
    classes: tuple["NeighborhoodCovariance", ...] = field(default=(), repr=False)
    labels: np.ndarray | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.matrix.flags.writeable = False

    @property
    def ndim(self) -> int:
        """The number of spatial dimensions."""
        return _NDIM_OF_SIZE[len(self.matrix)]

    @property
    def rho(self) -> np.ndarray:
        """The correlation of adjacent voxels along each axis."""
        return self.matrix[len(self.matrix) // 2, block_index(np.eye(self.ndim, dtype=int))]

    @property
    def fwhm(self) -> np.ndarray:
        """Per axis, in voxels, the FWHM of the continuous Gaussian kernel that gives ``rho``."""
        with np.errstate(divide="ignore"):
            return np.sqrt(-2 * np.log(2) / np.log(np.maximum(self.rho, 0)))

    @classmethod
    def from_matrix(cls, sigma: ArrayLike) -> "NeighborhoodCovariance":
        """From a covariance or correlation matrix of side 3, 9 or 27."""
        matrix = _correlation_matrix(sigma)
        if (lowest := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
            raise InputError(
                f"The matrix has the negative eigenvalue {lowest:.3g}, so it is no covariance. "
                "Check that its offsets are in C order, with the centre in the middle."
            )
        return repaired(matrix, {"source": "matrix"})

    @classmethod
    def from_rho(cls, rho: ArrayLike, ndim: int | None = None) -> "NeighborhoodCovariance":
        """From the correlation of adjacent voxels, for a Gaussian-shaped correlation (eq. 11).

        Give one value per axis, or a single number for all ``ndim`` axes (3 unless told).

        >>> NeighborhoodCovariance.from_rho([0.5]).matrix.tolist()
        [[1.0, 0.5, 0.0625], [0.5, 1.0, 0.5], [0.0625, 0.5, 1.0]]
        """
        return cls._separable(rho_correlation, per_axis(rho, ndim, "rho"), source="rho")

    @classmethod
    def from_fwhm(
        cls, fwhm: ArrayLike, voxel_size: ArrayLike = 1.0, ndim: int | None = None
    ) -> "NeighborhoodCovariance":
        """For white noise smoothed on the lattice by a Gaussian kernel (eqs. 9 and 10).

        ``fwhm`` is in the units of ``voxel_size``; each is one value per axis, or one for all.

        >>> NeighborhoodCovariance.from_fwhm(6, voxel_size=[2, 2, 4]).rho.round(3).tolist()
        [0.857, 0.857, 0.502]
        """
        if ndim is None and np.ndim(voxel_size):
            ndim = np.size(voxel_size)
        widths = per_axis(fwhm, ndim, "fwhm")
        widths = widths / per_axis(voxel_size, len(widths), "voxel_size")
        return cls._separable(kernel_correlation, widths, source="fwhm")

    @classmethod
    def from_residuals(
        cls,
        residuals: ArrayLike,
        mask: ArrayLike | None = None,
        df: float | None = None,
        *,
        isotropic: bool = False,
    ) -> "NeighborhoodCovariance":
        """Estimate it from a model's residuals (eq. 13), corrected for bias.

        Parameters
        ----------
        residuals
            A 4D nibabel image, or an array of shape ``(n_images, *grid)``.
        mask
            The voxels to use, as an image or an array. Those with a NaN or with no variance are
            always left out.
        df
            The residual degrees of freedom; by default, the rank of the residuals.
        isotropic
            Pool all lags of equal length.
        """
        try:
            values = np.asarray(getattr(residuals, "dataobj", residuals), float)
            np.asarray(getattr(mask, "dataobj", 0 if mask is None else mask), float)
        except (TypeError, ValueError):
            raise InputError(
                "from_residuals takes one 4D nibabel image or an array, and likewise a mask, not "
                "paths or lists of images. Give nibabel.concat_images(paths)."
            ) from None
        if hasattr(residuals, "dataobj"):
            values = np.moveaxis(values, -1, 0)
        else:
            _check_images_come_first(values)
        mask = getattr(mask, "dataobj", mask)
        inside = np.ones(values.shape[1:], bool) if mask is None else np.asarray(mask) > 0
        if values.ndim not in (2, 3, 4) or inside.shape != values.shape[1:]:
            raise InputError(
                f"Residuals of shape {values.shape} do not fit a mask of shape {inside.shape}. "
                "Put the images along the first axis, before 1 to 3 spatial axes."
            )
        inside = inside & np.isfinite(values).all(axis=0) & (values != values[0]).any(axis=0)
        box = cropped(inside)
        stack = Stack(values[:, inside])
        sums, pairs = lag_sums(stack, box)
        return estimate(
            sums, pairs, residual_basis(stack).shape[1] if df is None else df, isotropic
        )

    def to_dict(self) -> CovarianceRecord:
        """The content of the JSON file."""
        return {
            "format_version": FORMAT_VERSION,
            "rho": self.rho.tolist(),
            "fwhm_voxels": self.fwhm.tolist(),
            "info": self.info.copy(),
            "matrix": self.matrix.tolist(),
            **self._local_content(),
        }

    def _local_content(self) -> CovarianceRecord:
        if self.labels is None:
            return {}
        packed = base64.b64encode(zlib.compress(self.labels.tobytes())).decode()
        labels: PackedLabels = {"shape": list(self.labels.shape), "uint8_zlib_base64": packed}
        return {"classes": [own.to_dict() for own in self.classes], "labels": labels}

    def save(self, path: PathLike) -> Path:
        """Write it as JSON."""
        return replace_text(path, json.dumps(self.to_dict(), indent=1) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "NeighborhoodCovariance":
        """Read what :meth:`save` wrote, or the covariance in a run's summary."""
        content = read_json(path)
        content = content.get("covariance", content)
        if not isinstance(content, dict) or "matrix" not in content:
            raise InputError(f"{path} holds no covariance. Give a run's covariance.json.")
        check_format_version(content, FORMAT_VERSION, path)
        try:
            return cls._from_dict(content)
        except (ValueError, KeyError, TypeError, zlib.error) as error:
            raise InputError(f"{path} is damaged ({error}). Restore or remake it.") from None

    @classmethod
    def _from_dict(cls, content: Mapping[str, Any]) -> "NeighborhoodCovariance":
        labels = content.get("labels")
        if labels is not None:
            data = zlib.decompress(base64.b64decode(labels["uint8_zlib_base64"]))
            labels = np.frombuffer(data, np.uint8).reshape(labels["shape"])
        classes = tuple(map(cls._from_dict, content.get("classes", ())))
        return cls(
            cls.from_matrix(content["matrix"]).matrix, content.get("info", {}), classes, labels
        )

    @classmethod
    def _separable(
        cls, correlation: Callable[[float, np.ndarray], np.ndarray], widths: np.ndarray, source: str
    ) -> "NeighborhoodCovariance":
        lags = np.abs(np.subtract.outer(range(3), range(3)))
        return repaired(reduce(np.kron, [correlation(w, lags) for w in widths]), {"source": source})


def repaired(matrix: np.ndarray, info: CovarianceInfo) -> NeighborhoodCovariance:
    """The nearest valid covariance, with the size of the change on record."""
    centre = len(matrix) // 2
    if np.abs(np.delete(matrix[centre], centre)).max() > _HIGHEST_CORRELATION:
        raise InputError(
            "Neighbouring voxels are perfectly correlated, so peaks are not defined. "
            "Use less smoothing, or the images on their original, coarser grid."
        )
    values, vectors = np.linalg.eigh(matrix)
    valid = matrix
    if values[0] < -1e-12:
        valid = _correlation_matrix((vectors * np.maximum(values, 0)) @ vectors.T)
    return NeighborhoodCovariance(valid, {**info, "repair": float(np.abs(valid - matrix).max())})


def vicinity_of(covariance: NeighborhoodCovariance, offsets: np.ndarray) -> Vicinity:
    """A voxel's block, with a slot for the neighbour at each offset."""
    size = len(covariance.matrix)
    axes = np.eye(covariance.ndim, dtype=int)
    pick = np.eye(size)
    exits = neighbor_offsets("full", covariance.ndim)[: size // 2]
    on_axis = np.flatnonzero(np.abs(offsets).sum(axis=1) == 1)
    return Vicinity(
        matrix=covariance.matrix,
        centre=size // 2,
        neighbors=block_index(offsets),
        slopes=(pick[block_index(axes)] - pick[block_index(-axes)]) / 2,
        drop=1 - covariance.rho,
        exits=exits,
        exit_weights=1.0 / np.abs(exits).sum(axis=1) ** 2,
        flanks=sum(1 << int(slot) for slot in on_axis),
        n_flanks=2 * covariance.ndim,
    )


def estimate(
    sums: np.ndarray, pairs: np.ndarray, df: float, isotropic: bool = False
) -> NeighborhoodCovariance:
    """The covariance from what :func:`~.correlation.lag_sums` returns."""
    if df == np.inf:
        raise InputError("df must be finite: the number of images less the rank of the design.")
    if not df >= 2:
        raise InputError(
            f"The covariance cannot be estimated with {df:g} degrees of freedom. Add subjects."
        )
    ndim = {2: 1, 12: 2, 62: 3}[len(sums)]
    lags = half_lags(ndim)
    length = (lags**2).sum(axis=1)
    adjacent = np.flatnonzero(length == 1)[::-1]
    n_pairs = int(pairs[adjacent].min())
    if n_pairs == 0:
        raise InputError(
            "The mask has no adjacent voxels along one axis, so the noise correlation cannot be "
            "estimated. Use a larger mask, or give a saved covariance."
        )
    if isotropic:
        sums, pairs = np.bincount(length, sums)[length], np.bincount(length, pairs)[length]
    correlation = unbias(sums / np.maximum(pairs, 1), df)
    # No voxel's neighbourhood in this mask holds a lag without pairs: any consistent value serves.
    fallback = np.prod(correlation[adjacent] ** lags**2, axis=1)
    correlation = np.where(pairs > 0, correlation, fallback)
    by_lag = np.concatenate([correlation[::-1], [1.0], correlation]).reshape((5,) * ndim)
    offsets = block_offsets(ndim)
    matrix = by_lag[tuple(np.moveaxis(offsets[:, None] - offsets + 2, -1, 0))]
    return repaired(
        matrix, {"source": "residuals", "df": float(df), "isotropic": isotropic, "n_pairs": n_pairs}
    )


def _check_images_come_first(values: np.ndarray) -> None:
    """Subjects are independent and voxels are not, which gives away the order of a NIfTI array."""

    def likeness(axis: int) -> float:
        moved = np.nan_to_num(np.moveaxis(values, axis, 0), posinf=0, neginf=0)
        return float(np.vdot(moved[1:], moved[:-1]) / (np.vdot(moved, moved) or 1))

    if values.ndim > 1 and values.size > 1000 and likeness(0) > max(likeness(-1), 0) + _ALIKE:
        raise InputError(
            f"In these residuals of shape {values.shape}, the images seem to lie along the last "
            "axis, as in NIfTI. Give the nibabel image, or np.moveaxis(residuals, -1, 0)."
        )


def _correlation_matrix(sigma: ArrayLike) -> np.ndarray:
    try:
        matrix = np.array(sigma, float)
    except (TypeError, ValueError):
        raise InputError("The covariance must be a square matrix of numbers.") from None
    if matrix.shape not in [(size, size) for size in _NDIM_OF_SIZE]:
        raise InputError(f"The covariance must be 3x3, 9x9 or 27x27, not of shape {matrix.shape}.")
    if not np.isfinite(matrix).all() or (np.diag(matrix) <= 0).any():
        raise InputError("The covariance must be finite, with a positive diagonal.")
    matrix /= np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    if not np.allclose(matrix, matrix.T, atol=1e-6):
        raise InputError("The covariance must be symmetric.")
    return (matrix + matrix.T) / 2
