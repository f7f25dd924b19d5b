"""The stages of the default method, and the hand-overs between them.

A minimisation from values starts with the global search, and goes on to the local stage when noise
limits its progress. If the local stage fails, the global search restarts. A vector field has only
the local stage, after a bracketing stage if there is one variable. No stage looks at the budget, so
a run that is resumed is the same as one that was never stopped.
"""

from dataclasses import dataclass, replace

import numpy as np

from sa_toolkit.model.checks import Array
from sa_toolkit.optimize.core.linalg import one_thread
from sa_toolkit.optimize.core.scaled_problem import ScaledProblem
from sa_toolkit.optimize.default import global_search
from sa_toolkit.optimize.default.bracketing import Bracket, BracketGrid
from sa_toolkit.optimize.default.global_search import INITIAL_SD, Generation, GlobalState
from sa_toolkit.optimize.local import newton
from sa_toolkit.optimize.local.confidence_radius import AssessedPoint
from sa_toolkit.optimize.local.newton import LocalState, Round
from sa_toolkit.optimize.surface.basis import MAX_FULL_BASIS_DIM
from sa_toolkit.optimize.surface.samples import SET_SIZE, Sample

# Tuned: rounds are too coarse for a very short noisy run. Without a tolerance, they start after
# this many measurements for each variable, counting at most the second number of variables.
_MIN_GLOBAL_PER_DIM, _MAX_COUNTED_DIM = 30, 10
# Tuned: the first trust region is this many times as wide as the global search's typical sample.
_REGION_FACTOR = 2
# Tuned: after this many irregular rounds, ranks are a better guide than regression.
_MAX_IRREGULAR_ROUNDS = 2
# Tuned: a root is taken to lie outside the box after this many rounds in a row say so.
_MAX_OUTSIDE_ROUNDS = 10
# Tuned: a run without noise is exact at this relative radius, or for a field at the second. It
# gives up on a constant objective after the third number of measurements.
_EXACT_RADIUS, _EXACT_FIELD_RADIUS, _MAX_CONSTANT_MEASUREMENTS = 1e-9, 1e-6, 200


@dataclass(frozen=True, eq=False)
class SearchState:
    """The state of the default method, after `spent` measurements.

    The current stage is the bracketing if there is a `bracket`, or else the local stage if there is
    a `local_state`, or else the global search. A vector field has no `global_state`.
    After a restart, `failure` says why the local stage found no radius.
    """

    global_state: GlobalState | None
    local_state: LocalState | None = None
    spent: int = 0
    bracket: Bracket | None = None
    failure: AssessedPoint | None = None


def begin(problem: ScaledProblem) -> SearchState:
    """Start the default method at the problem's starting point."""
    x = problem.start
    if not problem.is_vector_valued:
        return SearchState(global_search.begin(problem))
    if len(x) == 1:
        return SearchState(None, bracket=Bracket(x.item(), 1.0, x.item()))
    return SearchState(None, newton.begin(problem, x, INITIAL_SD * np.eye(len(x)), None, 0))


def answer(problem: ScaledProblem, search: SearchState) -> AssessedPoint:
    """Return the recommended point, with its confidence radius if it has one."""
    state, local = search.global_state, search.local_state
    if search.bracket:
        return AssessedPoint(np.array([search.bracket.x]))
    if local is None:
        assert state is not None
        x = state.answer(problem)
        return replace(search.failure or AssessedPoint(x), x=x, radius=np.inf)
    if state is None or local.assessment.radius < np.inf:
        return local.assessment
    # With common random numbers a round has no centre points to compare with the incumbent.
    is_worse = state.incumbent.is_better(clearly=True) and not problem.common_random_numbers
    if is_worse or (local.irregular_rounds and not problem.tol) or not state.is_noisy:
        return replace(local.assessment, x=state.answer(problem))
    return local.assessment


def saw_no_change(search: SearchState) -> bool:
    """Return whether the samples of every generation so far have had equal values."""
    state = search.global_state
    return bool(state and 0 < state.number == state.flat_generations)


def has_left_the_box(problem: ScaledProblem, search: SearchState) -> bool:
    """Return whether a root is sought, and many rounds in a row have put it outside the bounds."""
    local = search.local_state
    return bool(problem.is_vector_valued and local and local.outside_rounds >= _MAX_OUTSIDE_ROUNDS)


def group(search: SearchState, index: int) -> int:
    """Return a label for a point of the next batch. Equal labels share common random numbers."""
    if search.local_state or search.global_state is None:
        return search.spent + index // SET_SIZE
    return search.spent + min(index, search.global_state.all_replicates)


def is_exact(problem: ScaledProblem, search: SearchState) -> bool:
    """Return whether there is no noise, and the answer is as good as rounding allows."""
    if search.global_state and search.global_state.is_noisy:
        return False
    relative = _EXACT_FIELD_RADIUS if problem.is_vector_valued else _EXACT_RADIUS
    if answer(problem, search).radius < relative * float(np.linalg.norm(problem.scale)):
        return True
    return saw_no_change(search) and search.spent > _MAX_CONSTANT_MEASUREMENTS


