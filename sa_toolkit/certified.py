"""Iteration counts that are near the truth: `sa.certified`.

The certified count itself is `sa.required_iterations(..., rule="certified")`. Here are the planner,
the inverse questions, and two sharper answers for a known Hessian. Only the simulated count loads
the compiler.
"""

from typing import TYPE_CHECKING, Any

from sa_toolkit.theory.certified_planner import plan
from sa_toolkit.theory.count_targets import Guarantee, IterationCount
from sa_toolkit.theory.counting import guarantee_at
from sa_toolkit.theory.normal_counts import NormalCount, normal_count

if TYPE_CHECKING:
    from sa_toolkit.studies.certified_simulation import SimulatedCount, simulated_count

__all__ = [
    "Guarantee",
    "IterationCount",
    "NormalCount",
    "SimulatedCount",
    "guarantee_at",
    "normal_count",
    "plan",
    "simulated_count",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from sa_toolkit.studies import certified_simulation

    return getattr(certified_simulation, name)


def __dir__() -> list[str]:
    return __all__
