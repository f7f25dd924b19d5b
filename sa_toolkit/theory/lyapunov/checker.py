"""The exact check of a Lyapunov certificate, and the bound that follows from it.

This file is all that a proof rests on, besides the handbook's page on Lyapunov certificates, whose
notation it follows. It uses neither the solver nor the search, and rebuilds every inequality from
the statement. Arithmetic is in fractions, or in decimals that are rounded outwards.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from decimal import MAX_EMAX, MIN_EMIN, ROUND_CEILING, Context, Decimal, localcontext
from fractions import Fraction
from itertools import combinations_with_replacement, permutations, product
from typing import Literal, NamedTuple

import numpy as np

Vector = tuple[Fraction, ...]
Matrix = tuple[Vector, ...]
_UPWARDS = Context(prec=50, rounding=ROUND_CEILING, Emin=MIN_EMIN, Emax=MAX_EMAX)


class InvalidCertificate(ValueError):
    """A condition of the proof does not hold."""


class PowerLaw(NamedTuple):
    """The gain `min(cap, scale / (k + offset)**exponent)`."""

    scale: Fraction
    exponent: Fraction
    offset: Fraction
    cap: Fraction | None


class GradientQuery(NamedTuple):
    """An estimator. Its width is `width` times the gains that `width_gains` lists.

    A "fixed-length" direction has the length `sqrt(squared_length)` and uncorrelated entries.
    """

    kind: Literal["gradient", "fdsa", "fixed-length", "gaussian"]
    width: Fraction
    width_gains: tuple[int, ...]
    squared_length: Fraction


class Premises(NamedTuple):
    """A class of objectives, and a rule `y = C s + D g`, `s' = R (A s + B g)`.

    `[[A, B], [C, D]]` is the sum of the `terms`, each a matrix times the gains that it lists. A
    state that is `rescaled` is kept multiplied by the first gain, so the diagonal matrix R has that
    gain's next value over its present one there, and 1 elsewhere. The errors are `s - rest x*`,
    and those that are not `uncertain` are zero at the start.
    """

    dim: int
    mu: Fraction
    lipschitz: Fraction
    noise_var: Fraction
    hessian_lipschitz: Fraction | None
    gains: tuple[PowerLaw, ...]
    terms: tuple[tuple[tuple[int, ...], Matrix], ...]
    queries: tuple[GradientQuery, ...]
    rest: Vector
    rescaled: tuple[int, ...]
    uncertain: tuple[int, ...]


class LyapunovFunction(NamedTuple):
    """`zᵀ matrix z + gap (f(y₁) - f*)`, where z is the errors and then the gradient at y₁."""

    matrix: Matrix
    gap: Fraction


class Multipliers(NamedTuple):
    """The weights of the known inequalities. Only an update has the last three."""

    interpolation: Vector  # for each ordered pair of points
    sector: Vector = ()  # for each unordered pair of vertices
    variance: Vector = ()  # for each query
    bias: Vector = ()  # for each query


class Block(NamedTuple):
    """The functions V and W for the updates up to `last`, or for all that remain if it is None."""

    last: int | None
    rates: tuple[Fraction, Fraction]
    functions: tuple[LyapunovFunction, LyapunovFunction]
    links: tuple[tuple[Fraction, Fraction], tuple[Fraction, Fraction]]
    of_updates: tuple[Multipliers, Multipliers]
    of_links: tuple[Multipliers, Multipliers]
    of_error: Multipliers


def _require(holds: object, condition: str) -> None:
    if not holds:
        raise InvalidCertificate(condition)


def _decimal(value: Fraction) -> Decimal:
    return _UPWARDS.divide(value.numerator, value.denominator)


def _power(base: Fraction, exponent: Fraction) -> tuple[Fraction, Fraction]:
    """An interval around `base**exponent`, whose ends have 13 digits. The work is done with 50."""
    with localcontext(_UPWARDS) as context:
        value = (_decimal(base).ln() * _decimal(exponent)).exp()
        context.prec = 13
        value = +value
        return Fraction(value.next_minus().next_minus()), Fraction(value.next_plus())


def _gain_range(gain: PowerLaw, first: int, last: int) -> tuple[Fraction, Fraction]:
    low = gain.scale * _power(last + gain.offset, -gain.exponent)[0]
    high = gain.scale * _power(first + gain.offset, -gain.exponent)[1]
    return (low, high) if gain.cap is None else (min(low, gain.cap), min(high, gain.cap))


def _ratio_range(gain: PowerLaw, first: int, last: int) -> tuple[Fraction, Fraction]:
    """The range of the gain's next value over its present one, which rises with k if uncapped."""
    low, high = (_power(1 + 1 / (k + gain.offset), -gain.exponent) for k in (first, last))
    return low[0], high[1] if gain.cap is None else Fraction(1)


