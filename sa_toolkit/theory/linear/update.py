"""One update of the moments of a linear rule's state. theory/exact-moments.md proves it.

It is written once, for any values that can be added, scaled, transposed and multiplied by a matrix:
arrays, polynomials in the gains whose coefficients are arrays, and 1-by-1 arrays of SymPy formulas.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from sa_toolkit.theory.linear.estimates import EstimateMoments


class StateMoments(NamedTuple):
    """The mean of each state vector's error as a column, and of the outer product of each pair.

    `one` is the number 1. Keeping it beside the moments makes an update a linear map.
    """

    means: list[Any]
    products: list[list[Any]]
    one: Any


def _combined(weights: Sequence[Any], items: Iterable[Any]) -> Any:
    total = item = None
    for weight, item in zip(weights, items, strict=False):
        if weight != 0:
            part = item if weight == 1 else weight * item
            total = part if total is None else total + part
    return 0 * item if total is None else total  # type: ignore[operator]


def advanced(
    moments: StateMoments,
    estimates: Sequence[EstimateMoments],
    queries: Sequence[Sequence[Any]],
    updates: Sequence[Sequence[Any]],
    loudness: Sequence[Any],
) -> StateMoments:
    """The moments after one update.

    `queries` has the rows of `[C D]`, `updates` has those of `[A B]`, and `loudness` has
    `1 / width**2` for each query. Each estimate in turn joins the state's moments.
    """
    means, products, one = list(moments.means), [list(row) for row in moments.products], moments.one
    for estimate, weights, factor in zip(estimates, queries, loudness, strict=True):
        mean = _combined(weights, means)
        with_query = [_combined(weights, row) for row in products]
        second = estimate.second(mean, _combined(weights, with_query))
        crossed = [estimate.slope @ product.mT for product in with_query]
        for row, product in zip(products, crossed, strict=True):
            row.append(product.mT)
        products.append([*crossed, second + (factor * one) * estimate.noise])
        means.append(estimate.slope @ mean)
    following: list[list[Any]] = []
    for weights in updates:
        with_next = [_combined(weights, column) for column in zip(*products, strict=True)]
        own = _combined(weights, with_next)
        lower = [_combined(other, with_next) for other in updates[: len(following)]]
        for row, product in zip(following, lower, strict=True):
            row.append(product.mT)
        # Rounding would leave a skew part, which the recursion does not damp.
        following.append([*lower, (own + own.mT) / 2])
    return StateMoments([_combined(weights, means) for weights in updates], following, one)
