"""Whether a user's rule can be traced, found by comparing its trace with it.

They are compared in a rehearsal before a simulation, and on a log of real updates after it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from sa_toolkit.errors import InputError, shown
from sa_toolkit.model.methods import Method
from sa_toolkit.model.methods.rehearsal import Rehearsal
from sa_toolkit.model.value import name_of
from sa_toolkit.tracing.capture import FAITHFUL, Code, capture, trace_of, users_line
from sa_toolkit.tracing.comparison import TraceComparison, numbers_shown
from sa_toolkit.tracing.graph import Fault
from sa_toolkit.tracing.standins import RANDOM
from sa_toolkit.tracing.tracer import as_python

_UPDATES = (1, 2, 60)  # at which the two are compared


def _rehearsed(
    rule: Callable[..., None], method: Method, rng: Any, x: Any, k: Any, gains: Any, *state: Any
) -> Any:
    own = dict(zip(method.first_state(len(x)), state, strict=True))
    values = dict(zip(method.gains, gains, strict=True))
    k = as_python(k)
    run, _ = method.update(Rehearsal(method.directions, len(x), rng), x, k, own, values, rule)
    return np.concatenate([run.x, *(np.ravel(getattr(run, name)) for name in own)])


def fault_of(method: Method, dim: int) -> Fault | None:
    """Why the rule must run as plain Python, or None. One that cannot run at all is refused."""
    rng, name, examples = np.random.default_rng(0), name_of(method.rule), []
    state: Any = list(method.first_state(dim).values())
    gains = np.array([gain(1) for gain in method.gains.values()])
    for k in _UPDATES:
        examples.append([rng.standard_normal(dim), np.array(k), gains, *map(np.array, state)])
        with np.errstate(all="ignore"):
            after = _rehearsed(method.rule, method, rng, *(e.copy()[()] for e in examples[-1]))
        parts = np.split(after, np.cumsum([dim, *map(np.size, state)])[:-1])[1:]
        state = [part.reshape(np.shape(old)) for part, old in zip(parts, state, strict=True)]
    opaque = capture(Code(partial(_rehearsed, method.rule, method), name, 0), examples, 1).opaque
    if opaque is None:
        return None
    fault = opaque.fault
    if fault.remedy == RANDOM[1]:
        return fault._replace(remedy="draw from run.rng")
    if fault.is_repeatable and not fault.is_too_large:
        return fault
    remedy = fault.remedy if fault.is_too_large else "keep what it remembers in its declared state"
    raise InputError(f"The rule {shown(name)} cannot be simulated, since {fault.reason}; {remedy}.")


@dataclass(frozen=True)
class _Traced:
    rule: int
    signature: bytes
    method: Method = field(compare=False)
    dim: int = field(compare=False)


@lru_cache(maxsize=64)
def _remembered(traced: _Traced) -> Fault | None:
    return fault_of(traced.method, traced.dim)


def fault_of_traced(method: Method, dim: int, signature: bytes) -> Fault | None:
    """The same, for a rule that gave a graph. Methods that differ only in numbers share a check."""
    return _remembered(_Traced(id(method.rule), signature, method, dim))


class _Relay:
    """An oracle that hands each request, with its name, to one function."""

    def __init__(self, rng: Any, answer: Callable[..., Any]):
        self.rng, self._answer = rng, answer

    def __getattr__(self, name: str) -> Any:
        return partial(self._answer, name)


class RuleLog:
    """Updates that a rule made in plain Python, with the oracle's answers, to replay its trace."""

    def __init__(self, method: Method):
        self._method, self._updates = method, list[list[np.ndarray]]()
        self._names: list[str] = []

    def follow(self, oracle: Any, x: Any, k: int, state: Any, gains: Any, rule: Any) -> Any:
        """The method's `update`, which is logged unless it raises."""
        given = [np.array(part) for part in (x, k, list(gains.values()), *state.values())]

        def answer(name: str, *args: Any) -> Any:
            found = getattr(oracle, name)(*args)
            given.append(np.array(0.0 if found is None else found, float))
            return found

        relay: Any = _Relay(oracle.rng, answer)
        result = self._method.update(relay, x, k, state, gains, rule)
        self._names = list(state)
        self._updates.append(given)
        return result

    def compare(self) -> list[TraceComparison]:
        """Compare all that the rule asks for and all that it assigns, on the logged answers."""
        shapes = [[part.shape for part in given] for given in self._updates]
        if not shapes:
            return []
        code = Code(partial(_replayed, self._method.rule, self._method, self._names), "", 0)
        if odd := [
            given for given, own in zip(self._updates, shapes, strict=True) if own != shapes[0]
        ]:
            # A trace has no branches.
            return [TraceComparison(odd[0], np.zeros(0), None, None, True)]
        try:
            return list(trace_of(code, self._updates).compare(self._updates))
        except InputError:  # it asked for more than it did in Python
            return [TraceComparison(self._updates[0], np.zeros(0), None, None, True)]

    def fault(self, found: TraceComparison) -> Fault:
        """The fault of the rule, given a comparison that differs."""
        x, k, *_ = found.example
        where = f"in update {int(k):,}, from {numbers_shown(x)}"
        line = users_line(None, self._method.rule)
        return Fault(f"{where}, its compiled form does not do what it does{line}", FAITHFUL)


def _replayed(
    rule: Any, method: Method, names: list[str], rng: Any, x: Any, k: Any, gains: Any, *rest: Any
) -> Any:
    """One update, whose state and answers are the `rest`: what it asked for, and what it left."""
    answers, asked = iter(rest[len(names) :]), list[Any]()

    def answer(name: str, *args: Any) -> Any:
        asked.extend(np.ravel(np.multiply(arg, 1.0)) for arg in args)
        return next(answers)

    state, relay = dict(zip(names, rest, strict=False)), _Relay(rng, answer)
    values = dict(zip(method.gains, gains, strict=True))
    run, _ = method.update(relay, x, as_python(k), state, values, rule)  # type: ignore[arg-type]
    return np.concatenate([*asked, run.x, *(np.ravel(getattr(run, name)) for name in names)])
