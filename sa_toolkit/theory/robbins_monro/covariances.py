"""Where Robbins–Monro's covariance tends: asymptotic if the step vanishes, stationary if not."""

from typing import Any

import sympy as sp

from sa_toolkit.errors import AssumptionError
from sa_toolkit.model.checks import Array
from sa_toolkit.model.gains import Gain, PowerGain
from sa_toolkit.model.methods import Method
from sa_toolkit.model.problem import Problem
from sa_toolkit.theory.citations import HUTCHISON_SPALL
from sa_toolkit.theory.limit_covariance import limit_covariance, scaled_drift
from sa_toolkit.theory.linear.reading import plain_rule, title_of
from sa_toolkit.theory.matrix_functions import (
    ChiSquare,
    LargestEigenvalue,
    LeastRealPart,
    Rows,
    StableStep,
    Stein,
)
from sa_toolkit.theory.robbins_monro.regions import (
    CONFIDENCE,
    ELLIPSOID,
    TOLERANCE,
    covariance_check,
    delta,
    p,
    q,
)
from sa_toolkit.theory.roots import attracting_jacobian
from sa_toolkit.theory.scope import require_plain
from sa_toolkit.theory.theorem import Assumption, Result, Theorem, Variable

a, beta = sp.symbols(r"a \beta", positive=True)
mu, a_max, r, s, floor = sp.symbols(r"\mu a_{\max} r s \delta_{\min}", real=True)
J, C, limit, stationary = (
    sp.MatrixSymbol(name, p, p) for name in ("J", "C", r"\Sigma_*", r"\Sigma_\infty")
)
IDENTITY = sp.Identity(p)

JACOBIAN = Variable("jacobian", J, "the Jacobian of the gradient, or of the field")
NOISE = Variable("noise_covariance", C, "the covariance of the noise on one measurement")
STEP = Variable("step", a, "the step", above=0)
_SCALE = Variable("scale", a, "the step's scale", above=0)
_QUIETEST, _IS_COVARIANCE = covariance_check("the noise's covariance", C)
_SLOWEST = Result("slowest_rate", mu, LeastRealPart(J), "the rate of the slowest direction")
_ATTRACTS = Assumption(
    sp.Gt(mu, 0),
    "the linearised root does not attract. If that rate is negative, check the sign of the field; "
    "if it is 0, the Jacobian is singular or only turns, so use simulation",
)


def _asymptotic(
    name: str,
    step: str,
    inputs: tuple[Variable, ...],
    shift: sp.Expr,
    *assumptions: Assumption,
) -> Theorem:
    solution = limit_covariance(scaled_drift(a, J, shift), a, C)
    return Theorem(
        name,
        f"The asymptotic covariance of Robbins–Monro with the step {step}",
        HUTCHISON_SPALL.at("section II"),
        f"Robbins–Monro with the step {step} converges to a root $x^*$ at which the Jacobian is "
        r"$J$. Its noise is independent and centred. $\operatorname{lyap}(A, Q)$ is the $X$ with "
        r"$A X + X A^\top = Q$.",
        r"$k^{\beta/2} (x_k - x^*)$ tends to a centred normal law with covariance $\Sigma_*$.",
        (JACOBIAN, NOISE, _SCALE, *inputs),
        (_QUIETEST, _SLOWEST, Result("covariance", limit, solution, "the asymptotic covariance")),
        (_IS_COVARIANCE, _ATTRACTS, *assumptions),
    )


ASYMPTOTIC = _asymptotic(
    "asymptotic-covariance",
    "a/k^β, β < 1",
    (Variable("exponent", beta, "the step's exponent", above=0, below=1),),
    sp.S.Zero,
)
HARMONIC = _asymptotic(
    "asymptotic-covariance-harmonic",
    "a/k",
    (),
    sp.S.Half,
    Assumption(
        sp.Gt(a * mu, sp.S.Half),
        "no asymptotic covariance exists, as the error falls more slowly than 1/√k; use a larger "
        "scale, an exponent below 1, the surrogate, or an estimate from the path",
    ),
)
STATIONARY = Theorem(
    "stationary-covariance",
    "A constant step's stationary covariance, and the least tolerance that it reaches",
    HUTCHISON_SPALL.at("section IV"),
    r"The surrogate has a constant step and a fixed Jacobian. $\operatorname{stein}(M, Q)$ is the "
    r"$X$ with $X = M X M^\top + Q$.",
    r"$\Sigma_k$ increases to $\Sigma_\infty$. Once it has levelled off, the spectral rule stops "
    r"if $\delta \ge \delta_{\min}$, and never does otherwise.",
    (JACOBIAN, NOISE, STEP, CONFIDENCE),
    (
        _QUIETEST,
        _SLOWEST,
        Result("max_step", a_max, StableStep(J), "the step at which stability ends"),
        Result("covariance", stationary, Stein(IDENTITY - a * J, a**2 * C), "the covariance"),
        Result(
            "smallest_tolerance",
            floor,
            sp.sqrt(ChiSquare(Rows(J), q) * LargestEigenvalue(stationary)),
            "the longest half-axis of its ellipsoid",
        ),
    ),
    (
        _IS_COVARIANCE,
        _ATTRACTS,
        Assumption(sp.Lt(a, a_max), "the step is unstable, so use one below {max_step:.4g}"),
    ),
    status="ours",
)
STOPPING_TIME = Theorem(
    "asymptotic-stopping-time",
    "The updates that each rule takes, for a small tolerance",
    HUTCHISON_SPALL.at("(5) and (7)"),
    r"The covariance of iterate $k$ is $\Sigma_*/k^\beta$, and the turning point has passed.",
    r"The spectral rule is met exactly when $k \ge \kappa_r$, and Yin's when $k \ge \kappa_s$.",
    (
        Variable("radius", r, r"the `radius` of the ellipsoid of $\Sigma_*$", above=0),
        Variable("side", s, "the `side` of that ellipsoid", above=0),
        Variable("exponent", beta, "the step's exponent", above=0, at_most=1),
        TOLERANCE,
    ),
    (
        Result("spectral", sp.Symbol(r"\kappa_r"), (r / delta) ** (2 / beta), "the spectral stop"),
        Result("small_volume", sp.Symbol(r"\kappa_s"), (s / delta) ** (2 / beta), "Yin's stop"),
    ),
    status="ours",
)
THEOREMS = (ASYMPTOTIC, HARMONIC, STATIONARY, STOPPING_TIME)


