"""Random numbers as functions of the seed and of a place in the run, so there is none to store."""

import hashlib
from enum import IntEnum

import numpy as np

from sa_toolkit.model.checks import Array
from sa_toolkit.model.methods import SPSA, DirectionalMethod, Method
from sa_toolkit.model.perturbations import Cycle, Law, Perturbation, ZigZag


class Stream(IntEnum):
    """Independent uses of one seed. The numbers are part of the checkpoint format."""

    DIRECTIONS = 0
    CALIBRATION = 1
    SURVEY = 2
    SURVEY_DIRECTIONS = 3


def generator(seed: int, stream: Stream, *place: int) -> np.random.Generator:
    """The generator for one use at one place."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *place)))


def common_seed(seed: int, task: str, nit: int, group: int) -> int:
    """The 31-bit seed that a group of measurements hands to the user's objective."""
    digest = hashlib.blake2b(f"{seed:x} {task} {nit} {group}".encode(), digest_size=4).digest()
    return int.from_bytes(digest, "little") >> 1


def directions(
    perturbation: Perturbation, seed: int, stream: Stream, done: int, count: int, dim: int
) -> Array:
    """The directions of the `count` updates that follow the first `done`."""
    if isinstance(perturbation, Cycle):
        return perturbation.directions(np.arange(done + 1, done + count + 1), dim)
    rng = generator(seed, stream, done)
    if isinstance(perturbation, ZigZag):
        # The last draw of this block is the first of the next, so the sum telescopes across them.
        sample, following = perturbation.base.sample, generator(seed, stream, done + count)
        draws = [sample(rng, (1, dim)), sample(rng, (count - 1, dim)), sample(following, (1, dim))]
        return perturbation.scale * np.diff(np.concatenate(draws), axis=0)
    assert isinstance(perturbation, Law)
    return perturbation.sample(rng, (count, dim))


def weights(method: Method, rows: Array) -> Array:
    """What multiplies the difference quotient along each direction."""
    return 1 / rows if isinstance(method, SPSA) else rows


def entry_variance(perturbation: Perturbation, dim: int) -> float:
    """The mean square of a direction's entries, for a random law or a Hadamard cycle."""
    if isinstance(perturbation, ZigZag):
        return 2 * perturbation.scale**2 * perturbation.base.variance(dim)
    return perturbation.variance(dim) if isinstance(perturbation, Law) else 1.0


def gradient_multiple(method: Method, dim: int) -> float:
    """The mean of the method's estimate, as a multiple of the gradient."""
    if isinstance(method, DirectionalMethod) and not isinstance(method, SPSA):
        return entry_variance(method.perturbation, dim)
    return 1.0
