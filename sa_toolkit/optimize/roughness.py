"""The bias from many small kinks, as in a sum of absolute errors.

Such a sum is like a bowl whose gradient has a random walk added. The walk's long waves show as
higher terms that fall off too slowly for a smooth objective, and its short ones move the minimum.
"""

from dataclasses import dataclass

import numpy as np

from sa_toolkit.model.checks import Array
from sa_toolkit.optimize.model import Model

_KINKS, _MOST_KINKS = 32, 192  # for each variable, and in all
_RATIOS = np.geomspace(1e-2, 1e6, 50)  # of the plainest wave's variance to that of its noise
_SUSPECT, _SUSPECT_AT_A_PEAK, _MOST_NEEDED = 1.5, 0.4, 8.0  # log likelihood ratios
_ALLOWANCE = 3.5  # in standard deviations of the bias, for the walk goes on as the answer moves


@dataclass(frozen=True)
class Walk:
    """The largest walk that is suspected, and the most evidence that there has been for one.

    Its `size` does not depend on the frame, so it still counts when a narrower one hides it.
    """

    size: float = 0.0
    evidence: float = 0.0


def _ridges(model: Model, power: int) -> Array:
    """Terms that rise with that power beyond random planes all over the frame."""
    dim, count = model.dim, min(_KINKS * model.dim, _MOST_KINKS)
    normals = model.ground.generator(6).normal(size=(dim, count // 2)).repeat(2, axis=1)
    normals *= (-1) ** np.arange(count) / np.linalg.norm(normals, axis=0)
    places = (np.arange(count) + 0.5) / count * 1.2 * min(1, 3 / dim) ** 0.5
    return model.fit.rows.columns(lambda z: np.maximum(z @ normals - places, 0) ** power)


def roughness(model: Model, walk: Walk, has_peaked: bool) -> tuple[Walk, float]:
    """The walk after this model of values, and how far it may put the minimum from the model's.

    Random kinks take the place of the higher terms, and are weighed against smooth terms there.
    """
    fit, terms = model.fit, model.terms
    if terms.lack_a_hessian:  # so few kinks would miss those of the objective
        return walk, 0.0
    is_mixed = np.array([group.kind == "all" for group in terms.groups])[terms.owners]
    dropped = terms.excesses + is_mixed > 2
    lower = fit.without(dropped)
    rough = fit.beside(lower, _ridges(model, 1))
    variances = _RATIOS / rough.precisions.max()
    evidence, needed = rough.evidence(variances), _SUSPECT_AT_A_PEAK if has_peaked else _SUSPECT
    if not (walk.size or evidence.max() > needed):
        return walk, 0.0
    fitted = fit.evidence_for(dropped, lower)
    rounded = fit.beside(lower, _ridges(model, 3))  # for the smooth terms that the polynomial lacks
    smooth = max(0, fitted, *rounded.evidence(_RATIOS / rounded.precisions.max()))

    unit = model.unit / np.exp(1.5 * np.linalg.slogdet(model.frame)[1] / model.dim)
    against = max(evidence.max(), smooth) - rough.evidence((walk.size / unit) ** 2)
    if against > min(1 + 2 * walk.evidence, _MOST_NEEDED):
        walk = Walk()
    if (lead := float(evidence.max() - smooth)) > needed:
        size = float(unit * variances[evidence.argmax()] ** 0.5)
        walk = Walk(max(walk.size, size), max(walk.evidence, lead))
    moves = model.metric @ np.linalg.solve(model.safe, rough.effects)
    return walk, _ALLOWANCE * walk.size / unit * float(np.linalg.norm(moves))
