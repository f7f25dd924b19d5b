"""A problem: what is measured, with what noise, over what domain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from sa_toolkit.errors import InputError, shown
from sa_toolkit.model import checks, limits
from sa_toolkit.model.checks import Array
from sa_toolkit.model.domains import Domain
from sa_toolkit.model.expression_reader import check_names, coordinates
from sa_toolkit.model.expressions import adopt
from sa_toolkit.model.noise import Noise
from sa_toolkit.model.objectives import Field, Formula, Function, Objective, Quadratic
from sa_toolkit.model.value import Value


def _dimension(dim: Any) -> int:
    return checks.integer("dim", dim, at_least=1, at_most=limits.DIMENSION)


@dataclass(frozen=True, eq=False, init=False)
class Problem(Value):
    """An objective or a field, its noise, and perhaps a domain and a known minimiser.

    Make one with `quadratic`, `from_expression`, `from_field`, `from_function` or
    `variably_dimensioned`. They share these keywords:

    noise
        The `Noise` on each measurement; none by default.
    domain
        A `Ball` or a `Box` onto which each iterate is projected.
    minimizer
        The point from which errors are measured (for a field, its root).
    """

    objective: Objective
    noise: Noise
    domain: Domain | None
    minimizer: Array | None

    def __init__(
        self,
        objective: Objective,
        noise: Noise | None = None,
        domain: Domain | None = None,
        minimizer: ArrayLike | None = None,
    ):
        if not isinstance(objective, Objective):
            raise InputError("Make a problem with Problem.quadratic or Problem.from_expression.")
        if not isinstance(noise, Noise | None):
            raise InputError(f"noise cannot be {shown(noise)}; give Noise(additive_sd=...).")
        if not isinstance(domain, Domain | None):
            raise InputError(f"domain cannot be {shown(domain)}; give a Ball or a Box.")
        dim = objective.dim
        if domain is not None:
            domain.check_fit(dim)
        if noise is not None and noise.covariance is not None:
            checks.square_matrix("The noise's covariance", noise.covariance, dim)
        self._set(
            objective=objective,
            noise=noise or Noise(),
            domain=domain,
            minimizer=None if minimizer is None else checks.vector("minimizer", minimizer, dim),
        )

    @classmethod
    def quadratic(
        cls,
        H: ArrayLike,
        noise: Noise | None = None,
        *,
        domain: Domain | None = None,
        minimizer: ArrayLike = 0.0,
        minimum: float = 0.0,
    ) -> "Problem":
        """`(x - minimizer)ᵀ H (x - minimizer) / 2 + minimum`, for a symmetric matrix H."""
        hessian = checks.symmetric_matrix("H", H)
        center = checks.vector("minimizer", minimizer, len(hessian))
        objective = Quadratic(hessian, center, checks.number("minimum", minimum))
        return cls(objective, noise, domain, center)

    @classmethod
    def from_expression(
        cls,
        expression: str | sp.Expr,
        dim: int,
        noise: Noise | None = None,
        *,
        domain: Domain | None = None,
        minimizer: ArrayLike | None = None,
        variables: Sequence[str | sp.Symbol] | None = None,
    ) -> "Problem":
        """An objective as text or SymPy, in x0, x1, ... or in the names in `variables`."""
        dim = _dimension(dim)
        names = None if variables is None else check_names(variables, dim)
        return cls(Formula(adopt(expression, dim, names), dim), noise, domain, minimizer)

    @classmethod
    def from_field(
        cls,
        components: Sequence[str | sp.Expr],
        noise: Noise | None = None,
        *,
        domain: Domain | None = None,
        minimizer: ArrayLike | None = None,
        variables: Sequence[str | sp.Symbol] | None = None,
    ) -> "Problem":
        """A root-finding problem for Robbins–Monro: one expression per coordinate."""
        several = isinstance(components, list | tuple | sp.MatrixBase)
        given = list(components) if several else [components]
        dim = _dimension(len(given))
        names = None if variables is None else check_names(variables, dim)
        field = Field(tuple(adopt(component, dim, names) for component in given), dim)
        return cls(field, noise, domain, minimizer)

    @classmethod
    def from_function(
        cls,
        function: Callable[[Array], float],
        dim: int,
        noise: Noise | None = None,
        *,
        domain: Domain | None = None,
        minimizer: ArrayLike | None = None,
        gradient: Callable[[Array], Array] | None = None,
    ) -> "Problem":
        """A noise-free `numba.njit` function from a vector to a number.

        It is called once per run and probe, so it is slower than the same objective as an
        expression. Robbins–Monro needs `gradient`, another such function, which returns a vector.
        """
        if not callable(function) or not (gradient is None or callable(gradient)):
            raise InputError("from_function takes functions; for text use from_expression.")
        name = getattr(function, "__name__", type(function).__name__)
        return cls(Function(name, _dimension(dim), function, gradient), noise, domain, minimizer)

    @classmethod
    def variably_dimensioned(
        cls, dim: int = 2, noise: Noise | None = None, *, domain: Domain | None = None
    ) -> "Problem":
        """Moré, Garbow and Hillstrom's `|x - 1|² + s² + s⁴`, where `s = Σ i (x_i - 1)`."""
        dim = _dimension(dim)
        errors = [x - 1 for x in coordinates(dim)]
        s = sp.Add(*(i * error for i, error in enumerate(errors, 1)))
        expression = sp.Add(*(error**2 for error in errors), s**2, s**4)
        return cls.from_expression(expression, dim, noise, domain=domain, minimizer=1.0)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.objective.dim

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        """The SymPy symbols x0, x1, ..."""
        return coordinates(self.dim)

    @property
    def expression(self) -> sp.Expr:
        """The objective in `symbols`."""
        return self.objective.expression

    @property
    def gradient_expressions(self) -> tuple[sp.Expr, ...]:
        """The gradient, or the field, in `symbols`."""
        return self.objective.components

    def _points(self, x: ArrayLike) -> Array:
        points = np.atleast_1d(np.asarray(x, dtype=np.float64))
        if points.shape[-1] != self.dim:
            raise InputError(f"x has shape {points.shape}; its last axis must have {self.dim}.")
        return points

    def value(self, x: ArrayLike) -> Array:
        """The noise-free objective at points of shape (..., dim)."""
        return self.objective.value(self._points(x))

    def gradient(self, x: ArrayLike) -> Array:
        """The noise-free gradient, or the field, at points of shape (..., dim)."""
        return self.objective.gradient(self._points(x))

    def jacobian(self, x: ArrayLike) -> Array:
        """The gradient's Jacobian (the Hessian), of shape (..., dim, dim); a row per component."""
        return self.objective.jacobian(self._points(x))

    def require_minimizer(self) -> Array:
        """The minimiser, or an error that says how to supply it."""
        if self.minimizer is None:
            raise InputError(
                "The problem's minimiser is not known, so errors cannot be measured; "
                "pass minimizer=, or use problem.with_minimizer(near=x0)."
            )
        return self.minimizer

    def with_minimizer(self, near: ArrayLike) -> "Problem":
        """The same problem with the local minimiser (or root) that is found from `near`."""
        from scipy import optimize  # slow to import, and seldom needed

        point = checks.vector("near", near, self.dim)
        with np.errstate(all="ignore"):
            if not isinstance(self.objective, Field):
                point = optimize.minimize(self.value, point, jac=self.gradient, tol=1e-12).x
            point = optimize.root(self.gradient, point, jac=self.jacobian, tol=1e-14).x
            jacobian = self.jacobian(point)
            found = np.linalg.norm(self.gradient(point)) <= 1e-9 * (
                1 + np.linalg.norm(jacobian) * (1 + np.linalg.norm(point))
            )
        found = found and np.isfinite(jacobian).all() and np.isfinite(point).all()
        if found and not isinstance(self.objective, Field):
            found = np.linalg.eigvalsh(jacobian)[0] >= -1e-9 * np.linalg.norm(jacobian)
        if not found:
            raise InputError(
                f"No smooth minimum or root was found from {shown(near)}; give the minimizer."
            )
        return self.replace(minimizer=point)

    def __str__(self) -> str:
        domain = "" if self.domain is None else f", on the {self.domain}"
        return f"{self.objective}, dimension {self.dim}{domain}; noise: {self.noise}"
