"""`simulate` and `sweep`: they check their arguments and hand the work to the kernel."""

import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sa_toolkit.engine import arguments, path_check
from sa_toolkit.engine.callbacks import Callback, callback_for
from sa_toolkit.engine.cases import lower
from sa_toolkit.engine.choice import checked_engine, default_engine
from sa_toolkit.engine.code.machine import vector_lanes
from sa_toolkit.engine.jobs import Job, Reseeding
from sa_toolkit.engine.packing import Entry, Layout, Packing
from sa_toolkit.engine.path_quantities import PathQuantities, Running, checked_quantities
from sa_toolkit.engine.progress_file import Folder, ProgressFile, identity_of, saved_seed
from sa_toolkit.engine.recording import Averaging, Monitor
from sa_toolkit.engine.results import Simulation
from sa_toolkit.engine.scheduling import available_cores, heeding_interrupts, run_batches
from sa_toolkit.errors import InputError, OverflowWarning, TracingWarning, shown
from sa_toolkit.files import PathLike
from sa_toolkit.model import checks
from sa_toolkit.model.checks import Array
from sa_toolkit.model.forms import Forms
from sa_toolkit.model.functions import Function
from sa_toolkit.model.methods import Method
from sa_toolkit.model.methods.custom import CustomMethod
from sa_toolkit.model.objectives import Objective
from sa_toolkit.model.problem import Problem
from sa_toolkit.tracing.graph import Opaque

Cases = Iterable[tuple[Problem, Method] | tuple[Problem, Method, ArrayLike]]

_EXECUTOR_TASKS = 64  # an executor does not say how many workers it has


def simulate(
    problem: Problem,
    method: Method,
    x0: ArrayLike,
    steps: int | None = None,
    runs: int = 1000,
    *,
    measurements: int | None = None,
    rng: checks.Seed | None = None,
    threads: int | None = None,
    checkpoints: ArrayLike | None = None,
    paths: bool = False,
    averaging: Averaging | None = None,
    quantities: Iterable[Any] = (),
    monitors: Iterable[Monitor] = (),
    executor: Executor | None = None,
    progress: bool | None = None,
    engine: str | None = None,
    save_to: PathLike | None = None,
) -> Simulation:
    """Run a method on a problem many times, in compiled code.

    Run r depends only on the settings, the seed and r: not on the threads, the executor, what is
    recorded, or how many other runs there are.

    Your own functions and rules are compiled from a trace, which is then compared with them at
    points that the runs visited. If they differ, the runs are made again with your code as it is.

    Parameters
    ----------
    problem
        What is measured: the objective or field, with its noise and its domain.
    method
        The rule that updates the iterate from the measurements, such as `SPSA(step, width)`.
    x0
        The start: a vector, one number for every coordinate, or (runs, dim) for a start per run.
    steps
        The number of updates in each run, by default 1,000.
    runs
        The number of independent runs.
    measurements
        A budget in place of `steps`: each run makes as many updates as it pays for.
    rng
        A seed or a NumPy generator. With None a fresh seed is drawn, and kept in the result.
    threads
        The number of threads that share the runs; by default, one for each core.
    checkpoints
        The numbers of updates after which to record, or how many to space logarithmically. The
        start and the end are always recorded.
    paths
        Record every iterate.
    averaging
        Also record Polyak–Ruppert averages at the checkpoints. See `Simulation.averaged`.
    quantities
        Also record these at the checkpoints: "regret", any `Running` quantity, or a function
        `(x, state)` of the iterate and the rule's state. See `Simulation.quantities`.
    monitors
        Readers of every update, such as `Trace()` or stopping rules. See `Simulation.monitored`.
    executor
        A `concurrent.futures` executor to run on, in place of threads.
    progress
        Whether to show a progress bar. By default it shows on a terminal, after a second.
    engine
        "lanes" advances many runs at once, one in each lane of a vector. "numba" advances one run
        at a time in an `@njit` loop, which `source` prints. They draw the same numbers, and agree
        to rounding. By default it is whichever suits the case: see `Simulation.engine`.
    save_to
        A file in which the progress is saved every few seconds. The same call goes on from it, and
        gives the same bits as if it had never stopped. A file of anything else is refused.

    Raises
    ------
    KeyboardInterrupt
        At Ctrl-C. Its `partial_result` is a `Simulation` of the first runs, up to a checkpoint that
        they all reached, without monitors; or None if they reached none.

    Warns
    -----
    OverflowWarning
        If some runs overflowed. They are counted in the result, never dropped.
    TracingWarning
        If some of your code cannot be compiled, and runs as plain Python.

    Examples
    --------
    >>> problem = sa.Problem.quadratic(np.eye(2), sa.Noise(0.1))
    >>> runs = sa.simulate(problem, sa.SPSA(sa.PowerGain(0.5, 0.602), 1.0), [1, 1], rng=0)
    >>> bool(runs.squared_error.value[-1] < 1e-3)
    True
    """
    recording = {"checkpoints": checkpoints, "paths": paths, "averaging": averaging}
    placement = {"threads": threads, "executor": executor, "progress": progress}
    options: dict[str, Any] = {"rng": rng, "monitors": monitors, **recording, **placement}
    options |= {
        "measurements": measurements,
        "quantities": quantities,
        "engine": engine,
        "warn": True,
    }
    try:
        return run_cases([(problem, method)], x0, steps, runs, save_to=save_to, **options)[0]
    except KeyboardInterrupt as error:
        vars(error)["partial_result"] = vars(error).get("partial_result", [None])[0]
        raise


