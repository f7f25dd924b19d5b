"""The normal laws of the last iterate and of the average. theory/limit-laws.md derives them."""

import sympy as sp

from sa_toolkit.theory.gain_conditions import EXPONENT_ROUNDING
from sa_toolkit.theory.limit_covariance import limit_covariance, scaled_drift
from sa_toolkit.theory.limits.sources import DIPPON_RENZ, FABIAN, POLYAK_JUDITSKY, SPALL
from sa_toolkit.theory.matrix_functions import LeastEigenvalue, LeastRealPart
from sa_toolkit.theory.theorem import Assumption, Result, Theorem, Variable

p = sp.Symbol("p", positive=True, integer=True)
a, c, w = sp.symbols("a c w", positive=True)
alpha, gamma, rate, mu, shift = sp.symbols(r"\alpha \gamma r \mu s", real=True)
excess, curved, quietest, least = sp.symbols(r"\chi \eta \lambda a_{\min}", real=True)
J, C, V, Gamma = (sp.MatrixSymbol(name, p, p) for name in ("J", "C", "V", r"\Gamma"))
T, m = (sp.MatrixSymbol(name, p, 1) for name in "Tm")

_FIELD = (
    Variable("jacobian", J, "the Jacobian of the mean estimate at the minimiser or root"),
    Variable("noise_covariance", C, "the long-run covariance of the estimate's noise there"),
)
_SCALE = Variable("scale", a, "the step's scale", above=0)
_EXPONENT = Variable("exponent", alpha, "the step's exponent")
_WINDOW = Variable("window", w, "the share of the iterates averaged", above=0, at_most=1, default=1)
_PROBES = (
    Variable("bias", T, "the estimate's bias at width 1, as a column"),
    Variable("width", c, "the width's scale", above=0),
    Variable("width_exponent", gamma, "the width's exponent", at_least=0),
    Variable("curved", curved, "0 for a quadratic, and otherwise 1", at_least=0, default=1),
)
_MATRICES = (
    Result("least_noise", quietest, LeastEigenvalue(C), "the noise's least variance"),
    Result("slope", mu, LeastRealPart(J), "the slope in the flattest direction"),
)
_SOUND = (
    Assumption(sp.Ge(quietest, 0), "give a symmetric, positive semi-definite covariance"),
    Assumption(
        sp.Gt(mu, 0),
        "the Jacobian is singular (the minimum is flat, or the root is not isolated) if that is 0, "
        "and the root repels if it is negative",
    ),
    Assumption(sp.Gt(alpha, sp.S.Half), "give a step that falls faster than 1/√k"),
)
_SUMS = Assumption(sp.Le(alpha, 1), "such steps add up to a finite distance, so use 1 or less")
_SLOWER = Assumption(sp.Lt(alpha, 1), "averaging needs a step that falls more slowly than 1/k")

_ROOT = (
    r"Robbins–Monro with the step $a/(k + A)^\alpha$ converges to $x^*$, inside any domain, where "
    "the field is smooth. Its noise is centred, and independent or geometrically mixing."
)
_MINIMUM = (
    r"A method with the step $a/(k + A)^\alpha$ and the width $c_k = c/(k + B)^\gamma$ converges "
    r"to $x^*$, inside any domain. Near it, the estimate is $J (x - x^*) + c_k^2 T$ plus centred "
    r"noise of covariance $C/c_k^2$, to leading order."
)
_LYAPUNOV = r" $\operatorname{lyap}(A, Q)$ is the $X$ with $A X + X A^\top = Q$."
_AVERAGE = r" $\bar x_k$ is the mean of the last $w k$ iterates."


def _excess(gap: sp.Expr) -> Result:
    value = sp.Piecewise((0, sp.Abs(gap) < EXPONENT_ROUNDING), (gap, True))
    return Result("excess", excess, value, "positive if the bias fades faster than the noise")


_BALANCED = sp.Piecewise((1, sp.Eq(excess, 0)), (0, True))
_SHIFT = Result(
    "shift", shift, sp.Piecewise((rate, sp.Eq(alpha, 1)), (0, True)), "what the scaling undoes"
)
_PULL = Result("pull", Gamma, scaled_drift(a, J, shift), "the pull on the scaled error")
_LEAST = Result("least_scale", least, shift / mu, "the scale that must be exceeded")


