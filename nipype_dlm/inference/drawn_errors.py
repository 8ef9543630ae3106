"""Errors of the effect and of the SD, as other samples of such subjects might have had them.

An effect's error comes from a balanced wild bootstrap: the residuals, scaled as in CR2, get a
random sign for each person or block. The SD's comes from people or blocks drawn with replacement.
Everyone keeps their place in the design, so a noisy group stays noisy.

The two errors go together when subjects are skewed. Where a few respond far more than the rest, a
sample with a low SD has missed them, and has a low mean too. A peak of t then overstates its effect
less than it would under symmetry.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..design.linear_model import LinearModel
from ..domains.stack import Stack
from ..model.study import Fit
from ..utils.memory import DISK_VALUES
from ..utils.threads import map_with_progress
from .sandwich import CR2Scaling
from .shuffles import hadamard

# The fewer the people, the more the errors vary between draws, and the more draws they need.
_DRAWS_BY_PEOPLE = {48: 64, 20: 128, 12: 256, 9: 512, 0: 1024}
_MOST_COUNTS = 16
# Errors are stored as 16-bit multiples of this, in standard errors.
_STEP = np.float32(2.0**-10)
_MOST_STEPS = 2**15 - 1
# What holds for the whole map is measured at so many voxels or, with very many subjects, fewer.
_SAMPLED_VOXELS = 4096
_MOST_SAMPLED_VALUES = 2**21
# Activated and deactivated regions are skewed opposite ways, so voxels are classed by height.
_N_CLASSES = 10
_LEAST_OWN_SHARE = 0.5


def n_draws_for(n_blocks: int) -> int:
    """Count the draws for so many independent people or blocks."""
    return min(n for fewest, n in _DRAWS_BY_PEOPLE.items() if n_blocks >= fewest)


class Errors(NamedTuple):
    """A row for each of some draws and a column for each voxel or vertex."""

    #: The effect's error in its own direction, in standard errors. Its sign may be reversed.
    along: np.ndarray
    #: For a t-test, the further error that comes with that of the SD.
    by_skew: np.ndarray | None
    #: For an F-test, the length of the error in the other directions.
    across: np.ndarray | None
    #: The SD over the true one.
    sd: np.ndarray

    def studies_around(self, truth: np.ndarray) -> np.ndarray:
        """Redraw two studies for each draw: (truth + error) / sd, and (truth - error) / sd.

        ``truth`` has the shape (n_draws, n_voxels), and the heights (2 n_draws, n_voxels).
        """
        n_draws, n_voxels = truth.shape
        centre = truth if self.by_skew is None else truth + self.by_skew
        heights = np.empty((n_draws, 2, n_voxels), np.float32)
        np.add(centre, self.along, out=heights[:, 0])
        np.subtract(centre, self.along, out=heights[:, 1])
        if self.across is not None:
            heights = np.sqrt(np.square(heights) + np.square(self.across)[:, None])
        heights /= self.sd[:, None]
        return heights.reshape(-1, n_voxels)


class _Sample(NamedTuple):
    """A column for each sampled voxel. Residuals are in SDs, and the draws' errors in steps."""

    residuals: np.ndarray
    along: np.ndarray
    #: Of the effect's error in all its directions.
    squared_lengths: np.ndarray
    sd: np.ndarray


