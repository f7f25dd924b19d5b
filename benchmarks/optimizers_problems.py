"""The problems on which the optimiser's design and constants are tuned."""

from typing import Any

import numpy as np
from optimizers_cases import Array, Case, additive, circuit, coco, over_rows, rotated
from scipy import optimize, special


def _small() -> list[Case]:
    g = np.random.default_rng(0)
    inputs = g.normal(size=(30, 3))
    labels = np.sign(inputs @ [1, -1, 0.5] + g.normal(size=30))
    best, sides = np.array([1300, 1, 0.04]), np.array([2000, 4, 0.05])
    counts, valley, mild = np.linspace(20, 300, 12), rotated(8, 1000), rotated(6, 10)

    def logistic(x: Array) -> float:
        return np.logaddexp(0, -labels * (inputs @ x)).mean() + 0.05 * x @ x

    return [
        additive("logistic (3)", np.zeros(3), logistic, 0.05),
        additive("rosenbrock (2)", [-1, 1.3], optimize.rosen, 0.1, least=0),
        additive("sphere (10)", np.ones(10), lambda x: x @ x, 1.0),
        additive("valley (8)", np.ones(8), lambda x: x @ valley @ x, 1.0),
        additive("exponential (5)", np.linspace(1, 2, 5), lambda x: np.sum(np.exp(x) - x), 0.05),
        additive("well (2)", [1, 0.7], lambda x: -np.exp(-x @ x), 0.03),
        additive("kink (4)", [1, 2, -1, 3], lambda x: abs(x).sum(), 0.1, least=0, smooth=False),
        additive("pressed (6)", np.full(6, 2), lambda x: x @ mild @ x, 0.3,
                  bounds=[(1, 4), (-4, 4)] * 3),
        additive("units (3)", [300, 3, 0.01], lambda x: np.sum(((x - best) / sides) ** 2), 0.01,
                  bounds=[(0, side) for side in sides], least=0),
        Case("counts (12)", 0.6 * counts, lambda x: np.mean((x - counts) ** 2 + x) ** 0.5,
             lambda x, rng: np.mean((rng.poisson(x) - counts) ** 2) ** 0.5,
             [(0, np.inf)] * 12, smooth=False),
        circuit(3, 3, 256, 1.0),
    ]  # fmt: skip


def _fits() -> list[Case]:
    g = np.random.default_rng(2024)
    a = g.normal(size=(400, 7)) @ np.linalg.cholesky(rotated(7, 30)).T / 3
    response = a @ g.normal(size=7) + g.standard_t(4, 400)
    b = np.c_[np.ones(300), g.normal(size=(300, 3))]
    events = g.poisson(np.exp(b @ [1, 0.5, -0.4, 0.2]))
    c = g.normal(size=(240, 4))
    classes = np.argmax(c @ g.normal(size=(4, 3)) + g.gumbel(size=(240, 3)), axis=1)
    times = np.linspace(0, 600, 60)
    decay = 80 * np.exp(-0.008 * times) + 5 + g.normal(size=60)
    lives = 40 * g.weibull(1.7, 500)
    d = g.random((200, 9))
    mixed = d @ np.maximum(g.normal(size=9), 0) + 0.3 * g.normal(size=200)

    def softmax(x: Array, rows: Any) -> Array:
        scores = c[rows] @ x.reshape(4, 3)
        chosen = scores[np.arange(len(scores)), classes[rows]]
        return np.logaddexp.reduce(scores, axis=1) - chosen + 0.02 * x @ x

    def weibull(x: Array, rows: Any) -> Array:
        return (lives[rows] / x[1]) ** x[0] - np.log(
            x[0] / x[1] * (lives[rows] / x[1]) ** (x[0] - 1)
        )

    return [
        over_rows("least squares (7)", np.zeros(7),
                   lambda x, i: (a[i] @ x - response[i]) ** 2, 400, 64),
        over_rows("robust fit (7)", np.zeros(7),
                   lambda x, i: np.hypot(1, a[i] @ x - response[i]), 400, 64),
        over_rows("Poisson regression (4)", np.zeros(4),
                   lambda x, i: np.exp(np.minimum(b[i] @ x, 50)) - events[i] * (b[i] @ x),
                   300, 128),
        over_rows("softmax (12)", np.zeros(12), softmax, 240, 128),
        over_rows("decay curve (3)", [50, 0.02, 1],
                   lambda x, i: (x[0] * np.exp(-x[1] * times[i]) + x[2] - decay[i]) ** 2, 60, 30,
                   bounds=[(0, 200), (0, 0.05), (0, 20)]),
        over_rows("Weibull likelihood (2)", [1, 20], weibull, 500, 100,
                   bounds=[(0.3, 5), (5, 100)]),
        over_rows("non-negative fit (9)", np.full(9, 0.5),
                   lambda x, i: (d[i] @ x - mixed[i]) ** 2, 200, 100, bounds=[(0, np.inf)] * 9),
    ]  # fmt: skip