def estimator_constants(of: Premises, query: GradientQuery, first: int, last: int) -> Vector:
    """(m, ρ, κ, τ, B²) in these updates.

    The estimate is `m (u + b + w)`, where u is the gradient, `|b| ≤ B`, and w has mean zero and
    `E|w|² ≤ ρ |u + b|² + κ (B² - |b|²) + τ` given the past.
    """
    d, spread, change = Fraction(of.dim), of.lipschitz - of.mu, of.hessian_lipschitz
    zero, one = Fraction(0), Fraction(1)
    if query.kind == "gradient":
        return one, zero, zero, d * of.noise_var, zero
    ranges = [_gain_range(of.gains[i], first, last) for i in query.width_gains]
    narrow, wide = (query.width * math.prod(ends[i] for ends in ranges) for i in (0, 1))
    noise = d * of.noise_var / (2 * narrow**2)
    if query.kind == "gaussian":
        bias = d * (d + 2) * (spread * wide / 4) ** 2
        if change is not None:
            bias = min(bias, d * (d + 2) * (d + 4) * (change * wide**2 / 6) ** 2)
        return (
            one,
            (d + 1) * (Fraction(9, 8) if bias else 1),
            zero,
            noise + 36 * (d + 6) * bias,
            bias,
        )
    squared_length = one if query.kind == "fdsa" else query.squared_length
    remainder = spread * squared_length * wide / 4
    if change is not None:
        reach = change * _power(squared_length, Fraction(1, 2))[1] * wide
        share = one if 2 * reach <= spread else spread / (2 * reach)
        remainder = reach * squared_length * wide * (1 - (1 - share) ** 3) / 6
    if query.kind == "fdsa":
        return one, zero, zero, noise, d * remainder**2
    mean = squared_length / d
    return mean, d - 1, d, noise / mean, remainder**2 / mean


