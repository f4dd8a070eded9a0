"""Cross-validation at held-out gauges."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.engine.progress import Stage
from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.gauges import open_gauges
from radcop_dask.io.stores import describe
from radcop_dask.methods.fitting import warn_if_thin
from radcop_dask.methods.options import check_choice, check_count
from radcop_dask.methods.theta.calibration import require_wet_pairs
from radcop_dask.methods.theta.settings import METHODS, CorrectionSettings, FitSettings
from radcop_dask.prepare.alignment import Aligned, align, by_station
from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.verify.held_out import HeldOutTheta
from radcop_dask.verify.scoring import ALL_STATIONS, OBSERVED, RAW, SAMPLES, score_table

LEAVE_ONE_OUT = "loo"


@dataclass(frozen=True)
class Validation:
    """What `validate` found.

    Attributes
    ----------
    scores
        One row per method and station, with the station "all" for the pooled row.
    predictions
        On ``(time, station)``: ``observed``, ``raw`` and one variable named after each method.
        The coordinate ``fold`` says which gauges were held out together.
    """

    scores: pd.DataFrame
    predictions: xr.Dataset


def validate(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    *,
    folds: int | str = 10,
    method: str | Sequence[str] | None = None,
    sample: str = "either-wet",
    estimator: str = CorrectionSettings.estimator,
    idw_power: float = CorrectionSettings.idw_power,
    marginal: str = FitSettings.marginal,
    copula: str = FitSettings.copula,
    wet_threshold: float = FitSettings.wet_threshold,
    neighbours: int = FitSettings.neighbours,
    min_pairs: int = FitSettings.min_pairs,
) -> Validation:
    """Score corrections, and the raw radar, at gauges that the fit has not seen.

    Parameters
    ----------
    radar, gauges
        As for `fit`.
    folds
        The number of folds, or "loo" to leave one gauge out at a time. With stations sorted by
        id, a gauge's fold is its position modulo this number.
    method
        One or several methods of `correct`; by default all.
    sample
        "either-wet" scores the steps at which the gauge or the raw radar is wet, and "both-wet"
        those at which both are. The volume bias always covers all valid steps.
    estimator, idw_power
        As for `correct`.
    marginal, copula, wet_threshold, neighbours, min_pairs
        As for `fit`.
    """
    settings = FitSettings(
        marginal=marginal,
        copula=copula,
        wet_threshold=wet_threshold,
        neighbours=neighbours,
        min_pairs=min_pairs,
    )
    methods = list(dict.fromkeys([method] if isinstance(method, str) else method or METHODS))
    corrections = [
        CorrectionSettings(method=name, estimator=estimator, idw_power=idw_power)
        for name in methods
    ]
    check_choice("sample", sample, SAMPLES)
    gauges = open_gauges(gauges)
    all_folds = _assign_folds(gauges, folds)
    aligned = align(radar, gauges)
    fold = all_folds.sel(station=aligned.gauges["station"].values).values
    require_wet_pairs(by_station(aligned.at_gauges), by_station(aligned.gauges), settings)
    estimates = _estimate_by_fold(aligned, fold, settings, corrections)
    warn_if_thin(aligned, settings)

    series = {OBSERVED: aligned.gauges.values, RAW: aligned.at_gauges.values}
    series |= zip(methods, estimates, strict=True)
    predictions = xr.Dataset(
        {name: (aligned.gauges.dims, values, {"units": "mm"}) for name, values in series.items()},
        aligned.gauges.assign_coords(fold=("station", fold)).coords,
    )
    options = {"folds": folds, "sample": sample, "estimator": estimator, "idw_power": idw_power}
    predictions.attrs = describe("predictions", asdict(settings) | options)
    return Validation(score_table(predictions, sample, wet_threshold), predictions)


def _assign_folds(gauges: xr.DataArray, folds: int | str) -> xr.DataArray:
    stations = gauges.indexes["station"]
    if ALL_STATIONS in stations:
        raise RadcopError(f"the id {ALL_STATIONS!r} names the pooled scores; rename that station")
    if folds != LEAVE_ONE_OUT:
        check_count("folds", folds, 2)
    count = len(stations) if folds == LEAVE_ONE_OUT else int(folds)
    return xr.DataArray(np.arange(len(stations)) % count, {"station": stations})


def _estimate_by_fold(
    aligned: Aligned, fold: Integers, settings: FitSettings, corrections: list[CorrectionSettings]
) -> Floats:
    theta = HeldOutTheta(aligned, settings)
    estimates = np.empty((len(corrections), *aligned.gauges.shape), np.float32)
    numbers = np.unique(fold)
    for index, number in enumerate(numbers):
        estimates[:, :, fold == number] = theta.estimate(fold == number, corrections)
        Stage("Cross-validating", index, len(numbers)).report()

    has_radar = aligned.at_gauges.notnull().any("time").values
    unscored = has_radar & np.isnan(estimates).all(axis=(0, 1))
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
