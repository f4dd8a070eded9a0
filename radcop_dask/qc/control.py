"""The tests in their order, from those that need the gauges alone to those that need the radar.

A partly blocked cell still sees when it rains, and the methods correct it. A blind one does not.
"""

import json
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from radcop_dask.errors import FindingsWarning, RadcopWarning
from radcop_dask.numerics.arrays import Floats, Mask
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.preprocess.collocation import Aligned, Collocation
from radcop_dask.preprocess.first_pass import FAINT, IMPOSSIBLE, SPIKES, FirstPass
from radcop_dask.preprocess.geometry import crs_of, nearest_gauges, to_lon_lat
from radcop_dask.preprocess.spikes import without_spikes
from radcop_dask.preprocess.sums import VALID, WET
from radcop_dask.qc import gauges as stuck
from radcop_dask.qc.advice import advise
from radcop_dask.qc.findings import RADAR, Fault, Finding, QCLog, in_brief
from radcop_dask.qc.gauges import remove_impossible, unconfirmed

# JOINED: The tests in their order, from those that need the gauges alone to those that need the radar.

_UNREAD = {"missing_marker": Fault.MISSING_MARKER, "negative": Fault.NEGATIVE}
_COUNTED = {
    FAINT: Fault.BELOW_WET_THRESHOLD,
    SPIKES: Fault.RADAR_SPIKE,
    IMPOSSIBLE: Fault.RADAR_IMPOSSIBLE,
}


class Controlled(NamedTuple):
    """What a fit may use, with the radar missing at spikes and in the `blind` cells `(y, x)`."""

    aligned: Aligned
    blind: Mask
    findings: list[Finding]


def clean_each(gauges: xr.DataArray) -> QCLog:
    """Remove what a gauge's own series proves false."""
    ledger = QCLog(gauges)
    remove_impossible(ledger)
    stuck.remove_constants(ledger)
    return ledger


def clean_alone(record: xr.DataArray) -> QCLog:
    """Remove what the gauges prove false without the radar, judged on their whole record."""
    ledger = clean_each(record)
    stuck.remove_zeros_among_neighbours(ledger)
    return ledger


def clean_with_radar(ledger: QCLog, found: FirstPass, blind: Mask) -> None:
    """Go on with the gauges' cells, on the steps of the survey."""
    cells = unless(found.mended, blind_gauges(ledger.gauges, blind))
    stuck.remove_zeros_under_radar(ledger, cells)
    high = unconfirmed(ledger.values, cells, found.boxes, ledger.buddies, ledger.limits)
    ledger.remove_values(Fault.UNCONFIRMED_HIGH, *high)


def control(met: Collocation, found: FirstPass, wet_threshold: float) -> Controlled:
    """Run every test."""
    ledger = clean_alone(met.record).on_steps_of(met.gauges)
    blind = blind_cells(met.radar, found, ledger, wet_threshold)
    clean_with_radar(ledger, found, blind)
    radar = without_spikes(met.radar) if found.counts[:, [SPIKES, IMPOSSIBLE]].any() else met.radar
    if blind.any():
        radar = radar.copy(data=np.where(blind, np.float32(np.nan), radar.data))
    cells = cells_to_fit(found.measured, found.mended, blind_gauges(met.gauges, blind))
    findings = [
        *reading_findings(met.given, met.outside),
        *ledger.findings(),
        *_radar_findings(ledger, found, blind),
    ]
    return Controlled(Aligned.of(radar, ledger.gauges, cells, found.boxes), blind, findings)


def control_and_warn(
    met: Collocation, found: FirstPass, wet_threshold: float, *, qc: bool
) -> Controlled:
    """Give any advice, run every test, and say what they found. Without `qc`, keep everything."""
    if not qc:
        aligned = Aligned.of(met.radar, met.gauges, found.measured, found.boxes)
        return Controlled(aligned, np.zeros(met.radar.shape[1:], bool), [])
    controlled = control(met, found, wet_threshold)
    warn_of_mistakes(met, found)
    warn_of(controlled.findings)
    return controlled


