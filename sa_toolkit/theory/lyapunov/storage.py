"""The file format of a proof: versioned JSON, in which each fraction is text such as "-3/8"."""

import hashlib
import json
import re
from fractions import Fraction
from pathlib import Path
from types import UnionType
from typing import Any, Literal, NamedTuple, get_args, get_origin, get_type_hints

from sa_toolkit import files
from sa_toolkit.errors import InputError, shown
from sa_toolkit.theory.lyapunov.checker import Block, Premises

_FORMAT, _VERSION = "sa-toolkit proof", 1
_LARGEST_FILE = 64 * 2**20
"""A proof for 1e9 updates takes about a megabyte."""


class Content(NamedTuple):
    """What a file holds. The method's description and the states' names are only labels."""

    method: str
    states: tuple[str, ...]
    statement: Premises
    certificates: tuple[tuple[Block, ...], ...]


def _encoded(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return {name: _encoded(item) for name, item in value._asdict().items()}
    if isinstance(value, tuple):
        return [_encoded(item) for item in value]
    return str(value) if isinstance(value, Fraction) else value


def _decoded(data: Any, kind: Any) -> Any:
    """The value of this annotated type, so that no float ever reaches the checker."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin is UnionType:  # every union here is with None
        return None if data is None else _decoded(data, parts[0])
    if origin is tuple and isinstance(data, list):
        kinds = parts[:1] * len(data) if parts[-1] is ... else parts
        return tuple(_decoded(*pair) for pair in zip(data, kinds, strict=True))
    if hasattr(kind, "_fields") and isinstance(data, dict):
        return kind(*(_decoded(data[name], hint) for name, hint in get_type_hints(kind).items()))
    if kind is Fraction and isinstance(data, str) and re.fullmatch(r"-?\d+(/\d+)?", data):
        return Fraction(data)
    if data in parts if origin is Literal else type(data) is kind:
        return data
    raise InputError(f"It has {shown(data)} where that does not belong; prove it again.")


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write(path: files.PathLike, content: Content) -> Path:
    """Write the file, with a digest of its content."""
    data = _encoded(content)
    head = {"format": _FORMAT, "version": _VERSION, "sha256": _digest(data)}
    return files.write_text(path, json.dumps(head | data, indent=1) + "\n")


def read(path: files.PathLike) -> Content:
    """The content, which is yet to be checked. An error speaks of the file as "it"."""
    raw = files.read_bytes(path, _LARGEST_FILE)
    try:
        data = json.loads(files.decoded(raw)) if len(raw) <= _LARGEST_FILE else None
    except (ValueError, RecursionError):
        data = None
    if not isinstance(data, dict) or data.pop("format", None) != _FORMAT:
        raise InputError("It is not a whole proof; give a file that Proof.save wrote.")
    if (version := data.pop("version", None)) != _VERSION:
        raise InputError(f"It has the version {shown(version)}, not {_VERSION}; update sa-toolkit.")
    if data.pop("sha256", None) != _digest(data):
        raise InputError("It was altered after it was saved; restore it, or prove it again.")
    content = _decoded(data, Content)
    if len(content.states) != len(content.statement.rest):
        raise InputError("It does not name each state; prove it again.")
    return content
