"""The trust-region update: the size and the shape of the ellipsoid that the next round samples.

Noise hides the usual ratio of actual to predicted reduction. So the size balances bias against
variance instead: it shrinks on signs of bias, and expands while the curvature is not significant.
The shape follows the Hessian, so that the curvature is alike in all trust-region coordinates.
"""

from typing import NamedTuple

import numpy as np

from sa_toolkit.model.checks import Array
from sa_toolkit.optimize.core.scaled_problem import ScaledProblem
from sa_toolkit.optimize.kinks.shape_tests import ShapeTests, field_kink_bias
from sa_toolkit.optimize.surface.local_model import LocalModel
from sa_toolkit.optimize.surface.numerics import MIN_MAGNITUDE, TINY, operator_norm, rms

_MAX_FACTOR = 2.0  # Tuned: a controller expands the region by at most this factor in one round.


class _Controller(NamedTuple):
    """A rule that steers a statistic which grows with the trust radius towards its `target`."""

    target: float
    power: float
    min_factor: float

    def factor(self, observed: float, unit: float = 1.0) -> float:
        """Return `(target · unit / observed)^power`, within the limits of one round."""
        target = self.target * unit
        if observed * _MAX_FACTOR ** (1 / self.power) > target:
            return max((target / observed) ** self.power, self.min_factor)
        return _MAX_FACTOR


# Tuned: these steer the variance inflation, and the nonlinearity.
_INFLATION, _NONLINEARITY = _Controller(0.38, 1 / 6, 0.8), _Controller(0.55, 0.7, 0.6)
# Tuned: these steer a kink's bias, for values and for a field, in standard errors of the solution.
_KINK, _FIELD_KINK = _Controller(0.8, 1 / 6, 0.6), _Controller(1.5, 1 / 3, 0.7)
# Tuned: this steers the lack of fit, in units of the pure error.
_LACK_OF_FIT = _Controller(2, 1 / 2, 0.1)
# Tuned: only a more precise fit can rule out a kink behind a skew. Meanwhile the region expands by
# up to the second number in each round, towards this higher nonlinearity.
_UNEXCLUDED_KINK, _UNEXCLUDED_KINK_FACTOR = _Controller(0.68, 0.7, 0.0), 1.15
# Tuned: a field's region serves only to show the Jacobian. It shrinks until the Jacobian's relative
# error is the first number, or up to the second if that lessens the bias of a kink.
_JACOBIAN_ERROR, _MAX_JACOBIAN_ERROR = 0.13, 0.22
# Tuned: expansion gains little once the noise at the edge is the first number times that at the
# centre. Beyond the second number the region shrinks, by the excess to this power.
_HOLD_NOISE_GROWTH, _MAX_NOISE_GROWTH, _NOISE_GROWTH_POWER = 2.0, 2.5, 0.7
# Tuned: if the signal is so many times the residuals, and so many times the rounding error, then
# there is no noise to average, and the region shrinks by the third number.
_NOISELESS_SIGNAL, _UNROUNDED_SIGNAL, _NOISELESS_FACTOR = 1e6, 1e10, 0.1
# Tuned: while the curvature's z is below the first number of a pair, the region expands by at least
# the second. That z is capped by the last constant over the error of Newton's step.
_EXPANSIONS, _STEP_ERROR_Z = ((2, 2.2), (3, 1.5), (6, 1.0)), 1.5
# Tuned: each round scales the axes by their curvatures to minus this power. The power 1/2 would
# equalise them at once, and follow the noise.
_SHAPING_POWER = 0.35
# Tuned: for that purpose no curvature is below so many errors, or the largest over this ratio.
_SHAPING_ERRORS, _MAX_SHAPING_RATIO = 2, 30
# Tuned: on an objective that is quadratic at every scale, the extent along a variable stops at this
# many times the distance from the start, or the variable's scale.
_MAX_EXTENT = 4.5
# Tuned: that limit does not shrink a region whose signal is at most so many times the residuals,
# and is exceeded by at most the second factor.
_WEAK_SIGNAL, _MAX_OVERSHOOT = 5, 100
# Tuned: a variable's semi-axis may exceed the room in the box by √dim over this number, since most
# points use only a part of it.
_BOX_DIVISOR = 1.5
# Safeguard: no semi-axis is less than these shares of the centre's size and of the longest one.
_MIN_RELATIVE_AXIS, _MIN_AXIS_RATIO = 1e-9, 1e-7


