"""Looking at radar and gauges before anything is fitted."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError, listed
from radcop_dask.io.gauges.interpretation import describe_reading, yearly_total
from radcop_dask.io.gauges.merging import merge
from radcop_dask.io.radar.interpretation import describe_radar_reading
from radcop_dask.io.steps import Intervals, describe_extent, step_of
from radcop_dask.options import GAUGE_READING, GAUGE_TIMEZONE, WET_THRESHOLD
from radcop_dask.preprocess.collocation import Collocation, collocate
from radcop_dask.preprocess.first_pass import FirstPass, run_first_pass
from radcop_dask.preprocess.geometry import OUTSIDE, cells_of
from radcop_dask.preprocess.networks import Gauges, Inputs, checked_output_step
from radcop_dask.qc.advice import advise, describe_hour, describe_lag
from radcop_dask.qc.control import about_network, clean_each_gauge, control, reading_findings
from radcop_dask.qc.findings import RADAR, as_table, by_test
from radcop_dask.qc.lags import DAY, informative_stations, reading_hour
from radcop_dask.summary import Summarised, Summary

_SHORT_OVERLAP = pd.Timedelta(days=30)
_MARGIN, _LONGEST_REREAD = pd.Timedelta(days=1), pd.Timedelta(days=366)
_WIDTH = 100
_RADAR_READING = "Read as, radar"


@dataclass(frozen=True, repr=False)
class Check(Summarised):
    """What `check` found. Printed, it is a short report.

    Attributes
    ----------
    findings
        One row for each station, test and period, with the columns ``station``, ``test``, the
        ``count`` of values, the ``first`` and ``last`` interval end, and an ``explanation``.
        Findings in the radar have the station "(radar)".
    gauges
        The gauges as a fit uses them: within the grid, on the common steps, and without the values
        that were removed. If they do not overlap with the radar, this holds all gauges on their own
        steps.
    lag
        How much later than the radar the gauges stamp the same rain. If their clock changes with
        summer time, this is the lag from December to February. It is None if there is too little
        rain to tell.
    ratio
        The median over the gauges of a gauge's total divided by its radar cell's total, before any
        value is removed. It is None if there is too little rain to tell.
    advice
        A sentence for each likely mistake in how the data were opened, with the flag that cures it.
    networks
        Where networks were checked one by one, the result for each, from the shortest step on.
        `gauges`, `lag` and `ratio` are then those of the first.
    reading_hours
        For each daily network, by its intervals such as "1D ending at 06:00", the time after
        midnight UTC at which its days fit the radar best. It needs radar at shorter steps.
    """

    findings: pd.DataFrame
    gauges: xr.DataArray
    lag: pd.Timedelta | None
    ratio: float | None
    advice: tuple[str, ...]
    _read: dict[str, str] = field(default_factory=dict)
    networks: tuple["Check", ...] = ()
    reading_hours: dict[str, pd.Timedelta] = field(default_factory=dict)

    def __repr__(self) -> str:
        lines = [f"{name + ':':<8} {fact}" for name, fact in self._facts().items()]
        for title, items in self._lists().items():
            lines += ["", f"{title}:" if items else f"{title}: none", *map(_as_item, items)]
        return "\n".join(lines)

    def _summary(self) -> Summary:
        lists = {title: "\n".join(items) or "none" for title, items in self._lists().items()}
        return Summary(self._facts() | lists)

    def _facts(self) -> dict[str, str]:
        hours = {
            f"Reading hour, {name}": f"the days fit best if they end at {describe_hour(hour)}"
            for name, hour in self.reading_hours.items()
        }
        if self.networks:
            return self._read | hours
        lag = ratio = "unknown, for lack of common rain"
        if self.lag is not None:
            lag = f"the gauges stamp rain {describe_lag(self.lag)} the radar"
        if self.ratio is not None:
            ratio = f"the median gauge measures {self.ratio:.3g} times as much as its cell"
        return {**self._read, "Lag": lag, "Ratio": ratio, **hours}

    def _lists(self) -> dict[str, Sequence[str]]:
        findings = [
            f"{test}, {count:,} {'in the radar' if RADAR in at else f'at {listed(at)}'}: {meaning}"
            for test, count, at, meaning in by_test(self.findings)
        ]
        return {"Findings": findings, "Advice": self.advice}


def check(
    radar: xr.DataArray,
    gauges: Gauges,
    *,
    output_step: str | timedelta | None = None,
    wet_threshold: float = WET_THRESHOLD.default,
) -> Check:
    """Run the quality control of `fit`, and look for shifted clocks, wrong units and places.

    Nothing is shifted or rescaled. Data that do not overlap give advice, not an error.

    Parameters
    ----------
    radar, gauges, output_step, wet_threshold
        As for `fit`. Pass radar and gauges at their own steps, because a time lag can only be
        measured as finely as the shorter step. With `output_step`, or with gauges that are read at
        different hours, each network is checked at its own step.

    Returns
    -------
    Check
        The ``findings``, the time ``lag``, the ``ratio`` of the totals, and ``advice`` on them.

    Examples
    --------
    Find that the gauges' clock is two hours ahead:

    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> print(rc.check(archive.radar, archive.gauges.shift(time=2)).lag)
    0 days 02:00:00
    """
    WET_THRESHOLD.check(wet_threshold)
    inputs = Inputs.opened(radar, gauges)
    if output_step is not None:
        checked_output_step(output_step, inputs.radar)
    radar, networks = inputs.radar, inputs.networks
    if len(networks) == 1:
        result = _check_network(radar, networks[0], wet_threshold)
    elif output_step is None and inputs.have_common_sums():
        # In the sum of all, finer gauges would hide a daily network's reading hour.
        daily = [_check_network(radar, n, wet_threshold) for n in networks if step_of(n) == DAY]
        merged = _check_network(radar, merge(networks), wet_threshold)
        result = replace(merged, reading_hours=_reading_hours(daily))
    else:
        result = _combined([_check_network(radar, n, wet_threshold) for n in networks], networks)
    return replace(result, _read=_understood(networks) | result._read)


def _understood(networks: Sequence[xr.DataArray]) -> dict[str, str]:
    if len(networks) == 1:
        return {"Read as": describe_reading(networks[0])}
    return {f"Read as, {Intervals.of(network)}": describe_reading(network) for network in networks}


def _reading_hours(checks: Sequence[Check]) -> dict[str, pd.Timedelta]:
    return {name: hour for each in checks for name, hour in each.reading_hours.items()}


def _combined(checks: Sequence[Check], networks: Sequence[xr.DataArray]) -> Check:
    """Join the findings and the advice of several networks. The radar's are those of the first."""
    findings = [
        checks[0].findings,
        *(c.findings.query(f"station != {RADAR!r}") for c in checks[1:]),
    ]
    named = list(zip(networks, checks, strict=True))
    advice = [about_network(network, text) for network, each in named for text in each.advice]
    read = {name: checks[0]._read[name] for name in (_RADAR_READING, "Radar")}
    for network, each in named:
        facts = each._facts()
        read[f"Gauges, {Intervals.of(network)}"] = "; ".join(
            facts[n] for n in ("Gauges", "Lag", "Ratio")
        )
    table = pd.concat(findings, ignore_index=True)
    return replace(
        checks[0],
        findings=table,
        advice=tuple(advice),
        _read=read,
        networks=tuple(checks),
        reading_hours=_reading_hours(checks),
    )


