"""Mistakes in how the inputs were opened. They are reported with their cure, and never corrected."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import listed, message_of
from radcop_dask.io.steps import describe_step, step_of
from radcop_dask.numerics.arrays import Floats
from radcop_dask.preprocess.collocation import SWAPPED, Collocation, looks_swapped
from radcop_dask.preprocess.first_pass import FirstPass
from radcop_dask.preprocess.spikes import Limits
from radcop_dask.qc.lags import HOUR, NO_LAG, Lag, find_lag, informative_stations

# JOINED: Mistakes in how the inputs were opened. They are reported with their cure, and never mended.

_UNRELATED, _PAIRS_THAT_SHOW_IT = 0.2, 500
_FEWEST_CHANGES, _RISES_PER_FALL, _COUNTER_WET_SHARE = 10, 4, 0.5
_STEPS_THAT_SHOW_A_COUNTER = 5000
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


class Advice(NamedTuple):
    """The lag and the ratio, where the rain tells them, and a sentence for each likely mistake."""

    lag: Lag | None
    ratio: float | None
    sentences: list[str]


def advise(
    collocation: Collocation, found: FirstPass, native: xr.DataArray | None = None
) -> Advice:
    """Judge the data as given. `native` are some gauges' cells on the radar's own steps."""
    cells = collocation.gauges.copy(data=found.measured)
    if native is None:
        native = cells.isel(station=informative_stations(cells, collocation.gauges))
    lag = find_lag(native, collocation.given.sel(station=native["station"].values))
    ratio = overall_ratio(collocation.gauges.values, found.measured)
    sentences = (
        [message_of(*SWAPPED)]
        if collocation.outside and looks_swapped(collocation.radar, collocation.given)
        else []
    )
    if counters := _counters(collocation.given):
        sentences.append(
            f"the values of {listed(counters)} rise and hardly ever fall, like a counter's; if "
            "they are running totals, set --gauge-cumulative"
        )
    # Counters are far too high and unlike the radar, and nothing more need be said of that.
    if 2 * len(counters) > collocation.given.sizes["station"]:
        return Advice(lag, ratio, sentences)
    if lag is not None and (lag.shift or lag.mid_year is not None):
        sentences.append(
            _clock_advice(lag, pd.Timedelta(collocation.radar_step), step_of(collocation.given))
        )
    elif lag is not None and lag.correlation < _UNRELATED and _has_much_rain(collocation.gauges):
        sentences.append(
            f"the gauges and their cells hardly agree at any lag (correlation "
            f"{lag.correlation:.2f}); check the dates, the CRS (--crs, --gauge-crs), and whether "
            "lon and lat are swapped (--gauge-columns lon=lat,lat=lon)"
        )
    if units := units_advice(ratio, Limits.of(collocation.gauges).hours):
        sentences.append(units)
    return Advice(lag, ratio, sentences)


def describe_lag(lag: pd.Timedelta) -> str:
    """Say how the gauges' stamps stand to the radar's."""
    if not lag:
        return "at the same time as"
    return f"{describe_step(abs(lag))} {'later' if lag > NO_LAG else 'earlier'} than"


def _clock_advice(lag: Lag, radar_step: pd.Timedelta, gauge_step: pd.Timedelta) -> str:
    seen = f"the gauges stamp the same rain {describe_lag(lag.shift)} the radar"
    if lag.mid_year is not None:
        zone = _ZONES.get((lag.shift / HOUR, lag.mid_year / HOUR))
        cure = f"--gauge-timezone {zone}" if zone else "--gauge-timezone with the zone's name"
        return (
            f"{seen} in December to February, and {describe_lag(lag.mid_year)} it in May to "
            f"August; they seem to keep local time with summer time, so set one like {cure}"
        )
    cures = []
    if lag.shift == radar_step:
        cures.append("if the radar's stamps are interval starts, set --radar-label start")
    if lag.shift == -gauge_step:
        cures.append("if the gauges' stamps are interval starts, set --gauge-label start")
    if lag.shift == -radar_step:
        cures.append("if the radar's were wrongly taken as starts, set --radar-label end")
    if lag.shift == gauge_step:
        cures.append("if the gauges' were wrongly taken as starts, set --gauge-label end")
    if abs(lag.shift) < 24 * HOUR:
        hours, minutes = divmod(round(abs(lag.shift).total_seconds() / 60), 60)
        offset = f"{'+' if lag.shift > NO_LAG else '-'}{hours:02}:{minutes:02}"
        cures.append(f"if the gauges' clock is not UTC, set --gauge-timezone {offset}")
    cure = "; ".join(cures) or "check the dates, --radar-label and --gauge-label"
    return f"{seen} (correlation {lag.correlation:.2f} against {lag.unshifted:.2f}): {cure}"


def _counters(gauges: xr.DataArray) -> list[str]:
    """Return the stations that are mostly above 0, and fall only when they are reset."""
    middle = max(len(gauges) - _STEPS_THAT_SHOW_A_COUNTER, 0) // 2
    values = gauges.values[middle : middle + _STEPS_THAT_SHOW_A_COUNTER]
    changes = np.diff(values, axis=0)
    rises, falls = (changes > 0).sum(axis=0), (changes < 0).sum(axis=0)
    is_mostly_wet = (values > 0).sum(axis=0) > _COUNTER_WET_SHARE * np.isfinite(values).sum(axis=0)
    is_counter = (rises >= np.maximum(_FEWEST_CHANGES, _RISES_PER_FALL * falls)) & is_mostly_wet
    return gauges["station"].values[is_counter].tolist()


def _has_much_rain(gauges: xr.DataArray) -> bool:
    return int(np.count_nonzero(gauges.values > 0)) >= _PAIRS_THAT_SHOW_IT


# JOINED: How much more the gauges measure than the radar, and which mistake of units would explain it.

# Radar and satellites are often out by a factor of two or three, and seldom by this one.
_SUSPECT = 4.5
_USUAL_BIAS = 2.2
_FEWEST_WET_VALUES = 20
_MOST_GAUGES = 200
_WINSORISED_AT = 0.98

# Each factor, with its cause if the gauges read that much more, and if the radar does.
_RATE = "mm/h at steps of {} read as mm (--{}-units mm/h), or {} in mm read as mm/h (--{}-units mm)"
_CAUSES = {
    10: (
        "gauges in tenths of a mm (--gauge-units '0.1 mm'), or radar in cm (--radar-scale 10)",
        "radar in tenths of a mm (--radar-scale 0.1), or gauges in cm (--gauge-units cm)",
    ),
    25.4: ("radar in inches (--radar-units in)", "gauges in inches (--gauge-units in)"),
    100: (
        "gauges in hundredths of a mm (--gauge-units '0.01 mm')",
        "radar in hundredths of a mm (--radar-scale 0.01)",
    ),
    1000: ("radar in metres (--radar-units m)", "gauges in metres (--gauge-units m)"),
    3600: (
        "radar per second (--radar-units 'kg m-2 s-1')",
        "gauges per second (--gauge-units 'kg m-2 s-1')",
    ),
} | {
    factor: (
        "gauges in " + _RATE.format(step, "gauge", "radar", "radar"),
        "radar in " + _RATE.format(step, "radar", "gauges", "gauge"),
    )
    for factor, step in ((12, "5min"), (60, "1min"))
}
_DAILY_CAUSES = {
    24: ("radar in mm/h (--radar-units mm/h)", "gauges in mm/h (--gauge-units mm/h)"),
    86_400: _CAUSES[3600],
}


def overall_ratio(gauges: Floats, cells: Floats) -> float | None:
    """Return the median gauge's total over its cell's; None if there is too little rain.

    Both are `(time, gauge)`. Each side's highest values are capped, so wild ones hardly count.
    """
    ratios, wet = [], 0
    for gauge in range(0, gauges.shape[1], 1 + gauges.shape[1] // _MOST_GAUGES):
        pairs = np.stack([gauges[:, gauge], cells[:, gauge]])
        pairs = pairs[:, pairs.sum(axis=0) > 0]
        if pairs.any(axis=1).all():
            ratios.append(_capped_total(pairs[0]) / _capped_total(pairs[1]))
            wet += np.count_nonzero(pairs, axis=1).min()
    return float(np.median(ratios)) if wet >= _FEWEST_WET_VALUES else None


def units_advice(ratio: float | None, hours: float) -> str | None:
    """Name the mistakes of units near a ratio that no ordinary bias explains, the nearest first."""
    if ratio is None or (factor := max(ratio, 1 / ratio)) < _SUSPECT:
        return None
    causes = _CAUSES | (_DAILY_CAUSES if hours == 24 else {})
    off = {known: abs(math.log(factor / known)) for known in causes}
    near = sorted(
        (known for known in off if off[known] < math.log(_USUAL_BIAS)), key=off.__getitem__
    )
    named = [f"a factor of {known:g} would be {causes[known][ratio < 1]}" for known in near]
    more, less = ("gauges measure", "radar") if ratio > 1 else ("radar measures", "gauges")
    cure = "; ".join(named) or "check --radar-units, --radar-scale and --gauge-units"
    return (
        f"the {more} {factor:,.1f} times as much as the {less}, which suggests wrong units: {cure}"
    )


def _capped_total(values: Floats) -> float:
    wet = np.sort(values[values > 0])
    return float(np.minimum(wet, wet[int(_WINSORISED_AT * (len(wet) - 1))]).sum(dtype=float))
