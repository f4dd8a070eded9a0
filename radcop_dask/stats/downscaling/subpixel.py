"""The distribution of the fine values inside a coarse cell of known depth."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from radcop_dask.stats.arrays import Floats, Integers

Quantiles = Callable[[Floats, Floats], Floats]  # From depths and levels to (depth, level).

# Quantiles of wet values are tabulated at these normal scores, which resolves both tails.
SCORES = np.linspace(-4, 4, 65)
PROBABILITIES = ndtr(SCORES)

_DENSE_SCORES = np.linspace(-6, 6, 1201)
_DENSITY = np.exp(-(_DENSE_SCORES**2) / 2) / np.exp(-(_DENSE_SCORES**2) / 2).sum()
# A table's product with these is the mean of the distribution that interpolates it.
MASSES = np.array(
    [np.interp(_DENSE_SCORES, SCORES, unit) @ _DENSITY for unit in np.eye(len(SCORES))]
)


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
        """Return the share of dry values."""
        return dry_fraction(depth, self.dry_rate, self.factor)

    def quantiles(self, depth: Floats, levels: Floats) -> Floats:
        """Return `(depth, level)` in mm for positive depths.

        Beyond the trained depths the wet values keep the nearest shape.
        """
        dry = self.dry_fraction(depth)
        scores = wet_scores(dry, levels)
        row, down = _bracket(np.log(depth)[:, None], np.log(self.depths))
        column, across = _bracket(scores, SCORES)
        shapes = np.pad(self.shapes, (0, 1), "edge")
        upper, lower = (
            shapes[r, column] * (1 - across) + shapes[r, column + 1] * across
            for r in (row, row + 1)
        )
        wet_mean = depth / (1 - dry)
        return np.where(scores > -np.inf, (upper + (lower - upper) * down) * wet_mean[:, None], 0)


def dry_fraction(depth: Floats, rate: float, factor: int) -> Floats:
    """Return `exp(rate * depth)`, except that a wet cell has at least one wet value."""
    fraction = np.minimum(np.exp(rate * depth.astype(np.float64)), 1 - factor**-2.0)
    return np.where(depth == 0, 1, fraction)


def wet_scores(dry: Floats, levels: Floats) -> Floats:
    """Return where levels lie among a cell's wet values, as `(cell, level)`; -inf if dry."""
    return ndtri(np.maximum(levels - dry[:, None], 0) / (1 - dry[:, None]))


def _bracket(values: Floats, nodes: Floats) -> tuple[Integers, Floats]:
    place = np.interp(values, nodes, np.arange(len(nodes)))
    return place.astype(np.intp), place % 1
