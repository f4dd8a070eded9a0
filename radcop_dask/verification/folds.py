"""Holding gauges and periods out, and correcting the held-out cells from a training fold.

A training fold has the radar and the other gauges, and repeats quality control on those alone, so
nothing of a held-out gauge leaks into it. Its estimates are what `fit` and `correct` would give in
the held-out gauges' cells, and only those cells are computed.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from radcop_dask.engine.batches import map_large_work
from radcop_dask.engine.chunks import as_slice
from radcop_dask.engine.indexes import build_indexes
from radcop_dask.errors import Hint, RadcopError, RadcopWarning
from radcop_dask.io.steps import step_of
from radcop_dask.io.terrain import Terrain
from radcop_dask.io.times import Moment, select_period
from radcop_dask.methods.conditional.climatology import RadarClimatology
from radcop_dask.methods.conditional.fit import (
    WITHOUT_GAUGES,
    Trained,
    predict_held_out,
    scales_of,
    train,
)
from radcop_dask.methods.conditional.networks import with_split_gauges
from radcop_dask.methods.settings import (
    CONDITIONAL,
    MULTIPLE_THETA,
    CorrectionSettings,
    FitSettings,
)
from radcop_dask.methods.theta.fit import Record, estimate_held_out
from radcop_dask.methods.theta.lookup import rounded
from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.options import FOLDS
from radcop_dask.preprocess.collocation import (
    Aligned,
    Collocation,
    are_split,
    first_pass_at,
    on_own_intervals,
    on_stations,
    on_times,
    series_at,
    with_totals_at_ends,
)
from radcop_dask.preprocess.first_pass import FirstPass
from radcop_dask.preprocess.geometry import gauge_points
from radcop_dask.preprocess.spikes import Limits
from radcop_dask.qc.buddies import Buddies
from radcop_dask.qc.control import (
    Controlled,
    blind_cells,
    blind_gauges,
    cells_to_fit,
    clean_each_gauge,
    clean_with_radar,
    clean_without_radar,
    masked,
)
from radcop_dask.qc.gauges import remove_known_spells, without_unconfirmed
from radcop_dask.verification.scores import (
    ALL_STATIONS,
    Estimate,
    distribution_score_names,
    score_distribution,
)

LEAVE_ONE_OUT = "loo"

# A period's first and last step; None leaves that end open.
Span = tuple[Moment | None, Moment | None]
# From the held-out gauges to each method's estimate in their cells.
Estimator = Callable[[Mask], dict[str, Estimate]]
Result = TypeVar("Result")

_WHOLE_RECORD = (None, None), (None, None)
# For this long before and after a fault, a gauge's high values are not scored.
_FAULT_MARGIN = np.timedelta64(7, "D")
# A fold needs the memory of about this many copies of the gauges' record.
_RECORDS_PER_FOLD = 16


class Periods(NamedTuple):
    """The period that methods are fitted on and the one they are scored on, at the same gauges."""

    calibration: Aligned
    validation: Aligned

    def limits(self) -> dict[str, list[str]]:
        """Return each period's first and last step."""
        return {
            name: np.datetime_as_string(period.gauges["time"].values[[0, -1]], "s").tolist()
            for name, period in self._asdict().items()
        }


class TrainingFold(NamedTuple):
    """Both periods as `fit` and `correct` would have them. Held-out gauges' values are not for use.

    `gauges_only` are the other gauges in both periods after quality control without the radar, as
    `krige` would have them.
    """

    periods: Periods
    climatology: RadarClimatology
    gauges_only: tuple[Floats, Floats]
    terrain: Terrain | None


