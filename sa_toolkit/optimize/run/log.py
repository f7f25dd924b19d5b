"""The log: a CSV file with a row for each measurement. docs/how-to/costly-runs.md describes it."""

import csv
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Self

import numpy as np

from sa_toolkit.errors import InputError, shown
from sa_toolkit.files import PathLike, csv_cell, decoded, expanded, naming, read_bytes
from sa_toolkit.model.checks import Array
from sa_toolkit.optimize.run.settings import Options
from sa_toolkit.tables.records import read_records

_MOST_BYTES = 2**28  # Reading a larger log would take minutes, and gigabytes of memory.


def _labels(options: Options) -> list[str]:
    return [options.label(i) for i in range(len(options.x0))]


class MeasurementLog:
    """Appends rows to a file that is new, or is a log of the same parameters."""

    def __init__(self, path: PathLike, options: Options):
        values = (
            [f"value[{i}]" for i in range(len(options.x0))] if options.of_gradient else ["value"]
        )
        seed = ["seed"] if options.common_random_numbers else []
        header = [*map(csv_cell, ["measurement", *_labels(options), *seed, *values, "failure"])]
        if twice := [
            name for name in ("measurement", *seed, *values, "failure") if header.count(name) > 1
        ]:
            raise InputError(f"The log has its own column {twice[0]!r}; rename that parameter.")
        try:
            self._path = file = expanded(path)
            file.parent.mkdir(parents=True, exist_ok=True)
            old = file.read_bytes() if file.is_file() else b""
            if old and next(csv.reader(decoded(old, "cp1252").split("\n"))) != header:
                raise InputError(
                    f"{file} is not a log of these parameters, and is left as it is; choose "
                    "another name for the log."
                )
            self._stream = file.open("a", encoding="utf-8", newline="")
        except (OSError, TypeError, csv.Error) as error:
            raise InputError(
                f"Cannot open the log {shown(path)} ({error}); choose another."
            ) from None
        if not old.endswith(b"\n"):  # It is empty, or a crash has cut its last row short.
            self._append([] if old else header)

    def write(
        self, number: int, point: Array, keywords: dict[str, int], value: Any, failure: str
    ) -> None:
        """Add a measurement, in the user's units and at full precision."""
        numbers = [*point.ravel().tolist(), *keywords.values(), *np.ravel(value).tolist()]
        self._append([number, *numbers, csv_cell(failure)])

    def _append(self, row: Iterable[Any]) -> None:
        try:
            csv.writer(self._stream).writerow(row)
            self._stream.flush()
        except OSError as error:
            raise InputError(
                f"Cannot write to {self._path} ({error.strerror}); make room, or use another log."
            ) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # Every row was flushed, or its error has been raised already.
            self._stream.close()


def read_log(path: PathLike, options: Options) -> tuple[Array, Array]:
    """Read the points and values of any table with the parameters' columns and `value`."""
    with naming(path):
        content, columns = read_bytes(path, _MOST_BYTES), [*_labels(options), "value"]
        if len(content) > _MOST_BYTES:
            raise InputError(f"It is larger than {_MOST_BYTES // 2**20} MiB; give its last rows.")
        table = read_records(decoded(content, "cp1252"), columns).numbers(columns)
    return table[:, :-1], table[:, -1]
