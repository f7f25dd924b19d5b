"""A run's state as SciPy's result: the answer that we recommend, and why the run ended."""

import copy
from contextlib import suppress
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from sa_toolkit.errors import shown
from sa_toolkit.model.checks import Array
from sa_toolkit.optimize import course, region, tally
from sa_toolkit.optimize.course import Setup, State, Task
from sa_toolkit.optimize.lines import Measuring


class Status(IntEnum):
    """The values of a result's `status`."""

    FINISHED = 0
    TOLERANCE_MISSED = 1
    NOT_FINITE = 2
    DIVERGED = 3
    UNFINISHED = 4
    CALLBACK = 99


Halt = tuple[Status, str]


def _answer(setup: Setup, state: State) -> tuple[Array, Array, float]:
    """The recommended point, the averaged iterate, and the radius round the former."""
    if not state.stretches:
        return state.x, state.x, np.inf
    with np.errstate(all="ignore"):
        tail = tally.window(state.stretches, earliest=state.nit / 3)
        average = region.project(setup.box, tail.iterate)
        newest = state.stretches[-1]
        # With little noise the estimates die away, and any average lags behind the last iterate.
        fading = newest.energy / newest.count <= tail.energy / tail.count / 4
        lagging = fading or tail.is_drifting or tail.count < 10
    plain = state.x if lagging else average
    found = state.assessment
    if found is None or found.x is None:
        return plain, average, np.inf
    reach = found.radius + float(np.linalg.norm(plain - found.x))
    is_overtaken = fading and reach <= 2 * found.radius and not course.has_converged(setup, state)
    if found.nit < state.nit or is_overtaken:
        return plain, average, reach
    return found.x, average, found.radius


def valued(setup: Setup, state: State, task: Task) -> Measuring[State]:
    """Measure the objective at the answer."""
    (value,) = yield _answer(setup, state)[0][None].copy()
    return replace(state, value=value, valued_at=state.nit)


def not_finite(count: int, measurement: Any, point: Array) -> Halt:
    """The halt for a measurement that cannot be used."""
    fault = "NaN" if np.isnan(measurement).any() else "infinite (inf, or beyond 1e150)"
    return Status.NOT_FINITE, (
        f"Measurement {count} was {fault} at {shown(point.tolist())}, so x is the last good "
        "iterate; give bounds within which the objective is finite, or smaller gains."
    )


def attach(error: BaseException, result: OptimizeResult) -> None:
    """Hang the work so far on an exception that is on its way to the user."""
    with suppress(AttributeError):  # a frozen exception takes no attributes
        error.partial_result = result  # type: ignore[attr-defined]
        error.add_note(
            "The work so far is in this exception's partial_result; "
            "partial_result.optimizer.run(fun) goes on from there."
        )


def _ran_away(setup: Setup, state: State) -> bool:
    """Whether the iterate is very far from the start, and worse."""
    values = state.history.value
    far = np.abs(state.x - setup.x0).max() > 1e6 * max(1.0, np.abs(setup.x0).max())
    return state.diverged or bool(far and values[-1] > values[0])


def _radius_sentence(setup: Setup, state: State, radius: float) -> str:
    if np.isfinite(radius):
        return (
            f"x is within {radius:.3g} of a minimiser with {100 * setup.confidence:g}% confidence."
        )
    obstacle = course.standing_obstacle(setup, state.method) or (
        state.assessment.obstacle if state.assessment else "the run was too short to survey"
    )
    return f"There is no radius: {obstacle}."


def _ending(setup: Setup, state: State, over: bool, radius: float) -> Halt:
    if _ran_away(setup, state):
        remedy = "check that the objective has a minimum" if setup.tuned else "use a smaller step"
        return Status.DIVERGED, f"The iterates diverged; {remedy}, or give bounds."
    sentence = _radius_sentence(setup, state, radius)
    if not over:
        return Status.UNFINISHED, f"The run is not over. {sentence}"
    if course.has_converged(setup, state):
        return Status.FINISHED, f"The tolerance was reached: {sentence}"
    if setup.tol is None:
        return Status.FINISHED, f"The budget was used. {sentence}"
    return Status.TOLERANCE_MISSED, (
        f"The tolerance {setup.tol:g} was not reached within the budget; "
        f"raise maxiter, maxfev or tol. {sentence}"
    )


def _calibration_sentence(setup: Setup, state: State) -> str:
    if not setup.tuned:
        return "The gains were given."
    if state.scales is None:
        return "Calibration did not finish."
    place = f"after update {state.calibrated_at}" if state.calibrated_at else "at the start"
    change = f"last changed after update {state.retuned_at}" if state.retuned_at else "not changed"
    return f"Calibration {place} saw {state.scales}. The gains were {change}."


def report(
    setup: Setup, state: State, over: bool, halt: Halt | None, **more: Any
) -> OptimizeResult:
    """The result of a run. `halt` is what cut it short, if anything did."""
    x, average, radius = _answer(setup, state)
    status, message = halt or _ending(setup, state, over, radius)
    if status in (Status.NOT_FINITE, Status.DIVERGED):
        x, radius = state.x, np.inf
    return OptimizeResult(
        message=message,
        success=status is Status.FINISHED,
        status=int(status),
        fun=np.nan if setup.of_gradient else state.value,
        x=x.copy(),
        radius=radius,
        confidence=setup.confidence,
        x_last=state.x.copy(),
        x_average=average.copy(),
        nit=state.nit,
        method=state.method,
        calibration=_calibration_sentence(setup, state),
        history=copy.deepcopy(state.history),
        seed=setup.seed,
        **more,
    )
