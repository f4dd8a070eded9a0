"""Grids that need not be rain: a bare grid, and fields such as elevation or cloud temperature.

A field may have any grid and step. Opening it reads only headers. `lazy_maps` then gives its values
as a Dask array in which each task carries only the files that it reads.
"""

import itertools
import math
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any, NamedTuple, cast

import dask.array as da
import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.engine.batches import map_file_groups
from radcop_dask.engine.budget import block_values
from radcop_dask.engine.chunks import as_slice
from radcop_dask.errors import CRSError, Hint, RadcopError
from radcop_dask.io import times
from radcop_dask.io.datasets import as_dataset, open_dataset, open_zarr
from radcop_dask.io.radar.cf_grid import is_position, read_grid
from radcop_dask.io.radar.contents import Content, Member, opened
from radcop_dask.io.radar.formats import geotiff, netcdf, rasters
from radcop_dask.io.radar.formats.cf import Layout, read_zarr
from radcop_dask.io.radar.grid import Grid, select_bbox
from radcop_dask.io.radar.grid_mappings import with_crs
from radcop_dask.io.radar.headers import Selection
from radcop_dask.io.radar.opening import RadarSource, open_radar
from radcop_dask.io.radar.options import RadarOptions
from radcop_dask.io.sources import (
    Loaded,
    expand,
    is_zarr,
    name_of,
    origins,
    with_sources,
    wrap_read_errors,
)
from radcop_dask.io.units import parse_crs
from radcop_dask.io.validity import Validity

Indices = NDArray[np.intp]
_Reader = Callable[[Member, Selection], NDArray[Any]]

FieldSource = RadarSource | Sequence[RadarSource]

_MAIN_VARIABLES = ("precipitation", "probability")


class StoredMaps(NamedTuple):
    """A stack of maps in a file or store: how many, and how to read them."""

    maps: int
    member: Member
    read: _Reader


class InMemoryMaps(NamedTuple):
    """A stack of maps in a user's object: how many, and their values."""

    maps: int
    layout: Layout
    values: xr.Variable


class Field(NamedTuple):
    """A variable as stored, unread and in its own units.

    `stacks` has one stack of maps for each source. `stamps` is None for maps without times.
    `length` is that of their intervals and `label` the end that the stamps mark, where stated.
    """

    name: str
    units: str
    grid: Grid
    stacks: list[StoredMaps | InMemoryMaps]
    sources: tuple[str, ...]
    stamps: pd.DatetimeIndex | None = None
    length: pd.Timedelta | None = None
    label: str | None = None


class Header(NamedTuple):
    """A source's variables. In a file, they serve only while it is open."""

    dataset: xr.Dataset
    format: str
    member: Member
    sidecar: bytes = b""

    def stack_of(self, variable: Hashable, dims: tuple[Hashable, ...]) -> StoredMaps | InMemoryMaps:
        """Return a variable's unread maps. `dims` are their stacking dimension or None, y and x."""
        values = self.dataset.variables[variable]
        layout = Layout(variable, dims, Validity.of(values))
        maps = values.sizes.get(dims[0], 1)
        if self.format == "object":
            return InMemoryMaps(maps, layout, values)
        if self.format == "geotiff":
            read = rasters.reader("GTiff", range(1, maps + 1), self.sidecar)
            return StoredMaps(maps, self.member, read)
        if self.format == "zarr":
            return StoredMaps(maps, self.member, partial(read_zarr, layout, values))
        return StoredMaps(maps, self.member, partial(netcdf.read_maps, layout))


class Window(NamedTuple):
    """The rows and columns that are wanted. With a stride, those between are read too."""

    rows: range
    columns: range

    @property
    def pixels_read(self) -> int:
        """How many values of each map a reader holds."""
        return math.prod(len(side) * side.step for side in self)


class OtherFormatError(RadcopError):
    """A file is not Zarr, NetCDF or GeoTIFF."""


def open_grid(
    source: FieldSource, *, crs: object = None, bbox: Sequence[float] | None = None
) -> xr.DataArray:
    """Return an empty map with the cell centres and the CRS of a source's first file."""
    item, stated = expand(source)[0], parse_crs(crs)
    try:
        with header_of(item, stated) as (dataset, *_):
            maps = sorted(maps_in(dataset), key=lambda k: (k in _MAIN_VARIABLES, dataset[k].size))
            data = dataset[maps[-1]] if maps else _blank(dataset)
            grid = read_grid(dataset, data, stated, name_of(item))[0]
    except RadcopError as error:
        try:  # The formats of weather services, some of which are HDF5 as NetCDF is.
            blank = open_radar(source, crs=crs).isel(time=0, drop=True)
        except RadcopError as radar_error:
            raise (radar_error if isinstance(error, OtherFormatError) else error) from None
    else:
        blank = _blank(xr.Dataset(coords={"y": grid.y, "x": grid.x})).transpose("y", "x")
        blank = with_sources(with_crs(blank, grid.crs), origins(item))
    return blank if bbox is None else select_bbox(blank, bbox)


