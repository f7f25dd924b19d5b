"""Compares users' compiled code with the code itself, where the runs of a simulation went.

From each of a few states that runs passed through, one update is made again in plain Python. That
shows the points at which the objective is measured, and the answers on which the rule acts. The
update in which a run first met NaN is also made again by a kernel, with the run's own draws.

Which states are taken depends on the settings alone, and never on threads, workers or time.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sa_toolkit.engine.callbacks import callback_for
from sa_toolkit.engine.cases import lower
from sa_toolkit.engine.code import generator
from sa_toolkit.engine.code.plan import domain_of
from sa_toolkit.engine.jobs import Job, Visit
from sa_toolkit.engine.packing import Entry, Layout, Packing
from sa_toolkit.engine.rule_check import RuleLog
from sa_toolkit.engine.updates import Recipe
from sa_toolkit.errors import InputError, shown
from sa_toolkit.model.forms import Forms
from sa_toolkit.model.methods import Method
from sa_toolkit.model.objectives import Objective
from sa_toolkit.tracing.capture import Routine, call, raised
from sa_toolkit.tracing.comparison import (
    DIVERGED,
    TraceComparison,
    means_undefined,
    numbers_shown,
    root_cause,
)
from sa_toolkit.tracing.generator import TracedGenerator
from sa_toolkit.tracing.graph import Fault, Opaque
from sa_toolkit.tracing.tracer import Tracer

_MOST_CASES = 8  # of a sweep that are checked, besides the first with each function or rule
_MOST_CALLS = 4  # of each function in one update; further calls get the last one's answer
_REPEATS_AT_NAN = 4  # of the update in plain Python, each with other draws
# The work of a check is counted in array operations of a trace, each of which takes microseconds.
_WORK, _WORK_PER_UPDATE, _WORK_UNTRACED, _ENTRIES_PER_OPERATION = 3000, 50, 200, 1000
_FEWEST_VISITS = 3
_ALONE = Layout(workers=1, lanes=4)
_LEAST_MOVE = 1e-6  # of the iterate's size; rounding locates a minimum to about 1e-8 of that


@dataclass
class CheckFindings:
    """The objectives' forms and the rules' faults, by `rule_id`, with which to simulate (again)."""

    forms: dict[Objective, Forms] = field(default_factory=dict)
    rule_faults: dict[int, Fault] = field(default_factory=dict)
    cause_of_nan: str | None = None
    """A clause on where a run met NaN, if it had not diverged."""


class _Mismatch(Exception):
    """Some code was found to be compiled wrongly, and the findings now say so."""


def rule_id(method: Method) -> int:
    """What is the same for methods that share their rule, which need not be hashable."""
    return id(getattr(method.rule, "__func__", method.rule))


def _has_traced_rule(entry: Entry) -> bool:
    is_ours = str(getattr(entry.method.rule, "__module__", "")).startswith("sa_toolkit.")
    return not is_ours and "spent" not in entry.case.state


def _code_of(entry: Entry) -> tuple[Any, int] | None:
    """What identifies the user's code that an entry runs in compiled form, if there is any."""
    is_traced = any(routine.trace for routine in entry.forms.routines.values())
    is_compiled = is_traced or any(callback.is_comparable for callback in entry.callbacks)
    rule = rule_id(entry.method) if _has_traced_rule(entry) else 0
    if "spent" in entry.case.state:  # the whole update is one call
        return (entry.forms, rule_id(entry.method)) if entry.callbacks[0].is_compiled else None
    if not (is_compiled or rule):  # all of it is plain Python
        return None
    return entry.forms if is_compiled else None, rule


def _chosen(entries: Sequence[Entry], among: Sequence[int]) -> list[int]:
    codes = {c: code for c in among if (code := _code_of(entries[c]))}
    firsts = {part: c for c, code in reversed(codes.items()) for part in code if part}
    return sorted({*firsts.values(), *_evenly(list(codes), _MOST_CASES)})


def _evenly(items: Sequence[Any], count: int) -> list[Any]:
    """At most this many of the items, evenly spaced back from the last."""
    places = np.linspace(len(items) - 1, -1, min(count, len(items)), endpoint=False)
    return [items[i] for i in np.unique(np.ceil(places).astype(int))]


def cases_to_visit(entries: Sequence[Entry]) -> list[int]:
    """The entries of whose runs `agrees` needs some states."""
    return _chosen(entries, range(len(entries)))


