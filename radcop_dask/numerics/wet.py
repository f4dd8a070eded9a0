"""The wet values of many series: a tenth of a cube, and all that marginals and copulas need."""

from typing import NamedTuple

import numpy as np

from radcop_dask.numerics.arrays import Floats, Integers, Samples, kernel_input
from radcop_dask.numerics.compiled import borrowing_kernel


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


def lowest_wet(threshold: float) -> float:
    """Return the smallest amount that counts as wet: a rounded or summed 0.0999999 is 0.1."""
    return threshold * (1 - 1e-5)


def float32_at_least(amount: float) -> np.float32:
    """Round up, so that float32 values compare with the result as they do with the amount."""
    nearest = np.float32(amount)
    return nearest if float(nearest) >= amount else np.nextafter(nearest, np.float32(np.inf))


def wet_series(series: Floats, threshold: float) -> WetSeries:
    """Collect the wet values of an array `(series, time)`."""
    series, lowest = kernel_input(series, np.float32), float32_at_least(lowest_wet(threshold))
    offsets = np.zeros(len(series) + 1, np.int64)
    _count(series, lowest, offsets)
    values, steps = np.empty(offsets[-1]), np.empty(offsets[-1], np.uint32)
    _collect(series, lowest, offsets, values, steps)
    return WetSeries(values, offsets, steps)


@borrowing_kernel
def _count(series: Floats, lowest: np.float32, offsets: Integers) -> None:
    for row in range(len(series)):
        count = np.int32(0)
        for step in range(series.shape[1]):
            count = np.int32(count + (series[row, step] >= lowest))
        offsets[row + 1] = offsets[row] + count


@borrowing_kernel
def _collect(
    series: Floats, lowest: np.float32, offsets: Integers, values: Floats, steps: Integers
) -> None:
    for row in range(len(series)):
        filled, end, step = np.uint64(offsets[row]), np.uint64(offsets[row + 1]), np.uint64(0)
        # Every value is written and only a wet one is kept, which avoids an unpredictable branch.
        while filled < end:
            values[filled], steps[filled] = series[row, step], step
            filled += np.uint64(series[row, step] >= lowest)
            step += np.uint64(1)
