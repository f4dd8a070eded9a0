"""Smooth interpolation from coarse cells to fine ones, and keeping the coarse means.

Rain is `max(root, 0)**2`. Shifting the root moves the edge of the rain along with its depth, so a
cell that needs little rain gets a small wet area, and rain fades out before a dry cell.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np

from radcop_dask.numerics.arrays import Floats
from radcop_dask.numerics.compiled import helper, kernel

# JOINED: Smooth interpolation from coarse cells to fine ones.

LANCZOS_RADIUS = 3


class Interpolation(NamedTuple):
    """A separable kernel: the weights `(coarse neighbour, fine place in the cell)`."""

    weights: Floats

    @classmethod
    def flat(cls, factor: int) -> Self:
        """Repeat each coarse value."""
        return cls(np.ones((1, factor), np.float32))

    @classmethod
    def spline(cls, factor: int) -> Self:
        """Blend by the quadratic B-spline, which has no kinks and never overshoots."""
        place = _places(factor)
        weights = [(1 - place) ** 2 / 2, 0.5 + place * (1 - place), place**2 / 2]
        return cls(np.array(weights, np.float32))

    @classmethod
    def lanczos(cls, factor: int) -> Self:
        """Blend by a windowed sinc. Narrower kernels crowd their slopes at the cells' borders."""
        distance = _places(factor) - 0.5 - np.arange(-LANCZOS_RADIUS, LANCZOS_RADIUS + 1)[:, None]
        weights = np.sinc(distance) * np.sinc(distance / (LANCZOS_RADIUS + 0.5))
        weights /= weights.sum(axis=0)
        # The window ripples an even slope, which a central difference straightens.
        lag = (weights * distance).sum(axis=0)
        weights[LANCZOS_RADIUS + 1] += lag / 2
        weights[LANCZOS_RADIUS - 1] -= lag / 2
        return cls(weights.astype(np.float32))

    def keeping_means(self) -> Self:
        """Add the parabola that restores each cell's mean, and that vanishes at its borders."""
        taps, factor = self.weights.shape
        parabola = _places(factor) * (1 - _places(factor))
        lacking = np.eye(taps)[taps // 2] - self.weights.mean(axis=1)
        weights = self.weights + np.outer(lacking, parabola / parabola.mean())
        return type(self)(weights.astype(np.float32))

    def add(self, coarse: Floats, fine: Floats) -> None:
        """Add to a fine map. The coarse one has a margin of the kernel's radius, or repeats."""
        taps, factor = self.weights.shape
        margin = (len(coarse) - len(fine) // factor) // 2
        padded = np.pad(coarse.astype(np.float32, copy=False), taps // 2 - margin, "edge")
        _add(padded, self.weights, fine)

    def __call__(self, coarse: Floats) -> Floats:
        """Return the fine map of a coarse one that has a margin of the kernel's radius."""
        taps, factor = self.weights.shape
        fine = np.zeros([(size - taps + 1) * factor for size in coarse.shape], np.float32)
        self.add(coarse, fine)
        return fine


def _places(factor: int) -> Floats:
    return (np.arange(factor) + 0.5) / factor


@kernel
def _add(coarse: Floats, weights: Floats, fine: Floats) -> None:
    taps, factor = weights.shape
    height, width = fine.shape
    lines = np.empty((len(coarse), width), np.float32)
    phase = np.empty(width // factor, np.float32)
    for row in range(len(coarse)):
        for place in range(factor):
            phase[:] = 0
            for tap in range(taps):
                _add_scaled(phase, coarse[row, tap:], weights[tap, place])
            for column in range(len(phase)):
                lines[row, column * factor + place] = phase[column]
    for y in range(height):
        for tap in range(taps):
            _add_scaled(fine[y], lines[y // factor + tap], weights[tap, y % factor])


@helper
def _add_scaled(total: Floats, values: Floats, weight: float) -> None:
    for i in range(len(total)):
        total[i] += weight * values[i]


@kernel
def fill_missing(coarse: Floats, rings: int) -> Floats:
    """Grow the known values into missing cells, ring by ring, and set those further away to 0."""
    filled = coarse.copy()
    for _ in range(rings):
        known = filled.copy()
        for row, column in np.ndindex(known.shape):
            if np.isnan(known[row, column]):
                total = count = 0.0
                for y in range(max(row - 1, 0), min(row + 2, known.shape[0])):
                    for x in range(max(column - 1, 0), min(column + 2, known.shape[1])):
                        if not np.isnan(known[y, x]):
                            total, count = total + known[y, x], count + 1
                filled[row, column] = total / count
    return np.where(np.isnan(filled), np.float32(0), filled)


# JOINED: Giving a fine field the coarse cells' means, without steps at their borders.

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
