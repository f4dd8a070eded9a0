"""`open_gauges`: read files and objects, clean and merge their values, and locate the stations."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError, listed
from radcop_dask.io import times
from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.elevations import has_plain_elevations, with_elevations
from radcop_dask.io.gauges.formats import Content, is_document, read_file
from radcop_dask.io.gauges.formats.files import File
from radcop_dask.io.gauges.from_tables import read_station_table, read_table
from radcop_dask.io.gauges.headings import fold
from radcop_dask.io.gauges.interpretation import Interpretations
from radcop_dask.io.gauges.layout import Layout
from radcop_dask.io.gauges.merging import (
    DIMS,
    MarkerFilter,
    RegularSeries,
    check_counters,
    join_by_interval,
    merge,
    renamed,
    to_regular_series,
)
from radcop_dask.io.gauges.options import Columns, GaugeOptions, Markers
from radcop_dask.io.gauges.positions import (
    Positions,
    Rank,
    by_best_ids,
    find_elevations,
    full_id,
    in_one_case,
    locate,
    match_ids,
)
from radcop_dask.io.gauges.records import Record
from radcop_dask.io.gauges.tables import Table
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import (
    Loaded,
    Location,
    expand,
    is_zarr,
    name_of,
    open_binary,
    origins,
    with_sources,
    wrap_read_errors,
)
from radcop_dask.io.steps import is_normal_form, parse_step, step_of, time_coordinate, to_step
from radcop_dask.io.times import Moment, select_period
from radcop_dask.io.units import LARGEST_VALUE
from radcop_dask.options import (
    GAUGE_COLUMNS,
    GAUGE_CUMULATIVE,
    GAUGE_READING,
    GAUGE_SHIFT,
    GAUGE_UNITS,
    STATIONS,
    NetworkFiles,
    Values,
    pick,
    with_keywords,
)

GaugeSource: TypeAlias = Location | pd.DataFrame | xr.Dataset | xr.DataArray


@with_storage_options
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
    gauge_rows: str | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    months: Iterable[int] | None = None,
) -> xr.DataArray:
    """Read rain gauges into memory.

    Parameters
    ----------
    source
        CSV, Excel or Parquet tables (long, wide or of one gauge), NetCDF, Zarr, or an agency's
        files, as a path, a URL, a folder, a zip archive, a pattern or a list; a DataFrame; or an
        xarray object. A result of this function is passed through.
    stations
        A table with the columns station, lon and lat, or a station list of the German weather
        service (DWD). It replaces any positions in the source.
    step
        The step to sum to, such as "1h". By default it is the shortest step that all files can
        give. A sum is missing if any of its values is. If the source has a single time stamp, this
        is the length of its interval.
    gauge_units
        A depth per step ("mm") or a rate ("mm/h"). It replaces the source's units.
    gauge_label
        Whether stamps mark the "start" or the "end" of their interval. They are ends unless the
        source says otherwise.
    gauge_timezone
        The zone of stamps that state none, such as "Europe/Berlin" or "+01:00"; by default UTC.
    gauge_shift
        A time to add to all stamps. For example, "-10min" pairs gauges at full hours with RADOLAN
        radar, whose hours end at minute 50.
    gauge_crs
        The coordinate reference system of positions that are not longitude and latitude in WGS 84,
        such as "EPSG:25832".
    gauge_columns
        Says which column or variable holds what, where its heading is not recognised, as in
        ``{"time": "Zeit", "rain": "RR"}``. The keys are station, rain, units, lon, lat, x, y,
        elevation, time, start, end, date, year, month, day, hour, minute, period and parameter. In
        a file without a header, give the columns' numbers, counted from 1. The mapping also applies
        to `stations`; give a list of headings where the tables differ.
        ``{"lon": "lat", "lat": "lon"}`` swaps longitude and latitude, whatever their headings.
    gauge_date_format
        A ``strptime`` pattern such as "%d/%m/%Y %H:%M", where day and month are in doubt.
    gauge_encoding
        The encoding of text that is neither Unicode nor Western European, such as "cp1250".
    gauge_missing
        Numbers or words that mark a missing value, besides the usual ones such as -999.
    gauge_sheet
        The name of the sheet to read; by default all visible ones that hold a table.
    gauge_cumulative
        Whether the values are running totals. By default, values that look like running totals are
        refused.
    gauge_rows
        What the rows hold. With "regular", each step has a row, and a step without one is missing.
        With "wet", only wet steps or the tips of a bucket have rows, and the rest is dry. With
        "increments", each row holds the rain since the row before. With "partial", there are hourly
        reports with partial sums between them. By default this is told from the agency's format or
        from the rows themselves.
    start, end
        The first and last interval end to keep, in UTC. A bare date includes that day.
    months
        The months to keep, from 1 to 12.

    Returns
    -------
    xarray.DataArray
        float32 ``precipitation (time, station)`` in mm per step, with NaN for missing values,
        sorted string ids, and ``lon`` and ``lat``. Time is UTC and labels interval ends. Where a
        source states heights, ``elevation`` has them in metres.

    Raises
    ------
    RadcopError
        If the source cannot be read without guessing, or nothing is selected.

    Warns
    -----
    RadcopWarning
        If markers such as -999 or negative values were read as missing. ``attrs["radcop_unread"]``
        then counts them, as JSON of the form ``{reason: {station: count}}``. Also if a file does
        not make clear when its days end, what its units are or what its rows hold.

    Examples
    --------
    >>> import pandas as pd
    >>> import radcop_dask as rc
    >>> times = ["2021-07-14 10:30", "2021-07-14 11:00", "2021-07-14 11:30", "2021-07-14 12:00"]
    >>> table = pd.DataFrame({"time": times, "rain_mm": [0.5, 2.0, 1.5, 0.0]})
    >>> table.assign(station="Ahr", lon=7.1, lat=50.5).to_csv("gauges.csv", index=False)
    >>> rc.open_gauges("gauges.csv", step="1h").sel(station="Ahr").values.tolist()
    [2.5, 1.5]
    """
    gauges = read_gauges(source, step=step, **pick(locals(), GAUGE_READING))
    return select_period(to_step(gauges, step or step_of(gauges)), start, end, months)


def read_gauges(source: GaugeSource | Sequence[GaugeSource], **options: Any) -> xr.DataArray:
    """Read gauges at the finest step they share. The options are those of `read_networks`."""
    networks = read_networks(source, **options)
    if len(networks) > 1 and len({step_of(network) for network in networks}) == 1:
        ends = [f"{n.indexes['time'][0]:%H:%M} at {n['station'].values[0]!r}" for n in networks]
        raise RadcopError(
            f"the gauges' steps end at different times, such as {listed(ends)}, and share no time "
            "axis; give the files to fit or check, which keep each reading hour apart, or open "
            "them one by one. For days under a bare date, ",
            GAUGE_SHIFT,
            " such as 7h gives them all one reading hour",
        )
    return merge(networks)


@with_keywords(GAUGE_READING)
def read_networks(
    source: GaugeSource | Sequence[GaugeSource],
    *,
    step: str | timedelta | None = None,
    **reading: Any,
) -> list[xr.DataArray]:
    """Read gauges unsummed, as one network for each step and reading hour, the finest first.

    `step` only states a single stamp's length.
    """
    if isinstance(source, list | tuple) and any(isinstance(s, NetworkFiles) for s in source):
        return read_networks(list(_read_apart(source, step, reading)), step=step)
    fallback_step = None if step is None else parse_step(step)
    stations, shift = reading["stations"], _parse_shift(reading["gauge_shift"])
    options = replace(GaugeOptions.parse(reading), shift=shift, step=fallback_step)
    is_reinterpreted = stations is not None or options != GaugeOptions()
    if _is_opened(source) and not is_reinterpreted:
        return [_shifted(source, shift)]
    items, station_items = expand(source), [] if stations is None else expand(stations)
    networks = _assemble(items, station_items, options)
    return [with_sources(_shifted(n, shift), origins(*items, *station_items)) for n in networks]


def _read_apart(
    sources: Iterable[Any], step: str | timedelta | None, reading: Values
) -> Iterator[xr.DataArray]:
    """Read the files that have options of their own, and then all others together."""
    for each in sources:
        if isinstance(each, NetworkFiles):
            yield from read_networks(list(each), step=step, **{**reading, **each.reading})
    if others := [each for each in sources if not isinstance(each, NetworkFiles)]:
        yield from read_networks(others, step=step, **reading)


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


def _is_opened(source: object) -> TypeGuard[xr.DataArray]:
    """Tell gauges that are in the normal form, with or without elevations."""
    if is_normal_form(source, DIMS, {"lon", "lat", "elevation"}):
        return has_plain_elevations(source) and _is_tidy(source)
    return is_normal_form(source, DIMS, {"lon", "lat"}) and _is_tidy(source)


def _is_tidy(gauges: xr.DataArray) -> bool:
    """Tell whether gauges are in memory, with sorted ids and no impossible value."""
    ids = gauges.indexes["station"]
    has_sorted_ids = ids.inferred_type == "string" and ids.is_monotonic_increasing and ids.is_unique
    if gauges.chunks or not has_sorted_ids:
        return False
    lowest, highest = (end.reduce(gauges.values, None, initial=0) for end in (np.fmin, np.fmax))
    return bool(lowest >= 0 and highest <= LARGEST_VALUE)


def _assemble(
    items: list[str | Loaded],
    station_items: list[str | Loaded],
    options: GaugeOptions,
) -> list[xr.DataArray]:
    """Read all inputs into networks with positions."""
    lists = _read_stations(station_items, options)
    listed_ids, marker_filter = _listed_ids(lists), MarkerFilter(options)
    interpretations = Interpretations(options)
    segments, own_lists = _read_segments(
        items, marker_filter, interpretations, replace(options, listed_ids=listed_ids)
    )
    options.columns.check_all_found()
    if not segments:
        raise RadcopError(
            f"{name_of(items[0])} has no rain column or no time column; add the files with the "
            "rain, or name these columns in ",
            GAUGE_COLUMNS,
        )
    lists += own_lists
    if not _has_positions(lists):
        raise _no_positions(items[0])

    lists = by_best_ids(lists, {station for segment in segments for station in segment.ids})
    groups = [segment.ids for segment in segments]
    matches = match_ids(groups, lists)
    final_ids = {station: full_id(station, entry) for station, entry in matches.items()}
    places = locate(set(matches.values()), lists, options)
    final_ids = in_one_case(final_ids, matches, places)
    entries = {final_ids[station]: entry for station, entry in matches.items()}
    elevations = find_elevations(groups, lists).rename(final_ids)
    segments = [part for segment in segments for part in renamed(segment, final_ids)]
    networks = join_by_interval(segments, cumulative=bool(options.cumulative))
    attrs = marker_filter.report(final_ids)
    located = (_placed(network.assign_attrs(attrs), places, entries) for network in networks)
    networks = [with_elevations(network, elevations) for network in located]
    interpretations.finish(networks, final_ids, items)
    return networks


def _placed(gauges: xr.DataArray, places: pd.DataFrame, entries: dict[str, str]) -> xr.DataArray:
    """Add the positions. `entries` gives each station's row in `places`."""
    places = places.loc[[entries[station] for station in gauges["station"].values]]
    return gauges.assign_coords(
        lon=("station", places["lon"].to_numpy(), {"units": "degrees_east"}),
        lat=("station", places["lat"].to_numpy(), {"units": "degrees_north"}),
    )


