"""What each heuristic of the default method contributes, on the tuning problems.

Run `python benchmarks/optimizer/ablation.py [--seeds N] [GROUP ...]`; it needs the `benchmark`
extra, and a system that can fork. Each run is made with every heuristic, and again without each one
in turn, on the same noise. Each has a process of its own, because COCO's noise takes no seed.
"""

import argparse
import copy
import multiprocessing.connection
import pkgutil
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from problems.cases import Case
from problems.losses import losses
from problems.nonsmooth import nonsmooth
from problems.roots import Root, roots
from problems.simulators import simulators
from problems.tuning import tuning
from tabulate import tabulate
from tqdm import tqdm

import sa_toolkit as sa
from sa_toolkit.optimize.local.trust_region import _Controller, size_factor

PER_VARIABLE, LONGEST = 600, 5000  # measurements
PER_VARIABLE_WITH_TOL, LONGEST_WITH_TOL = 2500, 8000
MOST_RATIO = 10  # a run's ratio counts as at most this, either way
IDLE = _Controller(np.inf, 1, 0)
REGION = "local.trust_region:"


def size_as_if_independent(model: Any, *rest: Any) -> float:
    model = copy.copy(model)
    model.problem = replace(model.problem, common_random_numbers=False)
    return size_factor(model, *rest)


# Each heuristic, with the values of constants that switch it off.
WITHOUT: dict[str, dict[str, dict[str, Any]]] = {
    "values": {
        "variance inflation": {REGION + "_INFLATION": IDLE},
        "nonlinearity": {REGION + "_NONLINEARITY": IDLE},
        "expansion for curvature": {REGION + "_EXPANSIONS": ()},
        "growing noise": {f"{REGION}_{n}_NOISE_GROWTH": np.inf for n in ("HOLD", "MAX")},
        "a kink not ruled out": {REGION + "_UNEXCLUDED_KINK_FACTOR": 0},
        "a detected kink": {REGION + "_KINK": IDLE},
        "lack of fit": {REGION + "_LACK_OF_FIT": IDLE},
        "the incumbent": {f"default.incumbent:_{n}_Z": np.inf for n in ("PREFER", "CLEAR")},
        "the search for an oblique kink": {"kinks.hinge_fit:_MIN_DIM": np.inf},
        "the allowance for many kinks": {
            "kinks.bias_allowance:roughness_allowance": lambda model, known, z: (known, 0.0)
        },
    },
    "roots": {
        "variance inflation": {REGION + "_INFLATION": IDLE},
        "nonlinearity": {REGION + "_NONLINEARITY": IDLE},
        "a field's kink": {REGION + "_FIELD_KINK": IDLE._replace(min_factor=0.7)},
        "the Jacobian's error": {REGION + "_JACOBIAN_ERROR": 1e-300},
        "contracted sets": {"surface.design:_CONTRACTION": 1.0},
        "the allowance for a kink": {"kinks.bias_allowance:field_kink_bias": lambda model: 0.0},
    },
    "common": {
        "the least round": {"local.newton:_COMMON_NOISE_ROUND": 0},
        "the exception for growing noise": {REGION + "size_factor": size_as_if_independent},
        "no centre points": {"surface.design:_MIN_COMMON_NOISE_RADIUS": 0},
    },
}  # fmt: skip


class Outcome(NamedTuple):
    """`gap` is the objective gap, or else the squared error. An unknown `error` is NaN."""

    gap: float
    error: float
    radius: float
    nfev: int


def minimized(case: Case, budget: int, seed: int, distance: Any = None, **options: Any) -> Outcome:
    noise = np.random.default_rng([seed, 1])

    def fun(x: np.ndarray, seed: int | None = None) -> float:
        return case.measure(x, noise if seed is None else np.random.default_rng(seed))

    end = sa.minimize(
        fun, case.x0, bounds=case.bounds, maxfev=budget, rng=seed, on_failure="skip", **options
    )
    if distance is not None:
        return Outcome(distance(end.x) ** 2, distance(end.x), end.radius, end.nfev)
    error = np.linalg.norm(end.x - case.minimum.x) if case.smooth else np.nan
    return Outcome(case.gap(end.x), error, end.radius, end.nfev)


