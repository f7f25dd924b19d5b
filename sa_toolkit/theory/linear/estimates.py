"""The moments of a rule's estimates of the gradient, on a linear problem or a linearised one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sa_toolkit.errors import AssumptionError
from sa_toolkit.model.checks import Array
from sa_toolkit.model.functions import Function
from sa_toolkit.model.objectives import Quadratic
from sa_toolkit.model.problem import Problem
from sa_toolkit.model.samplers import Sampler
from sa_toolkit.theory.linear.directions import diagonal_of, direction_moments
from sa_toolkit.theory.linear.form import Estimator, LinearForm
from sa_toolkit.theory.linear.rows import RowMixture, RowSampler
from sa_toolkit.theory.scope import is_linear, require_plain, without_given_gradient
from sa_toolkit.theory.smoothness import interior_minimizer, smooth_jacobian
from sa_toolkit.tracing.graph import Graph

_ROOT_TOLERANCE = 1e-9  # the share of its terms' size that the field may have at a root
_STATED_ROOT_TOLERANCE = 1e-5  # the same for a linearisation, which is approximate anyway
_LINEAR_OPERATIONS = ("add", "subtract", "negative", "take", "scatter", "sum")


class EstimateMoments(NamedTuple):
    """The moments of an estimate g, given the mean m and the second moment Y of its query's error.

    Its mean is `slope @ m`, where m is a column. Its second moment is
    `second(m, Y) + noise / width**2`, and `second` is linear. `scatters` is false if the estimate
    is its mean plus noise that does not depend on the query.
    """

    slope: Any
    second: Callable[[Any, Any], Any]
    noise: Any
    scatters: bool


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """The point from which errors are measured, the Jacobian there, and each query's estimate."""

    root: Array
    jacobian: Array
    estimates: tuple[EstimateMoments, ...]
    is_linearised: bool


def _refusal(fault: str) -> AssumptionError:
    return AssumptionError(f"This result assumes {fault}; use simulation for other cases.")


def degree(graph: Graph) -> float:
    """The degree of a graph's output as a polynomial in its first input, or infinity."""
    found = {graph.inputs[0]: 1.0}
    for node in graph.nodes:
        degrees = [found.get(arg, 0.0) for arg in node.args]
        if not any(degrees):
            continue
        if node.op in ("multiply", "times", "dot"):
            found[node] = sum(degrees)
        else:
            fixed = {"divide": degrees[1:], "pick": degrees[1:], "where": degrees[:1]}
            is_kept = node.op in _LINEAR_OPERATIONS or not any(fixed.get(node.op, [1]))
            found[node] = max(degrees) if is_kept else np.inf
    return found.get(graph.outputs[0], 0.0)


def _is_affine(problem: Problem, is_probed: bool) -> bool:
    """Whether the gradient, or the field, is affine. Python code is judged by its graph."""
    if not isinstance(problem.objective, Function):
        return is_linear(problem)
    forms = problem.objective.forms()
    given = forms.own if is_probed else forms.slope or forms.own
    most = 2 if given is forms.own and not forms.is_field else 1
    return given.graph is not None and degree(given.graph) <= most


def _root(problem: Problem, jacobian: Array, at_origin: Array) -> Array:
    """The point from which errors are measured, at which a linear field must vanish."""
    root = problem.minimizer
    if root is None:
        if np.linalg.matrix_rank(jacobian) < problem.dim:
            raise AssumptionError("The field has no isolated root; give one as the minimizer.")
        return np.linalg.solve(jacobian, -at_origin).astype(np.float64)
    size = np.linalg.norm(jacobian) * np.linalg.norm(root) + np.linalg.norm(at_origin)
    if np.linalg.norm(jacobian @ root + at_origin) > _ROOT_TOLERANCE * size:
        raise AssumptionError(
            "This result assumes that the field vanishes at the minimizer; correct that, or "
            "leave it out."
        )
    return root


def _linearised_rows(problem: Problem, sampler: RowSampler) -> tuple[Array, RowMixture]:
    root = interior_minimizer(problem)
    rows = sampler.at(root)
    size = np.abs(rows.offsets).max() + np.abs(rows.jacobian).max() * np.abs(root).max()
    if np.abs(rows.field).max() > _STATED_ROOT_TOLERANCE * size:
        raise _refusal("that the mean over the rows has a zero gradient at the minimizer")
    return root, rows


