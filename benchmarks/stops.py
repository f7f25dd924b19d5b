"""How often `minimize` is right to stop, what the stop costs, and whether `forecast` foresees it.

Run `python benchmarks/stops.py`; it needs the `benchmark` extra. The exit status is 1 if a target
is missed. The group "held_out" is for reporting only.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from optimizers import GROUPS
from optimizers_cases import Array, Case, additive
from optimizers_rivals import Trial
from tabulate import tabulate
from tqdm import tqdm

import sa_toolkit as sa

FIXED, PILOT, LONGEST = 600, 300, 6000  # measurements per variable
Rough = tuple[Case, Callable[[Array], float], float]
"""A problem, the distance to its nearest minimiser, and a tolerance."""


def _rough(
    name: str, x0: Any, mean: Any, sd: float, tol: float, distance: Any = np.linalg.norm
) -> Rough:
    return additive(name, x0, mean, sd), distance, tol


def _outside(x: Array, half: float) -> Array:
    return np.maximum(np.abs(x) - half, 0)


def rough(group: str) -> list[Rough]:
    """Kinks, plateaus, and objectives with no minimum."""
    data = np.random.default_rng(5).exponential(size=(11, 2))
    if group == "tuning":
        return [
            _rough("kink (3)", [1, 2, -1], lambda x: np.abs(x).sum(), 0.1, 0.05),
            _rough("lopsided kink (1)", [1], lambda x: max(x[0], -5 * x[0]), 0.1, 0.02),
            _rough("kink in a bowl (2)", [1, 1], lambda x: x @ x + max(x[0], 0), 0.05, 0.05),
            _rough("quartic (2)", [1, 2], lambda x: np.sum(x**4 + (x > 0) * x**4), 0.05, 0.05),
            _rough("no minimum (2)", [0, 0], lambda x: np.exp(-x.clip(-9)).sum(), 0.05, 0.1,
                   lambda x: np.inf),
            _rough("largest of four (4)", [2, -1, 1, 3], lambda x: np.maximum(x, -2 * x).max(),
                   0.05, 0.1),
            _rough("quantile loss (2)", [3, 3],
                   lambda x: np.maximum(0.8 * (data - x), 0.2 * (x - data)).mean(),
                   0.01, 0.1, lambda x: np.linalg.norm(x - np.sort(data, axis=0)[8])),
            _rough("tilted cone (3)", [1, -2, 1], lambda x: np.linalg.norm(x) + 0.6 * x[0],
                   0.03, 0.05),
            _rough("two curvatures at a point (2)", [1, 1],
                   lambda x: np.sum(x**2 * (1 + 9 * (x > 0))), 0.1, 0.05),
            _rough("plateau (2)", [3, -2], lambda x: np.sum(_outside(x, 0.5) ** 2 * [1, 4]),
                   0.1, 0.05, lambda x: np.linalg.norm(_outside(x, 0.5))),
            _rough("separable classes (2)", [0, 0], lambda x: np.logaddexp(0, -data @ x).mean(),
                   0.01, 0.2, lambda x: np.inf),
        ]  # fmt: skip
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    return [
        _rough("lasso (3)", [1, 1, -1], lambda x: np.sum((x - [1, 0.2, -0.3]) ** 2 + np.abs(x)),
               0.05, 0.05, lambda x: np.linalg.norm(x - [0.5, 0, 0])),
        _rough("slanted crease (2)", [2, 1],
               lambda x: max(3 * turn[0] @ x, -turn[0] @ x) + (turn[1] @ x) ** 2, 0.1, 0.05),
        _rough("stock-outs (1)", [4],
               lambda x: np.maximum(x - data[:, 0], 3 * (data[:, 0] - x)).mean(),
               0.02, 0.05, lambda x: abs(x[0] - np.sort(data[:, 0])[8])),
        _rough("lopsided power (2)", [1, -2],
               lambda x: np.sum(np.abs(x) ** 1.5 * (1 + 2 * (x < 0))), 0.05, 0.05),
        _rough("flat floor (3)", [2, 2, -1], lambda x: max(x @ x, 0.3) + 0.3 * max(x[0], 0.6) ** 2,
               0.05, 0.1, lambda x: max(np.linalg.norm(x) - 0.3**0.5, 0)),
        _rough("endless slope (2)", [1, 1], lambda x: x[0] ** 2 + 1 / np.hypot(1, x[1]), 0.02, 0.2,
               lambda x: np.inf),
    ]  # fmt: skip


def run(case: Case, seed: int, per_variable: int, tol: float | None = None) -> Any:
    budget = per_variable * len(case.x0)
    trial = Trial(case, budget, seed)
    return sa.minimize(trial, case.x0, bounds=case.bounds, maxfev=budget, tol=tol, rng=trial.seed)


def smooth_row(case: Case, runs: int) -> dict[str, Any]:
    """The tolerance is what 95% of runs of the fixed length meet, so that length is the best."""

    def error(result: Any) -> float:
        return float(np.linalg.norm(result.x - case.minimum.x))

    fixed = [run(case, 1000 + seed, FIXED) for seed in range(runs)]
    tol = float(np.quantile([error(result) for result in fixed], 0.95))
    stopped = [run(case, seed, LONGEST, tol) for seed in range(runs)]
    claims = [result for result in stopped if result.success]
    radii = [result for result in fixed if result.radius < np.inf]
    cost, foreseen = np.median([result.nfev for result in stopped]), []
    for seed in range(runs // 2 if 2 * len(claims) > runs else 0):  # or else the cost is unknown
        try:
            foreseen.append(sa.forecast(run(case, 2000 + seed, PILOT), tol=tol).measurements / cost)
        except sa.AssumptionError:
            continue
    return {
        "problem": case.name,
        "tol": tol,
        "claims": len(claims),
        "false": sum(error(result) > tol for result in claims),
        "cost over fixed": cost / (FIXED * len(case.x0)),
        "radii": len(radii),
        "false radii": sum(error(result) > result.radius for result in radii),
        "forecasts": len(foreseen),
        "within 2": sum(0.5 <= ratio <= 2 for ratio in foreseen),
        "median ratio": np.median(foreseen) if foreseen else None,
    }


def rough_row(case: Case, distance: Any, tol: float, runs: int) -> dict[str, Any]:
    stopped = [run(case, seed, LONGEST, tol) for seed in range(runs)]
    return {
        "problem": case.name,
        "tol": tol,
        "claims": sum(result.success for result in stopped),
        "false": sum(result.success and distance(result.x) > tol for result in stopped),
        "radii": sum(result.radius < np.inf for result in stopped),
        "false radii": sum(distance(result.x) > result.radius for result in stopped),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--group", choices=GROUPS, default="held_out")
    parser.add_argument("--runs", type=int, default=30)
    options = parser.parse_args()
    runs, cases = options.runs, GROUPS[options.group]()
    cases = [case for case in cases if case.smooth and len(case.x0) <= 8]
    smooth = [smooth_row(case, runs) for case in tqdm(cases)]
    others = [rough_row(*given, runs) for given in tqdm(rough(options.group))]
    for rows in (smooth, others):
        print(tabulate(rows, "keys", "github", floatfmt=".2g", missingval="-"), end="\n\n")
    cost = np.median([row["cost over fixed"] for row in smooth])
    print(f"{runs} runs of each. The median cost is {cost:.2g} times the best fixed length.")
    is_honest = all(row["false"] <= 0.07 * row["claims"] for row in smooth)
    return int(not (is_honest and cost <= 3 and all(row["false"] <= 0.07 * runs for row in others)))


if __name__ == "__main__":
    raise SystemExit(main())
