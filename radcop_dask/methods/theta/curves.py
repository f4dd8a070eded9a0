"""The curve from radar amount to gauge amount of each pair, at the look-up's nodes."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from radcop_dask.methods.theta.parameters import Parameters
from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.conditional_draws import add_quantiles
from radcop_dask.stats.copulas import Copula
from radcop_dask.stats.copulas.fitted import components
from radcop_dask.stats.expectation import add_expectations, mean_tables, rank_mean_tables
from radcop_dask.stats.lookup import curve_nodes
from radcop_dask.stats.occurrence import weight_by_wet_probability
from radcop_dask.stats.rank_grid import GridPoints, columns_of, gauge_amounts, rows_of

_PAIRS_PER_GROUP = 4096


class PairCurves:
    """Makes curves `(cell, neighbour, node)`, a group of cells at a time.

    They are not yet scaled by volume, are level past each cell's limit, and are 0 for a pair
    without a copula.
    """

    def __init__(self, parameters: Parameters, estimator: str, threshold: float) -> None:
        self._radar, gauges, self._links = parameters
        self._estimator = estimator
        self._nodes = curve_nodes(threshold)
        self._stations = np.unique(self._links.station_index)
        self._components = dict(
            components(self._links.copula_family, self._links.degrees_of_freedom)
        )
        neighbours = self._links.theta.shape[1]
        cells = min(len(self._links.theta), max(1, _PAIRS_PER_GROUP // neighbours))
        self._scratch = np.empty((cells, neighbours, len(self._nodes)))
        self.amounts = gauge_amounts(gauges.take(self._stations))

    def groups(self) -> list[slice]:
        """Cut the cells into groups whose curves fit the processor's cache."""
        size = len(self._scratch)
        return [slice(start, start + size) for start in range(0, len(self._links.theta), size)]

    def points(self, group: slice) -> Iterator[tuple[Copula, GridPoints]]:
        """Yield each copula in use, with the places of the group's pairs on its grid."""
        links = self._links.take(group)
        gauge = np.ascontiguousarray(np.searchsorted(self._stations, links.station_index))
        columns = columns_of(self._radar.take(group).log_survival(self._radar_amounts(group)))
        for copula, weight in self._components.items():
            weights, rows = np.ascontiguousarray(weight[group]), rows_of(copula, links.theta)
            yield copula, GridPoints(gauge, weights, rows, columns)

    def expectations(self, group: slice) -> Floats:
        """Return the estimator's curves, in an array that the next call overwrites."""
        curves = self._scratch[: len(self._links.theta[group])]
        curves[:] = 0
        for copula, points in self.points(group):
            add_expectations(self._tables[copula], points, curves)
        return self._times_wet_probability(curves, group)

    def quantiles(self, group: slice, level: float) -> Floats:
        """Return one quantile of the distribution that the estimator is taken from."""
        wet = self.wet_probability(group)
        curves = np.zeros(wet.shape)
        among_wet = 1 - (1 - level) / wet
        for copula, points in self.points(group):
            add_quantiles(copula, self.amounts, points, among_wet, curves)
        return np.maximum.accumulate(curves, axis=-1)

    def wet_probability(self, group: slice) -> Floats:
        """Return the probability that the gauge is wet, which `rank-mean` takes to be 1."""
        ones = np.ones((*self._links.theta[group].shape, len(self._nodes)))
        return self._times_wet_probability(ones, group)

    def growth(self, group: slice) -> Floats:
        """Return factors `(cell, node)` that carry the curves on in proportion past the limit."""
        return self._nodes / self._radar_amounts(group)

    def _radar_amounts(self, group: slice) -> Floats:
        return np.fmin(self._nodes, self._radar.maximum[group, None])

    def _times_wet_probability(self, curves: Floats, group: slice) -> Floats:
        if self._estimator == "mean":
            links = self._links.take(group)
            intercept, slope = np.nan_to_num(links.wet_intercept), np.nan_to_num(links.wet_slope)
            weight_by_wet_probability(curves, intercept, slope, self._radar_amounts(group))
        return curves

    @cached_property
    def _tables(self) -> dict[Copula, Floats]:
        make_tables = mean_tables if self._estimator == "mean" else rank_mean_tables
        return {copula: make_tables(copula, self.amounts) for copula in self._components}
