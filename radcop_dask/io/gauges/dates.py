"""Dates and times as tables spell them."""

import re
from datetime import date

import numpy as np
import pandas as pd

from radcop_dask.io.gauges.tables import Table

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)(?!\d)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4})",
    r"(?P<first>\d\d?)[-/](?P<second>\d\d?)[-/](?P<year>\d{4})",
    rf"(?P<day>\d\d?)\.?[- ]{_MONTH}[- ](?P<year>\d{{4}})",
    rf"{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})",
)
_CLOCK = (
    r"(?:[t ,_]*(?P<hour>2[0-4]|[01]?\d)(?::?(?P<minute>[0-5]\d)"
    r"(?::?(?P<seconds>[0-5]\d(?:[.,]\d+)?))?)? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|(?P<zone_hours>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?)?"
)
_PATTERNS = [re.compile(pattern + _CLOCK) for pattern in _DATES]
_ISO_CURE = "write times like 2021-08-23 09:50"

_Fields = dict[str, str]


def read_times(table: Table, cells: pd.Series) -> pd.DatetimeIndex:
    """Read a column of times. They carry a time zone if the text states offsets."""
    if cells.dtype.kind == "M" and not cells.hasnans:
        return pd.DatetimeIndex(cells).round("s").as_unit("ns")
    codes, texts = pd.factorize(cells.fillna("").astype(str))
    first_rows = cells.index[np.unique(codes, return_index=True)[1]]
    fields = [_split(text) for text in texts]
    day_first = any(int(found.get("first", 0)) > 12 for found in fields)
    month_first = any(int(found.get("second", 0)) > 12 for found in fields)
    has_zone = "zone" in fields[0]

    seconds = []
    for row, text, found in zip(first_rows, texts, fields, strict=True):
        if "first" in found:
            if not (day_first or month_first or found["first"] == found["second"]):
                raise table.error(row, f"{text!r} may be day/month or month/day; {_ISO_CURE}")
            order = ("day", "month") if day_first else ("month", "day")
            found.update(zip(order, (found["first"], found["second"]), strict=True))
        try:
            seconds.append(_epoch_seconds(found))
        except (KeyError, ValueError) as error:
            raise table.error(row, f"{text!r} is not a time; {_ISO_CURE}") from error
        if ("zone" in found) != has_zone:
            raise table.error(row, f"only some times state a zone ({text!r}); write them all alike")
    return pd.to_datetime(seconds, unit="s", utc=has_zone).as_unit("ns")[codes]


def is_time(text: str) -> bool:
    """Tell whether a cell looks like a date, with or without a time."""
    return bool(_split(text))


def _split(text: str) -> _Fields:
    text = " ".join(text.lower().split())
    for pattern in _PATTERNS:
        if match := pattern.fullmatch(text):
            return {key: value for key, value in match.groupdict().items() if value}
    return {}


def _epoch_seconds(found: _Fields) -> int:
    month = _MONTHS.index(found["month"]) + 1 if found["month"].isalpha() else int(found["month"])
    day = date(int(found["year"]), month, int(found["day"]))
    if not pd.Timestamp.min.year < day.year < pd.Timestamp.max.year:
        raise ValueError(day)
    hours, minutes = int(found.get("hour", 0)), int(found.get("minute", 0))
    if "half" in found:
        hours = hours % 12 + 12 * (found["half"] == "pm")
    if zone := found.get("zone_hours"):
        hours -= int(zone)
        minutes -= int(zone[0] + found.get("zone_minutes", "0"))
    # Adding up, rather than building a clock time, makes 24:00 the next midnight.
    hours += 24 * (day - date(1970, 1, 1)).days
    return 3600 * hours + 60 * minutes + round(float(found.get("seconds", "0").replace(",", ".")))
