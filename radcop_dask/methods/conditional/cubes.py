"""The conditional method on a whole cube, as a Dask graph of the steps in `predict`."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.chunks import as_slice
from radcop_dask.methods.conditional.climatology import RadarClimatology
from radcop_dask.methods.conditional.distribution import SquaredLogistic
from radcop_dask.methods.conditional.elevation import factors_of
from radcop_dask.methods.conditional.fit import (
    ConditionalParameters,
    read_without_radar,
    theta_at_gauges,
)
from radcop_dask.methods.conditional.kriging import NUGGET, Candidates, Network
from radcop_dask.methods.conditional.networks import Series, network_of, with_totals
from radcop_dask.methods.conditional.predict import (
    LEAST_TAPER,
    AtGauges,
    BilinearWeights,
    Lattice,
    predict,
    predict_without_radar,
    screen,
    screen_without_radar,
)
from radcop_dask.methods.conditional.regression import CensoredRegression
from radcop_dask.methods.results import Cubes, QualityFlag
from radcop_dask.methods.settings import (
    MULTIPLE_THETA,
    CorrectionSettings,
    FitSettings,
    season_of_steps,
)
from radcop_dask.methods.theta.cubes import theta_cubes
from radcop_dask.methods.theta.lookup import rounded
from radcop_dask.numerics.arrays import Floats, Integers, Mask, Numbers
from radcop_dask.preprocess.collocation import BEYOND_COORDINATE
from radcop_dask.preprocess.geometry import cells_of, gauge_points, select_cells_of
from radcop_dask.preprocess.halos import box_means_of, cells_and_boxes
from radcop_dask.preprocess.spikes import Limits
from radcop_dask.qc.buddies import Buddies
from radcop_dask.qc.control import masked
from radcop_dask.qc.gauges import without_unconfirmed

_SAME_PLACE_KM = 0.05
# Over this distance, the edge of a cropped radar loses its say on the radar at a gauge beyond it.
_EDGE_RANGE_KM = 10.0


class GaugeInputs(NamedTuple):
    """The gauges, and the despiked radar in which their `row` and `column` count.

    `measured` has all stations on the steps of that radar. `totals` are the networks that are read
    less often.
    """

    radar: xr.DataArray
    measured: xr.DataArray
    totals: Sequence[xr.DataArray] = ()


class _BlockWeights(NamedTuple):
    """One block's cells on the lattice. It takes the place of a chunk in a Dask array."""

    groups: list[BilinearWeights]


