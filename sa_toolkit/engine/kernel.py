"""The one loop that serves every method. It is compiled once, whatever the problem."""

from typing import Any

import numpy as np

from sa_toolkit.compiling import inlined, subroutine, unmanaged
from sa_toolkit.engine import layout
from sa_toolkit.engine.directions import draw_from_law, next_direction
from sa_toolkit.engine.elementary import maximum, minimum
from sa_toolkit.engine.lanes import (
    LANES,
    Floats,
    Rows,
    fma,
    negative,
    pointer_to,
    rows_of,
    skip,
    splat,
    sqrt,
    stay_out_of_line,
    where,
    write_lane,
)
from sa_toolkit.engine.layout import Block
from sa_toolkit.engine.measuring import difference, gradient_into, measure_gradient, noisy, value_at
from sa_toolkit.model.checks import Array


@inlined
def _gain(block: Block, table: Array, choice: Any, index: int, scale_row: int) -> Floats:
    """Each lane's gain. `choice` is each lane's row of `table`, then whether those differ."""
    if choice[LANES]:
        for lane in range(LANES):
            write_lane(block.scratch, lane, table[choice[lane], index])
        shape = block.scratch[0]
    else:
        shape = splat(table[choice[0], index])
    return minimum(block.state[scale_row] * shape, block.state[scale_row + 1])


@inlined
def _squared_distance(block: Block, point: int) -> Floats:
    total = splat(0.0)
    for i in range(block.recipe.dim):
        gap = block.x[i] - block.points[point, i]
        total = fma(gap, gap, total)
    return total


@inlined
def _active_factor(block: Block, count: int) -> Floats:
    shape = block.state[layout.WIDTH_SHAPE]
    if block.recipe.width == layout.BY_DISTANCE:
        return sqrt(fma(_squared_distance(block, layout.WIDTH_CENTER), shape, 1.0))
    return sqrt(1.0 + maximum(noisy(block, value_at(block, splat(0.0)), count) - shape, 0.0))


@inlined
def _probe(block: Block, width: Floats, count: int) -> tuple[Floats, Rows]:
    """The gradient estimate from probes, as a factor and the vector that it multiplies."""
    recipe, direction, estimate = block.recipe, block.direction, block.estimate
    if recipe.estimator == layout.ONE_SIDED:
        return noisy(block, value_at(block, width), count) / width, direction
    if recipe.estimator == layout.COORDINATEWISE:
        for i in range(recipe.dim):
            direction[i] = 1.0
            estimate[i] = difference(block, width, count + 2 * i)
            direction[i] = 0.0
        return 0.5 / width, estimate
    slope = difference(block, width, count) * (0.5 / width)
    if not recipe.reciprocal:
        return slope, direction
    for i in range(recipe.dim):
        estimate[i] = 1.0 / direction[i]
    return slope, estimate


@inlined
def _project(block: Block) -> None:
    """Adding zero times a value turns infinity into NaN, so that projection hides no overflow."""
    x, points = block.x, block.points
    if block.recipe.domain == layout.BOX:
        for i in range(block.recipe.dim):
            clipped = minimum(maximum(x[i], points[layout.LOWER, i]), points[layout.UPPER, i])
            x[i] = fma(x[i], 0.0, clipped)
    else:
        radius, square = block.state[layout.BALL_RADIUS], _squared_distance(block, layout.LOWER)
        outside, shrink = square > radius * radius, fma(square, 0.0, radius / sqrt(square))
        for i in range(block.recipe.dim):
            center = points[layout.LOWER, i]
            x[i] = where(outside, fma(x[i] - center, shrink, center), x[i])


@inlined
def _accumulate(block: Block, sums: Rows) -> None:
    dim = block.recipe.dim
    for i in range(dim):
        sums[i] += block.x[i]
    if block.recipe.averages == 2:
        gradient_into(block, block.scratch)
        for i in range(dim):
            sums[dim + i] += block.scratch[i]


