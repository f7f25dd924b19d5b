"""The confidence radius: a ball about the model's solution that holds the true one.

The rule is derived in theory/confidence-stop.md, which also says what it leaves out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sa_toolkit.model.checks import Array
from sa_toolkit.optimize.surface.basis import MAX_FULL_BASIS_DIM, typical_extent
from sa_toolkit.optimize.surface.local_model import LocalModel
from sa_toolkit.optimize.surface.numerics import TINY, operator_norm, quadratic_forms

# Tuned: the noise's quantile gets this share of alpha. The rest is for repeated looks and bounds.
_ALPHA_SHARE = 0.9
# Tuned: the Hessian's relative error must be below this, or a Jacobian's below the second. At 1
# the true matrix could be singular.
_MAX_HESSIAN_ERROR, _MAX_JACOBIAN_ERROR = 0.7, 0.3
# Tuned: an eigenvalue that is this many times its error below zero shows negative curvature.
_NEGATIVE_CURVATURE_Z = 2
# Tuned: an eigenvalue within that range is flat if another is this many times its error.
_CLEAR_CURVATURE_Z = 6
# Safeguard: a Hessian whose eigenvalues are in a smaller ratio than this counts as singular.
_MIN_EIGENVALUE_RATIO = 1e-9
# Tuned: the polynomial's degrees must decay at least by this ratio.
_MAX_NONLINEARITY = 0.9
# Tuned: the tests of fit need this many measurements, and so many more for each variable. That is
# waived if the error of Newton's step is below the third number, as it is without noise.
_MIN_MEASUREMENTS, _MIN_MEASUREMENTS_PER_DIM, _NOISELESS_ERROR = 170, 20, 1e-4
# Tuned: the model must rise from its solution to the region's edge by this many standard errors.
_MIN_RISE_Z = 3.0
# Tuned: nonlinearity is taken to reduce a field's slope by at most this share.
_MAX_SLOPE_LOSS = 0.64
# Tuned: the ball must lie within this distance of the centre, where there are measurements.
_MAX_EXTRAPOLATION = 1.2

# These are the reasons for which there is no radius, as the result's message gives them.
CURVATURE_NOT_SIGNIFICANT = "the curvature does not stand clear of the noise in every direction"
NOT_CONVEX = "the objective was not seen to curve upwards in every direction"
NOT_QUADRATIC = "the objective does not look quadratic here, as at a kink or on a plateau"
LEVELS_OFF = "the measurements may only level off on one side, with no solution there"
NO_SOLUTION_NEAR = "the measurements point to no solution near the answer"
BOUND_NOT_CONFIRMED = "a variable is on a bound, and was not shown to belong there"
MEASUREMENTS_FAIL = "measurements fail close to the answer"
TOO_SHORT = "the run was too short to confirm one"


@dataclass(frozen=True, eq=False)
class AssessedPoint:
    """An answer and its accuracy.

    Attributes
    ----------
    x
        The answer, in scaled variables.
    radius, reason
        The confidence radius in the user's units, and if it is infinite, the reason for that.
    standard_error
        The root mean square error that noise alone would give, in the user's units.
    flat_direction
        A direction in which no curvature was seen, though another has plenty. In scaled variables.
    """

    x: Array
    radius: float = np.inf
    reason: str = TOO_SHORT
    standard_error: float = np.inf
    flat_direction: Array | None = None


def norm_quantile(errors: Array, alpha: float, degrees_of_freedom: float) -> float:
    """Return the upper `alpha` quantile of the norm of a centred normal vector with these errors.

    A shifted χ² is matched to three moments of the squared norm (Pearson's approximation; see
    Imhof, "Computing the Distribution of Quadratic Forms in Normal Variables"). The quantile is
    then raised by the ratio of F's to χ²'s, because the covariance is an estimate.
    """
    size = float(np.linalg.norm(errors))
    if not size > 0:
        return 0.0
    shares = (errors / size).T @ (errors / size)
    second, third = float(np.vdot(shares, shares)), float(np.vdot(shares @ shares, shares))
    terms = second**3 / third**2
    chi_square = special.chdtri(terms, alpha)
    widening = terms * special.fdtri(terms, degrees_of_freedom, 1 - alpha) / chi_square
    return size * float(np.sqrt(widening * (1 + (chi_square - terms) * third / second)))


def smallest_radius(noise: float, remainder: float, step: float) -> float:
    """Return the least r with `r = noise + remainder · (step + r)²`, or infinity if none exists."""
    slack, constant = 1 - 2 * remainder * step, noise + remainder * step**2
    discriminant = slack**2 - 4 * remainder * constant
    return 2 * constant / (slack + discriminant**0.5) if slack > 0 <= discriminant else np.inf


def reason_against(model: LocalModel) -> str:
    """Return the reason why the model cannot support a radius, or an empty string if it can."""
    least, most = model.eigenvalues.min(), model.eigenvalues.max()
    if least < -_NEGATIVE_CURVATURE_Z * model.eigenvalue_error:
        return NOT_CONVEX
    allowed = _MAX_JACOBIAN_ERROR if model.problem.is_vector_valued else _MAX_HESSIAN_ERROR
    is_positive = least > max(model.eigenvalue_error, _MIN_EIGENVALUE_RATIO * most)
    if not (is_positive and model.hessian_relative_error < allowed):
        return CURVATURE_NOT_SIGNIFICANT
    if model.fit.nonlinearity() > _MAX_NONLINEARITY:
        return NOT_QUADRATIC
    is_noisy = model.step_length(model.untrimmed_errors) > _NOISELESS_ERROR
    needed = _MIN_MEASUREMENTS + _MIN_MEASUREMENTS_PER_DIM * model.dim
    return TOO_SHORT if model.measurements < needed and is_noisy else ""


def flat_direction(model: LocalModel) -> Array | None:
    """Return the direction in which the curvature is lost in the noise, if it is clear in another.

    Of several such eigenvectors, it is the one along which the trust region reaches farthest.
    """
    sizes = np.abs(model.eigenvalues)
    error = max(model.eigenvalue_error, _MIN_EIGENVALUE_RATIO * sizes.max())
    flat = model.region @ model.eigenvectors[:, sizes < _NEGATIVE_CURVATURE_Z * error]
    if not (flat.size and sizes.max() > _CLEAR_CURVATURE_Z * error):
        return None
    direction = np.zeros(len(model.free))
    direction[model.free] = flat[:, np.linalg.norm(flat, axis=0).argmax()]
    return direction


def rise_z(model: LocalModel) -> float:
    """Return the least rise of the fit from its solution to the region's edge, in standard errors.

    A slope that levels off has positive curvature too, but no minimum. The rise is taken both ways
    along each variable, each eigenvector and the cubic terms. A field must point outwards instead.
    """
    problem, basis, found, dim = model.problem, model.basis, model.fit.robust, model.dim
    if dim > MAX_FULL_BASIS_DIM:  # Few points then reach far along any one direction.
        return np.inf
    cubic = [] if problem.is_vector_valued else [found.coefficients[basis.columns(1)][:dim].T]
    rays = np.vstack([model.region, model.eigenvectors.T, *cubic])
    rays *= typical_extent(dim) / (np.linalg.norm(rays, axis=1, keepdims=True) + TINY)
    rays = np.r_[rays, -rays]
    ends = model.centre + rays @ model.region.T
    rays = rays[((problem.lower[model.free] <= ends) & (ends <= problem.upper[model.free])).all(1)]
    solution = -model.inverse_hessian @ model.gradient
    table = basis.evaluate(rays, model.region) - basis.evaluate(solution[None], model.region)
    outwards = np.ones((len(rays), 1))
    if problem.is_vector_valued:
        outwards = rays @ np.linalg.inv(model.regularized_hessian)
    rises = (table @ found.coefficients * outwards).sum(axis=1) / np.linalg.norm(outwards, axis=1)
    errors = np.abs(quadratic_forms(found.covariance, table)) ** 0.5
    return float(np.min(rises / errors, initial=np.inf))


def _ball(model: LocalModel, bias: float) -> tuple[Array, float]:
    """Return the untrimmed solution and its radius, which includes this allowance for bias."""
    problem, fit, dim, to_user = model.problem, model.fit, model.dim, model.to_user
    x, alpha = model.solution(model.untrimmed_gradient), _ALPHA_SHARE * problem.alpha
    step = float(np.linalg.norm(model.region_inverse @ (x - model.centre)))
    errors = np.vstack([model.untrimmed_errors, step * model.hessian.errors])
    errors = errors @ model.inverse_hessian.T / (1 - model.hessian_relative_error**2) ** 0.5
    if problem.is_vector_valued:  # The slope at the root may be less. The skew is part of `bias`.
        errors /= 1 - min(fit.nonlinearity() ** 2 - fit.skew() ** 2, _MAX_SLOPE_LOSS)
    # This is the theory's b, from the lowest terms that Newton's step leaves out.
    remainder = (3 * (dim + 2)) ** 0.5 / 2 * fit.higher_sizes[0] / float(model.eigenvalues.mean())
    noise = norm_quantile(errors, alpha, model.degrees_of_freedom)
    extent = step + smallest_radius(noise, remainder, step)
    if not extent < _MAX_EXTRAPOLATION:
        return x, np.inf
    noise = norm_quantile(errors @ to_user.T, alpha, model.degrees_of_freedom)
    noise += remainder * extent**2 * float(np.linalg.norm(to_user)) / dim**0.5
    misfit, rounding = np.array([model.lack_of_fit(), fit.rounding]) / model.eigenvalues.min()
    # Unmodelled structure of height h can hold a minimum wherever the quadratic is below 2h.
    unresolved = rounding + (misfit if problem.is_vector_valued else (4 * misfit) ** 0.5)
    return x, float(np.hypot(noise, bias) + unresolved * operator_norm(to_user))


def assess(model: LocalModel, bias: float, x: Array) -> AssessedPoint:
    """Assess the next centre `x`, or the model's own solution if that meets the tolerance."""
    problem, solution, error = model.problem, x.copy(), model.standard_error
    solution[model.free], radius = _ball(model, bias)
    if not radius < np.inf or (problem.clip(solution) != solution).any():
        return AssessedPoint(x, np.inf, NO_SOLUTION_NEAR, error)
    if not rise_z(model) > _MIN_RISE_Z:
        return AssessedPoint(x, np.inf, LEVELS_OFF, error)
    if radius <= problem.tol:
        return AssessedPoint(solution, radius, "", error)
    return AssessedPoint(
        x, radius + float(np.linalg.norm((x - solution) * problem.scale)), "", error
    )
