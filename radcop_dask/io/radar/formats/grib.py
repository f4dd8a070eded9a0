"""GRIB editions 1 and 2, as MRMS and Stage IV use them."""

import io
import re
import struct
from collections.abc import Iterator
from datetime import datetime
from typing import IO, NamedTuple

import numpy as np
import pyproj
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.contents import Content
from radcop_dask.io.radar.formats.rasters import open_raster, raster_grid, reader
from radcop_dask.io.radar.grid import Grid
from radcop_dask.io.radar.headers import (
    FileHeader,
    Source,
    choose_variable,
    conversion_for,
    interval_length,
    is_rain,
    seconds_of,
)
from radcop_dask.io.radar.options import RadarOptions
from radcop_dask.options import RADAR_CUMULATIVE

# A bulletin's heading may stand before a message.
_MESSAGE = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
_HEADING_BYTES = 256
_HOURS_IN_NAME = re.compile(r"(?<=[A-Z])\d+m?$")
_MRMS_DISCIPLINE = "209"
_MRMS_LENGTH = re.compile(r"(\d\d)([HM])(?:_|$)")
# Seconds by the code of a unit of time. The editions differ from 13 on.
_TIME_UNITS = {0: 60, 1: 3600, 2: 86_400, 10: 10_800, 11: 21_600, 12: 43_200}
_TIME_UNITS_BY_EDITION = {1: _TIME_UNITS | {13: 900, 14: 1800, 254: 1}, 2: _TIME_UNITS | {13: 1}}
_OVER_AN_INTERVAL_1 = 2, 3, 4
# The octet at which the end of the interval begins, by the product definition template.
_INTERVAL_OCTETS = {8: 35, 10: 36, 11: 38, 12: 37}
_FIRST_TEMPLATE_OCTET = 10
_INTERVAL, _TIME_RANGE = struct.Struct(">H5BB4x"), struct.Struct(">BxBI5x")
# Statistical processes, from code table 4.10.
_AVERAGE, _ACCUMULATION, _DIFFERENCE, _SUMMATION, _NOT_STATED = 0, 1, 4, 11, 255
# Types of data, from code table 1.4.
_FORECASTS, _ANALYSIS_AND_FORECAST = (1, 3, 4, 5), 2
_PROCESS_NAMES = {2: "maxima", 3: "minima", 6: "standard deviations"}

# The octets of the first point and of the scanning mode, by the grid definition template.
_GRID_OCTETS = {
    **dict.fromkeys((0, 1, 40), (47, 72)),
    **dict.fromkeys((20, 30, 31), (39, 65)),
    10: (39, 60),
    140: (39, 64),
}
_GRID_TYPES_1 = 0, 1, 3, 4, 5, 10
_WESTWARD, _NORTHWARD = 0x80, 0x40

Tags = dict[str, str]


class _Period(NamedTuple):
    """A message's end, its interval in seconds or 0, and how it was processed over that."""

    end: int
    length: int = 0
    processes: frozenset[int] = frozenset()


class _Scanning(NamedTuple):
    """A grid's first point in degrees, and the flags for the directions in which it goes on."""

    lat: float
    lon: float
    mode: int


def recognises(content: Content) -> bool:
    """Tell whether a file is GRIB."""
    return _MESSAGE.search(content.head[:_HEADING_BYTES]) is not None


