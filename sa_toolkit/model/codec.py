"""Model values as plain JSON data and back, for the files that users store.

Class and field names are part of those formats. Only the classes listed here are ever built, and
expressions travel as text through the safe reader.
"""

import math
from typing import Any

import numpy as np
import sympy as sp

from sa_toolkit.errors import InputError, shown
from sa_toolkit.model import domains, gains, perturbations, widths
from sa_toolkit.model.expressions import to_text
from sa_toolkit.model.methods import METHODS
from sa_toolkit.model.noise import Noise
from sa_toolkit.model.objectives import Function
from sa_toolkit.model.problem import Problem
from sa_toolkit.model.value import Value

_CLASSES: tuple[type, ...] = (
    *(Problem, Noise, domains.Ball, domains.Box, gains.PowerGain, gains.TabulatedGain),
    *(widths.DistanceWidth, widths.ValueWidth, *METHODS.values()),
    *(perturbations.Rademacher, perturbations.Uniform, perturbations.SegmentedUniform),
    *(perturbations.Sphere, perturbations.Gaussian, perturbations.ZigZag),
    *(perturbations.Hadamard, perturbations.GivenDirections),
)
_BUILDERS: dict[str, Any] = {
    **{kind.__name__: kind for kind in _CLASSES},
    "Quadratic": lambda hessian, center, constant: (
        Problem.quadratic(hessian, minimizer=center, minimum=constant).objective
    ),
    "Formula": lambda expression, dim: Problem.from_expression(expression, dim).objective,
    "Field": lambda components, dim: Problem.from_field(components).objective,
    "Function": lambda name, dim: Function(str(name), int(dim)),
}
_INFINITIES = {"inf": math.inf, "-inf": -math.inf}


def encode(value: Any) -> Any:
    """Plain data for a model value. A user's compiled function is recorded by name alone."""
    if isinstance(value, Function):
        return {"type": "Function", "name": value.name, "dim": value.dim}
    if isinstance(value, Value):
        fields = {name: encode(item) for name, item in value._items().items()}
        return {"type": type(value).__name__, **fields}
    if isinstance(value, sp.Expr):
        return to_text(value)
    if isinstance(value, np.ndarray):
        return encode(value.tolist())
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def decode(data: Any) -> Any:
    """The model value that `encode` gave this data for."""
    if isinstance(data, list):
        return [decode(item) for item in data]
    if not isinstance(data, dict):
        return _INFINITIES.get(data, data) if isinstance(data, str) else data
    fields = {name: decode(item) for name, item in data.items() if name != "type"}
    try:
        return _BUILDERS[data["type"]](**fields)
    except (KeyError, TypeError):
        raise InputError(
            f"The stored value {shown(data)} is not one that this release knows; "
            "the file is damaged, or needs a newer sa-toolkit."
        ) from None
