"""Rain gauges as one table of mm per step."""

from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io import times
from radcop_dask.io.access import Location
from radcop_dask.io.crs import parse_crs
from radcop_dask.io.gauges.assembly import assemble
from radcop_dask.io.gauges.merging import DIMS
from radcop_dask.io.gauges.options import (
    ColumnNames,
    Columns,
    GaugeOptions,
    Markers,
    parse_encoding,
    parse_markers,
    parse_zone,
)
from radcop_dask.io.period import Moment, select_period
from radcop_dask.io.sources import expand, origins, remember
from radcop_dask.io.steps import is_own_form, parse_step, step_of, time_coordinate, to_step
from radcop_dask.io.units import LARGEST_VALUE

GaugeSource: TypeAlias = Location | pd.DataFrame | xr.Dataset | xr.DataArray


def open_gauges(
    source: GaugeSource | Sequence[GaugeSource],
    *,
    stations: Location | pd.DataFrame | None = None,
    step: str | timedelta | None = None,
    gauge_units: str | None = None,
    gauge_label: str | None = None,
    gauge_timezone: str | None = None,
    gauge_shift: str | timedelta | None = None,
    gauge_crs: Any = None,
    gauge_columns: Columns | None = None,
    gauge_date_format: str | None = None,
    gauge_encoding: str | None = None,
    gauge_missing: Markers | None = None,
    gauge_sheet: str | None = None,
    gauge_cumulative: bool | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    months: Iterable[int] | None = None,
) -> xr.DataArray:
    """Read rain gauges into memory.

    Parameters
    ----------
    source
        CSV, Excel or Parquet tables (long, wide or of one gauge), NetCDF, Zarr, or files of DWD and
        SMHI, as a path, a URL, a folder, a zip archive, a pattern or a list; a DataFrame; or an
        xarray object. A result of this function is passed through.
    stations
        A table with the columns station, lon and lat, or DWD's list. It replaces positions in
        the source.
    step
        The step to sum to, such as "1h"; by default the finest that all files share. A sum needs
        all its values. For a single time stamp, the length of its interval.
    gauge_units
        A depth per step ("mm") or a rate ("mm/h"). It replaces the source's units.
    gauge_label
        Whether stamps mark the "start" or the "end" of their interval. They are ends unless the
        source says otherwise.
    gauge_timezone
        The zone of stamps that state none, such as "Europe/Berlin" or "+01:00"; by default UTC.
    gauge_shift
        A time to add to all stamps, such as "-10min" to pair full hours with RADOLAN's.
    gauge_crs
        The CRS of positions that are not WGS 84 degrees, such as "EPSG:25832".
    gauge_columns
        Unusual headings or variables by role, such as ``{"time": "Zeit", "rain": "RR"}``. The roles
        are station, rain, units, lon, lat, x, y, time, start, end, date, year, month, day, hour and
        minute. It also serves `stations`; give a list where the tables differ.
        ``{"lon": "lat", "lat": "lon"}`` swaps the two, whatever their headings.
    gauge_date_format
        A ``strptime`` pattern such as "%d/%m/%Y %H:%M", where day and month are in doubt.
    gauge_encoding
        The encoding of text that is neither Unicode nor Western European, such as "cp1250".
    gauge_missing
        Numbers or words that mark a missing value, beside the usual ones such as -999.
    gauge_sheet
        The name of the sheet to read; by default all visible ones that hold a table.
    gauge_cumulative
        Whether the values are running totals. By default, values that look so are refused.
    start, end
        The first and last interval end to keep, in UTC. A bare date includes that day.
    months
        The months to keep, from 1 to 12.

    Returns
    -------
    xarray.DataArray
        float32 ``precipitation (time, station)`` in mm per step, with NaN for missing values,
        sorted string ids, and ``lon`` and ``lat``. Time is UTC and labels interval ends.

    Raises
    ------
    RadcopError
        If the source cannot be read without guessing, or nothing is selected.

    Warns
    -----
    RadcopWarning
        If markers or negative values were made missing. ``attrs["radcop_unread"]`` then counts
        them, as JSON of the form ``{reason: {station: count}}``.
    """
    gauges = read_gauges(
        source,
        stations=stations,
        step=step,
        gauge_units=gauge_units,
        gauge_label=gauge_label,
        gauge_timezone=gauge_timezone,
        gauge_shift=gauge_shift,
        gauge_crs=gauge_crs,
        gauge_columns=gauge_columns,
        gauge_date_format=gauge_date_format,
        gauge_encoding=gauge_encoding,
        gauge_missing=gauge_missing,
        gauge_sheet=gauge_sheet,
        gauge_cumulative=gauge_cumulative,
    )
    return select_period(to_step(gauges, step or step_of(gauges)), start, end, months)