def _simulators() -> list[Case]:
    demand, price = np.array([20.0, 50, 100, 200]), np.array([3.0, 5, 2, 4])
    edges = np.array([[0, 2, 5], [0, 3, 4], [1, 3, 5], [1, 2, 4]])
    fixed = np.random.default_rng(7).exponential(size=(20_000, 6))
    setting = np.array([0.3, 0.6, 0.45])

    def project(x: Array, draws: Array) -> float:
        return (draws * x)[:, edges].sum(axis=2).max(axis=1).mean() + np.sum(1 / x)

    def queue(x: Array, rng: np.random.Generator) -> float:
        """Sixty customers, the first of whom waits as in the steady state."""
        rate = x.item()
        first = rng.exponential(1 / (rate - 1)) * (rng.random() < 1 / rate)
        walk = np.cumsum(rng.exponential(1 / rate, 60) - rng.exponential(1, 60))
        return np.mean(walk - np.minimum(np.minimum.accumulate(walk), -first)) + 0.25 * rate

    def defects(x: Array) -> float:
        return special.expit(8 * np.sum((x - setting) ** 2) + 4 * (x[0] - 0.3) ** 3 - 2)

    return [
        Case("newsvendor (4)", np.full(4, 50.0),
             lambda x: np.sum(x - price * demand * (1 - np.exp(-x / demand))),
             lambda x, rng: np.sum(
                 x - price * np.minimum(x, rng.exponential(demand, (100, 4))).mean(axis=0)),
             [(0, 500)] * 4),
        Case("queue (1)", np.array([5.0]), lambda x: 1 / (x[0] * (x[0] - 1)) + 0.25 * x[0], queue,
             [(1.2, 8)]),
        Case("activity network (6)", np.full(6, 4.0), lambda x: project(x, fixed),
             lambda x, rng: project(x, fixed[rng.integers(20_000, size=20)]), [(0.1, 10)] * 6),
        Case("defect rate (3)", np.array([0.7, 0.3, 0.8]), defects,
             lambda x, rng: rng.binomial(50, defects(x)) / 50, [(0, 1)] * 3),
        circuit(4, 4, 1024, 0.7),
    ]  # fmt: skip