def agrees(entries: Sequence[Entry], packing: Packing, job: Job, findings: CheckFindings) -> bool:
    """Whether the compiled code was right where the runs went. If not, `findings` has changed.

    It raises if a user's code does, other than to say that some arithmetic is undefined.
    """
    ends = (records["iterates"][-1] for records in packing.records)
    lost = {
        c: int(is_finite.argmin())
        for c, end in enumerate(ends)
        if _code_of(entries[c]) and not (is_finite := np.isfinite(end).all(0)).all()
    }
    findings.cause_of_nan = None
    try:
        for c in _chosen(entries, list(lost)):
            if all(callback.is_compiled for callback in entries[c].callbacks):
                _Check(entries[c], job, findings).at_nan(packing.batch_of_run(c, lost[c]))
        for c, visits in packing.visits.items():
            check = _Check(entries[c], job, findings)
            if "spent" in entries[c].case.state:
                check.whole_updates([visits[key] for key in sorted(visits)])
                continue
            count = max(_WORK // len(packing.visits) // check.work, _FEWEST_VISITS)
            check.at(_evenly([visits[key] for key in sorted(visits)], count))
    except _Mismatch:
        return False
    return True


class _Call(NamedTuple):
    """The inputs of one call of a routine, and the values of its draw nodes if they are known."""

    inputs: list[np.ndarray]
    drawn: Sequence[np.ndarray] = ()


class _LoggingForms:
    """Takes the place of forms in an update, and logs the `calls` of each of their routines."""

    def __init__(self, forms: Forms):
        self._forms, self.calls = forms, defaultdict[str, list[_Call]](list)
        self.own, self.state, self.cases = forms.own, forms.state, dict[Any, Any]()
        self.transition = forms.transition and partial(self._call, "transition", forms.transition)
        self.common_random_numbers = forms.common_random_numbers
        self._answers: dict[str, Any] = {}

    def value(self, *arguments: Any) -> Any:
        return self._call("own", self._forms.value, *arguments)

    def gradient(self, *arguments: Any) -> Any:
        return self._call("slope" if self._forms.slope else "own", self._forms.gradient, *arguments)

    def _call(self, name: str, routine: Routine, rng: Any, *inputs: Any) -> Any:
        if isinstance(rng, TracedGenerator):
            first = len(rng.tape.nodes)
            result = routine(rng, *inputs)
            nodes = rng.common or rng.tape.nodes[first:]
            drawn = [Tracer(rng.tape, node) for node in nodes if node.op == "draw"]
            parts, log = [*inputs, *drawn, result], partial(self._log, name, len(inputs))
            shapes = tuple(np.shape(part) for part in parts)
            return call(Opaque(name, Fault("", ""), log, shapes, shapes[-1:]), rng, parts)[0]
        key = f"{name} {routine.shape}"
        if len(self.calls[name]) < _MOST_CALLS or key not in self._answers:
            self.calls[name].append(_Call([np.array(given) for given in inputs]))
            self._answers[key] = routine(rng, *inputs)
        return self._answers[key]

    def _log(self, name: str, count: int, _: None, *parts: Any) -> list[np.ndarray]:
        """A kernel's call, with the inputs, the draws and the result, which it passes on."""
        if not np.isfinite(parts[-1]).all() and len(self.calls[name]) < _MOST_CALLS:
            arrays = [np.array(part) for part in parts]
            self.calls[name].append(_Call(arrays[:count], arrays[count:-1]))
        return [parts[-1]]


@dataclass(frozen=True, eq=False)
class _LoggingRecipe(Recipe):
    log: RuleLog | None = None

    def follow(self, oracle: Any, *arguments: Any) -> tuple[Any, dict[str, Any]]:
        return (self.log.follow if self.log else self.method.update)(oracle, *arguments)


class _Check:
    """The comparisons for one entry. They raise `_Mismatch` at the first value that is wrong."""

    def __init__(self, entry: Entry, job: Job, findings: CheckFindings):
        self._entry, self._job, self._findings = entry, job, findings

    @property
    def work(self) -> int:
        """About what one visit costs."""
        entry, each = self._entry, 0
        for routine in entry.forms.routines.values():
            nodes = [n for n in routine.graph.nodes if n.op != "const"] if routine.graph else []
            entries = sum(math.prod(domain_of(node)) for node in nodes)
            each += len(nodes) + entries // _ENTRIES_PER_OPERATION if nodes else _WORK_UNTRACED
        calls = entry.method.measurements_per_step(entry.problem.dim)
        return _WORK_PER_UPDATE + calls + each * min(calls, _MOST_CALLS)

    def at_nan(self, batch: Any) -> None:
        """Compare in the update in which the one run of this batch first met NaN or infinity."""
        entry, visit = self._entry, batch.last_finite_state()
        if visit is None or abs(self._state(visit)[0]).max() > DIVERGED:
            return
        if "spent" in entry.case.state:
            self.whole_updates([visit] * _REPEATS_AT_NAN)
            return
        forms: Any = _LoggingForms(entry.forms)
        if any(routine.code for routine in entry.forms.routines.values()):
            settings = entry.method, self._job.averaging, False, None, entry.case.quantities
            case = lower(entry.problem, forms, *settings)
            logged = entry._replace(case=case, callbacks=list(map(callback_for, case.opaques)))
            start = entry.start.reshape(-1, entry.problem.dim)[0]
            job = self._job._replace(monitors=())
            Packing([logged._replace(start=start)], 1, job, _ALONE).batches[0].update_once(visit)
        for name, calls in forms.calls.items():
            for one in calls:
                self._compare(name, [one.inputs], one.drawn, visit)
        self.at([visit] * _REPEATS_AT_NAN, visit)

    def at(self, visits: Iterable[Visit], lost: Visit | None = None) -> None:
        """Compare in an update from each of these states, with fresh draws."""
        entry, rng = self._entry, np.random.default_rng(0)
        log = RuleLog(entry.method) if _has_traced_rule(entry) else None
        examples, failures = defaultdict[str, list[Any]](list), []
        for visit in visits:
            state = self._state(visit)
            if not np.isfinite(state[0]).all():
                continue
            forms: Any = _LoggingForms(entry.forms)
            recipe = _LoggingRecipe(entry.problem, forms, entry.method, None, False, log=log)
            try:
                with np.errstate(all="ignore"):
                    recipe.update(list(entry.case.state), None, rng, *state, *self._given(visit.k))
            except InputError as error:
                failures.append((visit, state[0], error))
            for name, calls in forms.calls.items():
                examples[name] += [c.inputs for c in calls if np.isfinite(c.inputs[0]).all()]
        for name, own in examples.items():
            self._compare(name, own, (), lost)
        if log is not None:
            self._compare_rule(log, failures, lost)

    def whole_updates(self, visits: Iterable[Visit]) -> None:
        """Compare a rule that Numba compiled with itself in Python, from each of these states.

        Once a run has converged, rounding may tip a comparison in the rule. So a difference counts
        only if it moves the iterate, or if it shows in most updates.
        """
        entry, dim = self._entry, self._entry.problem.dim
        given = ([*self._state(visit), *self._given(visit.k)] for visit in visits)
        found = list(
            entry.callbacks[0].compare([one for one in given if np.isfinite(one[0]).all()])
        )
        wrong = [(one, one.actual) for one in found if one.differs and one.actual is not None]
        for one, actual in wrong:
            least = _LEAST_MOVE * (np.abs(entry.start).max() + np.abs(one.example[0]).max())
            is_near = np.allclose(
                one.traced[:dim], actual[:dim], _LEAST_MOVE, least, equal_nan=True
            )
            if not is_near or 2 * len(wrong) > len(found):
                x, k = one.example[0], one.example[len(entry.case.state)]
                fault = RuleLog(entry.method).fault(one._replace(example=[x, k]))
                self._findings.rule_faults[rule_id(entry.method)] = fault
                raise _Mismatch
        for one in found:
            if one.error is not None and not means_undefined(one.error):
                raise one.error

    def _state(self, visit: Visit) -> list[Any]:
        values, end, found = visit.state.copy(), generator.ROWS, []
        for part in self._entry.case.state.values():
            found.append(values[end : (end := end + part.size)].reshape(part.shape)[()])
        return found

    def _given(self, k: int) -> list[Any]:
        """The inputs of update k that follow the state."""
        case, dim = self._entry.case, self._entry.problem.dim
        rows = np.arange(case.directions) + (k - 1) * case.directions + 1
        cycle = case.cycle.directions(rows, dim) if case.cycle else np.zeros((0, dim))
        return [np.float64(k), cycle, *(np.float64(gain(k)) for gain in case.shapes)]

    def _compare(self, name: str, examples: list[Any], drawn: Any, lost: Visit | None) -> None:
        entry = self._entry
        routine, found = entry.forms.routines[name], []
        if routine.trace is not None:
            found = list(routine.trace.compare(examples, drawn))
        for callback in entry.callbacks:
            if callback.opaque is routine.opaque and callback.is_comparable:
                found = list(callback.compare(examples))
        if wrong := next((one for one in found if one.differs), None):
            declined = entry.forms.replacing({name: routine.declined(wrong)})
            self._findings.forms[entry.problem.objective] = declined
            raise _Mismatch
        for one in found:
            assert routine.code is not None
            self._judge(routine.code.name, one, lost)

    def _compare_rule(self, log: RuleLog, failures: list[Any], lost: Visit | None) -> None:
        if wrong := next((one for one in log.compare() if one.differs), None):
            self._findings.rule_faults[rule_id(self._entry.method)] = log.fault(wrong)
            raise _Mismatch
        for visit, x, error in failures:
            if not means_undefined(error):
                raise InputError(f"In update {visit.k:,}, from {numbers_shown(x)}: {error}")

    def _judge(self, name: str, found: TraceComparison, lost: Visit | None) -> None:
        """Raise what the function raised, unless NaN stands for it; and note where it is NaN."""
        error, point = found.error, found.example
        if error is not None:
            if isinstance(root_cause(error), OverflowError):
                return
            if not means_undefined(error) or np.isfinite(found.traced).all():
                raise raised(name, error, point) from error
        elif not np.isnan(found.traced).any():
            return
        if lost is not None and self._findings.cause_of_nan is None:
            outcome = "gives NaN" if error is None else f"raises {shown(root_cause(error))}"
            self._findings.cause_of_nan = (
                f"in update {lost.k:,} of run {lost.run:,}, {shown(name)} itself {outcome} at "
                f"{numbers_shown(*point)}"
            )
