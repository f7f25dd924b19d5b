"""What a refinement remembers of kinks, and the allowance that its radius makes for them.

A frame narrows when it sees one, and the kink is then hidden in the noise, though it still biases.
"""

from dataclasses import dataclass, field

from sa_toolkit.optimize.creases import Crease
from sa_toolkit.optimize.curvature import operator_norm
from sa_toolkit.optimize.kinks import Signs, behind_a_bend
from sa_toolkit.optimize.model import Model
from sa_toolkit.optimize.roughness import CLEAR_PEAK, Walk, roughness


@dataclass(frozen=True, eq=False)
class Suspicions:
    """The plainest `peak` of the curvature, in its errors; one kink; and many small ones."""

    peak: float = 0.0
    crease: Crease | None = None
    walk: Walk = field(default_factory=Walk)

    def __bool__(self) -> bool:
        return bool(self.peak > CLEAR_PEAK or self.crease or self.walk.size)

    def after(self, model: Model, signs: Signs | None) -> tuple["Suspicions", float]:
        """Those after another model, and the allowance in the user's units."""
        metric = model.metric
        if signs is None:
            return self, behind_a_bend(model) * operator_norm(metric) * model.ground.of_field
        # Even a quadratic shows a peak now and then, the more so while its Hessian is being learnt.
        earlier = 0.0 if model.terms.lack_a_hessian or model.fit.is_plain else self.peak
        peak, crease = max(earlier, signs.plainest_peak), signs.creases.suspect
        walk, many = roughness(model, self.walk, peak)
        hidden = crease.bias(model, metric) if crease else 0.0
        return Suspicions(peak, crease, walk), max(
            signs.seen(metric), signs.feared(metric), hidden, many
        )
