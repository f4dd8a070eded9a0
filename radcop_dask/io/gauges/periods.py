"""Rows that state how long their interval is, by a start and an end or in a column of lengths."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.dates import read_times
from radcop_dask.io.gauges.headings import fold
from radcop_dask.io.gauges.irregular import DAY, HOUR, MINUTE
from radcop_dask.io.gauges.layout import Layout
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.tables import Vocabulary
from radcop_dask.io.steps import describe_step
from radcop_dask.io.times import usual_step
from radcop_dask.options import GAUGE_ROWS

# "Duration" is left out, since it is as often the time for which it rained.
_HEADING = re.compile(
    r"((accumulation|measuring|observation)[ _])?(period|interval)([ _]length)?"
    r"([ _(\[]+(in )?(days?|d|hours?|hrs?|h|minutes?|mins?)[)\]]?)?"
    r"|(accumulation[ _]|n_?)?(days|hours)|days of accumulation|dapr"
)
# These as often count the time since the record began.
_VAGUE_HEADINGS = ("days", "hours")
_UNITS = {"days?|d|dapr": DAY, "hours?|hrs?|h": HOUR, "minutes?|mins?": MINUTE}
_UNKNOWN_LENGTHS = (999, 9999, 99999)
_LONGEST_SUM = 366 * DAY
_ZERO = pd.Timedelta(0)
_KEYS = ["time", "station"]


@dataclass(frozen=True)
class Bounds:
    """The usual time from start to end, and by row number the seconds by which others exceed it."""

    length: pd.Timedelta
    excess: pd.Series

    @classmethod
    def read(cls, layout: Layout, options: GaugeOptions) -> "Bounds | None":
        """Read a table's starts and ends, if it has both."""
        table = layout.table
        columns = [column for side in ("start", "end") for column in layout.columns(side)[:1]]
        has_both = len(columns) == 2 and all(map(layout.holds_stamps, columns))
        if not has_both or options.rows == "increments":
            return None
        cells = Vocabulary()

        def encode(block: tables.Block) -> pd.DataFrame:
            codes = [cells.encode(side, block.rows) for side in block.columns]
            return pd.DataFrame({"start": codes[0], "end": codes[1]}, block.rows)

        def lengths_of(pairs: pd.DataFrame) -> pd.Series:
            return pd.Series(stamps[pairs["end"]] - stamps[pairs["start"]], pairs.index).dropna()

        pairs = pd.concat(encode(block).drop_duplicates() for block in table.blocks(columns))
        stamps = read_times(
            cells.cells, options.date_format, lambda code, why: table.error(cells.rows[code], why)
        )
        if options.zone and not stamps.tz:
            stamps = stamps.tz_localize(options.zone, ambiguous="NaT", nonexistent="NaT")
        if (lengths := lengths_of(pairs)).empty:
            return None
        usual = lengths.mode().iloc[0]
        if (is_short := lengths < usual).any():
            problem = "its interval is shorter than the usual ones; leave the row out, or set "
            cure = (GAUGE_ROWS, " to increments to add such rows up")
            raise table.error(is_short.idxmax(), RadcopError(problem, *cure))
        if (lengths == usual).all():
            return cls(usual, pd.Series(dtype=float))
        excess = (lengths_of(encode(block)) - usual for block in table.blocks(columns))
        return cls(usual, pd.concat(each[each > _ZERO] for each in excess).dt.total_seconds())

    def step(self, ends: pd.DatetimeIndex) -> pd.Timedelta | None:
        """Return the usual length, where that says more than the spacing of the rows does."""
        # Some tables end an hour at minute 59, or a day on its own date.
        spacing = usual_step(ends)
        is_spacing = spacing is not None and _ZERO <= spacing - self.length <= MINUTE
        return None if is_spacing or self.length <= _ZERO else self.length


def period_column(layout: Layout) -> int | None:
    """Return the column that gives the length of each row's interval."""
    headings = enumerate(layout.table.headings)
    usual = (column for column, heading in headings if _HEADING.fullmatch(fold(heading)))
    return next(iter(layout.columns("period") or usual), None)


def step_of_rows(rows: pd.DataFrame) -> pd.Timedelta | None:
    """Return the commonest time between a station's rows."""
    spacings = rows.sort_values("time").groupby("station")["time"].diff()
    usual = spacings[spacings > _ZERO].mode()
    return usual.iloc[0] if len(usual) else None


def count_steps(rows: pd.DataFrame, step: pd.Timedelta, heading: str, name: str) -> pd.Series:
    """Return how many steps each row's `length` makes. Without a unit, the commonest makes one."""
    one = pd.Series(1.0, rows.index)
    lengths = rows["length"].where((rows["length"] > 0) & ~rows["length"].isin(_UNKNOWN_LENGTHS))
    if lengths.isna().all():
        return one
    words = re.findall("[a-z]+", heading.lower())
    unit = next((u for word in words for p, u in _UNITS.items() if re.fullmatch(p, word)), None)
    steps = lengths * (unit / step if unit else 1 / lengths.mode().iloc[0])
    steps = steps.round(2)
    if unit is None or fold(heading) in _VAGUE_HEADINGS:
        return steps if 2 * (steps == 1).sum() > steps.count() else one
    if (steps[rows["value"].notna()] > 1).all() and rows["value"].count() > 2:
        raise RadcopError(
            f"by its column {heading!r}, the rows of {name} are sums that overlap, since they "
            f"are only {describe_step(step)} apart; keep one row for each period"
        )
    return steps


def without_long_sums(
    rows: pd.DataFrame, steps: pd.Series, towards: pd.Timedelta, missing: float, name: str
) -> pd.DataFrame:
    """Make the steps of a dry sum over several `steps` dry, and those of a wet one `missing`.

    `towards` is the step from a row's stamp to the next that it covers.
    """
    rows = rows[[*_KEYS, "value"]]
    is_long = (steps > 1) & rows["value"].notna()
    if not is_long.any():
        return rows
    # A sum beside the regular row of its time only repeats the other rows.
    sums = rows[is_long & ~rows.duplicated(_KEYS, keep=False)]
    counts = np.ceil(steps[sums.index].clip(upper=_LONGEST_SUM / abs(towards))).astype(int)
    tables.check_shape(int(counts.sum()), 1, name)
    covered = sums.loc[sums.index.repeat(counts)]
    covered["time"] += covered.groupby(level=0).cumcount().to_numpy() * towards
    if len(wet := sums[sums["value"] > 0]):
        warnings.warn(
            f"{len(wet)} values of {name} are sums over several steps, as at "
            f"{wet['time'].iloc[0]}; their steps are read as missing",
            RadcopWarning,
            stacklevel=2,
        )
    is_wet = covered["value"] != 0
    is_false_zero = (rows["value"] == 0) & _are_among(rows, covered[is_wet])
    is_within = covered["time"].between(rows["time"].min(), rows["time"].max())
    covered["value"] = covered["value"].mask(is_wet, missing)
    rows = rows[~(is_long | is_false_zero)]
    is_added = (is_within | ~is_wet) & ~_are_among(covered, rows.dropna())
    return pd.concat([rows, covered[is_added]], ignore_index=True)


def _are_among(rows: pd.DataFrame, others: pd.DataFrame) -> NDArray[np.bool_]:
    return pd.MultiIndex.from_frame(rows[_KEYS]).isin(pd.MultiIndex.from_frame(others[_KEYS]))
