"""Lowers a problem and a method to the graph of one update, and what its kernel is fed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sa_toolkit.engine import rule_check
from sa_toolkit.engine.code.kernel import Update
from sa_toolkit.engine.oracle import first_memory
from sa_toolkit.engine.path_quantities import PathQuantities
from sa_toolkit.engine.recording import Averaging
from sa_toolkit.engine.updates import RECORDED, Recipe
from sa_toolkit.errors import InputError
from sa_toolkit.model.checks import Array
from sa_toolkit.model.forms import Forms
from sa_toolkit.model.gains import Gain
from sa_toolkit.model.methods import Method
from sa_toolkit.model.methods.custom import CustomMethod
from sa_toolkit.model.perturbations import Cycle
from sa_toolkit.model.problem import Problem
from sa_toolkit.model.value import name_of
from sa_toolkit.tracing.capture import FAITHFUL, MOST_OPERATIONS, call, tracing
from sa_toolkit.tracing.generator import TracedGenerator
from sa_toolkit.tracing.graph import Fault, Graph, Opaque, Shape, Tape
from sa_toolkit.tracing.tracer import Tracer, guarded, lift

_MOST_KEPT = 16  # cases for each objective


@dataclass(frozen=True, eq=False)
class LoweredCase:
    """One problem and method, ready to run.

    Attributes
    ----------
    update, opening
        One update, and what draws the oracle's first memory and copies x0 into states, if needed.
    state
        What a run carries, as it is at the start, but for x and that memory.
    shapes
        The gains whose tables the update reads.
    cycle, directions
        Any fixed directions, and how many of them an update takes.
    quantities
        Those that are recorded along the path, if any.
    """

    update: Update
    opening: Update | None
    state: dict[str, Array]
    shapes: list[Gain]
    cycle: Cycle | None
    directions: int
    quantities: PathQuantities | None

    @property
    def rule_state(self) -> dict[str, Array]:
        """The rule's own part of the `state`, which comes last, by the rule's names."""
        return {name[4:]: part for name, part in self.state.items() if name.startswith("run.")}

    @property
    def recorded(self) -> dict[str, int]:
        """The size of each part of the state that is copied at checkpoints."""
        return {name: part.size for name, part in self.state.items() if name in RECORDED}

    @property
    def opaques(self) -> list[Opaque]:
        """The functions that its kernel calls."""
        return self.update.graph.details("call")


def lower(
    problem: Problem,
    forms: Forms,
    method: Method,
    averaging: Averaging | None,
    watched: bool,
    fault: Fault | None = None,
    quantities: PathQuantities | None = None,
) -> LoweredCase:
    """The case for this problem, whose objective now has these forms, and this method.

    With a `fault`, the rule is called in place of its trace.
    """
    recipe = Recipe(problem, forms, method, averaging, watched, quantities=quantities)
    reads_mean = problem.sampled and averaging is not None and averaging.gradient
    if fault or reads_mean or quantities or isinstance(method, CustomMethod):
        return _lowered(recipe, fault)  # afresh, since the data that their code captures may change
    key = problem.noise, problem.domain, problem.drift, method, averaging, watched
    if (case := forms.cases.get(key)) is None:
        if len(forms.cases) >= _MOST_KEPT:
            forms.cases.clear()
        case = forms.cases[key] = _lowered(recipe)
    return case


def _check_measurable(recipe: Recipe) -> None:
    problem, method = recipe.problem, recipe.method
    needs, averages_gradient = method.needs(problem.dim), getattr(recipe.averaging, "gradient", 0)
    if needs.values and recipe.forms.value and problem.noise.covariance is not None:
        raise InputError(
            f"A noise covariance describes a measured gradient, but {type(method).__name__} "
            "measures single values; give additive_sd, or use RobbinsMonro."
        )
    if averages_gradient:
        recipe.noise_free.gradient  # noqa: B018 (it says why, if there is none)
    if needs.gradients:
        recipe.forms.gradient  # noqa: B018


def _lowered(recipe: Recipe, fault: Fault | None = None) -> LoweredCase:
    _check_measurable(recipe)
    method, dim = recipe.method, recipe.problem.dim
    cycle = method.directions if isinstance(method.directions, Cycle) else None
    directions = method.needs(dim).directions if cycle else 0
    others = [(), (directions, dim), *[()] * len(recipe.tables)]
    state = recipe.first_state()

    def followed(rng: Any, stand_in: Any, *inputs: Any) -> list[Any]:
        x, *rest = recipe.update(list(state), stand_in(method.rule), rng, *inputs)
        return [guarded(rng.tape, x), *rest]

    try:
        update = _traced(followed, state, others)
    except Exception:
        if not isinstance(method, CustomMethod) or not (
            fault := fault or rule_check.fault_of(method, dim)
        ):
            raise
    if fault is None and isinstance(method, CustomMethod):
        fault = rule_check.fault_of_traced(method, dim, update.signature)
    if fault is not None:
        recipe = replace(recipe, counted=True)
        state = recipe.first_state()
        opaque = _called(recipe, state, others, fault)
        update = _traced(lambda rng, _, *inputs: call(opaque, rng, inputs), state, others)

    def opened(rng: Any, _: Any, *inputs: Any) -> list[Any]:
        drawn = first_memory(recipe.problem, method.directions, rng)
        drawn |= {f"run.{name}": inputs[0] for name in method.copies_of_start}
        return [drawn.get(name, old) for name, old in zip(state, inputs, strict=False)]

    remembers = not state.keys().isdisjoint(("last_draw", "value_noise"))
    opening = _traced(opened, state, others) if remembers or method.copies_of_start else None
    return LoweredCase(update, opening, state, recipe.tables, cycle, directions, recipe.quantities)


def _traced(function: Callable[..., Any], state: dict[str, Array], others: list[Shape]) -> Update:
    tape = Tape(4 * MOST_OPERATIONS + 100)
    shapes = [*(part.shape for part in state.values()), *others]
    nodes = [tape.append("input", (), shape) for shape in shapes]
    kinds = ["i" if i == len(state) else "f" for i in range(len(nodes))]  # k follows the state
    with tracing(tape) as stand_in:
        inputs = (Tracer(tape, node, kind) for node, kind in zip(nodes, kinds, strict=True))
        outputs = [lift(tape, y).node for y in function(TracedGenerator(tape), stand_in, *inputs)]
    graph = Graph(tape, nodes, outputs)
    recorded = sum(part.size for name, part in state.items() if name in RECORDED)
    return Update(graph, graph.signature, len(state), recorded)


def _called(recipe: Recipe, state: dict[str, Array], others: list[Shape], fault: Fault) -> Opaque:
    """The whole update as a function that is called for each run."""
    carried, vector = tuple(part.shape for part in state.values()), (recipe.problem.dim,)
    shown = (vector, vector, vector, (), ()) if recipe.watched else ()
    name, function = name_of(recipe.method.rule), partial(recipe.update, list(state), None)
    opaques = [routine.opaque for routine in recipe.forms.routines.values() if routine.opaque]
    is_sound = all(one.compilable and one.fault.is_repeatable for one in opaques)
    is_sound &= recipe.quantities is None or recipe.quantities.can_follow_a_compiled_rule
    compilable = recipe if is_sound and fault.remedy != FAITHFUL else None
    return Opaque(name, fault, function, (*carried, *others), (*carried, *shown), True, compilable)
