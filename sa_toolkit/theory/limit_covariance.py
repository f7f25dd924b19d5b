"""The covariance in the limit law, in symbols, for each theorem that is a case of that law.

See Fabian, "On Asymptotic Normality in Stochastic Approximation".
"""

import sympy as sp

from sa_toolkit.theory.matrix_functions import Lyapunov


def scaled_drift(scale: sp.Expr, jacobian: sp.MatrixExpr, shift: sp.Expr) -> sp.MatrixExpr:
    """The drift of the scaled error. The shift is its rate if the step is like 1/k, and else 0."""
    return scale * jacobian - shift * sp.Identity(jacobian.rows)


def limit_covariance(drift: sp.MatrixExpr, scale: sp.Expr, noise: sp.MatrixExpr) -> sp.Basic:
    """The covariance of the scaled error, from its drift, the step's scale and the noise's."""
    return Lyapunov(drift, scale**2 * noise)
