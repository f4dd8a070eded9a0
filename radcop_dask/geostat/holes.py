"""Filling the holes of a map with another map, without a seam at their edges."""

import numpy as np

from radcop_dask.numerics.arrays import Floats
from radcop_dask.numerics.compiled import kernel

# Over so many cells, the values at the edge of a hole give way to those that fill it.
BLEND_CELLS = 5


def fill_holes(maps: Floats, filling: Floats) -> Floats:
    """Return `maps (time, y, x)` with their missing values from `filling`, where that has one.

    Near the edge of a hole, the filling is mixed with the map's own values around it, weighted by
    inverse distance. No valid value changes.
    """
    filled = np.where(np.isnan(maps), filling, maps).astype(np.float32, copy=False)
    _blend(np.ascontiguousarray(maps, np.float32), filled)
    return filled


@kernel
def _blend(maps: Floats, filled: Floats) -> None:
    rows, columns = maps.shape[1:]
    reach = BLEND_CELLS + 1
    for step in range(len(maps)):
        values = maps[step]
        for row in range(rows):
            top, bottom = max(row - BLEND_CELLS, 0), min(row + reach, rows)
            # Up to this column, there is known to be no valid value in these rows.
            empty_until = 0
            for column in range(columns):
                if not np.isnan(values[row, column]) or np.isnan(filled[step, row, column]):
                    continue
                total, weights, nearest = 0.0, 0.0, float(reach)
                left = max(column - BLEND_CELLS, empty_until)
                for x in range(left, min(column + reach, columns)):
                    is_empty = x in (left, empty_until)
                    for y in range(top, bottom):
                        if np.isnan(values[y, x]):
                            continue
                        is_empty, distance = False, np.hypot(y - row, x - column)
                        if distance < reach:
                            weight = ((reach - distance) / distance) ** 2
                            total, weights = total + weight * values[y, x], weights + weight
                            nearest = min(nearest, distance)
                    if is_empty:
                        empty_until = x + 1
                if weights > 0:
                    share = 1 - nearest / reach
                    filled[step, row, column] += share * (
                        total / weights - filled[step, row, column]
                    )
