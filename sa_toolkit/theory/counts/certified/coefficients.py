"""The one-step inequalities' coefficients, at their worst in each block, as logarithms."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from sa_toolkit.model.checks import Array
from sa_toolkit.theory.counts.certified.blocks import SLACK, raised
from sa_toolkit.theory.counts.certified.curved_steps import LOCAL, MOMENT_STEP, MOVE, PROBE_BIAS
from sa_toolkit.theory.counts.certified.family import EXTREME_STEP, Family, log_gain
from sa_toolkit.theory.counts.certified.steps import CHANGE, CONTRACTION, FDSA_STEP, STRETCH
from sa_toolkit.theory.theorem import Theorem

_LOG_RANGE = 600.0  # ratios are kept within this many powers of e


@cache
def formula(theorem: Theorem, *names: str) -> Callable[..., Any]:
    """A theorem's results as a bare function, made once."""
    return theorem.unchecked(*names)


@cache
def log_couplings(dim: int, order: int, random_steps: bool) -> Array:
    """The logarithm of C_pm for m = 1, ..., 2p, as a column."""
    terms = [(i, j) for i in range(order + 1) for j in range(order + 1 - i)]
    cross, squares = np.array(terms, dtype=float).T
    name = "spsa_weight" if random_steps else "weight"
    (weights,) = formula(MOMENT_STEP, name)(float(dim), order, cross, squares)
    return np.log(np.bincount((cross + 2 * squares).astype(int), weights)[1:, None])


def spsa_growth(dim: float, step: Array, mu: float, orders: int) -> tuple[Array, Array]:
    """The logarithms of ρ_p (a row per order) and of 1 + b at each step, for curvatures up to 1."""
    with np.errstate(all="ignore"):  # a parabola that overflows loses to the plain ceiling
        excess = raised(formula(STRETCH, "excess")(dim, step, mu, 1.0)[0])
        names = (result.name for result in CHANGE.results)
        corners = np.array(formula(CHANGE, *names)(dim, step, mu, 1.0))
        mean, variance = corners[0::2], corners[1::2]
        # Any point of contact is valid. These two are the best for the flat and the steep case.
        best = mean[:2] - variance[:2] / (excess - mean[:2])
        touch = np.clip(np.nan_to_num(best), -0.999, excess)[:, None]
        size = np.abs(mean) + 4 * step * np.array([[mu], [1], [1]]) + np.abs(touch)
        gap = mean - touch + SLACK * size
        square = raised((mean - touch) ** 2 + variance) + SLACK * size**2
        stretch, log_base = np.log1p(excess), np.log1p(touch[:, 0])
        growth, bend = np.zeros((orders + 1, len(step))), 0.0
        for p in range(1, orders + 1):
            bend, rise = formula(CONTRACTION, "bend", "rise")(p, touch, excess, gap, square, bend)
            bound = np.log1p(raised(np.expm1(p * log_base)) + rise.max(axis=1))
            growth[p] = raised(np.fmin(np.fmin(*bound), growth[p - 1] + stretch))
    return growth[1:], stretch


class Localisation(NamedTuple):
    """log ρ_p at the minimiser and far from it, and the log of the distance between."""

    near: Array
    far: Array
    reach: float


