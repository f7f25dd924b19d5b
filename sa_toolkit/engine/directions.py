"""Draws each update's perturbation, for a whole block."""

from sa_toolkit.compiling import inlined, subroutine
from sa_toolkit.engine import layout
from sa_toolkit.engine.generator import normal, open_unit, random_bits, with_sign
from sa_toolkit.engine.lanes import (
    Bits,
    Floats,
    Rows,
    any_lane,
    as_bits,
    as_floats,
    fma,
    is_nonzero,
    splat,
    sqrt,
    where,
)
from sa_toolkit.engine.layout import Block
from sa_toolkit.model.checks import Array

_SIGNS_PER_DRAW = 63  # one more bit marks where those that are left end


@inlined
def _sign(bits: Bits, place: int) -> Floats:
    return where(is_nonzero(bits & (1 << place)), -1.0, 1.0)


@inlined
def _draw_few_signs(state: Rows, dim: int, out: Rows) -> None:
    """Signs from the bits that are left of an earlier draw, if there are enough."""
    bits = as_bits(state[layout.SPARE_SIGNS])
    if not any_lane(is_nonzero(bits >> dim)):
        bits = random_bits(state) | as_bits(-0.0)
    for i in range(dim):
        out[i] = _sign(bits, i)
    state[layout.SPARE_SIGNS] = as_floats(bits >> dim)


@inlined
def draw_from_law(state: Rows, kind: int, dim: int, out: Rows) -> None:
    """One independent draw."""
    if kind == layout.SIGNS and 2 * dim <= _SIGNS_PER_DRAW:
        _draw_few_signs(state, dim, out)
    else:
        _draw_afresh(state, kind, dim, out)


@subroutine
def _draw_afresh(state: Rows, kind: int, dim: int, out: Rows) -> None:
    if kind == layout.SIGNS:
        for first in range(0, dim, 64):
            bits = random_bits(state)
            for i in range(first, min(first + 64, dim)):
                out[i] = _sign(bits, i - first)
    elif kind == layout.SEGMENTS:
        low, high = state[layout.DIRECTION_LOW], state[layout.DIRECTION_HIGH]
        for i in range(dim):
            bits = random_bits(state)
            out[i] = with_sign(fma(open_unit(bits), high - low, low), bits)
    else:
        square = splat(0.0)
        for i in range(dim):
            out[i] = normal(state)
            square = fma(out[i], out[i], square)
        if kind == layout.SPHERE:
            scale = state[layout.DIRECTION_HIGH] / sqrt(square)
            for i in range(dim):
                out[i] *= scale


@inlined
def next_direction(block: Block, cycle: Array, index: int) -> None:
    """Fill `block.direction`. A deterministic direction is row `index` of `cycle`."""
    recipe, direction = block.recipe, block.direction
    if recipe.direction == layout.TABLE:
        for i in range(recipe.dim):
            direction[i] = cycle[index, i]
        return
    draw_from_law(block.state, recipe.direction, recipe.dim, direction)
    if recipe.zig_zag:
        for i in range(recipe.dim):
            draw = direction[i]
            direction[i] = block.state[layout.ZIG_ZAG_SCALE] * (draw - block.last_draw[i])
            block.last_draw[i] = draw
