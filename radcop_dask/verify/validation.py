"""Cross-validation at held-out gauges."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.engine.progress import Stage
from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.gauges import open_gauges
from radcop_dask.io.period import Moment
from radcop_dask.io.stores import describe
from radcop_dask.methods.options import check_choice, check_count
from radcop_dask.methods.theta.record import Record
from radcop_dask.methods.theta.settings import METHODS, CorrectionSettings, FitSettings
from radcop_dask.prepare.alignment import align
from radcop_dask.stats.arrays import Floats, Integers, Mask
from radcop_dask.verify.baselines import BASELINES, estimate_baselines
from radcop_dask.verify.held_out import HeldOutTheta
from radcop_dask.verify.intervals import difference_table
from radcop_dask.verify.periods import Periods, split_periods
from radcop_dask.verify.references import References, name_references, read_references
from radcop_dask.verify.scoring import (
    ALL_STATIONS,
    OBSERVED,
    RAW,
    SAMPLES,
    common_sample,
    score_table,
)

LEAVE_ONE_OUT = "loo"
SCORED_METHODS = (RAW, *METHODS, *BASELINES)

_TAKEN_NAMES = {OBSERVED, *SCORED_METHODS, "time", "station", "lon", "lat", "fold"}

# A family of methods: from the held-out gauges to each method's `(time, held-out gauge)`.
Estimator = Callable[[Mask], dict[str, Floats]]


@dataclass(frozen=True)
class Validation:
    """What `validate` found.

    Attributes
    ----------
    scores
        One row per method and station, with the station "all" for the pooled row.
    predictions
        On ``(time, station)``: ``observed``, ``raw`` and one variable named after each method and
        reference. The coordinate ``fold`` says which gauges were held out together.
    differences
        Each method's pooled scores less the raw radar's, with 95 % intervals: ``method``,
        ``score``, ``difference``, ``low`` and ``high``. Kendall's tau is left out.
    """

    scores: pd.DataFrame
    predictions: xr.Dataset
    differences: pd.DataFrame


def validate(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    *,
    folds: int | str = 10,
    method: str | Sequence[str] | None = None,
    reference: References | None = None,
    sample: str = "either-wet",
    calibration_start: Moment | None = None,
    calibration_end: Moment | None = None,
    validation_start: Moment | None = None,
    validation_end: Moment | None = None,
    bootstrap: int = 1000,
    block_steps: int | None = None,
    seed: int = 0,
    estimator: str | None = None,
    idw_power: float = CorrectionSettings.idw_power,
    draws: int | None = None,
    **fit_options: Any,
) -> Validation:
    """Score corrections, baselines and the raw radar at gauges that the fit has not seen.

    Parameters
    ----------
    radar, gauges
        As for `fit`.
    folds
        The number of folds, or "loo" to leave one gauge out at a time. With stations sorted by
        id, a gauge's fold is its position modulo this number.
    method
        One or several of the methods of `correct` and the baselines "ordinary-kriging",
        "mean-field-bias", "additive-idw" and "external-drift-kriging"; by default all. The "raw"
        radar is always scored.
    reference
        Other grids to score: one that `open_radar` reads, a list of them, or a mapping from names
        to them. The sample shrinks to where all have values.
    sample
        "either-wet" scores the steps at which the gauge or the raw radar is wet, and "both-wet"
        those at which both are. The volume bias always covers all valid steps.
    calibration_start, calibration_end, validation_start, validation_end
        The periods to fit on and to score on, as `start` and `end` of `open_radar`. If only one is
        given, the other is the rest of the record. By default both are the whole record.
    bootstrap, block_steps, seed
        The number of resamples behind the intervals (0 for none), the steps in a resampled block
        (by default a day, and at least 5), and the seed of the draws.
    estimator, idw_power, draws
        As for `correct`.
    **fit_options
        Those of `fit`, such as `copula`, `preset` or `seasons`.
    """
    settings = FitSettings.from_options(**fit_options)
    methods = _pick_methods(method, settings)
    estimate: dict[str, Any] = {
        "estimator": estimator,
        "idw_power": idw_power,
        "draws": draws,
        "seed": seed,
    }
    corrections = [
        CorrectionSettings.from_options(settings, method=name, **estimate)
        for name in methods
        if name in METHODS
    ]
    grids = name_references(reference, _TAKEN_NAMES)
    check_choice("sample", sample, SAMPLES)
    check_count("bootstrap", bootstrap, 100 if bootstrap else 0)
    check_count("block_steps", 1 if block_steps is None else block_steps, 1)
    check_count("seed", seed, 0)

    gauges = open_gauges(gauges)
    all_folds = _assign_folds(gauges, folds)
    limits = (calibration_start, calibration_end), (validation_start, validation_end)
    periods = split_periods(align(radar, gauges), *limits)
    observed, raw = periods.validation.gauges, periods.validation.at_gauges
    fold = all_folds.sel(station=observed["station"].values).values
    references = read_references(grids, periods.validation)
    estimators: list[Estimator] = [
        partial(estimate_baselines, periods, [name for name in methods if name in BASELINES])
    ]
    if corrections:
        estimators.append(_theta_estimator(periods, settings, corrections))
    estimates = _estimate_by_fold(estimators, methods, fold, raw)
    if corrections:
        Record.of(periods.calibration, settings).warn_if_thin()

    series = {OBSERVED: observed.values, RAW: raw.values, **estimates, **references}
    predictions = xr.Dataset(
        {name: (observed.dims, values, {"units": "mm"}) for name, values in series.items()},
        observed.assign_coords(fold=("station", fold)).coords,
    )
    estimate["estimator"] = corrections[0].estimator if corrections else None
    options = {"folds": folds, "sample": sample, **estimate}
    predictions.attrs = describe("predictions", asdict(settings) | options | periods.limits())
    scored = common_sample(predictions, sample, settings.wet_threshold)
    differences = difference_table(
        predictions, scored, bootstrap=bootstrap, block_steps=block_steps, seed=seed
    )
    return Validation(score_table(predictions, scored), predictions, differences)


def _pick_methods(method: str | Sequence[str] | None, settings: FitSettings) -> list[str]:
    """Return the methods to score beside the raw radar, each once."""
    possible = [m for m in SCORED_METHODS if m != "maximum-theta" or settings.has_one_theta]
    names = [method] if isinstance(method, str) else method or possible
    for name in names:
        check_choice("method", name, SCORED_METHODS)
    return [name for name in dict.fromkeys(names) if name != RAW]


def _assign_folds(gauges: xr.DataArray, folds: int | str) -> xr.DataArray:
    stations = gauges.indexes["station"]
    if ALL_STATIONS in stations:
        raise RadcopError(f"the id {ALL_STATIONS!r} names the pooled scores; rename that station")
    if folds != LEAVE_ONE_OUT:
        check_count("folds", folds, 2)
    count = len(stations) if folds == LEAVE_ONE_OUT else int(folds)
    return xr.DataArray(np.arange(len(stations)) % count, {"station": stations})


def _theta_estimator(
    periods: Periods, settings: FitSettings, corrections: list[CorrectionSettings]
) -> Estimator:
    calibration = periods.calibration
    Record.of(calibration, settings).require_wet_pairs()
    theta = HeldOutTheta(calibration, settings)

    def estimate(held_out: Mask) -> dict[str, Floats]:
        estimates = theta.estimate(held_out, corrections, periods.validation.at_gauges)
        return {each.method: rain for each, rain in zip(corrections, estimates, strict=True)}

    return estimate


def _estimate_by_fold(
    estimators: list[Estimator], methods: list[str], fold: Integers, raw: xr.DataArray
) -> dict[str, Floats]:
    estimates: dict[str, Floats] = {name: np.empty(raw.shape, np.float32) for name in methods}
    numbers = np.unique(fold)
    for index, number in enumerate(numbers):
        for estimator in estimators:
            for name, rain in estimator(fold == number).items():
                estimates[name][:, fold == number] = rain
        Stage("Cross-validating", index, len(numbers)).report()

    has_radar = raw.notnull().any("time").values
    if not has_radar.any():
        raise RadcopError("the radar has no value at any gauge; validate on another period or area")
    unscored = has_radar & np.any([np.isnan(rain).all(axis=0) for rain in estimates.values()], 0)
    if (unscored == has_radar).all():
        raise RadcopError(
            "too few wet pairs are left once a gauge is held out; validation needs at least two "
            "gauges on the grid that are often wet, whereas fit and correct work with one"
        )
    if unscored.any():
        message = (
            f"{unscored.sum()} gauges are not scored: without them, too few wet pairs are left"
        )
        warnings.warn(message, RadcopWarning, stacklevel=3)
    return estimates
