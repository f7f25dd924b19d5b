"""Compares a trace with the function that it was made from, on the same inputs and draws.

The function is called as Python would call it, with real arrays. Each of its draws is first asked
of a real NumPy generator, which raises what NumPy raises and shows the type that NumPy gives, and
is then answered with the trace's own value in that type.
"""

import re
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sa_toolkit.errors import shown
from sa_toolkit.tracing.evaluation import ROUNDING, points_together, rounded_at_random, values_of
from sa_toolkit.tracing.generator import TracedGenerator
from sa_toolkit.tracing.graph import Graph, Node, Tape
from sa_toolkit.tracing.tracer import lift, tracers_in

Example = Sequence[np.ndarray]
"""The inputs of one call."""

DIVERGED = 1e30
"""Beyond this, a trace may overflow before its function does, by the order of its arithmetic."""

_OF_VARIATION = 1e-8  # a difference is negligible at this share of how much the values vary
_ROUNDED_COPIES = 8
_MATH_DOMAIN = re.compile(r"math domain error|expected a .* input|expected a number in")


class Draw(NamedTuple):
    """A call of a generator's method: its result, and its computed arguments by place or name."""

    method: str
    result: Node
    arguments: dict[int | str, Node]


class RecordingGenerator:
    """A traced generator that keeps its `draws`."""

    def __init__(self, tape: Tape):
        self._rng, self.draws = TracedGenerator(tape), list[Draw]()

    def __getattr__(self, name: str) -> Any:
        method, tape = getattr(self._rng, name), self._rng.tape

        def draw(*args: Any, **options: Any) -> Any:
            given = (dict(enumerate(args)) | options).items()
            lifted = {key: lift(tape, value) for key, value in given if tracers_in(value)}
            computed = {key: value.node for key, value in lifted.items() if value.known is None}
            drawn = lift(tape, method(*args, **options))
            self.draws.append(Draw(name, drawn.node, computed))
            return drawn

        return draw


class _ReplayingGenerator:
    """Answers with the trace's draws in turn, and keeps the `arguments` that the trace computed."""

    def __init__(self, draws: Sequence[Draw], values: dict[Node, Any], real: np.random.Generator):
        self._draws, self._values, self._real = iter(draws), values, real
        self.arguments: list[Any] = []

    def __getattr__(self, name: str) -> Any:
        def draw(*args: Any, **options: Any) -> Any:
            real, traced = getattr(self._real, name)(*args, **options), next(self._draws, None)
            if traced is None or (name, np.shape(real)) != (traced.method, traced.result.shape):
                return real
            given = dict(enumerate(args)) | options
            self.arguments += [np.array(given.get(key), float) for key in traced.arguments]
            if not np.isfinite(value := self._values[traced.result]).all():
                return real
            return value.astype(real.dtype) if type(real) is np.ndarray else type(real)(value)

        return draw


def root_cause(error: BaseException) -> BaseException:
    """The exception that the user's code raised, before any of ours wrapped it."""
    return error if error.__cause__ is None else root_cause(error.__cause__)


def means_undefined(error: BaseException) -> bool:
    """Whether this is how Python reports arithmetic for which NumPy gives NaN or infinity."""
    cause = root_cause(error)
    is_domain = type(cause) is ValueError and _MATH_DOMAIN.match(str(cause))
    return bool(is_domain) or isinstance(cause, ArithmeticError | np.linalg.LinAlgError)


def numbers_shown(*values: Any) -> str:
    """Numbers or vectors for a message, to all their digits."""
    return " and ".join(shown(np.asarray(value).tolist(), 160) for value in values)


class TraceComparison(NamedTuple):
    """What a trace gave at one example, and what its function gave or the `error` it raised."""

    example: Example
    traced: np.ndarray
    actual: np.ndarray | None
    error: Exception | None
    differs: bool


