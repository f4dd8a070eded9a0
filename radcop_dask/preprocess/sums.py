"""Kernels that sum maps: over time for each cell, and over each cell's 3 x 3 box."""

import numpy as np

from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import kernel

# The first axis of the sums: the amounts' square roots, and the counts of valid and wet values.
SQRT_SUM, VALID, WET = range(3)
# Square roots are multiplied by this and rounded, so that they sum alike in any order.
SQRT_UNIT = 2**16

_LARGEST_MM = 1e6  # Its scaled square root still fits 32 bits.


def accumulate_maps(maps: Floats, lowest: float) -> tuple[Integers, Integers]:
    """Return each cell's sums as `(3, y, x)`, and each map's count of trace amounts."""
    return _accumulate(np.ascontiguousarray(maps, np.float32), np.float32(lowest))


@kernel
def _accumulate(maps: Floats, lowest: np.float32) -> tuple[Integers, Integers]:
    steps, rows, columns = maps.shape
    sums, trace = np.zeros((3, rows, columns), np.int64), np.zeros(steps, np.int64)
    zero, largest, unit = np.float32(0), np.float32(_LARGEST_MM), np.float32(SQRT_UNIT)
    for row in range(rows):
        sqrt_sum, valid, wet = sums[SQRT_SUM, row], sums[VALID, row], sums[WET, row]
        for step in range(steps):
            line, count = maps[step, row], 0
            for x in range(columns):
                amount = min(line[x], largest) if line[x] > zero else zero
                sqrt_sum[x] += np.int32(np.rint(np.sqrt(amount) * unit))
                valid[x] += not np.isnan(line[x])
                wet[x] += amount >= lowest
                count += int((amount > zero) & (amount < lowest))
            trace[step] += count
    return sums, trace


def box_mean(maps: Floats) -> Floats:
    """Average the valid cells around each one of `(map, y, x)`. A missing cell stays missing."""
    return _box_mean(np.ascontiguousarray(maps, np.float32))


@kernel
def _box_mean(maps: Floats) -> Floats:
    means = np.empty_like(maps)
    rows, columns = maps.shape[1:]
    totals, counts = np.zeros(columns + 2), np.zeros(columns + 2)
    for index in range(len(maps)):
        for row in range(rows):
            # Summed afresh: a running sum would leave rounding that depends on the block.
            totals[:], counts[:] = 0, 0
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
    return means
