"""Runs batches on threads or on an executor, with a progress bar, until done or interrupted."""

import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import ExitStack
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from sa_toolkit.engine import layout
from sa_toolkit.engine.batches import Batch, Outcome
from sa_toolkit.engine.lanes import LANES
from sa_toolkit.errors import InputError

_POLL_SECONDS = 0.1
_CONTROL_CELLS = 16  # two cache lines, so that threads never write to the same one


def available_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _progress_bar(total: int, wanted: bool | None) -> Any:
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        return None
    from tqdm import tqdm

    delay = 0.0 if wanted else 1.0
    return tqdm(total=total, unit=" updates", unit_scale=True, leave=bool(wanted), delay=delay)


def run_batches(
    batches: Sequence[Batch],
    collect: Callable[[int, Outcome], None],
    threads: int,
    executor: Executor | None,
    progress: bool | None,
) -> None:
    """Run every batch, and hand `collect` its index and outcome as it finishes."""
    controls = np.zeros((len(batches), _CONTROL_CELLS), np.int64)
    sizes = [batch.blocks * int(batch.checkpoints[-1]) for batch in batches]
    finished: SimpleQueue[int] = SimpleQueue()
    pending = {}
    with ExitStack() as stack:
        if executor is None:
            for batch in {id(batch.cases[0].program): batch for batch in batches}.values():
                batch.load_code()  # here, where Ctrl-C reaches the compiler
            executor = stack.enter_context(ThreadPoolExecutor(threads, "sa-toolkit"))
        if (bar := _progress_bar(sum(sizes) * LANES, progress)) is not None:
            stack.enter_context(bar)
        try:
            for i, batch in enumerate(batches):
                pending[i] = executor.submit(Batch.run, batch, controls[i])
                pending[i].add_done_callback(lambda _, i=i: finished.put(i))  # type: ignore[misc]
            while pending:
                try:
                    i = finished.get(timeout=_POLL_SECONDS)
                except Empty:
                    pass
                else:
                    collect(i, pending.pop(i).result())
                    controls[i, layout.UPDATES_DONE] = sizes[i]  # a worker counted in its own copy
                if bar is not None:
                    bar.update(int(controls[:, layout.UPDATES_DONE].sum()) * LANES - bar.n)
        except BrokenExecutor as error:
            raise InputError(
                "A worker died and the executor cannot go on; make a new one, or use a Dask "
                "cluster, which runs lost work again."
            ) from error
        finally:
            controls[:, layout.STOP] = 1
            for future in pending.values():
                future.cancel()
