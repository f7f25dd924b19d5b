"""The rounds of a run, played through on what a pilot has fitted.

A round keeps only the means of its repeats, so one of a million measurements is as quick to play
as one of a thousand.
"""

from dataclasses import replace

import numpy as np

from sa_toolkit.model.checks import Array
from sa_toolkit.optimize.curvature import Curvature, along, folded, rms
from sa_toolkit.optimize.ground import Ground
from sa_toolkit.optimize.model import Model
from sa_toolkit.optimize.radius import Assessment
from sa_toolkit.optimize.refining import Round, Site
from sa_toolkit.optimize.sample import SET, Sample
from sa_toolkit.optimize.walls import Walls

_WIDEST = 1.15  # of the pilot's frame, beyond which its polynomial says nothing
_LONGEST, _MOST_ROUNDS = 1e7, 200  # after which the cost is extrapolated


def _higher_terms(model: Model) -> Array:
    """Their coefficients, shrunk as far as they may be noise (James and Stein)."""
    found, coefficients = model.fit.robust, model.fit.robust.coefficients.copy()
    for group in model.terms.groups:
        part = coefficients[group.columns]
        noise = np.diag(found.covariance)[group.columns].mean()
        part *= max(0, 1 - noise / 2 / (rms(part) ** 2 + 1e-300)) * (group.excess > 0)
    return coefficients


def _noise(model: Model) -> Array:
    """Rows for the covariance of one measurement at the centre, outliers included."""
    rows, growth = model.fit.rows, model.fit.scatter.growth
    sizes = rows.repeats**0.5 / (1 + (growth - 1) * rows.reach**2)
    left = (model.fit.raw.residuals * sizes[:, None])[rows.kind == 0]
    return folded(left / len(left) ** 0.5)


class Rehearsal:
    """An objective with the pilot's polynomial, its noise, and its slopes on the bounds."""

    def __init__(self, ground: Ground, pilot: Site, model: Model | None):
        self.ground, self.pilot, self.model = ground, pilot, model
        self.noise = _noise(model) if model else np.ones((1, 1))
        self.coefficients = _higher_terms(model) if model else np.empty(0)

    def _sample(self, work: Round, rng: np.random.Generator) -> Sample:
        pilot, model, points = self.pilot, self.model, work.lap
        found = rng.normal(size=(len(points), len(self.noise))) @ self.noise / work.laps**0.5
        if model:
            z = (points[:, model.loose] - model.centre) @ model.unframe.T
            found *= 1 + (model.fit.scatter.growth - 1) * (z**2).sum(axis=1, keepdims=True)
            found += model.terms.at(z, model.frame) @ self.coefficients
            found += z @ model.safe.T if self.ground.of_field else along(model.safe, z)[:, None] / 2
        if self.ground.of_field:
            values = np.tile(-1.0 * pilot.walls.side, (len(points), 1))
            if model:
                values[:, model.loose] = found @ model.outward.T
        else:
            rises = np.abs(points - pilot.x) @ pilot.walls.clarity * rms(self.noise)
            values = (found + rises[:, None]) * (model.unit if model else 1.0)
        values = np.stack([values] * 2, axis=1).reshape(-1, SET, 2, values.shape[1])
        return Sample(
            points.reshape(-1, SET, len(pilot.x)), values, np.full(len(values), work.laps)
        )

    def cost(self, seed: int) -> float:
        """The measurements that rounds from a narrow frame take to reach the tolerance."""
        ground, pilot = replace(self.ground, seed=seed), self.pilot
        walls, rng = Walls.untested(pilot.walls.side, pilot.walls.depth), ground.generator(5)
        known, x = Curvature.guessed(pilot.curvature.matrix), pilot.x
        site = Site(x, pilot.frame / 4, known, walls, Assessment(x), pilot.sample[:0], 0 * x)
        while site.assessment.radius > ground.tol:
            if site.spent > _LONGEST or site.number > _MOST_ROUNDS:
                return site.spent * (site.assessment.radius / ground.tol) ** 2.5
            work = Round(ground, site)
            site = work.sampled(self._sample(work, rng))
            if (site.walls.side == pilot.walls.side).all():
                width = rms(np.linalg.solve(pilot.frame, site.frame)) * len(site.frame) ** 0.5
                site = replace(site, frame=site.frame / max(1, width / _WIDEST))
        return site.spent