@subroutine
def _copy(source: Rows, scale: Floats, target: Rows, count: int, stride: int) -> None:
    stay_out_of_line()
    for i in range(count):
        target[i * stride] = source[i] * scale


@unmanaged
def advance(
    recipes: Any,
    states: Array,
    blocks: tuple[int, int],
    first: int,
    gains: Array,
    gain_rows: np.ndarray,
    cycle: Array,
    shared: Array,
    offsets: Array,
    noise_factor: Array,
    points: Array,
    work: Array,
    checkpoints: np.ndarray,
    first_due: int,
    snapshots: Array,
    trace: Array,
    control: np.ndarray,
) -> None:
    """Take a range of the blocks of `states` through `gains.shape[1]` updates from `first` on.

    Parameters
    ----------
    gains, gain_rows
        Unscaled gain sequences, one per row; and (blocks, 2, LANES + 1), the rows that each
        lane's step and width follow.
    work
        (3 * dim + 1, LANES) of zeros at first.
    first_due
        The index of the first checkpoint at or after update `first`.
    snapshots
        (checkpoints, (1 + averages) * dim, blocks, LANES), filled as checkpoints pass.
    trace
        Empty, or for a single block a `Segment`'s arrays one after another, as rows.
    """
    recipe, updates = recipes[0], gains.shape[1]
    dim, one, direction = recipe.dim, splat(1.0), rows_of(work)
    for b in range(blocks[0], blocks[1]):
        state = rows_of(states[b])
        x = skip(state, layout.COEFFICIENTS + recipe.coefficients)
        sums, step_rows, width_rows = skip(x, 2 * dim), gain_rows[b, 0], gain_rows[b, 1]
        vectors = x, skip(x, dim), direction, skip(direction, dim), skip(direction, 2 * dim)
        tables = pointer_to(shared), offsets, noise_factor, points, control
        block = Block(recipe, state, *vectors, *tables)
        if first == 1 and recipe.zig_zag:
            draw_from_law(state, recipe.direction, dim, block.last_draw)
        if len(trace):
            _copy(x, one, rows_of(trace), dim, 1)
        due = first_due
        for n in range(updates):
            if control[layout.STOP]:
                return
            k = first + n
            count = (k - 1) * recipe.measurements
            if recipe.estimator == layout.GRADIENT:
                measure_gradient(block, count)
                width, factor, vector = splat(0.0), one, block.estimate
            else:
                if recipe.estimator != layout.COORDINATEWISE:
                    next_direction(block, cycle, n)
                width = _gain(block, gains, width_rows, n, layout.WIDTH_SCALE)
                if recipe.width != layout.OBLIVIOUS:
                    width *= _active_factor(block, count)
                factor, vector = _probe(block, width, count + (recipe.width == layout.BY_VALUE))
            # Gains are read late, as a vector that lives across a call must be spilled.
            step = _gain(block, gains, step_rows, n, layout.STEP_SCALE)
            move = negative(step * factor)
            for i in range(dim):
                x[i] = fma(move, vector[i], x[i])
            if recipe.domain != layout.EVERYWHERE:
                _project(block)

            if len(trace):
                estimates = skip(rows_of(trace), (updates + 1) * dim)
                _copy(x, one, skip(rows_of(trace), (n + 1) * dim), dim, 1)
                _copy(vector, factor, skip(estimates, n * dim), dim, 1)
                _copy(direction, one, skip(estimates, (updates + n) * dim), dim, 1)
                estimates[2 * updates * dim + n] = step
                estimates[2 * updates * dim + updates + n] = width
            if recipe.averages and k > recipe.burn_in:
                _accumulate(block, sums)
            if due < len(checkpoints) and checkpoints[due] == k:
                snapshot, stride = skip(rows_of(snapshots[due]), b), len(states)
                share = splat(1.0 / (k - recipe.burn_in) if k > recipe.burn_in else np.nan)
                _copy(x, one, snapshot, dim, stride)
                _copy(sums, share, skip(snapshot, dim * stride), recipe.averages * dim, stride)
                due += 1
            control[layout.UPDATES_DONE] += 1
