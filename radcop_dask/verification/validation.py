"""`validate`: cross-validation at held-out gauges, and its result."""

import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import timedelta
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError, RadcopWarning, message_of
from radcop_dask.fitting import fit_model, is_fitted_on
from radcop_dask.io.fields import FieldSource
from radcop_dask.io.netcdf_output import TIME_BOUNDS
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import Location, expand, local_file, origins, url_of, wrap_read_errors
from radcop_dask.io.steps import describe_period
from radcop_dask.io.store.opening import check_store, describe
from radcop_dask.io.times import Moment
from radcop_dask.methods.settings import (
    CONDITIONAL,
    CONDITIONAL_WITHOUT_GAUGES,
    MATCHED,
    METHODS,
    THETA_METHODS,
    CorrectionSettings,
    FitSettings,
)
from radcop_dask.methods.theta.fit import Record
from radcop_dask.model import Model
from radcop_dask.numerics.arrays import Mask
from radcop_dask.options import (
    BLOCK_STEPS,
    BOOTSTRAP,
    ELEVATION,
    FOLDS,
    IDW_POWER,
    OVERWRITE,
    QC,
    SAMPLE,
    SCORED_METHOD,
    SEED,
    SPLIT,
    THETA_ESTIMATE,
    VALIDATION,
    Values,
    check_all,
    defaults_of,
    pick,
)
from radcop_dask.preprocess.collocation import (
    SPLIT_COORDINATE,
    STEP_COORDINATE,
    Collocation,
    are_split,
)
from radcop_dask.preprocess.networks import Gauges, Inputs, collocate_for_fit, collocate_part
from radcop_dask.qc.control import Controlled, run_quality_control
from radcop_dask.summary import Summarised, Summary
from radcop_dask.verification.baselines import (
    BASELINES,
    Grid,
    References,
    estimate_baselines,
    name_references,
    read_references,
)
from radcop_dask.verification.extremes import (
    detection_table,
    event_table,
    maxima_table,
    quantile_table,
)
from radcop_dask.verification.folds import (
    ValidationData,
    assign_folds,
    at_own_steps,
    estimate_by_fold,
    estimate_corrections,
    prepare_validation,
)
from radcop_dask.verification.overview import summary_of_extremes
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
    pools_of,
    score_table,
)

PREDICTIONS_KIND = "predictions"
# An attribute of the predictions: sentences on likely mistakes in how the data were opened.
ADVICE = "radcop_advice"
_FEWEST_RESAMPLES = 100
# Validation takes over 100 bytes for each gauge value. Beyond the first number of them, that for a
# report keeps to the second, which is 13 months of 1,000 hourly gauges and fits a worker of 2 GiB.
_MOST_VALUES_IN_REPORT, _VALUES_IN_PART = 30_000_000, 10_000_000
# The conditional method without gauges is scored only where it is named.
_USUAL_METHODS = (RAW, *METHODS, *BASELINES)
SCORED_METHODS = (*_USUAL_METHODS, CONDITIONAL_WITHOUT_GAUGES)

_TAKEN_NAMES = {OBSERVED, *SCORED_METHODS, "time", "station", "lon", "lat", "fold"}
_TAKEN_NAMES |= {STEP_COORDINATE, SPLIT_COORDINATE}
_TAKEN_NAMES |= {name for method in SCORED_METHODS for name in distribution_score_names(method)}