@dataclass(frozen=True, eq=False)
class TracedFunction:
    """A function's graph, whose outputs are its result and then the nodes of its `draws`.

    `function` takes a generator and the inputs. Its values at the `examples` set its scale.
    """

    function: Callable[..., np.ndarray]
    graph: Graph
    kind: str
    draws: Sequence[Draw]
    examples: Sequence[Example]
    _calling: Any = field(default_factory=threading.RLock)  # the function may write to its data

    def compare(
        self, examples: Sequence[Example], drawn: Sequence[np.ndarray] = ()
    ) -> Iterator[TraceComparison]:
        """Compare the two at each example. `drawn` may fix the values of the graph's draw nodes."""
        rng, sources = np.random.default_rng(0), self.graph.draws
        fixed = dict(zip(sources, drawn, strict=False))
        points = list(self.examples)
        if examples is not self.examples:
            examples = [
                [np.asarray(given, like.dtype) for given, like in zip(e, points[0], strict=True)]
                for e in examples
            ]
            points += examples
        wanted, step = [*self.graph.outputs, *sources], points_together(self.graph)
        found = []
        for first in range(0, len(points), step):
            block = self._values(points[first : first + step], wanted, rng, fixed)
            found += [
                {node: value[..., i] for node, value in zip(wanted, block, strict=True)}
                for i in range(block[0].shape[-1])
            ]
        traced = np.array([np.concatenate([f[n] for n in self._compared], None) for f in found])
        tolerances = _tolerances(traced, len(self.examples))
        for i, example in enumerate(examples, len(points) - len(examples)):
            result, replay = found[i][wanted[0]], _ReplayingGenerator(self.draws, found[i], rng)
            try:
                with self._calling:
                    actual = self.function(replay, *example)
            except Exception as error:
                yield TraceComparison(example, result, None, error, False)
                continue
            expected = np.concatenate([actual, *replay.arguments], None)
            differs = actual.shape != result.shape or expected.shape != traced[i].shape
            if not differs and (apart := _apart(traced[i], expected, tolerances[i])).any():
                if max(np.abs(1.0 * given).max(initial=0) for given in example) > DIVERGED:
                    apart &= np.isfinite(traced[i])
                own = {node: found[i][node] for node in sources}
                rounding = self._rounding(example, own, traced[i], rng)
                differs = (apart & _apart(traced[i], expected, rounding)).any()
            yield TraceComparison(example, result, actual, None, bool(differs))

    @property
    def _compared(self) -> list[Node]:
        return [self.graph.outputs[0], *(n for d in self.draws for n in d.arguments.values())]

    def _values(
        self, points: Sequence[Example], wanted: Any, rng: Any, fixed: Any, is_rounded: bool = False
    ) -> list[np.ndarray]:
        def adjust(node: Node, value: np.ndarray, args: list[np.ndarray]) -> np.ndarray:
            if node in fixed:
                return np.broadcast_to(fixed[node][..., None], value.shape)
            return rounded_at_random(rng, node, value, args) if is_rounded else value

        inputs = [np.stack(given, -1, dtype=np.float64) for given in zip(*points, strict=True)]
        return values_of(self.graph, inputs, wanted, rng, adjust)

    def _rounding(self, example: Example, drawn: Any, traced: np.ndarray, rng: Any) -> np.ndarray:
        """How far rounding may move each compared value, as cancellation or a tie magnifies it."""
        copies = _ROUNDED_COPIES
        values = self._values([example] * copies, self._compared, rng, drawn, is_rounded=True)
        moved = np.concatenate([value.reshape(-1, copies) for value in values]).T
        with np.errstate(all="ignore"):
            shifts = np.nan_to_num(10 * abs(moved - traced), nan=0.0, posinf=np.inf)
        return np.where(np.isfinite(moved) == np.isfinite(traced), shifts, np.inf).max(0)


def _tolerances(values: np.ndarray, examples: int) -> np.ndarray:
    """For values (points, entries), in each entry's own scale. The first rows are the examples."""
    finite = np.where(np.isfinite(values), values, np.nan)
    with np.errstate(all="ignore"):
        variation = np.fmax.reduce(finite) - np.fmin.reduce(finite)
        least = np.fmin.reduce(abs(finite[:examples]))
        own = 10 * ROUNDING * abs(finite) + _OF_VARIATION * np.minimum(abs(finite), variation)
    return np.nan_to_num(own) + np.nan_to_num(ROUNDING * least) + np.finfo(float).tiny


def _apart(traced: np.ndarray, actual: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Where they differ by more than the tolerance. Values that are not finite count as alike."""
    with np.errstate(all="ignore"):
        gap = np.fmin(abs(traced - actual), np.inf)  # which is infinite in place of NaN
    return (gap > tolerance) & (np.isfinite(traced) | np.isfinite(actual))
