from contextlib import suppress

import numpy as np
import pytest
from scipy import special, stats

import sa_toolkit as sa

TURNING = np.array([[1.0, 2.0], [-2.0, 0.5]])


def roots(count, fun, x0, **options):
    def one(seed):
        rng = np.random.default_rng([seed, 1])
        return sa.find_root(fun, x0, rng=seed, args=(rng,), **options)

    return [one(seed) for seed in range(count)]


@pytest.mark.parametrize(
    "fun, x0, best, options",
    [
        (lambda x, r: 2 - x + r.normal(), 0, 2, {"bounds": (-5, 5), "tol": 0.1}),
        (lambda x, r: np.exp(x) + r.normal(), 0, np.log(20), {"target": 20, "tol": 0.01}),
        (lambda x, r: r.normal(50, 5) > x[0], 0, 50, {"target": 0.5, "tol": 1}),
        (lambda x, r: r.logistic() < x[0], 0, np.log(3), {"target": 0.75, "tol": 0.3}),
        (lambda x, r: TURNING @ x + r.normal(size=2), [3, 1], 0, {"tol": 0.1}),
        (lambda x, r: x * [1, -3] + r.normal(size=2), [3, 1], 0, {"tol": 0.1}),
    ],
    ids=["falling", "target", "far median", "quartile", "turning", "saddle"],
)
@pytest.mark.slow
def test_the_root_is_within_its_radius(fun, x0, best, options):
    results = roots(20, fun, x0, **options)
    false = sum(np.linalg.norm(result.x - best) > result.radius for result in results)
    assert false <= stats.binom.ppf(0.99, 20, 0.05)
    assert sum(result.success for result in results) >= 17


@pytest.mark.parametrize("sd", [0, 0.1])
def test_a_root_that_is_not_in_the_box_is_reported(sd):
    def field(x, rng):
        return 0.6 * special.expit(x) - 0.8 + sd * rng.normal()

    for result in roots(3, field, 0, bounds=(-5, 5)):
        assert (result.success, result.radius) == (False, np.inf)
        assert "no root in the box" in result.message


@pytest.mark.parametrize("field", [lambda x: 2 - x, lambda x: 0.6 * special.expit(x) - 0.8])
def test_robbins_monro_claims_nothing_at_a_wall(field):
    result = sa.minimize(field, 0, "robbins-monro", bounds=(-5, 5), tol=0.1, maxiter=500, rng=0)
    assert not result.success or abs(field(result.x)) < 0.1


def test_a_roots_checkpoint_keeps_its_target(tmp_path):
    sa.find_root(np.exp, 0, target=20, maxfev=30, checkpoint=tmp_path / "root", rng=0)
    result = sa.Optimizer.load(tmp_path / "root").resume(maxfev=500).run(np.exp)
    assert result.x == pytest.approx(np.log(20), abs=1e-6)


@pytest.mark.parametrize(
    "fun, sd, x0, tol, bounds",
    [
        (lambda x: x @ x, 1.0, np.ones(3), 0.02, None),
        (lambda x: np.sum(np.exp(x) - x), 0.05, np.ones(2), 0.013, None),
        (lambda x: x @ x, 0.3, [2, 2], 0.012, [(1, 3), (-3, 3)]),
    ],
    ids=["quadratic", "skewed", "on a bound"],
)
@pytest.mark.slow
def test_a_forecast_is_within_a_factor_of_two(fun, sd, x0, tol, bounds):
    noise = np.random.default_rng(0)

    def run(seed, **options):
        options = {"bounds": bounds, "rng": seed, **options}
        return sa.minimize(lambda x: fun(x) + sd * noise.normal(), x0, **options)

    foreseen = [sa.forecast(run(seed, maxfev=1500), tol=tol).measurements for seed in range(3)]
    taken = [run(seed, tol=tol, maxfev=200_000).nfev for seed in range(5, 10)]
    assert min(taken) > 4000
    assert 0.5 < np.median(foreseen) / np.median(taken) < 2


