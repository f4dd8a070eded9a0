"""Rain gauges as one table of mm per step."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io import times
from radcop_dask.io.access import Location
from radcop_dask.io.datasets import as_dataset, open_netcdf, open_zarr
from radcop_dask.io.gauges.delimited import read_csv
from radcop_dask.io.gauges.from_datasets import record_from_dataset
from radcop_dask.io.gauges.from_tables import read_positions, record_from_table
from radcop_dask.io.gauges.records import GaugeOptions, Record, one_position_each
from radcop_dask.io.gauges.tables import Table
from radcop_dask.io.period import Moment, select_period
from radcop_dask.io.sources import Loaded, expand, name_of, origins, reader_for, remember
from radcop_dask.io.steps import (
    describe_step,
    is_own_form,
    offset_of,
    parse_step,
    step_of,
    time_coordinate,
    to_step,
)
from radcop_dask.io.units import LARGEST_VALUE

GaugeSource: TypeAlias = Location | pd.DataFrame | xr.Dataset | xr.DataArray

# A format is a function from a location to a table or a CF dataset.
TABLE_READERS = {"CSV": read_csv}
READERS: dict[str, Callable[[str], Table | xr.Dataset]] = {
    **TABLE_READERS,
    "NetCDF": open_netcdf,
    "Zarr": open_zarr,
}

_DIMS = ("time", "station")
# So many values, all a multiple of a longer step apart, are no accident of missing data.
_VALUES_THAT_SHOW_A_STEP = 8


def open_gauges(
    source: GaugeSource | Sequence[GaugeSource],
    *,
    stations: Location | pd.DataFrame | None = None,
    step: str | timedelta | None = None,
    gauge_units: str | None = None,
    gauge_label: str | None = None,
    gauge_timezone: str | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    months: Iterable[int] | None = None,
) -> xr.DataArray:
    """Read rain gauges into memory.

    Parameters
    ----------
    source
        CSV (long or wide), NetCDF or Zarr as a path, a pattern or a list; a DataFrame; or an xarray
        object. A result of this function is passed through.
    stations
        A table with the columns station, lon and lat. It replaces positions in the source.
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
        If negative or infinite values were made missing.
    """
    gauges = read_gauges(
        source,
        stations=stations,
        step=step,
        gauge_units=gauge_units,
        gauge_label=gauge_label,
        gauge_timezone=gauge_timezone,
    )
    return select_period(to_step(gauges, step or step_of(gauges)), start, end, months)


def read_gauges(
    source: GaugeSource | Sequence[GaugeSource],
    *,
    stations: Location | pd.DataFrame | None,
    step: str | timedelta | None,
    gauge_units: str | None,
    gauge_label: str | None,
    gauge_timezone: str | None,
) -> xr.DataArray:
    """Read gauges at the finest step they share. `step` only states a single stamp's length."""
    lone_step = None if step is None else parse_step(step)
    times.check_label(gauge_label, "gauge")
    options = GaugeOptions(gauge_units, gauge_label, gauge_timezone)
    is_reinterpreted = stations is not None or options != GaugeOptions(None, None, None)
    if is_own_form(source, _DIMS, {"lon", "lat"}) and _is_tidy(source) and not is_reinterpreted:
        return source
    items, station_items = expand(source), [] if stations is None else expand(stations)
    records = [_read_record(item, options) for item in items]
    gauges = _locate(_merge(_to_depths(records, lone_step)), records, station_items)
    return remember(gauges, origins(*items, *station_items))


def _is_tidy(gauges: xr.DataArray) -> bool:
    """Tell whether gauges are in memory, with sorted ids and no impossible value."""
    ids = gauges.indexes["station"]
    has_sorted_ids = ids.inferred_type == "string" and ids.is_monotonic_increasing and ids.is_unique
    if gauges.chunks or not has_sorted_ids:
        return False
    lowest, highest = (end.reduce(gauges.values, None, initial=0) for end in (np.fmin, np.fmax))
    return bool(lowest >= 0 and highest <= LARGEST_VALUE)


def _read_record(item: str | Loaded, options: GaugeOptions) -> Record:
    if isinstance(item, pd.DataFrame):
        return record_from_table(Table.from_frame(item), options)
    if not isinstance(item, str):
        return record_from_dataset(as_dataset(item), name_of(item), options)
    content = reader_for(item, READERS)(item)
    if isinstance(content, Table):
        return record_from_table(content, options)
    with content:
        return record_from_dataset(content, item, options)


