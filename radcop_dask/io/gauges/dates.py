"""Columns of dates and times, in the ways that they are written.

A column has few shapes, such as 00.00.0000 00:00. Each shape is matched once, and the digits of
all its cells are then picked from the same places.
"""

import functools
import re
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from radcop_dask.errors import MessagePart, RadcopError
from radcop_dask.options import GAUGE_DATE_FORMAT

_Integers: TypeAlias = NDArray[np.int64]
# Builds the error for a cell, from its index and its problem.
_ErrorFactory: TypeAlias = Callable[[int, MessagePart], RadcopError]

_MONTH_STEMS = (
    "jan ene",
    "feb fev",
    "mar mrz mrt maa mae",
    "apr avr abr",
    "may mai mei maj",
    "jun juin",
    "jul juil",
    "aug aou ago",
    "sep",
    "oct okt",
    "nov",
    "dec dez dic",
)
_MONTHS = {stem: month for month, stems in enumerate(_MONTH_STEMS, 1) for stem in stems.split()}
_ZONE_HOURS = {
    name: hours
    for hours, names in enumerate(("z utc gmt wet", "cet mez west", "cest mesz eet", "eest"))
    for name in names.split()
}
# The characters beyond ASCII that occur in dates, and their replacements.
_NON_ASCII = {"ä": "a", "é": "e", "û": "u", "\xa0": " ", "\u202f": " ", "\u2212": "-"}
_TO_ASCII = str.maketrans(_NON_ASCII)

_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_YEAR = r"(?P<year>\d{4}|\d\d(?![\d:]))"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)(?!\d)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    rf"(?P<first>\d\d?)(?P<dot>\.) ?(?P<second>\d\d?)\. ?{_YEAR}",
    rf"(?P<first>\d\d?)[-/](?P<second>\d\d?)[-/]{_YEAR}",
    rf"(?P<day>\d\d?)(?:\.|st|nd|rd|th| de)?[-/ ]?{_NAME}(?: de|,)?[-/ ]?{_YEAR}",
    rf"{_NAME}[- ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[- ]{_YEAR}",
    rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ](?P<day>\d\d?)(?!\d)",
)
_CLOCK = (
    r"(?:[t ,_:-]*(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)"
    r"(?:[:.]?(?P<seconds>\d\d)(?:[.,](?P<tenths>\d)\d*)?)?)?"
    r" ?(?:(?P<half>[ap])(?:\.?m\.?)?|uhr|h)?"
    rf" ?(?P<zone>{'|'.join(_ZONE_HOURS)})?"
    # In 09-00 the hyphen begins no offset.
    r"(?:(?P<sign>(?(minute)[+-]|\+))(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?)?"
)
_PATTERNS = [re.compile(_WEEKDAY + pattern + _CLOCK, re.ASCII) for pattern in _DATES]

_ORDERS = ("dmy", "mdy", "ymd")
_INVALID = np.iinfo(np.int64).min
_YEARS = (1700, 2200)
_MONTH_STARTS = np.arange("1700-01", "2201-02", dtype="M8[M]").astype("M8[D]").astype(np.int64)
# Unix times 100 s apart can pass for yyyymmddHH, but only for the days of one month.
_LONGEST_CHANCE_RUN = 32
_MOST_REMEMBERED_CELLS = 200_000
_SERIAL = re.compile(r"\d{5}([.,]\d+)?")
_SERIAL_OF_1970 = 25_569
_TO_SHAPE = bytes.maketrans(b"123456789", b"0" * 9)

_CURE = ("set ", GAUGE_DATE_FORMAT, " like '%d/%m/%Y %H:%M'")


def is_time(text: str) -> bool:
    """Tell whether a cell looks like a date, with or without a time."""
    text = " ".join(text[:200].lower().translate(_TO_ASCII).split())
    return _match_time(text) is not None


def is_serial(text: str) -> bool:
    """Tell whether a cell may be a spreadsheet's number of days since 1900."""
    return bool(_SERIAL.fullmatch(text))


def spell_serials(cells: pa.Array) -> pa.Array:
    """Write the whole serial numbers among cells of text as dates."""
    is_whole = pc.match_substring_regex(cells, r"^\d{5}$")
    days = pc.subtract(pc.if_else(is_whole, cells, "0").cast(pa.int32()), _SERIAL_OF_1970)
    return pc.if_else(is_whole, days.cast(pa.int32()).cast(pa.date32()).cast(pa.string()), cells)


