"""The tests in their order, from those that need the gauges alone to those that need the radar."""

import json
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from radcop_dask.errors import FindingsWarning, RadcopWarning
from radcop_dask.io.steps import Intervals, step_of
from radcop_dask.numerics.arrays import Floats, Mask
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.preprocess.collocation import Aligned, Collocation, first_pass_at
from radcop_dask.preprocess.first_pass import IMPOSSIBLE, SPIKES, TRACE, FirstPass
from radcop_dask.preprocess.geometry import crs_of, nearest_gauges, to_lon_lat
from radcop_dask.preprocess.rechunking import Staging
from radcop_dask.preprocess.spikes import without_spikes
from radcop_dask.preprocess.sums import VALID, WET
from radcop_dask.qc.advice import advise
from radcop_dask.qc.findings import RADAR, Fault, Finding, QCLog, in_brief
from radcop_dask.qc.gauges import (
    remove_constants,
    remove_impossible,
    remove_zeros_among_neighbours,
    remove_zeros_under_radar,
    unconfirmed,
)

_UNREAD = {"missing_marker": Fault.MISSING_MARKER, "negative": Fault.NEGATIVE}
_COUNTED = {
    TRACE: Fault.BELOW_WET_THRESHOLD,
    SPIKES: Fault.RADAR_SPIKE,
    IMPOSSIBLE: Fault.RADAR_IMPOSSIBLE,
}

# A blind cell is wet less than this fraction as often as the driest of the nearest gauges.
_BLIND_FRACTION = 0.1
_NEAREST_GAUGES, _REACH_KM = 3, 50.0
_LEAST_WET = 50  # The wet steps, and wet hours, that the cell should have had.
_LEAST_REPORTED = 0.25  # The fraction of the steps at which such a gauge must report.
# The radar is low everywhere if this quantile of its cells is wet half as often as the gauges.
_HIGH_QUANTILE, _LOW_EVERYWHERE = 0.9, 0.5


class Controlled(NamedTuple):
    """Collocated inputs after the first pass and quality control.

    `aligned` is what a fit may use, with the radar missing at spikes and in the `blind` cells
    `(y, x)`. `totals` are the networks that are read less often than its steps, whose gauges are
    still missing in it. `advice` has a sentence for each likely mistake in opening the inputs.
    """

    collocation: Collocation
    first_pass: FirstPass
    aligned: Aligned
    blind: Mask
    findings: list[Finding]
    totals: Sequence[xr.DataArray] = ()
    advice: Sequence[str] = ()


def run_quality_control(
    collocation: Collocation, wet_threshold: float, *, qc: bool, staging: Staging | None = None
) -> Controlled:
    """Make the first pass, run every test, and warn of what they find. Without `qc`, keep all."""
    first_pass = collocation.first_pass(wet_threshold, qc=qc, staging=staging)
    if not qc:
        radar, no_cells = collocation.radar, np.zeros(collocation.radar.shape[1:], bool)
        records = [network.record for network in collocation.each_network]
        gauges, totals = collocation.joined(records, radar)
        aligned = Aligned.of(radar, gauges, first_pass.measured, first_pass.boxes)
        return Controlled(collocation, first_pass, aligned, no_cells, [], totals)
    controlled = control(collocation, first_pass, wet_threshold)
    advice = _advice_on_each_network(collocation, first_pass)
    for message in advice:
        warnings.warn(message, RadcopWarning, stacklevel=3)
    warn_of(controlled.findings)
    return controlled._replace(advice=advice)


def control(collocation: Collocation, first_pass: FirstPass, wet_threshold: float) -> Controlled:
    """Run every test."""
    radar, networks = collocation.radar, collocation.each_network
    qc_logs = [clean_without_radar(network.record).on_steps_of(radar) for network in networks]
    blind = blind_cells(radar, first_pass, qc_logs[0], wet_threshold)
    for qc_log in qc_logs:
        clean_with_radar(
            qc_log, first_pass_at(first_pass, collocation.gauges, qc_log.gauges), blind
        )
    gauges, totals = collocation.joined([qc_log.gauges for qc_log in qc_logs], radar)
    if first_pass.counts[:, [SPIKES, IMPOSSIBLE]].any():
        radar = without_spikes(radar)
    if blind.any():
        radar = radar.copy(data=np.where(blind, np.float32(np.nan), radar.data))
    is_blind = blind_gauges(collocation.gauges, blind)
    cells = cells_to_fit(first_pass.measured, first_pass.despiked, is_blind)
    findings = [
        *(found for each in networks for found in reading_findings(each.given, each.outside)),
        *(found for qc_log in qc_logs for found in qc_log.findings()),
        *_radar_findings(gauges, first_pass, blind),
    ]
    aligned = Aligned.of(radar, gauges, cells, first_pass.boxes)
    return Controlled(collocation, first_pass, aligned, blind, findings, totals)


def _advice_on_each_network(collocation: Collocation, first_pass: FirstPass) -> list[str]:
    if not collocation.networks:
        return advise(collocation, first_pass).sentences
    return [
        about_network(network.record, sentence)
        for network in collocation.networks
        for sentence in advise(
            network, first_pass_at(first_pass, collocation.gauges, network.gauges)
        ).sentences
    ]


def about_network(network: xr.DataArray, sentence: str) -> str:
    """Say which of several networks some advice is about."""
    return f"of the gauges with steps of {Intervals.of(network)}: {sentence}"


