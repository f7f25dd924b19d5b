"""Compiles a rule that has no graph, such as one that branches, into one whole update.

The rule itself is compiled against a `StructRef` that stands for `Run`, whose methods are printed
`Requests`. An update gives the same results as it does in plain Python, to rounding.
"""

import math
from functools import lru_cache, wraps
from typing import Any

import numba
import numpy as np
from numba.experimental import structref
from numba.extending import (
    intrinsic,
    lower_setattr,
    models,
    overload_attribute,
    overload_method,
    register_model,
)

from sa_toolkit.engine.njit.functions import CompiledCall, call_opening, jitted
from sa_toolkit.engine.njit.loading import compiled_text
from sa_toolkit.engine.njit.requests import Requests
from sa_toolkit.engine.njit.seeding import reseed, restore, state_of
from sa_toolkit.model.gains import Constant
from sa_toolkit.model.methods import Method
from sa_toolkit.model.perturbations import Rademacher
from sa_toolkit.tracing.graph import Opaque

_POOLED_COPIES = 16  # of the state: the arrays that an update can take before it must allocate
_METHODS = ("direction", "measure", "difference", "differences", "probe", "gradient", "descend")
_FIELDS = (
    ("rng", numba.typeof(np.random.default_rng(0))),
    *((name, numba.int64) for name in ("k", "dim", "memory_", "table_", "pool_", "used_")),
    ("common_seed_", numba.float64),
    # The directions that this update has taken, the first of them, and if that is not yet given.
    *(("taken_", numba.int64), ("first_", numba.float64[::1]), ("is_ahead_", numba.boolean)),
)

_RUN = """
def start(rng, memory, table, pool):
    run = new(OWNER)
    run.rng = uncounted(rng)
    run.memory_, run.table_, run.pool_, run.dim = memory, table, pool, {dim}
    return run

def new_array(run, size):
    if run.used_ + size > {pool}:
        return np.empty(size)
    run.used_ += size
    return carray(floats_at(run.pool_ + 8 * (run.used_ - size)), size)

def copied(run, values, size):
    found = new_array(run, size)
    copy(values, found, size)
    return found

def direction(run):
    if run.is_ahead_:
        run.is_ahead_ = False
        return copied(run, run.first_, {dim})
    assert run.taken_ != {most_directions}, "it takes more fixed directions than at first"
    found = next_direction(run, float(run.taken_))
    if run.taken_ == 0:
        run.first_ = copied(run, found, {dim})
    run.taken_ += 1
    return found

def measure(run, point):
    if isinstance(point[0], (float, int)):
        return measure_one(run, point)
    found = new_array(run, len(point))
    for i in range(len(point)):
        found[i] = measure_one(run, point[i])
    return found

def descend(run, step, vector, slope=1.0):
    run.x_ = descended(run, step, slope, vector)
"""
_ARRAY = """
def get_{field}(run):
    return run.{field}

def set_{field}(run, values):
    assert values.shape == {shape}, "the state must keep its shape"
    run.{field} = copied(run, values.flat, {size}){reshaped}
"""


def _parameters(method: Method) -> tuple[dict[str, str], int]:
    """For each parameter, an expression in the `values` from `begin`; and where those end."""
    found, end = {}, 1
    for name, given in method.parameters.items():
        first, end = end, end + (given.values.size if isinstance(given, Constant) else 1)
        if isinstance(given, Constant):
            found[name] = f"values[{first}:{end}].reshape({given.values.shape})"
        else:
            found[name] = f"{type(given).__name__ * isinstance(given, int)}(values[{first}])"
    return found, end


def _update_text(opaque: Opaque, requests: Requests) -> tuple[str, dict[str, tuple[str, Any]]]:
    """The function `call`, which makes one update; and each state's field, with its type."""
    (opening, places), method = call_opening(opaque), opaque.compilable.method
    dim, length = opaque.shapes[0][0], requests.add_beginning()
    fields, accessors, left = dict[str, tuple[str, Any]](), "", ""
    lines = ["run = borrowed(helper, RUN)", "run.used_ = 0"]
    lines += ["run.common_seed_ = run.rng.random()"] * requests.shares_draws
    lines.append(f"run.k = int(floats_at(address + {places[len(requests.names)]})[0])")
    for i, own in enumerate(requests.names):
        if i and not own.startswith("run."):
            continue
        name, field = (own[4:], f"state{i}_") if i else ("x", "x_")
        shape, size, kept = (
            opaque.shapes[i],
            math.prod(opaque.shapes[i]),
            f"floats_at(address + {places[i]})",
        )
        if not shape:
            fields[name] = name, numba.float64
            lines.append(f"run.{name} = {kept}[0]")
            left += f", run.{name}"
            continue
        fields[name] = field, numba.types.Array(numba.float64, len(shape), "C")
        reshaped = f".reshape({shape})" * (len(shape) > 1)
        accessors += _ARRAY.format(field=field, shape=shape, size=size, reshaped=reshaped)
        lines.append(f"run.{field} = copied(run, {kept}, {size}){reshaped}")
        left += f", run.{field}{'.ravel()' * (len(shape) > 1)}" * (i > 0)
    values, count = _parameters(method)
    zeros, is_ahead = f"carray(floats_at(run.pool_ - {8 * dim}), {dim})", length > count
    first = f"values[{count}:]" if is_ahead else zeros
    numbers = {name: text for name, text in values.items() if "reshape" not in text}
    lines += [
        "values = begin(run)",
        f"run.is_ahead_, run.taken_, run.first_ = {is_ahead}, {int(is_ahead)}, {first}",
        f"rule(run, {', '.join(f'{name}={value}' for name, value in values.items())})",
        f"step, width = {numbers.get('step', 1.0)}, {numbers.get('width', 0.0)}",
        f"found = end(run, run.first_, step, width{left})",
        "copy(found, result, len(found))",
    ]
    return accessors + opening + "".join(f"    {line}\n" for line in lines), fields


