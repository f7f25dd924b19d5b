"""Reduces the runs of one case to the few numbers that a grid keeps of it.

All cases see the same random numbers, so their errors are correlated. To keep that without keeping
the runs, each estimate is linearised as a mean of one influence value for each run, and the
influence values are summed over `GROUPS` fixed groups of runs, as in the method of batch means.
"""

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np

from sa_toolkit.engine.results import Simulation, mean_of
from sa_toolkit.engine.tails import upper_tail
from sa_toolkit.errors import InputError
from sa_toolkit.model.checks import Array
from sa_toolkit.theory.adapters import adapter_for
from sa_toolkit.theory.theorem import Theorem
from sa_toolkit.verify.claims import Claim
from sa_toolkit.verify.quantities import OF_ALL_RUNS, QuantitySample, sample
from sa_toolkit.verify.standard_errors import estimate_at, quantile_error, quantile_ranks

GROUPS = 30
"""Of runs. Student's t with one degree of freedom fewer is within 5% of the normal quantile."""

_CARRIED = "A few runs carry the mean, which may be far larger; take a quantile."
_GROWTH = 100  # of a squared distance in the second half of a run; a steady drift gives only 4


class CellStatus(StrEnum):
    """What became of a case."""

    OK = "ok"
    HEAVY_TAILED = "heavy-tailed"
    DIVERGING = "diverging"
    OVERFLOWED = "overflowed"
    NOT_REACHED = "not reached"
    NOT_APPLICABLE = "not applicable"


@dataclass(frozen=True, eq=False)
class Cell:
    """One case's result. The fields are those of `Grid`, which has an array of each."""

    value: float = math.nan
    standard_error: float = math.nan
    status: str = CellStatus.NOT_APPLICABLE
    note: str = ""
    updates: float = math.nan
    measurements: float = math.nan
    overflowed: int = 0
    bound: float = math.nan
    verdict: str = ""
    influence: Array = field(default_factory=lambda: np.zeros(GROUPS))
    quantity: str = ""


def _grouped(influence: np.ndarray, standard_error: float) -> Array:
    """Sums over the groups, scaled so that their squares add up to about the squared error."""
    centred = influence - influence.mean()
    if not (0 < standard_error < np.inf and 0 < (largest := np.abs(centred).max()) < np.inf):
        return np.zeros(GROUPS)
    centred = centred / largest
    sums = np.bincount(np.arange(len(centred)) % GROUPS, centred, GROUPS)
    return sums * (standard_error / np.sqrt(centred @ centred))


def _of_all_runs(runs: Simulation, quantity: str) -> QuantitySample:
    """Values at the end whose mean is the quantity, and whose spread gives its standard error."""
    errors = runs.unshifted[:, -1] - runs.problem.require_minimizer()
    mean = errors.mean(axis=0)
    if not np.isfinite((errors**2).sum()):
        values = np.full(runs.runs, np.inf)
    elif quantity == "largest variance":
        direction = np.linalg.svd(errors - mean, full_matrices=False)[2][0]
        values = ((errors - mean) @ direction) ** 2 * runs.runs / (runs.runs - 1)
    else:
        values = errors @ mean / (np.linalg.norm(mean) or 1)
    return QuantitySample(quantity, values[:, None])


