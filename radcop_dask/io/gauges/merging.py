"""From records to one table of mm per step.

Each record loses its missing-value markers, is checked for counters (gauges that log a running
total), and is put on a regular time axis. The series of one step and reading hour then make a
network, in which counters are differenced. `merge` sums several networks into one.
"""

import contextlib
import json
import math
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError, RadcopWarning, listed
from radcop_dask.io import times
from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.elevations import elevations_of, with_elevations
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.records import Record
from radcop_dask.io.gauges.tables import rows_per_block
from radcop_dask.io.sources import origins, with_sources
from radcop_dask.io.steps import Intervals, describe_step, step_of, time_coordinate, to_step
from radcop_dask.io.units import LARGEST_VALUE
from radcop_dask.options import GAUGE_CUMULATIVE, GAUGE_MISSING, GAUGE_ROWS, GAUGE_UNITS

DIMS = ("time", "station")
_UNREAD_ATTRIBUTE = "radcop_unread"

# 99.9 mm can fall in a day, and so is a marker only where the user says so.
_HIGH_MARKERS = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 32767, 65535)
_LOW_MARKERS = (-9, -9.9, -9.99, -99, -99.9, -99.99, -32768, *(-marker for marker in _HIGH_MARKERS))

# These may be rain, but are doubtful where they outnumber all other values that are as high.
_LIKELY_MARKERS: tuple[float, ...] = (88.8, 88.88, 99, 99.9, 99.99, 777, 888, 888.8, 998)
_LIKELY_MARKERS += (6999, 7777, 7999, 8888, 9998, 32766)
_HIGH = 70

# The noise in a weighing gauge's level is below this.
_JITTER_MM = 0.5
# A jump of more than this, and back again, is a faulty reading.
_GLITCH_MM = 10
# A series is tested for being a counter only if it has this many changes from a value above 0.
_MIN_CHANGES = 8
# One counter with this many rises is enough to refuse a file, whatever its other stations show.
_CERTAIN_RISES = 30
_DAY = pd.Timedelta(days=1)
_LONGEST_STEP = 20 * 365 * _DAY

# If this many values all lie a multiple of a longer step apart, gaps are not the cause.
_MIN_VALUES_FOR_STEP = 8


class MarkerFilter:
    """Turns missing-value markers and negative values into NaN, and counts them by station."""

    def __init__(self, options: GaugeOptions) -> None:
        self._options = options
        self._counts: dict[str, Counter[str]] = {"missing_marker": Counter(), "negative": Counter()}
        self._total = Counter[str]()
        self._high = Counter[float]()
        self._stated: list[float] = []
        for text in options.missing:
            with contextlib.suppress(ValueError):
                self._stated.append(float(text.replace(",", ".")))

    def _inherit(self, attrs: Mapping[Any, Any]) -> None:
        """Add the counts that an earlier `open_gauges` left in the attributes."""
        with contextlib.suppress(AttributeError, KeyError, TypeError, ValueError):
            for reason, counts in json.loads(attrs[_UNREAD_ATTRIBUTE]).items():
                self._counts[reason].update({str(k): int(v) for k, v in counts.items()})

    def remove(self, record: Record) -> None:
        """Blank the markers and negative values of a record, in place."""
        self._inherit(record.attrs)
        _, ids, cells = record.values
        stated = np.array(self._stated, np.float32)
        # In a producer's tenths, 999 is a day of heavy rain.
        is_in_tenths = record.producer is not None and record.units.millimetres == 0.1
        high = np.array(_HIGH_MARKERS[is_in_tenths:], np.float32)
        length = rows_per_block(len(ids))
        for first in range(0, len(cells), length):
            block = cells[first : first + length]
            is_odd = (block < 0) | (block >= _HIGH)
            for marker in stated:
                is_odd |= block.astype(np.float32, copy=False) == marker
            rows, columns = np.nonzero(is_odd)
            found = block[rows, columns].clip(-2 * LARGEST_VALUE, 2 * LARGEST_VALUE).astype("f4")
            is_high = np.isin(found, high)
            if self._options.cumulative:
                is_high[is_high] = ~_lie_in_order(cells, first + rows[is_high], columns[is_high])
            is_marker = is_high | (np.abs(found) > LARGEST_VALUE)
            is_marker |= np.isin(found, np.array([*_LOW_MARKERS, *stated], np.float32))
            if not (record.is_own_output or record.producer):
                kept = found[~is_marker & (found > 0)]
                self._high.update(dict(zip(*np.unique(kept, return_counts=True), strict=True)))
            for reason, mask in zip(
                self._counts, (is_marker, ~is_marker & (found < 0)), strict=True
            ):
                block[rows[mask], columns[mask]] = np.nan
                counts = np.bincount(columns[mask])
                self._counts[reason].update(
                    {ids[c]: int(counts[c]) for c in np.flatnonzero(counts)}
                )
                self._total[reason] += int(mask.sum())

    def report(self, final_ids: Mapping[str, str]) -> dict[str, str]:
        """Warn once, and return the attribute that holds the counts, if there are any."""
        if total := self._total.total():
            message = (
                f"{total} negative gauge values or markers such as -999 are read as missing "
                f"(markers: {self._total['missing_marker']}, others: {self._total['negative']})"
            )
            warnings.warn(message, RadcopWarning, stacklevel=5)
        if not (self._options.missing or self._options.cumulative):
            self._warn_of_likely_markers()
        unread: dict[str, Counter[str]] = {}
        for reason, counts in self._counts.items():
            for station in counts.keys() & final_ids.keys():
                unread.setdefault(reason, Counter())[final_ids[station]] += counts[station]
        return {_UNREAD_ATTRIBUTE: json.dumps(unread, sort_keys=True)} if unread else {}

    def _warn_of_likely_markers(self) -> None:
        for code in _LIKELY_MARKERS:
            count = self._high[np.float32(code).item()]
            nearby = sum(n for value, n in self._high.items() if 0.8 < value / code < 1.25)
            if count > 1 and 2 * count > nearby:
                message = (
                    f"the gauge value {code} occurs {count} times, and is read as rain; if it "
                    f"marks a missing value, list it in {GAUGE_MISSING}"
                )
                warnings.warn(message, RadcopWarning, stacklevel=6)


