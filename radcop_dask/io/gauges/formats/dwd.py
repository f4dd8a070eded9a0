"""Station files of the Deutscher Wetterdienst's Climate Data Center."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.elevations import read_metres
from radcop_dask.io.gauges.formats import delimited
from radcop_dask.io.gauges.formats.files import File, open_text
from radcop_dask.io.gauges.from_tables import read_table
from radcop_dask.io.gauges.options import ColumnNames, GaugeOptions
from radcop_dask.io.gauges.positions import Positions, Rank
from radcop_dask.io.gauges.records import Record, Values
from radcop_dask.io.sources import wrap_read_errors
from radcop_dask.options import START

# The column of the depth in mm, and its step.
_STEPS = {"R1": "1h", "RWS_10": "10min", "RS_05": "5min", "RS_01": "1min", "RS": "1D", "RSK": "1D"}
_HOUR, _DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
# Files of minutes are in Central European Time before this.
_UTC_SINCE = pd.Timestamp(2000, 1, 1)
# A day's rain is read at 06 UTC on the next one.
_DAY_ENDS_AFTER = pd.Timedelta(hours=30)
_LISTED = re.compile(r"^ *(\d+) +\d{8} +(?:\d{8} +)?(-?[\d.]+) +(-?\d+\.\d+) +(-?\d+\.\d+)\b", re.M)


def recognises_product(file: File) -> bool:
    """Tell a file of measurements, whose lines end with "eor"."""
    return bool(re.match(rb"\W*STATIONS_ID; *MESS_DATUM.*; *eor\b", file.head, re.IGNORECASE))


def read_product(file: File, options: GaugeOptions) -> Iterator[Record]:
    """Read the rain of minutes, hours or days. The format settles the columns and the zone."""
    mapping = {"station": "STATIONS_ID", "time": "MESS_DATUM", "rain": list(_STEPS)}
    own = replace(
        options, columns=ColumnNames.parse(mapping), zone=None, date_format=None, encoding=None
    )
    (table,) = delimited.read(file, own)
    headings = [heading.upper() for heading in table.headings]
    steps = [pd.Timedelta(_STEPS[heading]) for heading in headings if heading in _STEPS]
    if len(steps) != 1 or "MESS_DATUM" not in headings:
        raise RadcopError(
            f"{file.name} is a DWD file without rain at a fixed step; leave it out, and use "
            f"those with MESS_DATUM and one of {', '.join(_STEPS)}"
        )
    for record in read_table(table, own):
        if isinstance(record, Record):
            stamps, ids, cells = record.values
            if steps[0] == _DAY:
                stamps, record = stamps + _DAY_ENDS_AFTER, replace(record, label="end")
            elif steps[0] < _HOUR:
                stamps = stamps.where(stamps >= _UTC_SINCE, stamps - _HOUR)
            values = Values(stamps, [_pad(station) for station in ids], cells)
            yield replace(record, values=values, stated_step=steps[0])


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
