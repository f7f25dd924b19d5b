"""`simulate` and `sweep`: they check their arguments and hand the work to the kernel."""

import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sa_toolkit.engine.cases import lower
from sa_toolkit.engine.packing import Packing
from sa_toolkit.engine.recording import Averaging, Monitor
from sa_toolkit.engine.results import Simulation
from sa_toolkit.engine.scheduling import available_cores, run_batches
from sa_toolkit.errors import InputError, OverflowWarning, shown
from sa_toolkit.model import checks, limits
from sa_toolkit.model.checks import Array
from sa_toolkit.model.methods import METHODS, Method
from sa_toolkit.model.problem import Problem

_DEFAULT_CHECKPOINTS = 24
_DEFAULT_VALUES = 2**25  # by default, checkpoints thin out to keep the record within this
_EXECUTOR_TASKS = 64  # an executor does not say how many workers it has


def simulate(
    problem: Problem,
    method: Method,
    x0: ArrayLike,
    steps: int = 1000,
    runs: int = 1000,
    *,
    rng: checks.Seed | None = None,
    threads: int | None = None,
    checkpoints: ArrayLike | None = None,
    paths: bool = False,
    averaging: Averaging | None = None,
    monitors: Iterable[Monitor] = (),
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Run a method on a problem many times, in compiled code.

    Run r depends only on the settings, the seed and r: not on the threads, the executor, what is
    recorded, or how many other runs there are.

    Parameters
    ----------
    x0
        The start: a vector, one number for every coordinate, or (runs, dim) for a start per run.
    steps, runs
        The updates in each run, and the number of runs.
    rng
        A seed or a NumPy generator. With None a fresh seed is drawn, and kept in the result.
    threads
        By default, one for each core.
    checkpoints
        The numbers of updates after which to record, or how many to space logarithmically. The
        start and the end are always recorded.
    paths
        Record every iterate.
    averaging
        Also record Polyak–Ruppert averages at the checkpoints.
    monitors
        Readers of every update, such as `Trace()` or stopping rules. See `Simulation.monitored`.
    executor
        A `concurrent.futures` executor to run on, in place of threads.
    progress
        Whether to show a progress bar. By default it shows on a terminal, after a second.

    Warns
    -----
    OverflowWarning
        If some runs overflowed. They are counted in the result, never dropped.
    """
    recording = {"checkpoints": checkpoints, "paths": paths, "averaging": averaging}
    placement = {"threads": threads, "executor": executor, "progress": progress}
    options: dict[str, Any] = {"rng": rng, "monitors": monitors, **recording, **placement}
    return _reporting_overflow(run_cases([(problem, method)], x0, steps, runs, **options))[0]


def sweep(
    cases: Iterable[tuple[Problem, Method]],
    x0: ArrayLike,
    steps: int = 1000,
    runs: int = 1000,
    **options: Any,
) -> list[Simulation]:
    """Simulate each (problem, method) pair, all of one dimension. `options` are `simulate`'s.

    Each result is exactly what `simulate` gives for that pair and seed, so all the cases see the
    same random numbers. Cases that differ only in numbers (gains, noise levels, coefficients)
    share vector lanes and one compilation, which makes many cases of few runs fast.
    """
    return _reporting_overflow(run_cases(cases, x0, steps, runs, **options))


def _reporting_overflow(simulations: list[Simulation]) -> list[Simulation]:
    if lost := sum(simulation.overflowed for simulation in simulations):
        warnings.warn(
            f"{lost:,} of {sum(simulation.runs for simulation in simulations):,} runs overflowed "
            "or met NaN, and count as infinitely far off; try a smaller step or a domain.",
            OverflowWarning,
            stacklevel=3,
        )
    return simulations


def run_cases(
    cases: Iterable[tuple[Problem, Method]],
    x0: ArrayLike,
    steps: int,
    runs: int,
    *,
    rng: checks.Seed | None = None,
    threads: int | None = None,
    checkpoints: ArrayLike | None = None,
    paths: bool = False,
    averaging: Averaging | None = None,
    monitors: Iterable[Monitor] = (),
    executor: Executor | None = None,
    progress: bool | None = None,
) -> list[Simulation]:
    """`sweep` without the warning, for callers that report overflow themselves."""
    steps = checks.integer("steps", steps, at_least=1, at_most=limits.STEPS)
    runs = checks.integer("runs", runs, at_least=1)
    threads = (
        available_cores() if threads is None else checks.integer("threads", threads, at_least=1)
    )
    pairs, watchers = _checked_pairs(cases, steps), _checked_monitors(monitors)
    _check_averaging(averaging, steps)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor cannot be {shown(executor)}; give a concurrent.futures executor, such as "
            "a Dask client's get_executor()."
        )
    dim, total = pairs[0][0].dim, len(pairs) * runs
    parts = 1 if averaging is None else 2 + averaging.gradient
    monitored = sum(monitor.recorded_values(dim, steps) for monitor in watchers)
    marks = _checkpoints(checkpoints, paths, steps, total * parts * dim, total * monitored)
    start, seed = _checked_start(x0, pairs, runs), checks.seed(rng)

    lowered = [lower(problem, method, averaging) for problem, method in pairs]
    workers = threads if executor is None else _EXECUTOR_TASKS
    packing = Packing(lowered, start, runs, seed, marks, watchers, workers)
    run_batches(packing.batches, packing.collect, threads, executor, progress)

    record = packing.snapshots.reshape(len(marks), parts, dim, total).transpose(1, 3, 0, 2)
    record.flags.writeable = False  # statistics are cached
    simulations = []
    for c, (problem, method) in enumerate(pairs):
        own = slice(c * runs, (c + 1) * runs)
        iterates, averages, gradients = [*record[:, own], None, None][:3]
        found = tuple({name: v[own] for name, v in kept.items()} for kept in packing.monitored)
        recorded: Any = marks, iterates, averaging, averages, gradients, found
        simulations.append(Simulation(problem, method, start, seed, *recorded))
    return simulations


def _checked_pairs(cases: Any, steps: int) -> list[tuple[Problem, Method]]:
    try:
        pairs = [(problem, method) for problem, method in cases]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise InputError("cases must be a list of one or more (problem, method) pairs.")
    for problem, method in pairs:
        if not isinstance(problem, Problem):
            raise InputError(
                f"problem cannot be {shown(problem)}; make one with Problem.quadratic, "
                "Problem.from_expression or Problem.from_function."
            )
        if not any(isinstance(method, kind) for kind in METHODS.values()):
            raise InputError(
                f"method cannot be {shown(method)}; give one such as SPSA(step, width)."
            )
        if problem.dim != pairs[0][0].dim:
            raise InputError("The cases of a sweep differ in dimension; sweep each one apart.")
        method.check_fit(problem.dim, steps)
    return pairs


def _checked_monitors(monitors: Any) -> tuple[Monitor, ...]:
    listed = tuple(monitors) if isinstance(monitors, Iterable) else (monitors,)
    if not all(isinstance(monitor, Monitor) for monitor in listed):
        raise InputError(f"monitors cannot be {shown(monitors)}; give a list such as [Trace()].")
    return listed


def _check_averaging(averaging: Any, steps: int) -> None:
    if not isinstance(averaging, Averaging | None):
        raise InputError(f"averaging cannot be {shown(averaging)}; give Averaging(burn_in=...).")
    if averaging is not None and averaging.burn_in >= steps:
        raise InputError(
            f"A burn-in of {averaging.burn_in} leaves nothing of {steps} steps to average; "
            "make it shorter."
        )


def _checked_start(x0: ArrayLike, pairs: Sequence[tuple[Problem, Method]], runs: int) -> Array:
    dim, start = pairs[0][0].dim, checks.array("x0", x0)
    if start.shape not in ((), (dim,), (runs, dim)):
        raise InputError(
            f"x0 has shape {start.shape} but the problem has {dim} variables; give a vector of "
            f"{dim}, or a start per run in shape ({runs}, {dim})."
        )
    start = start if start.ndim else checks.vector("x0", start, dim)
    for domain in {problem.domain for problem, _ in pairs}:
        if domain is not None and not domain.contains(start):
            raise InputError(f"x0 lies outside the {domain}; start inside it.")
    return start


def _checkpoints(wanted: Any, paths: bool, steps: int, each: int, besides: int) -> np.ndarray:
    """The checkpoints, if `each` values at each of them and `besides` more are within the limit."""

    def refuse_beyond_limit(count: int) -> None:
        if count * each + besides > limits.RECORDED_VALUES:
            raise InputError(
                f"This would record {count * each + besides:,} numbers, and the limit is "
                f"{limits.RECORDED_VALUES:,}; use fewer runs, or checkpoints in place of paths."
            )

    if paths:
        if wanted is not None:
            raise InputError("paths=True records every update; give that or checkpoints, not both.")
        refuse_beyond_limit(steps + 1)
        return np.arange(steps + 1)
    if wanted is None:
        wanted = max(1, min(_DEFAULT_CHECKPOINTS, _DEFAULT_VALUES // each))
    given = checks.array("checkpoints", wanted)
    if given.ndim == 0:
        count = min(checks.integer("checkpoints", wanted, at_least=1), steps)
        refuse_beyond_limit(count + 1)
        given = np.rint(np.geomspace(steps, 1, count))
    if given.ndim != 1 or ((given < 0) | (given > steps) | (given != np.floor(given))).any():
        raise InputError(
            f"checkpoints must be whole numbers from 0 to steps ({steps}), not {shown(wanted)}."
        )
    marks = np.unique(np.append(given, (0, steps))).astype(np.int64)
    refuse_beyond_limit(len(marks))
    return marks
