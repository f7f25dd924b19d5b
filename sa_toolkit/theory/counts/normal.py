"""For a known Hessian and start: the count if the error were normal, with its exact moments.

This is an approximation, not a guarantee. It is good once many updates have been averaged, and
for FDSA with Gaussian noise the error is normal from the start.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sa_toolkit.errors import InputError
from sa_toolkit.model import checks
from sa_toolkit.model.checks import Array
from sa_toolkit.model.methods import Method
from sa_toolkit.model.problem import Problem
from sa_toolkit.theory.counts.certified.blocks import block_starts
from sa_toolkit.theory.counts.premises import curvature_range, power_gain
from sa_toolkit.theory.counts.targets import EstimatedCount, chance_of_failure, end_distance
from sa_toolkit.theory.linear.reading import plain_rule
from sa_toolkit.theory.normal_tail import normal_tail
from sa_toolkit.theory.scope import linear_setting

_HORIZON = 1e18
_BLOCK_LENGTH = 1 / 300
_STRIDE = 16  # blocks between looks at the chance of failure, which costs more than a block
_MOST_VARIABLES = 256


@dataclass(frozen=True)
class NormalCount(EstimatedCount):
    """By the normal approximation, `k` and the iterates after it meet the target. No guarantee.

    Attributes
    ----------
    k
        The iterate, which is `updates + 1`.
    end_within
        The distance from the minimiser that is to be reached.
    gamma
        The chance of being beyond it that is allowed.
    measurements
        The measurements that the updates take.
    """

    k: int
    end_within: float
    gamma: float
    measurements: int = 0

    @property
    def basis(self) -> str:
        """What the count rests on."""
        return "The error is taken as normal, with its exact mean and covariance on this quadratic."


class BlockState(NamedTuple):
    """The error's mean and covariance at the start of a block, along the Hessian's axes."""

    mean: Array
    covariance: Array


class BlockMoments:
    """The exact recursion of the moments, crossed in blocks of a three-hundredth of k.

    Along the Hessian's axes each entry decays by itself, which a block sums exactly at its middle
    gains. SPSA also couples the entries, and that smaller term is held at its value at the block's
    start. The first few hundred blocks are single updates, and so exact. Lengths are in `unit`.
    """

    def __init__(self, problem: Problem, method: Method, x0: ArrayLike, unit: float = 1.0):
        quadratic, width, self._simultaneous = linear_setting(problem, method)
        checks.integer("For this approximation, dim", problem.dim, at_most=_MOST_VARIABLES)
        step, width = (
            power_gain("step", plain_rule(method, problem.dim).step),
            power_gain("width", width),
        )
        curvature_range(quadratic.hessian)
        self._curvatures, self.axes = np.linalg.eigh(quadratic.hessian)
        error = checks.vector("x0", x0, problem.dim) - quadratic.center
        self.starts = block_starts((_HORIZON, _BLOCK_LENGTH))
        self._lengths = np.diff(self.starts)
        middles = self.starts[:-1] + (self._lengths - 1) / 2
        with np.errstate(all="ignore"):
            self.first = BlockState(error @ self.axes / unit, np.zeros((problem.dim,) * 2))
            self._steps = step(middles)
            self._kicks = (
                self._steps / width(middles) * (problem.noise.additive_sd / unit)
            ) ** 2 / 2
        self.noise_settles = step.exponent >= 2 * width.exponent or not problem.noise.additive_sd

    def after(self, block: int, state: BlockState) -> BlockState:
        """The state at the end of a block, from the one at its start."""
        rates, length = self._steps[block] * self._curvatures, self._lengths[block]
        added = self._kicks[block] * np.eye(len(rates))
        pairs = np.outer(rates, rates)
        if self._simultaneous:
            moved = pairs * (state.covariance + np.outer(state.mean, state.mean))
            diagonal = ((self.axes @ moved) * self.axes).sum(axis=1)
            added += moved + (self.axes.T * (moved.trace() - 2 * diagonal)) @ self.axes
        loss = rates[:, None] + rates - pairs
        total = _geometric_sum(loss, length)
        mean = state.mean * _power(rates, length)
        return BlockState(mean, state.covariance * _power(loss, length) + added * total)


def _power(loss: Array, length: float) -> Array:
    """(1 - loss)**length, accurate for the smallest losses."""
    return np.where(loss < 0.5, np.exp(length * np.log1p(-loss)), (1 - loss) ** length)


def _geometric_sum(loss: Array, length: float) -> Array:
    lost = np.where(loss < 0.5, -np.expm1(length * np.log1p(-loss)), 1 - (1 - loss) ** length)
    return np.where(loss == 0, length, lost / loss)


def normal_count(
    problem: Problem,
    method: Method,
    x0: ArrayLike,
    end_within: float,
    gamma: float | None = None,
    *,
    confidence: float | None = None,
) -> NormalCount:
    """Approximately the first iterate from which the error is within `end_within`.

    The error is taken to be normal, with its exact mean and covariance on this quadratic from this
    start. That is no guarantee: the true tails are heavier when the count is small, the noise is
    far from Gaussian, or SPSA's error is mostly what is left of the start.

    Parameters
    ----------
    problem
        A quadratic with additive noise.
    method
        SPSA or FDSA, with power-law gains.
    x0
        The start.
    end_within
        The distance from the minimiser that is to be reached.
    gamma
        The chance of missing the target, in place of `confidence`.
    confidence
        The chance of meeting the target.
    """
    radius, chance = end_distance(end_within), chance_of_failure(gamma, confidence)
    moments = BlockMoments(problem, method, x0, radius)
    with np.errstate(all="ignore"):
        missed = _last_miss(moments, chance)
        k = 1 if missed is None else _crossing(moments, chance, *missed)
    return NormalCount(k, radius, chance, (k - 1) * method.measurements_per_step(problem.dim))


def _last_miss(moments: BlockMoments, gamma: float) -> tuple[int, BlockState] | None:
    """The last look at which the target is missed, going on until the error is clearly falling."""
    starts, state, missed, spread = moments.starts, moments.first, None, -1.0
    for block in range(len(starts) - 1):
        if block % _STRIDE == 0 or block < 20 * _STRIDE:
            falling = state.covariance.trace() <= spread and moments.noise_settles
            spread = state.covariance.trace()
            if normal_tail(*state) > gamma:
                missed = block, state
            elif falling and starts[block] > 100 * starts[missed[0] if missed else 0]:
                return missed
            if not np.isfinite(spread + state.mean.sum()):
                break
        state = moments.after(block, state)
    if normal_tail(*state) > gamma or (missed and missed[0] + _STRIDE >= len(starts) - 1):
        raise InputError(
            f"By the normal approximation these gains do not meet the target at iterate "
            f"{_HORIZON:g}; loosen it, or use a stable step with an exponent of at most 1 and over "
            "twice the width's."
        )
    return missed


def _crossing(moments: BlockMoments, gamma: float, block: int, state: BlockState) -> int:
    """The first iterate that meets the target, after a block's start that misses it."""
    chance = normal_tail(*state)
    while chance > gamma:
        before, state = chance, moments.after(block, state)
        block, chance = block + 1, normal_tail(*state)
    low, high = map(int, moments.starts[block - 1 : block + 1])
    return low + math.ceil((high - low) * (before - gamma) / (before - chance))
