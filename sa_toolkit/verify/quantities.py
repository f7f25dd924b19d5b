"""What a claim can be about: a number for each run, and its mean, a quantile or a probability."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sa_toolkit.engine.path_quantities import Running, as_running, usual_spelling
from sa_toolkit.engine.results import Simulation, covariance_of
from sa_toolkit.engine.simulator import run_cases
from sa_toolkit.engine.tails import noise_hides_a_moment, noise_hides_its_variance, upper_tail
from sa_toolkit.errors import InputError, shown, unknown_name
from sa_toolkit.model import checks
from sa_toolkit.model.checks import Array
from sa_toolkit.theory.linear.reading import read_form
from sa_toolkit.verify.bands import (
    FEWEST_RUNS,
    Band,
    mean_band,
    normal_band,
    quantile_band,
    share_band,
)

Quantity = str | Running | Callable[..., Any]

_REPEATED = 1e-6  # the relative difference within which a run is the same, but for rounding
_MEMORY = 3  # checkpoints


def _gap(runs: Simulation) -> Array:
    problem = runs.problem
    return problem.value(runs.unshifted) - problem.value(problem.require_minimizer())


def _squared_gradient(runs: Simulation) -> Array:
    return np.sum(runs.problem.gradient(runs.unshifted) ** 2, axis=-1)


# Each name has its number for each run and checkpoint, and the power of the error that it is like.
_NAMED: dict[str, tuple[Callable[[Simulation], Array], int]] = {
    "squared error": (lambda runs: runs.squared_errors, 2),
    "error": (lambda runs: np.sqrt(runs.squared_errors), 1),
    "variance": (lambda runs: runs.squared_deviations, 2),
    "objective gap": (_gap, 2),
    "gradient norm": (lambda runs: np.sqrt(_squared_gradient(runs)), 1),
    "squared gradient norm": (_squared_gradient, 2),
    "field norm": (lambda runs: np.sqrt(_squared_gradient(runs)), 1),
    "squared field norm": (_squared_gradient, 2),
}
_NEEDS = {"quantile": "probability", "probability": "radius"}  # both are of the error
OF_ALL_RUNS = ("norm of the mean error", "largest variance")
"""Quantities that have no number for each run."""


@dataclass(frozen=True, eq=False)
class QuantitySample:
    """A quantity's `values`, of shape (runs, checkpoints), and how they are summed up.

    That is by their mean, or by their quantile at `probability`. Values that are true or false
    have a share. `degree` is the power of the error that the values are like, or 0 if unknown.
    `hidden` says that the noise gives them a tail which no sample shows. Values within `grain` of
    each other differ by rounding.
    """

    label: str
    values: np.ndarray
    degree: int = 0
    probability: float | None = None
    hidden: bool = False
    grain: float = 0.0

    @property
    def is_mean(self) -> bool:
        """Whether the quantity is a mean of numbers."""
        return self.probability is None and self.values.dtype != bool

    def estimate(self, rows: Any = slice(None), kept: Any = slice(None)) -> Array:
        """The quantity at the `kept` checkpoints, from these rows alone."""
        values = self.values[:, kept][rows]
        with np.errstate(all="ignore"):
            if self.probability is None:
                return values.mean(axis=0)
            return np.quantile(values, self.probability, axis=0)

    def band(self, kept: Any = slice(None)) -> Band:
        """Its band over the `kept` checkpoints."""
        values = self.values[:, kept]
        if self.probability is not None:
            return quantile_band(values, self.probability)
        if self.is_mean:
            return mean_band(values, self.hidden)
        return share_band(values.sum(axis=0), len(values))

    def band_in_time(self, kept: Any) -> Band:
        """`band`, but a heavy tail that has just carried the mean is taken to do so still."""
        band = self.band(kept)
        if not band.heavy or band.carried is None:
            return band
        tail = upper_tail(self.values)
        lately = np.convolve(tail.carried, np.ones(_MEMORY + 1))[:-_MEMORY] > 0
        still = (lately & tail.heavy)[kept]
        return replace(
            band, upper=np.where(still, np.inf, band.upper), carried=band.carried | still
        )


def _has_hidden_tail(runs: Simulation, degree: int) -> bool:
    """Whether the noise gives this power of the error a tail that no sample shows.

    Under an infinite variance, a quantity of unknown degree is taken to be like a square.
    """
    problem = runs.problem
    if not noise_hides_a_moment(problem, degree or (0 if problem.noise.has_variance else 2)):
        return False
    try:
        read_form(runs.method, problem.dim)
    except InputError:  # a rule that is not linear may cut the large draws short
        return noise_hides_its_variance(problem, runs.method)
    return True


def checked_runs(runs: Any, averaging: Any = None) -> Simulation:
    """A simulation or, with `averaging`, its averages; or the error that says how to get them."""
    if not isinstance(runs, Simulation):
        raise InputError(f"runs cannot be {shown(runs)}; give a result of simulate.")
    if not averaging:
        return runs
    if averaging is not True and averaging != runs.averaging:
        raise InputError(f"The runs did not keep {shown(averaging)}; give that to simulate.")
    return runs.averaged


def sample(
    runs: Simulation, quantity: Quantity, probability: Any = None, radius: Any = None
) -> QuantitySample:
    """The quantity's mean; or its quantile at `probability`; or its chance to exceed `radius`."""
    if probability is not None and radius is not None:
        raise InputError(
            "probability= asks for a quantile and radius= for a probability; give only one."
        )
    with np.errstate(all="ignore"):
        if running := as_running(quantity):
            name, values = str(running), _recorded(runs, running)
            degree = 0 if callable(running.quantity) else _NAMED[running.quantity][1]
        elif callable(quantity):
            name, degree = getattr(quantity, "__name__", ""), 0
            name, values = name if name.isidentifier() else "quantity", _applied(quantity, runs)
        else:
            name = quantity_name(quantity, {"probability": probability, "radius": radius})
            function, degree = _NAMED[name]
            values = function(runs)
    if values.dtype == bool:
        if probability is not None or radius is not None:
            raise InputError("The quantity is true or false; leave out probability and radius.")
        return QuantitySample(
            f"probability of {'the event' if name == 'quantity' else name}", values
        )
    if runs.overflowed or np.isnan(values).any():
        lost = np.isnan(values)
        if not (running and running.kind == "minimum"):  # which stands, whatever comes later
            lost |= ~np.isfinite(runs.iterates).all(axis=-1)
        values = np.where(lost, np.inf, values)
    noun = "squared deviation" if name == "variance" else name
    if radius is not None:
        radii = checks.vector("radius", radius, len(runs.checkpoints))
        size = f"{radii[0]:g}" if np.ndim(radius) == 0 else "the radius"
        return QuantitySample(f"probability that the {noun} exceeds {size}", values > radii)
    grain = 0.0
    of = running.quantity if running else quantity if callable(quantity) else name
    if of == "objective gap":  # a difference of two rounded values
        grain = 8 * np.spacing(abs(float(runs.problem.value(runs.problem.require_minimizer()))))
        grain *= runs.steps if name == "regret" else 1
    if probability is not None:
        share = checks.number("probability", probability, above=0, below=1)
        label = f"{100 * share:g}% quantile of the {noun}"
        return QuantitySample(label, values, degree, share, grain=grain)
    hidden = not (running and running.kind == "minimum") and _has_hidden_tail(runs, degree)
    label = name if name == "variance" else f"mean {name}"
    return QuantitySample(label, values, degree, hidden=hidden, grain=grain)


