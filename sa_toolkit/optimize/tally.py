"""Sums over stretches of the run, from which averages and their noise are worked out."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from sa_toolkit.model.checks import Array
from sa_toolkit.optimize import draws
from sa_toolkit.optimize.updates import Leg

RADIUS_DIMENSION = 64
"""The most variables for which a radius is worked out: it needs the whole Hessian."""

_CUTS = (0.2, 0.4, 0.75)  # where, as shares of the run so far, an average may start


@dataclass(frozen=True, eq=False)
class Stretch:
    """The `count` updates that follow the first `start`.

    `iterate`, `centre` (of the probes), `gradient` and `squared_width` are means. `scatter` sums
    the squared distances of the centres from their mean, `energy` the squared norms of the
    gradient estimates, and `products` their outer products; that is empty in high dimension.
    """

    start: int
    count: int
    iterate: Array
    centre: Array
    gradient: Array
    squared_width: Array
    scatter: float
    energy: float
    products: Array

    def __add__(self, other: "Stretch") -> "Stretch":
        count = self.count + other.count
        share = other.count / count
        apart = other.centre - self.centre
        return Stretch(
            start=min(self.start, other.start),
            count=count,
            iterate=self.iterate + share * (other.iterate - self.iterate),
            centre=self.centre + share * apart,
            gradient=self.gradient + share * (other.gradient - self.gradient),
            squared_width=self.squared_width + share * (other.squared_width - self.squared_width),
            scatter=self.scatter + other.scatter + self.count * share * float(apart @ apart),
            energy=self.energy + other.energy,
            products=self.products + other.products,
        )

    @property
    def variance(self) -> float:
        """The total variance of the mean gradient, counting all of each estimate as noise."""
        return self.energy / self.count**2

    @property
    def is_drifting(self) -> bool:
        """Whether the estimates fail to cancel, as they do once the iterate hovers in one place."""
        return float(self.gradient @ self.gradient) > self.variance / 2


def _stretches_of(leg: Leg, path: Array) -> Iterator[Stretch]:
    """A leg whose iterates are the rows of `path`, in pieces that grow with the run."""
    done, dim = len(path) - 1, path.shape[1]
    gradients = leg.estimates() / draws.gradient_multiple(leg.method, dim)
    centres, squared_widths = path[:-1].copy(), np.outer(leg.widths[:done] ** 2, np.ones(dim))
    for i, (middle, share) in leg.squeezed.items():
        if i < done:
            centres[i], squared_widths[i] = middle, squared_widths[i] * share**2
    table = np.stack([path[1:], centres, gradients, squared_widths], axis=1)
    total = leg.first + done
    cuts = [int(share * total) - leg.first for share in _CUTS]
    cuts = [0, *(cut for cut in cuts if 8 <= cut <= done - 8), done]
    for begin, end in pairwise(cuts):
        if begin < end and (leg.first + begin >= int(total * _CUTS[0]) or end == done):
            iterate, centre, gradient, squared_width = table[begin:end].sum(axis=0) / (end - begin)
            apart, piece = centres[begin:end] - centre, gradients[begin:end]
            yield Stretch(
                *(leg.first + begin, end - begin, iterate, centre, gradient, squared_width),
                scatter=float(np.vdot(apart, apart)),
                energy=float(np.vdot(piece, piece)),
                products=piece.T @ piece if dim <= RADIUS_DIMENSION else np.empty(0),
            )


def extended(stretches: tuple[Stretch, ...], leg: Leg, path: Array) -> tuple[Stretch, ...]:
    """With a leg's updates. At most about twenty stretches are kept, none from the run's start."""
    done = leg.first + len(path) - 1
    kept = [old for old in stretches if old.start >= int(done * _CUTS[0])]
    for new in _stretches_of(leg, path):
        kept.append(kept.pop() + new if kept and kept[-1].count < done / 12 else new)
    return tuple(kept)


def window(stretches: tuple[Stretch, ...], earliest: float = 0) -> Stretch:
    """The end of the run that is worth averaging: the longest that is about as quiet as any."""
    usable = [stretch for stretch in stretches[:-1] if stretch.start >= earliest]
    tails = list(accumulate([stretches[-1], *reversed(usable)]))
    # A handful of estimates can be small by chance.
    tails = [tail for tail in tails if tail.count >= min(20, tails[-1].count)]
    quietest = min(tail.variance for tail in tails)
    return next(tail for tail in reversed(tails) if not tail.variance > 1.3 * quietest)