class DrawnErrors:
    """One contrast's draws of errors at every voxel, made in one pass over its residuals.

    Parameters
    ----------
    fit
        The contrast's design, estimate and residuals. A t map also serves to pool the skew.
    seed
        Fixes the draws.
    n_threads
        They change no result.
    """

    def __init__(self, fit: Fit, seed: int, n_threads: int | None) -> None:
        stat_map, effect, residuals, tested = fit
        t = stat_map.ordinary.values if stat_map.statistic.kind == "t" else None
        model = tested.model
        blocks = tested.signs.block_of_row
        n_voxels = residuals.domain.n_voxels
        n_blocks = int(blocks.max()) + 1
        self.n_draws = n_draws_for(n_blocks)
        self._residuals = residuals.stack
        lengths = np.linalg.norm(tested.estimators, axis=1, keepdims=True)
        estimators = tested.estimators / lengths
        directions = estimators.T if t is not None else LinearModel(estimators.T).basis
        self._effect = np.linalg.pinv(estimators @ directions) @ (effect / lengths)
        # Squares of very large or small data would leave the range of a 32-bit float.
        self._unit = np.float32(1 / np.abs(self._effect).max())
        # Residuals are smaller than errors, as the fit has taken a part of them.
        weights = CR2Scaling(model.compact_basis, blocks)(directions)
        rng = np.random.default_rng([seed, 2**34])
        signs = _draw_signs(n_blocks, self.n_draws, rng)[:, blocks]
        counts = _draw_counts(n_blocks, self.n_draws, rng)[:, blocks]
        self._flippers = np.ascontiguousarray(weights.T[:, None] * signs / _STEP, np.float32)
        # The last row draws everyone once, and so gives the study's own variance.
        drawers = np.vstack([counts / _STEP**2, np.ones(len(blocks))])
        self._drawers = np.ascontiguousarray(drawers / model.df, np.float32)

        self._along = Stack.empty((self.n_draws, n_voxels), np.int16)
        self._across = Stack.empty((self.n_draws, n_voxels), np.int16) if t is None else None
        self._sd = Stack.empty((self.n_draws, n_voxels), np.int16)
        n_sampled = min(_SAMPLED_VOXELS, _MOST_SAMPLED_VALUES // len(blocks))
        self._every = 1 + n_voxels // n_sampled
        # Each draw's part of a chunk is a write of its own, if the draws go to disk.
        chunks = self._residuals.slices(least_width=DISK_VALUES)
        samples = map_with_progress(self._draw, chunks, n_threads, "Correcting effects")
        sample = _Sample(*map(np.hstack, zip(*samples, strict=True)))
        self._along_steps: np.ndarray | np.float32 = _STEP
        self._skew_slope = None
        if t is not None:
            sampled_t = t[:: self._every]
            slope, own_sd = estimate_skew(sample.residuals, weights[:, 0], blocks, sampled_t, t)
            self._along_steps = _STEP * own_sd
            self._skew_slope = model.df * slope

        #: The true standard error over the pooled one. Blocks and noisy groups raise it.
        self.usual_sd = float(_STEP * np.sqrt(np.mean(np.square(sample.along), dtype=float)))
        # An error that the whole map shares moves its histogram, but does not widen it.
        variances = sample.along.var(axis=1, dtype=float)
        if t is None:
            variances = sample.squared_lengths.mean(axis=1, dtype=float) / len(self._effect)
        #: The SD of each draw's errors over the map.
        self.sds = _STEP * np.maximum(np.sqrt(variances), 1)
        # A noisy person raises the errors of effect and SD alike, so only the SD's pattern counts.
        usual_sds = np.sqrt(np.square(sample.sd).mean(axis=1, keepdims=True))
        self._sd_steps = 1 / np.maximum(usual_sds, 1)
        # Whoever alone has data at a voxel may not be drawn, which would leave it no variance.
        self._least_sd = np.float32(np.sqrt(special.chdtri(model.df, 1 - 1 / n_voxels) / model.df))

    def of(self, draws: slice) -> Errors:
        """Return the errors of a range of the ``n_draws``, as arrays of shape (n, n_voxels)."""

        def rows(stack: Stack) -> np.ndarray:
            return np.array([stack.row(draw) for draw in range(self.n_draws)[draws]], np.float32)

        along = rows(self._along)
        along *= self._along_steps
        sd = rows(self._sd)
        sd *= self._sd_steps[draws]
        by_skew = None
        if self._skew_slope is not None:
            by_skew = np.square(sd)
            by_skew -= 1
            by_skew *= self._skew_slope
        across = None if self._across is None else rows(self._across) * _STEP
        return Errors(along, by_skew, across, np.maximum(sd, self._least_sd, out=sd))

    def _draw(self, voxels: slice) -> _Sample:
        """Store the errors of some voxels, and return the sampled ones'."""
        chunk = self._residuals.chunk(voxels) * self._unit
        sampled = slice(-voxels.start % self._every, None, self._every)
        residuals = chunk[:, sampled].copy()
        errors = self._flippers @ chunk
        sums = self._drawers @ np.square(chunk, out=chunk)
        per_sd = 1 / np.sqrt(np.maximum(sums[-1], np.finfo(np.float32).tiny))
        errors *= per_sd
        sd = np.sqrt(sums[:-1], out=sums[:-1])
        sd *= per_sd
        along = errors[0]
        if self._across is not None:
            effect = self._effect[:, voxels]
            towards = effect / np.maximum(np.linalg.norm(effect, axis=0), np.finfo(float).tiny)
            along = np.einsum("pdv,pv->dv", errors, towards.astype(np.float32))
            rest = np.einsum("pdv,pdv->dv", errors, errors) - along**2
            self._across.set_chunk(voxels, _in_steps(np.sqrt(np.maximum(rest, 0))))
        self._along.set_chunk(voxels, _in_steps(along))
        self._sd.set_chunk(voxels, _in_steps(sd))
        return _Sample(
            residuals=residuals * per_sd[sampled],
            along=along[:, sampled].copy(),
            squared_lengths=np.square(errors[..., sampled]).sum(axis=0),
            sd=sd[:, sampled].copy(),
        )


def _draw_signs(n_blocks: int, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Give each block a sign in each draw. Any two blocks agree in just half of the draws.

    Such balance leaves far less to the seed than independent signs would.
    """
    n_bits = n_draws.bit_length() - 1
    # The columns at powers of 2 come first: for a few blocks, they hold every pattern of signs.
    first = 2 ** np.arange(n_bits)
    order = [*first, *rng.permutation(np.setdiff1d(np.arange(n_draws), first))]
    balanced = hadamard(n_draws)[:, order]
    squares = [rng.permutation(balanced) for _ in range(0, n_blocks, n_draws)]
    signs = rng.permutation(np.hstack(squares)[:, :n_blocks], axis=1)
    return signs * rng.choice([-1, 1], n_blocks)


def _draw_counts(n_blocks: int, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Say how often each block is drawn: in every draw, the usual number never, once and so on."""
    shares = (np.arange(n_blocks) + 0.5) / n_blocks
    usual = np.searchsorted(special.pdtr(np.arange(_MOST_COUNTS), 1), shares)
    # Within a Latin square, everyone has each place once.
    n_turns = min(n_blocks, n_draws)
    squares = [
        (rng.permutation(n_blocks)[:n_turns, None] + rng.permutation(n_blocks)) % n_blocks
        for _ in range(0, n_draws, n_turns)
    ]
    return np.vstack([rng.permutation(usual)[square] for square in squares])[:n_draws]


def _in_steps(values: np.ndarray) -> np.ndarray:
    return np.clip(values, -_MOST_STEPS, _MOST_STEPS, out=values).astype(np.int16)


def estimate_skew(
    residuals: np.ndarray,
    weights: np.ndarray,
    blocks: np.ndarray,
    sampled_heights: np.ndarray,
    heights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Regress the effect's error on the residual sum of squares, among voxels of like height.

    Parameters
    ----------
    residuals : ndarray of shape (n_rows, n_sampled)
        At a sample of voxels, in units of each one's SD.
    weights : ndarray of shape (n_rows,)
        They combine the residuals into the effect's error, in standard errors.
    blocks : ndarray of int, shape (n_rows,)
        Each row's exchangeability block.
    sampled_heights : ndarray of shape (n_sampled,)
        t at the sampled voxels.
    heights : ndarray of shape (n_voxels,)
        t at all the voxels.

    Returns
    -------
    slope, own_sd : ndarray of shape (n_voxels,)
        The effect's error is slope (S - df) + own_sd e. S is the residual sum of squares in units
        of the variance, and e is independent of it.
    """
    ones = np.ones(len(blocks), residuals.dtype)
    summing = sparse.csr_array((ones, (blocks, np.arange(len(blocks)))))
    errors = summing @ (weights.astype(residuals.dtype)[:, None] * residuals)
    squares = summing @ np.square(residuals)
    squares -= squares.mean(axis=0)
    classes = np.array_split(np.argsort(sampled_heights, kind="stable"), _N_CLASSES)
    spread = np.maximum(np.square(squares).sum(axis=0), np.finfo(squares.dtype).eps)
    # Each person's or block's part of each class's slope.
    products = errors * squares
    parts = np.array([products[:, own].sum(axis=1) / spread[own].sum() for own in classes])
    slopes = parts.sum(axis=1)
    # One extreme person is no skew, so a slope is shrunk by its own sampling variance.
    variances = parts.shape[1] * parts.var(axis=1, ddof=1)
    is_clear = slopes**2 > variances
    slopes *= 1 - np.divide(variances, slopes**2, out=np.ones_like(slopes), where=is_clear)
    slope = np.interp(heights, [sampled_heights[own].mean() for own in classes], slopes)
    own_sd = np.sqrt(np.maximum(1 - slope**2 * spread.mean(), _LEAST_OWN_SHARE))
    return slope.astype(np.float32), own_sd.astype(np.float32)
