"""`rank`: which of several simulations is ahead for the same measurements, and whether surely."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from sa_toolkit import display, latex
from sa_toolkit.engine.recording import Averaging
from sa_toolkit.engine.results import Simulation
from sa_toolkit.errors import InputError, shown
from sa_toolkit.model import checks
from sa_toolkit.model.checks import Array
from sa_toolkit.verify.bands import RISK, mean_band
from sa_toolkit.verify.quantities import Quantity, QuantitySample, checked_runs, sample
from sa_toolkit.verify.standard_errors import estimate_at

Simulations = Sequence[Simulation] | Mapping[str, Simulation]


@dataclass(frozen=True, eq=False, repr=False)
class Ranking(display.Tabular):
    """Simulations in order of a quantity, the least first, after the same measurements.

    Attributes
    ----------
    quantity
        What was compared, in words.
    measurements
        The number of measurements after which it was compared.
    names
        The simulations' names, the best first.
    values
        The quantity for each of them.
    significant
        For each, whether it is behind the first by more than Monte Carlo error.
    standard_errors
        The standard error of each value.
    """

    quantity: str
    measurements: int
    names: tuple[str, ...]
    values: Array
    significant: tuple[bool, ...]
    standard_errors: Array

    def _columns(self) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            ratios = np.where(self.values == self.values[0], 1.0, self.values / self.values[0])
        gaps = ["behind, significantly" if sure else "not significant" for sure in self.significant]
        standing = ["ahead", *gaps[1:]]
        return {"name": self.names, "value": self.values, "ratio": ratios, "standing": standing}

    def _latex_columns(self) -> dict[str, Any]:
        columns = self._columns() | {"value": latex.uncertain(self.values, self.standard_errors)}
        return {self.quantity if name == "value" else name: v for name, v in columns.items()}

    @property
    def title(self) -> str:
        """What the table compares."""
        return f"The {self.quantity} after {self.measurements:,} measurements"

    def _heading(self) -> str:
        return f"{self.title}. Significance is at {1 - RISK:.1%}, over all pairs."

    def __repr__(self) -> str:
        return f"{self._heading()}\n{display.table(self._columns())}"

    def _repr_html_(self) -> str:
        return self._html(self._heading(), self._columns())


def named(simulations: Any) -> dict[str, Simulation]:
    """Simulations under their own names, or under names that say how their methods differ."""
    if not isinstance(simulations, Mapping | list | tuple) or not simulations:
        raise InputError(f"Give a list or a dict of simulations, not {shown(simulations)}.")
    if isinstance(simulations, Mapping):
        return {str(name): checked_runs(runs) for name, runs in simulations.items()}
    methods = [str(checked_runs(runs).method) for runs in simulations]
    names = [display.method_name(method, methods) for method in methods]
    return dict(zip(display.numbered(names), simulations, strict=True))


def rank(
    simulations: Simulations,
    *,
    quantity: Quantity = "squared error",
    averaging: Averaging | bool | None = None,
    probability: float | None = None,
    radius: float | None = None,
    measurements: int | None = None,
) -> Ranking:
    """Say which simulation is ahead for the same measurements, and whether that is significant.

    Runs are compared in pairs, so a common seed sharpens the comparison. A simulation with no
    checkpoint at the budget is interpolated, and a lead is then significant only if it is so at the
    checkpoints on both sides.

    Parameters
    ----------
    simulations
        A list, or a dict by name.
    quantity
        What is compared, as in `check_bound`. Less is better.
    averaging
        True, or the `Averaging` that was simulated, to take the quantity of the averaged iterates.
    probability
        Take the quantile at this probability, in place of the mean.
    radius
        Take the probability of exceeding this, in place of the mean.
    measurements
        The budget at which to compare; by default the greatest that all have reached.

    Returns
    -------
    Ranking

    Examples
    --------
    >>> problem = sa.Problem.quadratic([[1.0]], sa.Noise(1.0))
    >>> runs = {a: sa.simulate(problem, sa.RobbinsMonro(a), 1.0, rng=0) for a in (0.5, 0.1)}
    >>> sa.rank({f"step {a}": found for a, found in runs.items()}).names
    ('step 0.1', 'step 0.5')
    """
    given = {name: checked_runs(runs, averaging) for name, runs in named(simulations).items()}
    reached = min(int(runs.measurements[-1]) for runs in given.values())
    least = max(1, *(int(runs.measurements[0]) for runs in given.values()))
    wanted = reached if measurements is None else measurements
    budget = checks.integer("measurements", wanted, at_least=least, at_most=reached)
    samples, sides, values, errors = [], [], [], []
    for runs in given.values():
        spent = runs.measurements
        side = np.unique(
            [np.searchsorted(spent, budget, "right") - 1, np.searchsorted(spent, budget)]
        )
        samples.append(found := sample(runs, quantity, probability, radius))
        sides.append(side)
        values.append(_between(spent[side], found.estimate(kept=side), budget))
        errors.append(max(estimate_at(found, checkpoint)[1] for checkpoint in side))
    order = np.argsort(values, kind="stable")
    behind = _behind(samples, sides)
    return Ranking(
        samples[0].label,
        budget,
        tuple(list(given)[i] for i in order),
        np.array(values)[order],
        tuple(bool(behind[order[0], i]) for i in order),
        np.array(errors)[order],
    )


def _between(spent: np.ndarray, values: Array, budget: int) -> float:
    """Along a power law, where one passes through the values."""
    if not np.isfinite(values).all():
        return np.inf
    if len(spent) == 1 or min(values.min(), spent[0]) <= 0:
        return float(np.interp(budget, spent, values))
    return float(np.exp(np.interp(np.log(budget), np.log(spent), np.log(values))))


def _behind(samples: list[QuantitySample], sides: list[np.ndarray]) -> np.ndarray:
    """Whether simulation j is surely behind simulation i, at [i, j]."""
    count, rows = len(samples), min(len(found.values) for found in samples)
    columns = [found.values[:rows, side] for found, side in zip(samples, sides, strict=True)]
    owner = np.repeat(np.arange(count), [len(side) for side in sides])
    together = QuantitySample("", np.hstack(columns), probability=samples[0].probability)
    band = together.band()
    upper = np.where([samples[i].hidden for i in owner], np.inf, band.upper)
    sure = band.lower[None, :] > upper[:, None]
    pairs = [(a, b) for a, b in permutations(range(len(owner)), 2) if owner[a] != owner[b]]
    if together.is_mean and pairs:
        ahead, other = np.transpose(pairs)
        with np.errstate(invalid="ignore"):
            gaps = together.values[:, other] - together.values[:, ahead]
        rounding = 1e-9 * np.abs(band.estimate[ahead])
        sure[ahead, other] |= (mean_band(gaps).lower > rounding) & np.isfinite(upper[ahead])
    cells = [
        [sure[np.ix_(owner == i, owner == j)].all() for j in range(count)] for i in range(count)
    ]
    return np.array(cells)
