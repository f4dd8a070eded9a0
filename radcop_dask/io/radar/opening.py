"""Radar archives as one lazy cube of mm per step."""

import warnings
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io import times
from radcop_dask.io.access import Location
from radcop_dask.io.chunks import fill_gaps, join_in_time, merged_chunks
from radcop_dask.io.datasets import as_dataset, open_netcdf, open_zarr, rain_variables
from radcop_dask.io.period import Moment, select_period
from radcop_dask.io.radar.grid import Grid, find_axis, read_grid, select_bbox
from radcop_dask.io.sources import Loaded, expand, name_of, origins, reader_for, remember
from radcop_dask.io.steps import (
    CLEAN_NAME,
    RADAR_COVERAGE,
    describe_step,
    is_own_form,
    parse_step,
    step_of,
    time_coordinate,
    to_step,
)
from radcop_dask.io.units import LARGEST_VALUE, Units, parse_units

RadarSource = Location | xr.Dataset | xr.DataArray

# A format is a function from a location to a lazy CF dataset.
READERS = {"Zarr": open_zarr, "NetCDF": open_netcdf}

_DIMS = ("time", "y", "x")


@dataclass(frozen=True)
class _Part:
    """What one file holds, still in its own units."""

    name: str
    values: da.Array
    units: Units
    grid: Grid
    stamps: pd.DatetimeIndex
    stated_step: pd.Timedelta | None
    label: str | None


def open_radar(
    source: RadarSource | Sequence[RadarSource],
    *,
    step: str | timedelta | None = None,
    variable: str | None = None,
    crs: object = None,
    radar_units: str | None = None,
    radar_label: str | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    months: Iterable[int] | None = None,
    bbox: Sequence[float] | None = None,
    min_coverage: float = RADAR_COVERAGE,
) -> xr.DataArray:
    """Open a radar archive without reading its rain.

    Parameters
    ----------
    source
        Zarr or NetCDF as a path, a pattern or a list; the URL of a Zarr store; or an xarray object.
        A result of this function is passed through.
    step
        The step to sum to, such as "1h". For a single map of unknown length, that length.
    variable
        The rain variable, where there are several.
    crs
        Anything pyproj reads. It replaces the source's CRS.
    radar_units
        A depth per step ("mm") or a rate ("mm/h"). It replaces the source's units.
    radar_label
        Whether stamps mark the "start" or the "end" of their interval. By default CF time bounds
        decide, and without them stamps are ends.
    start, end
        The first and last interval end to keep, in UTC. A bare date includes that day.
    months
        The months to keep, from 1 to 12.
    bbox
        West, south, east and north, in degrees.
    min_coverage
        The share of values that a sum over `step` needs. With fewer it is missing; otherwise it is
        scaled up to the full step.

    Returns
    -------
    xarray.DataArray
        Dask-backed float32 ``precipitation (time, y, x)`` in mm per step, with NaN for missing
        values. Time is UTC and labels interval ends. The CRS is ``.rio.crs``.

    Raises
    ------
    RadcopError
        If the source cannot be read without guessing, or nothing is selected.
    """
    radar = read_radar(
        source,
        step=step,
        variable=variable,
        crs=crs,
        radar_units=radar_units,
        radar_label=radar_label,
        bbox=bbox,
    )
    radar = to_step(radar, step or step_of(radar), min_coverage=min_coverage)
    radar = select_period(radar, start, end, months)
    radar.encoding[CLEAN_NAME] = radar.data.name
    return radar


def read_radar(
    source: RadarSource | Sequence[RadarSource],
    *,
    step: str | timedelta | None,
    variable: str | None,
    crs: object,
    radar_units: str | None,
    radar_label: str | None,
    bbox: Sequence[float] | None,
) -> xr.DataArray:
    """Open radar at its own step. `step` only states the length of a single map."""
    lone_step = None if step is None else parse_step(step)
    times.check_label(radar_label, "radar")
    is_reinterpreted = crs is not None or radar_units is not None or radar_label == "start"
    items = expand(source)
    if is_own_form(source, _DIMS, {"spatial_ref"}) and not is_reinterpreted:
        radar = source if source.chunks else source.chunk(merged_chunks(source.sizes, {"time": 1}))
        if radar.encoding.get(CLEAN_NAME) != radar.data.name:
            radar = radar.copy(data=radar.data.map_blocks(_to_depths, 1, meta=radar.data._meta))
    else:
        parts = [_read_part(item, variable, crs, radar_units, radar_label) for item in items]
        radar = _join(parts, lone_step)
    return remember(radar if bbox is None else select_bbox(radar, bbox), origins(*items))