def _is_diverging(runs: Simulation) -> bool:
    """Whether the median run ends far beyond where it started, and where it was halfway."""
    marks = [0, int(np.searchsorted(runs.checkpoints, runs.steps // 2, "right")) - 1, -1]
    if runs.problem.minimizer is not None:
        squares = runs.squared_errors[:, marks]
    else:
        squares = ((runs.iterates[:, marks] - runs.iterates[:, :1]) ** 2).sum(axis=-1)
    start, halfway, end = np.sort(squares, axis=0)[runs.runs // 2]
    return bool(end == np.inf or end > _GROWTH * max(start, halfway) > 0)


def _marked(cell: Cell, runs: Simulation) -> Cell:
    """Instability is the cause of any other mark, and so takes its place."""
    if runs.overflowed:
        note = f"{runs.overflowed:,} of {runs.runs:,} runs overflowed or met NaN."
        return replace(cell, status=CellStatus.OVERFLOWED, note=note, overflowed=runs.overflowed)
    if _is_diverging(runs):
        note = f"The median squared distance grew over {_GROWTH}-fold in the second half."
        return replace(cell, status=CellStatus.DIVERGING, note=note)
    return cell


def _is_carried(found: QuantitySample, checkpoint: int) -> bool:
    tail = upper_tail(found.values[:, checkpoint])
    return bool(tail.carried or (found.hidden and tail.weight > 0))


def at_the_end(runs: Simulation, quantity: Any, probability: Any, radius: Any) -> Cell:
    """A quantity of `check_bound` after the last update."""
    if quantity in OF_ALL_RUNS:
        found = _of_all_runs(runs, quantity)
    else:
        found = sample(runs, quantity, probability, radius)
    (value, error), values = estimate_at(found, -1), found.values[:, -1]
    status, note = CellStatus.OK, ""
    if not np.isfinite(value):
        status, note = CellStatus.OVERFLOWED, f"The {found.label} is not finite."
    elif found.is_mean and _is_carried(found, -1):
        status, note = CellStatus.HEAVY_TAILED, _CARRIED
    influence = _grouped(values if found.probability is None else values > value, error)
    spent = runs.steps, runs.measurements[-1]
    cell = Cell(value, error, status, note, *spent, influence=influence)
    return _marked(replace(cell, quantity=found.label), runs)


def _crossing(values: Array, updates: np.ndarray, target: float, rank: int) -> tuple[float, int]:
    """The updates from which the run of this rank stays within the target, and the last miss.

    Between two checkpoints, the order statistic is taken to fall geometrically.
    """
    missed = np.flatnonzero((values <= target).sum(axis=0) < rank)
    if not missed.size:
        return 0.0, 0
    if (last := missed[-1]) == len(updates) - 1:
        return np.inf, last
    before, after = np.sort(values[:, last : last + 2], axis=0)[rank - 1]
    share = np.log(before / target) / np.log(before / after) if after > 0 else 1.0
    length = updates[last + 1] - updates[last]
    return updates[last] + np.fmin(length, np.ceil(share * length).clip(1)), last


def updates_needed(runs: Simulation, quantity: Any, target: float, share: float | None) -> Cell:
    """The updates from which this share of the runs, or else their mean, is within `target`."""
    found = sample(runs, quantity, share)
    if share is None:
        mean, spread = mean_of(found.values)
        curves = [(np.nan_to_num(mean + z * spread, nan=np.inf)[None], 1) for z in (-1, 0, 1)]
    else:
        curves = [(found.values, rank) for rank in quantile_ranks(runs.runs, share)]
    crossings = [_crossing(values, runs.checkpoints, target, rank) for values, rank in curves]
    (low, _), (count, last), (high, _) = crossings
    if count == np.inf:
        note = f"The target is still missed after {runs.steps:,} updates; give more steps."
        return _marked(Cell(count, np.nan, CellStatus.NOT_REACHED, note, count, count), runs)
    error = (high - low) / 2 if share is None else quantile_error(low, high, runs.runs, share)
    note = "" if error < np.inf else "The count has no upper limit; give more runs or more steps."
    spent = np.interp(count, runs.checkpoints, runs.measurements)
    values, status = found.values[:, last], CellStatus.OK
    if found.is_mean and _is_carried(found, last):
        status, note = CellStatus.HEAVY_TAILED, _CARRIED
    influence = _grouped(values if share is None else values > target, error)
    return _marked(Cell(count, error, status, note, count, spent, influence=influence), runs)


def judged(runs: Simulation, claim: Claim) -> Cell:
    """A claim's quantity and bound after the last update, and its verdict over all of them."""
    check = claim.check(runs)
    subject = runs if claim.averaging is None else runs.averaged
    if check.theory is not None:
        cell = replace(at_the_end(subject, **check.about), bound=check.theory[-1])
    else:  # the bound does not apply, but what it is about may still be known
        theorem = getattr(claim.bound, "theorem", claim.bound)
        known = isinstance(theorem, Theorem) and adapter_for(theorem, claim.options.get("result"))
        quantity = claim.quantity or (known.quantity if known else "squared error")
        try:
            cell = at_the_end(subject, quantity, *map(claim.options.get, ("probability", "radius")))
        except InputError:
            cell = Cell()
    return replace(cell, verdict=check.verdict, note=f"{cell.note} {check.note}".strip())