def open_field(source: FieldSource, variable: str | None, label: str | None) -> Field:
    """Open one variable of one or several files. The workers read the headers of many."""
    items = expand(source)
    open_items = partial(_open_items, variable=variable, label=label)
    if not all(isinstance(item, str) for item in items):
        return open_items(items)
    return reduce(_joined, map_file_groups("Reading headers", open_items, items))


@contextmanager
def header_of(
    item: str | Loaded, crs: pyproj.CRS | None = None, *, is_fine: bool = False
) -> Iterator[Header]:
    """Open Zarr, NetCDF, GeoTIFF or an xarray object.

    `crs` serves a GeoTIFF that has none, and `is_fine` one that will only be read in windows.
    """
    if isinstance(item, pd.DataFrame):
        raise RadcopError("a DataFrame is no grid; give a path or an xarray object")
    if not isinstance(item, str):
        yield Header(as_dataset(item), "object", Member(""))
        return
    # A new version keeps a process from using a copy of this file that it cached earlier.
    member = Member(item, uuid.uuid4().hex)
    if is_zarr(item):
        yield Header(open_zarr(item), "zarr", member)
        return
    with opened(member) as content:
        if geotiff.recognises(content):
            sidecar = rasters.sidecar_of(content)
            yield Header(
                _geotiff_header(content, sidecar, crs, is_fine), "geotiff", member, sidecar
            )
        elif netcdf.recognises(content):
            with netcdf.open_store(content) as store:
                yield Header(open_dataset(store), "netcdf", member)
        else:
            raise OtherFormatError(
                f"{item} is not Zarr, NetCDF or GeoTIFF; convert it, or ingest it if rain"
            )