def quantity_name(quantity: Any, given: dict[str, Any] | None = None) -> str:
    """The usual spelling of a quantity's name. Some names need one of the `given` options."""
    if running := as_running(quantity):
        return str(running)
    name = usual_spelling(quantity) if isinstance(quantity, str) else ""
    if given and name in _NEEDS:
        if given[_NEEDS[name]] is None:
            raise InputError(f"The quantity {name!r} needs {_NEEDS[name]}=; give that too.")
        return "error"
    if name not in _NAMED:
        raise unknown_name("quantity", quantity, (*_NAMED, "regret", *(_NEEDS if given else ())))
    return name


def _recorded(runs: Simulation, running: Running) -> np.ndarray:
    """A quantity of the path or the state. If the runs lack it, their seed makes them again."""
    if runs.is_average:
        raise InputError(f"The {running} is recorded of the iterates; leave out the averaging.")
    for key, values in runs.quantities.items():
        if as_running(key) == running:
            return values
    options: dict[str, Any] = {"rng": runs.seed, "checkpoints": runs.checkpoints}
    case, options["engine"] = (runs.problem, runs.method, runs.start), runs.engine
    (again,) = run_cases([case], None, runs.steps, runs.runs, quantities=[running], **options)
    if not np.allclose(again.iterates, runs.iterates, _REPEATED, 0, equal_nan=True):
        raise InputError(
            f"The {running} was not recorded, and the seed no longer gives the same runs; pass it "
            "to simulate in quantities=[...]."
        )
    runs.quantities[running] = again.quantities[running]
    return again.quantities[running]


