"""What each node of a rule's graph is, as an array of entries of the algebra."""

from functools import reduce
from typing import Any

import numpy as np
import sympy as sp

from sa_toolkit.model.perturbations import Gaussian, Perturbation, Rademacher, Sphere, Uniform
from sa_toolkit.theory.linear.algebra import (
    ONE,
    Algebra,
    Terms,
    atoms_of,
    collected,
    rational,
    scalar_of,
    term,
)
from sa_toolkit.theory.linear.form import K
from sa_toolkit.theory.linear.trace import NotLinear, RuleTrace
from sa_toolkit.tracing.graph import Node
from sa_toolkit.tracing.operations import ELEMENTWISE

MIXES = "it mixes the coordinates of a vector, as a norm or a matrix does"
_DRAWS = {"signs": Rademacher(), "normal": Gaussian(), "signed": Uniform(), "unit": Uniform()}


class ArrayEntry:
    """One number of an array. `axis` is the coordinate at which its vectors are read, if any."""

    __slots__ = ("axis", "terms")

    def __init__(self, terms: Terms, axis: int | None = None):
        self.terms, self.axis = terms, axis


class Propagation:
    """The entries of the nodes that are asked for, and the meaning of their atoms.

    Attributes
    ----------
    states
        For the atom of each state vector, the name of its state and its row there.
    requests
        For the atom of each measurement, gradient or set of differences: its node, and its row.
    laws
        The law of each product of atoms that is a direction.
    sources
        For each such product, the draw that it is made from.
    """

    def __init__(self, trace: RuleTrace, perturbation: Perturbation, dim: int):
        self.algebra, self._dim, self._perturbation = Algebra(), dim, perturbation
        self.states: dict[sp.Symbol, tuple[str, int]] = {}
        self.requests: dict[sp.Symbol, tuple[Node, int]] = {}
        self.laws: dict[sp.Expr, Perturbation] = {}
        self.sources: dict[sp.Expr, sp.Symbol] = {}
        self._vectors: set[sp.Symbol] = set()
        self._lengths: dict[sp.Expr, sp.Symbol] = {}
        self._names = {node: name for name, node in trace.before.items()}
        self._results: dict[tuple[Any, ...], tuple[Terms, bool]] = {}
        scalars = {node: sp.Symbol(name, real=True) for name, node in trace.parameters.items()}
        self._found = {
            node: np.array(ArrayEntry(term(symbol)))
            for node, symbol in {**scalars, trace.k: K}.items()
        }

    def entries(self, wanted: Node) -> np.ndarray:
        """The entries of a node, in its shape."""
        needed, waiting = set(), [wanted]
        while waiting:
            if (node := waiting.pop()) not in needed and node not in self._found:
                needed.add(node)
                waiting += node.args
        for node in sorted(needed, key=lambda node: node.place):
            try:
                found = self._evaluated(node, *(self._found[arg] for arg in node.args))
            except NotLinear as fault:
                raise NotLinear(fault.reason, node) from None
            self._found[node] = np.asarray(found, object).reshape(node.shape)
        return self._found[wanted]

    def _evaluated(self, node: Node, *args: np.ndarray) -> Any:
        op, detail = node.op, node.detail
        if op in ELEMENTWISE:
            return self._each(op, *args)
        if op == "const":
            values, places = np.unique(detail, return_inverse=True)
            return np.array([ArrayEntry(term(rational(float(value)))) for value in values])[places]
        if op == "take":
            return args[0].ravel()[detail]
        if op == "scatter":
            total = np.full(node.size, ArrayEntry(frozenset()))
            for part, places in zip(args, detail, strict=True):
                spread = np.broadcast_to(part, places.shape)
                for place, entry in zip(places.flat, spread.flat, strict=True):
                    total[place] = self._one("add", total[place], entry)
            return total
        if op in ("sum", "dot"):
            return self._sum(self._each("multiply", *args) if op == "dot" else args[0], detail)
        if op == "pick" and args[0].size == 2:  # as in a choice between -1 and 1
            places = self._each("add", args[1], self._evaluated(_constant(detail)))
            return self._each("where", places, *args[0].ravel()[::-1])
        if op in ("input", "draw", "direction", "measure", "gradient", "differences"):
            return self._atoms(node)
        raise NotLinear(MIXES if op in ("max", "min") else "it looks up or sorts computed values")

    def _each(self, op: str, *args: Any) -> Any:
        return np.frompyfunc(lambda *entries: self._one(op, *entries), len(args), 1)(*args)

    def _one(self, op: str, *entries: ArrayEntry) -> ArrayEntry:
        key = op, *(entry.terms for entry in entries)
        if key not in self._results:
            terms = self.algebra.apply(op, *(entry.terms for entry in entries))
            self._results[key] = terms, bool(atoms_of(terms) & self._vectors)
        terms, has_vector = self._results[key]
        axes = {entry.axis for entry in entries} - {None}
        if len(axes) > 1:
            raise NotLinear(MIXES)
        return ArrayEntry(terms, axes.pop() if has_vector else None)

    def _sum(self, array: Any, axes: tuple[int, ...]) -> list[ArrayEntry]:
        kept = np.ndim(array) - len(axes)
        moved = np.moveaxis(np.asarray(array, object), axes, range(kept, np.ndim(array)))
        rows = moved.reshape(int(np.prod(moved.shape[:kept])), -1)
        return [
            self._squared_length(row) or reduce(lambda a, b: self._one("add", a, b), row)
            for row in rows
        ]

    def _squared_length(self, row: np.ndarray) -> ArrayEntry | None:
        """The sum, if this row holds the squares of all the coordinates of a Gaussian draw."""
        terms = row[0].terms
        if len(terms) != 1 or [(e.terms, e.axis) for e in row] != [
            (terms, axis) for axis in range(self._dim)
        ]:
            return None
        ((square, factor),) = terms
        return (
            ArrayEntry(term(factor, self._lengths[square] ** 2))
            if square in self._lengths
            else None
        )

    def _atoms(self, node: Node) -> list[ArrayEntry]:
        """New atoms: one for each measurement, or else one for each vector in the node."""
        if node.op == "measure":
            return [ArrayEntry(self._atom(node, row, False)) for row in range(node.size)]
        if (node.shape or (1,))[-1] != self._dim:
            if node.op == "draw":
                raise NotLinear("it draws random numbers that are not a direction")
            raise NotLinear(
                f"its state {self._names[node]} is not a vector; write a coefficient that changes "
                "as a gain, or as a formula in run.k"
            )
        vectors = [self._atom(node, row, True) for row in range(node.size // self._dim)]
        return [ArrayEntry(terms, axis) for terms in vectors for axis in range(self._dim)]

    def _atom(self, node: Node, row: int, is_vector: bool) -> Terms:
        atom = sp.Symbol(f"{node.op}{node.place}_{row}", real=True)
        if is_vector:
            self._vectors.add(atom)
        if node.op == "direction":
            self._declare(atom, self._perturbation, atom)
        elif node.op == "draw":
            return self._drawn(atom, node.detail)
        else:
            self.algebra.data.add(atom)
            if node.op == "input":
                self.states[atom] = self._names[node], row
            else:
                self.requests[atom] = node, row
        return term(1, atom)

    def _declare(self, direction: sp.Expr, law: Perturbation, source: sp.Symbol) -> None:
        self.laws[direction], self.sources[direction] = law, source

    def _drawn(self, atom: sp.Symbol, law: str) -> Terms:
        if law not in _DRAWS:
            raise NotLinear("it draws from a law whose moments are not known here")
        sign = atom if law == "signs" else sp.Symbol(f"sign_{atom}", real=True)
        self._declare(atom, _DRAWS[law], atom)
        self._declare(sign, Rademacher(), atom)
        self._vectors.add(sign)
        self.algebra.sign_of |= {atom: sign, sign: sign}
        if law == "normal":
            length = self._lengths[atom**2] = sp.Symbol(f"length_{atom}", positive=True)
            self._declare(atom / length, Sphere(), atom)
        elif law != "signs":
            self.algebra.uniform.add(atom)
        return collected([(ONE, ONE / 2), (atom, ONE / 2)]) if law == "unit" else term(1, atom)

    def scalar(self, node: Node) -> sp.Expr:
        """The value of a node that must be one number, in the parameters and k alone."""
        found = {entry.terms for entry in self.entries(node).flat}
        if len(found) > 1 or atoms_of(*found):
            raise NotLinear("its width depends on the iterate, or differs between variables", node)
        return scalar_of(found.pop())


def _constant(values: np.ndarray) -> Node:
    return Node("const", (), values.shape, values, 0)
