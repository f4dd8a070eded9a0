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
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from distributed import Client, Scheduler, SchedulerPlugin, Worker
from zarr.codecs import ZstdCodec

import radcop_dask as rc
from benchmarks.measure import peak_mebibytes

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
    with rc.connect(workers=workers, memory_limit=MEMORY_LIMIT) as client:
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


def one_round(job: str, whole: Cube, short: Cube, narrow: Cube, small: Cube) -> dict[str, float]:
    """Run a job on each cube, and return the ratios."""

    def run(cube: Cube, workers: int = 2) -> Measured:
        result = in_new_process(measure, cube, job, workers, small)
        print(f"{job}, {cube.folder.name}, {workers} workers: {result}", flush=True)
        return result

    # A host's speed drifts, so what is compared runs side by side.
    first, alone, by_cells = run(narrow), run(narrow, 1), run(narrow)
    largest, by_steps = run(whole), run(short)
    ratios = {
        "one worker's time over two's": 2 * alone.seconds / (first.seconds + by_cells.seconds)
    }
    for what, tenth in (("steps", by_steps), ("cells", by_cells)):
        for name in ("seconds", "peak", "worker_peak", "client_peak"):
            ratios[f"ten times the {what}, {name}"] = getattr(largest, name) / getattr(tenth, name)
    hours = 2 * largest.seconds / 3600 * NATIONAL_VALUES / (whole.side**2 * whole.steps)
    return ratios | {"core-hours for 20 years of 900 x 900": hours}


def report(folder: Path, side: int, steps: int, jobs: Sequence[str], repeats: int) -> None:
    """Run the largest cube, and those with a tenth of its steps and of its cells."""
    sizes = (side, steps), (side, steps // 10), (round(side / 10**0.5), steps), (64, 600)
    cubes = [Cube(*size, folder / "{}x{}".format(*size)) for size in sizes]
    in_new_process(make, *cubes)
    print(f"the largest cube has {4 * side**2 * steps / 1e9:.1f} GB")
    for job in jobs:
        rounds = pd.DataFrame([one_round(job, *cubes) for _ in range(repeats)]).T
        print(f"\n{job}\n{rounds.assign(median=rounds.median(axis=1)).round(2)}\n", flush=True)
    series = in_new_process(cubes[1].as_series)
    for job in jobs:
        print(f"{job}, {series.folder.name}: {in_new_process(measure, series, job, 2, cubes[-1])}")


def main() -> None:
    """Run in a temporary folder, or in one that keeps the inputs for the next run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=900)
    parser.add_argument("--steps", type=int, default=7800)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS, help="correct needs a fit")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="needs about 15 GB")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        report(folder, options.side, options.steps, options.jobs, options.repeats)


if __name__ == "__main__":
    main()