def _likelihoods() -> list[Case]:
    g = np.random.default_rng(1224)
    a = np.c_[np.ones(500), g.normal(size=(500, 4)) * [1, 0.3, 3, 1]]
    votes = np.sign(a @ [0.3, 1, -2, 0.2, 0] + g.normal(size=500))
    b = np.c_[np.ones(300), g.random((300, 2))]
    claims = g.gamma(2, np.exp(b @ [1, 1.5, -1]) / 2)
    blend = np.where(g.random(600) < 0.3, g.normal(-2, 1, 600), g.normal(1.5, 1, 600))
    days = np.linspace(0, 30, 80)
    growth = 900 * special.expit(0.35 * (days - 12)) + 20 * g.normal(size=80)
    inputs = g.normal(size=(200, 2))
    outputs = np.sin(inputs[:, 0]) + 0.5 * np.tanh(2 * inputs[:, 1]) + 0.1 * g.normal(size=200)
    wide = g.normal(size=(600, 15)) @ rotated(15, 4) / 2
    response = wide @ g.normal(size=15) + g.normal(size=600)
    readings = 12 + 3 * g.standard_t(3, 400)

    def mixture(x: Array, rows: Any) -> Array:
        near = (np.exp(-((blend[rows] - centre) ** 2) / 2) for centre in x[1:])
        return -np.log(x[0] * next(near) + (1 - x[0]) * next(near) + 1e-12)

    def network(x: Array, rows: Any) -> Array:
        found = np.tanh(inputs[rows] @ x[:6].reshape(2, 3)) @ x[6:]
        return (found - outputs[rows]) ** 2 + 0.01 * x @ x

    def student(x: Array, rows: Any) -> Array:
        return np.log(x[1]) + 2 * np.log1p(((readings[rows] - x[0]) / x[1]) ** 2 / 3)

    return [
        over_rows("probit (5)", np.zeros(5),
                  lambda x, i: -special.log_ndtr(votes[i] * (a[i] @ x)), 500, 128),
        over_rows("gamma regression (3)", np.zeros(3),
                  lambda x, i: b[i] @ x + claims[i] * np.exp(np.minimum(-b[i] @ x, 50)), 300, 64),
        over_rows("mixture (3)", [0.5, -1, 1], mixture, 600, 200,
                  bounds=[(0.05, 0.95), (-5, 5), (-5, 5)]),
        over_rows("growth curve (3)", [500, 0.2, 20],
                  lambda x, i: (x[0] * special.expit(x[1] * (days[i] - x[2])) - growth[i]) ** 2,
                  80, 40, bounds=[(100, 2000), (0.01, 1), (0, 30)]),
        over_rows("small network (9)", g.normal(size=9) / 2, network, 200, 64, smooth=False),
        over_rows("ridge regression (15)", np.zeros(15),
                  lambda x, i: (wide[i] @ x - response[i]) ** 2 + 0.05 * x @ x, 600, 128),
        over_rows("location and scale (2)", [5, 10], student, 400, 100,
                  bounds=[(-20, 40), (0.5, 30)]),
    ]  # fmt: skip


def _decisions() -> list[Case]:
    g = np.random.default_rng(1225)
    returns = 0.05 * g.normal(size=(2000, 5)) @ rotated(5, 3) + [0.02, 0.04, 0.01, 0.05, -0.01]
    calls = np.r_[g.normal([2, 3], 1, (600, 2)), g.normal([7, 6], 1.5, (400, 2))]
    gusts, ideal = g.normal(size=(400, 40)), g.uniform(-40, 40, 8) + 100
    bits = np.arange(64)[:, None] >> np.arange(6) & 1
    cuts = (bits != bits[:, [1, 2, 3, 4, 5, 0]]).sum(axis=1) + (bits[:, 0] != bits[:, 3])

    def control(x: Array, rows: Any) -> Array:
        """A mass under gusts, which a PID controller holds at 1."""
        place = speed = total = cost = 0 * gusts[rows, 0]
        for gust in gusts[rows].T:
            force = x[0] * (1 - place) + x[1] * total - x[2] * speed
            speed, total = speed + 0.2 * (force + gust - 0.5), total + 0.2 * (1 - place)
            place = place + 0.2 * speed
            cost = cost + (1 - place) ** 2 + 0.05 * force**2
        return cost / 40

    def losing(x: Array) -> float:
        return special.expit(np.sum(((x - ideal) / np.geomspace(40, 200, 8)) ** 2))

    def chances(x: Array) -> Array:
        state = np.full(64, 1 / 8, complex)
        for phase, turn in x.reshape(2, 2):
            state = state * np.exp(-1j * phase * cuts)
            for qubit in range(6):
                state = np.cos(turn) * state - 1j * np.sin(turn) * state[np.arange(64) ^ 1 << qubit]
        return np.abs(state) ** 2 / np.sum(np.abs(state) ** 2)

    return [
        over_rows("portfolio (5)", np.full(5, 0.2), lambda x, i: np.exp(-3 * returns[i] @ x),
                  2000, 200, bounds=[(0, 1)] * 5),
        over_rows("two depots (4)", [4, 4, 5, 5],
                  lambda x, i: np.linalg.norm(calls[i, None] - x.reshape(2, 2), axis=2).min(axis=1),
                  1000, 30, bounds=[(0, 10)] * 4),
        over_rows("PID controller (3)", [1, 0.1, 1], control, 400, 4,
                  bounds=[(0, 8), (0, 3), (0.3, 5)]),
        Case("game results (8)", np.full(8, 100.0), losing,
             lambda x, rng: rng.binomial(20, losing(x)) / 20, [(0, 200)] * 8),
        Case("QAOA (4)", np.array([0.3, 0.3, 0.3, 0.3]), lambda x: -chances(x) @ cuts,
             lambda x, rng: -rng.multinomial(200, chances(x)) @ cuts / 200, smooth=False),
        circuit(5, 3, 2048, 0.9),
    ]  # fmt: skip