@dataclass(frozen=True, repr=False)
class Validation(Summarised):
    """What `validate` found.

    Attributes
    ----------
    scores
        One row per method and station, with the station "all" for the pooled row. Where gauges have
        several steps, "all" pools those of the shortest, rows such as "all 1D" pool the others, and
        the column ``step`` tells them apart.
    predictions
        On ``(time, station)``: ``observed``, ``raw`` and one variable named after each method and
        reference, with ``<method>_crps`` and ``<method>_pit`` where it gives a distribution. The
        coordinate ``fold`` says which gauges were held out together. A gauge with a longer step
        has its sums at the ends of its intervals.
    differences
        Each method's pooled scores minus the raw radar's, with 95 % confidence intervals:
        ``method``, ``score``, ``difference``, ``low`` and ``high``. Kendall's tau is left out.
    detection, quantiles, maxima, events
        Tables on frequencies and extremes, computed from `predictions` when first used. They count
        all valid pairs, wet or dry. Their column ``step`` tells gauges of different steps apart.
    """

    scores: pd.DataFrame
    predictions: xr.Dataset
    differences: pd.DataFrame

    @cached_property
    def detection(self) -> pd.DataFrame:
        """The frequency bias, ``pod``, ``far``, ``csi`` and others, by method and ``threshold``.

        Its ``kind`` is "rain" for the wet threshold, "heavy rain" for amounts above the 95th
        percentile of the wet gauge values, and "fixed" for round amounts that the gauges reach.
        """
        settings = json.loads(self.predictions.attrs["radcop_settings"])
        return detection_table(_rain_of(self.predictions), settings["wet_threshold"])

    @cached_property
    def quantiles(self) -> pd.DataFrame:
        """The ``observed`` amount and the ``estimate`` that the share ``exceedance`` reaches."""
        return quantile_table(_rain_of(self.predictions))

    @cached_property
    def maxima(self) -> pd.DataFrame:
        """The largest running sums by method, station and ``duration``; "all" has their mean."""
        return maxima_table(_rain_of(self.predictions))

    @cached_property
    def events(self) -> pd.DataFrame:
        """The ten wettest periods by ``rank``, with the totals and peaks at their wettest gauge."""
        return event_table(_rain_of(self.predictions))

    def _summary(self) -> Summary:
        fold = self.predictions["fold"].to_series()
        facts = {
            "Held out": f"{len(fold):,} gauges, in {fold.nunique()} folds",
            "Period": describe_period(self.predictions),
        }
        if STEP_COORDINATE in self.predictions.coords:
            for name in pools_of(self.predictions):
                rows = self.scores[self.scores["station"] == name]
                errors = ", ".join(f"{row.method} {row.rmse:.3g}" for row in rows.itertuples())
                shown = "the table below" if name == ALL_STATIONS else f"RMSE of {errors}"
                facts[f"Gauges of {rows[STEP_COORDINATE].iloc[0]}"] = shown
        ratios, notes = summary_of_extremes(self.predictions, self.detection, self.maxima)
        return Summary(facts | notes, pooled_scores(self).join(ratios).rename_axis(None))


@with_storage_options
def validate(
    radar: xr.DataArray,
    gauges: Gauges,
    *,
    output_step: str | timedelta | None = None,
    elevation: FieldSource | None = None,
    folds: int | str = FOLDS.default,
    method: str | Sequence[str] | None = None,
    reference: References | None = None,
    sample: str = SAMPLE.default,
    calibration_start: Moment | None = None,
    calibration_end: Moment | None = None,
    validation_start: Moment | None = None,
    validation_end: Moment | None = None,
    bootstrap: int = BOOTSTRAP.default,
    block_steps: int | None = None,
    seed: int = SEED.default,
    estimator: str | None = None,
    idw_power: float = IDW_POWER.default,
    draws: int | None = None,
    qc: bool = QC.default,
    **fit_options: Any,
) -> Validation:
    """Score corrections, baselines and the raw radar at gauges that the fit has not seen.

    The gauges are divided into groups, called folds. Each fold is held out in turn, and its rain is
    estimated from the radar and the other gauges.

    Parameters
    ----------
    radar, gauges, output_step, elevation
        As for `fit`. With `output_step`, each gauge is scored at its own step.
    folds
        The number of folds, or "loo" to leave one gauge out at a time. The stations are sorted by
        id and dealt out to the folds in turn.
    method
        One or several of the methods of `correct` and the baselines "ordinary-kriging",
        "mean-field-bias", "additive-idw" and "external-drift-kriging"; by default all. The "raw"
        radar is always scored, and "conditional-without-gauges" only if it is named.
    reference
        Other grids to score: one that `open_radar` reads, a list of them, or a mapping from names
        to them. All methods are then scored only where and when every grid has a value.
    sample
        "either-wet" scores the steps at which the gauge or the raw radar is wet, and "both-wet"
        those at which both are. The volume bias always covers all valid steps.
    calibration_start, calibration_end, validation_start, validation_end
        The periods to fit on and to score on, as `start` and `end` of `open_radar`. If only one is
        given, the other is the rest of the record. By default both are the whole record.
    bootstrap, block_steps, seed
        The confidence intervals come from resampling blocks of consecutive steps. These are the
        number of resamples (0 for no intervals), the number of steps in a block (by default a
        day's, and at least 5), and the seed that fixes the random numbers.
    estimator, idw_power, draws
        As for `correct`. The estimator "matched" applies to the conditional method. The other
        estimators, `idw_power` and `draws` apply to the theta methods.
    qc
        Run the quality control of `fit` and `correct` in each fold, on the gauges that are not held
        out. A held-out gauge loses only the values that its own series shows to be false.
    **fit_options
        The options of `fit`, such as `copula`, `preset` or `seasons`.

    Returns
    -------
    Validation
        The ``scores``, and the ``predictions`` at the held-out gauges.

    Examples
    --------
    Compare root mean square errors, in mm per hour:

    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> validation = rc.validate(archive.radar, archive.gauges, folds=3)
    >>> pooled = validation.scores.query("station == 'all'").set_index("method")
    >>> pooled.loc[["raw", "ordinary-kriging", "conditional"], "rmse"].round(1).to_dict()
    {'raw': 1.3, 'ordinary-kriging': 0.9, 'conditional': 0.7}
    """
    settings = ValidationSettings.from_options(
        FitSettings.from_options(qc=qc, **fit_options),
        method=method,
        estimator=estimator,
        idw_power=idw_power,
        draws=draws,
        seed=seed,
        folds=folds,
        sample=sample,
        reference=reference,
        calibration_start=calibration_start,
        calibration_end=calibration_end,
        validation_start=validation_start,
        validation_end=validation_end,
        bootstrap=bootstrap,
        block_steps=block_steps,
    )
    collocation = collocate_for_fit(Inputs.opened(radar, gauges), output_step, elevation)
    return CrossValidation(collocation, settings).run()


