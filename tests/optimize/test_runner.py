"""Workers, batches, time limits and the log."""

import csv
import multiprocessing
import os
import pickle
import random
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import sa_toolkit as sa
from sa_toolkit.optimize.run import runner
from sa_toolkit.optimize.run.workers import Portable


def objective():
    """A local function, as a worker can rebuild it. Its noise depends only on its arguments."""

    def measure(x, seed=0):
        noise = np.random.default_rng([seed, *np.frombuffer(x.tobytes(), np.uint32)]).normal()
        return float((x - 1) @ (x - 1) + noise / 20)

    return measure


measure = objective()


def outcome(result):
    return result.x.tolist(), result.fun, result.radius, result.nfev, result.history.value.tolist()


def rows_of(log):
    with log.open(newline="") as stream:
        return list(csv.DictReader(stream))


OPTIONS = [{}, {"method": "spsa"}, {"common_random_numbers": True, "on_failure": "skip"}]


@pytest.mark.parametrize("options", OPTIONS)
def test_threads_and_batches_give_the_serial_result(options):
    def run(fun, **more):
        path = []
        result = sa.minimize(
            fun, [0, 0], maxfev=150, rng=0, callback=path.append, **options, **more
        )
        return outcome(result), np.array(path).tolist()

    def uneven(x, **seed):
        time.sleep(random.random() / 500)
        return measure(x, **seed)

    def batched(points, seed=None):
        sizes.append(len(points))
        return [measure(x, s) for x, s in zip(points, seed or [0] * len(points), strict=True)]

    sizes, serial = [], run(measure)
    with ThreadPoolExecutor(5) as threads:
        assert run(uneven, workers=threads) == serial
    assert run(batched, vectorized=True) == serial
    assert sum(sizes) == serial[0][3] > 2 * len(sizes)


def test_a_batch_may_return_values_and_gradients():
    def run(fun, **more):
        return outcome(sa.minimize(fun, [3, 2], jac=True, maxiter=30, rng=0, **more))

    batched = run(lambda rows: ((rows**2).sum(axis=1), 2 * rows), vectorized=True)
    assert batched == run(lambda x: ((x**2).sum(), 2 * x))


@pytest.mark.slow
def test_processes_give_the_serial_result():
    serial = sa.minimize(measure, [0, 0], maxfev=150, rng=0)
    assert outcome(sa.minimize(measure, [0, 0], maxfev=150, rng=0, workers=3)) == outcome(serial)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        own = sa.minimize(measure, [0, 0], maxfev=150, rng=0, workers=pool)
    assert outcome(own) == outcome(serial)


@pytest.mark.slow
def test_dask_gives_the_serial_result_and_its_lost_workers_are_failures():
    import dask
    from distributed import Client

    def fatal(x):
        return os._exit(1) if not x.any() else local(x)  # Only the first point is the start.

    local, options = objective(), {"maxfev": 60, "rng": 0, "on_failure": "skip"}
    place = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        Client(n_workers=1, threads_per_worker=1, **place) as client,
    ):
        found = sa.minimize(measure, [0, 0], workers=client.get_executor(), **options)
        assert outcome(found) == outcome(sa.minimize(measure, [0, 0], **options))
        found = sa.minimize(fatal, [0, 0], workers=client.get_executor(), **options)
        assert found.nfev == 60 and 0 < found.failures < 20 and "worker died" in found.message


@pytest.mark.slow
def test_a_worker_that_dies_is_one_failed_measurement(tmp_path):
    def fun(x, dies):
        if not x.any():
            return os._exit(1) if dies else np.nan
        time.sleep(0.01)
        return local(x)

    local, log = objective(), tmp_path / "calls.csv"
    options = {"maxfev": 60, "rng": 0, "on_failure": "skip"}
    result = sa.minimize(fun, [0, 0], args=True, workers=2, log=log, **options)
    serial = sa.minimize(fun, [0, 0], args=False, **options)
    np.testing.assert_equal(outcome(result), outcome(serial))
    assert result.failures == 1
    assert [row["failure"] for row in rows_of(log) if row["value"] == "nan"] == ["the worker died"]

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        broken = sa.minimize(fun, [0, 0], args=True, workers=pool, **options)
    assert broken.status == 4 and "resume the run with a new one" in broken.message
    assert broken.optimizer.run(measure).nfev == 60


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="workers watch their parent only on POSIX")
def test_workers_end_with_a_parent_that_is_killed():
    fun = "lambda x: print(flush=True) or time.sleep(100)"
    code = f"import time, sa_toolkit as sa; sa.minimize({fun}, [0], workers=2)"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline()
        parent.kill()
        parent.wait()
        parent.communicate(timeout=50)  # It returns when no worker holds the pipe open.


