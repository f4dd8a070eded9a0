"""Columns of dates and times."""

import re
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.shapes import INVALID, ORDERS, YEARS, Integers, read_by_shape
from radcop_dask.io.gauges.spellings import FOREIGN_LETTERS, match_time

Fail: TypeAlias = Callable[[int, str], RadcopError]

_TO_ASCII = str.maketrans(FOREIGN_LETTERS)
_CURE = "set gauge_date_format (--gauge-date-format) like '%d/%m/%Y %H:%M'"


def is_time(text: str) -> bool:
    """Tell whether a cell looks like a date, with or without a time."""
    text = " ".join(text[:200].lower().translate(_TO_ASCII).split())
    return match_time(text) is not None


def read_times(cells: pa.Array, date_format: str | None, fail: Fail) -> pd.DatetimeIndex:
    """Read times, which carry a zone if they state one. `fail` builds the error for a cell."""
    if pa.types.is_timestamp(cells.type) and not cells.null_count:
        stamps = pd.DatetimeIndex(cells.to_numpy(), tz="UTC" if cells.type.tz else None)
        if not YEARS[0] <= stamps.min().year <= stamps.max().year <= YEARS[1]:
            row = int(np.abs(stamps.year - 2000).argmax())
            raise fail(row, f"the year {stamps[row].year} is not plausible; correct it")
        return stamps.round("s").as_unit("ns")

    texts = pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null(""))
    seconds, has_zone = _by_format(texts, date_format)
    order = _order_of(date_format)
    if len(rest := np.flatnonzero(seconds == INVALID)) and order in (None, *ORDERS):
        candidates, has_zone[rest] = read_by_shape(texts.take(rest), order)
        fewest = min(np.count_nonzero(found == INVALID) for found in candidates)
        best, *rivals = (c for c in candidates if np.count_nonzero(c == INVALID) == fewest)
        if not fewest and (differ := [r for r in rivals if (r != best).any()]):
            row = rest[(differ[0] != best).argmax()]
            problem = "may be day/month, month/day or year first"
            raise fail(row, f"{texts[row].as_py()!r} {problem}; {_CURE}")
        seconds[rest] = best
    if len(wrong := np.flatnonzero(seconds == INVALID)):
        text = texts[wrong[0]].as_py()[:40]
        raise fail(wrong[0], f"{text!r} is not a time; correct or remove it, or {_CURE}")
    if len(odd := np.flatnonzero(has_zone != has_zone[0])):
        text = texts[odd[0]].as_py()
        raise fail(odd[0], f"only some times state a zone ({text!r}); write them all alike")
    return pd.DatetimeIndex((seconds * 10**9).view("M8[ns]"), tz="UTC" if has_zone[0] else None)


def _order_of(date_format: str | None) -> str | None:
    """Return the order of day, month and year, which also holds for cells with another clock."""
    if date_format is None:
        return None
    return "".join(re.findall("%([dmbBjyY])", date_format)).lower().replace("b", "m")


def _by_format(texts: pa.Array, date_format: str | None) -> tuple[Integers, NDArray[np.bool_]]:
    seconds = np.full(len(texts), INVALID)
    if date_format is None:
        return seconds, np.zeros(len(texts), bool)
    try:
        if "%" not in date_format:
            raise ValueError("it has no field")
        stamps = pd.to_datetime(texts.to_pylist(), format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise RadcopError(f"{date_format!r} is not a date format; {_CURE}") from error
    valid = (stamps.year >= YEARS[0]) & (stamps.year <= YEARS[1])
    seconds[valid] = stamps[valid].round("s").as_unit("s").asi8
    return seconds, valid & ("%z" in date_format.lower())