@dataclass(frozen=True)
class ValidationSettings:
    """The options of `validate`, checked. `options` are all but those of the fit, by keyword."""

    fit: FitSettings
    methods: list[str]
    references: Mapping[str, Grid]
    options: Values

    @classmethod
    def from_options(cls, fit: FitSettings, **given: Any) -> Self:
        """Fill in the defaults and what the preset decides, and check all."""
        options = defaults_of(VALIDATION) | given
        methods = _pick_methods(options["method"], fit)
        chosen = CorrectionSettings.from_options(
            fit,
            method=CONDITIONAL if options["estimator"] == MATCHED else "multiple-theta",
            has_gauges=True,
            estimator=options["estimator"],
        )
        check_all(options, THETA_ESTIMATE)
        references = name_references(options["reference"], _TAKEN_NAMES)
        SAMPLE.check(options["sample"], SAMPLES)
        fewest = _FEWEST_RESAMPLES if options["bootstrap"] else 0
        replace(BOOTSTRAP, limits=(fewest, math.inf)).check(options["bootstrap"])
        BLOCK_STEPS.check(options["block_steps"])
        settings = cls(fit, methods, references, options | {"estimator": chosen.estimator})
        settings.corrections(methods)
        return settings

    def corrections(self, methods: Sequence[str]) -> list[CorrectionSettings]:
        """Return the settings of those among the methods that `correct` offers."""
        of_theta, of_conditional = pick(self.options, THETA_ESTIMATE), {}
        if of_theta["estimator"] == MATCHED:
            of_theta["estimator"], of_conditional["estimator"] = None, MATCHED
        conditional = {"method": CONDITIONAL, **of_conditional}
        options: dict[str, dict[str, Any]] = {
            **{name: {"method": name, "has_gauges": True, **of_theta} for name in THETA_METHODS},
            CONDITIONAL: {"has_gauges": True, **conditional},
            CONDITIONAL_WITHOUT_GAUGES: {"has_gauges": False, **conditional},
        }
        resolve = partial(CorrectionSettings.from_options, self.fit)
        return [resolve(**options[name]) for name in methods if name in options]


