"""A trust-region Newton method on a fitted polynomial, which proceeds in rounds.

It is the last stage of the default method, and it gives every method its confidence radius. A
round's points are fixed before it is measured. Then the polynomial is fitted to all measurements
near the centre, the centre takes a damped Newton step, and the trust region and the active set are
updated. The sample grows geometrically, so the number of fits is logarithmic in the budget.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sa_toolkit.model.checks import Array
from sa_toolkit.optimize.core.linalg import one_thread
from sa_toolkit.optimize.core.scaled_problem import ScaledProblem
from sa_toolkit.optimize.kinks.bias_allowance import KinkEvidence
from sa_toolkit.optimize.kinks.shape_tests import ShapeTests
from sa_toolkit.optimize.local import confidence_radius, trust_region
from sa_toolkit.optimize.local.active_set import ActiveSet, multiplier_test
from sa_toolkit.optimize.local.confidence_radius import MEASUREMENTS_FAIL, TOO_SHORT, AssessedPoint
from sa_toolkit.optimize.surface import design
from sa_toolkit.optimize.surface.hessian import HessianEstimate
from sa_toolkit.optimize.surface.local_model import LocalModel
from sa_toolkit.optimize.surface.numerics import rms, triangular_factor
from sa_toolkit.optimize.surface.samples import SET_SIZE, Sample

# Tuned: a round adds this share to the effective sample. It adds the second share once the radius
# is within the third number times the tolerance, so that the run overshoots less.
_GROWTH, _FINAL_GROWTH, _NEARLY_DONE = 0.25, 0.125, 1.2
# Tuned: a round is at least all earlier ones over this number, which bounds the number of fits.
_MAX_SPENT_RATIO = 60
# Tuned: once the free variables' radius is below this share of the tolerance, the bounds get so
# many sets for each of theirs.
_FREE_RADIUS_SHARE, _BOUND_PRIORITY = 0.85, 6
# Tuned: with common random numbers a set shows only one curvature, so a round has at least this
# many measurements for each variable.
_COMMON_NOISE_ROUND = 20
# Tuned: a first fit needs as many sets as there are variables, and at least this many.
_MIN_FIRST_SETS = 4
# Tuned: the centre is taken to be this near the solution a priori, in trust-region coordinates.
# A step that is not significant is shrunk accordingly.
_PRIOR_DISTANCE = 0.3
# Tuned: a step that reverses the last is divided by 1 plus this times their inner product's size,
# and at most by 2. A step of which more than the second share would be left is taken whole.
_REVERSAL_DAMPING, _FULL_STEP_SHARE = 4, 0.9
# Tuned: a significant step of length s divides the effective sample by 1 + (this · s)², so that
# rounds stay small while the centre has far to go.
_STEP_DISCOUNT = 10
# Tuned: an expansion beyond this factor divides it by the factor to the second number's power.
_DISCOUNTED_EXPANSION, _EXPANSION_DISCOUNT = 1.2, 3
# Tuned: after a step shorter than this, the bounds keep their evidence.
_SHORT_STEP = 0.5
# Tuned: a round is unsuccessful if the curvature's z is below this. A region that expands by more
# than the second factor is excused, as it may yet show curvature.
_MIN_CURVATURE_Z, _EXCUSED_EXPANSION = 2, 1.4
# Tuned: the local stage has failed when unsuccessful rounds outnumber the others by this many.
_MAX_UNSUCCESSFUL = 4
# Tuned: if more than this share of the pairs fail, nothing is fitted. The centre then goes back by
# the second share of the last step, and the third remains.
_MAX_FAILED_SHARE, _BACKTRACK, _REMAINING_STEP = 0.5, 0.7, 0.3
# Tuned: then, or if outer pairs fail more than inner ones by this z, the region shrinks so much.
_FAILURE_Z, _FAILURE_FACTOR = 3, 0.5
# Tuned: once sets are replicated, the oldest ones with this share of the measurements are dropped.
_DROPPED_SHARE = 0.04
# Safeguard: so many older sets outside the window are kept, in case the region returns to them,
# and the design matrix has at most the second number of entries for each point of a set.
_KEPT_FAR_SETS, _MAX_ENTRIES = 256, 2**22
# Safeguard: the radius includes so many rounding errors of the answer, whose entries count as
# larger by the second number.
_ROUNDING_ERRORS, _ROUNDING_OFFSET = 4, 1e-4
# Derived: centre points lie within the replicates' offset. This wider limit allows for clipping.
_CENTRE_DISTANCE = 10 * design.REPLICATE_OFFSET


@dataclass(frozen=True, eq=False)
class LocalState:
    """The state of the local stage between rounds.

    Attributes
    ----------
    x, step
        The centre of the next round, and the step that led to it.
    region, hessian
        The trust region and the Hessian, in the free variables.
    number, spent
        The number of the next round, which selects its random stream, and the measurements so far.
    effective_size
        The measurements in the last fit, discounted after a long step or an expansion.
    valid_rounds
        The number of rounds in a row whose model passed the tests for a radius.
    outside_rounds
        The number of rounds in a row whose significant step led out of the box.
    irregular_rounds
        The number of rounds with an irregular model since the last valid one.
    unsuccessful_rounds
        A count that rises with each round that finds no curvature or a step beyond the region, and
        falls with each other round.
    noise, is_noisy
        The standard deviation of the pure error, and whether any replicates differ.
    has_significant_gradient
        Whether the last fit showed that its centre was no solution.
    free_radius
        The confidence radius in the free variables alone.
    """

    x: Array
    region: Array
    hessian: HessianEstimate
    active_set: ActiveSet
    assessment: AssessedPoint
    sample: Sample
    step: Array
    number: int = 0
    spent: int = 0
    effective_size: float = 0.0
    valid_rounds: int = 0
    outside_rounds: int = 0
    irregular_rounds: int = 0
    unsuccessful_rounds: int = 0
    noise: float = 0.0
    is_noisy: bool = False
    has_significant_gradient: bool = False
    kink_evidence: KinkEvidence = field(default_factory=KinkEvidence)
    free_radius: float = np.inf

    @property
    def has_failed(self) -> bool:
        """Whether the rounds keep finding no solution nearby."""
        return self.unsuccessful_rounds >= _MAX_UNSUCCESSFUL


def begin(
    problem: ScaledProblem, x: Array, region: Array, hessian: Array | None, number: int
) -> LocalState:
    """Start the local stage at `x`. The region and the guess at the Hessian span all variables."""
    active_set = ActiveSet.untested(np.zeros(len(x), dtype=int), np.zeros(len(x)))
    free = active_set.free(problem)
    region = trust_region.fitted_to_box(problem, free, x, triangular_factor(region[free].T).T)
    matrix = 0 * region if hessian is None else hessian[np.ix_(free, free)]
    guess = HessianEstimate.from_guess(matrix)
    sample = Sample.empty(len(x), len(x) if problem.is_vector_valued else 1)
    return LocalState(x, region, guess, active_set, AssessedPoint(x), sample, 0 * x, number)


class Round:
    """One round. Measure its `points`, and `tell` it their values to get the next state.

    If an `assumed_bias` is given, in standard errors, it replaces the tests for kinks.
    """

    def __init__(
        self, problem: ScaledProblem, state: LocalState, assumed_bias: float | None = None
    ):
        self.problem, self.state, self.free = problem, state, state.active_set.free(problem)
        self.assumed_bias, self.dim = assumed_bias or 0.0, int(self.free.sum())
        self.tests_for_kinks = assumed_bias is None and not problem.is_vector_valued
        growth = _FINAL_GROWTH if state.assessment.radius < _NEARLY_DONE * problem.tol else _GROWTH
        wanted, priority = growth * (state.effective_size if self.dim else state.spent), 1
        wanted = max(wanted, state.spent / _MAX_SPENT_RATIO)
        is_located = state.free_radius < _FREE_RADIUS_SHARE * problem.tol
        if self.dim and state.active_set.side.any() and is_located:
            wanted, priority = growth * state.spent / (1 + _BOUND_PRIORITY), _BOUND_PRIORITY
        wanted = max(wanted, _COMMON_NOISE_ROUND * self.dim * problem.common_random_numbers)
        needs_hessian = not (state.valid_rounds or problem.is_vector_valued)
        self.sets, self.replicates = design.round_size(wanted, self.dim, needs_hessian)
        self.probed = state.active_set.allocate(problem, self.sets, priority)

    @cached_property
    @one_thread()
    def distinct_points(self) -> Array:
        """The points of one replicate. The sets that probe the active bounds come first."""
        problem, state = self.problem, self.state
        parts = [state.active_set.points(state.x, self.probed)]
        if self.dim:
            is_contracted = problem.is_vector_valued and state.valid_rounds > 0
            given = (state.x, state.region, self.sets, state.number, is_contracted)
            parts.append(design.sets(problem, self.free, *given))
        return problem.clip(np.concatenate(parts).reshape(-1, len(state.x)))

    @property
    def points(self) -> Array:
        """All points, one replicate after another, each very slightly nearer to the centre."""
        x, count = self.state.x, self.replicates
        nearer = design.REPLICATE_OFFSET / count * np.arange(count)[:, None, None]
        points = self.distinct_points + nearer * (x - self.distinct_points)
        return self.problem.clip(points.reshape(-1, len(x)))

    def centre_values(self, values: Array) -> Array:
        """Return the first replicate's values at the centre. A failure counts as infinite."""
        points = self.distinct_points[: len(values)]
        distances = np.abs(points - self.state.x).max(axis=1)
        chosen = values[: len(points)][distances <= _CENTRE_DISTANCE * distances.max(initial=0)]
        return np.where(np.isnan(chosen), np.inf, chosen)

    @one_thread()
    def tell(self, values: Array) -> LocalState:
        """Return the state after measurements at all the points, or at the first few."""
        with np.errstate(all="ignore"):
            return self.tell_sample(Sample.of(self.distinct_points, values))

    def tell_sample(self, new: Sample) -> LocalState:
        """Return the state after the distinct points have given this sample."""
        problem, state, probes = self.problem, self.state, len(self.probed)
        needed = 1 if state.effective_size else max(self.dim, _MIN_FIRST_SETS)
        if len(new) < probes + (self.dim > 0) * needed:
            return state
        active_set = state.active_set
        if probes:
            active_set = active_set.tell(problem, state.x, self.probed, new[:probes])
        spent = state.spent + SET_SIZE * int(new.replicates.sum())
        state = replace(state, number=state.number + 1, spent=spent, free_radius=np.inf)
        side = active_set.side.copy()
        if self.dim:
            try:
                state, side[self.free] = self._newton_iteration(state, new[probes:])
            except np.linalg.LinAlgError:
                return _backtracked(state)
        if (side != state.active_set.side).any():
            return self._with_active_set(state, side, active_set.depth)
        moved = np.linalg.solve(state.region, state.step[self.free])
        if moved @ moved > _SHORT_STEP**2:  # The bounds were tested at another place.
            active_set = ActiveSet.untested(active_set.side, active_set.depth)
        found = state.assessment if self.dim else AssessedPoint(state.x, 0.0, "", 0.0)
        rounding = np.linalg.norm(np.spacing(np.abs(found.x) + _ROUNDING_OFFSET) * problem.scale)
        radius = active_set.radius(problem, found.radius) + _ROUNDING_ERRORS * float(rounding)
        reason = found.reason or ("" if radius < np.inf else confidence_radius.BOUND_NOT_CONFIRMED)
        whole = replace(found, radius=radius, reason=reason)
        return replace(state, active_set=active_set, assessment=whole, free_radius=found.radius)

    def _newton_iteration(self, state: LocalState, new: Sample) -> tuple[LocalState, np.ndarray]:
        """Fit, step and assess in the free variables. Also return the sides that become active."""
        problem, free, sample = self.problem, self.free, state.sample + new
        is_failing = _fails_at_the_edge(new)
        model = LocalModel(problem, free, state.x, state.region, sample, state.hessian, len(new))
        tests = ShapeTests(model, state.kink_evidence.hinge) if self.tests_for_kinks else None

        target, x = model.solution(model.gradient), state.x.copy()
        length = float(np.linalg.norm(model.region_inverse @ (target - x[free])))
        x[free] = _damped_step(model, target, state.step[free])
        is_outside, x = (problem.clip(x) != x).any(), problem.clip(x)
        is_significant, unit = model.has_significant_gradient(), model.value_scale
        if problem.is_vector_valued:
            unit = rms(model.from_model) * self.dim**0.5
        discount = 1 + is_significant * (_STEP_DISCOUNT * length) ** 2
        state = replace(
            state,
            x=x,
            step=x - state.x,
            hessian=model.hessian,
            sample=_pruned(sample, model),
            effective_size=model.measurements / discount,
            outside_rounds=state.outside_rounds + 1 if is_outside and is_significant else 0,
            noise=model.pure_error_sd * unit,
            is_noisy=model.is_noisy,
            has_significant_gradient=is_significant,
        )
        reason = MEASUREMENTS_FAIL if is_failing else confidence_radius.reason_against(model)
        state = _assessed(state, model, tests, reason, self.assumed_bias)
        factor = _FAILURE_FACTOR if is_failing else trust_region.size_factor(model, tests, length)
        side = multiplier_test(model, target if length <= 1 else x[free], state.valid_rounds > 0)
        return _with_next_region(state, model, factor, length), side

    def _with_active_set(self, state: LocalState, side: np.ndarray, depth: Array) -> LocalState:
        """Move to another face of the box. Only the sample on that face will count in the fit.

        A variable that becomes active takes its depth from the trust region, and one that is
        released gets a semi-axis of twice its depth.
        """
        problem, depth = self.problem, depth.copy()
        depth[self.free] = np.linalg.norm(state.region, axis=1) / max(self.dim, 1) ** 0.5
        depth = np.minimum(depth, (problem.upper - problem.lower) / 2)
        active_set = ActiveSet.untested(side, depth)
        old, new = (np.ix_(free, free) for free in (self.free, active_set.free(problem)))
        inverse = np.diag(1 / np.where(depth > 0, 2 * depth, 1))
        hessian = np.zeros((len(side),) * 2)
        inverse[old], hessian[old] = np.linalg.inv(state.region), state.hessian.matrix
        region: Any = np.linalg.inv(triangular_factor(inverse[:, new[0].ravel()]))
        x = np.where(side, np.where(side < 0, problem.lower, problem.upper), state.x)
        guess = HessianEstimate.from_guess(hessian[new])
        state = replace(state, x=x, region=region, hessian=guess, active_set=active_set, step=0 * x)
        state = replace(state, kink_evidence=KinkEvidence())
        return replace(state, assessment=AssessedPoint(x), effective_size=0, valid_rounds=0)


