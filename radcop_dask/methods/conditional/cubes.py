"""The conditional method on a whole cube, as a Dask graph of the classes in `predictors`."""

from collections.abc import Callable
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from pyproj import CRS

from radcop_dask.methods.conditional.cells import LEAST_TAPER
from radcop_dask.methods.conditional.climatology import RadarClimatology
from radcop_dask.methods.conditional.distribution import SquaredLogistic
from radcop_dask.methods.conditional.elevation import FACTOR, factors_of
from radcop_dask.methods.conditional.fit import (
    GAP_NUGGET_FACTOR,
    GAUGE_CLIMATE,
    WITH_BOTH,
    WITHOUT_GAUGES,
    WITHOUT_RADAR,
    ConditionalParameters,
    read_quantile_map,
    read_regression,
)
from radcop_dask.methods.conditional.gauge_series import GaugeSeries
from radcop_dask.methods.conditional.kriging import Network
from radcop_dask.methods.conditional.matching import Influence, QuantileMap, reach_of_gauges
from radcop_dask.methods.conditional.networks import network_of
from radcop_dask.methods.conditional.predict import (
    AtGauges,
    BilinearWeights,
    Lattice,
)
from radcop_dask.methods.conditional.predictors import (
    WithoutGauges,
    WithoutRadar,
    WithRadarAndGauges,
)
from radcop_dask.methods.results import Cubes, QualityFlag
from radcop_dask.methods.settings import MATCHED, MULTIPLE_THETA, CorrectionSettings, FitSettings
from radcop_dask.methods.theta.cubes import theta_cubes
from radcop_dask.methods.theta.lookup import rounded
from radcop_dask.numerics.arrays import Floats, Integers, Numbers
from radcop_dask.preprocess.geometry import cell_points, centres_of, crs_of, select_cells_of
from radcop_dask.preprocess.halos import box_means_of

# So many cells around a gauge in a hole, the filling wins over the values at the hole's edge.
_KEPT_CELLS = 3


class _OfTile(NamedTuple):
    """What one tile's cells need at every step. It takes the place of a chunk in a Dask array."""

    value: Any


