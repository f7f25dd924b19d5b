"""The semidefinite program for one block of updates, and its solution as exact fractions.

Nothing here is trusted: `checker` examines what comes out. The work is in the scaling. With a small
step an update changes little, so the inequalities are formed from exact differences, in a basis in
which every vector has about the size of the error.
"""

import math
from fractions import Fraction
from itertools import combinations_with_replacement, permutations
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from sa_toolkit.model.checks import Array
from sa_toolkit.theory.lyapunov import checker
from sa_toolkit.theory.lyapunov.checker import Block, LyapunovFunction, Multipliers, UpdateRange

_FAST_WEIGHT = 1 / 256
"""W exceeds the squared error by this share of the fast states, so that links cost little."""
_STEP_RANGE = 1e-14, 1.0
"""The effective steps for which the basis is scaled. Rounding leaves nothing of a smaller one."""


def _fraction(value: float, digits: int = 13) -> Fraction:
    return Fraction(f"{value:.{digits}g}")


Decays = tuple[float, float]
"""One less the rates of V and of W."""


class Solution(NamedTuple):
    """The solver's answer, and what it costs."""

    cost: float
    decays: Decays
    variables: Array


class SemidefiniteProgram:
    """The inequalities of one block, as columns with one entry for each row of the solver's cones.

    Attributes
    ----------
    step
        The effective step times `mu`: about half of the share of the squared error that an update
        removes on the flattest quadratic.
    floor
        The order of size of the error that noise and bias leave.
    fast_decay
        A decay for W: half of that of the rule's own memory.
    """

    def __init__(self, update: UpdateRange, previous: Block | None):
        self.update, self.previous, of = update, previous, update.statement
        self.mu, self.top = float(of.mu), float(of.lipschitz)
        self._choose_basis()
        constants = np.array(update.constants, float)
        self.offsets = np.r_[constants[:, 2] * constants[:, 4] + constants[:, 3], constants[:, 4]]
        variance, bias = self.offsets.reshape(2, -1).max(axis=1)
        self.floor = (self.step * variance + bias) / self.mu**2
        self._form_update(constants)
        self._form_links()
        self.ends = np.cumsum([len(self.level)] * 2 + [len(self.known)] * 2 + [2] * 5)

    def _choose_basis(self) -> None:
        """Split the states into a slow one and fast ones, and give each vector its usual size."""
        of, mu = self.update.statement, self.mu
        n, rest = len(of.rest), np.array(of.rest)
        system = np.mean(np.array(self.update.systems, float), axis=0)
        A, B = system[:n, :n], system[:n, n:] * [float(c[0]) for c in self.update.constants]
        forward, back = np.eye(n + 1, dtype=object), np.eye(n + 1, dtype=object)
        forward[1:n, 0], back[1:n, 0] = -rest[1:], rest[1:]
        moved = forward[:n, :n].astype(float) @ A @ back[:n, :n].astype(float)
        memory, inputs = moved[1:, 1:], forward[1:n, :n].astype(float) @ B
        lead = np.linalg.lstsq(np.eye(n - 1) - memory.T, moved[0, 1:], rcond=1e-9)[0]
        exact = np.array([_fraction(value) for value in lead], dtype=object)
        forward[0] += exact @ forward[1:n]
        back[:, 1:n] -= np.outer(back[:, 0], exact)
        self.step = float(np.clip(mu * abs((B[0] + lead @ inputs).sum()), *_STEP_RANGE))
        radius = min(np.abs(np.linalg.eigvals(memory)).max(initial=0), 1)
        self.fast_decay = max((1 - radius**2) / 2, min(2 * self.step, 0.5))
        spread, power = inputs @ inputs.T, memory / max(1, np.abs(np.linalg.eigvals(A)).max())
        for _ in range(round(-math.log2(self.step))):  # the sum over 1 / step updates, by doubling
            spread, power = spread + power @ spread @ power.T, power @ power
        fast = [mu * math.sqrt(v / self.step) or 1.0 for v in np.abs(spread.diagonal())]
        gradient = math.sqrt(mu * self.top)
        sizes = np.array([_fraction(size, 3) for size in (1, *fast, gradient)])
        self.forward, self.back = forward / sizes[:, None], back * sizes
        each = [mu, mu / math.sqrt(self.step), gradient * math.sqrt(self.step)]
        self.basis = np.diag([*sizes.astype(float), *each * len(of.queries)])
        self.basis[: n + 1, : n + 1] = self.back
        self.basis[n::3, n] = sizes[n]  # later gradients are differences from the first

    def _scaled(self, exact: np.ndarray) -> Array:
        return exact.astype(float) @ self.basis

    def _product(self, left: Array, right: Array) -> Array:
        """The inner product of two vectors, each given at every vertex, for each pair of those."""
        i, j = np.transpose(self.update.pairs)
        form = left[i, :, None] * right[j, None] + left[j, :, None] * right[i, None]
        return (form + form.mT) / 4

    def _form_update(self, constants: Array) -> None:
        update, mu, top, product = self.update, self.mu, self.top, self._product
        rows, count = np.array(update.vertices).transpose(1, 0, 2), len(update.points)
        now = self._scaled(np.tensordot(self.forward, rows[update.now], 1))
        move = self._scaled(np.tensordot(self.forward, rows[update.next] - rows[update.now], 1))
        # Each point's value, in terms of the first query's and of the differences from it.
        values = np.eye(count)[:, 1:] * self.step * mu
        values[1:, 0] = mu
        none, nothing = values[0], 0 * product(now[0], now[0])
        self.entries = list(combinations_with_replacement(range(len(now)), 2))
        self.level = [(none, product(now[i], now[j])) for i, j in self.entries]
        self.change = [
            (none, product(now[i] + move[i], move[j]) + product(move[i], now[j]))
            for i, j in self.entries
        ]
        self.level.append((values[1] / mu, nothing))
        self.change.append(((values[-1] - values[1]) / mu, nothing))
        self.known = []
        for i, j in permutations(range(count), 2):
            dy, du = self._scaled(rows[list(update.points[i])] - rows[list(update.points[j])])
            slope = self._scaled(rows[update.points[j][1]])
            form = product(2 * mu * du - 2 * (top - mu) * slope - mu * top * dy, dy)
            self.known.append((2 * (top - mu) * (values[i] - values[j]), form - product(du, du)))
        y, u = self._scaled(rows[list(update.points[1])])
        sector = product(u - mu * y, top * y - u)
        self.known += [(none, sector * at[:, None, None]) for at in np.eye(len(sector))]
        biases = []
        for (_, rho, kappa, _, _), (_, at) in zip(constants, update.points[1:-1], strict=True):
            u, b, w = self._scaled(rows[at : at + 3])
            form = rho * product(u + b, u + b) - kappa * product(b, b) - product(w, w)
            self.known.append((none, form))
            biases.append((none, -product(b, b)))
        self.known += biases
        self.in_update = [self._columns(terms) for terms in (self.level, self.change, self.known)]
        self.margin = self._columns([(none, nothing + np.eye(len(self.basis)))])[:, 0]

    def _columns(self, terms: list[tuple[Array, Array]]) -> Array:
        values, forms = map(np.array, zip(*terms, strict=True))
        parts = [_triangle(forms, kept).reshape(len(terms), -1) for kept in self.update.subspaces]
        return np.hstack([values, *parts]).T

    def _form_links(self) -> None:
        """The inequalities that involve no update: W against the error, and the two links."""
        of, size = self.update.statement, len(self.forward)
        pair = [self.known[0], self.known[len(self.update.points) - 1]]
        values, forms = map(np.array, zip(*self.level, *pair, strict=True))
        forms, within = forms[:, 0, :size, :size], np.eye(size)
        if self.previous is None:  # an orthonormal basis of the states that the start allows
            within = np.linalg.qr(self.forward[:, [*of.uncertain, -1]].astype(float))[0]
        self.at_rest, self.link_size = [], within.shape[1]
        old = (
            self.previous.functions
            if self.previous
            else [checker.squared_errors(of, of.uncertain)] * 2
        )
        for basis, given in ((np.eye(size), [checker.squared_errors(of, [0])]), (within, old)):
            fixed = [(self.back.T @ np.array(f.matrix) @ self.back).astype(float) for f in given]
            if given is not old:
                fixed[0] += _FAST_WEIGHT * np.diag([0, *[1] * (size - 2), 0]) * bool(of.gains)
            matrices = basis.T @ np.array([*forms, *fixed, np.eye(size)]) @ basis
            gaps = [*values[:, 0], *(float(f.gap) * self.mu for f in given), 0]
            columns = np.c_[gaps, _triangle(matrices, list(range(basis.shape[1])))].T
            self.at_rest.append(np.split(columns, np.cumsum([len(self.level), 2, len(given)]), 1))

    def solve(self, decays: Decays, prices: Array, margin: float) -> Solution | None:
        """The least cost, or None if there seems to be no certificate with these decays.

        `prices` are those of the four links, row by row, and of the offsets of V and of W.
        """
        (level, change, known), (slow, fast) = self.in_update, decays
        (value, pair, error, unit), (start, link_pair, old, link_unit) = self.at_rest
        scale = max(self.step, abs(slow))
        # The variables are V, W, the multipliers of the five inequalities, and the links.
        parts = [
            {0: (change + slow * level) / scale, 2: known / scale},
            {0: -level, 1: change / fast + level, 3: known / fast},
            {1: -value, 4: pair},
            {0: start, 5: link_pair, 7: -old},
            {1: start, 6: link_pair, 8: -old},
        ]
        rows = [np.zeros((len(next(iter(part.values()))), self.ends[-1])) for part in parts]
        for row, part in zip(rows, parts, strict=True):
            for index, columns in part.items():
                row[:, self.ends[index] - columns.shape[1] : self.ends[index]] = columns
        matrix, cost = np.vstack(rows), np.zeros(self.ends[-1])
        limits = [margin * self.margin] * 2 + [(error + margin * unit)[:, 0]]
        limits += [margin * link_unit[:, 0]] * 2
        cost[-4:] = prices[:4]
        for end, price in zip(self.ends[2:4], prices[4:], strict=True):
            cost[end - len(self.offsets) : end] = price * self.offsets
        sizes = np.abs(matrix).max(axis=0)
        used = sizes > 0
        signed = np.eye(len(cost))[self.ends[1] :, used]
        signed = signed[signed.any(axis=1)]
        psd, zero = clarabel.PSDTriangleConeT, clarabel.ZeroConeT
        cones = [zero(len(self.update.points) - 1)]
        cones += [psd(len(kept)) for kept in self.update.subspaces for _ in self.update.pairs]
        cones = [*cones * 2, zero(1), psd(len(self.forward)), *[zero(1), psd(self.link_size)] * 2]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.max_iter = False, 1, 60
        settings.chordal_decomposition_enable = False
        scaled_cost = cost[used] / sizes[used]
        if not (np.isfinite(scaled_cost).all() and np.isfinite(matrix).all()):
            return None
        found = clarabel.DefaultSolver(
            sparse.csc_matrix((used.sum(),) * 2),
            scaled_cost / scaled_cost.max(),
            sparse.csc_matrix(np.vstack([matrix[:, used] / sizes[used], -signed])),
            np.r_[-np.concatenate(limits), np.zeros(len(signed))],
            [*cones, clarabel.NonnegativeConeT(len(signed))],
            settings,
        ).solve()
        if str(found.status) not in ("Solved", "AlmostSolved"):
            return None
        variables = np.zeros(len(cost))
        variables[used] = np.array(found.x) / sizes[used]
        variables[self.ends[1] :] = np.maximum(variables[self.ends[1] :], 0)
        return Solution(float(cost @ variables), decays, variables)

    def block(self, solution: Solution, last: int | None) -> Block:
        """The solution in fractions, with the objective's values made to cancel exactly."""
        of, count = self.update.statement, len(self.update.points)
        parts = np.split(np.array([_fraction(v) for v in solution.variables]), self.ends[:-1])
        v, w = (self._function(part) for part in parts[:2])
        slow, fast = (1 - _fraction(decay) for decay in solution.decays)
        old = [f.gap for f in self.previous.functions] if self.previous else [0, 0]
        cuts = np.cumsum([count * (count - 1), len(self.update.pairs), count - 2])

        def balanced(weights: np.ndarray, *gaps: Fraction) -> Multipliers:
            """`gaps` are the weights of the values at the points after the minimiser."""
            groups = np.split(weights, cuts) if len(gaps) > 1 else [weights]
            flow = dict(zip(permutations(range(len(gaps) + 1), 2), groups[0], strict=True))
            for i in range(len(gaps), 0, -1):
                excess = gaps[i - 1] / (2 * (of.lipschitz - of.mu))
                excess += sum(flow[a, b] * ((a == i) - (b == i)) for a, b in flow)
                flow[(int(i > 1), i) if excess > 0 else (i, int(i > 1))] += abs(excess)
            return Multipliers(tuple(flow.values()), *map(tuple, groups[1:]))

        between = [Fraction(0)] * (count - 3)
        return Block(
            last,
            (slow, fast),
            (v, w),
            (tuple(parts[7]), tuple(parts[8])),
            (
                balanced(parts[2], -slow * v.gap, *between, v.gap),
                balanced(parts[3], (fast - 1) * v.gap - fast * w.gap, *between, w.gap),
            ),
            (
                balanced(parts[5], v.gap - parts[7] @ old),
                balanced(parts[6], w.gap - parts[8] @ old),
            ),
            balanced(parts[4], -w.gap),
        )

    def _function(self, variables: np.ndarray) -> LyapunovFunction:
        upper = np.zeros(self.forward.shape, dtype=object)
        upper[tuple(np.transpose(self.entries))] = variables[:-1]
        matrix = self.forward.T @ (upper + upper.T) @ self.forward / 2
        return LyapunovFunction(tuple(map(tuple, matrix)), variables[-1] / self.update.statement.mu)


def _triangle(forms: Array, kept: list[int]) -> Array:
    """Symmetric matrices on a subspace, in the solver's order and with its weights."""
    i, j = np.tril_indices(len(kept))
    return forms[..., np.take(kept, i), np.take(kept, j)] * np.where(i == j, 1, math.sqrt(2))
