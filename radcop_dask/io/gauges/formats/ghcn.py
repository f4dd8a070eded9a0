"""The fixed-width files of GHCN-Daily: a station's `.dly` file, and the list of stations."""

import calendar
import re
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.elevations import read_metres
from radcop_dask.io.gauges.formats.files import File, read_lines
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.positions import Positions, Rank
from radcop_dask.io.gauges.producers import GHCN
from radcop_dask.io.gauges.tables import Table

_MONTH = re.compile(r"([A-Z]{2}\w{9})(\d{4})(0[1-9]|1[0-2])(\w{4})(?=[ \d-]{4}\d)", re.IGNORECASE)
_LISTED = re.compile(r"([A-Z]{2}\w{9}) ([ \d-]{3}\.\d{4}) ([ \d-]{4}\.\d{4}) ([ \d-]{4}\.\d) ")
# A day has five digits and three flags.
_DAY_WIDTH = 8


def recognises_days(file: File) -> bool:
    """Tell a file with a line for each month and element."""
    return bool(_MONTH.match(file.opening))


def read_days(file: File, options: GaugeOptions) -> Iterator[Table]:
    """Yield the rain as a row for each day."""
    rows = []
    for number, line in read_lines(file, options.encoding):
        if not (month := _MONTH.match(line)):
            raise RadcopError(
                f"{file.name}, line {number}: it is no month of GHCN-Daily; remove it"
            )
        if month[4].upper() == "PRCP":
            for day in range(calendar.monthrange(int(month[2]), int(month[3]))[1]):
                cell = line[month.end() + day * _DAY_WIDTH :][:_DAY_WIDTH]
                value = "" if cell[:5] == "-9999" else cell[:5]
                rows.append(
                    (month[1], f"{month[2]}{month[3]}{day + 1:02}", value, cell[5:6], cell[6:7])
                )
    if not rows:
        raise RadcopError(f"{file.name} has no PRCP; leave it out")
    frame = pd.DataFrame(rows, columns=["id", "date", "data_value", "m_flag", "q_flag"])
    yield replace(Table.from_frame(frame), name=file.name, row_word="day", producer=GHCN)


def recognises_list(file: File) -> bool:
    """Tell ghcnd-stations.txt."""
    return bool(_LISTED.match(file.opening))


def read_list(file: File, options: GaugeOptions) -> Iterator[Positions]:
    """Read the position and the elevation of each station."""
    lines = (line for _, line in read_lines(file, options.encoding))
    found = [match.groups() for line in lines if (match := _LISTED.match(line))]
    places = {station: (float(lon), float(lat)) for station, lat, lon, _ in found}
    metres = read_metres({station: height for station, _, _, height in found})
    yield Positions.in_degrees(file.name, places, Rank.ACCOMPANYING).with_elevations(metres)
