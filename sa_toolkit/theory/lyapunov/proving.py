"""`prove`: from a method and a class of objectives to a proof, or to the reason for none."""

import math
from dataclasses import replace

from sa_toolkit.errors import AssumptionError
from sa_toolkit.model import checks, limits
from sa_toolkit.model.methods import Method
from sa_toolkit.theory.linear.form import LinearForm
from sa_toolkit.theory.linear.reading import linear_form
from sa_toolkit.theory.lyapunov.checker import Block, Premises
from sa_toolkit.theory.lyapunov.proof import MOST_UPDATES, Proof
from sa_toolkit.theory.lyapunov.search import (
    ConstantSearch,
    falling_blocks,
    why_unproved,
    within_range,
)
from sa_toolkit.theory.lyapunov.statement import relevant_states, stated

Constants = tuple[float, float, float, float | None]
"""mu, lipschitz, noise_var and hessian_lipschitz."""

_MOST_DECADES = 30
"""The search for a step that can be proved goes so many powers of ten below the given one."""


def largest_step(form: LinearForm, constants: Constants) -> float | None:
    """The largest constant `step` with a certificate, rounded down to four digits, if one is found.

    The form's own step only starts the search.
    """
    symbol = next((s for s in form.parameters if s.name == "step"), None)
    if symbol is None or not isinstance(given := form.parameters[symbol], float) or given <= 0:
        return None

    @within_range()
    def is_proved(step: float) -> bool:
        changed = replace(form, parameters={**form.parameters, symbol: step})
        return changed.rest is not None and bool(
            ConstantSearch(stated(changed, *constants)).slowest()
        )

    low = next(filter(is_proved, (given / 10**i for i in range(_MOST_DECADES))), None)
    if low is None:
        return None
    high = 10 * low
    while low >= given and high < given * 10**_MOST_DECADES and is_proved(high):
        low, high = high, 10 * high
    while (middle := float(f"{math.sqrt(low * high):.4g}")) > low and middle < high:
        low, high = (middle, high) if is_proved(middle) else (low, middle)
    return low


def _refusal(form: LinearForm, statement: Premises, constants: Constants) -> AssumptionError:
    step = largest_step(form, constants)
    remedy = (
        "No smaller value of a parameter named step can be proved; change the rule or its gains."
    )
    if step is not None:
        remedy = f"The largest step that can be proved is {step:.4g}; give at most that."
    return AssumptionError(f"The rule is {why_unproved(statement, 1)} {remedy}")


def proof_of(
    method: Method, form: LinearForm, statement: Premises, certificates: list[list[Block]]
) -> Proof:
    """The proof that these certificates give, checked once more from the statement alone."""
    names = [form.states[i] for i in relevant_states(form)]
    return Proof(str(method), names, statement, certificates)


def prove(
    method: Method,
    *,
    dim: int,
    mu: float,
    lipschitz: float,
    noise_var: float,
    hessian_lipschitz: float | None = None,
    updates: int = 10**9,
    progress: bool | None = None,
) -> Proof:
    """Prove a bound on a method's mean squared error, for a whole class of objectives.

    A semidefinite program searches for Lyapunov functions, and they are then checked in exact
    arithmetic, so the solver is no part of the proof. The bound is about the last iterate, with no
    constraint, under independent additive noise of mean zero. It holds for the rule in exact
    arithmetic, with each number read as the decimal that it prints as.

    Parameters
    ----------
    method
        A rule that is linear in its estimates of the gradient, such as `SPSA`, `MomentumSPSA` or a
        `CustomMethod`. Its gains are numbers, or fall as powers of k.
    dim
        The number of variables.
    mu
        A positive lower bound on the Hessian's eigenvalues, everywhere.
    lipschitz
        An upper bound on the Hessian's eigenvalues, everywhere.
    noise_var
        A bound on the variance of one measurement, or of each component of a measured gradient.
    hessian_lipschitz
        A Lipschitz constant of the Hessian in the spectral norm, which limits the bias of a
        difference. 0 says that the objective is quadratic, and None that nothing is known.
    updates
        With falling gains, the last update to cover. Constant gains are proved for all.
    progress
        Whether to show a progress bar for falling gains; by default, on a terminal.

    Returns
    -------
    Proof
        Its `squared_error` gives the bound after any number of updates.

    Raises
    ------
    AssumptionError
        If the rule is not covered, or has no certificate. The message then says whether it is
        unstable on a quadratic of the class, and gives the largest step that can be proved.

    Examples
    --------
    >>> method = sa.MomentumSPSA(step=0.001, width=1.0, beta=0.9)
    >>> proof = sa.prove(method, dim=4, mu=1, lipschitz=10, noise_var=1, hessian_lipschitz=0)
    >>> print(f"{proof.stationary_error:.3f} {proof.squared_error(200, start_within=1.0):.2f}")
    0.011 0.03
    """
    dim = checks.integer("dim", dim, at_least=1, at_most=limits.DIMENSION)
    updates = checks.integer("updates", updates, at_least=1, at_most=MOST_UPDATES)
    form, constants = linear_form(method, dim), (mu, lipschitz, noise_var, hessian_lipschitz)
    statement = stated(form, *constants)
    with within_range():
        if statement.gains:
            search = falling_blocks(statement, updates, progress=progress)
            certificates = [[block for block, _ in search]]
        elif not (certificates := [[b] for b in ConstantSearch(statement).certificates()]):
            raise _refusal(form, statement, constants)
    return proof_of(method, form, statement, certificates)
