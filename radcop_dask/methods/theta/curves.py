"""From fitted pairs to correction curves: Maximum Theta and Multiple Theta on NumPy arrays.

`Parameters` holds what a fit found for a set of cells. `PairCurves` gives each pair's curve from
radar amount to gauge amount, at the look-up's nodes. `CellCorrection` combines a cell's curves.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from radcop_dask.methods.results import QualityFlag
from radcop_dask.methods.settings import CorrectionSettings
from radcop_dask.methods.theta.copulas import Copula, components
from radcop_dask.methods.theta.expectation import (
    GridPoints,
    add_expectations,
    add_means_of_draws,
    add_quantiles,
    columns_of,
    expectation_tables,
    gauge_amounts,
    rows_of,
    weight_by_wet_probability,
)
from radcop_dask.methods.theta.lookup import apply_curves, curve_nodes, rounded
from radcop_dask.methods.theta.marginals import FittedMarginals
from radcop_dask.numerics.arrays import Floats, Integers, Mask, Numbers, renumbered
from radcop_dask.numerics.random import keys_at, noise_key
from radcop_dask.numerics.wet import lowest_wet

# A cell that sees almost none of the rain would otherwise put all of it into a few steps.
VOLUME_SCALE_LIMITS = (0.1, 10.0)

_PAIRS_PER_GROUP = 4096

_NEAREST_KM = 1e-3


class PairParameters(NamedTuple):
    """Each cell's pairs with its nearest gauges, as `(cell, neighbour)`, in the stored types.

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
        """Keep each cell's pair with the largest theta; among equals, the nearest."""
        best = np.nan_to_num(self.theta, nan=-np.inf).argmax(axis=1, keepdims=True)
        return self.transformed(lambda field: np.take_along_axis(field, best, axis=1))


class Parameters(NamedTuple):
    """The marginals of cells and gauges, and the parameters of their pairs."""

    radar: FittedMarginals
    gauges: FittedMarginals
    pairs: PairParameters

    @property
    def lacks_copula(self) -> Mask:
        """Which cells have no copula with any gauge."""
        return np.asarray(np.isnan(self.pairs.theta).all(axis=1))

    def take(self, cells: Integers) -> Self:
        """Select cells."""
        return self._replace(radar=self.radar.take(cells), pairs=self.pairs.take(cells))

    def with_pooled(self, pooled: Self) -> Self:
        """Give each cell without a copula the pooled marginal, and the pooled pair alone."""
        is_pooled = self.lacks_copula
        if not is_pooled.any():
            return self
        first_pair = is_pooled[:, None] & (np.arange(self.pairs.theta.shape[1]) == 0)
        pair = pooled.pairs._replace(station_index=np.array(len(self.gauges.family)))
        return type(self)(
            FittedMarginals(*map(partial(_substitute, is_pooled), self.radar, pooled.radar)),
            FittedMarginals(*map(_append, self.gauges, pooled.gauges)),
            PairParameters(*map(partial(_substitute, first_pair), self.pairs, pair)),
        )


