"""A member on 900 x 900 cells beside one FFT noise field of pysteps."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr
from pysteps.noise import fftgenerators

import radcop_dask as rc
from benchmarks.cases import germany_hour

PEER = "pysteps"
_REPEATS = 3


def repeated(data: xr.DataArray, steps: int) -> xr.DataArray:
    """Let the hour's rain fall again and again."""
    times = pd.date_range(data["time"].values[0], periods=steps, freq="1h")
    return data.isel(time=np.zeros(steps, int)).assign_coords(time=times).drop_encoding()


def cpu_seconds(job: Callable[[], object]) -> float:
    """Time a job by the processor, so that other work on the machine counts less."""
    start = time.process_time()
    job()
    return time.process_time() - start


def main() -> None:
    """Print the time for a map."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the cases")
    warnings.simplefilter("ignore", rc.RadcopWarning)
    dask.config.set(scheduler="synchronous")
    radar, gauges = germany_hour(parser.parse_args().data / "germany-hour")
    radar = radar.compute()
    model = rc.fit(radar, gauges)
    hour = {
        "conditional": rc.ensemble(radar, gauges, members=20, model=model),
        "gaussian": rc.ensemble(radar, gauges, members=20, method="gaussian"),
        "student": rc.ensemble(radar, gauges, members=20, method="student"),
    }
    # The dearest correlation in time, with a share in every layer.
    lasting = hour["conditional"].assign(persistence=lambda found: 0 * found["persistence"] + 1 / 7)

    hours = repeated(radar.chunk(), 10).chunk(time=10), repeated(gauges, 10)
    cubes = {f"{name}, 20 members of an hour": found for name, found in hour.items()}
    cubes["conditional, 5 members of 10 hours"] = rc.ensemble(
        *hours, members=5, model=model, parameters=lasting
    )
    noise = fftgenerators.initialize_nonparam_2d_fft_filter(radar.fillna(0).values[0])
    draw = partial(fftgenerators.generate_noise_2d_fft_filter, noise, np.random.RandomState(0))
    jobs = {PEER: (lambda: [draw().shape for _ in range(10)], 10)}
    for name, cube in cubes.items():
        rain = cube["precipitation"]
        jobs[name] = rain.compute, rain.size // radar.size
    rounds = [
        {name: cpu_seconds(job) / maps for name, (job, maps) in jobs.items()}
        for _ in range(_REPEATS)
    ]
    each = {name: statistics.median(one[name] for one in rounds) for name in jobs}
    for name, seconds in each.items():
        print(f"{name}: {1000 * seconds:.1f} ms a map, {seconds / each[PEER]:.2f} times {PEER}")


if __name__ == "__main__":
    main()
