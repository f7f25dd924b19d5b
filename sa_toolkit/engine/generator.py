"""Random numbers: one xoshiro256++ generator (Blackman and Vigna) to each lane.

A generator is `ROWS` rows of a block's state: four words, a store of normals, how many of those
are left, and the last draw of another law. A run's words depend only on the seed and its index.
"""

import math

import numpy as np

from sa_toolkit.compiling import inlined, subroutine
from sa_toolkit.engine.elementary import exp, log_of_normal, sine_and_cosine_near_zero
from sa_toolkit.engine.lanes import (
    Bits,
    Floats,
    Rows,
    as_bits,
    as_floats,
    fma,
    is_nonzero,
    read_lane,
    skip,
    sqrt,
    stay_out_of_line,
    where,
    write_lane,
)
from sa_toolkit.model.noise import LAWS

WORDS, _STORED = 4, 8
_LEFT = WORDS + _STORED
_OTHER = _LEFT + 1
ROWS = _OTHER + 1
GAUSSIAN, _UNIFORM, _LAPLACE = map(LAWS.index, ("gaussian", "uniform", "laplace"))


def split_mix(key: int, counters: np.ndarray) -> np.ndarray:
    """Outputs number `counters` (from 1) of the SplitMix64 generator that starts at `key`."""
    z = counters.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(key)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def seed_words(seed: int, runs: np.ndarray) -> np.ndarray:
    """(len(runs), 4): the first state of each of these runs."""
    key = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
    return split_mix(key, WORDS * runs[:, None] + np.arange(1, WORDS + 1))


@subroutine
def random_bits(generator: Rows) -> Bits:
    """64 random bits."""
    s0, s1 = as_bits(generator[0]), as_bits(generator[1])
    s2, s3 = as_bits(generator[2]), as_bits(generator[3])
    total = s0 + s3
    result = ((total << 23) | (total >> 41)) + s0
    s2 ^= s0
    s3 ^= s1
    generator[0] = as_floats(s0 ^ s3)
    generator[1] = as_floats(s1 ^ s2)
    generator[2] = as_floats(s2 ^ (s1 << 17))
    generator[3] = as_floats((s3 << 45) | (s3 >> 19))
    return result


@subroutine
def open_unit(bits: Bits) -> Floats:
    """Uniform on (0, 1) from the top 52 bits, symmetric about ½."""
    return as_floats((bits >> 12) | as_bits(1.0)) - (1.0 - 2.0**-53)


@subroutine
def with_sign(value: Floats, bits: Bits) -> Floats:
    """The value, negated where the lowest bit is set."""
    return as_floats(as_bits(value) ^ (bits << 63))


@subroutine
def _on_circle(bits: Bits) -> tuple[Floats, Floats]:
    """A uniform point of the unit circle: an angle within ±π/4, then a reflection or two."""
    sine, cosine = sine_and_cosine_near_zero((open_unit(bits) - 0.5) * (math.pi / 2))
    cosine, swapped = with_sign(cosine, bits), is_nonzero(bits & 2)
    return where(swapped, sine, cosine), where(swapped, cosine, sine)


@subroutine
def _store_normals(generator: Rows) -> None:
    """The Box–Muller transform. Several at once, since a call spills all its caller's vectors."""
    stay_out_of_line()
    for i in range(WORDS, _LEFT):
        generator[i] = as_floats(random_bits(generator))
    for i in range(WORDS, _LEFT, 2):
        generator[i] = sqrt(-2.0 * log_of_normal(open_unit(as_bits(generator[i]))))
    for i in range(WORDS, _LEFT, 2):
        radius, (first, second) = generator[i], _on_circle(as_bits(generator[i + 1]))
        generator[i], generator[i + 1] = radius * first, radius * second


@inlined
def normal(generator: Rows) -> Floats:
    """A standard normal."""
    left = int(read_lane(skip(generator, _LEFT), 0))
    if left == 0:
        _store_normals(generator)
        left = _STORED
    write_lane(skip(generator, _LEFT), 0, left - 1.0)
    return generator[_LEFT - left]


@inlined
def standard_draw(generator: Rows, law: int, freedom: Rows) -> Floats:
    """A draw of mean 0 and variance 1 from the law of this index in `LAWS`."""
    if law == GAUSSIAN:
        return normal(generator)
    _store_other(generator, law, freedom)
    return generator[_OTHER]


@subroutine
def _store_other(generator: Rows, law: int, freedom: Rows) -> None:
    """Numba would clear a vector's return slot on every path to this call, so it returns none."""
    stay_out_of_line()
    generator[_OTHER] = _other_law(generator, law, freedom)


@inlined
def _other_law(generator: Rows, law: int, freedom: Rows) -> Floats:
    bits = random_bits(generator)
    if law == _UNIFORM:
        return (open_unit(bits) - 0.5) * math.sqrt(12.0)
    logarithm = log_of_normal(open_unit(bits))
    if law == _LAPLACE:
        return with_sign(logarithm * math.sqrt(0.5), bits)
    # Bailey's polar form of Student's t. A series takes over where exp(y) - 1 would cancel.
    y = -2.0 * logarithm / freedom[0]
    grown = where(y < 1e-4, fma(y * y, fma(y, 1 / 6, 0.5), y), exp(y) - 1.0)
    return sqrt((freedom[0] - 2.0) * grown) * _on_circle(random_bits(generator))[0]
