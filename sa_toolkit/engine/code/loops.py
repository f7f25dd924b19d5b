"""Writes the loops that compute a plan's nodes, within one function."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from sa_toolkit.engine.code import generator
from sa_toolkit.engine.code.elementary import C_NAMES, CHEAP, COSTLY, in_each_lane, maximum, minimum
from sa_toolkit.engine.code.plan import KernelPlan, domain_of, evenly_spaced, unrolls
from sa_toolkit.engine.code.writer import (
    FLOAT,
    MASK,
    WORD,
    FunctionWriter,
    StackSlot,
    fma,
    indices_below,
    pairs_at,
    where,
    with_lane,
)
from sa_toolkit.tracing.graph import REDUCTIONS, Node, Shape

Index = tuple[Any, ...]
"""For each axis, a Python integer or a loop's counter."""

_MOST_LOCAL_ENTRIES, _MOST_LOCAL_BYTES = 32, 2**16
_MOST_PAIRED_LANES = 16  # two sums of more would not fit in the registers
_MASKS = {"where": 1, "logical_and": 2, "logical_or": 2}  # how many first arguments are tests


class Frame(Protocol):
    """Where a function finds what is not its own."""

    code: FunctionWriter
    state: Any

    def address(self, node: Node) -> Any:
        """Of an input, a constant, or a node's place in scratch memory."""

    def spare(self, size: int) -> Any:
        """The address of so many unused rows of lanes."""

    def table(self, places: np.ndarray) -> Any:
        """The address of these integers."""

    def call(self, node: Node, argument: Any, result: Any) -> None:
        """Call a node's opaque function."""


def _affine(offset: Any, strides: Sequence[int], index: Index) -> Any:
    terms = [i if n == 1 else i * n for n, i in zip(strides, index, strict=True) if n]
    fixed = offset + sum(term for term in terms if isinstance(term, int))
    moving = [term for term in terms if not isinstance(term, int)]
    return sum(moving[1:], moving[0] + fixed if fixed else moving[0]) if moving else fixed


def flat(shape: Shape, index: Index) -> Any:
    """The place of an entry in an array's memory."""
    return _affine(0, [math.prod(shape[i + 1 :]) for i in range(len(shape))], index)


def _broadcast(shape: Shape, index: Index) -> Index:
    return tuple(
        0 if n == 1 else i for n, i in zip(shape, index[len(index) - len(shape) :], strict=True)
    )


def _as_number(value: Any) -> Any:
    return where(value, 1.0, 0.0) if value.kind == MASK else value


