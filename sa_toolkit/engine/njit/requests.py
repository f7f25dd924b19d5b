"""What a compiled rule asks of its run, such as a measurement: each traced alone, and printed.

The draws are NumPy's, in the order in which an update in plain Python makes them.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partialmethod
from types import SimpleNamespace
from typing import Any

import numpy as np

from sa_toolkit.engine.njit.functions import compiled_function
from sa_toolkit.engine.njit.loop import AddressedMemory, data_of
from sa_toolkit.engine.njit.printer import Printer
from sa_toolkit.engine.oracle import Simulated
from sa_toolkit.engine.updates import Recipe, scaled
from sa_toolkit.errors import InputError
from sa_toolkit.model.forms import Forms
from sa_toolkit.model.perturbations import Rademacher
from sa_toolkit.signatures import signature_of
from sa_toolkit.tracing.capture import Routine, call, tracing
from sa_toolkit.tracing.generator import TracedGenerator
from sa_toolkit.tracing.graph import Graph, Node, Opaque, Shape, Tape
from sa_toolkit.tracing.tracer import Tracer, as_python, kind_of, lift

_NUMPY_LAWS = {
    "unit": "generator.random()",
    "signed": "generator.uniform(-1.0, 1.0)",
    "normal": "generator.standard_normal()",
    "signs": "where(generator.random() < 0.5, -1.0, 1.0)",
    "integers": "generator.integers(int({}), int({}))",
    "binomial": "generator.binomial(int({0}), {1}) if 0 <= {1} <= 1 else np.nan",
}
# A call of a sampler with common random numbers lies between "draws" of these two laws. They give
# the generator the update's common seed, and then the state that it had.
_ADDRESS = "integers_at(run.memory_)[-1]"
_SWITCHES = {
    "common": [f"kept = state_of({_ADDRESS})", f"reseed({_ADDRESS}, run.common_seed_)"],
    "independent": [f"restore({_ADDRESS}, kept)"],
}


class _NumpyDraws(TracedGenerator):
    """Leaves to NumPy's generator the draws that it makes otherwise than `TracedGenerator`."""

    def _by_numpy(self, law: str, *args: Any, **options: Any) -> Any:
        given = signature_of(getattr(TracedGenerator, law)).bind(self, *args, **options)
        given.apply_defaults()
        size = given.arguments.pop("size")
        _, *parameters = given.arguments.values()
        if law == "integers":
            low, high, _, endpoint = parameters
            parameters = [0, low + endpoint] if high is None else [low, high + endpoint]
        nodes = tuple(lift(self.tape, part).node for part in parameters)
        shape = np.broadcast_shapes(*(n.shape for n in nodes), () if size is None else size)
        kind = "i" if law in ("integers", "binomial", "poisson", "geometric") else "f"
        return Tracer(self.tape, self.tape.append("draw", nodes, shape, law), kind)


for _law in (
    *("integers", "binomial", "poisson", "geometric", "gamma", "beta", "laplace", "logistic"),
    *("exponential", "standard_exponential", "standard_t", "standard_cauchy"),
):
    setattr(_NumpyDraws, _law, partialmethod(_NumpyDraws._by_numpy, _law))


class _NumpyPrinter(Printer):
    def _draw(self, node: Node) -> None:
        if node.detail in _SWITCHES:
            for statement in _SWITCHES[node.detail]:
                self.line(statement)
            return
        slots = ", ".join(["{}"] * len(node.args))
        formula = _NUMPY_LAWS.get(node.detail, f"generator.{node.detail}({slots})")
        self.arrays[node] = self.new_array(node.size, node.detail)
        with self.over(node.shape) as index:
            drawn = formula.format(*self._operands(node.args, index))
            self.line(f"{self.number(node, index)} = {drawn}")


