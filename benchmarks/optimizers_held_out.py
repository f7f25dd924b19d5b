"""Problems that took no part in tuning. They are for reporting: change nothing to suit them."""

from typing import Any

import numpy as np
from optimizers_cases import Array, Case, additive, circuit, coco, over_rows, rotated
from scipy import special


def _fits() -> list[Case]:
    g = np.random.default_rng(31)
    doses = np.geomspace(0.2, 40, 90)
    speeds = 14 * doses / (3.5 + doses) + 0.6 * g.normal(size=90)
    shares = g.beta(2.2, 5.3, 400)
    a = g.normal(size=(350, 6)) * [1, 2, 0.5, 1, 1, 3] + 0.4 * g.normal(size=(350, 1))
    heights = a @ [0.7, -0.4, 1.6, 0, -1.1, 0.3] + g.laplace(size=350)
    series = np.zeros(602)
    for i, shock in enumerate(1.4 * g.normal(size=600)):
        series[i + 2] = 0.6 * series[i + 1] - 0.3 * series[i] + shock
    b = g.normal(size=(450, 2))
    grades = np.searchsorted([-0.6, 1.1], b @ [1.2, -0.7] + g.logistic(size=450))
    times = np.linspace(0, 6, 120)
    swings = 2.3 * np.exp(-0.35 * times) * np.cos(1.9 * times + 0.4) + 0.15 * g.normal(size=120)
    c = g.normal(size=(800, 24))
    labels = np.sign(c @ g.normal(size=24) / 3 + g.logistic(size=800))
    table = g.normal(size=(4, 2)) @ g.normal(size=(2, 3)) + 0.3 * g.normal(size=(40, 4, 3))

    def beta(x: Array, rows: Any) -> Array:
        logs = (x[0] - 1) * np.log(shares[rows]) + (x[1] - 1) * np.log1p(-shares[rows])
        return special.betaln(*x) - logs

    def autoregression(x: Array, rows: Any) -> Array:
        left = series[2:][rows] - x[0] * series[1:-1][rows] - x[1] * series[:-2][rows]
        return np.log(x[2]) + (left / x[2]) ** 2 / 2

    def ordinal(x: Array, rows: Any) -> Array:
        cuts, score = np.array([-np.inf, x[2], x[2] + x[3], np.inf]), b[rows] @ x[:2]
        above, below = (special.expit(cuts[grades[rows] + k] - score) for k in (1, 0))
        return -np.log(above - below + 1e-12)

    def oscillation(x: Array, rows: Any) -> Array:
        t = times[rows]
        return (x[0] * np.exp(-x[1] * t) * np.cos(x[2] * t + x[3]) - swings[rows]) ** 2

    def factors(x: Array, rows: Any) -> Array:
        return ((x[:8].reshape(4, 2) @ x[8:].reshape(2, 3) - table[rows]) ** 2).mean(axis=(1, 2))

    return [
        over_rows("enzyme kinetics (2)", [8, 9],
                  lambda x, i: (x[0] * doses[i] / (x[1] + doses[i]) - speeds[i]) ** 2, 90, 30,
                  bounds=[(1, 40), (0.1, 25)]),
        over_rows("beta likelihood (2)", [1.3, 1.2], beta, 400, 200, bounds=[(0.2, 15)] * 2),
        over_rows("log-cosh regression (6)", np.zeros(6),
                  lambda x, i: np.logaddexp(left := a[i] @ x - heights[i], -left), 350, 100),
        over_rows("autoregression (3)", [0.1, 0.1, 3.2], autoregression, 600, 150,
                  bounds=[(-2, 2), (-1, 1), (0.3, 6)]),
        over_rows("ordinal regression (4)", [0, 0, 0.1, 0.8], ordinal, 450, 150,
                  bounds=[(-5, 5)] * 3 + [(0.1, 6)]),
        over_rows("damped oscillation (4)", [1.4, 0.6, 1.6, 0.1], oscillation, 120, 40,
                  bounds=[(0, 5), (0, 2), (0.5, 3.5), (-1.5, 1.5)]),
        over_rows("logistic regression (24)", np.zeros(24),
                  lambda x, i: np.logaddexp(0, -labels[i] * (c[i] @ x)), 800, 200),
        over_rows("matrix factors (14)", g.normal(size=14) / 2, factors, 40, 4, smooth=False),
    ]  # fmt: skip