class Loops:
    """`shared` are the kept nodes that other functions read, so they lie in scratch memory."""

    def __init__(self, plan: KernelPlan, frame: Frame, shared: set[Node]):
        self.plan, self.frame, self.code, self._shared = plan, frame, frame.code, shared
        self._numbers: dict[Node, Any] = {}
        self._local: dict[Node, Any] = {}
        self._room = _MOST_LOCAL_BYTES
        self._known: dict[Any, Any] = {}

    def indices(self, shape: Shape, cost: int) -> Iterator[Index]:
        """Each index of a shape, written out or as loops, for a body of this cost."""
        if unrolls(math.prod(shape), cost):
            yield from itertools.product(*map(range, shape))
            return
        if shape[0] == 1:
            yield from ((0, *rest) for rest in self.indices(shape[1:], cost))
            return
        outer = dict(self._known)
        with self.code.loop(shape[0]) as i:
            yield from ((i, *rest) for rest in self.indices(shape[1:], cost))
        self._known = outer

    def entries(self, node: Node) -> Iterator[tuple[Index, Any]]:
        """Each index of a node, with the number there."""
        self._known = {}
        for index in self.indices(node.shape, self.plan.reading_cost(node) + 1):
            yield index, self.number(node, index)

    def number(self, node: Node, index: Index) -> Any:
        return _as_number(self._entry(node, index))

    def _test(self, node: Node, index: Index) -> Any:
        value = self._entry(node, index)
        return value if value.kind == MASK else value != 0.0

    def _entry(self, node: Node, index: Index) -> Any:
        key = node, *map(str, index)
        if key not in self._known:
            is_stored = node in self.plan.kept or node.op in ("input", "const")
            self._known[key] = (
                self._stored(node, flat(node.shape, index))
                if is_stored
                else self._computed(node, index)
            )
        return self._known[key]

    def memory(self, node: Node) -> Any:
        """The address of a kept node or a leaf."""
        return self._local[node] if node in self._local else self.frame.address(node)

    def _stored(self, node: Node, place: Any) -> Any:
        if node in self._numbers:
            return self._numbers[node]
        return self.code.load(self.memory(node), place, node in self.plan.wide)

    def _place(self, places: np.ndarray, index: Index) -> Any:
        """`places[index]`: by arithmetic if they are evenly spaced, and otherwise from a table."""
        if all(isinstance(i, int) for i in index):
            return int(places[index])
        if spacing := evenly_spaced(places):
            return _affine(*spacing, index)
        return self.code.load(self.frame.table(places), flat(places.shape, index), kind=WORD)

    def _computed(self, node: Node, index: Index) -> Any:
        op, args = self.plan.forms[node]
        if op == "take":
            source = args[0]
            if source in self.plan.kept or source.op in ("input", "const"):
                return self._stored(source, self._place(node.detail, index))
            moving = (i for i, n in zip(index, node.shape, strict=True) if n != 1)
            return self._entry(source, tuple(0 if n == 1 else next(moving) for n in source.shape))
        if op == "pick":
            return self._picked(node, index)
        if op in REDUCTIONS:
            return self._reduced(node, [index])[0]
        values = [
            (self._test if i < _MASKS.get(op, 0) else self.number)(
                arg, _broadcast(arg.shape, index)
            )
            for i, arg in enumerate(args)
        ]
        if op in CHEAP:
            return CHEAP[op](*values)
        values = self.code.alike(*values)
        if op in C_NAMES and node in self.plan.literal:
            return in_each_lane(C_NAMES[op], *values)
        return (
            self.code.subroutine(f"lanes_{op}", COSTLY[op], *values)
            if self.plan.is_cut
            else COSTLY[op](*values)
        )

    def _reduced(self, node: Node, indices: Sequence[Index]) -> list[Any]:
        """Some entries of a reduction, from one loop."""
        domain, axes = domain_of(node), node.detail
        first = {"max": -math.inf, "min": math.inf}.get(node.op, -0.0)
        totals = [StackSlot(self.code.value(first, FLOAT, node in self.plan.wide)) for _ in indices]
        combine: Callable[..., Any] = {"dot": fma, "max": maximum, "min": minimum}.get(
            node.op, CHEAP["add"]
        )
        cost = 1 + sum(map(self.plan.reading_cost, dict.fromkeys(node.args)))
        for inner in self._in_pairs(node, tuple(domain[axis] for axis in axes), cost):
            for index, total in zip(indices, totals, strict=True):
                kept, summed = iter(index), iter(inner)
                whole = tuple(next(summed if axis in axes else kept) for axis in range(len(domain)))
                terms = [self.number(arg, _broadcast(arg.shape, whole)) for arg in node.args]
                total.set(combine(*terms, total.get()))
        return [total.get() for total in totals]

    def _in_pairs(self, node: Node, shape: Shape, cost: int) -> Iterator[Index]:
        """The `indices` of a node's loop. Of a long product within it, two rows are taken at once.

        One row's sum is a chain of multiply-adds, which keeps only half the processor busy.
        """
        product = self.plan.long_product_in(node, shape)
        if product is None or self.code.lanes > _MOST_PAIRED_LANES:
            yield from self.indices(shape, cost)
            return
        outer = dict(self._known)
        with self.code.loop(shape[0] // 2) as half:
            pair = [(2 * half,), (2 * half + 1,)]
            for (row,), total in zip(pair, self._reduced(product, pair), strict=True):
                self._known[product, str(row)] = total
            yield from pair
        self._known = outer
        yield from [(shape[0] - 1,)] * (shape[0] % 2)

    def _picked(self, node: Node, index: Index) -> Any:
        """The entry at a place that is in range, or else NaN. Nothing outside is ever read."""
        source, place = node.args[0], self.number(node.args[1], index)
        code, wide, fixed = self.code, source in self.plan.wide, self._place(node.detail, index)
        limit = int(source.size - node.detail.max())
        key = place.name, limit
        if key not in self._known:
            self._known[key] = (place >= 0.0) & (place < float(limit)), indices_below(place, limit)
        valid, wholes = self._known[key]
        if source in self._numbers:
            return where(valid, _as_number(self._numbers[source]), math.nan)
        found, memory = place, code.skip(self.memory(source), fixed, wide)
        if not place.wide:
            return where(valid, code.load(memory, wholes[0], wide), math.nan)
        if isinstance(fixed, int) and not wide and np.isin(fixed ^ 1, node.detail):
            if (pair := (source, *key, fixed // 2)) not in self._known:
                first = code.skip(self.memory(source), fixed & ~1)
                self._known[pair] = pairs_at([code.skip(first, whole) for whole in wholes])
            return where(valid, self._known[pair][fixed % 2], math.nan)
        for lane, whole in enumerate(wholes):
            row = code.skip(memory, whole, wide)
            found = with_lane(found, lane, code.load(row, lane if wide else 0))
        return where(valid, found, math.nan)

    def reserve(self, node: Node) -> Callable[[Any, Any], None]:
        """Find a kept node a home, and give what puts a value at a flat place in it."""
        wide, is_own = node in self.plan.wide, node not in self._shared
        by_address = ("call", "scatter", "stack")
        if is_own and node.size == 1 and node.op not in by_address:
            return lambda place, value: self._numbers.update({node: value})
        size = 8 * node.size * (self.code.lanes if wide else 1)
        if is_own and node.size <= _MOST_LOCAL_ENTRIES and size <= self._room:
            self._local[node], self._room = self.code.allocate(node.size, wide), self._room - size
        memory = self.memory(node)
        return lambda place, value: self.code.store(
            _as_number(self.code.value(value, FLOAT, wide)), memory, place
        )

    def compute(self, node: Node) -> None:
        """Compute a kept node."""
        put, self._known = self.reserve(node), {}
        if node.op == "draw":
            generator.draw(self.frame.state, node.detail, node.size, put)
        elif node.op == "call":
            argument = self.frame.spare(node.args[0].size)
            for index, value in self.entries(node.args[0]):
                self.code.store(self.code.value(value, FLOAT, True), argument, index[0])
            self.frame.call(node, argument, self.memory(node))
        elif node.op == "scatter":
            self._scatter(node, put)
        else:
            for index in self._in_pairs(node, node.shape, self.plan.costs[node] + 1):
                put(flat(node.shape, index), self._computed(node, index))

    def _scatter(self, node: Node, put: Callable[[Any, Any], None]) -> None:
        touched, adds, is_cleared = np.zeros(node.size, bool), [], False
        for places in node.detail:
            is_fresh = not touched[places].any() and len(np.unique(places)) == places.size
            is_cleared |= not (is_fresh or touched[places].all())
            adds.append(not is_fresh)
            touched[places] = True
        if is_cleared or not touched.all():
            for (i,) in self.indices((node.size,), 1):
                put(i, 0.0)
        for part, places, is_added in zip(node.args, node.detail, adds, strict=True):
            for index, value in self.entries(part):
                place = self._place(places, index)
                put(place, self._stored(node, place) + value if is_added else value)