@pytest.mark.slow
def test_a_forecast_for_a_loose_tolerance_allows_for_ruling_out_a_kink_behind_a_skew():
    def run(seed, **options):
        noise = np.random.default_rng(seed)
        options |= {"bounds": [(-1, 1.5)] * 3, "rng": seed}
        return sa.minimize(
            lambda x: np.sum(x**2 + x**3 / 4) + noise.normal() / 2, np.ones(3), **options
        )

    # The costs range from 700 to over 3,000, so the median of 80 has a standard error of 8%.
    taken = [run(seed, tol=0.3, maxfev=3000).nfev for seed in range(80)]
    foreseen = [sa.forecast(run(seed, maxfev=600), 0.3).measurements for seed in range(100, 109)]
    assert 1 / 2 < np.median(foreseen) / np.median(taken) < 2


@pytest.mark.parametrize("bounds, pilots", [(None, 1), ([(1, 3), (-3, 3)], 5)])
@pytest.mark.slow
def test_a_forecast_allows_for_common_random_numbers(bounds, pilots):
    def fun(x, seed):
        rng = np.random.default_rng(seed)
        return np.sum((x - rng.normal(size=2)) ** 2) + 10 * rng.normal()

    def run(seed, **options):
        options |= {"bounds": bounds, "common_random_numbers": True}
        return sa.minimize(fun, [2, 2], rng=seed, **options)

    taken = [run(seed, tol=0.12, maxfev=50_000).nfev for seed in range(3)]
    foreseen = [sa.forecast(run(3 + i, maxfev=1500), 0.12).measurements for i in range(pilots)]
    assert 0.5 < np.median(foreseen) / np.median(taken) < 2


@pytest.mark.slow
def test_a_forecast_says_if_the_pilot_may_have_met_a_kink():
    noise = np.random.default_rng(0)
    smooth, kinked = (
        sa.minimize(
            lambda x, k=k: x @ x + k * abs(x[0]) + noise.normal() / 20, [1], maxfev=600, rng=0
        )
        for k in (0, 1)
    )
    assert not sa.forecast(smooth, tol=0.01).caveat
    assert "kink" in str(sa.forecast(kinked, tol=0.01))


@pytest.mark.slow
def test_a_forecast_says_if_the_pilot_was_still_widening_its_probes():
    noise = np.random.default_rng(0)
    optimizer, caveats = sa.Optimizer([1, 2], rng=0), []
    for budget in (150, 200, 250, 1300):
        pilot = optimizer.resume(maxfev=budget).run(lambda x: x @ x + noise.normal())
        with suppress(sa.AssumptionError):
            caveats.append(sa.forecast(pilot, tol=0.1).caveat)
    assert "widening" in caveats[0] and not caveats[-1]


@pytest.mark.slow
def test_a_quantile_in_a_tail_costs_what_was_foreseen():
    def trial(x, rng):
        return rng.exponential() < x[0]

    found = roots(9, trial, 1, target=0.9, tol=0.15, maxfev=50_000)
    pilots = roots(5, trial, 1, target=0.9, maxfev=2000)
    taken = np.median([result.nfev for result in found])
    assert sum(abs(result.x[0] - np.log(10)) > 0.15 for result in found) <= 1
    assert taken < 7 * (1.96 * 0.3 / 0.1 / 0.15) ** 2  # what trials at the quantile itself need
    assert 0.5 < np.median([sa.forecast(p, 0.15).measurements for p in pilots]) / taken < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun, options, words",
    [
        (lambda x: x @ x, {"maxfev": 20}, "pilot longer"),
        (lambda x: 0.0, {"maxfev": 2000}, "pilot"),
        (lambda x: x @ x, {"maxfev": 500, "integrality": True}, "integer"),
    ],
)
def test_a_pilot_that_saw_no_bowl_gives_no_number(fun, options, words):
    noise = np.random.default_rng(0)
    pilot = sa.minimize(lambda x: fun(x) + noise.normal(), [1, 2], rng=0, **options)
    with pytest.raises(sa.AssumptionError, match=words):
        sa.forecast(pilot, tol=0.01)
