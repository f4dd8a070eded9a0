"""Whether estimates keep the gauges' distribution: frequencies, quantiles, maxima and events.

All are counted on every pair that all methods have, wet or dry. Gauges of different steps are never
pooled. A table needs the working memory of about one variable of the predictions.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.io.steps import describe_step, parse_step, step_of
from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.preprocess.collocation import STEP_COORDINATE
from radcop_dask.verification.categorical import CATEGORICAL_SCORES, Contingency, ratio
from radcop_dask.verification.scores import OBSERVED, pools_of

RAIN, HEAVY_RAIN, FIXED = "rain", "heavy rain", "fixed"

_HEAVY_PERCENTILE = 95
_THRESHOLDS_MM = (1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0)
_SCORES = {**CATEGORICAL_SCORES, "csi": Contingency.critical_success_index}
_HOUR, _DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
_HOURS = (1, 3, 24)
# Daily data get the 1-day and 5-day maxima of the climate indices, and one between them.
_LONG_STEPS = (1, 3, 5)
_QUANTILES, _EVENTS = 200, 10
_STATIONS_AT_ONCE = 16
# Sums are rounded to this, so that the same amounts tie wherever they stand in the record.
_DECIMALS = 5

Row = tuple[Any, ...]


class Pool(NamedTuple):
    """The gauges of one step. `valid` marks their pairs among all on `(time, station)`."""

    name: str
    step: pd.Timedelta
    rain: xr.Dataset
    valid: Mask

    @property
    def methods(self) -> list[str]:
        """All that was scored, the raw radar included."""
        return [str(name) for name in self.rain.data_vars if name != OBSERVED]

    def each_gauge(self, names: list[str]) -> Iterator[tuple[str, Integers, Floats]]:
        """Yield a gauge's id, its valid steps' ends in ns, and its amounts on `(name, step)`."""
        ends = self.rain.indexes["time"].as_unit("ns").asi8
        stations, arrays = self.rain.indexes["station"], [self.rain[n].values for n in names]
        scored = np.flatnonzero(self.valid.any(axis=0))
        # A single column would be read with a cache miss for every value.
        for first in range(0, len(scored), _STATIONS_AT_ONCE):
            columns = scored[first : first + _STATIONS_AT_ONCE]
            valid, *blocks = (each.take(columns, axis=1).T for each in (self.valid, *arrays))
            for index, station in enumerate(stations[columns]):
                steps = np.flatnonzero(valid[index])
                yield station, ends[steps], np.stack([block[index][steps] for block in blocks])


def detection_table(rain: xr.Dataset, wet_threshold: float) -> pd.DataFrame:
    """Score how often each method reaches thresholds, and whether at the gauges' steps."""
    columns = ["method", "kind", "threshold", "events", *Contingency._fields, *_SCORES]
    return _table(rain, columns, lambda pool: _detection_rows(pool, wet_threshold))


def quantile_table(rain: xr.Dataset) -> pd.DataFrame:
    """Pair the gauges' and each method's amounts of the same rank, most densely in the tail."""
    return _table(rain, ["method", "exceedance", "observed", "estimate"], _quantile_rows)


def maxima_table(rain: xr.Dataset) -> pd.DataFrame:
    """Compare each gauge's largest running sums with each method's, whenever those fell."""
    columns = ["method", "station", "duration", "observed", "estimate"]
    table = _table(rain, columns, _maxima_rows)
    return table.assign(ratio=ratio(*(table[n].to_numpy(float) for n in ("estimate", "observed"))))


def event_table(rain: xr.Dataset) -> pd.DataFrame:
    """List the periods with the most rain, and each method's amounts at their wettest gauge."""
    amounts = ["observed", "estimate", "observed_peak", "estimate_peak"]
    return _table(rain, ["method", "rank", "station", "start", "end", *amounts], _event_rows)


def steps_of_pools(predictions: xr.Dataset) -> dict[str, str]:
    """Return the step of each of `pools_of`, the shortest first."""
    pools = pools_of(predictions)
    if STEP_COORDINATE not in predictions.coords:
        return dict.fromkeys(pools, describe_step(step_of(predictions)))
    return {name: str(predictions[STEP_COORDINATE].values[at][0]) for name, at in pools.items()}


