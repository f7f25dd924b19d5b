"""The course of a run: its settings, its state between tasks, and which task comes next.

A task is a calibration, a leg of updates, a survey or the value at the answer. It is a function of
the state before it and of its measurements, and it changes nothing until it returns the state after
it. So that state and those measurements are all that a checkpoint needs.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from sa_toolkit.model.checks import Array
from sa_toolkit.model.domains import Box
from sa_toolkit.model.methods import METHODS, Method, RobbinsMonro
from sa_toolkit.model.perturbations import GivenDirections
from sa_toolkit.optimize import arguments, calibration, draws, region, survey, tally
from sa_toolkit.optimize.calibration import Scales
from sa_toolkit.optimize.history import History
from sa_toolkit.optimize.lines import POINTS, Measuring
from sa_toolkit.optimize.radius import Assessment, assess
from sa_toolkit.optimize.survey import Survey
from sa_toolkit.optimize.tally import Stretch
from sa_toolkit.optimize.updates import Leg, block_around

_FIRST_REVIEW, _REVIEW_GROWTH = 32, 4  # calibration is repeated after 32, 128, 512... updates
_MOST_RUNGS = 8
_SURVEY_SHARE = 0.2  # of the updates' measurements; up to three times that, in proportion to
_SURE_CURVATURE = 0.06  # how far the weakest curvature's relative error is above this
_FEWEST_UPDATES = 20  # below this, the updates say too little about their own noise


@dataclass(frozen=True, eq=False)
class Setup:
    """What the user chose. `kind` is the method's name, and `tuned` says that we pick its gains."""

    x0: Array
    kind: str
    tuned: bool
    box: Box | None
    maxiter: int | None
    maxfev: int | None
    tol: float | None
    confidence: float
    seed: int
    common_random_numbers: bool
    error_bar: bool

    @property
    def of_gradient(self) -> bool:
        """Whether a measurement is a gradient."""
        return self.kind == RobbinsMonro.name

    @property
    def fewest_lines(self) -> int:
        """The size of the smallest useful survey."""
        dim = int(region.movable(self.box, len(self.x0)).sum())
        return survey.fewest_lines(dim, self.of_gradient)


@dataclass(frozen=True, eq=False)
class State:
    """A run between tasks. The fields that end in `_at` are update counts.

    `value` is the measurement at the answer if `valued_at` is now, or else the last probes' mean.
    """

    x: Array
    method: Method | None
    history: History
    nit: int = 0
    nfev: int = 0
    scales: Scales | None = None
    calibrated_at: int = -1
    retuned_at: int = 0
    shortened: int = 0
    stretches: tuple[Stretch, ...] = ()
    survey: Survey | None = None
    assessment: Assessment | None = None
    diverged: bool = False
    value: float = np.nan
    valued_at: int = -1


@dataclass(frozen=True)
class Task:
    """A piece of work. `size` counts updates or lines; `allowance` caps a calibration's cost.

    A calibration of no lines only makes the step more cautious.
    """

    kind: Literal["calibration", "leg", "survey", "value"]
    size: int
    allowance: int = 0


def standing_obstacle(setup: Setup, method: Method | None) -> str:
    """Why no number of measurements would give this run a radius, or nothing."""
    if len(setup.x0) > tally.RADIUS_DIMENSION:
        return f"it is worked out for at most {tally.RADIUS_DIMENSION} variables"
    if isinstance(getattr(method, "perturbation", None), GivenDirections):
        return "given directions need not average to the gradient"
    return "" if setup.error_bar else "none was asked for (pass error_bar=True, or tol)"


def has_converged(setup: Setup, state: State) -> bool:
    """Whether the radius has reached the tolerance. A tolerance of 0 is never reached."""
    found = state.assessment
    return bool(setup.tol and found and found.nit == state.nit and found.radius <= setup.tol)


