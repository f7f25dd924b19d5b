"""A user's function as a graph, checked against the function itself; or why that cannot be."""

import linecache
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sa_toolkit.errors import InputError, TracingWarning, shown
from sa_toolkit.tracing import hidden_draws
from sa_toolkit.tracing.comparison import (
    Example,
    RecordingGenerator,
    TraceComparison,
    TracedFunction,
    numbers_shown,
)
from sa_toolkit.tracing.evaluation import evaluate
from sa_toolkit.tracing.generator import TracedGenerator
from sa_toolkit.tracing.graph import Fault, Graph, Opaque, Shape, Tape, TooLarge, Untraceable
from sa_toolkit.tracing.standins import RANDOM, StandIns
from sa_toolkit.tracing.tracer import WRITE, Tracer, guarded, kind_of, lift

MOST_OPERATIONS = 50_000
"""Array operations in the trace of one function. An operation on a whole array counts as one."""

FAITHFUL = "use plain NumPy there, with no exception handler and no write into captured data"
_STATEFUL = "it gives different results for the same input", "keep no state between calls"
_PACKAGES = ("sa_toolkit", "numpy", "scipy", "numba", "contextlib")


def users_line(error: BaseException | None = None, function: Any = None) -> str:
    """The last line of the user's own that led to an error, or else where `function` begins."""
    code = getattr(function, "__code__", None)
    place = (code.co_filename, code.co_firstlineno) if code else None
    while error is not None:
        for frame, line in traceback.walk_tb(error.__traceback__):
            if str(frame.f_globals.get("__name__")).partition(".")[0] not in _PACKAGES:
                place = frame.f_code.co_filename, line
        error = error.__cause__
    return line_shown(place)


def line_shown(place: tuple[str, int] | None) -> str:
    """A file's name with a line's number and text, in brackets; or nothing, for no place."""
    if place is None:
        return ""
    text = linecache.getline(*place).strip()
    return f" ({Path(place[0]).name}, line {place[1]}{text and f': {shown(text, 100)}'})"


@dataclass(frozen=True, eq=False)
class Code:
    """A function and how to call it: with its inputs, `rng` among them at `rng_at`, then `args`."""

    function: Callable[..., Any]
    name: str
    rng_at: int | None = None
    args: tuple[Any, ...] = ()

    def __call__(self, rng: Any, *inputs: Any, stand_in: Any = lambda real: real) -> Any:
        given = list(inputs)
        if self.rng_at is not None:
            given.insert(self.rng_at, rng)
        return stand_in(self.function)(*given, *map(stand_in, self.args))

    def result(self, rng: Any, *inputs: Any) -> np.ndarray:
        """What it returns for copies of these inputs, as real numbers."""
        with np.errstate(all="ignore"):
            returned = self(rng, *(np.array(given)[()] for given in inputs))
        try:
            array = np.array(returned)
            if array.dtype == np.float64:
                return array
            if returned is None or array.dtype.kind in "SU" or np.imag(array).any():
                raise TypeError
            return array if array.dtype.kind in "iub" else np.real(array).astype(np.float64)
        except (TypeError, ValueError):
            raise InputError(
                f"{shown(self.name)} returned {shown(returned)}"
                f"{users_line(None, self.function)}; make it return real numbers."
            ) from None


@dataclass(frozen=True, eq=False)
class Routine:
    """A function of a generator and arrays that works alike on stand-ins and on real ones.

    It has a `graph`, or else it is `opaque`. The graph of a user's `code` comes with its `trace`,
    which compares the two.
    """

    graph: Graph | None
    plain: Callable[..., Any] | None = None
    opaque: Opaque | None = None
    kind: str = "f"
    code: Code | None = None
    trace: TracedFunction | None = None

    @property
    def shape(self) -> Shape:
        """The shape of the result."""
        return self.graph.outputs[0].shape if self.graph else self.opaque.results[0]  # type: ignore[union-attr]

    def __call__(self, rng: Any, *inputs: Any) -> Any:
        if not isinstance(rng, TracedGenerator):
            if self.plain is not None:
                return self.plain(rng, *inputs)
            return evaluate(self.graph, *inputs, rng=rng)[()]  # type: ignore[arg-type]
        if self.graph is None:
            return call(self.opaque, rng, inputs)[0]  # type: ignore[arg-type]
        nodes = [lift(rng.tape, given).node for given in inputs]
        found = rng.tape.replay(self.graph, nodes, rng.common)
        return Tracer(rng.tape, found[self.graph.outputs[0]], self.kind)

    def common_draws(self, rng: Any) -> Callable[[], Any]:
        """Draw once. Each generator that the result makes gives this routine those same draws."""
        if not isinstance(rng, TracedGenerator):
            return partial(np.random.default_rng, int(rng.random() * 2**52))
        laws = [(n.detail, n.shape) for n in self.graph.draws] if self.graph else [("unit", ())]
        return partial(TracedGenerator, rng.tape, [rng.draw(*law).node for law in laws])

    def declined(self, found: TraceComparison) -> "Routine":
        """The same code as a call of plain Python, since its compiled form was found wrong."""
        assert self.code is not None
        fault = mismatch(found, self.code.function)
        if self.opaque is not None:
            fault = fault._replace(is_too_large=self.opaque.fault.is_too_large)
        opaque = _opaque(self.code, [found.example], self.shape, fault)
        return Routine(None, self.plain, replace(opaque, compilable=None), code=self.code)