def _read_part(
    item: str | Loaded, variable: str | None, crs: object, units: str | None, label: str | None
) -> _Part:
    name = name_of(item)
    if isinstance(item, pd.DataFrame):
        raise RadcopError("a DataFrame is no radar grid; give a path or an xarray object")
    dataset = reader_for(item, READERS)(item) if isinstance(item, str) else as_dataset(item)
    data = dataset[_find_rain(dataset, variable, name)]
    time = dataset[times.find_time(dataset, data, name)]
    stamps, stated_step, label = times.read_intervals(dataset, time, label, name)
    grid = read_grid(dataset, data, crs, name)
    rain_units = parse_units(units or data.attrs.get("units"), name, "radar")
    if data.encoding.get("_FillValue") == 0 and not data.encoding.get("add_offset"):
        message = f"{name} declares 0 as its fill value, so dry cells are read as missing"
        warnings.warn(message, RadcopWarning, stacklevel=2)
    return _Part(name, _lazy_cube(data, time, name), rain_units, grid, stamps, stated_step, label)


def _find_rain(dataset: xr.Dataset, variable: str | None, name: str) -> Hashable:
    fields = [k for k, v in dataset.data_vars.items() if v.ndim >= 2 and v.dtype.kind in "iuf"]
    if not fields:
        raise RadcopError(
            f"{name} holds no grid of numbers; give CF NetCDF or Zarr (agency HDF5 is not read yet)"
        )
    cubes = [key for key in fields if dataset[key].ndim > 2]
    found = rain_variables(dataset, cubes or fields) if variable is None else [variable]
    if len(found) > 1 or found[0] not in fields:
        problem = "several variables" if variable is None else f"no variable {variable!r}"
        raise RadcopError(f"{name} has {problem}; set variable (--variable) to one of {fields}")
    return found[0]


def _lazy_cube(data: xr.DataArray, time: xr.DataArray, name: str) -> da.Array:
    """Return the values as a Dask array (time, y, x)."""
    dims = {find_axis(data, axis, name): axis for axis in "yx"} | dict.fromkeys(time.dims, "time")
    others = [dim for dim in data.dims if dim not in dims]
    if any(data.sizes[dim] != 1 for dim in others):
        raise RadcopError(f"{name} has the further dimensions {others}; select one entry of each")
    cube = data.variable.squeeze(others)
    if cube.chunks is None:
        # An array without chunks is contiguous along its first dimension.
        stored = data.encoding.get("preferred_chunks") or {cube.dims[0]: 1}
        sizes = {"time": 1} | {dims[dim]: size for dim, size in cube.sizes.items()}
        chunks = merged_chunks(sizes, {dims[dim]: n for dim, n in stored.items() if dim in dims})
        cube = cube.chunk({dim: chunks[axis] for dim, axis in dims.items()})
    values = cube.transpose(*sorted(dims, key=lambda dim: _DIMS.index(dims[dim]))).data
    return values if time.ndim else values[None]


def _join(parts: list[_Part], wanted_step: pd.Timedelta | None) -> xr.DataArray:
    """Put the parts on one gapless time axis, in mm per step."""
    parts = sorted(parts, key=lambda part: part.stamps.min())
    first = parts[0]
    name = first.name if len(parts) == 1 else f"{first.name} with the files after it"
    stamps = first.stamps.append([part.stamps for part in parts[1:]])
    step = times.require_step(first.stated_step or times.usual_step(stamps) or wanted_step, name)
    for part in parts:
        _check_fit(part, first, step)

    ends = [part.stamps + step if part.label == "start" else part.stamps for part in parts]
    sorted_ends, order = ends[0].append(ends[1:]).sort_values(return_indexer=True)
    axis, positions = times.regular_axis(sorted_ends, step, name)
    meta = np.empty((0, 0, 0), np.float32)
    values = join_in_time(
        [part.values.map_blocks(_to_depths, part.units.factor(step), meta=meta) for part in parts]
    )
    if (np.diff(order) < 0).any():
        values = values[order]
    radar = xr.DataArray(
        fill_gaps(values, positions),
        {"time": time_coordinate(axis, step), "y": first.grid.y, "x": first.grid.x},
        _DIMS,
        name="precipitation",
        attrs={"units": "mm"},
    )
    return radar.rio.write_crs(first.grid.crs).rio.write_coordinate_system()


def _check_fit(part: _Part, first: _Part, step: pd.Timedelta) -> None:
    if not part.grid.matches(first.grid):
        raise RadcopError(f"{part.name} has another grid than {first.name}; open them one by one")
    # Two stamps may just lie on either side of a gap.
    own_step = part.stated_step or (times.usual_step(part.stamps) if len(part.stamps) > 2 else None)
    if own_step and own_step != step:
        raise RadcopError(
            f"{part.name} has steps of {describe_step(own_step)} and other files of "
            f"{describe_step(step)}; open them one by one"
        )


def _to_depths(block: NDArray[Any], factor: float) -> NDArray[np.float32]:
    """Scale to mm and blank impossible values. A clean float32 block in mm is not even copied."""
    lowest, highest = (extreme.reduce(block, None, initial=0) for extreme in (np.fmin, np.fmax))
    if lowest < 0 or float(highest) > LARGEST_VALUE:
        block = np.where((block < 0) | (block > np.float32(LARGEST_VALUE)), np.nan, block)
    return (block if factor == 1 else block * factor).astype(np.float32, copy=False)