class PairCurves:
    """Makes curves `(cell, neighbour, node)`, a group of cells at a time.

    They are not yet scaled by volume, are constant past each cell's limit, and are 0 for a pair
    without a copula.
    """

    def __init__(self, parameters: Parameters, estimator: str, threshold: float) -> None:
        self._radar, gauges, self._pairs = parameters
        self._estimator = estimator
        self._nodes = curve_nodes(threshold)
        stations, self._gauge = renumbered(self._pairs.station_index)
        self._components = dict(
            components(self._pairs.copula_family, self._pairs.degrees_of_freedom)
        )
        neighbours = self._pairs.theta.shape[1]
        cells = min(len(self._pairs.theta), max(1, _PAIRS_PER_GROUP // neighbours))
        self._scratch = np.empty((cells, neighbours, len(self._nodes)))
        self.amounts = gauge_amounts(gauges.take(stations))

    def groups(self) -> list[slice]:
        """Cut the cells into groups whose curves fit the processor's cache."""
        size = len(self._scratch)
        return [slice(start, start + size) for start in range(0, len(self._pairs.theta), size)]

    def points(self, group: slice) -> Iterator[tuple[Copula, GridPoints]]:
        """Yield each copula in use, with the places of the group's pairs on its grid."""
        theta, gauge = self._pairs.theta[group], np.ascontiguousarray(self._gauge[group])
        columns = columns_of(self._radar.take(group).log_survival(self._radar_amounts(group)))
        for copula, weight in self._components.items():
            weights, rows = np.ascontiguousarray(weight[group]), rows_of(copula, theta)
            yield copula, GridPoints(gauge, weights, rows, columns)

    def expectations(self, group: slice) -> Floats:
        """Return the estimator's curves, in an array that the next call overwrites."""
        curves = self._scratch[: len(self._pairs.theta[group])]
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
        ones = np.ones((*self._pairs.theta[group].shape, len(self._nodes)))
        return self._times_wet_probability(ones, group)

    def growth(self, group: slice) -> Floats:
        """Return factors `(cell, node)` that carry the curves on in proportion past the limit."""
        return self._nodes / self._radar_amounts(group)

    def _radar_amounts(self, group: slice) -> Floats:
        return np.fmin(self._nodes, self._radar.maximum[group, None])

    def _times_wet_probability(self, curves: Floats, group: slice) -> Floats:
        if self._estimator == "mean":
            intercept, slope = self._pairs.wet_intercept[group], self._pairs.wet_slope[group]
            weight_by_wet_probability(curves, intercept, slope, self._radar_amounts(group))
        return curves

    @cached_property
    def _tables(self) -> dict[Copula, Floats]:
        tables = partial(expectation_tables, in_rank_space=self._estimator != "mean")
        return {copula: tables(copula, self.amounts) for copula in self._components}


class CellCorrection:
    """Corrects a set of cells: each by its own pairs, or by the pooled one where it has none."""

    def __init__(
        self, own: Parameters, pooled: Parameters, settings: CorrectionSettings, threshold: float
    ) -> None:
        self._settings, self._threshold = settings, threshold
        distinct, self._among_distinct = _distinct_cells(own.lacks_copula, settings)
        own = own.take(distinct)
        parameters = own.with_pooled(pooled)
        by_distance = _inverse_distance_weights(parameters.pairs, settings.idw_power)
        pairs, self._weights = _weighted_pairs(parameters.pairs, by_distance, settings)
        self._pair_curves = PairCurves(
            parameters._replace(pairs=pairs), settings.estimator, threshold
        )
        self.limit = parameters.radar.maximum[self._among_distinct]
        at_limit = np.isin(parameters.pairs.volume_scale, np.array(VOLUME_SCALE_LIMITS, np.float32))
        is_limited = (settings.estimator == "mean") & ((by_distance * at_limit).sum(axis=1) > 0.5)
        flags = (
            own.lacks_copula * QualityFlag.POOLED_PARAMETERS.value
            + is_limited * QualityFlag.VOLUME_SCALE_LIMITED.value
            + parameters.radar.prefilter_failed * QualityFlag.PREFILTER_FAILED.value
        )
        self.flags: Integers = flags.astype(np.uint8)[self._among_distinct]

    def curves(self) -> Floats:
        """Return `(curve, node, cell)`: first the estimator's curve, then each quantile's."""
        quantiles = (
            partial(self._pair_curves.quantiles, level=q) for q in self._settings.quantiles
        )
        return np.stack(
            [self._combined(self._pair_curves.expectations), *map(self._combined, quantiles)]
        )

    def apply(self, radar: Floats, stamps: Integers, y: Floats, x: Floats) -> Floats:
        """Correct `radar (time, cell)`. Any random draws follow from its stamps and places."""
        if self._settings.draws is None:
            return apply_curves(
                radar, self._combined(self._pair_curves.expectations), self._threshold
            )
        series = np.ascontiguousarray(radar.T, np.float32)
        rain = np.where(np.isnan(series), np.nan, 0.0)
        key = noise_key(self._settings.seed, "theta draws")
        pair_curves = self._pair_curves
        for group in pair_curves.groups():
            keys = keys_at(key, y[group], x[group], stamps)
            factors = pair_curves.wet_probability(group) * pair_curves.growth(group)[:, None]
            factors *= self._weights[group, :, None]
            for copula, points in pair_curves.points(group):
                add_means_of_draws(
                    copula,
                    pair_curves.amounts,
                    points,
                    factors,
                    series[group],
                    keys,
                    rain[group],
                    lowest=lowest_wet(self._threshold),
                    draws=self._settings.draws,
                    in_rank_space=self._settings.estimator == "rank-mean",
                )
        return rounded(rain.T)

    def _combined(self, curves_of: Callable[[slice], Floats]) -> Floats:
        pair_curves = self._pair_curves
        combined = [
            np.einsum("ck,ckn->cn", self._weights[group], curves_of(group))
            * pair_curves.growth(group)
            for group in pair_curves.groups()
        ]
        by_node = np.ascontiguousarray(np.concatenate(combined).T, np.float32)
        return by_node.take(self._among_distinct, axis=1)


def _distinct_cells(is_pooled: Mask, settings: CorrectionSettings) -> tuple[Integers, Integers]:
    """Return the cells that need curves, and the place of each cell's curves among them.

    The first pooled cell stands in for all others, unless each has random draws of its own.
    """
    cells = np.arange(len(is_pooled))
    return renumbered(np.where(is_pooled & (settings.draws is None), is_pooled.argmax(), cells))


def _inverse_distance_weights(pairs: PairParameters, power: float) -> Floats:
    weights = np.maximum(pairs.distance.astype(np.float64), _NEAREST_KM) ** -power
    weights[np.isnan(pairs.theta)] = 0
    return weights / weights.sum(axis=1, keepdims=True)


def _weighted_pairs(
    pairs: PairParameters, weights: Floats, settings: CorrectionSettings
) -> tuple[PairParameters, Floats]:
    """Return the pairs that the method uses, and the factor on each one's curve."""
    if settings.method == "maximum-theta":
        total = np.nansum(weights * pairs.total, axis=1, keepdims=True)
        pairs = pairs.strongest()
        # The most dependent gauge may stand in another climate. It gives the curve its shape,
        # and the near gauges give the total.
        weights = total / pairs.total if settings.estimator == "mean" else np.ones_like(total)
    if settings.estimator == "mean":
        weights = np.nan_to_num(weights * pairs.volume_scale)
    return pairs, weights


def _substitute(where: Mask, own: Numbers, other: Numbers) -> Numbers:
    return np.where(where, other.astype(own.dtype), own)


def _append(own: Numbers, other: Numbers) -> Numbers:
    return np.append(own, other.astype(own.dtype))
