"""The corrected answer, and a radius round it that holds the minimiser with a stated confidence.

theory/confidence-stop.md derives the rule and says what it leaves out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sa_toolkit.model.checks import Array
from sa_toolkit.model.domains import Box
from sa_toolkit.optimize import region
from sa_toolkit.optimize.survey import HessianFit, Survey
from sa_toolkit.optimize.tally import Stretch

_BIAS_DOUBT = 0.25
"""The share of the correction for the width that is counted as its possible error."""

_MOST_CURVATURE_ERROR = 0.5
"""Past this there is no radius: over many looks, noise alone could pass for that much curvature."""


@dataclass(frozen=True, eq=False)
class Assessment:
    """An answer and its radius after `nit` updates. An infinite radius comes with its `obstacle`.

    `x` is None if the survey has no correction to offer. `curvature_error` is the allowance for the
    relative error of the weakest curvature.
    """

    nit: int
    x: Array | None
    radius: float
    curvature_error: float = np.inf
    obstacle: str = ""


class _NoRadius(Exception):
    """The measurements support no radius; the argument says why."""


_UNCLEAR = "the curvature does not stand clear of the noise in every direction"
_NOT_CONVEX = "the objective was not seen to curve upwards in every direction"
_NOT_QUADRATIC = "the objective is too far from quadratic between the iterates and its minimum"


def norm_quantile(covariance: Array, risk: float, degrees_of_freedom: float) -> float:
    """What the norm of a centred normal vector exceeds with chance `risk`.

    A shifted χ² is matched to three moments of the squared norm (Pearson), and widened by the
    ratio of F to χ² because the covariance is an estimate.
    """
    total = float(np.trace(covariance))
    if not total > 0:
        return 0.0
    shares = np.linalg.eigvalsh(covariance / total)
    second, third = float((shares**2).sum()), float((shares**3).sum())
    terms = second**3 / third**2
    chi_square = special.chdtri(terms, risk)
    widening = terms * special.fdtri(terms, degrees_of_freedom, 1 - risk) / chi_square
    return float(np.sqrt(total * widening * (1 + (chi_square - terms) * third / second)))


def smallest_radius(
    noise: float, curvature_error: float, bending: float, move: float, scatter: float
) -> float:
    """The least r with `r = noise + curvature_error r + bending ((move + r)² + scatter) / 2`."""
    slack = 1 - curvature_error - bending * move
    constant = noise + bending * (move**2 + scatter) / 2
    discriminant = slack**2 - 2 * bending * constant
    return 2 * constant / (slack + discriminant**0.5) if slack > 0 <= discriminant else np.inf


def _model_minimum(
    hessian: Array, gradient: Array, low: Array, high: Array, held: np.ndarray
) -> tuple[Array, np.ndarray]:
    """The move within [low, high] to the model's minimum, and which variables end on a bound.

    `held` is a first guess: -1 on the lower bound, +1 on the upper, otherwise 0. Changing the
    first wrong variable each time (Murty's rule) ends for every positive definite matrix.
    """
    for _ in range(20 * len(gradient)):
        loose = held == 0
        move = np.where(held < 0, low, np.where(held > 0, high, 0.0))
        pull = (gradient + hessian @ move)[loose]
        move[loose] = -np.linalg.solve(hessian[np.ix_(loose, loose)], pull)
        side = (move > high).astype(int) - (move < low)
        wrong = (side != 0) | (held * (gradient + hessian @ move) > 0)
        if not wrong.any():
            return move, ~loose
        first = int(np.argmax(wrong))
        held[first] = side[first]
    raise _NoRadius(_NOT_CONVEX)


def _firmly_held(
    hessian: Array, force: Array, covariance: Array, held: np.ndarray, risk: float, dof: float
) -> np.ndarray:
    """The variables that the gradient presses on their bounds by more than its error."""
    if not held.any():
        return held
    loose = ~held
    reading = np.eye(len(held))
    reading[:, loose] -= np.linalg.solve(hessian[np.ix_(loose, loose)].T, hessian[:, loose].T).T
    errors = np.sqrt(np.abs(np.diag(reading @ covariance @ reading.T)))
    return held & (np.abs(force) > -special.stdtrit(dof, risk / (4 * held.sum())) * errors)


def _curvature_error(fit: HessianFit, loose: np.ndarray, inverse: Array, risk: float) -> float:
    """An allowance for the error of the fitted Hessian, relative to its weakest direction."""
    left, _, _ = np.linalg.svd(inverse)
    weakest = np.zeros(len(loose))
    weakest[loose] = left[:, 0]
    relative = inverse @ fit.covariance_along(weakest)[np.ix_(loose, loose)] @ inverse.T
    along = abs(float(left[:, 0] @ relative @ left[:, 0])) ** 0.5
    return float(-special.stdtrit(fit.degrees_of_freedom, risk) * along + np.trace(relative))


def assess(
    tail: Stretch, survey: Survey, box: Box | None, of_gradient: bool, confidence: float
) -> Assessment:
    """Correct the mean of the updates in `tail` by a Newton step, and bound what error is left."""
    nit, fit = tail.start + tail.count, None
    with np.errstate(all="ignore"):
        try:
            fit = HessianFit(survey, of_gradient)
            return _assess(tail, survey, fit, box, (1 - confidence) / 2)
        except (_NoRadius, np.linalg.LinAlgError) as error:
            obstacle = str(error) if isinstance(error, _NoRadius) else _NOT_CONVEX
        is_usable = fit is not None and obstacle != _NOT_QUADRATIC
        x = _damped_answer(tail, fit, box) if fit and is_usable else None
    return Assessment(nit, x, np.inf, obstacle=obstacle)


def _damped_answer(tail: Stretch, fit: HessianFit, box: Box | None) -> Array | None:
    """A Newton step in which no curvature counts as less than its own error.

    It is refused if it leaves the box, or goes much further than the iterates have spread.
    """
    left, curvatures, right = np.linalg.svd(fit.matrix)
    floor = 2 * np.trace(fit.covariance_along(right[-1])) ** 0.5
    free = region.movable(box, len(tail.centre))
    turn = np.sign(np.einsum("ij,ji->j", left, right))  # -1 where the curvature is negative
    move = -right.T @ (turn * (left.T @ tail.gradient[free]) / np.hypot(curvatures, floor))
    x = tail.centre.copy()
    x[free] += move
    is_near = move @ move <= 25 * tail.scatter / tail.count
    return x if is_near and (box is None or box.contains(x)) else None


def _assess(
    tail: Stretch, survey: Survey, fit: HessianFit, box: Box | None, risk: float
) -> Assessment:
    free = region.movable(box, len(tail.centre))
    centre, squared_width = tail.centre[free], tail.squared_width[free]
    hessian = fit.matrix

    skews = survey.skews[survey.skewed]
    skew = skews.mean(axis=0)
    biases = (skews - skew) * squared_width
    bias_covariance = biases.T @ biases / (len(skews) * (len(skews) - 1))
    gradient = tail.gradient[free] - skew * squared_width
    products = tail.products - tail.count * np.outer(tail.gradient, tail.gradient)
    run_covariance = products[np.ix_(free, free)] / (tail.count * (tail.count - 1))
    if not np.isfinite(hessian + run_covariance + bias_covariance).all():
        raise _NoRadius(_NOT_QUADRATIC)

    unbounded = np.full(len(centre), np.inf)
    lower, upper = (-unbounded, unbounded) if box is None else (box.lower[free], box.upper[free])
    near = 2 * np.sqrt(squared_width + tail.scatter / tail.count)
    guess = ((upper - centre <= near) & (gradient < 0)).astype(int)
    guess -= (centre - lower <= near) & (gradient > 0)
    move, held = _model_minimum(hessian, gradient, lower - centre, upper - centre, guess)
    x = tail.iterate.copy()
    x[free] = np.where(held, np.where(move == lower - centre, lower, upper), centre + move)
    x = region.project(box, x)

    parts = (run_covariance, bias_covariance, fit.covariance_along(move))
    counts = np.array([tail.count - 1, len(skews) - 1, fit.degrees_of_freedom])
    covariance = parts[0] + parts[1] + parts[2]
    force = gradient + hessian @ move
    loose = ~_firmly_held(hessian, force, covariance, held, risk, counts.min())
    nit = tail.start + tail.count
    if not loose.any():
        return Assessment(nit, x, 0.0, 0.0)

    block = np.ix_(loose, loose)
    if np.linalg.eigvalsh(hessian[block] + hessian[block].T)[0] <= 0:
        raise _NoRadius(_NOT_CONVEX)
    inverse = np.linalg.inv(hessian[block])
    curvature_error = _curvature_error(fit, loose, inverse, risk)
    if not curvature_error < _MOST_CURVATURE_ERROR:
        raise _NoRadius(_UNCLEAR)

    errors = [inverse @ part[block] @ inverse.T for part in parts]
    sizes = np.array([np.trace(error) for error in errors])
    welch = 1 / ((sizes / sizes.sum()) ** 2 / counts).sum() if sizes.sum() > 0 else 1.0
    noise = norm_quantile(errors[0] + errors[1] + errors[2], risk, welch)
    correction = inverse @ (skew * squared_width)[loose]
    noise += _BIAS_DOUBT * max(0.0, correction @ correction - sizes[1]) ** 0.5
    noise += 4 * float(np.linalg.norm(np.spacing(np.abs(x[free]) + np.sqrt(squared_width))))

    shifts = skews[:, loose] @ inverse.T
    shift, chance = shifts.mean(axis=0), shifts.var(axis=0, ddof=1).sum() / len(shifts)
    bending = 6 * max(shift @ shift - chance, shift @ shift / 4) ** 0.5
    away = float(np.linalg.norm(survey.centres.mean(axis=0) - centre))
    distance = float(np.linalg.norm(move))
    radius = smallest_radius(
        noise + bending * away * distance,
        curvature_error + bending * away,
        bending,
        distance,
        tail.scatter / tail.count / len(centre),
    )
    if not np.isfinite(radius):
        raise _NoRadius(_NOT_QUADRATIC)
    return Assessment(nit, x, float(radius), curvature_error)
