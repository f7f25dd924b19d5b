"""Compiled maxima over windows of partial sums, for every start at once.

`sums` has the shape (runs, dim, n + 1) and begins with 0, so the terms `i` to `j - 1` add up to
`sums[..., j] - sums[..., i]`. Results have the shape (runs, n), and are maxima over coordinates.
"""

import numpy as np

from sa_toolkit.compiling import compiled
from sa_toolkit.model.checks import Array


@compiled
def largest_excursions(sums: Array, ends: np.ndarray) -> Array:
    """The largest `|sums[j] - sums[i]|` for `i <= j <= ends[i]`, in linear time.

    `ends` never decreases. So a window is the tail of a block whose extremes have been taken from
    the right, followed by a stretch whose extremes are taken as it grows.
    """
    runs, dim, _ = sums.shape
    count = len(ends)
    result = np.zeros((runs, count))
    highs, lows = np.empty(count + 1), np.empty(count + 1)
    for run in range(runs):
        for coordinate in range(dim):
            row = sums[run, coordinate]
            pivot, reached, high, low = -1, 0, 0.0, 0.0
            for i in range(count):
                if i > pivot:
                    pivot = reached = ends[i]
                    high = low = highs[pivot] = lows[pivot] = row[pivot]
                    for j in range(pivot - 1, i - 1, -1):
                        highs[j], lows[j] = max(highs[j + 1], row[j]), min(lows[j + 1], row[j])
                while reached < ends[i]:
                    reached += 1
                    high, low = max(high, row[reached]), min(low, row[reached])
                up, down = max(high, highs[i]) - row[i], row[i] - min(low, lows[i])
                result[run, i] = max(result[run, i], max(up, down))
    return result


@compiled
def steepest_slopes(sums: Array, times: Array, lead: float) -> Array:
    """The largest `|sums[j] - sums[i]| / (times[j] - times[i] + lead)` for `j > i`.

    That is the slope of a tangent to the convex hull of the later points. The hull is built from
    the right on a stack and searched by bisection, so the time is of order n log n.
    """
    runs, dim, _ = sums.shape
    count = len(times) - 1
    result = np.zeros((runs, count))
    t, y = np.empty(count + 1), np.empty(count + 1)
    for run in range(runs):
        for side in range(2 * dim):
            row, sign = sums[run, side // 2], 1.0 - 2.0 * (side % 2)
            top = -1
            for i in range(count - 1, -1, -1):
                t0, y0 = times[i + 1], sign * row[i + 1]
                while top > 0 and (y[top] - y0) * (t[top - 1] - t0) <= (y[top - 1] - y0) * (
                    t[top] - t0
                ):
                    top -= 1
                top += 1
                t[top], y[top] = t0, y0
                t0, y0 = times[i] - lead, sign * row[i]
                far, near = 0, top
                while far < near:
                    j = (far + near) // 2
                    if (y[j] - y0) * (t[j + 1] - t0) < (y[j + 1] - y0) * (t[j] - t0):
                        far = j + 1
                    else:
                        near = j
                result[run, i] = max(result[run, i], (y[far] - y0) / (t[far] - t0))
    return result


@compiled
def running_averages(terms: Array, weights: Array) -> Array:
    """`average = (1 - weight) * average + weight * term` from zero, for terms (runs, n, dim)."""
    runs, count, dim = terms.shape
    result = np.empty((runs, count, dim))
    for run in range(runs):
        for coordinate in range(dim):
            average = 0.0
            for i in range(count):
                average = (1 - weights[i]) * average + weights[i] * terms[run, i, coordinate]
                result[run, i, coordinate] = average
    return result
