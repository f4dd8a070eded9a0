"""What a format's reader reports of one file: its grid, times and units, but not its values.

A `FileHeader` holds a `Source`, with which a task later reads the values and converts them to mm
per step. The functions here are shared by the readers: for units, intervals, the choice of a
variable, and the times of files that hold none.
"""

import calendar
import functools
import posixpath
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.contents import Member
from radcop_dask.io.radar.grid import Grid
from radcop_dask.io.radar.options import ZR_RELATIONS, RadarOptions
from radcop_dask.io.units import LARGEST_VALUE, Units, is_of_rain, parse_units
from radcop_dask.options import (
    FIRST_TIME,
    RADAR_CUMULATIVE,
    RADAR_LABEL,
    STEP,
    TIME_FORMAT,
    VARIABLE,
    ZR,
)

DBZ = "dBZ"
ZERO_IS_MISSING = "declares 0 as its fill value, so dry cells are read as missing"
IF_CUMULATIVE = ", or for running totals set ", RADAR_CUMULATIVE

# Scales of reflectivity begin at about -32 dBZ, which stands for no echo. Far below are markers.
_NO_ECHO_DBZ = -30
_MAX_ABS_DBZ = 100
# The usual scales of one byte end here, with a marker that files need not declare.
_LAST_BYTE_DBZ = 95
# Unpacking leaves dry cells up to this far below 0, in mm or mm/h. Markers lie further below.
_ROUNDING = 1e-4

# The year comes first and has four digits. Digits before a letter are a length, as in "24h".
# Four of them, as in "0500CET", may be either, so the name is not plain.
_PLAIN_TIME = re.compile(
    r"(?<!\d)(19[5-9]\d|20\d\d)([-_.]?)(\d\d)\2(\d\d)"
    r"(?:[-_.T ]?(\d\d)(?:[-_.:h]?(\d\d)(?:[-_.:]?(\d\d))?)?(?=Z|UTC|[^a-z\d]|$)"
    r"|(?![-_.T ]?\d{4}[a-z]))(?!\d)",
    re.IGNORECASE,
)
# NASA's names give the first and the last second.
_GRANULE_TIME = re.compile(r"(?<!\d)(\d{8})-S(\d{6})-E(\d{4})59(?!\d)")
_FIELDS = {
    **dict.fromkeys("ymdHIMS", r"\d\d"),
    **dict.fromkeys("bBp", r"[A-Za-z]+"),
    "Y": r"\d{4}",
    "j": r"\d{3}",
    "z": r"(?:Z|[+-]\d\d:?\d\d)",
    "%": "%",
}


class Conversion(NamedTuple):
    """Values times `scale` plus `offset` are in `units`, or in dBZ if there is a Z-R relation."""

    units: Units
    scale: float = 1.0
    zr: tuple[float, float] | None = None
    offset: float = 0.0

    @property
    def dry(self) -> float:
        """The value that stands for no echo."""
        return -np.inf if self.zr else -self.offset / self.scale if self.offset else 0.0

    def to_depths(self, block: NDArray[Any], step: int) -> NDArray[np.float32]:
        """Convert, and blank impossible values. A clean float32 block in mm is not even copied."""
        factor = self.units.factor(timedelta(seconds=step))
        if self.zr:
            dbz = np.where(block > np.float32(LARGEST_VALUE), np.nan, block) * self.scale
            dbz = dbz + self.offset if self.offset else dbz
            return (_rain_rate(dbz, *self.zr) * factor).astype(np.float32, copy=False)
        factor *= self.scale
        if self.offset:
            block = block - np.float64(self.dry)
        low, high = (extreme.reduce(block, None, initial=0) for extreme in (np.fmin, np.fmax))
        if low < 0 or float(high) > LARGEST_VALUE:
            least = -_ROUNDING / (self.scale * self.units.factor(timedelta(hours=1)))
            block = np.where((block < least) | (block > np.float32(LARGEST_VALUE)), np.nan, block)
            np.maximum(block, 0, out=block)
        return (block if factor == 1 else block * factor).astype(np.float32, copy=False)