def _pulled(threshold: str) -> Assumption:
    return Assumption(
        sp.Gt(a * mu, shift),
        f"with a step like 1/k the scale times the slope must exceed {threshold}, or the error all "
        "but stalls, so use a scale above {least_scale:.4g} or an exponent below 1",
    )


ROBBINS_MONRO = Theorem(
    "robbins-monro-limit-law",
    "The limit law of Robbins–Monro",
    FABIAN,
    _ROOT + _LYAPUNOV,
    r"$k^r (x_k - x^*)$ tends in law to $N(0, V)$.",
    (*_FIELD, _SCALE, _EXPONENT),
    (
        *_MATRICES,
        Result("rate", rate, alpha / 2, "the rate"),
        *(_SHIFT, _LEAST, _PULL),
        Result("covariance", V, limit_covariance(Gamma, a, C), "the limit's covariance"),
    ),
    (*_SOUND, _SUMS, _pulled("½")),
)
PROBING = Theorem(
    "spsa-limit-law",
    "The limit law of SPSA, FDSA and RDSA",
    SPALL,
    _MINIMUM + _LYAPUNOV,
    r"$k^r (x_k - x^*)$ tends in law to $N(m, V)$.",
    (*_FIELD, _SCALE, _EXPONENT, *_PROBES),
    (
        *_MATRICES,
        Result("rate", rate, alpha / 2 - gamma, "the rate"),
        _excess(6 * gamma - alpha),
        *(_SHIFT, _LEAST, _PULL),
        Result("mean", m, -a * c**2 * _BALANCED * Gamma.I * T, "the limit's mean"),
        Result("covariance", V, limit_covariance(Gamma, a, C / c**2), "the limit's covariance"),
    ),
    (
        *_SOUND,
        _SUMS,
        Assumption(
            sp.Gt(alpha, 2 * gamma),
            "the noise in so narrow a difference never fades, so give the width an exponent below "
            "half the step's",
        ),
        Assumption(
            sp.Ge(curved * excess, 0),
            "the probes' bias can outlast the noise, so give the width an exponent of at least a "
            "sixth of the step's (3γ ≥ α/2)",
        ),
        _pulled("{shift:.4g}"),
    ),
)
POLYAK_RUPPERT = Theorem(
    "averaged-limit-law",
    "The limit law of Robbins–Monro's average, after Polyak and Ruppert",
    POLYAK_JUDITSKY,
    _ROOT + _AVERAGE,
    r"$k^r (\bar x_k - x^*)$ tends in law to $N(0, V)$, whatever the step's scale.",
    (*_FIELD, _EXPONENT, _WINDOW),
    (
        *_MATRICES,
        Result("rate", rate, sp.S.Half, "the rate"),
        Result("covariance", V, J.I * C * J.I.T / w, "the limit's covariance"),
    ),
    (*_SOUND, _SLOWER),
)


def _window_mean(power: sp.Expr) -> sp.Expr:
    """The mean of `t**power` over the window, from 1 - w to 1."""
    return (1 - (1 - w) ** (1 + power)) / ((1 + power) * w)


AVERAGED_PROBING = Theorem(
    "spsa-averaged-limit-law",
    "The limit law of the average of SPSA, FDSA and RDSA",
    DIPPON_RENZ,
    _MINIMUM + _AVERAGE,
    r"$k^r (\bar x_k - x^*)$ tends in law to $N(m, V)$, whatever the step's scale.",
    (*_FIELD, _EXPONENT, *_PROBES, _WINDOW),
    (
        *_MATRICES,
        Result("rate", rate, sp.S.Half - gamma, "the rate"),
        _excess(6 * gamma - 1),
        Result(
            "mean",
            m,
            -(c**2) * _BALANCED * _window_mean(-2 * gamma) * J.I * T,
            "the limit's mean",
        ),
        Result(
            "covariance",
            V,
            _window_mean(2 * gamma) / (w * c**2) * J.I * C * J.I.T,
            "the limit's covariance",
        ),
    ),
    (
        *_SOUND,
        _SLOWER,
        Assumption(
            sp.Gt(alpha, gamma + sp.S.Half),
            "the iterates stray too far for their average to be linear in the noise, so give the "
            "step a larger exponent or the width a smaller one",
        ),
        Assumption(
            sp.Ge(curved * excess, 0),
            "the probes' bias can outlast the averaged noise, so give the width an exponent of at "
            "least 1/6",
        ),
    ),
    status="ours",
)
THEOREMS = (ROBBINS_MONRO, PROBING, POLYAK_RUPPERT, AVERAGED_PROBING)
