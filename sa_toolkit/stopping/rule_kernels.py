"""The compiled part of the stopping rules. The last axis of every array is the run.

Each inner loop is over runs, so that it vectorises, and nothing mixes one run with another. Only
the lower triangle of `moments` and of a factorisation is used.
"""

from typing import NamedTuple

import numba
import numpy as np

from sa_toolkit.compiling import subroutine, unmanaged
from sa_toolkit.model.checks import Array

SURROGATE, PATH, LIMIT = range(3)
"""What a rule judges: the surrogate's spectrum, the path's volume, or a given matrix's volume."""

_FIT_ROUNDING = 1e-11  # a residual with less of the variance than this is not noise
_LARGEST = float(np.finfo(np.float64).max)

# A stage is pasted into `watch` before compilation. As a subroutine, it would have its callees'
# machine code generated once more.
_stage = numba.njit(inline="always")


class Plan(NamedTuple):
    """A rule's settings. `level` and `singular` are the theory's LEVEL and SINGULAR."""

    judges: int
    fits_jacobian: bool
    fits_noise: bool
    keeps_moments: bool
    warm_up: int
    settling: float
    level: float
    singular: float


class Watch(NamedTuple):
    """All that a block of runs remembers of its past, and room to work."""

    early_steps: Array
    """The steps of the warm-up."""
    clock: Array
    """The weighted mean of the steps, and the update at which the next fit is due."""
    mean: Array
    """(2 dim, runs): of the pairs (iterate, noisy gradient), where update k has weight k."""
    moments: Array
    """(2 dim, 2 dim, runs): their covariance, with the same weights."""
    jacobian: Array
    noise: Array
    pilot_noise: Array
    pilot: Array
    """The covariance of the surrogate that gives the turning point: one for each run, or one for
    all if they have one Jacobian. Where the noise is estimated, it takes the identity instead,
    since an estimate's dips would pass for peaks."""
    judged: Array
    """The surrogate's covariance, `moments`, or the limiting covariance per unit of step."""
    peak: Array
    """The pilot's pivots at the turning point."""
    turn: np.ndarray
    settled: np.ndarray
    noisy: np.ndarray
    """Whether the noise's covariance is given, or has an estimate that is not singular."""
    time: np.ndarray
    """The update after which each run stopped; 0 until then."""
    x: Array
    covariance: Array
    """The iterate and the judged covariance at the stop or, without one, at the last update."""
    ready: np.ndarray
    ratio: Array
    vector: Array
    matrix: Array
    factors: Array


@subroutine
def _absorb(x: Array, y: Array, share: float, mean: Array, moments: Array, d: Array) -> None:
    """Welford's update, in which the new pair has this share of all the weight."""
    dim, runs = y.shape
    for i in range(2 * dim):
        source = x[i] if i < dim else y[i - dim]
        for r in range(runs):
            d[i, r] = source[r] - mean[i, r]
            mean[i, r] += share * d[i, r]
        for j in range(i + 1):
            for r in range(runs):
                moments[i, j, r] = (1 - share) * (moments[i, j, r] + share * d[i, r] * d[j, r])


@subroutine
def _factor(source: Array, size: int, pivots: int, singular: float, out: Array, inv: Array) -> None:
    """The first columns of L D in `source = L D Lᵀ`, then the Schur complement of the rest.

    A pivot that is negative, or lost in rounding, becomes zero, and so does its inverse in `inv`.
    """
    runs = source.shape[2]
    for j in range(size):
        for i in range(j, size):
            for r in range(runs):
                out[i, j, r] = source[i, j, r]
            for m in range(min(j, pivots)):
                for r in range(runs):
                    out[i, j, r] -= out[i, m, r] * (out[j, m, r] * inv[m, r])
        if j < pivots:
            for r in range(runs):
                pivot = out[j, j, r]
                sound = pivot > singular * abs(source[j, j, r])
                out[j, j, r] = pivot if sound else 0.0
                inv[j, r] = 1 / pivot if sound else 0.0


