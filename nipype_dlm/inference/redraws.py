"""Redraw a study around a stand-in for the truth, and see how far its peaks overstate that.

The error of each voxel's effect is that of the residuals with a random sign for each person or
block, and the error of its SD that of people or blocks drawn with replacement. Everyone keeps their
place in the design, so a noisy group stays noisy. Each set of signs serves twice, once reversed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..design.base import LinearModel
from ..domains.stack import Stack
from ..model.contrast_model import ContrastModel
from ..model.stat_map import StatMap
from ..model.study import Residuals
from ..threads import ordered_map, serial_blas
from .flipped_model import unshrinking
from .highest_peaks import HighestPeaks
from .stand_in import stand_ins

N_SIGN_PATTERNS = 64
N_STUDIES = 2 * N_SIGN_PATTERNS
#: Real noise is stronger in some studies than in others, so there is a stand-in for each of these.
_N_NOISE_LEVELS = 4
# Errors are stored as 16-bit multiples of this, in standard errors.
_STEP = 2.0**-10
_MOST_STEPS = 2**15 - 1
_VALUES_AT_ONCE = 2**20
_SAMPLED_SITES = 4096


class WantedPeaks(NamedTuple):
    """So many maxima (1) or minima (-1), of which the last is about this high."""

    sign: int
    n_ranks: int
    lowest: float


class RedrawnPeaks(NamedTuple):
    """A row for each study and a column for each rank. Minima are mirrored."""

    heights: np.ndarray
    #: What the effect exceeds the truth by, in that study's own standard errors.
    errors: np.ndarray
    #: That study's SD over the true one.
    sd_ratios: np.ndarray


class _Errors(NamedTuple):
    """A row for each pattern of signs and a column for each voxel or vertex, in steps."""

    #: The effect's error in its own direction and, for an F-test, the length of the rest.
    along: Stack
    across: Stack | None
    sd: Stack


def heights_of_map(stat_map: StatMap) -> np.ndarray:
    """Return t or, for an F-test of p rows, the root of p F."""
    statistic = stat_map.statistic
    return stat_map.values if statistic.kind == "t" else np.sqrt(statistic.df[0] * stat_map.values)


class Redraws:
    """The redrawn studies of one contrast."""

    def __init__(
        self,
        stat_map: StatMap,
        tested: ContrastModel,
        effect: np.ndarray,
        residuals: Residuals,
        seed: int,
        n_threads: int | None,
    ) -> None:
        self._n_threads = n_threads
        self._n_sites = stat_map.domain.n_sites
        df = stat_map.statistic.df[-1]
        # Whoever alone has data at a voxel may not be drawn, which would leave it no variance.
        self._least_sd = np.float32(np.sqrt(special.chdtri(df, 1 - 1 / self._n_sites) / df))
        with serial_blas():
            rng = np.random.default_rng([seed, 2**34])
            is_t = stat_map.statistic.kind == "t"
            self._errors = _draw_errors(tested, effect, residuals, is_t, rng, n_threads)
            along, across, sds = (_sampled(stack) for stack in self._errors)
            self._mean_sds = np.maximum(_root_mean_square(sds, axis=1) / _STEP, 1, dtype=np.float32)
            #: The true standard error over the pooled one. Blocks and noisy groups raise it.
            self.error_sd = float(_root_mean_square(along))
            # An error that the whole map shares moves its histogram, but does not widen it.
            noise_sds = along.std(axis=1)
            if not is_t:
                n_rows = stat_map.statistic.df[0]
                noise_sds = _root_mean_square(np.hypot(along, across), axis=1) / np.sqrt(n_rows)
            noise_sds = np.maximum(noise_sds, _STEP)
            self._level = noise_sds.argsort().argsort() * _N_NOISE_LEVELS // N_SIGN_PATTERNS
            by_level = np.bincount(self._level, noise_sds**2) / np.bincount(self._level)
            heights = heights_of_map(stat_map)
            self._truths = stand_ins(heights, stat_map.statistic, np.sqrt(by_level).tolist())

    def peaks(self, wanted: Sequence[WantedPeaks], search: HighestPeaks) -> list[RedrawnPeaks]:
        """Rank each study's maxima, its minima, or both."""
        n_at_once = max(1, _VALUES_AT_ONCE // self._n_sites)

        def of_batch(first: int) -> list[np.ndarray]:
            patterns = np.arange(first, min(first + n_at_once, N_SIGN_PATTERNS))
            heights, truths, sds = self._studies(patterns)
            found = []
            for sign, n_ranks, lowest in wanted:
                signed = heights if sign > 0 else -heights
                sites = search.highest(signed, n_ranks, lowest)
                studies = np.arange(len(heights))[:, None]
                height = signed[studies, sites]
                sd = sds[studies // 2, sites]
                truth = sign * truths[studies // 2, sites]
                found.append(np.array([height, height - truth / sd, sd], float))
            return found

        firsts = range(0, N_SIGN_PATTERNS, n_at_once)
        by_sign = zip(*ordered_map(of_batch, firsts, self._n_threads), strict=True)
        return [RedrawnPeaks(*np.concatenate(batches, axis=1)) for batches in by_sign]

    def _studies(self, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return two maps of heights for each pattern, and its truth and SD."""

        def rows(stack: Stack, scale: np.ndarray | np.float32) -> np.ndarray:
            return np.array([stack.row(pattern) for pattern in patterns]) * scale

        along = rows(self._errors.along, np.float32(_STEP))
        # A noisy person raises the errors of effect and SD alike, so only the SD's pattern counts.
        sds = rows(self._errors.sd, 1 / self._mean_sds[patterns, None])
        np.maximum(sds, self._least_sd, out=sds)
        truths = self._truths[self._level[patterns]]
        heights = np.empty((len(patterns), 2, self._n_sites), np.float32)
        np.add(truths, along, out=heights[:, 0])
        np.subtract(truths, along, out=heights[:, 1])
        if self._errors.across is not None:
            heights *= heights
            heights += np.square(rows(self._errors.across, np.float32(_STEP)))[:, None]
            np.sqrt(heights, out=heights)
        heights /= sds[:, None]
        return heights.reshape(-1, self._n_sites), truths, sds


def _draw_errors(
    tested: ContrastModel,
    effect: np.ndarray,
    residuals: Residuals,
    is_t: bool,
    rng: np.random.Generator,
    n_threads: int | None,
) -> _Errors:
    """Read the residuals once, and draw every pattern's errors from them."""
    model = LinearModel(tested.matrix)
    lengths = np.linalg.norm(tested.estimators, axis=1, keepdims=True)
    estimators = tested.estimators / lengths
    directions = estimators.T if is_t else LinearModel(estimators.T).basis
    to_directions = np.linalg.pinv(estimators @ directions) / lengths.T

    blocks = tested.signs.block_of_row
    n_blocks = int(blocks.max()) + 1
    signs = rng.choice([-1, 1], (N_SIGN_PATTERNS, n_blocks))[:, blocks]
    n_draws = rng.multinomial(n_blocks, np.full(n_blocks, 1 / n_blocks), N_SIGN_PATTERNS)[:, blocks]
    # Residuals are smaller than errors, as the fit has taken a part of them.
    restored = unshrinking(model.basis, blocks) @ directions
    flippers = np.ascontiguousarray(restored.T[:, None] * signs / _STEP, np.float32)
    drawers = np.ascontiguousarray(n_draws / (model.df * _STEP**2), np.float32)

    stack = residuals.stack
    along, across, sd = (Stack.empty((N_SIGN_PATTERNS, stack.shape[1]), np.int16) for _ in range(3))
    # Squares of very large or small data would leave the range of a 32-bit float.
    unit = np.float32(1 / (np.abs(stack.row(0)).max() or np.abs(effect).max()))

    def draw(sites: slice) -> None:
        block = stack.block(sites) * unit
        variances = np.einsum("ij,ij->j", block, block) / np.float32(model.df)
        block /= np.sqrt(np.maximum(variances, np.finfo(np.float32).tiny))
        errors = flippers @ block
        if is_t:
            own = errors[0]
        else:
            towards = to_directions @ effect[:, sites]
            towards /= np.maximum(np.linalg.norm(towards, axis=0), np.finfo(float).tiny)
            own = np.einsum("pbv,pv->bv", errors, towards.astype(np.float32))
            rest = np.einsum("pbv,pbv->bv", errors, errors) - own**2
            across.set_block(sites, _in_steps(np.sqrt(np.maximum(rest, 0))))
        along.set_block(sites, _in_steps(own))
        sd.set_block(sites, _in_steps(np.sqrt(drawers @ np.square(block, out=block))))

    list(ordered_map(draw, stack.slices(), n_threads))
    return _Errors(along, None if is_t else across, sd)


def _sampled(stack: Stack | None) -> np.ndarray:
    """Return each pattern's errors at some voxels or vertices, in standard errors."""
    if stack is None:
        return np.zeros(0)
    return _STEP * np.array([row[:: 1 + len(row) // _SAMPLED_SITES] for row in stack])


def _root_mean_square(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    return np.sqrt(np.mean(values**2, axis=axis))


def _in_steps(values: np.ndarray) -> np.ndarray:
    return np.clip(values, -_MOST_STEPS, _MOST_STEPS, out=values).astype(np.int16)
