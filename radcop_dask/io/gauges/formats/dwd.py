"""Station files of the Deutscher Wetterdienst's Climate Data Center."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.dates import read_times
from radcop_dask.io.gauges.elevations import read_metres
from radcop_dask.io.gauges.formats import delimited
from radcop_dask.io.gauges.formats.files import File, open_text
from radcop_dask.io.gauges.from_tables import read_table
from radcop_dask.io.gauges.options import ColumnNames, GaugeOptions
from radcop_dask.io.gauges.positions import Positions, Rank
from radcop_dask.io.gauges.producers import DWD
from radcop_dask.io.gauges.records import Record, Values
from radcop_dask.io.gauges.tables import Block, NumberReader, Table
from radcop_dask.io.sources import wrap_read_errors
from radcop_dask.options import START

# The column of the depth in mm, and its step.
_STEPS = {"R1": "1h", "RWS_10": "10min", "RS_05": "5min", "RS_01": "1min", "RS": "1D", "RSK": "1D"}
_HOUR, _DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
# Files of minutes are in Central European Time before this.
_UTC_SINCE = pd.Timestamp(2000, 1, 1)
# A day's rain is read at 06 UTC on the next one.
_DAY_ENDS_AFTER = pd.Timedelta(hours=DWD.day_ends or 0)
# The reader moves the dates itself, since no option changes DWD's rain day.
_AS_WRITTEN = replace(DWD, day_ends=None)
_FIRST, _LAST = "MESS_DATUM_BEGINN", "MESS_DATUM_ENDE"
_LISTED = re.compile(r"^ *(\d+) +\d{8} +(?:\d{8} +)?(-?[\d.]+) +(-?\d+\.\d+) +(-?\d+\.\d+)\b", re.M)


def recognises_product(file: File) -> bool:
    """Tell a file of measurements, whose lines end with "eor" or which has one of DWD's depths."""
    header = rf"\W*STATIONS_ID\W+MESS_DATUM.*\b(eor|{'|'.join(_STEPS)})\b"
    # In a user's own table, the dates may have been rewritten.
    first_row = r".*\s+\W*\d+\W+\d{8}|.*\s*$"
    return bool(re.match(f"{header}(?:{first_row})", file.opening, re.IGNORECASE))


def read_product(file: File, options: GaugeOptions) -> Iterator[Record]:
    """Read the rain of minutes, hours or days. The format settles the columns and the zone."""
    mapping = {"station": "STATIONS_ID", "time": ["MESS_DATUM", _LAST], "rain": list(_STEPS)}
    own = replace(
        options,
        columns=ColumnNames.parse(mapping),
        zone=None,
        date_format=None,
        encoding=None,
        rows="regular",
    )
    (table,) = delimited.read(file, own)
    headings = [heading.upper() for heading in table.headings]
    steps = [pd.Timedelta(_STEPS[heading]) for heading in headings if heading in _STEPS]
    if len(steps) != 1 or {"MESS_DATUM", _LAST}.isdisjoint(headings):
        raise RadcopError(
            f"{file.name} is a DWD file without rain at a fixed step; leave it out, and use "
            f"those with MESS_DATUM and one of {', '.join(_STEPS)}"
        )
    if named := [h for h in table.headings if options.columns.role(h) == "rain"]:
        own = replace(own, columns=ColumnNames.parse(mapping | {"rain": named}))
    if _FIRST in headings:
        if steps[0] >= _HOUR:
            raise RadcopError(f"{file.name} holds sums of months or years; use DWD's file of days")
        table = _unfolded(table, headings, steps[0])
    for record in read_table(replace(table, producer=_AS_WRITTEN), own):
        if isinstance(record, Record):
            stamps, ids, cells = record.values
            if steps[0] == _DAY:
                stamps = stamps + _DAY_ENDS_AFTER
                record = replace(
                    record, label="end", has_unknown_day=False, day_ends=_DAY_ENDS_AFTER
                )
            elif steps[0] < _HOUR:
                stamps = stamps.where(stamps >= _UTC_SINCE, stamps - _HOUR)
            values = Values(stamps, [_pad(station) for station in ids], cells)
            yield replace(record, values=values, stated_step=steps[0])


