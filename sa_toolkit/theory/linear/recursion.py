"""Follows the moments of a linear rule over many updates. theory/exact-moments.md says how."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from sa_toolkit.model.checks import Array
from sa_toolkit.theory.linear.estimates import EstimateMoments
from sa_toolkit.theory.linear.form import K, LinearForm
from sa_toolkit.theory.linear.update import StateMoments, advanced

_LARGEST_TABULATED = 300  # rows; beyond this an update's matrix costs more than its formula
_LARGEST_BUILT = 66  # rows; a larger matrix is applied term by term
_MOST_TERM_ENTRIES = 2**19  # in all the terms of the matrix; beyond this they leave the cache
_CHUNK = 4096  # updates whose gains are computed together
_ENTRIES = 2**16  # of the matrices that are built together: they stay in the cache


class _Polynomial:
    """A polynomial in the coefficients that vary. A monomial is a sorted tuple of their numbers."""

    __array_ufunc__ = None  # so that arrays leave their operators to this class

    def __init__(self, terms: dict[tuple[int, ...], Any]):
        self.terms = terms

    def mapped(self, function: Callable[[Any], Any]) -> "_Polynomial":
        return _Polynomial({monomial: function(part) for monomial, part in self.terms.items()})

    @property
    def mT(self) -> "_Polynomial":
        return self.mapped(lambda part: part.mT)

    def __add__(self, other: "_Polynomial") -> "_Polynomial":
        total = dict(self.terms)
        for monomial, part in other.terms.items():
            total[monomial] = total[monomial] + part if monomial in total else part
        return _Polynomial(total)

    def __mul__(self, other: Any) -> "_Polynomial":
        if not isinstance(other, _Polynomial):
            return self.mapped(lambda part: part * other)
        total = _Polynomial({})
        for own, factor in self.terms.items():
            total += _Polynomial(
                {tuple(sorted(own + m)): factor * v for m, v in other.terms.items()}
            )
        return total

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "_Polynomial":
        return self * (1 / divisor)

    def __rmatmul__(self, matrix: Array) -> "_Polynomial":
        return self.mapped(lambda part: matrix @ part)


def _on_polynomials(estimate: EstimateMoments) -> EstimateMoments:
    def second(mean: _Polynomial, moment: _Polynomial) -> _Polynomial:
        no_mean, no_moment = (0 * next(iter(p.terms.values())) for p in (mean, moment))
        return _Polynomial(
            {
                m: estimate.second(mean.terms.get(m, no_mean), moment.terms.get(m, no_moment))
                for m in {**mean.terms, **moment.terms}
            }
        )

    return estimate._replace(second=second)


def _blocks(mean: Array, second: Array, dim: int) -> tuple[list[Array], list[list[Array]]]:
    """The moments of a stacked state, vector by vector."""
    spans = [slice(first, first + dim) for first in range(0, mean.shape[-1], dim)]
    return [mean[..., a, None] for a in spans], [[second[..., a, b] for b in spans] for a in spans]


@dataclass(frozen=True, eq=False)
class _Direct:
    """Advances the moments by the formula itself."""

    form: LinearForm
    estimates: tuple[EstimateMoments, ...]

    def chunk(self, left: int) -> int:
        return max(1, min(left, _CHUNK, 2**27 // self.form.dim**3))

    def advance(self, mean: Array, second: Array, first: int, count: int) -> tuple[Array, Array]:
        A, B, C, D, widths = self.form.at(np.arange(first, first + count))
        moments = StateMoments(*_blocks(mean, second, self.form.dim), 1.0)
        rows = np.concatenate([C, D], -1), np.concatenate([A, B], -1), widths**-2.0
        for coefficients in zip(*(part.tolist() for part in rows), strict=True):
            moments = advanced(moments, self.estimates, *coefficients)
        return np.concatenate(moments.means)[:, 0], np.block(moments.products)


class _Tabulated:
    """Advances the moments as one vector, which each update multiplies by a matrix.

    The vector is the mean, the second moment's upper triangle, and 1. The matrix is the identity
    plus a sum of fixed `terms`, each times a monomial in the coefficients that vary.
    """

    def __init__(self, form: LinearForm, estimates: tuple[EstimateMoments, ...]):
        self.form, length = form, len(form.states) * form.dim
        self._upper = np.triu_indices(length)
        self._places = np.empty((length, length), np.intp)
        self._places[self._upper] = length + np.arange(len(self._upper[0]))
        self._places.T[self._upper] = self._places[self._upper]
        self._factors: dict[sp.Expr, int] = {}
        basis = np.eye(self._places.max() + 2)
        means, products = _blocks(*self._unpacked(basis), form.dim)
        image = advanced(
            StateMoments(
                [_Polynomial({(): mean}) for mean in means],
                [[_Polynomial({(): product}) for product in row] for row in products],
                _Polynomial({(): basis[:, -1, None, None]}),
            ),
            [_on_polynomials(estimate) for estimate in estimates],
            self._rows(form.C.row_join(form.D)),
            self._rows(form.A.row_join(form.B)),
            self._rows(sp.Matrix([form.entries[-len(estimates) :]]).applyfunc(lambda c: c**-2))[0],
        )
        terms: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros(basis.shape))
        terms[()][:-1] -= basis[:-1]
        spans = np.arange(length).reshape(-1, form.dim)
        for a, mean in zip(spans, image.means, strict=True):
            for monomial, part in mean.terms.items():
                terms[monomial][a] += part[..., 0].T
        for i, j in zip(*np.triu_indices(len(spans)), strict=True):
            places = self._places[np.ix_(spans[i], spans[j])]
            for monomial, part in image.products[i][j].terms.items():
                terms[monomial][places] += np.moveaxis(part, 0, -1)
        self._monomials, self.terms = list(terms), np.array(list(terms.values()))

    def _rows(self, matrix: sp.MatrixBase) -> list[list[Any]]:
        return [[self._polynomial(entry) for entry in row] for row in matrix.tolist()]

    def _polynomial(self, entry: sp.Expr) -> Any:
        parameters = self.form.parameters
        fixed = {s: sp.Float(value) for s, value in parameters.items() if isinstance(value, float)}
        if (entry := entry.xreplace(fixed)).is_number:
            return float(entry)
        total = _Polynomial({})
        for part in sp.Add.make_args(entry):
            number, factor = part.as_independent(K, *parameters, as_Add=False)
            monomial = (
                () if factor == 1 else (self._factors.setdefault(factor, len(self._factors)),)
            )
            total += _Polynomial({monomial: float(number)})
        return total

    def _unpacked(self, state: Array) -> tuple[Array, Array]:
        return state[..., : len(self._places)], state[..., self._places]

    def chunk(self, left: int) -> int:
        return min(left, _CHUNK) if self._factors else left

    def advance(self, mean: Array, second: Array, first: int, count: int) -> tuple[Array, Array]:
        state = np.concatenate([mean, second[self._upper], [1.0]])
        if not self._factors and count > _CHUNK:
            power = np.linalg.matrix_power(np.eye(len(state)) + self.terms[0], count)
            if np.isfinite(power).all():
                return self._unpacked(power @ state)
        for start in range(first, first + count, _CHUNK):
            state = self._stepped(state, np.arange(start, min(start + _CHUNK, first + count)))
            if not np.isfinite(state).all():
                break
        return self._unpacked(state)

    def _stepped(self, state: Array, k: np.ndarray) -> Array:
        values, size = self.form.values(tuple(self._factors), k), len(state)
        if not np.isfinite(values).all():
            self.form.at(k)  # it names the update
        weights = np.column_stack([values[:, list(m)].prod(axis=1) for m in self._monomials])
        if size <= _LARGEST_BUILT:
            together, terms = _ENTRIES // size**2, self.terms.reshape(len(self.terms), -1).copy()
            terms[0] += np.eye(size).ravel()
            for first in range(0, len(k), together):
                for matrix in (weights[first : first + together] @ terms).reshape(-1, size, size):
                    state = matrix.dot(state)
            return state
        acts = self.terms[..., :-1].any(axis=(1, 2))  # the other terms only add noise
        linear, forcings = self.terms[acts].reshape(-1, size), self.terms[~acts, :, -1]
        for row, forcing in zip(weights[:, acts], weights[:, ~acts] @ forcings, strict=True):
            state = state + row.dot(linear.dot(state).reshape(-1, size)) + forcing
        return state


class Recursion:
    """The recursion of the mean and the second moment of a form's stacked state."""

    def __init__(self, form: LinearForm, estimates: tuple[EstimateMoments, ...], updates: int):
        length = len(form.states) * form.dim
        size = (length + 1) * (length + 2) // 2
        self._course: _Direct | _Tabulated = _Direct(form, estimates)
        if size <= min(_LARGEST_TABULATED, updates):  # tabulating costs an update for each row
            tabulated = _Tabulated(form, estimates)
            self._course = tabulated if tabulated.terms.size <= _MOST_TERM_ENTRIES else self._course

    def follow(
        self, mean: Array, second: Array, done: int, stop: int, report: Callable[[int], Any]
    ) -> tuple[Array, Array]:
        """The moments after `stop` updates, from those after `done`. It reports progress."""
        while done < stop and np.isfinite(second).all():
            count = self._course.chunk(stop - done)
            mean, second = self._course.advance(mean, second, done + 1, count)
            done += count
            report(count)
        return mean, second
