"""Turns users' arguments into clean numbers and arrays, or says in one sentence why it cannot."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sa_toolkit.errors import InputError, shown
from sa_toolkit.model import limits

Array = NDArray[np.float64]
Seed = int | np.integer | np.random.Generator | np.random.BitGenerator | np.random.SeedSequence


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """A finite float within the given range."""
    try:
        scalar = not isinstance(value, str | bytes | bool | np.bool_) and np.ndim(value) == 0
        result = float(value) if scalar and not np.iscomplexobj(value) else math.nan
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    ranges = [
        (above, "above", above is None or result > above),
        (at_least, "at least", at_least is None or result >= at_least),
        (below, "below", below is None or result < below),
        (at_most, "at most", at_most is None or result <= at_most),
    ]
    if math.isfinite(result) and all(met for _, _, met in ranges):
        return result
    wanted = " and".join(f" {word} {edge:g}" for edge, word, _ in ranges if edge is not None)
    raise InputError(f"{name} must be a finite number{wanted}, not {shown(value)}.")


def integer(name: str, value: Any, *, at_least: int = 0, at_most: int | None = None) -> int:
    """A whole number within the given range. A float such as 1e6 will do."""
    whole = isinstance(value, numbers.Integral) or (
        isinstance(value, float | np.floating) and float(value).is_integer()
    )
    if whole and not isinstance(value, bool):
        result = int(value)
        if result >= at_least and (at_most is None or result <= at_most):
            return result
    wanted = f"of at least {at_least}" if at_most is None else f"from {at_least} to {at_most:,}"
    raise InputError(f"{name} must be a whole number {wanted}, not {shown(value)}.")


def array(name: str, value: Any, *, infinite: bool = False) -> Array:
    """A read-only float64 copy, free of NaN and, unless `infinite`, of infinities."""
    try:
        raw = np.asarray(value)
        if raw.dtype.kind not in "iufO" or any(
            item is None or isinstance(item, str | bytes)
            for item in (raw.flat if raw.dtype.kind == "O" else ())
        ):
            raise TypeError
        result = raw.astype(np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be real numbers in a regular array, not {shown(value)}."
        ) from None
    if np.isnan(result).any() or (not infinite and np.isinf(result).any()):
        raise InputError(f"{name} holds NaN or infinity; give finite numbers.")
    result.flags.writeable = False
    return result


def vector(name: str, value: Any, dim: int | None = None, *, infinite: bool = False) -> Array:
    """A read-only vector. With `dim`, a single number stands for every coordinate."""
    result = array(name, value, infinite=infinite)
    if result.ndim == 0:
        return array(name, np.full(dim or 1, result), infinite=infinite)
    if result.ndim != 1 or result.size == 0 or (dim is not None and result.size != dim):
        wanted = "a list of numbers" if dim is None else f"one number or a list of {dim}"
        raise InputError(f"{name} has shape {result.shape}; give {wanted}.")
    return result


def square_matrix(name: str, value: Any, dim: int | None = None) -> Array:
    """A read-only square matrix. A single number is a 1 by 1 matrix."""
    result = array(name, value)
    result = result.reshape(1, 1) if result.ndim == 0 else result
    rows = dim or len(result)
    if result.shape != (rows, rows) or rows == 0:
        wanted = "a square matrix" if dim is None else f"a {dim} by {dim} matrix"
        raise InputError(f"{name} has shape {result.shape}; give {wanted}.")
    integer(f"The number of rows of {name}", rows, at_least=1, at_most=limits.MATRIX_DIMENSION)
    return result


def symmetric_matrix(name: str, value: Any, dim: int | None = None) -> Array:
    """A read-only symmetric matrix. Asymmetry of the size of rounding is averaged away."""
    result = square_matrix(name, value, dim)
    if np.array_equal(result, result.T):
        return result
    if np.abs(result - result.T).max() > 1e-10 * np.abs(result).max():
        raise InputError(f"{name} is not symmetric; give (M + M.T) / 2 if that is what you mean.")
    return array(name, (result + result.T) / 2)


def covariance_matrix(name: str, value: Any, dim: int | None = None) -> Array:
    """A read-only symmetric positive semi-definite matrix."""
    result = symmetric_matrix(name, value, dim)
    eigenvalues = np.linalg.eigvalsh(result)
    if eigenvalues[0] < -1e-12 * abs(eigenvalues[-1]):
        raise InputError(
            f"{name} has the negative eigenvalue {eigenvalues[0]:.6g}, so it is not a covariance; "
            "give a positive semi-definite matrix."
        )
    return result


def seed(rng: Any) -> int:
    """One integer seed from whatever SciPy accepts as `rng`. None takes fresh entropy."""
    if isinstance(rng, numbers.Number):
        return integer("rng (the seed)", rng)
    try:
        return int.from_bytes(np.random.default_rng(rng).bytes(16), "little")
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be None, a whole number or a NumPy Generator, not {shown(rng)}."
        ) from None
