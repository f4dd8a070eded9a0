"""`open_gauges`: from files and objects to one table of mm per step."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io import times
from radcop_dask.io.datasets import as_dataset, open_zarr
from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.formats import Content, is_document, read_file
from radcop_dask.io.gauges.formats.files import File
from radcop_dask.io.gauges.from_datasets import read_dataset
from radcop_dask.io.gauges.from_tables import read_station_table, read_table
from radcop_dask.io.gauges.headings import fold
from radcop_dask.io.gauges.layout import Layout
from radcop_dask.io.gauges.merging import (
    DIMS,
    RegularSeries,
    Unread,
    check_kind,
    merge,
    to_regular_series,
)
from radcop_dask.io.gauges.options import (
    ColumnNames,
    Columns,
    GaugeOptions,
    Markers,
    parse_encoding,
    parse_markers,
    parse_zone,
)
from radcop_dask.io.gauges.positions import Positions, Rank, by_best_ids, full_id, locate, match_ids
from radcop_dask.io.gauges.records import Record
from radcop_dask.io.gauges.tables import Table
from radcop_dask.io.sources import (
    Loaded,
    Location,
    expand,
    is_zarr,
    name_of,
    naming_faults,
    open_binary,
    origins,
    with_sources,
)
from radcop_dask.io.steps import is_own_form, parse_step, step_of, time_coordinate, to_step
from radcop_dask.io.times import Moment, select_period
from radcop_dask.io.units import LARGEST_VALUE, parse_crs
from radcop_dask.options import GAUGE_COLUMNS, GAUGE_CUMULATIVE, GAUGE_SHIFT, GAUGE_UNITS, STATIONS

# JOINED: Rain gauges as one table of mm per step.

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
    return with_sources(_shifted(gauges, shift), origins(*items, *station_items))


def _parse_shift(shift: str | timedelta | None) -> pd.Timedelta:
    if not shift or isinstance(shift, timedelta):
        return pd.Timedelta(shift or 0).round("s")
    try:
        length = parse_step(str(shift).lstrip("+-"))
    except RadcopError:
        raise RadcopError(GAUGE_SHIFT, f" is {shift!r}; write it like -10min or 1h") from None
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


# JOINED: The way from the inputs to the gauge form: read, clean, merge and locate.


def assemble(
    items: list[str | Loaded],
    station_items: list[str | Loaded],
    lone_step: pd.Timedelta | None,
    options: GaugeOptions,
) -> xr.DataArray:
    """Read all inputs into one table with positions."""
    lists = read_stations(station_items, options)
    listed, unread = _listed(lists), Unread(options)
    parts, own_lists = _read_parts(items, lone_step, unread, replace(options, listed_ids=listed))
    options.columns.check_all_found()
    if not parts:
        raise RadcopError(
            f"{name_of(items[0])} has no rain column or no time column; add the files with the "
            "rain, or name these columns in ",
            GAUGE_COLUMNS,
        )
    if not (lists := lists + own_lists):
        raise RadcopError(
            f"{name_of(items[0])} has no positions; set ",
            STATIONS,
            " to a table with the columns station, lon and lat",
        )

    lists = by_best_ids(lists, {station for part in parts for station in part.ids})
    matches = match_ids([part.ids for part in parts], lists)
    final_ids = {station: full_id(station, entry) for station, entry in matches.items()}
    entries = {final_ids[station]: entry for station, entry in matches.items()}
    places = locate(set(entries.values()), lists, options)
    parts = [replace(part, ids=[final_ids[station] for station in part.ids]) for part in parts]
    gauges = merge(parts, cumulative=bool(options.cumulative))
    places = places.loc[[entries[station] for station in gauges["station"].values]]
    return gauges.assign_attrs(unread.report(final_ids)).assign_coords(
        lon=("station", places["lon"].to_numpy(), {"units": "degrees_east"}),
        lat=("station", places["lat"].to_numpy(), {"units": "degrees_north"}),
    )


def _read_parts(
    items: list[str | Loaded], lone_step: pd.Timedelta | None, unread: Unread, options: GaugeOptions
) -> tuple[list[RegularSeries], list[Positions]]:
    parts: list[RegularSeries] = []
    lists: list[Positions] = []
    lone: list[Record] = []
    passed_over: dict[str, str] = {}
    value_count = 0
    for found in read_data(items, options):
        if isinstance(found, Positions):
            lists.append(found)
            continue
        tables.check_shape(
            value_count := value_count + found.values.cells.size, 1, "the gauge data"
        )
        unread.remove(found)
        passed_over |= {fold(heading): found.name for heading in found.passed_over}
        if options.cumulative and found.units.seconds:
            raise RadcopError(
                f"{found.name} holds a rate, which no counter does; set ",
                GAUGE_UNITS,
                " to a depth, or leave ",
                GAUGE_CUMULATIVE,
                " out",
            )
        may_be_counter = options.cumulative is None and not (found.was_read or found.units.seconds)
        if options.cumulative or may_be_counter:
            check_kind(found, is_declared=bool(options.cumulative))
        if len(found.values.stamps) == 1:
            lone.append(found)
        else:
            parts.append(to_regular_series(found))
    # Files of one stamp each show their step only together.
    stamps = pd.DatetimeIndex([record.values.stamps[0] for record in lone])
    together = times.usual_step(stamps)
    steps = (together or _step_elsewhere(record, parts) or lone_step for record in lone)
    _check_none_is_a_station(passed_over, lists)
    return parts + list(map(to_regular_series, lone, steps)), lists


def _step_elsewhere(record: Record, parts: list[RegularSeries]) -> pd.Timedelta | None:
    """Return the step of the same stations in the latest longer file."""
    ids = set(record.values.ids)
    sharing = [part for part in parts if not ids.isdisjoint(part.ids)]
    return max(sharing, key=lambda part: part.first_end).step if sharing else None


def _check_none_is_a_station(passed_over: dict[str, str], lists: list[Positions]) -> None:
    for heading in passed_over.keys() & _listed(lists):
        raise RadcopError(
            f"the column {heading!r} of {passed_over[heading]} may be a station or a part of the "
            "time; pass the list of stations as ",
            STATIONS,
        )


def _listed(lists: list[Positions]) -> frozenset[str]:
    frames = (frame for positions in lists for frame in (positions.frame, *positions.aliases))
    return frozenset(fold(station) for frame in frames for station in frame.index)


# JOINED: From paths and objects to records and positions.


def read_data(items: list[str | Loaded], options: GaugeOptions) -> Iterator[Record | Positions]:
    """Read the rain in the inputs, and the positions that they bring along."""
    for content in _contents(items, options):
        yield from read_table(content, options) if isinstance(content, Table) else [content]


def read_stations(items: list[str | Loaded], options: GaugeOptions) -> list[Positions]:
    """Read the `stations` input. In a workbook, sheets without positions are passed over."""
    lists: list[Positions] = []
    others: list[Layout] = []
    for content in _contents(items, replace(options, sheet=None)):
        if isinstance(content, Positions):
            lists.append(replace(content, rank=Rank.STATIONS))
        elif isinstance(content, Table):
            if axes := (layout := Layout(content, options)).axes():
                lists.append(read_station_table(layout, axes, Rank.STATIONS))
            else:
                others.append(layout)
    if others and not lists:
        absent = {"lon": "lat", "x": "y", "y": "x"}
        raise others[0].missing(next((absent[r] for r in absent if others[0].has(r)), "lon"))
    if items and not lists:
        raise RadcopError(
            f"{name_of(items[0])} has no positions; set ",
            STATIONS,
            " to a table with the columns station, lon and lat",
        )
    return lists


def _contents(items: list[str | Loaded], options: GaugeOptions) -> Iterator[Content]:
    data = [item for item in items if not (isinstance(item, str) and is_document(item))]
    for item in data or items:
        yield from _read(item, options)


def _read(item: str | Loaded, options: GaugeOptions) -> Iterable[Content]:
    if isinstance(item, pd.DataFrame):
        return [Table.from_frame(item)]
    if not isinstance(item, str):
        return read_dataset(as_dataset(item), name_of(item), options)
    if is_zarr(item):
        with open_zarr(item) as dataset, naming_faults(item):
            return list(read_dataset(dataset, item, options))
    return read_file(File(item, functools.partial(open_binary, item)), options)
