"""For a known problem and start: the count that simulation finds, with a confidence interval."""

import math
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sa_toolkit.engine.arguments import check_averaging
from sa_toolkit.errors import AssumptionError, InputError
from sa_toolkit.model import checks
from sa_toolkit.model.methods import Method
from sa_toolkit.model.problem import Problem
from sa_toolkit.studies.counts.tail_count import PLAIN_GAMMA, tail_count
from sa_toolkit.studies.goals import Goal
from sa_toolkit.studies.settings import Settings
from sa_toolkit.theory.counts.normal import normal_count
from sa_toolkit.theory.counts.targets import EstimatedCount, chance_of_failure, end_distance
from sa_toolkit.verify.bands import RISK, Band, share_band
from sa_toolkit.verify.quantities import sample

_MOST_UNASKED_STEPS = 100_000  # where no approximation says that more would do
_MOST_UNASKED_WORK = 2e11  # coordinates updated: some minutes
_MOST_UNASKED_TAIL_WORK = 200_000  # the same in one run, of which a far tail takes about a million
LEAST_PLAIN_GAMMA = 0.001
"""A smaller chance of failure takes too many independent runs."""


@dataclass(frozen=True)
class SimulatedCount(EstimatedCount):
    """An estimate of the first iterate from which the target is met. It is no guarantee.

    Attributes
    ----------
    k
        The iterate, which is `updates + 1`. From this checkpoint on, at most a share `gamma` of the
        runs were beyond `end_within`.
    lower
        The lower end of a confidence interval for `k`, which allows for all the checkpoints at
        once. Iterates between checkpoints and after `steps` are not seen.
    upper
        The interval's upper end, or None if there were too few runs or steps to find one.
    level
        The interval's confidence level.
    end_within
        The distance from the minimiser that is to be reached.
    gamma
        The chance of being beyond it that is allowed.
    runs
        The number of simulated runs.
    steps
        The updates in each run.
    seed
        The seed that repeats the simulation.
    overflowed
        The runs that overflowed. They count as missing the target.
    measurements
        The measurements that the updates take.
    by_subsets
        Whether it is from subset simulation. Then it is the iterate at which the chance of a miss
        falls to `gamma`, and later iterates were not examined.
    """

    k: int
    lower: int
    upper: int | None
    level: float
    end_within: float
    gamma: float
    runs: int
    steps: int
    seed: int
    overflowed: int
    measurements: int = 0
    by_subsets: bool = False

    @property
    def basis(self) -> str:
        """What the count rests on."""
        upper = f"to {self.upper - 1:,}" if self.upper else "up"
        return (
            f"A {self.level:.1%} interval runs from {self.lower - 1:,} {upper}; {self.runs:,} runs "
            f"of {self.steps:,} steps, seed {self.seed}, {self.overflowed:,} overflowed."
        ) + " By subset simulation, of the chance at that update alone." * self.by_subsets


@dataclass(frozen=True, eq=False)
class Misses:
    """After each number of updates, the share of runs that miss the goal, or else their mean."""

    checkpoints: np.ndarray
    seen: Band
    overflowed: int
    goal: Goal
    settings: Settings

    @property
    def allowed(self) -> float:
        """The most that may be `seen` where the goal is met."""
        return self.goal.gamma or self.goal.end_within

    @property
    def band(self) -> Band:
        """The iterate from which the target is met, with its interval."""
        return crossing_band(self.seen, self.checkpoints, self.allowed)

    def clearly_missed(self) -> dict[int, str]:
        """What was seen, in words, by the updates at which chance cannot explain it."""
        clear = self.seen.lower > self.allowed
        text = "{:.1%} of the simulated runs miss the target"
        text = text if self.goal.gamma else "the simulated mean is {:.3g}"
        found = map(text.format, self.seen.estimate[clear])
        return dict(zip(self.checkpoints[clear].tolist(), found, strict=True))

    def count(self, cost: int) -> SimulatedCount:
        """The count at `cost` measurements an update, or an error if the target is not met."""
        band, settings = self.band, self.settings
        if np.isinf(band.estimate):
            raise InputError(
                f"The target is still missed after {settings.steps:,} steps ({self.overflowed:,} "
                "runs overflowed); give more steps, or loosen the target."
            )
        carried = self.seen.carried
        if carried is not None and carried[self.checkpoints + 1 == band.estimate].any():
            raise InputError(
                "A few runs carry the mean, which may be far larger than the simulated one, or "
                "infinite; give a probability as the confidence."
            )
        k, upper = int(band.estimate), None if np.isinf(band.upper) else int(band.upper)
        sizes = settings.runs, settings.steps, settings.seed, self.overflowed
        target = self.goal.end_within, self.goal.gamma or math.nan
        return SimulatedCount(k, int(band.lower), upper, 1 - RISK, *target, *sizes, (k - 1) * cost)


