"""Seeds a NumPy generator from compiled code, just as `np.random.default_rng(seed)` would.

NumPy hashes the seed with O'Neill's `seed_seq_fe`, and starts a PCG64 generator from the hash. It
promises to keep both as they are.
"""

import ctypes
import itertools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sa_toolkit.compiling import inlined, subroutine
from sa_toolkit.engine.njit.primitives import integers_at, local_words, words_at

_Word = np.uint64
_HALF, _HALF_BITS, _POOL = _Word(2**32 - 1), _Word(32), 4
_MIX_LEFT, _MIX_RIGHT = _Word(0xCA01F9DD), _Word(0x4973F715)
_PCG_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645


def _keys(first: int, factor: int, count: int) -> np.ndarray:
    return np.array([first * factor**i % 2**32 for i in range(count + 1)], _Word)


_POOL_KEYS = _keys(0x43B0D7E5, 0x931E8875, _POOL**2)
_STATE_KEYS = _keys(0x8B51F9DD, 0x58F38DED, 2 * _POOL)


def _places_of_words() -> tuple[int, ...]:
    """Where the high and low words of PCG64's state and increment lie, which differs by system."""
    bits = np.random.PCG64(0)
    address = ctypes.c_void_p.from_address(bits.ctypes.state_address).value
    words, state = list((ctypes.c_uint64 * 4).from_address(address or 0)), bits.state["state"]
    halves = itertools.chain(divmod(state["state"], 2**64), divmod(state["inc"], 2**64))
    return tuple(map(words.index, halves))


_PLACES = _places_of_words()


@inlined
def _hashed(value: Any, keys: Any, turn: int) -> Any:
    value = (value ^ keys[turn]) * keys[turn + 1] & _HALF
    return value ^ (value >> _Word(16))


@intrinsic
def _started(_: Any, seeds: Any) -> Any:
    """PCG64's state and increment from four words, in 128-bit arithmetic. High words come first."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        long, word = ir.IntType(128), ir.IntType(64)
        words = [builder.zext(builder.extract_value(args[0], i), long) for i in range(4)]
        start, stream = (builder.or_(builder.shl(words[i], long(64)), words[i + 1]) for i in (0, 2))
        increment = builder.or_(builder.shl(stream, long(1)), long(1))
        product = builder.mul(builder.add(increment, start), long(_PCG_MULTIPLIER))
        pairs = itertools.product((builder.add(product, increment), increment), (64, 0))
        halves = [builder.trunc(builder.lshr(whole, long(shift)), word) for whole, shift in pairs]
        return context.make_tuple(builder, seeds, halves)

    return types.UniTuple(types.uint64, 4)(seeds), emit


@subroutine
def reseed(address: int, unit: float) -> None:
    """Make the PCG64 at this `state_address` that of `np.random.default_rng(int(unit * 2**52))`."""
    seed = _Word(unit * 2.0**52)
    pool, halves, turn = local_words(4), local_words(8), _POOL
    for i in range(_POOL):
        entropy = seed & _HALF if i == 0 else seed >> _HALF_BITS if i == 1 else _Word(0)
        pool[i] = _hashed(entropy, _POOL_KEYS, i)
    for source in range(_POOL):
        for target in range(_POOL):
            if source != target:
                hashed = _hashed(pool[source], _POOL_KEYS, turn)
                mixed = (_MIX_LEFT * pool[target] - _MIX_RIGHT * hashed) & _HALF
                pool[target], turn = mixed ^ (mixed >> _Word(16)), turn + 1
    for i in range(2 * _POOL):
        halves[i] = _hashed(pool[i % _POOL], _STATE_KEYS, i) << _Word(32 * (i % 2))
    seeds = (
        halves[0] | halves[1],
        halves[2] | halves[3],
        halves[4] | halves[5],
        halves[6] | halves[7],
    )
    words = _started(seeds)
    for i in range(4):
        words_at(integers_at(address)[0])[_PLACES[i]] = words[i]
    integers_at(address)[1] = 0  # no half of a word is left over


@inlined
def state_of(address: int) -> Any:
    """All the state of the PCG64 at this `state_address`: four words, and any half of one."""
    words = words_at(integers_at(address)[0])
    return words[0], words[1], words[2], words[3], words_at(address)[1]


@inlined
def restore(address: int, state: Any) -> None:
    """Give the PCG64 at this `state_address` a state from `state_of`."""
    for i in range(4):
        words_at(integers_at(address)[0])[i] = state[i]
    words_at(address)[1] = state[4]