IN_MILLIMETRES = Conversion(Units(1.0))


# Thousands of files then share one object.
_cached_conversion = functools.lru_cache(maxsize=32)(Conversion)


class Selection(NamedTuple):
    """Some of a file's maps, by their rising numbers, and a rectangle of them."""

    maps: NDArray[np.intp]
    rows: slice
    columns: slice


class Source(NamedTuple):
    """All that a task needs to read one file.

    `read` returns `(time, y, x)` in the file's units, with NaN for missing values. `split` cuts a
    selection into its stored chunks, each with its location.
    """

    member: Member
    read: Callable[[Member, Selection], NDArray[Any]]
    conversion: Conversion
    split: Callable[[Member, Selection], Iterable[tuple[str, Selection]]] | None = None


class FileHeader(NamedTuple):
    """One file's header. Stamps are seconds since 1970 in UTC, and steps are seconds.

    `step` is the stated length of an interval. `likely_step` serves only where too few stamps show
    one. `chunks` are the stored lengths along time, y and x, where they are not one whole map.
    `warning` is shown to the user after the file's name. `variable` is what was chosen.
    Where the file says so, `issued` has each map's reference time as a forecast, and `since` the
    start of its running total.
    """

    source: Source
    grid: Grid
    stamps: Sequence[int] | NDArray[np.int64]
    step: int | None = None
    label: str | None = None
    likely_step: int | None = None
    chunks: dict[str, int] | None = None
    warning: str | None = None
    variable: str | None = None
    producer: str = ""
    issued: Sequence[int] = ()
    since: Sequence[int] = ()
    is_usually_cumulative: bool = False

    @property
    def name(self) -> str:
        """The file's location."""
        return self.source.member.name


def conversion_for(stated_units: object, name: str, options: RadarOptions) -> Conversion:
    """Return the conversion for the units that a file states, unless the options replace them."""
    units = options.units or stated_units
    if not _is_dbz(units):
        return _cached_conversion(
            parse_units(units, name, "radar"), options.scale, None, options.offset
        )
    if options.zr is None:
        raise RadcopError(
            f"{name} is reflectivity in dBZ; set ", ZR, f" to {', '.join(ZR_RELATIONS)} or a,b"
        )
    return _cached_conversion(Units(1.0, 3600), options.scale, options.zr, options.offset)


def is_rain(units: object) -> bool:
    """Tell units of rain or of reflectivity."""
    return _is_dbz(units) or is_of_rain(units)


def _is_dbz(units: object) -> bool:
    return str(units).strip().lower() == DBZ.lower()


def _rain_rate(dbz: NDArray[Any], a: float, b: float) -> NDArray[np.floating]:
    is_marker = (dbz < -_MAX_ABS_DBZ) | (dbz >= _LAST_BYTE_DBZ)
    rate = (10 ** (np.where(is_marker, np.nan, dbz) / 10) / a) ** (1 / b)
    rate[((dbz <= _NO_ECHO_DBZ) & ~is_marker) | (dbz == -np.inf)] = 0
    return rate


def choose_variable(
    found: Sequence[str], offered: Iterable[str], name: str, options: RadarOptions
) -> str:
    """Return the one variable that was found, or ask for one of those on offer."""
    if len(found) == 1:
        return found[0]
    lacking = f"no variable {options.variable!r}" if options.variable else "no rain"
    raise RadcopError(
        f"{name} has {'several variables' if found else lacking}; set ",
        VARIABLE,
        f" to one of {list(dict.fromkeys(offered))}",
    )


def seconds_of(moment: datetime) -> int:
    """Return a time as a stamp. One without a zone is in UTC."""
    return calendar.timegm(moment.utctimetuple())


def time_of(stamp: int | np.integer) -> pd.Timestamp:
    """Return a stamp as a time."""
    return pd.Timestamp(int(stamp), unit="s")


