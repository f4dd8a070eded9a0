"""GRIB editions 1 and 2, as MRMS and Stage IV use them."""

import io
import re
from collections.abc import Iterator
from datetime import datetime
from typing import IO

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.contents import Content
from radcop_dask.io.radar.formats.rasters import open_raster, raster_grid, reader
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

# A bulletin's heading may stand before a message.
_MESSAGE = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
_HEADING_BYTES = 256
_MRMS_DISCIPLINE = "209"
_MRMS_LENGTH = re.compile(r"(\d\d)([HM])(?:_|$)")
# Seconds by the code of a unit of time. The editions differ from 13 on.
_TIME_UNITS = {0: 60, 1: 3600, 2: 86_400, 10: 10_800, 11: 21_600, 12: 43_200}
_TIME_UNITS_BY_EDITION = {1: _TIME_UNITS | {13: 900, 14: 1800, 254: 1}, 2: _TIME_UNITS | {13: 1}}
_OVER_AN_INTERVAL_1, _OVER_AN_INTERVAL_2 = (2, 3, 4), "8"

Tags = dict[str, str]


def recognises(content: Content) -> bool:
    """Tell whether a file is GRIB."""
    return _MESSAGE.search(content.head[:_HEADING_BYTES]) is not None


def scan(content: Content, options: RadarOptions) -> FileHeader:
    """Read the header. Each message of the rain is a step."""
    name = content.name
    first_edition_lengths = list(_interval_lengths(content.random_access()))
    with open_raster(content, "GRIB") as raster:
        grid = raster_grid(raster, name, options)
        tags = {band: raster.tags(band) for band in raster.indexes}
    units = {band["GRIB_ELEMENT"]: _units(band) for band in tags.values()}
    if options.variable:
        found = [element for element in units if element == options.variable]
    else:
        found = [element for element in units if is_rain(units[element]) or len(units) == 1]
    element = choose_variable(found, units, name, options)
    if "Since" in element:
        raise RadcopError(f"{name} is a running total; give sums over steps of one length")
    bands = tuple(band for band in tags if tags[band]["GRIB_ELEMENT"] == element)

    ends, lengths = zip(*(_interval(tags[band]) for band in bands), strict=True)
    if len(first_edition_lengths) == len(tags):
        lengths = tuple(first_edition_lengths[band - 1] for band in bands)
    step = None
    if any(lengths):
        starts = (end - length for end, length in zip(ends, lengths, strict=True))
        step = interval_length(starts, ends, name, options)
    conversion = conversion_for(units[element], name, options)
    source = Source(content.member, reader("GRIB", bands), conversion)
    return FileHeader(source, grid, ends, step, options.label, variable=element)


def _units(tags: Tags) -> str:
    """Turn a spelling like [kg/(m^2 s)] into kg/m^2/s."""
    text = tags.get("GRIB_UNIT", "").strip("[]")
    return re.sub(r"\((.*)\)", lambda below: re.sub(r"[ *]+", "/", below[1]), text)


def _interval(tags: Tags) -> tuple[int, int]:
    """Return a message's end, and the length of its interval or 0."""
    end = int(tags["GRIB_VALID_TIME"].split()[0])
    if tags.get("GRIB_PDS_PDTN") == _OVER_AN_INTERVAL_2:
        template = [int(number) for number in tags["GRIB_PDS_TEMPLATE_ASSEMBLED_VALUES"].split()]
        year, month, day, hour, minute, second = template[15:21]
        end = seconds_of(datetime(year, month, day, hour, minute, second))
        return end, _TIME_UNITS_BY_EDITION[2][template[25]] * template[26]
    if tags.get("GRIB_DISCIPLINE", "").startswith(_MRMS_DISCIPLINE):
        # MRMS has the length only in the product's name, and stamps scans to the second.
        stated = _MRMS_LENGTH.search(tags["GRIB_ELEMENT"])
        return end - end % 60, int(stated[1]) * {"H": 3600, "M": 60}[stated[2]] if stated else 0
    return end, 0


def _interval_lengths(stream: IO[bytes]) -> Iterator[int]:
    """Check that each message is whole, and yield the interval of those of edition 1.

    GDAL reports only when such an interval ends, and passes over a last message that is cut short.
    """
    size, position = stream.seek(0, io.SEEK_END), 0
    while True:
        stream.seek(position)
        if not (found := _MESSAGE.search(stream.read(_HEADING_BYTES))):
            return
        position += found.start()
        stream.seek(position)
        start = stream.read(32)
        length = int.from_bytes(start[4:7] if start[7] == 1 else start[8:16], "big")
        position += length
        if length < len(start) or position > size:
            raise ValueError("it is cut short")
        if start[7] == 1:
            unit, first, last, kind = start[25:29]
            is_interval = kind in _OVER_AN_INTERVAL_1
            yield (last - first) * _TIME_UNITS_BY_EDITION[1][unit] if is_interval else 0
