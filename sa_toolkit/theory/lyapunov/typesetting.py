"""A proof's statement and its Lyapunov functions, in LaTeX."""

from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from fractions import Fraction

import numpy as np

from sa_toolkit.latex import escaped
from sa_toolkit.theory.lyapunov import checker
from sa_toolkit.theory.lyapunov.checker import Block, LyapunovFunction, Premises

_DIGITS = 5


def rounded_to(value: Fraction | float, digits: int, rounding: str = ROUND_CEILING) -> Decimal:
    """Rounded upwards by default, so that a printed bound still holds."""
    return Context(digits, rounding).divide(*value.as_integer_ratio()).normalize()


def _number(value: Fraction | float, rounding: str = ROUND_CEILING) -> str:
    if value == np.inf:
        return r"\infty"
    rounded = rounded_to(value, _DIGITS, rounding)
    if -4 <= rounded.adjusted() < _DIGITS:
        return f"{rounded:f}"
    return "{} \\cdot 10^{{{}}}".format(*f"{rounded:e}".replace("+", "").split("e"))


def _rows(rows: Iterable[Iterable[str]]) -> str:
    return " \\\\\n".join(" & ".join(row) for row in rows)


def _function(name: str, function: LyapunovFunction) -> list[str]:
    entries = _rows((_number(x, ROUND_HALF_EVEN) for x in row) for row in function.matrix)
    gap = f"{'-' if function.gap < 0 else '+'} {_number(abs(function.gap), ROUND_HALF_EVEN)}"
    matrix = f"\\begin{{pmatrix}}\n{entries}\n\\end{{pmatrix}}"
    return [name, f"= z^\\top {matrix} z {gap}\\,(f(y) - f^*)"]


def _constant(block: Block, step: np.ndarray) -> list[str]:
    """The bound of one certificate in closed form, and the inequalities that give it."""
    (slow, _, offset), (share, fast, follow) = step[:2]
    (v, w), limit = map(sum, block.links), offset / (1 - slow) + follow / share
    # The start adds at most r² (w fastᵏ + share v Σ fastⁱ slowʲ), summed over i + j = k - 1.
    rate = max(slow, fast)
    power = f"(1 - {_number(1 - rate, ROUND_FLOOR)})^{{k - 1}}"
    factor = f"({_number(w * rate)} + {_number(share * v)}\\,k)"
    if slow > fast:
        factor = _number(rate * max(w, share * v / (slow - fast)))
    return [
        rf"\[ E\,|x_k - x^*|^2 \le {factor}\,{power}\,r^2 + {_number(limit)}. \]",
        rf"With $\gamma \approx {_number(1 - slow)}$ and $\gamma' \approx {_number(share)}$,",
        r"the certificate shows that \begin{align*}",
        rf"E\,V_{{k+1}} &\le (1 - \gamma)\,E\,V_k + {_number(offset)}, \\",
        rf"E\,W_{{k+1}} &\le (1 - \gamma')\,E\,W_k + \gamma'\,E\,V_k + {_number(follow)},",
        rf"\end{{align*}} that $V_0 \le {_number(v)}\,r^2$ and $W_0 \le {_number(w)}\,r^2$,",
        r"and that $W \ge |x - x^*|^2$, where",
    ]


def _falling(blocks: Sequence[Block], maps: Sequence[np.ndarray]) -> list[str]:
    """A table of the bound's two parts: that due to the start, and that due to the offsets."""
    last = blocks[-1].last or 1
    counts = [*(10**i for i in range(len(str(last - 1))) if 10**i < last), last]
    unforced = [step * np.array([1, 1, 0], dtype=object) for step in maps]
    parts = (
        checker.error_bounds(blocks, steps, Fraction(start), counts)
        for steps, start in ((unforced, 1), (maps, 0))
    )
    rows = ([str(k), _number(a), _number(b)] for k, a, b in zip(counts, *parts, strict=True))
    return [
        r"\[ E\,|x_k - x^*|^2 \le \alpha_k r^2 + \beta_k, \qquad \begin{array}{rll}",
        r"k & \alpha_k & \beta_k \\ \hline",
        _rows(rows),
        r"\end{array} \]",
        f"The certificate has functions $V$ and $W \\ge |x - x^*|^2$ for each of {len(blocks)} "
        "blocks of updates. Those of the last block are",
    ]


def latex(
    method: str,
    assumptions: str,
    states: Sequence[str],
    statement: Premises,
    certificates: Sequence[Sequence[Block]],
    maps: Sequence[Sequence[np.ndarray]],
) -> str:
    """The theorem that the first certificate gives. With constant gains, its limit is the least."""
    blocks, names = certificates[0], [rf"\texttt{{{escaped(name)}}}" for name in states]
    start = ", ".join(names[i] for i in statement.uncertain)
    errors = [
        f"{name} times the step" if i in statement.rescaled else name
        for i, name in enumerate(names)
    ]
    bound = (
        _constant(blocks[0], maps[0][0]) if blocks[-1].last is None else _falling(blocks, maps[0])
    )
    functions = _rows(map(_function, "VW", blocks[-1].functions))
    lines = [
        rf"\paragraph{{Theorem.}} Run {escaped(method)}. For {escaped(assumptions)}, let $r^2$ "
        f"bound the total squared error of {start} at the start. Then after $k \\ge 1$ updates",
        *bound,
        f"\\begin{{align*}}\n{functions}\n\\end{{align*}}",
        f"Here $y$ is an update's first query point, and $z$ stacks the errors of "
        f"{', '.join(errors)} and then $\\nabla f(y)$. The entries are rounded; the saved "
        "certificate has the fractions that were checked.",
    ]
    return "\n".join(lines) + "\n"