def scan(content: Content, options: RadarOptions) -> FileHeader:
    """Read the header. Each message of the rain is a step."""
    name, stream = content.name, content.random_access()
    messages = list(_messages(stream))
    first_edition_lengths = [_interval_length(head) for _, head in messages if head[7] == 1]
    scanning = _scanning(stream, *messages[0])
    with open_raster(content, "GRIB") as raster:
        grid = _placed(raster_grid(raster, name, options), scanning)
        tags = {band: raster.tags(band) for band in raster.indexes}
    if options.cumulative:  # GDAL adds the hours to the name, and those of running totals grow.
        for band in tags.values():
            band["GRIB_ELEMENT"] = _HOURS_IN_NAME.sub("", band["GRIB_ELEMENT"])
        options = options._replace(variable=_HOURS_IN_NAME.sub("", options.variable or ""))
    units = {band["GRIB_ELEMENT"]: _units(band) for band in tags.values()}
    if options.variable:
        found = [element for element in units if element == options.variable]
    else:
        found = [element for element in units if is_rain(units[element]) or len(units) == 1]
    element = choose_variable(found, units, name, options)
    if "Since" in element and not options.cumulative:
        raise RadcopError(f"{name} is a running total; set ", RADAR_CUMULATIVE)
    periods = {band: _period(tags[band]) for band in tags if tags[band]["GRIB_ELEMENT"] == element}
    periods, amount_units = _amounts(periods, units[element], name)
    bands = tuple(periods)

    ends, lengths, _ = zip(*periods.values(), strict=True)
    if len(first_edition_lengths) == len(tags):
        lengths = tuple(first_edition_lengths[band - 1] for band in bands)
    step, starts = None, []
    if any(lengths):
        starts = [end - length for end, length in zip(ends, lengths, strict=True)]
        step = interval_length(starts, ends, name, options)
    conversion = conversion_for(amount_units, name, options)
    source = Source(content.member, reader("GRIB", bands), conversion)
    header = FileHeader(source, grid, ends, step, options.label, variable=element)
    if options.cumulative:
        return header._replace(since=starts)
    return header._replace(issued=[_issued(tags[band], periods[band].end) for band in bands])


def _issued(tags: Tags, end: int) -> int:
    """Return a message's time of issue, such that only an analysis does not end after it."""
    reference = int(tags["GRIB_REF_TIME"].split()[0])
    kind = re.search(r"\bTYPE=(\d+)", tags.get("GRIB_IDS", ""))
    if kind is None or int(kind[1]) in _FORECASTS:
        return min(reference, end - 1)
    return reference if int(kind[1]) == _ANALYSIS_AND_FORECAST else max(reference, end)


def _units(tags: Tags) -> str:
    """Turn a spelling like [kg/(m^2 s)] into kg/m^2/s."""
    text = tags.get("GRIB_UNIT", "").strip("[]")
    return re.sub(r"\((.*)\)", lambda below: re.sub(r"[ *]+", "/", below[1]), text)


def _period(tags: Tags) -> _Period:
    end = int(tags["GRIB_VALID_TIME"].split()[0])
    if octet := _INTERVAL_OCTETS.get(int(tags.get("GRIB_PDS_PDTN", -1))):
        template = bytes(map(int, tags["GRIB_PDS_TEMPLATE_NUMBERS"].split()))
        return _stated_period(template[octet - _FIRST_TEMPLATE_OCTET :])
    if tags.get("GRIB_DISCIPLINE", "").startswith(_MRMS_DISCIPLINE):
        # MRMS has the length only in the product's name, and stamps scans to the second.
        stated = _MRMS_LENGTH.search(tags["GRIB_ELEMENT"])
        length = int(stated[1]) * {"H": 3600, "M": 60}[stated[2]] if stated else 0
        return _Period(end - end % 60, length)
    return _Period(end)


def _stated_period(octets: bytes) -> _Period:
    """Read the end of an interval, and the time ranges after it. The first is the outermost."""
    *end, count = _INTERVAL.unpack_from(octets)
    ranges = octets[_INTERVAL.size :][: max(count, 1) * _TIME_RANGE.size]
    processes, units, lengths = zip(*_TIME_RANGE.iter_unpack(ranges), strict=True)
    length = _TIME_UNITS_BY_EDITION[2][units[0]] * _magnitude(lengths[0])
    return _Period(seconds_of(datetime(*end)), length, frozenset(processes) - {_NOT_STATED})


def _magnitude(length: int) -> int:
    """Undo the sign of a range that runs back from its end, as in Canada's CaPA.

    It may be a first bit, as GRIB has it elsewhere, or two's complement.
    """
    return min(length % 2**31, 2**32 - length)


