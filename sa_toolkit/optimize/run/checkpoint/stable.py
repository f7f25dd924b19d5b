"""The stable part of a checkpoint: what a run has learnt, in terms that outlast the algorithm.

The keys here are the file format, and docs/reference/checkpoints.md describes them. In each table
a key stands beside the attribute that holds it today. To rename an attribute, change only the
right side. If a mechanism is deleted, delete its entry: keys that are not listed are ignored.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sa_toolkit.optimize.default import stages
from sa_toolkit.optimize.default.bracketing import Bracket
from sa_toolkit.optimize.default.incumbent import Incumbent
from sa_toolkit.optimize.default.stages import SearchState
from sa_toolkit.optimize.kinks.bias_allowance import KinkEvidence
from sa_toolkit.optimize.kinks.hinge_fit import Hinge
from sa_toolkit.optimize.kinks.many_kinks import Roughness
from sa_toolkit.optimize.local.active_set import ActiveSet
from sa_toolkit.optimize.local.confidence_radius import AssessedPoint
from sa_toolkit.optimize.local.newton import LocalState, Round
from sa_toolkit.optimize.named.calibration import Calibration
from sa_toolkit.optimize.named.tail_average import TailSegment
from sa_toolkit.optimize.run.default_schedule import DefaultState, SearchBatch
from sa_toolkit.optimize.run.driver import Driver, Outstanding, Snapshot
from sa_toolkit.optimize.run.history import History
from sa_toolkit.optimize.run.inherited import OpenBatch
from sa_toolkit.optimize.run.named_schedule import NamedState
from sa_toolkit.optimize.run.settings import Options
from sa_toolkit.optimize.run.state import Task
from sa_toolkit.optimize.surface.hessian import HessianEstimate
from sa_toolkit.optimize.surface.samples import Sample

Part = dict[str, Any]

_MOST_NUMBERS = 2**22  # Of a request that could not be reused, only 32 MB of points are stored.
# Points count as the same within this share of the batch's extent, and a few roundings. That
# allows for another processor, and is far below the 1e-7 that parts a round's replicates.
_SAME_POINTS = 1e-10


def _table(same: str = "", **others: str) -> dict[str, str]:
    """Map keys to attributes. Those in `same` have the same name on both sides."""
    return {name: name for name in same.split()} | others


_OPTIONS = _table(
    "x0 method calibrates bounds maxiter maxfev tol confidence seed common_random_numbers "
    "error_bar goal x_scale integrality shape on_failure stops_when_exact target smooth "
    "names log_scale maximize"
)
_PROGRESS = _table("x nit nfev failures diverged valued_at", fun="value", fun_error="value_error")
_OUTSTANDING = _table("place", value="measurement")
_HISTORY = _table("nit nfev x value step width looks")
_ANSWER = _table("x radius reason standard_error")
_NAMED = _table("method rule_state calibrated_at retuned_at clipped error_bar_cost checked_at")
_CALIBRATION = _table(
    "noise level slope curvature bias_coefficient quadratic_range safe_move near_bound"
)
_SEGMENT = _table("start count mean_iterate mean_gradient sum_of_squares")
_GLOBAL = _table(
    "points values population best_value is_noisy",
    generations="number",
    constant_generations="flat_generations",
    best_point="best",
)
_DISTRIBUTION = _table("mean", covariance_factor="root")
_BRACKET = _table("middle x half_width pairs", grids="number")
_LOCAL = _table(
    "noise is_noisy free_radius",
    center="x",
    trust_region="region",
    rounds="number",
    measurements="spent",
    fitted_measurements="effective_size",
    adequate_rounds="valid_rounds",
    rounds_outside_bounds="outside_rounds",
    rounds_without_progress="unsuccessful_rounds",
)
_SAMPLE = _table("points replicates", means="values")
_HESSIAN = _table("matrix prior_share", trust_region="region", error_factor="errors")
_ACTIVE_SET = _table("side depth sums", confirmed_distance="confirmed")
_PEAK = _table(z="peak_z", width="trust_radius")
_HINGE = _table("slope offset", standard_error="error")
_MANY_KINKS = _table("size", log_likelihood_ratio="evidence")


def _stored(item: Any, table: dict[str, str]) -> Any:
    return None if item is None else {key: getattr(item, name) for key, name in table.items()}


def _fields(part: Part, table: dict[str, str]) -> Part:
    return {name: part[key] for key, name in table.items()}


def _built(kind: Any, part: Part | None, table: dict[str, str]) -> Any:
    return None if part is None else kind(**_fields(part, table))


def describe(driver: Driver) -> Part:
    """Return the stable part of a run."""
    state, batch = driver.latest(), open_batch(driver)
    state = replace(state, nfev=state.nfev - len(driver.arrived))  # They are stored apart.
    part = {"options": _stored(driver.options, _OPTIONS), "batch": batch}
    part["outstanding"] = tuple(_stored(p, _OUTSTANDING) for p in driver.snapshot().outstanding)
    if isinstance(state, DefaultState):
        search, global_state = state.search, state.search.global_state
        part["default"] = {
            "measurements": search.spent,
            "last_measurement": state.previous,
            "global": global_state
            and _stored(global_state, _GLOBAL) | _stored(global_state.distribution, _DISTRIBUTION),
            "bracket": _stored(search.bracket, _BRACKET),
        }
    elif isinstance(state, NamedState):
        part["named"] = _stored(state, _NAMED) | {
            "calibration": _stored(state.calibration, _CALIBRATION),
            "segments": tuple(_stored(segment, _SEGMENT) for segment in state.segments),
        }
        if batch:  # Its measurements are counted when they are replayed.
            failed = sum(bool(np.isnan(value).any()) for value in batch["values"])
            nfev = state.nfev - len(batch["values"])
            state = replace(state, nfev=nfev, failures=state.failures - failed)
    return part | {
        "progress": _stored(state, _PROGRESS),
        "history": _stored(state.history, _HISTORY),
        "answer": _stored(state.assessment, _ANSWER),
        "local": state.local and _describe_local(state.local),
    }


def _describe_local(local: LocalState) -> Part:
    return _stored(local, _LOCAL) | {
        "sample": _stored(local.sample, _SAMPLE),
        "hessian": _stored(local.hessian, _HESSIAN),
        "active_set": _stored(local.active_set, _ACTIVE_SET),
        "curvature_peak": _stored(local.kink_evidence, _PEAK),
        "hinge": _stored(local.kink_evidence.hinge, _HINGE),
        "many_kinks": _stored(local.kink_evidence.roughness, _MANY_KINKS),
    }


def open_batch(driver: Driver) -> Part | None:
    """Return the points that are being measured, with the measurements so far."""
    options, work, task = driver.options, driver.work, driver.task
    state, purpose, distinct = work.state, "other", 0
    if isinstance(state, DefaultState):
        is_searching = task is not None and task.kind == "search"
        if not (is_searching or len(state.pending) or state.inherited):
            return None
        values = np.array([*state.pending, *work.told])
        first, counted = -work.offset, len(values)
        asked = work.offset + len(driver.request) if is_searching else counted
        work = work if is_searching else SearchBatch(options, state, work.task, work.offset)
        assert isinstance(work, SearchBatch)
        points = work.batch[0]
        if state.local:
            purpose, distinct = "round", len(Round(options.problem, state.local).distinct_points)
        elif state.search.global_state:
            purpose = "generation"
    elif task is None:
        return None
    else:
        points, values = driver.request, np.array(work.told[driver.answered :])
        first, counted, asked = driver.answered, 0, len(points)
        if task.kind == "round":
            purpose, distinct = "round", len(work.round.distinct_points)  # type: ignore[attr-defined]
    if state.inherited:
        purpose, distinct = state.inherited.purpose, state.inherited.distinct
    size, seeds = len(points), None
    if options.common_random_numbers:
        seeds = np.array([work.seed(first + i) for i in range(size)])
    if purpose == "other":
        points = points[: max(1, _MOST_NUMBERS // len(state.x))]
    sizes = {"size": size, "distinct": distinct, "asked": asked, "counted": counted}
    return {"purpose": purpose, "points": points, "values": values, "seeds": seeds, **sizes}


def same_points(first: Part | None, second: Part | None) -> bool:
    """Whether two open batches have the same points, up to rounding."""
    if first is None or second is None:
        return first is second
    ours, theirs = first["points"], second["points"]
    if ours.shape != theirs.shape or first["size"] != second["size"]:
        return False
    slack = _SAME_POINTS * np.ptp(ours, axis=0).max() + 16 * np.spacing(np.abs(ours))
    return bool((np.abs(ours - theirs) <= slack).all())


def options(part: Part) -> Options:
    """Return the options of a stable part."""
    stored = part["options"]
    return Options(**{name: stored[key] for key, name in _OPTIONS.items() if key in stored})


def outstanding(part: Part) -> tuple[Outstanding, ...]:
    """Return the points of the open batch that had been handed out."""
    return tuple(_built(Outstanding, point, _OUTSTANDING) for point in part.get("outstanding", ()))


def with_tolerance(driver: Driver, chosen: Options) -> Driver:
    """Return the run under options with another tolerance, on which the size of a round depends.

    If the open batch would then have other points, it is inherited, as from another revision.
    """
    batch, now = open_batch(driver), driver.snapshot()
    trial = Driver(replace(now, options=chosen))
    if batch is None or same_points(open_batch(trial), batch):
        return trial
    trial = refit(describe(driver) | {"options": _stored(chosen, _OPTIONS)})
    trial.expect(now.outstanding)
    return trial


def refit(part: Part) -> Driver:
    """Resume a run from its stable part alone.

    If this release would ask for the points of the open batch, the run simply goes on. Otherwise
    it inherits that batch, so that no measurement is ever paired with another point.
    """
    chosen, batch = options(part), part["batch"]
    answer = _built(AssessedPoint, part["answer"], _ANSWER)
    common = _fields({"fun_error": np.inf} | part["progress"], _PROGRESS)  # Older files lack it.
    common |= {"history": _built(History, part["history"], _HISTORY), "assessment": answer}
    answer = answer or AssessedPoint(common["x"])
    local = part["local"] and _refit_local(part["local"], answer)
    state: DefaultState | NamedState
    if named := part.get("named"):
        calibration = _built(Calibration, named["calibration"], _CALIBRATION)
        segments = tuple(_built(TailSegment, segment, _SEGMENT) for segment in named["segments"])
        common |= _fields(named, _NAMED)
        state = NamedState(**common, calibration=calibration, segments=segments, error_bar=local)
    else:
        search = _refit_search(chosen, part["default"], answer, local)
        state = DefaultState(**common, search=search, previous=part["default"]["last_measurement"])
    uncounted = part.get("uncounted", 0)
    if batch is None:
        return Driver(Snapshot(chosen, state, uncounted=uncounted))
    if "task" in batch:  # Older versions name a named method's task, and hold none of its points.
        return Driver(Snapshot(chosen, state, Task(*batch["task"]), batch["values"], uncounted))

    counted, asked = batch["counted"], batch["asked"]
    task = None
    if isinstance(state, DefaultState):
        state = replace(state, pending=batch["values"][:counted])
        task = Task("search", asked - counted) if asked > counted else None
    trial = Driver(Snapshot(chosen, state, task))
    if same_points(open_batch(trial), batch):
        task = trial.task
    else:
        points = np.resize(batch["points"], (batch["size"], len(state.x)))
        inherited = OpenBatch(points, batch["purpose"], batch["distinct"], batch["seeds"])
        state = replace(state, inherited=inherited)
        task = Task("inherited", asked) if named else task
    return Driver(Snapshot(chosen, state, task, batch["values"][counted:], uncounted))


def _refit_local(part: Part, answer: AssessedPoint) -> LocalState:
    bounds = _fields(part["active_set"], _ACTIVE_SET)
    kinks = KinkEvidence(
        **_fields(part["curvature_peak"], _PEAK),
        hinge=_built(Hinge, part["hinge"], _HINGE),
        roughness=_built(Roughness, part["many_kinks"], _MANY_KINKS),
    )
    return LocalState(
        **_fields(part, _LOCAL),
        sample=_built(Sample, part["sample"], _SAMPLE),
        hessian=_built(HessianEstimate, part["hessian"], _HESSIAN),
        active_set=replace(ActiveSet.untested(bounds["side"], bounds["depth"]), **bounds),
        kink_evidence=kinks,
        assessment=answer,
        step=0 * answer.x,
    )


def _refit_search(
    chosen: Options, part: Part, answer: AssessedPoint, local: LocalState | None
) -> SearchState:
    """Start the default method at the answer, and put back what is known of each stage."""
    search = stages.begin(replace(chosen.problem, start=answer.x))
    global_state, known = search.global_state, part["global"]
    if global_state and known and known["generations"]:
        distribution = replace(global_state.distribution, **_fields(known, _DISTRIBUTION))
        if known["is_noisy"] and not local:  # The answer may be an earlier restart's.
            distribution = replace(distribution, mean=answer.x)
        fields = _fields(known, _GLOBAL)
        global_state = replace(
            global_state,
            **fields,
            distribution=distribution,
            incumbent=Incumbent(answer.x),
            noise_test="",
        )
    elif global_state and known:
        global_state = stages.begin(chosen.problem).global_state
    bracket = None if local else _built(Bracket, part["bracket"], _BRACKET) or search.bracket
    return SearchState(global_state, local or search.local_state, part["measurements"], bracket)
