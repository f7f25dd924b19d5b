"""Searches for certificates: over the decays for constant gains, and block by block otherwise."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from itertools import chain
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from tqdm import tqdm

from sa_toolkit.errors import AssumptionError
from sa_toolkit.model.checks import Array
from sa_toolkit.theory.lyapunov import checker
from sa_toolkit.theory.lyapunov.checker import Block, InvalidCertificate, Premises, UpdateRange
from sa_toolkit.theory.lyapunov.program import Decays, SemidefiniteProgram, Solution

_MARGINS = 1e-7, 1e-6, 1e-5, 1e-4, 1e-3
"""How strictly the solver meets each inequality. If the exact check fails, the next is tried."""
_CLEARLY_UNSTABLE = 1 + 1e-9
"""A smaller factor on a quadratic, computed in floating point, may be rounding."""
_SLOWEST = 1e-4
"""The least decay that is tried with constant gains, as a share of the worst quadratic's."""
_BISECTIONS = 16
"""They find the largest decay to a relative 1e-4 or better."""
_MINOR_PRICE = 1e-4
"""The price of what is not being minimised, which keeps it finite."""
_FALL = 1.05
"""The factor by which a gain falls within a block. The bound loses about 1.5 times this excess."""
_SMALL_RULE = 3
"""A rule with more states times queries than this gets longer blocks, since each costs more."""
_SHORTFALLS = 1e-3 * 1.5 ** np.arange(40)
"""By how much a block's decay may be below the worst quadratic's, in effective steps."""
_LOOK_AHEAD = 20
"""A block is priced as if it were so many times longer, or as long as the error takes to settle.
Otherwise a short block gives up decay, which every later block then lacks, to save on one link."""
_LINK_PRICE = 0.02
"""W soon forgets its link, but is the bound until it has. That costs this share of V's link."""
_TINY = 1e-150
"""The start's part of the bound is priced as if it were at least this, so that it has a price."""
_RETUNE_EVERY = 6
"""The best shortfall changes slowly, so after it has stood still it is kept for so many blocks."""


