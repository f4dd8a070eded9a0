"""Theta maps of a whole grid: `fit_cells` applied tile by tile on Dask."""

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.series import gather_series
from radcop_dask.engine.tiling import tile_shape
from radcop_dask.methods.theta.calibration import Neighbours, fit_cells
from radcop_dask.methods.theta.layout import grid_variables
from radcop_dask.methods.theta.parameters import Parameters
from radcop_dask.methods.theta.settings import FitSettings
from radcop_dask.prepare.geometry import crs_of, nearest_gauges, to_lon_lat
from radcop_dask.stats.arrays import Integers

# A tile is one task's work. A patch is one batch of tiles, and one chunk of the model's store.
_TILE_VALUES, _TILE_CELLS = 2**22, 2**12
_PATCH_VALUES, _PATCH_CELLS = 2**28, 2**16


def patch_shape(radar: xr.DataArray) -> dict[str, int]:
    """Return the size of the patches in which a cube is fitted."""
    return dict(zip("yx", _piece(radar, _PATCH_VALUES, _PATCH_CELLS), strict=True))


def read_once_if_small(radar: xr.DataArray) -> xr.DataArray:
    """Hold a cube of one patch in memory, packed, so that a second pass does not read it again."""
    if _piece(radar, _PATCH_VALUES, _PATCH_CELLS) != radar.shape[1:]:
        return radar
    tile = _piece(radar, _TILE_VALUES, _TILE_CELLS)
    return radar.copy(data=gather_series(radar.data, tile, hold=True))


def empty_maps(
    grid: xr.DataArray, like: Parameters, neighbours: int, chunks: dict[str, int]
) -> xr.Dataset:
    """Return lazy, unfilled maps with the variables and types of `like`."""
    sizes = {**grid.sizes, "neighbour": neighbours}
    variables = {}
    for name, example in grid_variables(like.radar, like.links, (1, 1)).items():
        shape = [sizes[dim] for dim in example.dims]
        pieces = [chunks.get(str(dim), -1) for dim in example.dims]
        values = da.empty(shape, chunks=pieces, dtype=example.dtype)
        variables[name] = xr.Variable(example.dims, values, example.attrs)
    return xr.Dataset(variables, {dim: grid[dim].variable for dim in "yx"})


def fit_patch(
    radar: xr.DataArray, gauges: xr.DataArray, like: Parameters, settings: FitSettings
) -> xr.Dataset:
    """Return the lazy maps of a patch. `gauges` carry their `index` among the model's stations."""
    # Only the gauges in reach of the patch travel with its tasks.
    in_reach = np.unique(_neighbours(radar, gauges, settings).station_index)
    gauges = gauges.isel(station=in_reach).drop_vars(["time", "station"])
    tile = _piece(radar, _TILE_VALUES, _TILE_CELLS)
    series = radar.copy(data=gather_series(radar.data, tile)).drop_vars("time")
    count = min(settings.neighbours, gauges.sizes["station"])
    template = empty_maps(radar, like, count, dict(zip("yx", tile, strict=True)))
    return xr.map_blocks(_fit_tile, series, [gauges.chunk(), settings], template=template)


def _fit_tile(radar: xr.DataArray, gauges: xr.DataArray, settings: FitSettings) -> xr.Dataset:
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
    variables = grid_variables(fitted.radar, links, (radar.sizes["y"], radar.sizes["x"]))
    return xr.Dataset(variables, {dim: radar[dim].variable for dim in "yx"})


def _neighbours(radar: xr.DataArray, gauges: xr.DataArray, settings: FitSettings) -> Neighbours:
    x, y = np.meshgrid(radar["x"].values, radar["y"].values)
    cells = to_lon_lat(crs_of(radar), x.ravel(), y.ravel())
    positions = gauges["lon"].values, gauges["lat"].values
    return Neighbours(*nearest_gauges(*cells, *positions, settings.neighbours))


def _piece(radar: xr.DataArray, most_values: int, most_cells: int) -> tuple[int, int]:
    cells = min(most_values // radar.sizes["time"], most_cells)
    return tile_shape((radar.sizes["y"], radar.sizes["x"]), cells)
