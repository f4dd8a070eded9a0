"""Keyed random numbers, and bounding the size of a sample."""

import numpy as np

from radcop_dask.stats.arrays import Integers


def some_of(count: int, most: int) -> Integers:
    """Choose at random, since a stride could lock on to the time of day or to one gauge."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def generator(seed: int, purpose: str, *counters: int) -> np.random.Generator:
    """Return the random numbers of one purpose and, say, one member and time stamp."""
    words = [seed, *purpose.encode(), len(counters), *(int(count) % 2**64 for count in counters)]
    # Fixed widths, so that no two keys spell the same words.
    return np.random.Generator(np.random.SFC64(np.array(words, np.uint64).view(np.uint32)))
