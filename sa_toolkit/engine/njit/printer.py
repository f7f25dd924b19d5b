"""Prints the statements that compute a graph for one run, as Python for Numba.

Every array is flat. The text holds only numbers and names of our own, besides any names that the
caller gives to the inputs.
"""

import ast
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from sa_toolkit.engine.code.plan import (
    KernelPlan,
    domain_of,
    evenly_spaced,
    only_adds_axes,
    picks_rows,
)
from sa_toolkit.tracing.graph import REDUCTIONS, Graph, Node, Shape
from sa_toolkit.tracing.operations import FROM_SCIPY, TESTS

Index = tuple[str, ...]
"""For each axis, the name of a loop's counter, or "0"."""

_LONGEST_EXPRESSION = 60  # characters; a longer one gets a line of its own
_LONGEST_UNROLLED = 64  # the compiler writes out a loop of fewer turns, where it should vectorise
_COUNTERS = "ijm"
_CONDITIONS = {"where": 1, "logical_and": 2, "logical_or": 2}  # how many first arguments are tests
_OPERATORS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "less": "<"}
_OPERATORS |= {"less_equal": "<=", "equal": "==", "not_equal": "!="}
_OPERATORS |= {"logical_and": "&", "logical_or": "|"}
_FORMULAS = {op: f"({{}} {sign} {{}})" for op, sign in _OPERATORS.items()} | {
    "negative": "(-{})",
    "multiply_add": "({2} + {0} * {1})",
    "multiply_subtract": "({} * {} - {})",
    "subtract_product": "({2} - {0} * {1})",
    "length": "np.sqrt({})",
    "where": "where({}, {}, {})",
    "times": "where({0} == 0.0, 0.0, {0} * {1})",
    "guard": "where({} >= 0.0, 1.0, np.nan)",
    "count": "count({}, {}, {}, {}, {})",
}
FUSED = _FORMULAS | {
    "multiply_add": "multiply_add({}, {}, {})",
    "multiply_subtract": "multiply_add({}, {}, -{})",
    "subtract_product": "multiply_add(-{}, {}, {})",
}
"""Formulas that round a product and a sum once, as the lane engine does."""
_FOLDS = {
    "sum": ("0.0", "add_product({}, {}, 1.0)"),
    "dot": ("0.0", "add_product({}, {}, {})"),
    "max": ("-np.inf", "np.maximum({}, {})"),
    "min": ("np.inf", "np.minimum({}, {})"),
}


def _sums_rows(node: Node) -> bool:
    """Whether a reduction leaves its last axis, along which the inner loop then runs."""
    if node.op not in REDUCTIONS:
        return False
    long_axes = [axis for axis, length in enumerate(domain_of(node)) if length > 1]
    return bool(long_axes) and long_axes[-1] not in node.detail


class RowPlan(KernelPlan):
    """A plan for one run at a time. Rows of data are read where they lie, and summed whole."""

    def _choose_kept(self) -> set[Node]:
        kept = super()._choose_kept() | set(filter(_sums_rows, self.nodes))
        return {node for node in kept if not picks_rows(node) or self.needs_address(node)}

    def needs_address(self, node: Node) -> bool:
        """Whether a node is read at places other than its own indices."""
        return any(
            (r.op == "take" and not only_adds_axes(r)) or (r.op == "pick" and r.args[0] is node)
            for r in filter(None, self.readers[node])
        )


def _affine(first: int, strides: Sequence[int], index: Index) -> str:
    pairs = zip(strides, index, strict=True)
    terms = [i if n == 1 else f"{n} * {i}" for n, i in pairs if n and i != "0"]
    return " + ".join(terms + [str(first)] * (first != 0 or not terms))


def flat(shape: Shape, index: Index) -> str:
    """The place of an entry in an array."""
    return _affine(0, [math.prod(shape[i + 1 :]) for i in range(len(shape))], index)


def _broadcast(shape: Shape, index: Index) -> Index:
    own = index[len(index) - len(shape) :]
    return tuple("0" if n == 1 else i for n, i in zip(shape, own, strict=True))


