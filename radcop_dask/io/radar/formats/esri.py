"""ESRI's grids: ASCII, and raw binary (BIL, BIP, BSQ, FLT) with its header in a .hdr file.

Both have their CRS in a .prj file, and neither has units or times. They are parsed here, so
that a file with too few or too many values, or a word among them, is refused.
"""

import codecs
import functools
import math
import re
from typing import Any, NamedTuple

import numpy as np
import pyproj
from numpy.typing import NDArray

from radcop_dask.errors import CRSError, RadcopError, UnreadableInputError
from radcop_dask.io.radar.contents import Content, Member, opened
from radcop_dask.io.radar.formats.packing import Packing, Read, packed_source
from radcop_dask.io.radar.grid import Grid, even_grid
from radcop_dask.io.radar.headers import (
    ZERO_IS_MISSING,
    FileHeader,
    Selection,
    Source,
    base_name,
    conversion_for,
    stamps_from_outside,
)
from radcop_dask.io.radar.limits import check_cells
from radcop_dask.io.radar.options import RadarOptions
from radcop_dask.io.radar.producers import producer_of
from radcop_dask.io.radar.projections import RADOLAN_SPHERE
from radcop_dask.options import CRS, RADAR_SCALE

Fields = dict[str, str]

_FIRST_FIELD = re.compile(r'^[ \t"]*n(?:cols|rows)[\s;,"]+\d', re.IGNORECASE | re.MULTILINE)
# A spreadsheet puts its separator between the name and the value, and pads the line with it.
_FIELD = re.compile(
    r'[\s;,"]*(?!nan?\b|inf\b)([a-z_]+)[ \t;,"]+((?:[^\s;"]|[^\S\n\t](?=\d))*[^\s;,"])[^\n]*\n',
    re.IGNORECASE,
)
_TO_SPACES = str.maketrans('\n\r\t;"\x1a', " " * 6)
_SUFFIX = re.compile(r"(\.\w+)?(\.(gz|bz2|xz|Z))?$")
_NODATA = ("nodata_value", "nodata", "missing_value")
_BINARY_SUFFIXES = (".bil", ".bip", ".bsq", ".flt")
# The order of the stored axes: band, row and column.
_LAYOUTS = {"bil": (1, 0, 2), "bip": (1, 2, 0), "bsq": (0, 1, 2)}
# The lower left corners of RADOLAN's and RADKLIM's grids, which come without a .prj file.
_DWD_CORNERS = {(-523_462, -4_658_645), (-443_462, -4_758_645)}


class _Binary(NamedTuple):
    """How the numbers lie in a binary file. `shape` is its bands, rows and columns."""

    dtype: str
    shape: tuple[int, int, int]
    axes: tuple[int, ...]
    skipped_bytes: int
    nodata: float | None


def recognises_ascii(content: Content) -> bool:
    """Tell whether a file is an ASCII grid. Some producers put lines of their own before it."""
    return _FIRST_FIELD.search(_decoded(content.head)) is not None


def recognises_binary(content: Content) -> bool:
    """Tell whether a file is a binary grid, which only its name or its header shows."""
    is_named = _suffix(content).lower().startswith(_BINARY_SUFFIXES)
    return is_named or _FIRST_FIELD.search(_beside(content, ".hdr")) is not None


def scan_ascii(content: Content, options: RadarOptions) -> FileHeader:
    """Read the header of an ASCII grid."""
    fields, _ = _split(_decoded(content.head))
    return _header(content, fields, _read_ascii, 1, options)


def scan_binary(content: Content, options: RadarOptions) -> FileHeader:
    """Read the .hdr file of a binary grid. Each band is a step."""
    text = _beside(content, ".hdr")
    if not _FIRST_FIELD.search(text):
        message = f"{content.name} has no ESRI header beside it; add its .hdr file"
        raise UnreadableInputError(message, location=content.name)
    lines = text.replace("=", " ") + "\n"
    fields = {found[1].lower(): found[2].lower() for found in _FIELD.finditer(lines)}
    binary = _binary(fields, _suffix(content).lower()[1:4])
    return _header(content, fields, _binary_reader(binary), binary.shape[0], options)


