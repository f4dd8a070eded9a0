"""The conditional method on a whole cube, as a Dask graph of the steps in `predict`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.methods.conditional.climatology import RadarClimatology
from radcop_dask.methods.conditional.distribution import SquaredLogistic
from radcop_dask.methods.conditional.fit import ConditionalParameters, theta_at_gauges
from radcop_dask.methods.conditional.kriging import NUGGET, Candidates, Network
from radcop_dask.methods.conditional.predict import (
    AtGauges,
    BilinearWeights,
    Lattice,
    predict,
    screen,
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
from radcop_dask.preprocess.collocation import on_times
from radcop_dask.preprocess.geometry import cells_of, gauge_points, select_cells_of
from radcop_dask.preprocess.halos import cells_and_boxes
from radcop_dask.preprocess.spikes import Limits
from radcop_dask.preprocess.sums import box_mean
from radcop_dask.qc.buddies import Buddies
from radcop_dask.qc.control import masked
from radcop_dask.qc.gauges import without_unconfirmed

_LEAST_TAPER = 0.5  # A cell with a lower taper weight is flagged as out of the gauges' reach.
_SAME_PLACE_KM = 0.05


class ConditionalInputs(NamedTuple):
    """The radar, its gauges with their `row` and `column`, and Multiple Theta if there are maps.

    `y` and `x` are the radar's cell centres exactly as the model has them.
    """

    radar: xr.DataArray
    gauges: xr.DataArray
    theta: Cubes | None
    y: Floats
    x: Floats

    @property
    def gauge_centres(self) -> tuple[Floats, Floats]:
        """The `y` and `x` of the gauges' cells."""
        return self.y[self.gauges["row"].values], self.x[self.gauges["column"].values]


class Conditioned(NamedTuple):
    """Each cell's distribution and what it was made from, for an ensemble to draw on.

    `distribution` is location, spread and taper weight as `(3, time, y, x)`, and `sqrt_values` are
    the screened gauges as `(time, gauge, 4)`. Both are lazy.
    """

    distribution: da.Array
    sqrt_values: da.Array
    regression: CensoredRegression
    network: Network
    climatology: RadarClimatology
    inputs: ConditionalInputs


class _BlockWeights(NamedTuple):
    """One block's cells on the lattice. It takes the place of a chunk in a Dask array."""

    groups: list[BilinearWeights]


def conditional_cubes(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    model: xr.Dataset,
    settings: CorrectionSettings,
    fitted_with: FitSettings,
) -> tuple[Cubes, Conditioned]:
    """Return the lazy mean, flags, quantiles and probabilities, and the distribution behind them.

    `radar` may cover a part of the model's grid. `gauges` have their `row` and `column` in it.
    """
    cells = select_cells_of(radar, model)
    theta = theta_cubes(radar, cells, MULTIPLE_THETA, fitted_with) if "theta" in cells else None
    y, x = cells["y"].values, cells["x"].values
    inputs = ConditionalInputs(radar, on_times(gauges, radar), theta, y, x)
    conditioned = _condition(inputs, model, fitted_with, qc=settings.qc)
    return _summarise(conditioned, settings), conditioned