def _skewed() -> list[Case]:
    spread, centre = rotated(60, 5), np.sin(np.arange(60.0))

    def powell(x: Array) -> float:
        a, b, c, d = x
        return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4

    def cost(x: Array) -> float:
        return np.sum(x + np.arange(1, 7) / x)

    return [
        additive("quadratic (60)", centre, lambda x: x @ spread @ x, 1.0, least=0),
        additive("Powell (4)", [3.1, -1.2, 0.3, 0.9], powell, 0.2, least=0, smooth=False),
        additive("soft maximum (7)", np.linspace(-2, 3, 7),
                 lambda x: np.logaddexp.reduce(np.r_[x, -x.sum()]), 0.02),
        additive("cosh, on a bound (1)", [3], lambda x: np.cosh(x[0]), 0.3, bounds=[(0.5, 6)]),
        Case("relative noise (6)", np.full(6, 5.0), cost,
             lambda x, rng: cost(x) * rng.lognormal(-0.00125, 0.05), [(0.1, 20)] * 6),
    ]  # fmt: skip


def tuning() -> list[Case]:
    """Small problems of kinds that users have met, losses over data, simulators and bbob-noisy."""
    weights, tilt, stiff = np.linspace(1, 3, 40), np.linspace(-2, 1, 6), rotated(4, 100)

    def barrier(x: Array) -> float:
        return np.sum(x * [1, 2, 4, 8] - np.log(x))

    def bowl(x: Array) -> float:
        return (x - 1) @ stiff @ (x - 1)

    def beale(x: Array) -> float:
        return np.sum(([1.5, 2.25, 2.625] - x[0] + x[0] * x[1] ** np.arange(1, 4)) ** 2)

    shapes = [
        additive("quadratic (40)", np.ones(40), lambda x: weights @ x**2, 0.5, least=0),
        additive("Beale (2)", [1, 1], beale, 0.05, bounds=[(-4.5, 4.5)] * 2),
        additive("entropy (6)", np.full(6, 0.5), lambda x: np.sum(x * np.log(x) + tilt * x), 0.02,
                  bounds=[(0.01, 1)] * 6),
        additive("largest of four (4)", [2, -1, 1, 3], lambda x: np.maximum(x, -2 * x).max(), 0.05,
                  least=0, smooth=False),
        Case("barrier, skewed noise (4)", np.full(4, 2.0), barrier,
             lambda x, rng: barrier(x) + 0.1 * (rng.exponential() - 1), [(0.01, 5)] * 4),
        Case("outliers (4)", np.zeros(4), bowl,
             lambda x, rng: bowl(x) + rng.normal() * (50 if rng.random() < 0.05 else 0.2), least=0),
    ]  # fmt: skip
    chosen: Any = {
        2: (102, 103, 104, 106, 108, 109, 110, 113, 116, 117, 119, 121, 122, 124, 125, 128),
        10: (102, 103, 104, 105, 107, 109, 113, 118, 119, 120, 122, 124),
    }
    chosen |= {3: range(101, 131), 5: range(101, 131, 2), 20: (101, 104, 107, 115, 116, 121)}
    suite = [coco(number, dim) for dim, numbers in chosen.items() for number in numbers]
    own = _small() + _fits() + _likelihoods() + _simulators() + _decisions() + _skewed()
    return own + shapes + suite
