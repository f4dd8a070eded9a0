"""The conditional method on a whole cube, block by block."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.methods.conditional.climatology import RadarClimatology
from radcop_dask.methods.conditional.distribution import SquaredLogistic
from radcop_dask.methods.conditional.fit import Conditional, theta_at_gauges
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
from radcop_dask.methods.settings import CorrectionSettings, FitSettings, season_of_steps
from radcop_dask.methods.theta.lookup import rounded
from radcop_dask.numerics.arrays import Floats, Integers, Mask, Numbers
from radcop_dask.preprocess.geometry import cells_of, gauge_points
from radcop_dask.preprocess.halos import cells_and_boxes
from radcop_dask.preprocess.spikes import Limits
from radcop_dask.preprocess.sums import box_mean
from radcop_dask.qc.buddies import Buddies
from radcop_dask.qc.control import unless
from radcop_dask.qc.gauges import without_unconfirmed

_LEAST_TAPER = 0.5
_SAME_PLACE_KM = 0.05


class _BlockWeights(NamedTuple):
    """One block's cells on the lattice. It takes the place of a chunk in a Dask array."""

    parts: list[BilinearWeights]


class ConditionalInputs(NamedTuple):
    """The radar, its gauges with their `row` and `column`, and Multiple Theta if there are maps.

    `y` and `x` are the radar's cell centres exactly as the model has them.
    """

    radar: xr.DataArray
    gauges: xr.DataArray
    theta: Cubes | None
    y: Floats
    x: Floats


class Conditioned(NamedTuple):
    """Each cell's distribution, and what it was made of.

    `distribution` is location, spread and trust as `(3, time, y, x)`, and `roots` are the screened
    gauges as `(time, gauge, 4)`. Both are lazy.
    """

    distribution: da.Array
    roots: da.Array
    regression: CensoredRegression
    network: Network
    climatology: RadarClimatology
    inputs: ConditionalInputs


def condition_cube(
    inputs: ConditionalInputs,
    model: xr.Dataset,
    settings: CorrectionSettings,
    fitted_with: FitSettings,
) -> tuple[Cubes, Conditioned]:
    """Return the lazy mean, flags, quantiles and exceedance probabilities, and their source."""
    radar, theta = inputs.radar.data, inputs.theta
    regression, spacing, nuggets = Conditional.read(model)
    fitted = Network(gauge_points(model["station"]), nuggets, spacing)
    known = _known_gauges(inputs.gauges, model)
    nuggets = np.where(known < 0, NUGGET, nuggets[known])
    network = Network(gauge_points(inputs.gauges), nuggets, spacing)
    climatology, gauges = RadarClimatology.read(model, qc=settings.qc), inputs.gauges
    blind = climatology.is_blind(inputs.y[gauges["row"].values], inputs.x[gauges["column"].values])
    judge = (Buddies.of(network.points), Limits.of(inputs.radar)) if settings.qc else None
    roots = da.blockwise(
        partial(_screen_block, regression, network, network.candidates(), blind, judge),
        "tgv",
        *(part for side in _at_gauges(inputs, model, known, fitted_with) for part in (side, "tg")),
        new_axes={"v": 4},
        meta=np.empty((0, 0, 0), np.float32),
    )

    y, x = da.from_array(inputs.y, (radar.chunks[1],)), da.from_array(inputs.x, (radar.chunks[2],))
    rows, columns = cells_of(climatology.roots, model["lon"].values, model["lat"].values)
    gauge_cells = model["y"].values[rows], model["x"].values[columns]
    hang = partial(
        _block_weights,
        Lattice(climatology, fitted, gauge_cells, regression.sight_tolerance),
        network,
    )
    hung = da.blockwise(hang, "yx", y, "y", x, "x", meta=np.empty((0, 0)))
    halo = {axis: int(blocks > 1) for axis, blocks in enumerate(radar.numblocks) if axis}
    box = da.map_overlap(box_mean, radar, depth=halo, boundary="none", meta=radar._meta)
    conditioned = da.blockwise(
        partial(_condition_block, regression=regression, network=network),
        "ptyx",
        *(radar, "tyx", box.rechunk(radar.chunks), "tyx"),
        *((None, None) if theta is None else (theta.rain, "tyx")),
        *(roots, "tgv", hung, "yx"),
        new_axes={"p": 3},
        concatenate=False,
        meta=np.empty((0, 0, 0, 0), np.float32),
    )

    def derived(function: Callable[[Floats], Numbers], dtype: type = np.float32) -> da.Array:
        meta: Numbers = np.empty((0, 0, 0), dtype)
        of_block = partial(_of_only_block, function)
        return da.blockwise(of_block, "tyx", conditioned, "ptyx", concatenate=False, meta=meta)

    fallback = np.uint16(QualityFlag.NO_THETA_MAPS) if theta is None else theta.flags
    out_of_reach = derived(_is_out_of_reach, np.uint8)
    cubes = Cubes(
        flags=out_of_reach * (fallback | np.uint16(QualityFlag.NO_GAUGE_IN_REACH)),
        rain=derived(_mean),
        quantiles=[derived(partial(_quantile, level)) for level in settings.quantiles],
        exceedances=[derived(partial(_exceedance, rain)) for rain in settings.thresholds],
    )
    return cubes, Conditioned(conditioned, roots, regression, network, climatology, inputs)


