"""Holding gauges out, fold by fold."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import xarray as xr

from radcop_dask.engine.threads import side_by_side
from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.methods.options import check_count
from radcop_dask.prepare.alignment import Aligned
from radcop_dask.stats.arrays import Floats, Integers, Mask
from radcop_dask.verify.scoring import ALL_STATIONS, Estimate, judge_distribution, judged_names

LEAVE_ONE_OUT = "loo"
# A fold holds about so many arrays of the gauges' size.
_RECORDS_A_FOLD = 16

Result = TypeVar("Result")

# From the held-out gauges to each method's estimate in their cells.
Estimator = Callable[[Mask], dict[str, Estimate]]


def assign_folds(gauges: xr.DataArray, folds: int | str) -> xr.DataArray:
    """Return each station's fold: its position modulo their number."""
    stations = gauges.indexes["station"]
    if ALL_STATIONS in stations:
        raise RadcopError(f"the id {ALL_STATIONS!r} names the pooled scores; rename that station")
    if folds != LEAVE_ONE_OUT:
        check_count("folds", folds, 2)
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
    """Return each method's rain on `(time, station)`, and how well its distribution did.

    `record` is all that a fold reads of the gauges.
    """
    observed, has_radar = scored.gauges.values, scored.at_gauges.notnull().any("time").values
    if not has_radar.any():
        raise RadcopError("the radar has no value at any gauge; validate on another period or area")
    uniform = np.random.default_rng(seed).random(observed.shape, np.float32)
    estimates: dict[str, Floats] = {name: np.full_like(observed, np.nan) for name in methods}
    judged: dict[str, Floats] = {}

    def of_fold(at: Mask) -> dict[str, Floats]:
        found = {}
        for name, (rain, distribution) in estimator(at).items():
            found[name] = rain
            if distribution is not None:
                scores = judge_distribution(distribution, observed[:, at], uniform[:, at])
                found |= zip(judged_names(name), scores, strict=True)
        return found

    for at, found in each_fold("Cross-validating", of_fold, fold, record):
        for name, values in found.items():
            if name not in estimates and name not in judged:
                judged[name] = np.full_like(observed, np.nan)
            (estimates | judged)[name][:, at] = values
    _report_unscored(estimates, has_radar)
    return estimates, judged


def each_fold(
    stage: str, work: Callable[[Mask], Result], fold: Integers, record: xr.DataArray
) -> Iterator[tuple[Mask, Result]]:
    """Yield the gauges that each fold holds out, and what comes of it."""
    held_out = [fold == number for number in np.unique(fold)]
    results = side_by_side(stage, work, held_out, _RECORDS_A_FOLD * record.nbytes)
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
            f"{unscored.sum()} gauges are not scored: their cells are blind, or too few wet pairs "
            "are left without them"
        )
        warnings.warn(message, RadcopWarning, stacklevel=4)
