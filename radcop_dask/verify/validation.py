"""Cross-validation at held-out gauges."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import xarray as xr

from radcop_dask.errors import NoIntervalsWarning, RadcopError, RadcopWarning
from radcop_dask.io.gauges.opening import open_gauges
from radcop_dask.io.period import Moment
from radcop_dask.io.stores import describe
from radcop_dask.methods.options import check_choice, check_count
from radcop_dask.methods.settings import (
    CONDITIONAL,
    METHODS,
    THETA_METHODS,
    CorrectionSettings,
    FitSettings,
)
from radcop_dask.methods.theta.record import Record
from radcop_dask.prepare.alignment import meet
from radcop_dask.stats.arrays import Mask
from radcop_dask.verify.baselines import BASELINES, estimate_baselines
from radcop_dask.verify.folds import assign_folds, estimate_by_fold
from radcop_dask.verify.held_out import estimate_corrections
from radcop_dask.verify.knowledge import Source, observe
from radcop_dask.verify.references import References, name_references, read_references
from radcop_dask.verify.scoring import (
    OBSERVED,
    RAW,
    SAMPLES,
    Estimate,
    judged_names,
)
from radcop_dask.verify.validation_result import ADVICE, PREDICTIONS, Validation, judge

SCORED_METHODS = (RAW, *METHODS, *BASELINES)

_TAKEN_NAMES = {OBSERVED, *SCORED_METHODS, "time", "station", "lon", "lat", "fold"}
_TAKEN_NAMES |= {name for method in SCORED_METHODS for name in judged_names(method)}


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
    qc: bool = FitSettings.qc,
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
        As for `correct`, of the theta methods.
    qc
        Run the quality control of `fit` and `correct` in each fold, on the other gauges. A held-out
        gauge is scored as it was given, less the values that its own series proves false.
    **fit_options
        Those of `fit`, such as `copula`, `preset` or `seasons`.
    """
    settings = FitSettings.from_options(qc=qc, **fit_options)
    methods = _pick_methods(method, settings)
    estimate: dict[str, Any] = {
        "estimator": estimator,
        "idw_power": idw_power,
        "draws": draws,
        "seed": seed,
    }
    resolve = partial(CorrectionSettings.from_options, settings, has_gauges=True)
    estimate["estimator"] = resolve(method="multiple-theta", **estimate).estimator
    corrections = [
        resolve(method=name, **(estimate if name in THETA_METHODS else {}))
        for name in methods
        if name in METHODS
    ]
    grids = name_references(reference, _TAKEN_NAMES)
    check_choice("sample", sample, SAMPLES)
    check_count("bootstrap", bootstrap, 100 if bootstrap else 0)
    check_count("block_steps", 1 if block_steps is None else block_steps, 1)
    check_count("seed", seed, 0)

    gauges = open_gauges(gauges)
    all_folds = assign_folds(gauges, folds)
    limits = (calibration_start, calibration_end), (validation_start, validation_end)
    source, periods = observe(meet(radar, gauges).warn_of_outside(), limits, settings)
    observed, raw = periods.validation.gauges, periods.validation.at_gauges
    fold = all_folds.sel(station=observed["station"].values).values
    references = read_references(grids, periods.validation)
    record = Record.of(periods.calibration, settings)
    if corrections and record.is_sufficient():
        record.warn_if_thin()
    elif set(methods) & set(THETA_METHODS):
        if method:
            raise RadcopError(
                f"{record.shortage()}; use a longer record, or the conditional method"
            )
        warnings.warn(f"{record.shortage()}; they are left out", RadcopWarning, stacklevel=2)
        methods = [name for name in methods if name not in THETA_METHODS]
        corrections = [each for each in corrections if each.method in methods]
    baselines = [name for name in methods if name in BASELINES]
    of_fold = partial(_estimate_fold, source, baselines, corrections)
    estimates, judged = estimate_by_fold(
        of_fold, methods, fold, periods.validation, source.met.record, seed
    )

    coords = observed.assign_coords(fold=("station", fold)).coords
    series = {OBSERVED: observed.values, RAW: raw.values, **estimates, **references}
    variables = {name: (observed.dims, values, {"units": "mm"}) for name, values in series.items()}
    variables |= {name: (observed.dims, values, {}) for name, values in judged.items()}
    options = asdict(settings) | {"folds": folds, "sample": sample, **estimate} | periods.limits()
    options |= {"bootstrap": bootstrap, "block_steps": block_steps}
    attrs = describe(PREDICTIONS, options) | {ADVICE: json.dumps(source.advice)}
    return judge(xr.Dataset(variables, coords, attrs))


def validate_beside(
    method: str, radar: xr.DataArray, gauges: xr.DataArray, **options: Any
) -> Validation:
    """Score the method of a correction, and as many others as the data allow."""
    # Named theta methods are refused on too short a record, and unnamed ones left out.
    settings = FitSettings(copula=options["copula"])
    methods = None if method == CONDITIONAL else _possible_methods(settings)
    if meet(radar, gauges).gauges.sizes["station"] == 1:
        methods = [RAW]
        message = "a single gauge cannot be held out, so only the raw radar is scored"
        warnings.warn(message, RadcopWarning, stacklevel=2)
    with warnings.catch_warnings(action="ignore", category=NoIntervalsWarning):
        return validate(radar, gauges, method=methods, **options)


def _possible_methods(settings: FitSettings) -> list[str]:
    """Return all that can be scored with these settings."""
    return [name for name in SCORED_METHODS if name != "maximum-theta" or settings.has_one_theta]


def _estimate_fold(
    source: Source, baselines: list[str], corrections: list[CorrectionSettings], held_out: Mask
) -> dict[str, Estimate]:
    known = source.without(held_out)
    estimates = estimate_baselines(known, baselines, held_out)
    if corrections:
        estimates |= estimate_corrections(known, source.settings, corrections, held_out)
    return estimates


def _pick_methods(method: str | Sequence[str] | None, settings: FitSettings) -> list[str]:
    """Return the methods to score beside the raw radar, each once."""
    names = [method] if isinstance(method, str) else method or _possible_methods(settings)
    for name in names:
        check_choice("method", name, SCORED_METHODS)
    return [name for name in dict.fromkeys(names) if name != RAW]
