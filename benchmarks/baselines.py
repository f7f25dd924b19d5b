"""The loops that an expert would write by hand, in Numba, NumPy and JAX: the speed to beat.

Each returns the final iterates, of shape (runs, dim), in float64, and uses every core that it can.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numba import njit, prange

from sa_toolkit.engine.scheduling import available_cores

SPSA_SD = 0.025**0.5
tuned = njit(nogil=True, fastmath=True)


def spsa_setting(dim: int, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Half of each curvature, the steps and the widths."""
    shifted = np.arange(dim + 1.0, dim + 1.0 + steps)
    return np.linspace(0.25, 0.5, dim), 1 / shifted, shifted ** (-1 / 6)


def threaded(loop: Callable[..., None], start: np.ndarray, runs: int, *setting: Any) -> np.ndarray:
    """Run a `nogil` loop in place on one share of the runs per core, each with its generator."""
    cores, points = available_cores(), np.tile(start, (runs, 1))
    generators = np.random.default_rng(0).spawn(cores)
    with ThreadPoolExecutor(cores) as pool:
        shares = np.array_split(points, cores)
        list(pool.map(lambda rng, share: loop(rng, share, *setting), generators, shares))
    return points


@tuned
def spsa_loop(rng: Any, points: Any, halves: Any, steps: Any, widths: Any) -> None:
    signs = np.empty(len(halves))
    for x in points:
        for k in range(len(steps)):
            up, down, word = SPSA_SD * rng.standard_normal(), SPSA_SD * rng.standard_normal(), 0
            for i in range(len(x)):
                if i % 32 == 0:
                    word = np.int64(rng.random() * 2.0**32)
                signs[i] = 1.0 - 2 * ((word >> (i % 32)) & 1)
                up += halves[i] * (x[i] + widths[k] * signs[i]) ** 2
                down += halves[i] * (x[i] - widths[k] * signs[i]) ** 2
            move = steps[k] * (up - down) / (2 * widths[k])
            for i in range(len(x)):
                x[i] -= move * signs[i]


@njit(parallel=True, fastmath=True)
def spsa_prange(runs: int, halves: Any, steps: Any, widths: Any) -> np.ndarray:
    points = np.ones((runs, len(halves)))
    for run in prange(runs):
        x, signs = points[run], np.empty(len(halves))
        for k in range(len(steps)):
            gap, word = SPSA_SD * (np.random.randn() - np.random.randn()), 0  # noqa: NPY002
            for i in range(len(x)):
                if i % 32 == 0:
                    word = np.random.randint(0, 2**32)  # noqa: NPY002
                signs[i] = 1.0 - 2 * ((word >> (i % 32)) & 1)
                shift = widths[k] * signs[i]
                gap += halves[i] * ((x[i] + shift) ** 2 - (x[i] - shift) ** 2)
            move = steps[k] * gap / (2 * widths[k])
            for i in range(len(x)):
                x[i] -= move * signs[i]
    return points


def spsa_numpy(runs: int, halves: Any, steps: Any, widths: Any) -> np.ndarray:
    rng, x = np.random.default_rng(0), np.ones((len(halves), runs))
    for step, width in zip(steps, widths, strict=True):
        signs = 2.0 * rng.integers(0, 2, x.shape, dtype=np.int8) - 1
        up, down = SPSA_SD * rng.standard_normal((2, runs))
        shift = width * signs
        gap = halves @ (x + shift) ** 2 + up - halves @ (x - shift) ** 2 - down
        x -= gap * (step / (2 * width)) * signs
    return x.T


@tuned
def fdsa_loop(rng: Any, points: Any, count: int) -> None:
    slopes = np.empty(points.shape[1])
    for x in points:
        for _ in range(count):
            for i in range(len(x)):
                center, slopes[i] = x[i], 0.0
                for side in (1.0, -1.0):
                    x[i], value = center + 5.0 * side, 0.0
                    for j in range(len(x)):
                        value += x[j] * x[j]
                    slopes[i] += side * value * (1 + 3 * rng.standard_normal()) / 10.0
                x[i] = center
            size = 0.0
            for i in range(len(x)):
                x[i] -= 0.0041 * slopes[i]
                size += x[i] * x[i]
            if size > 100:
                x *= 10 / np.sqrt(size)


@tuned
def robbins_monro_loop(rng: Any, points: Any, steps: Any) -> None:
    for x in points:
        first, second = x[0], x[1]
        for step in steps:
            s = first + 2 * second - 3
            common = 2 * s + 4 * s**3
            first -= step * (2 * (first - 1) + common + 10 * rng.standard_normal())
            second -= step * (2 * (second - 1) + 2 * common + 10 * rng.standard_normal())
        x[0], x[1] = first, second


@tuned
def one_spsa_loop(rng: Any, points: Any, steps: Any) -> None:
    for x in points:
        t, before = x[0], 2 * rng.random() - 1
        for step in steps:
            draw = 2 * rng.random() - 1
            direction, before, width = (draw - before) * 0.5**0.5, draw, 0.1 * np.sqrt(1 + t * t)
            probe = t + width * direction
            t -= step * direction * (probe**2 - np.cos(probe) - np.sin(5 * probe) / 5 + 4) / width
        x[0] = t