class _WithNumpyDraws(Routine):
    """A routine that draws from the update's generator, as it does in plain Python."""

    def __call__(self, rng: Any, *inputs: Any) -> Any:
        if self.opaque is not None:
            return call(replace(self.opaque, seeded=False), rng, inputs)[0]
        if not (self.plain and self.code and self.trace) or self.code.rng_at is None:
            return super().__call__(rng, *inputs)
        pairs = zip(inputs, self.trace.examples[0], strict=True)
        typed = [Tracer(rng.tape, lift(rng.tape, x).node, kind_of(e.dtype)) for x, e in pairs]
        with tracing(rng.tape, watched=False) as stand_in:
            return lift(rng.tape, self.code(rng, *map(np.copy, typed), stand_in=stand_in))


class _WithCommonDraws(Simulated):
    """An oracle whose every call of the sampler starts from the update's common seed."""

    def _sampled(self, routine: Routine, point: Any) -> Any:
        self.rng.draw("common", ())
        found = super()._sampled(routine, point)
        self.rng.draw("independent", ())
        return found


@dataclass(frozen=True, eq=False)
class _AfterTheRule(Recipe):
    """An update whose rule has left this run, this first direction and these parameters."""

    left: Any = None

    def follow(self, oracle: Any, *_: Any) -> tuple[Any, Any]:
        run, direction, parameters = self.left
        oracle.directions.append(direction)
        return run, parameters


