"""Grids that need not be rain: a bare grid, and fields such as elevation or cloud temperature."""

from collections.abc import Hashable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.engine.groups import in_groups
from radcop_dask.errors import RadcopError
from radcop_dask.io import times
from radcop_dask.io.crs import parse_crs
from radcop_dask.io.fields.headers import Header, OtherFormatError, header_of
from radcop_dask.io.fields.maps import Held, Stored
from radcop_dask.io.radar.cf_grid import is_position, read_grid
from radcop_dask.io.radar.grid import Grid, select_bbox
from radcop_dask.io.radar.opening import RadarSource, open_radar
from radcop_dask.io.sources import Loaded, expand, name_of, origins, remember

FieldSource = RadarSource | Sequence[RadarSource]

_MAIN_VARIABLES = ("precipitation", "probability")


class Field(NamedTuple):
    """A variable as stored, unread and in its own units.

    `stamps` is None for maps without times. `length` is that of their intervals and `label` the end
    that the stamps mark, where these are stated.
    """

    name: str
    units: str
    grid: Grid
    parts: list[Stored | Held]
    sources: tuple[str, ...]
    stamps: pd.DatetimeIndex | None = None
    length: pd.Timedelta | None = None
    label: str | None = None


def open_grid(
    source: FieldSource, *, crs: object = None, bbox: Sequence[float] | None = None
) -> xr.DataArray:
    """Return an empty map with the cell centres and the CRS of a source's first file."""
    item, stated = expand(source)[0], parse_crs(crs)
    try:
        with header_of(item, stated) as (dataset, _, _):
            maps = sorted(_maps_in(dataset), key=lambda k: (k in _MAIN_VARIABLES, dataset[k].size))
            data = dataset[maps[-1]] if maps else _blank(dataset)
            grid = read_grid(dataset, data, stated, name_of(item))[0]
    except RadcopError as error:
        try:  # The formats of weather services, some of which are HDF5 as NetCDF is.
            blank = open_radar(source, crs=crs).isel(time=0, drop=True)
        except RadcopError as radar_error:
            raise (radar_error if isinstance(error, OtherFormatError) else error) from None
    else:
        blank = _blank(xr.Dataset(coords={"y": grid.y, "x": grid.x})).transpose("y", "x")
        blank = remember(blank.rio.write_crs(grid.crs).rio.write_coordinate_system(), origins(item))
    return blank if bbox is None else select_bbox(blank, bbox)


def open_field(source: FieldSource, variable: str | None, label: str | None) -> Field:
    """Open one variable of one or several files. The workers read the headers of many."""
    items = expand(source)
    open_parts = partial(_open_parts, variable=variable, label=label)
    if not all(isinstance(item, str) for item in items):
        return open_parts(items)
    return reduce(_joined, in_groups("Reading headers", open_parts, items))


def _open_parts(items: list[str | Loaded], variable: str | None, label: str | None) -> Field:
    def open_part(item: str | Loaded) -> Field:
        try:
            with header_of(item) as header:
                return _describe(header, item, variable, label)
        except RadcopError as error:
            cause, _, cure = str(error).rpartition("; ")
            if "--crs" not in cure:  # That option is the grid's.
                raise
            raise RadcopError(
                f"{cause}; give the covariate its CRS, as rio.write_crs does"
            ) from None

    return reduce(_joined, map(open_part, items))


def _joined(first: Field, second: Field) -> Field:
    name = second.sources[0] if second.sources else second.name
    if first.stamps is None or second.stamps is None:
        raise RadcopError(f"{name} is one of several maps without times; give each its time")
    if type(first.parts[0]) is not type(second.parts[0]):
        raise RadcopError(f"the covariate {first.name} mixes files and objects; pass one kind")
    stated = [(field.units, field.length, field.label) for field in (first, second)]
    if second.grid.flips_to(first.grid) != (False, False) or stated[0] != stated[1]:
        raise RadcopError(
            f"{name} differs from the files before it in grid, units or step; "
            "pass it as a covariate of its own"
        )
    return first._replace(
        parts=first.parts + second.parts,
        sources=first.sources + second.sources,
        stamps=first.stamps.append(second.stamps),
    )


def _describe(header: Header, item: str | Loaded, variable: str | None, label: str | None) -> Field:
    dataset, name = header.dataset, name_of(item)
    maps = _maps_in(dataset)
    key = maps[0] if len(maps) == 1 else variable or "precipitation"
    if key not in maps:
        cure = f"set covariate_variable (--covariate-variable) to one of {maps}"
        raise RadcopError(
            f"{name} has {f'several grids; {cure}' if maps else 'no grid of numbers'}"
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
    units, part = str(data.attrs.get("units", "")), header.part(key, (along, *dims))
    return Field(str(key), units, grid, [part], origins(item), stamps, length, label)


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
