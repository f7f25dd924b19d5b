"""The stationary error and the stability conditions of a linear form on an isotropic quadratic.

There the traces of the second moments follow a recursion of their own, whose coefficients are
polynomials in the gains. theory/exact-moments.md has the proof.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.polys.rings import sring

from sa_toolkit.theory.linear.estimates import EstimateMoments
from sa_toolkit.theory.linear.update import StateMoments, advanced

# The work is limited by counts and not by a clock, so that every machine gives the same answer.
_MOST_PRODUCTS = 4_000_000  # of two terms, in all the determinants: some seconds
_MOST_FACTORED = 400  # terms in a polynomial that is factored; no paper would print a longer one
_MOST_STATES = 5  # with more, even writing out the recursion takes too long


class TooLong(Exception):
    """The formulas are too long to be found in some seconds."""


class IsotropicEstimate(NamedTuple):
    """An estimate g at a point whose gradient is u.

    Its mean is `slope * u`, and the mean of `|g|²` is `amplification * |u|² + noise`.
    """

    slope: sp.Expr
    amplification: sp.Expr
    noise: sp.Expr


class _Determinants:
    """Bareiss's fraction-free elimination, under one limit on the work of all its calls."""

    def __init__(self) -> None:
        self._work = 0

    def __call__(self, matrix: sp.Matrix) -> sp.Expr:
        size = matrix.rows
        _, entries = sring(list(matrix), domain=sp.QQ)
        rows = [entries[i * size : (i + 1) * size] for i in range(size)]
        previous, sign = 1, 1
        while len(rows) > 1:
            usable = [i for i, row in enumerate(rows) if row[0]]
            if not usable:
                return sp.S.Zero
            place = min(usable, key=lambda i: len(rows[i][0]))
            (pivot, *top), sign = rows.pop(place), sign * (-1) ** place
            for row in rows:
                for j, above in enumerate(top, 1):
                    self._spend(len(pivot) * len(row[j]) + len(row[0]) * len(above))
                    found = pivot * row[j] - row[0] * above
                    # Each term of the quotient takes a pass over what is left of the dividend.
                    self._spend(len(found) ** 2 // 64 if previous != 1 else 0)
                    row[j] = found if previous == 1 else found.exquo(previous)
                del row[0]
            previous = pivot
        if len(rows[0][0]) > _MOST_FACTORED:
            raise TooLong
        return sign * rows[0][0].as_expr()

    def _spend(self, products: int) -> None:
        self._work += products
        if self._work > _MOST_PRODUCTS:
            raise TooLong


def _single(value: Any) -> np.ndarray:
    return np.array([[value]], dtype=object)


def _recursion(
    rows: Sequence[Any], estimates: Sequence[IsotropicEstimate], curvature: sp.Symbol
) -> tuple[sp.Matrix, sp.Matrix, sp.Matrix]:
    """The matrix that maps the means, the one that maps the traces, and what the noise adds."""
    size, one = len(rows[1]), sp.Dummy()
    means = [sp.Dummy() for _ in range(size)]
    traces = {pair: sp.Dummy() for pair in combinations_with_replacement(range(size), 2)}
    following = advanced(
        StateMoments(
            [_single(mean) for mean in means],
            [[_single(traces[min(i, j), max(i, j)]) for j in range(size)] for i in range(size)],
            one,
        ),
        [
            EstimateMoments(
                _single(e.slope * curvature),
                lambda _, trace, e=e: e.amplification * curvature**2 * trace,  # type: ignore[misc]
                _single(e.noise),
                True,
            )
            for e in estimates
        ],
        *rows,
        loudness=[1] * len(estimates),
    )
    images = sp.Matrix([following.products[i][j].item() for i, j in traces])
    mean_map = sp.Matrix([mean.item() for mean in following.means]).jacobian(means)
    return mean_map, images.jacobian(list(traces.values())), images.diff(one)


def _mean_conditions(mean_map: sp.Matrix, determinant: _Determinants) -> list[sp.Expr]:
    """What is positive exactly when every eigenvalue is inside the unit circle.

    The map z = (1 + s)/(1 - s) takes that disc to the left half-plane, where the criterion of Routh
    and Hurwitz applies.
    """
    size, s = mean_map.rows, sp.Dummy()
    polynomial = sp.expand(determinant((1 + s) * sp.eye(size) - (1 - s) * mean_map))
    a = [polynomial.coeff(s, size - i) for i in range(size + 1)]
    hurwitz = sp.Matrix(size, size, lambda i, j: a[n] if 0 <= (n := 2 * j - i + 1) <= size else 0)
    return [*(determinant(hurwitz[:i, :i]) for i in range(1, size)), a[0], a[-1]]


def closed_form(
    queries: sp.MatrixBase,
    updates: sp.MatrixBase,
    estimates: Sequence[IsotropicEstimate],
    curvature: sp.Symbol,
) -> tuple[sp.Expr, list[sp.Expr]]:
    """The stationary squared error, and what is positive exactly when the rule is stable.

    `queries` is `[C D]` and `updates` is `[A B]`.
    """
    if updates.rows > _MOST_STATES:
        raise TooLong
    rows, determinant = (queries.tolist(), updates.tolist()), _Determinants()
    mean_map, trace_map, added = _recursion(rows, estimates, curvature)
    conditions, identity = _mean_conditions(mean_map, determinant), sp.eye(trace_map.rows)
    # The scatter of the estimates is switched on one at a time, and each must leave it stable.
    quiet = [e._replace(amplification=e.slope**2) for e in estimates]
    for count in range(1, len(estimates) + 1):
        if estimates[count - 1] != quiet[count - 1]:
            partial = _recursion(rows, [*estimates[:count], *quiet[count:]], curvature)[1]
            conditions.append(determinant(identity - partial))
    system = identity - trace_map
    numerator, denominator = determinant(added.row_join(system[:, 1:])), determinant(system)
    return sp.factor(numerator) / sp.factor(denominator) if denominator else sp.nan, conditions
