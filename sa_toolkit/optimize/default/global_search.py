"""The default method's first stage: CMA-ES, assisted by a quadratic surrogate, with restarts.

Ranks are insensitive to outliers and to the objective's scale. Where a quadratic fits the latest
samples, its minimiser is measured as a *surrogate step*, and its Hessian reshapes the distribution.
The stage ends when noise, and no longer the objective's shape, limits its progress. Replicates of
one point decide that. A restart doubles the population (Auger and Hansen, "A Restart CMA Evolution
Strategy With Increasing Population Size").
"""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy import stats

from sa_toolkit.model.checks import Array
from sa_toolkit.optimize.core.scaled_problem import ScaledProblem
from sa_toolkit.optimize.core.streams import Substream, orthogonal_normals
from sa_toolkit.optimize.default import cmaes, quadratic_surrogate
from sa_toolkit.optimize.default.cmaes import MAX_FULL_COVARIANCE_DIM, Distribution
from sa_toolkit.optimize.default.incumbent import Incumbent
from sa_toolkit.optimize.surface.local_model import NOISELESS_SHARE
from sa_toolkit.optimize.surface.numerics import MIN_MAGNITUDE, rms
from sa_toolkit.optimize.surface.quadratic import box_constrained_step, regularized

NoiseTest = Literal["", "opening", "fit", "stall"]
"""What the replicates of a generation are to decide, if it has any.

"opening" asks whether the first samples are too close together to differ beyond the noise. "fit"
asks whether the surrogate fits within the noise, and "stall" whether noise has stopped progress.
"""

# Literature: the initial standard deviation is 0.3 of a variable's scale, as in Hansen's tutorial.
INITIAL_SD = 0.3
# Tuned: each noise test takes this many replicates.
_REPLICATES = {"": 0, "opening": 4, "fit": 4, "stall": 7}
# Safeguard: replicates are this share of a sample's distance apart, so that noise which is a fixed
# function of the point still shows as noise. Values may differ by so many rounding errors.
_REPLICATE_OFFSET, _ROUNDING_ERRORS = 1e-9, 8
# Derived: the lower quartile of |X - Y| is 0.45 standard deviations for normal X and Y (Rousseeuw
# and Croux, "Alternatives to the Median Absolute Deviation", whose factor is 2.2). Tuned: the
# factor is a little less here, and at most so many values are compared.
_QUARTILE, _QUARTILE_TO_SD, _MAX_COMPARED = 0.25, 2.1, 32
# Tuned: if the first samples differ by less than this many times the noise, their spread grows
# towards the box's side over the second number, by at most the third factor in a generation.
_OPENING_SIGNAL, _SIDE_DIVISOR, _MAX_OPENING_FACTOR = 2, 5, 5
# Tuned: if all samples fail, the spread shrinks about the best point, or grows if there is none.
_FAILURE_SHRINK, _FAILURE_GROWTH = 0.5, 1.5
# Tuned: if all samples tie, the spread grows by this factor, up to so many times the mean's size.
# If only the better half ties, it grows by the third number.
_PLATEAU_FACTOR, _MAX_PLATEAU_SD, _TIE_FACTOR = 2.0, 1e3, 1.4
# Tuned: progress is judged on two halves of a window. Each has (base + slope · dim) samples at the
# default population size, and at least the third number of generations.
_WINDOW_BASE, _WINDOW_PER_DIM, _MIN_WINDOW_GENERATIONS = 20, 6, 4
# Tuned: progress has stalled if the mean rank gains less than this share of a half. The stage then
# ends if the noise is at least the second share of the samples' spread.
_MIN_PROGRESS, _STALL_NOISE = 0.15, 0.5
# Tuned: the stage also ends if the surrogate's error is below this many times the noise, plus the
# second share of the samples' spread. If it is not, the distribution shrinks by the third number.
_FIT_NOISE, _FIT_SPREAD, _MISFIT_FACTOR = 2, 1e-7, 0.6
# Safeguard: the stage ends at this relative spread. No spread is below the second relative size, or
# above the third size.
_CONVERGED_SD, _MIN_RELATIVE_SD, _MAX_SD = 1e-10, 1e-14, 1e30
# Tuned: the surrogate sees at least this many points, and so many times its coefficients and the
# population.
_MIN_ARCHIVE, _ARCHIVE_FACTOR = 80, 3
# Tuned: it is refitted after its coefficients over this number of measurements, or over the second
# if it is diagonal. The archive over the third number is the most.
_FULL_REFITS, _DIAGONAL_REFITS, _ARCHIVE_REFITS = 8, 3, 4
# Tuned: that interval is this much longer after a poor fit.
_POOR_FIT_DELAY = 2
# Tuned: a surrogate is used if its prediction error is below this share of the values' spread.
_MAX_RELATIVE_ERROR = 0.5
# Tuned: a surrogate step is at most this long, in standard deviations for each variable.
_MAX_STEP = 2
# Tuned: it is accepted if its value is below this quantile of the samples, and at most so many
# prediction errors above the surrogate's value at the mean.
_ACCEPT_QUANTILE, _ACCEPT_ERRORS = 0.25, 2
# Tuned: an accepted step longer than this expands the distribution by the second number. One that
# is shorter than the third, or in many variables not long, starts the "fit" test.
_LONG_STEP, _LONG_STEP_FACTOR, _SHORT_STEP = 1.5, 1.3, 0.5
# Tuned: each fit scales the distribution's axes by their curvatures to minus this power. No
# curvature counts as less than so many errors, or than the largest over the third number.
_SHAPING_POWER, _SHAPING_ERRORS, _MAX_SHAPING_RATIO = 0.15, 2, 100
# Literature: a restart multiplies the population by this factor (Auger and Hansen). Safeguard: it
# stops growing at so many coordinates in a generation.
_POPULATION_FACTOR, _MAX_COORDINATES = 2, 2**12
# Tuned: a restart multiplies the spread by this factor, and is back at the initial spread after so
# many failed restarts.
_RESTART_FACTOR, _FAILURES_TO_RESET = 2, 2
# Tuned: `widened` expands by at most this factor, and to at most this spread.
_WIDENING_FACTOR, _MAX_WIDENED_SD = 1.5, 2 * INITIAL_SD


