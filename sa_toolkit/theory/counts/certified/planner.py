"""Chooses the gains that make the certified count least."""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from sa_toolkit.errors import InputError
from sa_toolkit.model import checks
from sa_toolkit.model.checks import Array
from sa_toolkit.model.gains import PowerGain
from sa_toolkit.model.methods import Method
from sa_toolkit.theory.counts.certified.blocks import HORIZON, block_starts
from sa_toolkit.theory.counts.certified.coefficients import BlockCoefficients
from sa_toolkit.theory.counts.certified.family import Family
from sa_toolkit.theory.counts.certified.moments import MomentBounds
from sa_toolkit.theory.counts.certified.radii import certified_run, total_shortfall
from sa_toolkit.theory.counts.hypotheses import EXACT
from sa_toolkit.theory.counts.premises import method_name
from sa_toolkit.theory.counts.rules import CertifiedRule, chosen_rule
from sa_toolkit.theory.counts.targets import Bounded, IterationCount, Target

_SEARCH_BLOCKS = 400
_SEARCH_ORDERS = 12
_LIMITS = ((-40.0, 1.0), (-3.0, 12.0), (0.0, 1.0))
_BIAS_SHARE = 1 / 3  # of the radius, at the width from which the search starts


def _step(setting: Family, point: Array) -> PowerGain:
    """The step at a point of the search, whose coordinates do not depend on the problem's scale.

    They are the logarithm of the first step over the natural one, the logarithm of the number of
    the slowest mode's time constants that the step takes to decay, and the exponent.
    """
    reach, patience, exponent = map(float, point[:3])
    first = math.exp(reach) / (setting.dim if setting.simultaneous else 1)
    offset = min(max(math.exp(patience) * (setting.lipschitz / setting.mu) / first - 1, 0), HORIZON)
    return PowerGain(first * (1 + offset) ** exponent / setting.lipschitz, exponent, offset)


def _rounded(gain: PowerGain) -> PowerGain:
    """With few enough digits to be printed exactly."""
    exponent, offset = round(gain.exponent, 3), float(f"{gain.offset:.4g}")
    offset = offset if exponent else 0.0
    return PowerGain(float(f"{gain(1) * (1 + offset) ** exponent:.4g}"), exponent, offset)


def _log_count(setting: Family, target: Target, starts: Array) -> float:
    """A continuous stand-in for log k, which goes on rising where the target is out of reach."""
    total = total_shortfall(MomentBounds(setting, starts, _SEARCH_ORDERS), target)
    run = certified_run(total)
    if run is None or run[1] + 1 < len(starts):
        return math.log(starts[-1]) + min(math.log1p(total[-1]), 1e3)
    if run[0] == 0:
        return 0.0
    before, after = np.clip(total[run[0] - 1 : run[0] + 1], -1e3, 1e3)
    return float(np.interp(0, [after, before], np.log(starts[[run[0], run[0] - 1]])))


def _least_curvature(setting: Family) -> float:
    return setting.at_minimizer[0] if setting.at_minimizer and setting.localised else setting.mu


def _first_width(setting: Family, target: Target, widest: float) -> float:
    """The widest probe whose bias leaves most of the radius to the noise."""
    allowed = math.log(_BIAS_SHARE) + math.log(target.beta) + math.log(_least_curvature(setting))
    low, high = -690.0, min(math.log(widest), 690.0)
    for _ in range(24):
        middle = (low + high) / 2
        trial = replace(setting, width=PowerGain(math.exp(middle)), rounding=EXACT)
        fits = BlockCoefficients(trial, np.ones(1), 1).bias[0] <= allowed
        low, high = (middle, high) if fits else (low, middle)
    return min(float(f"{math.exp(high):.3g}"), widest)


def _search(setting: Family, target: Target, horizon: float, widest: float) -> Family:
    """With bias, a point has a fourth coordinate: the logarithm of the width over the first."""
    from scipy import optimize  # slow to import

    def blocks(last: float) -> Array:
        return block_starts((last, math.log(last) / _SEARCH_BLOCKS))

    def gains(point: Array) -> Family:
        width = setting.width
        if width is not None and setting.probes_biased:
            width = PowerGain(min(float(f"{width.scale * math.exp(point[3]):.4g}"), widest))
        return replace(setting, step=_step(setting, point), width=width)

    def cost(point: Array, starts: Array) -> float:
        return _log_count(gains(point), target, starts)

    size, gained = 3 + setting.probes_biased, math.log(_least_curvature(setting) / setting.mu)
    limits = [_LIMITS[0], (_LIMITS[1][0] - gained, _LIMITS[1][1]), _LIMITS[2], (-12.0, 2.0)][:size]
    starts, patiences = blocks(horizon), sorted({0.3 - gained, -0.4, 0.3, 1.5, 4})
    grid = [np.array([*pair, 1.0, 0.0])[:size] for pair in product((-4, -1.5, 0), patiences)]
    costs = [cost(point, starts) for point in grid]
    best = grid[int(np.argmin(costs))]
    starts = blocks(min(horizon, 30 * math.exp(min(*costs, 100))))

    def descend(point: Array) -> Any:
        simplex = np.vstack([point, point + np.diag([-0.7, 0.4, -0.03, -0.2][:size])])
        options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": 1e-3, "maxfev": 200}
        return optimize.minimize(
            cost, point, (starts,), "Nelder-Mead", bounds=limits, options=options
        )

    found = descend(best)
    if found.x[1] > 4:  # steps that are all but constant form a plateau, so look off it as well
        off = np.array([found.x[0], 2, 1, *found.x[3:]])
        found = min(found, descend(off), key=lambda result: result.fun)
    # A constant step, or one like 1/k, is preferred if it is as good.
    plainer = (np.array([*found.x[:2], exponent, *found.x[3:]]) for exponent in (0, 1))
    point = next((point for point in plainer if cost(point, starts) < found.fun + 3e-3), found.x)
    return replace(gains(point), step=_rounded(_step(setting, point)))