def _known_gauges(gauges: xr.DataArray, model: xr.Dataset) -> Integers:
    """Return each gauge's position in the model, or -1 for one that is new or has moved."""
    known = model.indexes["station"].get_indexer(gauges.indexes["station"])
    moved = np.linalg.norm(gauge_points(gauges) - gauge_points(model["station"])[known], axis=1)
    return np.where(moved < _SAME_PLACE_KM, known, -1)


def _at_gauges(
    inputs: ConditionalInputs, model: xr.Dataset, known: Integers, fitted_with: FitSettings
) -> list[da.Array]:
    """Return the sides of `AtGauges`, lazily and in the radar's chunks of time."""
    radar, gauges, theta, *_ = inputs
    rows, columns = gauges["row"].values, gauges["column"].values
    cell, box = cells_and_boxes(radar.data, rows, columns)
    measured = [da.from_array(gauges.values, cell.chunks), cell, box]
    if theta is None:
        return [*measured, da.full_like(cell, np.nan)]
    stored = model["gauge_curve"].transpose(..., "radar_amount", "station").values[..., known]
    look_up = partial(
        theta_at_gauges,
        curves=stored.reshape(-1, *stored.shape[-2:]),
        threshold=fitted_with.wet_threshold,
    )
    season = da.from_array(season_of_steps(radar, fitted_with.seasons), cell.chunks[:1])
    estimate = da.blockwise(look_up, "tg", cell, "tg", season, "t", meta=cell._meta)
    if (known < 0).any():  # The maps have not seen such a gauge, so its cell's estimate serves.
        from_maps = theta.rain.vindex[:, rows, columns].T.rechunk(cell.chunks)
        estimate = da.where(known < 0, from_maps, estimate)
    return [*measured, estimate]


def _screen_block(
    regression: CensoredRegression,
    network: Network,
    others: Candidates,
    blind: Mask,
    judge: tuple[Buddies, Limits] | None,
    *sides: Floats,
) -> Floats:
    rain, cell, box, theta = sides
    if judge is not None:
        rain = without_unconfirmed(rain, unless(cell, blind), box, *judge)
    return screen(AtGauges(rain, cell, box, theta), regression, network, others, blind).roots


def _block_weights(lattice: Lattice, network: Network, y: Floats, x: Floats) -> _BlockWeights:
    return _BlockWeights(lattice.hang(np.repeat(y, len(x)), np.tile(x, len(y)), network))


def _condition_block(
    cell: Floats,
    box: Floats,
    theta: Floats | None,
    roots: list[list[Floats]],
    hung: _BlockWeights,
    regression: CensoredRegression,
    network: Network,
) -> Floats:
    theta = np.full_like(cell, np.nan) if theta is None else theta
    first, second, third = (side.reshape(len(cell), -1) for side in (cell, box, theta))
    return predict((first, second, third), roots[0][0], hung.parts, regression, network).reshape(
        3, *cell.shape
    )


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