class ValidationData(NamedTuple):
    """What all folds share: the despiked periods, and the calibration period's first pass."""

    collocation: Collocation
    periods: Periods
    first_pass: FirstPass
    settings: FitSettings

    def without(self, held_out: Mask) -> TrainingFold:
        """Return the training fold that lacks these gauges."""
        kept, records = ~held_out, _without(self.collocation, held_out)
        if self.settings.qc and records:
            periods, alone, blind = self._controlled(kept, records)
        else:
            periods = alone = self._with_gauges(self.periods, kept, records, records)
            blind = np.zeros(self.collocation.radar.shape[1:], bool)
        climatology = RadarClimatology.of(periods.calibration.radar, self.first_pass, blind)
        past, present = (period.gauges.values[:, kept] for period in alone)
        return TrainingFold(periods, climatology, (past, present), self.collocation.terrain)

    def _controlled(
        self, kept: Mask, records: Sequence[xr.DataArray]
    ) -> tuple[Periods, Periods, Mask]:
        """Return the periods after all tests and after those without radar, and the blind cells."""
        calibration, validation = self.periods
        qc_logs = [clean_without_radar(record) for record in records]
        fitting, correcting = (
            [qc_log.on_steps_of(period.gauges) for qc_log in qc_logs] for period in self.periods
        )

        def as_logged(periods: Periods) -> Periods:
            networks = ([qc_log.gauges for qc_log in each] for each in (fitting, correcting))
            return self._with_gauges(periods, kept, *networks)

        alone = as_logged(self.periods)

        # As `fit` cleans the calibration period.
        first_pass, axes = self.first_pass, calibration.gauges
        blind = blind_cells(calibration.radar, first_pass, fitting[0], self.settings.wet_threshold)
        is_blind = blind_gauges(self.collocation.gauges, blind)
        for qc_log in fitting:
            clean_with_radar(qc_log, first_pass_at(first_pass, axes, qc_log.gauges), blind)
        cells = cells_to_fit(first_pass.measured, first_pass.despiked, is_blind)
        calibration = calibration._replace(
            radar_at_gauges=calibration.radar_at_gauges.copy(data=cells)
        )

        # As `correct` cleans the validation period.
        for qc_log in correcting:
            remove_known_spells(qc_log, (found for each in fitting for found in each.findings()))
        periods = as_logged(Periods(calibration, validation))
        rain, cell, box = (series.values[:, kept] for series in periods.validation[1:])
        test = Buddies.of(gauge_points(axes)[kept]), Limits.of(axes)
        rain = without_unconfirmed(rain, masked(cell, is_blind[kept]), box, *test)
        periods.validation.gauges.values[:, kept] = rain
        return periods, alone, blind

    def _with_gauges(
        self, periods: Periods, kept: Mask, *networks: Sequence[xr.DataArray]
    ) -> Periods:
        """Give each period the values of its networks. All other stations are missing."""
        filled, scales = [], None
        for period, records in zip(periods, networks, strict=True):
            values = on_stations(records, period.gauges.coords.to_dataset(), period.gauges).values
            filled.append(period._replace(gauges=period.gauges.copy(data=values)))
            if totals := [each for each in records if step_of(each) != step_of(period.gauges)]:
                others = filled[-1].at_stations(kept)
                scales = scales or scales_of(others, self.settings.wet_threshold)
                split = with_split_gauges(others, totals, scales, qc=self.settings.qc)
                values[:, kept] = split.gauges.values
        return Periods(*filled)


def _without(collocation: Collocation, held_out: Mask) -> list[xr.DataArray]:
    """Return the records of the networks without these stations."""
    ids = collocation.gauges.indexes["station"][held_out]
    records = (network.record for network in collocation.each_network)
    kept = (record.isel(station=~record.indexes["station"].isin(ids)) for record in records)
    return [record for record in kept if record.size]


def prepare_validation(
    controlled: Controlled, settings: FitSettings, limits: tuple[Span, Span] = _WHOLE_RECORD
) -> tuple[ValidationData, Periods]:
    """Return what the folds draw on, and the gauges and raw cells to score."""
    collocation, first_pass = controlled.collocation, controlled.first_pass
    threshold, qc = settings.wet_threshold, settings.qc
    despiked = Aligned.of(
        collocation.radar, collocation.gauges, first_pass.despiked, first_pass.boxes
    )
    periods = _split_periods(despiked, *limits)
    records = [network.record for network in collocation.each_network]
    observed, totals = collocation.joined(
        list(map(_gauges_to_score, records)) if qc else records, collocation.radar
    )
    for network in totals:
        observed = with_totals_at_ends(observed, network)
    raw = Aligned.of(collocation.radar, observed, first_pass.measured, first_pass.boxes)
    scored = Periods(*(_on_steps_of(raw, period) for period in periods))
    # The fit may know the radar of the calibration period only.
    if len(radar := periods.calibration.radar) < len(collocation.radar):
        first_pass = collocation._replace(radar=radar).first_pass(threshold, qc=qc)
    data = ValidationData(collocation, periods, first_pass, settings)
    build_indexes((data, scored))  # The folds' threads share them.
    return data, scored


