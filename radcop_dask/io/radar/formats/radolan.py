"""DWD's binary composites: RADOLAN, RADKLIM and RADVOR's analyses."""

import functools
import re
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pyproj
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.contents import Content, Member, opened
from radcop_dask.io.radar.forecasts import ForecastError
from radcop_dask.io.radar.grid import Grid, even_grid, from_lonlat
from radcop_dask.io.radar.headers import (
    DBZ,
    FileHeader,
    Selection,
    Source,
    conversion_for,
    seconds_of,
)
from radcop_dask.io.radar.options import RadarOptions
from radcop_dask.io.radar.projections import RADOLAN_SPHERE

_ONE_BYTE = {"RX", "WX", "EX"}
_REFLECTIVITY = _ONE_BYTE | {"WN"}
# The products of one scan are stamped when it begins, and sums when they end.
_SCANS = _REFLECTIVITY | {"RO", "RK", "RZ", "RY", "YW", "EZ", "EY"}
_SUMS = {"RH", "RB", "RA", "RM", "RL", "RU", "RW", "RV", "RQ", "RS", "EH", "EB", "EW"}
_SUMS |= {"S2", "S3", "SQ", "SH", "SF", "D2", "D3"}
# Their minutes do not fit the header's four digits.
_DAYS = {"W1": 7, "W2": 14, "W3": 21, "W4": 30}

# By rows and columns: how many km the lower left corner lies west and south of 9 E, 51 N.
_CORNERS = {
    (900, 900): (450, 450),
    (1100, 900): (370, 550),
    (1200, 1100): (470, 600),
    (1500, 1400): (600, 800),
}
_WGS84 = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +ellps=WGS84"
_FIRST_VERSION_ON_WGS84 = 5

_START = re.compile(rb"([A-Z%][A-Z\d])(\d\d)(\d\d)(\d\d)\d{5}(\d\d)(\d\d)BY *\d+")
_FIELD = re.compile(r"(VS|INT|U|VV) *(\d+)|(PR) *E([-+]\d+)|(GP) *(\d+x *\d+)")
_END_OF_TEXT = b"\x03"
_VALUE, _MISSING, _NEGATIVE, _CLUTTER = 0x0FFF, 0x2000, 0x4000, 0x8000
_CLUTTER_MARKER, _BYTE_CLUTTER_MARKER = 2490, 249


class _Header(NamedTuple):
    product: str
    stamp: int
    step: int
    exponent: int
    version: int
    lead_minutes: int
    shape: tuple[int, int]
    size: int


def recognises(content: Content) -> bool:
    """Tell whether a file is a DWD composite."""
    return _START.match(content.head) is not None


def scan(content: Content, options: RadarOptions) -> FileHeader:
    """Read the header."""
    name, product = content.name, content.head[:2].decode()
    if product not in _SCANS and product not in _SUMS and product not in _DAYS:
        raise RadcopError(
            f"{name} is DWD's product {product}, which is not read as rain; leave it out"
        )
    header = _parse(content.head)
    if header.lead_minutes:
        raise ForecastError.of(name, header.lead_minutes)
    if header.shape not in _CORNERS:
        raise RadcopError(f"{name} has {header.shape} cells, which is no grid of DWD; leave it out")
    conversion = conversion_for(DBZ if product in _REFLECTIVITY else "mm", name, options)
    grid = _grid(header.shape, header.version >= _FIRST_VERSION_ON_WGS84)
    label = options.label or ("start" if product in _SCANS else "end")
    return FileHeader(
        Source(content.member, _read, conversion), grid, (header.stamp,), header.step, label
    )


def _parse(head: bytes) -> _Header:
    start = _START.match(head)
    if start is None or _END_OF_TEXT not in head:
        raise ValueError("its header is incomplete")
    size = head.index(_END_OF_TEXT) + 1
    # From MS on comes free text, such as the names of the radars.
    text = head[start.end() : size].decode("latin-1").partition("MS")[0]
    fields = dict([*filter(None, found)] for found in _FIELD.findall(text))
    if lacking := {"PR", "INT", "GP"} - fields.keys():
        raise ValueError(f"its header lacks {', '.join(sorted(lacking))}")
    product = start[1].decode()
    day, hour, minute, month, year = map(int, start.groups()[1:])
    minutes = int(fields["INT"]) * (1440 if fields.get("U") == "1" else 1)
    rows, columns = map(int, fields["GP"].split("x"))
    return _Header(
        product,
        seconds_of(datetime(2000 + year, month, day, hour, minute)),
        _DAYS[product] * 86_400 if product in _DAYS else minutes * 60,
        int(fields["PR"]),
        int(fields.get("VS", 0)),
        int(fields.get("VV", 0)),
        (rows, columns),
        size,
    )


def _read(member: Member, wanted: Selection) -> NDArray[np.float32]:
    with opened(member) as content:
        header = _parse(content.head)
        dtype = np.dtype("u1" if header.product in _ONE_BYTE else "<u2")
        size = header.size + dtype.itemsize * header.shape[0] * header.shape[1]
        # Asking for more reaches the end, where a compressed file has its checksum.
        stored = content.from_start().read(size + 1024)
        if not size <= len(stored) < size + 1024:
            raise ValueError(f"it is {'shorter' if len(stored) < size else 'longer'} than its grid")
    codes = np.frombuffer(stored[header.size : size], dtype).reshape(1, *header.shape)
    return _lookup_table(header.product, header.exponent)[codes[:, wanted.rows, wanted.columns]]


@functools.lru_cache(maxsize=8)
def _lookup_table(product: str, exponent: int) -> NDArray[np.float32]:
    """Tabulate the value of every code."""
    if product in _ONE_BYTE:
        numbers = np.arange(256)
        missing = numbers >= _BYTE_CLUTTER_MARKER
    else:
        codes = np.arange(65_536)
        numbers = codes & _VALUE
        # RADKLIM keeps a value under its clutter flag. Elsewhere a marker takes the value's place.
        is_clutter = (codes & _CLUTTER > 0) & (numbers == _CLUTTER_MARKER)
        missing = (codes & (_MISSING | _NEGATIVE) > 0) | is_clutter
    values = numbers * 10.0**exponent
    if product in _REFLECTIVITY:
        values = values / 2 - 32.5
    return np.where(missing, np.nan, values).astype(np.float32)


@functools.cache
def _grid(shape: tuple[int, int], is_on_wgs84: bool) -> Grid:
    crs = pyproj.CRS(_WGS84 if is_on_wgs84 else RADOLAN_SPHERE)
    (x, y), (west, south) = from_lonlat(crs).transform(9, 51), _CORNERS[shape]
    return even_grid((x - 1000 * west, y - 1000 * south), (1000, 1000), shape, crs)