def _header(
    content: Content, fields: Fields, read: Read, count: int, options: RadarOptions
) -> FileHeader:
    name, producer = content.name, producer_of(content.name)
    grid = _placed(content, fields, options)
    if producer.gain == 1:
        source = Source(content.member, read, conversion_for(producer.units, name, options))
    else:
        if not options.has_scale:
            read = functools.partial(_whole_numbers, read)
        source = packed_source(
            content.member, read, Packing(producer.gain), producer.units, options
        )
    stamps, step = stamps_from_outside(name, count, options)
    warning = ZERO_IS_MISSING if _nodata(fields) == 0 else None
    header = FileHeader(source, grid, stamps, step, options.label, warning=warning)
    return producer.applied_to(header, options)


def _whole_numbers(read: Read, member: Member, wanted: Selection) -> NDArray[Any]:
    """Refuse a file that kept its producer's name when someone applied the producer's gain."""
    values = read(member, wanted)
    if (values > np.floor(values)).any():
        problem = f"{member.name} has decimals, although its producer writes whole numbers; set "
        raise RadcopError(problem, RADAR_SCALE, " to 1 if they were converted to mm")
    return values


def _decoded(stored: bytes) -> str:
    is_wide = stored.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return stored.decode("utf-16" if is_wide else "utf-8-sig", "replace").replace("\r", "\n")


def _suffix(content: Content) -> str:
    found = _SUFFIX.search(base_name(content.name))
    return found[0] if found else ""


def _beside(content: Content, suffix: str) -> str:
    """Read the file that has this suffix in place of the grid's."""
    own = _suffix(content)
    return _decoded(content.sidecar(suffix, own) or content.sidecar(suffix.upper(), own))


def _split(text: str) -> tuple[Fields, str]:
    """Return the header's fields, and the text after them."""
    if not (first := _FIRST_FIELD.search(text)):
        raise ValueError("it has no header")
    earlier = _FIELD.finditer(text[: first.start()])
    fields = {found[1].lower(): found[2] for found in earlier if found[1].lower() in _NODATA}
    position = first.start()
    while found := _FIELD.match(text, position):
        fields[found[1].lower()], position = found[2], found.end()
    return fields, text[position:]


def _number(fields: Fields, *names: str) -> float:
    """Return the first of these fields that is there."""
    for name in names:
        if name in fields:
            text = "".join(fields[name].split()).replace(",", ".")
            return math.nan if text.upper() == "NA" else float(text)
    raise ValueError(f"its header lacks {names[0]}")


def _nodata(fields: Fields) -> float | None:
    return _number(fields, *_NODATA) if fields.keys() & _NODATA else None


def _shape(fields: Fields) -> tuple[int, int]:
    return int(_number(fields, "nrows")), int(_number(fields, "ncols"))


def _placed(content: Content, fields: Fields, options: RadarOptions) -> Grid:
    """Return the grid, whose first row is its top."""
    rows, columns = _shape(fields)
    check_cells(rows, columns, content.name)
    width, height = (_number(fields, "cellsize", f"{axis}dim", f"d{axis}") for axis in "xy")
    if not (0 < width < math.inf and 0 < height < math.inf):
        raise ValueError("its cells have no size")
    if "ulxmap" in fields:
        west = _number(fields, "ulxmap") - width / 2
        south = _number(fields, "ulymap") + height / 2 - rows * height
    else:
        west, south = (
            _number(fields, f"{axis}llcorner", f"{axis}llcenter", f"{axis}llcentre")
            - (0 if f"{axis}llcorner" in fields else size / 2)
            for axis, size in (("x", width), ("y", height))
        )
    stated = options.crs.srs if options.crs else _beside(content, ".prj").strip()
    if not stated and (round(west), round(south)) in _DWD_CORNERS:
        stated = RADOLAN_SPHERE
    cure = "set ", CRS, " to an EPSG code or PROJ string"
    try:
        grid = _grid((west, south + rows * height), (width, -height), (rows, columns), stated)
    except pyproj.exceptions.CRSError:
        raise CRSError(f"{content.name} has no .prj file with its CRS as WKT", *cure) from None
    if grid.crs.is_geographic and np.abs(grid.y).max() > 90:
        raise CRSError(f"the CRS of {content.name} is in degrees, and its header is not", *cure)
    return grid