class UpdateRange:
    """Any of the updates from `first` to `last`, as vectors in a basis.

    The basis is the n errors; then u, b and w of each query; then the gradient at the next update's
    first query. The rows of a vertex are the basis itself, the n next errors, the query points
    with that next one, and zero. An update's rows are a convex combination of the `vertices`.
    """

    def __init__(self, of: Premises, first: int, last: int):
        self.statement, n, q = of, len(of.rest), len(of.queries)
        self.constants = [estimator_constants(of, query, first, last) for query in of.queries]
        size, gradients = n + 3 * q + 1, range(n, n + 3 * q + 1, 3)
        self.now, self.next = [*range(n + 1)], [*range(size, size + n), size - 1]
        # The rows of each point and of its gradient. The first point is the minimiser.
        self.points = [(-1, -1), *((size + n + i, u) for i, u in enumerate(gradients))]
        basis = np.eye(size, dtype=object)
        estimates = [
            c[0] * sum(basis[u : u + 3])
            for c, u in zip(self.constants, gradients[:-1], strict=True)
        ]
        varying = sorted({i for factors, _ in of.terms for i in factors})
        ratios = _ratio_range(of.gains[0], first, last) if of.rescaled else (1,)
        self.systems, self.vertices = [], []
        for corner in product(*(_gain_range(of.gains[i], first, last) for i in varying)):
            gain = dict(zip(varying, corner, strict=True))
            terms = [np.array(m) * math.prod(gain[i] for i in factors) for factors, m in of.terms]
            self.systems.append(system := np.sum(terms, axis=0))
            rows = system @ np.array([*basis[:n], *estimates])
            for ratio in ratios:
                after = np.array([rows[i] * (ratio if i in of.rescaled else 1) for i in range(n)])
                ahead = system[n, :n] @ after
                self.vertices.append(np.array([*basis, *after, *rows[n:], ahead, 0 * ahead]))
        self.pairs = list(combinations_with_replacement(range(len(self.vertices)), 2))
        # Each w is uncorrelated with all before it, which leaves these subspaces to examine.
        biases = [n + 3 * i + 1 for i, constants in enumerate(self.constants) if constants[4]]
        others = sorted([*range(n), *gradients, *biases])
        noises = [
            n + 3 * i + 2 for i, constants in enumerate(self.constants) if any(constants[1:4])
        ]
        self.subspaces = [others, *([w, *(i for i in others if i > w)] for w in noises)]

    def quadratic_form(
        self, now: LyapunovFunction, after: LyapunovFunction | None, weights: Multipliers
    ) -> tuple[np.ndarray, np.ndarray]:
        """`now + after + the weighted inequalities`, in the rows and in the points' values."""
        form = np.zeros((len(self.vertices[0]),) * 2, dtype=object)
        values = np.zeros(len(self.points), dtype=object)
        for function, rows, point in ((now, self.now, 1), (after, self.next, -1)):
            if function is not None:
                form[np.ix_(rows, rows)] += np.array(function.matrix)
                values[point] += function.gap
        mu, top = self.statement.mu, self.statement.lipschitz
        # 2 (L - μ) (fᵢ - fⱼ - uⱼ·Δy) - |Δu|² - μ L |Δy|² + 2 μ Δu·Δy ≥ 0, in (yᵢ, uᵢ, yⱼ, uⱼ).
        dy, du, uj = np.array([[1, 0, -1, 0], [0, 1, 0, -1], [0, 0, 0, 1]], dtype=object)
        known = np.outer(2 * mu * du - 2 * (top - mu) * uj - mu * top * dy, dy) - np.outer(du, du)
        ordered = permutations(range(len(self.points) if after else 2), 2)
        for (i, j), weight in zip(ordered, weights.interpolation, strict=True):
            rows = [*self.points[i], *self.points[j]]
            form[np.ix_(rows, rows)] += weight * known
            values[[i, j]] += 2 * (top - mu) * weight * np.array([1, -1], dtype=object)
        each = zip(self.constants if after else (), weights.variance, weights.bias, strict=True)
        for i, ((_, rho, kappa, _, _), variance, bias) in enumerate(each):
            u = self.points[i + 1][1]
            form[u : u + 2, u : u + 2] += variance * rho
            form[u + 1, u + 1] -= variance * kappa + bias
            form[u + 2, u + 2] -= variance
        return form, values[1:]

    def require_nonpositive(
        self,
        now: LyapunovFunction,
        after: LyapunovFunction | None,
        weights: Multipliers,
        states: Iterable[int] = (),
    ) -> None:
        """Show that `now + after` has a mean of at most `offset(weights)`.

        With no function `after` the update, show that `now ≤ 0` if only these `states` have errors.
        """
        _require(all(w >= 0 for group in weights for w in group), "a multiplier is negative")
        form, values = self.quadratic_form(now, after, weights)
        _require(not values.any(), "the objective's values do not cancel")
        form, (rows, scale) = form + form.T, _integers(np.array(self.vertices))
        form, unit = _integers(form)
        # (u₁ - μ y₁)·(L y₁ - u₁) ≥ 0 is the same at every vertex, so its weight may vary.
        y, u = self.vertices[0][list(self.points[1])]
        sector = np.outer(u - self.statement.mu * y, self.statement.lipschitz * y - u)
        sector, sector_unit = _integers((sector + sector.T) * 2 * unit * scale**2)
        cases = zip(self.pairs, weights.sector, strict=True) if after else [((0, 0), Fraction(0))]
        products = [form @ vertex for vertex in (rows if after else rows[:1])]
        for (i, j), weight in cases:
            part = rows[i].T @ products[j]
            total = (part + part.T) * (weight.denominator * sector_unit) + weight.numerator * sector
            for kept in self.subspaces if after else [[*states, self.now[-1]]]:
                _require(_is_positive_definite(-total[np.ix_(kept, kept)]), "an inequality fails")

    def offset(self, weights: Multipliers) -> Fraction:
        """The constant that the weighted inequalities of the estimators add in one update."""
        each = zip(self.constants, weights.variance, weights.bias, strict=True)
        return Fraction(sum(v * (kappa * b2 + tau) + b * b2 for (*_, kappa, tau, b2), v, b in each))


