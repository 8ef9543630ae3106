"""Whole null maps, one at a time, for the check of calibration."""

from collections.abc import Iterator

import numpy as np

from ..errors import InputError
from ..model.statistic import Statistic
from ..model.study import Residuals
from ..noise.lags import residual_basis
from ..options import Options
from ..threads import serial_blas
from .flipped_model import FlippedModel, random_signs

_VALUES_AT_ONCE = 2**23
_SITES_AT_ONCE = 4096
# Keeps these draws apart from those of the p-values.
_STREAM = 2**32


class DesignFlips:
    """The null maps of the method flips, which see the design and each subject's own noise."""

    name = "flips"

    def __init__(self, model: FlippedModel, seed: int) -> None:
        self.statistic = model.statistic
        self._model = model
        self._seed = seed

    def draw(self, n_maps: int) -> Iterator[np.ndarray]:
        model = self._model
        signs = random_signs(n_maps, model.n_signs, [self._seed, _STREAM])
        at_once = max(1, _VALUES_AT_ONCE // model.n_sites)
        for start in range(0, n_maps, at_once):
            projectors = model.projectors(signs[start : start + at_once], np.float64)
            with serial_blas():
                blocks = [
                    model.scores(model.unit_residuals(sites, np.float64), projectors)
                    for sites in model.site_ranges(_SITES_AT_ONCE)
                ]
            yield from map(model.to_statistic, np.vstack(blocks).T)


class ResidualMixtures:
    """Each null map tests the unit-length residuals along random directions. Needs no design."""

    def __init__(self, residuals: Residuals, statistic: Statistic, options: Options) -> None:
        self._stack = residuals.stack
        self._rng = np.random.default_rng([options.seed, _STREAM])
        n_images = len(self._stack)
        most = round(statistic.df[-1]) if statistic.df else n_images
        self._basis = residual_basis(self._stack)[:, :most]
        self._width = round(statistic.df[0]) if statistic.kind == "F" else 1
        rank = self._basis.shape[1]
        one_sample = rank == n_images - 1 and np.abs(self._basis.sum(axis=0)).max() < 1e-3
        if options.calibration_null == "flips" and not one_sample:
            raise InputError(
                "Without the design, sign flips suit a one-sample test only. Use rotations, or "
                "give the subjects' images to nipype-dlm run."
            )
        can_flip = one_sample and options.calibration_null != "rotations"
        self.name = "flips" if can_flip else "rotations"
        # A rotation spends some of the residuals' own dimensions on the null effect.
        df = rank if can_flip else rank - self._width
        if df < 2:
            raise InputError("There are too few subjects or voxels to check the calibration.")
        self.statistic = Statistic.from_df((self._width, df) if statistic.kind == "F" else df)

    def draw(self, n_maps: int) -> Iterator[np.ndarray]:
        stack = self._stack
        at_once = max(1, _VALUES_AT_ONCE // (self._width * stack.shape[1]))
        for start in range(0, n_maps, at_once):
            n_now = min(at_once, n_maps - start)
            directions = np.vstack([self._directions() for _ in range(n_now)])
            with serial_blas():
                projections = np.hstack([directions @ stack.block(part) for part in stack.slices()])
            projections /= stack.lengths
            for cosines in projections.reshape(-1, self._width, stack.shape[1]):
                explained = np.square(cosines).sum(axis=0)
                variance = np.maximum(1 - explained, 1e-12) / self.statistic.df[-1]
                is_t = self.statistic.kind == "t"
                yield cosines[0] / np.sqrt(variance) if is_t else explained / self._width / variance

    def _directions(self) -> np.ndarray:
        n_images, rank = self._basis.shape
        if self.name == "rotations":
            frame, triangle = np.linalg.qr(self._rng.standard_normal((rank, self._width)))
            return (self._basis @ frame * np.sign(np.diag(triangle))).T
        signs = np.ones((1, n_images))
        # With all signs alike the map would be 0 throughout.
        while abs(signs.sum()) == n_images:
            signs = self._rng.choice([-1, 1], (1, n_images))
        return signs / np.sqrt(n_images)