class Conditioning:
    """The lazy distribution of each cell of a despiked radar, and what it is made from.

    The radar may be any part of the model's grid, and of the area and the period of `inputs`. A
    distribution is location, spread and taper weight as `(3, time, y, x)`.
    """

    def __init__(
        self,
        radar: xr.DataArray,
        inputs: GaugeInputs,
        model: xr.Dataset,
        fitted_with: FitSettings,
        *,
        qc: bool,
    ) -> None:
        self.radar, self._inputs, self._model = radar, inputs, model
        self._cells, self._fitted_with, self._qc = select_cells_of(radar, model), fitted_with, qc
        self._steps = as_slice(inputs.radar.indexes["time"].get_indexer(radar.indexes["time"]))
        self.gauges = inputs.measured.isel(time=self._steps)
        self.climatology = RadarClimatology.read(model, qc=qc)
        self.regression, spacing, nuggets = ConditionalParameters.read(model)
        self._as_fitted = network_of(model["station"], nuggets, spacing)
        self._positions = _positions_in_model(self.gauges, model)
        nuggets = np.where(self._positions < 0, NUGGET, nuggets[self._positions])
        self.network = network_of(self.gauges, nuggets, spacing)

    @cached_property
    def gauge_centres(self) -> tuple[Floats, Floats]:
        """The `y` and `x` of the gauges' cells, exactly as the model has them."""
        return self._centres_of(self.gauges)

    @cached_property
    def sqrt_values(self) -> da.Array:
        """The screened gauges as `(time, gauge, 4)`. Each chunk of time is screened once."""
        blind, others = self.climatology.is_blind(*self.gauge_centres), self.network.candidates()
        screening = self.regression, self.network, others, blind, self._outlier_test
        return _by_time(partial(_screen_block, *screening), *self._series, self._theta_at_gauges())

    @cached_property
    def distribution(self) -> da.Array:
        """The distribution given radar and gauges."""
        radar, theta = self.radar.data, self._theta
        return self._by_block(
            partial(_condition_block, regression=self.regression, network=self.network),
            *(radar, box_means_of(radar), None if theta is None else theta.rain),
            sqrt_values=self.sqrt_values,
        )

    def cubes(self, settings: CorrectionSettings) -> Cubes:
        """Derive the results from the distribution. Out of reach, theta's flags apply."""
        theta = self._theta
        fallback = np.uint16(QualityFlag.NO_THETA_MAPS) if theta is None else theta.flags
        out_of_reach = _derived(self.distribution, _is_out_of_reach, np.uint8)
        flags = out_of_reach * (fallback | np.uint16(QualityFlag.NO_GAUGE_IN_REACH))
        return _summarised(self.distribution, flags, settings)

    def cubes_without_radar(self, rain: da.Array, settings: CorrectionSettings) -> Cubes:
        """Return the results from the gauges alone where `rain` is missing, and else NaN."""
        regression, others = read_without_radar(self._model), self.network.candidates()
        screening = regression, self.network, others, self._outlier_test
        distribution = self._by_block(
            partial(_gap_block, regression=regression, network=self.network),
            rain,
            sqrt_values=_by_time(partial(_screen_gap_block, *screening), *self._series),
        )
        is_filled = _derived(distribution, _is_known, np.uint8)
        flags = is_filled * np.uint16(QualityFlag.FILLED_FROM_GAUGES)
        return _summarised(distribution, flags, settings)

    @cached_property
    def _theta(self) -> Cubes | None:
        """Multiple Theta, if the model has theta maps."""
        if "theta" not in self._cells:
            return None
        return theta_cubes(self.radar, self._cells, MULTIPLE_THETA, self._fitted_with)

    @cached_property
    def _outlier_test(self) -> tuple[Buddies, Limits] | None:
        return (Buddies.of(self.network.points), Limits.of(self.radar)) if self._qc else None

    @cached_property
    def _series(self) -> Series:
        """The gauges, their cells and boxes, in the radar's chunks of time."""
        radar, gauges, totals = self._inputs
        cell, box = cells_and_boxes(radar.data, gauges["row"].values, gauges["column"].values)
        rain, regression = da.from_array(gauges.values, cell.chunks), self.regression
        if totals:
            scales = regression.gauge_scale, regression.radar_scale
            rain = with_totals(Series(rain, cell, box), gauges, totals, scales, qc=self._qc)
        if BEYOND_COORDINATE in gauges.coords:
            ratio, km = regression.radar_scale / regression.gauge_scale, gauges[BEYOND_COORDINATE]
            estimate = partial(_radar_beyond_the_edge, km.values, ratio)
            cell, box = (da.map_blocks(estimate, s, rain, meta=rain._meta) for s in (cell, box))
        chunks = self.radar.data.chunks[0], -1
        return Series(*(series[self._steps].rechunk(chunks) for series in (rain, cell, box)))

    @cached_property
    def _weights(self) -> da.Array:
        """The cells on the lattice, placed once for each tile of the map."""
        gauge_cells, tolerance = self._centres_of(self._model), self.regression.bias_tolerance
        lattice = Lattice(self.climatology, self._as_fitted, gauge_cells, tolerance)
        y, x = (
            da.from_array(self._cells[dim].values, (chunks,))
            for dim, chunks in zip("yx", self.radar.data.chunks[1:], strict=True)
        )
        of_tile = partial(_block_weights, lattice, self.network)
        return da.blockwise(of_tile, "yx", y, "y", x, "x", meta=np.empty((0, 0)))

    def _centres_of(self, gauges: xr.DataArray | xr.Dataset) -> tuple[Floats, Floats]:
        grid = self.climatology.mean_sqrt
        rows, columns = cells_of(grid, gauges["lon"].values, gauges["lat"].values)
        return grid["y"].values[rows], grid["x"].values[columns]

    def _theta_at_gauges(self) -> da.Array:
        cell, positions, model = self._series.cell, self._positions, self._model
        if self._theta is None:
            return da.full_like(cell, np.nan)
        stored = model["gauge_curve"].transpose(..., "radar_amount", "station").values
        look_up = partial(
            theta_at_gauges,
            curves=stored[..., positions].reshape(-1, stored.shape[-2], len(positions)),
            threshold=self._fitted_with.wet_threshold,
        )
        seasons = season_of_steps(self.radar, self._fitted_with.seasons)
        season = da.from_array(seasons, cell.chunks[:1])
        estimate = da.blockwise(look_up, "tg", cell, "tg", season, "t", meta=cell._meta)
        if not (positions < 0).any():
            return estimate
        # A new gauge was not in the fit, so the theta maps in its cell already leave it out.
        theta, around = self._theta, self._inputs.radar.isel(time=self._steps)
        if around.shape != self.radar.shape:
            cells = select_cells_of(around, model)
            theta = theta_cubes(around, cells, MULTIPLE_THETA, self._fitted_with)
        rows, columns = self.gauges["row"].values, self.gauges["column"].values
        from_maps = theta.rain.vindex[:, rows, columns].T.rechunk(cell.chunks)
        if BEYOND_COORDINATE in self.gauges.coords:
            from_maps = da.where(self.gauges[BEYOND_COORDINATE].values > 0, np.nan, from_maps)
        return da.where(positions < 0, from_maps, estimate)

    def _by_block(
        self, function: Callable[..., Floats], *cubes: da.Array | None, sqrt_values: da.Array
    ) -> da.Array:
        """Map a function that gives distributions, and apply the model's factors for height."""
        distribution = da.blockwise(
            function,
            "ptyx",
            *(each for cube in cubes for each in (cube, None if cube is None else "tyx")),
            *(sqrt_values, "tgv", self._weights, "yx"),
            new_axes={"p": 3},
            concatenate=False,
            meta=np.empty((0, 0, 0, 0), np.float32),
        )
        if (factors := factors_of(self._cells, self.radar)) is None:
            return distribution
        return da.map_blocks(_scaled, distribution, factors, meta=distribution._meta)


