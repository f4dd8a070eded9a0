"""The time to plan 20 years of 900 x 900 fields with 1,000 gauges, and the size of its batches.

The radar is a store with metadata and no chunks: planning reads none. The model is fitted on a few
steps, which gives it the same grid and gauges.
"""

import pickle
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import radcop_dask as rc
from benchmarks.measure import peak_mebibytes
from radcop_dask.engine.batches import with_culled_graph
from radcop_dask.engine.budget import MIB, Workers, assuming

SHAPE, STATIONS, STEPS, FITTED_STEPS = (900, 900), 1000, 175_320, 120
CLUSTER = Workers(processes=64, threads_each=1, memory=2048 * MIB)


@contextmanager
def timed(what: str) -> Iterator[None]:
    """Print the seconds that a block takes."""
    start = time.perf_counter()
    yield
    print(f"{what}: {time.perf_counter() - start:.1f} s", flush=True)


def make_inputs(folder: Path) -> xr.DataArray:
    """Write the model and the empty radar, and return gauges that repeat the fitted steps."""
    short = rc.synthetic_archive(shape=SHAPE, steps=FITTED_STEPS, stations=STATIONS)
    rc.fit(short.radar, short.gauges, neighbours=4, min_pairs=5, store=folder / "model.zarr")
    times = pd.date_range("2005-01-01 01:00", periods=STEPS, freq="h")
    coords = {**short.radar.drop_vars("time").coords, "time": times}
    values = da.zeros((STEPS, *SHAPE), dtype=np.float32, chunks=(1, *SHAPE))
    radar = xr.DataArray(values, coords, short.radar.dims, "precipitation", {"units": "mm"})
    radar.to_zarr(folder / "radar.zarr", compute=False, consolidated=False)
    gauges = short.gauges.isel(time=np.arange(STEPS) % FITTED_STEPS).assign_coords(time=times)
    return rc.open_gauges(gauges)


def main() -> None:
    """Plan for 64 workers of 2 GiB, without starting any."""
    warnings.simplefilter("ignore", rc.RadcopWarning)
    with tempfile.TemporaryDirectory() as temporary:
        gauges = make_inputs(folder := Path(temporary))
        with assuming(CLUSTER):
            with timed("opening the radar"):
                radar = rc.open_radar(folder / "radar.zarr")
            with timed("planning the fit"):
                print(rc.estimate_fit(radar, gauges))
            model = rc.Model.open(folder / "model.zarr")
            for qc in (False, True):
                with timed(f"building the correction, qc={qc}"):
                    corrected = rc.correct(radar, model, gauges=gauges, qc=qc)
            with timed("planning its writing"):
                print(plan := rc.estimate_write(corrected))
            with timed("cutting one batch's graph from it"):
                batch = corrected.isel(time=slice(STEPS // plan.batches))
                graph = dict(
                    with_culled_graph([variable.data for variable in batch.values()])[0].dask
                )
            print(f"a batch: {len(graph):,} tasks, {len(pickle.dumps(graph)) / MIB:.0f} MiB")
    print(f"peak memory of this process: {peak_mebibytes():.0f} MiB")


if __name__ == "__main__":
    main()
