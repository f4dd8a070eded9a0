"""Real fields, coarsened and restored: earth mover's distances beside pysteps' RainFARM.

python -m benchmarks.downscaling_skill ../shared/data
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pysteps.downscaling import rainfarm

import radcop_dask as rc
from radcop_dask.stats.arrays import Floats

FACTORS = (2, 4, 8, 16, 32)

_TUNING_CELLS = 800_000
_SLOPES = (None, 2.5, 3.0, 3.5, 4.0, 5.0)  # None has RainFARM estimate it from each map.


def cases(data: Path) -> Iterator[tuple[str, xr.DataArray, xr.DataArray]]:
    """Yield names with fields to train on, and other steps to restore."""
    for name, first in (("rw", "2019-07-15"), ("ry", "2018-07-12T06:00")):
        radar = rc.open_radar(data / "berlin" / f"radolan_{name}_berlin.nc").compute()
        radar = radar.dropna("time", how="all")
        is_later = radar["time"].values >= np.datetime64(first)
        yield f"berlin {name.upper()}", radar[~is_later], radar[is_later]
    folder = data / "formats" / "radolan"
    hours, minutes = (rc.open_radar(f"{folder}/{name}_*/*").compute() for name in ("rw", "ry"))
    yield "national RW", hours[:12], hours[12:]
    yield "national RY", minutes[:4], minutes[8:]
    yield "RADKLIM", hours, rc.open_radar(f"{folder}/raa01-rw2017*").compute()
    day = hours.sum("time", skipna=False).expand_dims(time=hours["time"].values[-1:])
    day = rc.open_radar(day, step="1D", radar_units="mm")
    yield "national SF", day.compute(), rc.open_radar(f"{folder}/raa01-sf*").compute()


def coarsened(fine: xr.DataArray, factor: int) -> xr.DataArray:
    """Average to coarse cells. One with a missing value is missing."""
    return fine.coarsen(y=factor, x=factor, boundary="trim").reduce(np.mean)


def _cells(maps: Floats, factor: int) -> Floats:
    steps, rows, columns = maps.shape
    squares = maps.reshape(steps, rows // factor, factor, columns // factor, factor)
    return squares.swapaxes(2, 3).reshape(steps, rows // factor, columns // factor, -1)


def _distance(real: Floats, made: Floats, factor: int) -> float:
    is_wet = _cells(real, factor).mean(axis=-1) > 0
    first, second = (np.sort(_cells(maps, factor)[is_wet]) for maps in (real, made))
    return float(np.nan_to_num(np.abs(first - second).mean(), nan=np.inf))


def _border_ratio(maps: Floats, factor: int) -> float:
    """Divide the mean step between neighbours across coarse borders by that inside the cells."""
    steps = [np.abs(np.diff(turned, axis=1)) for turned in (maps, maps.swapaxes(1, 2))]
    borders = [np.arange(1, step.shape[1] + 1) % factor == 0 for step in steps]
    across = sum(np.nanmean(step[:, at]) for step, at in zip(steps, borders, strict=True))
    return across / sum(np.nanmean(step[:, ~at]) for step, at in zip(steps, borders, strict=True))


def _rainy(fine: xr.DataArray, factor: int) -> xr.DataArray:
    rows, columns = (size - size % factor for size in fine.shape[1:])
    return fine[(coarsened(fine, factor) > 0).any(["y", "x"]).values, :rows, :columns]


def _rainfarm(real: Floats, factor: int, **options: Any) -> Floats:
    np.random.seed(0)  # noqa: NPY002, since pysteps draws from the global state
    coarse = np.nan_to_num(_cells(real, factor).mean(axis=-1)).astype(float)  # It takes no gaps.
    with warnings.catch_warnings(action="ignore"):
        made = np.array([rainfarm.downscale(depths, factor, **options) for depths in coarse])
    return np.where(np.isnan(real), np.nan, np.nan_to_num(made))


def _finished(made: Floats, real: Floats, factor: int, threshold: float) -> Floats:
    """Dry the drizzle and restore the means, which RainFARM's smoothing does not keep."""
    wanted = _cells(real, factor).mean(axis=-1)
    for least in (0, threshold):
        dried = np.where(made < least, 0, made)
        means = _cells(dried, factor).mean(axis=-1)
        gain = np.divide(wanted, means, out=np.full(means.shape, np.nan), where=means > 0)
        gain = gain.repeat(factor, axis=1).repeat(factor, axis=2)
        made = np.where(np.isnan(gain), made, dried * gain)
    return made


def _tune(training: xr.DataArray, factor: int) -> tuple[dict[str, Any], float]:
    """Return the options and the threshold that do best on the training's maps."""
    maps = _rainy(training, factor).values
    stride = -(-maps.size // _TUNING_CELLS)
    real = maps[min(stride, len(maps)) // 2 :: stride]
    tried = []
    for slope, kernel in itertools.product(_SLOPES, (None, "gaussian", "tophat")):
        options = {"alpha": slope, "kernel_type": kernel}
        made = _rainfarm(real, factor, **options)
        for threshold in (0, real[real > 0].min() / 2):
            distance = _distance(real, _finished(made, real, factor, threshold), factor)
            tried.append((distance, options, threshold))
    return min(tried, key=lambda trial: trial[0])[1:]


def measure(training: xr.DataArray, fine: xr.DataArray, factor: int) -> dict[str, float]:
    """Return one row of the table."""
    state = rc.fit_downscaling(training, factor=factor)
    scores = rc.validate_downscaling(fine, state, lags=[]).iloc[0]
    fine = _rainy(fine, factor)
    coarse, real = coarsened(fine, factor), fine.values
    ours = rc.downscale(coarse, state)["precipitation"].dropna("time", how="all").values
    options, threshold = _tune(training, factor)
    tuned = _finished(_rainfarm(real, factor, **options), real, factor, threshold)
    means, wanted = _cells(ours, factor).mean(axis=-1, dtype=float), coarse.values
    return {
        "cells": scores["n"],
        "field-wide": scores["field_wide"],
        "copula": scores["pooled"],
        "member": _distance(real, ours, factor),
        "RainFARM": _distance(real, _rainfarm(real, factor), factor),
        "tuned": _distance(real, tuned, factor),
        "borders real": _border_ratio(real, factor),
        "borders": _border_ratio(ours, factor),
        "borders tuned": _border_ratio(tuned, factor),
        "mean error": np.abs(means[wanted > 0] / wanted[wanted > 0] - 1).max(),
        "gaps kept": np.array_equal(np.isnan(means), np.isnan(wanted)),
    }


def main() -> None:
    """Print the distances in mm for each case and factor."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--factors", type=int, nargs="+", default=FACTORS)
    arguments = parser.parse_args()
    for name, training, fine in cases(arguments.data):
        rows = {factor: measure(training, fine, factor) for factor in arguments.factors}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(name, axis="columns")
        print(table.to_string(float_format="{:.3g}".format), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
