"""Mistakes in how the inputs were opened: clocks, units, positions and running totals.

They are reported with their cure, and never corrected.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import listed, message_of
from radcop_dask.io.gauges.interpretation import interpretations_of
from radcop_dask.io.steps import EPOCH, describe_step, step_of
from radcop_dask.numerics.arrays import Floats
from radcop_dask.options import (
    CRS,
    GAUGE_COLUMNS,
    GAUGE_CRS,
    GAUGE_CUMULATIVE,
    GAUGE_LABEL,
    GAUGE_SHIFT,
    GAUGE_TIMEZONE,
    GAUGE_UNITS,
    RADAR_LABEL,
    RADAR_SCALE,
    RADAR_UNITS,
)
from radcop_dask.preprocess.collocation import SWAPPED, Collocation, looks_swapped
from radcop_dask.preprocess.first_pass import FirstPass
from radcop_dask.preprocess.spikes import Limits
from radcop_dask.qc.lags import DAY, HOUR, NO_LAG, Lag, find_lag, informative_stations, reading_hour

_LEAST_CORRELATION, _AMPLE_WET_VALUES = 0.2, 500
_FEWEST_CHANGES, _RISES_PER_FALL, _COUNTER_WET_FRACTION = 10, 4, 0.5
_COUNTER_SAMPLE_STEPS = 5000
# A zone for each pair of offsets in hours, at the turn of the year and in its middle.
_ZONES = {
    (0, 1): "Europe/London",
    (1, 2): "Europe/Berlin",
    (2, 3): "Europe/Helsinki",
    (-5, -4): "America/New_York",
    (-6, -5): "America/Chicago",
    (-7, -6): "America/Denver",
    (-8, -7): "America/Los_Angeles",
    (11, 10): "Australia/Sydney",
}

# Radar and satellites are often out by a factor of two or three, and seldom by this one.
_SUSPECT_RATIO = 4.5
_USUAL_BIAS = 2.2
_FEWEST_WET_VALUES = 20
_MOST_GAUGES = 200
_WINSORISED_AT = 0.98

_RADAR_UNITS, _GAUGE_UNITS, _RADAR_SCALE = RADAR_UNITS.flag, GAUGE_UNITS.flag, RADAR_SCALE.flag
_RATE = "{} in mm/h at steps of {} read as mm ({} mm/h), or {} in mm read as mm/h ({} mm)"
# Each factor, with its cause if the gauges read that much more, and if the radar does.
_CAUSES = {
    10: (
        f"gauges in tenths of a mm ({_GAUGE_UNITS} '0.1 mm'), or radar in cm ({_RADAR_SCALE} 10)",
        f"radar in tenths of a mm ({_RADAR_SCALE} 0.1), or gauges in cm ({_GAUGE_UNITS} cm)",
    ),
    25.4: (f"radar in inches ({_RADAR_UNITS} in)", f"gauges in inches ({_GAUGE_UNITS} in)"),
    100: (
        f"gauges in hundredths of a mm ({_GAUGE_UNITS} '0.01 mm')",
        f"radar in hundredths of a mm ({_RADAR_SCALE} 0.01)",
    ),
    1000: (f"radar in metres ({_RADAR_UNITS} m)", f"gauges in metres ({_GAUGE_UNITS} m)"),
    3600: (
        f"radar per second ({_RADAR_UNITS} 'kg m-2 s-1')",
        f"gauges per second ({_GAUGE_UNITS} 'kg m-2 s-1')",
    ),
} | {
    factor: (
        _RATE.format("gauges", step, _GAUGE_UNITS, "radar", _RADAR_UNITS),
        _RATE.format("radar", step, _RADAR_UNITS, "gauges", _GAUGE_UNITS),
    )
    for factor, step in ((12, "5min"), (60, "1min"))
}
_DAILY_CAUSES = {
    24: (f"radar in mm/h ({_RADAR_UNITS} mm/h)", f"gauges in mm/h ({_GAUGE_UNITS} mm/h)"),
    86_400: _CAUSES[3600],
}


class Advice(NamedTuple):
    """The lag and the ratio, where the rain tells them, and a sentence for each likely mistake."""

    lag: Lag | None
    ratio: float | None
    sentences: list[str]


def advise(
    collocation: Collocation, first_pass: FirstPass, native: xr.DataArray | None = None
) -> Advice:
    """Examine the data as given. `native` are some gauges' cells on the radar's own steps."""
    cells = collocation.gauges.copy(data=first_pass.measured)
    if native is None:
        native = cells.isel(station=informative_stations(cells, collocation.gauges))
    lag = find_lag(native, collocation.given.sel(station=native["station"].values))
    ratio = _overall_ratio(collocation.gauges.values, first_pass.measured)
    sentences = []
    if collocation.outside and looks_swapped(collocation.radar, collocation.given):
        sentences.append(message_of(*SWAPPED))
    if counters := _counters(collocation.given):
        sentences.append(
            f"the values of {listed(counters)} rise and hardly ever fall, like a counter's; if "
            f"they are running totals, set {GAUGE_CUMULATIVE.flag}"
        )
    # Running totals would also set off the advice on lags and units, which would mislead.
    if 2 * len(counters) > collocation.given.sizes["station"]:
        return Advice(lag, ratio, sentences)
    hour = reading_hour(collocation.given, step_of(collocation.unsummed), lag)
    if lag is not None and hour is not None and lag.shift % DAY:
        sentences.append(_reading_hour_advice(lag, hour, collocation.given))
    elif lag is not None and (lag.shift or lag.mid_year is not None):
        sentences.append(
            _clock_advice(lag, step_of(collocation.unsummed), step_of(collocation.given))
        )
    elif (
        lag is not None
        and lag.correlation < _LEAST_CORRELATION
        and _has_much_rain(collocation.gauges)
    ):
        sentences.append(
            f"the gauges and their cells hardly agree at any lag (correlation "
            f"{lag.correlation:.2f}); check the dates, the CRS ({CRS.flag}, {GAUGE_CRS.flag}), and "
            f"whether lon and lat are swapped ({GAUGE_COLUMNS.flag} lon=lat,lat=lon)"
        )
    if units := _units_advice(ratio, Limits.of(collocation.gauges).hours):
        sentences.append(units)
    return Advice(lag, ratio, sentences)


def describe_lag(lag: pd.Timedelta) -> str:
    """Say how the gauges' stamps stand to the radar's."""
    if not lag:
        return "at the same time as"
    return f"{describe_step(abs(lag))} {'later' if lag > NO_LAG else 'earlier'} than"


def describe_hour(hour: pd.Timedelta) -> str:
    """Write a time after midnight UTC."""
    return f"{EPOCH + hour:%H:%M} UTC"


def _reading_hour_advice(lag: Lag, hour: pd.Timedelta, gauges: xr.DataArray) -> str:
    """Name the whole shift, since it replaces the one with which the gauges were read."""
    applied = {note.shift for note in interpretations_of(gauges)}
    shift = (applied.pop() if len(applied) == 1 else NO_LAG) - lag.shift
    spelled = "-" * (shift < NO_LAG) + describe_step(abs(shift))
    cure = f"set {GAUGE_SHIFT.flag} {spelled}" if shift else f"leave {GAUGE_SHIFT.flag} out"
    return (
        f"the daily gauges seem to be read at {describe_hour(hour)}, as they stamp the same rain "
        f"{describe_lag(lag.shift)} the radar (correlation {lag.correlation:.2f} against "
        f"{lag.unshifted:.2f}): {cure}, or if their clock is not UTC, {GAUGE_TIMEZONE.flag}"
    )


def _clock_advice(lag: Lag, radar_step: pd.Timedelta, gauge_step: pd.Timedelta) -> str:
    seen = f"the gauges stamp the same rain {describe_lag(lag.shift)} the radar"
    if lag.mid_year is not None:
        zone = _ZONES.get((lag.shift / HOUR, lag.mid_year / HOUR), "with the zone's name")
        return (
            f"{seen} in December to February, and {describe_lag(lag.mid_year)} it in May to "
            "August; they seem to keep local time with summer time, so set one like "
            f"{GAUGE_TIMEZONE.flag} {zone}"
        )
    cures = []
    if lag.shift == radar_step:
        cures.append(f"if the radar's stamps are interval starts, set {RADAR_LABEL.flag} start")
    if lag.shift == -gauge_step:
        cures.append(f"if the gauges' stamps are interval starts, set {GAUGE_LABEL.flag} start")
    if lag.shift == -radar_step:
        cures.append(f"if the radar's were wrongly taken as starts, set {RADAR_LABEL.flag} end")
    if lag.shift == gauge_step:
        cures.append(f"if the gauges' were wrongly taken as starts, set {GAUGE_LABEL.flag} end")
    if abs(lag.shift) < 24 * HOUR:
        hours, minutes = divmod(round(abs(lag.shift).total_seconds() / 60), 60)
        offset = f"{'+' if lag.shift > NO_LAG else '-'}{hours:02}:{minutes:02}"
        cures.append(f"if the gauges' clock is not UTC, set {GAUGE_TIMEZONE.flag} {offset}")
    cure = "; ".join(cures) or f"check the dates, {RADAR_LABEL.flag} and {GAUGE_LABEL.flag}"
    return f"{seen} (correlation {lag.correlation:.2f} against {lag.unshifted:.2f}): {cure}"


def _counters(gauges: xr.DataArray) -> list[str]:
    """Return the stations that are mostly above 0, and fall only when they are reset."""
    middle = max(len(gauges) - _COUNTER_SAMPLE_STEPS, 0) // 2
    values = gauges.values[middle : middle + _COUNTER_SAMPLE_STEPS]
    changes = np.diff(values, axis=0)
    rises, falls = (changes > 0).sum(axis=0), (changes < 0).sum(axis=0)
    is_mostly_wet = (values > 0).sum(axis=0) > _COUNTER_WET_FRACTION * np.isfinite(values).sum(
        axis=0
    )
    is_counter = (rises >= np.maximum(_FEWEST_CHANGES, _RISES_PER_FALL * falls)) & is_mostly_wet
    return gauges["station"].values[is_counter].tolist()


def _has_much_rain(gauges: xr.DataArray) -> bool:
    return int(np.count_nonzero(gauges.values > 0)) >= _AMPLE_WET_VALUES


def _overall_ratio(gauges: Floats, cells: Floats) -> float | None:
    """Return the median gauge's total over its cell's; None if there is too little rain.

    Both are `(time, gauge)`. Each side's highest values are capped, so outliers hardly count.
    """
    ratios, wet = [], 0
    for gauge in range(0, gauges.shape[1], 1 + gauges.shape[1] // _MOST_GAUGES):
        pairs = np.stack([gauges[:, gauge], cells[:, gauge]])
        pairs = pairs[:, pairs.sum(axis=0) > 0]
        if pairs.any(axis=1).all():
            ratios.append(_capped_total(pairs[0]) / _capped_total(pairs[1]))
            wet += np.count_nonzero(pairs, axis=1).min()
    return float(np.median(ratios)) if wet >= _FEWEST_WET_VALUES else None


def _capped_total(values: Floats) -> float:
    wet = np.sort(values[values > 0])
    return float(np.minimum(wet, wet[int(_WINSORISED_AT * (len(wet) - 1))]).sum(dtype=float))


def _units_advice(ratio: float | None, hours: float) -> str | None:
    """Name the mistakes of units near a ratio that no ordinary bias explains, the nearest first."""
    if ratio is None or (factor := max(ratio, 1 / ratio)) < _SUSPECT_RATIO:
        return None
    causes = _CAUSES | (_DAILY_CAUSES if hours == 24 else {})
    off = {known: abs(math.log(factor / known)) for known in causes}
    near = sorted(
        (known for known in off if off[known] < math.log(_USUAL_BIAS)), key=off.__getitem__
    )
    named = [f"a factor of {known:g} would be {causes[known][ratio < 1]}" for known in near]
    more, less = ("gauges measure", "radar") if ratio > 1 else ("radar measures", "gauges")
    cure = "; ".join(named) or f"check {_RADAR_UNITS}, {_RADAR_SCALE} and {_GAUGE_UNITS}"
    return (
        f"the {more} {factor:,.1f} times as much as the {less}, which suggests wrong units: {cure}"
    )
