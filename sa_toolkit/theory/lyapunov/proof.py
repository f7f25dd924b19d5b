"""A checked bound on the mean squared error of one rule, over a class of objectives."""

import math
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sa_toolkit import files
from sa_toolkit.display import Printed
from sa_toolkit.errors import AssumptionError, InputError
from sa_toolkit.model import checks
from sa_toolkit.model.checks import Array
from sa_toolkit.model.methods import Method
from sa_toolkit.model.problem import Problem
from sa_toolkit.theory.adapters import Case
from sa_toolkit.theory.curvatures import check_curvatures, check_stationary
from sa_toolkit.theory.linear.form import LinearForm
from sa_toolkit.theory.linear.reading import linear_form
from sa_toolkit.theory.lyapunov import checker, storage, typesetting
from sa_toolkit.theory.lyapunov.checker import Block, Premises
from sa_toolkit.theory.lyapunov.statement import exact, relevant_states, stated
from sa_toolkit.theory.scope import require_plain

MOST_UPDATES = 10**15
"""Whole numbers up to this are exact in floating point."""
_ROUNDING = 1e-9
"""A noise's variance, which is the square of a float, may exceed the stated one by this share."""


def _rounded_up(value: Fraction) -> float:
    nearest = float(value)
    return nearest if nearest >= value else math.nextafter(nearest, math.inf)