def mismatch(found: TraceComparison, function: Any) -> Fault:
    """The fault of a function whose compiled form gives another value than it does."""
    assert found.actual is not None
    at = numbers_shown(*found.example)
    values = f"gives {numbers_shown(found.traced)} and it gives {numbers_shown(found.actual)}"
    if np.array_equal(found.traced, found.actual):
        values = "draws from another law than it does"
    return Fault(f"at {at} its compiled form {values}{users_line(None, function)}", FAITHFUL)


def traced(function: Callable[..., Any], *shapes: Shape, is_plain: bool = False) -> Routine:
    """The routine of a function of our own, of arrays. If it `is_plain`, it takes real ones too."""
    tape = Tape()
    inputs = [tape.append("input", (), shape) for shape in shapes]
    output = lift(tape, function(*(Tracer(tape, node) for node in inputs))).node
    plain = (lambda rng, *arrays: function(*arrays)) if is_plain else None
    return Routine(Graph(tape, inputs, [output]), plain)


def call(opaque: Opaque, rng: TracedGenerator, inputs: Sequence[Any]) -> list[Tracer]:
    """Record a call of an opaque function. A seeded one gets a uniform draw before its inputs."""
    tape, seed = rng.tape, []
    if opaque.seeded:
        seed = [Tracer(tape, rng.common[0]) if rng.common else rng.random()]
    parts = [lift(tape, part).reshape(-1) for part in (*seed, *inputs)]
    ends = np.cumsum([int(np.prod(shape)) for shape in opaque.results])
    argument = lift(tape, np.concatenate(parts)).node
    results = Tracer(tape, tape.append("call", (argument,), (int(ends[-1]),), opaque))
    pieces = zip(np.split(results, ends[:-1]), opaque.results, strict=True)
    return [piece.reshape(shape) for piece, shape in pieces]  # type: ignore[misc]


@contextmanager
def tracing(tape: Tape, *, watched: bool = True) -> Iterator[Callable[[Any], Any]]:
    """Gives the stand-ins for a user's code, which must neither hide a fault nor lose a write.

    If it is `watched`, it must not draw numbers of its own either.
    """
    stand_ins, watches = StandIns(tape), [hidden_draws.watch()] if watched else []

    def stand_in(real: Any) -> Any:
        if watched:
            watches.append(hidden_draws.watch(real))
        return stand_ins(real)

    try:
        with np.errstate(all="ignore"):
            yield stand_in
    finally:
        if any(has_drawn() for has_drawn in watches):
            raise Untraceable(*RANDOM)
    if tape.fault is not None:
        raise tape.fault
    if stand_ins.has_lost_a_write():
        raise Untraceable(*WRITE)


def trace_of(
    code: Code, examples: Sequence[Example], *, as_objects: bool = False, watched: bool = False
) -> TracedFunction:
    """The trace of a function for inputs like the first example, not yet compared with it."""
    tape, example = Tape(MOST_OPERATIONS), examples[0]
    rng = RecordingGenerator(tape)
    nodes = [tape.append("input", (), given.shape) for given in example]
    inputs = [Tracer(tape, n, kind_of(e.dtype)) for n, e in zip(nodes, example, strict=True)]
    with tracing(tape, watched=watched) as stand_in:
        if as_objects:
            result = guarded(tape, code(rng, *(np.asarray(x) if x.shape else x for x in inputs)))
        else:
            result = guarded(tape, code(rng, *inputs, stand_in=stand_in))
    drawn = [node for draw in rng.draws for node in (draw.result, *draw.arguments.values())]
    graph = Graph(tape, nodes, [result.node, *drawn])
    return TracedFunction(code.result, graph, result.kind, rng.draws, examples)


def _tried(code: Code, examples: Sequence[Example]) -> tuple[list[Any], np.ndarray, Any]:
    """The examples that the function takes, one result, and why results may not repeat, if so."""
    taken, results, errors = [], [], []
    for example in examples:
        try:
            results.append(code.result(np.random.default_rng(0), *example))
            taken.append(example)
        except InputError:
            raise
        except Exception as error:
            errors.append(error)
    if not taken:
        raise raised(code.name, errors[0]) from errors[0]
    has_drawn = hidden_draws.watch(code.function, code.args)
    again = [code.result(np.random.default_rng(0), *example) for example in taken]
    if has_drawn():
        return taken, results[0], RANDOM
    pairs = zip(again, results, strict=True)
    repeats = all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
    return taken, results[0], None if repeats else _STATEFUL


