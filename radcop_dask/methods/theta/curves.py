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
from radcop_dask.stats.occurrence import wet_probability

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
        make_tables = mean_tables if estimator == "mean" else rank_mean_tables
        self._tables = {
            copula: make_tables(copula, gauges.take(self._stations))
            for copula in COPULAS.values()
            if (self._links.copula_family == copula.code).any()
        }

    def groups(self) -> list[slice]:
        """Cut the cells into groups whose curves fit the processor's cache."""
        cells, neighbours = self._links.theta.shape
        size = max(1, _PAIRS_PER_GROUP // neighbours)
        return [slice(start, start + size) for start in range(0, cells, size)]

    def curves(self, group: slice) -> Floats:
        """Return `(cell, neighbour, node)`, with 0 for a pair that has no copula."""
        cells, links = self._radar.take(group), self._links.take(group)
        # Past the largest amount that a cell has seen, its curve goes on in proportion.
        amounts = np.fmin(self._nodes, cells.maximum[:, None])
        ranks = cells.log_survival(amounts)
        table_index = np.searchsorted(self._stations, links.station_index)
        curves = np.zeros((*links.theta.shape, len(self._nodes)))
        for copula, tables in self._tables.items():
            theta = np.where(links.copula_family == copula.code, links.theta, np.nan)
            curves += interpolate(copula, tables, table_index, theta, ranks)
        curves *= (self._nodes / amounts)[:, None]
        if self._estimator == "mean":
            intercept, slope = np.nan_to_num(links.wet_intercept), np.nan_to_num(links.wet_slope)
            curves *= wet_probability(intercept, slope, amounts)
        return curves


def _combined(parameters: Parameters, settings: CorrectionSettings, threshold: float) -> Floats:
    """Return the weighted mean of each cell's pair curves, as `(cell, node)`."""
    if settings.method == "maximum-theta":
        parameters = parameters._replace(links=parameters.links.strongest())
    weights = _inverse_distance_weights(parameters.links, settings.idw_power)
    if settings.estimator == "mean":
        weights *= np.nan_to_num(parameters.links.volume_scale)
    maker = PairCurves(parameters, settings.estimator, threshold)
    return np.concatenate(
        [np.einsum("ck,ckn->cn", weights[group], maker.curves(group)) for group in maker.groups()]
    )


def _inverse_distance_weights(links: Links, power: float) -> Floats:
    weights = np.maximum(links.distance.astype(np.float64), _NEAREST_KM) ** -power
    weights[np.isnan(links.theta)] = 0
    total = weights.sum(axis=1, keepdims=True)
    return weights / np.where(total > 0, total, 1)
