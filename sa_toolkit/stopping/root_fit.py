"""Fits a linear field to a log of iterates, and forecasts the iteration on that field.

The handbook's page on assessing a log has the derivation.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from sa_toolkit.model.checks import Array

Step = Callable[[Any], Array]

_WINDOW = 20
"""A move is weighted by the size of so many before it, and the fit needs as many to spare."""
_FALSE_ALARMS = 0.01
"""How often residuals that are uncorrelated may be taken for correlated ones."""
_EARLY = 8
"""Early rows are dropped by one part in so many at a time."""
_NODES = 16
"""The steps between two rows of a thinned log are summed from at most so many of them."""
_COLLINEAR = 1e-10
"""A coordinate of which the others leave less than this share is taken to be fixed by them."""
_STILL_FALLING = 10
"""Noise whose variance falls by this factor between the last two quarters has no level yet."""
_GROWTH = 1.02
"""A forecast holds the step while the number of further updates grows by this factor."""


class RootFit(NamedTuple):
    """The mean field `jacobian (x - root)`, and the noise of one update at the end of the log."""

    root: Array
    low: Array
    high: Array
    root_covariance: Array
    jacobian: Array
    noise: Array
    is_noise_falling: bool
    last_steps: tuple[float, float]  # their mean and their sum, between the last two rows


def threshold(count: int, freedom: float, confidence: float) -> float:
    """Return the self-normalised bound on `count` coefficients, for an estimated variance."""
    known = -count * special.lambertw(-((1 - confidence) ** (2 / count)) / math.e, -1).real
    return count * stats.f.isf(stats.chi2.sf(known, count), count, freedom)


def _rows_to_retry(residuals: Array, power: Array) -> slice | None:
    """Test that the residuals are noise. If they are not, return the rows that may do better.

    Momentum correlates them to the end, which thinning removes. A field that bends along the way
    makes their partial sums stray, and then the earlier rows must go.
    """
    count, level = len(residuals), _FALSE_ALARMS / residuals.shape[1]
    late, sizes = residuals[count // 2 :], power[count // 2 :]
    lagged = (late[1:] * late[:-1]).sum(axis=0) / np.sqrt((sizes[1:] * sizes[:-1]).sum(axis=0))
    if abs(lagged).max() > stats.norm.isf(level / 2):
        return slice(count % 2, None, 2)
    strays = abs(residuals.cumsum(axis=0)) / np.sqrt(power.sum(axis=0))
    return slice(count // _EARLY, None) if strays.max() > stats.kstwobign.isf(level) else None


def fitted(k: Array, x: Array, step: Step, confidence: float) -> RootFit | str:
    """Return the fit to the iterates x after k updates, or why they do not show the root.

    The first rows are left out if that narrows the intervals, as it does when they hide the slope.
    """
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            tried = [_fit(k[i:], x[i:], step, confidence) for i in (0, len(k) // _EARLY)]
    except (FloatingPointError, np.linalg.LinAlgError):
        return "its numbers are too far apart in size"
    fits = (fit for fit in tried if isinstance(fit, RootFit))
    return min(fits, key=lambda fit: np.log(fit.high - fit.low).sum(), default=tried[0])


def _fit(k: Array, x: Array, step: Step, confidence: float) -> RootFit | str:
    gaps, moves, dim = np.diff(k)[:, None], np.diff(x, axis=0), x.shape[1]
    if len(moves) < 2 * (dim + 1) + _WINDOW:
        return "the log is too short"
    nodes = min(gaps.max(), _NODES)
    steps = step(k[:-1, None] + np.ceil(gaps * (np.arange(nodes) + 0.5) / nodes))
    sums = gaps * steps.mean(axis=1, keepdims=True)
    worth = sums**2 / (gaps * (steps**2).mean(axis=1, keepdims=True))  # in single updates
    # A log may be printed with few digits, so no move is trusted to less than the least one.
    least = np.min(abs(moves), axis=0, where=moves != 0, initial=np.ptp(x))
    resolution = np.maximum(least, np.spacing(abs(x).max(axis=0)))
    gradients, rounding = -moves / sums, (resolution / sums) ** 2
    squares = (gradients**2 + rounding) * worth
    sizes = (squares / np.median(squares, axis=0)).mean(axis=1)
    recent = np.convolve(sizes, np.ones(_WINDOW), "valid")
    precision = 1 / np.r_[np.full(_WINDOW, recent[0]), recent[:-1]]
    weights = precision[:, None] * worth
    shares, floors = weights[:, 0] / weights.sum(), weights * rounding

    centre, mean = shares @ x[:-1], shares @ gradients
    basis, triangle = np.linalg.qr(np.sqrt(weights) * (x[:-1] - centre))
    if (abs(triangle.diagonal()) <= _COLLINEAR * np.linalg.norm(triangle, axis=0)).any():
        return "some combination of the coordinates never moves"
    inverse, responses = np.linalg.inv(triangle), np.sqrt(weights) * (gradients - mean)
    jacobian = (inverse @ (basis.T @ responses)).T
    residuals = responses - basis @ (basis.T @ responses)
    power = residuals**2 + floors
    if kept := _rows_to_retry(residuals, power):
        again = _fit(k[kept], x[kept], step, confidence)
        return again if isinstance(again, RootFit) else "no linear field explains the moves"

    left = shares @ (1 - shares - (basis**2).sum(axis=1))  # of the noise, in the residuals
    noise = ((residuals.T * shares) @ residuals + np.diag(shares @ floors)) / left
    bound = threshold(dim + 1, left / (shares @ shares), confidence)
    if not np.linalg.slogdet(jacobian).sign:
        return "the field has no slope"
    newton = np.linalg.inv(jacobian)
    scatter, leverage = newton @ noise @ newton.T, bound * inverse @ inverse.T
    if np.linalg.eigvals(scatter @ leverage).real.max() >= 1:
        return "the noise hides the field's slope"
    widening, shift = np.linalg.inv(np.eye(dim) - scatter @ leverage), -newton @ mean
    size = bound / weights.sum() + shift @ leverage @ widening @ shift
    middle = centre + widening @ shift
    half = np.sqrt(size * np.diag(widening @ scatter)) + resolution / 2
    raw = np.array_split(power / precision[:, None], 4)
    before, last = (quarter.mean(axis=0) for quarter in raw[2:])
    scale = np.sqrt(last / (left * noise.diagonal()))
    return RootFit(
        centre + shift,
        middle - half,
        middle + half,
        scatter / weights.sum(),
        jacobian,
        noise * np.outer(scale, scale),
        bool((before > _STILL_FALLING * last).any()),
        (float(steps[-1].mean()), float(sums[-1, 0])),
    )


def forecast(
    fit: RootFit,
    x: Array,
    known: Array,
    first: int,
    count: int,
    step: Step,
    width: Step | None = None,
) -> Iterator[tuple[int, Array, Array]]:
    """Yield numbers of further updates up to `count`, each with the error's mean and covariance.

    The iteration is at x after `first` updates, and its error then has the covariance `known`.
    """
    rates, modes = np.linalg.eig(fit.jacobian.astype(complex))
    back = np.linalg.inv(modes)
    mean, (covariance, noise) = back @ (x - fit.root), back @ [known, fit.noise] @ back.conj().T
    # Thinning hides part of the noise. This restores the spread that the iterates have.
    both, product = rates[:, None] + rates.conj(), np.outer(rates, rates.conj())
    noise *= (both - fit.last_steps[0] * product) / (both - fit.last_steps[1] * product)
    done = 0
    while True:
        yield done, (modes @ mean).real, (modes @ covariance @ modes.conj().T).real
        if not (held := min(max(1, int(done * (_GROWTH - 1))), count - done)):
            return
        k, done = first + done + (held + 1) // 2, done + held
        decay = special.log1p(-step(k) * rates)
        pairs = decay[:, None] + decay.conj()
        gain = step(k) * (width(first) / width(k) if width else 1)
        added = gain**2 * noise * special.expm1(held * pairs) / special.expm1(pairs)
        mean, covariance = np.exp(held * decay) * mean, np.exp(held * pairs) * covariance + added