def read_gauges(
    source: GaugeSource | Sequence[GaugeSource],
    *,
    stations: Location | pd.DataFrame | None = None,
    step: str | timedelta | None = None,
    gauge_units: str | None = None,
    gauge_label: str | None = None,
    gauge_timezone: str | None = None,
    gauge_shift: str | timedelta | None = None,
    gauge_crs: Any = None,
    gauge_columns: Columns | None = None,
    gauge_date_format: str | None = None,
    gauge_encoding: str | None = None,
    gauge_missing: Markers | None = None,
    gauge_sheet: str | None = None,
    gauge_cumulative: bool | None = None,
) -> xr.DataArray:
    """Read gauges at the finest step they share. `step` only states a single stamp's length."""
    lone_step = None if step is None else parse_step(step)
    shift = _parse_shift(gauge_shift)
    times.check_label(gauge_label, "gauge")
    options = GaugeOptions(
        units=gauge_units,
        label=gauge_label,
        zone=parse_zone(gauge_timezone),
        crs=parse_crs(gauge_crs, "gauge_crs"),
        columns=ColumnNames.parse(gauge_columns),
        date_format=gauge_date_format,
        encoding=parse_encoding(gauge_encoding),
        missing=parse_markers(gauge_missing),
        sheet=gauge_sheet,
        cumulative=gauge_cumulative,
    )
    is_reinterpreted = stations is not None or options != GaugeOptions()
    if is_own_form(source, DIMS, {"lon", "lat"}) and _is_tidy(source) and not is_reinterpreted:
        return _shifted(source, shift)
    items, station_items = expand(source), [] if stations is None else expand(stations)
    gauges = assemble(items, station_items, lone_step, options)
    return remember(_shifted(gauges, shift), origins(*items, *station_items))


def _parse_shift(shift: str | timedelta | None) -> pd.Timedelta:
    if not shift or isinstance(shift, timedelta):
        return pd.Timedelta(shift or 0).round("s")
    try:
        length = parse_step(str(shift).lstrip("+-"))
    except RadcopError:
        raise RadcopError(
            f"gauge_shift (--gauge-shift) is {shift!r}; write it like -10min or 1h"
        ) from None
    return -length if shift.startswith("-") else length


def _shifted(gauges: xr.DataArray, shift: pd.Timedelta) -> xr.DataArray:
    if not shift:
        return gauges
    return gauges.assign_coords(
        time=time_coordinate(gauges.indexes["time"] + shift, step_of(gauges))
    )


def _is_tidy(gauges: xr.DataArray) -> bool:
    """Tell whether gauges are in memory, with sorted ids and no impossible value."""
    ids = gauges.indexes["station"]
    has_sorted_ids = ids.inferred_type == "string" and ids.is_monotonic_increasing and ids.is_unique
    if gauges.chunks or not has_sorted_ids:
        return False
    lowest, highest = (end.reduce(gauges.values, None, initial=0) for end in (np.fmin, np.fmax))
    return bool(lowest >= 0 and highest <= LARGEST_VALUE)
