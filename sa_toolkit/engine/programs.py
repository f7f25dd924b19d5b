"""A problem's objective as compiled functions of a whole block."""

import hashlib
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from sa_toolkit.compiling import callback
from sa_toolkit.engine import layout, vocabulary
from sa_toolkit.engine.translation import Translation
from sa_toolkit.errors import InputError, shown
from sa_toolkit.model.checks import Array
from sa_toolkit.model.objectives import Function, Objective, Quadratic

_MOST_PER_LANE = 48
"""Up to this many coefficients are kept per lane, so that a sweep over them fills the lanes."""

_EACH_LANE = """\
point = np.empty(dim)
for lane in range(LANES):
    for i in range(dim):
        point[i] = read_lane(skip(x, i), lane){probe}
    try:
        result = user(point)
    except Exception:
        return 1
{store}"""
_USER_VALUE = _EACH_LANE.format(
    probe=" + read_lane(io, lane) * read_lane(skip(direction, i), lane)",
    store="    write_lane(io, lane, float64(result))",
)
_USER_GRADIENT = _EACH_LANE.format(
    probe="",
    store="""\
    if len(result) != dim:
        return 1
    for i in range(dim):
        write_lane(skip(io, i), lane, float64(result[i]))""",
)


@dataclass(frozen=True)
class Routine:
    """The body of a `layout.OBJECTIVE` function, and the user's function if it calls one."""

    body: str
    user: Callable[..., Any] | None = None

    def address(self) -> int:
        """Where its machine code is, once it has been compiled or loaded."""
        return int(_load(self).address)


@dataclass(frozen=True, eq=False)
class Program:
    """The routines that a method needs, and the coefficients that they read."""

    value: Routine | None
    gradient: Routine | None
    per_lane: Array
    shared: Array


@lru_cache(maxsize=1024)
def _load(routine: Routine) -> Any:
    name = f"objective_{hashlib.sha256(routine.body.encode()).hexdigest()[:32]}"
    header = f"def {name}(x, direction, per_lane, shared, dim, io):\n"
    namespace = dict(vars(vocabulary))
    exec(header + textwrap.indent(f"{routine.body}\nreturn 0", "    "), namespace)
    if routine.user is None:
        return callback(namespace[name], layout.OBJECTIVE, keep=True)
    try:
        namespace["user"] = routine.user if is_jitted(routine.user) else numba.njit(routine.user)
        return callback(namespace[name], layout.OBJECTIVE, keep=False)
    except (NumbaError, TypeError) as error:
        raise InputError(
            f"Numba cannot compile {shown(getattr(routine.user, '__name__', routine.user))} as a "
            "function of one float vector that returns a number (a gradient: a vector); make it "
            "one, give an expression, or use minimize, which takes any callable."
        ) from error


@lru_cache(maxsize=256)
def program_for(objective: Objective, *, value: bool, gradient: bool, difference: bool) -> Program:
    """The program for the objective's value, its gradient, or both.

    With `difference`, a quadratic's central difference stands in for its value.
    """
    wanted = {"value": value, "gradient": gradient}
    none = np.empty(0)
    if isinstance(objective, Function):
        return Program(
            Routine(_USER_VALUE, objective.require(gradient=False)) if value else None,
            Routine(_USER_GRADIENT, objective.require(gradient=True)) if gradient else None,
            none,
            none,
        )
    bodies: dict[str, str] = {}
    if isinstance(objective, Quadratic):
        diagonal = np.diag(objective.hessian)
        dense = np.count_nonzero(objective.hessian) > np.count_nonzero(diagonal)
        entries = objective.hessian.ravel() if dense else diagonal
        coefficients = np.concatenate([[objective.constant], objective.center, entries])
        form = "dense" if dense else "diagonal"
        names = {"value": "difference" if difference else "value", "gradient": "gradient"}
        bodies = {part: f"{form}_{names[part]}(x, direction, p, dim, io)" for part in wanted}
    else:
        coefficients = none
        for part in filter(wanted.__getitem__, wanted):
            probing = part == "value"
            expressions = [objective.expression] if probing else objective.components
            translation = Translation(expressions, len(coefficients), probing=probing)
            bodies[part] = "\n".join(translation.lines)
            coefficients = np.append(coefficients, translation.coefficients)
    few = len(coefficients) <= _MOST_PER_LANE
    source = "p = per_lane\n" if few else "p = shared\n"
    value_routine, gradient_routine = (
        Routine(source + bodies[part]) if needed else None for part, needed in wanted.items()
    )
    per_lane, shared = (coefficients, none) if few else (none, coefficients)
    return Program(value_routine, gradient_routine, per_lane, shared)
