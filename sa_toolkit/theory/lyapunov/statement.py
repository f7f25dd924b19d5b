"""States a rule's linear form and a class of objectives in the checker's exact terms."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from sa_toolkit.errors import AssumptionError
from sa_toolkit.model import checks
from sa_toolkit.model.gains import FormulaGain, PowerGain
from sa_toolkit.model.perturbations import Gaussian, Rademacher, Sphere
from sa_toolkit.theory.linear.form import Estimator, K, LinearForm
from sa_toolkit.theory.lyapunov.checker import GradientQuery, PowerLaw, Premises
from sa_toolkit.theory.theorem import exact_number

_LEAST_CONDITION_NUMBER = Fraction(1001, 1000)
"""The interpolation inequalities degenerate at `lipschitz = mu`, so such a class is enlarged."""
_LARGEST = 1e50
"""The search squares products of the constants in floating point, which must not overflow."""
_MOST_STATES, _MOST_QUERIES, _MOST_GAINS = 6, 4, 3
"""Beyond these the programs take minutes. Each gain that falls doubles the vertices."""


def exact(value: Any) -> Fraction:
    """A number as the decimal that it prints as, or a SymPy rational as it is."""
    number = exact_number(value)
    return Fraction(number.p, number.q)


class _Gains:
    """Writes coefficients as polynomials in power laws, each of which has a symbol."""

    def __init__(self, form: LinearForm):
        self.laws: dict[sp.Symbol, PowerLaw] = {}
        self.values = {symbol: self._value(form, symbol) for symbol in form.parameters}

    def _symbol(self, law: PowerLaw) -> sp.Symbol:
        symbol = next((s for s, known in self.laws.items() if known == law), sp.Dummy())
        self.laws[symbol] = law
        return symbol

    def _value(self, form: LinearForm, symbol: sp.Symbol) -> sp.Expr:
        given: Any = form.parameters[symbol]
        if isinstance(given, FormulaGain):
            return form.in_k(symbol)
        if isinstance(given, PowerGain):
            cap = None if given.cap is None else exact(given.cap)
            numbers = map(exact, (given.scale, given.exponent, given.offset))
            return self._symbol(PowerLaw(next(numbers), next(numbers), next(numbers), cap))
        # A table ends, and a function of k says nothing of the updates at which it was not called.
        return exact_number(given) if isinstance(given, float) else symbol

    def _falling(self, power: sp.Expr) -> sp.Expr:
        base, exponent = power.as_base_exp()
        slope = base.diff(K)
        if not (slope.is_Rational and slope > 0 and exponent.is_Rational and exponent < 0):
            return power
        offset = sp.expand(base / slope - K)
        if not (offset.is_Rational and offset > -1):
            return power
        law = PowerLaw(Fraction(1), exact(-exponent), exact(offset), None)
        return slope**exponent * self._symbol(law)

    def polynomial(self, coefficient: sp.Expr) -> sp.Expr:
        """The coefficient in the symbols of `laws`, with rational constants."""
        found = sp.sympify(coefficient).xreplace(self.values)
        if found.free_symbols == {K} and found.is_rational_function(K):
            found = sp.apart(found, K)
        found = found.replace(lambda part: part.is_Pow and part.base.has(K), self._falling)
        found = found.replace(
            lambda part: part.is_number and part.is_real and not part.is_Rational,
            exact_number,
        )
        gains = found.free_symbols
        is_real = not found.has(sp.I, sp.zoo, sp.nan, sp.oo, sp.Piecewise)
        if not (is_real and gains <= self.laws.keys() and (not gains or found.is_polynomial())):
            raise AssumptionError(
                "A proof needs coefficients that are constant, or polynomials in gains that fall "
                f"as powers of k, but the rule has {coefficient}; give each gain as a number or a "
                "PowerGain, and treat every update alike."
            )
        return sp.expand(found)

    def monomials(self, polynomial: sp.Expr, order: list[tuple[sp.Symbol, int]]) -> dict:
        """The coefficient of each product of gains, which are given by their places in `order`.

        The checker needs terms that are linear in each gain, so a square is of two equal gains.
        """
        found = {}
        for term, coefficient in polynomial.as_coefficients_dict().items():
            powers = term.as_powers_dict()
            factors = [(s, i) for s in self.laws for i in range(powers.get(s, 0))]
            order += [factor for factor in factors if factor not in order]
            found[tuple(sorted(map(order.index, factors)))] = exact(coefficient)
        return found


def _query(estimator: Estimator, dim: int, gains: _Gains, order: list) -> GradientQuery:
    one, law = Fraction(1), estimator.perturbation
    if estimator.kind == "gradient":
        return GradientQuery("gradient", one, (), one)
    (factors, width), *more = gains.monomials(gains.polynomial(estimator.width), order).items()
    if more or not width:
        raise AssumptionError(
            f"A proof needs a width that is a number or a power law, not {estimator.width}."
        )
    if estimator.kind == "fdsa":
        return GradientQuery("fdsa", abs(width), factors, one)
    if type(law) is Rademacher:
        return GradientQuery("fixed-length", abs(width), factors, Fraction(dim))
    if type(law) is Sphere and estimator.kind == "rdsa":
        return GradientQuery("fixed-length", abs(width), factors, exact(law.radius) ** 2)
    if type(law) is Gaussian and estimator.kind == "rdsa":
        return GradientQuery("gaussian", abs(width), factors, one)
    raise AssumptionError(
        f"A proof does not cover the directions {law}; use Rademacher(), or Sphere() or Gaussian() "
        "in a rule that multiplies by the direction."
    )


def relevant_states(form: LinearForm) -> list[int]:
    """The states on which the iterate or a query depends. An average that is only kept is not."""
    kept = {0} | {j for j in range(len(form.states)) if any(form.C[:, j])}
    for _ in form.states:
        kept |= {j for i in kept for j in range(len(form.states)) if form.A[i, j] != 0}
    return sorted(kept)


def stated(
    form: LinearForm, mu: Any, lipschitz: Any, noise_var: Any, hessian_lipschitz: Any
) -> Premises:
    """The statement to prove, or an `AssumptionError` that says what no certificate covers."""
    mu = checks.number("mu (the least curvature)", mu, at_least=1 / _LARGEST, at_most=_LARGEST)
    top = checks.number(
        "lipschitz (the greatest curvature)", lipschitz, at_least=mu, at_most=_LARGEST
    )
    noise_var = checks.number("noise_var", noise_var, at_least=0, at_most=_LARGEST)
    change = None
    if hessian_lipschitz is not None and not (
        isinstance(hessian_lipschitz, float) and hessian_lipschitz == math.inf
    ):
        change = exact(checks.number("hessian_lipschitz", hessian_lipschitz, at_least=0))
    if form.rest is None:
        raise AssumptionError(
            "The rule does not stay at the minimiser when the gradient is zero there, as under "
            "weight decay, so its error depends on where the minimiser is; put any penalty into "
            "the objective."
        )
    kept, gains, q = relevant_states(form), _Gains(form), len(form.estimators)
    n, places = len(kept), kept + list(range(len(form.states), len(form.states) + q))
    system = sp.Matrix(sp.BlockMatrix([[form.A, form.B], [form.C, form.D]])).extract(places, places)
    system = system.applyfunc(gains.polynomial)
    rest = [gains.polynomial(form.rest[i]) for i in kept]
    if any(entry.free_symbols for entry in rest):
        raise AssumptionError("A state's value at the minimiser changes with the gains.")
    first = form.starting_at(np.ones(form.dim))
    uncertain = [i for i in range(n) if rest[i] or first[kept[i]].any()]
    system, rescaled, order = _rescaled(system, [i for i in range(n) if i not in uncertain], gains)
    if system[n, :].free_symbols:
        raise AssumptionError(
            "A proof needs a first query whose place does not depend on a falling gain; keep that "
            "place as a state, or make the gain constant."
        )
    terms: dict[tuple[int, ...], np.ndarray] = {}
    for (i, j), entry in np.ndenumerate(np.array(system)):
        for factors, coefficient in gains.monomials(entry, order).items():
            terms.setdefault(factors, np.full(system.shape, Fraction(0)))[i, j] = coefficient
    if not 0 < q <= _MOST_QUERIES or n > _MOST_STATES or len(order) > _MOST_GAINS:
        raise AssumptionError(
            f"A proof covers up to {_MOST_STATES} state vectors, from 1 to {_MOST_QUERIES} "
            f"estimates in an update and {_MOST_GAINS} falling factors, but the rule has {n}, {q} "
            f"and {len(order)}; use simulation."
        )
    queries = tuple(_query(estimator, form.dim, gains, order) for estimator in form.estimators)
    return Premises(
        form.dim,
        exact(mu),
        max(exact(top), exact(mu) * _LEAST_CONDITION_NUMBER),
        exact(noise_var),
        change,
        tuple(gains.laws[symbol] for symbol, _ in order),
        tuple((factors, tuple(map(tuple, terms[factors]))) for factors in sorted(terms)),
        queries,
        tuple(map(exact, rest)),
        rescaled,
        tuple(uncertain),
    )


def _rescaled(
    system: sp.Matrix, at_rest: list[int], gains: _Gains
) -> tuple[sp.Matrix, tuple[int, ...], list[tuple[sp.Symbol, int]]]:
    """Multiply by the falling step each state that acts only through it, as a velocity does.

    No fixed quadratic function can follow such a state while the step changes. The results are the
    new system, those states, and the start of the list of gains.
    """
    for step in (symbol for symbol in gains.laws if system.has(symbol)):
        states, still = list(at_rest), system.subs(step, 0)
        for _ in at_rest:
            others = [i for i in range(system.rows) if i not in states]
            states = [j for j in states if not any(still[i, j] for i in others)]
        if states:
            scale = sp.diag(*(step if i in states else 1 for i in range(system.rows)))
            return (scale * system * scale.inv()).expand(), tuple(states), [(step, 0)]
    return system, (), []
