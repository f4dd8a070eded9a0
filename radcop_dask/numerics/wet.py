"""The wet values of many series: a tenth of a cube, and all that marginals and copulas need."""

from typing import NamedTuple

import numpy as np

from radcop_dask.numerics.arrays import Floats, Integers, Samples
from radcop_dask.numerics.compiled import kernel


class WetSeries(NamedTuple):
    """Each series' wet values in time order, end to end as in `Samples`, with their steps."""

    values: Floats
    offsets: Integers
    steps: Integers

    @property
    def samples(self) -> Samples:
        """The values without their steps."""
        return Samples(self.values, self.offsets)

    @property
    def counts(self) -> Integers:
        """The number of wet values in each series."""
        return np.diff(self.offsets)

    @property
    def maxima(self) -> Floats:
        """The largest value of each series, or NaN where it has none."""
        largest = np.full(len(self.counts), np.nan)
        filled = self.counts > 0
        largest[filled] = np.maximum.reduceat(self.values, self.offsets[:-1][filled])
        return largest


def lowest_wet(threshold: float) -> float:
    """Return the smallest amount that counts as wet: a rounded or summed 0.0999999 is 0.1."""
    return threshold * (1 - 1e-5)


def wet_series(series: Floats, threshold: float) -> WetSeries:
    """Collect the wet values of an array `(series, time)`."""
    return WetSeries(*_collect(np.ascontiguousarray(series, np.float32), lowest_wet(threshold)))


@kernel
def _collect(series: Floats, lowest: float) -> tuple[Floats, Integers, Integers]:
    offsets = np.zeros(len(series) + 1, np.int64)
    for row in range(len(series)):
        count = 0
        for step in range(series.shape[1]):
            count += series[row, step] >= lowest
        offsets[row + 1] = offsets[row] + count
    # Every value is written and only a wet one is kept, which avoids an unpredictable branch.
    values = np.empty(offsets[-1] + 1, np.float64)
    steps = np.empty(offsets[-1] + 1, np.uint32)
    filled = 0
    for row in range(len(series)):
        for step in range(series.shape[1]):
            values[filled] = series[row, step]
            steps[filled] = step
            filled += series[row, step] >= lowest
    return values[:-1], offsets, steps[:-1]