@subroutine
def _definite(factors: Array, size: int, out: np.ndarray) -> None:
    for r in range(len(out)):
        out[r] = True
        for i in range(size):
            out[r] &= factors[i, i, r] > 0


@_stage
def _fit(k: int, plan: Plan, w: Watch) -> None:
    """Regress the noisy gradients on the iterates: the slope is J, and the residuals give C."""
    dim, runs = w.x.shape
    moments, factors, inv, jacobian = w.moments, w.factors, w.vector, w.jacobian
    _factor(moments, 2 * dim, dim, plan.singular, factors, inv)
    effective = 1.5 * k * (k + 1.0) / (2 * k + 1)  # the sample size that the weights amount to
    for i in range(dim):
        for j in range(dim - 1, -1, -1):
            if plan.fits_jacobian:
                for r in range(runs):
                    slope = factors[dim + i, j, r]
                    for m in range(j + 1, dim):
                        slope -= jacobian[i, m, r] * factors[m, j, r]
                    jacobian[i, j, r] = slope * inv[j, r]
            if plan.fits_noise:
                for r in range(runs):
                    residual = factors[dim + max(i, j), dim + min(i, j), r]
                    w.noise[i, j, r] = residual * effective / (effective - dim - 1)
    if plan.settling > 0:
        rate = plan.settling / (k * w.clock[0])
        for i in range(dim):
            for j in range(i + 1):
                for r in range(runs):
                    pull = moments[dim + i, j, r] + moments[dim + j, i, r]
                    w.matrix[i, j, r] = pull - 2 * rate * moments[i, j, r]
        _factor(w.matrix, dim, dim, plan.singular, factors, inv)
        _definite(factors, dim, w.settled)
    if plan.fits_noise:
        _factor(moments, 2 * dim, 2 * dim, _FIT_ROUNDING, factors, inv)
        _definite(factors, 2 * dim, w.noisy)


@subroutine
def _propagate(step: float, jacobian: Array, noise: Array, sigma: Array, half: Array) -> None:
    """The recursion of the theorem `surrogate-moments`, by way of `half = (I - step J) sigma`."""
    dim, _, runs = sigma.shape
    for i in range(dim):
        for j in range(dim):
            for r in range(runs):
                half[i, j, r] = sigma[i, j, r] - step * jacobian[i, 0, r] * sigma[0, j, r]
            for m in range(1, dim):
                for r in range(runs):
                    half[i, j, r] -= step * jacobian[i, m, r] * sigma[m, j, r]
    for i in range(dim):
        for j in range(i + 1):
            for r in range(runs):
                sigma[i, j, r] = half[i, j, r] + step * step * noise[i, j, r]
            for m in range(dim):
                for r in range(runs):
                    sigma[i, j, r] -= step * half[i, m, r] * jacobian[j, m, r]
            for r in range(runs if j < i else 0):
                sigma[j, i, r] = sigma[i, j, r]


@_stage
def _advance(k: int, step: float, plan: Plan, w: Watch) -> None:
    """Take the surrogates through update k, and make `ready` the runs whose volume did not rise."""
    dim, pilots = w.peak.shape
    factors, ratio, peak, ready = w.factors, w.ratio, w.peak, w.ready
    if plan.judges == SURROGATE:
        _propagate(step, w.jacobian, w.noise, w.judged, w.matrix)
    _propagate(step, w.jacobian, w.pilot_noise, w.pilot, w.matrix)
    _factor(w.pilot, dim, dim, plan.singular, factors, w.vector)
    for i in range(dim):
        for r in range(pilots):
            ratio[r] = (ratio[r] if i else 1.0) * (factors[i, i, r] / peak[i, r])
    # Until there is a volume, the ratio is NaN or infinite, which counts as rising.
    level, shared = 1 + plan.level, ratio[0]
    for r in range(len(ready)):
        ready[r] = (ratio[r] if pilots > 1 else shared) <= level
        w.turn[r] = w.turn[r] if ready[r] | (w.time[r] > 0) else k
    for i in range(dim):
        for r in range(pilots):
            peak[i, r] = peak[i, r] if ready[r] else factors[i, i, r]


