"""The six workloads, as a user would give them to `simulate`, and how they are timed."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import sa_toolkit as sa

Contenders = dict[str, Callable[[], Any]]


@dataclass(frozen=True)
class Workload:
    """`family` names its baselines. `words` and `normals` are what an update draws on average."""

    family: str
    problem: Any
    method: Any
    start: Any
    runs: int
    steps: int
    target: float
    words: float
    normals: int

    def simulate(self, **options: Any) -> np.ndarray:
        settings = {"steps": self.steps, "runs": self.runs, "rng": 0, **options}
        return sa.simulate(self.problem, self.method, self.start, **settings).final


def _spsa(dim: int, runs: int, target: float) -> Workload:
    noise = sa.Noise(additive_sd=0.025**0.5)
    problem = sa.Problem.quadratic(np.diag(np.linspace(0.5, 1, dim)), noise)
    method = sa.SPSA(sa.PowerGain(1, 1, offset=dim), sa.PowerGain(1, 1 / 6, offset=dim))
    words = 1 / (63 // dim) if dim < 32 else -(-dim // 64)
    return Workload("spsa", problem, method, np.ones(dim), runs, 2000, target, words, 1)


def _fdsa() -> Workload:
    text = " + ".join(f"x{i}**2" for i in range(10))
    noise = sa.Noise(multiplicative_sd=3)
    problem = sa.Problem.from_expression(text, 10, noise, domain=sa.Ball(10))
    return Workload("fdsa", problem, sa.FDSA(0.0041, 5), np.ones(10), 1024, 500, 3, 0, 10)


def _robbins_monro() -> Workload:
    text = "(x0 - 1)**2 + (x1 - 1)**2 + (x0 + 2*x1 - 3)**2 + (x0 + 2*x1 - 3)**4"
    problem = sa.Problem.from_expression(text, 2, sa.Noise(additive_sd=10))
    method = sa.RobbinsMonro(sa.PowerGain(0.004, 0.25))
    return Workload("robbins_monro", problem, method, np.array([0.5, 0]), 2048, 10_000, 2, 0, 2)


def _one_spsa() -> Workload:
    problem = sa.Problem.from_expression("x0**2 - cos(x0) - sin(5*x0)/5 + 4", 1)
    method = sa.OneSPSA(sa.PowerGain(1, 0.6), sa.DistanceWidth(0.1), sa.ZigZag(sa.Uniform()))
    return Workload("one_spsa", problem, method, np.ones(1), 256, 50_000, 3, 1, 0)


WORKLOADS = {
    "spsa-4": lambda: _spsa(4, 4096, 5),
    "spsa-10": lambda: _spsa(10, 4096, 3),
    "spsa-100": lambda: _spsa(100, 512, 3),
    "fdsa-10": _fdsa,
    "robbins-monro": _robbins_monro,
    "one-spsa": _one_spsa,
}


def best_times(contenders: Contenders, rounds: int) -> dict[str, float]:
    """Each contender's best wall time, over interleaved rounds."""
    best = dict.fromkeys(contenders, np.inf)
    for _ in range(rounds):
        for name, run in contenders.items():
            time.sleep(0.02)  # other libraries' threads spin for a while after their work
            start = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - start)
    return best
