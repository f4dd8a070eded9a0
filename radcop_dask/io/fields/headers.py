"""The header of a gridded file, store or object, wherever it lies. No map is read."""

import uuid
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import is_zarr
from radcop_dask.io.datasets import as_dataset, open_dataset, open_zarr
from radcop_dask.io.fields.maps import Held, Stored
from radcop_dask.io.radar.contents import Content, Member, opened
from radcop_dask.io.radar.formats import geotiff, netcdf, rasters
from radcop_dask.io.radar.formats.cf import Layout, read_zarr
from radcop_dask.io.radar.options import Options
from radcop_dask.io.sources import Loaded


class OtherFormatError(RadcopError):
    """A file is not Zarr, NetCDF or GeoTIFF."""


class Header(NamedTuple):
    """A source's variables. In a file, they serve only while it is open."""

    dataset: xr.Dataset
    format: str
    member: Member

    def part(self, variable: Hashable, dims: tuple[Hashable, ...]) -> Stored | Held:
        """Tell how to read a variable later. `dims` are those of its maps (or None), y and x."""
        layout, values = Layout(variable, dims), self.dataset.variables[variable]
        maps = values.sizes.get(dims[0], 1)
        if self.format == "object":
            return Held(maps, layout, values)
        if self.format == "geotiff":
            return Stored(maps, self.member, rasters.reader("GTiff", range(1, maps + 1)))
        if self.format == "zarr":
            return Stored(maps, self.member, partial(read_zarr, layout, values))
        return Stored(maps, self.member, partial(netcdf.read_maps, layout))


@contextmanager
def header_of(item: str | Loaded, crs: pyproj.CRS | None = None) -> Iterator[Header]:
    """Open Zarr, NetCDF, GeoTIFF or an xarray object. `crs` serves a GeoTIFF that has none."""
    if isinstance(item, pd.DataFrame):
        raise RadcopError("a DataFrame is no grid; give a path or an xarray object")
    if not isinstance(item, str):
        yield Header(as_dataset(item), "object", Member(""))
        return
    # With a version of its own, no copy that a process made earlier passes for this file.
    member = Member(item, uuid.uuid4().hex)
    if is_zarr(item):
        yield Header(open_zarr(item), "zarr", member)
        return
    with opened(member) as content:
        if geotiff.recognises(content):
            yield Header(_outline(content, crs), "geotiff", member)
        elif netcdf.recognises(content):
            with netcdf.open_store(content) as store:
                yield Header(open_dataset(store), "netcdf", member)
        else:
            raise OtherFormatError(
                f"{item} is not Zarr, NetCDF or GeoTIFF; convert it, or ingest it if rain"
            )


def _outline(content: Content, crs: pyproj.CRS | None) -> xr.Dataset:
    """Return a GeoTIFF's grid, with zeros for its bands."""
    with rasters.open_raster(content, "GTiff") as raster:
        grid = rasters.raster_grid(raster, content.name, Options(crs=crs))
        units = raster.units[0] or (raster.tags() | raster.tags(1)).get("units", "")
        zeros = da.zeros((raster.count, *raster.shape), dtype=np.float32, chunks=-1)
    bands = xr.DataArray(zeros, {"y": grid.y, "x": grid.x}, ("band", "y", "x"))
    bands = bands.assign_attrs(units=units).rio.write_crs(grid.crs).rio.write_coordinate_system()
    return bands.to_dataset(name=content.name.rpartition("/")[2].partition(".")[0])
