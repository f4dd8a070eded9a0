"""Radar and gauges on the same steps, with each gauge in its cell."""

import warnings
from datetime import timedelta
from functools import partial
from typing import NamedTuple, Self

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.progress import Stage, compute
from radcop_dask.engine.tiling import as_slice
from radcop_dask.engine.writer import batches_along
from radcop_dask.errors import RadcopError, RadcopWarning, listed
from radcop_dask.io.gauges.opening import open_gauges
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.steps import describe_step, offset_of, step_of, to_step
from radcop_dask.prepare.geometry import OUTSIDE, cells_of, crs_of, to_lon_lat
from radcop_dask.stats.arrays import Floats, Integers, Mask
from radcop_dask.stats.box_mean import box_mean


class Aligned(NamedTuple):
    """Radar and gauges on their common steps; the gauges' cells, and their 3 x 3 means."""

    radar: xr.DataArray
    gauges: xr.DataArray
    at_gauges: xr.DataArray
    around_gauges: xr.DataArray

    @property
    def centres(self) -> tuple[Floats, Floats]:
        """The `y` and `x` of the gauges' cells."""
        return self.at_gauges["y"].values, self.at_gauges["x"].values

    def at_stations(self, stations: Mask) -> Self:
        """Keep some gauges."""
        return type(self)(self.radar, *(side.isel(station=stations) for side in self[1:]))


def on_one_step(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    step: str | timedelta | None = None,
    min_coverage: float | None = None,
) -> tuple[xr.DataArray, xr.DataArray]:
    """Sum both to `step`, by default the coarser of the two, with the coarser one's clock."""
    coarser = max(radar, gauges, key=step_of)
    step, offset = step or step_of(coarser), offset_of(coarser)
    return (
        to_step(radar, step, offset=offset, min_coverage=min_coverage),
        to_step(gauges, step, offset=offset),
    )


def overlap(radar: xr.DataArray, gauges: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Keep the common steps, and the gauges within the grid with their `row` and `column`."""
    radar, gauges = _common_steps(*on_one_step(open_radar(radar), open_gauges(gauges)))
    rows, columns = cells_of(radar, gauges["lon"].values, gauges["lat"].values)
    _report_outside(radar, gauges, gauges["station"].values[rows == OUTSIDE].tolist())
    gauges = gauges.assign_coords(row=("station", rows), column=("station", columns))
    return radar, gauges.isel(station=rows != OUTSIDE)


def on_steps_of(radar: xr.DataArray, gauges: xr.DataArray) -> xr.DataArray:
    """Do what `overlap` does for the gauges, but on all the radar's steps: missing where absent."""
    gauges = open_gauges(gauges)
    if step_of(gauges) > step_of(radar):
        raise RadcopError(
            f"gauges with steps of {describe_step(step_of(gauges))} cannot correct steps of "
            f"{describe_step(step_of(radar))}; fit a model at the gauges' step, or leave them out"
        )
    return overlap(radar, gauges)[1].reindex(time=radar["time"].values)


def align(radar: xr.DataArray, gauges: xr.DataArray) -> Aligned:
    """Find the overlap, and read the gauges' cells."""
    return read_cells(*overlap(radar, gauges))


def read_cells(radar: xr.DataArray, gauges: xr.DataArray) -> Aligned:
    """Read the radar in the gauges' cells, given what `overlap` returned."""
    rows, columns = gauges["row"].values, gauges["column"].values
    gauges = gauges.drop_vars(["row", "column"])
    parts = batches_along(radar.to_dataset(), "time")
    read = [
        compute(
            Stage("Reading the gauges' cells", index, len(parts)),
            *cells_and_boxes(radar.isel(region).data, rows, columns),
        )
        for index, region in enumerate(parts)
    ]
    centres = {"y": radar["y"].values[rows], "x": radar["x"].values[columns]}
    like = gauges.assign_coords({dim: ("station", values) for dim, values in centres.items()})
    cells, boxes = (like.copy(data=np.concatenate(side)) for side in zip(*read, strict=True))
    return Aligned(radar, gauges, cells, boxes)


def cells_and_boxes(cube: da.Array, rows: Integers, columns: Integers) -> tuple[da.Array, da.Array]:
    """Return some cells of a cube and their 3 x 3 means, lazily, as `(time, cell)`."""
    offsets = np.arange(-1, 2)
    around = np.broadcast_arrays(
        rows[:, None, None] + offsets[:, None], columns[:, None, None] + offsets
    )
    within = [
        np.clip(index, 0, size - 1) for index, size in zip(around, cube.shape[1:], strict=True)
    ]
    is_inside = (within[0] == around[0]) & (within[1] == around[1])
    picked = cube.vindex[:, within[0].ravel(), within[1].ravel()].T.rechunk((cube.chunks[0], -1))
    both = picked.map_blocks(
        partial(_centres_and_means, is_inside=is_inside),
        new_axis=0,
        chunks=(2, cube.chunks[0], len(rows)),
        meta=np.empty((0, 0, 0), np.float32),
    )
    return both[0], both[1]


def _centres_and_means(picked: Floats, is_inside: Mask) -> Floats:
    patches = np.where(is_inside, picked.reshape(-1, *is_inside.shape), np.nan)
    means = box_mean(patches.reshape(-1, 3, 3)).reshape(patches.shape)
    return np.stack([patches[..., 1, 1], means[..., 1, 1]])


def by_station(data: xr.DataArray) -> Floats:
    """Return the values of `(time, station)` data with each station's series contiguous."""
    return np.ascontiguousarray(data.transpose("station", "time").values)


def _common_steps(radar: xr.DataArray, gauges: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    reported = gauges["time"].values[gauges.notnull().any("station").values]
    if not reported.size:
        raise RadcopError("every gauge value is missing; check the gauge files and their step")
    in_both = np.isin(radar["time"].values, gauges["time"].values)
    # Steps before the first report and after the last say nothing about the gauges' climate.
    in_both &= (radar["time"].values >= reported[0]) & (radar["time"].values <= reported[-1])
    steps = np.flatnonzero(in_both)
    if not steps.size:
        first, last = np.datetime_as_string(radar["time"].values[[0, -1]], "m")
        start, end = np.datetime_as_string(reported[[0, -1]], "m")
        raise RadcopError(
            f"radar ({first} to {last}) and gauges ({start} to {end}) do not overlap in time; "
            "pass files of the same period"
        )
    radar = radar.isel(time=as_slice(steps))
    return radar, gauges.sel(time=radar["time"].values)


def _report_outside(radar: xr.DataArray, gauges: xr.DataArray, outside: list[str]) -> None:
    if len(outside) == gauges.sizes["station"]:
        middle = radar.isel(y=radar.sizes["y"] // 2, x=radar.sizes["x"] // 2)
        lon, lat = to_lon_lat(crs_of(radar), middle["x"].values, middle["y"].values)
        raise RadcopError(
            f"radar (around lon {lon:.2f}, lat {lat:.2f}) and gauges (around lon "
            f"{gauges['lon'].median():.2f}, lat {gauges['lat'].median():.2f}) do not overlap in "
            "space; check the radar's CRS (--crs), and that lon and lat are not swapped"
        )
    if outside:
        message = f"gauges outside the radar grid are left out: {listed(outside)}"
        warnings.warn(message, RadcopWarning, stacklevel=5)
