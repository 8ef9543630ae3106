"""The correlation matrix of a voxel and its neighbours: made, checked, repaired and saved."""

import base64
import json
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Protocol, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..domains.neighborhoods import cropped, cube_index
from ..domains.stack import Stack
from ..errors import InputError
from ..summary import CovarianceInfo, CovarianceRecord, PackedLabels
from ..utils.files import PathLike, check_format_version, read_json, replace_text
from .kernels import AxisCorrelation, kernel_correlation, lag_matrix, per_axis, rho_correlation
from .lags import LagSums, cube_correlations, lag_sums, residual_basis

Saved = TypeVar("Saved")
FORMAT_VERSION = 1
# What printing a valid matrix to four decimals can do to its eigenvalues.
_ROUNDING = 2e-3
_NDIM_OF_SIZE = {3: 1, 9: 2, 27: 3}
_HIGHEST_CORRELATION = 1 - 1e-5
# How much more alike first-axis slices must be than last-axis ones to be taken for voxels.
_ALIKE = 0.2
# With no more values than this, slices can be that alike by chance.
_FEW_VALUES = 1000


class NibabelImage(Protocol):
    """An image of any format, as ``nibabel.load`` returns it."""

    @property
    def header(self) -> object: ...


ArrayOrImage: TypeAlias = ArrayLike | NibabelImage