def _applied(function: Callable[[Array], Any], runs: Simulation) -> np.ndarray:
    """The user's function, whether it takes the runs as rows, the whole record, or one point."""
    iterates = runs.iterates
    count, marks, dim = iterates.shape
    by_rows = lambda: np.stack([function(iterates[:, c]) for c in range(marks)], axis=-1)  # noqa: E731
    whole = lambda: np.asarray(function(iterates))  # noqa: E731
    singly = lambda: np.array([[function(x) for x in run] for run in iterates])  # noqa: E731
    # With as many runs as variables, `x[0]` of the rows would pass for a value for each run.
    failure = None
    for call in (singly, by_rows, whole) if count == dim else (by_rows, whole, singly):
        try:
            values = call()
        except (TypeError, ValueError, IndexError) as error:
            failure = error
            continue
        if values.shape in ((count, marks), (count, marks, 1)) and values.dtype.kind in "biuf":
            values = values.reshape(count, marks)
            return values if values.dtype == bool else values.astype(np.float64)
        failure = None
    cause = f"failed ({failure})" if failure else "did not give one real number for each iterate"
    raise InputError(
        f"The quantity {cause}; give a function from an iterate to a number."
    ) from failure


def band_of_all_runs(runs: Simulation, quantity: str, kept: Any) -> Band:
    """The band for one of `OF_ALL_RUNS`."""
    problem = runs.problem
    errors = runs.unshifted[:, kept] - problem.require_minimizer()
    if quantity == "norm of the mean error":
        return mean_norm_band(errors)
    try:
        hessian = problem.jacobian(problem.require_minimizer())
    except InputError:  # the band holds in any axes, and is only wider in others
        hessian = np.eye(problem.dim)
    return largest_variance_band(errors, hessian)


def mean_norm_band(errors: Array) -> Band:
    """For the norm of the mean, from a band for each of its entries."""
    entries = mean_band(errors)
    sizes = np.abs([entries.lower, entries.upper])
    least = np.where((entries.lower > 0) | (entries.upper < 0), sizes.min(axis=0), 0)
    return Band(*np.linalg.norm([entries.estimate, least, sizes.max(axis=0)], axis=-1))


def largest_variance_band(errors: Array, hessian: Array) -> Band:
    """For the covariance's largest eigenvalue, from a band for each entry.

    It is at least each diagonal entry, and at most the norm of the entries' largest sizes. Both
    are sharp in the Hessian's eigenvectors, where the covariance is nearly diagonal.
    """
    runs = len(errors)
    turned = (errors - errors.mean(axis=0)) @ np.linalg.eigh(hessian)[1]
    value, error = covariance_of(turned)
    entries = normal_band(value, error if runs >= FEWEST_RUNS else np.inf, runs - 1)
    sizes = np.maximum(-entries.lower, entries.upper)
    total = mean_band(np.sum(turned**2, axis=-1))
    bounded = np.isfinite(sizes).all(axis=(1, 2)) & np.isfinite(total.upper)
    upper = np.linalg.norm(np.where(bounded[:, None, None], sizes, 0), 2, axis=(1, 2))
    lower = np.diagonal(entries.lower, axis1=1, axis2=2).max(axis=1).clip(0)
    largest = np.linalg.norm(value, 2, axis=(1, 2))
    return replace(total, estimate=largest, lower=lower, upper=np.where(bounded, upper, np.inf))
