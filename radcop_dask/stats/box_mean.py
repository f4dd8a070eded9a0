"""The mean of each cell's 3 x 3 surroundings."""

import numpy as np

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.compiled import kernel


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