def _check_network(radar: xr.DataArray, gauges: xr.DataArray, wet_threshold: float) -> Check:
    read = {_RADAR_READING: describe_radar_reading(radar)}
    read |= {"Radar": describe_extent(radar), "Gauges": describe_extent(gauges)}
    try:
        collocation = collocate(radar, gauges)
    except RadcopError as error:
        return _without_overlap(radar, gauges, error, read)
    first_pass = collocation.first_pass(wet_threshold, qc=True)
    controlled = control(collocation, first_pass, wet_threshold)
    native = _reread_cells(radar, collocation, first_pass)
    lag, ratio, advice = advise(collocation, first_pass, native)
    if not np.isnan(total := yearly_total(first_pass.measured, step_of(collocation.radar))):
        read[_RADAR_READING] += f"; {total:,.0f} mm a year on average at the gauges"
    read["Common"] = describe_extent(collocation.gauges)
    shift = None if lag is None else lag.shift
    hour = reading_hour(gauges, step_of(radar), lag)
    hours = {} if hour is None else {str(Intervals.of(gauges)): hour}
    return Check(
        as_table(controlled.findings),
        controlled.aligned.gauges,
        shift,
        ratio,
        tuple(advice),
        read,
        reading_hours=hours,
    )


def _without_overlap(
    radar: xr.DataArray, gauges: xr.DataArray, error: RadcopError, read: dict[str, str]
) -> Check:
    """Report on data that do not overlap, as far as each gauge alone can tell."""
    rows, _ = cells_of(radar, gauges["lon"].values, gauges["lat"].values)
    outside, qc_log = gauges["station"].values[rows == OUTSIDE].tolist(), clean_each_gauge(gauges)
    findings = as_table(reading_findings(gauges, outside) + qc_log.findings())
    advice = str(error)
    if gauges.notnull().any() and not any(each.name in error.options for each in GAUGE_READING):
        advice += f"; if a clock is off, set {GAUGE_TIMEZONE.flag}"
    return Check(findings, qc_log.gauges, None, None, (advice,), read)


def _reread_cells(
    radar: xr.DataArray, collocation: Collocation, first_pass: FirstPass
) -> xr.DataArray | None:
    """Read some gauges' cells again, where finer or further steps can tell more about a lag."""
    first, last = collocation.radar.indexes["time"][[0, -1]]
    is_cut_short = last - first < _SHORT_OVERLAP and len(radar) > len(collocation.radar)
    if step_of(radar) == step_of(collocation.radar) and not is_cut_short:
        return None
    times = radar.indexes["time"]
    last = min(last, first + _LONGEST_REREAD)
    radar = radar.isel(time=slice(*times.searchsorted([first - _MARGIN, last + _MARGIN])))
    gauges = collocation.gauges
    some = gauges.isel(station=informative_stations(gauges.copy(data=first_pass.measured), gauges))
    rows, columns = some["row"].values, some["column"].values
    cells = run_first_pass(radar, rows, columns, np.inf, qc=False).measured
    return xr.DataArray(cells, {"time": radar["time"].variable, "station": some["station"].values})


def _as_item(text: str) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
    )
