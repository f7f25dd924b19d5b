"""Inputs that mislead a search: yes/no trials, drift, penalties, flat directions and peaks."""

import hashlib

import numpy as np
import pytest

import sa_toolkit as sa


def noisy(mean, sd, seed):
    rng = np.random.default_rng([seed, 1])
    return lambda x: mean(x) + sd * rng.normal()


@pytest.mark.slow
def test_a_threshold_is_found_from_few_yes_or_no_trials():
    """Trials at the root itself would give a median error of 0.003."""

    def run(seed):
        rng = np.random.default_rng([seed, 2])

        def trial(x):
            return rng.random() < 0.5 + 0.48 * (1 - np.exp(-((x[0] / 0.08) ** 3)))

        return sa.find_root(trial, 0.8, target=0.75, bounds=(0, 1), maxfev=200, rng=seed)

    results = [run(seed) for seed in range(40)]
    assert np.median([abs(result.x[0] - 0.0722) for result in results]) < 0.01
    assert not any(result.status == 6 or "no root" in result.message for result in results)


@pytest.mark.parametrize("maxfev, status", [(50, 1), (600, 6)])
def test_no_root_is_reported_only_with_evidence(maxfev, status):
    result = sa.find_root(noisy(lambda x: x[0] ** 2 + 1, 0.2, 0), 1, maxfev=maxfev, rng=0)
    assert (result.success, result.status) == (False, status)


@pytest.mark.slow
def test_a_drifting_level_does_not_send_the_search_back_to_its_start():
    for seed in range(8):
        drift = iter(0.002 * np.arange(1, 4001))
        fun = noisy(
            lambda x, d=drift: (x[0] - 1) ** 2 + 2 * (x[1] + 0.5) ** 2 + next(d), 0.05, seed
        )
        result = sa.minimize(fun, [0, 0], maxfev=4000, tol=0.01, rng=seed)
        assert np.linalg.norm(result.x - [1, -0.5]) < 0.1


@pytest.mark.slow
def test_the_remedy_for_a_penalty_is_named_and_works():
    def run(penalty, **options):
        fun = noisy(lambda x: penalty if x.sum() > 1.3 else np.sum((x - [0.6, 0.5]) ** 2), 0.02, 0)
        return sa.minimize(fun, [0, 0], maxfev=800, rng=0, **options)

    assert "on_failure='skip'" in run(1e6).message
    mended = run(np.nan, on_failure="skip")
    assert np.linalg.norm(mended.x - [0.6, 0.5]) < 0.02 and "penalty" not in mended.message
    with pytest.raises(sa.InputError, match="NaN"):
        sa.scipy_method(np.sum, [0], constraints=[{"type": "ineq", "fun": np.sum}])


@pytest.mark.parametrize(
    "mean, dim, words",
    [
        (lambda x: (x[0] - 1) ** 2, 2, "flat along x[1];"),
        (lambda x: np.sum((x[1:] - 1) ** 2), 5, "flat along x[0];"),
        (lambda x: (x[0] + 2 * x[1] - 1) ** 2 + x[2] ** 2, 3, "(x[0], x[1]) = (1, -0.5)"),
    ],
)
def test_a_flat_direction_is_named_and_gets_no_forecast(mean, dim, words):
    results = [
        sa.minimize(noisy(mean, 0.05, seed), np.zeros(dim), maxfev=300 * dim, rng=seed)
        for seed in range(5)
    ]
    named = [result for result in results if words in result.message]
    assert len(named) >= 4  # About one run in 40 ends before it can tell.
    assert not any("penalty" in result.message for result in results)
    with pytest.raises(sa.AssumptionError, match="flat"):
        sa.forecast(named[0], tol=0.05)


@pytest.mark.slow
def test_a_forecast_allows_for_the_kinks_that_a_sharp_peak_will_suggest():
    def run(seed, **options):
        rng = np.random.default_rng([seed, 1])

        def newsvendor(x):
            return 4 * x[0] - 8 * min(x[0], ((1 - rng.random()) ** (-1 / 20) - 1) ** 0.5)

        return sa.minimize(newsvendor, [0.5], bounds=(0, None), rng=seed, **options)

    for smooth, factor in ((None, 3), (True, 2)):
        pilots = [run(seed, maxfev=1000, smooth=smooth) for seed in range(3)]
        foreseen = np.median([sa.forecast(pilot, 0.02).measurements for pilot in pilots])
        taken = np.median(
            [run(s, tol=0.02, maxfev=60_000, smooth=smooth).nfev for s in range(3, 8)]
        )
        assert 1 / factor < foreseen / taken < factor


def test_noise_that_is_a_function_of_the_point_counts_in_the_values_error():
    def fun(x):
        digest = int.from_bytes(hashlib.sha256(x.tobytes()).digest()[:8])
        return x @ x + np.random.default_rng(digest).normal(0, 0.1)

    result = sa.minimize(fun, [1, 1], maxfev=400, rng=0)
    assert abs(result.fun - result.x @ result.x) < 3 * result.fun_error < 0.12
