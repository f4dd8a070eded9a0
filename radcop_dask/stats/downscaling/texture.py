"""The random rank field, which says where in a coarse cell the high and low quantiles fall."""

from typing import NamedTuple

import numpy as np

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.compiled import kernel
from radcop_dask.stats.noise import noise_key, smooth_noise, uniform_noise

_OFF_GRID = 0.93  # Keeps the noise's lattice from lining up with the coarse cells.
_INDEPENDENT = 4.0  # Smooth noise is uncorrelated from this distance on.


class Draw(NamedTuple):
    """Which random numbers a map takes: its step and first coarse cell count from fixed origins."""

    seed: int
    member: int
    step: int
    row: int = 0
    column: int = 0


class Texture(NamedTuple):
    """A sum of noises, one for each of `noise_scales`, and the depth at which rain sets in."""

    weights: Floats
    persistence: float  # The smooth noises' correlation from one step to the next.
    detection_limit: float = 0.0  # In mm.

    def scores(self, draw: Draw, shape: tuple[int, ...], factor: int) -> Floats:
        """Return the field on a fine map, as normal scores."""
        rows = draw.row * factor + np.arange(shape[0])
        columns = draw.column * factor + np.arange(shape[1])
        # The noise's correlation is close to 2**-distance².
        pace = np.sqrt(-np.log2(self.persistence)) if self.persistence > 0 else _INDEPENDENT
        total = np.zeros(shape, np.float32)
        for scale, weight in zip(noise_scales(factor), self.weights, strict=True):
            if weight == 0:
                continue
            key = noise_key(draw.seed, f"downscaling/{draw.member}/{scale:g}")
            if scale == 0:
                uniform = uniform_noise(key, np.array([draw.step]), rows, columns)[0]
                noise = np.log((uniform + np.float32(2**-24)) / (1 - uniform))
                _standardise_cells(noise, factor)
            else:
                places = (axis[None] / (scale * _OFF_GRID) for axis in (rows, columns))
                noise = smooth_noise(key, np.array([draw.step * pace]), *places)[0]
            noise *= np.float32(weight)
            total += noise
        return total


def noise_scales(factor: int) -> Floats:
    """Return correlation lengths in fine cells: 0, then octaves up to half a coarse cell."""
    octaves = max(int(np.log2(factor / 1.5)), 1)
    return np.array([0, *(factor / 2 ** np.arange(octaves, 0, -1))])


@kernel
def _standardise_cells(white: Floats, factor: int) -> None:
    """Give each coarse cell's noise the mean 0 and the variance 1.

    A cell of few values then gets its distribution's spread, and not a chance sample's. White noise
    has no continuity that this could break at the borders.
    """
    for top in range(0, white.shape[0], factor):
        for left in range(0, white.shape[1], factor):
            rows = range(np.uint64(top), np.uint64(top + factor))
            columns = range(np.uint64(left), np.uint64(left + factor))
            total = squares = 0.0
            for y in rows:
                for x in columns:
                    value = np.float64(white[y, x])
                    total, squares = total + value, squares + value * value
            mean = total / factor**2
            gain = 1 / np.sqrt(max(squares / factor**2 - mean**2, 1e-12))
            for y in rows:
                for x in columns:
                    white[y, x] = (white[y, x] - mean) * gain