def at_own_steps(values: xr.DataArray, collocation: Collocation) -> xr.DataArray:
    """Sum the split gauges' columns to their own intervals, and put the sums at their ends."""
    sums = values.where(~xr.DataArray(are_split(values), dims="station"))
    for network in collocation.networks:
        if step_of(network.record) != step_of(values):
            own = on_own_intervals(network.record, values)
            sums = with_totals_at_ends(sums, own.copy(data=series_at(values, own)))
    return sums


def _on_steps_of(aligned: Aligned, period: Aligned) -> Aligned:
    return Aligned(period.radar, *(on_times(series, period.gauges) for series in aligned[1:]))


def _gauges_to_score(record: xr.DataArray) -> xr.DataArray:
    """Check each gauge against its own series alone, which favours neither radar nor neighbours.

    Around the time of a proven fault, a gauge's high values are left out too.
    """
    qc_log = clean_each_gauge(record)
    for station, test, _, first, last in qc_log.findings():
        gauge = record.indexes["station"].get_loc(station)
        start, stop = qc_log.times.searchsorted([first - _FAULT_MARGIN, last + _FAULT_MARGIN])
        steps = start + np.flatnonzero(qc_log.values[start:stop, gauge] > qc_log.limits.high)
        qc_log.remove_values(test, steps, np.full_like(steps, gauge))
    return qc_log.gauges


def _split_periods(aligned: Aligned, calibration: Span, validation: Span) -> Periods:
    """Split the record. A period without limits is what the other leaves, or else all of it."""
    fitted = _steps_within(aligned.gauges, "calibration", calibration)
    scored = _steps_within(aligned.gauges, "validation", validation)
    if fitted is None:
        if scored is None:
            return Periods(aligned, aligned)
        fitted = _remaining_steps(scored, "validation")
    elif scored is None:
        scored = _remaining_steps(fitted, "calibration")
    if shared := (fitted & scored).sum():
        message = (
            f"{shared} of the {scored.sum()} validation steps are also in the calibration period; "
            "there the methods are tested at new gauges, but not on new weather"
        )
        warnings.warn(message, RadcopWarning, stacklevel=3)
    return Periods(_select(aligned, fitted), _select(aligned, scored))


def _steps_within(gauges: xr.DataArray, period: str, limits: Span) -> Mask | None:
    start, end = limits
    if start is None and end is None:
        return None
    steps = gauges.indexes["time"]
    try:
        return steps.isin(select_period(gauges, start, end, None).indexes["time"])
    except RadcopError as error:
        raise RadcopError(
            f"{period}_start and {period}_end ",
            *_flags_of(period),
            f" are {start} and {end}, which select no step; give times from "
            f"{steps[0]:%Y-%m-%dT%H:%M} to {steps[-1]:%Y-%m-%dT%H:%M}, written like those",
        ) from error


def _remaining_steps(taken: Mask, period: str) -> Mask:
    if taken.all():
        raise RadcopError(
            f"the {period} period takes the whole record and leaves no step for the other; "
            "shorten it ",
            *_flags_of(period),
            ", or give both periods",
        )
    return ~taken


def _flags_of(period: str) -> tuple[str | Hint, ...]:
    """Return the part of a message that names both flags of a period, in one bracket."""
    return "(", Hint(f"{period}_start").as_flag, ", ", Hint(f"{period}_end").as_flag, ")"


def _select(aligned: Aligned, steps: Mask) -> Aligned:
    return Aligned(*(series.isel(time=as_slice(np.flatnonzero(steps))) for series in aligned))


def assign_folds(gauges: xr.DataArray, folds: int | str) -> xr.DataArray:
    """Return each station's fold: its position modulo their number."""
    stations = gauges.indexes["station"]
    if ALL_STATIONS in stations:
        raise RadcopError(f"the id {ALL_STATIONS!r} names the pooled scores; rename that station")
    if folds != LEAVE_ONE_OUT:
        FOLDS.check(folds)
    count = len(stations) if folds == LEAVE_ONE_OUT else int(folds)
    return xr.DataArray(np.arange(len(stations)) % count, {"station": stations})