@dataclass(frozen=True, eq=False)
class BlockCoefficients:
    """Each has a column for each block. The endless block is judged by its first update."""

    setting: Family
    starts: Array
    orders: int

    @cached_property
    def _lasts(self) -> Array:
        return np.append(self.starts[1:] - 1, self.starts[-1])

    @cached_property
    def step(self) -> Array:
        """The longest step."""
        return log_gain(self.setting.step, self.starts)

    def _growth(self, mu: float, lipschitz: float) -> tuple[Array, Array]:
        """The worst ρ_p and K for a range of curvatures: by convexity, at one of a block's ends."""
        mu, unit = mu / lipschitz * (1 - SLACK), math.log(lipschitz)
        longest = np.exp(self.step + unit + SLACK)
        shortest = np.exp(log_gain(self.setting.step, self._lasts) + unit - SLACK)
        steps = np.maximum(np.concatenate([longest, shortest]), 1 / EXTREME_STEP)
        if self.setting.random_steps:
            growth, stretch = spsa_growth(float(self.setting.dim), steps, mu, self.orders)
        else:
            (change,) = formula(FDSA_STEP, "growth")(1, steps, mu, 1.0, 1, 0)
            growth = np.arange(1, self.orders + 1)[:, None] * raised(2 * np.log1p(change))
            stretch = np.maximum(growth[0], 0)
        worst = np.maximum(*np.split(growth, 2, axis=1))
        # Steps too short to compute with lie between the shortest one that is not, and zero.
        worst = np.where(shortest < 1 / EXTREME_STEP, np.maximum(worst, 0), worst)
        return worst, stretch[: len(longest)]

    @cached_property
    def growth(self) -> tuple[Array, Array]:
        """ρ_p, a row for each order, and the ceiling K."""
        return self._growth(self.setting.mu, self.setting.lipschitz)

    @cached_property
    def localisation(self) -> Localisation:
        """What the curvatures at the minimiser add."""
        setting = self.setting
        assert setting.at_minimizer is not None
        inner, outer, reach = formula(LOCAL, "inner", "outer", "reach")(
            setting.mu, setting.lipschitz, 1.0, *setting.at_minimizer, 2
        )
        near = self._growth(setting.at_minimizer[0], max(inner, setting.at_minimizer[1]))[0]
        far = self.growth if outer == setting.lipschitz else self._growth(setting.mu, outer)
        log_reach = math.log(reach) - math.log(setting.hessian_lipschitz) - SLACK
        return Localisation(near, np.maximum(near, far[0]), log_reach)

    @cached_property
    def bias(self) -> Array:
        """The r of the moments' recursion: for FDSA, the length of the vector of biases."""
        if not any(self.setting.rounding):
            return self._probe_bias
        return raised(np.logaddexp(self._probe_bias, self._rounding_bias)) + SLACK

    @cached_property
    @np.errstate(divide="ignore")
    def _rounding_bias(self) -> Array:
        """The r₀ of the handbook's section on rounding as bias."""
        setting, (value, gradient, iterate) = self.setting, np.log(self.setting.rounding)
        value -= log_gain(setting.width, self._lasts) if setting.width else 0
        half_dim = math.log(setting.dim) / 2
        measured = np.logaddexp(value + half_dim, gradient + half_dim * setting.random_steps)
        return raised(np.logaddexp(measured, iterate - log_gain(setting.step, self._lasts))) + SLACK

    @cached_property
    def _probe_bias(self) -> Array:
        setting = self.setting
        if setting.width is None or not setting.probes_biased:
            return np.full(len(self.starts), -np.inf)
        half_dim, spread = math.log(setting.dim) / 2, math.log(setting.lipschitz - setting.mu)
        length = half_dim if setting.random_steps else 0.0
        probe = log_gain(setting.width, self.starts) + length
        # In units of the probe and of the range of curvatures, only one number is left.
        change = math.log(setting.hessian_lipschitz) + probe - spread
        change = np.exp(np.clip(change, -_LOG_RANGE, _LOG_RANGE))
        (bias,) = formula(PROBE_BIAS, "bias")(1.0, 1.0, 0.0, 1.0, change)
        return raised(np.log(bias) + spread + probe + half_dim) + SLACK

    @cached_property
    def _spread(self) -> Array:
        """S, the root of the noise's mean squared move."""
        setting = self.setting
        if not setting.noise_var:
            return np.full(len(self.starts), -np.inf)
        spread = self.step + (math.log(setting.dim) + math.log(setting.noise_var)) / 2
        if setting.width is not None:
            (at_unit_gains,) = formula(FDSA_STEP, "kick")(1, 1, 1, 1, 1, 1.0)
            spread += math.log(at_unit_gains) / 2 - log_gain(setting.width, self._lasts)
        return raised(spread) + SLACK / 2

    def moves(self, orders: int, *, biased: bool) -> Array:
        """X_m, a row for each m from 1 to twice the orders."""
        scale, spread = self.step + math.log(self.setting.dim) / 2, self._spread
        if biased and self.setting.noise_var and any(self.setting.rounding):
            # Rounding errors may depend on the noise, unlike the probes' bias.
            spread = raised(np.logaddexp(spread, scale + self._rounding_bias)) + SLACK
        sizes = np.array([scale + self.bias if biased else np.full_like(scale, -np.inf), spread])
        unit = np.nan_to_num(sizes.max(axis=0), neginf=0)
        shares = np.where(sizes > -np.inf, np.exp(np.maximum(sizes - unit, -_LOG_RANGE)), 0)
        powers = np.arange(1.0, 2 * orders + 1)[:, None]
        name = "sub_gaussian" if self.setting.noise == "sub-gaussian" else "gaussian"
        with np.errstate(divide="ignore"):
            return np.log(formula(MOVE, name)(powers, *shares)[0]) + powers * unit

    @cached_property
    def bias_settles(self) -> bool:
        """Whether the bias never rises. That of rounding does, as the step or the width shrinks."""
        step, width, rounding = self.setting.step, self.setting.width, self.setting.rounding
        narrows = width is not None and not width.is_constant
        return not ((rounding.value and narrows) or (rounding.iterate and not step.is_constant))

    @cached_property
    def noise_settles(self) -> bool:
        """Whether the noise's mean squared move falls at least as fast as the step, in the end."""
        step, width = self.setting.step, self.setting.width
        if width is None or not self.setting.noise_var:
            return True
        capped = step.cap is not None and self.step[-1] > math.log(step.cap) - SLACK
        return (0 if capped else step.exponent) >= 2 * width.exponent