class Memory:
    """Says where a printed function's arrays lie, and gives out its names and its `formulas`."""

    formulas = _FORMULAS

    def __init__(self) -> None:
        self.definitions: dict[str, str] = {}
        self.numbering = itertools.count(1)

    def define(self, name: str, expression: str) -> str:
        """Give the name to this expression, and return it."""
        self.definitions[name] = expression
        return name

    def lines(self) -> list[str]:
        """The `definitions`, which go before the function's statements."""
        return [f"    {name} = {expression}" for name, expression in self.definitions.items()]

    def constant(self, node: Node) -> str:
        """The name of a constant array, or an expression for a constant number."""
        raise NotImplementedError

    def table(self, places: np.ndarray) -> str:
        """The name of these integers."""
        raise NotImplementedError

    def allocate(self, name: str, size: int, kind: str = "floats") -> None:
        """Give the name to a new array of "floats" or of "words"."""
        raise NotImplementedError

    def call(self, node: Node) -> tuple[str, str, str]:
        """For a call: the name of its argument, the statement, and the name of its result."""
        raise NotImplementedError


class Printer:
    """The statements of one function, in `lines`. The caller says what each input is called.

    Attributes
    ----------
    arrays
        The name of each node that is an array in memory.
    numbers
        An expression for each node that is a single number.
    """

    def __init__(self, graph: Graph, memory: Memory, depth: int = 1, generator: str = "generator"):
        self.graph, self.memory, self.plan = graph, memory, RowPlan(graph, ())
        self.arrays: dict[Node, str] = {}
        self.numbers: dict[Node, str] = {}
        self.lines: list[str] = []
        self._depth, self._loops, self._generator = depth, 0, generator
        self._known: dict[tuple[Node, Index], str] = {}

    def line(self, statement: str) -> None:
        """Add a statement, without needless brackets."""
        self.lines.append("    " * (self._depth + self._loops) + ast.unparse(ast.parse(statement)))

    def comment(self, text: str) -> None:
        self.lines.append(f"{'    ' * self._depth}# {text}")

    def nested(self, graph: Graph, generator: str) -> "Printer":
        """A printer for a part of the graph, with another generator, that adds to these lines."""
        inner = Printer(graph, self.memory, self._depth, generator)
        inner.lines = self.lines
        return inner

    def _name(self, stem: str = "t") -> str:
        return f"{stem}{next(self.memory.numbering)}"

    def _named(self, expression: str) -> str:
        if expression.isidentifier():
            return expression
        self.line(f"{(name := self._name())} = {expression}")
        return name

    def new_array(self, size: int, stem: str = "t") -> str:
        self.memory.allocate(name := self._name(stem), size)
        return name

    @contextmanager
    def over(self, shape: Shape) -> Iterator[Index]:
        """Within this, statements are repeated for each index of the shape."""
        outer, known, index = self._loops, dict(self._known), []
        for length in shape:
            index.append(
                "0" if length == 1 else _COUNTERS[self._loops % 3] * (1 + self._loops // 3)
            )
            if length != 1:
                indent = "    " * (self._depth + self._loops)
                self.lines.append(f"{indent}for {index[-1]} in range({length}):")
                self._loops += 1
        yield tuple(index)
        self._loops, self._known = outer, known

    def number(self, node: Node, index: Index) -> str:
        """An expression for one entry of a node."""
        found = self._entry(node, index)
        return f"where({found}, 1.0, 0.0)" if self._is_test(node) else found

    def _test(self, node: Node, index: Index) -> str:
        found = self._entry(node, index)
        return found if self._is_test(node) else f"({found} != 0.0)"

    def _is_stored(self, node: Node) -> bool:
        return node in self.arrays or node in self.numbers or node.op == "const"

    def _is_test(self, node: Node) -> bool:
        return node.op in TESTS and not self._is_stored(node)

    def _stored(self, node: Node, place: str) -> str:
        if node.op == "const" and node.size == 1:
            return self.memory.constant(node)
        return self.numbers.get(node) or f"{self.array(node)}[{place}]"

    def array(self, node: Node) -> str:
        """The name of a stored node, as an array."""
        if node in self.arrays:
            return self.arrays[node]
        if node.size > 1:
            return self.memory.constant(node)
        self.line(f"{(name := self.new_array(1))}[0] = {self._stored(node, '0')}")
        return name

    def _entry(self, node: Node, index: Index) -> str:
        if self._is_stored(node):
            return self._stored(node, flat(node.shape, index))
        if (found := self._known.get((node, index))) is None:
            found = self._computed(node, index)
            found = self._named(found) if len(found) > _LONGEST_EXPRESSION else found
            self._known[node, index] = found
        return found

    def _place(self, places: np.ndarray, index: Index) -> str:
        """`places[index]`: by arithmetic if they are evenly spaced, and otherwise from a table."""
        if spacing := evenly_spaced(places):
            return _affine(*spacing, index)
        return f"{self.memory.table(places)}[{flat(places.shape, index)}]"

    def _computed(self, node: Node, index: Index) -> str:
        op, args = self.plan.forms[node]
        if op == "take" and self._is_stored(args[0]):
            return self._stored(args[0], self._place(node.detail, index))
        if op == "take":  # it only adds axes of length 1
            moving = (i for i, n in zip(index, node.shape, strict=True) if n != 1)
            return self.number(
                args[0], tuple("0" if n == 1 else next(moving) for n in args[0].shape)
            )
        if op == "pick":
            place, offset = self.number(args[1], index), self._place(node.detail, index)
            limit = args[0].size - node.detail.max()
            return f"pick({self.array(args[0])}, {place}, {offset}, {limit})"
        if op in REDUCTIONS:
            return self._reduced(node, index)
        values = self._operands(args, index, _CONDITIONS.get(op, 0))
        if op in FROM_SCIPY:
            return f"scipy_{op}_{len(values)}({', '.join(values)}, 0)"
        formula = self.memory.formulas.get(op)
        return formula.format(*values) if formula else f"np.{op}({', '.join(values)})"

    def _operands(self, args: Sequence[Node], index: Index, tests: int = 0) -> list[str]:
        own = [(arg, _broadcast(arg.shape, index)) for arg in args]
        for key in own:
            if own.count(key) > 1 and not self._is_stored(key[0]):
                self._known[key] = self._named(self._entry(*key))
        return [(self._test if i < tests else self.number)(*key) for i, key in enumerate(own)]

    def _fold(self, node: Node, total: str, index: Index) -> None:
        terms = self._operands(node.args, index)
        self.line(f"{total} = {_FOLDS[node.op][1].format(total, *terms)}")

    def _short_rows(self, node: Node) -> tuple[Node, Node] | None:
        """If a node is a product of short, whole rows of data: their pick, and the other factor."""
        domain = domain_of(node)
        if node.op == "dot" and len(domain) == 2 and 1 < domain[1] <= _LONGEST_UNROLLED:
            for rows, other in (node.args, node.args[::-1]):
                is_whole = picks_rows(rows) and (np.diff(rows.detail) == 1).all()
                if is_whole and rows.shape == domain and not np.ptp(rows.args[1].detail, 1).any():
                    return rows, other
        return None

    def _row(self, rows: Node, i: str) -> tuple[str, str]:
        """The arguments that say where a row starts; and a factor that is NaN if it is outside."""
        start, valid, data = self._name("start"), self._name("valid"), rows.args[0]
        place, limit = self.number(rows.args[1], (i, "0")), data.size - rows.detail.max()
        self.line(f"{start}, {valid} = row_start({place}, {limit})")
        offset = self._place(rows.detail[:, 0], (i,))
        return f"{self.array(data)}, {start}" + f" + {offset}" * (offset != "0"), valid

    def _sum_rows(self, node: Node) -> None:
        self._fill(name := self.new_array(node.size, "sum"), node.size, _FOLDS[node.op][0])
        rows, other = self._short_rows(node) or (None, node)
        if rows and node.detail == (0,) and other.shape == (rows.shape[0], 1):
            with self.over(rows.shape[:1]) as (i,):
                (row, valid), factor = self._row(rows, i), self.number(other, (i, "0"))
                self.line(f"add_row({name}, {valid} * {factor}, {row}, {node.size})")
        else:
            with self.over(domain_of(node)) as index:
                own = tuple(i for axis, i in enumerate(index) if axis not in node.detail)
                self._fold(node, f"{name}[{flat(node.shape, own)}]", index)
        self.arrays[node] = name

    def _reduced(self, node: Node, index: Index) -> str:
        domain, axes = domain_of(node), node.detail
        rows, other = self._short_rows(node) or (None, node)
        is_vector = axes == (1,) and other.shape[-1:] == (other.size,) == domain[1:]
        other = other.args[0] if other.op == "take" and only_adds_axes(other) else other
        if rows and is_vector and other in self.arrays:
            row, valid = self._row(rows, *index)
            return f"({valid} * dot_row({row}, {self.arrays[other]}, {domain[1]}))"
        self.line(f"{(total := self._name('sum'))} = {_FOLDS[node.op][0]}")
        with self.over(tuple(domain[axis] for axis in axes)) as inner:
            kept, summed = iter(index), iter(inner)
            whole = tuple(next(summed if axis in axes else kept) for axis in range(len(domain)))
            self._fold(node, total, whole)
        return total

    def _fill(self, name: str, size: int, value: str) -> None:
        with self.over((size,)) as (i,):
            self.line(f"{name}[{i}] = {value}")

    def store(self, node: Node, target: str) -> None:
        """Assign each entry of a node to `target`, in which `{}` stands for the entry's place."""
        with self.over(node.shape) as index:
            self.line(f"{target.format(flat(node.shape, index))} = {self.number(node, index)}")

    def compute(self, after_draws: Callable[["Printer"], None] = lambda _: None) -> None:
        """Compute every kept node, after which the outputs can be read."""
        last_draw = [node for node in self.plan.nodes if node.op == "draw"][-1:]
        with ExitStack() as repeated:
            for node in filter(self.plan.kept.__contains__, self.plan.nodes):
                if node.op == "counter":
                    (row,) = repeated.enter_context(self.over((node.detail,)))
                    self.numbers[node] = f"float({row})"
                elif node.op == "stack":
                    self.arrays[node] = name = self.new_array(node.size)
                    self.store(node.args[0], f"{name}[{node.args[0].size} * {row} + {{}}]")
                    repeated.close()
                elif node.size:
                    self._keep(node)
                if node in last_draw:
                    after_draws(self)

    def _keep(self, node: Node) -> None:
        if node.op == "call":
            argument, statement, self.arrays[node] = self.memory.call(node)
            self.store(node.args[0], f"{argument}[{{}}]")
            self.line(statement)
        elif node.op == "draw":
            self._draw(node)
        elif node.op == "scatter":
            self._scatter(node)
        elif _sums_rows(node):
            self._sum_rows(node)
        elif node.size == 1:
            self.numbers[node] = self._named(self.number(node, ("0",) * len(node.shape)))
        else:
            self.store(node, f"{(name := self.new_array(node.size))}[{{}}]")
            self.arrays[node] = name

    def _draw(self, node: Node) -> None:
        law, is_whole = node.detail, node.detail in ("signs", "polar")
        if node.size == 1 and not is_whole:
            self.numbers[node] = self._name(law)
            self.line(f"{self.numbers[node]} = {law}({self._generator})")
            return
        self.arrays[node] = name = self.new_array(node.size, law)
        if is_whole:
            self.line(f"draw_{law}({self._generator}, {name}, {node.size})")
        else:
            self._fill(name, node.size, f"{law}({self._generator})")

    def _scatter(self, node: Node) -> None:
        name, every = self.new_array(node.size), np.concatenate(node.detail, axis=None)
        is_one_each = np.array_equal(np.sort(every), np.arange(node.size))
        if not is_one_each:
            self._fill(name, node.size, "0.0")
        for part, places in zip(node.args, node.detail, strict=True):
            with self.over(part.shape) as index:
                target = f"{name}[{self._place(places, index)}]"
                self.line(f"{target} {'=' if is_one_each else '+='} {self.number(part, index)}")
        self.arrays[node] = name

    def carry(self, count: int) -> None:
        """Overwrite the first `count` inputs with the first outputs."""
        staged, direct = self.plan.assignments(self.graph.inputs[:count], self.graph.outputs)
        spares = [self.new_array(old.size) for old, _ in staged]
        for (_, new), spare in zip(staged, spares, strict=True):
            self.store(new, f"{spare}[{{}}]")
        for old, new in direct:
            self.store(new, f"{self.arrays[old]}[{{}}]")
        for (old, _), spare in zip(staged, spares, strict=True):
            self.line(f"copy({spare}, {self.arrays[old]}, {old.size})")
