"""Downscaling's speed beside pysteps' RainFARM, and its memory by steps and members.

python -m benchmarks.downscaling_speed
"""

import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import xarray as xr

import radcop_dask as rc
from benchmarks.measure import peak_mebibytes

SIDE = 896
FACTORS = (2, 4, 8, 16, 32)

_STEPS = 4
_ROUNDS = 3
_MEMORY_FACTOR = 8
_MEMORY_RUNS = ((20, 1), (200, 1), (20, 10))  # Steps and members.


def _coarse(fine: xr.DataArray, factor: int) -> xr.DataArray:
    """Average, and wet every cell, so that nothing can be skipped."""
    return rc.open_radar(fine.coarsen(y=factor, x=factor).mean() + 0.1, radar_units="mm").compute()


def _cpu_seconds(job: Callable[[], object]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def _compare(coarse: xr.DataArray, model: rc.Downscaling, factor: int) -> str:
    from pysteps.downscaling import rainfarm

    jobs = (
        lambda: rc.downscale(coarse, model).compute(),
        # Its fastest setting: a given slope, and no smoothing.
        lambda: [rainfarm.downscale(depths, factor, alpha=3.5) for depths in coarse.values],
    )
    rounds = [[_cpu_seconds(job) for job in jobs] for _ in range(_ROUNDS)]
    ours, theirs = (_STEPS * SIDE**2 / statistics.median(s) / 1e6 for s in np.transpose(rounds))
    return (
        f"{ours:.1f} million cells a CPU second, RainFARM {theirs:.1f}: {ours / theirs:.1f} times"
    )


def _peak(folder: Path, steps: int, members: int) -> float:
    """Write an ensemble, and return the most memory that this process has held."""
    one = rc.open_radar(folder / "coarse.zarr")[0].drop_vars("time")
    stamps = np.datetime64("2020-01-01", "ns") + np.arange(steps) * np.timedelta64(1, "h")
    coarse, model = one.expand_dims(time=stamps), rc.Downscaling.open(folder / "model.zarr")
    with dask.config.set(scheduler="synchronous"):
        rc.write(rc.downscale(coarse, model, members=members), folder / f"{steps}-{members}.zarr")
    return peak_mebibytes()


def main() -> None:
    """Time whole calls on one thread, and measure each peak in a process of its own."""
    training = rc.synthetic_archive(shape=(128, 128), steps=400).truth.compute()
    fine = rc.synthetic_archive(shape=(SIDE, SIDE), steps=_STEPS).truth.compute()
    with dask.config.set(scheduler="synchronous"), tempfile.TemporaryDirectory() as name:
        for factor in FACTORS:
            coarse, model = _coarse(fine, factor), rc.fit_downscaling(training, factor=factor)
            print(f"factor {factor}: {_compare(coarse, model, factor)}", flush=True)
            if factor == _MEMORY_FACTOR:
                rc.write(coarse, Path(name) / "coarse.zarr")
                model.save(Path(name) / "model.zarr")
        for steps, members in _MEMORY_RUNS:
            # A forked child would inherit this process's peak.
            with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
                peak = pool.submit(_peak, Path(name), steps, members).result()
            print(f"{steps} steps, {members} members: {peak:.0f} MiB", flush=True)


if __name__ == "__main__":
    main()