def crossing_band(seen: Band, checkpoints: np.ndarray, allowed: ArrayLike) -> Band:
    """The iterates from which what is seen stays within a limit, with the checkpoint as last axis.

    A count that lies beyond the last checkpoint is infinite, and its lower limit is finite.
    """

    def passed(values: np.ndarray) -> np.ndarray:
        """How many checkpoints there are up to the last that misses."""
        return ((values > allowed) * np.arange(1, len(checkpoints) + 1)).max(axis=-1)

    iterates = checkpoints + 1.0
    following, just_after = np.append(iterates, np.inf), np.append(1, iterates + 1)
    return Band(
        following[passed(seen.estimate)],
        just_after[passed(seen.lower)],
        following[passed(seen.upper)],
    )


def _counted_once(
    problem: Problem, method: Method, x0: ArrayLike, goal: Goal, settings: Settings, also: int = 0
) -> Misses:
    length = settings.steps
    spaced = np.append(np.geomspace(1, length, 40), np.geomspace(length / 8, length, 80))
    at = np.unique(np.append([0, min(also, length)], np.rint(spaced))).astype(np.int64)
    (runs,) = goal.sweep(settings, [(problem, method)], x0, at)
    found = sample(runs, goal.quantity)
    if goal.gamma is None:
        return Misses(at, found.band_in_time(slice(None)), runs.overflowed, goal, settings)
    shares = share_band((found.values > goal.end_within).sum(axis=0), settings.runs)
    return Misses(at, shares, runs.overflowed, goal, settings)


def _sized(
    problem: Problem, method: Method, x0: ArrayLike, goal: Goal, settings: Settings
) -> Settings:
    """With three times the steps that a few runs suggest. If those clearly miss, they will do."""
    runs = min(settings.runs, max(128, math.ceil(10 / (goal.gamma or 1))))
    pilot = replace(
        settings.stream(0), runs=runs, steps=max(16, min(goal.burn_in, settings.steps - 1))
    )
    while pilot.steps < settings.steps:
        pilot = replace(pilot, steps=min(4 * pilot.steps, settings.steps))
        misses = _counted_once(problem, method, x0, goal, pilot)
        band, overflowed = misses.band, misses.overflowed
        if band.estimate <= pilot.steps / 2:
            steps = 3 * max(int(band.estimate), goal.burn_in) + 20
            return replace(settings, steps=min(steps, settings.steps))
        if band.lower > pilot.steps and (pilot.steps == settings.steps or overflowed > runs / 2):
            return replace(settings, runs=runs, steps=pilot.steps)
    return settings


def counted(
    problem: Problem, method: Method, x0: ArrayLike, goal: Goal, settings: Settings
) -> tuple[Band, int]:
    """The count and the runs that overflowed, from runs that are no longer than it needs."""
    case = problem, method, x0, goal
    misses = _counted_once(*case, _sized(*case, settings))
    return misses.band, misses.overflowed