def read_times(cells: pa.Array, date_format: str | None, fail: _ErrorFactory) -> pd.DatetimeIndex:
    """Read times, which carry a zone if they state one. `fail` builds the error for a cell."""
    if pa.types.is_timestamp(cells.type) and not cells.null_count:
        stamps = pd.DatetimeIndex(cells.to_numpy(), tz="UTC" if cells.type.tz else None)
        if not _YEARS[0] <= stamps.min().year <= stamps.max().year <= _YEARS[1]:
            row = int(np.abs(stamps.year - 2000).argmax())
            raise fail(row, f"the year {stamps[row].year} is not plausible; correct it")
        return stamps.round("s").as_unit("ns")

    texts = pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null(""))
    seconds, has_zone = _by_format(texts, date_format)
    order = _order_of(date_format)
    if len(rest := np.flatnonzero(seconds == _INVALID)) and order in (None, *_ORDERS):
        unread = texts.take(rest)
        if len(unread) <= _MOST_REMEMBERED_CELLS:
            offsets, content = (buffer.to_pybytes() for buffer in unread.buffers()[1:])
            candidates, has_zone[rest] = _by_shape_once(len(unread), offsets, content, order)
        else:
            candidates, has_zone[rest] = _by_shape(unread, order)
        fewest = min(np.count_nonzero(found == _INVALID) for found in candidates)
        best, *others = (c for c in candidates if np.count_nonzero(c == _INVALID) == fewest)
        if not fewest and (differ := [r for r in others if (r != best).any()]):
            row = rest[(differ[0] != best).argmax()]
            problem = "may be day/month, month/day or year first"
            raise fail(row, RadcopError(f"{texts[row].as_py()!r} {problem}; ", *_CURE))
        seconds[rest] = best
    if len(wrong := np.flatnonzero(seconds == _INVALID)):
        text = texts[wrong[0]].as_py()[:40]
        message = RadcopError(f"{text!r} is not a time; correct or remove it, or ", *_CURE)
        raise fail(wrong[0], message)
    if len(odd := np.flatnonzero(has_zone != has_zone[0])):
        text = texts[odd[0]].as_py()
        raise fail(odd[0], f"only some times state a zone ({text!r}); write them all alike")
    return pd.DatetimeIndex((seconds * 10**9).view("M8[ns]"), tz="UTC" if has_zone[0] else None)


def _order_of(date_format: str | None) -> str | None:
    """Return the order of day, month and year, which also holds for cells with another clock."""
    if date_format is None:
        return None
    return "".join(re.findall("%([dmbBjyY])", date_format)).lower().replace("b", "m")


def _by_format(texts: pa.Array, date_format: str | None) -> tuple[_Integers, NDArray[np.bool_]]:
    seconds = np.full(len(texts), _INVALID)
    if date_format is None:
        return seconds, np.zeros(len(texts), bool)
    try:
        if "%" not in date_format:
            raise ValueError("it has no field")
        stamps = pd.to_datetime(texts.to_pylist(), format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise RadcopError(f"{date_format!r} is not a date format; ", *_CURE) from error
    valid = (stamps.year >= _YEARS[0]) & (stamps.year <= _YEARS[1])
    seconds[valid] = stamps[valid].round("s").as_unit("s").asi8
    return seconds, valid & ("%z" in date_format.lower())


@functools.lru_cache(maxsize=1)
def _by_shape_once(
    count: int, offsets: bytes, content: bytes, order: str | None
) -> tuple[list[_Integers], NDArray[np.bool_]]:
    """Remember the last column, since the files of a network mostly have the same times."""
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(content)]
    return _by_shape(pa.Array.from_buffers(pa.string(), count, buffers), order)


def _by_shape(texts: pa.Array, order: str | None) -> tuple[list[_Integers], NDArray[np.bool_]]:
    """Return the seconds since 1970 for each possible order of the date, and which have a zone."""
    texts = pc.utf8_lower(texts)
    if not pc.all(pc.string_is_ascii(texts)).as_py():
        for foreign, usual in _NON_ASCII.items():
            texts = pc.replace_substring(texts, foreign, usual)
    orders = [order] if order else _ORDERS
    candidates = [np.full(len(texts), _INVALID) for _ in orders]
    has_zone = np.zeros(len(texts), bool)
    for shape, rows, digits in _shapes(texts):
        found: list[_Integers] = []
        if match := _match_time(re.sub(r"\s", " ", shape)):
            clock = _clock(match, digits)
            shape_orders = orders if match.groupdict().get("first") else ["dmy"]
            if match.groupdict().get("dot") and not order:
                shape_orders = ["dmy"]
            days = [_midnights(match, digits, each) for each in shape_orders]
            found = [np.where(np.minimum(d, clock) == _INVALID, _INVALID, d + clock) for d in days]
            has_zone[rows] = bool(match["zone"] or match["sign"])
        if is_serial(shape):
            found = [_from_serials(texts.take(rows))]
        elif (
            shape in ("0" * 10, "0" * 13)
            and not (found and _are_hours(found[0], digits))
            and not _has_short_years(digits)
        ):
            found, has_zone[rows] = [_number(digits[:, :10])], True  # Unix time
        for place, seconds in enumerate(candidates if found else []):
            seconds[rows] = found[place % len(found)]
    return candidates, has_zone


