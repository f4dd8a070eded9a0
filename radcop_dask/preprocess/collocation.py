"""Radar and gauges on the same steps, with each gauge in its cell."""

import warnings
from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.engine.chunks import as_slice
from radcop_dask.errors import RadcopError, RadcopWarning, listed
from radcop_dask.io.gauges.opening import open_gauges
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.sources import origins
from radcop_dask.io.steps import (
    Intervals,
    describe_step,
    offset_of,
    step_of,
    time_coordinate,
    to_step,
)
from radcop_dask.io.terrain import Terrain
from radcop_dask.numerics.arrays import Floats, Mask
from radcop_dask.options import CRS, GAUGE_COLUMNS, GAUGE_CRS, GAUGE_TIMEZONE
from radcop_dask.preprocess.first_pass import FirstPass, run_first_pass
from radcop_dask.preprocess.geometry import OUTSIDE, cells_of, crs_of, nearest_cells, to_lon_lat
from radcop_dask.preprocess.rechunking import Staging

# Where gauges have several steps, these coordinates give each station's own, and whether that is
# longer than the step to work at.
STEP_COORDINATE, SPLIT_COORDINATE = "step", "is_split"
# Where gauges stand around a cropped radar, this one gives their distance from it in km.
BEYOND_COORDINATE = "beyond"
SWAPPED = ("lon and lat seem to be swapped, so set ", GAUGE_COLUMNS.as_flag, " lon=lat,lat=lon")


class Aligned(NamedTuple):
    """Radar and gauges on their common steps; the gauges' cells, and their 3 x 3 means."""

    radar: xr.DataArray
    gauges: xr.DataArray
    radar_at_gauges: xr.DataArray
    box_means: xr.DataArray

    @classmethod
    def of(cls, radar: xr.DataArray, gauges: xr.DataArray, cells: Floats, boxes: Floats) -> Self:
        """Label the series of gauges that have their `row` and `column`."""
        y, x = radar["y"].values[gauges["row"].values], radar["x"].values[gauges["column"].values]
        gauges = gauges.drop_vars(["row", "column"])
        like = gauges.assign_coords(y=("station", y), x=("station", x))
        return cls(radar, gauges, like.copy(data=cells), like.copy(data=boxes))

    @property
    def centres(self) -> tuple[Floats, Floats]:
        """The `y` and `x` of the gauges' cells."""
        return self.radar_at_gauges["y"].values, self.radar_at_gauges["x"].values

    def at_stations(self, stations: Mask) -> Self:
        """Keep some gauges."""
        return type(self)(self.radar, *(each.isel(station=stations) for each in self[1:]))


class Collocation(NamedTuple):
    """Radar and gauges on their common steps, before any rain of the radar is read.

    `gauges` are those within the grid, with their `row` and `column`, and `record` is the same on
    all their steps. `given` is every gauge at its own step, and `unsummed` the radar at its own.

    Where some gauges are read less often than the radar's steps, `networks` has a collocation for
    each step and reading hour. `gauges` and `record` are then missing for those gauges, and `given`
    only lists the stations.
    """

    radar: xr.DataArray
    gauges: xr.DataArray
    record: xr.DataArray
    given: xr.DataArray
    unsummed: xr.DataArray
    networks: tuple["Collocation", ...] = ()
    output_step: pd.Timedelta | None = None
    terrain: Terrain | None = None

    @property
    def each_network(self) -> tuple["Collocation", ...]:
        """The collocation of each network at its own step, the finest first."""
        return self.networks or (self,)

    @property
    def sources(self) -> tuple[str, ...]:
        """The paths and URLs behind all that is read."""
        return origins(self.radar, self.given, *(self.terrain.sources if self.terrain else ()))

    def joined(
        self, networks: Sequence[xr.DataArray], steps: xr.DataArray
    ) -> tuple[xr.DataArray, list[xr.DataArray]]:
        """Return all stations on these steps as far as `networks` measure them, and the rest.

        `networks` are the records of `each_network`, or what quality control has left of them.
        """
        measured = [each for each in networks if step_of(each) == step_of(steps)]
        totals = [each for each in networks if step_of(each) != step_of(steps)]
        if measured and measured[0].sizes["station"] == self.gauges.sizes["station"] and not totals:
            return on_times(measured[0], steps), []
        return on_stations(measured, self.gauges.coords.to_dataset(), steps), totals

    @property
    def outside(self) -> list[str]:
        """The stations beyond the grid."""
        return self.given.indexes["station"].difference(self.gauges.indexes["station"]).tolist()

    def warn_of_outside(self) -> Self:
        """Warn of the stations beyond the grid."""
        if self.outside:
            message = f"gauges outside the radar grid are left out: {listed(self.outside)}"
            warnings.warn(message, RadcopWarning, stacklevel=3)
        return self

    def first_pass(
        self, wet_threshold: float, *, qc: bool, staging: Staging | None = None
    ) -> FirstPass:
        """Read the radar once, for the sums of all cells and the series of the gauges' cells."""
        rows, columns = self.gauges["row"].values, self.gauges["column"].values
        return run_first_pass(self.radar, rows, columns, wet_threshold, qc=qc, staging=staging)


