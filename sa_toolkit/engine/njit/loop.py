"""The source of the loop that takes one run through updates, from the graph of one update.

Its kernel has the `Arguments` and the memory of a lane kernel whose groups hold one run each.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from textwrap import indent
from typing import Any

import numpy as np

from sa_toolkit.engine.code import generator
from sa_toolkit.engine.code.kernel import STOP, UPDATES_DONE, Arguments, Kernel, Update
from sa_toolkit.engine.code.plan import domain_of, picks_rows
from sa_toolkit.engine.njit.cutting import cut
from sa_toolkit.engine.njit.loading import compiled_text
from sa_toolkit.engine.njit.printer import FUSED, Memory, Printer
from sa_toolkit.engine.recording import LANES
from sa_toolkit.tracing.graph import Graph, Node

_STACK_VALUES = 4096  # in one function; some systems give a thread little more than 100 kB
_CACHED_VALUES = 2**15  # data of this size stay in a core's own caches, and need no prefetching
_WORK_BETWEEN_STOPS = 2**22  # operations on single numbers: a few milliseconds

# The updates are part of this function, since each level of calls makes Numba optimise them again.
_ADVANCE = """
def advance({arguments}, helpers):
    marks, flags, calls = integers_at(checkpoints), integers_at(control), integers_at(calls)
    start, ending = first, first + updates
    for run in range(begin, end):
        state, row = states + 8 * {rows} * run, integers_at(rows + 8 * {row} * run)
        generator, data = words_at(state), integers_at(rows + 8 * ({row} * run + {gains} + 1))
{opening}
        first, mark = start, due
        while first < ending and flags[{stop}] == 0:
            last = min(first + {stretch}, ending) - 1
            last = marks[mark] if first <= marks[mark] < last else last
{body}
{closing}
            if last == marks[mark]:
                for i in range({recorded}):
                    kept = floats_at(state)[{generator} + i]
                    floats_at(snapshots)[(mark * {recorded} + i) * stride + run] = kept
                mark += 1
            flags[{done}] += last + 1 - first
            first = last + 1
"""


def data_of(graph: Graph, tables: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The arrays whose addresses a function with `AddressedMemory` is given as `data`."""
    constants = graph.details("const")
    numbers = np.array([0.0, *(values.item() for values in constants if values.size == 1)])
    return [numbers, *(np.ascontiguousarray(a) for a in constants if a.size != 1), *tables]


class AddressedMemory(Memory):
    """The constants are data, so that graphs which differ only in those share their code.

    The function has the addresses `data`, of `data_of`; `scratch`, of as many spare floats as this
    says; and `calls`, with `helpers`, of each call's `BoundCall`.
    """

    formulas = FUSED

    def __init__(self, graph: Graph, prefix: str = ""):
        super().__init__()
        constants = [node for node in graph.nodes if node.op == "const"]
        numbers, arrays = ([n for n in constants if (n.size == 1) == is_one] for is_one in (1, 0))
        self._places = {node: i for own in (numbers, arrays) for i, node in enumerate(own, 1)}
        self._calls, self._prefix = [node for node in graph.nodes if node.op == "call"], prefix
        self.tables: list[np.ndarray] = []
        self.scratch, self._room, self._arrays = 0, _STACK_VALUES, 1 + len(arrays)

    def constant(self, node: Node) -> str:
        place = self._places[node]
        if node.size == 1:
            return f"{self.define('c', 'floats_at(data[0])')}[{place}]"
        return self.define(f"A{place}", f"floats_at(data[{place}])")

    def table(self, places: np.ndarray) -> str:
        place = self._arrays + len(self.tables)
        self.tables.append(np.array(places, np.int64, order="C"))
        return self.define(f"A{place}", f"integers_at(data[{place}])")

    def allocate(self, name: str, size: int, kind: str = "floats") -> None:
        if size <= self._room:
            self.definitions[name], self._room = f"local_{kind}({size})", self._room - size
        else:
            self.definitions[name] = f"{kind}_at(scratch + {8 * self.scratch})"
            self.scratch += size

    def call(self, node: Node) -> tuple[str, str, str]:
        i = self._calls.index(node)
        argument = self.define(f"argument{i}", f"floats_at(calls[{i}])")
        result = self.define(f"result{i}", f"floats_at(calls[{i}] + {8 * node.args[0].size})")
        return argument, f"{self._prefix}call{i}(calls[{i}], helpers[{i}])", result


