"""A table's readings on their way to records, with the columns that say more about each row."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from radcop_dask.errors import AdviceWarning, RadcopError, RadcopWarning, message_of
from radcop_dask.io.gauges import irregular, periods, rain_days
from radcop_dask.io.gauges.irregular import DAY, HOUR, MINUTE
from radcop_dask.io.gauges.layout import Layout, TimeReader
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.records import ReadingBuffer, Record, Values, arrange
from radcop_dask.io.gauges.tables import NumberReader, as_text
from radcop_dask.options import GAUGE_CUMULATIVE, GAUGE_ROWS

# Rows without any zero are searched for signs of an event log only up to this number.
_MOST_SEARCHED_ROWS = 5_000_000


class TableReadings:
    """Collects the readings, and the further `columns` of flags, periods and reading times."""

    def __init__(self, layout: Layout, times: TimeReader, options: GaugeOptions) -> None:
        self._table, self._producer, self._options = layout.table, layout.producer, options
        headings, producer = layout.table.headings, layout.producer
        flags = map(producer.rejected_flags, headings) if producer else ()
        self._flags = {column: pattern for column, pattern in enumerate(flags) if pattern}
        self._period = periods.period_column(layout)
        self._bounds = periods.Bounds.read(layout, options)
        self._first_time = layout.table.first(times.columns[0])
        self._label = times.label
        self._clock = layout.column("reading_time")
        self.columns = [c for c in {*self._flags, self._period, self._clock} if c is not None]
        self.buffer = ReadingBuffer()
        self._more: dict[str, list[NDArray[np.number]]] = {}
        self._rows, self._step = options.rows, None
        if self._producer and self._producer.step:
            self._step = pd.Timedelta(self._producer.step)
        self._day_ends: dict[str, pd.Timedelta] | None = None

    def add_rows(
        self,
        stamps: NDArray[np.int32],
        stations: NDArray[np.int32],
        values: NDArray[np.floating],
        rows: NDArray[np.int64],
        cells: Mapping[int, pa.Array],
    ) -> None:
        """Take a block of a long table. Flagged values become infinite, to count as markers."""
        for column, pattern in self._flags.items():
            flags = pc.utf8_trim_whitespace(as_text(cells[column]))
            is_bad = pc.match_substring_regex(flags, f"^(?:{pattern})$", ignore_case=True)
            values[is_bad.to_numpy(zero_copy_only=False) & ~np.isnan(values)] = np.inf
        if self._rows == "wet" and not self._options.cumulative:
            values[np.isnan(values)] = np.inf  # Or it would pass for a row that is left out.
        if self._period is not None:
            lengths = NumberReader(self._table).read_or_skip(cells[self._period])
            self._more.setdefault("length", []).append(lengths)
        if self._clock is not None:
            self._more.setdefault("minute", []).append(rain_days.read_minutes(cells[self._clock]))
        self.put(stamps, stations, values, rows)

    def put(
        self,
        stamps: NDArray[np.int32],
        stations: NDArray[np.int32],
        values: NDArray[np.floating],
        rows: NDArray[np.int64],
    ) -> None:
        """Take a block of any table, with the numbers of its rows."""
        if self._bounds and len(self._bounds.excess):
            excess = np.broadcast_to(self._bounds.excess.reindex(rows, fill_value=0), values.shape)
            self._more.setdefault("excess", []).append(excess.ravel())
        self.buffer.put(stamps, stations, values)

    def arrange(self, stamps: pd.DatetimeIndex, ids: list[str]) -> Values:
        """Put the readings in their place, given the time and the id of each code."""
        name, options, producer = self._table.name, self._options, self._producer
        if rain_days.are_dates(stamps) and (stamps.nunique() > 1 or producer):
            hours = producer.day_ends if producer else None
            self._day_ends = dict.fromkeys(ids, hours * HOUR) if hours else {}
        elif rain_days.are_local_dates(stamps, self._first_time):
            self._day_ends = {}
        may_lack_dry = not (self._rows or self.buffer.has_zero or options.cumulative)
        may_lack_dry &= self.buffer.size <= _MOST_SEARCHED_ROWS
        if not (self._more or may_lack_dry or self._rows == "wet"):
            return arrange(name, stamps, ids, self.buffer, options)

        more = {key: np.concatenate(blocks) for key, blocks in self._more.items()}
        rows = self.buffer.to_frame(stamps).assign(**more)
        has_dates = self._day_ends is not None
        if "minute" in more and has_dates and not rain_days.states_the_hour(options):
            self._day_ends = rain_days.reading_times(rows, ids, name)
        if ("length" in more or "excess" in more) and not options.cumulative:
            rows = self._without_long_sums(rows)
        if may_lack_dry and irregular.lacks_dry_rows(rows):
            self._ask_about_dry_steps(rows)
        if self._rows == "wet" and options.cumulative:
            rows = irregular.last_of_each_minute(rows)
        elif self._rows == "wet" and irregular.are_tips(rows):
            rows, self._step = irregular.add_up_tips(rows), MINUTE
        codes, times = pd.factorize(rows["time"])
        readings = (codes, rows["station"].to_numpy(), rows["value"].to_numpy())
        return arrange(name, pd.DatetimeIndex(times), ids, [readings], options)

    def records(self, record: Record) -> Iterator[Record]:
        """Bring the arranged values onto steps, with a record for each step and reading hour."""
        options, rows = self._options, self._rows
        if options.cumulative and rows in ("increments", "partial"):
            raise RadcopError(
                f"running totals cannot be {rows}; leave out ", GAUGE_ROWS, " or ", GAUGE_CUMULATIVE
            )
        if self._bounds:
            record = replace(record, stated_step=self._bounds.step(record.values.stamps))
        if rows == "wet" and options.cumulative:
            yield irregular.with_held_totals(record, options.step)
        elif rows == "wet":
            record = replace(record, stated_step=record.stated_step or self._step)
            gap = self._producer.longest_gap if self._producer else None
            yield irregular.with_dry_steps(record, options.step, pd.Timedelta(gap) if gap else None)
        elif rows == "partial":
            yield from irregular.routine_reports(record)
        elif self._day_ends is not None:
            yield from rain_days.on_rain_days(record, self._day_ends, options)
        elif record.stated_step in (None, DAY) and (parts := rain_days.by_reading_hour(record)):
            yield from parts
        elif rows == "regular" or options.cumulative or not _are_depths_at_ends(record):
            yield record
        else:
            yield from irregular.on_longest_step(record, is_stated=rows == "increments")

    def _without_long_sums(self, rows: pd.DataFrame) -> pd.DataFrame:
        name, stated = self._table.name, None
        if self._bounds:
            stated = self._bounds.step(pd.DatetimeIndex(rows["time"]))
        if (step := stated or periods.step_of_rows(rows)) is None:
            return rows
        if "excess" in rows:
            steps = 1 + rows["excess"] / step.total_seconds()
        else:
            steps = periods.count_steps(rows, step, self._table.headings[self._period or 0], name)
        towards = step if self._label == "start" else -step
        # Among rows that are only wet, NaN would pass for a row that is left out.
        missing = np.inf if self._rows == "wet" else np.nan
        return periods.without_long_sums(rows, steps, towards, missing, name)

    def _ask_about_dry_steps(self, rows: pd.DataFrame) -> None:
        """Read what is plainly an event log as one, and leave other such tables to the user."""
        name = self._table.name
        cure = ("set ", GAUGE_ROWS, " to wet if that is so, or else to regular")
        if irregular.are_tips(rows):
            self._rows = "wet"
            problem = f"{name} is read as an event log, with a row for each tip and none when dry; "
            warnings.warn(message_of(problem, *cure), RadcopWarning, stacklevel=2)
        else:
            problem = (
                f"{name} has no 0 and many gaps; the gaps are read as missing, but may be dry "
                "steps that the logger left out; "
            )
            warnings.warn(message_of(problem, *cure), AdviceWarning, stacklevel=2)


def _are_depths_at_ends(record: Record) -> bool:
    """Tell values that may be the rain since the row before."""
    return not (record.units.seconds or record.stated_step or record.label == "start")
