"""Giving a fine field the coarse cells' means, without steps at their borders.

Rain is `max(root, 0)**2`. Shifting the root moves the edge of the rain along with its depth, so a
cell that needs little rain gets a small wet area, and rain fades out before a dry cell.
"""

from functools import cache

import numpy as np

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.compiled import helper, kernel
from radcop_dask.stats.downscaling.interpolation import Interpolation

REACH = 4  # Coarse cells: one for each smooth shift.

# Rounding to 14 bits helps compression, and changes a mean by at most 3.1e-5 of itself.
_DROPPED_BITS = 23 - 14
_HALVINGS = 10


def with_means(roots: Floats, coarse: Floats, factor: int, detection_limit: float = 0) -> Floats:
    """Turn a float32 map of roots, in place, into rain that averages to the coarse map."""
    for interpolation in _passes(factor):
        interpolation.add(_shifts(roots, coarse, factor), roots)
    _square_and_scale(roots, coarse, factor)
    if detection_limit > 0:
        _dry_drizzle(roots, coarse, factor, detection_limit / 2)
    bits = roots.view(np.uint32)
    bits += 1 << (_DROPPED_BITS - 1)
    bits &= ~np.uint32((1 << _DROPPED_BITS) - 1)
    return roots


@cache
def _passes(factor: int) -> tuple[Interpolation, ...]:
    """Go from the smoothest shift to the most local, which then has next to nothing left to do."""
    spline = Interpolation.spline(factor)
    parabolic, flat = spline.keeping_means(), Interpolation.flat(factor)
    return spline, spline, parabolic, parabolic, flat


@kernel
def _shifts(roots: Floats, coarse: Floats, factor: int) -> Floats:
    """Return by how much each cell's roots should rise: a Newton step on their wet norm."""
    shifts = np.zeros(coarse.shape, np.float32)
    width, area = roots.shape[1], np.float32(factor**2)
    sums, wets = np.empty(width, np.float32), np.empty(width, np.float32)
    squares, tops = np.empty(width, np.float32), np.empty(width, np.float32)
    for row in range(len(coarse)):
        sums[:], wets[:], squares[:], tops[:] = 0, 0, 0, -np.inf
        for line in roots[row * factor : (row + 1) * factor]:
            for x in range(width):
                positive = line[x] if line[x] > 0 else np.float32(0)
                sums[x] += line[x]
                wets[x] += positive
                squares[x] += positive * positive
                tops[x] = line[x] if line[x] > tops[x] else tops[x]
        for column in range(coarse.shape[1]):
            total = wet = square = np.float32(0)
            top = np.float32(-np.inf)
            for x in range(np.uint64(column * factor), np.uint64((column + 1) * factor)):
                total, wet, square = total + sums[x], wet + wets[x], square + squares[x]
                top = max(top, tops[x])
            wanted = np.sqrt(coarse[row, column])
            if wanted == 0:
                shifts[row, column] = -max(top, np.float32(0))
            elif wanted > 0 and square == 0:
                shifts[row, column] = wanted - top
            elif wanted > 0:
                norm = np.sqrt(square / area)
                # Both overshoot, since the norm is convex, so the smaller one is the better.
                shifts[row, column] = min(
                    (wanted - norm) * norm * area / wet, wanted - total / area
                )
    return shifts


@kernel
def _square_and_scale(field: Floats, coarse: Floats, factor: int) -> None:
    width = field.shape[1]
    sums, gains, floors = np.empty(width), np.empty(width), np.empty(width)
    for row in range(len(coarse)):
        lines = field[row * factor : (row + 1) * factor]
        sums[:] = 0
        for line in lines:
            for x in range(width):
                line[x] = line[x] * line[x] if line[x] > 0 else np.float32(0)
                sums[x] += line[x]
        for column in range(coarse.shape[1]):
            cell = range(np.uint64(column * factor), np.uint64((column + 1) * factor))
            total, depth = 0.0, coarse[row, column]
            for x in cell:
                total += sums[x]
            # A depth too small to show in the roots is spread evenly.
            gain, floor = (depth * factor**2 / total, 0.0) if total > 0 else (0.0, depth)
            if np.isnan(depth):  # Some NaNs have all bits set, and rounding would carry them to 0.
                gain, floor = 0.0, np.nan
            for x in cell:
                gains[x], floors[x] = gain, floor
        for line in lines:
            for x in range(width):
                line[x] = line[x] * gains[x] + floors[x]


@kernel
def _dry_drizzle(field: Floats, coarse: Floats, factor: int, least: float) -> None:
    """Dry a cell's smallest values until the others, which get their water, reach `least`.

    A fixed cut would heap a cell of even drizzle onto the few values above it.
    """
    for row, column in np.ndindex(coarse.shape):
        if not coarse[row, column] > 0:
            continue
        cell = field[row * factor : (row + 1) * factor, column * factor : (column + 1) * factor]
        smallest, largest = np.inf, 0.0
        for y in range(factor):
            for x in range(factor):
                smallest = min(smallest, cell[y, x] if cell[y, x] > 0 else np.inf)
                largest = max(largest, cell[y, x])
        if smallest >= least:
            continue
        total, low, cut = _water_from(cell, 0.0), smallest, min(least, largest)
        for _ in range(_HALVINGS):
            middle = (low + cut) / 2
            if middle * total < least * _water_from(cell, middle):
                low = middle
            else:
                cut = middle
        gain = total / _water_from(cell, cut)
        for y in range(factor):
            for x in range(factor):
                cell[y, x] = cell[y, x] * gain if cell[y, x] >= cut else 0


@helper
def _water_from(cell: Floats, cut: float) -> float:
    water = 0.0
    for y in range(len(cell)):
        for x in range(len(cell)):
            water += cell[y, x] if cell[y, x] >= cut else 0
    return water
