"""How a kernel calls code that has no graph: compiled into its loop, or else as plain Python."""

import ctypes
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sa_toolkit.engine.code.kernel import FAILED, STOP
from sa_toolkit.errors import InputError, shown
from sa_toolkit.tracing.capture import Code, raised
from sa_toolkit.tracing.comparison import Example, TraceComparison, numbers_shown
from sa_toolkit.tracing.graph import Fault, Opaque
from sa_toolkit.tracing.hidden_draws import draws_when_compiled, is_jitted
from sa_toolkit.tracing.standins import RANDOM

if TYPE_CHECKING:
    from sa_toolkit.engine.njit.functions import CompiledCall

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)
_NUMBA_TOLERANCE = 1e-8  # of a function's size; Numba sums in another order than NumPy


@dataclass(frozen=True, eq=False)
class Callback:
    """An opaque function, and whether Numba compiles it. A worker compiles it for itself."""

    opaque: Opaque
    is_compiled: bool = False

    def __reduce__(self) -> Any:
        return Callback, (self.opaque, self.is_compiled)

    @property
    def warning(self) -> str | None:
        """What to tell the user, unless the function is compiled and the seed still holds."""
        fault, name = self.opaque.fault, shown(self.opaque.name)
        if not self.is_compiled:
            return f"{name} runs as plain Python, slowly, since {fault.reason}; {fault.remedy}."
        if not fault.is_repeatable:
            return f"The seed cannot repeat {name}, since {fault.reason}; {fault.remedy}."
        return None

    @property
    def is_comparable(self) -> bool:
        """Whether it is compiled, and should give what it gives in Python."""
        return self.is_compiled and self.opaque.fault.is_repeatable

    @cached_property
    def compiled(self) -> "CompiledCall":
        from sa_toolkit.engine.njit import functions, rules  # Numba is slow to import

        is_function = isinstance(self.opaque.compilable, Code)
        return (functions.compiled_function if is_function else rules.compiled_rule)(self.opaque)

    def compare(self, examples: Sequence[Example]) -> Iterator[TraceComparison]:
        """Compare the compiled function with plain Python, in the scale of its first examples."""
        call, usual = BoundCall(self, np.zeros(FAILED + 1, np.int64), []), []
        for turn, example in enumerate([*self.opaque.examples, *examples]):
            found = call.tried(np.hstack([1 / (turn + 2)] * self.opaque.seeded + _flat(example)))
            if turn < len(self.opaque.examples):
                usual.append(np.abs(found).max())
                continue
            try:
                actual = self.in_python(call.argument)
            except InputError as error:
                yield TraceComparison(example, found, None, error, False)
                continue
            size = np.nan_to_num(np.fmin.reduce(usual or [0]))
            size += np.abs(actual[np.isfinite(actual)]).max(initial=0)
            agrees = np.allclose(found, actual, 0, _NUMBA_TOLERANCE * size, equal_nan=True)
            yield TraceComparison(example, found, actual, None, not agrees)

    @cached_property
    def _pieces(self) -> list[tuple[int, int, tuple[int, ...]]]:
        ends = np.cumsum([self.opaque.seeded, *map(math.prod, self.opaque.shapes)]).tolist()
        return list(zip(ends, ends[1:], self.opaque.shapes, strict=False))

    @cached_property
    def sizes(self) -> tuple[int, int]:
        """The lengths of the flat argument and the flat result."""
        return self._pieces[-1][1], sum(map(math.prod, self.opaque.results))

    def in_python(self, argument: np.ndarray) -> np.ndarray:
        """The flat result for a flat argument, by the function itself."""
        row, size = argument.copy(), self.sizes[1]
        inputs = [row[first:last].reshape(shape)[()] for first, last, shape in self._pieces]
        if not np.isfinite(inputs[0]).all():  # the run has overflowed
            return np.full(size, np.nan)
        rng = np.random.default_rng(int(row[0] * 2**52)) if self.opaque.seeded else None
        try:
            with np.errstate(all="ignore"):
                found = self.opaque.function(rng, *inputs)
            return np.concatenate(found, axis=None, dtype=float).reshape(size)
        except InputError as error:
            if isinstance(error.__cause__, OverflowError):  # as math.exp says infinity
                return np.full(size, np.nan)
            raise

    def in_lanes(self, control: np.ndarray, errors: list[BaseException]) -> Any:
        """A C function for one batch. If the user's code raises, it stops the kernel."""

        def call(argument: int, result: int, lanes: int, used: int) -> None:
            try:
                given, found = map(partial(_lanes_at, lanes), (argument, result), self.sizes)
                for lane in range(used):
                    found[:, lane] = np.nan if control[STOP] else self.in_python(given[:, lane])
            except BaseException as error:
                errors.append(raised(self.opaque.name, error))
                control[FAILED] = control[STOP] = 1

        return _SIGNATURE(call)


