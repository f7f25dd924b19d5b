"""The generator of `code.generator`, for one run, with the same state and the same draws."""

import math
from typing import Any

import numpy as np

from sa_toolkit.compiling import inlined, subroutine
from sa_toolkit.engine.code.elementary import ATANH, COSINE, SINE
from sa_toolkit.engine.code.generator import (
    LEFT,
    ROWS,
    SIGNS_PER_DRAW,
    SPARE_SIGNS,
    STORED,
    WORDS,
    seed_words,
)
from sa_toolkit.engine.njit.primitives import add_product

_Word = np.uint64
_ONE, _ROOT_HALF, _SIGN = np.array([1.0, math.sqrt(0.5), -0.0]).view(_Word)
_LOG_TWO = math.log(2)


def new_generator(seed: int, run: int) -> np.ndarray:
    """The generator with which this run of a simulation with this seed begins."""
    return np.pad(seed_words(seed, np.array([run]))[0], (0, ROWS - WORDS))


@inlined
def _as_float(bits: Any) -> Any:
    return _Word(bits).view(np.float64)


@inlined
def _as_bits(value: float) -> Any:
    return np.float64(value).view(_Word)


@inlined
def _random_bits(generator: Any) -> Any:
    """The next word of xoshiro256++."""
    s0, s1, s2, s3 = generator[0], generator[1], generator[2], generator[3]
    total, s2, s3 = s0 + s3, s2 ^ s0, s3 ^ s1
    generator[0], generator[1], generator[2] = s0 ^ s3, s1 ^ s2, s2 ^ (s1 << _Word(17))
    generator[3] = (s3 << _Word(45)) | (s3 >> _Word(19))
    return ((total << _Word(23)) | (total >> _Word(41))) + s0


@inlined
def _open_unit(bits: Any) -> Any:
    return _as_float((bits >> _Word(12)) | _ONE) - (1.0 - 2.0**-53)


@inlined
def _with_sign(value: float, bits: Any) -> Any:
    return _as_float(_as_bits(value) ^ (bits << _Word(63)))


@inlined
def _polynomial(x: float, coefficients: Any) -> Any:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = add_product(coefficient, total, x)
    return total


@inlined
def _log(x: float) -> Any:
    """For a positive normal number. It takes a third of the time of the C library's."""
    exponent = np.int64(_as_bits(x) - _ROOT_HALF) >> 52
    f = _as_float(_as_bits(x) - _Word(exponent << 52)) - 1.0
    s = f / (2.0 + f)
    return exponent * _LOG_TWO + (f + s * (s * s * _polynomial(s * s, ATANH) - f))


@inlined
def _on_circle(bits: Any) -> Any:
    angle = (_open_unit(bits) - 0.5) * (math.pi / 2)
    square = angle * angle
    sine = _as_bits(add_product(angle, angle * square, _polynomial(square, SINE)))
    cosine = _as_bits(_with_sign(_polynomial(square, COSINE), bits))
    # A mask swaps them. A choice would compile to a branch, which is mispredicted half the time.
    swap = (sine ^ cosine) * (bits >> _Word(1) & _Word(1))
    return _as_float(cosine ^ swap), _as_float(sine ^ swap)


@subroutine
def _store_normals(generator: Any) -> None:
    """The Box–Muller transform, of several pairs at once."""
    for i in range(WORDS, LEFT):
        generator[i] = _random_bits(generator)
    for i in range(WORDS, LEFT, 2):
        radius = math.sqrt(-2.0 * _log(_open_unit(generator[i])))
        first, second = _on_circle(generator[i + 1])
        generator[i], generator[i + 1] = _as_bits(radius * first), _as_bits(radius * second)
    generator[LEFT] = STORED


@inlined
def normal(generator: Any) -> Any:
    """A standard normal draw."""
    if generator[LEFT] == 0:
        _store_normals(generator)
    left = np.int64(generator[LEFT])
    generator[LEFT] = left - 1
    return _as_float(generator[LEFT - left])


@inlined
def unit(generator: Any) -> Any:
    """A uniform draw on (0, 1)."""
    return _open_unit(_random_bits(generator))


@inlined
def signed(generator: Any) -> Any:
    """A uniform draw on (−1, 1)."""
    bits = _random_bits(generator)
    return _with_sign(_open_unit(bits), bits)


@inlined
def draw_polar(generator: Any, out: Any, size: int) -> None:
    """Pairs of a uniform draw on (0, 1) and the cosine of a uniform angle."""
    for i in range(0, size, 2):
        out[i] = unit(generator)
        out[i + 1] = _on_circle(_random_bits(generator))[0]


@inlined
def draw_signs(generator: Any, out: Any, size: int) -> None:
    """Independent signs, from one bit each."""
    if 2 * size <= SIGNS_PER_DRAW:  # use the bits that are left of an earlier word, if enough
        bits = generator[SPARE_SIGNS]
        if bits >> _Word(size) == 0:
            bits = _random_bits(generator) | _SIGN
        generator[SPARE_SIGNS] = bits >> _Word(size)
        for i in range(size):
            out[i] = _with_sign(1.0, bits >> _Word(i))
        return
    for first in range(0, size, 64):
        bits = _random_bits(generator)
        for i in range(min(64, size - first)):
            out[first + i] = _with_sign(1.0, bits >> _Word(i))
