"""Daily values under a bare date: when their day ends, by the producer's rule or a column."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from radcop_dask.errors import AdviceWarning, RadcopWarning, message_of
from radcop_dask.io.gauges.irregular import DAY, HOUR, MINUTE
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.records import Record, Values
from radcop_dask.io.gauges.tables import as_text
from radcop_dask.io.steps import describe_step
from radcop_dask.io.times import usual_step
from radcop_dask.options import GAUGE_LABEL, GAUGE_SHIFT

_UNKNOWN = -1
# A station's reading time is the commonest among so many of its last rows.
_RECENT_ROWS = 365


def are_dates(stamps: pd.DatetimeIndex) -> bool:
    """Tell the midnights of successive days."""
    return not (stamps.asi8 % DAY.value).any() and usual_step(stamps) in (DAY, None)


def are_local_dates(stamps: pd.DatetimeIndex, first_cell: str) -> bool:
    """Tell the midnights of successive days that are written with their offset from UTC."""
    is_midnight = re.search(r"[ T]00:00(:00(\.0+)?)? ?[+-]\d", first_cell)
    return bool(is_midnight) and usual_step(stamps) == DAY


def states_the_hour(options: GaugeOptions) -> bool:
    """Tell a shift that gives the reading hour from one that only meets the radar's minutes."""
    return abs(options.shift) >= HOUR


def read_minutes(cells: pa.Array) -> NDArray[np.int16]:
    """Read times of day such as 900, 24:00 or 7:00 AM as minutes, also after GHCN's three flags."""
    texts = pc.replace_substring_regex(pc.utf8_lower(as_text(cells)), r":|\.0$|\s", "")
    found = pc.extract_regex(texts, r"(?:^|,[^,]*,[^,]*,)(?P<time>\d{1,4})(?P<half>(?:[ap]m)?)$")
    digits, half = (pc.struct_field(found, name) for name in ("time", "half"))
    hours, minutes = np.divmod(digits.fill_null("9999").cast(pa.int16()).to_numpy(), 100)
    is_am, is_pm = (np.asarray(pc.equal(half, each).fill_null(False)) for each in ("am", "pm"))
    hours = np.where(is_am | is_pm, hours % 12 + 12 * is_pm, hours)
    is_time = (hours <= 24) & (minutes < 60)
    return np.where(is_time, 60 * hours + minutes, _UNKNOWN).astype(np.int16)


def reading_times(rows: pd.DataFrame, ids: list[str], name: str) -> dict[str, pd.Timedelta]:
    """Return each station's present reading time, from the `minute` of its rows."""
    known = rows[rows["minute"] != _UNKNOWN].sort_values("time")
    recent = known.groupby("station").tail(_RECENT_ROWS)
    counts = recent.value_counts(["station", "minute"]).reset_index()
    usual = counts.drop_duplicates("station").set_index("station")["minute"]
    if others := int(((known["minute"] - known["station"].map(usual)).abs() > 60).sum()):
        warnings.warn(
            f"{others} days of {name} were read at another hour than their station's latest, and "
            "are stamped with the latest all the same",
            RadcopWarning,
            stacklevel=2,
        )
    return {ids[code]: minute * MINUTE for code, minute in zip(usual.index, usual, strict=True)}


def on_rain_days(
    record: Record, ends: dict[str, pd.Timedelta], options: GaugeOptions
) -> Iterator[Record]:
    """Move the dates to the end of each station's rain day, with one record for each hour.

    `ends` count from the midnight that begins the date. The user's word on the day replaces them.
    """
    stamps, ids, cells = record.values
    by_end: dict[pd.Timedelta | None, list[int]] = {}
    for column, station in enumerate(ids):
        end = ends.get(station)
        is_overruled = end is not None and options.label == ("end" if end >= DAY else "start")
        is_replaced = is_overruled or states_the_hour(options)
        by_end.setdefault(None if is_replaced else end, []).append(column)
    _warn_if_a_day_off(record.name, set(ends.values()), options)
    for end, columns in by_end.items():
        own = cells if len(by_end) == 1 else cells[:, columns]
        values = Values(stamps + (end or 0 * DAY), [ids[column] for column in columns], own)
        if end is None:
            is_open = record.label is None and not options.shift
            yield replace(record, values=values, has_unknown_day=is_open)
        else:
            yield replace(record, values=values, label="end", stated_step=DAY, day_ends=end)


def _warn_if_a_day_off(name: str, ends: set[pd.Timedelta], options: GaugeOptions) -> None:
    """Point out a shift that was probably meant to be added to the producer's rain day."""
    if options.label or not states_the_hour(options):
        return
    if far := [end for end in ends if abs(end - options.shift) > DAY / 2]:
        message = message_of(
            GAUGE_SHIFT,
            f" replaces the rain day of {name}, which ends {describe_step(far[0])} after the "
            "midnight that begins a date; leave it out, or confirm it by setting ",
            GAUGE_LABEL,
        )
        warnings.warn(message, AdviceWarning, stacklevel=2)


def by_reading_hour(record: Record) -> list[Record]:
    """Split a table whose stations are each read daily, but not all at one hour. Else return []."""
    stamps, ids, cells = record.values
    if len(ids) == 1:
        return []
    times_of_day, columns_at = stamps.asi8 % DAY.value, dict[int, list[int]]()
    for column, series in enumerate(cells.T):
        own = times_of_day[~np.isnan(series)]
        if len(own) and np.ptp(own):
            return []
        columns_at.setdefault(own[0] if len(own) else times_of_day[0], []).append(column)
    parts = []
    for time, columns in columns_at.items():
        rows = times_of_day == time
        values = Values(stamps[rows], [ids[c] for c in columns], cells[np.ix_(rows, columns)])
        parts.append(replace(record, values=values, stated_step=DAY))
    are_days = len(parts) > 1 and any(usual_step(part.values.stamps) == DAY for part in parts)
    return parts if are_days else []
