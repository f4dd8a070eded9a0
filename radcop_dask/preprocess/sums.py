"""Kernels that sum maps: over time for each cell, and over each cell's 3 x 3 box."""

import numpy as np

from radcop_dask.numerics.arrays import Floats, Integers, kernel_input
from radcop_dask.numerics.compiled import borrowing_kernel

# The first axis of the sums: the amounts' square roots, and the counts of valid and wet values.
SQRT_SUM, VALID, WET = range(3)
# Square roots are multiplied by this and rounded, so that they sum alike in any order.
SQRT_UNIT = 2**16

_LARGEST_MM = 1e6  # Its scaled square root still fits 32 bits.


def accumulate_maps(maps: Floats, lowest: float) -> tuple[Integers, Integers]:
    """Return each cell's sums as `(3, y, x)`, and each map's count of trace amounts."""
    sums, trace = np.zeros((3, *maps.shape[1:]), np.int64), np.zeros(len(maps), np.int64)
    _accumulate(kernel_input(maps, np.float32), np.float32(lowest), sums, trace)
    return sums, trace


@borrowing_kernel
def _accumulate(maps: Floats, lowest: np.float32, sums: Integers, trace: Integers) -> None:
    steps, rows, columns = maps.shape
    zero, largest, unit = np.float32(0), np.float32(_LARGEST_MM), np.float32(SQRT_UNIT)
    for row in range(rows):
        sqrt_sum, valid, wet = sums[SQRT_SUM, row], sums[VALID, row], sums[WET, row]
        for step in range(steps):
            line, count = maps[step, row], np.int64(0)
            for x in range(columns):
                amount = min(line[x], largest) if line[x] > zero else zero
                sqrt_sum[x] += np.int32(np.rint(np.sqrt(amount) * unit))
                valid[x] += not np.isnan(line[x])
                wet[x] += amount >= lowest
                count += np.int64((amount > zero) & (amount < lowest))
            trace[step] += count


def box_mean(maps: Floats) -> Floats:
    """Average the valid cells around each one of `(map, y, x)`. A missing cell stays missing."""
    means, (totals, counts) = np.empty(maps.shape, np.float32), np.zeros((2, maps.shape[2] + 2))
    _box_mean(kernel_input(maps, np.float32), totals, counts, means)
    return means


@borrowing_kernel
def _box_mean(maps: Floats, totals: Floats, counts: Floats, means: Floats) -> None:
    rows, columns = maps.shape[1:]
    for index in range(len(maps)):
        for row in range(rows):
            # Summed afresh: a running sum would leave rounding that depends on the block.
            for x in range(columns):
                totals[x + 1] = counts[x + 1] = 0
            for other in range(max(row - 1, 0), min(row + 2, rows)):
                line = maps[index, other]
                for x in range(columns):
                    is_valid = not np.isnan(line[x])
                    totals[x + 1] += line[x] if is_valid else 0.0
                    counts[x + 1] += is_valid
            line, out = maps[index, row], means[index, row]
            for x in range(columns):
                total = totals[x] + totals[x + 1] + totals[x + 2]
                count = counts[x] + counts[x + 1] + counts[x + 2]
                out[x] = line[x] if np.isnan(line[x]) else total / count