def durations_of(step: pd.Timedelta) -> dict[str, int]:
    """Name the durations of the running sums, and give each one's number of steps."""
    in_hours = {f"{n}h": n * _HOUR // step for n in _HOURS if not n * _HOUR % step}
    if in_hours and step < _DAY:
        return in_hours
    return {describe_step(count * step): count for count in _LONG_STEPS}


def _table(
    rain: xr.Dataset, columns: list[str], rows_of: Callable[[Pool], Iterable[Row]]
) -> pd.DataFrame:
    rows = [(*row, describe_step(pool.step)) for pool in _pools(rain) for row in rows_of(pool)]
    return pd.DataFrame(rows, columns=[*columns, STEP_COORDINATE])


def _pools(rain: xr.Dataset) -> Iterator[Pool]:
    steps = steps_of_pools(rain)
    for name, stations in pools_of(rain).items():
        valid = np.zeros(rain[OBSERVED].shape, bool)
        valid[:, stations] = True
        for variable in rain.data_vars.values():
            valid &= ~np.isnan(variable.values)
        if valid.any():
            yield Pool(name, parse_step(steps[name]), rain, valid)


def _detection_rows(pool: Pool, wet_threshold: float) -> Iterator[Row]:
    observed, lowest = pool.rain[OBSERVED].values, lowest_wet(wet_threshold)
    is_wet, pairs = pool.valid & (observed >= lowest), np.count_nonzero(pool.valid)
    thresholds = _thresholds(observed[is_wet], wet_threshold)
    for method in pool.methods:
        estimate = pool.rain[method].values
        # Most pairs are dry on both sides, and correct negatives at every threshold.
        either = np.flatnonzero(is_wet | (pool.valid & (estimate >= lowest)))
        estimates, observations = estimate.flat[either], observed.flat[either]
        for kind, threshold, least in thresholds:
            table = Contingency.of(estimates >= least, observations >= least)
            table = table._replace(correct_negatives=table.correct_negatives + pairs - len(either))
            counts = map(int, (table.hits + table.misses, *table))
            yield method, kind, threshold, *counts, *(float(f(table)) for f in _SCORES.values())


def _thresholds(wet: Floats, wet_threshold: float) -> list[tuple[str, float, float]]:
    """Return each threshold's kind, its amount, and the least amount that counts."""
    thresholds = [(RAIN, wet_threshold, lowest_wet(wet_threshold))]
    if wet.size:
        heavy = round(float(np.percentile(wet, _HEAVY_PERCENTILE)), _DECIMALS)
        # Heavy rain lies above the percentile by more than rounding, since buckets' tips tie.
        thresholds.append((HEAVY_RAIN, heavy, heavy + (heavy - lowest_wet(heavy))))
        reached = (
            mm for mm in _THRESHOLDS_MM if wet_threshold < mm and lowest_wet(mm) <= wet.max()
        )
        thresholds += [(FIXED, mm, lowest_wet(mm)) for mm in reached]
    return thresholds


def _quantile_rows(pool: Pool) -> Iterator[Row]:
    pairs = np.count_nonzero(pool.valid)
    ranks = np.unique(np.geomspace(1, pairs, _QUANTILES).round().astype(int))

    def ranked(name: str) -> Floats:
        values = pool.rain[name].values
        positive = values[pool.valid & (values > 0)]
        positive.sort()
        largest = positive[-ranks[ranks <= len(positive)]].astype(float)
        return np.pad(largest, (0, len(ranks) - len(largest)))

    observed = ranked(OBSERVED)
    for method in pool.methods:
        yield from (
            (method, *row) for row in zip(ranks / pairs, observed, ranked(method), strict=True)
        )


def _maxima_rows(pool: Pool) -> Iterator[Row]:
    durations, methods = durations_of(pool.step), pool.methods
    found: dict[str, dict[str, Floats]] = {duration: {} for duration in durations}
    for station, ends, amounts in pool.each_gauge([OBSERVED, *methods]):
        totals = _cumulated(amounts)
        # A gap in the time axis, a missing value and a change of the reading hour each end a run.
        run = np.cumsum(np.diff(ends, prepend=ends[0]) != pool.step.value)
        for duration, count in durations.items():
            if (
                count <= len(run)
                and (whole := run[count - 1 :] == run[: len(run) - count + 1]).any()
            ):
                sums = totals[:, count:] - totals[:, :-count]
                found[duration][station] = sums.max(axis=1, where=whole, initial=0).round(_DECIMALS)
    for duration, largest in found.items():
        if largest:
            rows = {pool.name: np.mean(list(largest.values()), axis=0), **largest}
            for index, method in enumerate(methods, 1):
                yield from ((method, at, duration, mm[0], mm[index]) for at, mm in rows.items())


def _cumulated(amounts: Floats) -> Floats:
    """Return the sums of the first 0, 1, 2, ... steps."""
    totals = np.zeros((len(amounts), amounts.shape[1] + 1))
    np.cumsum(amounts, axis=1, dtype=float, out=totals[:, 1:])
    return totals


def _event_rows(pool: Pool) -> Iterator[Row]:
    length = pool.step * max(*durations_of(pool.step).values(), _LONG_STEPS[-1])
    times, stations = pool.rain.indexes["time"], pool.rain.indexes["station"]
    for rank, (station, end) in enumerate(_biggest_events(pool, length), 1):
        column = stations.get_loc(station)
        steps = np.flatnonzero((times > end - length) & (times <= end) & pool.valid[:, column])
        observed = pool.rain[OBSERVED].values[steps, column].astype(float)
        for method in pool.methods:
            estimate = pool.rain[method].values[steps, column].astype(float)
            amounts = observed.sum(), estimate.sum(), observed.max(), estimate.max()
            yield method, rank, station, end - length, end, *np.round(amounts, _DECIMALS)


def _biggest_events(pool: Pool, length: pd.Timedelta) -> Iterator[tuple[str, pd.Timestamp]]:
    """Yield the wettest gauge and the end of the wettest periods. None overlap.

    The rain at all gauges ranks them, since the largest sums at single gauges are often faults.
    """
    times = pool.rain.indexes["time"].as_unit("ns").asi8
    total, largest = np.zeros((2, len(times)))
    wettest = np.empty(len(times), object)
    for station, ends, amounts in pool.each_gauge([OBSERVED]):
        (so_far,) = _cumulated(amounts)
        sums = so_far[1:] - so_far[ends.searchsorted(ends - length.value, "right")]
        sums, steps = sums.round(_DECIMALS), times.searchsorted(ends)
        total[steps] += sums
        is_larger = sums > largest[steps]
        largest[steps[is_larger]], wettest[steps[is_larger]] = sums[is_larger], station
    for _ in range(_EVENTS):
        if not total[first := total.argmax()]:
            return
        # Many periods hold all of a short storm. The middle one has it at its centre.
        ties = np.flatnonzero((total == total[first]) & (times < times[first] + length.value))
        last = ties[len(ties) // 2]
        yield wettest[last], pd.Timestamp(times[last])
        total[np.abs(times - times[last]) < length.value] = 0
