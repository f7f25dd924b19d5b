"""Packs the runs of many cases into batches of lanes, and unpacks what they recorded."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from sa_toolkit.engine import layout
from sa_toolkit.engine.batches import Batch, Outcome
from sa_toolkit.engine.cases import Case
from sa_toolkit.engine.lanes import LANES
from sa_toolkit.engine.recording import Monitor
from sa_toolkit.model.checks import Array

_MOST_BLOCKS = 64  # in a batch; enough that computing its gains costs next to nothing
_MOST_ROWS = 2**16  # of state and snapshots in a batch: 16 MB


class Packing:
    """The batches for some cases, and the record that their outcomes are gathered into.

    Slot `c * runs + r` of the record is run `r` of case `c`. Spare lanes repeat the last run.
    """

    def __init__(
        self,
        cases: Sequence[Case],
        start: Array,
        runs: int,
        seed: int,
        checkpoints: np.ndarray,
        monitors: tuple[Monitor, ...],
        workers: int,
    ):
        dim, averages = cases[0].problem.dim, int(cases[0].recipe["averages"][0])
        self.snapshots = np.empty((len(checkpoints), (1 + averages) * dim, len(cases) * runs))
        self.monitored: list[dict[str, np.ndarray]] = [{} for _ in monitors]
        self.batches: list[Batch] = []
        self._slots: list[np.ndarray] = []
        kinds: dict[Any, list[int]] = defaultdict(list)
        for c, case in enumerate(cases):
            kinds[c if monitors else case.kind].append(c)
        rows = dim * (layout.VECTORS + len(checkpoints) * (1 + averages))
        rows += sum(monitor.recorded_values(dim, int(checkpoints[-1])) for monitor in monitors)
        most = max(1, min(_MOST_BLOCKS, _MOST_ROWS // rows))
        starts = np.broadcast_to(start, (runs, dim))
        for members in kinds.values():
            slots = (np.array(members)[:, None] * runs + np.arange(runs)).ravel()
            blocks = -(-len(slots) // LANES)
            count = min(blocks, workers * -(-blocks // (most * workers)))
            for part in np.split(slots, np.arange(1, count) * blocks // count * LANES):
                padded = np.append(part, np.full(-len(part) % LANES, part[-1]))
                case_of, run_of = np.divmod(padded, runs)
                is_new = np.append(True, case_of[1:] != case_of[:-1])  # slots are in order
                chosen, case_of = [cases[c] for c in case_of[is_new]], np.cumsum(is_new) - 1
                first = starts[run_of] if start.ndim == 2 else start
                self.batches.append(
                    Batch(chosen, case_of, run_of, first, seed, checkpoints, monitors)
                )
                self._slots.append(part)

    def collect(self, index: int, outcome: Outcome) -> None:
        """Put one batch's outcome in its place."""
        slots = self._slots[index]
        used, adjacent = len(slots), slots[-1] - slots[0] == len(slots) - 1
        place = slice(slots[0], slots[-1] + 1) if adjacent else slots
        self.snapshots[..., place] = outcome.snapshots[..., :used]
        for kept, found in zip(self.monitored, outcome.monitored, strict=True):
            for name, values in found.items():
                if name not in kept:
                    kept[name] = np.empty(
                        (self.snapshots.shape[-1], *values.shape[1:]), values.dtype
                    )
                kept[name][place] = values[:used]
