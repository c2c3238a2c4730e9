"""Derive the independent random streams of a run from one seed."""

import numbers
from enum import IntEnum

import numpy as np

from pymc_gof.aliases import Array, RandomSeed
from pymc_gof.exceptions import Refusal


class RandomStream(IntEnum):
    """The independent uses of one seed. Changing a value changes the results for a given seed."""

    POSTERIOR = 0
    DRAW_ORDER = 1
    PILOT = 2
    OBSERVED = 3
    REPLICATES = 4
    STUDY = 5
    AUDIT = 6
    PLOT_DATA = 7


def create_stream_rng(seed: int, stream: RandomStream, index: int = 0) -> np.random.Generator:
    """Create the random generator for one block of one stream.

    Parameters
    ----------
    seed : int
        The run's seed.
    stream : RandomStream
    index : int
        The index of the block within the stream.

    Returns
    -------
    numpy.random.Generator
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, index)))


def to_integer_seed(random_seed: RandomSeed | None) -> int:
    """Convert a user's `random_seed` to an integer that can be stored.

    Parameters
    ----------
    random_seed : RandomSeed or None
        A generator is advanced, so that two calls with it differ. None takes fresh entropy.

    Returns
    -------
    int
        A seed in [0, 2**63).

    Raises
    ------
    Refusal
        If NumPy does not accept `random_seed`.
    """
    if isinstance(random_seed, np.random.RandomState):
        return int(random_seed.randint(2**63, dtype=np.int64))
    if isinstance(random_seed, numbers.Integral) and 0 <= int(random_seed) < 2**63:
        return int(random_seed)
    try:
        return int(np.random.default_rng(random_seed).integers(2**63))
    except TypeError, ValueError:
        raise Refusal(
            f"random_seed must be a non-negative integer, a Generator or None, not {random_seed!r}."
        ) from None


def generate_refit_seeds(rng: np.random.Generator, count: int) -> Array:
    """Draw one seed for each of `count` refits.

    Parameters
    ----------
    rng : numpy.random.Generator
    count : int

    Returns
    -------
    ndarray of uint64, shape (count,)
    """
    return rng.integers(2**63, size=count, dtype=np.uint64)
