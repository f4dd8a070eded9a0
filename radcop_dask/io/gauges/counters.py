"""Gauges that log a running total."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError, listed
from radcop_dask.io.gauges.records import Record

# A weighing gauge's level wavers by less than this.
_JITTER_MM = 0.5
# A leap of more than this, and back again, is a faulty reading.
_GLITCH_MM = 10
# Fewer changes from a value above 0 say nothing, and more rises than these leave no doubt.
_TELLING_CHANGES = 8
_CERTAIN_RISES = 30
_DAY = pd.Timedelta(days=1)


class _Habits(NamedTuple):
    """How a series goes on from its values above 0."""

    changes: int
    rises: int
    resets: int
    is_counter: bool


def check_kind(record: Record, is_declared: bool) -> None:
    """Refuse counters that would pass for rain, and rain that was declared a counter."""
    stamps, ids, cells = record.values
    if len(cells) <= _TELLING_CHANGES:
        return
    habits = {
        station: found
        for station, series in zip(ids, series_of(cells), strict=True)
        if (found := _habits(series, stamps))
    }
    counters = [station for station, found in habits.items() if found.is_counter]
    if is_declared:
        resets = sum(found.resets for found in habits.values())
        if resets >= 20 and resets > 0.3 * sum(found.changes for found in habits.values()):
            raise RadcopError(
                f"the values of {record.name} fall too often for a counter; "
                "open it without gauge_cumulative (--gauge-cumulative)"
            )
    elif 2 * len(counters) > len(habits) or any(
        habits[s].rises >= _CERTAIN_RISES for s in counters
    ):
        raise RadcopError(
            f"the values of {listed(counters)} in {record.name} add up like a counter's; set "
            "gauge_cumulative (--gauge-cumulative), or set it to False (--no-gauge-cumulative) "
            "if they are the rain of each step"
        )


def series_of(cells: NDArray[np.floating]) -> Iterator[NDArray[np.floating]]:
    """Yield copies of the columns, made a few at a time to spare the cache."""
    for first in range(0, cells.shape[1], 16):
        yield from np.ascontiguousarray(cells[:, first : first + 16].copy().T)


def to_increments(totals: NDArray[np.floating], step: pd.Timedelta) -> NDArray[np.float32]:
    """Turn totals in mm on a gapless axis into the rain of each step.

    A step needs a reading at both ends, so the rain of a gap lands nowhere. The step of a reset is
    missing, since what fell before the reset is lost.
    """
    depths = np.full(totals.shape, np.nan, np.float32)
    for column, series in enumerate(series_of(totals)):
        rows = np.flatnonzero(~np.isnan(series))
        levels = series[rows]
        changes = np.diff(levels)
        is_reset = changes < -np.minimum(_JITTER_MM, levels[:-1] / 4)
        is_reset |= _is_daily_reset(levels, is_reset, rows[1:] * step.value % _DAY.value)
        # Only what exceeds the highest level so far is rain, or wavering would add up.
        total = np.cumsum(np.concatenate([[0], np.where(is_reset, 0, changes)]))
        rain = np.diff(np.maximum.accumulate(total)).round(5)
        rain[is_reset | _is_glitch(levels) | (np.diff(rows) > 1)] = np.nan
        depths[rows[1:], column] = rain
    return depths


def _is_daily_reset(
    levels: NDArray[np.floating], is_reset: NDArray[np.bool_], time_of_day: NDArray[np.intp]
) -> NDArray[np.bool_]:
    """Mark every reset of a daily total, also where the next step's rain hides it."""
    is_wet, is_due = levels[:-1] > 0, np.zeros(len(is_reset), bool)
    for time, count in zip(*np.unique(time_of_day[is_reset], return_counts=True), strict=True):
        if count >= 3 and 3 * count >= (is_then := is_wet & (time_of_day == time)).sum():
            is_due |= is_then
    return is_due


def _is_glitch(levels: NDArray[np.floating]) -> NDArray[np.bool_]:
    """Mark the leaps away from a level and back to it, as in 512, 0, 0, 512.2."""
    changes = np.diff(levels)
    moves = np.flatnonzero(changes)
    away, back = moves[:-1], moves[1:]
    net = changes[away] + changes[back]
    size = np.abs(changes[away])
    # From 0 up and down again is a shower and a reset.
    is_pair = (size > _GLITCH_MM) & (net >= -_JITTER_MM) & (net < size / 5) & (levels[away] > 0)
    is_glitch = np.zeros(len(changes), bool)
    is_glitch[away[is_pair]] = is_glitch[back[is_pair]] = True
    return is_glitch


def _habits(series: NDArray[np.floating], stamps: pd.DatetimeIndex) -> _Habits | None:
    """Rain falls back as often as it rises. A counter drops seldom, or at one time of day."""
    rows = np.flatnonzero(~np.isnan(series))
    wet = np.flatnonzero(series[rows[:-1]] > 0)
    before, after = series[rows[wet]], series[rows[wet + 1]]
    changes = after - before
    # A constant or an even ramp shows neither.
    if len(changes) < _TELLING_CHANGES or np.ptp(changes) < 1e-4:
        return None
    is_reset = after < before / 2
    rises, resets = int((changes > 0).sum()), int(is_reset.sum())
    dips_little = -changes[~is_reset].clip(max=0).sum() <= 0.2 * changes.clip(min=0).sum()
    resets_seldom = 5 * resets <= rises
    if dips_little and not resets_seldom and 2 <= resets <= len(changes) / 5:
        at = stamps[rows[wet[is_reset] + 1]]
        counts = (at - at.normalize()).value_counts()
        # Summer time makes two times of day of one.
        on_schedule = counts.iloc[: 1 + (resets > 10)].sum() >= 0.9 * resets
        resets_seldom = on_schedule and stamps[1] - stamps[0] < pd.Timedelta(hours=6)
    return _Habits(len(changes), rises, resets, bool(rises >= 2 and dips_little and resets_seldom))
