"""Worker processes that may die one at a time, and the form in which a function reaches them.

Every worker imports this module, so it imports none of the optimiser.
"""

import gc
import os
import pickle
import random
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache
from queue import SimpleQueue
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from sa_toolkit.errors import InputError, shown

# The code of these packages holds no generator of the user's.
_LIBRARIES = {"numpy", "scipy", "numba", "pandas", *sys.stdlib_module_names}
_WATCH_SECONDS = 1.0  # A worker whose parent has been killed goes on for at most this long.


class Failure(NamedTuple):
    """Stands for a measurement that failed for a known reason."""

    reason: str


class Portable:
    """A user's function, which is serialised only if an executor sends it to another process.

    Copies of a random generator would all draw the same noise, and the confidence radius would then
    be far too small. So in a copy, each call first gives the function's generators a new seed.
    """

    def __init__(self, fun: Callable[..., Any], entropy: tuple[int, ...]):
        self._fun, self._entropy = fun, entropy
        self._generators: list[Any] = []

    def __call__(self, number: int, point: Any, keywords: dict[str, int]) -> Any:
        for place, generator in enumerate(self._generators):
            seed = np.random.SeedSequence(self._entropy, spawn_key=(number, place))
            if isinstance(generator, np.random.BitGenerator):
                generator.state = type(generator)(seed).state
            else:
                state = seed.generate_state(4)
                generator.seed(state.tobytes() if isinstance(generator, random.Random) else state)
        return self._fun(point, **keywords)

    @cached_property
    def _serialised(self) -> tuple[bytes, tuple[int, ...], int]:
        import cloudpickle

        try:
            content = cloudpickle.dumps(self._fun)
        except Exception as error:
            raise InputError(
                f"fun cannot be sent to another process ({error}); create such objects inside it, "
                "or pass a ThreadPoolExecutor as workers."
            ) from error
        # A draw from each generator makes its own seed matter, as it does without workers.
        draws = (int(2**53 * _uniform(each)) for each in _generators_within(self._fun))
        return content, (*self._entropy, *draws), os.getpid()

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, self._serialised


@lru_cache(maxsize=1)
def _restored(content: bytes, entropy: tuple[int, ...], home: int) -> Portable:
    """Rebuild a function, once in each worker."""
    copy = Portable(pickle.loads(content), entropy)
    shared = [np.random, random.seed.__self__] if os.getpid() != home else []  # type: ignore[attr-defined]
    copy._generators = [*_generators_within(copy._fun), *shared]
    return copy


def _uniform(generator: Any) -> float:
    is_bare = isinstance(generator, np.random.BitGenerator)
    return float((np.random.Generator(generator) if is_bare else generator).random())


def _names_in(code: CodeType) -> list[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, CodeType))
    return [*code.co_names, *(name for names in inner for name in names)]


def _generators_within(fun: Callable[..., Any]) -> list[Any]:
    """Find NumPy's and Python's generators in a function's closure, globals and attributes."""
    found, seen, stack = [], set(), list[Any]([fun])
    while stack:
        item = stack.pop()
        if id(item) in seen or isinstance(item, ModuleType):
            continue
        seen.add(id(item))
        is_code = isinstance(item, type | FunctionType)
        if isinstance(item, np.random.BitGenerator | np.random.RandomState | random.Random):
            found.append(item)
        elif is_code and str(item.__module__).partition(".")[0] in _LIBRARIES:
            continue
        elif isinstance(item, FunctionType):
            names = _names_in(item.__code__)
            used = [item.__globals__.get(name) for name in names]
            modules = [vars(part) for part in used if isinstance(part, ModuleType)]
            stack += [*used, *(module.get(name) for module in modules for name in names)]
            stack += [item.__closure__, item.__defaults__, item.__kwdefaults__]
        else:
            stack += gc.get_referents(item)
    return found


def _end_with(parent: int) -> None:
    """Make this worker end soon after that process has, even if it already has. Windows cannot."""

    def watch() -> None:
        with suppress(OSError):
            while True:
                os.kill(parent, 0)  # This sends no signal, and raises if there is no such process.
                time.sleep(_WATCH_SECONDS)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


class Processes(ThreadPoolExecutor):
    """Worker processes, each with a thread that waits for it and replaces it if it dies.

    In an ordinary process pool, one death breaks every call that is under way.
    """

    def __init__(self, count: int):
        super().__init__(count, "sa-toolkit")
        self._pools: list[Any] = []
        self._idle: SimpleQueue[Any] = SimpleQueue()
        for _ in range(count):
            self._idle.put(self._new_pool())

    def _new_pool(self) -> Any:
        from loky import ProcessPoolExecutor

        pool = ProcessPoolExecutor(1, initializer=_end_with, initargs=(os.getpid(),))
        self._pools.append(pool)
        return pool

    def submit(self, fun: Any, /, *arguments: Any) -> Future[Any]:  # type: ignore[override]
        fun.__reduce__()  # If it cannot be sent, the error is raised here and not in a thread.
        return super().submit(self._call, fun, *arguments)

    def _call(self, *call: Any) -> Any:
        from loky.process_executor import TerminatedWorkerError

        pool = self._idle.get()
        try:
            return pool.submit(*call).result()
        except TerminatedWorkerError:
            pool = self._new_pool()
            return Failure("the worker died")
        except BrokenExecutor as error:
            raise InputError(
                "A worker could not rebuild fun, or return its result; define it in a module that "
                "can be imported, or pass a ThreadPoolExecutor as workers."
            ) from error
        finally:
            self._idle.put(pool)

    def stop(self, kill: bool) -> None:
        """End the processes, at once if `kill` is set."""
        self.shutdown(wait=False, cancel_futures=True)
        for pool in self._pools:
            pool.shutdown(wait=kill, kill_workers=kill)


@contextmanager
def executor_for(workers: Any) -> Iterator[Executor | None]:
    """Yield the user's executor, or so many processes, or None for measuring in this one."""
    if isinstance(workers, Executor):
        yield workers
        return
    if not isinstance(workers, int | np.integer) or isinstance(workers, bool) or workers < 1:
        raise InputError(
            f"workers cannot be {shown(workers)}; give a number of processes from 1 up, or a "
            "concurrent.futures executor, such as Dask's client.get_executor()."
        )
    if workers == 1:
        yield None
        return
    processes = Processes(int(workers))
    try:
        yield processes
    finally:
        processes.stop(kill=sys.exception() is not None)
