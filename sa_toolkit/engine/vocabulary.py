"""All that generated objectives may call. Their source runs in a copy of this namespace.

A quadratic's coefficients are its constant, its center, then its Hessian: the diagonal alone, or
every row. Its difference is `f(x + width * direction) - f(x - width * direction)`, in closed form.
"""

# ruff: noqa: F401

from math import nan
from typing import Any

import numpy as np
from numba import float64

from sa_toolkit.compiling import inlined, subroutine
from sa_toolkit.engine.elementary import cos, exp, log, maximum, minimum, power, sin
from sa_toolkit.engine.lanes import (
    LANES,
    Floats,
    Rows,
    ceil,
    fabs,
    floor,
    fma,
    from_libm,
    negation,
    read_lane,
    skip,
    splat,
    sqrt,
    where,
    write_lane,
)

libm_asin, libm_acos, libm_atan, libm_sinh, libm_cosh, libm_tanh, libm_erf = map(
    from_libm, ("asin", "acos", "atan", "sinh", "cosh", "tanh", "erf")
)


@subroutine
def tan(x: Floats) -> Floats:
    return sin(x) / cos(x)


@subroutine
def sign(x: Floats) -> Floats:
    return where(x > 0.0, 1.0, where(x < 0.0, -1.0, x))


@subroutine
def larger(a: Floats, b: Floats) -> Floats:
    return where(b == b, maximum(a, b), b)


@subroutine
def smaller(a: Floats, b: Floats) -> Floats:
    return where(b == b, minimum(a, b), b)


@inlined
def diagonal_value(x: Rows, direction: Rows, p: Any, dim: int, io: Rows) -> None:
    width, total = io[0], splat(0.0)
    for i in range(dim):
        error = fma(width, direction[i], x[i] - p[1 + i])
        total = fma(p[1 + dim + i] * error, error, total)
    io[0] = fma(total, 0.5, p[0])


@inlined
def dense_value(x: Rows, direction: Rows, p: Any, dim: int, io: Rows) -> None:
    width, total, errors = io[0], splat(0.0), skip(io, 1)
    for i in range(dim):
        row = 1 + dim + i * dim
        errors[i] = fma(width, direction[i], x[i] - p[1 + i])
        pull = errors[i] * (0.5 * p[row + i])
        for j in range(i):
            pull = fma(p[row + j], errors[j], pull)
        total = fma(pull, errors[i], total)
    io[0] = total + p[0]


@inlined
def diagonal_difference(x: Rows, direction: Rows, p: Any, dim: int, io: Rows) -> None:
    slope = splat(0.0)
    for i in range(dim):
        slope = fma(p[1 + dim + i] * (x[i] - p[1 + i]), direction[i], slope)
    io[0] = 2.0 * io[0] * slope


@inlined
def dense_difference(x: Rows, direction: Rows, p: Any, dim: int, io: Rows) -> None:
    slope, gradient = splat(0.0), skip(io, 1)
    dense_gradient(x, direction, p, dim, gradient)
    for i in range(dim):
        slope = fma(gradient[i], direction[i], slope)
    io[0] = 2.0 * io[0] * slope


@inlined
def diagonal_gradient(x: Rows, direction: Rows, p: Any, dim: int, io: Rows) -> None:
    for i in range(dim):
        io[i] = p[1 + dim + i] * (x[i] - p[1 + i])


@inlined
def dense_gradient(x: Rows, direction: Rows, p: Any, dim: int, io: Rows) -> None:
    for i in range(dim):
        total = splat(0.0)
        for j in range(dim):
            total = fma(p[1 + dim + i * dim + j], x[j] - p[1 + j], total)
        io[i] = total
