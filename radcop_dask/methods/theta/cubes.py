"""Theta corrections of a whole cube: curves tile by tile, then a look-up block by block."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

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

# Tiles are small: while idle workers wait for curves, they read radar ahead and fill their memory.
_TILE_CELLS = 2**14
_CURVE_DIMS = ("curve", "node", *GRID_DIMS)

_CorrectionOf = Callable[[xr.Dataset], CellCorrection]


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
    tables = tables.chunk({"node": -1, **radar_chunks})

    rain, *quantiles = (
        da.map_blocks(apply_curves, radar.data, curves, threshold, meta=radar.data._meta)
        for curves in tables["curves"].data
    )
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


def _correction_of(
    gauges: FittedMarginals,
    pooled: Parameters,
    settings: CorrectionSettings,
    threshold: float,
    tile: xr.Dataset,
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
    tile = tile_shape(maps["radar_maximum"].shape, _TILE_CELLS)
    maps = maps.chunk({"neighbour": -1, **dict(zip(GRID_DIMS, tile, strict=True))})
    cells = maps["radar_maximum"].data
    template = xr.Dataset(
        {
            "curves": (_CURVE_DIMS, da.broadcast_to(cells, (*shape, *cells.shape))),
            "limit": (GRID_DIMS, cells),
            "flags": (GRID_DIMS, da.empty_like(cells, dtype=np.uint8)),
        }
    )
    return xr.map_blocks(partial(_tables_of_tile, correction_of), maps, template=template)


def _tables_of_tile(correction_of: _CorrectionOf, tile: xr.Dataset) -> xr.Dataset:
    correction, shape = correction_of(tile), tile["radar_maximum"].shape
    curves = correction.curves()
    return xr.Dataset(
        {
            "curves": (_CURVE_DIMS, curves.reshape(*curves.shape[:2], *shape)),
            "limit": (GRID_DIMS, correction.limit.reshape(shape)),
            "flags": (GRID_DIMS, correction.flags.reshape(shape)),
        }
    )


def _draw(correction_of: _CorrectionOf, radar: xr.DataArray, tile: xr.Dataset) -> xr.DataArray:
    x, y = np.meshgrid(radar["x"].values, radar["y"].values)
    series, stamps = radar.values.reshape(len(radar), -1), radar["time"].values.view(np.int64)
    rain = correction_of(tile).apply(series, stamps, y.ravel(), x.ravel())
    return radar.copy(data=rain.reshape(radar.shape))