def _lie_in_order(
    cells: NDArray[np.floating], rows: NDArray[np.intp], columns: NDArray[np.intp]
) -> NDArray[np.bool_]:
    """Mark where a counter merely passes through 999.9: from a little below to a little above."""
    in_order = np.zeros(len(rows), bool)
    for column in np.unique(columns):
        series, in_column = cells[:, column], columns == column
        clear = np.flatnonzero(
            (series >= 0) & ~np.isin(series.astype("f4"), np.array(_HIGH_MARKERS, "f4"))
        )
        if len(clear):
            after = np.searchsorted(clear, rows[in_column])
            before = series[clear[np.maximum(after - 1, 0)]]
            rise = series[rows[in_column]] - before
            later = series[clear[np.minimum(after, len(clear) - 1)]]
            in_order[in_column] = (np.abs(rise) < 100) & (
                (later > series[rows[in_column]]) | (after == len(clear))
            )
    return in_order


class _ChangeCounts(NamedTuple):
    """How often a series changes, rises and resets after a value above 0."""

    changes: int
    rises: int
    resets: int
    is_counter: bool


def check_counters(record: Record, is_declared: bool) -> None:
    """Refuse counters that would pass for rain, and rain that was declared a counter."""
    stamps, ids, cells = record.values
    if len(cells) <= _MIN_CHANGES:
        return
    by_station = {
        station: found
        for station, series in zip(ids, _columns_of(cells), strict=True)
        if (found := _count_changes(series, stamps))
    }
    counters = [station for station, found in by_station.items() if found.is_counter]
    if is_declared:
        resets = sum(found.resets for found in by_station.values())
        if resets >= 20 and resets > 0.3 * sum(found.changes for found in by_station.values()):
            raise RadcopError(
                f"the values of {record.name} fall too often for a counter; open it without ",
                GAUGE_CUMULATIVE,
            )
    elif 2 * len(counters) > len(by_station) or any(
        by_station[s].rises >= _CERTAIN_RISES for s in counters
    ):
        raise RadcopError(
            f"the values of {listed(counters)} in {record.name} add up like a counter's; set ",
            GAUGE_CUMULATIVE,
            ", or set it to False",
            GAUGE_CUMULATIVE.negated.in_brackets,
            " if they are the rain of each step",
        )


def _count_changes(series: NDArray[np.floating], stamps: pd.DatetimeIndex) -> _ChangeCounts | None:
    """Count a series' changes, or return None if they are too few to classify it.

    Rain per step decreases as often as it rises. A counter drops seldom, or at one time of day.
    """
    rows = np.flatnonzero(~np.isnan(series))
    wet = np.flatnonzero(series[rows[:-1]] > 0)
    before, after = series[rows[wet]], series[rows[wet + 1]]
    changes = after - before
    # A constant or an even ramp shows neither.
    if len(changes) < _MIN_CHANGES or np.ptp(changes) < 1e-4:
        return None
    is_reset = after < before / 2
    rises, resets = int((changes > 0).sum()), int(is_reset.sum())
    dips_little = -changes[~is_reset].clip(max=0).sum() <= 0.2 * changes.clip(min=0).sum()
    resets_seldom = 5 * resets <= rises
    if dips_little and not resets_seldom and 2 <= resets <= len(changes) / 5:
        at = stamps[rows[wet[is_reset] + 1]]
        counts = (at - at.normalize()).value_counts()
        # With summer time, one local time of day is two in UTC.
        on_schedule = counts.iloc[: 1 + (resets > 10)].sum() >= 0.9 * resets
        resets_seldom = on_schedule and stamps[1] - stamps[0] < pd.Timedelta(hours=6)
    return _ChangeCounts(
        len(changes), rises, resets, bool(rises >= 2 and dips_little and resets_seldom)
    )


