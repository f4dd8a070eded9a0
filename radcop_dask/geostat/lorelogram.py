"""The lorelogram: the log odds ratio of an event at two places, by their distance.

Pair counts are `(4, bin)`: the event at both places, at one, at neither, and the summed distance.
Counts of several steps or members add up.
"""

from typing import NamedTuple, Self

import numpy as np

from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.numerics.compiled import kernel

# Each bin is 1.41 times as long as the one before, up to the far side of the Earth.
_EDGES_KM = 2 ** (np.arange(-12, 29) / 2 + 0.25)
BINS = len(_EDGES_KM) + 1


class PointPairs(NamedTuple):
    """All pairs of some points, in the order of `numpy.tril_indices`."""

    distances: Floats
    bins: Integers

    @classmethod
    def of_points(cls, points: Floats) -> Self:
        """Pair rows of Cartesian coordinates in km."""
        rows = [np.linalg.norm(points[:row] - point, axis=1) for row, point in enumerate(points)]
        distances = np.concatenate(rows, dtype=np.float32)
        return cls(distances, np.digitize(distances, _EDGES_KM).astype(np.uint8))

    def count_pairs(self, event: Mask, known: Mask) -> Floats:
        """Count the pairs of which both points are known."""
        return _count_pairs(self.distances, self.bins, event, known, np.zeros((4, BINS)))


class Lags(NamedTuple):
    """The pairs of a grid that lie in one row or column, 1, 2, 3, 4, 6, 8, 11, ... cells apart."""

    shifts: Integers
    distances: Floats

    @classmethod
    def of_grid(cls, shape: tuple[int, int], spacing: tuple[float, float]) -> Self:
        """Go up to half the grid. `spacing` is the km between rows and those between columns."""
        lags = np.unique(np.rint(2 ** (np.arange(40) / 2)).astype(int))
        down, across = (lags[lags <= size // 2] for size in shape)
        shifts = np.array([(lag, 0) for lag in down] + [(0, lag) for lag in across]).reshape(-1, 2)
        return cls(shifts, (shifts * spacing).sum(1))

    def count_pairs(self, event: Mask, known: Mask) -> Floats:
        """Count the pairs of which both cells are known."""
        counts = np.zeros((4, BINS))
        for (down, across), distance in zip(self.shifts, self.distances, strict=True):
            found = _count_shifted(event.view(np.uint8), known.view(np.uint8), down, across)
            counts[:, np.digitize(distance, _EDGES_KM)] += *found, sum(found) * distance
        return counts


def lorelogram(counts: Floats) -> Floats:
    """Return `log(both * neither / (one / 2)**2)` per bin; NaN where one of them is 0."""
    both, one, neither = np.moveaxis(np.where(counts > 0, counts, np.nan), -2, 0)[:3]
    return np.log(both * neither / (one / 2) ** 2)


@kernel
def _count_pairs(
    distances: Floats, bins: Integers, event: Mask, known: Mask, counts: Floats
) -> Floats:
    for row in range(len(event)):
        start = row * (row - 1) // 2
        for column in range(row if known[row] else 0):
            if known[column]:
                counts[2 - int(event[row]) - int(event[column]), bins[start + column]] += 1
                counts[3, bins[start + column]] += distances[start + column]
    return counts


@kernel
def _count_shifted(
    event: Integers, known: Integers, down: int, across: int
) -> tuple[int, int, int]:
    pairs = both = one = 0
    for row in range(len(event) - down):
        here, there = event[row], event[row + down, across:]
        known_here, known_there = known[row], known[row + down, across:]
        for column in range(len(there)):
            is_pair = known_here[column] & known_there[column]
            pairs += int(is_pair)
            both += int(is_pair & here[column] & there[column])
            one += int(is_pair & (here[column] ^ there[column]))
    return both, one, pairs - both - one
