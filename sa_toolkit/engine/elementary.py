"""Elementary functions on whole blocks, right to a few ulps for every argument.

Each reduces its argument and sums a polynomial, without branches. The rare lanes that the
reduction does not cover, such as a sine beyond 2^40, are redone by the C library.
"""

import math
import sys
from fractions import Fraction

import mpmath

from sa_toolkit.compiling import subroutine
from sa_toolkit.engine.lanes import (
    Floats,
    as_bits,
    as_floats,
    copysign,
    fabs,
    fma,
    from_libm,
    is_nonzero,
    negative,
    rint,
    splat,
    where,
)


def _split(exact: Fraction, parts: int) -> tuple[float, ...]:
    """Floats whose sum is `exact` to 53 bits per part."""
    return (float(exact), *_split(exact - Fraction(float(exact)), parts - 1)) if parts else ()


with mpmath.workdps(60):
    _HALF_PI = _split(Fraction(str(mpmath.pi / 2)), 3)
    _LN2 = _split(Fraction(str(mpmath.log(2))), 2)
_TWO_THIRDS = _split(Fraction(2, 3), 2)

# Highest power first. These three are mpmath's `chebyfit`, in the argument's square, to what the
# leading terms leave of the function. They take fewer terms than Taylor's series.
_SINE = (
    1.591791417048074e-10,
    -2.5051128856786725e-08,
    2.7557316088203675e-06,
    -0.0001984126983673089,
    0.00833333333333093,
    -0.16666666666666666,
)
_COSINE = (
    -1.1382497845488828e-11,
    2.0876144399012594e-09,
    -2.7557317262753467e-07,
    2.480158729874837e-05,
    -0.0013888888888887387,
    0.041666666666666664,
    -0.5,
    1.0,
)
_ATANH = (
    0.14616878919029822,
    0.15331686868638428,
    0.1818289017031397,
    0.22222211120449298,
    0.2857142862606338,
    0.3999999999989931,
    0.666666666666667,
)
_EXP = tuple(1 / math.factorial(j) for j in range(13, -1, -1))
_ATANH_TAIL = tuple(2 / (2 * j + 1) for j in range(12, 1, -1))  # to 2^-66, for `power`

_INTEGER_BITS = 1.5 * 2.0**52  # adding this leaves a small integer in the lowest bits
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 1023 << 52
_SMALLEST, _LARGEST = sys.float_info.min, sys.float_info.max
_REDUCIBLE = 2.0**40

_libm_sin, _libm_cos, _libm_log = map(from_libm, ("sin", "cos", "log"))
_libm_pow = from_libm("pow", 2)


@subroutine
def _horner(x: Floats, coefficients: tuple[float, ...]) -> Floats:
    total = splat(coefficients[0])
    for coefficient in coefficients[1:]:
        total = fma(total, x, coefficient)
    return total


@subroutine
def maximum(a: Floats, b: Floats) -> Floats:
    """The larger value, or NaN if `a` is NaN."""
    return where(a < b, b, a)


@subroutine
def minimum(a: Floats, b: Floats) -> Floats:
    """The smaller value, or NaN if `a` is NaN."""
    return where(a > b, b, a)


@subroutine
def sine_and_cosine_near_zero(r: Floats) -> tuple[Floats, Floats]:
    """For |r| up to a little over π/4."""
    square = r * r
    return fma(r * square, _horner(square, _SINE), r), _horner(square, _COSINE)


@subroutine
def _shifted_sine(x: Floats, quarter_turns: float) -> Floats:
    turns = rint(x * (2 / math.pi))
    r = fma(turns, -_HALF_PI[2], fma(turns, -_HALF_PI[1], fma(turns, -_HALF_PI[0], x)))
    sine, cosine = sine_and_cosine_near_zero(r)
    quadrant = as_bits(turns + (_INTEGER_BITS + quarter_turns))
    value = where(is_nonzero(quadrant & 1), cosine, sine)
    return as_floats(as_bits(value) ^ ((quadrant & 2) << 62))


@subroutine
def sin(x: Floats) -> Floats:
    return _libm_sin(fabs(x) > _REDUCIBLE, _shifted_sine(x, 0.0), (x,))


