"""Mistakes in how the inputs were opened. They are reported with their cure, and never mended."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import listed
from radcop_dask.io.steps import describe_step, step_of
from radcop_dask.prepare.alignment import SWAPPED, Meeting, looks_swapped
from radcop_dask.prepare.limits import Limits
from radcop_dask.prepare.quality.lag import HOUR, NO_LAG, Lag, find_lag, telling_stations
from radcop_dask.prepare.quality.ratio import overall_ratio, units_advice
from radcop_dask.prepare.survey import Survey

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


def advise(met: Meeting, found: Survey, native: xr.DataArray | None = None) -> Advice:
    """Judge the data as given. `native` are some gauges' cells on the radar's own steps."""
    cells = met.gauges.copy(data=found.measured)
    if native is None:
        native = cells.isel(station=telling_stations(cells, met.gauges))
    lag = find_lag(native, met.given.sel(station=native["station"].values))
    ratio = overall_ratio(met.gauges.values, found.measured)
    sentences = [SWAPPED] if met.outside and looks_swapped(met.radar, met.given) else []
    if counters := _counters(met.given):
        sentences.append(
            f"the values of {listed(counters)} rise and hardly ever fall, like a counter's; if "
            "they are running totals, set --gauge-cumulative"
        )
    # Counters are far too high and unlike the radar, and nothing more need be said of that.
    if 2 * len(counters) > met.given.sizes["station"]:
        return Advice(lag, ratio, sentences)
    if lag is not None and (lag.shift or lag.mid_year is not None):
        sentences.append(_clock_advice(lag, pd.Timedelta(met.radar_step), step_of(met.given)))
    elif lag is not None and lag.correlation < _UNRELATED and _has_much_rain(met.gauges):
        sentences.append(
            f"the gauges and their cells hardly agree at any lag (correlation "
            f"{lag.correlation:.2f}); check the dates, the CRS (--crs, --gauge-crs), and whether "
            "lon and lat are swapped (--gauge-columns lon=lat,lat=lon)"
        )
    if units := units_advice(ratio, Limits.of(met.gauges).hours):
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