def _empty() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class GlobalState:
    """The state of the global search between generations.

    Attributes
    ----------
    population, number
        The number of samples in a generation, and the number of generations so far.
    points, values, refit_in
        The archive of the latest measurements, and how many more to take before the next fit.
    recent
        The samples' values in the window on which progress is judged.
    best, best_value, is_noisy
        The point with the least measured value, that value, and whether replicates have differed.
    proposal, proposal_length, acceptance_value
        The end of the surrogate step to try next, if any; its length in standard deviations for
        each variable; and the value that it must not exceed.
    hessian, prediction_error
        Those of the last surrogate that fitted, with the Hessian in scaled variables.
    flat_generations
        The number of generations in a row whose values were all equal.
    ended_by
        The test that has ended the stage, or an empty string while it goes on.
    """

    distribution: Distribution
    population: int
    points: Array
    best: Array
    incumbent: Incumbent
    values: Array = field(default_factory=_empty)
    recent: Array = field(default_factory=_empty)
    number: int = 0
    refit_in: int = 0
    best_value: float = np.inf
    is_noisy: bool = False
    proposal: Array | None = None
    proposal_length: float = 0.0
    acceptance_value: float = np.inf
    hessian: Array | None = None
    prediction_error: float = np.inf
    noise_test: NoiseTest = "opening"
    flat_generations: int = 0
    ended_by: NoiseTest = ""

    @property
    def test_replicates(self) -> int:
        """The number of replicates for the noise test, with which the next generation starts."""
        return _REPLICATES[self.noise_test]

    @property
    def all_replicates(self) -> int:
        """That number plus the incumbent's and the challenger's. They need independent noise."""
        return self.test_replicates + sum(self.incumbent.counts)

    def answer(self, problem: ScaledProblem) -> Array:
        """Return the best point. Under noise that is luck, so return the mean or the incumbent."""
        if not self.is_noisy:
            return self.best
        incumbent, mean = self.incumbent, self.distribution.mean
        return problem.round_to_grid(incumbent.x if incumbent.is_better() else mean)


def begin(problem: ScaledProblem) -> GlobalState:
    """Start the global search at the problem's starting point."""
    x, dim = problem.start, len(problem.start)
    root = np.diag(np.maximum(INITIAL_SD, problem.grid))
    distribution = Distribution(x, root, np.zeros(dim), np.zeros(dim))
    population = cmaes.population_size(dim)
    return GlobalState(distribution, population, np.empty((0, dim)), x, Incumbent(x))