GLOBAL_NOISE = np.random.default_rng(0)


def closures():
    generator, plain = np.random.default_rng(0), random.Random(0)
    draw = generator.normal

    class Simulator:
        def __init__(self):
            self.state = np.random.RandomState(0)

        def __call__(self, x):
            return self.state.normal()

    return [
        lambda x: generator.normal(),
        lambda x: draw(),
        lambda x, r=plain: r.gauss(0, 1),
        Simulator(),
    ]


@pytest.mark.parametrize("fun", [*closures(), lambda x: sum(GLOBAL_NOISE.normal() for _ in "a")])
def test_copies_of_a_function_draw_independent_noise(fun):
    sent = pickle.dumps(Portable(fun, (0, 0)))
    draws = [pickle.loads(sent)(number, None, {}) for number in (0, 1, 2, 1)]
    assert len(set(draws)) == 3 and draws[1] == draws[3]


@pytest.mark.slow
def test_noise_from_generators_does_not_depend_on_the_number_of_processes(tmp_path):
    def run(workers):
        random.seed(0)
        own, log = np.random.RandomState(0), tmp_path / f"{workers}.csv"

        def fun(x):
            return own.normal() + np.random.normal() + random.random()  # noqa: NPY002

        sa.minimize(fun, [0, 0], maxfev=40, rng=0, workers=workers, log=log)
        return {row["value"] for row in rows_of(log)}

    assert len(values := run(2)) == 40 and values == run(3)


@pytest.mark.parametrize("fault", ["exception", "nan", "callback"])
def test_calls_under_way_are_kept_when_a_run_is_cut_short(fault, tmp_path):
    calls, log, checkpoint = [], tmp_path / "calls.csv", tmp_path / "run.json"

    def fun(x):
        calls.append(x)
        if x is calls[min(20, len(calls) - 1)] and len(calls) > 20 and fault != "callback":
            return np.nan if fault == "nan" else 1 / 0
        time.sleep(0.005)
        return measure(x)

    def callback(x):
        if fault == "callback" and len(calls) > 20:
            raise StopIteration

    options = {"maxiter": 40, "rng": 0, "error_bar": False}
    with ThreadPoolExecutor(4) as threads:
        try:
            more = {"workers": threads, "log": log, "checkpoint": checkpoint, "callback": callback}
            result = sa.minimize(fun, [0, 0], **options, **more)
        except ZeroDivisionError as error:
            result = error.partial_result
    assert result.status == {"exception": 4, "nan": 2, "callback": 99}[fault]
    assert result.nfev == len(calls) == len(rows_of(log)) + (fault == "exception")
    resumed = sa.Optimizer.load(checkpoint).run(measure, log=log)
    serial = sa.minimize(measure, [0, 0], **options)
    assert resumed.x.tolist() == serial.x.tolist()
    assert resumed.nfev == serial.nfev + (fault != "callback")
    assert int(rows_of(log)[-1]["measurement"]) == resumed.nfev