def _simulators() -> list[Case]:
    g = np.random.default_rng(32)
    appeal, costs = np.array([3.1, 4.4, 2.2]), np.array([1.3, 2.4, 0.6])
    reach, pull = np.array([30, 55, 12, 80, 20, 45]), np.array([3.4, 0.7, 5.2, 2.6, 0.8, 1.9])
    phases = g.uniform(-1, 1, 7)

    def choices(x: Array) -> Array:
        return special.softmax(np.r_[appeal - 0.8 * x, 0])

    def replacement(x: Array) -> float:
        """Lives are Weibull's of shape 2, and a failure costs five planned changes."""
        used = 50 * np.pi**0.5 * special.erf(x[0] / 100)
        return 100 * (5 - 4 * np.exp(-((x[0] / 100) ** 2))) / used

    def fleet(x: Array, rng: np.random.Generator) -> float:
        lost = 1 - np.exp(-((x[0] / 100) ** 2))
        return replacement(x) * (1 + 4 * rng.binomial(200, lost) / 200) / (1 + 4 * lost)

    def sales(x: Array) -> Array:
        return 20 + reach * pull * np.log1p(x / reach)

    def product(x: Array) -> float:
        """Of two reactions in a row, after a time at a temperature."""
        first, second = 0.1 * np.exp((x[0] - 350) / np.array([25, 14])) * [1, 0.5]
        gap = (second - first) * x[1]
        return first * x[1] * np.exp(-first * x[1]) * special.exprel(-gap)

    def orders(x: Array, demand: Any) -> float:
        return demand * 40 / x[0] + (x[1] ** 2 + 6 * (x[0] - x[1]) ** 2) / (2 * x[0])

    def beam(x: Array) -> float:
        return abs(1 + np.exp(1j * (x - phases)).sum()) ** 2

    return [
        Case("prices (3)", np.array([2.5, 7.5, 5.5]), lambda x: (costs - x) @ choices(x)[:3],
             lambda x, rng: (costs - x) @ rng.multinomial(500, choices(x))[:3] / 500,
             [(0, 12)] * 3),
        Case("replacement age (1)", np.array([130.0]), replacement, fleet, [(5, 200)]),
        Case("advertising (6)", np.full(6, 45.0), lambda x: np.sum(x - sales(x)),
             lambda x, rng: x.sum() - rng.poisson(50 * sales(x).sum()) / 50, [(0, 200)] * 6),
        additive("reactor yield (2)", [365, 6.5], lambda x: -product(x), 0.01,
                 bounds=[(320, 380), (1, 30)]),
        Case("order sizes (2)", np.array([170.0, 60.0]), lambda x: orders(x, 100),
             lambda x, rng: orders(x, rng.gamma(400, 0.25)), [(20, 300), (0, 300)]),
        Case("antenna phases (7)", np.zeros(7), lambda x: -beam(x) - 0.5,
             lambda x, rng: -rng.noncentral_chisquare(2, 4 * beam(x)) / 4),
        circuit(6, 2, 512, 1.2),
    ]  # fmt: skip


def held_out() -> list[Case]:
    """Losses over data, simulators, other shapes, and bbob-noisy in 2 and 10 variables."""
    spread, centre = rotated(35, 20), np.cos(np.arange(35.0))

    def zakharov(x: Array) -> float:
        tilt = np.arange(1, 6) @ x / 2
        return x @ x + tilt**2 + tilt**4

    def himmelblau(x: Array) -> float:
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    shapes = [
        additive("quadratic (35)", centre, lambda x: x @ spread @ x, 2.0, least=0),
        additive("Zakharov (5)", [0.9, -1.3, 0.4, 1.1, -0.2], zakharov, 0.1),
        Case("Himmelblau, Student's noise (2)", np.array([2.3, 1.4]), himmelblau,
             lambda x, rng: himmelblau(x) + rng.standard_t(3)),
    ]  # fmt: skip
    chosen = {2: (101, 107, 111, 120, 126, 127, 129), 10: (101, 108, 116, 121, 126, 128, 130)}
    suite = [coco(number, dim) for dim, numbers in chosen.items() for number in numbers]
    return _fits() + _simulators() + shapes + suite