def warn_of_mistakes(met: Collocation, found: FirstPass) -> list[str]:
    """Give any advice on how the data were opened, and return it."""
    sentences = list(advise(met, found).sentences)
    for message in sentences:
        warnings.warn(message, RadcopWarning, stacklevel=4)
    return sentences


def warn_of(findings: Iterable[Finding]) -> None:
    """Sum up in one warning what was removed, if anything was."""
    if message := in_brief(findings):
        warnings.warn(message, FindingsWarning, stacklevel=4)


def blind_gauges(gauges: xr.DataArray, blind: Mask) -> Mask:
    """Tell which gauges, given with their `row` and `column`, stand in blind cells."""
    return blind[gauges["row"].values, gauges["column"].values]


def cells_to_fit(measured: Floats, mended: Floats, is_blind: Mask) -> Floats:
    """Return the gauges' cells without spikes, and without those that are blind."""
    return unless(mended, (measured > mended) | is_blind)


def unless(values: Floats, is_false: Mask) -> Floats:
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


def _radar_findings(ledger: QCLog, found: FirstPass, blind: Mask) -> list[Finding]:
    times, stations = ledger.times, ledger.gauges["station"].values
    findings = [
        Finding(RADAR, test, int(counts.sum()), *times[counts > 0][[0, -1]])
        for column, test in _COUNTED.items()
        if (counts := found.counts[:, column]).any()
    ]
    if blind.any():
        findings.append(Finding(RADAR, Fault.BLIND_CELLS, int(blind.sum()), *times[[0, -1]]))
    for gauge in np.flatnonzero(blind_gauges(ledger.gauges, blind)):
        pairs = int(np.isfinite(ledger.values[:, gauge] + found.measured[:, gauge]).sum())
        findings.append(Finding(str(stations[gauge]), Fault.IN_BLIND_CELL, pairs, *times[[0, -1]]))
    return findings


# JOINED: Cells that the radar cannot see: above its own site, or wholly behind a mountain.

_BLIND_SHARE = 0.1
_GAUGES, _REACH_KM = 3, 50.0
_LEAST_WET = 50  # In steps, and in hours.
_LEAST_REPORTED = 0.25
_WELL_SEEN, _LOW_EVERYWHERE = 0.9, 0.5


def blind_cells(radar: xr.DataArray, found: FirstPass, ledger: QCLog, wet_threshold: float) -> Mask:
    """Mark the cells on `(y, x)` that are wet a tenth as often as the driest gauge near them."""
    share, blind = found.per_step(WET), np.zeros(radar.shape[1:], bool)
    reported = np.count_nonzero(~np.isnan(ledger.values), axis=0)
    judges = reported >= _LEAST_REPORTED * len(ledger.values)
    if not judges.any() or np.isnan(share).all():
        return blind
    wet = np.count_nonzero(ledger.values >= lowest_wet(wet_threshold), axis=0)
    expected = wet[judges] / reported[judges]
    # A radar that is low everywhere, as with wrong units, is not blind anywhere.
    if np.nanquantile(share, _WELL_SEEN) < _LOW_EVERYWHERE * np.median(expected):
        return blind
    at = np.nonzero(share < _BLIND_SHARE * expected.max())
    if at[0].size:
        cells = to_lon_lat(crs_of(radar), radar["x"].values[at[1]], radar["y"].values[at[0]])
        lon, lat = (ledger.gauges[name].values[judges] for name in ("lon", "lat"))
        nearest, km = nearest_gauges(*cells, lon, lat, _GAUGES)
        driest = expected[nearest].min(axis=1)
        is_proven = driest * found.sums[VALID][at] * min(ledger.limits.hours, 1) >= _LEAST_WET
        blind[at] = is_proven & (km[:, 0] <= _REACH_KM) & (share[at] < _BLIND_SHARE * driest)
    return blind
