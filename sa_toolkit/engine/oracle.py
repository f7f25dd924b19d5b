"""How a simulated problem answers a rule: its directions, its measurements and their noise.

This is plain NumPy for one run, which the tracer turns into lane code. The order of the draws is
fixed, since users' seeds rest on it.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sa_toolkit.errors import InputError
from sa_toolkit.model.forms import Forms
from sa_toolkit.model.methods.run import Oracle
from sa_toolkit.model.objectives import Quadratic
from sa_toolkit.model.perturbations import Cycle, Drawn, Perturbation, ZigZag
from sa_toolkit.model.problem import Problem
from sa_toolkit.tracing.capture import Routine
from sa_toolkit.tracing.generator import TracedGenerator
from sa_toolkit.tracing.tracer import Tracer, lift

_MOST_WRITTEN_OUT = 200  # operations; further copies of the objective become a loop


def first_memory(problem: Problem, perturbation: Perturbation, rng: Any) -> dict[str, Any]:
    """What the oracle remembers from before the first update, which is drawn."""
    memory, noise = {}, problem.noise
    if isinstance(perturbation, ZigZag):
        memory["last_draw"] = perturbation.base.sample(rng, (problem.dim,))
    if noise.correlation:
        memory["value_noise"] = noise.draws(rng, (1,))
        memory["gradient_noise"] = noise.draws(rng, (problem.dim,))
    return memory


class Simulated(Oracle):
    """One update's oracle. It replaces entries of `state`, and notes what monitors see."""

    def __init__(
        self,
        problem: Problem,
        forms: Forms,
        perturbation: Perturbation,
        rng: Any,
        state: dict[str, Any],
        cycle: Any,
    ):
        self.perturbation, self.rng = perturbation, rng
        self._forms, self._state, self._cycle = forms, state, cycle
        self._noise, self._dim = problem.noise, problem.dim
        # A quadratic's central difference is linear in its gradient.
        self._is_linear = type(problem.objective) is Quadratic and not self._noise.multiplicative_sd
        # The generator of each call of a sampler. Common draws are made here, outside any loop.
        self.sampling = forms.own.common_draws(rng) if forms.common_random_numbers else lambda: rng
        self.measurements = 0
        self.directions: list[Any] = []
        self.estimate: Any = None

    def next_direction(self) -> Any:
        source = self.perturbation
        if isinstance(source, Cycle):
            if len(self.directions) == len(self._cycle):
                raise InputError(
                    "takes more fixed directions than in its first update; take as many in each"
                )
            found = self._cycle[len(self.directions)]
        elif isinstance(source, ZigZag):
            draw = source.base.sample(self.rng, (self._dim,))
            found, self._state["last_draw"] = source.scale * (draw - self._state["last_draw"]), draw
        elif isinstance(source, Drawn):
            found = source.sample(self.rng, (self._dim,))
        else:
            raise InputError(
                f"The simulator cannot draw {source}; use FiniteLaw or GivenDirections."
            )
        self.directions.append(found)
        return found.copy()

    def measure(self, rows: Any) -> Any:
        self.measurements += len(rows)
        rows = self._lifted(rows)
        return self._noisy(self._each(len(rows), 1, lambda i: self._value(rows[i])), "value_noise")

    def probe(self, x: Any, direction: Any, width: Any) -> Any:
        self.measurements += 1
        return self._noisy(self._value(x + width * direction)[None], "value_noise")[0]

    def difference(self, x: Any, direction: Any, width: Any) -> Any:
        self.measurements += 2
        if self._is_linear and not np.ndim(width):
            return self._contrast(2.0 * width * (self.true_gradient(x) @ direction))
        if self._is_long(2):
            sides = self._each(2, 1, lambda i: self._value(x + (1 - 2 * i) * width * direction))
            return self._contrast(*sides)
        return self._contrast(
            self._value(x + width * direction), self._value(x - width * direction)
        )

    def differences(self, x: Any, width: Any) -> Any:
        self.measurements += 2 * self._dim
        if self._is_linear:
            return self._contrast(2.0 * width * self.true_gradient(x))

        def pair(i: Any) -> Any:
            offset = np.where(np.arange(self._dim) == i, width, 0.0)
            return np.stack([self._value(x + offset), self._value(x - offset)])

        return self._contrast(*self._each(self._dim, 2, pair).T)

    def gradient(self, point: Any) -> Any:
        self.measurements += 1
        found, noise = self._noisy(self.true_gradient(point), "gradient_noise"), self._noise
        if noise.covariance is None:
            return found
        # The symmetric root exists for singular covariances too, and mixes no independent entries.
        eigenvalues, axes = np.linalg.eigh(noise.covariance)
        draws = self._correlated(noise.draws(self.rng, (self._dim,)), "gradient_noise")
        return found + draws @ (axes * np.sqrt(eigenvalues.clip(0)) @ axes.T)

    def descend(self, x: Any, step: Any, slope: Any, vector: Any) -> Any:
        self.estimate = slope * vector
        return x - (step * slope) * vector

    def true_gradient(self, point: Any) -> Any:
        """The gradient before the problem's `Noise`."""
        return np.reshape(self._sampled(self._forms.gradient, point), self._dim)

    def centred(self, point: Any) -> Any:
        """The point as the objective sees it, once that has drifted."""
        return point - self._state["shifts"] if "shifts" in self._state else point

    def _sampled(self, routine: Routine, point: Any) -> Any:
        chain = [self._state["chain"]] if "chain" in self._state else []
        return routine(self.sampling(), self.centred(point), *chain)

    def _value(self, point: Any) -> Any:
        return np.reshape(self._sampled(self._forms.value, point), ())

    def _lifted(self, value: Any) -> Any:
        return lift(self.rng.tape, value) if isinstance(self.rng, TracedGenerator) else value

    def _is_long(self, copies: int) -> bool:
        graph = self._forms.own.graph
        size = copies * (len(graph.nodes) if graph else 10)
        return isinstance(self.rng, TracedGenerator) and size > _MOST_WRITTEN_OUT

    def _each(self, count: int, copies: int, row: Callable[[Any], Any]) -> Any:
        """The rows for 0 to `count - 1`, each of which holds `copies` of the objective."""
        if count == 1 or not self._is_long(count * copies):
            return np.stack([row(i) for i in range(count)])
        tape = self.rng.tape
        return Tracer(
            tape, tape.repeat(count, lambda i: lift(tape, row(Tracer(tape, i, "i"))).node)
        )

    def _contrast(self, plus: Any, minus: Any = None) -> Any:
        """The measurements of `plus` less those of `minus`, which by default is zero."""
        noise, shape = self._noise, np.shape(plus)
        if noise.law != "gaussian" or noise.offsets is not None or noise.correlation:
            pairs = np.stack([plus, np.zeros(shape) if minus is None else minus], -1)
            measured = self._noisy(pairs.reshape(-1), "value_noise").reshape(*shape, 2)
            return measured[..., 0] - measured[..., 1]
        # Up to four independent normals enter a difference, and one has the law of their sum.
        gap, sd = plus if minus is None else plus - minus, noise.additive_sd * math.sqrt(2)
        if noise.multiplicative_sd:
            sd = np.sqrt(sd * sd + noise.multiplicative_sd**2 * (minus * minus + plus * plus))
        elif not sd:
            return gap
        return gap + sd * self.rng.standard_normal(shape)

    def _noisy(self, values: Any, memory: str) -> Any:
        """One measurement of each value, in turn."""
        noise, count = self._noise, len(values)
        if parts := bool(noise.multiplicative_sd) + bool(noise.additive_sd):
            draws = noise.draws(self.rng, (count, parts))
        if noise.multiplicative_sd:
            values = values + values * noise.multiplicative_sd * draws[:, 0]
        if noise.additive_sd:
            size = noise.additive_sd if noise.has_variance else noise.scale
            values = values + size * self._correlated(draws[:, -1], memory)
        if noise.offsets is not None:
            period, phase = len(noise.offsets), self._state["phase"]
            table = self._lifted(np.resize(noise.offsets, period + count))
            values = values + table[phase.astype(int) + np.arange(count)]
            phase = phase + count % period
            self._state["phase"] = np.where(phase < period, phase, phase - period)
        return values

    def _correlated(self, draws: Any, memory: str) -> Any:
        """The next terms of AR(1) noise: one for each component, or one for each value in turn."""
        if not (kept := self._noise.correlation):
            return draws
        terms = (math.sqrt(1 - kept * kept) * draws).reshape(-1, len(self._state[memory]))
        terms[0] += kept * self._state[memory]
        stride = 1
        while stride < len(terms):  # by doubling, so that the code does not grow with the count
            terms[stride:] = terms[stride:] + kept**stride * terms[:-stride]
            stride *= 2
        self._state[memory] = terms[-1].copy()
        return terms.reshape(-1)