def open_collocated(radar: xr.DataArray, gauges: xr.DataArray) -> Collocation:
    """Normalise the inputs of a public function, and collocate them. Nothing opens them again."""
    return collocate(open_radar(radar), open_gauges(gauges)).warn_of_outside()


def collocate(
    radar: xr.DataArray, given: xr.DataArray, extent: xr.DataArray | None = None
) -> Collocation:
    """Find the common steps and the gauges within the grid, or say why there are none.

    Both are in their normal form, as `open_radar` and `open_gauges` return it. `extent` is a larger
    grid that the radar was cut from. Its gauges are kept too, each with the radar's nearest cell.
    """
    summed, record = on_one_step(radar, given)
    steps = _common_steps(summed, record)
    lon, lat = given["lon"].values, given["lat"].values
    if extent is None:
        rows, columns = cells_of(radar, lon, lat)
    else:
        rows, columns, km = nearest_cells(radar, extent, lon, lat)
        record = record.assign_coords({BEYOND_COORDINATE: ("station", km)})
    if (rows == OUTSIDE).all():
        raise _no_overlap_in_space(radar, given)
    record = record.drop_vars("elevation", errors="ignore")  # Results take these coordinates.
    record = record.assign_coords(row=("station", rows), column=("station", columns))
    record = record.isel(station=as_slice(np.flatnonzero(rows != OUTSIDE)))
    summed = summed.isel(time=as_slice(steps))
    return Collocation(summed, on_times(record, summed), record, given, radar)


def on_one_step(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    step: str | timedelta | None = None,
    min_coverage: float | None = None,
) -> tuple[xr.DataArray, xr.DataArray]:
    """Sum both to `step`, by default the coarser of the two, aligned with the coarser one."""
    coarser = max(radar, gauges, key=step_of)
    step, offset = step or step_of(coarser), offset_of(coarser)
    return (
        to_step(radar, step, offset=offset, min_coverage=min_coverage),
        to_step(gauges, step, offset=offset),
    )