class Conditioning:
    """The lazy distribution of each cell of a despiked radar, and the results that follow from it.

    The radar may be any part of the model's grid. Without `gauges`, the rain is conditioned on the
    radar alone. A distribution is location, spread and taper weight as `(3, time, y, x)`.
    """

    def __init__(
        self,
        radar: xr.DataArray,
        gauges: GaugeSeries | None,
        model: xr.Dataset,
        fitted_with: FitSettings,
        *,
        qc: bool,
    ) -> None:
        self.radar, self.gauges, self._model, self._fitted_with = radar, gauges, model, fitted_with
        self._cells = select_cells_of(radar, model)
        self.climatology = climatology = RadarClimatology.read(model, qc=qc)
        regression, spacing, nuggets = ConditionalParameters.read(model)
        as_fitted = network_of(model["station"], nuggets, spacing)
        fitted_cells = centres_of(climatology.mean_sqrt, model["station"])
        self._lattice = Lattice(climatology, as_fitted, fitted_cells, regression.bias_tolerance)
        self.predictor: WithRadarAndGauges
        if gauges is None:
            self._name, regression = WITHOUT_GAUGES, read_regression(model, WITHOUT_GAUGES)
            climate = model[GAUGE_CLIMATE].values
            self.predictor = WithoutGauges(regression, as_fitted, climate=climate)
        else:
            self._name, self._blind = WITH_BOTH, climatology.is_blind(*gauges.centres)
            self.predictor = WithRadarAndGauges(regression, gauges.network, self._blind)

    @cached_property
    def sqrt_values(self) -> da.Array | None:
        """The screened gauges as `(time, gauge, 4)`. Each chunk of time is screened once."""
        return self._at_gauges(partial(_screened, self.predictor), 4, self._theta)

    @cached_property
    def distribution(self) -> da.Array:
        """The distribution given the radar, and the gauges if there are any."""
        return self._predicted(self.predictor, self.sqrt_values, *self._radar_terms)

    def cubes(self, settings: CorrectionSettings, *, with_distribution: bool = False) -> Cubes:
        """Return the results. Where no gauge of the step counts, the theta maps' flags apply.

        `with_distribution` has them made from `distribution`, for a caller that needs that too.
        """
        fallback = (
            np.uint16(QualityFlag.NO_THETA_MAPS) if self._theta is None else self._theta.flags
        )
        mask = _is_known if self.gauges is None else _is_out_of_reach
        is_plain = not (settings.quantiles or settings.thresholds or FACTOR in self._cells)
        if is_plain and settings.estimator != MATCHED and not with_distribution:
            rain, masked = self._mean_and_mask(mask)
            cubes = Cubes(masked, rain)
        else:
            masked = _derived(self.distribution, mask, np.uint8)
            cubes = self._results(self._name, self.predictor, self.distribution, masked, settings)
        own = 0 if self.gauges is None else QualityFlag.NO_GAUGE_IN_REACH
        flags = da.map_blocks(_flags_where, masked, fallback, np.uint16(own), dtype=np.uint16)
        return cubes._replace(flags=flags)

    def cubes_without_radar(self, rain: da.Array, settings: CorrectionSettings) -> Cubes:
        """Return the results from the gauges alone where `rain` is missing, and else NaN."""
        regression = read_regression(self._model, WITHOUT_RADAR)
        factor = float(self._model.get(GAP_NUGGET_FACTOR, 1))
        predictor = WithoutRadar(regression, self.predictor.network.with_nuggets_times(factor))
        sqrt_values = self._at_gauges(partial(_screened, predictor), 4, None)
        distribution = self._predicted(predictor, sqrt_values, rain, None, None)
        is_filled = _derived(distribution, _is_known, np.uint8)
        flags = is_filled * np.uint16(QualityFlag.FILLED_FROM_GAUGES)
        return self._results(WITHOUT_RADAR, predictor, distribution, flags, settings)

    def kept_at_gauges(self, filling: da.Array, blended: da.Array) -> da.Array:
        """Undo the blending of a `filling` with a hole's edge around the gauges in that hole."""
        is_in_hole = self._at_gauges(_reports_without_radar, 1, None)
        influence = self._influence(_KEPT_CELLS * self._lattice.cell_km)
        indexed = (filling, "tyx"), (blended, "tyx"), (is_in_hole, "tgv"), (influence, "yx")
        return da.blockwise(
            _kept_block, "tyx", *_indexed(*indexed), concatenate=False, meta=blended._meta
        )

    def _influence(self, reach: float) -> da.Array | None:
        """Return the gauges' `Influence` on each tile."""
        if self.gauges is None:
            return None
        crs, (y, x) = crs_of(self._model), self.gauges.centres
        weigh = partial(_influence_on, crs, cell_points(crs, x, y), self.gauges.nuggets, reach)
        return self._by_tile(weigh)

    @cached_property
    def _theta(self) -> Cubes | None:
        """Multiple Theta, if the model has theta maps."""
        if "theta" not in self._cells:
            return None
        return theta_cubes(self.radar, self._cells, MULTIPLE_THETA, self._fitted_with)

    @cached_property
    def _radar_terms(self) -> tuple[da.Array, da.Array, da.Array | None]:
        radar = self.radar.data
        return radar, box_means_of(radar), None if self._theta is None else self._theta.rain

    def _mean_and_mask(self, mask: Callable[[Floats], Integers]) -> tuple[da.Array, da.Array]:
        """Return the mean and a mask of the distribution, which no task then holds as a whole."""
        radar = [(each, "tyx") for each in self._radar_terms]
        both = da.blockwise(
            partial(_mean_block, self.predictor, mask),
            "tyx",
            *_indexed((self.sqrt_values, "tgv"), (self._weights, "yx"), *radar),
            concatenate=False,
            meta=np.empty((0, 0, 0), object),
        )
        mean, masked = (
            both.map_blocks(itemgetter(index), meta=np.empty((0, 0, 0), dtype))
            for index, dtype in enumerate((np.float32, np.uint8))
        )
        return mean, masked

    @cached_property
    def _weights(self) -> da.Array:
        """The cells on the lattice."""
        return self._by_tile(partial(_on_lattice, self._lattice, self.predictor.network))

    def _by_tile(self, function: Callable[[Floats, Floats], object]) -> da.Array:
        """Call a function on each tile's `y`, as a column, and `x`, once for all steps."""
        y, x = (
            da.from_array(self._cells[dim].values, (chunks,))
            for dim, chunks in zip("yx", self.radar.data.chunks[1:], strict=True)
        )
        return da.blockwise(
            partial(_of_tile, function), "yx", y, "y", x, "x", meta=np.empty((0, 0))
        )

    def _at_gauges(
        self, function: Callable[[AtGauges], Floats], fields: int, theta: Cubes | None
    ) -> da.Array | None:
        return (
            None if self.gauges is None else self.gauges.map(function, fields, self._blind, theta)
        )

    def _predicted(
        self, predictor: WithRadarAndGauges, sqrt_values: da.Array | None, *radar: da.Array | None
    ) -> da.Array:
        """Map a predictor over the blocks, and apply the model's factors for height."""
        distribution = da.blockwise(
            partial(_predict_block, predictor),
            "ptyx",
            *_indexed((sqrt_values, "tgv"), (self._weights, "yx"), *((c, "tyx") for c in radar)),
            new_axes={"p": 3},
            concatenate=False,
            meta=np.empty((0, 0, 0, 0), np.float32),
        )
        if (factors := factors_of(self._cells, self.radar)) is None:
            return distribution
        return da.map_blocks(_scaled, distribution, factors, meta=distribution._meta)

    def _results(
        self,
        name: str,
        predictor: WithRadarAndGauges,
        distribution: da.Array,
        flags: da.Array,
        settings: CorrectionSettings,
    ) -> Cubes:
        derived = partial(_derived, distribution)
        is_matched = settings.estimator == MATCHED
        return Cubes(
            flags=flags,
            rain=self._matched(name, predictor, distribution) if is_matched else derived(_mean),
            quantiles=[derived(partial(_quantile, level)) for level in settings.quantiles],
            exceedances=[derived(partial(_exceedance, rain)) for rain in settings.thresholds],
        )

    def _matched(
        self, name: str, predictor: WithRadarAndGauges, distribution: da.Array
    ) -> da.Array:
        quantile_map, network, anchors = (
            read_quantile_map(self._model, name),
            predictor.network,
            None,
        )
        if self.gauges is not None:
            y, x = self.gauges.centres
            factors = np.ones(len(y), np.float32)
            if FACTOR in self._model:
                factors = self._model[FACTOR].values[self.climatology.indices(y, x)]
            cells = self._lattice.bilinear_weights(y, x, network)
            of_chunk = partial(predictor.anchors, cells=cells, factors=factors, by=quantile_map)
            anchors = self._at_gauges(of_chunk, 2, self._theta)
        influence = self._influence(reach_of_gauges(network.spacing, self._lattice.cell_km))
        return da.blockwise(
            partial(_matched_block, quantile_map),
            "tyx",
            *_indexed((distribution, "ptyx"), (anchors, "tgv"), (influence, "yx")),
            concatenate=False,
            meta=np.empty((0, 0, 0), np.float32),
        )