def _amounts(periods: dict[int, _Period], units: str, name: str) -> tuple[dict[int, _Period], str]:
    """Keep the messages that tell how much fell, and return their units.

    A rate that is accumulated keeps its parameter, whose units are then multiplied by seconds.
    """
    is_rate = units.endswith("/s")
    sums = {_ACCUMULATION} if is_rate else {_ACCUMULATION, _DIFFERENCE, _SUMMATION}
    if summed := {b: p for b, p in periods.items() if p.processes and p.processes <= sums}:
        others = {} if is_rate else {b: p for b, p in periods.items() if not p.processes}
        return dict(sorted((summed | others).items())), units.removesuffix("/s")
    if kept := {band: p for band, p in periods.items() if p.processes <= {_AVERAGE}}:
        return kept, units
    code = max(next(iter(periods.values())).processes)
    held = _PROCESS_NAMES.get(code, f"statistics (process {code})")
    raise RadcopError(f"{name} holds {held} over time, not amounts; give sums or mean rates")


def _messages(stream: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Yield each message's position and beginning. GDAL passes over one that is cut short."""
    size, position = stream.seek(0, io.SEEK_END), 0
    while True:
        stream.seek(position)
        if not (found := _MESSAGE.search(stream.read(_HEADING_BYTES))):
            return
        position += found.start()
        stream.seek(position)
        head = stream.read(32)
        length = int.from_bytes(head[4:7] if head[7] == 1 else head[8:16], "big")
        if length < len(head) or position + length > size:
            raise ValueError("it is cut short")
        yield position, head
        position += length


def _interval_length(head: bytes) -> int:
    """Return the interval of a message of edition 1, of which GDAL reports only the end."""
    unit, first, last, kind = head[25:29]
    return (last - first) * _TIME_UNITS_BY_EDITION[1][unit] if kind in _OVER_AN_INTERVAL_1 else 0


def _scanning(stream: IO[bytes], position: int, head: bytes) -> _Scanning | None:
    """Read a message's grid definition, if it has one of a known kind."""
    if head[7] == 1:
        stream.seek(position + 8 + int.from_bytes(head[8:11], "big"))
        section = stream.read(28)
        if not head[15] & 0x80 or section[5] not in _GRID_TYPES_1:
            return None
        return _Scanning(_signed(section[10:13]) / 1e3, _signed(section[13:16]) / 1e3, section[27])
    position += 16
    for _ in range(3):  # The identification and a local section may come before it.
        stream.seek(position)
        if (section := stream.read(72))[4] == 3:
            break
        position += int.from_bytes(section[:4], "big")
    if not (octets := _GRID_OCTETS.get(template := int.from_bytes(section[12:14], "big"))):
        return None
    first, unit = octets[0] - 1, 1e-6
    angle, parts = struct.unpack_from(">ii", section, 38)
    if template in (0, 1, 40) and angle > 0 and parts > 0:
        unit = angle / parts
    lat, lon = (_signed(section[start : start + 4]) * unit for start in (first, first + 4))
    return _Scanning(lat, lon, section[octets[1] - 1])


def _signed(octets: bytes) -> int:
    """Read a number whose first bit is its sign."""
    magnitude = int.from_bytes(bytes([octets[0] & 0x7F, *octets[1:]]), "big")
    return -magnitude if octets[0] & 0x80 else magnitude


def _placed(grid: Grid, scanning: _Scanning | None) -> Grid:
    """Move a grid so that its first point is the corner at which scanning begins.

    GDAL turns the values north up and east right, but takes that point for a western corner, and
    in a projection for the south-western one.
    """
    if scanning is None:
        return grid
    is_westward = bool(scanning.mode & _WESTWARD)
    if grid.crs.is_geographic:
        return grid._replace(x=_ending_at(grid.x, scanning.lon)) if is_westward else grid
    if not is_westward and scanning.mode & _NORTHWARD:
        return grid
    x, y = pyproj.Proj(grid.crs)(scanning.lon, scanning.lat)
    corner = grid.x[-1 if is_westward else 0], grid.y[-1 if scanning.mode & _NORTHWARD else 0]
    return grid._replace(x=grid.x + (x - corner[0]), y=grid.y + (y - corner[1]))


def _ending_at(longitudes: NDArray[np.float64], east: float) -> NDArray[np.float64]:
    cell = np.ptp(longitudes) / max(len(longitudes) - 1, 1)
    if abs(len(longitudes) * cell - 360) < cell / 2:
        # GDAL may have rolled a global grid. Its two ends are neighbours, so it is one cell off.
        return longitudes + cell
    moved = longitudes + (east - longitudes[-1])
    return moved - 360 * np.floor((moved[0] + 180) / 360)
