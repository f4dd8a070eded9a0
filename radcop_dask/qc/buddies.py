"""Buddy checks: gauges compared with their nearest neighbours, and runs of a constant value.

Values are `(time, gauge)`.
"""

from typing import NamedTuple, Self

import numpy as np

from radcop_dask.geostat.neighbours import nearest, pick_reporting
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import borrowing_helper, kernel

# The bits of a window's state: the gauge measured rain, and the neighbours or the radar did.
MEASURED, RAIN_NEARBY = 1, 2
MIN_BUDDIES = 3

_CANDIDATES, _COMPARED = 16, 5
_REACH_KM = 50.0


class Buddies(NamedTuple):
    """Each gauge's nearest others as `(gauge, rank)`. The distance is infinite where none is."""

    gauge: Integers
    km: Floats

    @classmethod
    def of(cls, points: Floats) -> Self:
        """Find them among points in km."""
        found = nearest(points, points, _CANDIDATES + 1, _REACH_KM).without(np.arange(len(points)))
        return cls(found.gauge[:, :-1].copy(), found.km[:, :-1].copy())


@borrowing_helper
def _compare(
    row: Floats, buddies: Buddies, gauge: int, clear: float, ranks: Integers
) -> tuple[int, int, float]:
    """Of the nearest that report: how many do, how many have clear rain, and the most of it."""
    near, rainy, most = buddies.gauge[gauge], 0, 0.0
    count = pick_reporting(row, near, buddies.km[gauge], np.inf, ranks)
    for index in range(count):
        value = row[near[ranks[index]]]
        rainy, most = rainy + (value >= clear), max(most, value)
    return count, rainy, most


@kernel
def most_nearby(
    values: Floats, buddies: Buddies, steps: Integers, gauges: Integers
) -> tuple[Floats, Floats]:
    """Return for some values the most that a neighbour measured, and a distance.

    It is that within which `MIN_BUDDIES` neighbours report, and infinite if there are fewer.
    """
    most, km, ranks = np.empty(len(steps)), np.empty(len(steps)), np.empty(_COMPARED, np.int64)
    for i in range(len(steps)):
        count, _, most[i] = _compare(values[steps[i]], buddies, gauges[i], 0.0, ranks)
        km[i] = buddies.km[gauges[i], ranks[MIN_BUDDIES - 1]] if count >= MIN_BUDDIES else np.inf
    return most, km


@kernel
def window_states(
    values: Floats, radar: Floats, window: Integers, buddies: Buddies, clear: float
) -> Integers:
    """Return the states on `(window, gauge)`, from the steps at which the gauge reports.

    Rain is nearby if most neighbours have clear rain. If `radar` has steps, the gauge's cell
    decides instead, unless `MIN_BUDDIES` or more neighbours report and all are dry.
    """
    states = np.zeros((window[-1] + 1, values.shape[1]), np.uint8)
    ranks = np.empty(_COMPARED, np.int64)
    for step in range(len(values)):
        row, state = values[step], states[window[step]]
        reference = radar[step] if len(radar) else row
        any_rain = False
        for gauge in range(len(row)):
            state[gauge] |= MEASURED * (row[gauge] > 0)
            any_rain |= reference[gauge] >= clear
        for gauge in range(len(row) if any_rain else 0):
            if np.isnan(row[gauge]) or state[gauge] & RAIN_NEARBY:
                continue
            if len(radar) and not reference[gauge] >= clear:
                continue
            count, rainy, most = _compare(row, buddies, gauge, clear, ranks)
            if len(radar):
                state[gauge] |= RAIN_NEARBY * (count < MIN_BUDDIES or most > 0)
            else:
                state[gauge] |= RAIN_NEARBY * (count >= MIN_BUDDIES and 2 * rainy > count)
    return states


@kernel
def constant_runs(values: Floats, least: int) -> list[tuple[int, int, int]]:
    """Return gauge, first and last step of each run of `least` or more equal values above 0.

    A missing value neither counts nor ends a run.
    """
    steps, gauges = values.shape
    runs = [(0, 0, 0)][:0]
    current = np.zeros(gauges, values.dtype)
    first, last, count = np.zeros((3, gauges), np.int64)
    for step in range(steps + 1):
        for gauge in range(gauges):
            value = values[step, gauge] if step < steps else 0.0
            if np.isnan(value) or value == current[gauge] == 0:
                continue
            if value != current[gauge]:
                if current[gauge] > 0 and count[gauge] >= least:
                    runs.append((gauge, first[gauge], last[gauge]))
                current[gauge], first[gauge], count[gauge] = value, step, 0
            last[gauge] = step
            count[gauge] += 1
    return runs