def _fails_at_the_edge(new: Sample) -> bool:
    """Return whether outer pairs fail significantly more than inner ones. Raise if most fail."""
    failed = np.isnan(new.values.sum(axis=(2, 3)))
    if failed.mean() > _MAX_FAILED_SHARE:
        raise np.linalg.LinAlgError("Most measurements failed.")
    error = (failed.mean() / len(new)) ** 0.5
    return bool(failed[:, :2].mean() - failed[:, 2:].mean() > _FAILURE_Z * error)


def _backtracked(state: LocalState) -> LocalState:
    """Go back along the last step and shrink the region, after a round that gave nothing to fit."""
    x, step = state.x - _BACKTRACK * state.step, _REMAINING_STEP * state.step
    found, count = AssessedPoint(x - step, reason=MEASUREMENTS_FAIL), state.unsuccessful_rounds + 1
    state = replace(state, x=x, step=step, region=_FAILURE_FACTOR * state.region)
    return replace(state, assessment=found, valid_rounds=0, unsuccessful_rounds=count)


def _assessed(
    state: LocalState, model: LocalModel, tests: ShapeTests | None, reason: str, assumed_bias: float
) -> LocalState:
    """Update the assessment. It has a radius only if this round's model and the last are valid."""
    is_valid, error = reason in ("", TOO_SHORT), model.standard_error
    evidence = state.kink_evidence.updated(tests) if tests and is_valid else state.kink_evidence
    found = AssessedPoint(state.x, np.inf, reason or TOO_SHORT, error)
    if state.valid_rounds and not reason:
        evidence, bias = evidence.allowance(model, tests)
        found = confidence_radius.assess(model, max(bias, assumed_bias * error), state.x)
    if found.reason and not state.has_significant_gradient:
        found = replace(found, flat_direction=confidence_radius.flat_direction(model))
    valid_rounds = is_valid * (state.valid_rounds + 1)
    return replace(state, assessment=found, kink_evidence=evidence, valid_rounds=valid_rounds)


