"""The protocol between the driver and a schedule: the state of a run, and its tasks.

A run is a sequence of tasks. A task is a function of the state before it and of its measurements,
and it changes nothing until it returns the state after it. That state and those measurements are
therefore enough to resume a run. There are two schedules, each a subclass of `State`: one for the
default method, and one for named methods.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np

from sa_toolkit.model.checks import Array
from sa_toolkit.model.methods import Method
from sa_toolkit.optimize.core.streams import common_seed
from sa_toolkit.optimize.local.confidence_radius import AssessedPoint
from sa_toolkit.optimize.local.newton import LocalState
from sa_toolkit.optimize.named.stencils import POINTS, Measuring
from sa_toolkit.optimize.run import final_value
from sa_toolkit.optimize.run.history import History
from sa_toolkit.optimize.run.inherited import OpenBatch
from sa_toolkit.optimize.run.settings import Options

# Safeguard: final replicates are this far apart, relative to the point's size, so that noise which
# is a fixed function of the point still shows as noise.
_REPLICATE_OFFSET = 1e-12

UNLIMITED = 2**31
"""The size of a task that no budget cuts short. It exceeds the size of any batch."""


@dataclass(frozen=True)
class Task:
    """A piece of work.

    Attributes
    ----------
    kind
        A calibration of the gains, a block of updates, a round of measurements for the error bar,
        a batch of the default method, a batch from another release, or the value at the answer.
    size
        The updates of a block, the lines of a calibration, or else the most measurements.
    allowance
        The most measurements that a calibration may take.
    """

    kind: Literal["calibration", "block", "round", "search", "inherited", "value"]
    size: int
    allowance: int = 0


class Answer(NamedTuple):
    """The recommended point, the averaged iterate, and the confidence radius round the former."""

    x: Array
    average: Array
    radius: float


@dataclass(frozen=True, eq=False, kw_only=True)
class State(ABC):
    """A run between two tasks, in scaled variables.

    Attributes
    ----------
    assessment
        The outcome of the last stopping check.
    value
        The mean at the answer if `valued_at` equals `nit`, or else the last probes' mean.
    value_error
        The standard error of the former.
    inherited
        The batch that was open in a checkpoint, if this release would have chosen other points.
    """

    x: Array
    history: History
    nit: int = 0
    nfev: int = 0
    failures: int = 0
    assessment: AssessedPoint | None = None
    diverged: bool = False
    value: float = np.nan
    value_error: float = np.inf
    valued_at: int = -1
    inherited: OpenBatch | None = None

    @abstractmethod
    def next_task(self, options: Options) -> Task | None:
        """Choose what to do next, or return None if the run is over."""

    @abstractmethod
    def start(self, options: Options, task: Task) -> "Work[Any]":
        """Begin a task."""

    @abstractmethod
    def answer(self, options: Options) -> Answer:
        """Return the point that we recommend now."""

    @abstractmethod
    def gains(self, options: Options) -> tuple[Method | None, str]:
        """Return the method to report, and a sentence on where its gains came from."""

    @abstractmethod
    def saw_no_change(self) -> bool:
        """Whether the objective has looked constant throughout."""

    @abstractmethod
    def total_cost(self, local_cost: float) -> tuple[float, float]:
        """Return the measurements and updates of a run whose local stage takes `local_cost`."""

    @property
    @abstractmethod
    def local(self) -> LocalState | None:
        """The state of the local stage, which gives the error bar, if that has begun."""

    @property
    def update_limit(self) -> float:
        """The number of updates for which there are gains."""
        return np.inf

    @property
    def is_noisy(self) -> bool:
        """Whether the replicates of some point have differed."""
        return bool(self.local and self.local.is_noisy)

    def fun(self, options: Options) -> float:
        """Return the value to report with the answer."""
        return self.value

    def fun_error(self, options: Options) -> float:
        """Return the standard error of `fun`, which is infinite unless the answer was measured."""
        if self.valued_at != self.nit or options.of_gradient:
            return np.inf
        return 0.0 if self.is_exact(options) else self.value_error

    def is_exact(self, options: Options) -> bool:
        """Whether the run is to stop because only rounding error is left."""
        return False

    def has_converged(self, options: Options) -> bool:
        """Whether the radius has reached the tolerance. A tolerance of 0 is never reached."""
        return bool(options.tol and self.assessment and self.assessment.radius <= options.tol)

    def final_task(self, options: Options) -> Task | None:
        """Return the replicates at the answer, unless they were made or cannot be afforded."""
        if self.valued_at == self.nit or options.spare(self.nfev) <= 0:
            return None
        is_single = options.of_gradient or self.is_exact(options)
        return Task("value", 1 if is_single else final_value.replicates(options, self.nfev))


AnyState = TypeVar("AnyState", bound=State)


class Work(ABC, Generic[AnyState]):
    """A task in progress. The driver appends its measurements to `told`.

    `offset` is where the task starts in the numbering of common random numbers.
    """

    seed_label: str
    """Enters the common random numbers, so changing it changes every seeded run that has them."""

    def __init__(self, options: Options, state: AnyState, task: Task, offset: int = 0):
        self.options, self.state, self.task, self.offset = options, state, task, offset
        self.told: list[Any] = []

    @abstractmethod
    def run(self) -> Measuring[AnyState]:
        """Yield points, receive their measurements, and return the state after the task."""

    @property
    def nit(self) -> int:
        """The updates made so far in the run."""
        return self.state.nit

    @property
    def x(self) -> Array:
        """The latest iterate."""
        return self.state.x

    @property
    def value(self) -> float:
        """The mean of the latest update's measurements."""
        return self.state.value

    def latest(self) -> AnyState:
        """Return the state with all that can be learnt from the measurements so far."""
        return self.state

    def seed(self, index: int) -> int:
        """Return the common random number of the task's measurement number `index`."""
        group = (self.offset + index) // POINTS
        return common_seed(self.options.seed, self.seed_label, self.nit, group)

    def rebudgeted(self, options: Options, answered: int) -> tuple[Task, list[Any]]:
        """Return the task under a new budget, and the measurements that it keeps."""
        return self.task, self.told


class FinalValue(Work[State]):
    """Measures the objective at the answer, with independent noise each time."""

    seed_label = "value"

    def run(self) -> Measuring[State]:
        problem, x = self.options.problem, self.state.answer(self.options).x
        step = _REPLICATE_OFFSET * np.maximum(np.abs(x), 1) * np.where(x < problem.upper, 1, -1)
        offsets = np.outer(np.arange(self.task.size), step * self.state.is_noisy)
        yield problem.clip(x + offsets * (problem.grid == 0))
        return replace(self.latest(), valued_at=self.nit)

    def seed(self, index: int) -> int:
        group = self.offset // POINTS + index
        return common_seed(self.options.seed, self.seed_label, self.nit, group)

    def latest(self) -> State:
        state, values = self.state, np.array(self.told)
        if self.options.of_gradient:
            return replace(state, value=values[0]) if self.told else state
        if np.isnan(values).all():  # There are none yet, or all have failed.
            return replace(state, value_error=np.inf) if self.told else state
        value, error = final_value.estimate(values[~np.isnan(values)])
        return replace(state, value=value, value_error=error, valued_at=self.nit)
