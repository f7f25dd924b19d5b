import numpy as np
import pytest

import sa_toolkit as sa
from sa_toolkit.diagnostics import path_conditions, trend


def size(vector):
    return np.abs(vector).max()


def slow_window(e, a, n, horizon):
    inside = [k for k in range(n, len(a)) if a[n : k + 1].sum() <= horizon]
    if not inside or inside[-1] == len(a) - 1:
        return np.nan
    return max(size(a[n : k + 1] @ e[n : k + 1]) for k in inside)


def slow_slope(e, a, n, horizon):
    if a[n:].sum() < 8 * horizon:
        return np.nan
    return max(size(a[n:k] @ e[n:k]) / (a[n:k].sum() + horizon) for k in range(n + 1, len(a) + 1))


def slow_decomposition(e, a, horizon):
    g, first = np.full_like(e, np.nan), 0
    for k in range(1, len(a) + 1):
        if a[first:k].sum() >= horizon:
            g[first:k], first = np.average(e[first:k], axis=0, weights=a[first:k]), k
    rest = np.cumsum(a[:, None] * (e - g), axis=0)
    return np.maximum(np.abs(g).max(axis=1), np.abs(rest).max(axis=1) / horizon)


@pytest.mark.parametrize("seed", range(12))
def test_every_statistic_equals_the_obvious_loop(seed):
    rng = np.random.default_rng(seed)
    count, horizon = rng.integers(40, 90), rng.uniform(0.1, 1.5)
    a = rng.uniform(0.01, 0.9, count) ** rng.uniform(1, 3)
    drift = np.linspace(1, -1, count)[:, None] * (seed % 3 - 1)  # concave sums make long hulls
    runs = rng.normal(size=(2, count, 1 + seed % 3)) * (seed % 4 > 0) + drift
    found, short = path_conditions(runs, a, horizon=horizon), horizon / 8
    for run, e in enumerate(runs):
        growth = np.cumprod(1 / (1 - a))
        average = np.cumsum((a * growth)[:, None] * e, axis=0) / growth[:, None]  # Definition 1
        expected = {
            "C1": [slow_window(e, a, n, horizon) for n in range(count)],
            "C2": [slow_window(e, a, n, short) / short for n in range(count)],
            "C3": [slow_slope(e, a, n, horizon) for n in range(count)],
            "C4": slow_decomposition(e, a, horizon),
            "C5": np.abs(average).max(axis=1),
        }
        for name, values in expected.items():
            np.testing.assert_allclose(found.statistics[name][run], values, atol=1e-12)
        np.testing.assert_allclose(found.average[run], average, atol=1e-12)


def test_a_window_that_the_steps_fill_exactly_is_whole():
    found = path_conditions(np.ones(200), 0.1, horizon=1)
    np.testing.assert_allclose(found.statistics["C1"][:190], 1)


K = np.arange(1, 20_001)[:, None]
NOISE = np.random.default_rng(0).standard_normal((8, len(K), 1))


@pytest.mark.parametrize("exponent", [0.6, 1])
@pytest.mark.parametrize(
    ("sequence", "reading"),
    [
        (NOISE, "falls"),
        (NOISE * K**0.1, "falls"),
        ((-1.0) ** K, "falls"),
        (K**-0.3, "falls"),
        (0 * K, "falls"),
        (NOISE + 1, "persists"),
        (NOISE * K**0.5, "persists"),
        (1 + 0 * K, "persists"),
    ],
)
def test_readings(sequence, reading, exponent):
    assert path_conditions(sequence, sa.PowerGain(1, exponent)).reading == reading


def test_a_long_path_does_not_overflow_as_the_printed_products_do():
    assert path_conditions(np.ones(200_000), 0.5).average[-1] == 1


@pytest.mark.parametrize("count", [1, 2, 10])
def test_a_short_path_is_unclear_and_says_what_it_is_worth(count):
    found = path_conditions(np.ones(count), 0.1)
    assert found.reading == "unclear" and "not proof" in repr(found)


def test_a_trend_recovers_the_exponent():
    found = trend(3 * K[:, 0] ** -0.4)
    assert found.exponent == pytest.approx(-0.4, abs=1e-3) and found.reading == "falls"
    assert trend(np.where(K[:, 0] > 5000, np.inf, 1)).reading == "persists"


@pytest.mark.parametrize(
    ("sequence", "steps", "horizon"),
    [
        ([], 0.1, None),
        ([1, np.nan], 0.1, None),
        ([1, 2], [0.1, 0.1, 0.1], None),
        ([1, 2], [0.1, 0], None),
        ([1, 2], 0.1, 0),
        ([1e308, 1e308], 1, None),
        (np.ones((2, 2, 2, 2)), 0.1, None),
    ],
)
def test_bad_input_is_refused(sequence, steps, horizon):
    with pytest.raises(sa.InputError):
        path_conditions(sequence, steps, horizon=horizon)
