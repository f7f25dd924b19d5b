"""The answer to "how many iterations do I need?"."""

from dataclasses import dataclass

from sa_toolkit.errors import unknown_name
from sa_toolkit.model import checks
from sa_toolkit.model.methods import FDSA, SPSA, ProbingMethod
from sa_toolkit.theory.iteration_counts import FDSA_ITERATIONS, SPSA_ITERATIONS, published_gains
from sa_toolkit.theory.theorem import exact_ceiling

_PUBLISHED = {"spsa": (SPSA, SPSA_ITERATIONS), "fdsa": (FDSA, FDSA_ITERATIONS)}


@dataclass(frozen=True)
class IterationCount:
    """Iterate `k`, and every later one, meets the target. The start is iterate 1.

    `tau1` is the index that the start alone requires, and `tau2` the one that the noise does.
    `method` has the gains that the count assumes, and can be passed to `simulate`.
    """

    k: int
    tau1: float
    tau2: float
    rule: str
    dim: int
    method: ProbingMethod

    @property
    def updates(self) -> int:
        """The updates that reach iterate `k`."""
        return self.k - 1

    @property
    def measurements(self) -> int:
        """The measurements that those updates take."""
        return self.updates * self.method.measurements_per_step(self.dim)


def required_iterations(
    dim: int,
    noise_var: float,
    alpha: float,
    beta: float,
    gamma: float,
    *,
    method: str = "spsa",
    mu: float = 0.5,
    lipschitz: float = 1.0,
) -> IterationCount:
    """The first k at which `|e_k| <= alpha * |e_1| + beta` with probability at least `1 - gamma`."""
    if method not in _PUBLISHED:
        raise unknown_name("method with a count named", method, _PUBLISHED)
    kind, theorem = _PUBLISHED[method]
    dim = checks.integer("dim", dim, at_least=1)
    target = {"noise_var": noise_var, "alpha": alpha, "beta": beta, "gamma": gamma}
    taus = theorem.exact(dim=dim, mu=mu, lipschitz=lipschitz, **target)
    k = max(1, *map(exact_ceiling, taus.values()))
    gains = published_gains(dim)
    return IterationCount(k, float(taus.tau1), float(taus.tau2), "published", dim, kind(*gains))