class BoundCall:
    """A callback with memory of its own, for the Numba engine: `function(address, helper)`."""

    def __init__(self, callback: Callback, control: np.ndarray, errors: list[BaseException]):
        from sa_toolkit.engine.njit.functions import python_call

        length, size = callback.sizes
        self._callback, self._rng = callback, np.random.default_rng(0)
        memory = np.full(1 + length + size + length, np.nan)
        memory.view(np.int64)[0] = self._rng.bit_generator.ctypes.state_address
        self.argument, self.result, _ = np.split(memory[1:], [length, length + size])
        self.address = self.argument.ctypes.data
        if callback.is_compiled:
            self.function, helper, _ = callback.compiled
        else:
            places = self.address, self.result.ctypes.data
            self.function, helper, _ = python_call(
                partial(callback.in_lanes(control, errors), *places, 1, 1)
            )
        self.helper, self._kept = helper(self.address, self._rng)

    def tried(self, argument: np.ndarray) -> np.ndarray:
        """The flat result, which is NaN if the function raises."""
        self.argument[:] = argument
        try:
            self.function(self.address, self.helper)
        except Exception:
            self.result[:] = np.nan
        return self.result.copy()

    def raise_again(self) -> None:
        """If the compiled function raised in its last call, raise an error that says where."""
        if not self._callback.is_compiled:
            return
        name, first = self._callback.opaque.name, self._callback.opaque.seeded
        try:
            self.function(self.address, self.helper)
        except Exception as error:
            if not is_jitted(getattr(self._callback.opaque.compilable, "function", None)):
                self._callback.in_python(self.argument)  # whose error has the line
            raise InputError(
                f"{shown(name)} raised an exception at {numbers_shown(self.argument[first:])}, "
                f"{shown(error, 200)}, in compiled code; mend it, keep the runs away with a "
                "domain, or make it return NaN where it is undefined."
            ) from error


def _flat(arrays: Sequence[Any]) -> list[np.ndarray]:
    return [np.ravel(array) for array in arrays]


def callback_for(opaque: Opaque, may_compile: bool = True) -> Callback:
    """The fastest way to call this function that gives its values."""
    function, fault = getattr(opaque.compilable, "function", None), opaque.fault
    if is_jitted(function) and draws_when_compiled(function):
        opaque = replace(opaque, fault=Fault(*RANDOM, is_repeatable=False))
    is_tried = may_compile and opaque.compilable and (fault.is_repeatable or is_jitted(function))
    if is_tried and _serves(callback := Callback(opaque, is_compiled=True)):
        return callback
    if fault.is_too_large and not is_jitted(function):
        raise InputError(
            f"{shown(opaque.name)} cannot be simulated, since {fault.reason}; {fault.remedy}, or "
            "write it so that Numba can compile it."
        )
    return Callback(opaque)


def _serves(callback: Callback) -> bool:
    """Whether Numba compiles it, and changes no value at its examples."""
    try:
        with warnings.catch_warnings(action="ignore"):
            call = BoundCall(callback, np.zeros(FAILED + 1, np.int64), [])
            call.function(call.address, call.helper)  # at NaN, so it only compiles
            found = callback.compare(callback.opaque.examples) if callback.is_comparable else ()
            return not any(one.differs for one in found)
    except Exception:
        return False


def _lanes_at(lanes: int, address: int, rows: int) -> np.ndarray:
    memory: Any = (ctypes.c_double * (rows * lanes)).from_address(address)
    return np.frombuffer(memory).reshape(rows, lanes)


def address_of(function: Callable[..., None]) -> int:
    """Where a C function's code is."""
    return ctypes.cast(function, ctypes.c_void_p).value or 0  # type: ignore[arg-type]
