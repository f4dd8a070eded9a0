"""What a fold may know: the radar, and the other gauges after a quality control of their own."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from radcop_dask.methods.conditional.sight import Sight
from radcop_dask.methods.settings import FitSettings
from radcop_dask.prepare.alignment import Aligned, Meeting, on_times
from radcop_dask.prepare.quality.blind import blind_cells
from radcop_dask.prepare.quality.control import (
    blind_gauges,
    cells_to_fit,
    clean_alone,
    clean_each,
    clean_with_radar,
    control,
    unless,
    warn_of,
    warn_of_mistakes,
)
from radcop_dask.prepare.quality.high import without_unconfirmed
from radcop_dask.prepare.quality.stuck import remove_known_spells
from radcop_dask.prepare.survey import Survey
from radcop_dask.stats.arrays import Floats, Mask
from radcop_dask.verify.periods import Periods, Span, split_periods

_DISTRUST = np.timedelta64(7, "D")


class Knowledge(NamedTuple):
    """Both periods as `fit` and `correct` would have them. Held-out gauges' values are not for use.

    `alone` are the other gauges in both periods, as `krige` would have them without the radar.
    """

    periods: Periods
    sight: Sight
    alone: tuple[Floats, Floats]


class Source(NamedTuple):
    """The periods with the radar's spikes mended, and the survey of the calibration period."""

    met: Meeting
    periods: Periods
    found: Survey
    settings: FitSettings
    advice: list[str]

    def without(self, held_out: Mask) -> Knowledge:
        """Take the steps of `fit`, and then those of `correct`, on the other gauges."""
        past, present = self.periods
        kept = ~held_out
        if not self.settings.qc or held_out.all():
            sight = Sight.of(past.radar, self.found, np.zeros(past.radar.shape[1:], bool))
            alone = past.gauges.values[:, kept], present.gauges.values[:, kept]
            return Knowledge(self.periods, sight, alone)

        whole = clean_alone(self.met.record.isel(station=kept))
        fitting, correcting = whole.on_steps_of(past.gauges), whole.on_steps_of(present.gauges)
        alone = fitting.values, correcting.values
        blind = blind_cells(past.radar, self.found, fitting, self.settings.wet_threshold)
        is_blind = blind_gauges(self.met.gauges, blind)
        clean_with_radar(fitting, self.found.at_stations(kept), blind)
        cells = cells_to_fit(self.found.measured, self.found.mended, is_blind)
        past = past._replace(at_gauges=past.at_gauges.copy(data=cells))

        remove_known_spells(correcting, fitting.findings())
        cell, box = (side.values[:, kept] for side in present[2:])
        rain = without_unconfirmed(
            correcting.values, unless(cell, is_blind[kept]), box, whole.buddies, whole.limits
        )
        periods = Periods(_with(past, kept, fitting.values), _with(present, kept, rain))
        return Knowledge(periods, Sight.of(past.radar, self.found, blind), alone)


def observe(
    met: Meeting, limits: tuple[Span, Span], settings: FitSettings
) -> tuple[Source, Periods]:
    """Read the radar. Return what the folds draw on, and the gauges and raw cells to score."""
    threshold, qc = settings.wet_threshold, settings.qc
    found = met.survey(threshold, qc=qc)
    advice = warn_of_mistakes(met, found) if qc else []
    warn_of(control(met, found, threshold).findings if qc else ())
    periods = split_periods(Aligned.of(met.radar, met.gauges, found.mended, found.boxes), *limits)
    observed = on_times(_fit_to_score(met.record), met.gauges) if qc else met.gauges
    raw = Aligned.of(met.radar, observed, found.measured, found.boxes)
    scored = Periods(
        *(Aligned(p.radar, *(on_times(s, p.gauges) for s in raw[1:])) for p in periods)
    )
    if len(past := periods.calibration.radar) < len(met.radar):
        found = met._replace(radar=past).survey(threshold, qc=qc)
    return Source(met, periods, found, settings, advice), scored


def _fit_to_score(record: xr.DataArray) -> xr.DataArray:
    """Judge each gauge by its own series alone, which favours neither radar nor neighbours.

    Around the time of a proven fault, a gauge's high values are not believed either.
    """
    ledger = clean_each(record)
    for station, test, _, first, last in ledger.findings():
        gauge = record.indexes["station"].get_loc(station)
        start, stop = ledger.times.searchsorted([first - _DISTRUST, last + _DISTRUST])
        steps = start + np.flatnonzero(ledger.values[start:stop, gauge] > ledger.limits.high)
        ledger.remove_values(test, steps, np.full_like(steps, gauge))
    return ledger.gauges


def _with(aligned: Aligned, stations: Mask, values: Floats) -> Aligned:
    gauges = xr.full_like(aligned.gauges, np.nan)
    gauges.values[:, stations] = values
    return aligned._replace(gauges=gauges)
