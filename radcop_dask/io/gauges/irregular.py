"""Tables that do not have one row for each step.

Before the readings are arranged, as a frame of time, station and value, an event log is brought to
whole minutes. Afterwards, on a record's values, dry steps are filled in, special reports are left
out, and finer rows are summed.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from radcop_dask.errors import AdviceWarning, RadcopWarning, listed, message_of
from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.records import Record, Values
from radcop_dask.io.steps import Intervals, describe_step
from radcop_dask.io.times import usual_step
from radcop_dask.options import GAUGE_ROWS

MINUTE, HOUR, DAY = (pd.Timedelta(minutes=count) for count in (1, 60, 1440))

# Fewer rows than this show no pattern.
_FEWEST_ROWS = 8
# A step is taken for the gauge's own if so many rows in a row keep it.
_FEWEST_IN_A_RUN = 3
# The routine reports of airports are made in the last minutes of the hour.
_SAME_REPORT = 10 * MINUTE
_LOWEST_MARKER = 999


def lacks_dry_rows(rows: pd.DataFrame) -> bool:
    """Tell rows that are all wet and come in bursts, with gaps of various lengths."""
    wet = rows.dropna(subset="value").sort_values("time")
    spacings = wet.groupby("station")["time"].diff().dropna()
    spacings = spacings[spacings > pd.Timedelta(0)]
    if len(wet) < _FEWEST_ROWS or not (wet["value"] > 0).all() or spacings.nunique() < 3:
        return False
    return bool(spacings.sum() > 2 * len(spacings) * spacings.min())


def are_tips(rows: pd.DataFrame) -> bool:
    """Tell an event log: nearly all of a station's rows hold the volume of its bucket."""
    wet = rows[rows["value"] > 0]
    is_one_tip = wet["value"] == wet.groupby("station")["value"].transform("min")
    times = pd.DatetimeIndex(wet["time"])
    return bool(is_one_tip.mean() >= 0.9 and (times != times.floor("5min")).any())


def add_up_tips(rows: pd.DataFrame) -> pd.DataFrame:
    """Sum an event log to minutes."""
    minutes = rows.assign(time=rows["time"].dt.ceil(MINUTE))
    return minutes.groupby(["time", "station"], as_index=False)["value"].sum(min_count=1)


def last_of_each_minute(rows: pd.DataFrame) -> pd.DataFrame:
    """Thin a counter's event log to minutes."""
    minutes = rows.sort_values("time", kind="stable").assign(time=rows["time"].dt.ceil(MINUTE))
    return minutes.groupby(["time", "station"], as_index=False)["value"].last()


