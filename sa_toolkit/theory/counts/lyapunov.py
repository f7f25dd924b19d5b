"""The certified count of any linear rule, from a Lyapunov bound on its mean squared error."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from sa_toolkit.errors import AssumptionError
from sa_toolkit.model.checks import Array
from sa_toolkit.model.methods import Method
from sa_toolkit.theory.counts.certified.blocks import SLACK
from sa_toolkit.theory.counts.hypotheses import (
    CertifiedUpdates,
    Hypothesis,
    Probes,
    ProblemClass,
    RoundingError,
)
from sa_toolkit.theory.counts.targets import Target
from sa_toolkit.theory.linear.form import LinearForm
from sa_toolkit.theory.linear.reading import linear_form
from sa_toolkit.theory.lyapunov.checker import Premises, error_bounds
from sa_toolkit.theory.lyapunov.proof import MOST_UPDATES, Proof
from sa_toolkit.theory.lyapunov.proving import proof_of, prove
from sa_toolkit.theory.lyapunov.search import falling_blocks, within_range
from sa_toolkit.theory.lyapunov.statement import relevant_states, stated

_HORIZON = 10**9  # updates with falling gains, whose proof then takes half a minute
_SETTLED = 1000  # times its offset, by when a gain has long been falling as a power of k
_NEGLIGIBLE = 0.01  # the share of the radius by which rounding may move a run


def tail_factor(gamma: float, *, is_normal: bool) -> float:
    """A t for which the squared error exceeds t times its mean with a chance of at most gamma.

    Markov's is 1/gamma. For a normal error, Chernoff's solves `t = 1 + log(t / gamma²)`. Iterating
    that from above approaches the root, and never passes it.
    """
    factor = 1 / gamma
    for _ in range(20 * is_normal):
        factor = min(factor, 1 + math.log(factor) - 2 * math.log(gamma))
    return factor


def _crossing(proof: Proof, start: float, states: float, allowed: float) -> int:
    """An update where the bound is low enough, just after the last where it is seen not to be."""
    last = proof.last_update or MOST_UPDATES
    if not (final := proof.squared_error(last, start, states)) <= allowed:
        raise AssumptionError(
            f"The target needs a mean squared error of {allowed:.3g}, but after {last:.3g} "
            f"updates the certificate still allows {final:.3g}; loosen the target, or use gains "
            "that leave less noise and bias, whose bound a hessian_lipschitz may lower."
        )
    low, high, marks = -1, last, np.append(0, np.geomspace(1, last, 100))
    while high - low > 1:
        marks = np.unique(marks.round().clip(low + 1, high - 1))
        low = int(marks[~(proof.squared_error(marks, start, states) <= allowed)].max(initial=low))
        high = int(marks[marks > low].min(initial=high))
        marks = np.linspace(low, high, 32)
    return high


@dataclass(frozen=True)
class LyapunovCertificate:
    """The proof that `prove` finds. `states_within` is as in `Proof.squared_error`."""

    method: Method
    form: LinearForm
    progress: bool | None = None
    states_within: float | None = None

    hypothesis = Hypothesis(
        "method",
        "derived",
        "The rule is linear, so a Lyapunov certificate can bound its mean squared error. That is "
        f"for exact arithmetic, and rounding must be under {_NEGLIGIBLE:.0%} of the target.",
    )

    @classmethod
    def of(cls, method: Method, dim: int, progress: bool | None) -> "LyapunovCertificate":
        """The certificate for a rule that `prove` takes, or an `AssumptionError`."""
        form = linear_form(method, dim)
        stated(form, 1, 1, 0, None)
        if method.longest_run < math.inf:
            raise AssumptionError("The gains must follow a power law, and a list of them ends.")
        if len({estimator.kind == "gradient" for estimator in form.estimators}) > 1:
            raise AssumptionError(
                "A count needs a rule that measures values or gradients, not both."
            )
        return cls(method, form, progress)

    @property
    def probes(self) -> Probes:
        """Where the method measures. With no domain the constants hold everywhere in any case."""
        kinds = {estimator.kind for estimator in self.form.estimators}
        reach = 0.0 if kinds == {"gradient"} else float(np.abs(self.form.at(1).widths).max())
        return Probes(reach, bool(kinds & {"spsa", "rdsa"}))

    def placed(self, start: Array, minimizer: Array) -> "LyapunovCertificate":
        """With the errors that the other states have when a run begins at this start."""
        errors = self.form.starting_at(start) - np.outer(self._rest, minimizer)
        lengths = np.linalg.norm(errors[relevant_states(self.form)[1:]], axis=1)
        return replace(self, states_within=float(lengths.max(initial=0)) * (1 + SLACK))

    @property
    def _rest(self) -> Array:
        return np.array(self.form.rest, float)

    def _states_within(self, start_within: float) -> float:
        """Without a problem, each state must be a copy of the start, or be at rest at zero."""
        if self.states_within is not None:
            return self.states_within
        ones = np.ones(self.form.dim)
        if any(self.placed(x, x).states_within for x in (0 * ones, ones)):
            raise AssumptionError(
                "A state of the rule starts with an error that the constants do not bound; count "
                'for a Problem, or start that state at "x0".'
            )
        return start_within

    def count(self, known: ProblemClass, target: Target) -> CertifiedUpdates:
        """An update at which the target is met, or an `InputError` that says why none is found."""
        shift = known.rounding.gradient / known.mu  # from the true minimiser to the given one
        start = target.covering_start + shift
        states = self._states_within(start) + shift * float(np.abs(self._rest).max())
        is_linear = not (known.hessian_lipschitz or self.probes.simultaneous)
        factor = tail_factor(target.gamma, is_normal=is_linear and known.noise == "gaussian")
        radius = target.beta - min(shift, _NEGLIGIBLE * target.beta)  # more is refused below
        allowed = radius * radius / factor * (1 - SLACK)
        names = "mu", "lipschitz", "noise_var", "hessian_lipschitz"
        constants = {name: getattr(known, name) for name in names}
        statement = stated(self.form, **constants)
        if statement.gains:
            squares = start * start + (len(statement.uncertain) - 1) * states * states
            proof = self._falling(statement, squares, allowed)
        else:
            proof = prove(self.method, dim=known.dim, **constants)
        updates = _crossing(proof, start, states, allowed)
        if not self._rounding_reach(known, updates) <= _NEGLIGIBLE * target.beta:
            raise RoundingError.of(updates, known.rounding)
        return CertifiedUpdates(updates, updates, any(known.rounding))

    def _rounding_reach(self, known: ProblemClass, updates: int) -> float:
        """About how far rounding moves a run: by the estimates' bias, and in every update."""
        value, gradient, iterate = known.rounding
        narrowest = float(np.abs(self.form.at(max(updates, 1)).widths).min())
        return math.sqrt(known.dim) * (value / narrowest + gradient) / known.mu + updates * iterate

    def _falling(self, statement: Premises, squares: float, allowed: float) -> Proof:
        """A proof that goes on until the bound has been low enough over a doubling of the updates.

        It also ends if the gains are falling, and a doubling no longer lowers what noise and bias
        have added to the bound, which is then most of it.
        """
        blocks, maps, looked, before = [], [], 0, (math.inf, math.inf)
        with within_range():
            for block, step in falling_blocks(statement, _HORIZON, squares, self.progress):
                blocks.append(block)
                maps.append(step)
                if block.last is None or block.last < 2 * looked:
                    continue
                looked = block.last
                whole, added = (
                    next(error_bounds(blocks, maps, Fraction(start), [looked]))
                    for start in (squares, 0)
                )
                is_falling = all(
                    gain.cap is None and looked > _SETTLED * (1 + gain.offset)
                    for gain in statement.gains
                )
                is_stuck = is_falling and added >= max(0.99 * before[1], whole / 2, allowed)
                if is_stuck or (looked > 16 and max(whole, before[0]) <= allowed):
                    break
                before = whole, added
        return proof_of(self.method, self.form, statement, [blocks])