def fitted_to_box(problem: ScaledProblem, free: np.ndarray, x: Array, region: Array) -> Array:
    """Return the region, contracted along each variable whose bounds would cut off most points."""
    room = np.maximum(x - problem.lower, problem.upper - x)[free]
    limits = room * max(1.0, len(region) ** 0.5 / _BOX_DIVISOR)
    extents = np.linalg.norm(region, axis=1)
    if (extents <= limits).all():
        return region
    excess = np.sqrt(np.maximum((extents / limits) ** 2 - 1, 0))[:, None]
    _, sizes, axes = np.linalg.svd(excess * region / extents[:, None])
    return region @ axes.T / np.hypot(1, sizes)


def _bias_factor(
    model: LocalModel, tests: ShapeTests | None, nonlinearity: float, error: float
) -> float:
    """Return the least of the factors that the higher terms and the signs of a kink ask for."""
    problem, fit, identity = model.problem, model.fit, np.eye(model.dim)
    factor = min(_INFLATION.factor(fit.variance_inflation()), _NONLINEARITY.factor(nonlinearity))
    if problem.is_vector_valued:
        jacobian_error, least = model.hessian_relative_error, _FIELD_KINK.min_factor
        affordable = float(np.clip(jacobian_error / _MAX_JACOBIAN_ERROR, least, 1))
        bias = 0.0 if problem.smooth else field_kink_bias(model)
        for_kink = _FIELD_KINK._replace(min_factor=affordable).factor(bias, error)
        return min(factor, for_kink, max(jacobian_error / _JACOBIAN_ERROR, least))
    if tests and (bias := tests.detected_bias(identity, leniency=1.0)):
        return min(factor, _KINK.factor(bias, error))
    if tests and not problem.smooth and tests.unexcluded_bias(identity):
        return max(factor, min(_UNEXCLUDED_KINK_FACTOR, _UNEXCLUDED_KINK.factor(nonlinearity)))
    return factor


def size_factor(model: LocalModel, tests: ShapeTests | None, step: float) -> float:
    """Return the factor for the region's size, after a Newton step of length `step`.

    It shrinks on bias, on noise that grows outwards and on lack of fit, and expands while the
    curvature is not significant. It does not shrink to less than half of the step.
    """
    fit, error = model.fit, model.step_length(model.gradient_errors) or TINY
    nonlinearity = fit.nonlinearity()
    factor = _bias_factor(model, tests, nonlinearity, error)
    # Common random numbers leave an error in the slope, which grows outwards but does no harm.
    growth = 1.0 if model.problem.common_random_numbers else fit.noise.growth
    if growth > _HOLD_NOISE_GROWTH:
        factor = min(factor, min(1, _MAX_NOISE_GROWTH / growth) ** _NOISE_GROWTH_POWER)
    if misfit := model.lack_of_fit():
        factor = min(factor, _LACK_OF_FIT.factor(misfit, model.pure_error_sd))
    elif _NOISELESS_SIGNAL * model.residual_sd < fit.signal > _UNROUNDED_SIGNAL * fit.rounding:
        factor = _NOISELESS_FACTOR
    elif growth < _MAX_NOISE_GROWTH:
        z = min(abs(model.curvature_z), _STEP_ERROR_Z / error)
        for threshold, expansion in _EXPANSIONS:
            if z < threshold:
                return max(factor, expansion if nonlinearity < 1 else 1.0)
    return max(factor, min(1.0, step / 2))


def next_region(model: LocalModel, x: Array, factor: float) -> Array:
    """Return the region about `x`, scaled by `factor` and reshaped towards equal curvatures."""
    problem, values, signal = model.problem, model.eigenvalues, model.fit.signal
    floor = max(_SHAPING_ERRORS * model.eigenvalue_error, np.abs(values).max() / _MAX_SHAPING_RATIO)
    curvatures = np.hypot(values, floor or 1.0)
    scales = factor * (curvatures.mean() / curvatures) ** _SHAPING_POWER
    axes, lengths, _ = np.linalg.svd(model.region @ model.eigenvectors * scales)
    most = _MAX_EXTENT * max(1.0, rms(x - problem.start)) * len(x) ** 0.5
    if signal <= _WEAK_SIGNAL * model.residual_sd:  # Only wider pairs would show any curvature.
        growth = _MAX_FACTOR if signal <= model.residual_sd else 1
        most = max(most, min(growth * operator_norm(model.region), _MAX_OVERSHOOT * most))
    least = _MIN_RELATIVE_AXIS * max(rms(x), MIN_MAGNITUDE)
    least = max(least, _MIN_AXIS_RATIO * min(lengths[0], most))
    return fitted_to_box(problem, model.free, x, axes * np.clip(lengths, least, most))
