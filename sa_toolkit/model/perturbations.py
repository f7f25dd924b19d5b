"""Laws and sequences of probe directions."""

from dataclasses import dataclass
from math import sqrt

import numpy as np
from numpy.typing import ArrayLike

from sa_toolkit.errors import InputError, shown
from sa_toolkit.model import checks
from sa_toolkit.model.checks import Array
from sa_toolkit.model.value import Value


class Perturbation(Value):
    """A source of probe directions."""

    @property
    def reciprocal_fault(self) -> str | None:
        """Why SPSA cannot divide by these directions, or None if it can."""
        return "its entries come arbitrarily close to zero, so 1/d has no finite mean"

    def __str__(self) -> str:
        return shown(self)

    def second_moment(self, dim: int) -> Array:
        """The long-run mean of `d dᵀ`."""
        raise NotImplementedError


class Law(Perturbation):
    """Independent draws from one symmetric law with uncorrelated entries."""

    def variance(self, dim: int) -> float:
        """The variance of one entry."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Draws from NumPy's generator. The last axis is the dimension."""
        raise NotImplementedError

    def second_moment(self, dim: int) -> Array:
        return self.variance(dim) * np.eye(dim)


@dataclass(frozen=True, eq=False)
class Rademacher(Law):
    """Independent entries, each +1 or −1 with equal chance."""

    @property
    def reciprocal_fault(self) -> None:
        return None

    def variance(self, dim: int) -> float:
        return 1.0

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return np.where(rng.random(shape) < 0.5, -1.0, 1.0)


@dataclass(frozen=True, eq=False)
class Uniform(Law):
    """Independent entries, uniform on [−half_width, half_width]."""

    half_width: float = 1.0

    def __post_init__(self) -> None:
        self._set(half_width=checks.number("half_width", self.half_width, above=0))

    def variance(self, dim: int) -> float:
        return self.half_width**2 / 3

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return rng.uniform(-self.half_width, self.half_width, shape)


@dataclass(frozen=True, eq=False)
class SegmentedUniform(Law):
    """Independent entries of either sign, whose size is uniform on [low, high]."""

    low: float = 0.5
    high: float = 1.5

    def __post_init__(self) -> None:
        low = checks.number("low", self.low, above=0)
        self._set(low=low, high=checks.number("high", self.high, above=low))

    @property
    def reciprocal_fault(self) -> None:
        return None

    def variance(self, dim: int) -> float:
        return (self.low**2 + self.low * self.high + self.high**2) / 3

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        signed = rng.uniform(-1.0, 1.0, shape)
        return np.copysign(self.low + (self.high - self.low) * np.abs(signed), signed)


@dataclass(frozen=True, eq=False)
class Sphere(Law):
    """Uniform on the surface of the sphere of this radius."""

    radius: float = 1.0

    def __post_init__(self) -> None:
        self._set(radius=checks.number("The sphere's radius", self.radius, above=0))

    def variance(self, dim: int) -> float:
        return self.radius**2 / dim

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        normal = rng.standard_normal(shape)
        return self.radius * normal / np.linalg.norm(normal, axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Gaussian(Law):
    """Independent standard normal entries."""

    def variance(self, dim: int) -> float:
        return 1.0

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return rng.standard_normal(shape)


@dataclass(frozen=True, eq=False)
class ZigZag(Perturbation):
    """`scale * (W[k] - W[k-1])` for independent W from `base`. The default keeps its variance."""

    base: Law = Uniform()
    scale: float = sqrt(0.5)

    def __post_init__(self) -> None:
        if not isinstance(self.base, Law):
            raise InputError(
                f"Zig-zag needs independent draws beneath it, not {shown(self.base)}; "
                "give a law such as Uniform() or Rademacher()."
            )
        self._set(scale=checks.number("The zig-zag's scale", self.scale, above=0))

    def second_moment(self, dim: int) -> Array:
        return 2 * self.scale**2 * self.base.second_moment(dim)

    def __str__(self) -> str:
        return f"ZigZag({self.base}, scale={self.scale:g})"


class Cycle(Perturbation):
    """Fixed directions, taken in order and then again from the first."""

    def period(self, dim: int) -> int:
        """The number of updates in one cycle."""
        raise NotImplementedError

    def directions(self, k: ArrayLike, dim: int) -> Array:
        """The direction of each update k = 1, 2, ..., with the dimension as the last axis."""
        raise NotImplementedError

    def second_moment(self, dim: int) -> Array:
        rows = self.directions(np.arange(1, self.period(dim) + 1), dim)
        return rows.T @ rows / len(rows)


@dataclass(frozen=True, eq=False)
class Hadamard(Cycle):
    """The rows of a Sylvester–Hadamard matrix without its column of ones.

    Over a cycle the directions sum to zero and `d dᵀ` averages to the identity.
    """

    @property
    def reciprocal_fault(self) -> None:
        return None

    def period(self, dim: int) -> int:
        return 1 << dim.bit_length()

    def directions(self, k: ArrayLike, dim: int) -> Array:
        row = np.asarray(k, dtype=np.int64)[..., None] - 1
        return 1.0 - 2.0 * (np.bitwise_count(row & np.arange(1, dim + 1)) & 1)


@dataclass(frozen=True, eq=False, init=False)
class GivenDirections(Cycle):
    """The user's own directions, one per row. They repeat if a run outlasts them."""

    vectors: Array

    def __init__(self, vectors: ArrayLike):
        rows = checks.array("The given directions", vectors)
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.ndim != 2 or rows.size == 0:
            raise InputError(
                f"The given directions have shape {rows.shape}; give one row per update."
            )
        self._set(vectors=rows)

    @property
    def reciprocal_fault(self) -> str | None:
        return None if self.vectors.all() else "one of its entries is zero"

    def period(self, dim: int) -> int:
        return len(self.vectors)

    def directions(self, k: ArrayLike, dim: int) -> Array:
        if self.vectors.shape[1] != dim:
            raise InputError(
                f"The given directions have {self.vectors.shape[1]} entries but the problem has "
                f"{dim} variables; give one entry per variable."
            )
        return self.vectors[(np.asarray(k, dtype=np.int64) - 1) % len(self.vectors)]
