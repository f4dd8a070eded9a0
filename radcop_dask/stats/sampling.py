"""Bounding the size of a sample."""

import numpy as np

from radcop_dask.stats.arrays import Integers


def some_of(count: int, most: int) -> Integers:
    """Choose at random, since a stride could lock on to the time of day or to one gauge."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])