def _shapes(texts: pa.Array) -> Iterator[tuple[str, _Integers, NDArray[np.uint8]]]:
    """Yield each shape, its rows, and their characters as digits."""
    _, offsets, content = texts.buffers()
    shaped = pa.py_buffer(content.to_pybytes().translate(_TO_SHAPE))
    shapes = pa.Array.from_buffers(pa.string(), len(texts), [None, offsets, shaped])
    shapes = shapes.dictionary_encode()
    codes = shapes.indices.to_numpy()
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for shape, rows in zip(shapes.dictionary.to_pylist(), groups, strict=True):
        if shape and shape.isascii():
            characters = np.frombuffer(texts.take(rows).buffers()[2], np.uint8)
            yield shape, rows, characters[: len(rows) * len(shape)].reshape(len(rows), -1) - 48


def _match_time(text: str) -> re.Match[str] | None:
    """Find the fields in lower-case text. Which digits it holds makes no difference."""
    if len(text) > 64 or not text.isascii():
        return None
    return next((match for pattern in _PATTERNS if (match := pattern.fullmatch(text))), None)


def _midnights(match: re.Match[str], digits: NDArray[np.uint8], order: str) -> _Integers:
    fields = match.groupdict()
    names = {"d": "day", "m": "month", "y": "year"}
    if "first" in fields:
        if order == "ymd" and (len(match["year"]), len(match["first"])) != (2, 2):
            return np.full(len(digits), _INVALID)
        names = dict(zip(order, ("first", "second", "year"), strict=True))
    day, year = _field(match, digits, names["d"]), _field(match, digits, names["y"])
    if "name" in fields:
        month = np.full(len(digits), _MONTHS[match["name"]])
    else:
        month = _field(match, digits, names["m"])
    if len(match[names["y"]]) == 2:
        year += np.where(year < 69, 2000, 1900)
    valid = (year >= _YEARS[0]) & (year <= _YEARS[1]) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, 12 * (year - _YEARS[0]) + month - 1, 0)
    days = _MONTH_STARTS[months] + day - 1
    return np.where(valid & (days < _MONTH_STARTS[months + 1]), 86_400 * days, _INVALID)


def _clock(match: re.Match[str], digits: NDArray[np.uint8]) -> _Integers:
    """Return the seconds after midnight in UTC. 24:00 is the next midnight."""
    names = ("hour", "minute", "seconds", "tenths", "zone_hours", "zone_minutes")
    hour, minute, second, tenths, zone_hours, zone_minutes = (
        _field(match, digits, name) for name in names
    )
    valid = (minute < 60) & (second < 60) & (zone_hours < 15)
    if match["half"]:
        valid &= hour <= 12
        hour = hour % 12 + 12 * (match["half"] == "p")
    seconds = 3600 * hour + 60 * minute + second + (tenths >= 5)
    sign = -1 if match["sign"] == "-" else 1
    offset = 3600 * _ZONE_HOURS.get(match["zone"], 0) + sign * (
        3600 * zone_hours + 60 * zone_minutes
    )
    return np.where(valid & (seconds <= 86_400), seconds - offset, _INVALID)


def _from_serials(texts: pa.Array) -> _Integers:
    """Read a spreadsheet's days since 1900. Four decimals miss the minute by up to 4.3 s."""
    days = pc.replace_substring(texts, ",", ".").cast(pa.float64()).to_numpy()
    seconds = 86_400 * (days - _SERIAL_OF_1970)
    minutes = 60 * np.round(seconds / 60)
    return np.where(np.abs(seconds - minutes) < 4.5, minutes, seconds.round()).astype(np.int64)


def _are_hours(seconds: _Integers, digits: NDArray[np.uint8]) -> bool:
    """Tell yyyymmddHH from the Unix times up to 2030, which pass for a few hours before 1900."""
    if _number(digits[:, :4]).max() >= 1900:
        return bool(np.mean(seconds == _INVALID) <= 0.9)
    return (
        bool(np.mean(seconds == _INVALID) < 0.1) and len(np.unique(seconds)) > _LONGEST_CHANCE_RUN
    )


def _has_short_years(digits: NDArray[np.uint8]) -> bool:
    """Tell yymmddHHMM from Unix time, which passes for it a few times in a row at most."""
    fields = np.column_stack([_number(digits[:, at : at + 2]) for at in (2, 4, 6, 8)])
    is_valid = ((fields >= (1, 1, 0, 0)) & (fields <= (12, 31, 24, 59))).all()
    return bool(is_valid) and digits.shape[1] == 10 and len(np.unique(fields, axis=0)) >= 8


def _field(match: re.Match[str], digits: NDArray[np.uint8], name: str) -> _Integers:
    """Read a field of all cells, which is 0 if the shape lacks it."""
    return _number(digits[:, slice(*match.span(name))])


def _number(digits: NDArray[np.uint8]) -> _Integers:
    number = np.zeros(len(digits), np.int64)
    for column in digits.T:
        number = 10 * number + column
    return number
