"""Sums over maps in whole numbers, which come out the same in any order."""

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import kernel

# The first axis of the sums.
ROOTS, VALID, WET = range(3)
ROOT_UNIT = 2**16

_LARGEST_MM = 1e6  # Its root, in units, still fits 32 bits.


def tally_maps(maps: Floats, lowest: float) -> tuple[Integers, Integers]:
    """Return each cell's sums as `(3, y, x)`, and each map's count of faint, not wet values."""
    return _tally(np.ascontiguousarray(maps, np.float32), np.float32(lowest))


@kernel
def _tally(maps: Floats, lowest: np.float32) -> tuple[Integers, Integers]:
    steps, rows, columns = maps.shape
    sums, faint = np.zeros((3, rows, columns), np.int64), np.zeros(steps, np.int64)
    zero, largest, unit = np.float32(0), np.float32(_LARGEST_MM), np.float32(ROOT_UNIT)
    for row in range(rows):
        roots, valid, wet = sums[ROOTS, row], sums[VALID, row], sums[WET, row]
        for step in range(steps):
            line, count = maps[step, row], 0
            for x in range(columns):
                amount = min(line[x], largest) if line[x] > zero else zero
                roots[x] += np.int32(np.rint(np.sqrt(amount) * unit))
                valid[x] += not np.isnan(line[x])
                wet[x] += amount >= lowest
                count += int((amount > zero) & (amount < lowest))
            faint[step] += count
    return sums, faint
