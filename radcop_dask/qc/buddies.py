"""Gauges held against their own past and their nearest neighbours. Values are `(time, gauge)`."""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import helper, kernel

# The bits of a window's state: the gauge measured rain, and a witness says that there was some.
MEASURED, RAIN_NEARBY = 1, 2
MIN_BUDDIES = 3

_CANDIDATES, _ASKED = 16, 5
_REACH_KM = 50.0


class Buddies(NamedTuple):
    """Each gauge's nearest others as `(gauge, rank)`. The distance is infinite where none is."""

    gauge: Integers
    km: Floats

    @classmethod
    def of(cls, points: Floats) -> Self:
        """Find them among points in km."""
        km, gauge = KDTree(points).query(points, _CANDIDATES + 1, distance_upper_bound=_REACH_KM)
        km[gauge == np.arange(len(points))[:, None]] = np.inf
        order = np.argsort(km, axis=1, kind="stable")[:, :-1]
        return cls(np.take_along_axis(gauge, order, 1), np.take_along_axis(km, order, 1))


@helper
def _ask(row: Floats, buddies: Buddies, gauge: int, clear: float) -> tuple[int, int, float, float]:
    """Ask the nearest that report: how many do, how many have clear rain, and the most of it.

    Last comes the distance within which a quorum reports.
    """
    asked = rainy = 0
    most, quorum_km = 0.0, np.inf
    for rank in range(_CANDIDATES):
        if asked == _ASKED or np.isinf(buddies.km[gauge, rank]):
            break
        value = row[buddies.gauge[gauge, rank]]
        if not np.isnan(value):
            asked, rainy, most = asked + 1, rainy + (value >= clear), max(most, value)
            if asked == MIN_BUDDIES:
                quorum_km = buddies.km[gauge, rank]
    return asked, rainy, most, quorum_km


@kernel
def most_nearby(
    values: Floats, buddies: Buddies, steps: Integers, gauges: Integers
) -> tuple[Floats, Floats]:
    """Return for some values the most that a neighbour measured, and the quorum's distance."""
    most, km = np.empty(len(steps)), np.empty(len(steps))
    for i in range(len(steps)):
        _, _, most[i], km[i] = _ask(values[steps[i]], buddies, gauges[i], 0.0)
    return most, km


@kernel
def window_states(
    values: Floats, radar: Floats, window: Integers, buddies: Buddies, clear: float
) -> Integers:
    """Return the states on `(window, gauge)`, from the steps at which the gauge reports.

    The witness is the majority of the neighbours. If `radar` has steps, it is the gauge's cell,
    unless a quorum of the neighbours is dry.
    """
    states = np.zeros((window[-1] + 1, values.shape[1]), np.uint8)
    for step in range(len(values)):
        row, state = values[step], states[window[step]]
        witnesses = radar[step] if len(radar) else row
        any_rain = False
        for gauge in range(len(row)):
            state[gauge] |= MEASURED * (row[gauge] > 0)
            any_rain |= witnesses[gauge] >= clear
        for gauge in range(len(row) * any_rain):
            if np.isnan(row[gauge]) or state[gauge] & RAIN_NEARBY:
                continue
            if len(radar) and not witnesses[gauge] >= clear:
                continue
            asked, rainy, most, _ = _ask(row, buddies, gauge, clear)
            if len(radar):
                state[gauge] |= RAIN_NEARBY * (asked < MIN_BUDDIES or most > 0)
            else:
                state[gauge] |= RAIN_NEARBY * (asked >= MIN_BUDDIES and 2 * rainy > asked)
    return states


@kernel
def constant_runs(values: Floats, least: int) -> list[tuple[int, int, int]]:
    """Return gauge, first and last step of each run of `least` or more equal values above 0.

    A missing value neither counts nor ends a run.
    """
    steps, gauges = values.shape
    runs = [(0, 0, 0)][:0]
    held = np.zeros(gauges, values.dtype)
    first, last, count = np.zeros((3, gauges), np.int64)
    for step in range(steps + 1):
        for gauge in range(gauges):
            value = values[step, gauge] if step < steps else 0.0
            if np.isnan(value) or value == held[gauge] == 0:
                continue
            if value != held[gauge]:
                if held[gauge] > 0 and count[gauge] >= least:
                    runs.append((gauge, first[gauge], last[gauge]))
                held[gauge], first[gauge], count[gauge] = value, step, 0
            last[gauge] = step
            count[gauge] += 1
    return runs
