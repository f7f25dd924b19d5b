"""The search for gains: wide scans over ever longer runs, then an evolution strategy.

The candidates of one round see the same random numbers, and each round has new ones.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from sa_toolkit.errors import InputError
from sa_toolkit.model.checks import Array
from sa_toolkit.model.methods import Method
from sa_toolkit.model.problem import Problem
from sa_toolkit.studies.counts.tuning.knobs import Knobs
from sa_toolkit.studies.goals import Goal
from sa_toolkit.studies.settings import Settings
from sa_toolkit.verify.quantities import QuantitySample, sample

HOLD = 2
"""A target must hold until this many times its count, so that passing through it is not enough."""

_FIRST_HORIZON, _GROWTH = 16, 4
_FIRST_SCANS, _SCANS = (6, 6, 3), (3, 1.5, 0.8)  # the spreads of their rounds
_GENERATIONS = np.geomspace(0.8, 0.25, 14)
_SCANNED, _CANDIDATES = 40, 24
_CHEAP = 1000  # runs that are shorter than this are made more numerous
_DECAY = 0.2  # an error that falls more slowly than k to this power counts for its later values
_MOST_VALUES = 2**24  # recorded at once
_FAR = 300.0  # the logarithm of an error is kept within this, so that every run has a rank


@dataclass(frozen=True, eq=False)
class GainTrials:
    """Simulates methods, each time on fresh seeds. The runs of `settings` are for confirming."""

    problem: Problem
    start: Array
    goal: Goal
    settings: Settings
    report: Callable[[str], None] = field(default=lambda news: None)
    _streams: Iterator[int] = field(default_factory=count)

    @property
    def search_runs(self) -> int:
        """The runs that judge one candidate."""
        return max(16, self.settings.runs // 80)

    def fresh(self) -> Settings:
        """With a seed that nothing has used."""
        return self.settings.stream(next(self._streams))

    def at_start(self, method: Method) -> QuantitySample:
        """The quantity in two runs of one update, which show its first value and its kind."""
        runs = replace(self.settings, runs=2, steps=1).simulate(self.problem, method, self.start)
        return sample(runs, self.goal.quantity)

    def errors(self, methods: Sequence[Method], runs: int, at: np.ndarray) -> Array:
        """(methods, runs, checkpoints): the goal's quantity after `at` updates."""
        most = max(1, _MOST_VALUES // ((len(at) + 1) * self.problem.dim))
        found, together = np.empty((len(methods), runs, len(at))), max(1, most // runs)
        for first in range(0, runs, most):
            own = replace(self.fresh(), runs=min(most, runs - first), steps=int(at[-1]))
            for i in range(0, len(methods), together):
                cases = [(self.problem, method) for method in methods[i : i + together]]
                for j, part in enumerate(self.goal.sweep(own, cases, self.start, at), i):
                    found[j, first : first + most] = sample(part, self.goal.quantity).values[:, 1:]
        if self.goal.name is None and (found < 0).any():
            raise InputError("Tuning needs a quantity that is never negative; subtract its least.")
        return found

    def log_radii(self, methods: Sequence[Method | None], runs: int, at: np.ndarray) -> Array:
        """(methods, checkpoints): the mean, or a smooth stand-in a little beyond the quantile."""
        valid = [i for i, method in enumerate(methods) if method is not None]
        errors = self.errors([method for method in methods if method is not None], runs, at)
        if (gamma := self.goal.gamma) is None:
            worst = errors.clip(max=math.exp(_FAR)).mean(axis=1, keepdims=True)
        else:
            ranks = slice(int(0.3 * gamma * runs), math.ceil(1.5 * gamma * runs) + 1)
            worst = np.sort(errors, axis=1)[:, ::-1][:, ranks]
        found = np.full((len(methods), len(at)), 2 * _FAR)
        found[valid] = np.log(worst.clip(math.exp(-_FAR), math.exp(_FAR))).mean(axis=1)
        return found


def spaced(first: float, last: float, number: int) -> np.ndarray:
    """Whole numbers of updates, from 1 on, evenly spaced in their logarithm."""
    return np.unique(np.rint(np.geomspace(first, last, number)).clip(1)).astype(np.int64)


@dataclass(eq=False)
class GainSearch:
    """The best method so far, for runs of `horizon` updates.

    With a `radius` the horizon moves, up to `most`, towards the least at which that is met. With
    none it ends at `most`.
    """

    trials: GainTrials
    knobs: Knobs
    radius: float | None
    most: int
    method: Method
    horizon: int = 0
    reached: float = math.inf

    def _round(self, points: Array, runs: int, parents: int) -> int:
        """Move to the mean of the best points. Gives the count that the first one seems to need."""
        horizon = self.horizon
        points = self.knobs.clipped(points, horizon)
        at = spaced(horizon / HOLD, horizon * HOLD, 13) if self.radius else np.array([horizon])
        curves = self.trials.log_radii([self.knobs.at(p, horizon) for p in points], runs, at)
        scores = (curves + _DECAY * np.log(at / horizon))[:, at >= horizon].max(axis=1)
        best = np.argsort(scores, kind="stable")[:parents]
        weights = np.log(parents + 0.5) - np.log(np.arange(1, parents + 1))
        mean = weights @ points[best] / weights.sum()
        self.method = self.knobs.at(mean, horizon) or self.method
        self.reached = math.exp(curves[best[0], at == horizon][0])
        self.trials.report(f"within {self.reached:.3g} after {horizon:,} updates")
        missed = np.flatnonzero(curves[0] > math.log(self.radius or math.inf))
        return int(at[min(missed[-1] + 1, len(at) - 1)] if missed.size else at[0])

    def _around(self, method: Method, spread: float, number: int) -> Array:
        """The method's own point, then pairs on either side of it."""
        spreads = np.array([axis.spread for axis in self.knobs.axes])
        shapes = np.array([axis.part in ("exponent", "offset", "odds") for axis in self.knobs.axes])
        spreads *= np.where(shapes, min(spread, 1), spread)
        rng = np.random.default_rng(self.trials.fresh().seed)
        moves = rng.standard_normal((number // 2, len(spreads))) * spreads
        return self.knobs.point(method, self.horizon) + np.vstack([0 * spreads, moves, -moves])

    def scan(self) -> None:
        """Find the gains' orders of magnitude, on runs that grow until they nearly suffice."""
        runs = max(8, self.trials.search_runs // 4)
        spreads: tuple[float, ...] = _FIRST_SCANS + _SCANS
        while self.horizon < self.most and not self.reached < 1.3 * (self.radius or 0):
            self.horizon = min(self.most, max(_FIRST_HORIZON, _GROWTH * self.horizon))
            # On short runs it may be best not to move at all, so the first guess is tried again.
            again = self._around(self.knobs.method, spreads[0], _SCANNED // 2)
            for spread in spreads:
                points = np.vstack([self._around(self.method, spread, _SCANNED), again])
                self._round(points, runs, 1)
                again = again[:0]
            spreads = _SCANS

    def refine(self, effort: int = 1) -> None:
        """Evolve the gains, with `effort` times the usual runs."""
        for spread in _GENERATIONS:
            points = self._around(self.method, spread, _CANDIDATES)
            runs = effort * self.trials.search_runs * min(8, max(1, _CHEAP // self.horizon))
            needed = self._round(points, runs, _CANDIDATES // 4)
            if self.radius:
                moved = self.horizon * (needed / self.horizon) ** min(0.7, spread)
                self.horizon = min(self.most, max(1, round(moved)))