class CrossValidation:
    """A validation whose folds are assigned, and that has not read the radar yet.

    One that `is_for_report` keeps to a part of a very long record.
    """

    def __init__(
        self, collocation: Collocation, settings: ValidationSettings, *, is_for_report: bool = False
    ) -> None:
        self._collocation, self._settings = collocation, settings
        self._takes_a_part = is_for_report and collocation.record.size > _MOST_VALUES_IN_REPORT
        self._folds = assign_folds(collocation.given, settings.options["folds"])

    @property
    def sources(self) -> tuple[str, ...]:
        """The paths and URLs behind all that is read, the references included."""
        references = (item for grid in self._settings.references.values() for item in expand(grid))
        return origins(*self._collocation.sources, *references)

    @classmethod
    def for_report(
        cls, method: str, collocation: Collocation, fit: FitSettings, *further: str, **options: Any
    ) -> Self:
        """Score a correction's method, as many usual ones as the data allow, and `further` ones."""
        # Named theta methods are refused on too short a record, and unnamed ones left out.
        methods = None if method == CONDITIONAL else _possible_methods(fit)
        if collocation.gauges.sizes["station"] == 1:
            methods, further = [RAW], ()
            message = "a single gauge cannot be held out, so only the raw radar is scored"
            warnings.warn(message, RadcopWarning, stacklevel=2)
        settings = ValidationSettings.from_options(fit, method=methods, **options)
        settings = replace(settings, methods=[*settings.methods, *further])
        return cls(collocation, settings, is_for_report=True)

    def run(self, controlled: Controlled | None = None) -> Validation:
        """Predict and score every fold. The first pass is made here unless it is given."""
        fit, options = self._settings.fit, self._settings.options
        first, last, first_scored, last_scored = pick(options, SPLIT).values()
        collocation = self._collocation
        if self._takes_a_part:
            collocation, controlled = _part_of_a_long_record(collocation, controlled), None
        controlled = controlled or run_quality_control(collocation, fit.wet_threshold, qc=fit.qc)
        attrs = {ADVICE: json.dumps(controlled.advice)}
        data, periods = prepare_validation(
            controlled, fit, ((first, last), (first_scored, last_scored))
        )
        del controlled  # Each fold cleans the gauges anew.
        observed, raw = periods.validation.gauges, periods.validation.radar_at_gauges
        fold = self._folds.sel(station=observed["station"].values).values
        references = read_references(self._settings.references, periods.validation)
        fitted_on = periods.calibration
        if collocation.networks:  # Only a fold splits their totals.
            fitted_on = data.without(np.zeros(len(fold), bool)).periods.calibration
        methods = self._methods_that_fit(Record.of(fitted_on, fit))
        baselines = [name for name in methods if name in BASELINES]
        of_fold = partial(_estimate_fold, data, baselines, self._settings.corrections(methods))
        estimates, distribution_scores = estimate_by_fold(
            of_fold, methods, fold, periods.validation, collocation.record, options["seed"]
        )

        rain = {RAW: raw.values, **estimates, **references}
        if collocation.networks:
            summed = partial(at_own_steps, collocation=collocation)
            rain = {name: summed(observed.copy(data=each)).values for name, each in rain.items()}
        rain = {OBSERVED: observed.values} | rain
        variables = {name: (observed.dims, each, {"units": "mm"}) for name, each in rain.items()}
        variables |= {name: (observed.dims, each, {}) for name, each in distribution_scores.items()}
        coords = observed.assign_coords(fold=("station", fold)).coords
        stored = asdict(fit) | pick(options, (FOLDS, SAMPLE), THETA_ESTIMATE) | periods.limits()
        stored |= pick(options, (BOOTSTRAP, BLOCK_STEPS))
        if collocation.terrain:
            stored[ELEVATION.name] = True
        return score_predictions(
            xr.Dataset(variables, coords, describe(PREDICTIONS_KIND, stored) | attrs)
        )

    def run_with_fit(
        self, on_scored: Callable[[Validation], object] = lambda _: None, **storing: Any
    ) -> tuple[Model, Validation]:
        """Also fit a model on all gauges, from the same first pass. `storing` is for `fit_model`.

        Validation finds most faults of the data, so it goes before anything is fitted or replaced.
        """
        found: list[Validation] = []

        def score(controlled: Controlled) -> None:
            found.append(self.run(controlled))
            on_scored(found[-1])

        fit = self._settings.fit
        model = fit_model(self._collocation, fit, after_first_pass=score, **storing)
        if not found:  # The model was finished, but no fingerprint shows arithmetic on a cube.
            controlled = run_quality_control(self._collocation, fit.wet_threshold, qc=fit.qc)
            if not is_fitted_on(model, controlled):
                raise RadcopError(
                    f"{storing['store']} was fitted on other radar values; choose another output, "
                    "or set ",
                    OVERWRITE,
                )
            score(controlled)
        return model, found[-1]

    def _methods_that_fit(self, record: Record) -> list[str]:
        """Leave the theta methods out on too short a record, or refuse if they were named."""
        methods = self._settings.methods
        if set(methods) & set(METHODS) and record.is_sufficient():
            record.warn_if_few_pairs()
        elif set(methods) & set(THETA_METHODS):
            if self._settings.options["method"]:
                raise RadcopError(
                    *record.shortage(), "; use a longer record, or the conditional method"
                )
            warnings.warn(
                message_of(*record.shortage(), "; they are left out"), RadcopWarning, stacklevel=4
            )
            return [name for name in methods if name not in THETA_METHODS]
        return methods