@contextmanager
def within_range() -> Iterator[None]:
    """Turn an overflow in the search, which works in floating point, into a refusal."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            yield
    except (ArithmeticError, np.linalg.LinAlgError):
        raise AssumptionError(
            "The gains and the constants are too far apart in size, or the first updates too "
            "unstable, to search for a certificate; rescale the problem, or give a smaller step."
        ) from None


def worst_quadratic(update: UpdateRange) -> tuple[float, float]:
    """The largest long-run factor on the second moment over the objectives `h |x|² / 2`, and its h.

    On those objectives the inner products of the states follow a closed linear recursion.
    """
    of, n = update.statement, len(update.statement.rest)
    curvatures = np.geomspace(float(of.mu), float(of.lipschitz), 9)
    h, factors = curvatures[:, None], []
    for system in np.array(update.systems, float):
        moments = np.tile(np.eye(n * n).reshape(n * n, n, n), (len(h), 1, 1, 1))
        for i, (mean, rho, *_) in enumerate(np.array(update.constants, float), n):
            extend = np.tile(np.eye(i + 1, i), (len(h), 1, 1, 1))
            extend[:, 0, i] = mean * h * system[i, :i]
            moments = extend @ moments @ extend.mT
            moments[..., i, i] *= 1 + rho
        step = (system[:n] @ moments @ system[:n].T).reshape(len(h), n * n, n * n)
        factors.append(np.abs(np.linalg.eigvals(step)).max(axis=1))
    worst = np.max(factors, axis=0)
    return float(worst.max()), float(curvatures[worst.argmax()])


def why_unproved(statement: Premises, k: int) -> str:
    """Say whether the rule, with the gains of update k, is unstable or only unproved."""
    on_quadratics = statement._replace(hessian_lipschitz=0 * statement.mu)
    factor, curvature = worst_quadratic(UpdateRange(on_quadratics, k, k))
    if factor > _CLEARLY_UNSTABLE:
        return (
            f"unstable on the quadratic {curvature:.6g} |x|² / 2, which is in the class: in the "
            f"long run such an update multiplies its second moment by {factor:.10g}."
        )
    if factor > 2 - _CLEARLY_UNSTABLE:
        return (
            "unproved: on some quadratic of the class it contracts by too little to tell from "
            "rounding, if at all."
        )
    return (
        "unproved: no certificate was found, and neither was a quadratic of the class on which it "
        "is unstable. It may fail on another objective, or the certificates may be too weak for it."
    )


def _checked(
    program: SemidefiniteProgram, solution: Solution | None, prices: Array, last: int | None
) -> tuple[Block, np.ndarray] | None:
    """The block and its matrix, solved again with wider margins until the exact check passes."""
    if solution is None:
        return None
    wider = (program.solve(solution.decays, prices, margin) for margin in _MARGINS[1:])
    for candidate in filter(None, chain([solution], wider)):
        with suppress(InvalidCertificate):
            block = program.block(candidate, last)
            return block, checker.check_block(program.update, block, program.previous)
    return None


class ConstantSearch:
    """The certificates of a rule with constant gains."""

    def __init__(self, statement: Premises):
        self.program = SemidefiniteProgram(UpdateRange(statement, 1, 1), None)
        self.ceiling = 1 - worst_quadratic(self.program.update)[0]

    def _attempt(
        self, slow: float, fast: float, start_price: float
    ) -> tuple[Solution | None, Array]:
        """Minimise the stationary error, in units of its usual size, plus the start's factors."""
        floor = self.program.floor or 1.0
        prices = np.array([*[start_price] * 4, 1 / (slow * floor), 1 / (fast * floor)])
        return self.program.solve((slow, fast), prices, _MARGINS[0]), prices

    def at_decay(self, decay: float) -> Block | None:
        """A certificate whose contraction is `1 - decay`."""
        fast = max(self.program.fast_decay, min(2 * decay, 1.0))
        found = _checked(self.program, *self._attempt(decay, fast, 1.0), None)
        return found[0] if found else None

    def slowest(self) -> Block | None:
        """A certificate that does little more than show stability."""
        tried = (self.at_decay(self.ceiling * share) for share in (0.1, _SLOWEST))
        return next(filter(None, tried), None) if self.ceiling > 0 else None

    def certificates(self) -> list[Block]:
        """Those with the least stationary error, with a small start, and with the best contraction.

        The list is empty if none is found.
        """
        fastest = self.slowest()
        if fastest is None:
            return []
        low, high = float(1 - fastest.rates[0]), self.ceiling
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low * high)
            if found := self.at_decay(middle):
                low, fastest = middle, found
            else:
                high = middle
        lowest = self._least_floor(low) if self.program.floor else None
        return [block for block in (lowest, self.at_decay(0.9 * low), fastest) if block]

    def _least_floor(self, most: float) -> Block | None:
        tried: list[tuple[float, Solution, Array]] = []

        def cost(slow: float, fast: float) -> float:
            solution, prices = self._attempt(slow, fast, _MINOR_PRICE)
            if solution:
                tried.append((solution.cost, solution, prices))
            return math.log(solution.cost) if solution else math.log(np.finfo(float).max)

        def least(
            function: Callable[..., float], low: float, high: float, tolerance: float
        ) -> float:
            options = {"xatol": tolerance}
            return minimize_scalar(
                function, bounds=(low, high), method="bounded", options=options
            ).x

        fast = self.program.fast_decay
        for _ in range(2):  # the best decay is often very near the largest, hence the logarithm
            gap = least(lambda t, f=fast: cost(most * (1 - math.exp(t)), f), -10, -0.1, 0.1)
            slow = most * (1 - math.exp(gap))
            fast = math.exp(least(lambda t, s=slow: cost(s, math.exp(t)), math.log(slow), 0, 0.1))
        tried.sort(key=lambda item: item[0])
        passed = (_checked(self.program, *item[1:], None) for item in tried)
        return next((found[0] for found in passed if found), None)


