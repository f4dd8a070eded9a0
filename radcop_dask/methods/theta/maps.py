"""Theta maps of a whole grid: `fit_cells` applied tile by tile on Dask."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.series import gather_series
from radcop_dask.engine.tiling import tile_shape
from radcop_dask.methods.theta.calibration import Neighbours, fit_cells
from radcop_dask.methods.theta.combination import CellCorrection
from radcop_dask.methods.theta.layout import grid_variables, table_variables
from radcop_dask.methods.theta.parameters import Links, Parameters
from radcop_dask.methods.theta.settings import MULTIPLE_THETA, FitSettings
from radcop_dask.prepare.geometry import crs_of, nearest_gauges, to_lon_lat
from radcop_dask.stats.arrays import Integers

# A tile is one task's work. A patch is one batch of tiles, and one chunk of the model's store.
_TILE_VALUES, _TILE_CELLS = 2**22, 2**14
_PATCH_VALUES, _PATCH_CELLS = 2**28, 2**16


def patch_shape(radar: xr.DataArray) -> dict[str, int]:
    """Return the size of the patches in which a cube is fitted."""
    return dict(zip("yx", _piece(radar, _PATCH_VALUES, _PATCH_CELLS), strict=True))


def read_once_if_small(radar: xr.DataArray) -> xr.DataArray:
    """Hold a small cube in memory, packed, so that no later pass or patch reads it again."""
    if radar.size > _PATCH_VALUES:
        return radar
    patch = radar.isel({dim: slice(size) for dim, size in patch_shape(radar).items()})
    tile = _piece(patch, _TILE_VALUES, _TILE_CELLS)
    return radar.copy(data=gather_series(radar.data, tile, hold=True))


def empty_maps(
    grid: xr.DataArray,
    pooled: Parameters,
    settings: FitSettings,
    gauges: int,
    chunks: dict[str, int],
) -> xr.Dataset:
    """Return lazy, unfilled maps for so many gauges."""
    examples = _variables(pooled, pooled.links, pooled, settings, (1, 1))
    sizes = {**examples["curve"].sizes, **grid.sizes, "neighbour": min(settings.neighbours, gauges)}
    unfilled = {
        (dims, dtype): da.empty(
            [sizes[dim] for dim in dims], chunks=[chunks.get(str(d), -1) for d in dims], dtype=dtype
        )
        for dims, dtype in {(example.dims, example.dtype) for example in examples.values()}
    }
    variables = {
        name: xr.Variable(example.dims, unfilled[example.dims, example.dtype], example.attrs)
        for name, example in examples.items()
    }
    return xr.Dataset(variables, {dim: grid[dim].variable for dim in "yx"})


def fit_patch(
    radar: xr.DataArray, gauges: xr.DataArray, pooled: Parameters, settings: FitSettings
) -> xr.Dataset:
    """Return the lazy maps of a patch. `gauges` carry their `index` among the model's stations."""
    # Only the gauges in reach of the patch travel with its tasks.
    in_reach = np.unique(_neighbours(radar, gauges, settings).station_index)
    gauges = gauges.isel(station=in_reach).drop_vars(["time", "station"])
    tile = _piece(radar, _TILE_VALUES, _TILE_CELLS)
    series = radar.copy(data=gather_series(radar.data, tile)).drop_vars("time")
    chunks = dict(zip("yx", tile, strict=True))
    template = empty_maps(radar, pooled, settings, gauges.sizes["station"], chunks)
    fit_tile = partial(_fit_tile, pooled, settings)
    return xr.map_blocks(fit_tile, series, [gauges.chunk()], template=template)


def _fit_tile(
    pooled: Parameters, settings: FitSettings, radar: xr.DataArray, gauges: xr.DataArray
) -> xr.Dataset:
    neighbours = _neighbours(radar, gauges, settings)
    used, position = np.unique(neighbours.station_index, return_inverse=True)
    fitted = fit_cells(
        np.ascontiguousarray(radar.values.reshape(radar.sizes["time"], -1).T),
        np.ascontiguousarray(gauges.values[:, used].T),
        neighbours._replace(station_index=position.reshape(neighbours.station_index.shape)),
        settings,
    )
    in_model: Integers = gauges["index"].values.astype(np.int32)
    links = fitted.links._replace(station_index=in_model[neighbours.station_index])
    variables = _variables(fitted, links, pooled, settings, radar.shape[1:])
    return xr.Dataset(variables, {dim: radar[dim].variable for dim in "yx"})


def _variables(
    fitted: Parameters,
    links: Links,
    pooled: Parameters,
    settings: FitSettings,
    shape: tuple[int, ...],
) -> dict[str, xr.Variable]:
    """Label a tile. `links` are the fitted ones, with the gauges numbered as in the model."""
    correction = CellCorrection(fitted, pooled, MULTIPLE_THETA, settings.wet_threshold)
    return grid_variables(fitted.radar, links, shape) | table_variables(correction, shape)


def _neighbours(radar: xr.DataArray, gauges: xr.DataArray, settings: FitSettings) -> Neighbours:
    x, y = np.meshgrid(radar["x"].values, radar["y"].values)
    cells = to_lon_lat(crs_of(radar), x.ravel(), y.ravel())
    positions = gauges["lon"].values, gauges["lat"].values
    return Neighbours(*nearest_gauges(*cells, *positions, settings.neighbours))


def _piece(radar: xr.DataArray, most_values: int, most_cells: int) -> tuple[int, int]:
    cells = min(most_values // radar.sizes["time"], most_cells)
    return tile_shape((radar.sizes["y"], radar.sizes["x"]), cells)
