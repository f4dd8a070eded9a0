"""Earth mover's distances between the real values in coarse cells and what stands in for them."""

import numpy as np

from radcop_dask.stats.arrays import Floats, Mask
from radcop_dask.stats.downscaling.cells import as_cells
from radcop_dask.stats.downscaling.subpixel import Quantiles

_LEAST_LEVELS = 64
_SLAB_VALUES = 2**18


def sorted_values(fine: Floats, factor: int, chosen: Mask) -> Floats:
    """Return the fine values of the chosen coarse cells in order, as `(cell, value)`."""
    return np.sort(as_cells(fine, factor)[chosen].reshape(-1, factor**2), axis=1)


def between_samples(real: Floats, made: Floats) -> Floats:
    """Return each cell's distance between two results of `sorted_values`."""
    return np.abs(real - made).mean(axis=1, dtype=np.float64)


def to_distribution(real: Floats, depths: Floats, quantiles: Quantiles) -> Floats:
    """Return each cell's distance to the distribution of its depth.

    The area between two CDFs is that between their quantile functions, here by the midpoint rule.
    """
    cells, size = real.shape
    repeats = -(-_LEAST_LEVELS // size)
    levels = (np.arange(size * repeats) + 0.5) / (size * repeats)
    distances, order = np.empty(cells), np.argsort(depths)
    for slab in np.array_split(order, cells * len(levels) // _SLAB_VALUES + 1):
        # Radar is quantised, so that many cells have one depth.
        distinct, places = np.unique(depths[slab], return_inverse=True)
        expected = quantiles(distinct, levels)[places]
        distances[slab] = between_samples(real[slab].repeat(repeats, axis=1), expected)
    return distances