def _read_stations(items: list[str | Loaded], options: GaugeOptions) -> list[Positions]:
    """Read the `stations` input. In a workbook, sheets without positions are skipped."""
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
    if others and not _has_positions(lists):
        absent = {"lon": "lat", "x": "y", "y": "x"}
        raise others[0].missing(next((absent[r] for r in absent if others[0].has(r)), "lon"))
    if items and not _has_positions(lists):
        raise _no_positions(items[0])
    return lists


def _has_positions(lists: list[Positions]) -> bool:
    return any(positions.states_positions for positions in lists)


def _no_positions(item: str | Loaded) -> RadcopError:
    return RadcopError(
        f"{name_of(item)} has no positions; set ",
        STATIONS,
        " to a table with the columns station, lon and lat",
    )


def _listed_ids(lists: list[Positions]) -> frozenset[str]:
    """Return the case-folded ids and names in the lists of stations."""
    frames = (frame for positions in lists for frame in (positions.frame, *positions.aliases))
    return frozenset(fold(station) for frame in frames for station in frame.index)


def _read_segments(
    items: list[str | Loaded],
    marker_filter: MarkerFilter,
    interpretations: Interpretations,
    options: GaugeOptions,
) -> tuple[list[RegularSeries], list[Positions]]:
    """Return each record on a regular time axis, and the positions that the inputs hold."""
    segments: list[RegularSeries] = []
    lists: list[Positions] = []
    single_stamps: list[Record] = []
    ignored_headings: dict[str, str] = {}
    value_count = 0
    for found in _read_data(items, options):
        if isinstance(found, Positions):
            lists.append(found)
            continue
        value_count += found.values.cells.size
        tables.check_shape(value_count, 1, "the gauge data")
        marker_filter.remove(found)
        ignored_headings |= {fold(heading): found.name for heading in found.ignored_headings}
        if options.cumulative and found.units.seconds:
            raise RadcopError(
                f"{found.name} holds a rate, which no counter does; set ",
                GAUGE_UNITS,
                " to a depth, or leave ",
                GAUGE_CUMULATIVE,
                " out",
            )
        may_be_counter = options.cumulative is None and not (
            found.is_own_output or found.units.seconds
        )
        if options.cumulative or may_be_counter:
            check_counters(found, is_declared=bool(options.cumulative))
        if len(found.values.stamps) == 1:
            single_stamps.append(found)
        else:
            segments.append(interpretations.add(found, to_regular_series(found)))
    # Files of one stamp each show their step only together.
    stamps = pd.DatetimeIndex([record.values.stamps[0] for record in single_stamps])
    joint_step = times.usual_step(stamps)
    steps = (
        joint_step or _step_elsewhere(record, segments) or options.step for record in single_stamps
    )
    _check_none_is_a_station(ignored_headings, lists)
    singles = list(map(to_regular_series, single_stamps, steps))
    return segments + list(map(interpretations.add, single_stamps, singles)), lists


