"""Finds what a package's modules declare, so that adding a module needs no second edit."""

import importlib
import pkgutil
from typing import Any


def declared(package: str, attribute: str) -> list[Any]:
    """The items of the tuple `attribute` in each module of `package`, in order of module name."""
    folders = importlib.import_module(package).__path__
    names = sorted(module.name for module in pkgutil.iter_modules(folders))
    modules = (importlib.import_module(f"{package}.{name}") for name in names)
    return [item for module in modules for item in getattr(module, attribute, ())]