def _block_ends(statement: Premises, updates: int) -> list[int]:
    """The last update of each block."""
    ends, size = [0], len(statement.rest) * len(statement.queries)
    fall = _FALL ** min(max(1, size / _SMALL_RULE), 2)
    while ends[-1] < updates:
        first = ends[-1] + 1
        reaches = (
            (first + float(gain.offset)) * fall ** min(1 / float(gain.exponent), 100)
            - float(gain.offset)
            for gain in statement.gains
        )
        ends.append(int(min(max(first, min(reaches)), 2 * first, updates)))
    return ends[1:]


def _best_block(
    program: SemidefiniteProgram,
    last: int,
    prices: Callable[[Decays], Array],
    index: int,
    retune: bool,
) -> tuple[int, tuple[Block, np.ndarray]]:
    """The place in `_SHORTFALLS` of the least cost, sought from `index`, and the checked block."""
    ceiling, start = 1 - worst_quadratic(program.update)[0], index

    @cache
    def attempt(at: int) -> tuple[Solution | None, Array]:
        slow = ceiling - _SHORTFALLS[at] * max(program.step, abs(ceiling))
        costs = prices((slow, program.fast_decay))
        return program.solve((slow, program.fast_decay), costs, _MARGINS[0]), costs

    def cost(at: int) -> float:
        solution = attempt(at)[0] if 0 <= at < len(_SHORTFALLS) else None
        return solution.cost if solution else math.inf

    while cost(index) == math.inf and index < len(_SHORTFALLS):
        index += 1
    for move in (1, -1) if retune or index != start else ():
        while cost(index + move) < cost(index):
            index += move
    for at in range(index, len(_SHORTFALLS)):
        if found := _checked(program, *attempt(at), last):
            return index, found
    raise AssumptionError(
        f"At update {last:,} the rule is {why_unproved(program.update.statement, last)} Give a "
        "smaller step, or one with a larger offset or a cap."
    )


def falling_blocks(
    statement: Premises, updates: int, start: float | None = None, progress: bool | None = None
) -> Iterator[tuple[Block, np.ndarray]]:
    """Checked blocks with their matrices, or an `AssumptionError` where no further one is found.

    Each makes the bound at its end least, for the squared error `start` if that is given. Otherwise
    the part of the bound that is due to the start counts as much as the rest, whatever its size.
    """
    bounds = np.array([[1.0, 0.0], [1.0, 0.0]])  # on E V and E W: from a unit start, and the rest
    first, previous, index, settled = 1, None, 0, 0
    hidden = None if progress is None else not progress
    shown: Any = {"disable": hidden, "leave": bool(progress), "delay": 0 if progress else 1}
    for last in tqdm(_block_ends(statement, updates), "Proving", unit=" blocks", **shown):
        program = SemidefiniteProgram(UpdateRange(statement, first, last), previous)
        step, count = program.step, last - first + 1
        ahead = max(count, round(min(1 / step, _LOOK_AHEAD * count)))
        sizes = bounds[1] + [0, program.floor * min(1, ahead * step)]
        shares = 1 / np.maximum(sizes, _TINY) if start is None else np.array([start, 1.0])
        prices = partial(_prices, count=ahead, old=bounds @ shares, offset_price=shares[1])
        before = index
        index, found = _best_block(program, last, prices, index, settled % _RETUNE_EVERY == 0)
        settled = settled + 1 if index == before else 0
        yield found
        previous, first = found[0], last + 1
        linked = np.array(previous.links, float) @ bounds
        bounds = (np.linalg.matrix_power(found[1].astype(float), count) @ [*linked, [0, 1]])[:2]
        bounds[:, 0] = np.maximum(bounds[:, 0], _TINY)


def _prices(decays: Decays, count: int, old: Array, offset_price: float) -> Array:
    """What the links and the offsets add to the bounds on E V and E W after `count` updates."""
    slow, fast = decays
    step = np.array([[1 - slow, 0, 1, 0], [fast, 1 - fast, 0, 1], [0, 0, 1, 0], [0, 0, 0, 1]])
    effect = np.linalg.matrix_power(step, count)[:2].sum(axis=0)
    effect[1] += _LINK_PRICE * effect[0]
    return np.r_[np.outer(effect[:2], old).ravel(), effect[2:] * offset_price]