@dataclass(frozen=True)
class RegularSeries:
    """Millimetres on a gapless time axis. The axis is implicit, as it can outweigh the values."""

    first_end: pd.Timestamp
    step: pd.Timedelta
    ids: list[str]
    cells: NDArray[np.floating]

    def to_array(self) -> xr.DataArray:
        """Return the array that `open_gauges` gives, still without positions."""
        ends = pd.date_range(self.first_end, periods=len(self.cells), freq=self.step, unit="ns")
        coords = {
            "time": time_coordinate(ends, self.step),
            "station": pd.Index(self.ids, dtype=object),
        }
        return xr.DataArray(self.cells, coords, DIMS, "precipitation", {"units": "mm"})


def to_regular_series(record: Record, fallback_step: pd.Timedelta | None = None) -> RegularSeries:
    """Convert a record to mm per its own step. Its cells may be overwritten."""
    stamps, ids, cells = record.values
    spacings = np.diff(stamps.asi8)
    is_even = len(spacings) > 0 and spacings.min() == spacings.max()
    spacing = stamps[1] - stamps[0] if is_even else times.usual_step(stamps)
    step = times.require_step(record.stated_step or spacing or fallback_step, record.name)
    if step > _LONGEST_STEP:
        raise RadcopError(f"the times of {record.name} lie decades apart; correct them")
    ends = stamps + step if record.label == "start" else stamps
    if not (is_even and step == spacing):
        tables.check_shape(
            (ends[-1].value - ends[0].value) // step.value + 1, len(ids), record.name
        )
        try:
            axis, rows = times.regular_axis(ends, step, record.name)
        except RadcopError as error:
            raise RadcopError(error, ", or say what its rows hold with ", GAUGE_ROWS) from None
        cells = np.full((len(axis), len(ids)), np.nan, cells.dtype)
        cells[rows] = record.values.cells
    factor = record.units.factor(step)
    if record.title_units and record.title_units.factor(step) != factor:
        raise RadcopError(
            f"the title of {record.name} speaks of other units than mm per step; set ",
            GAUGE_UNITS,
            " to the right ones, such as mm or mm/h",
        )
    if factor != 1:
        np.multiply(cells, factor, out=cells, dtype=np.float64, casting="same_kind")
    segment = RegularSeries(ends[0], step, ids, cells)
    _check_one_step(segment, record.name)
    return segment


def _check_one_step(segment: RegularSeries, name: str) -> None:
    """Refuse an hourly gauge among 10-minute ones, whose sums would pass for 10-minute values."""
    for station, values in zip(segment.ids, _columns_of(segment.cells), strict=True):
        valid = ~np.isnan(values)
        if (valid[1:] & valid[:-1]).any() or valid.sum() < _MIN_VALUES_FOR_STEP:
            continue
        if (every := np.gcd.reduce(np.diff(np.flatnonzero(valid)))) > 1:
            raise RadcopError(
                f"station {station!r} reports every {describe_step(every * segment.step)} but "
                f"{name} has steps of {describe_step(segment.step)}; use a file for each step"
            )


def renamed(segment: RegularSeries, final_ids: Mapping[str, str]) -> list[RegularSeries]:
    """Give a series its final ids. If two columns get the same, each column becomes a series."""
    ids = [final_ids[station] for station in segment.ids]
    if len(set(ids)) == len(ids):
        return [replace(segment, ids=ids)]
    return [replace(segment, ids=[s], cells=segment.cells[:, [c]]) for c, s in enumerate(ids)]


def join_by_interval(segments: list[RegularSeries], *, cumulative: bool) -> list[xr.DataArray]:
    """Join the series that share a step and its interval ends into one network each.

    The finest step comes first, and among equal steps the network with the most stations.
    """
    by_axis: dict[Intervals, list[RegularSeries]] = {}
    for segment in segments:
        by_axis.setdefault(Intervals.ending(segment.first_end, segment.step), []).append(segment)
    networks = [_join(by_axis[axis]) for axis in sorted(by_axis)]
    if cumulative:
        networks = [replace(n, cells=_to_increments(n.cells, n.step)) for n in networks]
    return [n.to_array() for n in sorted(networks, key=lambda n: (n.step, -len(n.ids)))]


