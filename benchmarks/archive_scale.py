"""How fit and correct scale with steps, cells and workers, on workers limited to 2 GiB.

The largest cube has 900 x 900 cells and 7,800 steps, 25 GB, and is stored one map per chunk.
Every cube repeats 780 synthetic hours, since making rain takes as long as correcting it.
"""

import argparse
import collections
import math
import multiprocessing
import shutil
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from distributed import Client, Scheduler, SchedulerPlugin, Worker
from zarr.codecs import ZstdCodec

import radcop_dask as rc
from benchmarks.measure import peak_mebibytes
from radcop_dask.engine.cluster import connect

MEMORY_LIMIT = "2GiB"
DISTINCT_STEPS = 780
CELLS_A_GAUGE = 810
JOBS = ("fit", "correct")
NATIONAL_VALUES = 900 * 900 * 175_320


class Cube(NamedTuple):
    """A synthetic archive of one size, in a folder."""

    side: int
    steps: int
    folder: Path

    def make(self) -> None:
        """Write the radar and the gauges, unless they are there."""
        if (self.folder / "gauges.nc").exists():
            return
        shape, stations = (self.side, self.side), max(self.side**2 // CELLS_A_GAUGE, 32)
        block = (max(1, 2**23 // self.side**2), *shape)
        distinct = min(self.steps, DISTINCT_STEPS)
        archive = rc.synthetic_archive(shape=shape, steps=distinct, stations=stations, chunks=block)
        repeated = np.arange(self.steps) % distinct
        times = pd.date_range(archive.radar["time"].values[0], periods=self.steps, freq="h")
        store, radar = self.folder / "radar.zarr", archive.radar.to_dataset()
        stored = {"precipitation": {"chunks": (1, *shape), "compressors": [ZstdCodec(level=1)]}}
        whole = radar.reindex(time=times)
        whole.to_zarr(
            store, mode="w", encoding=stored, consolidated=False, compute=False, safe_chunks=False
        )
        maps = zarr.open_array(store / "precipitation").with_config({"write_empty_chunks": True})
        da.store(radar["precipitation"].data, maps, regions=(slice(distinct),), lock=False)
        chunks = store / "precipitation" / "c"
        for step in range(distinct, self.steps):
            shutil.copytree(chunks / str(repeated[step]), chunks / str(step))
        archive.gauges[repeated].assign_coords(time=times).to_netcdf(self.folder / "gauges.nc")

    def as_series(self) -> "Cube":
        """Return the same archive with a tile's whole record in each chunk."""
        other = self._replace(folder=self.folder.with_name(f"{self.folder.name}-series"))
        if not (other.folder / "gauges.nc").exists():
            radar, side = rc.open_radar(self.folder / "radar.zarr"), math.isqrt(2**23 // self.steps)
            series = radar.compute().chunk(time=-1, y=side, x=side)
            rc.write(series, other.folder / "radar.zarr", overwrite=True)
            shutil.copy(self.folder / "gauges.nc", other.folder)
        return other

    def run(self, job: str) -> None:
        """Fit, or correct with the conditional method, from store to store."""
        radar = rc.open_radar(self.folder / "radar.zarr")
        gauges, model = rc.open_gauges(self.folder / "gauges.nc"), self.folder / "model.zarr"
        if job == "fit":
            rc.fit(radar, gauges, store=model)
        else:
            corrected = rc.correct(radar, rc.Model.open(model), gauges=gauges)
            rc.write(corrected, self.folder / "corrected.zarr")

    def remove_output(self, job: str) -> None:
        """Make room for a job."""
        name = "model.zarr" if job == "fit" else "corrected.zarr"
        shutil.rmtree(self.folder / name, ignore_errors=True)


class Measured(NamedTuple):
    """Peaks are in MiB. `reads` counts the input chunks by how often they were opened."""

    seconds: float
    cpu_seconds: float
    worker_peak: float
    client_peak: float
    most_tasks: int
    restarts: int
    reads: dict[int, int]

    @property
    def peak(self) -> float:
        """That of the largest process."""
        return max(self.worker_peak, self.client_peak)


class Load(SchedulerPlugin):
    """Notes the most tasks that the scheduler held, and the workers that it lost."""

    def __init__(self) -> None:
        self.most_tasks = self.lost = 0

    def update_graph(self, scheduler: Scheduler, **_: Any) -> None:
        self.most_tasks = max(self.most_tasks, len(scheduler.tasks))

    def remove_worker(self, *_: Any, **__: Any) -> None:
        self.lost += 1


def count_reads(chunks: str, dask_worker: Worker) -> None:
    """Have a worker count how often it opens each file below `chunks`."""
    opened = dask_worker.opened = collections.Counter()

    def hear(event: str, details: tuple[Any, ...]) -> None:
        if event == "open" and str(details[0]).startswith(chunks):
            opened[str(details[0])] += 1

    sys.addaudithook(hear)


def clocks(client: Client) -> np.ndarray:
    """Return the wall clock, and the CPU time of this process and the workers."""
    busy = time.process_time() + sum(client.run(time.process_time).values())
    return np.array([time.perf_counter(), busy])


def measure(cube: Cube, job: str, workers: int, small: Cube) -> Measured:
    """Time one job on a new cluster, whose workers have loaded their kernels on a small cube."""
    warnings.simplefilter("ignore", rc.RadcopWarning)
    with connect(None, workers, MEMORY_LIMIT) as client:
        for each in (small, cube):
            each.remove_output(job)
        small.run(job)
        client.run(count_reads, str((cube.folder / "radar.zarr" / "precipitation" / "c").resolve()))
        client.cluster.scheduler.add_plugin(load := Load())
        start = clocks(client)
        cube.run(job)
        seconds = (clocks(client) - start).round(1).tolist()
        opened = client.run(lambda dask_worker: getattr(dask_worker, "opened", {})).values()
        reads = collections.Counter(
            sum(map(collections.Counter, opened), collections.Counter()).values()
        )
        peaks = max(client.run(peak_mebibytes).values()), peak_mebibytes()
        return Measured(*seconds, *peaks, load.most_tasks, load.lost, dict(sorted(reads.items())))


def in_new_process(function: Any, *arguments: Any) -> Any:
    """Keep one job's peak memory out of the next one's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def make(*cubes: Cube) -> None:
    """Write all inputs."""
    for cube in cubes:
        cube.make()


def report(folder: Path, side: int, steps: int) -> None:
    """Run the largest cube, and those with a tenth of its steps and of its cells."""
    sizes = (side, steps), (side, steps // 10), (round(side / 10**0.5), steps), (64, 600)
    whole, short, narrow, small = (Cube(*size, folder / "{}x{}".format(*size)) for size in sizes)
    in_new_process(make, whole, short, narrow, small)
    # A host's speed drifts, so the runs with two workers stand on both sides of that with one.
    runs = {"tenth of the cells": (narrow, 2), "the same, one worker": (narrow, 1)}
    runs |= {
        "two workers again": (narrow, 2),
        "whole": (whole, 2),
        "tenth of the steps": (short, 2),
    }
    found: dict[str, dict[str, Measured]] = {job: {} for job in JOBS}
    for name, (cube, workers) in runs.items():
        for job in JOBS:
            found[job][name] = result = in_new_process(measure, cube, job, workers, small)
            print(f"{job}, {name} ({cube.side} x {cube.side} x {cube.steps}): {result}", flush=True)
    size = xr.open_zarr(whole.folder / "radar.zarr", consolidated=False)["precipitation"]
    print(f"\nthe whole cube: {size.nbytes / 1e9:.1f} GB in chunks of {size.encoding['chunks']}")
    for job, (first, alone, by_cells, largest, by_steps) in ((j, found[j].values()) for j in JOBS):
        for what, tenth in (("steps", by_steps), ("cells", by_cells)):
            print(
                f"{job}, ten times the {what}: {largest.seconds / tenth.seconds:.1f} times the "
                f"time, {largest.worker_peak / tenth.worker_peak:.2f} times a worker's peak, "
                f"{largest.client_peak / tenth.client_peak:.2f} times the client's, "
                f"{largest.peak / tenth.peak:.2f} times the largest process's"
            )
        gain = 2 * alone.seconds / (first.seconds + by_cells.seconds)
        print(f"{job}, two workers: {gain:.2f} times as fast as one")
        hours = 2 * largest.seconds / 3600 * NATIONAL_VALUES / size.size
        print(f"{job}, 20 years of 900 x 900 at this rate: {hours:.1f} core-hours", flush=True)
    series = in_new_process(short.as_series)
    for job in JOBS:
        result = in_new_process(measure, series, job, 2, small)
        print(f"{job}, tenth of the steps, stored as series: {result}", flush=True)


def main() -> None:
    """Run in a temporary folder, or in one that keeps the inputs for the next run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=900)
    parser.add_argument("--steps", type=int, default=7800)
    parser.add_argument("--folder", type=Path, help="needs about 15 GB")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        report(options.folder or Path(temporary), options.side, options.steps)


if __name__ == "__main__":
    main()
