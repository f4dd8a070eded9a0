"""The table of scores: every method on one sample, pooled and station by station."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.stats import scores
from radcop_dask.stats.arrays import Floats, Mask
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


def score_table(predictions: xr.Dataset, sample: Sample) -> pd.DataFrame:
    """Score every other variable `(time, station)` against the observed one."""
    observed = predictions[OBSERVED].values.astype(np.float64)
    columns: list[tuple[str, slice | int]] = [(ALL_STATIONS, slice(None))]
    columns += [(station, at) for at, station in enumerate(predictions.indexes["station"])]
    rows = []
    for method in predictions.drop_vars(OBSERVED).data_vars:
        estimate = predictions[method].values.astype(np.float64)
        for station, at in columns:
            row = _row(estimate[:, at], observed[:, at], sample.valid[:, at], sample.wet[:, at])
            rows.append({"method": method, "station": station, **row})
    return pd.DataFrame(rows)


def _row(estimate: Floats, observed: Floats, valid: Mask, wet: Mask) -> dict[str, float]:
    scored = estimate[wet], observed[wet]
    return {
        "n": len(scored[0]),
        **{name: score(*scored) for name, score in _ON_WET_SAMPLE.items()},
        "volume_bias": scores.volume_bias(estimate[valid], observed[valid]),
    }
