"""The standard error of a mean, a probability or a quantile at one checkpoint."""

import math

import numpy as np

from sa_toolkit.verify.quantities import QuantitySample

_REACH = 2  # binomial standard deviations between a quantile and each end of its interval


def quantile_ranks(runs: int, probability: float) -> tuple[int, int, int]:
    """The ranks, from 1, of a lower limit, a quantile and an upper limit. Limits may not exist."""
    rank = max(1, math.ceil(probability * runs))
    reach = max(1, round(_REACH * math.sqrt(runs * probability * (1 - probability))))
    return rank - reach, rank, rank + reach


def quantile_error(low: float, high: float, runs: int, probability: float) -> float:
    """A quantile's standard error, from the length of its interval. With too few runs it is inf."""
    first, _, last = quantile_ranks(runs, probability)
    if first < 1 or last > runs or high == np.inf:
        return np.inf
    return (high - low) * math.sqrt(runs * probability * (1 - probability)) / (last - first)


def estimate_at(found: QuantitySample, checkpoint: int) -> tuple[float, float]:
    """The quantity at the checkpoint with this index, and its standard error."""
    values, runs = found.values[:, checkpoint], len(found.values)
    if found.probability is not None:
        ranks = np.clip(quantile_ranks(runs, found.probability), 1, runs)
        low, value, high = np.sort(values)[ranks - 1]
        return value, quantile_error(low, high, runs, found.probability)
    with np.errstate(all="ignore"):
        deviations = values - (mean := values.mean())
        scale = np.abs(deviations).max() or 1  # the squares of huge values would overflow
        return mean, scale * np.sqrt(((deviations / scale) ** 2).mean() / (runs - found.is_mean))
