"""`stability`: whether constant gains are stable in mean square, and what follows from that.

An update maps the state's second moment X to `T X Tᵀ`, plus what the scatter of the estimates adds.
The first part is inverted by a Stein equation. What is left is a map on the estimates' covariances
alone, whose Perron root decides stability. theory/exact-moments.md has the proof.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sa_toolkit.display import Printed
from sa_toolkit.errors import AssumptionError, InputError
from sa_toolkit.model.checks import Array
from sa_toolkit.model.methods import Method
from sa_toolkit.model.problem import Problem
from sa_toolkit.theory.linear.estimates import EstimateMoments, linear_problem
from sa_toolkit.theory.linear.form import Coefficients, LinearForm
from sa_toolkit.theory.linear.reading import linear_form, title_of
from sa_toolkit.theory.scope import require_plain

_MARGINAL = 1e-13  # a contraction this close to 1 cannot be told from 1
_MOST_SQUARINGS = 64  # enough to damp anything that is not marginal
_DAMPED = 1e-9  # a power of T this small adds nothing to a sum of squares
_LARGEST_DENSE = 120  # unknowns; for more, the Perron root comes from Arnoldi's iteration
_TOLERANCE = 1e-11  # relative, on the Perron root and on the largest step
_MOST_DOUBLINGS = 100  # of the step, in the search for the edge of stability


@dataclass(frozen=True, repr=False)
class Stability(Printed):
    """What constant gains do in the long run.

    Attributes
    ----------
    is_stable
        Whether the mean squared error stays bounded, and forgets the start.
    contraction
        The factor by which an update shrinks the second moment in the long run. It is below 1
        exactly when the rule is stable.
    stationary_error
        The limit of the mean squared error, or infinity if the rule is not stable.
    largest_step
        The value of the parameter `step` at the edge of stability: the first edge above the
        method's own step if that is stable, and otherwise the first below it. It is 0 if no smaller
        step is stable, and None if the rule has no such parameter.
    is_linearized
        Whether the figures are those of the problem's linearisation at its minimiser.
    """

    is_stable: bool
    contraction: float
    stationary_error: float
    largest_step: float | None
    is_linearized: bool

    def __repr__(self) -> str:
        verdict = "Stable" if self.is_stable else "Not stable"
        parts = [f"{verdict} in mean square: the contraction is {self.contraction:.6g}."]
        if self.is_stable:
            parts.append(f"The stationary squared error is {self.stationary_error:.6g}.")
        if self.largest_step == 0:
            parts.append("No smaller step is stable.")
        elif self.largest_step is not None:
            parts.append(f"The largest stable step is {self.largest_step:.6g}.")
        if self.is_linearized:
            parts.append(
                "This is the linearisation at the minimiser. It leaves out the bias of probes and "
                "any domain, and says nothing of runs that go far from the minimiser."
            )
        return " ".join(parts)


class _Loop:
    """A rule on a linear problem, with each estimate split into its mean and its deviation w.

    The next state is `T s + N w` and the queries are `P s + R w`, all stacked.
    """

    def __init__(self, coefficients: Coefficients, estimates: tuple[EstimateMoments, ...]):
        from scipy import linalg  # slow to import

        self.estimates, self.dim = estimates, len(estimates[0].slope)
        A, B, C, D = (np.kron(matrix, np.eye(self.dim)) for matrix in coefficients[:4])
        self.slopes = linalg.block_diag(*(estimate.slope for estimate in estimates))
        self.feedthrough = np.linalg.inv(np.eye(len(D)) - D @ self.slopes)
        self.B, self.P, self.R = B, self.feedthrough @ C, self.feedthrough @ D
        self.T, self.N = A + B @ self.slopes @ self.P, B + B @ self.slopes @ self.R
        is_finite = np.isfinite(self.T).all()
        self.mean_contraction = (
            float(np.abs(np.linalg.eigvals(self.T)).max() ** 2) if is_finite else math.inf
        )
        self.scatters = any(estimate.scatters for estimate in estimates)
        self._upper = np.triu_indices(self.dim)
        self._size = len(estimates) * len(self._upper[0])

    def stein(self, factor: float) -> Callable[[Array], Array] | None:
        """The solver of `factor X = T X Tᵀ + Q`, by Smith's doubling; None if there is no X."""
        powers = [self.T / math.sqrt(factor)]
        while not (size := np.abs(powers[-1]).sum()) < _DAMPED:
            if len(powers) > _MOST_SQUARINGS or not np.isfinite(size):
                return None
            powers.append(powers[-1] @ powers[-1])

        def solved(source: Array) -> Array:
            for power in powers[:-1]:
                source = source + power @ source @ power.T
            return source / factor

        return solved

    def _spans(self) -> list[slice]:
        return [slice(i * self.dim, (i + 1) * self.dim) for i in range(len(self.estimates))]

    def unpacked(self, packed: Array) -> Array:
        """The covariance of all the deviations, from the upper triangle of each one's."""
        rows = len(self.slopes)
        found = np.zeros((*packed.shape[:-1], rows, rows))
        parts = np.split(packed, len(self.estimates), axis=-1)
        for span, part in zip(self._spans(), parts, strict=True):
            block = found[..., span, span]
            block[..., *self._upper] = block[..., *self._upper[::-1]] = part
        return found

    def packed(self, blocks: list[Array]) -> Array:
        return np.concatenate([block[..., *self._upper] for block in blocks], axis=-1)

    def scatter(self, mean: Array, second: Array) -> Array:
        """The deviations' covariances, less their noise, at queries that have these moments."""
        blocks = []
        for span, estimate in zip(self._spans(), self.estimates, strict=True):
            own, slope = second[..., span, span], estimate.slope
            blocks.append(estimate.second(mean[..., span, None], own) - slope @ own @ slope.T)
        return self.packed(blocks)

    def feedback(self, solved: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """The map from the deviations' covariances, through the state, back to themselves."""

        def mapped(packed: Array) -> Array:
            deviations = self.unpacked(packed)
            state = solved(self.N @ deviations @ self.N.T)
            queries = self.P @ state @ self.P.T + self.R @ deviations @ self.R.T
            return self.scatter(np.zeros(queries.shape[:-1]), queries)

        return mapped

    def excess(self, factor: float) -> float:
        """A number in [-1, 1], which is negative exactly when the contraction is below a factor."""
        from scipy.sparse import linalg  # slow to import

        if self.mean_contraction >= factor or (solved := self.stein(factor)) is None:
            return 1.0
        mapped, size = self.feedback(solved), self._size
        # The start is positive definite, so that it has a part along the Perron vector.
        spread = np.random.default_rng(0).standard_normal((self.dim, 2 * self.dim))
        start = self.packed([spread @ spread.T] * len(self.estimates))
        if not np.isfinite(image := mapped(start)).all():
            return 1.0
        if size <= _LARGEST_DENSE:
            root = np.linalg.eigvals(mapped(np.eye(size))).real.max()
        elif image.any():
            operator = linalg.LinearOperator((size, size), mapped, dtype=float)
            root = linalg.eigs(operator, 1, which="LR", v0=start, ncv=12, tol=_TOLERANCE)[0][0].real
        else:
            root = 0.0
        return float((root - 1) / (root + 1))

    def contraction(self) -> float:
        """The spectral radius of the map of the second moment."""
        from scipy import optimize  # slow to import

        least = self.mean_contraction
        if not self.scatters or math.isinf(least):
            return least

        def excess(log_gap: float) -> float:
            return self.excess(least + math.exp(log_gap))

        floor = math.log(_MARGINAL * max(least, 1.0))
        low = high = math.log(max(abs(1 - least), _MARGINAL * max(least, 1.0)))
        while excess(high) > 0:
            low, high = high, high + max(2.0, high - low) * 2
            if high > math.log(np.finfo(float).max):
                return math.inf
        while low == high or excess(low) < 0:
            if low <= floor:
                return least
            low, high = max(floor, low - max(2.0, high - low) * 2), low
        return least + math.exp(optimize.brentq(excess, low, high, xtol=_TOLERANCE))

    def stationary_error(self, widths: Array, drift: np.ndarray, shift: np.ndarray) -> float:
        """The iterate's stationary mean square, if updates add `drift` and queries add `shift`."""
        from scipy.sparse import linalg  # slow to import

        solved, shift = self.stein(1.0), self.feedthrough @ shift
        assert solved is not None
        mean = np.linalg.solve(np.eye(len(self.T)) - self.T, drift + self.B @ self.slopes @ shift)
        queries = self.P @ mean + shift
        noises = [e.noise / width**2 for e, width in zip(self.estimates, widths, strict=True)]
        deviations: np.ndarray = self.packed(noises) + self.scatter(
            queries, np.outer(queries, queries)
        )
        mapped, size = self.feedback(solved), self._size
        if self.scatters and size <= _LARGEST_DENSE:
            deviations = np.linalg.solve(np.eye(size) - mapped(np.eye(size)).T, deviations)
        elif self.scatters:
            operator = linalg.LinearOperator((size, size), lambda v: v - mapped(v), dtype=float)
            # Rounding is amplified near the edge of stability, so less is asked of the residual.
            options = {"rtol": 100 * _TOLERANCE, "restart": 100, "maxiter": 10}
            deviations, failed = linalg.gmres(operator, deviations, **options)
            if failed:
                raise InputError(
                    "The step is too close to the edge of stability for the stationary error to be "
                    "computed; use a slightly smaller one."
                )
        covariance = solved(self.N @ self.unpacked(deviations) @ self.N.T)
        return float(
            np.trace(covariance[: self.dim, : self.dim]) + mean[: self.dim] @ mean[: self.dim]
        )


def _largest_step(form: LinearForm, estimates: tuple[EstimateMoments, ...]) -> float | None:
    from scipy import optimize  # slow to import

    step = {symbol.name: value for symbol, value in form.parameters.items()}.get("step")
    if not isinstance(step, float) or step <= 0:
        return None

    def excess(log_step: float) -> float:
        try:
            loop = _Loop(form.at(1, {"step": math.exp(log_step)}), estimates)
        except InputError:  # the rule divides by zero at this step
            return 1.0
        if loop.scatters:
            return loop.excess(1 - _MARGINAL)
        return min(loop.mean_contraction - 1 + _MARGINAL, 1.0)

    here = math.log(step)
    is_stable = excess(here) < 0
    stride = math.log(2 if is_stable else 0.5)
    for _ in range(_MOST_DOUBLINGS):
        if (excess(here + stride) < 0) != is_stable:
            return math.exp(optimize.brentq(excess, here, here + stride, xtol=_TOLERANCE))
        here += stride
    return math.inf if is_stable else 0.0


def stability(problem: Problem, method: Method) -> Stability:
    """Whether constant gains are stable in mean square, and the error at which they settle.

    It is exact wherever `exact_moments` is. On any other smooth problem it gives the linearisation
    at the minimiser, and the result says so.

    Parameters
    ----------
    problem
        A quadratic, a linear field, least squares over rows, or a smooth problem whose minimiser is
        known.
    method
        Any rule that is linear in its estimates of the gradient, with constant gains.

    Returns
    -------
    Stability
        With `is_stable`, `contraction`, `stationary_error` and `largest_step`.

    Raises
    ------
    AssumptionError
        If the rule is not linear, its gains vary, or the minimiser is not isolated.

    Examples
    --------
    >>> problem = sa.Problem.quadratic(np.eye(4), sa.Noise(0.1))
    >>> found = sa.stability(problem, sa.MomentumSPSA(step=0.02, width=1.0, beta=0.9))
    >>> print(found.is_stable, f"{found.stationary_error:.6f} {found.largest_step:.6f}")
    True 0.002879 0.065517
    """
    require_plain(problem, sampled=True)
    form = linear_form(method, problem.dim)
    if not form.is_constant:
        raise AssumptionError(
            f"Stability is about constant gains, but those of {title_of(method)} change with k; "
            "give constant ones, or use exact_moments or limit_law."
        )
    linear = linear_problem(problem, form, linearise=True)
    if form.rest is not None and np.linalg.matrix_rank(linear.jacobian) < problem.dim:
        raise AssumptionError(
            "The Jacobian is singular, so the error along a flat direction neither shrinks nor "
            "settles; use exact_moments."
        )
    if form.rest is None and linear.is_linearised and linear.root.any():
        raise AssumptionError(
            f"A linearisation at the minimiser says nothing of {title_of(method)}, which settles "
            "elsewhere; use simulation."
        )
    with np.errstate(all="ignore"):
        coefficients = form.at(1)
        loop = _Loop(coefficients, linear.estimates)
        contraction, error = loop.contraction(), math.inf
        if is_stable := contraction < 1 - _MARGINAL:
            # Without a state of rest, the errors are measured from (x*, 0, ...), which moves.
            root = linear.root * (form.rest is None)
            drift = coefficients.A[:, 0] - np.eye(len(form.states))[0]
            shift = coefficients.C[:, 0] - 1
            error = loop.stationary_error(
                coefficients.widths, np.kron(drift, root), np.kron(shift, root)
            )
        largest = _largest_step(form, linear.estimates)
    return Stability(is_stable, contraction, error, largest, linear.is_linearised)