class Requests:
    """The text of a function for each request, and what those functions are given.

    Each takes the run, and changes the copy of the update's inputs at `run.memory_`. At
    `run.table_` are the addresses of the scratch memory and of the `arrays`.
    """

    def __init__(self, opaque: Opaque, places: Sequence[int]):
        recipe, self._shapes, self._places = opaque.compilable, opaque.shapes, places
        drawing = {name: _WithNumpyDraws(**vars(r)) for name, r in recipe.measured.routines.items()}
        forms: Forms = replace(recipe.forms.replacing(drawing), common_random_numbers=False)
        self.shares_draws = recipe.forms.common_random_numbers
        self.recipe, self.names = replace(recipe, forms=forms), list(recipe.first_state())
        self.text, self.scratch = "", 0
        self.arrays: list[np.ndarray] = []
        self.named: list[tuple[str, Any]] = []

    def add(self, name: str, answer: Callable[..., Any], **shapes: Shape) -> Graph:
        """Add `name(run, *shapes)`, which is `answer(oracle, the update's inputs, *arguments)`.

        An argument named `x` is not passed: it is the run's iterate, as the rule has it.
        """
        tape, recipe, count = Tape(), self.recipe, len(self.names)
        nodes = [tape.append("input", (), shape) for shape in (*self._shapes, *shapes.values())]
        inputs: list[Any] = [Tracer(tape, node) for node in nodes]
        state, rng = dict(zip(self.names, inputs, strict=False)), _NumpyDraws(tape)
        parts = recipe.problem, recipe.forms, recipe.method.directions
        kind = _WithCommonDraws if self.shares_draws else Simulated
        oracle = kind(*parts, rng, state, inputs[count + 1])
        with np.errstate(all="ignore"):
            found = answer(oracle, inputs[: len(self._shapes)], *inputs[len(self._shapes) :])
        if oracle.measurements:
            state["spent"] = state["spent"] + oracle.measurements
        graph = Graph(tape, nodes, [lift(tape, y).node for y in (*state.values(), found)])
        self._print(name, graph, list(shapes))
        return graph

    def _print(self, name: str, graph: Graph, parameters: list[str]) -> None:
        memory, first = AddressedMemory(graph, f"{name}_"), 1 + len(self.arrays)
        printer, calls, found = (
            _NumpyPrinter(graph, memory),
            graph.details("call"),
            graph.outputs[-1],
        )
        for i, (node, place) in enumerate(zip(graph.inputs, self._places, strict=False)):
            if any(printer.plan.readers[node]) or graph.outputs[i : i + 1] != (node,):
                printer.arrays[node] = memory.define(f"x{i}", f"floats_at(run.memory_ + {place})")
        for parameter, node in zip(parameters, graph.inputs[len(self._places) :], strict=True):
            (printer.arrays if node.shape else printer.numbers)[node] = parameter
            if parameter == "x":
                memory.define("x", "run.x_")
            elif node.shape:
                printer.line(f"assert len({parameter}) == {node.size}, 'a length is wrong'")
        printer.compute()
        if found.shape:
            printer.line(f"found = new_array(run, {found.size})")
        printer.store(found, "found[{}]" if found.shape else "found")
        printer.carry(len(self.names))
        for i, own in enumerate(calls):
            self.named.append((f"{name}_call{i}", compiled_function(own).function))
            self.arrays.append(np.zeros(2 * sum(map(math.prod, own.shapes + own.results))))
        self.arrays += data_of(graph, memory.tables)
        self.scratch = max(self.scratch, memory.scratch)
        lines = [
            f"def {name}({', '.join(['run', *(own for own in parameters if own != 'x')])}):",
            f"    generator = run.rng; helpers = ({'generator, ' * len(calls)})",
            "    scratch = integers_at(run.table_)[0]",
            f"    calls = integers_at(run.table_ + {8 * first})",
            f"    data = integers_at(run.table_ + {8 * (first + len(calls))})",
        ]
        self.text += "\n".join([*lines, *memory.lines(), *printer.lines, "    return found\n\n"])

    def add_measurements(self) -> None:
        """Add those that the problem can answer. A rule that asks for another does not compile."""
        vector, problem = (self.recipe.problem.dim,), self.recipe.problem

        def next_direction(oracle: Any, inputs: Any, taken: Any) -> Any:
            cycle = inputs[len(self.names) + 1]
            return cycle[taken.astype(int)] if len(cycle) else oracle.next_direction()

        def add(request: str, **shapes: Shape) -> None:
            with suppress(InputError):
                self.add(request, lambda oracle, _, *a: getattr(oracle, request)(*a), **shapes)

        with suppress(InputError):
            self.add("next_direction", next_direction, taken=())
        self.add("own_signs", lambda oracle, _: Rademacher().sample(oracle.rng, vector))
        if not self.recipe.forms.is_field and problem.noise.covariance is None:
            self.add("measure_one", lambda oracle, _, x: oracle.measure(x[None])[0], point=vector)
            add("difference", x=vector, direction=vector, width=())
            add("probe", x=vector, direction=vector, width=())
            add("differences", x=vector, width=())
        add("gradient", point=vector)
        self.add(
            "descended",
            lambda oracle, _, *a: oracle.descend(*a),
            x=vector,
            step=(),
            slope=(),
            vector=vector,
        )

    def add_beginning(self) -> int:
        """Add `begin`, which gives a zero, the parameters, and any direction that is drawn ahead.

        The length of that vector is returned.
        """
        method, count = self.recipe.method, len(self.names)

        def begin(oracle: Any, inputs: Any) -> Any:
            pairs, values = zip(method.gains.items(), inputs[count + 2 :], strict=False), [0.0]
            gains = {name: scaled(gain, shape) for (name, gain), shape in pairs}
            k = as_python(inputs[count].astype(int))
            method.update(oracle, inputs[0], k, {}, gains, lambda _, **p: values.extend(p.values()))
            parts = (lift(oracle.rng.tape, part).reshape(-1) for part in values + oracle.directions)
            return np.concatenate(list(parts))

        return self.add("begin", begin).outputs[-1].size

    def add_ending(self) -> None:
        """Add `end`, which gives the update's outputs from what the rule left."""
        recipe, vector = self.recipe, (self.recipe.problem.dim,)
        own = {name: i for i, name in enumerate(self.names) if name.startswith("run.")}

        def end(
            oracle: Any, inputs: Any, x: Any, along: Any, step: Any, width: Any, *state: Any
        ) -> Any:
            run = SimpleNamespace(x=x, **{n[4:]: s for n, s in zip(own, state, strict=True)})
            left = run, along, {"step": step, "width": width}
            outputs = _AfterTheRule(**vars(recipe), left=left).update(
                self.names, None, oracle.rng, *inputs
            )
            return np.concatenate([lift(oracle.rng.tape, y).reshape(-1) for y in outputs])

        states = {f"state{i}": self._shapes[i] for i in own.values()}
        self.add("end", end, x=vector, direction=vector, step=(), width=(), **states)
