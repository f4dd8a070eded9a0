"""Fitting a set of cells against their nearest gauges, on NumPy arrays."""

from typing import NamedTuple, Self

import numpy as np

from radcop_dask.errors import RadcopError
from radcop_dask.methods.theta.curves import PairCurves
from radcop_dask.methods.theta.parameters import Links, Parameters
from radcop_dask.methods.theta.settings import FitSettings
from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.copulas import COPULAS
from radcop_dask.stats.marginals.fitted import NO_FAMILY, FittedMarginals, fit_marginals
from radcop_dask.stats.occurrence import GaugeRecord, fit_wet_probability
from radcop_dask.stats.ranks import rank_pairs
from radcop_dask.stats.wet import WetSeries, lowest_wet, wet_series

# A cell that sees almost none of the rain would otherwise put all of it into a few steps.
_VOLUME_SCALE_LIMITS = (0.1, 10.0)
_MOST_POOLED_VALUES = 500_000


class Neighbours(NamedTuple):
    """The gauges that each cell is fitted against, as `(cell, neighbour)`."""

    station_index: Integers
    distance: Floats

    @classmethod
    def one_to_one(cls, count: int) -> Self:
        """Pair cell `i` with gauge `i` alone."""
        return cls(np.arange(count)[:, None], np.zeros((count, 1)))


def fit_gauge_marginals(gauges: Floats, settings: FitSettings) -> FittedMarginals:
    """Fit the marginals of `gauges (gauge, time)`."""
    wet = wet_series(gauges, settings.wet_threshold)
    return fit_marginals(wet, settings.marginal, settings.min_pairs)


def fit_cells(
    cells: Floats, gauges: Floats, neighbours: Neighbours, settings: FitSettings
) -> Parameters:
    """Fit `cells (cell, time)` against `gauges (gauge, time)`. Each cell's result is its own."""
    wet_cells, wet_gauges = (wet_series(s, settings.wet_threshold) for s in (cells, gauges))
    parameters = Parameters(
        radar=fit_marginals(wet_cells, settings.marginal, settings.min_pairs),
        gauges=fit_marginals(wet_gauges, settings.marginal, settings.min_pairs),
        links=_fit_copulas(wet_cells, wet_gauges, neighbours, settings),
    )
    _fit_volumes(parameters, cells, gauges, settings.wet_threshold)
    return parameters


def common_wet_steps(cells: Floats, gauges: Floats, threshold: float) -> Integers:
    """Count for each gauge the steps at which it and its own cell are wet."""
    lowest = np.float64(lowest_wet(threshold))
    return ((cells >= lowest) & (gauges >= lowest)).sum(axis=1)


def require_wet_pairs(cells: Floats, gauges: Floats, settings: FitSettings) -> None:
    """Refuse a record in which no gauge has enough common wet steps with its own cell."""
    most_pairs = common_wet_steps(cells, gauges, settings.wet_threshold).max(initial=0)
    if most_pairs < settings.min_pairs:
        raise RadcopError(
            f"too few wet pairs: at best a gauge is wet together with its cell at {most_pairs} "
            f"steps, and {settings.min_pairs} are needed; use a longer record, check the units, "
            "or lower min_pairs (--min-pairs)"
        )


def fit_pooled(cells: Floats, gauges: Floats, settings: FitSettings) -> Parameters:
    """Fit all gauges and their own cells, both `(gauge, time)`, as if they were one pair."""
    rained = cells + gauges > 0  # False where either is missing.
    stride = 1 + int(rained.sum()) // _MOST_POOLED_VALUES
    pooled = fit_cells(
        cells[rained][None, ::stride],
        gauges[rained][None, ::stride],
        Neighbours.one_to_one(1),
        settings,
    )
    if pooled.is_thin[0]:
        raise RadcopError(
            "the wet values of the radar or of the gauges are all the same, so no copula can be "
            "fitted; check that both hold rain amounts"
        )
    return pooled


def _fit_copulas(
    cells: WetSeries, gauges: WetSeries, neighbours: Neighbours, settings: FitSettings
) -> Links:
    copula = COPULAS[settings.copula]
    batches = rank_pairs(cells, gauges, neighbours.station_index, settings.min_pairs)
    fitted = [(copula.fit(pairs).theta, pairs.tau, pairs.counts) for pairs in batches]
    shape = neighbours.station_index.shape
    theta, tau, count = (
        np.concatenate(parts).reshape(shape) for parts in zip(*fitted, strict=True)
    )
    return Links(
        station_index=neighbours.station_index.astype(np.int32),
        distance=neighbours.distance.astype(np.float32),
        copula_family=np.where(np.isnan(theta), NO_FAMILY, copula.code).astype(np.int8),
        theta=theta.astype(np.float32),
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
    maker = PairCurves(parameters, "mean", threshold)
    record = GaugeRecord(gauges, threshold)
    for group in maker.groups():
        tallies = record.tally(cells[group], links.station_index[group])
        links.wet_intercept[group], links.wet_slope[group] = fit_wet_probability(tallies, threshold)
        curves = maker.curves(group)
        curves *= maker.growth(group)[:, None]
        unscaled_total = np.einsum("ckn,ckn->ck", curves, tallies.radar_wet)
        with np.errstate(divide="ignore", invalid="ignore"):
            links.volume_scale[group] = np.clip(
                tallies.gauge_total / unscaled_total, *_VOLUME_SCALE_LIMITS
            )
        whole_record = np.einsum("ckn,cn->ck", curves, tallies.cell_wet)
        links.total[group] = links.volume_scale[group] * whole_record
    for field in (links.wet_intercept, links.wet_slope, links.volume_scale, links.total):
        field[np.isnan(links.theta)] = np.nan