def _unfolded(table: Table, headings: list[str], step: pd.Timedelta) -> Table:
    """Repeat a row for each step from its first stamp to its last, as dry spells are folded."""
    first, last = headings.index(_FIRST), headings.index(_LAST)
    rain = next(column for column, heading in enumerate(headings) if heading in _STEPS)

    def read(columns: Sequence[int]) -> Iterator[Block]:
        for rows, (*cells, firsts, lasts, depths) in table.blocks([*columns, first, last, rain]):
            starts, ends = (
                read_times(side, None, lambda at, why, rows=rows: table.error(rows[at], why))  # type: ignore[misc]
                for side in (firsts, lasts)
            )
            counts = ((ends - starts) // step).to_numpy() + 1
            is_wet = NumberReader(table).read(rows, [depths], [headings[rain]])[0] > 0
            if (is_odd := (counts < 1) | (is_wet & (counts > 1))).any():
                raise table.error(
                    rows[is_odd.argmax()], "it is no dry spell or single step; remove it"
                )
            tables.check_shape(int(counts.sum()), 1, table.name)
            places = np.repeat(np.arange(len(rows)), counts)
            before_end = np.cumsum(counts)[places] - 1 - np.arange(len(places))
            stamps = pa.array(ends[places] - before_end * step)
            pairs = zip(columns, cells, strict=True)
            yield Block(
                rows[places], [stamps if c == last else each.take(places) for c, each in pairs]
            )

    return replace(table, read=read)


def recognises_list(file: File) -> bool:
    """Tell the list of stations, whose columns are set apart by spaces."""
    return bool(re.match(rb"\W*Stations_id +von_datum +bis_datum", file.head, re.IGNORECASE))


def read_list(file: File, options: GaugeOptions) -> Iterator[Positions]:
    """Read the position and the elevation of each station."""
    found = _LISTED.findall(_content(file))
    places = {_pad(station): (float(lon), float(lat)) for station, _, lat, lon in found}
    metres = read_metres({_pad(station): height for station, height, _, _ in found})
    yield Positions.in_degrees(file.name, places, Rank.ACCOMPANYING).with_elevations(metres)


def recognises_metadata(file: File) -> bool:
    """Tell the files about sites, instruments and gaps that come with a station's data."""
    is_geography = re.match(rb"\W*Stations_id;Stationshoehe;Geogr", file.head, re.IGNORECASE)
    return bool(is_geography) or file.base_name.startswith("Metadaten_")


def read_metadata(file: File, options: GaugeOptions) -> Iterator[Positions]:
    """Read a station's latest site, and point out hours that are not in UTC."""
    rows = [[cell.strip() for cell in line.split(";")] for line in _content(file).splitlines()]
    data = [row for row in rows if len(row) > 5 and row[0].isdigit()]
    if rows and rows[0][2:4] == ["Geogr.Breite", "Geogr.Laenge"]:
        sites = sorted((row for row in data if row[2] and row[3]), key=lambda row: row[4])
        with wrap_read_errors(file.name):
            places = {_pad(row[0]): (float(row[3]), float(row[2])) for row in sites}
        metres = read_metres({_pad(row[0]): row[1] for row in sites})
        yield Positions.in_degrees(file.name, places, Rank.OWN).with_elevations(metres)
    for row in data:
        if row[4] == "R1" and any("in MEZ" in cell for cell in row):
            warnings.warn(
                f"{file.name} gives the hours from {row[1]} to {row[2]} in MEZ, but they are read "
                f"as UTC; leave them out with {START}",
                RadcopWarning,
                stacklevel=2,
            )


def _content(file: File) -> str:
    with open_text(file, None) as text:
        return "".join(text.lines(tables.MAX_STATIONS))


def _pad(station: str) -> str:
    """Write an id with five digits, as the list and the file names do."""
    return station.zfill(5)