def _gradient(problem: Problem, jacobian: Array, rows: RowMixture | None) -> EstimateMoments:
    factor, transposed = problem.noise.multiplicative_sd**2, jacobian.T.copy()

    def scaled(moment: Array) -> Array:
        if factor:
            diagonal_of(moment)[...] *= 1 + factor
        return moment

    def second(mean: Array, moment: Array) -> Array:
        found = jacobian @ moment @ transposed
        return scaled(found if rows is None else found + rows.spread(mean, moment))

    noise = problem.noise.additive_covariance(problem.dim)
    noise = noise if rows is None else noise + scaled(rows.covariance)
    return EstimateMoments(jacobian, second, noise, bool(factor) or rows is not None)


def _difference(problem: Problem, hessian: Array, estimator: Estimator) -> EstimateMoments:
    variance = problem.noise.additive_sd**2 / 2
    if estimator.kind == "fdsa":
        noise = variance * np.eye(problem.dim)
        return EstimateMoments(hessian, lambda _, moment: hessian @ moment @ hessian, noise, False)
    law = direction_moments(estimator.perturbation, estimator.kind == "spsa", problem.dim)
    return EstimateMoments(
        law.slope @ hessian,
        lambda _, moment: law.second(hessian @ moment @ hessian),
        variance * law.square,
        True,
    )


def _as_measured(problem: Problem, kinds: set[str]) -> Problem:
    """The problem, once its noise is seen to suit the estimators of these kinds."""
    noise = problem.noise
    if noise.offsets is not None and noise.offsets.any():
        raise _refusal("noise of mean zero")
    if kinds == {"gradient"}:
        return problem
    if problem.sampled:
        raise _refusal("that a sampler's gradient is measured, and not its values")
    if problem.is_field:
        raise _refusal("a quadratic objective for the probes to measure, not a field")
    if noise.multiplicative_sd or noise.covariance is not None:
        raise _refusal("noise that is additive, independent and of mean zero")
    probed = without_given_gradient(problem)
    if "gradient" in kinds and probed is not problem:
        raise _refusal("that a rule which measures both values and gradients has no gradient=")
    return probed


def linear_problem(problem: Problem, form: LinearForm, *, linearise: bool = False) -> LinearProblem:
    """What a form's estimates are on a quadratic, a linear field, or least squares over rows.

    With `linearise`, any other smooth problem is replaced by its linearisation at the minimiser.
    """
    require_plain(problem, sampled=True)
    kinds = {str(estimator.kind) for estimator in form.estimators}
    problem = _as_measured(problem, kinds)
    objective, origin, rows = problem.objective, np.zeros(problem.dim), None
    sampler = RowSampler(objective) if isinstance(objective, Sampler) else None
    is_affine = (
        degree(sampler.graph) <= 1 if sampler else _is_affine(problem, kinds != {"gradient"})
    )
    if not is_affine and not linearise:
        raise _refusal("a linear field or a quadratic")
    if problem.domain is not None and not linearise:
        raise _refusal("that iterates are not projected onto a domain")
    is_linearised = not is_affine or problem.domain is not None
    if sampler is not None and is_linearised:
        root, rows = _linearised_rows(problem, sampler)
    elif sampler is not None:
        rows = sampler.at(origin)
        rows = sampler.at(root := _root(problem, rows.jacobian, rows.field))
    elif is_linearised:
        jacobian = smooth_jacobian(problem, root := interior_minimizer(problem))
    elif isinstance(objective, Quadratic):
        root, jacobian = objective.center, objective.hessian
    else:
        jacobian = np.array(problem.jacobian(origin))
        root = _root(problem, jacobian, problem.gradient(origin))
    jacobian = jacobian if rows is None else rows.jacobian
    estimates = (
        _gradient(problem, jacobian, rows)
        if estimator.kind == "gradient"
        else _difference(problem, jacobian, estimator)
        for estimator in form.estimators
    )
    return LinearProblem(root, jacobian, tuple(estimates), is_linearised)
