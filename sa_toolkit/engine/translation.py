"""Translates SymPy expressions into straight-line source for a block of runs.

The source holds only names of our own and whole numbers, never a user's text. Coefficients are
lifted out of it, so expressions that differ only in those share one compilation.
"""

from collections.abc import Sequence
from functools import reduce

import sympy as sp

from sa_toolkit.errors import InputError

_LONGEST_PRODUCT = 6  # beyond this exponent, repeated multiplication is off by over a few ulps
_VECTOR_FUNCTIONS = {
    **{getattr(sp, name): name for name in ("sin", "cos", "tan", "exp", "log", "sign", "floor")},
    **{sp.Abs: "fabs", sp.ceiling: "ceil", sp.Not: "negation"},
}
_LIBM_FUNCTIONS = (sp.asin, sp.acos, sp.atan, sp.sinh, sp.cosh, sp.tanh, sp.erf)
_FOLDS = {
    **{sp.Max: "larger({}, {})", sp.Min: "smaller({}, {})", sp.And: "{} & {}", sp.Or: "{} | {}"},
    **{sp.Lt: "{} < {}", sp.Le: "{} <= {}", sp.Gt: "{} > {}", sp.Ge: "{} >= {}"},
}


def _shape_key(node: sp.Basic) -> str:
    """An order of terms that their coefficients do not change."""
    if node.is_Atom:
        return "" if node.is_Number else str(node)
    inner = [_shape_key(part) for part in node.args]
    inner = sorted(inner) if node.is_Add or node.is_Mul else inner
    return f"{type(node).__name__}({','.join(inner)})"


class Translation:
    """Source lines that leave each expression's value in `io`, and the coefficients they read.

    Coefficients are read from `p`, from index `first` on. With `probing`, the expressions are
    evaluated at `x + io[0] * direction`.
    """

    def __init__(self, expressions: Sequence[sp.Expr], first: int, *, probing: bool):
        self.lines: list[str] = ["width = io[0]"] if probing else []
        self.coefficients: list[float] = []
        self._first, self._probing = first, probing
        self._names: dict[sp.Basic, str] = {}
        for i, expression in enumerate(expressions):
            self.lines.append(f"io[{i}] = {self._name(expression)}")

    def _assign(self, source: str) -> str:
        name = f"t{len(self.lines)}"
        self.lines.append(f"{name} = {source}")
        return name

    def _name(self, node: sp.Basic) -> str:
        if node.is_number:
            self.coefficients.append(float(node))
            return f"splat(p[{self._first + len(self.coefficients) - 1}])"
        if node not in self._names:
            self._names[node] = self._assign(self._source(node))
        return self._names[node]

    def _source(self, node: sp.Basic) -> str:
        kind = type(node)
        if node.is_Symbol:
            i = int(node.name[1:])
            return f"fma(width, direction[{i}], x[{i}])" if self._probing else f"x[{i}]"
        if node in (sp.true, sp.false):
            return f"splat(0.0) == {0.0 if node else 1.0}"
        if node.is_Add:
            return self._sum(node.args)
        if node.is_Mul:
            return self._product(node.args)
        if node.is_Pow:
            return self._power(*node.args)
        if kind is sp.Piecewise:
            chosen = "splat(nan)"
            for value, condition in reversed(node.args):
                chosen = self._assign(
                    f"where({self._name(condition)}, {self._name(value)}, {chosen})"
                )
            return chosen
        if kind is sp.ITE:
            test, then, otherwise = map(self._name, node.args)
            return f"({test} & {then}) | (negation({test}) & {otherwise})"
        if kind in (sp.Eq, sp.Ne):
            equal = " == ".join(map(self._name, node.args))
            return equal if kind is sp.Eq else f"negation({equal})"
        if kind in _FOLDS:
            return self._fold(_FOLDS[kind], node.args)
        if kind in _VECTOR_FUNCTIONS:
            return f"{_VECTOR_FUNCTIONS[kind]}({self._name(node.args[0])})"
        if kind in _LIBM_FUNCTIONS:
            x = self._name(node.args[0])
            return f"libm_{kind.__name__}({x} == {x}, {x}, ({x},))"
        raise InputError(
            f"The objective or its gradient uses {kind.__name__}, which cannot be compiled; "
            "write it with elementary functions."
        )

    def _fold(self, pattern: str, operands: Sequence[sp.Basic]) -> str:
        return reduce(lambda a, b: self._assign(pattern.format(a, b)), map(self._name, operands))

    def _sum(self, terms: Sequence[sp.Expr]) -> str:
        # Each term gets a coefficient, even 1, so that a sweep which passes through 1 is no new
        # shape. The fused multiply-add makes that free.
        pairs = sorted((term.as_coeff_Mul() for term in terms), key=lambda t: _shape_key(t[1]))
        total = ""
        for coefficient, rest in pairs:
            if rest == 1:
                total = self._name(coefficient)
                continue
            factors = self._name(coefficient), self._name(rest)
            total = self._assign(
                f"fma({', '.join(factors)}, {total})" if total else " * ".join(factors)
            )
        return total

    def _product(self, factors: Sequence[sp.Expr]) -> str:
        ordered = sorted(factors, key=_shape_key)
        below = [factor.base for factor in ordered if factor.is_Pow and factor.exp == -1]
        above = [factor for factor in ordered if not (factor.is_Pow and factor.exp == -1)]
        source = self._fold("{} * {}", above) if above else "1.0"
        return " / ".join([source, *map(self._name, below)])

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> str:
        simple = exponent.is_Rational and exponent.q <= 2 and 0 < abs(exponent) <= _LONGEST_PRODUCT
        if not simple:
            return f"power({self._name(base)}, {self._name(exponent)})"
        x = self._name(base)
        whole, half = divmod(int(2 * abs(exponent)), 2)
        factors = [f"({x} * {x})"] * (whole // 2) + [x] * (whole % 2) + [f"sqrt({x})"] * half
        product = " * ".join(factors)
        return product if exponent > 0 else f"1.0 / ({product})"