def lazy_maps(
    stacks: Sequence[StoredMaps | InMemoryMaps],
    numbers: Indices,
    chunks: tuple[int, ...],
    window: Window,
) -> da.Array:
    """Return `(map, y, x)` for maps by their `numbers`, which count through all the stacks."""
    rows, columns = window
    height = max(block_values() * len(rows) // (max(chunks) * window.pixels_read), 1)
    if isinstance(stacks[0], InMemoryMaps):
        arrays = [_chunked(cast(InMemoryMaps, s), window, max(chunks), height) for s in stacks]
        selected = da.concatenate(arrays)[as_slice(numbers)]
        return selected.rechunk((chunks, height, -1), method="tasks")

    firsts = np.cumsum([0, *(stack.maps for stack in stacks)])
    bands = [rows[top : top + height] for top in range(0, len(rows), height)]
    name, tasks = f"field-{uuid.uuid4().hex}", {}
    for index, (start, stop) in enumerate(itertools.pairwise(np.cumsum([0, *chunks]))):
        wanted, places = np.unique(numbers[start:stop], return_inverse=True)
        owners = np.searchsorted(firsts, wanted, "right") - 1
        own = [
            (cast(StoredMaps, stacks[n]), wanted[owners == n] - firsts[n])
            for n in np.unique(owners)
        ]
        for number, band in enumerate(bands):
            tasks[name, index, number, 0] = (partial(_read, own, places, Window(band, columns)),)
    sizes = chunks, tuple(map(len, bands)), (len(columns),)
    return da.Array(tasks, name, sizes, meta=np.empty((0, 0, 0), np.float32))


def read_window(stack: StoredMaps | InMemoryMaps, rows: slice, columns: slice) -> NDArray[Any]:
    """Read a part of a stack's first map at once."""
    wanted = Selection(np.zeros(1, np.intp), rows, columns)
    if isinstance(stack, InMemoryMaps):
        return stack.layout.select(stack.values, wanted)[0]
    with wrap_read_errors(stack.member.name):
        return stack.read(stack.member, wanted)[0]


def _open_items(items: list[str | Loaded], variable: str | None, label: str | None) -> Field:
    def open_one(item: str | Loaded) -> Field:
        try:
            with header_of(item) as header:
                return _describe(header, item, variable, label)
        except CRSError as error:
            # The option `crs` is for the output grid, so a covariate needs another cure.
            raise RadcopError(
                error.cause, "; give the covariate its CRS, as rio.write_crs does"
            ) from None

    return reduce(_joined, map(open_one, items))


def _describe(header: Header, item: str | Loaded, variable: str | None, label: str | None) -> Field:
    dataset, name = header.dataset, name_of(item)
    maps = maps_in(dataset)
    if not maps:
        raise RadcopError(f"{name} has no grid of numbers")
    key = maps[0] if len(maps) == 1 else variable or "precipitation"
    if key not in maps:
        names = sorted(maps, key=str)  # A store lists its variables in no fixed order.
        raise RadcopError(
            f"{name} has several grids; set ", Hint("covariate_variable"), f" to one of {names}"
        )
    data = dataset[key]
    grid, dims = read_grid(dataset, data, None, name)
    if grid.resampling:
        raise RadcopError(f"the cells of {name} lie on no regular grid; regrid it first")
    stamps, length, along = None, None, "band" if "band" in data.dims else None
    if times.time_variables(dataset, data):
        time = dataset[times.find_time(dataset, data, name)]
        stamps, length, label = times.read_intervals(dataset, time, label, name)
        along = str(time.dims[0]) if time.ndim else None
    if further := [d for d in data.dims if d not in (along, *dims) and data.sizes[d] > 1]:
        raise RadcopError(f"{name} has the further dimensions {further}; select one entry of each")
    units, stack = str(data.attrs.get("units", "")), header.stack_of(key, (along, *dims))
    return Field(str(key), units, grid, [stack], origins(item), stamps, length, label)


def _joined(first: Field, second: Field) -> Field:
    name = second.sources[0] if second.sources else second.name
    if first.stamps is None or second.stamps is None:
        raise RadcopError(f"{name} is one of several maps without times; give each its time")
    if type(first.stacks[0]) is not type(second.stacks[0]):
        raise RadcopError(f"the covariate {first.name} mixes files and objects; pass one kind")
    stated = [(field.units, field.length, field.label) for field in (first, second)]
    if second.grid.flips_to(first.grid) != (False, False) or stated[0] != stated[1]:
        raise RadcopError(
            f"{name} differs from the files before it in grid, units or step; "
            "pass it as a covariate of its own"
        )
    return first._replace(
        stacks=first.stacks + second.stacks,
        sources=first.sources + second.sources,
        stamps=first.stamps.append(second.stamps),
    )


def _geotiff_header(
    content: Content, sidecar: bytes, crs: pyproj.CRS | None, is_fine: bool
) -> xr.Dataset:
    """Return a GeoTIFF's grid, with zeros for its bands."""
    with rasters.open_raster(content, "GTiff", sidecar) as raster:
        grid = rasters.raster_grid(raster, content.name, RadarOptions(crs=crs), is_fine=is_fine)
        units = raster.units[0] or (raster.tags() | raster.tags(1)).get("units", "")
        zeros = da.zeros((raster.count, *raster.shape), dtype=np.float32, chunks=-1)
    bands = xr.DataArray(zeros, {"y": grid.y, "x": grid.x}, ("band", "y", "x"))
    bands = with_crs(bands.assign_attrs(units=units), grid.crs)
    return bands.to_dataset(name=content.name.rpartition("/")[2].partition(".")[0])


def maps_in(dataset: xr.Dataset) -> list[Hashable]:
    """Name the variables that are grids of numbers."""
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


def _read(files: list[tuple[StoredMaps, Indices]], places: Indices, window: Window) -> NDArray[Any]:
    box, found = [slice(side[0], side[-1] + 1) for side in window], []
    for stack, maps in files:
        with wrap_read_errors(stack.member.name):
            values = stack.read(stack.member, Selection(maps, *box))
        found.append(values[:, :: window.rows.step, :: window.columns.step])
    return np.concatenate(found)[places]


def _chunked(stack: InMemoryMaps, window: Window, maps: int, height: int) -> da.Array:
    along, y, x = stack.layout.dims
    wanted = {along: slice(None)}
    wanted |= {dim: slice(s.start, s.stop, s.step) for dim, s in zip((y, x), window, strict=True)}
    values = stack.values.isel({dim: wanted.get(dim, 0) for dim in stack.values.dims})
    if values.chunks is None:
        values = values.chunk({d: {along: maps, y: height}.get(d, -1) for d in values.dims})
    return stack.layout.as_cube(values)