def sweep(
    cases: Cases,
    x0: ArrayLike | None = None,
    steps: int | None = None,
    runs: int = 1000,
    **options: Any,
) -> list[Simulation]:
    """Simulate many cases of one dimension.

    Each result is exactly what `simulate` gives for that case and seed, so all the cases see the
    same random numbers. Cases that differ only in numbers (gains, noise levels, coefficients, data)
    share one compilation and the threads, which makes many cases of few runs fast.

    Parameters
    ----------
    cases
        Each is `(problem, method)`, or `(problem, method, x0)` for a start of its own.
    x0
        The start of each case that has none of its own, in any form that `simulate` takes.
    steps
        The number of updates in each run, by default 1,000.
    runs
        The number of independent runs of each case.
    **options
        Any of `simulate`'s keyword arguments, such as `rng` or `checkpoints`, for all the cases.
        After Ctrl-C, the `partial_result` is a list.
    """
    return run_cases(cases, x0, steps, runs, warn=True, **options)


def _warn_of_overflow(simulations: list[Simulation], cause: str | None) -> None:
    if lost := sum(simulation.overflowed for simulation in simulations):
        advice = "try a smaller step or a domain"
        if cause is not None:
            advice = f"{cause}, so define it there, or keep the runs and their probes away"
        warnings.warn(
            f"{lost:,} of {sum(simulation.runs for simulation in simulations):,} runs overflowed "
            f"or met NaN, and count as infinitely far off; {advice}.",
            OverflowWarning,
            stacklevel=4,
        )


def run_cases(
    cases: Cases,
    x0: ArrayLike | None,
    steps: int | None,
    runs: int,
    *,
    measurements: int | None = None,
    rng: checks.Seed | None = None,
    threads: int | None = None,
    checkpoints: ArrayLike | None = None,
    paths: bool = False,
    averaging: Averaging | None = None,
    quantities: Iterable[Any] = (),
    monitors: Iterable[Monitor] = (),
    executor: Executor | None = None,
    progress: bool | None = None,
    engine: str | None = None,
    save_to: PathLike | Folder | None = None,
    warn: bool = False,
    reseeding: Reseeding | None = None,
) -> list[Simulation]:
    """`sweep`, but unless asked to `warn` it leaves the caller to report overflow."""
    runs, engine = checks.integer("runs", runs, at_least=1), checked_engine(engine)
    threads = (
        available_cores() if threads is None else checks.integer("threads", threads, at_least=1)
    )
    given, watchers = arguments.checked_cases(cases, x0, runs), arguments.checked_monitors(monitors)
    steps = arguments.checked_steps(given, steps, measurements)
    arguments.check_averaging(averaging, steps)
    if averaging is not None and averaging.weights is not None:
        averaging.weights([1, steps])  # it says so if they do not last
    followed = checked_quantities(quantities)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor cannot be {shown(executor)}; give a concurrent.futures executor, such as "
            "a Dask client's get_executor()."
        )
    dim, total = given[0][0].dim, len(given) * runs
    drifts = any(problem.drift for problem, *_ in given)
    parts = drifts + (1 if averaging is None else 2 + averaging.gradient)
    monitored = sum(monitor.recorded_values(dim, steps) for monitor in watchers)
    marks = arguments.checked_marks(
        checkpoints, paths, steps, total * (parts * dim + len(followed)), total * monitored
    )
    seed = checks.seed(saved_seed(save_to) if rng is None else rng)
    job = Job(seed, marks, averaging, watchers, reseeding)

    findings, warned = path_check.CheckFindings(), set[str | None]([None])
    saved = None
    while True:  # each repetition runs one more piece of the user's code as plain Python
        with heeding_interrupts():
            entries = _entries(given, job, findings, engine, followed)
        callbacks = dict.fromkeys(callback for entry in entries for callback in entry.callbacks)
        for message in (callback.warning for callback in callbacks):
            if message not in warned:
                warned.add(message)
                warnings.warn(str(message), TracingWarning, stacklevel=3)
        if not all(callback.is_compiled for callback in callbacks):
            threads = 1  # Python runs one at a time, and the user's code need not be safe for more
        layout = Layout(threads if executor is None else _EXECUTOR_TASKS, vector_lanes())
        if saved:
            saved.attempt += 1
        elif save_to is not None:
            saved = ProgressFile(save_to, identity_of(entries, runs, job), seed, layout)
        visited = path_check.cases_to_visit(entries)
        packing = Packing(entries, runs, job, saved.layout if saved else layout, visited)
        try:
            run_batches(packing.batches, packing.collect, threads, executor, progress, saved)
        except KeyboardInterrupt as error:
            if warn:  # the caller is the user's own
                each = zip(entries, packing.records, packing.updates, strict=True)
                vars(error)["partial_result"] = [_partial_result(job, *parts) for parts in each]
                error.add_note("The work so far is in this exception's partial_result.")
            raise
        if path_check.agrees(entries, packing, job, findings):
            break
    found = zip(_as_simulated(entries, packing), packing.records, packing.monitored, strict=True)
    simulations = [_simulation(job, *parts) for parts in found]
    _check_spending(simulations, measurements)
    if warn:
        _warn_of_overflow(simulations, findings.cause_of_nan)
    return simulations


