"""Smooth interpolation from coarse cells to fine ones."""

from typing import NamedTuple, Self

import numpy as np

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.compiled import helper, kernel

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