def _part_of_a_long_record(collocation: Collocation, controlled: Controlled | None) -> Collocation:
    """Return the period in which most gauges report, and have radar as far as that is known."""
    gauges = collocation.gauges
    steps = min(max(_VALUES_IN_PART // gauges.sizes["station"], 1), len(gauges))
    is_covered = ~np.isnan(gauges.values) | are_split(gauges)
    if controlled is not None:
        is_covered &= ~np.isnan(controlled.first_pass.measured)
    counts = pd.Series(is_covered.sum(axis=1)).rolling(steps).sum()
    stop = counts[::-1].idxmax() + 1  # The latest period wins a tie.
    part = collocate_part(collocation, slice(stop - steps, stop))
    message = (
        f"the gauges have {collocation.record.size:,} values, so the methods are scored on the "
        f"period {describe_period(part.gauges)} alone; validate scores all of a record"
    )
    warnings.warn(message, RadcopWarning, stacklevel=4)
    return part


def score_predictions(predictions: xr.Dataset) -> Validation:
    """Score the predictions at held-out gauges, with the options that they note."""
    finest = finest_gauges(predictions)
    settings = json.loads(predictions.attrs["radcop_settings"])
    resampling = {name: settings[name] for name in ("bootstrap", "block_steps", "seed")}
    differences = difference_table(_rain_of(finest), sample_of(finest), **resampling)
    scores = score_table(_rain_of(predictions), predictions, sample_of(predictions))
    return Validation(scores, predictions, differences)


def open_predictions(location: Location) -> xr.Dataset:
    """Read the file that `radcop validate` wrote."""
    url = url_of(location)
    with (
        wrap_read_errors(url),
        local_file(url) as path,
        xr.open_dataset(path, engine="netcdf4") as stored,
    ):
        check_store(stored.attrs, location)
        if stored.attrs.get("radcop_kind") == PREDICTIONS_KIND:
            return stored.drop_vars(TIME_BOUNDS, errors="ignore").load()
    raise RadcopError(f"{location} holds no predictions; name a predictions.nc of validate")


def pooled_scores(validation: Validation, name: str = ALL_STATIONS) -> pd.DataFrame:
    """Return the rows of all stations together by method, or those of another of `pools_of`."""
    scores = validation.scores[validation.scores["station"] == name]
    return scores.drop(columns=["station", STEP_COORDINATE], errors="ignore").set_index("method")


def finest_gauges(predictions: xr.Dataset) -> xr.Dataset:
    """Keep the gauges of the shortest step, which the pooled scores are of."""
    return predictions.isel(station=pools_of(predictions)[ALL_STATIONS])


def sample_of(predictions: xr.Dataset) -> Sample:
    """Find the pairs that were scored."""
    settings = json.loads(predictions.attrs["radcop_settings"])
    return common_sample(_rain_of(predictions), settings["sample"], settings["wet_threshold"])


def _rain_of(predictions: xr.Dataset) -> xr.Dataset:
    distribution_scores = [
        name for method in predictions.data_vars for name in distribution_score_names(str(method))
    ]
    return predictions.drop_vars(distribution_scores, errors="ignore")


def _possible_methods(settings: FitSettings) -> list[str]:
    """Return all that can be scored with these settings."""
    return [name for name in _USUAL_METHODS if name != "maximum-theta" or settings.has_one_theta]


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
    """Return the methods to score in addition to the raw radar, each once."""
    names = [method] if isinstance(method, str) else method or _possible_methods(settings)
    for name in names:
        SCORED_METHOD.check(name, SCORED_METHODS)
    return [name for name in dict.fromkeys(names) if name != RAW]
