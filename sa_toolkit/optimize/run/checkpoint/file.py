"""Writes and reads checkpoint files.

A file has two parts. The stable part holds what the run has learnt, and any later release can go on
from it. The internal part is a dump of the run's records, and lets the same revision of the
algorithm resume bit for bit. It is used only if it leads to the points of the stored open batch.
"""

import hashlib
import itertools
import json
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from sa_toolkit.errors import InputError, shown
from sa_toolkit.files import PathLike, expanded, write_text
from sa_toolkit.model import codec
from sa_toolkit.model.methods import Method
from sa_toolkit.model.methods.custom import CustomMethod
from sa_toolkit.optimize.run.checkpoint import encoding, older, stable
from sa_toolkit.optimize.run.default_schedule import DefaultState
from sa_toolkit.optimize.run.driver import Driver, Snapshot
from sa_toolkit.optimize.run.named_schedule import NamedState
from sa_toolkit.optimize.run.state import Task

FORMAT, VERSION = "sa-toolkit optimizer", 7
REVISION = 5
"""The revision of the algorithm. Raise it with any change to where a seeded run measures."""

_MOST_BYTES = 2**30  # No run writes this much, and reading it could exhaust the memory.


def _checksum(run: Any) -> str:
    return hashlib.sha256(json.dumps(run, sort_keys=True).encode()).hexdigest()


def as_path(path: PathLike) -> Path:
    """Check a user's argument, and return it as a path."""
    try:
        return expanded(path)
    except TypeError:
        raise InputError(f"checkpoint cannot be {shown(path)}; give a file name.") from None


def stamp(file: Path) -> tuple[int, ...] | None:
    """Return what tells this writing of a file from any other, or None if it holds nothing."""
    try:
        found = file.stat()
    except (OSError, ValueError):
        return None
    is_filled = file.is_file() and found.st_size
    return (found.st_ino, found.st_size, found.st_mtime_ns) if is_filled else None


def set_aside(file: Path) -> None:
    """Copy another run's file to the first free name of the form `run.1.json`, and say so."""
    names = (file.with_name(f"{file.stem}.{n}{file.suffix}") for n in itertools.count(1))
    spare = next(name for name in names if not name.exists())
    try:
        shutil.copy2(file, spare)
    except OSError as error:
        raise InputError(
            f"{file} holds other work, which cannot be kept as {spare.name} ({error.strerror}); "
            "choose another name for the checkpoint."
        ) from None
    warnings.warn(
        f"{file} held other work, which is now in {spare}. To go on with a saved run, use "
        "Optimizer.load(path).run(fun).",
        stacklevel=3,
    )


def write(path: PathLike, driver: Driver) -> Path:
    """Write a checkpoint atomically."""
    now = driver.snapshot()
    internal = {"state": now.state, "task": now.task, "told": now.told, "uncounted": now.uncounted}
    texts: dict[str, int] = {}
    parts = {"stable": stable.describe(driver), "revision": REVISION, "internal": internal}
    run = encoding.encode(parts, texts) | {"arrays": list(texts)}
    content = {"format": FORMAT, "version": VERSION, "sha256": _checksum(run), "run": run}
    return write_text(as_path(path), json.dumps(content, allow_nan=False) + "\n")


def read(path: PathLike, method: Any = None) -> Driver:
    """Resume the run of a checkpoint. `method` gives back any code of the user's that it had."""
    file = as_path(path)
    with _explaining_faults(file):
        version, run = _verified(file)
        if version < VERSION:
            part = older.stable_part(encoding.decode(run, []), version)
        else:
            part = encoding.decode(run["stable"], run["arrays"])
        named = part.get("named", {})
        named["method"] = _with_code(named.get("method"), named.get("rule_state", ()), method)
        is_current = run.get("revision") == REVISION
        driver = _resumed_exactly(run, part) if is_current else None
        if is_current and driver is None:
            warnings.warn(
                f"The run in {file} cannot be replayed exactly, so it goes on from its stored "
                "results. If the method has code of yours, check that it is unchanged.",
                stacklevel=3,
            )
        driver = driver or stable.refit(part)
        driver.expect(stable.outstanding(part))
        return driver


@contextmanager
def _explaining_faults(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {file} ({error.strerror}); check the path.") from None
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        message = f"{file} is damaged or is not a checkpoint; give a file made by save."
        raise InputError(message) from error


def _verified(file: Path) -> tuple[int, Any]:
    """Return a file's version and its run, after checking its format and its checksum."""
    if file.stat().st_size > _MOST_BYTES:
        raise ValueError("The file is too large.")
    content = json.loads(file.read_bytes())
    if content["format"] != FORMAT:
        raise ValueError("The format is another.")
    if content["version"] not in range(1, VERSION + 1):
        raise InputError(
            f"{file} has format version {shown(content['version'])} and this release reads "
            f"versions up to {VERSION}; upgrade sa-toolkit."
        )
    if content["sha256"] != _checksum(content["run"]):
        raise ValueError("The checksum is wrong.")
    return content["version"], content["run"]


def _resumed_exactly(run: Any, part: stable.Part) -> Driver | None:
    """Replay the internal part. Return None if its records or its points are not this release's."""
    records = encoding.records_within(DefaultState, NamedState, Task)

    def build(name: str, fields: dict[str, Any]) -> Any:
        if set(fields) != set(encoding.field_names(records[name])):
            raise TypeError(f"The fields of {name} have changed.")
        return records[name](**fields)

    try:
        internal = encoding.decode(run["internal"], run["arrays"], build)
        if "named" in part:
            internal["state"] = replace(internal["state"], method=part["named"]["method"])
        driver = Driver(Snapshot(stable.options(part), **internal))
    except (ValueError, LookupError, TypeError, AttributeError):
        return None
    is_in_step = driver.work.nit == part["progress"]["nit"]
    return (
        driver
        if is_in_step and stable.same_points(stable.open_batch(driver), part["batch"])
        else None
    )


def _settings(method: Method | None) -> tuple[str, int]:
    """Return a method as text without the names of its functions, and how many of them it has."""
    return re.subn(r'{"type": "Code", "name": ".*?(?<!\\)"}', "", json.dumps(codec.encode(method)))


def _with_code(stored: Method | None, rule_state: Any, given: Any) -> Method | None:
    """Put the user's functions back into the stored method, from a given method or rule."""
    settings, functions = _settings(stored)
    if given is None and not functions:
        return stored
    is_same = isinstance(given, Method) and _settings(given)[0] == settings
    if type(stored) is CustomMethod and callable(given):
        given = stored.replace(rule=given, state=dict(rule_state))
        is_same = _settings(given)[1] == 1  # A gain may be a function too.
    if not is_same:
        remedy = "give that method, as in Optimizer.load(path, method)"
        raise InputError(
            f"The checkpoint was made by {stored}, and holds none of its code; {remedy}."
            if functions
            else "This checkpoint holds its whole method, which is not the one given; leave it out."
        )
    return given
