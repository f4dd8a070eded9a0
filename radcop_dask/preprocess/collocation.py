"""Radar and gauges on the same steps, with each gauge in its cell."""

import warnings
from datetime import timedelta
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.engine.chunks import as_slice
from radcop_dask.errors import RadcopError, RadcopWarning, listed
from radcop_dask.io.gauges.opening import open_gauges
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.steps import offset_of, step_of, to_step
from radcop_dask.numerics.arrays import Floats, Mask
from radcop_dask.options import CRS, GAUGE_COLUMNS, GAUGE_CRS, GAUGE_TIMEZONE
from radcop_dask.preprocess.first_pass import FirstPass, run_first_pass
from radcop_dask.preprocess.geometry import OUTSIDE, cells_of, crs_of, to_lon_lat
from radcop_dask.preprocess.rechunking import Staging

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
    all their steps. `given` is every gauge at its own step, and `radar_step` the radar's own.
    """

    radar: xr.DataArray
    gauges: xr.DataArray
    record: xr.DataArray
    given: xr.DataArray
    radar_step: timedelta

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


def collocate(radar: xr.DataArray, given: xr.DataArray) -> Collocation:
    """Find the common steps and the gauges within the grid, or say why there are none.

    Both are in their normal form, as `open_radar` and `open_gauges` return it.
    """
    summed, record = on_one_step(radar, given)
    steps = _common_steps(summed, record)
    rows, columns = cells_of(radar, given["lon"].values, given["lat"].values)
    if (rows == OUTSIDE).all():
        raise _no_overlap_in_space(radar, given)
    record = record.drop_vars("elevation", errors="ignore")  # Results take these coordinates.
    record = record.assign_coords(row=("station", rows), column=("station", columns))
    record = record.isel(station=as_slice(np.flatnonzero(rows != OUTSIDE)))
    summed = summed.isel(time=as_slice(steps))
    return Collocation(summed, on_times(record, summed), record, given, step_of(radar))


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