def interval_length(
    starts: Iterable[int], ends: Iterable[int], name: str, options: RadarOptions
) -> int | None:
    """Return the one length of intervals that a file states by both their ends.

    Running totals have none.
    """
    if options.cumulative:
        return None
    lengths = {end - start for start, end in zip(starts, ends, strict=True)}
    if len(lengths) > 1 or min(lengths) <= 0:
        raise RadcopError(
            f"the intervals of {name} are not of one length; sum it to one step", *IF_CUMULATIVE
        )
    if options.label == "start":
        raise RadcopError(
            f"{name} states when its intervals start and end; leave out ", RADAR_LABEL
        )
    return lengths.pop()


def base_name(name: str) -> str:
    """Return a file's name without its folders, or a URL's query."""
    return posixpath.basename(name.partition("?")[0] if name.startswith("http") else name)


def stamps_from_outside(name: str, count: int, options: RadarOptions) -> tuple[range, int | None]:
    """Date a file's `count` maps by its name or the options. Also return the step, if used."""
    base = base_name(name)
    if options.time_format is not None:
        # A pattern with a slash reaches into the names of the folders.
        text = name if "/" in options.time_format else base
        first = _formatted_time(text, options.time_format, name)
    elif options.first_time is not None:
        first = options.first_time
    elif len(found := _granule_times(base, options) or plain_times(base)) == 1 and count == 1:
        first = found[0]
    elif count == 1:
        raise RadcopError(
            f"{name} has no time, and {'several' if found else 'none'} in its name; set ",
            TIME_FORMAT,
            " to a pattern like %y%m%d%H%M, or ",
            FIRST_TIME,
        )
    else:
        first = None
    if first is not None and count == 1:
        return range(first, first + 1), None
    if first is None or options.step is None:
        raise RadcopError(
            f"{name} has no times for its {count} maps; set ",
            STEP,
            ", and ",
            FIRST_TIME,
            " or, where the name has the first, ",
            TIME_FORMAT,
        )
    return range(first, first + count * options.step, options.step), options.step


def plain_times(text: str) -> list[int]:
    """Return the different times that are written year first in a text."""
    found = []
    for match in _PLAIN_TIME.finditer(text):
        year, month, day, hour, minute, second = (
            int(match[group] or 0) for group in (1, 3, 4, 5, 6, 7)
        )
        clock = timedelta(hours=hour, minutes=minute, seconds=second)
        try:
            date = datetime(year, month, day)
        except ValueError:
            continue
        if max(minute, second) < 60 and clock <= timedelta(days=1):
            found.append(seconds_of(date + clock))
    return list(dict.fromkeys(found))


def _granule_times(text: str, options: RadarOptions) -> list[int]:
    """Return the end in a name like 20170103-S110000-E112959, or the start if that is asked for."""
    if not (found := _GRANULE_TIME.search(text)):
        return []
    starts, lasts = (plain_times(found[1] + clock) for clock in found.groups()[1:])
    if options.label == "start" or not (starts and lasts):
        return starts
    return [lasts[0] + 60 + 86_400 * (lasts[0] < starts[0])]


def _formatted_time(text: str, time_format: str, name: str) -> int:
    if match := _pattern(time_format).search(text):
        try:
            return seconds_of(datetime.strptime(match[0], time_format))
        except (ValueError, re.error):
            pass
    raise RadcopError(f"the name of {name} has no time like {time_format!r}; correct ", TIME_FORMAT)


@functools.lru_cache(maxsize=4)
def _pattern(time_format: str) -> re.Pattern[str]:
    """Match what `strptime` would, so that the rest of a name need not be spelled out."""
    fields = re.findall("%(.?)", time_format)
    if not _FIELDS.keys() >= set(fields) or not {"Y", "y"} & set(fields):
        raise RadcopError(
            TIME_FORMAT,
            f" is {time_format!r}; give a pattern with the year, made of "
            f"{' '.join('%' + field for field in _FIELDS)}",
        )
    tokens = re.split("%(.)", time_format)
    body = "".join(_FIELDS[p] if i % 2 else re.escape(p) for i, p in enumerate(tokens))
    before, after = (
        guard if not literal else ""
        for guard, literal in ((r"(?<!\d)", tokens[0]), (r"(?!\d)", tokens[-1]))
    )
    return re.compile(before + body + after)