def _affordable_updates(setup: Setup, state: State, spare: float) -> float:
    assert state.method is not None
    limits = [np.inf if setup.maxiter is None else setup.maxiter - state.nit]
    if spare < np.inf:
        limits.append(spare // state.method.measurements_per_step(len(state.x)))
    return min(*limits, arguments.longest_run(state.method) - state.nit)


def _reserve(setup: Setup, state: State) -> int:
    """The measurements to hold back for the last survey."""
    fewest = POINTS * setup.fewest_lines
    if setup.maxfev is None or standing_obstacle(setup, state.method) or fewest > setup.maxfev / 3:
        return 0
    unscaled = 3 * 4 * POINTS if state.scales is None else 0
    return unscaled + max(fewest, 0 if setup.tol else setup.maxfev // 10)


def _calibration(state: State, spare: float) -> Task:
    """Later calibrations take more lines, so as to see smaller departures from a quadratic."""
    count = int(
        max(
            1,
            min(
                max(calibration.FEWEST_LINES, min(state.nit // 100, 2**18 // len(state.x))),
                spare / 25,
            ),
        )
    )
    return Task("calibration", count, int(min(spare, _MOST_RUNGS * POINTS * count)))


def _patience(state: State) -> int:
    """How many more moves may be shortened before the gains are reviewed."""
    return 3 + state.calibrated_at // 20 - state.shortened


def _is_review_due(state: State) -> bool:
    return state.nit >= max(_FIRST_REVIEW, _REVIEW_GROWTH * state.calibrated_at)


def _next_look(setup: Setup, state: State) -> float:
    """When the radius may have reached `tol`. While curvature is in doubt, it falls as 1/nit."""
    if not setup.tol or standing_obstacle(setup, state.method):
        return np.inf
    assert state.method is not None
    found, cost = state.assessment, state.method.measurements_per_step(len(state.x))
    if found is None:
        return max(2 * _FEWEST_UPDATES, math.ceil(POINTS * setup.fewest_lines / cost))
    most = 1.4 if np.isfinite(found.radius) else 1.7
    return math.ceil(found.nit * min(max(found.radius / setup.tol, 1.1), most))


def _survey(setup: Setup, state: State, spare: float) -> Task | None:
    """The survey that would bring the recent lines up to their share, if it is worth its cost."""
    assert state.method is not None
    spent = state.nit * state.method.measurements_per_step(len(state.x))
    found, tail = state.assessment, tally.window(state.stretches)
    share = _SURVEY_SHARE * (
        min(max(found.curvature_error / _SURE_CURVATURE, 1), 3) if found else 1
    )
    kept = 0 if state.survey is None else len(state.survey.since(tail.start))
    wanted = max(setup.fewest_lines, share * spent * tail.count / state.nit / POINTS)
    count = int(min(max(wanted - kept, 2), spare / POINTS))
    if count < 2 or kept + count < setup.fewest_lines or POINTS * count > spent:
        return None
    if state.scales is None or (not setup.tuned and _is_review_due(state)):
        room = spare - POINTS * max(2, setup.fewest_lines - kept)
        if room >= 3 * POINTS or state.scales is None:
            return _calibration(state, room)
    return Task("survey", count)


def next_task(setup: Setup, state: State) -> Task | None:
    """What to do next, or None if the run is over."""
    spare = np.inf if setup.maxfev is None else setup.maxfev - state.nfev
    if state.diverged:
        return None
    if setup.of_gradient:
        return _next_work(setup, state, spare)
    is_unvalued = state.valued_at != state.nit and spare > 0
    last = Task("value", 1) if is_unvalued else None
    return _next_work(setup, state, spare - 1) or last


def _next_work(setup: Setup, state: State, spare: float) -> Task | None:
    if state.method is None:
        return _calibration(state, min(spare, max(spare / 3, 2 * POINTS)) if spare >= 7 else 0)
    if has_converged(setup, state):
        return None
    reserve = _reserve(setup, state)
    updates = _affordable_updates(setup, state, spare - reserve)
    start, end = block_around(state.nit, len(state.x))
    look = _next_look(setup, state)
    is_assessed = state.assessment is not None and state.assessment.nit == state.nit
    if (
        state.nit >= _FEWEST_UPDATES
        and not is_assessed
        and not standing_obstacle(setup, state.method)
        and (updates <= 0 or state.nit >= look)
        and (task := _survey(setup, state, spare - reserve * (updates > 0)))
    ):
        return task
    if updates <= 0:
        return None
    allowance = (spare - reserve) / 3
    is_due = _patience(state) <= 0 or (state.nit == start and _is_review_due(state))
    if setup.tuned and is_due and allowance >= max(50, state.nfev / 6):
        return _calibration(state, allowance)
    if _patience(state) <= 0:
        return Task("calibration", 0)
    until = min(end, look) if look > state.nit else end
    return Task("leg", int(min(until - state.nit, updates)))


def recalibrated(setup: Setup, state: State, task: Task) -> Measuring[State]:
    """Calibrate at the iterate, and take up the new gains if they differ much from the old."""
    if state.scales and not task.size:
        scales = state.scales.steeper()
    else:
        rng = draws.generator(setup.seed, draws.Stream.CALIBRATION, state.nit)
        scales = yield from calibration.calibrate(
            setup.box, state.x, rng, task.allowance, task.size, state.scales
        )
    if state.scales and not 1 / 2 < scales.reach / state.scales.reach < 2:
        state = replace(state, survey=None)
    if setup.tuned:
        method = calibration.choose_gains(METHODS[setup.kind], scales, len(state.x), state.nit)
        if state.method is None or calibration.differ(state.method, method, state.nit + 1):
            state = replace(state, method=method, retuned_at=state.nit)
    return replace(state, scales=scales, calibrated_at=state.nit, shortened=0)


def start_leg(setup: Setup, state: State, task: Task) -> Leg:
    """The next leg. Moves are limited only under gains of our choosing."""
    assert state.method is not None
    limit = np.inf
    if setup.tuned and state.scales:
        limit = calibration.longest_move(state.method, state.scales, state.nit + 1)
    patience = _patience(state)
    return Leg(state.method, setup.box, setup.seed, state.x, state.nit, task.size, limit, patience)


def after_leg(state: State, leg: Leg) -> State:
    """The state with the updates that the leg has made so far."""
    if not leg.done:
        return replace(state, diverged=leg.diverged)
    path = np.array(leg.iterates)
    with np.errstate(over="ignore", invalid="ignore"):
        stretches = tally.extended(state.stretches, leg, path)
    return replace(
        state,
        x=leg.iterates[-1],
        nit=state.nit + leg.done,
        shortened=state.shortened + leg.shortened,
        stretches=stretches,
        history=state.history.extended(leg, path, state.nfev),
        diverged=leg.diverged,
        value=leg.values[leg.done - 1],
    )


def surveyed(setup: Setup, state: State, task: Task) -> Measuring[State]:
    """Survey round the mean of the recent probes, and work out the radius."""
    assert state.method is not None and state.scales is not None
    tail = tally.window(state.stretches)
    law = getattr(state.method, "perturbation", None)
    entry = 1.0 if law is None else draws.entry_variance(law, len(state.x))
    reach = max(state.scales.reach, 2 * float(entry * tail.squared_width.max()) ** 0.5)
    found = yield from survey.take_survey(
        state.method, setup.box, setup.seed, state.nit, tail.centre, reach, task.size, state.survey
    )
    if state.survey is not None:
        found = state.survey.since(tail.start) + found
    assessment = assess(tail, found, setup.box, setup.of_gradient, setup.confidence)
    look = [state.nfev + POINTS * task.size, assessment.radius]
    history = replace(state.history, looks=np.vstack([state.history.looks, look]))
    return replace(state, survey=found, assessment=assessment, history=history)
