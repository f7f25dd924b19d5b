"""How a block's state and a simulation's choices are laid out for the kernel."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from sa_toolkit.engine import generator
from sa_toolkit.engine.lanes import Rows, rows

# A block's state is rows of lanes: the generator, these constants, the objective's coefficients,
# and then `VECTORS` vectors of `dim` rows, the iterate first.
(
    STEP_SCALE,
    STEP_CAP,
    WIDTH_SCALE,
    WIDTH_CAP,
    WIDTH_SHAPE,  # 1 / spread², or the floor
    ADDITIVE_SD,
    MULTIPLICATIVE_SD,
    FREEDOM,
    DIRECTION_LOW,
    DIRECTION_HIGH,
    ZIG_ZAG_SCALE,
    BALL_RADIUS,
    SPARE_SIGNS,  # the bits of a draw that earlier updates left
    COEFFICIENTS,
) = range(generator.ROWS, generator.ROWS + 14)
VECTORS = 4

# The values of a recipe's fields.
TWO_SIDED, ONE_SIDED, COORDINATEWISE, GRADIENT = range(4)
OBLIVIOUS, BY_DISTANCE, BY_VALUE = range(3)
SIGNS, SEGMENTS, NORMALS, SPHERE, TABLE = range(5)
EVERYWHERE, BALL, BOX = range(3)

# The rows of `Tables.points`.
WIDTH_CENTER, LOWER, UPPER = range(3)  # a ball's center stands in LOWER

# The cells of the control array, which Python reads and writes while a kernel runs.
STOP, UPDATES_DONE, FAILED = range(3)

RECIPE = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("dim", "coefficients", "estimator", "measurements", "width", "domain"),
            *("direction", "zig_zag", "reciprocal", "law", "additive", "multiplicative"),
            *("closed_form", "averages", "burn_in", "value_address", "gradient_address"),
        )
    ]
)
"""The choices that all the runs of a batch share. `averages` is 0, 1, or 2 with the gradient.

With `closed_form`, the value function gives a whole central difference.
"""


class Block(NamedTuple):
    """Pointers to what one block of runs works on."""

    recipe: Any
    state: Rows
    x: Rows
    last_draw: Rows
    direction: Rows
    estimate: Rows
    scratch: Rows
    shared: Any
    """The objective's coefficients, if they are too many to keep per lane."""
    offsets: Any
    noise_factor: Any
    points: Any
    control: Any


OBJECTIVE = types.int64(rows, rows, rows, types.CPointer(types.float64), types.int64, rows)
"""`(x, direction, coefficients, shared, dim, io)`, returning 0 unless the user's code raised.

A value function reads the width from `io[0]` and leaves `f(x + width * direction)` there. A
gradient function leaves the gradient at `x` in `io`. A value function has `dim` more rows to use.
"""


@intrinsic
def call_objective(_: Any, address: Any, arguments: Any) -> Any:
    """Call the `OBJECTIVE` at this address, so that one compiled kernel serves them all."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pointer = context.get_function_pointer_type(types.ExternalFunctionPointer(OBJECTIVE, id))
        values = [builder.extract_value(args[1], i) for i in range(len(OBJECTIVE.args))]
        return builder.call(builder.inttoptr(args[0], pointer), values)

    return types.int64(types.int64, types.Tuple(OBJECTIVE.args)), emit