@pytest.fixture
def clock(monkeypatch):
    """Replaces the runner's clock by one that only the objective advances."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(runner, "time", clock)
    return clock


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "spsa"])
@pytest.mark.parametrize("slowing", [0, 0.001, -0.0002])
def test_a_time_limit_ends_a_run_normally(method, slowing, clock, tmp_path):
    def fun(x):
        clock.now += 1 + slowing * clock.now
        return (x - 1) @ (x - 1) + noise.normal(0, 0.05)

    noise = np.random.default_rng(0)
    result = sa.minimize(fun, [0, 0], method, max_time=2400, rng=0, checkpoint=tmp_path / "run")
    assert 0.97 * 2400 < clock.now < 1.02 * 2400
    assert result.success and result.message.startswith("The time was used")
    assert abs(result.fun - (result.x - 1) @ (result.x - 1)) < 4 * result.fun_error < 0.05
    if method is None or slowing <= 0:  # Otherwise time ran out before SPSA's error bar began.
        assert np.linalg.norm(result.x - 1) < result.radius < np.inf
    longer = sa.Optimizer.load(tmp_path / "run").run(fun, max_time=300)
    assert longer.success and longer.nfev > result.nfev


def test_the_first_limit_to_be_met_is_reported(clock):
    def fun(x):
        clock.now += 1
        return measure(x)

    timed = sa.minimize(fun, [0, 0], maxfev=100, max_time=150, rng=0)
    assert outcome(timed) == outcome(plain := sa.minimize(measure, [0, 0], maxfev=100, rng=0))
    assert timed.message == plain.message
    missed = sa.minimize(fun, [0, 0], maxfev=1000, max_time=50, tol=1e-4, rng=0)
    assert missed.status == 1 and "raise max_time" in missed.message
    assert sa.minimize(fun, [0, 0], max_time=1e-3, rng=0).success


def test_the_log_has_each_measurement_as_soon_as_it_is_made(tmp_path):
    calls, log = [], tmp_path / "logs" / "calls.csv"

    def fun(p, seed):
        assert len(rows_of(log)) == len(calls)
        calls.append([len(calls) + 1, p["=rate"], p["b"], seed, value := p["b"] / 3 - p["=rate"]])
        return value

    options = {"log_scale": "=rate", "maximize": True, "common_random_numbers": True, "log": log}
    sa.minimize(fun, {"=rate": 0.1, "b": 2}, maxfev=30, **options)
    rows = rows_of(log)
    assert list(rows[0]) == ["measurement", "'=rate", "b", "seed", "value", "failure"]
    assert [[float(cell) for cell in row.values() if cell] for row in rows] == calls


def test_a_log_is_continued_and_never_overwritten(tmp_path):
    log = tmp_path / "calls.csv"
    log.write_text("measurement,x[0],value,failure\n1,0.5,2.0,\n2,0.")
    sa.minimize(measure, [0], maxfev=3, log=log)
    assert [row["measurement"] for row in rows_of(log)] == ["1", "2", "1", "2", "3"]
    before = log.read_bytes()
    with pytest.raises(sa.InputError, match="not a log of these parameters"):
        sa.minimize(measure, [0, 0], maxfev=3, log=log)
    assert log.read_bytes() == before


def test_the_progress_bar_shows_the_count_and_the_radius(capsys):
    sa.minimize(measure, [0, 0], maxfev=300, rng=0)
    assert not capsys.readouterr().err
    result = sa.minimize(measure, [0, 0], maxfev=300, rng=0, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert "300/300" in last and f"radius={result.radius:.3g}" in last


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"workers": 0}, "number of processes"),
        ({"workers": map}, "get_executor"),
        ({"workers": 2, "vectorized": True}, "leave out workers"),
        ({"workers": 2, "args": threading.Lock()}, "cannot be sent"),
        ({"vectorized": True}, "one for each row"),
        ({"max_time": 0}, "max_time"),
        ({"log": 3}, "Cannot open the log"),
        ({"log": "."}, "Cannot open the log"),
        ({"log": "unused.csv", "x0": {"value": 1}}, "rename that parameter"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(sa.InputError, match=words):
        sa.minimize(lambda *_: 0.0, **{"x0": [0, 0]} | options)


@pytest.mark.parametrize("method", [None, "spsa"])
def test_a_callback_may_extend_the_budget_while_workers_measure(method):
    def run(workers):
        optimizer = sa.Optimizer([0, 0], method, maxiter=20, rng=0, error_bar=False)

        def extend(x):
            if optimizer.nit == 7:
                optimizer.resume(maxiter=40)

        return optimizer.run(measure, workers=workers, callback=extend)

    with ThreadPoolExecutor(4) as threads:
        result = run(threads)
    assert result.nit == 40 and outcome(result) == outcome(run(1))
