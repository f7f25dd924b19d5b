"""One- and two-measurement SPSA in the long run: the mean field, the bias and the covariances."""

from sa_toolkit.theory.exploration_assumptions import AssumptionStatus, check_assumptions
from sa_toolkit.theory.exploration_terms import leading_terms
from sa_toolkit.theory.mean_field import Asymptotics, MeanField, asymptotics

__all__ = [
    "AssumptionStatus",
    "Asymptotics",
    "MeanField",
    "asymptotics",
    "check_assumptions",
    "leading_terms",
]