def _entries(
    given: list[arguments.Given],
    job: Job,
    findings: path_check.CheckFindings,
    engine: str | None,
    followed: dict[Any, Running],
) -> list[Entry]:
    """The cases ready to run, on this engine or on their default ones."""
    callbacks: dict[Opaque, Callback] = {}
    entries = []
    for problem, method, start in given:
        if problem.objective not in findings.forms:
            findings.forms[problem.objective] = problem.objective.forms(start)
        forms = findings.forms[problem.objective]
        fault = findings.rule_faults.get(path_check.rule_id(method))
        quantities = PathQuantities(followed, problem, method, start, forms) if followed else None
        case = lower(problem, forms, method, job.averaging, bool(job.monitors), fault, quantities)
        for one in set(case.opaques) - callbacks.keys():
            callbacks[one] = callback_for(one, may_compile=engine != "lanes")
        own = [callbacks[one] for one in case.opaques]
        chosen = engine or default_engine(forms, own)
        entries.append(Entry(problem, method, start, forms, case, own, chosen))
    return entries


def _partial_result(job: Job, entry: Entry, records: Any, updates: np.ndarray) -> Simulation | None:
    """The first runs up to a checkpoint: those with the most updates in all, if there are any."""
    runs = np.searchsorted(-np.minimum.accumulate(updates), -job.checkpoints, side="right")
    if not (last := np.argmax(1.0 * runs * job.checkpoints)):
        return None
    parts = {name: part[: last + 1, :, : runs[last]] for name, part in records.items()}
    parts.pop("state", None)  # it is of no checkpoint
    start = entry.start if entry.start.ndim == 1 else entry.start[: runs[last]]
    shorter = job._replace(checkpoints=job.checkpoints[: last + 1])
    return _simulation(shorter, entry._replace(start=start), parts, ())


def _as_simulated(entries: list[Entry], packing: Packing) -> Iterator[Entry]:
    """The entries, with problems that no later change to the user's data alters."""
    kept: dict[Forms, Objective] = {}
    for entry, records in zip(entries, packing.records, strict=True):
        objective = entry.problem.objective
        if entry.forms not in kept:
            ends = records["iterates"][[0, -1], :, 0]
            kept[entry.forms] = objective.as_simulated(entry.forms, ends)
        if isinstance(objective, Function):
            entry = entry._replace(problem=entry.problem.replace(objective=kept[entry.forms]))
        yield entry


def _last_state(first: dict[str, Array], record: Array | None) -> dict[str, Array] | None:
    """The parts of a record (1, entries, runs), in the shapes of the first state."""
    if record is None:
        return None if first else {}
    pieces = np.split(record[0].T, np.cumsum([part.size for part in first.values()]), axis=1)
    pairs = zip(first.items(), pieces, strict=False)
    return {name: piece.reshape(len(piece), *part.shape) for (name, part), piece in pairs}


def _simulation(job: Job, entry: Entry, records: dict[str, Array], monitored: Any) -> Simulation:
    spent = records.pop("spent", None)
    if spent is not None:  # a run that has overflowed counts no further
        spent = np.fmax.accumulate(spent[:, 0]).T
    elif isinstance(entry.method, CustomMethod):
        spent = job.checkpoints[None] * entry.method.measurements_per_step(entry.problem.dim)
    records.pop("weights", None)
    state, quantities = _last_state(entry.case.rule_state, records.pop("state", None)), {}
    if (followed := entry.case.quantities) is not None:
        followed.check_traces(records["iterates"].transpose(2, 0, 1), state or {})
        quantities = followed.read(records.pop("quantities"), job.checkpoints)
    arrays: dict[str, Any] = {name: record.transpose(2, 0, 1) for name, record in records.items()}
    for array in arrays.values():
        array.flags.writeable = False  # statistics are cached
    settings = entry.problem, entry.method, entry.start, job.seed, job.checkpoints
    return Simulation(
        *settings,
        averaging=job.averaging,
        monitored=tuple(monitored),
        spent=spent,
        engine=entry.engine,
        quantities=quantities,
        _state=state,
        **arrays,
    )


def _check_spending(simulations: list[Simulation], budget: int | None) -> None:
    most = max((s.spent.max() for s in simulations if s.spent is not None), default=0)
    if budget is not None and most > budget:
        warnings.warn(
            f"Some runs took {most:,.0f} measurements, not {budget:,}, since what the rule asks "
            "for depends on what it measures; give steps, and read Simulation.measurements.",
            stacklevel=4,
        )
