"""Fitting a set of cells against their nearest gauges, on NumPy arrays."""

from typing import NamedTuple, Self

import numpy as np

from radcop_dask.methods.settings import FitSettings
from radcop_dask.methods.theta.curves import PairCurves
from radcop_dask.methods.theta.parameters import VOLUME_SCALE_LIMITS, Links, Parameters
from radcop_dask.stats.arma_garch import fit_arma_garch
from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.copulas.fitted import fit_copulas
from radcop_dask.stats.marginals.fitted import FittedMarginals, fit_marginals
from radcop_dask.stats.occurrence import GaugeRecord, fit_wet_probability
from radcop_dask.stats.ranks import rank_pairs
from radcop_dask.stats.selection import NO_FAMILY
from radcop_dask.stats.wet import WetSeries, wet_series


class Neighbours(NamedTuple):
    """The gauges that each cell is fitted against, as `(cell, neighbour)`."""

    station_index: Integers
    distance: Floats

    @classmethod
    def one_to_one(cls, count: int) -> Self:
        """Pair cell `i` with gauge `i` alone."""
        return cls(np.arange(count)[:, None], np.zeros((count, 1)))

    def of_cells(self, cells: Integers) -> tuple[Integers, Self]:
        """Return the gauges that some cells need, and their neighbours numbered among those."""
        used, position = np.unique(self.station_index[cells], return_inverse=True)
        return used, type(self)(position.reshape(len(cells), -1), self.distance[cells])


def fit_series(series: Floats, settings: FitSettings) -> tuple[FittedMarginals, WetSeries]:
    """Return the marginals of `series (series, time)`, and the values that copulas will rank."""
    wet = wet_series(series, settings.wet_threshold)
    marginals = fit_marginals(wet, settings.marginal, settings.min_pairs, settings.criterion)
    if settings.prefilter == "none":
        return marginals, wet
    filtered = fit_arma_garch(wet.samples)
    marginals.prefilter_failed[:] = filtered.failed & (marginals.family != NO_FAMILY)
    return marginals, wet._replace(values=filtered.residuals)


def fit_cells(
    cells: Floats, gauges: Floats, neighbours: Neighbours, settings: FitSettings
) -> Parameters:
    """Fit `cells (cell, time)` against `gauges (gauge, time)`. Each cell's result is its own."""
    cell_marginals, cell_values = fit_series(cells, settings)
    gauge_marginals, gauge_values = fit_series(gauges, settings)
    links = _fit_links(cell_values, gauge_values, neighbours, settings)
    # A nearly constant series has ranks, but no marginal to turn them back into rain.
    unusable = gauge_marginals.family[links.station_index] == NO_FAMILY
    unusable |= cell_marginals.family[:, None] == NO_FAMILY
    links.copula_family[unusable], links.theta[unusable] = NO_FAMILY, np.nan
    parameters = Parameters(cell_marginals, gauge_marginals, links)
    _fit_volumes(parameters, cells, gauges, settings.wet_threshold)
    return parameters


def _fit_links(
    cells: WetSeries, gauges: WetSeries, neighbours: Neighbours, settings: FitSettings
) -> Links:
    choices = settings.copula, settings.estimation, settings.criterion
    batches = rank_pairs(cells, gauges, neighbours.station_index, settings.min_pairs)
    fitted = [(*fit_copulas(pairs, *choices), pairs.tau, pairs.counts) for pairs in batches]
    shape = neighbours.station_index.shape
    family, theta, freedom, tau, count = (
        np.concatenate(parts).reshape(shape) for parts in zip(*fitted, strict=True)
    )
    return Links(
        station_index=neighbours.station_index.astype(np.int32),
        distance=neighbours.distance.astype(np.float32),
        copula_family=family.astype(np.int8),
        theta=theta.astype(np.float32),
        degrees_of_freedom=freedom.astype(np.float32),
        tau=tau.astype(np.float32),
        pair_count=count.astype(np.int32),
        wet_intercept=np.full(shape, np.nan, np.float32),
        wet_slope=np.full(shape, np.nan, np.float32),
        volume_scale=np.full(shape, np.nan, np.float32),
        total=np.full(shape, np.nan, np.float32),
    )


def _fit_volumes(parameters: Parameters, cells: Floats, gauges: Floats, threshold: float) -> None:
    """Fill in each link's wet probability, and the scale at which its total meets the gauge's."""
    links = parameters.links
    pairs = PairCurves(parameters, "mean", threshold)
    record = GaugeRecord(gauges, threshold)
    for group in pairs.groups():
        tallies = record.tally(cells[group], links.station_index[group])
        links.wet_intercept[group], links.wet_slope[group] = fit_wet_probability(tallies, threshold)
        curves = pairs.expectations(group)
        curves *= pairs.growth(group)[:, None]
        unscaled_total = np.einsum("ckn,ckn->ck", curves, tallies.radar_wet)
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = tallies.gauge_total / unscaled_total
        links.volume_scale[group] = np.clip(scale, *VOLUME_SCALE_LIMITS)
        whole_record = np.einsum("ckn,cn->ck", curves, tallies.cell_wet)
        links.total[group] = links.volume_scale[group] * whole_record
    for field in (links.wet_intercept, links.wet_slope, links.volume_scale, links.total):
        field[np.isnan(links.theta)] = np.nan
