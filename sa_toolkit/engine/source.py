"""`source`: the Numba engine's loop, as Python to read."""

import builtins
import inspect
import keyword
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from sa_toolkit.engine import arguments
from sa_toolkit.engine.callbacks import Callback, callback_for
from sa_toolkit.engine.cases import LoweredCase, lower
from sa_toolkit.engine.code.kernel import Update
from sa_toolkit.engine.njit import draws, primitives
from sa_toolkit.engine.njit.loading import specials_in
from sa_toolkit.engine.njit.loop import kernel_for, print_updates
from sa_toolkit.engine.njit.printer import Memory
from sa_toolkit.engine.recording import Averaging
from sa_toolkit.engine.updates import Recipe
from sa_toolkit.errors import InputError
from sa_toolkit.model.methods import Method
from sa_toolkit.model.problem import Problem
from sa_toolkit.tracing.graph import Node

_MOST_WRITTEN = 400  # entries of an array; a larger one is left for the reader to supply
_WIDTH = 100
_TAKEN = {*vars(draws), *vars(primitives), *vars(builtins), *keyword.kwlist}
_TAKEN |= {"first", "last", "generator", "ahead", "k", "loop", "njit", "cycle"}


class _LiteralMemory(Memory):
    """Numbers are written out, and constant arrays are the module's `constants`."""

    def __init__(self) -> None:
        super().__init__()
        self.constants: dict[int, tuple[str, np.ndarray]] = {}

    def constant(self, node: Node) -> str:
        if node.size > 1:
            return self.table(node.detail)
        return re.sub("inf|nan", r"np.\g<0>", f"({node.detail.item()!r})")

    def table(self, places: np.ndarray) -> str:
        return self.constants.setdefault(id(places), (f"A{len(self.constants) + 1}", places))[0]

    def allocate(self, name: str, size: int, kind: str = "floats") -> None:
        self.define(name, f"np.empty({size}{', np.uint64' * (kind == 'words')})")


def _comment(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent="# ", subsequent_indent=f"# {indent}")


def _array(name: str, values: np.ndarray) -> list[str]:
    if values.size > _MOST_WRITTEN:
        return [f"{name} = ...  # data of shape {values.shape}, flattened"]
    listed = re.sub("inf|nan", r"np.\g<0>", str(values.ravel().tolist()))
    return textwrap.wrap(f"{name} = np.array({listed})", _WIDTH, subsequent_indent="    ")


def _names(wanted: Sequence[str]) -> list[str]:
    """Identifiers like these, which differ from each other and from the printer's own."""
    names: list[str] = []
    for name in wanted:
        name = name if name.isidentifier() else "value"
        while name in _TAKEN or name in names or re.fullmatch(r"[ijm]+|\w*\d", name):
            name += "_"
        names.append(name)
    return names


def _function(name: str, update: Update, names: list[str], memory: _LiteralMemory) -> list[str]:
    memory.definitions = {}
    body = print_updates(update, memory, names)
    used = [own for own in names if own != "cycle" or "cycle[" in "".join(body)]
    head = f"def {name}({', '.join(['first', 'last', 'generator', *used])}):"
    return ["", "", '@njit(nogil=True, error_model="numpy")', head, *memory.lines(), *body]


def _legend(case: LoweredCase, names: list[str]) -> list[str]:
    """What each argument of the loop is."""
    meanings = ["generator: the state of the run's generator, from new_generator(seed, run)"]
    for name, (own, first) in zip(names, case.state.items(), strict=False):
        start = np.array2string(first.ravel(), separator=", ", threshold=8)
        meaning = "the iterate" if own == "iterates" else f"a flat array that starts as {start}"
        meanings.append(f"{name}: {meaning}")
    if case.cycle:
        meanings.append("cycle: a flat table, whose row k has the fixed directions of update k")
    tables = zip(names[len(case.state) + 1 :], case.shapes, strict=True)
    meanings += [f"{name}: a table of {gain}, by k" for name, gain in tables]
    lines = _comment("loop makes the updates from first to last of one run, in place.")
    if case.opening:
        lines += _comment(
            "Before the first update, call begin(1, 1, ...) to draw what is remembered."
        )
    return lines + [line for meaning in meanings for line in _comment(f"  {meaning}", "    ")]


def _imports(text: str) -> list[str]:
    lines, called = ["import numpy as np", "from numba import njit", ""], {"new_generator"}
    called |= set(re.findall(r"(?<![.\w])(\w+)\(", text))
    for module in (draws, primitives):
        defined = vars(module).keys() - (vars(primitives).keys() if module is draws else set())
        if own := sorted(called & defined):
            lines.append(f"from {module.__name__} import {', '.join(own)}")
    if specials := specials_in(text):
        lines += ["from sa_toolkit.engine.njit.loading import special", ""]
    return lines + [f"{name} = special{own}" for name, own in specials.items()]


def _with_calls(case: LoweredCase, callbacks: list[Callback]) -> list[str]:
    """The users' functions, then the code round them just as it is compiled."""
    lines = []
    for i, callback in enumerate(callbacks):
        if not callback.is_compiled:
            raise InputError(f"There is no compiled loop to print: {callback.warning}")
        given: Any = callback.opaque.compilable
        function = given.method.rule if isinstance(given, Recipe) else given.function
        try:
            text = textwrap.dedent(inspect.getsource(function))
        except (OSError, TypeError):
            text = "# Its source cannot be found.\n"
        lines += ["", *_comment(f"call{i} compiles this, with bounds checks."), text]
        lines.append(callback.compiled.text.replace("def call(", f"def call{i}(").strip() + "\n")
    return [*lines, kernel_for(case.update).source]


def source(problem: Problem, method: Method, *, averaging: Averaging | None = None) -> str:
    """The `@njit` loop with which `engine="numba"` simulates a method on a problem, as Python.

    It is a module that can be run. Its statements are the engine's own, with the numbers written
    out, where the engine reads them from an array, and with `a * b + c` for a fused multiply-add.
    If your code branches it is for reading only: it shows that code, and then the code round it.

    Parameters
    ----------
    problem
        What is measured, as for `simulate`.
    method
        The rule that updates the iterate.
    averaging
        With this, the loop also keeps the sums from which averages are taken.

    Examples
    --------
    >>> text = sa.source(sa.Problem.from_expression("x0**2", 1), sa.RobbinsMonro(0.25))
    >>> "for k in range(first, last + 1):" in text
    True
    """
    arguments.check_case(problem, method)
    arguments.check_averaging(averaging, np.iinfo(np.int64).max)
    method.check_fit(problem.dim, 1)
    case = lower(problem, problem.objective.forms(problem.minimizer), method, averaging, False)
    title = [*_comment(f"Method: {method}"), *_comment(f"Problem: {problem}")]
    if case.opaques:
        return "\n".join(title + _with_calls(case, list(map(callback_for, case.opaques))))
    state = ["x", *(name.removeprefix("run.") for name in list(case.state)[1:])]
    tables = [*method.gains, "weight"][: len(case.shapes)]
    names, memory = _names([*state, *tables]), _LiteralMemory()
    names.insert(len(state), "cycle")
    code = _function("begin", case.opening, names, memory) if case.opening else []
    code += _function("loop", case.update, names, memory)
    arrays = [line for constant in memory.constants.values() for line in _array(*constant)]
    head = [*title, "#", *_legend(case, names), "", *_imports("\n".join(code))]
    return "\n".join([*head, *[""] * bool(arrays), *arrays, *code, ""])
