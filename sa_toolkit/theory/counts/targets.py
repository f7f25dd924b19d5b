"""What an iteration count is asked for, and what it answers."""

import math
from dataclasses import dataclass, field
from typing import Any

from sa_toolkit.display import Printed
from sa_toolkit.errors import InputError
from sa_toolkit.model import checks
from sa_toolkit.model.methods import Method
from sa_toolkit.theory.counts.certified.blocks import SLACK
from sa_toolkit.theory.counts.hypotheses import noise_in_words
from sa_toolkit.theory.counts.published import ALPHA, BETA, GAMMA, START
from sa_toolkit.theory.theorem import Variable, exact_number


def checked_number(variable: Variable, value: Any, name: str = "") -> float:
    """One number in the range of a theorem's input, which the caller may know by another name."""
    edges = {edge: getattr(variable, edge) for edge in ("above", "at_least", "below", "at_most")}
    return checks.number(f"{name or variable.name} ({variable.meaning})", value, **edges)


def chance_of_failure(gamma: Any, confidence: Any) -> float:
    """γ, from whichever of the two was given. A confidence of 0.99 is a γ of exactly 0.01."""
    if (gamma is None) == (confidence is None):
        raise InputError("Give either gamma, the chance of failure, or confidence, but not both.")
    if gamma is not None:
        return checked_number(GAMMA, gamma)
    chance = checks.number("confidence (a probability, such as 0.95)", confidence, above=0, below=1)
    return checked_number(GAMMA, float(1 - exact_number(chance)))


def start_distance(start_within: Any) -> float:
    """The checked bound on the start's error."""
    return checked_number(START, start_within, "start_within")


def end_distance(end_within: Any) -> float:
    """The checked bound on the final error."""
    return checks.number("end_within (the error that may remain)", end_within, above=0)


@dataclass(frozen=True)
class Bounded:
    """Noise that is known only by the range of a measurement, as for a game's result or shots.

    Give it in place of `noise_var`. The noise's law may depend on the point. Only the range's
    length matters, so the range may move with the point too.

    Parameters
    ----------
    low
        The least value of one result.
    high
        The greatest value of one result.
    repeats
        How many independent results are averaged into one measurement.

    Examples
    --------
    >>> sa.certified.Bounded(-1, 1, repeats=100).variance_proxy
    0.01
    """

    low: float
    high: float
    repeats: int = 1

    def __post_init__(self) -> None:
        low = checks.number("The range's low end", self.low)
        checks.number("The range's high end", self.high, above=low)
        checks.integer("repeats", self.repeats, at_least=1, at_most=10**18)

    @property
    def variance_proxy(self) -> float:
        """Hoeffding's: the square of half the range, over the repeats."""
        half = float(self.high) / 2 - float(self.low) / 2
        return half * half / self.repeats


@dataclass(frozen=True)
class Target:
    """`|e_k| <= alpha * |e_1| + beta`, with probability at least `1 - gamma`.

    In plain terms, alpha is 0, beta is the final error, and the start is within `start_within`.
    Otherwise `start_within` is None, and the start may be anywhere. A `gamma` of 1 stands for a
    target on the root mean square, which is what Markov's inequality then bounds.
    """

    alpha: float
    beta: float
    gamma: float
    start_within: float | None = None

    @classmethod
    def asked(
        cls, alpha: Any, beta: Any, gamma: Any, start_within: Any, end_within: Any, confidence: Any
    ) -> "Target":
        """From a user's arguments, with None for those left out."""
        given = [value is not None for value in (alpha, beta, start_within, end_within)]
        if given == [True, True, False, False]:
            shares = checked_number(ALPHA, alpha), checked_number(BETA, beta)
            return cls(*shares, chance_of_failure(gamma, confidence))
        if given == [False, False, True, True]:
            chance = chance_of_failure(gamma, confidence)
            return cls(0.0, end_distance(end_within), chance, start_distance(start_within))
        raise InputError("Give the target as alpha and beta, or as start_within and end_within.")

    @property
    def covering_start(self) -> float:
        """The start's distance; or, for a target from any start, one that by scaling covers all."""
        if self.start_within is not None:
            return self.start_within
        return self.beta / self.alpha * (1 + SLACK)

    def radius(self, distance: float) -> float:
        """The error that may remain from a start at this distance."""
        return self.alpha * distance + self.beta

    def __str__(self) -> str:
        chance = f"with probability at least {probability_text(self.gamma)}"
        if self.start_within is None:
            event = f"|x_k - x*| <= {self.alpha:.10g} |x_1 - x*| + {self.beta:.10g}"
            return f"{event} {chance}, from any start"
        start = f"from any start within {self.start_within:.10g} of x*"
        return f"|x_k - x*| <= {self.beta:.10g} {chance}, {start}"


def probability_text(gamma: float) -> str:
    """1 − γ, in a form that never rounds to 1."""
    return f"{1 - gamma:.10g}" if gamma >= 1e-6 else f"1 - {gamma:.6g}"


