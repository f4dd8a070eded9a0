"""HIRAIN at held-out gauges, and its lorelograms beside the radar's.

python -m benchmarks.hirain_accuracy ../shared/data [germany-hour] [valparaiso]
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import radcop_dask as rc
from benchmarks import cases
from radcop_dask.methods.hirain.settings import FitFlag
from radcop_dask.numerics.wet import lowest_wet

WET = 0.1
FOLDS = 5
SHOWN = ["n", "brier_skill", "ensemble_brier_skill", "frequency_bias", "pod", "far", "ets"]


def germany_hour(folder: Path) -> None:
    """Train on every ninth gauge, and score on the others and against the radar."""
    radar, gauges = cases.germany_hour(folder)
    is_training = np.arange(gauges.sizes["station"]) % 9 == 0
    training, others = gauges.isel(station=is_training), gauges.isel(station=~is_training)
    fraction = float((training >= lowest_wet(WET)).sum() / training.count())
    print(f"{int(training.count())} gauges train, and {fraction:.3f} of them are wet")
    rows, lorelograms = {}, {}
    runs: dict[str, dict[str, Any]] = {
        "THR": {},
        "BNS": {"occurrence": "bns"},
        "THR, estimated priors": {"priors": "lorelogram"},
    }
    for name, options in runs.items():
        cube = rc.hirain(training, radar, thresholds=[WET], member_probability=True, **options)
        cube = cube.compute()
        held_out = rc.skill(cube, gauges=others, climatology=fraction).isel(threshold=0)
        on_grid = rc.skill(cube, truth=radar).isel(threshold=0)
        rows[name] = {key: float(held_out[key]) for key in [*SHOWN, "best_cut"]}
        rows[name] |= {"fss_21": float(on_grid["fss"][-1]), "range": cube["range"].item()}
        lorelograms["radar"] = on_grid["observed_lorelogram"].to_series()
        lorelograms[name] = on_grid["lorelogram"].to_series()
    print(pd.DataFrame(rows).T.round(3).to_string())
    print(pd.DataFrame(lorelograms).rename(index=lambda km: round(km, 1)).round(2).to_string())


def valparaiso(folder: Path) -> None:
    """Hold out each fold of the gauges, with and without the satellite's rain."""
    satellite, gauges = cases.valparaiso(folder)
    elevation = folder / "ValparaisoDEM5km.tif"
    runs: dict[str, dict[str, Any]] = {
        "no covariate": {},
        "satellite": {"covariate": satellite},
        "elevation": {"covariate": elevation},
        "both": {"covariate": [satellite, elevation]},
        "no covariate, estimated priors": {"priors": "lorelogram"},
        "satellite, estimated priors": {"covariate": satellite, "priors": "lorelogram"},
    }
    fold = np.arange(gauges.sizes["station"]) % FOLDS
    rows = {}
    for name, options in runs.items():
        sums, flags = 0, []
        for number in range(FOLDS):
            training, others = (
                gauges.isel(station=fold != number),
                gauges.isel(station=fold == number),
            )
            cube = rc.hirain(
                training, elevation, thresholds=[WET, 5], members=1, **options
            ).compute()
            flags.append(cube["fit_flag"].where(cube["range"].notnull()).values.ravel())
            sums += _squared_errors(cube, training, others)
        fitted = np.concatenate(flags)
        fitted = fitted[np.isfinite(fitted)].astype(int)
        for threshold, (cases_, model, seasonal, daily) in zip(
            cube["threshold"].values, sums, strict=True
        ):
            rows[threshold, name] = {
                "n": cases_,
                "brier_score": model / cases_,
                "skill over the record's wet fraction": 1 - model / seasonal,
                "over the day's": 1 - model / daily,
                "chains": len(fitted),
                "failed": np.mean(fitted & FitFlag.NOT_CONVERGED > 0),
            }
    print(pd.DataFrame(rows).T.sort_index(level=0, sort_remaining=False).round(4).to_string())


def _squared_errors(cube: xr.Dataset, training: xr.DataArray, others: xr.DataArray) -> np.ndarray:
    """Per threshold: the cases, and the errors of the cube and of the training wet fractions."""
    scores, sums = rc.skill(cube, gauges=others), []
    is_scored = others.notnull() & cube["probability"][0].notnull().any(["y", "x"])
    for score in (scores.sel(threshold=value) for value in scores["threshold"].values):
        wet, seen = (
            (part >= lowest_wet(float(score["threshold"]))).where(part.notnull())
            for part in (training, others)
        )
        plain = [
            ((p - seen) ** 2).where(is_scored).sum() for p in (wet.mean(), wet.mean("station"))
        ]
        sums.append([score["n"], score["n"] * score["brier_score"], *plain])
    return np.array(sums, float)


if __name__ == "__main__":
    BENCHMARKS = {"germany-hour": germany_hour, "valparaiso": valparaiso}
    for case in sys.argv[2:] or BENCHMARKS:
        BENCHMARKS[case](Path(sys.argv[1]) / case)