def estimate_by_fold(
    estimator: Estimator,
    methods: Sequence[str],
    fold: Integers,
    scored: Aligned,
    record: xr.DataArray,
    seed: int,
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Return each method's rain on `(time, station)`, and the scores of its distribution, if any.

    `record` is all that a fold reads of the gauges. Its size limits how many folds run at once.
    """
    has_radar = scored.radar_at_gauges.notnull().any("time").values
    # A distribution is that of one step, and says nothing of a longer interval's total.
    observed = masked(scored.gauges.values, are_split(scored.gauges))
    if not has_radar.any():
        raise RadcopError("the radar has no value at any gauge; validate on another period or area")
    uniform = np.random.default_rng(seed).random(observed.shape, np.float32)
    estimates: dict[str, Floats] = {name: np.full_like(observed, np.nan) for name in methods}
    distribution_scores: dict[str, Floats] = {}

    def of_fold(held_out: Mask) -> dict[str, Floats]:
        results = {}
        for name, (rain, distribution) in estimator(held_out).items():
            results[name] = rain
            if distribution is not None:
                scores = score_distribution(
                    distribution, observed[:, held_out], uniform[:, held_out]
                )
                results |= zip(distribution_score_names(name), scores, strict=True)
        return results

    for held_out, results in each_fold("Cross-validating", of_fold, fold, record):
        for name, values in results.items():
            if name not in estimates and name not in distribution_scores:
                distribution_scores[name] = np.full_like(observed, np.nan)
            (estimates | distribution_scores)[name][:, held_out] = values
    _report_unscored(estimates, has_radar)
    return estimates, distribution_scores


def each_fold(
    stage: str, work: Callable[[Mask], Result], fold: Integers, record: xr.DataArray
) -> Iterator[tuple[Mask, Result]]:
    """Run `work` on the folds, on the workers. Yield each fold's held-out gauges and its result."""
    held_out = [fold == number for number in np.unique(fold)]
    results = map_large_work(stage, work, held_out, _RECORDS_PER_FOLD * record.nbytes)
    return zip(held_out, results, strict=True)


def _report_unscored(estimates: dict[str, Floats], has_radar: Mask) -> None:
    unscored = has_radar & np.any([np.isnan(rain).all(axis=0) for rain in estimates.values()], 0)
    if (unscored == has_radar).all():
        raise RadcopError(
            "too few wet pairs are left once a gauge is held out; validation needs at least two "
            "gauges on the grid that are often wet, whereas fit and correct work with one"
        )
    if unscored.any():
        message = (
            f"{unscored.sum()} gauges are not scored: their cells are blind (the radar misses "
            "nearly all rain there), or the other gauges have too few wet pairs for a fit"
        )
        warnings.warn(message, RadcopWarning, stacklevel=4)


def estimate_corrections(
    fold: TrainingFold,
    settings: FitSettings,
    corrections: Sequence[CorrectionSettings],
    held_out: Mask,
    trained: Trained | None = None,
) -> dict[str, Estimate]:
    """Return each method on `(time, held-out gauge)`; NaN where the others allow no fit.

    `trained` is the conditional method on the other gauges, where the caller has it already.
    """
    periods, climatology, _, terrain = fold
    training, past = (periods.calibration.at_stations(some) for some in (~held_out, held_out))
    cells = periods.validation.at_stations(held_out)
    if held_out.all():
        nothing = Estimate(np.full(cells.gauges.shape, np.nan))
        return {correction.scored_name: nothing for correction in corrections}
    record = Record.of(training, settings)
    if trained is None and (terrain or any(each.method == CONDITIONAL for each in corrections)):
        names = [WITHOUT_GAUGES for each in corrections if each.without_gauges]
        trained = train(training, record, climatology, terrain, names)
    # The conditional method builds on Multiple Theta.
    wanted = [MULTIPLE_THETA if each.method == CONDITIONAL else each for each in corrections]
    estimates = {}
    by_theta = estimate_held_out(training, record, past, cells, wanted)
    for each, theta in zip(corrections, by_theta, strict=True):
        if trained and each.method == CONDITIONAL:
            others = periods.validation.at_stations(~held_out)
            rain, distribution = predict_held_out(trained, settings, each, others, cells, theta)
            estimates[each.scored_name] = Estimate(rounded(rain), distribution)
        else:
            rain = theta * trained.factors(cells) if trained else theta
            estimates[each.method] = Estimate(masked(rain, climatology.is_blind(*cells.centres)))
    return estimates
