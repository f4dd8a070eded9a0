"""Fitting marginals and thetas on NumPy arrays: any cells against their nearest gauges.

`fit_cells` is the whole fit. `curves_at_gauges` and `estimate_held_out` apply it to the cells that
hold gauges, without the help of those gauges, for the conditional method and for validation.
"""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from radcop_dask.errors import MessagePart, RadcopError, SmallSampleWarning
from radcop_dask.methods.settings import (
    MULTIPLE_THETA,
    CorrectionSettings,
    FitSettings,
    season_of_steps,
)
from radcop_dask.methods.theta.copulas import fit_copulas
from radcop_dask.methods.theta.curves import (
    VOLUME_SCALE_LIMITS,
    CellCorrection,
    PairCurves,
    PairParameters,
    Parameters,
)
from radcop_dask.methods.theta.expectation import GaugeRecord, fit_wet_probability
from radcop_dask.methods.theta.likelihood import NO_FAMILY
from radcop_dask.methods.theta.lookup import curve_nodes
from radcop_dask.methods.theta.marginals import FittedMarginals, fit_marginals
from radcop_dask.methods.theta.prefilter import fit_arma_garch
from radcop_dask.methods.theta.ranks import rank_pairs
from radcop_dask.numerics.arrays import Floats, Integers, Mask, kernel_input, renumbered
from radcop_dask.numerics.wet import WetSeries, lowest_wet, wet_series
from radcop_dask.options import MIN_PAIRS
from radcop_dask.preprocess.collocation import Aligned, by_station
from radcop_dask.preprocess.geometry import crs_of, nearest_gauges, to_lon_lat

_MOST_POOLED_VALUES = 500_000
COMFORTABLE_PAIRS = 100

_CELLS_AT_ONCE = 160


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
        used, position = renumbered(self.station_index[cells])
        return used, type(self)(position, self.distance[cells])


def fit_cells(
    cells: Floats, gauges: Floats, neighbours: Neighbours, settings: FitSettings
) -> Parameters:
    """Fit `cells (cell, time)` against `gauges (gauge, time)`. Cells do not affect each other."""
    cells = kernel_input(cells, np.float32)
    cell_marginals, cell_values = fit_series(cells, settings)
    gauge_marginals, gauge_values = fit_series(gauges, settings)
    pairs = _fit_pairs(cell_values, gauge_values, neighbours, settings)
    # A nearly constant series has ranks, but no marginal to turn them back into rain.
    unusable = gauge_marginals.family[pairs.station_index] == NO_FAMILY
    unusable |= cell_marginals.family[:, None] == NO_FAMILY
    pairs.copula_family[unusable], pairs.theta[unusable] = NO_FAMILY, np.nan
    parameters = Parameters(cell_marginals, gauge_marginals, pairs)
    _fit_volumes(parameters, cells, gauges, settings.wet_threshold)
    return parameters


def fit_series(series: Floats, settings: FitSettings) -> tuple[FittedMarginals, WetSeries]:
    """Return the marginals of `series (series, time)`, and the values that copulas will rank."""
    wet = wet_series(series, settings.wet_threshold)
    marginals = fit_marginals(wet, settings.marginal, settings.min_pairs, settings.criterion)
    if settings.prefilter == "none":
        return marginals, wet
    filtered = fit_arma_garch(wet.samples)
    marginals.prefilter_failed[:] = filtered.failed & (marginals.family != NO_FAMILY)
    return marginals, wet._replace(values=filtered.residuals)


