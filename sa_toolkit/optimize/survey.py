"""Extra measurements round the answer, for what the updates cannot see: curvature and bias."""

from dataclasses import dataclass, fields

import numpy as np
from scipy import linalg, special

from sa_toolkit.model.checks import Array
from sa_toolkit.model.domains import Box
from sa_toolkit.model.methods import DirectionalMethod, Method, ProbingMethod
from sa_toolkit.model.perturbations import Sphere
from sa_toolkit.optimize import draws, lines, region
from sa_toolkit.optimize.lines import Measuring

_MOST_FEATURES = 2**23  # entries of the regression's design; past it, the oldest lines are left out
_SIGNIFICANCE = 0.01


@dataclass(frozen=True, eq=False)
class Survey:
    """Lines through the movable variables, a row each.

    Attributes
    ----------
    nit, centres, directions
        When and where each line was measured. Directions have length 1.
    wide, fine
        The curvature `uᵀHu` along the line (from gradients, the vector `Hu`): over its whole
        length, and extrapolated to no length at the price of more noise.
    skews, skewed
        A sample of the method's bias per squared width, and whether the line gives one.
    """

    nit: np.ndarray
    centres: Array
    directions: Array
    wide: Array
    fine: Array
    skews: Array
    skewed: np.ndarray

    def since(self, start: int) -> "Survey":
        """The lines measured after update `start`."""
        return Survey(*(getattr(self, f.name)[self.nit > start] for f in fields(self)))

    def __add__(self, other: "Survey") -> "Survey":
        names = (field.name for field in fields(self))
        return Survey(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def __len__(self) -> int:
        return len(self.nit)


def fewest_lines(dim: int, of_gradient: bool) -> int:
    """The lines that determine a Hessian, with enough over to show its error."""
    return 12 + (2 * dim if of_gradient else 3 * dim * (dim + 1) // 4)


def _leaning(rows: Array, earlier: Survey | None, of_gradient: bool) -> Array:
    """Rows of the same length, turned towards the weak curvatures, which set the radius."""
    if earlier is None:
        return rows
    with np.errstate(all="ignore"):
        try:
            _, curvatures, axes = np.linalg.svd(HessianFit(earlier, of_gradient).matrix)
        except np.linalg.LinAlgError:
            return rows
        turned = rows @ axes.T / np.hypot(curvatures / curvatures[0], 1 / 30) ** 0.5 @ axes
        turned *= (np.linalg.norm(rows, axis=1) / np.linalg.norm(turned, axis=1))[:, None]
    return turned if np.isfinite(turned).all() else rows


def take_survey(
    method: Method,
    box: Box | None,
    seed: int,
    nit: int,
    x: Array,
    reach: float,
    count: int,
    earlier: Survey | None,
) -> Measuring[Survey]:
    """Measure `count` lines through `x`.

    Half follow the method's own directions, since its bias depends on their law. Half lie on a
    sphere, since ±1 entries or axes alone do not determine a Hessian. Those lean towards the
    directions that the `earlier` lines found weak.
    """
    free = region.movable(box, len(x))
    dim, own = int(free.sum()), count // 2
    rng = draws.generator(seed, draws.Stream.SURVEY, nit)
    rows = Sphere(dim**0.5).sample(rng, (count, dim))
    rows[own:] = _leaning(rows[own:], earlier, not isinstance(method, ProbingMethod))
    entry = 1.0
    if isinstance(method, DirectionalMethod):
        law, stream = method.perturbation, draws.Stream.SURVEY_DIRECTIONS
        rows[:own] = draws.directions(law, seed, stream, nit, own + 1, len(x))[:own, free]
        entry = draws.entry_variance(law, len(x)) ** 0.5
        rows[own:] *= entry
        weights = draws.weights(method, rows) / draws.gradient_multiple(method, len(x))
    elif isinstance(method, ProbingMethod):
        rows[:own] = np.eye(dim)[(rng.integers(dim) + np.arange(own)) % dim]
        weights = dim * rows
    blank = ~rows.any(axis=1)  # a zig-zag of signs can stand still
    rows[blank] = entry
    offsets = np.zeros((count, len(x)))
    offsets[:, free] = reach / entry * rows
    measured = yield from lines.measure_lines(box, x, offsets)

    lengths = np.linalg.norm(measured.offsets, axis=1, keepdims=True)
    widths = lengths / np.linalg.norm(rows, axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        if isinstance(method, ProbingMethod):
            bends = (lines.BEND, lines.FINE_BEND)
            wide, fine = (measured.contrast(w)[:, None] / lengths**2 for w in bends)
            cubic = np.where(blank, 0.0, measured.contrast(lines.CUBIC))
            skews, skewed = cubic[:, None] / widths**3 * weights, np.arange(count) < own
        else:
            slopes = (lines.SLOPE, lines.FINE_SLOPE)
            wide, fine = (measured.contrast(w)[:, free] / lengths for w in slopes)
            skews = measured.contrast(lines.BEND)[:, free] / (6 * widths**2)
            skewed = np.ones(count, dtype=bool)
    units = measured.offsets[:, free] / lengths
    return Survey(np.full(count, nit), measured.centres[:, free], units, wide, fine, skews, skewed)


class HessianFit:
    """The least-squares Hessian of a survey (from gradients, the Jacobian), and its error."""

    def __init__(self, survey: Survey, of_gradient: bool):
        dim = survey.directions.shape[1]
        self._of_gradient = of_gradient
        self._rows, self._columns = np.triu_indices(dim)
        recent = slice(-(_MOST_FEATURES // len(self._rows)), None)
        units, wide, fine = survey.directions[recent], survey.wide[recent], survey.fine[recent]
        self._design = units if of_gradient else units[:, self._rows] * units[:, self._columns]
        self._factor = linalg.cho_factor(self._design.T @ self._design, check_finite=False)
        count, unknowns = self._design.shape
        self.degrees_of_freedom = count - unknowns

        # Wide lines misjudge curvature. What they add in every direction alike is cheap to measure
        # and take away; any pattern beyond that needs the noisier fine curvatures.
        radial = units if of_gradient else np.ones((count, 1))
        excess = ((wide - fine) * radial).sum(axis=1)
        level, level_variance = float(excess.mean()), float(excess.var(ddof=1)) / count
        self._level_variance = 0.0
        if self._has_pattern(wide - fine - level * radial):
            responses = fine
        elif level**2 > special.fdtri(1, count - 1, 1 - _SIGNIFICANCE) * level_variance:
            # Curvature is never added: the weak directions may not be the ones that lack it.
            responses = wide - max(level, 0.0) * radial
            self._level_variance = level_variance
        else:
            responses = wide
        solution = self._solve(self._design.T @ responses)
        # Residuals fall short of the errors by the share of them that the fit absorbs.
        self._errors = (responses - self._design @ solution) * count / self.degrees_of_freedom
        self._errors *= ((self.degrees_of_freedom + 2) / count) ** 0.5
        if of_gradient:
            self.matrix = solution.T
        else:
            upper = np.zeros((dim, dim))
            upper[self._rows, self._columns] = solution[:, 0]
            self.matrix = (upper + upper.T) / 2

    def _solve(self, right: Array) -> Array:
        return linalg.cho_solve(self._factor, right, check_finite=False)

    def _has_pattern(self, gaps: Array) -> bool:
        """Whether some matrix explains more of these gaps than chance would (an F-test)."""
        projections = self._design.T @ gaps
        explained, total = np.vdot(projections, self._solve(projections)), np.vdot(gaps, gaps)
        terms = projections.size - 1
        if not (terms and total):
            return False
        shapes = self.degrees_of_freedom * gaps.shape[1] / 2, terms / 2
        return bool(special.betainc(*shapes, max(0.0, 1 - explained / total)) < _SIGNIFICANCE)

    def covariance_along(self, vector: Array) -> Array:
        """The covariance of `matrix @ vector`, allowing each line a noise of its own size."""
        if self._of_gradient:
            influence = (self._design @ self._solve(vector))[:, None] * self._errors
        else:
            reading = np.zeros((len(self._rows), len(vector)))
            terms = np.arange(len(self._rows))
            reading[terms, self._rows] = vector[self._columns] / 2
            reading[terms, self._columns] += vector[self._rows] / 2
            influence = self._design @ self._solve(reading) * self._errors
        return influence.T @ influence + self._level_variance * np.outer(vector, vector)