def _condition(
    inputs: ConditionalInputs, model: xr.Dataset, fitted_with: FitSettings, *, qc: bool
) -> Conditioned:
    """Build the graph of each cell's distribution."""
    radar, theta = inputs.radar.data, inputs.theta
    regression, spacing, nuggets = ConditionalParameters.read(model)
    climatology = RadarClimatology.read(model, qc=qc)
    fitted = Network(gauge_points(model["station"]), nuggets, spacing)
    positions = _positions_in_model(inputs.gauges, model)
    nuggets = np.where(positions < 0, NUGGET, nuggets[positions])
    network = Network(gauge_points(inputs.gauges), nuggets, spacing)

    # The gauges are screened once for each chunk of time.
    blind = climatology.is_blind(*inputs.gauge_centres)
    outlier_test = (Buddies.of(network.points), Limits.of(inputs.radar)) if qc else None
    at_gauges = _at_gauges(inputs, model, positions, fitted_with)
    sqrt_values = da.blockwise(
        partial(_screen_block, regression, network, network.candidates(), blind, outlier_test),
        "tgv",
        *(argument for series in at_gauges for argument in (series, "tg")),
        new_axes={"v": 4},
        meta=np.empty((0, 0, 0), np.float32),
    )

    # The cells are placed on the lattice once for each tile of the map.
    rows, columns = cells_of(climatology.mean_sqrt, model["lon"].values, model["lat"].values)
    gauge_cells = model["y"].values[rows], model["x"].values[columns]
    lattice = Lattice(climatology, fitted, gauge_cells, regression.bias_tolerance)
    y, x = da.from_array(inputs.y, (radar.chunks[1],)), da.from_array(inputs.x, (radar.chunks[2],))
    of_tile = partial(_block_weights, lattice, network)
    weights = da.blockwise(of_tile, "yx", y, "y", x, "x", meta=np.empty((0, 0)))

    halo = {axis: int(blocks > 1) for axis, blocks in enumerate(radar.numblocks) if axis}
    box = da.map_overlap(box_mean, radar, depth=halo, boundary="none", meta=radar._meta)
    distribution = da.blockwise(
        partial(_condition_block, regression=regression, network=network),
        "ptyx",
        *(radar, "tyx", box.rechunk(radar.chunks), "tyx"),
        *((None, None) if theta is None else (theta.rain, "tyx")),
        *(sqrt_values, "tgv", weights, "yx"),
        new_axes={"p": 3},
        concatenate=False,
        meta=np.empty((0, 0, 0, 0), np.float32),
    )
    return Conditioned(distribution, sqrt_values, regression, network, climatology, inputs)


def _summarise(conditioned: Conditioned, settings: CorrectionSettings) -> Cubes:
    """Derive the results from the distribution. Out of the gauges' reach, theta's flags apply."""
    distribution, theta = conditioned.distribution, conditioned.inputs.theta

    def derived(function: Callable[[Floats], Numbers], dtype: type = np.float32) -> da.Array:
        meta: Numbers = np.empty((0, 0, 0), dtype)
        of_block = partial(_of_only_block, function)
        return da.blockwise(of_block, "tyx", distribution, "ptyx", concatenate=False, meta=meta)

    fallback = np.uint16(QualityFlag.NO_THETA_MAPS) if theta is None else theta.flags
    out_of_reach = derived(_is_out_of_reach, np.uint8)
    return Cubes(
        flags=out_of_reach * (fallback | np.uint16(QualityFlag.NO_GAUGE_IN_REACH)),
        rain=derived(_mean),
        quantiles=[derived(partial(_quantile, level)) for level in settings.quantiles],
        exceedances=[derived(partial(_exceedance, rain)) for rain in settings.thresholds],
    )


def _positions_in_model(gauges: xr.DataArray, model: xr.Dataset) -> Integers:
    """Return each gauge's position in the model, or -1 for one that is new or has moved."""
    positions = model.indexes["station"].get_indexer(gauges.indexes["station"])
    moved = np.linalg.norm(gauge_points(gauges) - gauge_points(model["station"])[positions], axis=1)
    return np.where(moved < _SAME_PLACE_KM, positions, -1)


def _at_gauges(
    inputs: ConditionalInputs, model: xr.Dataset, positions: Integers, fitted_with: FitSettings
) -> list[da.Array]:
    """Return the fields of `AtGauges`, lazily and in the radar's chunks of time."""
    radar, gauges, theta, *_ = inputs
    rows, columns = gauges["row"].values, gauges["column"].values
    cell, box = cells_and_boxes(radar.data, rows, columns)
    measured = [da.from_array(gauges.values, cell.chunks), cell, box]
    if theta is None:
        return [*measured, da.full_like(cell, np.nan)]
    stored = model["gauge_curve"].transpose(..., "radar_amount", "station").values[..., positions]
    look_up = partial(
        theta_at_gauges,
        curves=stored.reshape(-1, *stored.shape[-2:]),
        threshold=fitted_with.wet_threshold,
    )
    season = da.from_array(season_of_steps(radar, fitted_with.seasons), cell.chunks[:1])
    estimate = da.blockwise(look_up, "tg", cell, "tg", season, "t", meta=cell._meta)
    # A new gauge was not in the fit, so the theta maps in its cell already leave it out.
    if (positions < 0).any():
        from_maps = theta.rain.vindex[:, rows, columns].T.rechunk(cell.chunks)
        estimate = da.where(positions < 0, from_maps, estimate)
    return [*measured, estimate]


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
    return (block[2] < _LEAST_TAPER).view(np.uint8)