def _overload(kind: type, name: str, declare: Any, function: Any) -> None:
    options = {"error_model": "numpy", "no_cfunc_wrapper": True, "boundscheck": False}
    typed = wraps(function.py_func)(lambda *_, **__: function.py_func)
    declare(kind, name, jit_options=options, strict=False)(typed)


def _lower_assignment(kind: type, name: str, setter: Any) -> None:
    """Make `run.name = values` call the setter, which keeps a copy as `Run` does."""

    @lower_setattr(kind, name)
    def assign(context: Any, builder: Any, signature: Any, args: Any) -> None:
        context.compile_internal(builder, setter.py_func, numba.none(*signature.args), args)


@structref.register
class _Owner(numba.types.StructRef):
    """The type of the one counted reference to a run, which Python holds."""


structref.define_boxing(_Owner, structref.StructRefProxy)


class _BorrowedModel(models.StructRefModel):
    """References of this model are not counted. Each count would be an atomic instruction."""

    def traverse(self, builder: Any) -> list[Any]:
        return []


@intrinsic
def _borrowed(_: Any, owner: Any, kind: Any) -> Any:
    """The same run, with another type. It is valid for as long as its owner is."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        run = context.make_helper(builder, signature.return_type)
        run.meminfo = context.make_helper(builder, owner, args[0]).meminfo
        return run._getvalue()

    return kind.instance_type(owner, kind), emit


@intrinsic
def _uncounted(_: Any, rng: Any) -> Any:
    """The same generator, without a reference count. Python must keep it alive."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        same = context.make_helper(builder, rng, args[0])
        same.meminfo = same.meminfo.type(None)
        return same._getvalue()

    return rng(rng), emit


@lru_cache(maxsize=64)
def _compiled(text: str, named: Any, fields: Any, signs: str) -> dict[str, Any]:
    """The text's names, among which is a new type for the run."""
    kind = structref.register(type("CompiledRun", (numba.types.StructRef,), {}))
    register_model(kind)(_BorrowedModel)
    members = [*_FIELDS, *(field for _, field in fields)]
    own = {"RUN": kind(members), "OWNER": _Owner(members), "new": structref.new}
    own |= {"borrowed": _borrowed, "uncounted": _uncounted}
    space = compiled_text(text, ("start", "call"), (*named, *own.items()))
    for name, function in (*zip(_METHODS, _METHODS, strict=True), ("signs", signs)):
        if function in space:
            _overload(kind, name, overload_method, space[function])
    for name, (field, _) in fields:
        if name != field:
            _overload(kind, name, overload_attribute, space[f"get_{field}"])
            _lower_assignment(kind, name, space[f"set_{field}"])
    return space


def compiled_rule(opaque: Opaque) -> CompiledCall:
    """The whole update of the `Recipe` that is `compilable`. Its helper is the run."""
    method, dim = opaque.compilable.method, opaque.shapes[0][0]
    if not all(name.isidentifier() for name in method.parameters):
        raise ValueError("a parameter's name cannot be written in code")
    requests = Requests(opaque, call_opening(opaque)[1])
    requests.add_measurements()
    requests.add_ending()
    update, fields = _update_text(opaque, requests)
    pool = _POOLED_COPIES * sum(map(math.prod, opaque.shapes))
    cycle = opaque.shapes[len(requests.names) + 1]
    text = (
        _RUN.format(dim=dim, pool=pool, most_directions=cycle[0] or -1)
        + f"\n{requests.text}{update}"
    )
    named = {"rule": jitted(method.rule, True), "carray": numba.carray}
    named |= {"reseed": reseed, "state_of": state_of, "restore": restore}
    signs = "direction" if type(method.directions) is Rademacher else "own_signs"
    space = _compiled(text, (*named.items(), *requests.named), tuple(fields.items()), signs)

    def helper(address: int, rng: np.random.Generator) -> tuple[Any, Any]:
        # Zeros lie before the pool. They are the direction of an update that takes none.
        arrays = [np.zeros(requests.scratch), *map(np.copy, requests.arrays), np.zeros(dim + pool)]
        table = np.array([array.ctypes.data for array in arrays], np.int64)
        return space["start"](rng, address, table.ctypes.data, table[-1] + 8 * dim), (arrays, table)

    return CompiledCall(space["call"], helper, text)