def on_times(gauges: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    """Return the gauges on the steps of something else: missing where absent, else not copied."""
    steps = gauges.indexes["time"].get_indexer(other.indexes["time"])
    if (steps < 0).any():
        return gauges.reindex(time=other["time"].values)
    return gauges.isel(time=as_slice(steps))


def on_own_intervals(gauges: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    """Return the gauges on those of their intervals that hold the steps of something else."""
    intervals = Intervals.of(gauges)
    if intervals.step == step_of(other):
        return on_times(gauges, other)
    ends = intervals.ends_of(other.indexes["time"]).unique()
    return gauges.reindex(time=ends).assign_coords(time=time_coordinate(ends, intervals.step))


def on_stations(
    networks: Sequence[xr.DataArray], stations: xr.Dataset, steps: xr.DataArray
) -> xr.DataArray:
    """Return a table of these stations and steps, with the values of the networks at that step."""
    coords = {**stations.drop_vars("time", errors="ignore").coords, "time": steps["time"].variable}
    values = np.full((steps.sizes["time"], stations.sizes["station"]), np.nan, np.float32)
    for network in networks:
        if step_of(network) == step_of(steps):
            columns = stations.indexes["station"].get_indexer(network.indexes["station"])
            values[:, columns] = on_times(network, steps).values
    return xr.DataArray(values, coords, ("time", "station"), "precipitation", {"units": "mm"})


def with_totals_at_ends(table: xr.DataArray, totals: xr.DataArray) -> xr.DataArray:
    """Put longer intervals' totals at their ends, for the stations that have that as their step."""
    columns = table.indexes["station"].get_indexer(totals.indexes["station"])
    is_own = table[STEP_COORDINATE].values[columns] == describe_step(step_of(totals))
    values, columns = table.values.copy(), columns[is_own]
    at_ends = totals.reindex(time=table["time"].values).values[:, is_own]
    values[:, columns] = np.where(np.isnan(at_ends), values[:, columns], at_ends)
    return table.copy(data=values)


def series_at(series: xr.DataArray, gauges: xr.DataArray) -> Floats:
    """Return series at the stations of some gauges, and summed to their steps."""
    if series.sizes["station"] != gauges.sizes["station"]:
        series = series.sel(station=gauges["station"].values)
    summed = to_step(series, step_of(gauges), offset=offset_of(gauges))
    return on_times(summed, gauges).values


def first_pass_at(first_pass: FirstPass, axes: xr.DataArray, gauges: xr.DataArray) -> FirstPass:
    """Do what `series_at` does to the series of a first pass, which `axes` label."""
    series = (series_at(axes.copy(data=values), gauges) for values in first_pass[2:])
    return FirstPass(first_pass.sums, first_pass.counts, *series)


def reported_times(gauges: xr.DataArray) -> pd.DatetimeIndex:
    """Return the ends of the steps at which any gauge has a value."""
    return gauges.indexes["time"][gauges.notnull().any("station").values]


def are_split(gauges: xr.DataArray) -> Mask:
    """Tell which stations are read less often than the step to work at."""
    if SPLIT_COORDINATE not in gauges.coords:
        return np.zeros(gauges.sizes["station"], bool)
    return gauges[SPLIT_COORDINATE].values.astype(bool)


def read_cells(radar: xr.DataArray, gauges: xr.DataArray) -> Aligned:
    """Read the radar in the gauges' cells as it is, given gauges with their `row` and `column`."""
    rows, columns = gauges["row"].values, gauges["column"].values
    first_pass = run_first_pass(radar, rows, columns, np.inf, qc=False)
    return Aligned.of(radar, gauges, first_pass.measured, first_pass.boxes)


def looks_swapped(radar: xr.DataArray, gauges: xr.DataArray) -> bool:
    """Tell whether far more gauges would be on the grid with their lon and lat exchanged."""
    lon, lat = gauges["lon"].values, gauges["lat"].values
    as_given, swapped = (
        (cells_of(radar, *p)[0] != OUTSIDE).sum() for p in ((lon, lat), (lat, lon))
    )
    return bool(swapped > 2 * as_given)


def by_station(data: xr.DataArray) -> Floats:
    """Return the values of `(time, station)` data with each station's series contiguous."""
    return np.ascontiguousarray(data.transpose("station", "time").values)


def _common_steps(radar: xr.DataArray, gauges: xr.DataArray) -> NDArray[np.intp]:
    reported = reported_times(gauges).values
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
            "pass files of the same period, or set the gauges' zone",
            GAUGE_TIMEZONE.in_brackets,
        )
    return steps


def _no_overlap_in_space(radar: xr.DataArray, gauges: xr.DataArray) -> RadcopError:
    middle = radar.isel(y=radar.sizes["y"] // 2, x=radar.sizes["x"] // 2)
    lon, lat = to_lon_lat(crs_of(radar), middle["x"].values, middle["y"].values)
    cure = (
        "check the CRS of the radar",
        CRS.in_brackets,
        " and of the gauges",
        GAUGE_CRS.in_brackets,
    )
    return RadcopError(
        f"radar (around lon {lon:.2f}, lat {lat:.2f}) and gauges (around lon "
        f"{gauges['lon'].median():.2f}, lat {gauges['lat'].median():.2f}) do not overlap in "
        "space; ",
        *(SWAPPED if looks_swapped(radar, gauges) else cure),
    )
