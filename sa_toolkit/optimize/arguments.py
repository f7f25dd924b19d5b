"""Checks what users hand the optimiser: settings and measurements."""

from typing import Any

import numpy as np

from sa_toolkit.errors import InputError, shown, unknown_name
from sa_toolkit.model import checks, limits
from sa_toolkit.model.checks import Array
from sa_toolkit.model.gains import TabulatedGain
from sa_toolkit.model.methods import FDSA, METHODS, SPSA, Method
from sa_toolkit.model.widths import gain_of


def start(x0: Any) -> Array:
    """The start, as a vector of our own."""
    x = checks.vector("x0", x0)
    checks.integer("The number of variables", len(x), at_least=1, at_most=limits.DIMENSION)
    if np.abs(x).max() > 1e50:
        raise InputError("x0 has an entry beyond 1e50 in size; rescale the variables.")
    return x


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name)).lower()


def method_name(method: Any) -> str:
    """The name of a method that is given as a value, a class, a name or None."""
    if isinstance(method, str):
        for name in METHODS:
            if _letters(name) == _letters(method):
                return name
        raise unknown_name("method", method, METHODS)
    for name, kind in METHODS.items():
        if method is kind or type(method) is kind:
            return name
    if method is None:
        return SPSA.name
    raise InputError(
        f"method cannot be {shown(method)}; give a name such as 'spsa', or SPSA(step, width)."
    )


def check_method(method: Any, dim: int, maxiter: int | None) -> None:
    """Refuse a method that does not fit this many variables or updates."""
    if method_name(method) == FDSA.name and dim > limits.MATRIX_DIMENSION:
        raise InputError(f"FDSA takes at most {limits.MATRIX_DIMENSION} variables; use SPSA.")
    if isinstance(method, Method):
        method.check_fit(dim, maxiter or 1)


def longest_run(method: Method) -> float:
    """The updates for which a method has gains: infinite, unless one is a table."""
    gains = (method.step, gain_of(getattr(method, "width", method.step)))
    return min((len(g.values) for g in gains if isinstance(g, TabulatedGain)), default=np.inf)


def budget(name: str, value: Any) -> int | None:
    """A limit on updates or measurements, or None for no limit."""
    return (
        None
        if value is None
        else checks.integer(
            name,
            value,
        )
    )


def switch(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {shown(value)}.")
    return bool(value)


def _reals(value: Any, size: int) -> Array | None:
    try:
        raw = np.asarray(value)
        if raw.size == size and raw.dtype.kind in "biufO" and value is not None:
            return raw.astype(np.float64).ravel()
    except (TypeError, ValueError, OverflowError):
        pass
    return None


def value_measurement(value: Any) -> float:
    """A measurement of the objective. It may be NaN or infinite."""
    reals = _reals(value, 1)
    if reals is None:
        raise InputError(
            f"A measurement of the objective must be one real number, not {shown(value)}; "
            "if it is a gradient, use method='robbins-monro'."
        )
    return float(reals[0])


def gradient_measurement(value: Any, dim: int) -> Array:
    """A copy of a measurement of the gradient. It may hold NaN or infinities."""
    reals = _reals(value, dim)
    if reals is None:
        raise InputError(
            f"Robbins–Monro measures the gradient, {dim} real numbers, not {shown(value)}; "
            "return the gradient, or pass it as jac."
        )
    return reals
