"""A batch: some blocks of runs, taken from start to end by one thread or one worker."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sa_toolkit.engine import generator, layout
from sa_toolkit.engine.cases import Case
from sa_toolkit.engine.kernel import advance
from sa_toolkit.engine.lanes import LANES, aligned_zeros
from sa_toolkit.engine.recording import Monitor, Segment
from sa_toolkit.errors import InputError
from sa_toolkit.model.checks import Array
from sa_toolkit.model.gains import Gain

_LONGEST_CHUNK = 8192
_TABLE_VALUES = 2**21  # in a chunk's gains or directions
_TRACE_ROWS = 4096  # in a segment: a megabyte, which stays in the cache for the monitors


class Outcome(NamedTuple):
    """What a batch recorded. Lanes are counted through all its blocks."""

    snapshots: Array
    """(checkpoints, (1 + averages) * dim, lanes)"""
    monitored: list[dict[str, np.ndarray]]
    """For each monitor, arrays whose first axis is the lane."""


def _addresses(case: Case) -> list[int]:
    return [r.address() if r else 0 for r in (case.program.value, case.program.gradient)]


@dataclass(frozen=True, eq=False)
class Batch:
    """Lane i is run `run_of[i]` of `cases[case_of[i]]`, from `start` or its row i.

    The cases are all of one kind; with monitors there is only one. A batch can be pickled.
    """

    cases: list[Case]
    case_of: np.ndarray
    run_of: np.ndarray
    start: Array
    seed: int
    checkpoints: np.ndarray
    monitors: tuple[Monitor, ...]

    @property
    def blocks(self) -> int:
        return len(self.run_of) // LANES

    def load_code(self) -> None:
        """Compile the objective and the kernel, or load them from the cache."""
        _addresses(self.cases[0])
        if not advance.signatures:
            _Runner(self, np.zeros(3, np.int64)).advance_chunk(1, 0, [])

    def run(self, control: np.ndarray) -> Outcome:
        """Do the work. In the same process, `control` shows its progress and can stop it."""
        steps = int(self.checkpoints[-1])
        runner = _Runner(self, np.require(control, requirements="W"))
        watched = [runner.begin_monitors(b, steps) for b in range(self.blocks) if self.monitors]
        for first in range(1, steps + 1, runner.chunk):
            runner.advance_chunk(first, min(runner.chunk, steps + 1 - first), watched)
            if runner.control[layout.FAILED]:
                raise InputError(
                    "Your compiled function raised an exception, or returned a gradient of the "
                    "wrong length; make it return NaN where it is undefined."
                )
            if runner.control[layout.STOP]:
                break
        monitored = []
        for i, monitor in enumerate(self.monitors):
            parts = [monitor.finish(states[i]) for states in watched]
            monitored.append({name: np.concatenate([p[name] for p in parts]) for name in parts[0]})
        return Outcome(runner.snapshots.reshape(*runner.snapshots.shape[:2], -1), monitored)


class _Runner:
    """A batch's memory while it runs."""

    def __init__(self, batch: Batch, control: np.ndarray):
        self.batch, self.control, self.case = batch, control, batch.cases[0]
        case, program, dim = self.case, self.case.program, self.case.problem.dim
        self.recipe = case.recipe.copy()
        self.recipe["value_address"], self.recipe["gradient_address"] = _addresses(case)
        # Fresh copies: after unpickling, arrays may be read-only, which Numba would compile anew.
        tables = program.shared, case.offsets, case.noise_factor, case.points
        self.tables = (*map(np.array, tables), aligned_zeros(3 * dim + 1, LANES))
        self.checkpoints = np.array(batch.checkpoints)
        self.states, self.x = self._first_states()
        self.shapes, self.gain_rows = self._gain_rows()
        recorded = (1 + int(self.recipe["averages"][0])) * dim
        self.snapshots = np.empty((len(self.checkpoints), recorded, batch.blocks, LANES))
        self.snapshots[0, :dim], self.snapshots[0, dim:] = self.x.swapaxes(0, 1), np.nan
        widest = max(len(self.shapes), dim if case.cycle else 1)
        self.chunk = max(1, min(_LONGEST_CHUNK, _TABLE_VALUES // widest))
        if batch.monitors:
            self.chunk = max(1, min(self.chunk, _TRACE_ROWS // (3 * dim + 2)))
        self.trace = aligned_zeros(bool(batch.monitors) * (self.chunk * (3 * dim + 2) + dim), LANES)

    def _by_block(self, per_lane: np.ndarray) -> np.ndarray:
        return per_lane.reshape(self.batch.blocks, LANES, -1).transpose(0, 2, 1)

    def _by_case(self, per_case: list[Any]) -> np.ndarray:
        """Each lane's vector, in a shape that broadcasts to (blocks, entries, LANES)."""
        values = np.array(per_case)
        return values[..., None] if len(values) == 1 else self._by_block(values[self.batch.case_of])

    def _first_states(self) -> tuple[Array, Array]:
        batch, dim, first = self.batch, self.case.problem.dim, len(self.case.constants)
        states = aligned_zeros(batch.blocks, first + layout.VECTORS * dim, LANES)
        states[:, :first] = self._by_case([case.constants for case in batch.cases])
        words = generator.seed_words(batch.seed, batch.run_of)
        states.view(np.uint64)[:, : generator.WORDS] = self._by_block(words)
        x = states[:, first : first + dim]
        x[:] = self._by_block(batch.start) if batch.start.ndim == 2 else batch.start[:, None]
        return states, x

    def _gain_rows(self) -> tuple[list[Gain], np.ndarray]:
        shapes: dict[Gain, int] = {}
        cases, rows = self.batch.cases, np.empty((self.batch.blocks, 2, LANES + 1), np.int64)
        chosen = self._by_case(
            [[shapes.setdefault(c.shapes[i], len(shapes)) for i in (0, -1)] for c in cases]
        )
        rows[..., :LANES], rows[..., LANES] = chosen, (chosen != chosen[..., :1]).any(axis=-1)
        return list(shapes), rows

    def begin_monitors(self, block: int, steps: int) -> list[Any]:
        case = self.batch.cases[self.batch.case_of[block * LANES]]
        return [
            monitor.begin(case.problem, case.method, self.x[block].copy(), steps)
            for monitor in self.batch.monitors
        ]

    def advance_chunk(self, first: int, n: int, watched: list[list[Any]]) -> None:
        k, dim = np.arange(first, first + n), self.case.problem.dim
        gains = np.array([shape(k) for shape in self.shapes])
        cycle = (
            np.empty((0, dim)) if self.case.cycle is None else self.case.cycle.directions(k, dim)
        )
        due = np.searchsorted(self.checkpoints, first)

        inputs = first, gains, self.gain_rows, cycle, *self.tables
        outputs = self.checkpoints, due, self.snapshots, self.trace, self.control

        def call(*blocks: int) -> None:
            advance(self.recipe, self.states, blocks, *inputs, *outputs)

        if not watched:
            call(0, self.batch.blocks)
            return
        x, estimate, direction, step, width, _ = np.split(
            self.trace, np.cumsum([(n + 1) * dim, n * dim, n * dim, n, n])
        )
        vectors = (part.reshape(-1, dim, LANES) for part in (x, estimate, direction))
        segment = Segment(first, *vectors, step, width)  # type: ignore[call-arg]
        for b, states in enumerate(watched):
            call(b, b + 1)
            if self.control[layout.STOP]:
                return
            for monitor, state in zip(self.batch.monitors, states, strict=True):
                monitor.observe(state, segment)