def merge(networks: Sequence[xr.DataArray]) -> xr.DataArray:
    """Sum networks to the least common multiple of their steps, and join them."""
    if len(networks) == 1:
        return networks[0]
    step, offset = merged_intervals(networks)
    return join([to_step(network, step, offset=offset) for network in networks])


def merged_intervals(networks: Sequence[xr.DataArray]) -> Intervals:
    """Return the intervals that `merge` sums to. They end with those of the coarsest network."""
    axes = [Intervals.of(network) for network in networks]
    return Intervals(pd.Timedelta(math.lcm(*(axis.step.value for axis in axes))), max(axes).offset)


def join(networks: Sequence[xr.DataArray]) -> xr.DataArray:
    """Join networks that have the same gapless intervals, and refuse values that conflict."""
    if len(networks) == 1:
        return networks[0]
    series = [
        RegularSeries(n.indexes["time"][0], step_of(n), n["station"].values.tolist(), n.values)
        for n in networks
    ]
    joined = _join(series).to_array().assign_attrs(networks[0].attrs)
    return with_sources(joined.assign_coords(stations_of(networks).coords), origins(*networks))


def stations_of(networks: Sequence[xr.DataArray]) -> xr.Dataset:
    """Return the stations of all networks with their coordinates, each once and sorted by id."""
    places = [
        network.coords.to_dataset().drop_vars(["time", "elevation"], errors="ignore")
        for network in networks
    ]
    stations = xr.concat(places, "station").drop_duplicates("station").sortby("station")
    return with_elevations(stations, pd.concat(map(elevations_of, networks)))


def _join(segments: list[RegularSeries]) -> RegularSeries:
    ids = sorted({station for segment in segments for station in segment.ids})
    if len(segments) == 1 and ids == segments[0].ids:
        return segments[0]
    step, first_end = segments[0].step, min(segment.first_end for segment in segments)
    starts = [(segment.first_end.value - first_end.value) // step.value for segment in segments]
    length = max(
        start + len(segment.cells) for start, segment in zip(starts, segments, strict=True)
    )
    tables.check_shape(length, len(ids), "the gauge data")
    if length > 100 * sum(len(segment.cells) for segment in segments):
        # The segments may lie so far apart that a time must be wrong.
        ends = np.unique(
            np.concatenate([segment.to_array()["time"].values for segment in segments])
        )
        times.regular_axis(pd.DatetimeIndex(ends), step, "the gauge data")

    cells = np.full((length, len(ids)), np.nan, segments[0].cells.dtype)
    column_of = {station: column for column, station in enumerate(ids)}
    for start, segment in zip(starts, segments, strict=True):
        columns, size = (
            [column_of[station] for station in segment.ids],
            rows_per_block(len(segment.ids)),
        )
        for first in range(0, len(segment.cells), size):
            new = segment.cells[first : first + size]
            target = cells[start + first : start + first + len(new)]
            old = target[:, columns]
            if len(conflicts := np.argwhere(np.abs(old - new) > 1e-3)):
                row, column = conflicts[0]
                raise RadcopError(
                    f"station {segment.ids[column]!r} has {old[row, column]:g} mm in one file and "
                    f"{new[row, column]:g} mm in another at "
                    f"{segment.first_end + (first + row) * step}; remove one"
                )
            target[:, columns] = np.fmax(old, new)
    return RegularSeries(first_end, step, ids, cells)


def _to_increments(totals: NDArray[np.floating], step: pd.Timedelta) -> NDArray[np.float32]:
    """Turn totals in mm on a gapless axis into the rain of each step.

    A step needs a reading at both ends, so the rain of a gap lands nowhere. The step of a reset is
    missing, since what fell before the reset is lost.
    """
    depths = np.full(totals.shape, np.nan, np.float32)
    for column, series in enumerate(_columns_of(totals)):
        rows = np.flatnonzero(~np.isnan(series))
        levels = series[rows]
        changes = np.diff(levels)
        is_reset = changes < -np.minimum(_JITTER_MM, levels[:-1] / 4)
        is_reset |= _is_daily_reset(levels, is_reset, rows[1:] * step.value % _DAY.value)
        # Only what exceeds the highest level so far is rain, or noise would add up.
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
    """Mark the jumps away from a level and back to it, as in 512, 0, 0, 512.2."""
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


def _columns_of(cells: NDArray[np.floating]) -> Iterator[NDArray[np.floating]]:
    """Yield copies of the columns, made a few at a time to spare the cache."""
    for first in range(0, cells.shape[1], 16):
        yield from np.ascontiguousarray(cells[:, first : first + 16].copy().T)