def _by_time(function: Callable[..., Floats], *series: da.Array) -> da.Array:
    """Map a function that screens gauges."""
    indexed = (argument for each in series for argument in (each, "tg"))
    meta = np.empty((0, 0, 0), np.float32)
    return da.blockwise(function, "tgv", *indexed, new_axes={"v": 4}, meta=meta)


def _derived(
    distribution: da.Array, function: Callable[[Floats], Numbers], dtype: type = np.float32
) -> da.Array:
    meta: Numbers = np.empty((0, 0, 0), dtype)
    of_block = partial(_of_only_block, function)
    return da.blockwise(of_block, "tyx", distribution, "ptyx", concatenate=False, meta=meta)


def _summarised(distribution: da.Array, flags: da.Array, settings: CorrectionSettings) -> Cubes:
    derived = partial(_derived, distribution)
    return Cubes(
        flags=flags,
        rain=derived(_mean),
        quantiles=[derived(partial(_quantile, level)) for level in settings.quantiles],
        exceedances=[derived(partial(_exceedance, rain)) for rain in settings.thresholds],
    )


def _positions_in_model(gauges: xr.DataArray, model: xr.Dataset) -> Integers:
    """Return each gauge's position in the model, or -1 for one that is new or has moved."""
    positions = model.indexes["station"].get_indexer(gauges.indexes["station"])
    moved = np.linalg.norm(gauge_points(gauges) - gauge_points(model["station"])[positions], axis=1)
    return np.where(moved < _SAME_PLACE_KM, positions, -1)


def _radar_beyond_the_edge(km: Floats, ratio: float, edge: Floats, rain: Floats) -> Floats:
    """Estimate the radar at gauges around a cropped cube, from its edge and their own rain."""
    own, share = np.sqrt(ratio * rain), np.exp(-km / _EDGE_RANGE_KM)
    estimate = (own + share * np.nan_to_num(np.sqrt(edge) - own)) ** 2
    return np.where(km > 0, estimate, edge).astype(np.float32)


def _screen_block(
    regression: CensoredRegression,
    network: Network,
    others: Candidates,
    blind: Mask,
    outlier_test: tuple[Buddies, Limits] | None,
    *series: Floats,
) -> Floats:
    """Leave out the high values that quality control finds unconfirmed, and screen the rest."""
    rain, cell, box, theta = series
    if outlier_test is not None:
        rain = without_unconfirmed(rain, masked(cell, blind), box, *outlier_test)
    return screen(AtGauges(rain, cell, box, theta), regression, network, others, blind).sqrt_values


def _screen_gap_block(
    regression: CensoredRegression,
    network: Network,
    others: Candidates,
    outlier_test: tuple[Buddies, Limits] | None,
    *series: Floats,
) -> Floats:
    rain, cell, box = series
    if outlier_test is not None:
        rain = without_unconfirmed(rain, cell, box, *outlier_test)
    return screen_without_radar(rain, regression, network, others).sqrt_values


def _block_weights(lattice: Lattice, network: Network, y: Floats, x: Floats) -> _BlockWeights:
    return _BlockWeights(
        lattice.bilinear_weights(np.repeat(y, len(x)), np.tile(x, len(y)), network)
    )


def _condition_block(
    cell: Floats,
    box: Floats,
    theta: Floats | None,
    sqrt_values: list[list[Floats]],
    weights: _BlockWeights,
    regression: CensoredRegression,
    network: Network,
) -> Floats:
    theta = np.full_like(cell, np.nan) if theta is None else theta
    steps = len(cell)
    radar = cell.reshape(steps, -1), box.reshape(steps, -1), theta.reshape(steps, -1)
    distribution = predict(radar, sqrt_values[0][0], weights.groups, regression, network)
    return distribution.reshape(3, *cell.shape)


def _gap_block(
    rain: Floats,
    sqrt_values: list[list[Floats]],
    weights: _BlockWeights,
    regression: CensoredRegression,
    network: Network,
) -> Floats:
    is_gap, gauges = np.isnan(rain).reshape(len(rain), -1), sqrt_values[0][0]
    distribution = predict_without_radar(is_gap, gauges, weights.groups, regression, network)
    return distribution.reshape(3, *rain.shape)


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


def _is_known(block: Floats) -> Integers:
    return (~np.isnan(block[0])).view(np.uint8)