def planned(setting: Family, target: Target, max_width: float | None) -> IterationCount:
    """The least certified count that the search finds, from a setting with the default step."""
    widest = math.inf
    if max_width is not None:
        widest = checks.number("max_width (the widest probe allowed)", max_width, above=0)
    if setting.width is None:
        if max_width is not None:
            raise InputError("Robbins–Monro has no probes; leave out max_width.")
    elif setting.probes_biased:
        setting = replace(setting, width=PowerGain(_first_width(setting, target, widest)))
    elif max_width is None:
        raise InputError(
            "On a quadratic a wider probe is always better; give max_width (--max-width), or "
            "hessian_lipschitz if the objective is not quadratic."
        )
    else:
        setting = replace(setting, width=PowerGain(widest))
    usual, counts = CertifiedRule(setting), []
    usual.check(target)
    with suppress(InputError):
        counts.append(usual.count(target))
    horizon = min(HORIZON, 30.0 * counts[0].k) if counts else HORIZON
    with suppress(InputError):
        counts.append(CertifiedRule(_search(setting, target, horizon, widest)).count(target))
    lasting = [count for count in counts if count.last is None]
    if not lasting:
        raise InputError(
            f"No gains were found that certify this target by iterate {HORIZON:g}; "
            f"{'' if max_width is None else 'allow a wider probe or '}loosen the target."
        )
    return min(lasting, key=lambda count: count.k)


def plan(
    dim: int,
    noise_var: float | Bounded,
    alpha: float | None = None,
    beta: float | None = None,
    gamma: float | None = None,
    *,
    max_width: float | None = None,
    start_within: float | None = None,
    end_within: float | None = None,
    confidence: float | None = None,
    method: Method | str = "spsa",
    noise: str = "any",
    mu: float | None = None,
    lipschitz: float | None = None,
    hessian_lipschitz: float | None = None,
    at_minimizer: tuple[float, float] | None = None,
) -> IterationCount:
    """The certified count with the best power-law gains that a search finds.

    The search is local, but the count is certified like any other, and is never above that of the
    default step. The width is the same at every update.

    Parameters
    ----------
    dim
        The number of variables.
    noise_var
        The noise's variance, as for `required_iterations`.
    alpha
        The share of the start's error that may remain. With `beta`, it sets the target
        `|x_k - x*| <= alpha * |x_1 - x*| + beta` from any start, in place of `end_within`.
    beta
        The further error that the noise may add to that share.
    gamma
        The chance of missing the target, in place of `confidence`.
    max_width
        The widest probe allowed in each coordinate. A quadratic needs it, since there a wider probe
        is always better. With `hessian_lipschitz` the width has a best value, which is chosen.
    start_within
        A bound on the start's distance from the minimiser.
    end_within
        The distance from the minimiser that is to be reached.
    confidence
        The chance of meeting the target.
    method
        "spsa", "fdsa" or "robbins-monro"; or a method that makes one of those updates, whose own
        gains are then ignored.
    noise
        The kind of noise: "any", "gaussian" or "sub-gaussian", as for `required_iterations`.
    mu
        The least curvature, as for `required_iterations`.
    lipschitz
        The greatest curvature.
    hessian_lipschitz
        A Lipschitz constant of the Hessian in the spectral norm, or `math.inf` if none is known.
        Without it, SPSA and FDSA are counted for quadratics only.
    at_minimizer
        The least and the greatest curvature at the minimiser, which may lower the count.

    Returns
    -------
    IterationCount
        Its `method` holds the gains, and can be passed to `simulate`.

    Examples
    --------
    >>> target = dict(start_within=1.3, end_within=0.05, confidence=0.95)
    >>> known = dict(mu=0.1, lipschitz=0.45, hessian_lipschitz=0.22, noise="gaussian")
    >>> sa.certified.plan(3, 0.0025, method="fdsa", **target, **known).k < 40_000
    True
    """
    target = Target.asked(alpha, beta, gamma, start_within, end_within, confidence)
    method = method_name(method, checks.integer("dim", dim, at_least=1))
    known = mu, lipschitz, None, None, hessian_lipschitz, at_minimizer
    usual = chosen_rule("certified", method, dim, noise_var, noise, *known)
    return planned(usual.setting, target, max_width)