@subroutine
def _require(values: Array, low: float, high: float, ready: np.ndarray) -> int:
    """Leave ready the runs with a value in (low, high], and count them."""
    count = 0
    for r in range(len(ready)):
        ready[r] &= (low < values[r]) & (values[r] <= high)
        count += ready[r]
    return count


@_stage
def _judge(threshold: float, plan: Plan, w: Watch) -> int:
    """Leave ready the runs whose judged matrix is small enough and not singular, and count them."""
    dim, runs = w.x.shape
    judged, factors, ratio, ready = w.judged, w.factors, w.ratio, w.ready
    count = runs
    if plan.judges == SURROGATE:
        for i in range(dim):  # a cheap test that most updates fail
            if not _require(judged[i, i], 0.0, threshold, ready):
                return 0
        # No eigenvalue is above the threshold if threshold * I - Σ has positive pivots.
        for i in range(dim):
            for j in range(i + 1):
                edge = threshold if i == j else 0.0
                for r in range(runs):
                    w.matrix[i, j, r] = edge - judged[i, j, r]
        _factor(w.matrix, dim, dim, plan.singular, factors, w.vector)
        for i in range(dim):
            if not _require(factors[i, i], 0.0, np.inf, ready):
                return 0
    _factor(judged, dim, dim, plan.singular, factors, w.vector)
    for i in range(dim):
        count = _require(factors[i, i], 0.0, np.inf, ready)
    if plan.judges == SURROGATE:
        return count
    inverse = 1 / threshold
    for i in range(dim):
        for r in range(runs):
            ratio[r] = (ratio[r] if i else 1.0) * (inverse * factors[i, i, r])
    return _require(ratio, -1.0, 1.0, ready)


@subroutine
def _keep(r: int, x: Array, judged: Array, scale: float, kept_x: Array, kept: Array) -> None:
    for i in range(len(x)):
        kept_x[i, r] = x[i, r]
        for j in range(i + 1):
            kept[i, j, r] = kept[j, i, r] = scale * judged[i, j, r]


@unmanaged
def watch(
    first: int, x: Array, y: Array, steps: Array, thresholds: Array, plan: Plan, w: Watch
) -> None:
    """Take in updates `first`, `first + 1`, ..., each with its step and the rule's threshold."""
    count, dim, runs = y.shape
    clock, ready, time, scale = w.clock, w.ready, w.time, np.nan
    for t in range(count):
        k, step = first + t, steps[t]
        if plan.keeps_moments:
            share = 2 / (k + 1)
            _absorb(x[t], y[t], share, w.mean, w.moments, w.vector)
            clock[0] += share * (step - clock[0])
        if k < plan.warm_up:
            continue
        if plan.keeps_moments and k >= clock[1]:
            _fit(k, plan, w)
            clock[1] = k + 1 + k // 64
        # The first estimates serve for the whole of the warm-up.
        for j in range(1 if k == plan.warm_up else k, k + 1):
            _advance(j, step if j == k else w.early_steps[j - 1], plan, w)

        scale = (
            1.0 if plan.judges == SURROGATE else step / clock[0] if plan.judges == PATH else step
        )
        waiting = 0
        for r in range(runs):
            ready[r] &= w.settled[r] & w.noisy[r] & (time[r] == 0)
            waiting += time[r] == 0
        if not waiting:
            return
        if _judge(thresholds[t] / scale, plan, w):
            for i in range(dim):
                _require(x[t + 1, i], -np.inf, _LARGEST, ready)
            for r in range(runs):
                if ready[r]:
                    time[r] = k
                    _keep(r, x[t + 1], w.judged, scale, w.x, w.covariance)
    for r in range(runs):
        if time[r] == 0:
            _keep(r, x[count], w.judged, scale, w.x, w.covariance)
