"""Exact moments of SPSA and FDSA on a quadratic: the simulator's ground truth."""

from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from sa_toolkit.errors import AssumptionError, InputError
from sa_toolkit.model import checks
from sa_toolkit.model.checks import Array
from sa_toolkit.model.gains import Gain
from sa_toolkit.model.methods import FDSA, RDSA, SPSA, Method
from sa_toolkit.model.objectives import Quadratic
from sa_toolkit.model.perturbations import Rademacher
from sa_toolkit.model.problem import Problem
from sa_toolkit.theory.citations import WADA_FUJISAKI
from sa_toolkit.theory.theorem import Result, Theorem, Variable

n = sp.Symbol("n", positive=True, integer=True)
a, c, v, variance = sp.symbols(r"a c v \sigma^2", nonnegative=True)
H, M, S, following = (sp.MatrixSymbol(name, n, n) for name in ("H", "M", "S", "M'"))
m, next_m = sp.MatrixSymbol("m", n, 1), sp.MatrixSymbol("m'", n, 1)

_INPUTS = (
    Variable("hessian", H, "the symmetric Hessian"),
    Variable("mean", m, "the mean error, as a column"),
    Variable("second_moment", M, r"the mean of $e e^\top$"),
    Variable("step", a, "the step", above=0),
    Variable("width", c, "the width", above=0),
    Variable("noise_var", variance, "the variance of one measurement", at_least=0),
)


def _recursion(method: str, *results: Result) -> Theorem:
    return Theorem(
        f"{method}-exact-moments",
        f"{method.upper()}'s exact moments on a quadratic",
        WADA_FUJISAKI,
        f"One update of {method.upper()} on any quadratic, with any gains and independent noise of "
        r"mean zero." + (r" Perturbations are $\pm 1$." if method == "spsa" else ""),
        "After the update the error has exactly the mean $m'$ and the second moment $M'$.",
        _INPUTS,
        (
            Result(
                "difference_var", v, variance / (2 * c**2), "the difference quotient's variance"
            ),
            Result("next_mean", next_m, m - a * H * m, "the next mean"),
            *results,
        ),
        status="ours",
    )


_I = sp.Identity(n)
_NEXT = "the next second moment"
SPSA_MOMENTS = _recursion(
    "spsa",
    Result("gradient_moment", S, H * M * H, "the gradient's second moment"),
    Result(
        "next_second_moment",
        following,
        sp.MatAdd(
            M,
            -a * (H * M + M * H),
            a**2 * ((sp.Trace(S) + v) * _I + 2 * S - 2 * sp.HadamardProduct(_I, S)),
        ),
        _NEXT,
    ),
)
FDSA_MOMENTS = _recursion(
    "fdsa",
    Result("next_second_moment", following, (_I - a * H) * M * (_I - a * H) + a**2 * v * _I, _NEXT),
)
THEOREMS = (SPSA_MOMENTS, FDSA_MOMENTS)


@dataclass(frozen=True, eq=False)
class Moments:
    """The error's exact moments after each number of `updates`."""

    updates: np.ndarray
    mean: Array
    second_moment: Array

    @property
    def squared_error(self) -> Array:
        """The mean squared distance from the minimiser."""
        return np.trace(self.second_moment, axis1=-2, axis2=-1)

    @property
    def covariance(self) -> Array:
        """The covariance of the iterate."""
        return self.second_moment - self.mean[..., None] * self.mean[..., None, :]


def linear_setting(problem: Problem, method: Method) -> tuple[Quadratic, Gain, bool]:
    """The quadratic, the width, and whether this is SPSA, if the error's recursion is linear.

    That is the setting of these moments and of the iteration counts. Otherwise the error says
    which assumption fails.
    """
    simultaneous = isinstance(method, SPSA | RDSA) and method.perturbation == Rademacher()
    if not isinstance(method, SPSA | RDSA | FDSA) or not (simultaneous or isinstance(method, FDSA)):
        fault = "FDSA, or SPSA with independent ±1 perturbations"
    elif not isinstance(problem.objective, Quadratic):
        fault = "a quadratic objective, given by its matrix"
    elif not problem.noise.is_additive_and_centred or problem.noise.covariance is not None:
        fault = "noise that is additive, independent and of mean zero"
    elif problem.domain is not None:
        fault = "that iterates are not projected onto a domain"
    elif not isinstance(method.width, Gain):
        fault = "a width that does not depend on the iterate"
    else:
        return problem.objective, method.width, simultaneous
    raise AssumptionError(f"This result assumes {fault}; use simulation for other cases.")


def exact_moments(problem: Problem, method: Method, x0: ArrayLike, updates: ArrayLike) -> Moments:
    """The error's mean and second moment after each number of `updates` (iterate k has k - 1).

    The time is linear in the largest number. The first axis of each result follows `updates`,
    unless that is a single number.
    """
    quadratic, width, simultaneous = linear_setting(problem, method)
    wanted = np.array([checks.integer("updates", u) for u in checks.vector("updates", updates)])
    method.check_fit(problem.dim, int(wanted.max()))
    recursion = SPSA_MOMENTS if simultaneous else FDSA_MOMENTS
    advance = recursion.unchecked("next_mean", "next_second_moment")
    mean = (checks.vector("x0", x0, problem.dim) - quadratic.center)[:, None]
    second, noise_var, done, kept = mean @ mean.T, problem.noise.additive_sd**2, 0, {}
    with np.errstate(over="ignore", invalid="ignore"):
        for stop in np.unique(wanted):
            for first in range(done + 1, stop + 1, 4096):
                k = np.arange(first, min(first + 4096, stop + 1))
                for gains in zip(method.step(k).tolist(), width(k).tolist(), strict=True):
                    mean, second = advance(quadratic.hessian, mean, second, *gains, noise_var)
            done, kept[stop] = stop, (mean[:, 0], second)
    if not np.isfinite(second).all():
        raise InputError("The exact moments overflow, so the steps are unstable; use smaller ones.")
    means, seconds = (np.array(part) for part in zip(*(kept[u] for u in wanted), strict=True))
    pick = 0 if np.ndim(updates) == 0 else slice(None)
    return Moments(wanted[pick], means[pick], seconds[pick])