def _indexed(*arrays: tuple[da.Array | None, str]) -> list[object]:
    """List arguments for `blockwise`, which passes None on as it is."""
    return [each for array, index in arrays for each in (array, None if array is None else index)]


def _derived(
    distribution: da.Array, function: Callable[[Floats], Numbers], dtype: type = np.float32
) -> da.Array:
    meta: Numbers = np.empty((0, 0, 0), dtype)
    of_block = partial(_of_only_block, function)
    return da.blockwise(of_block, "tyx", distribution, "ptyx", concatenate=False, meta=meta)


def _of_tile(function: Callable[[Floats, Floats], object], y: Floats, x: Floats) -> _OfTile:
    return _OfTile(function(y[:, None], x))


def _on_lattice(lattice: Lattice, network: Network, y: Floats, x: Floats) -> list[BilinearWeights]:
    return lattice.bilinear_weights(y, x, network)


def _influence_on(
    crs: CRS, gauge_cells: Floats, nuggets: Floats, reach: float, y: Floats, x: Floats
) -> Influence:
    return Influence.of(cell_points(crs, *np.meshgrid(x, y)), gauge_cells, nuggets, reach)


def _reports_without_radar(at_gauges: AtGauges) -> Floats:
    return (np.isnan(at_gauges.cell) & ~np.isnan(at_gauges.rain))[..., None].astype(np.float32)


