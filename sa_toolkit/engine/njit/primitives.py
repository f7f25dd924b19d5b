"""What printed loops call besides NumPy: addresses, arrays on the stack, and a few instructions.

A printed loop holds its arrays as pointers. So it counts no references, and no negative index is
wrapped round, which would stop a loop from being vectorised. Its indices are in range by
construction, except for computed ones, which go through `pick`.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sa_toolkit.compiling import inlined

_FLOATS_PER_CACHE_LINE = 8
_OF_THREE_FLOATS = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)


def _pointer_to(kind: Any) -> Any:
    def typed(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

        return types.CPointer(kind)(types.int64), emit

    return intrinsic(typed)


floats_at, integers_at, words_at = map(_pointer_to, (types.float64, types.int64, types.uint64))


def _on_stack(kind: Any) -> Any:
    def typed(_: Any, size: Any) -> Any:
        def emit(context: Any, builder: Any, *_: Any) -> Any:
            with builder.goto_entry_block():
                return builder.alloca(context.get_value_type(kind), size.literal_value)

        return types.CPointer(kind)(size), emit

    return intrinsic(prefer_literal=True)(typed)


local_floats, local_words = map(_on_stack, (types.float64, types.uint64))
"""An array of a fixed size on the stack. The compiler keeps a small one in registers."""


def _instruction(signature: Any, emit: Callable[..., Any]) -> Any:
    typed = signature, lambda _, builder, __, args: emit(builder, *args)
    return intrinsic(lambda _, a, b, c: typed)


where = _instruction(
    types.float64(types.boolean, types.float64, types.float64), ir.IRBuilder.select
)
"""`b if a else c`, without a branch."""

_ANY_ORDER = ("reassoc", "contract")
add_product = _instruction(
    types.float64(types.float64, types.float64, types.float64),
    lambda b, total, x, y: b.fadd(total, b.fmul(x, y, flags=["contract"]), flags=_ANY_ORDER),
)
"""`a + b * c`, as a term of a sum that may be taken in any order, and so in vectors."""

multiply_add = _instruction(
    types.float64(types.float64, types.float64, types.float64),
    lambda b, *terms: b.call(
        b.module.declare_intrinsic("llvm.fmuladd", [terms[0].type], _OF_THREE_FLOATS), terms
    ),
)
"""`a * b + c`, rounded once if the processor can. Operators are rounded as they are written."""


def _vector_at(context: Any, builder: Any, kind: Any, array: Any, index: Any, size: int) -> Any:
    """The address of so many entries from an index on, as that of one vector."""
    data = (
        context.make_array(kind)(context, builder, array).data if hasattr(kind, "ndim") else array
    )
    vector = ir.VectorType(ir.DoubleType(), size)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address, flag = _vector_at(context, builder, array, args[0], args[1], 1), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # read, keep, data
        return context.get_dummy_value()

    return types.none(array, types.int64), emit


@inlined
def prefetch(array: Any, place: float, first: int, last: int) -> None:
    """Start to bring the entries from `place + first` to `place + last` into the cache."""
    row = int(where(place >= 0.0, place, 0.0))
    for offset in range(first, last, _FLOATS_PER_CACHE_LINE):
        _prefetch(array, row + offset)
    _prefetch(array, row + last)


@inlined
def pick(array: Any, place: float, offset: int, limit: int) -> float:
    """`array[place + offset]` if the computed `place` is from 0 up to `limit`, and else NaN."""
    is_valid = (place >= 0.0) & (place < limit)
    return where(is_valid, array[int(where(is_valid, place, 0.0)) + offset], math.nan)


@intrinsic(prefer_literal=True)
def dot_row(_: Any, data: Any, start: Any, vector: Any, size: Any) -> Any:
    """`data[start : start + size] @ vector`, in vectors. A short loop would only be unrolled."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        places = (data, args[0], args[1]), (vector, args[2], args[1].type(0))
        row, other = (
            builder.load(_vector_at(context, builder, *place, size.literal_value), align=8)
            for place in places
        )
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), row.type])
        name = f"llvm.vector.reduce.fadd.v{size.literal_value}f64"
        terms = [ir.DoubleType()(-0.0), builder.fmul(row, other, flags=["contract"])]
        function = builder.module.declare_intrinsic(name, fnty=kind)
        return builder.call(function, terms, fastmath=_ANY_ORDER)

    return types.float64(data, types.int64, vector, size), emit


@intrinsic(prefer_literal=True)
def add_row(_: Any, total: Any, factor: Any, data: Any, start: Any, size: Any) -> Any:
    """`total += factor * data[start : start + size]`, in vectors."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        count, zero = size.literal_value, args[3].type(0)
        row = builder.load(_vector_at(context, builder, data, args[2], args[3], count), align=8)
        sums = _vector_at(context, builder, total, args[0], zero, count)
        first = builder.insert_element(row, args[1], zero)
        factors = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), count)(None))
        terms = builder.load(sums, align=8), builder.fmul(factors, row, flags=["contract"])
        builder.store(builder.fadd(*terms, flags=["contract"]), sums, align=8)
        return context.get_dummy_value()

    return types.none(total, types.float64, data, types.int64, size), emit


@inlined
def row_start(place: float, limit: int) -> tuple[int, float]:
    """A computed place and 1 if it is from 0 up to `limit`, and else 0 and NaN."""
    is_valid = (place >= 0.0) & (place < limit)
    return int(where(is_valid, place, 0.0)), where(is_valid, 1.0, math.nan)


@inlined
def copy(source: Any, target: Any, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


@inlined
def count(u: float, mode: float, chance: float, a: float, b: float) -> float:
    """The graph's `count`: a draw by inversion, from the counts on either side of the mode."""
    left, above, below, high, low = u - chance, chance, chance, mode, mode
    while left > 0 and above + below > 1e-20:
        above *= max(a - b * high, 0.0) / (high + 1)
        below = below * (low / (a - b * (low - 1))) if low > 0 else 0.0
        high, low = high + 1, low - 1
        if left <= above + below:
            return high if left <= above else low
        left -= above + below
    return mode + 0 * chance
