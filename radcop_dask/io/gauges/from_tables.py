"""Long and wide gauge tables, and tables of station positions."""

import re

import numpy as np
import pandas as pd

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.dates import is_time, read_times
from radcop_dask.io.gauges.records import GaugeOptions, Record, one_position_each, without_repeats
from radcop_dask.io.gauges.tables import Table, role_of, split_heading
from radcop_dask.io.gauges.zones import to_utc
from radcop_dask.io.units import Units, find_units, parse_units

_TIME_ROLES = ("end", "start", "time", "date")
_LOCAL_TIME = re.compile(r"(?i:local|(utc|gmt) ?[+-]0?[1-9])|\b(?!GMT)[A-Z]{2,3}[TZ]\b")


def record_from_table(table: Table, options: GaugeOptions) -> Record:
    """Read a long table (a row per station and time) or a wide one (a column per station)."""
    headings = _time_headings(table)
    stamps = _read_stamps(table, headings, options.timezone)
    label = options.label or ("start" if role_of(headings[-1]) == "start" else None)
    if station := _station_heading(table, stamps):
        values, units = _read_long(table, stamps, station, options)
        has_positions = table.column("lon") and table.column("lat")
        return Record(
            table.name,
            values,
            read_positions(table, station) if has_positions else None,
            units,
            label,
        )
    if table.column("lon") or table.column("lat"):
        raise _no_column(table, "station")
    values, units = _read_wide(table, stamps, headings, options)
    return Record(table.name, values, None, units, label)


def read_positions(table: Table, station: str | None = None) -> pd.DataFrame:
    """Read the longitude and latitude of each station."""
    # pandas gives an index without a name the heading "index", or none in a file.
    unnamed = next((heading for heading in table.cells.columns if heading in ("", "index")), None)
    station = station or table.column("station") or unnamed
    if station is None:
        raise _no_column(table, "station")
    degrees = {}
    for axis in ("lon", "lat"):
        if (heading := table.column(axis)) is None:
            raise _no_column(table, axis)
        degrees[axis] = table.numbers(heading)
    return one_position_each(pd.DataFrame(degrees, index=table.ids(station)))


def _no_column(table: Table, heading: str) -> RadcopError:
    return RadcopError(
        f"{table.name} has no {heading} column among {list(table.cells.columns[:8])}; "
        f"name that column {heading!r}"
    )


def _station_heading(table: Table, stamps: pd.DatetimeIndex) -> str | None:
    """Name the column of station ids, passing over an "id" that only numbers the rows."""
    headings = table.columns("station")
    if len(headings) > 1 and stamps.nunique() > 1 and table.cells[headings[0]].is_unique:
        return headings[1]
    return table.column("station")


def _time_headings(table: Table) -> list[str]:
    """Name the column of the times, or the two of the date and the time of day."""
    found = [heading for role in _TIME_ROLES if (heading := table.column(role))]
    first_row = table.cells.iloc[0]
    date = table.column("date")
    if date and found[0] != date and not is_time(str(first_row[found[0]])):
        return [date, found[0]]
    if found or is_time(str(first_row.iloc[0])):
        return found[:1] or [table.cells.columns[0]]
    raise _no_column(table, "time")


def _read_stamps(table: Table, headings: list[str], timezone: str | None) -> pd.DatetimeIndex:
    cells = table.cells[headings[0]]
    if len(headings) == 2:
        cells = cells.astype(str) + " " + table.cells[headings[1]].astype(str)
    stamps = read_times(table, cells)
    if _LOCAL_TIME.search(split_heading(headings[-1])[1]) and not (stamps.tz or timezone):
        raise RadcopError(
            f"the column {headings[-1]!r} of {table.name} is not in UTC; "
            "set gauge_timezone (--gauge-timezone)"
        )
    return stamps


def _read_long(
    table: Table, stamps: pd.DatetimeIndex, station: str, options: GaugeOptions
) -> tuple[pd.DataFrame, Units]:
    heading = table.column("rain") or table.column("rate")
    if heading is None:
        raise _no_column(table, "rain")
    stated = split_heading(heading)[1] or _units_column(table)
    default = "mm" if role_of(heading) == "rain" else None
    units = parse_units(options.units or stated or default, table.name, "gauge")

    ids = table.ids(station)
    utc = np.empty(len(ids), "datetime64[ns]")
    # Station by station, since each one's own order resolves the repeated hour in autumn.
    for rows in pd.Series(0, ids).groupby(level=0).indices.values():
        utc[rows] = to_utc(stamps[rows], options.timezone, table.name)
    values = pd.Series(table.numbers(heading), pd.MultiIndex.from_arrays([utc, ids]))
    return without_repeats(values, table.name).unstack(), units


def _units_column(table: Table) -> str | None:
    heading = table.column("units")
    stated = set(table.cells[heading].dropna().astype(str).str.strip()) - {""} if heading else set()
    if len(stated) > 1:
        raise RadcopError(f"{table.name} mixes the units {sorted(stated)}; use a file for each")
    return stated.pop() if stated else None


def _read_wide(
    table: Table, stamps: pd.DatetimeIndex, time_headings: list[str], options: GaugeOptions
) -> tuple[pd.DataFrame, Units]:
    ids, columns, stated = [], [], set()
    for heading in table.cells.columns:
        if heading in ("", *time_headings) or role_of(heading) in (*_TIME_ROLES, "remark"):
            continue
        # Brackets that hold no units, as in "Berlin (Mitte)", are part of the id.
        match = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", heading)
        units = find_units(match[2]) if match else None
        ids.append(match[1] if match and units else heading)
        columns.append(table.numbers(heading))
        stated.add(units or Units(1.0))
    if not ids:
        raise _no_column(table, "rain")
    if len(stated) > 1:
        raise RadcopError(f"the columns of {table.name} differ in their units; use a file for each")
    values = pd.DataFrame(
        np.column_stack(columns), to_utc(stamps, options.timezone, table.name), ids
    )
    units = parse_units(options.units, table.name, "gauge") if options.units else stated.pop()
    return without_repeats(values, table.name), units