class EstimatedCount(Printed):
    """A count for one problem and one start, which is no guarantee."""

    k: int
    measurements: int
    end_within: float
    gamma: float

    @property
    def updates(self) -> int:
        """The updates that reach iterate `k`. The start is iterate 1."""
        return self.k - 1

    @property
    def confidence(self) -> float:
        """The probability with which the target is to be met."""
        return 1 - self.gamma

    @property
    def basis(self) -> str:
        """What the count rests on."""
        raise NotImplementedError

    def __str__(self) -> str:
        return (
            f"About {self.updates:,} updates ({self.measurements:,} measurements) end within "
            f"{self.end_within:g} of the minimiser with probability {probability_text(self.gamma)}."
            f" This is no guarantee. {self.basis}"
        )


@dataclass(frozen=True)
class Guarantee(Printed):
    """Iterate `k` meets the `target`, on every objective of a class. The start is iterate 1.

    Attributes
    ----------
    k
        The iterate, which is `updates + 1`.
    target
        What is guaranteed of it.
    rule
        "published" or "certified".
    method
        The method with the gains that are assumed. It can be passed to `simulate`.
    dim
        The number of variables.
    noise_var
        The noise's variance or, if it is sub-Gaussian, its variance proxy.
    noise
        The kind of noise: "any", "gaussian" or "sub-gaussian".
    mu
        The least curvature.
    lipschitz
        The greatest curvature.
    hessian_lipschitz
        A Lipschitz constant of the Hessian. It is 0 for quadratics, and may be infinite.
    at_minimizer
        The range of the curvatures at the minimiser, if one is assumed.
    """

    k: int
    target: Target
    rule: str
    method: Method
    dim: int
    noise_var: float
    noise: str
    mu: float
    lipschitz: float
    hessian_lipschitz: float = field(default=0.0, kw_only=True)
    at_minimizer: tuple[float, float] | None = field(default=None, kw_only=True)

    @property
    def updates(self) -> int:
        """The updates that reach iterate `k`."""
        return self.k - 1

    @property
    def measurements(self) -> int:
        """The measurements that those updates take."""
        return self.updates * self.method.measurements_per_step(self.dim)

    @property
    def end_within(self) -> float | None:
        """The bound on the error, or None if it depends on where the start is."""
        return None if self.target.start_within is None else self.target.beta

    @property
    def confidence(self) -> float:
        """The least probability with which the target is met."""
        return 1 - self.target.gamma

    @property
    def assumes(self) -> str:
        """The objectives and the noise that are covered, in words."""
        kind = "an objective" if self.hessian_lipschitz else "a quadratic"
        text = f"{kind} of dimension {self.dim:,} with curvatures from {self.mu:g} to "
        text += f"{self.lipschitz:g}"
        if self.at_minimizer:
            text += " ({:g} to {:g} at the minimiser)".format(*self.at_minimizer)
        if 0 < self.hessian_lipschitz < math.inf:
            text += f", whose Hessian is {self.hessian_lipschitz:g}-Lipschitz"
        return f"{text}; {noise_in_words(self.noise, self.noise_var)}"

    def __str__(self) -> str:
        return (
            f"{self.updates:,} updates ({self.measurements:,} measurements) of {self.method}.\n"
            f"By the {self.rule} rule, at k = {self.k:,}, {self.target}.\n"
            f"That assumes exact arithmetic, and {self.assumes}."
        )


@dataclass(frozen=True)
class IterationCount(Guarantee):
    """A `Guarantee` for iterate `k`, and for each later iterate taken singly, up to `last`.

    The probability is that of one iterate, chosen beforehand. It is not the probability that a
    run stays within the radius from `k` on.

    Attributes
    ----------
    k
        The first iterate that meets the target, which is `updates + 1`.
    target
        What is guaranteed of it.
    rule
        "published" or "certified".
    method
        The method with the gains that are assumed.
    dim
        The number of variables.
    noise_var
        The noise's variance, or its variance proxy.
    noise
        The kind of noise.
    mu
        The least curvature.
    lipschitz
        The greatest curvature.
    hessian_lipschitz
        A Lipschitz constant of the Hessian.
    at_minimizer
        The range of the curvatures at the minimiser, if one is assumed.
    tau1
        The iterate that the start requires. For a target in alpha and beta, `k` is the larger of
        this and `tau2`, rounded up. In plain terms, and for SPSA beyond quadratics, each is what
        its source of error would need if it were the only one, and `k` is at least both. For
        a rule that needs a Lyapunov certificate, both are NaN.
    tau2
        The iterate that the noise requires. The probes' bias counts as noise.
    last
        None, unless the guarantee lapses: with some gains the bound grows again in the end.
        A Lyapunov certificate is evaluated at `k` alone, so there it is `k`.
    """

    tau1: float
    tau2: float
    last: int | None = None

    def __str__(self) -> str:
        lapse = "" if self.last is None else f"\nThe guarantee lapses after k = {self.last:,}."
        lapse = "\nIt is proved for that iterate alone." if self.last == self.k else lapse
        return super().__str__() + lapse