def _fit_pairs(
    cells: WetSeries, gauges: WetSeries, neighbours: Neighbours, settings: FitSettings
) -> PairParameters:
    """Rank each pair and fit its copula. `_fit_volumes` fills in the other fields."""
    choices = settings.copula, settings.estimation, settings.criterion
    batches = rank_pairs(cells, gauges, neighbours.station_index, settings.min_pairs)
    fitted = [(*fit_copulas(ranked, *choices), ranked.tau, ranked.counts) for ranked in batches]
    shape = neighbours.station_index.shape
    family, theta, freedom, tau, count = (
        np.concatenate(field).reshape(shape) for field in zip(*fitted, strict=True)
    )
    return PairParameters(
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
    """Fill in each pair's wet probability, and the scale at which its total equals the gauge's."""
    fitted = np.flatnonzero(~parameters.lacks_copula)
    if not len(fitted):
        return
    own = parameters.take(fitted)
    pairs, has_copula = own.pairs, ~np.isnan(own.pairs.theta)
    pair_curves, record = PairCurves(own, "mean", threshold), GaugeRecord(gauges, threshold)
    for group in pair_curves.groups():
        sums = record.pair_sums(cells, fitted[group], pairs.station_index[group])
        odds = fit_wet_probability(sums, has_copula[group], threshold)
        pairs.wet_intercept[group], pairs.wet_slope[group] = odds
        curves = pair_curves.expectations(group)
        curves *= pair_curves.growth(group)[:, None]
        unscaled_total = np.einsum("ckn,ckn->ck", curves, sums.radar_wet)
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = sums.gauge_total / unscaled_total
        pairs.volume_scale[group] = np.clip(scale, *VOLUME_SCALE_LIMITS)
        whole_record = np.einsum("ckn,cn->ck", curves, sums.cell_wet)
        pairs.total[group] = pairs.volume_scale[group] * whole_record
    for name in ("wet_intercept", "wet_slope", "volume_scale", "total"):
        getattr(parameters.pairs, name)[fitted] = np.where(has_copula, getattr(pairs, name), np.nan)


class Record(NamedTuple):
    """The gauges and their own cells as `(gauge, time)`, and the season of each step.

    It tells whether there is enough rain to fit theta maps, and gives the pooled parameters.
    """

    cells: Floats
    gauges: Floats
    season: Integers
    settings: FitSettings

    @classmethod
    def of(cls, aligned: Aligned, settings: FitSettings) -> Self:
        """Take the series out of aligned data."""
        season = season_of_steps(aligned.gauges, settings.seasons)
        return cls(
            by_station(aligned.radar_at_gauges), by_station(aligned.gauges), season, settings
        )

    def at_steps(self, steps: Mask) -> Self:
        """Keep some steps."""
        if steps.all():
            return self
        cells, gauges = self.cells[:, steps], self.gauges[:, steps]
        return self._replace(cells=cells, gauges=gauges, season=self.season[steps])

    def wet_pairs(self) -> Integers:
        """Count for each gauge the steps at which it and its own cell are wet."""
        lowest = np.float64(lowest_wet(self.settings.wet_threshold))
        return ((self.cells >= lowest) & (self.gauges >= lowest)).sum(axis=1)

    def usable(self) -> Mask:
        """Tell which gauges have a marginal, and so can be a cell's neighbour."""
        wet = wet_series(self.gauges, self.settings.wet_threshold)
        return fit_marginals(wet, "exponential", self.settings.min_pairs).family != NO_FAMILY

    def is_sufficient(self) -> bool:
        """Tell whether any gauge can be fitted against its own cell."""
        return bool((self.usable() & (self.wet_pairs() >= self.settings.min_pairs)).any())

    def season_steps(self) -> list[tuple[Mask, bool]]:
        """Return the steps to fit each season on, and whether they are its own rather than all."""
        seasons = [self.season == index for index in range(len(self.settings.seasons))]
        all_steps = np.ones(len(self.season), bool)
        own = [(steps, self.at_steps(steps).is_sufficient()) for steps in seasons]
        return [(steps if ok else all_steps, ok) for steps, ok in own] or [(all_steps, True)]

    def pooled(self) -> Parameters:
        """Fit all gauges and their cells as if they were one pair."""
        rained = (self.cells + self.gauges > 0) & self.usable()[:, None]  # Neither is missing.
        stride = 1 + int(rained.sum()) // _MOST_POOLED_VALUES
        cell, gauge = self.cells[rained][None, ::stride], self.gauges[rained][None, ::stride]
        pooled = fit_cells(cell, gauge, Neighbours.one_to_one(1), self.settings)
        if pooled.lacks_copula[0]:
            raise RadcopError(
                "the wet values of the radar or of the gauges are all the same, so no copula can "
                "be fitted; check that both hold rain amounts"
            )
        return pooled

    def shortage(self) -> tuple[MessagePart, ...]:
        """Say why a record is not sufficient."""
        most_pairs, needed = self.wet_pairs().max(initial=0), self.settings.min_pairs
        if most_pairs >= needed:
            return ("the wet values of the gauges are all the same",)
        return (
            f"too few wet pairs for theta maps: at best a gauge is wet together with its cell at "
            f"{most_pairs} steps, and ",
            MIN_PAIRS,
            f" is {needed}",
        )

    def warn_if_few_pairs(self) -> None:
        """Warn where the typical gauge is seldom wet together with its own cell."""
        has_data = ~np.isnan(self.cells + self.gauges).all(axis=1)
        seasons = [self.at_steps(steps) for steps, _ in self.season_steps()]
        typical = min(np.median(season.wet_pairs()[has_data]) for season in seasons)
        if typical < COMFORTABLE_PAIRS:
            when = " of a season" if self.settings.seasons else ""
            message = (
                f"a typical gauge is wet together with its cell at only {typical:.0f} steps{when}; "
                f"below {COMFORTABLE_PAIRS}, theta is noisy, and Maximum Theta may pick a gauge by "
                "chance"
            )
            warnings.warn(message, SmallSampleWarning, stacklevel=3)


def neighbours_of(cells: Aligned, gauges: Aligned, usable: Mask, count: int) -> Neighbours:
    """Return the nearest usable ones of `gauges`, for the cells that hold the gauges of `cells`."""
    y, x = cells.centres
    lon, lat = (gauges.gauges[name].values[usable] for name in ("lon", "lat"))
    nearest, distance = nearest_gauges(*to_lon_lat(crs_of(cells.radar), x, y), lon, lat, count)
    return Neighbours(np.flatnonzero(usable)[nearest], distance)


def curves_at_gauges(aligned: Aligned, record: Record) -> Floats:
    """Return Multiple Theta in each gauge's cell, without that gauge, as `(season, node, gauge)`.

    With its own gauge a curve would look better at the gauges than it is anywhere else.
    """
    settings = record.settings
    neighbours = neighbours_of(aligned, aligned, record.usable(), settings.neighbours)
    is_own = neighbours.station_index == np.arange(len(record.gauges))[:, None]
    # Cells near each other share their gauges, so each group needs only a few of those.
    by_place = KDTree(np.transpose(aligned.centres)).indices
    groups = np.array_split(by_place, math.ceil(len(by_place) / _CELLS_AT_ONCE))
    seasons = record.season_steps()
    curves = np.empty(
        (len(seasons), len(curve_nodes(settings.wet_threshold)), len(by_place)), np.float32
    )
    for of_season, (steps, _) in zip(curves, seasons, strict=True):
        season = record.at_steps(steps)
        pooled = season.pooled()
        for group in groups:
            used, numbered = neighbours.of_cells(group)
            own = fit_cells(season.cells[group], season.gauges[used], numbered, settings)
            own.pairs.theta[is_own[group]] = np.nan
            own.pairs.copula_family[is_own[group]] = NO_FAMILY
            correction = CellCorrection(own, pooled, MULTIPLE_THETA, settings.wet_threshold)
            of_season[:, group] = correction.curves()[0]
    return curves


def estimate_held_out(
    training: Aligned,
    record: Record,
    past: Aligned,
    cells: Aligned,
    corrections: Sequence[CorrectionSettings],
) -> Floats:
    """Fit the held-out cells on their `past`, and correct them as `(correction, time, cell)`.

    `record` is that of the `training` gauges. If it is not sufficient, the result is all NaN.
    """
    settings, radar = record.settings, cells.radar_at_gauges
    estimates = np.full((len(corrections), *radar.shape), np.nan, np.float32)
    if not record.is_sufficient():
        return estimates
    neighbours = neighbours_of(past, training, record.usable(), settings.neighbours)
    stamps = radar["time"].values.view(np.int64)
    season = season_of_steps(radar, settings.seasons)
    for index, (steps, _) in enumerate(record.season_steps()):
        if not (now := season == index).any():
            continue
        fitted_on = record.at_steps(steps)
        own = fit_cells(
            by_station(past.radar_at_gauges)[:, steps], fitted_on.gauges, neighbours, settings
        )
        pooled = fitted_on.pooled()
        for estimate, options in zip(estimates, corrections, strict=True):
            correction = CellCorrection(own, pooled, options, settings.wet_threshold)
            estimate[now] = correction.apply(radar.values[now], stamps[now], *cells.centres)
    return estimates
