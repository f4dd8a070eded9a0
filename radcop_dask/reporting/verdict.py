"""The report's verdict and its scores at held-out gauges.

A validation that the user gives is checked to be of the same data and options as the correction.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import fields
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask import plot
from radcop_dask.errors import RadcopError
from radcop_dask.methods.conditional.elevation import FACTOR
from radcop_dask.methods.settings import THETA_METHODS, CorrectionSettings, FitSettings
from radcop_dask.model import settings_of
from radcop_dask.options import ELEVATION, ESTIMATOR, PREDICTIONS, THETA_ESTIMATE
from radcop_dask.preprocess.collocation import are_split, on_one_step
from radcop_dask.preprocess.geometry import OUTSIDE, cells_of
from radcop_dask.reporting.evidence import Evidence
from radcop_dask.reporting.extremes import understates_extremes, warnings_on_extremes
from radcop_dask.reporting.panels import Section, Table, draw, format_number, format_option
from radcop_dask.verification.extremes import steps_of_pools
from radcop_dask.verification.overview import is_matched
from radcop_dask.verification.scores import OBSERVED, RAW, pools_of
from radcop_dask.verification.validation import ADVICE, Validation, pooled_scores

_COLUMNS = {
    "rmse": ("RMSE", ".3f"),
    "mae": ("MAE", ".3f"),
    "r": ("r", ".2f"),
    "nse": ("NSE", ".2f"),
    "volume_bias": ("volume", "+.1%"),
    "crps": ("CRPS", ".3f"),
    "coverage_90": ("within 90 % interval", ".0%"),
}
_ACCEPTABLE_COVERAGE, _ACCEPTABLE_BIAS, _FEW_PAIRS = (0.85, 0.95), 0.1, 100
_TOLERANCE_MM = 0.01


class Verdict(NamedTuple):
    """The skill of the method that was used, and the warnings that qualify it."""

    headline: str
    is_good: bool
    warnings: list[str]


def verdict_on(method: str, validation: Validation, caveats: Iterable[str] = ()) -> Verdict:
    """Compare a method's pooled scores with the raw radar's. `caveats` join the warnings."""
    pooled = pooled_scores(validation)
    warnings = [*json.loads(validation.predictions.attrs.get(ADVICE, "[]")), *caveats]
    if reason := _why_not_comparable(method, pooled, validation):
        headline = f"The skill of the {method} method is unknown: {reason}."
        return Verdict(headline, False, [*warnings, *_worse_than_raw(pooled)])
    own, raw = pooled.loc[[method, RAW], "rmse"]
    headline = (
        f"The {method} method is {'better' if own < raw else 'no better'} than the raw radar: at "
        "gauges that it has not seen, its root mean square error (RMSE) is "
        f"{format_number(abs(own / raw - 1), '.0%')} {'lower' if own < raw else 'higher'}, "
        f"{own:.3g} against {raw:.3g} mm per step."
    )
    if own > raw:
        best = pooled["rmse"].idxmin()
        cure = "keep the raw radar" if best == RAW else f"{best} does best"
        headline += f" The correction loses here; {cure}."
    if understates_extremes(method, validation):
        headline += f" {'But it' if own < raw else 'It also'} understates extremes."
    own_warnings = [
        *warnings_on_extremes(method, validation),
        *_losses_at_longer_steps(method, validation),
        *_skill_warnings(method, pooled, validation),
    ]
    return Verdict(headline, own < raw, [*warnings, *own_warnings, *_worse_than_raw(pooled)])


def _why_not_comparable(method: str, pooled: pd.DataFrame, validation: Validation) -> str | None:
    """Say why a method cannot be compared with the raw radar."""
    if validation.predictions.sizes["station"] == 1:
        return "a single gauge cannot be held out"
    if method not in pooled.index:
        return "it was not scored at held-out gauges"
    if not pooled.loc[RAW, "n"]:
        return "there is no rain to score at the gauges"
    return None if pooled.loc[RAW, "rmse"] else "the raw radar already equals the gauges"


def _worse_than_raw(pooled: pd.DataFrame) -> Iterator[str]:
    raw = pooled.loc[RAW]
    for method, scores in pooled.iterrows():
        losses = [
            f"{_COLUMNS[name][0]} {scores[name]:.3f} against {raw[name]:.3f}"
            for name in ("rmse", "mae")
            if scores[name] > raw[name]
        ]
        if losses:
            yield f"{method} is worse than the raw radar here: {', '.join(losses)}."


def _losses_at_longer_steps(method: str, validation: Validation) -> Iterator[str]:
    for name, step in list(steps_of_pools(validation.predictions).items())[1:]:
        own, raw = pooled_scores(validation, name).loc[[method, RAW], "rmse"]
        if own > raw:
            yield (
                f"{method} loses to the raw radar at the gauges with steps of {step}: RMSE "
                f"{own:.3f} against {raw:.3f}."
            )


def _skill_warnings(method: str, pooled: pd.DataFrame, validation: Validation) -> Iterator[str]:
    own = pooled.loc[method]
    if (best := pooled["rmse"].idxmin()) not in (method, RAW):
        yield f"{best} has a smaller RMSE than {method}, {pooled.loc[best, 'rmse']:.3f}."
    if own["n"] < _FEW_PAIRS:
        yield (
            f"The scores rest on only {own['n']:.0f} wet pairs of a gauge value and a radar value."
        )
    low, high = _rmse_intervals(validation).get(method, (0, 0))
    if low < 0 < high:
        yield f"The difference between {method} and the raw radar may be due to chance."
    if abs(own["volume_bias"]) > _ACCEPTABLE_BIAS:
        yield f"The total of {method} is off by {format_number(own['volume_bias'], '+.0%')}."
    covered = round(own["coverage_90"], 2)  # As it is shown.
    if covered < _ACCEPTABLE_COVERAGE[0] or covered > _ACCEPTABLE_COVERAGE[1]:
        yield (
            f"The 90 % intervals of {method} hold {format_number(covered, '.0%')} of the held-out "
            "gauge values."
        )


def skill_section(evidence: Evidence) -> Section:
    """Tabulate and plot every method's scores, with the raw radar's."""
    validation, pooled = evidence.validation, pooled_scores(evidence.validation)
    intervals = _rmse_intervals(validation)
    rows = [
        [
            f"{method} (used)" if method == evidence.method else str(method),
            *(format_number(scores[name], form) for name, (_, form) in _COLUMNS.items()),
            "{:+.3f} to {:+.3f}".format(*intervals[method]) if method in intervals else "",
        ]
        for method, scores in pooled.iterrows()
    ]
    headings = ["method", *(heading for heading, _ in _COLUMNS.values()), "RMSE minus raw (95 %)"]
    if not intervals:  # The record is too short to resample.
        headings, rows = headings[:-1], [row[:-1] for row in rows]
    return Section(
        "Skill at held-out gauges",
        "The rain at each gauge was estimated by a fit that did not use that gauge. All methods "
        f"are scored on the same {pooled.loc[RAW, 'n']:,} wet pairs of a gauge value and a radar "
        "value. The root mean square error (RMSE) and the mean absolute error (MAE) are in mm per "
        "step. The correlation (r) and the Nash-Sutcliffe efficiency (NSE) are 1 at best. Volume "
        "is the relative error of the total over all steps, wet or dry. Methods that give a "
        "distribution also have a continuous ranked probability score (CRPS), in mm per step and 0 "
        "at best, and the share of gauge values within their 90 % interval. If the record is long "
        "enough, the last column is a 95 % confidence interval for a method's RMSE minus the raw "
        "radar's. A hatched bar marks a method that is worse than the raw radar. In the names of "
        "the methods, idw stands for inverse distance weighting.",
        [
            draw(caption, plot.scores, validation, score=score, margins=(0.38, 0.05))
            for score, caption in (
                ("rmse", "Root mean square error"),
                ("mae", "Mean absolute error"),
                ("volume_bias", "Total over all gauges"),
            )
        ],
        [
            Table(headings, rows),
            *_longer_steps(validation),
            *_by_station(evidence.method, validation),
        ],
    )


def _longer_steps(validation: Validation) -> Iterator[Table]:
    """Tabulate the pooled scores of the gauges that are read less often than the others."""
    columns = {name: _COLUMNS[name] for name in ("rmse", "mae", "r", "nse", "volume_bias")}
    for name in list(pools_of(validation.predictions))[1:]:
        rows = [
            [str(method), *(format_number(scores[n], form) for n, (_, form) in columns.items())]
            for method, scores in pooled_scores(validation, name).iterrows()
        ]
        first = f"at the gauges with steps of {name.split()[-1]}"
        yield Table([first, *(heading for heading, _ in columns.values())], rows)


def _rmse_intervals(validation: Validation) -> dict[str, tuple[float, float]]:
    rows = validation.differences.query("score == 'rmse'").dropna()
    return {row.method: (row.low, row.high) for row in rows.itertuples()}


def _by_station(method: str, validation: Validation) -> Iterator[Table]:
    scores = validation.scores.query("n > 0").set_index("station")
    scores = scores.drop(index=list(pools_of(validation.predictions)), errors="ignore")
    raw, own = (scores[scores["method"] == name] for name in (RAW, method))
    if own.empty:
        return
    change = (own["rmse"] / raw["rmse"] - 1).sort_values(ascending=False)
    rows = [
        [
            station,
            f"{own.at[station, 'n']:,}",
            *(format_number(side.at[station, "rmse"]) for side in (raw, own)),
            format_number(change[station], "+.0%"),
            *(format_number(side.at[station, "volume_bias"], "+.0%") for side in (raw, own)),
        ]
        for station in change.index
    ]
    headings = ["station", "wet pairs", "raw RMSE", "RMSE", "change", "raw volume", "volume"]
    worse = f"{method} is worse than the raw radar at {(change > 0).sum():,} of {len(change):,}"
    yield Table(headings, rows, f"Gauge by gauge: {worse}")


def calibration_section(validation: Validation) -> Section:
    """Show whether the intervals are as wide as they should be."""
    return Section(
        "Calibration of the intervals",
        "A 90 % interval should hold nine in ten held-out values. Where a line lies below the "
        "diagonal, the intervals are too narrow. Steps at which gauge and radar are both dry are "
        "not counted, so even correct intervals lie a little below it.",
        [draw("Central intervals", plot.calibration, validation)],
    )


def require_same_rain(evidence: Evidence) -> None:
    """Refuse a validation that has other values than these gauges, or this radar at one step."""
    scored = evidence.validation.predictions
    gauges = on_one_step(evidence.raw, evidence.gauges)[1]
    for name, differs in (
        ("gauge", _differ(scored[OBSERVED], gauges)),
        ("radar", _radar_differs(scored[RAW], evidence.raw)),
    ):
        if differs:
            raise RadcopError(
                f"the validation has other {name} values than these; read the inputs with its "
                "options, or leave ",
                PREDICTIONS,
                " out",
            )


def _radar_differs(scored: xr.DataArray, radar: xr.DataArray) -> bool:
    rows, columns = cells_of(radar, scored["lon"].values, scored["lat"].values)
    inside = (rows != OUTSIDE) & ~are_split(scored)
    scored = scored[scored["time"].isin(radar["time"]).values, inside]
    if not scored.size:
        return False
    wettest = scored[scored.sum("station").values.argmax()]
    cells = radar.sel(time=wettest["time"].values).values[rows[inside], columns[inside]]
    return _differ(wettest, wettest.copy(data=cells))


def _differ(scored: xr.DataArray, given: xr.DataArray) -> bool:
    """Compare the values that both have."""
    return bool((np.abs(scored - given) > _TOLERANCE_MM).any())


def mismatches(evidence: Evidence) -> Iterator[str]:
    """Say how the fits that were scored differ from the one that was used."""
    model, predictions = evidence.model.dataset, evidence.validation.predictions
    scored, used = json.loads(predictions.attrs["radcop_settings"]), evidence.settings
    names = [field.name for field in fields(FitSettings)]
    names += [option.name for option in THETA_ESTIMATE] if evidence.method in THETA_METHODS else ()
    if evidence.method not in THETA_METHODS and is_matched(predictions) != evidence.is_matched:
        names.append(ESTIMATOR.name)
    elif evidence.method in THETA_METHODS and is_matched(predictions):  # They kept their default.
        default = CorrectionSettings.from_options(
            settings_of(evidence.model), method=evidence.method, has_gauges=True
        )
        scored[ESTIMATOR.name] = default.estimator
    if others := [
        f"{name} {format_option(scored[name])} instead of {format_option(used[name])}"
        for name in names
        if scored[name] != used[name] and (name != "seed" or used["draws"])
    ]:
        yield f"The scores are for other options than were used: {'; '.join(others)}."
    if scored.get(ELEVATION.name, False) != (FACTOR in model):
        yield (
            "The elevation is taken into account either in the scores or in the model, but not in "
            "both."
        )
    period = [model.attrs[f"calibration_{end}"] for end in ("start", "end")]
    if scored["calibration"] != period:
        yield (
            "The scores are of fits on {:.16} to {:.16}, but the model was fitted on {:.16} to "
            "{:.16}.".format(*scored["calibration"], *period)
        )
    fitted, held_out = (set(data.indexes["station"]) for data in (model, predictions))
    if fitted != held_out:
        yield (
            f"The scores are of fits on other gauges: {len(fitted & held_out):,} of these "
            f"{len(held_out):,} are among the model's {len(fitted):,}."
        )
