"""Times read by their shape.

A column has few shapes, such as 00.00.0000 00:00. Each shape is matched once, and the digits of
all its cells are then picked from the same places.
"""

import re
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from radcop_dask.io.gauges.spellings import FOREIGN_LETTERS, MONTHS, ZONE_HOURS, match_time

Integers: TypeAlias = NDArray[np.int64]

ORDERS = ("dmy", "mdy", "ymd")
INVALID = np.iinfo(np.int64).min
YEARS = (1700, 2200)
_MONTH_STARTS = np.arange("1700-01", "2201-02", dtype="M8[M]").astype("M8[D]").astype(np.int64)
# Unix times 100 s apart read as the days of one month.
_LONGEST_CHANCE_RUN = 32
_SERIAL_OF_1970 = 25_569
_TO_SHAPE = bytes.maketrans(b"123456789", b"0" * 9)


def read_by_shape(texts: pa.Array, order: str | None) -> tuple[list[Integers], NDArray[np.bool_]]:
    """Return the seconds since 1970 for each possible order of the date, and which have a zone."""
    texts = pc.utf8_lower(texts)
    if not pc.all(pc.string_is_ascii(texts)).as_py():
        for foreign, usual in FOREIGN_LETTERS.items():
            texts = pc.replace_substring(texts, foreign, usual)
    orders = [order] if order else ORDERS
    candidates = [np.full(len(texts), INVALID) for _ in orders]
    has_zone = np.zeros(len(texts), bool)
    for shape, rows, digits in _shapes(texts):
        found: list[Integers] = []
        if match := match_time(re.sub(r"\s", " ", shape)):
            clock = _clock(match, digits)
            readings = orders if match.groupdict().get("first") else ["dmy"]
            if match.groupdict().get("dot") and not order:
                readings = ["dmy"]
            days = [_midnights(match, digits, reading) for reading in readings]
            found = [np.where(np.minimum(d, clock) == INVALID, INVALID, d + clock) for d in days]
            has_zone[rows] = bool(match["zone"] or match["sign"])
        if re.fullmatch(r"0{5}([.,]0+)?", shape):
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


def _shapes(texts: pa.Array) -> Iterator[tuple[str, Integers, NDArray[np.uint8]]]:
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


def _number(digits: NDArray[np.uint8]) -> Integers:
    number = np.zeros(len(digits), np.int64)
    for column in digits.T:
        number = 10 * number + column
    return number


def _are_hours(seconds: Integers, digits: NDArray[np.uint8]) -> bool:
    """Tell yyyymmddHH from the Unix times up to 2030, which pass for a few hours before 1900."""
    if _number(digits[:, :4]).max() >= 1900:
        return bool(np.mean(seconds == INVALID) <= 0.9)
    return bool(np.mean(seconds == INVALID) < 0.1) and len(np.unique(seconds)) > _LONGEST_CHANCE_RUN


def _has_short_years(digits: NDArray[np.uint8]) -> bool:
    """Tell yymmddHHMM from Unix time, which passes for it a few times in a row at most."""
    fields = np.column_stack([_number(digits[:, at : at + 2]) for at in (2, 4, 6, 8)])
    is_valid = ((fields >= (1, 1, 0, 0)) & (fields <= (12, 31, 24, 59))).all()
    return bool(is_valid) and digits.shape[1] == 10 and len(np.unique(fields, axis=0)) >= 8


def _field(match: re.Match[str], digits: NDArray[np.uint8], name: str) -> Integers:
    """Read a field of all cells, which is 0 if the shape lacks it."""
    return _number(digits[:, slice(*match.span(name))])


def _midnights(match: re.Match[str], digits: NDArray[np.uint8], order: str) -> Integers:
    fields = match.groupdict()
    names = {"d": "day", "m": "month", "y": "year"}
    if "first" in fields:
        if order == "ymd" and (len(match["year"]), len(match["first"])) != (2, 2):
            return np.full(len(digits), INVALID)
        names = dict(zip(order, ("first", "second", "year"), strict=True))
    day, year = _field(match, digits, names["d"]), _field(match, digits, names["y"])
    if "name" in fields:
        month = np.full(len(digits), MONTHS[match["name"]])
    else:
        month = _field(match, digits, names["m"])
    if len(match[names["y"]]) == 2:
        year += np.where(year < 69, 2000, 1900)
    valid = (year >= YEARS[0]) & (year <= YEARS[1]) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, 12 * (year - YEARS[0]) + month - 1, 0)
    days = _MONTH_STARTS[months] + day - 1
    return np.where(valid & (days < _MONTH_STARTS[months + 1]), 86_400 * days, INVALID)


def _clock(match: re.Match[str], digits: NDArray[np.uint8]) -> Integers:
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
    offset = 3600 * ZONE_HOURS.get(match["zone"], 0) + sign * (
        3600 * zone_hours + 60 * zone_minutes
    )
    return np.where(valid & (seconds <= 86_400), seconds - offset, INVALID)


def _from_serials(texts: pa.Array) -> Integers:
    """Read a spreadsheet's days since 1900. Four decimals miss the minute by up to 4.3 s."""
    days = pc.replace_substring(texts, ",", ".").cast(pa.float64()).to_numpy()
    seconds = 86_400 * (days - _SERIAL_OF_1970)
    minutes = 60 * np.round(seconds / 60)
    return np.where(np.abs(seconds - minutes) < 4.5, minutes, seconds.round()).astype(np.int64)
