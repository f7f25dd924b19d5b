"""Carries the one-step inequalities over every iterate, to bounds on the error's moments."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sa_toolkit.model.checks import Array
from sa_toolkit.theory.counts.certified.blocks import HORIZON, SLACK, log_sum, peaks, raised
from sa_toolkit.theory.counts.certified.coefficients import (
    BlockCoefficients,
    formula,
    log_couplings,
)
from sa_toolkit.theory.counts.certified.curved_steps import LOCAL
from sa_toolkit.theory.counts.certified.family import Family

ORDERS = 24
"""The moments of the squared error that are tried."""
REFINEMENTS = 3
"""The passes that use the curvatures at the minimiser, each from the bounds of the one before."""


@dataclass(frozen=True, eq=False)
class MomentBounds:
    """Bounds on log E|e_k|^(2p): a row for each p from 1, and a column for each block.

    A column holds for all the iterates from its entry of `starts` to just before the next. The
    last holds for ever, and is infinite if nothing can be said of so long.
    """

    setting: Family
    starts: Array
    orders: int = ORDERS

    def block_of(self, k: int) -> int:
        """The column that holds for iterate `k`."""
        block = int(np.searchsorted(self.starts, float(min(k, 2 * HORIZON)), side="right")) - 1
        return block - (int(self.starts[block]) > k)

    @cached_property
    def coefficients(self) -> BlockCoefficients:
        """Those of the recursion, in each block."""
        return BlockCoefficients(self.setting, self.starts, self.orders)

    @cached_property
    def start_part(self) -> Array:
        """Without noise or bias, from a start at distance 1."""
        rows = self.coefficients.growth[0][: None if self.setting.random_steps else 1]
        return np.array([peaks(self._lengths, growth, None, 0.0) for growth in rows])

    @cached_property
    def noise_part(self) -> Array:
        """With noise and without the probes' bias, from the minimiser.

        SPSA on a quadratic has no `bias_part` of its own, so there this includes rounding.
        """
        setting = self.setting
        many = setting.light_tails if setting.random_steps else setting.noise == "sub-gaussian"
        orders = self.orders if many else 1
        biased = setting.random_steps and setting.linear and setting.biased
        if not (setting.noise_var or biased):
            return np.full((orders, len(self.starts)), -np.inf)
        return self._sweep(-np.inf, self.coefficients.moves(orders, biased=biased))

    @cached_property
    def bias_part(self) -> Array:
        """The logarithm of the distance that FDSA's bias can add, on every path."""
        known = self.coefficients
        if not self.setting.biased:
            return known.bias
        growth, forcing = known.growth[0][0] / 2, known.step + known.bias
        return peaks(self._lengths, growth, forcing, -np.inf, settles=known.bias_settles)

    def whole(self, distance: float) -> Array:
        """With noise and bias, from a start within `distance`."""
        setting = self.setting
        log_square = float(raised(2 * math.log(distance))) if distance else -np.inf
        if not (setting.noise_var or setting.biased or (setting.localised and distance)):
            if not distance:
                return np.full(self.start_part.shape, -np.inf)
            return self.start_part + np.arange(1, len(self.start_part) + 1)[:, None] * log_square
        many = setting.localised or (setting.light_tails and setting.random_steps)
        moves = self.coefficients.moves(self.orders if many else 1, biased=True)
        moments = self._sweep(log_square, moves)
        for _ in range(REFINEMENTS * setting.localised):
            moments = self._sweep(log_square, moves, moments)
        return moments

    @property
    def ends_stable(self) -> bool:
        """Whether the last block's steps are short enough not to raise the mean square."""
        return bool(self.coefficients.growth[0][0, -1] <= 0)

    @cached_property
    def _lengths(self) -> Array:
        return np.diff(self.starts)

    def _peaks(self, growth: Array, terms: Array, first: float) -> Array:
        forcing = raised(log_sum(terms)) if len(terms) else None
        settles = self.coefficients.noise_settles and self.coefficients.bias_settles
        return peaks(self._lengths, growth, forcing, first, settles=settles)

    @np.errstate(invalid="ignore", divide="ignore")
    def _sweep(self, log_square: float, moves: Array, earlier: Array | None = None) -> Array:
        """Each order in turn, from those below it. With `earlier` bounds, it is localised."""
        setting, (growths, stretch) = self.setting, self.coefficients.growth
        orders, present = len(moves) // 2, np.flatnonzero((moves > -np.inf).any(axis=1))
        biased = present[:1].tolist() == [0]
        moments = np.zeros((orders + 1, len(self.starts)))
        lifted = np.zeros((2 * orders + 1, len(self.starts)))  # E (√K |e|)^i, for each i
        for p in range(1, orders + 1):
            weights = log_couplings(setting.dim, p, setting.random_steps)
            rows = present[(present > 0) & (present < 2 * p)]
            terms = weights[rows] + moves[rows] + lifted[2 * p - 1 - rows]
            growth = growths[p - 1]
            # A guess at this moment picks the tangents. The bound is true whatever it is.
            if p > 1:
                guess = 2 * moments[p - 1] - moments[p - 2]
            elif earlier is not None:
                guess = earlier[0]
            elif biased:
                alone = self._peaks(growth, terms, log_square) / 2
                guess = 2 * np.logaddexp(alone, self.coefficients.bias - math.log(setting.mu))
            if earlier is not None and p < orders:
                growth, spill = self._localised(p, guess, earlier)
                terms = np.vstack([terms, spill])
            if biased:  # the odd moment next below goes half to this one, and half to the last
                pull = raised(weights[0] + moves[0] + (p - 0.5) * stretch - math.log(2)) + SLACK
                pivot = self._pivot((guess - moments[p - 1]) / 2, near=earlier is not None)
                growth = raised(np.logaddexp(growth, pull - pivot))
                terms = np.vstack([terms, pull + pivot + moments[p - 1]])
            moments[p] = self._peaks(growth, terms, p * log_square)
            if earlier is not None:
                moments[p] = np.minimum(moments[p], earlier[p - 1])
            lifted[2 * p] = raised(moments[p]) + p * stretch
            lifted[2 * p - 1] = raised((lifted[2 * p] + lifted[2 * p - 2]) / 2)
        return moments[1:]

    def _pivot(self, guess: Array, *, near: bool) -> Array:
        """log λ in 2|e| <= λ + |e|²/λ: never so small that the bias takes over half the drift."""
        local = self.setting.at_minimizer
        least = self.coefficients.bias - math.log(local[0] if near and local else self.setting.mu)
        return np.where(np.isfinite(guess), np.maximum(guess, least), least)

    def _localised(self, p: int, guess: Array, earlier: Array) -> tuple[Array, Array]:
        """log ρ_p near the minimiser, and what the runs that are far from it add."""
        near, far, reach = self.coefficients.localisation
        near, far, everywhere = near[p - 1], far[p - 1], self.coefficients.growth[0][p - 1]
        higher, powers = earlier[p:], 2.0 * np.arange(1, len(earlier) - p + 1)
        cuts = (higher - guess) / powers[:, None]
        cuts[~np.isfinite(cuts)] = np.inf
        best = cuts.argmin(axis=0)
        moment, cut = (np.take_along_axis(part, best[None], 0)[0] for part in (higher, cuts))
        power = powers[best]
        tangent = np.log(formula(LOCAL, "tangent")(1, 1, 1, 1, 1, powers)[0])[best]
        threshold = cut + np.log1p(-1 / power)
        loss = raised(far + np.log(-np.expm1(near - far)) + threshold - reach) + SLACK
        growth = raised(np.logaddexp(near, loss))
        spill = loss + tangent + raised(moment) + raised(-power * threshold)
        useful = (cut < reach) & (growth < everywhere) & (spill < np.inf)
        return np.where(useful, growth, everywhere), np.where(useful, spill, -np.inf)
