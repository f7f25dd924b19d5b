"""Variables that are held on a bound, and the evidence that they belong there.

A slope that is extrapolated to the bound would miss a shallow dip beside it. So the evidence is
direct: if a convex objective is higher at some depth than on the bound, its minimum is no deeper.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sa_toolkit.model.checks import Array
from sa_toolkit.optimize.ground import Ground
from sa_toolkit.optimize.sample import Sample

_DEPTHS = np.array([0, 0, 0.4, 1])
_RISE = (_DEPTHS - _DEPTHS.mean()) / _DEPTHS.var() / len(_DEPTHS)
_SLOPE = np.array([-1.75, -1.75, 25 / 6, -2 / 3])  # of a parabola, on the bound


@dataclass(frozen=True, eq=False)
class Walls:
    """An entry for each variable.

    Attributes
    ----------
    side
        -1 if it is held on its lower bound, 1 on its upper, and otherwise 0.
    depth
        How far from the bound its sets go.
    sums
        Of the sets there: their number and their repeats; then their rises and slopes, and the
        squares of those, weighted by the repeats.
    cleared
        The least depth at which the objective was shown to be higher, or infinity.
    clarity
        The rise per unit of depth, over the noise of one measurement, as far as that is known.
    """

    side: np.ndarray
    depth: Array
    sums: Array
    cleared: Array
    clarity: Array

    @classmethod
    def untested(cls, side: np.ndarray, depth: Array) -> "Walls":
        """With no evidence yet."""
        return cls(side, depth, np.zeros((len(side), 6)), np.where(side, np.inf, 0.0), 0 * depth)

    def loose(self, ground: Ground) -> np.ndarray:
        """Which variables are free to move."""
        return (ground.lower < ground.upper) & (self.side == 0)

    def _enough(self, ground: Ground) -> Array:
        """The depth that would take up the squared tolerance; half of it, if a variable is free."""
        parts = 2 if self.loose(ground).any() else 1.01
        return ground.tol / (parts * max(1, int(np.count_nonzero(self.side)))) ** 0.5 / ground.scale

    def schedule(self, ground: Ground, sets: int) -> np.ndarray:
        """The variable of each set, where `sets` is what the free variables get."""
        held = np.flatnonzero(self.side)
        share = max(2, sets // (max(len(held), 1) * (1 if ground.tol else 4)))
        is_done = self.cleared[held] <= 1.001 * self._enough(ground)[held]
        return np.repeat(held, np.where(is_done, 2, share))

    def points(self, x: Array, variables: np.ndarray) -> Array:
        """Four points for each of those sets."""
        points = np.tile(x, (len(variables), len(_DEPTHS), 1))
        inward = np.outer((-self.side * self.depth)[variables], _DEPTHS)
        points[np.arange(len(variables)), :, variables] += inward
        return points

    def told(self, ground: Ground, x: Array, variables: np.ndarray, new: Sample) -> "Walls":
        """With the sets' measurements. A variable that is pulled inwards is let go."""
        values = new.values[:, :, 0]
        if ground.of_field:
            own = values[np.arange(len(variables)), :2, variables].mean(axis=1)
            seen = np.column_stack([-self.side[variables] * own] * 2)
        else:
            seen = (values - values[:, :1])[..., 0] @ np.column_stack([_RISE, _SLOPE])
        good, sums = np.isfinite(seen).all(axis=1), self.sums.copy()
        ones = np.ones(len(seen))
        rows = np.c_[ones, new.repeats[:, None] * np.c_[ones, seen, seen**2]]
        np.add.at(sums, variables[good], rows[good])
        count, repeats = np.maximum(sums[:, :1], 2), np.maximum(sums[:, 1:2], 1)
        means = sums[:, 2:4] / repeats
        variances = np.maximum(sums[:, 4:] / repeats - means**2, 0) / (count - 1)
        rounding = np.spacing(np.abs(np.nan_to_num(values)).max(initial=0))
        rise, slope = (means / (np.sqrt(variances) + 4 * rounding + 1e-300)).T
        chance = ground.risk / 10 / np.count_nonzero(self.side)
        needed, doubtful = (-special.stdtrit(count[:, 0] - 1, p) for p in (chance, 0.02))

        is_clear = (rise > needed) & (slope > -doubtful)
        cleared = np.where(is_clear, np.minimum(self.cleared, self.depth), self.cleared)
        measured = repeats[:, 0] ** 0.5 / np.linalg.norm(_RISE)
        clarity = np.where(is_clear, rise / measured / self.depth, self.clarity)
        most = (np.maximum(rise, 0) + 2) / measured / (self.depth + 1e-300)
        clarity = np.where(count[:, 0] >= 6, np.minimum(clarity, most), clarity)
        factor = np.where(is_clear, np.clip(needed / np.maximum(rise, 1), 0.01, 0.7), 1.0)
        factor[np.isinf(cleared) & (sums[:, 0] >= 8) & (np.abs(rise) < 1)] = 2
        least = np.maximum(self._enough(ground), 1e-12 * np.maximum(np.abs(x), 1))
        if ground.tol:  # each depth costs more than all before it, so take few to get there
            stages = np.ceil(np.log(np.maximum(self.depth / least, 1.01)) / np.log(2.5))
            factor = np.minimum(factor, np.where(is_clear, (least / self.depth) ** (1 / stages), 2))
        depth = np.maximum(self.depth * factor, np.minimum(least, self.depth))
        depth = np.minimum(depth, ground.upper - ground.lower)
        sums[depth != self.depth] = 0
        doubtful = np.where(cleared < np.inf, 1.3 * needed, doubtful)  # it is looked at so often
        side = np.where(np.minimum(rise, slope) < -doubtful, 0, self.side)
        depth = np.where((side != self.side) & (rise > 0), depth / 4, depth)  # the dip is nearer
        return Walls(side, depth, sums, np.where(side, cleared, 0.0), clarity)
