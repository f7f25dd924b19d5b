"""Gain sequences, for steps and for probe widths. The first update has k = 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sa_toolkit.errors import InputError, shown
from sa_toolkit.model import checks
from sa_toolkit.model.checks import Array
from sa_toolkit.model.value import Value


@dataclass(frozen=True, eq=False)
class PowerGain(Value):
    """The gain `scale / (k + offset)**exponent` for k = 1, 2, ..., never above `cap`."""

    scale: float
    exponent: float = 0.0
    offset: float = 0.0
    cap: float | None = None

    def __post_init__(self) -> None:
        self._set(
            scale=checks.number("A gain's scale", self.scale, above=0),
            exponent=checks.number("A gain's exponent", self.exponent, at_least=0),
            offset=checks.number("A gain's offset", self.offset, above=-1),
            cap=None if self.cap is None else checks.number("A gain's cap", self.cap, above=0),
        )

    @property
    def is_constant(self) -> bool:
        """Whether the gain is the same at every k."""
        return self.exponent == 0

    def __call__(self, k: ArrayLike) -> Array:
        """The gain at each k."""
        gain = self.scale * np.power(np.add(k, self.offset, dtype=np.float64), -self.exponent)
        return gain if self.cap is None else np.minimum(gain, self.cap)

    def __str__(self) -> str:
        base = f"(k + {self.offset:g})" if self.offset else "k"
        text = f"{self.scale:g}" + ("" if self.is_constant else f"/{base}^{self.exponent:.4g}")
        text = text.removesuffix("^1")
        return text if self.cap is None else f"min({self.cap:g}, {text})"


@dataclass(frozen=True, eq=False)
class TabulatedGain(Value):
    """Any gain, as a table: `values[k - 1]` at update k."""

    values: Array

    def __post_init__(self) -> None:
        values = checks.vector("A table of gains", self.values)
        if values.min() <= 0:
            raise InputError(f"A table of gains holds {values.min():g}; give positive gains.")
        self._set(values=values)

    @property
    def is_constant(self) -> bool:
        """Whether the gain is the same at every k."""
        return bool((self.values == self.values[0]).all())

    def __call__(self, k: ArrayLike) -> Array:
        """The gain at each k."""
        index = np.asarray(k, dtype=np.int64)
        if index.size and index.max() > len(self.values):
            raise InputError(
                f"The table of gains has {len(self.values)} entries but update {index.max()} "
                "needs one; give a gain for every update."
            )
        return self.values[index - 1]

    def __str__(self) -> str:
        return f"a table of {len(self.values)} gains"


Gain = PowerGain | TabulatedGain


def as_gain(name: str, value: Any) -> Gain:
    """A gain from a gain, a number (a constant gain) or a sequence (a table)."""
    if isinstance(value, Gain):
        return value
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return TabulatedGain(checks.vector(name, value))
    if callable(value) or isinstance(value, Value):
        raise InputError(
            f"{name} cannot be {shown(value)}; give a number, a PowerGain, or the list of its "
            "values for k = 1, 2, ..."
        )
    return PowerGain(checks.number(name, value, above=0))
