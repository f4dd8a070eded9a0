"""From fitted parameters to one correction curve per cell."""

from typing import NamedTuple

import numpy as np

from radcop_dask.methods.flags import QualityFlag
from radcop_dask.methods.theta.parameters import Links, Parameters
from radcop_dask.methods.theta.settings import CorrectionSettings
from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.copulas import COPULAS
from radcop_dask.stats.expectation import interpolate, mean_tables, rank_mean_tables
from radcop_dask.stats.lookup import curve_nodes
from radcop_dask.stats.occurrence import weight_by_wet_probability

_PAIRS_PER_GROUP = 4096
_NEAREST_KM = 1e-3


class Curves(NamedTuple):
    """`values (node, cell)`, the largest radar amount each was fitted on, and each cell's flags."""

    values: Floats
    limit: Floats
    flags: Integers


def cell_curves(
    own: Parameters, pooled: Parameters, settings: CorrectionSettings, threshold: float
) -> Curves:
    """Return each cell's curve: from its own links, or the pooled one where it has none."""
    thin = own.is_thin
    values = _combined(own, settings, threshold)
    if thin.any():
        values[thin] = _combined(pooled, settings, threshold)
    return Curves(
        values=np.ascontiguousarray(values.T, np.float32),
        limit=np.where(thin, pooled.radar.maximum, own.radar.maximum),
        flags=np.where(thin, QualityFlag.POOLED_PARAMETERS, 0).astype(np.uint8),
    )


class PairCurves:
    """Makes the curve of every link, before volume scaling, a group of cells at a time."""

    def __init__(self, parameters: Parameters, estimator: str, threshold: float) -> None:
        self._radar, gauges, self._links = parameters
        self._estimator = estimator
        self._nodes = curve_nodes(threshold)
        self._stations = np.unique(self._links.station_index)
        neighbours = self._links.theta.shape[1]
        cells = min(len(self._links.theta), max(1, _PAIRS_PER_GROUP // neighbours))
        self._curves = np.empty((cells, neighbours, len(self._nodes)))
        make_tables = mean_tables if estimator == "mean" else rank_mean_tables
        self._tables = {
            copula: make_tables(copula, gauges.take(self._stations))
            for copula in COPULAS.values()
            if (self._links.copula_family == copula.code).any()
        }

    def groups(self) -> list[slice]:
        """Cut the cells into groups whose curves fit the processor's cache."""
        size = len(self._curves)
        return [slice(start, start + size) for start in range(0, len(self._links.theta), size)]

    def curves(self, group: slice) -> Floats:
        """Return `(cell, neighbour, node)` up to each cell's limit, and level from there on.

        A pair without a copula has 0. The array is overwritten by the next call.
        """
        cells, links = self._radar.take(group), self._links.take(group)
        amounts = np.fmin(self._nodes, cells.maximum[:, None])
        ranks = cells.log_survival(amounts)
        table_index = np.searchsorted(self._stations, links.station_index)
        curves = self._curves[: len(amounts)]
        curves[np.isnan(links.theta)] = 0
        for copula, tables in self._tables.items():
            theta = np.where(links.copula_family == copula.code, links.theta, np.nan)
            interpolate(copula, tables, table_index, theta, ranks, out=curves)
        if self._estimator == "mean":
            intercept, slope = np.nan_to_num(links.wet_intercept), np.nan_to_num(links.wet_slope)
            weight_by_wet_probability(curves, intercept, slope, amounts)
        return curves

    def growth(self, group: slice) -> Floats:
        """Return factors `(cell, node)` that carry the curves on in proportion past the limit."""
        return np.fmax(self._nodes / self._radar.maximum[group, None], 1)


def _combined(parameters: Parameters, settings: CorrectionSettings, threshold: float) -> Floats:
    """Return the weighted mean of each cell's pair curves, as `(cell, node)`."""
    links = parameters.links
    weights = _inverse_distance_weights(links, settings.idw_power)
    total = np.nansum(weights * links.total, axis=1, keepdims=True)
    if settings.method == "maximum-theta":
        links = links.strongest()
        # The most dependent gauge may stand in another climate. It gives the curve its shape,
        # and the near gauges give the total.
        weights = total / links.total if settings.estimator == "mean" else np.ones_like(total)
    if settings.estimator == "mean":
        weights = np.nan_to_num(weights * links.volume_scale)
    maker = PairCurves(parameters._replace(links=links), settings.estimator, threshold)
    combined = [
        np.einsum("ck,ckn->cn", weights[group], maker.curves(group)) * maker.growth(group)
        for group in maker.groups()
    ]
    return np.concatenate(combined)


def _inverse_distance_weights(links: Links, power: float) -> Floats:
    weights = np.maximum(links.distance.astype(np.float64), _NEAREST_KM) ** -power
    weights[np.isnan(links.theta)] = 0
    total = weights.sum(axis=1, keepdims=True)
    return weights / np.where(total > 0, total, 1)