def _kept_block(
    filling: Floats, blended: Floats, is_in_hole: list[list[Floats]], influence: _OfTile
) -> Floats:
    closeness = influence.value.closeness(is_in_hole[0][0][..., 0]).reshape(filling.shape)
    return rounded(blended + closeness * np.nan_to_num(filling - blended))


def _screened(predictor: WithRadarAndGauges, at_gauges: AtGauges) -> Floats:
    return predictor.screen(at_gauges).sqrt_values


def _predict_block(
    predictor: WithRadarAndGauges,
    sqrt_values: list[list[Floats]] | None,
    weights: _OfTile,
    cell: Floats,
    *box_and_theta: Floats | None,
) -> Floats:
    own = cell.reshape(len(cell), -1)
    box, theta = (
        np.full_like(own, np.nan) if each is None else each.reshape(own.shape)
        for each in box_and_theta
    )
    gauges = np.empty((0, 0, 4), np.float32) if sqrt_values is None else sqrt_values[0][0]
    return predictor.predict((own, box, theta), gauges, weights.value).reshape(3, *cell.shape)


def _mean_block(
    predictor: WithRadarAndGauges,
    mask: Callable[[Floats], Integers],
    sqrt_values: list[list[Floats]] | None,
    weights: _OfTile,
    cell: Floats,
    *box_and_theta: Floats | None,
) -> tuple[Floats, Integers]:
    """Go group by group, so that the distribution stays in the processor's cache."""
    shape, first = (len(cell), cell[0].size), 0
    flat = [None if each is None else each.reshape(shape) for each in (cell, *box_and_theta)]
    mean, masked = np.empty(shape, np.float32), np.empty(shape, np.uint8)
    for group in weights.value:
        cells = np.s_[:, first : first + len(group.corners)]
        own: list[Any] = [None if each is None else each[cells] for each in flat]
        distribution = _predict_block(predictor, sqrt_values, _OfTile([group]), *own)
        mean[cells], masked[cells] = _mean(distribution), mask(distribution)
        first += len(group.corners)
    return mean.reshape(cell.shape), masked.reshape(cell.shape)


def _matched_block(
    quantile_map: QuantileMap,
    distribution: list[Floats],
    anchors: list[list[Floats]] | None,
    influence: _OfTile | None,
) -> Floats:
    field = quantile_map.apply(SquaredLogistic(*distribution[0][:2]))
    if anchors is None or influence is None:
        return rounded(field**2)
    rain = influence.value.meeting_gauges(field.reshape(len(field), -1), anchors[0][0])
    return rounded(rain).reshape(field.shape)


def _scaled(distribution: Floats, factors: Floats) -> Floats:
    return np.stack([*SquaredLogistic(*distribution[:2]).times(factors), distribution[2]])


def _of_only_block(function: Callable[[Floats], Numbers], blocks: list[Floats]) -> Numbers:
    """Spare Dask joining a list of one block, which would copy it."""
    return function(blocks[0])


def _mean(block: Floats) -> Floats:
    return rounded(SquaredLogistic(*block[:2]).mean())


def _quantile(level: float, block: Floats) -> Floats:
    return rounded(SquaredLogistic(*block[:2]).quantile(level))


def _exceedance(rain: float, block: Floats) -> Floats:
    return rounded(SquaredLogistic(*block[:2]).exceedance(rain))


def _is_out_of_reach(block: Floats) -> Integers:
    return (block[2] < LEAST_TAPER).view(np.uint8)


def _flags_where(mask: Integers, fallback: Integers, own: np.uint16) -> Integers:
    flags = np.bitwise_or(fallback, own, out=np.empty(mask.shape, np.uint16))
    return np.multiply(flags, mask, out=flags)


def _is_known(block: Floats) -> Integers:
    return (~np.isnan(block[0])).view(np.uint8)
