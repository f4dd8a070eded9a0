"""The table of scores: every method on one sample, pooled and station by station."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.stats import scores
from radcop_dask.stats.arrays import Floats, Mask
from radcop_dask.stats.distributions import Distribution, crps, randomised_pit
from radcop_dask.stats.wet import lowest_wet

OBSERVED = "observed"
RAW = "raw"
ALL_STATIONS = "all"
SAMPLES = {"either-wet": np.logical_or, "both-wet": np.logical_and}

_ON_WET_SAMPLE = {
    "rmse": scores.rmse,
    "mae": scores.mae,
    "r": scores.pearson_r,
    "tau": scores.kendall_tau,
    "nse": scores.nash_sutcliffe,
}
_COLUMNS = ["method", "station", "n", *_ON_WET_SAMPLE, "volume_bias", "crps", "coverage_90"]


class Estimate(NamedTuple):
    """What a method gives on `(time, gauge)`: the rain, and its distribution if it has one."""

    rain: Floats
    distribution: Distribution | None = None


class Sample(NamedTuple):
    """Where, on `(time, station)`, all methods have a value, and the wet ones among those pairs."""

    valid: Mask
    wet: Mask


def common_sample(predictions: xr.Dataset, sample: str, threshold: float) -> Sample:
    """Find the pairs that every method is scored on."""
    observed, raw = (predictions[name].values.astype(np.float64) for name in (OBSERVED, RAW))
    valid = predictions.notnull().to_dataarray().all("variable").values
    wet = SAMPLES[sample](observed >= lowest_wet(threshold), raw >= lowest_wet(threshold))
    return Sample(valid, valid & wet)


def judge_distribution(distribution: Distribution, observed: Floats, uniform: Floats) -> Floats:
    """Return each pair's CRPS and randomised PIT."""
    judged = np.full((2, *observed.shape), np.nan, np.float32)
    valid = ~np.isnan(observed + distribution.location)
    # Most pairs are dry and certain to be, and cost nothing.
    plain = valid & (observed == 0) & (distribution.spread == 0) & (distribution.location <= 0)
    judged[0, plain], judged[1, plain] = 0, uniform[plain]
    rest = valid & ~plain
    some = type(distribution)(*(part[rest] for part in distribution))
    judged[:, rest] = (
        crps(some, observed[rest]),
        randomised_pit(some, observed[rest], uniform[rest]),
    )
    return judged


def score_table(predictions: xr.Dataset, judged: xr.Dataset, sample: Sample) -> pd.DataFrame:
    """Score every other variable `(time, station)` against the observed one.

    `judged` holds `<method>_crps` and `<method>_pit` for the methods that give a distribution.
    """
    observed = predictions[OBSERVED].values.astype(np.float64)
    columns: list[tuple[str, slice | int]] = [(ALL_STATIONS, slice(None))]
    columns += [(station, at) for at, station in enumerate(predictions.indexes["station"])]
    rows = []
    for method in predictions.drop_vars(OBSERVED).data_vars:
        estimate = predictions[method].values.astype(np.float64)
        of_distribution = [judged[n].values for n in judged_names(str(method)) if n in judged]
        for station, at in columns:
            wet = sample.wet[:, at]
            row = _row(estimate[:, at], observed[:, at], sample.valid[:, at], wet)
            if of_distribution and wet.any():
                score, pit = (values[:, at][wet] for values in of_distribution)
                row |= {
                    "crps": score.mean(dtype=float),
                    "coverage_90": np.mean(abs(pit - 0.5) <= 0.45),
                }
            rows.append({"method": method, "station": station, **row})
    return pd.DataFrame(rows, columns=_COLUMNS)


def judged_names(method: str) -> tuple[str, str]:
    """Name the variables that hold what `judge_distribution` returns."""
    return f"{method}_crps", f"{method}_pit"


def _row(estimate: Floats, observed: Floats, valid: Mask, wet: Mask) -> dict[str, float]:
    scored = estimate[wet], observed[wet]
    return {
        "n": len(scored[0]),
        **{name: score(*scored) for name, score in _ON_WET_SAMPLE.items()},
        "volume_bias": scores.volume_bias(estimate[valid], observed[valid]),
    }