def restarted(state: GlobalState, x: Array) -> GlobalState:
    """Restart from `x` or from the incumbent, with a larger population and a larger step size.

    Both help to average over noise and over small local minima. Each restart that brings no
    improvement moves the step size further back to the initial one, on a logarithmic scale.
    """
    most = max(state.population, _MAX_COORDINATES // len(x))
    population = min(_POPULATION_FACTOR * state.population, most)
    incumbent = state.incumbent.at_restart(x, population)
    axes, sds, rotation = np.linalg.svd(_RESTART_FACTOR * state.distribution.root)
    reset = min(incumbent.failed_restarts / _FAILURES_TO_RESET, 1)
    factors = np.maximum(INITIAL_SD / sds, 1) ** reset
    x = incumbent.x if incumbent.is_better() else x
    distribution = Distribution(x, axes * sds * factors @ rotation, 0 * x, 0 * x)
    state = replace(state, distribution=distribution, population=population, incumbent=incumbent)
    return replace(state, ended_by="", recent=_empty(), proposal=None)


def widened(state: GlobalState) -> GlobalState:
    """Continue a search that has ended, with a wider distribution."""
    sd = rms(state.distribution.root) * len(state.best) ** 0.5
    wider = _scaled(state, float(np.clip(_MAX_WIDENED_SD / sd, 1, _WIDENING_FACTOR)))
    # A mean that the surrogate has placed is proposed again, or noisy ranks would move it away.
    proposal = state.distribution.mean if state.ended_by == "fit" else None
    return replace(wider, ended_by="", proposal=proposal)


def centred(state: GlobalState, mean: Array) -> GlobalState:
    """Move the distribution's mean."""
    return replace(state, distribution=replace(state.distribution, mean=mean))


def _scaled(state: GlobalState, factor: float | Array) -> GlobalState:
    """Multiply the standard deviations by one factor, or by one for each variable."""
    root = np.reshape(factor, (-1, 1)) * state.distribution.root
    return replace(state, distribution=replace(state.distribution, root=root))


def _fitted_to_box(problem: ScaledProblem, state: GlobalState) -> GlobalState:
    """Limit the standard deviations by the box and the grid. The mean may be a little outside."""
    mean, sds = state.distribution.mean, np.linalg.norm(state.distribution.root, axis=1)
    sides = np.where(problem.lower < problem.upper, problem.upper - problem.lower, np.inf)
    # At this standard deviation, about one integer variable in each sample leaves its value.
    least = problem.grid * 0.5 / stats.norm.isf(0.5 / (np.count_nonzero(problem.grid) + 2))
    least = np.maximum(least, _MIN_RELATIVE_SD * np.maximum(np.abs(mean), MIN_MAGNITUDE))
    wanted = np.maximum(np.minimum(sds, np.minimum(sides / 2, _MAX_SD)), least)
    mean = np.clip(mean, problem.lower - wanted, problem.upper + wanted)
    return _scaled(centred(state, mean), wanted / sds)


class Generation:
    """One generation. Measure its `points`, and `tell` it their values to get the next state.

    The points are the noise test's replicates, the incumbent's and the challenger's replicates, the
    surrogate step, and then the population's samples.
    """

    def __init__(self, problem: ScaledProblem, state: GlobalState):
        self.problem, self.state = problem, state
        self.rng = problem.generator(Substream.GENERATION, state.number)
        mean, incumbent = state.distribution.mean, state.incumbent
        self.draws = orthogonal_normals(self.rng, state.population, len(mean))
        samples = mean + self.draws @ state.distribution.root.T
        tested = mean if state.noise_test == "opening" else samples[0]
        offsets = np.outer(np.arange(state.test_replicates), samples[1] - tested)
        compared = np.repeat([incumbent.x, mean], incumbent.counts, axis=0)
        proposal = np.empty((0, len(mean))) if state.proposal is None else state.proposal[None]
        points = np.vstack([tested + _REPLICATE_OFFSET * offsets, compared, proposal, samples])
        self.points = problem.round_to_grid(points)

    def tell(self, values: Array) -> GlobalState:
        """Return the state after all the measurements, or the first few. A failure is NaN."""
        state, good, tested = self.state, np.isfinite(values), self.state.test_replicates
        values, points = np.where(good, values, np.inf), self.points[: len(values)]
        replicates = values[:tested][good[:tested]]
        if values.min(initial=np.inf) < state.best_value:
            state = replace(state, best=points[values.argmin()], best_value=float(values.min()))
        if len(values) < len(self.points):
            return replace(state, is_noisy=state.is_noisy or state.noise_test == "opening")
        coefficients = quadratic_surrogate.coefficient_count(points.shape[1])
        kept = max(_MIN_ARCHIVE, _ARCHIVE_FACTOR * max(coefficients, state.population))
        samples = values[-state.population :]
        incumbent = state.incumbent.tell(values[tested : state.all_replicates], samples)
        if state.number == 0:  # The first replicates are of the start, which is the incumbent.
            incumbent = replace(incumbent, values=values[:tested])
        state = replace(
            state,
            incumbent=incumbent,
            number=state.number + 1,
            points=np.vstack([state.points, points[good]])[-kept:],
            values=np.append(state.values, values[good])[-kept:],
            recent=np.append(state.recent, samples),
            refit_in=state.refit_in - len(values),
            noise_test="",
            proposal=None,
        )
        with np.errstate(all="ignore"):
            are_counts = len(np.unique(samples)) < len(samples)
            noise = _robust_sd(replicates, are_counts)
            spread = _robust_sd(samples[np.isfinite(samples)])
            rounding = _ROUNDING_ERRORS * np.spacing(np.abs(values[good]).max(initial=0))
            if len(replicates) and np.ptp(replicates) > NOISELESS_SHARE * spread + rounding:
                state = replace(state, is_noisy=True)
            shift = np.median(samples) - np.median(replicates) if len(replicates) else 0.0
            state = self._adapted(state, values, noise, max(spread, abs(float(shift))))
            state = self._tested_for_end(state, noise + rounding, spread)
            if state.refit_in <= 0 and not state.ended_by:
                state = self.with_surrogate(state)
            return _fitted_to_box(self.problem, state)

    def _adapted(
        self, state: GlobalState, values: Array, noise: float, signal: float
    ) -> GlobalState:
        """Update the distribution from the ranks, unless failures, ties or noise spoil them."""
        problem, old, samples = self.problem, state.distribution, values[-state.population :]
        sds = np.linalg.norm(old.root, axis=1)
        if np.isinf(samples).all():
            if state.best_value < np.inf:
                return _scaled(centred(state, state.best), _FAILURE_SHRINK)
            return _scaled(state, _FAILURE_GROWTH)
        if samples.min() == samples.max():
            may_grow = rms(sds) < _MAX_PLATEAU_SD * max(1.0, rms(old.mean))
            state = replace(state, flat_generations=state.flat_generations + 1)
            return _scaled(state, _PLATEAU_FACTOR if may_grow else 1.0)
        if self.state.noise_test == "opening" and signal < _OPENING_SIGNAL * noise:
            # A start near zero says little about the scale, which may have been taken too small.
            sides = problem.upper - problem.lower
            unbounded = INITIAL_SD / problem.scale.max()
            usual = np.where(sides < np.inf, sides / _SIDE_DIVISOR, unbounded)
            if (sds < usual / 2).any():
                state = _scaled(state, np.clip(usual / sds, 1, _MAX_OPENING_FACTOR))
                return replace(state, noise_test="opening", recent=_empty())
        order = np.argsort(samples, kind="stable")
        new = cmaes.updated(old, self.draws[order])
        state = replace(state, distribution=new, flat_generations=0)
        if samples[order[0]] == samples[order[len(order) // 2]]:
            state = _scaled(state, _TIE_FACTOR)
        return self._after_proposal(state, values)

    def _after_proposal(self, state: GlobalState, values: Array) -> GlobalState:
        """Move the mean to the end of the surrogate step, if there was one and it is accepted."""
        proposal, length = self.state.proposal, self.state.proposal_length
        if proposal is None:
            return state
        quantile = np.quantile(values[-state.population :], _ACCEPT_QUANTILE)
        if not values[self.state.all_replicates] <= min(state.acceptance_value, quantile):
            return state
        moved = replace(state.distribution, mean=proposal, p_sigma=state.distribution.p_sigma / 2)
        state = replace(state, distribution=moved)
        if length > _LONG_STEP:
            return _scaled(state, _LONG_STEP_FACTOR)
        short = _SHORT_STEP if len(proposal) <= MAX_FULL_COVARIANCE_DIM else _LONG_STEP
        return replace(state, noise_test="fit" if length < short else "")

    def _tested_for_end(self, state: GlobalState, noise: float, spread: float) -> GlobalState:
        """Decide this generation's noise test, and start the "stall" test if progress is slow."""
        test, dim, mean = self.state.noise_test, len(state.best), state.distribution.mean
        if test == "stall" and noise >= _STALL_NOISE * spread and not state.flat_generations:
            return replace(state, ended_by="stall")
        if test == "fit" and (state.noise_test == "fit" or dim > MAX_FULL_COVARIANCE_DIM):
            if state.prediction_error < _FIT_NOISE * noise + _FIT_SPREAD * spread:
                return replace(state, ended_by="fit", noise_test="")
            state = _scaled(state, _MISFIT_FACTOR)
        if rms(state.distribution.root) * dim**0.5 < _CONVERGED_SD * max(rms(mean), MIN_MAGNITUDE):
            return replace(state, ended_by="fit")
        corner = self.problem.clip(mean)
        if (corner != mean).all() and (corner == state.best).all():
            return replace(state, ended_by="fit")  # All samples beyond the best corner would tie.
        generations = (_WINDOW_BASE + _WINDOW_PER_DIM * dim) // cmaes.population_size(dim)
        half = state.population * max(_MIN_WINDOW_GENERATIONS, generations)
        if len(state.recent) < 2 * half:
            return state
        ranks = stats.rankdata(state.recent[-2 * half :])
        progress = (ranks[:half].mean() - ranks[half:].mean()) / half
        test = state.noise_test or ("stall" if progress < _MIN_PROGRESS else "")
        return replace(state, recent=state.recent[-half:], noise_test=test)

    def with_surrogate(self, state: GlobalState) -> GlobalState:
        """Fit the surrogate. If it fits, propose its minimiser and reshape the distribution."""
        problem, old, dim = self.problem, state.distribution, len(state.best)
        is_full = dim <= MAX_FULL_COVARIANCE_DIM
        refits = _FULL_REFITS if is_full else _DIAGONAL_REFITS
        interval = quadratic_surrogate.coefficient_count(dim) // refits
        interval = min(interval, len(state.values) // _ARCHIVE_REFITS)
        try:
            model = quadratic_surrogate.fit(old, state.points, state.values, self.rng)
            if model is None or not model.relative_error < _MAX_RELATIVE_ERROR:
                return replace(state, refit_in=_POOR_FIT_DELAY * interval)
            convex, axes, eigenvalues = regularized(model.hessian, model.hessian_error, False)
            inverse, x = np.linalg.inv(old.root), problem.clip(old.mean)
            z = inverse @ (x - old.mean)
            gradient, hessian = model.gradient + model.hessian @ z, inverse.T @ convex @ inverse
            low, high = problem.lower - x, problem.upper - x
            step = box_constrained_step(hessian, inverse.T @ gradient, low, high)
        except np.linalg.LinAlgError:
            return replace(state, refit_in=_POOR_FIT_DELAY * interval)
        step *= min(1.0, _MAX_STEP / (rms(inverse @ step) or 1.0))
        sizes, length = np.abs(eigenvalues), rms(inverse @ step)
        floor = max(_SHAPING_ERRORS * model.hessian_error, sizes.max() / _MAX_SHAPING_RATIO)
        sizes = np.maximum(sizes, floor)
        scales = (sizes / np.exp(np.log(sizes).mean())) ** -_SHAPING_POWER
        if not np.isfinite(np.append(scales, step)).all():
            return state
        value_at_x = model.level + float((model.gradient + gradient) @ z) / 2
        return replace(
            state,
            distribution=replace(old, root=old.root @ (axes * scales @ axes.T)),
            proposal=problem.round_to_grid(x + step),
            proposal_length=length,
            acceptance_value=value_at_x + _ACCEPT_ERRORS * model.prediction_error,
            hessian=hessian,
            prediction_error=model.prediction_error,
            refit_in=interval,
        )


def _robust_sd(values: Array, may_tie: bool = True) -> float:
    """Estimate a standard deviation from the lower quartile of the pairwise differences.

    If that is 0 and the values `may_tie` by chance, as counts do, the mean difference is used.
    """
    if len(values) < 2:
        return 0.0
    values = values[:_MAX_COMPARED]
    differences = np.abs(values[:, None] - values)[np.triu_indices(len(values), 1)]
    quartile = np.quantile(differences, _QUARTILE)
    return float(quartile * _QUARTILE_TO_SD or may_tie * differences.mean())