@dataclass(frozen=True, eq=False)
class NeighborhoodCovariance:
    """The correlations within a cube of 3**D voxels. Build one with a ``from_*`` method.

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
    def rho(self) -> NDArray[np.float64]:
        """The correlation of adjacent voxels along each axis, of shape (ndim,)."""
        centre = len(self.matrix) // 2
        adjacent = cube_index(np.eye(self.ndim, dtype=int))
        return self.matrix[centre, adjacent]

    @property
    def fwhm(self) -> NDArray[np.float64]:
        """Per axis, in voxels, the FWHM of the continuous Gaussian kernel that gives ``rho``."""
        # Such a kernel gives rho = exp(-2 ln 2 / FWHM^2).
        with np.errstate(divide="ignore"):
            return np.sqrt(-2 * np.log(2) / np.log(np.maximum(self.rho, 0)))

    @classmethod
    def from_matrix(cls, sigma: ArrayLike) -> "NeighborhoodCovariance":
        """From a covariance or correlation matrix of side 3, 9 or 27.

        Returns
        -------
        NeighborhoodCovariance

        Raises
        ------
        InputError
            If it is no covariance of such a side, or neighbours are perfectly correlated.
        """
        matrix = _correlation_matrix(sigma)
        lowest = np.linalg.eigvalsh(matrix)[0]
        if lowest < -_ROUNDING:
            raise InputError(
                f"The matrix has the negative eigenvalue {lowest:.3g}, so it is no covariance. "
                "Check that its offsets are in C order, with the centre in the middle."
            )
        return repaired(matrix, {"source": "matrix"})

    @classmethod
    def from_rho(cls, rho: ArrayLike, ndim: int | None = None) -> "NeighborhoodCovariance":
        """From the correlation of adjacent voxels, for a Gaussian-shaped correlation (eq. 11).

        Give one value per axis, or a single number for all ``ndim`` axes (3 unless told).

        Returns
        -------
        NeighborhoodCovariance

        Raises
        ------
        InputError
            If a value is negative or all but 1, or there is not one for each axis.

        Examples
        --------
        >>> NeighborhoodCovariance.from_rho([0.5]).matrix.tolist()
        [[1.0, 0.5, 0.0625], [0.5, 1.0, 0.5], [0.0625, 0.5, 1.0]]
        """
        return _separable(rho_correlation, per_axis(rho, ndim, "rho"), source="rho")

    @classmethod
    def from_fwhm(
        cls, fwhm: ArrayLike, voxel_size: ArrayLike = 1.0, ndim: int | None = None
    ) -> "NeighborhoodCovariance":
        """For white noise smoothed on the lattice by a Gaussian kernel (eqs. 9 and 10).

        ``fwhm`` is in the units of ``voxel_size``; each is one value per axis, or one for all.

        Returns
        -------
        NeighborhoodCovariance

        Raises
        ------
        InputError
            If a width is negative or hundreds of voxels, or there is not one for each axis.

        Examples
        --------
        >>> NeighborhoodCovariance.from_fwhm(6, voxel_size=[2, 2, 4]).rho.round(3).tolist()
        [0.857, 0.857, 0.502]
        """
        if ndim is None and np.ndim(voxel_size):
            ndim = np.size(voxel_size)
        widths = per_axis(fwhm, ndim, "fwhm")
        in_voxels = widths / per_axis(voxel_size, len(widths), "voxel_size")
        return _separable(kernel_correlation, in_voxels, source="fwhm")

    @classmethod
    def from_residuals(
        cls,
        residuals: ArrayOrImage,
        mask: ArrayOrImage | None = None,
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

        Returns
        -------
        NeighborhoodCovariance

        Raises
        ------
        InputError
            If the shapes do not fit, or there are too few degrees of freedom or adjacent voxels.
        """
        stack, box = _mask_residuals(residuals, mask)
        if df is None:
            df = residual_basis(stack).shape[1]
        return estimate(lag_sums(stack, box), df, isotropic)

    def to_dict(self) -> CovarianceRecord:
        """The content of the JSON file."""
        content: CovarianceRecord = {
            "format_version": FORMAT_VERSION,
            "rho": self.rho.tolist(),
            "fwhm_voxels": self.fwhm.tolist(),
            "info": self.info.copy(),
            "matrix": self.matrix.tolist(),
        }
        if self.labels is not None:
            content["classes"] = [of_class.to_dict() for of_class in self.classes]
            content["labels"] = pack_labels(self.labels)
        return content

    def save(self, path: PathLike) -> Path:
        """Write it as JSON.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        return replace_text(path, json.dumps(self.to_dict(), indent=1) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "NeighborhoodCovariance":
        """Read what :meth:`save` wrote, or the covariance in a run's summary.

        Returns
        -------
        NeighborhoodCovariance

        Raises
        ------
        InputError
            If the file is missing, damaged, from a later release, or holds no covariance.
        """
        return read_covariance(path, {"matrix": cls.from_dict})

    @classmethod
    def from_dict(cls, content: CovarianceRecord) -> "NeighborhoodCovariance":
        """Undo :meth:`to_dict`.

        Returns
        -------
        NeighborhoodCovariance
        """
        packed = content.get("labels")
        labels = None if packed is None else unpack_labels(packed)
        classes = tuple(cls.from_dict(record) for record in content.get("classes", ()))
        matrix = cls.from_matrix(content["matrix"]).matrix
        return cls(matrix, content.get("info", {}), classes, labels)


def _separable(of_axis: AxisCorrelation, widths: np.ndarray, source: str) -> NeighborhoodCovariance:
    # Eq. 11: the cube's matrix is the Kronecker product of a 3 x 3 matrix for each axis.
    along_axes = [of_axis(width, lag_matrix(3)) for width in widths]
    return repaired(reduce(np.kron, along_axes), {"source": source})


def read_covariance(
    path: PathLike, readers: Mapping[str, Callable[[CovarianceRecord], Saved]]
) -> Saved:
    """Read a saved covariance, or that in a run's summary.

    Parameters
    ----------
    path
        The JSON file.
    readers
        For each kind of covariance: a key that only its record has, and its ``from_dict``.

    Returns
    -------
    covariance
        What the first reader whose key is there returns.

    Raises
    ------
    InputError
        If the file is missing, damaged, from a later release, or holds none of those kinds.
    """
    whole_file = read_json(path)
    content = whole_file.get("covariance", whole_file)
    for key, reader in readers.items():
        if isinstance(content, dict) and key in content:
            check_format_version(content, FORMAT_VERSION, path)
            try:
                return reader(cast(CovarianceRecord, content))
            except (ValueError, KeyError, TypeError, zlib.error) as error:
                raise InputError(f"{path} is damaged ({error}). Restore or remake it.") from None
    raise InputError(f"{path} holds no covariance. Give a run's covariance.json.")


def repaired(matrix: np.ndarray, info: CovarianceInfo) -> NeighborhoodCovariance:
    """Make a covariance of a correlation matrix, with any negative eigenvalues raised to 0.

    Parameters
    ----------
    matrix : ndarray of shape (3**ndim, 3**ndim)
        Symmetric, with a unit diagonal.
    info
        Where it came from. The largest change to a correlation is added, as ``repair``.

    Returns
    -------
    NeighborhoodCovariance
    """
    valid = nearest_valid(matrix)
    largest_change = float(np.abs(valid - matrix).max())
    return NeighborhoodCovariance(valid, {**info, "repair": largest_change})


def estimate(totals: LagSums, df: float, isotropic: bool = False) -> NeighborhoodCovariance:
    """Estimate a stationary covariance from the residuals' products at each lag.

    Parameters
    ----------
    totals
        From :func:`~.lags.lag_sums`.
    df
        The residuals' degrees of freedom, for the correction of bias.
    isotropic
        Pool all lags of equal length.

    Returns
    -------
    NeighborhoodCovariance

    References
    ----------
    Lin et al. (2025), eq. 13.
    """
    matrix = cube_correlations(totals, df, isotropic)
    n_pairs = totals.n_adjacent_pairs
    info = CovarianceInfo(source="residuals", df=float(df), isotropic=isotropic, n_pairs=n_pairs)
    return repaired(matrix, info)


def pack_labels(labels: np.ndarray) -> PackedLabels:
    """Compress an array of 8-bit class labels into text, for JSON."""
    text = base64.b64encode(zlib.compress(labels.tobytes())).decode()
    return {"shape": list(labels.shape), "uint8_zlib_base64": text}


def unpack_labels(packed: PackedLabels) -> np.ndarray:
    """Undo :func:`pack_labels`."""
    data = zlib.decompress(base64.b64decode(packed["uint8_zlib_base64"]))
    return np.frombuffer(data, np.uint8).reshape(packed["shape"])


def _correlation_matrix(sigma: ArrayLike) -> np.ndarray:
    """Check a covariance matrix, scale it to a unit diagonal, and make it exactly symmetric.

    Parameters
    ----------
    sigma : array_like of shape (3**ndim, 3**ndim)
        As a user gives it.

    Returns
    -------
    ndarray of shape (3**ndim, 3**ndim)
    """
    try:
        matrix = np.array(sigma, float)
    except (TypeError, ValueError):
        raise InputError("The covariance must be a square matrix of numbers.") from None
    if matrix.shape not in [(size, size) for size in _NDIM_OF_SIZE]:
        raise InputError(f"The covariance must be 3x3, 9x9 or 27x27, not of shape {matrix.shape}.")
    variances = np.diag(matrix)
    if not np.isfinite(matrix).all() or (variances <= 0).any():
        raise InputError("The covariance must be finite, with a positive diagonal.")
    matrix /= np.sqrt(np.outer(variances, variances))
    if not np.allclose(matrix, matrix.T, atol=1e-6):
        raise InputError("The covariance must be symmetric.")
    return (matrix + matrix.T) / 2


def nearest_valid(matrix: np.ndarray) -> np.ndarray:
    """Raise a correlation matrix's negative eigenvalues to 0, and restore its unit diagonal.

    Parameters
    ----------
    matrix : ndarray of shape (n, n)
        With the centre in the middle.

    Returns
    -------
    ndarray of shape (n, n)
        The same array, if it was valid.

    Raises
    ------
    InputError
        If a neighbour is perfectly correlated with the centre.
    """
    centre = len(matrix) // 2
    with_centre = np.delete(matrix[centre], centre)
    if np.abs(with_centre).max() > _HIGHEST_CORRELATION:
        raise InputError(
            "Neighbouring voxels or vertices are perfectly correlated, so peaks are not defined. "
            "Use less smoothing, or the images on their original, coarser grid."
        )
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-12:
        clipped = (vectors * np.maximum(values, 0)) @ vectors.T
        clipped /= np.sqrt(np.outer(np.diag(clipped), np.diag(clipped)))
        return (clipped + clipped.T) / 2
    return matrix


def _mask_residuals(residuals: ArrayOrImage, mask: ArrayOrImage | None) -> tuple[Stack, np.ndarray]:
    """Keep the voxels of the mask whose residuals are finite and vary.

    Parameters
    ----------
    residuals : 4D image, or array of shape (n_images, *grid)
        The grid has 1 to 3 axes.
    mask : image or array of shape grid, optional
        By default, all the voxels.

    Returns
    -------
    stack : Stack of shape (n_images, n_voxels)
        The usable voxels' residuals.
    box : ndarray of bool
        Those voxels, within their bounding box.
    """
    values = _numbers(residuals)
    mask_values = None if mask is None else _numbers(mask)
    if hasattr(residuals, "dataobj"):
        # NIfTI has the images along the last axis.
        values = np.moveaxis(values, -1, 0)
    elif _starts_with_voxels(values):
        raise InputError(
            f"In these residuals of shape {values.shape}, the images seem to lie along the last "
            "axis, as in NIfTI. Give the nibabel image, or np.moveaxis(residuals, -1, 0)."
        )
    grid = values.shape[1:]
    inside = np.ones(grid, bool) if mask_values is None else mask_values > 0
    if values.ndim not in (2, 3, 4) or inside.shape != grid:
        raise InputError(
            f"Residuals of shape {values.shape} do not fit a mask of shape {inside.shape}. "
            "Put the images along the first axis, before 1 to 3 spatial axes."
        )
    is_finite = np.isfinite(values).all(axis=0)
    varies = (values != values[0]).any(axis=0)
    usable = inside & is_finite & varies
    return Stack(values[:, usable]), cropped(usable)


def _numbers(source: ArrayOrImage) -> np.ndarray:
    try:
        return np.asarray(getattr(source, "dataobj", source), float)
    except (TypeError, ValueError):
        raise InputError(
            "from_residuals takes one 4D nibabel image or an array, and likewise a mask, not "
            "paths or lists of images. Give nibabel.concat_images(paths)."
        ) from None


def _starts_with_voxels(values: np.ndarray) -> bool:
    """Subjects are independent and voxels are not, which gives away the order of a NIfTI array."""
    if values.ndim <= 1 or values.size <= _FEW_VALUES:
        return False
    return _likeness(values, axis=0) > max(_likeness(values, axis=-1), 0) + _ALIKE


def _likeness(values: np.ndarray, axis: int) -> float:
    """The correlation of each slice along an axis with the next."""
    slices = np.nan_to_num(np.moveaxis(values, axis, 0), posinf=0, neginf=0)
    sum_of_squares = np.vdot(slices, slices) or 1
    return float(np.vdot(slices[1:], slices[:-1]) / sum_of_squares)
