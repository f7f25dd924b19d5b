"""One whole update of one run: the rule, the projection, and all that moves on after it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sa_toolkit.engine.oracle import Simulated, first_memory
from sa_toolkit.engine.path_quantities import PathQuantities, Position
from sa_toolkit.engine.recording import Averaging
from sa_toolkit.model.checks import Array
from sa_toolkit.model.forms import Forms
from sa_toolkit.model.gains import Gain, PowerGain
from sa_toolkit.model.methods import Method
from sa_toolkit.model.methods.custom import CustomMethod
from sa_toolkit.model.problem import Problem
from sa_toolkit.tracing.tracer import as_python

RECORDED = ("iterates", "averages", "gradient_averages", "weights", "shifts", "spent", "quantities")
"""The parts of a state that are copied at checkpoints. Until then, averages are weighted sums."""


def shape_of(gain: Gain) -> Gain:
    """The gain without its scale and cap: a table that the cases of a sweep can share."""
    return PowerGain(1.0, gain.exponent, gain.offset) if isinstance(gain, PowerGain) else gain


def scaled(gain: Gain, shape: Any) -> Any:
    """A gain's value, from that of its `shape_of`."""
    if not isinstance(gain, PowerGain):
        return shape
    value = gain.scale * shape
    return value if gain.cap is None else np.where(value > gain.cap, gain.cap, value)


@dataclass(frozen=True, eq=False)
class Recipe:
    """What an update does. If it is `watched`, it also shows monitors a `Segment`'s arrays.

    If it is `counted`, each run counts its own measurements, which need not be alike.
    """

    problem: Problem
    forms: Forms
    method: Method
    averaging: Averaging | None
    watched: bool
    counted: bool = False
    quantities: PathQuantities | None = None

    def __reduce__(self) -> Any:
        settings = self.method, self.averaging, self.watched, self.counted, self.quantities
        return _remade, (self.problem, *settings)

    @property
    def tables(self) -> list[Gain]:
        """The gains whose values an update is given: the method's, and then any weights."""
        weights = [self.averaging.weights] if self.averaging and self.averaging.weights else []
        return [*map(shape_of, self.method.gains.values()), *weights]

    def first_state(self) -> dict[str, Array]:
        """All that a run carries from one update to the next, with what is `RECORDED` first.

        The start is filled in later, and so is the oracle's `first_memory`.
        """
        problem, averaging, zeros = self.problem, self.averaging, np.zeros(self.problem.dim)
        memory = first_memory(problem, self.method.directions, np.random.default_rng(0))
        parts = {
            "iterates": zeros,
            "averages": averaging and zeros,
            "gradient_averages": zeros if averaging and averaging.gradient else None,
            "weights": 0.0 if averaging and averaging.weights else None,
            "shifts": problem.drift and zeros,
            "spent": 0.0 if self.counted else None,
            "quantities": self.quantities and self.quantities.first,
            "phase": None if problem.noise.offsets is None else 0.0,
            "chain": self.forms.state,
            **memory,
            **{f"run.{name}": own for name, own in self.method.first_state(problem.dim).items()},
        }
        return {name: np.asarray(part, float) for name, part in parts.items() if part is not None}

    def update(
        self, names: Sequence[str], rule: Callable[..., None] | None, rng: Any, *inputs: Any
    ) -> list[Any]:
        """From the inputs of a kernel's `Update` to its outputs. `names` are the state's."""
        problem, method, state = self.problem, self.method, dict(zip(names, inputs, strict=False))
        k, cycle, *shapes = inputs[len(names) :]
        k, x = as_python(k.astype(int)), state["iterates"]
        oracle = Simulated(problem, self.measured, method.directions, rng, state, cycle)
        pairs = zip(method.gains.items(), shapes, strict=False)
        gains = {name: scaled(gain, shape) for (name, gain), shape in pairs}
        own = {name[4:]: state[name] for name in names if name.startswith("run.")}
        if self.quantities:  # the rule may write into its state
            before = Position(x, oracle.centred(x), {name: 1.0 * own[name] for name in own})
        run, given = self.follow(oracle, x.copy(), k, own, gains, rule)
        state |= {f"run.{name}": getattr(run, name) for name in own}
        state["iterates"] = run.x if problem.domain is None else problem.domain.project(run.x)
        self._move_on(oracle, state, k, shapes[-1] if "weights" in state else None)
        if self.quantities:
            moved = state["iterates"]
            after = Position(moved, oracle.centred(moved), {n: state[f"run.{n}"] for n in own})
            state["quantities"] = self.quantities.advanced(rng, state["quantities"], before, after)
        outputs = [state[name] for name in names]
        if self.watched:
            step, width = given.get("step", 1.0), given.get("width", 0.0)
            estimate = (x - run.x) / step if isinstance(method, CustomMethod) else oracle.estimate
            direction = oracle.directions[0] if oracle.directions else np.zeros(problem.dim)
            outputs += [state["iterates"], estimate, direction, step, width]
        return outputs

    def follow(self, oracle: Any, *arguments: Any) -> tuple[Any, dict[str, Any]]:
        """The rule's part of an update: the method's own `update`."""
        return self.method.update(oracle, *arguments)

    @cached_property
    def noise_free(self) -> Forms:
        """The forms, or for a sampler those of its mean."""
        return self.problem.objective.noise_free() if self.problem.sampled else self.forms

    @cached_property
    def measured(self) -> Forms:
        """The forms. In plain Python, a value shares a gradient's draws only through the graph."""
        forms, is_shared = self.forms, self.counted and self.forms.common_random_numbers
        if is_shared and forms.own.graph and self.method.needs(self.problem.dim).gradients:
            return forms.replacing({"own": replace(forms.own, plain=None)})
        return forms

    def _mean_gradient(self, oracle: Simulated, x: Any) -> Any:
        return np.reshape(self.noise_free.gradient(oracle.rng, oracle.centred(x)), len(x))

    def _move_on(self, oracle: Simulated, state: dict[str, Any], k: Any, weight: Any) -> None:
        x, drift = state["iterates"], self.problem.drift
        if self.averaging is not None:
            terms = {"averages": x}
            if self.averaging.gradient:
                terms["gradient_averages"] = self._mean_gradient(oracle, x)
            if weight is not None:
                terms = {name: weight * term for name, term in terms.items()} | {"weights": weight}
            for name, term in terms.items():
                state[name] = np.where(k > self.averaging.burn_in, state[name] + term, 0.0)
        if self.forms.transition is not None:
            following = self.forms.transition(oracle.rng, state["chain"], oracle.centred(x))
            state["chain"] = np.reshape(following, np.shape(state["chain"]))
        if drift is not None:
            state["shifts"] = state["shifts"] + drift.velocity
            if drift.sd.any():
                state["shifts"] = state["shifts"] + drift.sd * oracle.rng.standard_normal(len(x))
        if self.counted:
            state["spent"] = state["spent"] + oracle.measurements


def _remade(problem: Problem, *rest: Any) -> Recipe:
    """A recipe on a worker, with forms of its own, since forms do not pickle."""
    return Recipe(problem, problem.objective.forms(problem.minimizer), *rest)
