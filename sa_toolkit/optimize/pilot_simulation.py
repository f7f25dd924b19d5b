"""Simulates the rounds of a run on the polynomial that a pilot has fitted.

A round keeps only the means of its replicates, so one of a million measurements is as quick to
simulate as one of a thousand.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from sa_toolkit.model.checks import Array
from sa_toolkit.optimize.core.scaled_problem import ScaledProblem
from sa_toolkit.optimize.core.streams import Substream
from sa_toolkit.optimize.local.active_set import ActiveSet
from sa_toolkit.optimize.local.confidence_radius import AssessedPoint, norm_quantile
from sa_toolkit.optimize.local.newton import LocalState, Round
from sa_toolkit.optimize.surface.hessian import HessianEstimate
from sa_toolkit.optimize.surface.local_model import LocalModel
from sa_toolkit.optimize.surface.numerics import TINY, quadratic_forms, triangular_factor
from sa_toolkit.optimize.surface.samples import POINT_CONTRASTS, SET_CONTRASTS, SET_SIZE, Sample

# Tuned: the pilot's polynomial is trusted in this many times its trust region, or in the second
# number if it is a quadratic. A simulation starts in that region over the third number.
_WIDEST, _WIDEST_QUADRATIC, _START_DIVISOR = 1.5, 3.0, 4
# Tuned: the higher terms are dropped if the log Bayes factor against them is above the first
# number, unless the peakedness has the second z.
_QUADRATIC_EVIDENCE, _PEAK_Z = 1, 2
# Tuned: the cost goes as the radius to minus this power, since the trust region shrinks too. It is
# seldom more than these factors times that, for values and for a field, which allows for a kink.
_COST_EXPONENT, _COST_FACTOR, _FIELD_COST_FACTOR = 2.5, 2, 6
# Tuned: the noise is estimated within this distance, in trust-region coordinates.
_NOISE_DISTANCE = 1.2
# Safeguard: beyond so many measurements or rounds, the cost is extrapolated.
_LONGEST, _MOST_ROUNDS = 1e7, 200


def _slope(model: LocalModel) -> Array:
    """Return the fitted Hessian, without the spread that noise adds to its eigenvalues."""
    if model.problem.is_vector_valued:
        return model.regularized_hessian
    apart = model.eigenvalues - model.eigenvalues.mean()
    noise = np.sum((model.hessian.errors @ model.to_model.T) ** 2)
    share = max(0, 1 - noise / (apart.var() + TINY)) ** 0.5
    curvatures = np.maximum(model.eigenvalues - (1 - share) * apart, model.eigenvalue_error)
    return model.eigenvectors * curvatures @ model.eigenvectors.T


def _most(model: LocalModel, kinks: float) -> float:
    """Return a number of measurements that a run on a smooth objective seldom exceeds."""
    errors = model.untrimmed_errors @ model.inverse_hessian.T @ model.to_user.T
    noise = norm_quantile(errors, model.problem.alpha, model.degrees_of_freedom)
    ratio = float(np.hypot(noise, kinks * model.standard_error)) / model.problem.tol
    factor = _FIELD_COST_FACTOR if model.problem.is_vector_valued else _COST_FACTOR
    return factor * model.measurements * min(max(ratio, 1), 1e30) ** _COST_EXPONENT


def _noise_law(model: LocalModel, kind: int) -> tuple[Array, Array]:
    """Fit the variance of one kind of observation as a polynomial in the squared distance.

    Outliers are included. Also return a square root of the outputs' covariance at a variance of 1.
    """
    fit, rows = model.fit, model.fit.data
    mine = (rows.kind == kind) & (rows.distance < _NOISE_DISTANCE)
    if not mine.any():  # The trust region has just shrunk, because there is no noise.
        return np.array([fit.rounding**2, 0, 0]), np.eye(fit.untrimmed.residuals.shape[1])
    left = (fit.untrimmed.residuals * rows.replicates[:, None] ** 0.5)[mine]
    powers, squares = rows.distance[mine, None] ** [0, 2, 4], (left**2).mean(axis=1)
    sizes = fit.noise.sd[mine] ** 2
    shape = optimize.nnls(powers / sizes[:, None], squares / sizes)[0]
    shape[0] += 1e-4 * shape.sum() + fit.rounding**2  # the slopes on the bounds are in its units
    return shape, triangular_factor(left / (len(left) * powers @ shape)[:, None] ** 0.5)


class PilotSimulation:
    """An objective with the pilot's polynomial, its noise, and its slopes on the bounds.

    Its rounds allow for `kinks` of so many times the noise's error.
    """

    def __init__(
        self, problem: ScaledProblem, pilot: LocalState, model: LocalModel | None, kinks: float
    ):
        self.problem, self.pilot, self.model, self.kinks = problem, pilot, model, kinks
        self.noises = [(np.array([1.0, 0, 0]), np.ones((1, 1)))]
        self.most = _most(model, kinks) if model and not pilot.active_set.side.any() else np.inf
        self.widest = _WIDEST
        if model:
            is_plain = model.fit.quadratic_evidence > _QUADRATIC_EVIDENCE and (
                model.fit.is_quadratic or pilot.kink_evidence.peak_z < _PEAK_Z
            )
            is_higher = model.basis.excesses > 0
            self.higher = model.fit.robust.coefficients * is_higher[:, None] * (not is_plain)
            self.slope, self.widest = _slope(model), _WIDEST_QUADRATIC if is_plain else _WIDEST
            self.noises = [
                _noise_law(model, kind) for kind in range(1 + 2 * problem.common_random_numbers)
            ]

    def _noise(self, reach: Array, rng: np.random.Generator) -> Array:
        """Draw the noise of one measurement at each of these distances from the pilot's centre."""
        contrasts, kinds = SET_CONTRASTS if len(self.noises) > 1 else POINT_CONTRASTS
        reach = np.where(contrasts != 0, reach.reshape(-1, 1, SET_SIZE), 0).max(axis=2)
        draws = []
        for (shape, rows), distances in zip([self.noises[k] for k in kinds], reach.T, strict=True):
            sizes = (distances[:, None] ** [0, 2, 4] @ shape) ** 0.5
            draws.append(rng.normal(size=(len(sizes), len(rows))) @ rows * sizes[:, None])
        return (contrasts.T @ np.stack(draws, axis=1)).reshape(reach.size, -1)

    def _sample(self, work: Round, rng: np.random.Generator) -> Sample:
        pilot, model, points = self.pilot, self.model, work.distinct_points
        z = (points[:, model.free] - model.centre) @ model.region_inverse.T if model else 0 * points
        found = self._noise(np.linalg.norm(z, axis=1), rng) / work.replicates**0.5
        if model:
            found += model.basis.evaluate(z, model.region) @ self.higher
            found += (
                z @ self.slope.T
                if self.problem.is_vector_valued
                else quadratic_forms(self.slope, z)[:, None] / 2
            )
        if self.problem.is_vector_valued:
            values = np.tile(-1.0 * pilot.active_set.side, (len(points), 1))
            if model:
                values[:, model.free] = found @ model.from_model.T
        else:
            noise = max(shape[0] for shape, _ in self.noises[:2]) ** 0.5
            rises = np.abs(points - pilot.x) @ pilot.active_set.slopes() * noise
            values = (found + rises[:, None]) * (model.value_scale if model else 1.0)
        values = np.stack([values] * 2, axis=1).reshape(-1, SET_SIZE, 2, values.shape[1])
        return Sample(
            points.reshape(-1, SET_SIZE, len(pilot.x)),
            values,
            np.full(len(values), work.replicates),
        )

    def cost(self, seed: int) -> float:
        """Return the measurements that take the rounds from a small trust region to `tol`."""
        problem, pilot = replace(self.problem, seed=seed), self.pilot
        active_set, rng = (
            ActiveSet.untested(pilot.active_set.side, pilot.active_set.depth),
            problem.generator(Substream.PILOT_SIMULATION),
        )
        known, x = HessianEstimate.from_guess(pilot.hessian.matrix), pilot.x
        local = LocalState(
            x,
            pilot.region / _START_DIVISOR,
            known,
            active_set,
            AssessedPoint(x),
            pilot.sample[:0],
            0 * x,
        )
        while local.assessment.radius > problem.tol and local.spent < self.most:
            if local.spent > _LONGEST or local.number > _MOST_ROUNDS:
                ratio = local.assessment.radius / problem.tol
                return min(self.most, local.spent * ratio**_COST_EXPONENT)
            work = Round(problem, local, self.kinks)
            local = work.tell_sample(self._sample(work, rng))
            if self.model and (local.active_set.side == pilot.active_set.side).all():
                width = self.model.relative_size(local.region)
                local = replace(local, region=local.region / max(1, width / self.widest))
        return min(self.most, local.spent)
