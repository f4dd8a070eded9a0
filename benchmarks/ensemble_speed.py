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
from pysteps.noise import fftgenerators

import radcop_dask as rc
from benchmarks.cases import germany_hour
from benchmarks.ensemble_memory import repeated, with_every_layer

PEER = "pysteps"
_REPEATS = 3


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

    hours = repeated(radar.chunk(), 10).chunk(time=10), repeated(gauges, 10)
    cubes = {f"{name}, 20 members of an hour": found for name, found in hour.items()}
    cubes["conditional, 5 members of 10 hours"] = rc.ensemble(
        *hours, members=5, model=model, parameters=with_every_layer(hour["conditional"])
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