def raised(name: str, error: BaseException, at: Example = ()) -> InputError:
    """The error to give when a user's function has raised, perhaps at known inputs."""
    if isinstance(error, InputError):
        return error
    where = f" at {numbers_shown(*at)}" if at else ""
    return InputError(
        f"{shown(name)} raised an exception{where}, {shown(error, 200)}{users_line(error)}; "
        "mend it, keep the runs away with a domain, or make it return NaN where it is undefined."
    )


def capture(code: Code, examples: Sequence[Sequence[np.ndarray]], tries: int = 2) -> Routine:
    """The function as a graph, or else as an opaque call, with the reason.

    The first try gives it stand-in arrays. The second, for library code that calls `np.asarray`,
    gives it real arrays that hold stand-in numbers. Either must agree with it at the `examples`.
    """
    examples, result, unrepeatable = _tried(code, examples)
    faults, plain = [], _Typed(code, tuple(given.dtype for given in examples[0])).result
    for as_objects in (False, True)[:tries]:
        try:
            if unrepeatable is RANDOM:
                raise Untraceable(*RANDOM)
            trace = trace_of(code, examples, as_objects=as_objects, watched=True)
            if unrepeatable:
                raise Untraceable(*unrepeatable)
            wrong = next((found for found in trace.compare(examples) if found.differs), None)
        except Exception as error:
            faults.append(_explained(code, error, not unrepeatable))
            if faults[0].is_too_large or not faults[0].is_repeatable:
                break
        else:
            if wrong is None:
                _warn_if_it_keeps_state(code, examples[-1])
                graph = trace.graph.only(trace.graph.outputs[:1])
                return Routine(graph, plain, None, trace.kind, code, trace)
            faults.append(mismatch(wrong, code.function))
    return Routine(None, plain, _opaque(code, examples, result.shape, faults[0]), code=code)


def _warn_if_it_keeps_state(code: Code, example: Example) -> None:
    """A count or a log of calls may do no harm, so the trace stands; but it may steer the code."""
    numbers = []
    for _ in range(2):  # the first call fills any buffer or cache
        code.result(np.random.default_rng(0), *example)
        numbers.append(hidden_draws.numbers_within_reach(code.function, code.args))
    if numbers[0] != numbers[1]:
        warnings.warn(
            f"{shown(code.name)} changes a count or other data of its own in each call"
            f"{users_line(None, code.function)}, but its trace keeps that data as it is now; if "
            "the result depends on it, make it the declared state of a sampler or a rule.",
            TracingWarning,
            stacklevel=2,
        )


def _opaque(code: Code, examples: Sequence[Example], shape: Shape, fault: Fault) -> Opaque:
    shapes, seeded = tuple(given.shape for given in examples[0]), code.rng_at is not None
    typed = _Typed(code, tuple(given.dtype for given in examples[0]))
    return Opaque(code.name, fault, typed, shapes, (shape,), seeded, code, examples)


def is_current(routine: Routine) -> bool:
    """Whether the user's code still has this routine's graph, its captured data included."""
    if routine.trace is None:  # it is called as it is, and so is never stale
        return True
    assert routine.code is not None and routine.graph is not None
    for as_objects in (False, True):
        try:
            graph = trace_of(routine.code, routine.trace.examples, as_objects=as_objects).graph
        except Exception:
            continue
        if routine.graph.equals(graph.only(graph.outputs[:1])):
            return True
    return False


@dataclass(frozen=True)
class _Typed:
    """A function whose inputs arrive as floats, and get their own types back."""

    code: Code
    dtypes: tuple[np.dtype, ...]

    def result(self, rng: Any, *inputs: np.ndarray) -> np.ndarray:
        typed = (np.asarray(given, dtype) for given, dtype in zip(inputs, self.dtypes, strict=True))
        try:
            return self.code.result(rng, *typed)
        except Exception as error:
            raise raised(self.code.name, error, inputs) from error

    def __call__(self, rng: Any, *inputs: np.ndarray) -> list[np.ndarray]:
        return [self.result(rng, *inputs)]


def _explained(code: Code, error: BaseException, repeats: bool) -> Fault:
    where, cause = users_line(error, code.function), error
    while not isinstance(cause, Untraceable) and (cause.__cause__ or cause.__context__):
        cause = cause.__cause__ or cause.__context__  # type: ignore[assignment]
    if not isinstance(cause, Untraceable):
        cause = Untraceable(f"a traced value gave {shown(error)}")
    is_random = cause.reason == RANDOM[0]
    if not (repeats or is_random):
        cause, where = Untraceable(*_STATEFUL), users_line(None, code.function)
    return Fault(
        cause.reason + where, cause.remedy, repeats and not is_random, type(cause) is TooLarge
    )
