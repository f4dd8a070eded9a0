"""`validate`: cross-validation at held-out gauges, and its result."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from radcop_dask import options as options_
from radcop_dask.errors import NoIntervalsWarning, RadcopError, RadcopWarning
from radcop_dask.io.gauges.opening import open_gauges
from radcop_dask.io.sources import Location, local_file, naming_faults, url_of
from radcop_dask.io.steps import describe_period
from radcop_dask.io.store.opening import check_store, describe
from radcop_dask.io.times import Moment
from radcop_dask.methods.settings import (
    CONDITIONAL,
    METHODS,
    THETA_METHODS,
    CorrectionSettings,
    FitSettings,
)
from radcop_dask.methods.theta.fit import Record
from radcop_dask.numerics.arrays import Mask
from radcop_dask.preprocess.collocation import collocate
from radcop_dask.summary import Summarised, Summary
from radcop_dask.verification.baselines import (
    BASELINES,
    References,
    estimate_baselines,
    name_references,
    read_references,
)
from radcop_dask.verification.folds import (
    ValidationData,
    assign_folds,
    estimate_by_fold,
    estimate_corrections,
    prepare_validation,
)
from radcop_dask.verification.scores import (
    ALL_STATIONS,
    OBSERVED,
    RAW,
    SAMPLES,
    Estimate,
    Sample,
    common_sample,
    difference_table,
    distribution_score_names,
    score_table,
)

# JOINED: The result of a validation, which follows from its predictions.

PREDICTIONS = "predictions"
# An attribute of the predictions: sentences on likely mistakes in how the data were opened.
ADVICE = "radcop_advice"


@dataclass(frozen=True, repr=False)
class Validation(Summarised):
    """What `validate` found.

    Attributes
    ----------
    scores
        One row per method and station, with the station "all" for the pooled row.
    predictions
        On ``(time, station)``: ``observed``, ``raw`` and one variable named after each method and
        reference, with ``<method>_crps`` and ``<method>_pit`` where it gives a distribution. The
        coordinate ``fold`` says which gauges were held out together.
    differences
        Each method's pooled scores less the raw radar's, with 95 % intervals: ``method``,
        ``score``, ``difference``, ``low`` and ``high``. Kendall's tau is left out.
    """

    scores: pd.DataFrame
    predictions: xr.Dataset
    differences: pd.DataFrame

    def _summary(self) -> Summary:
        fold = self.predictions["fold"].to_series()
        facts = {
            "Held out": f"{len(fold):,} gauges, in {fold.nunique()} folds",
            "Period": describe_period(self.predictions),
        }
        return Summary(facts, pooled_scores(self).rename_axis(None))


def score_predictions(predictions: xr.Dataset) -> Validation:
    """Score the predictions at held-out gauges, with the options that they note."""
    rain, sample = _rain_of(predictions), sample_of(predictions)
    settings = json.loads(predictions.attrs["radcop_settings"])
    resampling = {name: settings[name] for name in ("bootstrap", "block_steps", "seed")}
    differences = difference_table(rain, sample, **resampling)
    return Validation(score_table(rain, predictions, sample), predictions, differences)


def open_predictions(location: Location) -> xr.Dataset:
    """Read the file that `radcop validate` wrote."""
    url = url_of(location)
    with (
        naming_faults(url),
        local_file(url) as path,
        xr.open_dataset(path, engine="netcdf4") as stored,
    ):
        check_store(stored.attrs, location)
        if stored.attrs.get("radcop_kind") == PREDICTIONS:
            return stored.load()
    raise RadcopError(f"{location} holds no predictions; name a predictions.nc of validate")


def pooled_scores(validation: Validation) -> pd.DataFrame:
    """Return the rows of all stations together, by method."""
    scores = validation.scores
    return scores[scores["station"] == ALL_STATIONS].drop(columns="station").set_index("method")


def sample_of(predictions: xr.Dataset) -> Sample:
    """Find the pairs that were scored."""
    settings = json.loads(predictions.attrs["radcop_settings"])
    return common_sample(_rain_of(predictions), settings["sample"], settings["wet_threshold"])


def _rain_of(predictions: xr.Dataset) -> xr.Dataset:
    judged = [
        name for method in predictions.data_vars for name in distribution_score_names(str(method))
    ]
    return predictions.drop_vars(judged, errors="ignore")


# JOINED: Cross-validation at held-out gauges.

SCORED_METHODS = (RAW, *METHODS, *BASELINES)

_TAKEN_NAMES = {OBSERVED, *SCORED_METHODS, "time", "station", "lon", "lat", "fold"}
_TAKEN_NAMES |= {name for method in SCORED_METHODS for name in distribution_score_names(method)}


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
    options_.SAMPLE.check(sample, SAMPLES)
    if bootstrap != 0:
        options_.BOOTSTRAP.check(bootstrap)
    options_.BLOCK_STEPS.check(block_steps)

    gauges = open_gauges(gauges)
    all_folds = assign_folds(gauges, folds)
    limits = (calibration_start, calibration_end), (validation_start, validation_end)
    source, periods = prepare_validation(
        collocate(radar, gauges).warn_of_outside(), limits, settings
    )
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
    return score_predictions(xr.Dataset(variables, coords, attrs))


def validate_with_baselines(
    method: str, radar: xr.DataArray, gauges: xr.DataArray, **options: Any
) -> Validation:
    """Score the method of a correction, and as many others as the data allow."""
    # Named theta methods are refused on too short a record, and unnamed ones left out.
    settings = FitSettings(copula=options["copula"])
    methods = None if method == CONDITIONAL else _possible_methods(settings)
    if collocate(radar, gauges).gauges.sizes["station"] == 1:
        methods = [RAW]
        message = "a single gauge cannot be held out, so only the raw radar is scored"
        warnings.warn(message, RadcopWarning, stacklevel=2)
    with warnings.catch_warnings(action="ignore", category=NoIntervalsWarning):
        return validate(radar, gauges, method=methods, **options)


def _possible_methods(settings: FitSettings) -> list[str]:
    """Return all that can be scored with these settings."""
    return [name for name in SCORED_METHODS if name != "maximum-theta" or settings.has_one_theta]


def _estimate_fold(
    source: ValidationData,
    baselines: list[str],
    corrections: list[CorrectionSettings],
    held_out: Mask,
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
        options_.SCORED_METHOD.check(name, SCORED_METHODS)
    return [name for name in dict.fromkeys(names) if name != RAW]