def _first_region(state: GlobalState) -> Array:
    """Return the trust region that covers the global search's samples, whose z have norm √dim."""
    return _REGION_FACTOR * len(state.best) ** 0.5 * state.distribution.root


def local_estimates(problem: ScaledProblem, search: SearchState) -> tuple[Array, Array, float]:
    """Return the Hessian, the sampled region and the noise, as far as they are known."""
    state, local, dim = search.global_state, search.local_state, len(problem.start)
    if local and len(local.hessian.errors):
        block = np.ix_(*[local.active_set.free(problem)] * 2)
        hessian, region = np.zeros((dim, dim)), np.diag(local.active_set.depth)
        hessian[block], region[block] = local.hessian.matrix, local.region
        return hessian, region, local.noise
    if state is None or not len(state.values):
        return np.zeros((dim, dim)), np.eye(dim), 0.0
    region, root = _first_region(state), state.distribution.root
    if state.hessian is not None:
        return state.hessian, region, state.prediction_error if state.is_noisy else 0.0
    # The whole range of the values is put down to curvature, which errs towards cautious gains.
    spread = float(np.ptp(state.values[-state.population :]))
    return np.eye(dim) * spread / np.vdot(root, root), region, 0.0


class Batch:
    """The current stage's next `points`. Measure them, and `tell` their values to go on."""

    @one_thread()
    def __init__(self, problem: ScaledProblem, search: SearchState):
        self.problem, self.search = problem, search
        self.stage: BracketGrid | Generation | Round
        if search.bracket:
            self.stage = BracketGrid(problem, search.bracket)
        elif search.local_state is None:
            assert search.global_state is not None
            self.stage = Generation(problem, search.global_state)
        else:
            self.stage = Round(problem, search.local_state)
        self.points = self.stage.points

    @one_thread()
    def tell(self, values: Array) -> SearchState:
        """Return the state after measurements at all the points, or at the first few."""
        spent = self.search.spent + len(values)
        if isinstance(self.stage, Generation):
            return self._after_generation(self.stage.tell(values), spent)
        if isinstance(self.stage, BracketGrid):
            return self._after_grid(self.stage.tell(values), spent)
        return self._after_round(self.stage, values, spent)

    def _after_grid(self, bracket: Bracket, spent: int) -> SearchState:
        """Hand a finished bracket over to the local stage, as its first trust region."""
        if not bracket.is_done:
            return SearchState(None, None, spent, bracket)
        x, region = np.array([bracket.x]), np.array([[bracket.half_width]])
        pairs = bracket.pairs[len(bracket.pairs) % 2 :]
        sample = Sample.of(pairs[:, :1].repeat(2, axis=0), pairs[:, 1:].ravel())
        local = replace(newton.begin(self.problem, x, region, None, 0), sample=sample)
        return SearchState(None, local, spent)

    def _after_generation(self, state: GlobalState, spent: int) -> SearchState:
        """Hand a global search that has ended over to the local stage, with its archive."""
        problem, dim = self.problem, len(state.best)
        if not state.ended_by:
            return replace(self.search, global_state=state, spent=spent)
        x = state.answer(problem)
        if problem.grid.any():  # The local stage needs continuous variables.
            return SearchState(global_search.restarted(state, x), None, spent)
        is_early = spent < _MIN_GLOBAL_PER_DIM * min(dim, _MAX_COUNTED_DIM)
        if state.is_noisy and not problem.tol and is_early:
            return SearchState(global_search.widened(state), None, spent)
        local = newton.begin(problem, x, _first_region(state), state.hessian, spent)
        if not problem.common_random_numbers and dim <= MAX_FULL_BASIS_DIM:
            # In the other cases the fit takes contrasts, which need antithetic pairs.
            local = replace(local, sample=Sample.of(state.points[::-1], state.values[::-1])[::-1])
        return SearchState(state, local, spent)

    def _after_round(self, stage: Round, values: Array, spent: int) -> SearchState:
        """Keep the global search up to date with a round, and restart it if the rounds fail."""
        problem, state, local = self.problem, self.search.global_state, stage.tell(values)
        if state is None:
            return SearchState(None, local, spent)
        incumbent = state.incumbent
        if not incumbent.is_beaten:
            incumbent = incumbent.tell_challenger(stage.centre_values(values))
        state = replace(state, is_noisy=state.is_noisy or local.is_noisy, incumbent=incumbent)
        if not (local.irregular_rounds or local.unsuccessful_rounds):
            state = global_search.centred(state, local.x)  # A later bad round falls back on this.
        if not state.is_noisy and np.fmin.reduce(values, initial=np.inf) < state.best_value:
            best = int(np.nanargmin(values))
            state = replace(state, best=self.points[best], best_value=float(values[best]))
        is_irregular = local.irregular_rounds >= _MAX_IRREGULAR_ROUNDS
        if local.has_failed or (is_irregular and not problem.tol):
            x = local.assessment.x if state.is_noisy else state.best
            state = global_search.restarted(state, problem.clip(x))
            failure = local.assessment if local.assessment.reason else None
            return SearchState(state, None, spent, failure=failure)
        return SearchState(state, local, spent)
