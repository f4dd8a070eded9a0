"""Theta corrections of a whole cube: curves tile by tile, then a look-up block by block."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.chunks import tile_shape
from radcop_dask.methods.results import Cubes, QualityFlag
from radcop_dask.methods.settings import (
    MULTIPLE_THETA,
    CorrectionSettings,
    FitSettings,
    season_of_steps,
)
from radcop_dask.methods.theta.curves import CellCorrection, Parameters
from radcop_dask.methods.theta.layout import (
    CELL_VARIABLES,
    GRID_DIMS,
    read_marginals,
    read_pairs,
    read_pooled,
)
from radcop_dask.methods.theta.lookup import apply_curves, curve_nodes, flag_values
from radcop_dask.methods.theta.marginals import FittedMarginals
from radcop_dask.numerics.arrays import Floats, Numbers

# Tiles are small: while idle workers wait for curves, they read radar ahead and fill their memory.
_TILE_CELLS = 2**14
_CURVE_DIMS = ("curve", "node", *GRID_DIMS)

_CorrectionOf = Callable[[Mapping[Any, Any]], CellCorrection]


def theta_cubes(
    radar: xr.DataArray, model: xr.Dataset, settings: CorrectionSettings, fitted_with: FitSettings
) -> Cubes:
    """Correct each run of steps with its season's model, whose cells are the radar's."""
    threshold = fitted_with.wet_threshold
    if not fitted_with.seasons:
        return _one_season(radar, model, settings, threshold)
    season = season_of_steps(radar, fitted_with.seasons)
    cubes = {
        index: _one_season(radar, model.isel(season=index), settings, threshold)
        for index in np.unique(season)
    }
    borders = [0, *np.flatnonzero(np.diff(season)) + 1, len(season)]
    runs = []
    for start, stop in itertools.pairwise(borders):
        flags, rain, quantiles, _ = cubes[season[start]]
        runs.append([cube[start:stop] for cube in (flags, rain, *quantiles)])
    flags, rain, *quantiles = (
        da.concatenate(periods).rechunk(radar.data.chunks) for periods in zip(*runs, strict=True)
    )
    return Cubes(flags, rain, quantiles)


def _one_season(
    radar: xr.DataArray, model: xr.Dataset, settings: CorrectionSettings, threshold: float
) -> Cubes:
    gauges, pooled = read_marginals(model, "gauge_"), read_pooled(model)
    correction_of = partial(_correction_of, gauges, pooled, settings, threshold)
    maps = xr.Dataset({name: model.variables[name] for name in CELL_VARIABLES})
    radar_chunks = dict(zip(GRID_DIMS, radar.data.chunks[1:], strict=True))
    shape = 1 + len(settings.quantiles), len(curve_nodes(threshold))
    is_stored = replace(settings, draws=None, seed=0, qc=True) == MULTIPLE_THETA
    tables = _stored_tables(model) if is_stored else _tables(maps, correction_of, shape)
    tables = tables.chunk(node=-1)
    rain, *quantiles = (_looked_up(radar.data, each, threshold) for each in tables["curves"].data)
    tables = tables.chunk(radar_chunks)
    if settings.draws is not None:
        places = {dim: model[dim].variable for dim in GRID_DIMS}
        cube = xr.DataArray(radar.variable, {"time": radar["time"].variable, **places})
        blocks = [maps.chunk({"neighbour": -1, **radar_chunks}).assign_coords(places)]
        rain = xr.map_blocks(partial(_draw, correction_of), cube, blocks, template=cube).data
    has_own_fit = bool(model.get("season_has_own_fit", True))
    flags = da.map_blocks(
        flag_values,
        radar.data,
        tables["flags"].data | np.uint8(0 if has_own_fit else QualityFlag.ALL_SEASONS),
        tables["limit"].data,
        QualityFlag.BEYOND_CALIBRATION_RANGE.value,
        meta=np.empty((0, 0, 0), np.uint16),
    )
    return Cubes(flags, rain, quantiles)


def _looked_up(radar: da.Array, curves: da.Array, threshold: float) -> da.Array:
    """Bring the smaller of the two into the tiles of the other, and apply the curves."""
    tiles = (curves if len(radar) < len(curves) else radar).chunks[1:]
    tiled, curves = (each.rechunk((each.chunks[0], *tiles)) for each in (radar, curves))
    rain = da.map_blocks(apply_curves, tiled, curves, threshold, meta=radar._meta)
    return rain.rechunk(radar.chunks)


def _correction_of(
    gauges: FittedMarginals,
    pooled: Parameters,
    settings: CorrectionSettings,
    threshold: float,
    tile: Mapping[Any, Any],
) -> CellCorrection:
    own = Parameters(read_marginals(tile, "radar_"), gauges, read_pairs(tile))
    return CellCorrection(own, pooled, settings, threshold)


def _stored_tables(model: xr.Dataset) -> xr.Dataset:
    return xr.Dataset(
        {
            "curves": (_CURVE_DIMS, model["curve"].data[None]),
            "limit": model.variables["curve_limit"],
            "flags": model.variables["curve_flags"],
        }
    )


def _tables(maps: xr.Dataset, correction_of: _CorrectionOf, shape: tuple[int, int]) -> xr.Dataset:
    """Return every cell's lazy curves, limit and flags."""
    cells = maps["radar_maximum"].data
    if not (isinstance(cells, da.Array) and math.prod(cells.chunksize) <= _TILE_CELLS):
        maps = maps.chunk(dict(zip(GRID_DIMS, tile_shape(cells.shape, _TILE_CELLS), strict=True)))
    # Dask fuses the reading of all maps into the one task of a tile, if it has a single result.
    maps = maps.chunk(neighbour=-1)
    fields = [maps[name].data for name in CELL_VARIABLES]
    layers = da.map_blocks(
        partial(_layers_of_tile, correction_of),
        *fields,
        chunks=(math.prod(shape) + 2, *fields[0].chunks[-2:]),
        meta=np.empty((0, 0, 0), np.float32),
    )
    return xr.Dataset(
        {
            "curves": (_CURVE_DIMS, layers[:-2].reshape(*shape, *cells.shape)),
            "limit": (GRID_DIMS, layers[-2]),
            "flags": (GRID_DIMS, layers[-1].astype(np.uint8)),
        }
    )


def _layers_of_tile(correction_of: _CorrectionOf, *fields: Numbers) -> Floats:
    """Stack the maps of a tile's curves, node by node, on those of its limit and its flags."""
    correction = correction_of(dict(zip(CELL_VARIABLES, fields, strict=True)))
    layers = np.vstack([*correction.curves(), correction.limit, correction.flags], dtype=np.float32)
    return layers.reshape(-1, *fields[0].shape[-2:])


def _draw(correction_of: _CorrectionOf, radar: xr.DataArray, tile: xr.Dataset) -> xr.DataArray:
    x, y = np.meshgrid(radar["x"].values, radar["y"].values)
    series, stamps = radar.values.reshape(len(radar), -1), radar["time"].values.view(np.int64)
    rain = correction_of(tile).apply(series, stamps, y.ravel(), x.ravel())
    return radar.copy(data=rain.reshape(radar.shape))
