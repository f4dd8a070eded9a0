"""Where gauges and cells lie: the cell of a gauge, and the nearest gauges of a cell."""

from functools import lru_cache

import numpy as np
import xarray as xr
from pyproj import CRS, Transformer

from radcop_dask.engine.chunks import as_slice
from radcop_dask.errors import RadcopError
from radcop_dask.geostat.neighbours import nearest
from radcop_dask.io.labels import with_long_names
from radcop_dask.io.radar.grid_mappings import completed
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.options import BBOX

OUTSIDE = -1

_LON_LAT = CRS.from_epsg(4326)
_EQUATOR_RADIUS_KM = 6378.137
_ECCENTRICITY_SQUARED = 6.69437999014e-3
_MEAN_RADIUS_KM = 6371.0088


def crs_of(grid: xr.DataArray | xr.Dataset) -> CRS:
    """Return the CRS of radar in its normal form, or of a model."""
    return CRS.from_wkt(grid["spatial_ref"].attrs["crs_wkt"])


def with_crs_of(grid: xr.DataArray, dataset: xr.Dataset) -> xr.Dataset:
    """Give every variable of a dataset the grid's CRS, as CF and rioxarray expect it."""
    result = completed(dataset.assign_coords(spatial_ref=grid["spatial_ref"].variable))
    result = with_long_names(result)
    for name in result.data_vars:
        result.variables[name].encoding = {"grid_mapping": "spatial_ref"}
    return result


def select_cells_of(radar: xr.DataArray, model: xr.Dataset) -> xr.Dataset:
    """Return the model at the radar's cells and in their order, or refuse another grid."""
    x, y = radar["x"].values, radar["y"].values
    tolerance = _tolerance(model)
    # Two spellings of one CRS need not compare equal, so see where they put the corners.
    corners = x[[0, -1, 0, -1]], y[[0, 0, -1, -1]]
    to_model = _transformer(crs_of(radar), crs_of(model))
    same_place = np.allclose(to_model.transform(*corners), corners, rtol=0, atol=tolerance)
    indices = {
        dim: model.indexes[dim].get_indexer(radar[dim].values, "nearest", tolerance=tolerance)
        for dim in "yx"
    }
    if not same_place or any((index < 0).any() for index in indices.values()):
        raise RadcopError(
            f"the radar's {len(y)} x {len(x)} cells are not among the {model.sizes['y']} x "
            f"{model.sizes['x']} cells that the model was fitted on; use the same grid, CRS and "
            "area",
            BBOX.in_brackets,
            ", or fit a model for this one",
        )
    return model.isel({dim: as_slice(index) for dim, index in indices.items()})