def _step_elsewhere(record: Record, segments: list[RegularSeries]) -> pd.Timedelta | None:
    """Return the step of the same stations in the latest longer file."""
    ids = set(record.values.ids)
    sharing = [segment for segment in segments if not ids.isdisjoint(segment.ids)]
    return max(sharing, key=lambda segment: segment.first_end).step if sharing else None


def _check_none_is_a_station(ignored_headings: dict[str, str], lists: list[Positions]) -> None:
    """Refuse to ignore a column of a wide table whose heading is also a station's id."""
    for heading in ignored_headings.keys() & _listed_ids(lists):
        raise RadcopError(
            f"the column {heading!r} of {ignored_headings[heading]} may be a station or a "
            "part of the time; pass the list of stations as ",
            STATIONS,
        )


def _read_data(items: list[str | Loaded], options: GaugeOptions) -> Iterator[Record | Positions]:
    """Read the rain in the inputs, and the positions that accompany it."""
    for content in _contents(items, options):
        yield from read_table(content, options) if isinstance(content, Table) else [content]


def _contents(items: list[str | Loaded], options: GaugeOptions) -> Iterator[Content]:
    data = [item for item in items if not (isinstance(item, str) and is_document(item))]
    for item in data or items:
        yield from _read(item, options)


def _read(item: str | Loaded, options: GaugeOptions) -> Iterable[Content]:
    if isinstance(item, pd.DataFrame):
        return [Table.from_frame(item)]
    if isinstance(item, str) and not is_zarr(item):
        return read_file(File(item, functools.partial(open_binary, item)), options)
    # Tables need none of the libraries that these load.
    from radcop_dask.io.datasets import as_dataset, open_zarr
    from radcop_dask.io.gauges.from_datasets import read_dataset

    if not isinstance(item, str):
        return read_dataset(as_dataset(item), name_of(item), options)
    with open_zarr(item) as dataset, wrap_read_errors(item):
        return list(read_dataset(dataset, item, options))
