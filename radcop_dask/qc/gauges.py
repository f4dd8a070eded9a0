"""False gauge values: impossible, stuck at one amount, stuck at zero, or high and unconfirmed."""

from collections.abc import Iterable

import numpy as np

from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.preprocess.spikes import Limits
from radcop_dask.qc.buddies import (
    MEASURED,
    MIN_BUDDIES,
    RAIN_NEARBY,
    Buddies,
    constant_runs,
    most_nearby,
    window_states,
)
from radcop_dask.qc.findings import Fault, Finding, QCLog

# A high value is false if it exceeds the limit by this many times what neighbours and radar saw.
_HIGH_FACTOR = 6.0
# Without radar, a shower between the gauges is ruled out only where they stand close together.
_CLOSE_KM, _FACTOR_WITHOUT_RADAR = 5.0, 2.5
_BLOCK_VALUES = 2**22

# Steps and hours that a constant must last. Steady light rain does give the same tip for hours.
_CONSTANT, _LIGHT_CONSTANT, _LIGHT_MM = (8, 2), (24, 24), 1.0

# Rain is counted in windows, since the steps of one shower are not separate evidence.
_WINDOW = np.timedelta64(6, "h")
_SIGNIFICANCE = 1e-7
_LEAST_MISS_RATE = 0.1
_PRIOR_WINDOWS = 5
_ALWAYS_MISSED_KM = 40.0
_RADAR_MISS_RATE = 0.5


def remove_impossible(qc_log: QCLog) -> None:
    """Remove values above the world records."""
    qc_log.remove_values(Fault.IMPOSSIBLE, *_above(qc_log.values, qc_log.limits.impossible))


def remove_constants(qc_log: QCLog) -> None:
    """Remove long runs of one amount."""
    least, least_if_light = (
        max(steps, round(hours / qc_log.limits.hours))
        for steps, hours in (_CONSTANT, _LIGHT_CONSTANT)
    )
    for gauge, first, last in constant_runs(np.ascontiguousarray(qc_log.values), least):
        run = qc_log.values[first : last + 1, gauge]
        if run[0] > _LIGHT_MM or np.isfinite(run).sum() >= least_if_light:
            qc_log.remove_period(Fault.STUCK_AT_CONSTANT, gauge, first, last)


def remove_zeros_among_neighbours(qc_log: QCLog) -> None:
    """Remove dry spells in which the neighbours had rain too often."""
    window, states = _states(qc_log, qc_log.values[:0], qc_log.limits.clear)
    by_distance = qc_log.buddies.km[:, MIN_BUDDIES - 1] / _ALWAYS_MISSED_KM
    prior = np.maximum(np.minimum(by_distance, 1), _rate_of_neighbours(qc_log, states, 0))
    _remove_spells(qc_log, Fault.STUCK_AT_ZERO, window, states, prior)


def remove_zeros_under_radar(qc_log: QCLog, cells: Floats) -> None:
    """Remove dry spells in which the gauge's own cell had rain too often."""
    window, states = _states(qc_log, cells, 2 * qc_log.limits.clear)
    # Daily grids are often satellites', which see rain over deserts.
    alone = _RADAR_MISS_RATE if qc_log.limits.hours < 24 else 1
    prior = _rate_of_neighbours(qc_log, states, alone)
    _remove_spells(qc_log, Fault.DRY_UNDER_RADAR_RAIN, window, states, prior)


def remove_known_spells(qc_log: QCLog, findings: Iterable[Finding]) -> None:
    """Remove the dry spells that a fit found with the radar, unless they now hold rain."""
    stations = qc_log.gauges.indexes["station"]
    for station, test, _, start, end in findings:
        if test == Fault.DRY_UNDER_RADAR_RAIN and station in stations:
            gauge = stations.get_loc(station)
            first, stop = qc_log.times.searchsorted(start), qc_log.times.searchsorted(end, "right")
            if not (qc_log.values[first:stop, gauge] > 0).any():
                qc_log.remove_period(test, gauge, int(first), int(stop) - 1)