def simulated_misses(
    problem: Problem,
    method: Method,
    x0: ArrayLike,
    goal: Goal,
    settings: Settings,
    expected: int | None,
    also: int = 0,
) -> Misses:
    """A simulation that is long enough to show the count, which may be `expected` at an iterate.

    It is `also` examined after that many updates, if it lasts so long. For a chance that is too
    small, it is of a larger one, from which `estimated_count` goes on.
    """
    if (goal.gamma or 1) < LEAST_PLAIN_GAMMA and not settings.runs:
        goal, expected = replace(goal, gamma=PLAIN_GAMMA), None
    case, sized, gamma = (
        (problem, method, x0, goal),
        settings.runs and settings.steps,
        goal.gamma or 1,
    )
    length = settings.steps or (expected and 3 * expected + 20)
    settings = settings.sized(
        runs=max(4096, math.ceil(100 / max(gamma, 1e-300))), steps=length or _MOST_UNASKED_STEPS
    )
    check_averaging(goal.averaging, settings.steps)
    if not sized and settings.runs * settings.steps > _MOST_UNASKED_WORK / problem.dim:
        raise InputError(
            f"Simulating {settings.runs:.3g} runs of {settings.steps:.3g} steps would take very "
            "long; use the normal approximation, or give both runs and steps to go ahead."
        )
    if settings.runs * gamma < 1:
        raise InputError(
            f"{settings.runs:,} runs cannot show a chance as small as {gamma:g}; give at least "
            f"{20 / gamma:.3g}."
        )
    return _counted_once(*case, settings if length else _sized(*case, settings), also)


def estimated_count(
    problem: Problem, method: Method, x0: ArrayLike, goal: Goal, settings: Settings, misses: Misses
) -> SimulatedCount:
    """The count that follows from the `simulated_misses` of the same arguments."""
    cost = method.measurements_per_step(problem.dim)
    plain = misses.count(cost)
    if misses.goal.gamma == goal.gamma:
        return plain
    settings = settings.sized(runs=1, steps=_MOST_UNASKED_TAIL_WORK // problem.dim)
    updates, lower, upper, runs, steps = tail_count(
        problem, method, x0, goal, plain.updates, settings
    )
    found: dict[str, Any] = {"k": updates + 1, "lower": max(lower + 1, plain.lower), "level": 0.95}
    found |= {"upper": upper and upper + 1, "runs": runs, "steps": steps, "gamma": goal.gamma}
    return replace(plain, measurements=updates * cost, by_subsets=True, **found)


def simulated_count(
    problem: Problem,
    method: Method,
    x0: ArrayLike,
    end_within: float,
    gamma: float | None = None,
    *,
    confidence: float | None = None,
    runs: int | None = None,
    steps: int | None = None,
    rng: checks.Seed | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> SimulatedCount:
    """The first iterate from which simulated runs are within `end_within` of the minimiser.

    Parameters
    ----------
    problem
        The problem, whose minimiser must be known.
    method
        The method, with its gains.
    x0
        The start of every run.
    end_within
        The distance from the minimiser that is to be reached.
    gamma
        The chance of missing the target, in place of `confidence`.
    confidence
        The chance of meeting the target.
    runs
        The number of runs; by default 100/gamma, and at least 4,096. Above a confidence of 0.999
        the default is subset simulation instead, as in `tail_probability`, which uses no executor.
    steps
        The updates in each run. By default it is three times `normal_count`. Where that does not
        apply, it is three times the count in a few trial runs, and at most 100,000.
    rng
        A seed or a generator, as for `simulate`.
    threads
        The number of threads; by default one for each core.
    executor
        An executor on which to simulate, as for `simulate`.
    progress
        Whether to show a progress bar, as for `simulate`.

    Returns
    -------
    SimulatedCount

    Examples
    --------
    >>> problem = sa.Problem.quadratic([[1.0]], sa.Noise(1.0))
    >>> method = sa.RobbinsMonro(sa.PowerGain(1, 1))  # its variance is 1/k, so 384 updates do
    >>> found = sa.certified.simulated_count(problem, method, 1.0, 0.1, confidence=0.95, rng=0)
    >>> found.lower < 385 < found.upper
    True
    """
    radius, chance = end_distance(end_within), chance_of_failure(gamma, confidence)
    settings = Settings.chosen(runs, steps, rng, threads, executor, progress)
    problem.require_minimizer()
    case, expected = (problem, method, x0), None
    with suppress(AssumptionError):
        expected = None if settings.steps else normal_count(*case, radius, chance).k
    goal = Goal(radius, chance)
    return estimated_count(*case, goal, settings, simulated_misses(*case, goal, settings, expected))
