"""The optimiser as an object that asks for measurements and is told them."""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from sa_toolkit.errors import InputError, shown
from sa_toolkit.files import PathLike
from sa_toolkit.model import checks
from sa_toolkit.model.checks import Array
from sa_toolkit.model.methods import Method
from sa_toolkit.model.methods.custom import CustomMethod
from sa_toolkit.optimize import (
    arguments,
    checkpoints,
    course,
    draws,
    failures,
    lines,
    outcome,
    search,
    searching,
    setting,
)
from sa_toolkit.optimize.calling import Notifier, notifier, with_arguments
from sa_toolkit.optimize.checkpoints import Snapshot
from sa_toolkit.optimize.course import State, Task
from sa_toolkit.optimize.history import History
from sa_toolkit.optimize.outcome import Halt, Status
from sa_toolkit.optimize.sample import SET
from sa_toolkit.optimize.setting import Setup
from sa_toolkit.optimize.updates import Leg

_LARGEST = 1e150  # a measurement beyond this counts as infinite: its square would overflow
_SAVE_SECONDS = 5.0
_WORK = {
    "calibration": course.recalibrated,
    "survey": course.surveyed,
    "search": searching.searched,
    "value": outcome.valued,
}


class Optimizer:
    """Minimises an objective that is measured elsewhere: `ask` for points, `tell` their values.

    Parameters
    ----------
    x0, method, bounds, maxiter, maxfev, tol, confidence, rng
        As for `minimize`, but there is no budget unless one is given.
    common_random_numbers, error_bar, x_scale, integrality, on_failure
        As for `minimize`.

    Examples
    --------
    >>> optimizer = Optimizer([1.0, 2.0], maxiter=100, rng=0)
    >>> while not optimizer.done:
    ...     optimizer.tell([x @ x for x in optimizer.ask()])
    >>> optimizer.result().nit
    100
    """

    def __init__(
        self,
        x0: ArrayLike,
        method: Method | type[Method] | str | None = None,
        *,
        bounds: Any = None,
        maxiter: int | None = None,
        maxfev: int | None = None,
        tol: float | None = None,
        confidence: float = 0.95,
        rng: checks.Seed | None = None,
        common_random_numbers: bool = False,
        error_bar: bool | None = None,
        x_scale: ArrayLike | None = None,
        integrality: ArrayLike | None = None,
        on_failure: str = "stop",
    ):
        setup = setting.chosen(
            *(x0, method, bounds, maxiter, maxfev, tol, confidence, rng),
            *(common_random_numbers, error_bar, x_scale, integrality, on_failure),
        )
        self._start(setup, method)

    @classmethod
    def _of(cls, setup: Setup, method: Any = None) -> Self:
        """An optimiser with settings that the constructor does not offer."""
        optimizer = cls.__new__(cls)
        optimizer._start(setup, method)
        return optimizer

    def _start(self, setup: Setup, method: Any) -> None:
        state = State(
            setup.ground.start,
            None if setup.tuned else method,
            History.empty(len(setup.x0)),
            () if setup.tuned else tuple(method.first_state(len(setup.x0)).items()),
            search=search.begin(setup.ground) if setup.searches else None,
        )
        self.__setstate__(Snapshot(setup, state, None, np.empty(0), 0))

    @property
    def done(self) -> bool:
        """Whether the run is over, or was halted by a measurement that is not finite."""
        return self._task is None or self._halt is not None or self._spare() <= 0

    @property
    def x(self) -> Array:
        """A copy of the latest iterate."""
        state = self._state
        x = self._leg.iterates[-1] if self._leg else state.x
        if state.search and self.nit > state.nit:
            x = search.answer(self._setup.ground, state.search).x
        return self._setup.outward(x).copy()

    @property
    def nit(self) -> int:
        """The updates made. Under the default, each is a pair of measurements."""
        if self._is_searching:
            return (searching.used(self._state) + len(self._told)) // 2
        return self._state.nit + (self._leg.done if self._leg else 0)

    @property
    def nfev(self) -> int:
        """The measurements made, for any purpose."""
        return self._state.nfev + len(self._told) + self._uncounted

    @property
    def seeds(self) -> list[int]:
        """A seed for each point of `ask`. Points that are compared with each other share one."""
        waiting = len(self.ask())
        assert self._task is not None
        place = (self._setup.seed, self._task.kind, self.nit)
        if self._leg:
            return [draws.common_seed(*place, 0)] * waiting
        state, first = self._state, len(self._told) + len(self._state.pending)
        if state.search and self._is_searching:
            groups = (search.group(state.search, first + i) for i in range(waiting))
            return [draws.common_seed(*place[:2], 0, group) for group in groups]
        first += state.surveyed
        size = SET if self._task.kind == "survey" else lines.POINTS
        return [draws.common_seed(*place, (first + i) // size) for i in range(waiting)]

    def ask(self) -> Array:
        """The points to measure next, one per row, in any order or at once.

        Asking again before `tell` gives the same points.
        """
        if self.done:
            raise InputError("The run is over; read result(), or call resume to go on.")
        return self._waiting().copy()

    def tell(self, values: ArrayLike) -> None:
        """Report the measurements at the points of `ask`, in their order, or at the first few.

        For Robbins–Monro each is a gradient. One that is not finite halts the run (see `resume`),
        unless failures are skipped.

        Parameters
        ----------
        values
            A measurement for each point.
        """
        waiting, *shape = self.ask().shape
        is_vector = self._setup.of_gradient and len(self._state.x) > 1
        told = arguments.rows(values, tuple(shape) if is_vector else ())
        measurements = [self._checked(value) for value in told]
        if not 0 < len(measurements) <= waiting:
            raise InputError(
                f"tell got {len(measurements)} measurements for {waiting} points; "
                "give one for each row of ask(), in order."
            )
        for measurement in measurements:
            if self._halt is None:
                self._accept(measurement)
            else:
                self._uncounted += 1
        self._pass_on()

    def result(self) -> OptimizeResult:
        """The result so far, as `minimize` describes it. It takes no measurement."""
        return self._report(self._halt)

    def resume(self, *, maxiter: int | None = None, maxfev: int | None = None) -> Self:
        """Go on after a halt, asking again for the point that failed, or with a new budget.

        Parameters
        ----------
        maxiter, maxfev
            They count from the start of the run. One that is not given stays as it was.
        """
        limits = {"maxiter": maxiter, "maxfev": maxfev}
        changes: Any = {n: arguments.budget(n, v) for n, v in limits.items() if v is not None}
        if changes.get("maxiter", self.nit) < self.nit:
            raise InputError(f"maxiter is below the {self.nit} updates made; give a larger total.")
        setup, state, task = self._setup, self._state, self._task
        setup = replace(setup, **changes, ends_when_exact=False) if changes else setup
        told, spent = self._told, self.nfev - state.nfev
        if self._leg and task and setup.maxiter is not None:
            task = replace(task, size=min(task.size, setup.maxiter - state.nit))
            told = told[: self._answered] if task.size == self._leg.done else told
        elif task and self._is_searching and (planned := searching.next_task(setup, state)):
            task = replace(task, size=max(planned.size, len(told)))
        self.__setstate__(
            Snapshot(setup, state, task if told else None, np.array(told), spent - len(told))
        )
        return self

    def run(
        self,
        fun: Callable[..., Any],
        args: Any = (),
        *,
        callback: Callable[..., Any] | None = None,
        checkpoint: PathLike | None = None,
    ) -> OptimizeResult:
        """Ask, call `fun` and tell until the run is over.

        Parameters
        ----------
        fun, args, callback, checkpoint
            As for `minimize`.
        """
        if not callable(fun) or not (callback is None or callable(callback)):
            wrong = callback if callable(fun) else fun
            raise InputError(f"fun and callback must be functions, not {shown(wrong)}.")
        if self._setup.maxiter is self._setup.maxfev is callback is None and not self._setup.tol:
            raise InputError("This run would never end; set a budget with resume(maxiter=...).")
        if self._told or self._halt:
            self.resume()
        if checkpoint is not None:
            self.save(checkpoint)
        try:
            halt = self._drive(with_arguments(fun, args), notifier(callback), checkpoint)
            if checkpoint is not None:
                self._save_or_warn(checkpoint)
        except BaseException as error:
            self.__setstate__(self.__getstate__())  # Ctrl-C may have struck inside a task
            cause = f"The run was interrupted by {type(error).__name__}; it can be resumed."
            outcome.attach(error, self._report((Status.UNFINISHED, cause)))
            if checkpoint is not None:
                with suppress(UserWarning):  # raised as an error, it would hide this one
                    self._save_or_warn(checkpoint)
            raise
        return self._report(halt)

    def save(self, path: PathLike) -> Path:
        """Write a checkpoint, atomically. Any time will do, also between ask and tell.

        A file that this run did not write or load is first copied aside, with a warning.

        Parameters
        ----------
        path
            The file.
        """
        file, own = checkpoints.as_path(path), vars(self).setdefault("_stamps", {None})
        if (old := checkpoints.stamp(file)) not in own:
            checkpoints.set_aside(file)
            own.add(old)
        checkpoints.write(file, self.__getstate__())
        own.add(checkpoints.stamp(file))
        return file

    @classmethod
    def load(cls, path: PathLike, method: Method | Callable[..., None] | None = None) -> Self:
        """The optimiser of a checkpoint. It goes on exactly as the saved one would have.

        Parameters
        ----------
        path
            A file that `save` wrote.
        method
            A file holds no code. If the method had some of yours, give it again, or its rule.
        """
        optimizer = cls.__new__(cls)
        optimizer.__setstate__(checkpoints.with_code(checkpoints.read(path), method))
        vars(optimizer)["_stamps"] = {None, checkpoints.stamp(checkpoints.as_path(path))}
        return optimizer

    def __repr__(self) -> str:
        return f"<Optimizer: {self._setup.kind}, {self.nit:,} updates, {self.nfev:,} measurements>"

    def __getstate__(self) -> Snapshot:
        return Snapshot(self._setup, self._state, self._task, np.array(self._told), self._uncounted)

    def __setstate__(self, snapshot: Snapshot) -> None:
        """Start the task in hand again, and replay its measurements."""
        self._setup, self._uncounted = snapshot.setup, snapshot.uncounted
        self._halt: Halt | None = None
        self._state: State
        self._task: Task | None
        self._leg: Leg | None
        self._told: list[Any]
        self._begin(snapshot.state, snapshot.task)
        for measurement in snapshot.told if snapshot.setup.of_gradient else snapshot.told.tolist():
            self._told.append(measurement)
            self._pass_on()

    def _save_or_warn(self, path: PathLike) -> None:
        try:
            self.save(path)
        except InputError as error:
            warnings.warn(f"{error} The run is kept in memory; see result.optimizer.", stacklevel=3)

    def _spare(self) -> float:
        return np.inf if self._setup.maxfev is None else self._setup.maxfev - self.nfev

    def _waiting(self) -> Array:
        points = self._points[len(self._told) - self._answered :]
        return points[: int(max(0, min(len(points), self._spare())))]

    def _drive(
        self, measure: Callable[..., Any], notify: Notifier | None, checkpoint: PathLike | None
    ) -> Halt | None:
        """The loop of `run`. It is `ask` and `tell` without their copies and repeated checks."""
        common = self._setup.common_random_numbers
        plain_types = () if self._setup.of_gradient else (float, np.float64)
        # A task fits the budget, unless a call failed, the limits changed or a rule's cost varies.
        is_custom = isinstance(self._state.method, CustomMethod)
        may_overrun = bool(self._told or self._uncounted or self._setup.skips or is_custom)
        nit, due = self.nit, time.monotonic() + _SAVE_SECONDS
        while self._task and not self._halt:
            points, told, answered = self._points, self._told, self._answered
            first, last = len(told) - answered, len(points)
            if may_overrun and (last := first + len(self._waiting())) == first:
                break
            seeds = [0] * first + self.seeds if common else ()
            for i in range(first, last):
                try:
                    value = measure(points[i], seed=seeds[i]) if common else measure(points[i])
                    is_plain = type(value) in plain_types and abs(value := float(value)) < _LARGEST
                    value = value if is_plain else self._checked(value)
                except BaseException:
                    self._uncounted += 1  # the call was made all the same
                    raise
                if is_plain:
                    told.append(value)
                elif not self._accept(value):
                    return self._halt
                if checkpoint is not None and (now := time.monotonic()) > due:
                    self._save_or_warn(checkpoint)
                    due = now + max(_SAVE_SECONDS, 20 * (time.monotonic() - now))
                if notify and self._is_searching and i + 1 < len(points) and self.nit > nit:
                    nit = self.nit
                    if halt := self._notified(notify):
                        return halt
            self._pass_on()
            if notify and self.nit > nit:
                nit = self.nit
                if halt := self._notified(notify):
                    return halt
        return self._halt

    def _notified(self, notify: Notifier) -> Halt | None:
        value = self._leg.rows[-1][1] if self._leg and self._leg.done else self._state.value
        if self._is_searching:
            value = searching.pair_value(self._setup, self._state, self._told)
        try:
            notify(self.x, value, self.nit, self.nfev)
        except StopIteration:
            return Status.CALLBACK, "The callback raised StopIteration."
        return None

    def _report(self, halt: Halt | None) -> OptimizeResult:
        return outcome.report(self._setup, self._latest(), self.done, halt, optimizer=self)

    def _latest(self) -> State:
        """The state with what the task in hand has had so far."""
        state = course.after_leg(self._state, self._leg) if self._leg else self._state
        if self._is_searching and self._told:
            state = searching.after(self._setup, state, self._told)
        return replace(self._counted(state), nfev=self.nfev)

    def _counted(self, state: State) -> State:
        """The state with the measurements of the task in hand counted."""
        failed = sum(np.isnan(value).any() for value in self._told) if self._setup.skips else 0
        return replace(
            state, nfev=state.nfev + len(self._told), failures=state.failures + int(failed)
        )

    @property
    def _is_searching(self) -> bool:
        return self._task is not None and self._task.kind == "search"

    def _checked(self, value: Any) -> Any:
        if self._setup.of_gradient:
            field = arguments.gradient_measurement(value, len(self._state.x))
            target = self._setup.target
            return field * self._setup.ground.scale if target is None else field - target
        return arguments.value_measurement(value)

    def _begin(self, state: State, task: Task | None = None) -> None:
        """Take up a task, by default the next one, and get its first points."""
        state = replace(state, nfev=state.nfev + self._uncounted) if task is None else state
        uncounted = self._uncounted if task else 0
        task = task or (searching if self._setup.searches else course).next_task(self._setup, state)
        leg = course.start_leg(self._setup, state, task) if task and task.kind == "leg" else None
        told: list[Any] = []
        # One update, so that Ctrl-C cannot pair a state with another task's measurements.
        vars(self).update(_state=state, _task=task, _told=told, _uncounted=uncounted, _leg=leg)
        self._answered = 0  # how many of the measurements the task has been sent
        if task is not None:
            setup = self._setup
            work: Any = leg.run() if leg else _WORK[task.kind](setup, state, task)
            if setup.skips and task.kind in ("leg", "calibration"):
                work = failures.skipping(leg) if leg else failures.filling(work)
            self._work = work
            self._send(None)

    def _send(self, measurements: Any) -> None:
        try:
            self._points: Array = self._setup.outward(self._work.send(measurements))
            return
        except StopIteration as end:
            state = course.after_leg(self._state, self._leg) if self._leg else end.value
            if self._leg and end.value is True:  # an update was lost to a failure
                state = replace(state, nit=state.nit + 1)
        self._begin(self._counted(state))

    def _accept(self, measurement: Any) -> bool:
        """Keep a measurement or, if it is not finite, halt or keep NaN."""
        if np.abs(measurement).max() < _LARGEST:
            self._told.append(measurement)
            return True
        if self._setup.skips:
            self._told.append(measurement * np.nan)
            return True
        self._halt = outcome.not_finite(self.nfev + 1, measurement, self._waiting()[0])
        self._uncounted += 1
        return False

    def _pass_on(self) -> None:
        """Send the task its measurements, once all its points have one."""
        first, count = self._answered, len(self._told)
        if count - first == len(self._points):
            self._answered = count
            self._send(self._told[first:])
