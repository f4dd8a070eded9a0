"""Station files of the Swedish Meteorological and Hydrological Institute."""

import re
from collections.abc import Iterator
from dataclasses import replace

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.elevations import read_metres
from radcop_dask.io.gauges.formats import delimited
from radcop_dask.io.gauges.formats.files import File
from radcop_dask.io.gauges.from_tables import read_table
from radcop_dask.io.gauges.header import find_header
from radcop_dask.io.gauges.options import ColumnNames, GaugeOptions
from radcop_dask.io.gauges.positions import Positions, Rank
from radcop_dask.io.gauges.producers import SMHI
from radcop_dask.io.gauges.records import Record
from radcop_dask.io.gauges.tables import read_angle
from radcop_dask.io.sources import wrap_read_errors

# Sums of days have a start and an end, and shorter ones a date and a time.
_COLUMNS = {"end": "Till Datum Tid (UTC)", "time": "Tid (UTC)", "rain": "Nederbördsmängd"}
_ELEVATION = "Höjd (meter över havet)"


def recognises(file: File) -> bool:
    """Tell the preamble: a station's name and number, and then its parameter."""
    return (
        bool(re.match(rb"\W*Stationsnamn;\w+nummer", file.head)) and b"Parameternamn;" in file.head
    )


def read(file: File, options: GaugeOptions) -> Iterator[Record | Positions]:
    """Read one station's rain, and its latest position and elevation from the preamble."""
    own = replace(
        options, columns=ColumnNames.parse(_COLUMNS), zone=None, date_format=None, encoding=None
    )
    rows = delimited.split_lines(delimited.first_lines(file, own), ";")
    starts = [n for n, cells in rows if cells[:1] in (["Datum"], ["Från Datum Tid (UTC)"])]
    header = find_header(rows[starts[0] - 1 :], own) if starts else None
    if header is None or _COLUMNS["rain"] not in header.headings:
        raise RadcopError(
            f"{file.name} is an SMHI file without {_COLUMNS['rain']}; use the one of precipitation"
        )
    with wrap_read_errors(file.name):
        station, places, heights = rows[1][1][1].strip(), {}, {}
        axes: list[int] = []
        headings: list[str] = []
        for _, cells in rows[: starts[0] - 1]:
            if axes and any(cells):
                lon, lat = (read_angle(cells[column]) for column in axes)
                places[station] = (lon, lat)
                heights[station] = dict(zip(headings, cells, strict=False)).get(_ELEVATION, "")
            elif "Latitud (decimalgrader)" in cells:
                headings = cells
                axes = [cells.index(f"{axis} (decimalgrader)") for axis in ("Longitud", "Latitud")]
    table = delimited.as_table(file, header, ";", own, has_notes=True)
    yield from read_table(replace(table, own_name=station, preamble=(), producer=SMHI), own)
    yield Positions.in_degrees(file.name, places, Rank.OWN).with_elevations(read_metres(heights))
