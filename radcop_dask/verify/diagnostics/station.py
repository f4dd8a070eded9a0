"""All the rows of one station: one task's work, and the reasons for those that are left out."""

import numpy as np

from radcop_dask.stats.arma_garch import MIN_LENGTH, fit_arma_garch
from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.marginals.family import is_constant
from radcop_dask.stats.ranks import rank_pairs
from radcop_dask.stats.wet import wet_series
from radcop_dask.verify.diagnostics.copulas import COPULA_TABLES, copula_tables
from radcop_dask.verify.diagnostics.marginals import MARGINAL_TABLES, marginal_tables
from radcop_dask.verify.diagnostics.serial import SERIAL_TABLES, serial_tables
from radcop_dask.verify.diagnostics.settings import DiagnosisSettings
from radcop_dask.verify.diagnostics.tables import OK, Parts, Rows, labelled, skipped


class _Side:
    """The record of a gauge, or of its cell."""

    def __init__(self, name: str, record: Floats, settings: DiagnosisSettings) -> None:
        self.name, self.record = name, record
        self.wet = wet_series(record[None], settings.wet_threshold)
        self.filter = fit_arma_garch(self.wet.samples)
        self.is_filtered = settings.prefilter != "none" and not self.filter.failed[0]
        residuals = self.wet._replace(values=self.filter.residuals)
        self.to_rank = residuals if self.is_filtered else self.wet

    def obstacle(self, least: int) -> str | None:
        """Say why the wet values cannot be fitted, where at least `least` are needed."""
        if np.isnan(self.record).all():
            return f"no {self.name} data"
        if not len(self.wet.values):
            return f"the {self.name} is never wet"
        if len(self.wet.values) < least:
            return f"fewer than {least} wet {self.name} values"
        if is_constant(self.wet.values):
            return f"the wet {self.name} values are all the same"
        return None


def diagnose_station(
    station: str, place: Rows, cell: Floats, record: Floats, settings: DiagnosisSettings
) -> list[Parts]:
    """Return the station's part of every table but the family shares."""
    rng = settings.generator(station)
    gauge, radar = _Side("gauge", record, settings), _Side("radar", cell, settings)
    parts: list[Parts] = [{"stations": [place | _summarise(gauge, radar)]}]
    parts += [labelled(_diagnose_side(s, settings, rng), side=s.name) for s in (gauge, radar)]
    parts.append(_diagnose_pair(gauge, radar, settings, rng))
    return [labelled(part, station=station) for part in parts]


def _summarise(gauge: _Side, radar: _Side) -> Rows:
    common = np.intersect1d(gauge.wet.steps, radar.wet.steps)
    row: Rows = {
        "valid_steps": np.isfinite(gauge.record + radar.record).sum(),
        "gauge_wet": len(gauge.wet.values),
        "radar_wet": len(radar.wet.values),
        "wet_pairs": len(common),
        "status": OK,
    }
    if len(common) < 2:
        return row | {"status": gauge.obstacle(1) or radar.obstacle(1) or "fewer than 2 wet pairs"}
    for side in (gauge, radar):
        values = side.record[common].astype(np.float64)
        row |= {f"{side.name}_mean": values.mean(), f"{side.name}_std": values.std(ddof=1)}
    return row


def _diagnose_side(side: _Side, settings: DiagnosisSettings, rng: np.random.Generator) -> Parts:
    if side.filter.failed[0]:
        parts = skipped(SERIAL_TABLES, side.obstacle(MIN_LENGTH) or "the filter failed")
    else:
        parts = serial_tables(side.wet.values, side.filter, settings)
    if reason := side.obstacle(settings.min_pairs):
        return parts | skipped(MARGINAL_TABLES, reason)
    return parts | marginal_tables(side.wet.values, settings, rng)


def _diagnose_pair(
    gauge: _Side, radar: _Side, settings: DiagnosisSettings, rng: np.random.Generator
) -> Parts:
    least = settings.min_pairs
    if reason := gauge.obstacle(least) or radar.obstacle(least):
        return skipped(COPULA_TABLES, reason)
    (pair,) = rank_pairs(radar.to_rank, gauge.to_rank, np.zeros((1, 1), int), least)
    if pair.counts[0] < least:
        return skipped(COPULA_TABLES, f"fewer than {least} wet pairs")
    if np.isnan(pair.tau[0]):
        return skipped(COPULA_TABLES, "one side is constant over the wet pairs")
    filtered = " and ".join(side.name for side in (gauge, radar) if side.is_filtered)
    return labelled(copula_tables(pair, settings, rng), filtered=filtered or "neither")
