"""The commands on a month of national radar, each as a whole process beside its reference.

The radar is one real day of RADOLAN RW, repeated under new stamps. The reference is a plain copy of
the ingested cube or, for the append of one hour, the import of the libraries.
"""

import argparse
import gzip
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
from pyproj import Transformer

import radcop_dask as rc

DAY = "formats/radolan/rw_2018-07-12"
FIRST_END = pd.Timestamp("2018-07-01 00:50")
STATIONS, MISSING_SHARE, NOISE = 1000, 0.02, 0.4

GAUGES = "--gauges gauges.csv --stations stations.csv"
CORRECT = f"--model model.zarr {GAUGES}"
COPY = "import xarray; xarray.open_zarr('radar.zarr').to_zarr('out')"
IMPORT = "import dask.array, numba, rioxarray, xarray, zarr"


class Command(NamedTuple):
    """The arguments of `radcop`, its reference, and a store that it finds in place of `out`."""

    arguments: str
    reference: str = COPY
    existing: str | None = None


COMMANDS = {
    "ingest": Command("ingest files/*.gz -o out"),
    "correct": Command(f"correct radar.zarr {CORRECT} -o out"),
    "matched": Command(f"correct radar.zarr {CORRECT} --estimator matched -o out"),
    "output-step": Command(f"correct radar-5min.zarr {CORRECT} --output-step 5min -o out"),
    "fit": Command(f"fit radar.zarr {GAUGES} -o out"),
    "run": Command(f"run radar.zarr {GAUGES} -o out"),
    "append": Command(f"correct next/*.gz {CORRECT} --append -o out", IMPORT, "corrected.zarr"),
}


class Seconds(NamedTuple):
    """What a process and its children took."""

    wall: float
    processor: float


def write_files(day: Path, folder: Path, steps: int) -> None:
    """Write so many hourly files into `files`, and the hour after them into `next`."""
    maps = [gzip.decompress(file.read_bytes()) for file in sorted(day.iterdir())]
    for step, end in enumerate(pd.date_range(FIRST_END, periods=steps + 1, freq="h")):
        old = maps[step % len(maps)]
        restamped = old[:2] + f"{end:%d%H%M}10000{end:%m%y}".encode() + old[17:]
        target = folder / ("files" if step < steps else "next")
        target.mkdir(exist_ok=True)
        name = f"raa01-rw_10000-{end:%y%m%d%H%M}-dwd---bin.gz"
        (target / name).write_bytes(gzip.compress(restamped, 6, mtime=0))


def write_gauges(day: Path, folder: Path, steps: int) -> None:
    """Make gauges from the radar in random cells that it covers all day."""
    radar, random = rc.open_radar(day).load(), np.random.default_rng(0)
    covered = np.argwhere(radar.notnull().all("time").values)
    row, column = random.choice(covered, STATIONS, replace=False).T
    rain = radar.values[:, row, column][np.arange(steps + 1) % len(radar)]
    rain = np.round(rain * random.lognormal(0, NOISE, rain.shape), 1)
    rain[random.random(rain.shape) < MISSING_SHARE] = np.nan
    ids = pd.Index([f"G{number:04}" for number in range(STATIONS)], name="station")
    ends = pd.date_range(FIRST_END, periods=steps + 1, freq="h", name="time")
    pd.DataFrame(rain, ends, ids).to_csv(folder / "gauges.csv")
    to_degrees = Transformer.from_crs(radar.rio.crs, 4326, always_xy=True)
    lon, lat = to_degrees.transform(radar["x"].values[column], radar["y"].values[row])
    pd.DataFrame({"lon": lon, "lat": lat}, ids).to_csv(folder / "stations.csv")


def write_fine_radar(folder: Path) -> None:
    """Write as many maps at 5 minutes, in which each hour's rain moves east cell by cell."""
    radar = rc.open_radar(folder / "radar.zarr")
    hours = radar.data[: len(radar) // 12]
    moved = da.stack([da.roll(hours, shift, axis=2) / 12 for shift in range(-6, 6)], axis=1)
    values = moved.reshape(-1, *radar.shape[1:]).rechunk(radar.data.chunksize)
    ends = pd.date_range(FIRST_END - pd.Timedelta("55min"), periods=len(values), freq="5min")
    fine = radar[: len(values)].copy(data=values).assign_coords(time=ends)
    rc.ingest(fine, folder / "radar-5min.zarr")


def prepare(data: Path, folder: Path, steps: int) -> None:
    """Make what is missing of the inputs. This also compiles the kernels."""
    folder.mkdir(exist_ok=True)
    if not (folder / "stations.csv").exists():
        write_files(data / DAY, folder, steps)
        write_gauges(data / DAY, folder, steps)
    for name, store in ("ingest", "radar"), ("fit", "model"), ("correct", "corrected"):
        if not (folder / f"{store}.zarr").exists():
            time_command(COMMANDS[name], folder)
            (folder / "out").rename(folder / f"{store}.zarr")
    if not (folder / "radar-5min.zarr").exists():
        write_fine_radar(folder)


def time_python(arguments: Sequence[str], folder: Path, existing: str | None = None) -> Seconds:
    """Time one process, from its start to its exit."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    if existing:
        shutil.copytree(folder / existing, folder / "out")
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        raise SystemExit(done.stderr)
    return Seconds(wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)


def time_command(command: Command, folder: Path) -> Seconds:
    """Time a command of the package."""
    return time_python(["-m", "radcop_dask", *command.arguments.split()], folder, command.existing)


def time_round(command: Command, folder: Path) -> dict[str, float]:
    """Time the reference, and then the command."""
    reference, own = time_python(["-c", command.reference], folder), time_command(command, folder)
    return {
        "seconds": own.wall,
        "reference": reference.wall,
        "ratio": own.wall / reference.wall,
        "processor seconds": own.processor,
        "processor ratio": own.processor / reference.processor,
    }


def main() -> None:
    """Print the medians of the rounds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the real cases")
    parser.add_argument("--commands", nargs="*", choices=COMMANDS, default=list(COMMANDS))
    parser.add_argument("--steps", type=int, default=720)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--folder", type=Path, help="keeps the inputs for another run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        prepare(options.data, folder, options.steps)
        medians = {
            name: pd.DataFrame(
                time_round(COMMANDS[name], folder) for _ in range(options.rounds)
            ).median()
            for name in options.commands
        }
    print(pd.DataFrame(medians).T.round(2).to_string())


if __name__ == "__main__":
    main()