def _prefetch(printer: Printer) -> None:
    """Make the next update's draws on a copy of the generator, and fetch the data they pick."""
    graph = printer.graph
    is_later = graph.downstream(*graph.inputs, *(n for n in graph.nodes if n.op == "call"))
    places = {}
    for node in (node for node in graph.nodes if node.op == "pick"):
        source, place = node.args[0], node.args[1].args[0] if picks_rows(node) else node.args[1]
        is_compact = np.ptp(node.detail) * place.size <= node.size
        is_far = source.op == "const" and source.size > _CACHED_VALUES
        if is_far and is_compact and place not in is_later:
            places[node] = place
    draws = sum(node.size for node in graph.nodes if node.op == "draw")
    if sum(node.size for node in places) < 2 * draws + 1 or graph.details("counter"):
        return  # to draw twice would cost more than it saves
    ahead = printer.nested(graph.only(places.values()), "ahead")
    ahead.comment("Fetch the data that the next update will read.")
    ahead.memory.allocate("ahead", generator.ROWS, "words")
    ahead.line(f"copy(generator, ahead, {generator.ROWS})")
    ahead.compute()
    for node, place in places.items():
        with ahead.over(place.shape) as index:
            span = f"{ahead.number(place, index)}, {node.detail.min()}, {node.detail.max()}"
            ahead.line(f"prefetch({ahead.array(node.args[0])}, {span})")


def print_updates(update: Update, memory: Memory, names: Sequence[str]) -> list[str]:
    """The loop over k. `names` are of the carried arrays, the fixed directions and the gains."""
    graph, printer = update.graph, Printer(update.graph, memory, depth=2)
    k, cycle, *gains = graph.inputs[update.carried :]
    printer.arrays |= zip(graph.inputs[: update.carried], names, strict=False)
    printer.numbers |= {g: f"{name}[k]" for g, name in zip(gains[::-1], names[::-1], strict=False)}
    printer.numbers[k] = "float(k)"
    if cycle.size:
        printer.arrays[cycle] = own = printer.new_array(cycle.size)
        with printer.over((cycle.size,)) as (i,):
            printer.line(f"{own}[{i}] = {names[update.carried]}[{cycle.size} * k + {i}]")
    printer.compute(after_draws=_prefetch)
    for number, shown in enumerate(graph.outputs[update.carried :]):
        printer.store(shown, f"shown{number}[{LANES} * ({shown.size} * k + {{}})]")
    printer.carry(update.carried)
    return ["    for k in range(first, last + 1):", *(printer.lines or ["        pass"])]


@dataclass(frozen=True, eq=False)
class NumbaKernel(Kernel):
    """A kernel whose source is Python. It takes the calls' `helpers` after the `Arguments`."""

    def data(self, graph: Graph) -> list[np.ndarray]:
        return data_of(graph, self.tables)

    def load(self, calls: Sequence[Any]) -> Callable[..., None]:
        """The compiled function, given the compiled function for each of the graph's calls."""
        named = tuple((f"call{i}", function) for i, function in enumerate(calls))
        return compiled_text(self.source, ("advance",), named)["advance"]


@lru_cache(maxsize=256)
def kernel_for(update: Update) -> NumbaKernel:
    """The kernel for one run at a time."""
    graph, memory = update.graph, AddressedMemory(update.graph)
    carried, (_, cycle, *gains) = graph.inputs[: update.carried], graph.inputs[update.carried :]
    # A table's address is where its entry for k = 0 would be.
    tables = [memory.define("directions", f"floats_at(cycle - {8 * cycle.size} * start)")]
    for i in range(len(gains)):
        address = f"gains + 8 * (row[{1 + i}] * updates - start)"
        tables.append(memory.define(f"gain{i}", f"floats_at({address})"))
    for i, shown in enumerate(graph.outputs[update.carried :]):
        lane = f"run % {LANES} - {LANES * shown.size} * start"
        memory.define(f"shown{i}", f"floats_at(integers_at(traces)[{i}] + 8 * ({lane}))")
    names, opening, closing, rows = [f"x{i}" for i in range(len(carried))], [], [], generator.ROWS
    for name, node in zip(names, carried, strict=True):
        memory.allocate(name, node.size)
        kept, rows = f"floats_at(state + {8 * rows})", rows + node.size
        opening.append(f"    copy({kept}, {name}, {node.size})")
        closing.append(f"    copy({name}, {kept}, {node.size})")
    head, *statements = print_updates(update, memory, names + tables)
    body, functions = cut(statements, " " * 8)
    work = sum(math.prod(domain_of(node)) for node in graph.nodes if node.op != "const")
    work *= max(graph.details("counter"), default=1)
    advance = _ADVANCE.format(
        arguments=", ".join(Arguments._fields),
        opening=indent("\n".join(memory.lines() + opening), " " * 4),
        body=indent("\n".join([head, *body]), " " * 8),
        closing=indent("\n".join(closing), " " * 8),
        gains=len(gains),
        rows=rows,
        row=1 + len(gains) + len(data_of(graph, memory.tables)),
        stretch=1 if graph.details("call") else max(1, _WORK_BETWEEN_STOPS // work),
        recorded=update.recorded,
        generator=generator.ROWS,
        stop=STOP,
        done=UPDATES_DONE,
    )
    return NumbaKernel(functions + advance, 1, memory.scratch, memory.tables)
