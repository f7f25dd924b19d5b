"""Measures a run's points: one after another, as one batch, or on workers."""

import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from tqdm import tqdm

from sa_toolkit.errors import InputError
from sa_toolkit.files import PathLike
from sa_toolkit.model import checks
from sa_toolkit.optimize.run import arguments, final_value
from sa_toolkit.optimize.run.calling import Notifier
from sa_toolkit.optimize.run.driver import Driver
from sa_toolkit.optimize.run.log import MeasurementLog
from sa_toolkit.optimize.run.result import Halt, Status
from sa_toolkit.optimize.run.workers import Failure, Portable, executor_for

_MOST_SUBMITTED = 1024  # Waiting takes time in proportion to the calls that an executor holds.
_POLL_SECONDS = 0.25  # While it waits for workers, the runner looks at the clock this often.
_CLOCK_TICK = 0.016  # The resolution of the clock on Windows, in seconds.
_BROKEN = "A worker died and the executor cannot go on; resume the run with a new one."


class Runner:
    """Measures until a run is over, and calls `save` whenever measurements have arrived.

    The schedule receives the measurements in the order in which it asked for them, so the result
    does not depend on how many workers there are, or on which of them finishes first.

    Attributes
    ----------
    halt
        Why the runner has stopped a run that could go on.
    failure
        The reason for the latest measurement that failed, if it is known.
    """

    def __init__(
        self,
        driver: Driver,
        fun: Callable[..., Any],
        notify: Notifier | None,
        save: Callable[[], None],
        max_time: float | None,
    ):
        self.driver, self.fun, self.notify, self.save = driver, fun, notify, save
        self.halt: Halt | None = None
        self.failure = ""
        self._notified, self._submitted = driver.work.nit, 0
        seconds = np.inf if max_time is None else checks.number("max_time", max_time, above=0)
        now = time.monotonic()
        self._deadline, self._next_plan = now + seconds, now + seconds / 2
        self._last_plan = now, driver.nfev

    def run(self, workers: Any, vectorized: bool, progress: bool, log: PathLike | None) -> None:
        """Measure with the options that `minimize` describes."""
        driver = self.driver
        with ExitStack() as stack:
            executor = stack.enter_context(executor_for(workers))
            if arguments.switch("vectorized", vectorized) and executor:
                raise InputError("vectorized=True makes one call at a time; leave out workers.")
            self._portable = Portable(self.fun, (driver.options.seed, driver.nfev))
            self._log = (
                None if log is None else stack.enter_context(MeasurementLog(log, driver.options))
            )
            self._bar = None
            if arguments.switch("progress", progress):
                bar = tqdm(total=driver.options.maxfev, initial=driver.nfev, unit=" measurements")
                self._bar = stack.enter_context(bar)
            while not (driver.is_over or self.halt):
                if self._is_plan_due():
                    self._fit_budget_to_time()
                elif executor:
                    self._measure_on(executor)
                elif vectorized:
                    self._measure_together()
                else:
                    self._measure_in_turn()

    def _is_plan_due(self) -> bool:
        """Whether half of the time that was left has passed, or the plan has run out early."""
        if self._next_plan == np.inf:
            return False
        has_run_out = self._is_closing and self.driver.options.is_short_of_time
        return has_run_out or time.monotonic() >= self._next_plan

    @property
    def _is_closing(self) -> bool:
        return self.driver.task is None or self.driver.task.kind == "value"

    def _fit_budget_to_time(self) -> None:
        """Limit the measurements to what the time allows, so that the run ends as on any budget.

        It goes by the pace since the last plan. The final replicates are always allowed, and once
        only they are left, the clock is ignored.
        """
        driver, now = self.driver, time.monotonic()
        (then, made), left = self._last_plan, self._deadline - now
        affordable = int((driver.nfev - made) * left / max(now - then, _CLOCK_TICK))
        final = final_value.replicates(replace(driver.options, affordable=None), driver.nfev)
        driver.resume(replace(driver.options, affordable=driver.nfev + max(affordable, final)))
        self._last_plan, self._next_plan = (now, driver.nfev), now + left / 2
        if self._is_closing or affordable <= final:
            self._next_plan = self._deadline = np.inf

    def _keywords(self, index: int) -> dict[str, int]:
        is_common = self.driver.options.common_random_numbers
        return {"seed": self.driver.seed(index)} if is_common else {}

    def _must_pause(self, work: object, until: float) -> bool:
        """Whether to leave the rest of the batch that `work` asked for."""
        is_halted = self.halt or self.driver.halt or self.driver.work is not work
        return bool(is_halted) or time.monotonic() >= until

    def _measure_in_turn(self) -> None:
        driver, work, points = self.driver, self.driver.work, self.driver.points
        for index in driver.unmeasured():
            try:
                # A copy is needed, since the function may change its argument.
                point = driver.options.presented(points[index].copy())
                value = self._checked(self.fun(point, **self._keywords(index)))
            except BaseException:
                driver.uncounted += 1  # The call was made all the same.
                raise
            self._record(index, value)
            self._advance()
            if self._must_pause(work, self._next_plan):
                return

    def _measure_together(self) -> None:
        driver, options, indices = self.driver, self.driver.options, self.driver.unmeasured()
        seeds = {"seed": list(map(driver.seed, indices))} if options.common_random_numbers else {}
        try:
            returned = self.fun(options.presented(driver.points[indices]), **seeds)
            values = [self._checked(row) for row in arguments.rows(returned, options.value_shape)]
            if len(values) != len(indices):
                raise InputError(
                    f"fun returned {len(values)} measurements for {len(indices)} points; with "
                    "vectorized=True, return one for each row of its argument."
                )
        except BaseException:
            driver.uncounted += len(indices)
            raise
        for index, value in zip(indices, values, strict=True):
            self._record(index, value)
        self._advance()

    def _measure_on(self, executor: Executor) -> None:
        """Measure the batch. If it is cut short, the calls that have begun are still collected."""
        driver, work, points = self.driver, self.driver.work, self.driver.points
        queue, error = iter(driver.unmeasured()), None
        running: dict[Future[Any], int] = {}
        try:
            while True:
                # A pause leaves workers idle, so a new plan waits for the end of the batch.
                if error or self._must_pause(work, self._deadline):
                    running = {call: index for call, index in running.items() if not call.cancel()}
                else:
                    for index in islice(queue, _MOST_SUBMITTED - len(running)):
                        point = driver.options.presented(points[index].copy())
                        call = (self._portable, self._submitted, point, self._keywords(index))
                        running[executor.submit(*call)] = index
                        self._submitted += 1
                if not running:
                    break
                finished, _ = wait(running, _POLL_SECONDS, FIRST_COMPLETED)
                for future in finished:
                    index = running.pop(future)
                    try:
                        value = self._checked(_outcome(future))
                    except Exception as raised:
                        error, driver.uncounted = error or raised, driver.uncounted + 1
                        continue
                    if np.array_equal(driver.points[index : index + 1], points[index : index + 1]):
                        self._record(index, value)
                    else:  # The callback has called `resume`, and the point is no longer wanted.
                        driver.uncounted += 1
                self._advance()
            if error:
                raise error
        except BrokenExecutor:
            self.halt = Status.UNFINISHED, _BROKEN
        finally:
            for future in running:
                future.cancel()

    def _checked(self, value: Any) -> Any:
        return value if isinstance(value, Failure) else self.driver.options.checked(value)

    def _record(self, index: int, value: Any) -> None:
        """Hand a measurement to the driver, and write it to the log."""
        driver, reason = self.driver, ""
        if isinstance(value, Failure):
            self.failure = reason = value.reason
            value = driver.options.failed_value
        driver.receive(index, value)
        if self._log:
            self._log.write(driver.nfev, driver.points[index], self._keywords(index), value, reason)

    def _advance(self) -> None:
        """Let the schedule use what has arrived, and report each update that it makes."""
        driver = self.driver
        while driver.use_next():
            if self.notify and not self.halt and driver.work.nit > self._notified:
                self._notified = driver.work.nit
                value = driver.options.reported(driver.work.value)
                try:
                    self.notify(driver.x, value, driver.work.nit, driver.nfev)
                except StopIteration:
                    self.halt = Status.CALLBACK, "The callback raised StopIteration."
        self.save()
        if self._bar is not None:
            found = driver.work.state.assessment
            self._bar.set_postfix(radius=found.radius if found else np.inf, refresh=False)
            self._bar.update(driver.nfev - self._bar.n)


def _outcome(future: Future[Any]) -> Any:
    """Return a call's result. Dask raises `KilledWorker` if its workers keep dying on it."""
    if type(future.exception()).__name__ == "KilledWorker":
        return Failure("the worker died")
    return future.result()
