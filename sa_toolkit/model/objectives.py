"""The forms that a problem's noise-free part can take. Points have shape (..., dim)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.parameters import distribute

from sa_toolkit.errors import InputError
from sa_toolkit.model.checks import Array
from sa_toolkit.model.expression_reader import coordinates
from sa_toolkit.model.expressions import derivative, on_arrays, to_text
from sa_toolkit.model.value import Value

_NO_VALUE = "A field has no objective to measure; use RobbinsMonro, or give the objective itself."
_NO_FORMULA = (
    "A compiled function has no formula to differentiate; give the objective as an expression, "
    "or pass gradient= for Robbins–Monro."
)

_MOST_MULTIPLIED_OUT = 8  # variables


@dataclass(frozen=True, eq=False)
class Quadratic(Value):
    """`(x - center)ᵀ hessian (x - center) / 2 + constant`."""

    hessian: Array
    center: Array
    constant: float

    @property
    def dim(self) -> int:
        return len(self.center)

    @cached_property
    def expression(self) -> sp.Expr:
        error = sp.Matrix(coordinates(self.dim)) - sp.Matrix(self.center)
        return (error.T * sp.Matrix(self.hessian) * error)[0] / 2 + self.constant

    @cached_property
    def components(self) -> tuple[sp.Expr, ...]:
        error = sp.Matrix(coordinates(self.dim)) - sp.Matrix(self.center)
        return tuple(sp.Matrix(self.hessian) * error)

    def value(self, x: Array) -> Array:
        return np.sum((x - self.center) * self.gradient(x), axis=-1) / 2 + self.constant

    def gradient(self, x: Array) -> Array:
        return (x - self.center) @ self.hessian

    def jacobian(self, x: Array) -> Array:
        return np.broadcast_to(self.hessian, (*x.shape, self.dim))

    def __str__(self) -> str:
        low, high = np.linalg.eigvalsh(self.hessian)[[0, -1]]
        return f"quadratic with curvatures from {low:.4g} to {high:.4g}"


class _Symbolic(Value):
    """The gradient and Jacobian of something whose gradient is known in symbols."""

    dim: int
    components: tuple[sp.Expr, ...]

    @cached_property
    def gradient(self) -> Callable[[Array], Array]:
        return on_arrays(self.components, self.dim)

    @cached_property
    def _jacobian(self) -> Callable[[Array], Array]:
        symbols = coordinates(self.dim)
        return on_arrays([derivative(g, x) for g in self.components for x in symbols], self.dim)

    def jacobian(self, x: Array) -> Array:
        return self._jacobian(x).reshape(*x.shape, self.dim)


@dataclass(frozen=True, eq=False)
class Formula(_Symbolic):
    """An objective in the symbols x0, x1, ..."""

    expression: sp.Expr
    dim: int

    @cached_property
    def components(self) -> tuple[sp.Expr, ...]:  # type: ignore[override]
        # Multiplied out, a sum that the components share would be compiled once for each of them.
        with distribute(self.dim <= _MOST_MULTIPLIED_OUT):
            return tuple(derivative(self.expression, x) for x in coordinates(self.dim))

    @cached_property
    def _value(self) -> Callable[[Array], Array]:
        return on_arrays([self.expression], self.dim)

    def value(self, x: Array) -> Array:
        return self._value(x)[..., 0]

    def __str__(self) -> str:
        return to_text(self.expression)


@dataclass(frozen=True, eq=False)
class Field(_Symbolic):
    """A vector field whose root is sought. It need not be a gradient."""

    components: tuple[sp.Expr, ...]
    dim: int

    @property
    def expression(self) -> sp.Expr:
        raise InputError(_NO_VALUE)

    def value(self, x: Array) -> Array:
        raise InputError(_NO_VALUE)

    def __str__(self) -> str:
        return f"field ({', '.join(map(to_text, self.components))})"


@dataclass(frozen=True, eq=False)
class Function(Value):
    """The user's own functions of one point. After loading from a file, only `name` is left."""

    name: str
    dim: int
    function: Callable[..., Any] | None = None
    gradient_function: Callable[..., Any] | None = None

    @property
    def expression(self) -> sp.Expr:
        raise InputError(_NO_FORMULA)

    @property
    def components(self) -> tuple[sp.Expr, ...]:
        raise InputError(_NO_FORMULA)

    def require(self, *, gradient: bool) -> Callable[..., Any]:
        """The objective or its gradient, or an error that says why it is missing."""
        if self.function is None:
            raise InputError(
                f"Saved results do not hold the code of {self.name!r}; "
                "make the problem again with Problem.from_function."
            )
        if not gradient:
            return self.function
        if self.gradient_function is None:
            raise InputError(_NO_FORMULA)
        return self.gradient_function

    def value(self, x: Array) -> Array:
        return np.apply_along_axis(self.require(gradient=False), -1, np.array(x, order="C"))

    def gradient(self, x: Array) -> Array:
        return np.apply_along_axis(self.require(gradient=True), -1, np.array(x, order="C"))

    def jacobian(self, x: Array) -> Array:
        raise InputError(_NO_FORMULA)

    def __str__(self) -> str:
        return f"function {self.name}"


Objective = Quadratic | Formula | Field | Function