def solved(root: Root, seed: int) -> Outcome:
    args, budget = (np.random.default_rng([seed, 1]),), PER_VARIABLE * len(root.x0)
    end = sa.find_root(root.measure, root.x0, maxfev=budget, rng=seed, args=args)
    error = np.linalg.norm(end.x - root.root)
    return Outcome(error**2, error, end.radius, end.nfev)


def runners(group: str) -> list[Callable[[int], Outcome]]:
    """For each problem of the group, a function that makes a run from a seed."""
    if group == "roots":
        return [partial(solved, root) for root in roots()]
    is_common = group == "common"
    cases = losses() + simulators() if is_common else tuning()
    cases = [c for c in cases if len(c.x0) in (2, 5) or ("bbob" not in c.name and len(c.x0) <= 12)]
    found: list[Any] = [
        partial(
            minimized, c, min(PER_VARIABLE * len(c.x0), LONGEST), common_random_numbers=is_common
        )
        for c in cases
    ]
    for case in cases:
        if case.least is None or case.smooth:
            case.minimum  # noqa: B018 (it is cached before the processes fork)
    for case, distance, tol in [] if is_common else nonsmooth("tuning"):
        budget = min(PER_VARIABLE_WITH_TOL * len(case.x0), LONGEST_WITH_TOL)
        found.append(partial(minimized, case, budget, distance=distance, tol=tol))
    return found


def outcomes(runs: list[Callable[[], Outcome]], changes: dict[str, Any]) -> np.ndarray:
    """Make each run in a forked process, with these constants changed."""

    def run(index: int) -> None:
        for name, value in changes.items():
            module, constant = f"sa_toolkit.optimize.{name}".split(":")
            getattr(pkgutil.resolve_name(module), constant)  # It must still exist.
            setattr(pkgutil.resolve_name(module), constant, value)
        found[index] = runs[index]()

    context, active = multiprocessing.get_context("fork"), []
    found = np.frombuffer(context.RawArray("d", 4 * len(runs))).reshape(-1, 4)
    for index in tqdm(range(len(runs)), leave=False, disable=None):
        while len(active := [one for one in active if one.is_alive()]) >= context.cpu_count():
            multiprocessing.connection.wait([one.sentinel for one in active])
        active.append(context.Process(target=run, args=(index,)))
        active[-1].start()
    for one in active:
        one.join()
    if not found[:, -1].all():
        raise SystemExit("A run raised an exception.")
    return found


def mean_ratio(without: np.ndarray, kept: np.ndarray) -> str:
    """The geometric mean of the finite ratios, and the standard error of its logarithm."""
    is_known = np.isfinite(without + kept) & (without + kept > 0)
    logs = np.log(np.clip(without[is_known] / kept[is_known], 1 / MOST_RATIO, MOST_RATIO))
    return f"{np.exp(logs.mean()):.2f} ± {logs.std(ddof=1) / len(logs) ** 0.5:.2f}"


def row(name: str, kept: np.ndarray, without: np.ndarray) -> list[Any]:
    """Compare the runs in which the heuristic changed the outcome."""
    acts = ~np.isclose(kept, without, rtol=0, atol=0, equal_nan=True).all(axis=1)
    pair = [Outcome(*runs[acts].T) for runs in (without, kept)]
    return [
        name,
        f"{acts.sum()} of {len(acts)}",
        mean_ratio(*(runs.gap for runs in pair)),
        mean_ratio(*(runs.nfev * runs.radius**2 for runs in pair)),
        ", ".join(str(np.isfinite(runs.radius).sum()) for runs in pair[::-1]),
        ", ".join(str((runs.error > runs.radius).sum()) for runs in pair[::-1]),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(WITHOUT)}; by default all")
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    sa.minimize(lambda x: x @ x, [1.0, 1.0], maxfev=300, rng=0)  # The forks share its imports.
    for group in options.groups or WITHOUT:
        runs = [partial(run, seed) for run in runners(group) for seed in range(options.seeds)]
        kept, rows = outcomes(runs, {}), []
        for name, changes in WITHOUT[group].items():
            rows.append(row(name, kept, outcomes(runs, changes)))
        headers = [f"{group}, without", "acts", "gap", "cost", "radii", "false radii"]
        print(tabulate(rows, headers, "github"), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
