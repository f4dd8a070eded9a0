"""Daily values under a bare date: when their day ends, by the producer's rule or a column."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from radcop_dask.errors import RadcopWarning
from radcop_dask.io.gauges.irregular import DAY, HOUR, MINUTE
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.records import Record, Values
from radcop_dask.io.gauges.tables import as_text
from radcop_dask.io.times import usual_step

_UNKNOWN = -1
# A station's reading time is the commonest among so many of its last rows.
_RECENT_ROWS = 365


def are_dates(stamps: pd.DatetimeIndex) -> bool:
    """Tell the midnights of successive days."""
    return not (stamps.asi8 % DAY.value).any() and usual_step(stamps) in (DAY, None)


def states_the_hour(options: GaugeOptions) -> bool:
    """Tell a shift that gives the reading hour from one that only meets the radar's minutes."""
    return abs(options.shift) >= HOUR


def read_minutes(cells: pa.Array) -> NDArray[np.int16]:
    """Read the times of day that cells end with, such as 900 or 24:00, as minutes."""
    texts = pc.replace_substring_regex(as_text(cells), r":|\.0$|\s", "")
    found = pc.struct_field(pc.extract_regex(texts, r"(?:^|,[^,]*,[^,]*,)(?P<time>\d{1,4})$"), 0)
    hours, minutes = np.divmod(found.fill_null("9999").cast(pa.int16()).to_numpy(), 100)
    return np.where(hours <= 24, 60 * hours + minutes, _UNKNOWN).astype(np.int16)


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
        by_end.setdefault(None if is_overruled or states_the_hour(options) else end, []).append(
            column
        )
    for end, columns in by_end.items():
        own = cells if len(by_end) == 1 else cells[:, columns]
        values = Values(stamps + (end or 0 * DAY), [ids[column] for column in columns], own)
        if end is None:
            is_open = record.label is None and not options.shift
            yield replace(record, values=values, has_unknown_day=is_open)
        else:
            yield replace(record, values=values, label="end", stated_step=DAY, day_ends=end)
