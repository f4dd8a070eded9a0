"""Smooth interpolation from coarse cells to fine ones, and conservation of the coarse means.

The means are restored on the square-root scale, where rain is `max(sqrt_rain, 0)**2`. A shift on
that scale moves the edge of the rain along with its depth. So a cell that needs little rain gets a
small wet area, and rain fades out before a dry cell.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np

from radcop_dask.numerics.arrays import Floats
from radcop_dask.numerics.compiled import helper, kernel

LANCZOS_RADIUS = 3
SHIFT_RADIUS = 4  # In coarse cells. Each smooth shift of `conserve_means` spreads by one.

# Rounding to 14 bits helps compression, and changes a mean by at most 3.1e-5 of itself.
_DROPPED_BITS = 23 - 14
_BISECTIONS = 10


class Interpolation(NamedTuple):
    """A separable kernel, with weights `(coarse neighbour, fine position in the cell)`."""

    weights: Floats

    @classmethod
    def flat(cls, factor: int) -> Self:
        """Repeat each coarse value."""
        return cls(np.ones((1, factor), np.float32))

    @classmethod
    def spline(cls, factor: int) -> Self:
        """Use the quadratic B-spline, which has no kinks and never overshoots."""
        offset = _fine_centres(factor)
        weights = [(1 - offset) ** 2 / 2, 0.5 + offset * (1 - offset), offset**2 / 2]
        return cls(np.array(weights, np.float32))

    @classmethod
    def lanczos(cls, factor: int) -> Self:
        """Use a windowed sinc. Narrower kernels would be steepest at the cells' borders."""
        distance = (
            _fine_centres(factor) - 0.5 - np.arange(-LANCZOS_RADIUS, LANCZOS_RADIUS + 1)[:, None]
        )
        weights = np.sinc(distance) * np.sinc(distance / (LANCZOS_RADIUS + 0.5))
        weights /= weights.sum(axis=0)
        # The window puts ripples on a linear ramp. Adding a central difference removes them.
        lag = (weights * distance).sum(axis=0)
        weights[LANCZOS_RADIUS + 1] += lag / 2
        weights[LANCZOS_RADIUS - 1] -= lag / 2
        return cls(weights.astype(np.float32))

    def mean_preserving(self) -> Self:
        """Add the parabola that restores each cell's mean, and that vanishes at its borders."""
        taps, factor = self.weights.shape
        parabola = _fine_centres(factor) * (1 - _fine_centres(factor))
        deficit = np.eye(taps)[taps // 2] - self.weights.mean(axis=1)
        weights = self.weights + np.outer(deficit, parabola / parabola.mean())
        return type(self)(weights.astype(np.float32))

    def add(self, coarse: Floats, fine: Floats) -> None:
        """Add the interpolated map to `fine`. Where `coarse` has no margin, its edge repeats."""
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


def _fine_centres(factor: int) -> Floats:
    """Return the centres of the fine cells within a coarse cell of width 1."""
    return (np.arange(factor) + 0.5) / factor


@kernel
def _add(coarse: Floats, weights: Floats, fine: Floats) -> None:
    taps, factor = weights.shape
    height, width = fine.shape
    lines = np.empty((len(coarse), width), np.float32)
    phase = np.empty(width // factor, np.float32)
    for row in range(len(coarse)):
        for offset in range(factor):
            phase[:] = 0
            for tap in range(taps):
                _add_scaled(phase, coarse[row, tap:], weights[tap, offset])
            for column in range(len(phase)):
                lines[row, column * factor + offset] = phase[column]
    for y in range(height):
        for tap in range(taps):
            _add_scaled(fine[y], lines[y // factor + tap], weights[tap, y % factor])


@helper
def _add_scaled(total: Floats, values: Floats, weight: float) -> None:
    for i in range(len(total)):
        total[i] += weight * values[i]


@kernel
def fill_missing(coarse: Floats, rings: int) -> Floats:
    """Fill missing cells with their neighbours' mean, ring by ring, and the rest with 0."""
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


def conserve_means(
    sqrt_rain: Floats, coarse: Floats, factor: int, detection_limit: float = 0
) -> Floats:
    """Turn a float32 map of square roots, in place, into rain that averages to the coarse map.

    The corrections are smooth, so that they leave no steps at the coarse cells' borders.
    """
    for interpolation in _shift_kernels(factor):
        interpolation.add(_shifts(sqrt_rain, coarse, factor), sqrt_rain)
    _square_and_scale(sqrt_rain, coarse, factor)
    if detection_limit > 0:
        _dry_drizzle(sqrt_rain, coarse, factor, detection_limit / 2)
    bits = sqrt_rain.view(np.uint32)
    bits += 1 << (_DROPPED_BITS - 1)
    bits &= ~np.uint32((1 << _DROPPED_BITS) - 1)
    return sqrt_rain


@cache
def _shift_kernels(factor: int) -> tuple[Interpolation, ...]:
    """Order the kernels from the smoothest to the most local, which has little left to do."""
    spline = Interpolation.spline(factor)
    parabolic, flat = spline.mean_preserving(), Interpolation.flat(factor)
    return spline, spline, parabolic, parabolic, flat


@kernel
def _shifts(sqrt_rain: Floats, coarse: Floats, factor: int) -> Floats:
    """Return each cell's shift towards its coarse mean: a Newton step on its wet part's RMS."""
    shifts = np.zeros(coarse.shape, np.float32)
    width, area = sqrt_rain.shape[1], np.float32(factor**2)
    sums, wet_sums = np.empty(width, np.float32), np.empty(width, np.float32)
    squares, maxima = np.empty(width, np.float32), np.empty(width, np.float32)
    for row in range(len(coarse)):
        sums[:], wet_sums[:], squares[:], maxima[:] = 0, 0, 0, -np.inf
        for line in sqrt_rain[row * factor : (row + 1) * factor]:
            for x in range(width):
                positive = line[x] if line[x] > 0 else np.float32(0)
                sums[x] += line[x]
                wet_sums[x] += positive
                squares[x] += positive * positive
                maxima[x] = line[x] if line[x] > maxima[x] else maxima[x]
        for column in range(coarse.shape[1]):
            total = wet = square = np.float32(0)
            maximum = np.float32(-np.inf)
            for x in range(np.uint64(column * factor), np.uint64((column + 1) * factor)):
                total, wet, square = total + sums[x], wet + wet_sums[x], square + squares[x]
                maximum = max(maximum, maxima[x])
            target = np.sqrt(coarse[row, column])
            if target == 0:
                shifts[row, column] = -max(maximum, np.float32(0))
            elif target > 0 and square == 0:
                shifts[row, column] = target - maximum
            elif target > 0:
                norm = np.sqrt(square / area)
                # The norm is convex, so both estimates overshoot and the smaller one is closer.
                shifts[row, column] = min(
                    (target - norm) * norm * area / wet, target - total / area
                )
    return shifts


@kernel
def _square_and_scale(field: Floats, coarse: Floats, factor: int) -> None:
    """Square the positive values in place, and scale each cell exactly to its coarse mean."""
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
            # A depth so small that all its fine values are 0 is spread evenly.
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
    """Set a cell's smallest values to 0 until the others, scaled to keep the mean, reach `least`.

    A fixed threshold would put all the rain of a cell of even drizzle on the few values above it.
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
        total, low, cut = _sum_from(cell, 0.0), smallest, min(least, largest)
        for _ in range(_BISECTIONS):
            middle = (low + cut) / 2
            if middle * total < least * _sum_from(cell, middle):
                low = middle
            else:
                cut = middle
        gain = total / _sum_from(cell, cut)
        for y in range(factor):
            for x in range(factor):
                cell[y, x] = cell[y, x] * gain if cell[y, x] >= cut else 0


@helper
def _sum_from(cell: Floats, cut: float) -> float:
    """Sum the values that are at least `cut`."""
    total = 0.0
    for y in range(len(cell)):
        for x in range(len(cell)):
            total += cell[y, x] if cell[y, x] >= cut else 0
    return total