def robbins_monro_step(problem: Any, method: Any) -> Gain:
    """The step of a method that moves as Robbins–Monro does. Any other method is refused."""
    require_plain(problem)
    rule = plain_rule(method, problem.dim)
    if rule.kind != "gradient":
        raise AssumptionError(
            f"This assumes Robbins–Monro on noisy gradients, not {title_of(method)}; "
            "use RobbinsMonro(step)."
        )
    return rule.step


def fixed_noise(problem: Problem) -> Array:
    """The noise's covariance, if it alone moves the iterates off the gradient's course."""
    require_plain(problem)
    if not problem.noise.is_additive_and_centred:
        fault = "noise that is additive, independent and of mean zero"
    elif problem.domain is not None:
        fault = "that iterates are not projected onto a domain"
    else:
        return problem.noise.additive_covariance(problem.dim)
    raise AssumptionError(f"This result assumes {fault}; use simulation for other cases.")


def limiting_covariance(jacobian: Array, noise: Array, step: Gain) -> Array:
    """The matrix S with which the covariance of iterate k is close to `step(k) * S`, late on."""
    matrices = {"jacobian": jacobian, "noise_covariance": noise}
    if step.is_constant:
        return STATIONARY(**matrices, step=step(1)).covariance / step(1)
    if not isinstance(step, PowerGain) or step.exponent > 1:
        raise AssumptionError(
            f"No asymptotic covariance is known for the step {step}; give a PowerGain with an "
            "exponent of at most 1, or use the surrogate or an estimate from the path."
        )
    if step.exponent == 1:
        return HARMONIC(**matrices, scale=step.scale).covariance / step.scale
    return ASYMPTOTIC(**matrices, scale=step.scale, exponent=step.exponent).covariance / step.scale


def _limit_at_optimum(problem: Problem, step: Gain, *, constant: bool) -> Array:
    if step.is_constant and not constant:
        raise AssumptionError(
            "A constant step has no asymptotic covariance, since its iterates do not converge; "
            "use stationary_covariance."
        )
    if constant and not step.is_constant:
        raise AssumptionError(
            f"The step {step} has no stationary covariance, since it is not constant; "
            "use asymptotic_covariance."
        )
    noise = fixed_noise(problem)
    return limiting_covariance(attracting_jacobian(problem), noise, step)


def asymptotic_covariance(problem: Problem, method: Method) -> Array:
    """The covariance Σ* of the limit of `k**(β/2) (x_k - x*)`, for the step `a / k**β`.

    It exists for `0 < β < 1` if the root attracts, and for `β = 1` if `a` times the least real
    part of the Jacobian's eigenvalues also exceeds 1/2. Otherwise the error says which fails.

    Parameters
    ----------
    problem
        It needs a known minimiser, additive and independent noise, and no domain.
    method
        `RobbinsMonro` with a `PowerGain`.

    Examples
    --------
    >>> problem = sa.Problem.quadratic([[2.0]], sa.Noise(1.0))
    >>> method = sa.RobbinsMonro(sa.PowerGain(1, 0.7))
    >>> sa.robbins_monro.asymptotic_covariance(problem, method)
    array([[0.25]])
    """
    step = robbins_monro_step(problem, method)
    per_step = _limit_at_optimum(problem, step, constant=False)
    assert isinstance(step, PowerGain)
    return per_step * step.scale


def stationary_covariance(problem: Problem, method: Method) -> Array:
    """The covariance at which a constant step settles, on the problem linearised at its root.

    Parameters
    ----------
    problem
        It needs a known minimiser, additive and independent noise, and no domain.
    method
        `RobbinsMonro` with a constant step.

    Raises
    ------
    AssumptionError
        If the step is unstable, or the root repels, is flat or is not isolated.

    Examples
    --------
    >>> problem = sa.Problem.quadratic([[1.0]], sa.Noise(1.0))
    >>> sa.robbins_monro.stationary_covariance(problem, sa.RobbinsMonro(0.4))
    array([[0.25]])
    """
    step = robbins_monro_step(problem, method)
    return _limit_at_optimum(problem, step, constant=True) * step(1)


def smallest_tolerance(problem: Problem, method: Method, confidence: float = 0.95) -> float:
    """The least tolerance at which the spectral rule stops a constant step's surrogate.

    Parameters
    ----------
    problem
        It needs a known minimiser, additive and independent noise, and no domain.
    method
        `RobbinsMonro` with a constant step.
    confidence
        The probability of the rule's ellipsoid.

    Examples
    --------
    >>> problem = sa.Problem.quadratic([[1.0]], sa.Noise(1.0))
    >>> print(f"{sa.robbins_monro.smallest_tolerance(problem, sa.RobbinsMonro(0.1)):.3f}")
    0.450
    """
    covariance = stationary_covariance(problem, method)
    return ELLIPSOID(covariance=covariance, confidence=confidence).radius
