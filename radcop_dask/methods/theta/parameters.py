"""What a fit finds out about a set of cells, as plain arrays."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers, Mask, Numbers
from radcop_dask.stats.marginals.fitted import FittedMarginals

# A cell that sees almost none of the rain would otherwise put all of it into a few steps.
VOLUME_SCALE_LIMITS = (0.1, 10.0)


class Links(NamedTuple):
    """Each cell's ties to its nearest gauges, as `(cell, neighbour)`, in the stored types.

    A pair with too few common wet steps has NaN for theta and no copula family.
    """

    station_index: Integers
    distance: Floats
    copula_family: Integers
    theta: Floats
    degrees_of_freedom: Floats
    tau: Floats
    pair_count: Integers
    wet_intercept: Floats
    wet_slope: Floats
    volume_scale: Floats
    total: Floats

    def transformed(self, function: Callable[[Numbers], Numbers]) -> Self:
        """Apply a function to every field."""
        return type(self)(*map(function, self))

    def take(self, cells: Integers | slice) -> Self:
        """Select cells."""
        return self.transformed(lambda field: field[cells])

    def strongest(self) -> Self:
        """Keep each cell's link with the largest theta; among equals, the nearest."""
        best = np.nan_to_num(self.theta, nan=-np.inf).argmax(axis=1, keepdims=True)
        return self.transformed(lambda field: np.take_along_axis(field, best, axis=1))


class Parameters(NamedTuple):
    """The marginals of cells and gauges, and the links between them."""

    radar: FittedMarginals
    gauges: FittedMarginals
    links: Links

    @property
    def is_thin(self) -> Mask:
        """Which cells have no copula with any gauge."""
        return np.asarray(np.isnan(self.links.theta).all(axis=1))

    def with_pooled(self, pooled: Self) -> Self:
        """Give each thin cell the pooled marginal, and the pooled pair as its only link."""
        thin = self.is_thin
        if not thin.any():
            return self
        first_link = thin[:, None] & (np.arange(self.links.theta.shape[1]) == 0)
        link = pooled.links._replace(station_index=np.array(len(self.gauges.family)))
        return type(self)(
            FittedMarginals(*map(partial(_substitute, thin), self.radar, pooled.radar)),
            FittedMarginals(*map(_append, self.gauges, pooled.gauges)),
            Links(*map(partial(_substitute, first_link), self.links, link)),
        )


def _substitute(where: Mask, own: Numbers, other: Numbers) -> Numbers:
    return np.where(where, other.astype(own.dtype), own)


def _append(own: Numbers, other: Numbers) -> Numbers:
    return np.append(own, other.astype(own.dtype))
