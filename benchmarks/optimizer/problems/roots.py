"""Tuning problems for `find_root`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from problems.cases import Array, rotated


class Root(NamedTuple):
    """The mean of `measure(x, rng)` is zero at `root`."""

    name: str
    x0: Any
    measure: Callable[[Array, np.random.Generator], Any]
    root: Any


def _field(name: str, x0: Any, mean: Callable[[Array], Array], sd: float, root: Any = 0) -> Root:
    return Root(name, x0, lambda x, rng: mean(x) + sd * rng.normal(size=len(x)), root)


def roots() -> list[Root]:
    """Linear, curved and kinked fields, and quantiles from trials."""
    stiff, wide, chances = rotated(4, 30), rotated(12, 4), np.array([0.3, 0.5, 0.8])
    spiral = np.array([[0.5, -1], [1, 0.5]])
    return [
        _field("line (1)", [0], lambda x: 2 - x, 1, 2),
        _field("exponential (1)", [0], lambda x: np.exp(x.clip(max=50)) - 20, 1, np.log(20)),
        _field("parabola (1)", [1], lambda x: x**2 - 4, 1, 2),
        _field("two slopes (1)", [2], lambda x: np.maximum(x, 4 * x), 0.3),
        Root("median (1)", [0], lambda x, rng: (rng.normal(50, 5) < x) - 0.5, 50),
        Root("last decile (1)", [1], lambda x, rng: (rng.exponential() < x) - 0.9, np.log(10)),
        _field("stiff (4)", np.ones(4), lambda x: stiff @ x, 1),
        _field("linear (12)", np.ones(12), lambda x: wide @ x, 0.5),
        _field("spiral (2)", [1, 2], lambda x: spiral @ (x + x**3), 0.3),
        _field("exponential (5)", np.linspace(-1, 1.5, 5), lambda x: np.expm1(x.clip(max=50)), 0.2),
        _field("saturating (3)", [1, -0.8, 0.6], lambda x: np.tanh(x + 0.4 * x[::-1]), 0.1),
        _field("two slopes (2)", [1, -1], lambda x: spiral @ np.maximum(x, 3 * x), 0.2),
        _field("kink nearby (3)", [1, 1, -1], lambda x: x + 2 * np.maximum(x - 0.1, 0), 0.2),
        Root("quantiles (3)", np.zeros(3), lambda x, rng: (rng.logistic(size=3) < x) - chances,
             np.log(chances / (1 - chances))),
    ]  # fmt: skip