@subroutine
def cos(x: Floats) -> Floats:
    return _libm_cos(fabs(x) > _REDUCIBLE, _shifted_sine(x, 1.0), (x,))


@subroutine
def _two_to(whole: Floats) -> Floats:
    return as_floats((as_bits(whole + _INTEGER_BITS) << 52) + _ONE_BITS)


@subroutine
def _exp_of_sum(x: Floats, correction: Floats) -> Floats:
    clipped = minimum(maximum(x, -750.0), 720.0)
    twos = rint(clipped * (1 / _LN2[0]))
    r = fma(twos, -_LN2[0], clipped) + fma(twos, -_LN2[1], where(clipped == x, correction, 0.0))
    half = rint(twos * 0.5)  # in two factors, so that overflow and underflow round properly
    return _horner(r, _EXP) * _two_to(half) * _two_to(twos - half)


@subroutine
def exp(x: Floats) -> Floats:
    return _exp_of_sum(x, splat(0.0))


@subroutine
def _exponent_and_excess(x: Floats) -> tuple[Floats, Floats]:
    """`k` and `f` with `x = 2^k (1 + f)` and `1 + f` between √½ and √2."""
    biased = (as_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)) >> 52
    exponent = as_floats(biased | as_bits(2.0**52)) - (2.0**52 + 1023)
    return exponent, as_floats(as_bits(x) - (biased << 52) + _ONE_BITS) - 1.0


@subroutine
def log_of_normal(x: Floats) -> Floats:
    """The logarithm of a positive, finite number that is not subnormal."""
    exponent, f = _exponent_and_excess(x)
    s = f / (2.0 + f)  # log(1 + f) = 2 atanh(s), and 2s = f - sf
    square = s * s
    small = fma(s, fma(square, _horner(square, _ATANH), negative(f)), exponent * _LN2[1])
    return fma(exponent, _LN2[0], f + small)


@subroutine
def log(x: Floats) -> Floats:
    # x - x carries NaN through, which keeps overflowed runs off the slow path.
    return _libm_log((x < _SMALLEST) | (x > _LARGEST), log_of_normal(x) + (x - x), (x,))


@subroutine
def _exact_product(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    product = a * b
    return product, fma(a, b, negative(product))


@subroutine
def _exact_sum(larger: Floats, smaller: Floats) -> tuple[Floats, Floats]:
    total = larger + smaller
    return total, (larger - total) + smaller


@subroutine
def _long_log(x: Floats) -> tuple[Floats, Floats]:
    """The logarithm as a sum of two floats, since `power` magnifies its error by up to 709."""
    exponent, f = _exponent_and_excess(x)
    divisor, divisor_low = _exact_sum(splat(2.0), f)
    s = f / divisor
    s_low = (fma(negative(s), divisor, f) - s * divisor_low) / divisor
    square, square_low = _exact_product(s, s)
    cube, cube_low = _exact_product(square, s)
    cubic, cubic_low = _exact_product(cube, splat(_TWO_THIRDS[0]))
    cubic_low += fma(square_low, s, cube_low) * _TWO_THIRDS[0] + cube * _TWO_THIRDS[1]
    tail = cube * square * _horner(square, _ATANH_TAIL)
    series, series_low = _exact_sum(2.0 * s, cubic)
    series_low += cubic_low + 2.0 * s_low * fma(square, 1.0 + square, 1.0) + tail
    twos, twos_low = _exact_product(exponent, splat(_LN2[0]))
    total, total_low = _exact_sum(twos, series)
    return _exact_sum(total, total_low + series_low + fma(exponent, _LN2[1], twos_low))


@subroutine
def power(x: Floats, y: Floats) -> Floats:
    size = fabs(x)
    logarithm, logarithm_low = _long_log(size)
    product, product_low = _exact_product(y, logarithm)
    value = _exp_of_sum(product, fma(y, logarithm_low, product_low)) + (x - x)
    signed = where(rint(y * 0.5) == y * 0.5, value, copysign(value, x))
    value = where(rint(y) == y, signed, where(x < 0.0, math.nan, value))
    unusual = (size < _SMALLEST) | (size > _LARGEST) | (fabs(y) > _LARGEST)
    return _libm_pow(unusual, value, (x, y))
