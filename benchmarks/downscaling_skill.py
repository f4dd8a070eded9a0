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
from radcop_dask.io.steps import step_numbers
from radcop_dask.methods.downscaling.scales import coarsen
from radcop_dask.methods.downscaling.validation import between_samples, sorted_values
from radcop_dask.numerics.arrays import Floats

FACTORS = (2, 4, 8, 16, 32)

_TUNING_CELLS = 400_000
_USUAL_SLOPE = 3.5
_SLOPES = (None, 3.0, 4.0, 5.0)  # None has RainFARM estimate it from each map.


def berlin(data: Path) -> Iterator[tuple[str, xr.DataArray, xr.DataArray]]:
    """Yield names with the earlier and the later wet steps."""
    for name, first in (("rw", "2019-07-15"), ("ry", "2018-07-12T06:00")):
        radar = rc.open_radar(data / "berlin" / f"radolan_{name}_berlin.nc").compute()
        is_later = radar["time"].values >= np.datetime64(first)
        is_wet = (radar > 0).any(["y", "x"]).values
        yield f"berlin {name.upper()}", radar[is_wet & ~is_later], radar[is_wet & is_later]


def cases(data: Path) -> Iterator[tuple[str, xr.DataArray, xr.DataArray]]:
    """Yield names with fields to train on, and other steps to restore."""
    for name, training, later in berlin(data):
        yield name, training, later[step_numbers(later) % 6 < 2]  # A third, to save time.
    folder = data / "formats" / "radolan"
    hours, minutes = (rc.open_radar(f"{folder}/{name}_*/*").compute() for name in ("rw", "ry"))
    yield "national RW", hours[:12], hours[[12, 14, 17, 20]]
    yield "national RY", minutes[:4], minutes[10:]
    yield "RADKLIM", hours, rc.open_radar(f"{folder}/raa01-rw2017*").compute()
    day = hours.sum("time", skipna=False).expand_dims(time=hours["time"].values[-1:])
    day = rc.open_radar(day, step="1D", radar_units="mm")
    yield "national SF", day.compute(), rc.open_radar(f"{folder}/raa01-sf*").compute()


def coarsened(fine: xr.DataArray, factor: int) -> xr.DataArray:
    """Average to coarse cells. One with a missing value is missing."""
    return fine.coarsen(y=factor, x=factor, boundary="trim").reduce(np.mean)


def _distance(real: Floats, made: Floats, factor: int) -> float:
    is_wet = coarsen(real, factor) > 0
    return float(between_samples(*(sorted_values(m, factor, is_wet) for m in (real, made))).mean())


def _border_ratio(maps: Floats, factor: int) -> float:
    """Divide the mean step between neighbours across coarse borders by that inside the cells."""
    steps = [np.abs(np.diff(turned, axis=1)) for turned in (maps, maps.swapaxes(1, 2))]
    borders = [np.arange(1, step.shape[1] + 1) % factor == 0 for step in steps]
    across = sum(np.nanmean(step[:, at]) for step, at in zip(steps, borders, strict=True))
    return across / sum(np.nanmean(step[:, ~at]) for step, at in zip(steps, borders, strict=True))


def _rainy(fine: xr.DataArray, factor: int) -> xr.DataArray:
    rows, columns = (size - size % factor for size in fine.shape[1:])
    return fine[
        (coarsen(fine.values[:, :rows, :columns], factor) > 0).any(axis=(1, 2)), :rows, :columns
    ]


def _rainfarm(real: Floats, factor: int, **options: Any) -> Floats:
    np.random.seed(0)  # noqa: NPY002, since pysteps draws from the global state
    coarse = np.nan_to_num(coarsen(real, factor))  # It takes no gaps.
    with warnings.catch_warnings(action="ignore"):
        made = np.array([_one_map(depths, factor, options) for depths in coarse])
    return np.where(np.isnan(real), np.nan, np.nan_to_num(made))


def _one_map(depths: Floats, factor: int, options: dict[str, Any]) -> Floats:
    try:
        return rainfarm.downscale(depths, factor, **options)
    except TypeError:  # The map is too small to estimate a slope from.
        return rainfarm.downscale(depths, factor, **options | {"alpha": _USUAL_SLOPE})


def _mended(made: Floats, real: Floats, factor: int) -> Floats:
    """Dry the drizzle and restore the means, which RainFARM's smoothing does not keep."""
    wanted = coarsen(real, factor)
    for least in (0, real[real > 0].min() / 2):
        dried = np.where(made < least, 0, made)
        means = coarsen(dried, factor)
        gain = np.divide(wanted, means, out=np.full(means.shape, np.nan), where=means > 0)
        gain = gain.repeat(factor, axis=1).repeat(factor, axis=2)
        made = np.where(np.isnan(gain), made, dried * gain)
    return made


def _tune(training: xr.DataArray, factor: int) -> dict[str, dict[str, Any]]:
    """Return the options that do best on the training's maps, as they are and when mended."""
    maps = _rainy(training, factor).values
    stride = -(-maps.size // _TUNING_CELLS)
    real = maps[min(stride, len(maps)) // 2 :: stride]
    tried: dict[str, list[tuple[float, dict[str, Any]]]] = {"tuned": [], "mended": []}
    for slope, kernel in itertools.product(_SLOPES, (None, "gaussian")):
        options = {"alpha": slope, "kernel_type": kernel}
        made = _rainfarm(real, factor, **options)
        tried["tuned"].append((_distance(real, made, factor), options))
        tried["mended"].append((_distance(real, _mended(made, real, factor), factor), options))
    return {name: min(trials, key=lambda trial: trial[0])[1] for name, trials in tried.items()}


def measure(training: xr.DataArray, fine: xr.DataArray, factor: int) -> dict[str, float]:
    """Return one row of the table."""
    model = rc.fit_downscaling(training, factor=factor)
    scores = rc.validate_downscaling(fine, model, lags=[]).iloc[0]
    fine = _rainy(fine, factor)
    coarse, real = coarsened(fine, factor), fine.values
    ours = rc.downscale(coarse, model)["precipitation"].dropna("time", how="all").values
    options = _tune(training, factor)
    tuned = _rainfarm(real, factor, **options["tuned"])
    mended = _mended(_rainfarm(real, factor, **options["mended"]), real, factor)
    means, wanted = coarsen(ours, factor), coarse.values
    return {
        "cells": scores["n"],
        "field-wide": scores["field_wide"],
        "copula": scores["pooled"],
        "member": _distance(real, ours, factor),
        "RainFARM": _distance(real, _rainfarm(real, factor), factor),
        "tuned": _distance(real, tuned, factor),
        "mended": _distance(real, mended, factor),
        "borders real": _border_ratio(real, factor),
        "borders": _border_ratio(ours, factor),
        "borders mended": _border_ratio(mended, factor),
        "mean error": np.abs(means[wanted > 0] / wanted[wanted > 0] - 1).max(),
        "gaps kept": np.array_equal(np.isnan(means), np.isnan(wanted)),
    }


def main() -> None:
    """Print the distances in mm for each case and factor."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--factors", type=int, nargs="+", default=FACTORS)
    parser.add_argument("--cases", nargs="+", help="Parts of names, such as berlin; else all.")
    arguments = parser.parse_args()
    for name, training, fine in cases(arguments.data):
        if arguments.cases and not any(part in name for part in arguments.cases):
            continue
        rows = {factor: measure(training, fine, factor) for factor in arguments.factors}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(name, axis="columns")
        print(table.to_string(float_format="{:.3g}".format), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
