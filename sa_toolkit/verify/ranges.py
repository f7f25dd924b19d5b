"""The ranges of a search, each laid along one side of the unit cube."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.stats import qmc

from sa_toolkit.errors import InputError, shown
from sa_toolkit.model import checks
from sa_toolkit.model.checks import Array

DIGITS = 3
"""Every candidate is rounded to this many digits, so that a find can be quoted as it was run."""

_MOST_CORNERS = 64
_ON_AN_END = 0.1  # the chance that a coordinate of a covering point is moved to an end


@dataclass(frozen=True)
class SearchRange:
    """The numbers from `low` to `high`. If they span a decade, they lie on a logarithmic scale."""

    low: float
    high: float

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0 and self.high >= 10 * self.low

    def evenly(self, shares: Array) -> Array:
        """The places of the numbers that lie these shares of the way along, on a linear scale."""
        if not self.is_logarithmic:
            return shares
        return np.log1p(shares * (self.high / self.low - 1)) / math.log(self.high / self.low)

    def at(self, place: float, digits: int = DIGITS) -> float:
        """The number at this place from 0 to 1, rounded."""
        if place in (0, 1) or self.low == self.high:
            return self.high if place else self.low
        if self.is_logarithmic:
            value = scale = self.low ** (1 - place) * self.high**place
        else:
            value, scale = self.low * (1 - place) + self.high * place, self.high - self.low
        rounded = round(value, digits - 1 - math.floor(math.log10(scale)))
        return min(max(rounded, self.low), self.high) + 0.0


@dataclass(frozen=True)
class Choices:
    """Any values, in equal parts of the side."""

    values: Any
    is_logarithmic = False

    def evenly(self, shares: Array) -> Array:
        return shares

    def at(self, place: float, digits: int = DIGITS) -> Any:
        return self.values[min(int(place * len(self.values)), len(self.values) - 1)]


def _side(name: str, given: Any) -> SearchRange | Choices:
    if isinstance(given, set | frozenset):
        given = sorted(given, key=lambda item: (0, item) if _is_number(item) else (1, repr(item)))
    elif isinstance(given, tuple | list | np.ndarray) and np.iterable(given):
        given = given.tolist() if isinstance(given, np.ndarray) else given
        if len(given) == 2 and all(map(_is_number, given)):
            low = checks.number(f"The low end of {name}", given[0])
            return SearchRange(
                low, checks.number(f"The high end of {name}", given[1], at_least=low)
            )
    if not isinstance(given, tuple | list | range) or not len(given):
        raise InputError(
            f"The range of {name} cannot be {shown(given)}; give (low, high), or choices as a "
            "range or a set."
        )
    return Choices(given)


def _is_number(item: Any) -> bool:
    return isinstance(item, int | float | np.number) and not isinstance(item, bool)


class Ranges:
    """The user's ranges by name. A point of the unit cube stands for a value of each."""

    def __init__(self, given: Any):
        if not (isinstance(given, Mapping) and given and all(isinstance(n, str) for n in given)):
            raise InputError(
                f'ranges cannot be {shown(given)}; give a dict such as {{"step": (0.001, 0.1)}}.'
            )
        self.sides = {name: _side(name, side) for name, side in given.items()}

    def at(self, point: Array, digits: int = DIGITS) -> dict[str, Any]:
        """The parameters at this point."""
        pairs = zip(self.sides.items(), point.tolist(), strict=True)
        return {name: side.at(place, digits) for (name, side), place in pairs}

    def corners(self, rng: np.random.Generator) -> Array:
        """All the corners, or some at random if they are many."""
        dim = len(self.sides)
        if 2**dim > _MOST_CORNERS:
            return rng.integers(2, size=(_MOST_CORNERS, dim)).astype(np.float64)
        return np.array(list(product((0.0, 1.0), repeat=dim)))

    def cover(self, count: int, rng: np.random.Generator) -> Array:
        """Points spread evenly, some of them on faces and edges.

        Half of a logarithmic range's values are spread on the linear scale, which would otherwise
        be thin at its top.
        """
        dim = len(self.sides)
        points = qmc.Sobol(dim, rng=rng).random_base2(max(count - 1, 1).bit_length())[:count]
        block = 2 ** max(count.bit_length() - 4, 0)  # Sobol's points are even in each such block
        for i, side in enumerate(self.sides.values()):
            linear = np.repeat(rng.permutation(count // block + 1) % 2 == 0, block)[:count]
            points[linear, i] = side.evenly(points[linear, i])
        return np.where(rng.random(points.shape) < _ON_AN_END, points.round(), points)