def to_lon_lat(crs: CRS, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Convert grid coordinates to degrees."""
    return _transformer(crs, _LON_LAT).transform(x, y)


def to_grid(grid: xr.DataArray, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
    """Convert degrees to a grid's `x` and `y`."""
    crs = crs_of(grid)
    x, y = _transformer(_LON_LAT, crs).transform(lon, lat)
    if crs.is_geographic:  # The grid may count longitude from 0 to 360.
        west = (grid["x"].values.min() + grid["x"].values.max()) / 2 - 180
        x = np.where((west <= x) & (x < west + 360), x, west + (x - west) % 360)
    return x, y


@lru_cache(maxsize=16)
def _transformer(source: CRS, target: CRS) -> Transformer:
    """Look up a transformation once: PROJ searches its database, which takes longer than a tile."""
    return Transformer.from_crs(source, target, always_xy=True)


def cells_of(grid: xr.DataArray, lon: Floats, lat: Floats) -> tuple[Integers, Integers]:
    """Return the row and column of the cell around each point, both `OUTSIDE` where none is."""
    x, y = to_grid(grid, lon, lat)
    y_edges = cell_edges(grid["y"].values, grid["x"].values)
    x_edges = cell_edges(grid["x"].values, grid["y"].values)
    rows, columns = _cell_along(y, y_edges), _cell_along(x, x_edges)
    inside = (rows >= 0) & (rows < grid.sizes["y"]) & (columns >= 0) & (columns < grid.sizes["x"])
    return np.where(inside, rows, OUTSIDE), np.where(inside, columns, OUTSIDE)


def centres_of(grid: xr.DataArray, gauges: xr.DataArray) -> tuple[Floats, Floats]:
    """Return the `y` and `x` of the cells of gauges that are on a grid."""
    rows, columns = cells_of(grid, gauges["lon"].values, gauges["lat"].values)
    return grid["y"].values[rows], grid["x"].values[columns]


def nearest_cells(
    part: xr.DataArray, grid: xr.DataArray, lon: Floats, lat: Floats
) -> tuple[Integers, Integers, Floats]:
    """Return each point's nearest cell in a part of a grid, and how far its own is from it in km.

    Row and column count in the part. Both are `OUTSIDE` for a point beyond the whole grid.
    """
    own, y, x = cells_of(grid, lon, lat), grid["y"].values, grid["x"].values
    found, in_grid = [], []
    for dim, index in zip("yx", own, strict=True):
        positions = grid.indexes[dim].get_indexer(part[dim].values, "nearest")
        found.append(np.abs(positions - index[:, None]).argmin(axis=1))
        in_grid.append(positions[found[-1]])
    here, there = (cell_points(crs_of(grid), x[column], y[row]) for row, column in (own, in_grid))
    rows, columns = np.where(own[0] == OUTSIDE, OUTSIDE, found)
    return rows, columns, np.linalg.norm(here - there, axis=1)


def cells_within(radar: xr.DataArray, model: xr.Dataset) -> xr.DataArray:
    """Keep the radar's rows and columns that the model has too."""
    tolerance = _tolerance(model)
    found = {
        dim: model.indexes[dim].get_indexer(radar[dim].values, "nearest", tolerance=tolerance)
        for dim in "yx"
    }
    return radar.isel({dim: as_slice(np.flatnonzero(index >= 0)) for dim, index in found.items()})


def _tolerance(model: xr.Dataset) -> float:
    """Return by how much the centres of the same cell may differ."""
    return 0.01 * np.abs(np.concatenate([np.diff(model[dim].values) for dim in "yx"])).min()


def cell_edges(centres: Floats, other_centres: Floats) -> Floats:
    """Return cell edges along an axis. The cells of a single row or column are taken as square."""
    if len(centres) > 1:
        extended = np.pad(centres, 1, mode="reflect", reflect_type="odd")
        return (extended[:-1] + extended[1:]) / 2
    if len(other_centres) == 1:
        raise RadcopError("the radar has a single cell, whose size is unknown; pass a larger area")
    return centres[0] + np.array([-0.5, 0.5]) * abs(other_centres[1] - other_centres[0])


def _cell_along(position: Floats, edges: Floats) -> Integers:
    """Put a point on an edge into the cell of larger coordinates, whatever the rounding."""
    return np.digitize(position + 1e-6 * abs(edges[1] - edges[0]), edges) - 1


def in_space(lon: Floats, lat: Floats) -> Floats:
    """Return Earth-centred coordinates in km on the WGS 84 ellipsoid."""
    lon, lat = np.radians(lon, dtype=np.float64), np.radians(lat, dtype=np.float64)
    radius = _EQUATOR_RADIUS_KM / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    ring, height = radius * np.cos(lat), radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(lat)
    return np.stack([ring * np.cos(lon), ring * np.sin(lon), height], axis=-1)


def gauge_points(gauges: xr.DataArray) -> Floats:
    """Return the gauges' positions as the kernels take them."""
    return in_space(gauges["lon"].values, gauges["lat"].values)


def cell_points(crs: CRS, x: Floats, y: Floats) -> Floats:
    """Return cell centres as the kernels take them."""
    return in_space(*to_lon_lat(crs, x, y)).reshape(-1, 3)


def nearest_gauges(
    lon: Floats, lat: Floats, gauge_lon: Floats, gauge_lat: Floats, count: int
) -> tuple[Integers, Floats]:
    """Return indices and ground distances in km, as `(point, neighbour)`, the nearest first."""
    gauges = in_space(gauge_lon, gauge_lat)
    indices, chords = nearest(in_space(lon, lat), gauges, min(count, len(gauges)))
    arcs = 2 * _MEAN_RADIUS_KM * np.arcsin(np.minimum(chords / (2 * _MEAN_RADIUS_KM), 1))
    return indices, arcs