def _integers(array: np.ndarray) -> tuple[np.ndarray, int]:
    """The array times a common denominator, and that denominator."""
    unit = math.lcm(*(item.denominator for item in array.flat))
    whole = [item.numerator * (unit // item.denominator) for item in array.flat]
    return np.array(whole, dtype=object).reshape(array.shape), unit


def _is_positive_definite(matrix: np.ndarray) -> bool:
    """Sylvester's criterion. Bareiss's elimination gives each leading minor, in whole numbers."""
    minor = 1
    while len(matrix) and matrix[0, 0] > 0:
        rest = matrix[0, 0] * matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[0, 1:])
        matrix, minor = rest // minor, matrix[0, 0]
    return not len(matrix)


def _sum(*terms: tuple[Fraction | int, LyapunovFunction]) -> LyapunovFunction:
    matrix = np.sum([weight * np.array(function.matrix) for weight, function in terms], axis=0)
    return LyapunovFunction(
        matrix, Fraction(sum(weight * function.gap for weight, function in terms))
    )


def squared_errors(of: Premises, states: Sequence[int]) -> LyapunovFunction:
    """The sum of the squared errors of these states."""
    diagonal = [Fraction(i in states) for i in range(len(of.rest) + 1)]
    return LyapunovFunction(tuple(map(tuple, np.diag(np.array(diagonal)))), Fraction(0))


def check_statement(of: Premises) -> None:
    """Raise `InvalidCertificate` unless the statement is of the kind that the handbook treats."""
    n, q, rest = len(of.rest), len(of.queries), np.array(of.rest)
    _require(of.dim >= 1 and 0 < of.mu < of.lipschitz and q, "the class is empty")
    _require(min(of.noise_var, of.hessian_lipschitz or 0) >= 0, "a constant is negative")
    for scale, exponent, offset, cap in of.gains:
        _require(scale > 0 and (cap is None or cap > 0), "a gain is not positive")
        _require(0 < exponent <= 100 and offset > -1, "a gain is not a falling power law")
    _require(all(query.width > 0 < query.squared_length for query in of.queries), "a probe is 0")
    _require(rest[0] == 1 and 0 in of.uncertain, "the first state is not the iterate")
    _require(sorted({*of.uncertain} & {*range(n)}) == [*of.uncertain], "a state is unknown")
    _require(not any(rest[i] or i in of.uncertain for i in of.rescaled), "a state is not at rest")
    _require([factors for factors, _ in of.terms].count(()) == 1, "there is no constant term")
    for factors, entries in of.terms:
        term = np.array(entries)
        _require(term.shape == (n + q, n + q), "a matrix has the wrong shape")
        _require(len({*factors}) == len(factors), "a term is not linear in each gain")
        _require(not np.triu(term[n:, n:]).any(), "a query depends on a later estimate")
        _require(not (factors and term[n].any()), "the first query depends on a gain")
        moved = term[:, :n] @ rest - (0 if factors else np.array([*rest, *[1] * q]))
        _require(not moved.any(), "the rule is not at rest at the minimiser")


def check_block(update: UpdateRange, block: Block, previous: Block | None) -> np.ndarray:
    """Check one block. The result maps bounds on (E V, E W, 1) to bounds one update later."""
    of, (v, w), (slow, fast) = update.statement, block.functions, block.rates
    states = range(len(of.rest))
    _require(
        slow >= 0 and 0 <= fast <= 1 and min(map(min, block.links)) >= 0, "a factor is out of range"
    )
    shapes = {np.array(function.matrix).shape for function in block.functions}
    _require(shapes == {(len(states) + 1,) * 2}, "a matrix has the wrong shape")
    update.require_nonpositive(_sum((-slow, v)), v, block.of_updates[0])
    update.require_nonpositive(_sum((-fast, w), (fast - 1, v)), w, block.of_updates[1])
    excess = _sum((1, squared_errors(of, [0])), (-1, w))
    update.require_nonpositive(excess, None, block.of_error, states)
    old = previous.functions if previous else (squared_errors(of, of.uncertain),) * 2
    for new, link, weights in zip(block.functions, block.links, block.of_links, strict=True):
        excess = _sum((1, new), (-link[0], old[0]), (-link[1], old[1]))
        update.require_nonpositive(excess, None, weights, states if previous else of.uncertain)
    offsets = [update.offset(weights) for weights in block.of_updates]
    return np.array([[slow, 0, offsets[0]], [1 - fast, fast, offsets[1]], [0, 0, 1]])


def check(of: Premises, blocks: Sequence[Block]) -> Iterator[np.ndarray]:
    """Check a certificate, and give each block's matrix from `check_block`."""
    check_statement(of)
    _require(blocks, "there is no block")
    first, previous = 1, None
    for block in blocks:
        is_endless = block.last is None and not of.gains and len(blocks) == 1
        _require(not is_endless or max(block.rates) < 1, "the functions do not contract")
        _require(is_endless or (block.last or 0) >= first, "the blocks are out of order")
        last = block.last or first
        yield check_block(UpdateRange(of, first, last), block, previous)
        first, previous = last + 1, block


def error_bounds(
    blocks: Sequence[Block], maps: Sequence[np.ndarray], start: Fraction, updates: Iterable[int]
) -> Iterator[float]:
    """Bounds on the mean squared error after these numbers of updates, which rise from 1.

    `maps` is from `check`, and `start` bounds the sum of the squared errors at the start. No number
    is negative, so rounding each upwards gives an upper bound.
    """
    rounded = np.vectorize(_decimal, otypes=[object])
    bounds, done, index = rounded(np.array([start, start, Fraction(1)])), 0, -1
    for wanted in updates:
        with localcontext(_UPWARDS):
            while done < wanted:
                if index < 0 or done == blocks[index].last:
                    index += 1
                    bounds[:2] = rounded(np.array(blocks[index].links)) @ bounds[:2]
                    step = rounded(maps[index])
                stop = min(wanted, blocks[index].last or wanted)
                bounds, done = np.linalg.matrix_power(step, stop - done) @ bounds, stop
        yield math.nextafter(float(bounds[1]), math.inf)
