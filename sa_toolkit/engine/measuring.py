"""Noisy measurements of the objective and of its gradient, for a whole block.

`count` is the number of measurements that the run has taken before, which picks the offset.
"""

import math

from sa_toolkit.compiling import inlined
from sa_toolkit.engine import layout
from sa_toolkit.engine.generator import GAUSSIAN, normal, standard_draw
from sa_toolkit.engine.lanes import Floats, Rows, fma, negative, skip, splat, sqrt
from sa_toolkit.engine.layout import Block, call_objective


@inlined
def _call(block: Block, address: int, io: Rows) -> None:
    coefficients = skip(block.state, layout.COEFFICIENTS)
    arguments = block.x, block.direction, coefficients, block.shared, block.recipe.dim, io
    if call_objective(address, arguments):
        block.control[layout.FAILED] = block.control[layout.STOP] = 1


@inlined
def value_at(block: Block, width: Floats) -> Floats:
    """The noise-free objective at `x + width * direction`."""
    block.scratch[0] = width
    _call(block, block.recipe.value_address, block.scratch)
    return block.scratch[0]


@inlined
def gradient_into(block: Block, out: Rows) -> None:
    """The noise-free gradient at `x`."""
    _call(block, block.recipe.gradient_address, out)


@inlined
def _draw(state: Rows, law: int) -> Floats:
    return standard_draw(state, law, skip(state, layout.FREEDOM))


@inlined
def noisy(block: Block, value: Floats, count: int) -> Floats:
    """One measurement of this value."""
    recipe, state = block.recipe, block.state
    if recipe.multiplicative:
        value = fma(value * state[layout.MULTIPLICATIVE_SD], _draw(state, recipe.law), value)
    if recipe.additive:
        value = fma(state[layout.ADDITIVE_SD], _draw(state, recipe.law), value)
    if len(block.offsets):
        value += block.offsets[count % len(block.offsets)]
    return value


@inlined
def difference(block: Block, width: Floats, count: int) -> Floats:
    """The measurement at `x + width * direction` less the one at `x - width * direction`."""
    recipe, state = block.recipe, block.state
    plus = value_at(block, width)
    minus = splat(0.0) if recipe.closed_form else value_at(block, negative(width))
    if recipe.law != GAUSSIAN or len(block.offsets):
        return noisy(block, plus, count) - noisy(block, minus, count + 1)
    # Up to four independent normals enter the difference, and one has the same law as their sum.
    sd = state[layout.ADDITIVE_SD] * math.sqrt(2.0)
    if recipe.multiplicative:
        relative = state[layout.MULTIPLICATIVE_SD]
        sd = sqrt(fma(relative * relative, fma(plus, plus, minus * minus), sd * sd))
    elif not recipe.additive:
        return plus - minus
    return fma(sd, normal(state), plus - minus)


@inlined
def measure_gradient(block: Block, count: int) -> None:
    """Fill `block.estimate` with one measurement of each component of the gradient."""
    dim, estimate, factor = block.recipe.dim, block.estimate, block.noise_factor
    gradient_into(block, estimate)
    for i in range(dim):
        estimate[i] = noisy(block, estimate[i], count + i)
    for j in range(len(factor)):
        draw = _draw(block.state, block.recipe.law)
        for i in range(dim):
            estimate[i] = fma(factor[j, i], draw, estimate[i])