def _with_next_region(
    state: LocalState, model: LocalModel, factor: float, length: float
) -> LocalState:
    """Update the trust region and the counts of bad rounds, after a Newton step of this length."""
    region = trust_region.next_region(model, state.x, factor)
    growth = model.relative_size(region)
    is_excused = growth > _EXCUSED_EXPANSION
    is_unsuccessful = length > 1 or (model.curvature_z < _MIN_CURVATURE_Z and not is_excused)
    discount = growth**_EXPANSION_DISCOUNT if growth > _DISCOUNTED_EXPANSION else 1
    irregular_rounds = 0
    if not state.valid_rounds:
        irregular_rounds = state.irregular_rounds + (model.is_irregular() and not is_excused)
    return replace(
        state,
        region=region,
        effective_size=state.effective_size / discount,
        irregular_rounds=irregular_rounds,
        unsuccessful_rounds=max(0, state.unsuccessful_rounds + (1 if is_unsuccessful else -1)),
    )


def _damped_step(model: LocalModel, target: Array, last: Array) -> Array:
    """Return the next centre, on the way to Newton's `target`.

    The step is cut to the trust region, and further if it is mostly noise or reverses the last.
    """
    step, last = model.region_inverse @ (target - model.centre), model.region_inverse @ last
    noise = 0.0
    if not model.has_significant_gradient():
        noise = (model.step_length(model.gradient_errors) / _PRIOR_DISTANCE) ** 2
    reversal = min(-_REVERSAL_DAMPING * float(step @ last), 1)
    share = 1 / max(float(np.linalg.norm(step)), 1 + noise, 1 + reversal)
    return target if share > _FULL_STEP_SHARE else model.centre + share * (target - model.centre)


def _pruned(sample: Sample, model: LocalModel) -> Sample:
    """Drop the oldest sets, where they count for little or would take too much memory."""
    counts = sample.replicates * model.is_near
    slight = np.searchsorted(counts.cumsum(), _DROPPED_SHARE * counts.sum()) * (counts[-1] > 1)
    far = np.argmax(model.is_near) - _KEPT_FAR_SETS
    excess = len(sample) - _MAX_ENTRIES // len(model.basis.group_of)
    return sample[int(np.max([slight, far, excess])) :]
