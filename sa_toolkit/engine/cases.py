"""Lowers a problem and a method to the numbers that the kernel reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sa_toolkit.engine import layout
from sa_toolkit.engine.programs import Program, program_for
from sa_toolkit.engine.recording import Averaging
from sa_toolkit.errors import InputError
from sa_toolkit.model import perturbations
from sa_toolkit.model.checks import Array
from sa_toolkit.model.domains import Ball, Box
from sa_toolkit.model.gains import Gain, PowerGain
from sa_toolkit.model.methods import (
    FDSA,
    SPSA,
    DirectionalMethod,
    Method,
    OneSPSA,
    ProbingMethod,
)
from sa_toolkit.model.noise import LAWS
from sa_toolkit.model.objectives import Quadratic
from sa_toolkit.model.problem import Problem
from sa_toolkit.model.widths import DistanceWidth, ValueWidth, gain_of


@dataclass(eq=False)
class Case:
    """One problem and method, ready to run.

    `constants` and `shapes` (the step's and the width's gains without their scale) may differ
    from lane to lane. The rest is common to a block, and `kind` sums it up.
    """

    problem: Problem
    method: Method
    program: Program
    recipe: np.ndarray
    constants: Array
    shapes: list[Gain]
    offsets: Array
    noise_factor: Array
    points: Array
    cycle: perturbations.Cycle | None = None

    @property
    def kind(self) -> tuple[Any, ...]:
        """Equal for cases whose runs can share a block."""
        tables = self.recipe, self.program.shared, self.offsets, self.noise_factor, self.points
        return self.program.value, self.program.gradient, self.cycle, *(t.tobytes() for t in tables)


def lower(problem: Problem, method: Method, averaging: Averaging | None) -> Case:
    """The case for this problem and method."""
    probing, dim = isinstance(method, ProbingMethod), problem.dim
    averages = 0 if averaging is None else 1 + averaging.gradient
    closed_form = _needs_only_differences(problem, method)
    program = program_for(
        problem.objective,
        value=probing,
        gradient=not probing or averages == 2,
        difference=closed_form,
    )
    case = Case(
        problem,
        method,
        program,
        recipe=np.zeros(1, layout.RECIPE),
        constants=np.concatenate([np.zeros(layout.COEFFICIENTS), program.per_lane]),
        shapes=[],
        offsets=np.array(() if problem.noise.offsets is None else problem.noise.offsets),
        noise_factor=np.empty((0, dim)),
        points=np.zeros((3, dim)),
    )
    _choose(
        case,
        dim=dim,
        coefficients=len(program.per_lane),
        estimator=layout.GRADIENT,
        measurements=method.measurements_per_step(dim) if probing else dim,
        closed_form=closed_form,
        averages=averages,
        burn_in=averaging.burn_in if averaging else 0,
    )
    _lower_noise(case)
    _lower_domain(case)
    _lower_gain(case, method.step, layout.STEP_SCALE)
    if isinstance(method, ProbingMethod):
        _lower_probes(case, method)
    if isinstance(method, DirectionalMethod):
        _lower_perturbation(case, method.perturbation)
    return case


def _needs_only_differences(problem: Problem, method: Method) -> bool:
    """Whether this is a quadratic whose values matter only through their central differences."""
    if not isinstance(method, ProbingMethod) or isinstance(method, OneSPSA):
        return False
    reads_values = problem.noise.multiplicative_sd > 0 or isinstance(method.width, ValueWidth)
    return isinstance(problem.objective, Quadratic) and not reads_values


def _choose(case: Case, **choices: int) -> None:
    for name, choice in choices.items():
        case.recipe[name] = choice


def _lower_noise(case: Case) -> None:
    noise = case.problem.noise
    _choose(
        case,
        law=LAWS.index(noise.law),
        additive=noise.additive_sd > 0,
        multiplicative=noise.multiplicative_sd > 0,
    )
    case.constants[layout.ADDITIVE_SD] = noise.additive_sd
    case.constants[layout.MULTIPLICATIVE_SD] = noise.multiplicative_sd
    case.constants[layout.FREEDOM] = noise.degrees_of_freedom or 0
    if noise.covariance is None:
        return
    if isinstance(case.method, ProbingMethod):
        raise InputError(
            f"A noise covariance describes a measured gradient, but {type(case.method).__name__} "
            "measures single values; give additive_sd, or use RobbinsMonro."
        )
    # The symmetric root exists for singular covariances too, and does not mix independent entries.
    eigenvalues, vectors = np.linalg.eigh(noise.covariance)
    case.noise_factor = np.ascontiguousarray(vectors * np.sqrt(eigenvalues.clip(0)) @ vectors.T)


def _lower_domain(case: Case) -> None:
    domain = case.problem.domain
    if isinstance(domain, Ball):
        _choose(case, domain=layout.BALL)
        case.constants[layout.BALL_RADIUS], case.points[layout.LOWER] = domain.radius, domain.center
    elif isinstance(domain, Box):
        _choose(case, domain=layout.BOX)
        case.points[layout.LOWER], case.points[layout.UPPER] = domain.lower, domain.upper


def _lower_gain(case: Case, gain: Gain, scale_row: int) -> None:
    scale, cap = 1.0, np.inf
    if isinstance(gain, PowerGain):
        scale, cap = gain.scale, gain.cap or np.inf
        gain = PowerGain(1.0, gain.exponent, gain.offset)
    case.constants[scale_row : scale_row + 2] = scale, cap
    case.shapes.append(gain)


def _lower_probes(case: Case, method: ProbingMethod) -> None:
    estimators = {FDSA: layout.COORDINATEWISE, OneSPSA: layout.ONE_SIDED}
    chosen = (code for kind, code in estimators.items() if isinstance(method, kind))
    _choose(case, estimator=next(chosen, layout.TWO_SIDED))
    width = method.width
    _lower_gain(case, gain_of(width), layout.WIDTH_SCALE)
    if isinstance(width, DistanceWidth):
        _choose(case, width=layout.BY_DISTANCE)
        case.constants[layout.WIDTH_SHAPE] = 1 / width.spread / width.spread
        case.points[layout.WIDTH_CENTER] = width.center
    elif isinstance(width, ValueWidth):
        _choose(case, width=layout.BY_VALUE)
        case.constants[layout.WIDTH_SHAPE] = width.floor


def _lower_perturbation(case: Case, perturbation: perturbations.Perturbation) -> None:
    signs = isinstance(perturbation, perturbations.Rademacher | perturbations.Hadamard)
    _choose(case, reciprocal=isinstance(case.method, SPSA) and not signs)  # 1/d is d for ±1
    if isinstance(perturbation, perturbations.ZigZag):
        _choose(case, zig_zag=True)
        case.constants[layout.ZIG_ZAG_SCALE], perturbation = perturbation.scale, perturbation.base
    low = high = 0.0
    match perturbation:
        case perturbations.Rademacher():
            kind = layout.SIGNS
        case perturbations.Uniform():
            kind, high = layout.SEGMENTS, perturbation.half_width
        case perturbations.SegmentedUniform():
            kind, low, high = layout.SEGMENTS, perturbation.low, perturbation.high
        case perturbations.Gaussian():
            kind = layout.NORMALS
        case perturbations.Sphere():
            kind, high = layout.SPHERE, perturbation.radius
        case perturbations.Cycle():
            kind, case.cycle = layout.TABLE, perturbation
        case _:
            raise InputError(
                f"The simulator cannot draw {type(perturbation).__name__}; use GivenDirections."
            )
    _choose(case, direction=kind)
    case.constants[layout.DIRECTION_LOW], case.constants[layout.DIRECTION_HIGH] = low, high