def _to_depths(records: list[Record], wanted_step: pd.Timedelta | None) -> list[xr.DataArray]:
    """Bring each record to mm per its own step, on a gapless axis of interval ends."""
    # Files of one stamp each show their step only together.
    lone_stamps = [record.values.index[0] for record in records if len(record.values) == 1]
    fallback = times.usual_step(pd.DatetimeIndex(lone_stamps)) or wanted_step
    parts, impossible_count = [], 0
    for record in records:
        stamps, ids = record.values.index, record.values.columns
        if ids.has_duplicates:
            twice = ids[ids.duplicated()][0]
            raise RadcopError(f"{record.name} holds station {twice!r} twice; rename or remove one")
        step = record.stated_step or times.usual_step(stamps) or fallback
        step = times.require_step(step, record.name)
        ends = stamps + step if record.label == "start" else stamps
        axis, positions = times.regular_axis(ends, step, record.name)
        depths = record.values.to_numpy(float) * record.units.factor(step)
        impossible = (depths < 0) | (depths > LARGEST_VALUE)
        impossible_count += int(impossible.sum())
        depths[impossible] = np.nan
        part = _all_missing(axis, step, ids)
        part.values[positions] = depths
        _check_one_step(part, record.name)
        parts.append(part)
    if impossible_count:
        message = f"{impossible_count} negative or infinite gauge values are read as missing"
        warnings.warn(message, RadcopWarning, stacklevel=3)
    return parts


def _check_one_step(part: xr.DataArray, name: str) -> None:
    """Refuse an hourly gauge among 10-minute ones, whose sums would pass for 10-minute values."""
    for station, values in zip(part["station"].values, part.values.T, strict=True):
        rows = np.flatnonzero(~np.isnan(values))
        if len(rows) >= _VALUES_THAT_SHOW_A_STEP and (every := np.gcd.reduce(np.diff(rows))) > 1:
            raise RadcopError(
                f"station {station!r} reports every {describe_step(every * step_of(part))} but "
                f"{name} has steps of {describe_step(step_of(part))}; use a file for each step"
            )


def _merge(parts: list[xr.DataArray]) -> xr.DataArray:
    """Join the parts at one step: alike ones first, since an interval may straddle two files."""
    alike: dict[tuple[pd.Timedelta, pd.Timedelta], list[xr.DataArray]] = {}
    for part in parts:
        alike.setdefault((step_of(part), offset_of(part)), []).append(part)
    _, offset = max(alike)
    step = pd.Timedelta(math.lcm(*(step.value for step, _ in alike)))
    return _join([to_step(_join(group), step, offset=offset) for group in alike.values()])


def _join(parts: list[xr.DataArray]) -> xr.DataArray:
    step = step_of(parts[0])
    ends = pd.DatetimeIndex(np.unique(np.concatenate([part["time"].values for part in parts])))
    axis, _ = times.regular_axis(ends, step, "the gauge data")
    ids = pd.Index(sorted({station for part in parts for station in part["station"].values}))
    if len(parts) == 1 and ids.equals(parts[0].indexes["station"]):
        return parts[0]
    joined = _all_missing(axis, step, ids)
    for part in parts:
        rows, columns = (
            axis.get_indexer(part["time"].values),
            ids.get_indexer(part["station"].values),
        )
        old, new = joined.values[np.ix_(rows, columns)], part.values
        if len(conflicts := np.argwhere(np.abs(old - new) > 1e-3)):
            row, column = conflicts[0]
            raise RadcopError(
                f"station {ids[columns[column]]!r} has {old[row, column]:g} mm in one file and "
                f"{new[row, column]:g} mm in another at {axis[rows[row]]}; remove one"
            )
        joined.values[np.ix_(rows, columns)] = np.fmax(old, new)
    return joined


def _all_missing(axis: pd.DatetimeIndex, step: pd.Timedelta, ids: pd.Index) -> xr.DataArray:
    values = np.full((len(axis), len(ids)), np.nan, np.float32)
    coords = {"time": time_coordinate(axis, step), "station": pd.Index(list(ids), dtype=object)}
    return xr.DataArray(values, coords, _DIMS, "precipitation", {"units": "mm"})


def _locate(
    gauges: xr.DataArray, records: list[Record], station_items: list[str | Loaded]
) -> xr.DataArray:
    """Add positions: from the stations table, and for stations not in it from the records."""
    listed = [read_positions(_station_table(item)) for item in station_items]
    listed_ids = [station for table in listed for station in table.index]
    own = [
        r.positions.drop(listed_ids, errors="ignore") for r in records if r.positions is not None
    ]
    if not listed and not own:
        raise RadcopError(
            f"{records[0].name} has no positions; set stations (--stations) to a table "
            "with the columns station, lon and lat"
        )
    known = one_position_each(pd.concat([*listed, *own]))
    ids = gauges.indexes["station"]
    by_lower_case = known.set_axis(known.index.str.lower())
    by_lower_case = by_lower_case[~by_lower_case.index.duplicated(keep=False)]
    found = known.reindex(ids).fillna(by_lower_case.reindex(ids.str.lower()).set_axis(ids))
    if len(lost := ids[found["lon"].isna()]):
        raise RadcopError(
            f"{len(lost)} of {len(ids)} stations have no position, such as {list(lost[:3])}; "
            "list them, spelled the same, in stations (--stations)"
        )
    return gauges.assign_coords(
        lon=("station", found["lon"].to_numpy(), {"units": "degrees_east"}),
        lat=("station", found["lat"].to_numpy(), {"units": "degrees_north"}),
    )


def _station_table(item: str | Loaded) -> Table:
    if isinstance(item, str):
        return reader_for(item, TABLE_READERS)(item)
    if isinstance(item, pd.DataFrame):
        return Table.from_frame(item)
    raise RadcopError(f"stations is a {type(item).__name__}; give a path or a DataFrame")