def clean_each_gauge(gauges: xr.DataArray) -> QCLog:
    """Remove what a gauge's own series proves false."""
    qc_log = QCLog(gauges)
    remove_impossible(qc_log)
    remove_constants(qc_log)
    return qc_log


def clean_without_radar(record: xr.DataArray) -> QCLog:
    """Remove what the gauges prove false without the radar, from their whole record."""
    qc_log = clean_each_gauge(record)
    remove_zeros_among_neighbours(qc_log)
    return qc_log


def blind_cells(
    radar: xr.DataArray, first_pass: FirstPass, qc_log: QCLog, wet_threshold: float
) -> Mask:
    """Mark the cells on `(y, x)` that are wet a tenth as often as the driest gauge near them.

    They lie above the radar's own site, or wholly behind a mountain. A partly blocked cell is not
    blind: it still sees when it rains, and the methods correct it.
    """
    wet_fraction, blind = first_pass.per_step(WET), np.zeros(radar.shape[1:], bool)
    reported = np.count_nonzero(~np.isnan(qc_log.values), axis=0)
    is_reference = reported >= _LEAST_REPORTED * len(qc_log.values)
    is_comparable = step_of(qc_log.gauges) == step_of(radar)
    if not (is_comparable and is_reference.any()) or np.isnan(wet_fraction).all():
        return blind
    wet = np.count_nonzero(qc_log.values >= lowest_wet(wet_threshold), axis=0)
    expected = wet[is_reference] / reported[is_reference]
    # A radar that is low everywhere, as with wrong units, is not blind anywhere.
    if np.nanquantile(wet_fraction, _HIGH_QUANTILE) < _LOW_EVERYWHERE * np.median(expected):
        return blind
    at = np.nonzero(wet_fraction < _BLIND_FRACTION * expected.max())
    if at[0].size:
        cells = to_lon_lat(crs_of(radar), radar["x"].values[at[1]], radar["y"].values[at[0]])
        lon, lat = (qc_log.gauges[name].values[is_reference] for name in ("lon", "lat"))
        nearest, km = nearest_gauges(*cells, lon, lat, _NEAREST_GAUGES)
        driest = expected[nearest].min(axis=1)
        is_proven = driest * first_pass.sums[VALID][at] * min(qc_log.limits.hours, 1) >= _LEAST_WET
        is_in_reach = km[:, 0] <= _REACH_KM
        blind[at] = is_proven & is_in_reach & (wet_fraction[at] < _BLIND_FRACTION * driest)
    return blind


def clean_with_radar(qc_log: QCLog, first_pass: FirstPass, blind: Mask) -> None:
    """Remove what the gauges' cells prove false. The log is on the steps of the first pass."""
    cells = masked(first_pass.despiked, blind_gauges(qc_log.gauges, blind))
    remove_zeros_under_radar(qc_log, cells)
    high = unconfirmed(qc_log.values, cells, first_pass.boxes, qc_log.buddies, qc_log.limits)
    qc_log.remove_values(Fault.UNCONFIRMED_HIGH, *high)


def blind_gauges(gauges: xr.DataArray, blind: Mask) -> Mask:
    """Tell which gauges, given with their `row` and `column`, stand in blind cells."""
    return blind[gauges["row"].values, gauges["column"].values]


def cells_to_fit(measured: Floats, despiked: Floats, is_blind: Mask) -> Floats:
    """Return the gauges' cells without spikes, and without those that are blind."""
    return masked(despiked, (measured > despiked) | is_blind)


def masked(values: Floats, is_false: Mask) -> Floats:
    """Make some values missing, in a copy if there are any."""
    return np.where(is_false, np.nan, values) if is_false.any() else values


def reading_findings(given: xr.DataArray, outside: list[str]) -> list[Finding]:
    """Account for what the reader made missing, and for the stations outside the grid."""
    span = given["time"].values[[0, -1]]
    stations = given.indexes["station"]
    findings = [
        Finding(station, _UNREAD[reason], count, *span)
        for reason, counts in json.loads(given.attrs.get("radcop_unread", "{}")).items()
        for station, count in counts.items()
        if station in stations and reason in _UNREAD
    ]
    counts = given.sel(station=outside).count("time").values.tolist()
    return findings + [
        Finding(station, Fault.OUTSIDE_GRID, count, *span)
        for station, count in zip(outside, counts, strict=True)
    ]


def warn_of(findings: Iterable[Finding]) -> None:
    """Sum up in one warning what was removed, if anything was."""
    if message := in_brief(findings):
        warnings.warn(message, FindingsWarning, stacklevel=4)


def _radar_findings(gauges: xr.DataArray, first_pass: FirstPass, blind: Mask) -> list[Finding]:
    times, stations = gauges["time"].values, gauges["station"].values
    findings = [
        Finding(RADAR, test, int(counts.sum()), *times[counts > 0][[0, -1]])
        for column, test in _COUNTED.items()
        if (counts := first_pass.counts[:, column]).any()
    ]
    if blind.any():
        findings.append(Finding(RADAR, Fault.BLIND_CELLS, int(blind.sum()), *times[[0, -1]]))
    for gauge in np.flatnonzero(blind_gauges(gauges, blind)):
        pairs = int(np.isfinite(gauges.values[:, gauge] + first_pass.measured[:, gauge]).sum())
        findings.append(Finding(str(stations[gauge]), Fault.IN_BLIND_CELL, pairs, *times[[0, -1]]))
    return findings
