"""The five methods. Each updates `x` to `x - step(k) * estimate`; they differ in the estimate."""

from dataclasses import dataclass
from typing import ClassVar

from numpy.typing import ArrayLike

from sa_toolkit.errors import InputError, shown
from sa_toolkit.model import checks
from sa_toolkit.model.gains import Gain, as_gain
from sa_toolkit.model.perturbations import Cycle, Perturbation, Rademacher
from sa_toolkit.model.value import Value
from sa_toolkit.model.widths import DistanceWidth, ValueWidth, Width, as_width, gain_of


@dataclass(frozen=True, eq=False, init=False)
class Method(Value):
    """What every method has: a name, a step and a cost per update."""

    name: ClassVar[str]
    step: Gain

    def __init__(self, step: Gain | ArrayLike):
        self._set(step=as_gain("step", step))

    def measurements_per_step(self, dim: int) -> int:
        """The measurements that one update takes."""
        return 1

    def check_fit(self, dim: int, steps: int) -> None:
        """Refuse parts that do not fit this dimension or last this many updates."""
        self.step(max(steps, 1))

    def __str__(self) -> str:
        parts = (f"{name} {item}" for name, item in self._items().items())
        return f"{type(self).__name__} with {', '.join(parts)}"


class RobbinsMonro(Method):
    """The estimate is one noisy measurement of the gradient, or of a field."""

    name = "robbins-monro"


@dataclass(frozen=True, eq=False, init=False)
class ProbingMethod(Method):
    """A method that measures the objective at probes, `width` away from the iterate."""

    width: Width

    def __init__(self, step: Gain | ArrayLike, width: Width | ArrayLike):
        super().__init__(step)
        self._set(width=as_width(width))

    def _probes(self, dim: int) -> int:
        return 2

    def measurements_per_step(self, dim: int) -> int:
        return self._probes(dim) + isinstance(self.width, ValueWidth)

    def check_fit(self, dim: int, steps: int) -> None:
        super().check_fit(dim, steps)
        gain_of(self.width)(max(steps, 1))
        if isinstance(self.width, DistanceWidth):
            checks.vector("The width's center", self.width.center, dim)


class FDSA(ProbingMethod):
    """Kiefer–Wolfowitz: a central difference along each coordinate."""

    name = "fdsa"

    def _probes(self, dim: int) -> int:
        return 2 * dim


@dataclass(frozen=True, eq=False, init=False)
class DirectionalMethod(ProbingMethod):
    """A method that probes along one direction `d` per update, ±1 entries by default."""

    perturbation: Perturbation

    def __init__(
        self,
        step: Gain | ArrayLike,
        width: Width | ArrayLike,
        perturbation: Perturbation | None = None,
    ):
        super().__init__(step, width)
        if not isinstance(perturbation, Perturbation | None):
            raise InputError(
                f"perturbation cannot be {shown(perturbation)}; give one such as Rademacher(), "
                "or GivenDirections(rows) for your own."
            )
        self._set(perturbation=perturbation or Rademacher())
        self._check_pairing()

    def _check_pairing(self) -> None:
        """Refuse a perturbation with which this method's estimate is unsound."""

    def check_fit(self, dim: int, steps: int) -> None:
        super().check_fit(dim, steps)
        if isinstance(self.perturbation, Cycle):
            self.perturbation.directions(1, dim)


class SPSA(DirectionalMethod):
    """Simultaneous perturbation: `(y(x + c d) - y(x - c d)) / (2 c)` times `1 / d`."""

    name = "spsa"

    def _check_pairing(self) -> None:
        if fault := self.perturbation.reciprocal_fault:
            raise InputError(
                f"SPSA divides by the perturbation and cannot use "
                f"{type(self.perturbation).__name__}: {fault}; use RDSA, or Rademacher() or "
                "SegmentedUniform()."
            )


class RDSA(DirectionalMethod):
    """Random directions: `(y(x + c d) - y(x - c d)) / (2 c)` times `d`.

    The estimate is not rescaled, so its mean is near `mean(d dᵀ)` times the gradient.
    """

    name = "rdsa"


class OneSPSA(DirectionalMethod):
    """One-measurement SPSA: `y(x + c d) / c` times `d`."""

    name = "one-spsa"

    def _probes(self, dim: int) -> int:
        return 1


METHODS: dict[str, type[Method]] = {
    kind.name: kind for kind in (SPSA, FDSA, RDSA, OneSPSA, RobbinsMonro)
}
