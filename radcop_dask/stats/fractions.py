"""The fractions skill score (Roberts and Lean 2008), from sums that add up over steps."""

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers, Mask
from radcop_dask.stats.categorical import ratio
from radcop_dask.stats.compiled import helper, kernel


def fractions_skill(sums: Floats) -> Floats:
    """Return `1 - sum((f - o)**2) / sum(f**2 + o**2)`, given `fraction_sums` on the last axis."""
    return 1 - ratio(sums[..., 0], sums[..., 1])


@kernel
def fraction_sums(members: Mask, observed: Mask, windows: Integers) -> Floats:
    """Return both sums over all cells and members, for square windows of odd widths in cells.

    There is no event beyond the grid's edge.
    """
    (rows, columns), rim = observed.shape, windows.max() // 2
    sums, seen = np.zeros((len(windows), 2)), _summed_area(observed, rim)
    for member in members:
        forecast = _summed_area(member, rim)
        for index, width in enumerate(windows):
            first, errors, worst = rim - width // 2, 0.0, 0.0
            for row in range(first, first + rows):
                above, below = forecast[row, first:], forecast[row + width, first:]
                over, under = seen[row, first:], seen[row + width, first:]
                for left in range(columns):
                    f = float(below[left + width] - below[left] - above[left + width] + above[left])
                    o = float(under[left + width] - under[left] - over[left + width] + over[left])
                    errors += (f - o) ** 2
                    worst += f * f + o * o
            sums[index, 0] += errors
            sums[index, 1] += worst
    return sums


@helper
def _summed_area(event: Mask, rim: int) -> Integers:
    """Count the events above and to the left of each corner, on the grid with an empty rim."""
    rows, columns = event.shape
    table = np.zeros((rows + 2 * rim + 1, columns + 2 * rim + 1), np.int32)
    for row in range(rim, rows + 2 * rim):
        count = 0
        for column in range(rim, columns + 2 * rim):
            if row < rim + rows and column < rim + columns:
                count += event[row - rim, column - rim]
            table[row + 1, column + 1] = table[row, column + 1] + count
    return table
