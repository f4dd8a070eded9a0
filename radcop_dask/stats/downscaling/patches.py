"""A bounded random sample of rainy patches, which is the same however the archive is cut."""

from typing import NamedTuple, Self

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.downscaling.cells import coarsen
from radcop_dask.stats.noise import noise_key, uniform_noise

_SAMPLE_CELLS = 600_000
_LEAST_PATCHES = 4
_USUAL_SIDE = 96
_LEAST_COARSE_SIDE = 5


def patch_side(factor: int) -> int:
    """Return the side of a patch in fine cells."""
    return max(_USUAL_SIDE // factor, _LEAST_COARSE_SIDE) * factor


class Candidates(NamedTuple):
    """The patches with the earliest exponential waits, each at the rate of its wet cell count."""

    waits: Floats
    places: Integers  # (patch, 3): the step number, the first fine row and the first fine column
    size: int

    @classmethod
    def of(cls, fine: Floats, steps: Integers, corner: tuple[int, int], factor: int) -> Self:
        """Choose among maps `(step, y, x)` whose first cell, `corner`, is that of a patch."""
        side = patch_side(factor)
        wet = (coarsen(fine, factor) > 0).astype(np.int32)
        for axis in (1, 2):
            wet = np.add.reduceat(wet, range(0, wet.shape[axis], side // factor), axis)
        rows, columns = (corner[axis] + side * np.arange(wet.shape[axis + 1]) for axis in (0, 1))
        uniform = uniform_noise(noise_key(0, "patches"), steps.astype(np.int64), rows, columns)
        t, y, x = np.nonzero(wet)
        waits = -np.log1p(-uniform[t, y, x].astype(np.float64)) / wet[t, y, x]
        size = max(_SAMPLE_CELLS // side**2, _LEAST_PATCHES)
        return cls._earliest(waits, np.column_stack([steps[t], rows[y], columns[x]]), size)

    def merged(self, other: Self) -> Self:
        """Return the choice among both."""
        waits = np.concatenate([self.waits, other.waits])
        return self._earliest(waits, np.concatenate([self.places, other.places]), self.size)

    @classmethod
    def _earliest(cls, waits: Floats, places: Integers, size: int) -> Self:
        kept = np.lexsort([*places.T, waits])[:size]
        return cls(waits[kept], places[kept], size)
