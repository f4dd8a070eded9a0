"""What a fit finds out about a set of cells, as plain arrays."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers, Mask, Numbers
from radcop_dask.stats.marginals.fitted import FittedMarginals


class Links(NamedTuple):
    """Each cell's ties to its nearest gauges, as `(cell, neighbour)`, in the stored types.

    A pair with too few common wet steps has NaN for theta and no copula family.
    """

    station_index: Integers
    distance: Floats
    copula_family: Integers
    theta: Floats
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
