"""The distribution of the fine values inside a coarse cell of known depth."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from radcop_dask.stats.arrays import Floats

# Quantiles of wet values are tabulated at these normal scores, which resolves both tails.
SCORES = np.linspace(-4, 4, 65)
PROBABILITIES = ndtr(SCORES)

_DENSE_SCORES = np.linspace(-6, 6, 1201)
_DENSITY = np.exp(-(_DENSE_SCORES**2) / 2) / np.exp(-(_DENSE_SCORES**2) / 2).sum()
# A table's product with these is the mean of the distribution that interpolates it.
MASSES = np.array([np.interp(_DENSE_SCORES, SCORES, unit) @ _DENSITY for unit in np.eye(65)])


class SubPixel(NamedTuple):
    """A dry mass and wet values, which together have the coarse depth as their mean."""

    depths: Floats
    shapes: Floats  # (depth, score): quantiles of the wet values over their mean
    dry_rate: float
    factor: int

    @classmethod
    def of(cls, depths: Floats, wet_quantiles: Floats, dry_rate: float, factor: int) -> Self:
        """Take quantiles `(depth, score)` of any scale."""
        return cls(depths, wet_quantiles / (wet_quantiles @ MASSES)[:, None], dry_rate, factor)

    def dry_fraction(self, depth: Floats) -> Floats:
        """Return `exp(dry_rate * depth)`, except that a wet cell has at least one wet value."""
        fraction = np.minimum(np.exp(self.dry_rate * depth), 1 - self.factor**-2.0)
        return np.where(depth == 0, 1, fraction)

    def wet_scores(self, depth: Floats, levels: Floats) -> Floats:
        """Return where levels lie among the wet values, as `(depth, level)`; -inf if dry."""
        dry = self.dry_fraction(depth)[:, None]
        return ndtri(np.maximum(levels - dry, 0) / (1 - dry))

    def quantiles(self, depth: Floats, levels: Floats) -> Floats:
        """Return `(depth, level)` in mm for positive depths.

        Beyond the trained depths the wet values keep the nearest shape.
        """
        scores = self.wet_scores(depth, levels)
        row, down = _bracket(np.log(depth)[:, None], np.log(self.depths))
        column, across = _bracket(scores, SCORES)
        shapes = np.pad(self.shapes, (0, 1), "edge")
        upper, lower = (
            shapes[r, column] * (1 - across) + shapes[r, column + 1] * across
            for r in (row, row + 1)
        )
        wet_mean = depth / (1 - self.dry_fraction(depth))
        return np.where(scores > -np.inf, (upper + (lower - upper) * down) * wet_mean[:, None], 0)


def _bracket(values: Floats, nodes: Floats) -> tuple[np.ndarray, Floats]:
    place = np.interp(values, nodes, np.arange(len(nodes)))
    return place.astype(np.intp), place % 1