def unconfirmed(
    rain: Floats, cell: Floats, box: Floats, buddies: Buddies, limits: Limits
) -> tuple[Integers, Integers]:
    """Return the steps and gauges of high values that neither neighbours nor radar confirm.

    All arrays are `(time, gauge)`. Steps are tested independently. A value with too few reporting
    neighbours is kept.
    """
    at = _above(rain, limits.high)
    nearby, buddy_km = most_nearby(np.ascontiguousarray(rain, np.float32), buddies, *at)
    radar = np.maximum(cell[at], box[at])
    is_testable = np.where(
        np.isnan(radar),
        (buddy_km <= _CLOSE_KM) & (rain[at] > _FACTOR_WITHOUT_RADAR * limits.high),
        np.isfinite(buddy_km),
    )
    is_false = is_testable & (rain[at] > limits.high + _HIGH_FACTOR * np.fmax(nearby, radar))
    return at[0][is_false], at[1][is_false]


def without_unconfirmed(
    rain: Floats, cell: Floats, box: Floats, buddies: Buddies, limits: Limits
) -> Floats:
    """Return a block of steps with the unconfirmed high values missing."""
    at = unconfirmed(rain, cell, box, buddies, limits)
    rain = rain.copy()
    rain[at] = np.nan
    return rain


def _above(values: Floats, limit: float) -> tuple[Integers, Integers]:
    width = values.shape[1]
    length = max(_BLOCK_VALUES // width, 1)
    positions = [
        start * width + np.flatnonzero(values[start : start + length] > limit)
        for start in range(0, len(values), length)
    ]
    return np.divmod(np.concatenate(positions), width)


def _states(qc_log: QCLog, radar: Floats, clear: float) -> tuple[Integers, Integers]:
    """Return the window of each step, and the states on `(window, gauge)`."""
    ends = qc_log.times - np.datetime64(0, "ns") - np.timedelta64(1, "s")
    window = np.unique(ends // _WINDOW, return_inverse=True)[1]
    values, radar = (np.ascontiguousarray(side, np.float32) for side in (qc_log.values, radar))
    return window, window_states(values, radar, window, qc_log.buddies, clear)


def _rate_of_neighbours(qc_log: QCLog, states: Integers, otherwise: float) -> Floats:
    """Return the median miss rate of the nearest gauges, in windows with rain nearby."""
    missed, caught = ((states == RAIN_NEARBY | bit).sum(axis=0) for bit in (0, MEASURED))
    rates = np.append((missed + otherwise) / (missed + caught + 1), otherwise)
    gauge, km = (side[:, :MIN_BUDDIES] for side in qc_log.buddies)
    return np.median(rates[np.where(np.isinf(km), -1, gauge)], axis=1)


def _remove_spells(
    qc_log: QCLog, test: Fault, window: Integers, states: Integers, prior: Floats
) -> None:
    fewest = np.log(_SIGNIFICANCE) / np.log(_LEAST_MISS_RATE)
    for gauge in np.flatnonzero((states == RAIN_NEARBY).sum(axis=0) >= fewest):
        for first, last in _unlikely_spells(states[:, gauge], prior[gauge]):
            start, stop = np.searchsorted(window, [first, last + 1]).tolist()
            qc_log.remove_period(test, int(gauge), start, stop - 1)


def _unlikely_spells(states: Integers, prior: float) -> list[tuple[int, int]]:
    """Return the first and last missed window of each dry spell that chance does not explain.

    The chance of a miss is the gauge's own outside such spells, so a dry site is not expected to
    have the climate of its neighbours.
    """
    missed, caught = np.flatnonzero(states == RAIN_NEARBY), (states == RAIN_NEARBY | MEASURED).sum()
    spell = np.cumsum(states & MEASURED)[missed]
    _, starts, lengths = np.unique(spell, return_index=True, return_counts=True)
    is_stuck = np.zeros(len(starts), bool)
    # Where the neighbours seldom miss rain, a dry climate cannot explain missing all of it.
    most = 0.5 + 2 * prior
    while True:
        others = lengths[~is_stuck].sum() - np.where(is_stuck, 0, lengths)
        rate = (others + _PRIOR_WINDOWS * prior) / (others + caught + _PRIOR_WINDOWS)
        more = ~is_stuck & (np.clip(rate, _LEAST_MISS_RATE, most) ** lengths < _SIGNIFICANCE)
        if not more.any():
            firsts, lasts = missed[starts[is_stuck]], missed[(starts + lengths - 1)[is_stuck]]
            return list(zip(firsts, lasts, strict=True))
        is_stuck |= more