@functools.lru_cache(maxsize=8)
def _grid(
    corner: tuple[float, float], cell: tuple[float, float], shape: tuple[int, int], stated: str
) -> Grid:
    return even_grid(corner, cell, shape, pyproj.CRS(stated))


def _read_ascii(member: Member, wanted: Selection) -> NDArray[np.float32]:
    with opened(member) as content:
        fields, text = _split(_decoded(content.from_start().read()))
    shape = _shape(fields)
    values = _numbers(text, math.prod(shape)).reshape(1, *shape)
    return _masked(values[:, wanted.rows, wanted.columns], _nodata(fields))


def _numbers(text: str, count: int) -> NDArray[np.float32]:
    """Read so many numbers, however they are spread over lines."""
    line = text.translate(_TO_SPACES)
    if "NA" in line:  # As R writes it.
        line = re.sub(r"\bNA\b", "nan", line)
    if "," in line:
        # Commas are decimal marks if the numbers are all there without them as separators.
        is_decimal = len(line.split()) == count and "." not in line
        line = line.replace(",", "." if is_decimal else " ")
    if not line.strip():
        raise ValueError("it has no values")
    values = np.loadtxt([line], np.float32, comments=None, ndmin=1)
    if values.size != count:
        raise ValueError(f"it has {values.size:,} values, and its header says {count:,}")
    return values


def _masked(stored: NDArray[Any], nodata: float | None) -> NDArray[np.float32]:
    values = stored.astype(np.float32)
    if nodata is not None:
        if stored.dtype.kind == "u" and nodata < 0:  # It was stored with its sign.
            nodata += 2 ** (8 * stored.dtype.itemsize)
        with np.errstate(over="ignore"):
            values[values == np.float32(nodata)] = np.nan
    if stored.dtype.kind in "iu" and stored.dtype.itemsize > 1:
        values[stored == np.iinfo(stored.dtype).max] = np.nan
    return values


def _binary(fields: Fields, suffix: str) -> _Binary:
    is_float = suffix == "flt" or fields.get("pixeltype", "").startswith("float")
    bits = int(fields.get("nbits", 32 if is_float else 8))
    if bits not in (8, 16, 32, 64):
        raise ValueError(f"its numbers have {bits} bits")
    if bits >= 32 and not is_float and "pixeltype" not in fields:
        raise ValueError(
            f"its header does not say whether its {bits} bits are floats or whole numbers; add the "
            "line PIXELTYPE FLOAT or PIXELTYPE SIGNEDINT"
        )
    # Headers without a type often mean signed numbers, whose -9999 would be read as 55537.
    is_unsigned = fields.get("pixeltype", "unsigned" if bits == 8 else "").startswith("unsigned")
    is_big = fields.get("byteorder", fields.get("byte_order", "i")).startswith(("m", "big"))
    order = ">" if is_big else "<"
    layout = fields.get("layout", suffix)
    return _Binary(
        f"{order}{'f' if is_float else 'u' if is_unsigned else 'i'}{bits // 8}",
        (int(fields.get("nbands", 1)), *_shape(fields)),
        _LAYOUTS.get(layout, _LAYOUTS["bil"]),
        int(fields.get("skipbytes", 0)),
        _nodata(fields),
    )


@functools.lru_cache(maxsize=16)
def _binary_reader(binary: _Binary) -> Read:
    return functools.partial(_read_binary, binary)


def _read_binary(binary: _Binary, member: Member, wanted: Selection) -> NDArray[np.float32]:
    size = binary.skipped_bytes + np.dtype(binary.dtype).itemsize * math.prod(binary.shape)
    with opened(member) as content:
        stored = content.from_start().read(size + 1)
    if len(stored) != size:
        length = "shorter" if len(stored) < size else "longer"
        raise ValueError(f"it is {length} than its .hdr file says")
    numbers = np.frombuffer(stored, binary.dtype, offset=binary.skipped_bytes)
    cube = numbers.reshape([binary.shape[axis] for axis in binary.axes])
    cube = cube.transpose(np.argsort(binary.axes))
    return _masked(cube[wanted.maps, wanted.rows, wanted.columns], binary.nodata)