class Proof(Printed):
    """A bound on a method's mean squared error, whose certificate has passed an exact check.

    `prove` and `load_proof` make one. It can be given to `check_bound` and `plot` as a theorem can.

    Parameters
    ----------
    method
        The method and its gains, in words.
    states
        The names of the rule's state vectors.
    statement
        The rule and the class of objectives, in fractions.
    certificates
        The certificates, each of which is checked here.

    Attributes
    ----------
    assumptions
        The class of objectives and the noise, in words.
    contraction
        With constant gains, a bound on the factor by which an update shrinks the start's part of
        the mean squared error in the long run. With falling gains it is None.
    stationary_error
        With constant gains, a bound on the mean squared error in the long run. With falling gains
        it is None.
    last_update
        With falling gains, the last update that the proof covers. With constant gains it is None.
    """

    name = "proof"

    def __init__(
        self,
        method: str,
        states: Sequence[str],
        statement: Premises,
        certificates: Sequence[Sequence[Block]],
    ):
        self.method, self._states, self._statement = method, tuple(states), statement
        self._certificates = tuple(map(tuple, certificates))
        self._maps = [list(checker.check(statement, blocks)) for blocks in self._certificates]
        (self.last_update,) = {blocks[-1].last for blocks in self._certificates}
        self.contraction: float | None = None
        self.stationary_error: float | None = None
        if self.last_update is None:
            steps = [step for (step,) in self._maps]
            self.contraction = _rounded_up(min(max(step[0, 0], step[1, 1]) for step in steps))
            limits = (s[0, 2] / (1 - s[0, 0]) + s[1, 2] / (1 - s[1, 1]) for s in steps)
            self.stationary_error = _rounded_up(min(limits))

    @property
    def assumptions(self) -> str:
        of = self._statement
        text = (
            f"every objective in {of.dim:,} variable{'s' * (of.dim > 1)} with curvatures from "
            f"{float(of.mu):.15g} to {float(of.lipschitz):.15g}"
        )
        if of.hessian_lipschitz is not None and self._probes:
            change = f"{float(of.hessian_lipschitz):.15g}-Lipschitz"
            text += f" and a Hessian that is {change if of.hessian_lipschitz else 'constant'}"
        return (
            f"{text}, with no constraint, and with independent noise of mean zero and variance at "
            f"most {float(of.noise_var):.15g} on each measured number"
        )

    @property
    def _probes(self) -> bool:
        return any(query.kind != "gradient" for query in self._statement.queries)

    def squared_error(
        self, k: ArrayLike, start_within: float, states_within: float | None = None
    ) -> Any:
        """A bound on the mean of `|x - x*|²` after k updates.

        Parameters
        ----------
        k
            A number of updates, or several.
        start_within
            A bound on the distance from the start to the minimiser.
        states_within
            Needed only if another state of the rule has an error at the start, as a copy of the
            iterate that starts at zero does. It bounds the distance from each such state to the
            value that it has when the rule rests at the minimiser.

        Returns
        -------
        float or ndarray
            Shaped like `k`.

        Raises
        ------
        AssumptionError
            If k is beyond `last_update`, or if `states_within` is needed and missing.
        """
        start = exact(checks.number("start_within", start_within, at_least=0)) ** 2
        others = [self._states[i] for i in self._statement.uncertain[1:]]
        if others and states_within is None:
            raise AssumptionError(
                f"start_within does not bound the error at the start of {', '.join(others)}; give "
                "states_within too, or keep the state as a difference that starts at zero."
            )
        if states_within is not None:
            distance = exact(checks.number("states_within", states_within, at_least=0))
            return self._bound(k, start, start + len(others) * distance**2)
        return self._bound(k, start, start)

    def _bound(self, k: ArrayLike, start: Fraction, all_states: Fraction) -> Any:
        counts = checks.array("k", k)
        distinct, places = np.unique(counts, return_inverse=True)
        wanted = [checks.integer("k", n, at_most=MOST_UPDATES) for n in distinct.tolist()]
        if self.last_update is not None and max(wanted, default=0) > self.last_update:
            raise AssumptionError(
                f"The proof ends at update {self.last_update:,}; give prove a larger updates."
            )
        later = [n for n in wanted if n]
        each = zip(self._certificates, self._maps, strict=True)
        found = np.min([list(checker.error_bounds(*c, all_states, later)) for c in each], axis=0)
        at_start = [_rounded_up(start) if start < 1e308 else math.inf] * (len(wanted) - len(later))
        values = np.r_[at_start, found][places].reshape(counts.shape)
        return values if values.ndim else float(values)

    def _require_method(self, method: Method, dim: int) -> LinearForm:
        """Return the method's form, if that is the rule which the statement describes."""
        of, form = self._statement, linear_form(method, dim)
        theirs = stated(form, of.mu, of.lipschitz, of.noise_var, of.hessian_lipschitz)
        if (theirs.dim, *theirs[5:]) != (of.dim, *of[5:]):  # all but the class and the noise
            raise AssumptionError(
                f"The proof is for the rule that it calls {self.method} in {of.dim} variables, "
                f"and not for {method} in {dim}."
            )
        return form

    def for_case(self, case: Case) -> Array:
        """The bound for a simulated case, unless that is seen to be outside the proof's class.

        :meta private:
        """
        of, problem = self._statement, case.problem
        require_covered(problem)
        form = self._require_method(case.method, problem.dim)
        variance = noise_variance(problem)
        if variance > of.noise_var * (1 + _ROUNDING):
            raise AssumptionError(
                f"The proof is for a noise of variance {float(of.noise_var):g}, not {variance:g}."
            )
        change = of.hessian_lipschitz if self._probes else None
        constants = float(of.mu), float(of.lipschitz), None if change is None else float(change)
        best = problem.require_minimizer()
        check_curvatures(problem, np.array([case.start, best]), *constants)
        check_stationary(problem, constants[1])
        states = form.starting_at(case.start)[relevant_states(form)]
        errors = states - np.outer(np.array(of.rest, float), best)
        squares = np.sum(errors**2, axis=1)
        return self._bound(case.updates, Fraction(squares[0]), Fraction(squares.sum()))

    def save(self, path: files.PathLike) -> Path:
        """Write the statement and its certificate as JSON, which `load_proof` checks again.

        Parameters
        ----------
        path
            The file, which is replaced only once the new one is whole.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        content = storage.Content(self.method, self._states, self._statement, self._certificates)
        return storage.write(path, content)

    def latex(self) -> str:
        """The statement and its Lyapunov functions, for a paper that loads amsmath.

        Returns
        -------
        str
        """
        parts = self._statement, self._certificates, self._maps
        return typesetting.latex(self.method, self.assumptions, self._states, *parts)

    def __repr__(self) -> str:
        if self.stationary_error is not None and self.contraction is not None:
            digits = 4 - math.floor(math.log10(1 - self.contraction or 1e-16))
            limit = float(typesetting.rounded_to(self.stationary_error, 5))
            result = (
                f"The stationary mean squared error is at most {limit:g}, and the contraction at "
                f"most {typesetting.rounded_to(self.contraction, digits):g}."
            )
        else:
            result = f"The bound holds up to update {self.last_update:,}."
        return f"A proof for {self.method}.\nIt covers {self.assumptions}.\n{result}"


def require_covered(problem: Problem) -> None:
    """Refuse a problem that is outside every proof's class, whatever its curvatures."""
    require_plain(problem)
    if problem.domain is not None:
        fault = "no constraint, but this problem has a domain"
    elif problem.is_field:
        fault = "an objective, but this problem has only a field"
    elif not problem.noise.is_additive_and_centred:
        fault = "additive noise of mean zero, but this noise is multiplicative or has offsets"
    else:
        return
    raise AssumptionError(f"A Lyapunov certificate assumes {fault}.")


def noise_variance(problem: Problem) -> float:
    """The variance of one measured number, or its mean over a gradient's components."""
    noise = problem.noise
    if noise.covariance is None:
        return noise.additive_sd**2
    return float(noise.covariance.diagonal().mean())


def load_proof(path: files.PathLike, method: Method | None = None) -> Proof:
    """Read a saved proof, and check it again in exact arithmetic, with no solver.

    Parameters
    ----------
    path
        A file that `Proof.save` wrote.
    method
        The method that the proof must be about. Give it for a file from someone else: the check
        covers the rule's coefficients in the file, and the method's name there is only a label.

    Returns
    -------
    Proof

    Raises
    ------
    InputError
        If the file is not a proof, was altered, does not prove its statement, or is not about
        `method`.
    """
    try:
        proof = Proof(*storage.read(path))
        if method is not None:
            proof._require_method(method, proof._statement.dim)
        return proof
    except InputError as error:
        fault = str(error)
    except checker.InvalidCertificate as error:
        fault = f"It does not prove its statement, as {error}; prove it again."
    except (ValueError, TypeError, LookupError, ArithmeticError):  # parts that do not fit together
        fault = "Its parts do not fit together; prove it again."
    raise InputError(f"Cannot load the proof {path}. {fault}")