def with_held_totals(record: Record, wanted: pd.Timedelta | None) -> Record:
    """Give a counter that logs only its changes a reading for each minute.

    Each station's span is widened to whole steps of the `wanted` length.
    """
    stamps, ids, cells = record.values
    whole = wanted if wanted and not wanted % MINUTE else MINUTE
    tables.check_shape((stamps[-1] - stamps[0] + 2 * whole) // MINUTE, len(ids), record.name)
    axis = pd.date_range(stamps[0].floor(whole), stamps[-1].ceil(whole), freq=MINUTE, unit="ns")
    filled = np.full((len(axis), len(ids)), np.nan, cells.dtype)
    for series, target in zip(cells.T, filled.T, strict=True):
        if len(rows := np.flatnonzero(~np.isnan(series))):
            times = stamps[rows]
            is_logged = (axis >= times[0].floor(whole)) & (axis <= times[-1].ceil(whole))
            latest = np.maximum(times.searchsorted(axis[is_logged], "right") - 1, 0)
            target[is_logged] = series[rows[latest]]
    return replace(record, values=Values(axis, ids, filled), label="end", stated_step=MINUTE)


def with_dry_steps(
    record: Record, wanted: pd.Timedelta | None, longest_gap: pd.Timedelta | None = None
) -> Record:
    """Fill the steps without a row with 0, from each station's first row to its last.

    That span is widened to whole steps of the `wanted` length. The steps between two missing
    values stay missing, and so do those of a gap beyond `longest_gap`.
    """
    stamps, ids, cells = record.values
    spacing = pd.Timedelta(int(np.gcd.reduce(np.diff(stamps.asi8), initial=DAY.value)))
    step = record.stated_step or spacing
    ends = stamps + step if record.label == "start" else stamps
    whole = Intervals(
        wanted if wanted and not wanted % step else step, Intervals.ending(ends[0], step).offset
    )
    closing = whole.ends_of(ends)
    first = closing[0] - whole.step + step
    tables.check_shape((closing[-1] - first) // step + 1, len(ids), record.name)
    axis = pd.date_range(first, closing[-1], freq=step, unit="ns")
    if (places := axis.get_indexer(ends)).min() < 0:
        return record  # A time is off its step, which is reported later.
    last_places = axis.get_indexer(closing)
    filled = np.full((len(axis), len(ids)), np.nan, cells.dtype)
    for series, target in zip(cells.T, filled.T, strict=True):
        if len(rows := np.flatnonzero(~np.isnan(series))):
            target[last_places[rows[0]] + 1 - whole.step // step : last_places[rows[-1]] + 1] = 0
            is_missing = _are_markers(series[rows])
            is_gap = is_missing[:-1] & is_missing[1:]
            if longest_gap:
                is_gap |= np.diff(places[rows]) > longest_gap // step
            for gap in np.flatnonzero(is_gap):
                target[places[rows[gap]] : places[rows[gap + 1]]] = np.nan
            target[places[rows]] = series[rows]
    return replace(record, values=Values(axis, ids, filled), label="end", stated_step=step)


def routine_reports(record: Record) -> Iterator[Record]:
    """Keep each station's hourly reports, since those in between hold a part of the same rain."""
    stamps, ids, cells = record.values
    minutes = stamps.minute.to_numpy()
    routine = [_routine_minute(minutes[np.isfinite(series)]) for series in cells.T]
    usual, moved = _routine_minute(np.array(routine)), []
    for column, (station, minute) in enumerate(zip(ids, routine, strict=True)):
        move = (usual - minute) * MINUTE
        move = move if abs(move) <= _SAME_REPORT else 0 * MINUTE
        moved += [station] * bool(move)
        if (kept := (minutes == minute) & ~np.isnan(cells[:, column])).any():
            values = Values(stamps[kept].floor(MINUTE) + move, [station], cells[kept, column, None])
            yield replace(record, values=values, stated_step=HOUR)
    if moved:
        warnings.warn(
            f"the hours of {listed(moved)} in {record.name} are moved by a few minutes, to end at "
            f"minute {usual} as the others do",
            RadcopWarning,
            stacklevel=2,
        )


def _routine_minute(minutes: NDArray[np.integer]) -> int:
    """Return the commonest minute. Among near equals, it is the last that is no 5-minute report."""
    counts = np.bincount(minutes, minlength=60)
    common: list[int] = np.flatnonzero(counts >= 0.8 * counts.max()).tolist()
    return max(common, key=lambda minute: (minute % 5 > 0, (minute - 1) % 60))


def on_longest_step(record: Record, *, is_stated: bool) -> Iterator[Record]:
    """Sum the rows of gauges that report more often in rain, each the rain since the row before.

    Unless the user says so, only finer rows that are regular and mostly wet are taken as such.
    """
    stamps, ids, cells = record.values
    if not np.diff(stamps.asi8, 2).any():
        yield record
        return
    others, doubtful = [], []
    for column, series in enumerate(cells.T):
        rows = ~np.isnan(series)
        times, values = stamps[rows], series[rows]
        step = _longest_step(times) or (usual_step(times) if is_stated else None)
        if step and (is_stated or _is_finer_in_rain(times, values, step)):
            yield replace(
                record, values=_summed(times, values, step, ids[column]), stated_step=step
            )
            continue
        others.append(column)
        doubtful += [step] if step and len(times) > 3 * _FEWEST_ROWS else []
    if doubtful:
        message = message_of(
            f"the rows of {record.name} are {describe_step(doubtful[0])} apart at times, and "
            "closer at others; set ",
            GAUGE_ROWS,
            " to increments if each holds the rain since the one before, or else to regular",
        )
        warnings.warn(message, AdviceWarning, stacklevel=2)
    if len(others) == len(ids):
        yield record
    elif others and (rows := ~np.isnan(cells[:, others]).all(axis=1)).any():
        values = Values(stamps[rows], [ids[column] for column in others], cells[rows][:, others])
        yield replace(record, values=values)


def _longest_step(times: pd.DatetimeIndex) -> pd.Timedelta | None:
    """Return the longest step that rows keep for a good part of the time, if some are closer."""
    spacings = np.diff(times.asi8)
    if len(spacings) < _FEWEST_ROWS:
        return None
    windows = np.lib.stride_tricks.sliding_window_view(spacings, _FEWEST_IN_A_RUN)
    steps, counts = np.unique(windows[np.ptp(windows, axis=1) == 0, 0], return_counts=True)
    steps = steps[(counts * steps >= 0.05 * spacings.sum()) & (DAY.value % steps == 0)]
    return pd.Timedelta(steps[-1]) if len(steps) and spacings.min() < steps[-1] else None


def _is_finer_in_rain(
    times: pd.DatetimeIndex, values: NDArray[np.floating], step: pd.Timedelta
) -> bool:
    spacings = np.diff(times.asi8)
    is_finer, is_wet = spacings < step.value, values[1:] > 0
    finer, counts = np.unique(spacings[is_finer], return_counts=True)
    is_regular = counts.max() >= 0.7 * counts.sum() and not step.value % finer[counts.argmax()]
    is_by_rain = is_wet[is_finer].mean() >= 0.5 > is_wet[~is_finer].mean()
    return bool(is_regular and is_by_rain and counts.max() >= _FEWEST_IN_A_RUN)


def _summed(
    times: pd.DatetimeIndex, values: NDArray[np.floating], step: pd.Timedelta, station: str
) -> Values:
    """Sum to steps. One that lacks a row at either end is missing, unless it is the first."""
    offset = pd.Series(times.asi8 % step.value).mode().iloc[0]
    ends = Intervals(step, pd.Timedelta(offset)).ends_of(times)
    # A marker must outlast the sum, to be counted later.
    values = np.where(_are_markers(values), np.inf, values)
    sums = pd.Series(values, dtype=float).groupby(ends).sum()
    stamps = pd.DatetimeIndex(sums.index)
    is_whole = stamps.isin(times) & ((stamps - step).isin(times) | (stamps == times[0]))
    return Values(
        stamps, [station], sums.where(is_whole).to_numpy(values.dtype, copy=True)[:, None]
    )


def _are_markers(values: NDArray[np.floating]) -> NDArray[np.bool_]:
    return (values < 0) | (values >= _LOWEST_MARKER)
