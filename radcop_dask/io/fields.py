"""Grids that need not be rain: a bare grid, and fields such as elevation or cloud temperature."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import rioxarray
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io import times
from radcop_dask.io.access import is_zarr, naming_faults
from radcop_dask.io.crs import parse_crs
from radcop_dask.io.datasets import as_dataset, open_netcdf, open_zarr
from radcop_dask.io.radar.cf_grid import is_position, read_grid
from radcop_dask.io.radar.contents import Member, opened
from radcop_dask.io.radar.formats import geotiff, netcdf
from radcop_dask.io.radar.grid import Grid, select_bbox
from radcop_dask.io.radar.opening import RadarSource, open_radar
from radcop_dask.io.sources import Loaded, expand, name_of, origins, remember

FieldSource = RadarSource | Sequence[RadarSource]


class Field(NamedTuple):
    """A variable as stored, unread and in its own units. Each part is `(map, y, x)`.

    `stamps` is None for a static field. `length` is that of the maps' intervals, if they state it;
    the stamps are then their ends.
    """

    name: str
    units: str
    grid: Grid
    parts: list[xr.Variable]
    stamps: pd.DatetimeIndex | None
    length: pd.Timedelta | None
    sources: tuple[str, ...]


def open_grid(
    source: FieldSource, *, crs: object = None, bbox: Sequence[float] | None = None
) -> xr.DataArray:
    """Return an empty map with the cell centres and the CRS of a source's first file."""
    item, stated = expand(source)[0], parse_crs(crs)
    try:
        dataset = open_gridded(item)
        maps = _maps_in(dataset)
        data = dataset[maps[0]] if maps else _blank(dataset)
        grid = read_grid(dataset, data, stated, name_of(item))[0]
    except RadcopError as error:
        try:  # The formats of weather services.
            return open_radar(source, crs=crs, bbox=bbox).isel(time=0, drop=True)
        except RadcopError:
            raise error from None
    blank = _blank(xr.Dataset(coords={"y": grid.y, "x": grid.x})).transpose("y", "x")
    blank = blank.rio.write_crs(grid.crs).rio.write_coordinate_system()
    return remember(blank if bbox is None else select_bbox(blank, bbox), origins(item))


def open_field(source: FieldSource, variable: str | None, label: str | None) -> Field:
    """Open one variable of one or several files. Maps without times stay without stamps."""
    first, *others = fields = [_open_part(item, variable, label) for item in expand(source)]
    for field in others:
        name = ", ".join(field.sources) or field.name
        if first.stamps is None or field.stamps is None:
            raise RadcopError(f"{name} is one of several maps without times; give each its time")
        is_same_grid = all(map(np.array_equal, field.grid[:2], first.grid[:2]))
        if not is_same_grid or (field.units, field.length) != (first.units, first.length):
            raise RadcopError(
                f"{name} differs from the files before it in grid, units or step; "
                "pass it as a covariate of its own"
            )
    stamps = first.stamps
    return first._replace(
        parts=[field.parts[0] for field in fields],
        stamps=None if stamps is None else stamps.append([field.stamps for field in others]),
        sources=tuple(path for field in fields for path in field.sources),
    )


def _open_part(item: str | Loaded, variable: str | None, label: str | None) -> Field:
    dataset, name = open_gridded(item), name_of(item)
    maps = _maps_in(dataset)
    found = (
        maps if len(maps) == 1 else [key for key in maps if key == (variable or "precipitation")]
    )
    if not found:
        cure = f"set covariate_variable (--covariate-variable) to one of {maps}"
        raise RadcopError(
            f"{name} has {f'several grids; {cure}' if maps else 'no grid of numbers'}"
        )
    data = dataset[found[0]]
    grid, dims = read_grid(dataset, data, None, name)
    if grid.resampling:
        raise RadcopError(f"the cells of {name} lie on no regular grid; regrid it first")
    others = [dim for dim in data.dims if dim not in dims and data.sizes[dim] > 1]
    stamps = length = None
    along: Sequence[Hashable] = ["band"]
    if any(v.dtype.kind == "M" or key == "time" for key, v in data.coords.items()):
        time = dataset[times.find_time(dataset, data, name)]
        stamps, length, label = times.read_intervals(dataset, time, label, name)
        stamps, along = stamps + length if length and label == "start" else stamps, time.dims
    if further := [dim for dim in others if dim not in along]:
        raise RadcopError(f"{name} has the further dimensions {further}; select one entry of each")
    values = data.variable.isel({d: 0 for d in data.dims if d not in (*dims, *others)})
    if not others:  # Adding an axis would read the values.
        values = values.chunk("auto").set_dims(("map", *dims))
    values = values.transpose(..., *dims)
    units = str(data.attrs.get("units", ""))
    return Field(str(found[0]), units, grid, [values], stamps, length, origins(item))


def open_gridded(item: str | Loaded) -> xr.Dataset:
    """Open Zarr, NetCDF, GeoTIFF or an xarray object as it is, lazily."""
    if isinstance(item, pd.DataFrame):
        raise RadcopError("a DataFrame is no grid; give a path or an xarray object")
    if not isinstance(item, str):
        return as_dataset(item)
    if is_zarr(item):
        return open_zarr(item)
    with opened(Member(item)) as content:
        is_netcdf, is_geotiff = netcdf.recognises(content), geotiff.recognises(content)
    if not (is_netcdf or is_geotiff):
        raise RadcopError(
            f"{item} is not Zarr, NetCDF or GeoTIFF; convert it, or ingest it if rain"
        )
    return open_netcdf(item) if is_netcdf else _open_geotiff(item)


def _open_geotiff(location: str) -> xr.Dataset:
    with naming_faults(location), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dataset has no geotransform")
        bands: Any = rioxarray.open_rasterio(location, mask_and_scale=True, cache=False)
    if bands.rio.crs is None or "x" not in bands.coords:
        raise RadcopError(f"{location} has no CRS, or is turned against it; georeference it first")
    stem = location.rpartition("/")[2].partition(".")[0]
    return bands.rio.write_coordinate_system().to_dataset(name=stem)


def _maps_in(dataset: xr.Dataset) -> list[Hashable]:
    return [
        key
        for key, data in dataset.data_vars.items()
        if data.dtype.kind in "biuf"
        and len({dim for axis in data.coords.values() for dim in axis.dims} - {"time"}) >= 2
        and not is_position(data)
    ]


def _blank(dataset: xr.Dataset) -> xr.DataArray:
    axes = {dim: dataset[dim].variable for dim in dataset.indexes}
    shape = [axis.size for axis in axes.values()]
    return xr.DataArray(da.zeros(shape, dtype=np.float32), axes, list(axes))
