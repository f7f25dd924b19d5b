"""The methods' updates, made in legs whose directions and gains are worked out beforehand."""

import math
from typing import Any

import numpy as np

from sa_toolkit.model.checks import Array
from sa_toolkit.model.domains import Box
from sa_toolkit.model.methods import DirectionalMethod, Method, OneSPSA, ProbingMethod
from sa_toolkit.model.widths import DistanceWidth, ValueWidth, gain_of
from sa_toolkit.optimize import draws
from sa_toolkit.optimize.lines import Measuring
from sa_toolkit.optimize.region import project, squeeze

_HUGE = 1e100  # a move beyond this is divergence; below it, squares do not overflow


def block_around(done: int, dim: int) -> tuple[int, int]:
    """The update counts between which lies the block of directions for update `done + 1`."""
    longest = max(1, min(512, 2**16 // dim))
    start = 0
    while (length := max(32, 3 * start)) < longest:
        if done < start + length:
            return start, start + length
        start += length
    start += (done - start) // longest * longest
    return start, start + longest


class Leg:
    """Up to `size` updates from `x`, which is the iterate after `first` of them.

    A move of more than `limit` in some variable is shortened to that, and `shortened` grows by the
    factor. The leg ends early when that reaches `patience`. The lists grow by an entry per update.
    """

    def __init__(
        self,
        method: Method,
        box: Box | None,
        seed: int,
        x: Array,
        first: int,
        size: int,
        limit: float,
        patience: int,
    ):
        self.method, self.box, self.first = method, box, first
        self.limit, self.patience = limit, patience
        k = np.arange(first + 1, first + size + 1)
        self.steps = method.step(k)
        self.widths = np.zeros(size)
        if isinstance(method, ProbingMethod):
            self.widths = np.array(gain_of(method.width)(k))
        if isinstance(method, DirectionalMethod):
            start, end = block_around(first, len(x))
            stream = draws.Stream.DIRECTIONS
            rows = draws.directions(method.perturbation, seed, stream, start, end - start, len(x))
            self.directions = rows[first - start :][:size]
            self._weights = np.array(draws.weights(method, self.directions))
        self.iterates = [x]
        self._factors: list[Any] = []  # estimates or, along directions, difference quotients
        self.values: list[float] = []
        self.squeezed: dict[int, tuple[Array, Array]] = {}
        """For updates whose probes were cut to the box: their middle, and the share left."""
        self.shortened = 0
        self.diverged = False

    @property
    def done(self) -> int:
        """The updates made so far."""
        return len(self.iterates) - 1

    def run(self) -> Measuring[None]:
        """Make the updates. It ends early, with `diverged` set, if a move would overflow."""
        if isinstance(self.method, DirectionalMethod):
            return self._along_directions(self.method)
        if isinstance(self.method, ProbingMethod):
            return self._along_axes(self.method)
        return self._with_gradients()

    def estimates(self) -> Array:
        """The gradient estimates so far, a row each."""
        factors = np.array(self._factors)
        if isinstance(self.method, DirectionalMethod):
            return factors[:, None] * self._weights[: len(factors)]
        return factors

    def _safe_step(self, step: float, largest: float) -> float:
        """The step for an estimate with this largest entry, or 0 if the run has diverged."""
        if not (largest < _HUGE and min(step * largest, self.limit) < _HUGE):
            self.diverged = True
            return 0.0
        if step * largest > self.limit:
            self.shortened += int(min(step * largest / self.limit, self.patience))
            return self.limit / largest
        return step

    def _advance(self, step: float, estimate: Array) -> bool:
        """Make an update, unless the run has diverged. Says whether the leg goes on."""
        step = self._safe_step(step, float(np.abs(estimate).max()))
        if not self.diverged:
            self._factors.append(estimate)
            self.iterates.append(project(self.box, self.iterates[-1] - step * estimate))
        return not self.diverged and self.shortened < self.patience

    def _width(self, method: ProbingMethod, i: int) -> Measuring[float]:
        x = self.iterates[-1]
        if isinstance(method.width, ValueWidth):
            (value,) = yield x[None].copy()
            self.widths[i] *= method.width.factor(value)
        elif isinstance(method.width, DistanceWidth):
            self.widths[i] *= method.width.factor(x)
        return float(self.widths[i])

    def _fit(self, i: int, extent: Array) -> tuple[Array, Any, Any]:
        """The middle of the probes, the share of their extent that fits, and its reciprocal."""
        x = self.iterates[-1]
        if self.box is None:
            return x, 1.0, 1.0
        middle, share = self.squeezed[i] = squeeze(self.box, x, extent)
        return middle, share, np.divide(1, share, out=np.zeros_like(x), where=share > 0)

    def _along_directions(self, method: DirectionalMethod) -> Measuring[None]:
        """This loop is most of the optimiser's overhead, so its usual path calls no helper."""
        single = isinstance(method, OneSPSA)
        active = isinstance(method.width, ValueWidth | DistanceWidth)
        box, x, ordinary = self.box, self.iterates[0], min(self.limit, _HUGE)
        units = self.directions[:, None] * np.array([[1.0]] if single else [[1.0], [-1.0]])
        rows = zip(
            self.steps.tolist(),
            self.widths.tolist(),
            units * self.widths[:, None, None],
            self._weights,
            np.abs(self._weights).max(axis=1).tolist(),
            strict=True,
        )
        for i, (step, width, offsets, weight, heaviest) in enumerate(rows):
            if active:
                width = yield from self._width(method, i)
                offsets = width * units[i]
            probes = x + offsets
            if box is not None and (single or np.count_nonzero(project(box, probes) != probes)):
                middle, share, stretch = self._fit(i, np.abs(offsets[0]))
                probes = project(box, middle + share * offsets)
                weight *= stretch
                heaviest = float(np.abs(weight).max())
            values = yield probes
            plus, minus = values[0], values[-1]
            quotient = plus / width if single else (plus - minus) / (2 * width)
            largest = abs(quotient) * heaviest
            if not (step * largest < ordinary and largest < _HUGE):
                step = self._safe_step(step, largest)
                if self.diverged:
                    return
            x = x - step * quotient * weight
            if box is not None:
                x = project(box, x)
            self._factors.append(quotient)
            self.values.append((plus + minus) / 2)
            self.iterates.append(x)
            if self.shortened >= self.patience:
                return

    def _along_axes(self, method: ProbingMethod) -> Measuring[None]:
        dim = len(self.iterates[0])
        units = np.kron(np.eye(dim), [[1.0], [-1.0]])
        for i, step in enumerate(self.steps.tolist()):
            width = yield from self._width(method, i)
            middle, share, stretch = self._fit(i, np.full(dim, width))
            values = yield project(self.box, middle + width * share * units)
            with np.errstate(over="ignore", invalid="ignore"):
                estimate = np.subtract(values[::2], values[1::2]) / (2 * width) * stretch
            self.values.append(sum(values) / len(values))
            if not self._advance(step, estimate):
                return

    def _with_gradients(self) -> Measuring[None]:
        for step in self.steps.tolist():
            (estimate,) = yield self.iterates[-1][None].copy()
            self.values.append(math.sqrt(estimate @ estimate))
            if not self._advance(step, estimate):
                return
