"""Users' code that branches, compiled by Numba, against the same code in plain Python."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numba
import numpy as np
import pytest

import sa_toolkit as sa

pytestmark = [pytest.mark.filterwarnings("error::sa_toolkit.TracingWarning"), pytest.mark.slow]
BOWL = sa.Problem.quadratic(np.diag([1.0, 2, 3]), sa.Noise(0.3))
DATA = np.random.default_rng(0).normal(size=(50, 3))


def kesten(run, step):
    gradient = run.gradient(run.x)
    if gradient @ run.last < 0:
        run.turns += 1
    run.last = gradient
    run.x = run.x - step / (1 + run.turns) * gradient


def is_better(value, other):
    return value < other


def search(run, scales, tries, width):
    """It keeps arrays that it later assigns over, and writes into its state in place."""
    before = run.x
    for _ in range(tries):
        run.x = before + run.radius * width * scales * run.direction() * run.rng.normal()
        values = run.measure(np.stack((run.x, before)))
        if is_better(values[0], values[1]):
            run.recent[run.rng.integers(2)] = run.x
            run.radius *= 1.1
            break
        run.x = before
    run.x -= 0.01 * run.recent[0]


def backtracking(run, step, width):
    delta = run.signs() * run.direction()
    slope, value = run.difference(delta, width) / (2 * width), run.probe(delta, 0.0)
    while step > 0.01 and run.measure(run.x - step * slope * delta) > value:
        step /= 2
    run.descend(step, delta, slope)
    if run.k % 5 == 0:
        run.descend(0.01, run.differences(width))


def armijo(run, step):
    """A line search on the batch of its gradient, between draws of its own."""
    value, gradient = run.measure(run.x), run.gradient(run.x)
    while (
        step > 0.01
        and run.measure(run.x - step * gradient) > value - step * gradient @ gradient / 2
    ):
        step *= run.rng.uniform(0.3, 0.7)
    run.x = run.x - step * gradient + 0.01 * run.rng.integers(3)


def huber(x):
    size = np.sqrt(np.sum((x - DATA[0]) ** 2))
    if size < 1:
        return size**2 / 2
    return size - 0.5


def batch_loss(x, rng, data):
    rows = rng.integers(len(data), size=4)
    return np.mean((data[rows] @ x - rng.exponential()) ** 2)


def rejection(x, rng, data):
    noise = rng.normal()
    while noise > 1:
        noise = rng.normal()
    return np.sum((x - data[rng.choice(len(data))]) ** 2) + noise * rng.choice([0.1, 0.2])


def switch(state, x, rng):
    if x[0] > 0:
        return rng.choice(3, p=np.array([0.5, 0.25, 0.25]))
    return (state + 1) % 3


KESTEN = sa.CustomMethod(kesten, {"last": np.zeros, "turns": 0}, step=0.5)
SEARCH = sa.CustomMethod(
    search,
    {"radius": 1, "recent": np.zeros((2, 3))},
    sa.ZigZag(),
    scales=sa.Constant([1, 2, 0.5]),
    tries=3,
    width=sa.ValueWidth(0.2),
)
BACKTRACKING = sa.CustomMethod(backtracking, None, sa.Hadamard(), step="1/k**0.3", width=0.3)
HUBER = sa.Problem.from_function(huber, 3, sa.Noise(0.1, law="laplace"), domain=sa.Box(-1, 2))
REJECTION = sa.Problem.from_sampler(rejection, 3, args=(DATA,))
CHAIN = sa.Problem.from_sampler(lambda x, rng, s, d=DATA: x - d[s], 3, state=0, transition=switch)
COMMON = {"common_random_numbers": True}
CASES = {
    "kesten": (BOWL, KESTEN),
    "kesten, compiled by its user": (BOWL, KESTEN.replace(rule=numba.njit(kesten))),
    "search": (BOWL.replace(noise=sa.Noise(0.1, correlation=0.5)).drifting(sd=0.01), SEARCH),
    "a rule and an objective": (HUBER, BACKTRACKING),
    "a rule and a traced sampler": (
        sa.Problem.from_sampler(batch_loss, 3, args=(DATA,)),
        BACKTRACKING.replace(perturbation=None, step=0.05),
    ),
    "common draws for values and gradients": (
        sa.Problem.from_sampler(batch_loss, 3, sa.Noise(0.01), args=(DATA,), **COMMON),
        sa.CustomMethod(armijo, step=1.0),
    ),
    "common draws for a sampler that branches": (
        sa.Problem.from_sampler(rejection, 3, sa.Noise(0.01), args=(DATA,), **COMMON),
        BACKTRACKING.replace(perturbation=None, step=0.05),
    ),
    "a sampler": (REJECTION, sa.SPSA(0.02, 0.5)),
    "a transition": (CHAIN, sa.RobbinsMonro(0.1)),
}


@pytest.mark.parametrize("name", CASES)
def test_compiled_code_gives_the_runs_of_plain_python(name):
    options = {"rng": 5, "averaging": sa.Averaging(), "monitors": [sa.Trace()]}
    compiled = sa.simulate(*CASES[name], 1.0, 25, 6, **options)
    with pytest.warns(sa.TracingWarning, match="as plain Python"):
        plain = sa.simulate(*CASES[name], 1.0, 25, 6, engine="lanes", **options)
    assert compiled.engine == "numba" and plain.final.std(axis=0).all()
    np.testing.assert_allclose(compiled.averages, plain.averages, atol=1e-11)
    np.testing.assert_array_equal(compiled.measurements, plain.measurements)
    for part, expected in plain.monitored[0].items():
        np.testing.assert_allclose(compiled.monitored[0][part], expected, atol=1e-10)


def test_the_same_bits_on_threads_on_workers_and_in_a_sweep():
    expected = sa.simulate(BOWL, KESTEN, 1.0, 200, 9, rng=0, threads=1).iterates
    cases = [(BOWL, KESTEN.replace(step=0.2)), (BOWL, KESTEN)]
    other, swept = sa.sweep(cases, 1.0, 200, 9, rng=0, threads=3)
    np.testing.assert_array_equal(swept.iterates, expected)
    assert (other.final != swept.final).all()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        found = sa.simulate(BOWL, KESTEN, 1.0, 200, 9, rng=0, executor=executor)
    np.testing.assert_array_equal(found.iterates, expected)


def test_weights_quantities_and_the_last_state_are_those_of_plain_python():
    def turns(x, state):
        return state["turns"] + x[0]

    options = {"averaging": sa.Averaging(weights="k"), "quantities": [turns], "rng": 0}
    compiled = sa.simulate(BOWL, KESTEN, 1.0, 40, 3, **options)
    with pytest.warns(sa.TracingWarning):
        plain = sa.simulate(BOWL, KESTEN, 1.0, 40, 3, engine="lanes", **options)
    assert compiled.engine == "numba" and plain.state["turns"].all()
    np.testing.assert_array_equal(compiled.state["turns"], plain.state["turns"])
    np.testing.assert_allclose(compiled.averages, plain.averages)
    np.testing.assert_allclose(*(next(iter(one.quantities.values())) for one in (compiled, plain)))


def far_index(run):
    if run.k > 70:
        run.x[run.k] = 0.0


def far_entry(x):
    if x[0] < 0.3:
        return x[int(1e6)]
    return x[0]


def test_an_index_out_of_bounds_is_an_error_with_its_line():
    with pytest.raises(sa.InputError, match=r"IndexError.*run.x\[run.k\] = 0.0"):
        sa.simulate(BOWL, sa.CustomMethod(far_index), 1.0, 99, 2)
    with pytest.raises(sa.InputError, match=r"IndexError.*return x\[int"):
        sa.simulate(sa.Problem.from_function(far_entry, 3), sa.FDSA(0.01, 0.01), 1.0, 99, 2)


def test_a_rule_that_numba_compiles_to_something_else_runs_as_python():
    def overflows(run):
        if run.k > 0:
            run.x = run.x * 0 + (run.k + 1) ** 70 / (run.k + 1.0) ** 70

    with pytest.warns(sa.TracingWarning, match="as plain Python.*its compiled form"):
        runs = sa.simulate(BOWL, sa.CustomMethod(overflows), 0.0, 9, 2)
    np.testing.assert_allclose(runs.final, 1)


def test_a_rule_that_numba_cannot_compile_runs_as_python():
    def looks_up(run, table={True: 0.5, False: 2.0}):  # noqa: B006
        run.x = run.x * table[bool(run.x[0] > 1)]

    with pytest.warns(sa.TracingWarning, match="as plain Python"):
        runs = sa.simulate(BOWL, sa.CustomMethod(looks_up), 3.0, 3, 2)
    assert runs.engine == "lanes" and (runs.final == 1.5).all()


def test_the_source_shows_the_rule():
    assert "if gradient @ run.last < 0:" in sa.source(BOWL, KESTEN)
