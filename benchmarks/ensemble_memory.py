"""The peak memory of a worker that writes members on 900 x 900 cells, as steps and members grow."""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import radcop_dask as rc
from benchmarks.cases import germany_hour
from benchmarks.measure import peak_mebibytes
from radcop_dask.engine.budget import MIB

_MEMORY_LIMIT = "2GiB"
_JOBS = (2, 15), (2, 75), (10, 15)


def repeated(data: xr.DataArray, steps: int) -> xr.DataArray:
    """Let the hour's rain fall again and again."""
    times = pd.date_range(data["time"].values[0], periods=steps, freq="1h")
    return data.isel(time=np.zeros(steps, int)).assign_coords(time=times).drop_encoding()


def with_every_layer(ensemble: xr.Dataset) -> xr.Dataset:
    """Set the dearest correlation in time."""
    return ensemble.assign(persistence=xr.full_like(ensemble["persistence"], 1 / 7))


def main() -> None:
    """Print the peak so far after each job, in the worker and in this process."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the cases")
    data = parser.parse_args().data
    warnings.simplefilter("ignore", rc.RadcopWarning)
    with (
        tempfile.TemporaryDirectory() as folder,
        rc.connect(workers=1, memory_limit=_MEMORY_LIMIT) as client,
    ):
        hour, gauges = germany_hour(data / "germany-hour")
        options = {"model": rc.fit(hour, gauges)}
        options["parameters"] = with_every_layer(rc.ensemble(hour, gauges, members=1, **options))
        longest, store = max(steps for _, steps in _JOBS), Path(folder, "radar.zarr")
        rc.write(repeated(hour.persist(), longest).chunk(time=5), store)
        radar, gauges = rc.open_radar(store), repeated(gauges, longest)
        for members, steps in _JOBS:
            cube = rc.ensemble(radar[:steps], gauges, members=members, **options)
            rc.write(cube, Path(folder, "ensemble.zarr"), overwrite=True)
            (worker,) = client.run(peak_mebibytes).values()
            print(
                f"{members} members of {steps} steps, {cube.nbytes / MIB:.0f} MiB: the worker has "
                f"peaked at {worker:.0f} MiB, and this process at {peak_mebibytes():.0f} MiB",
                flush=True,
            )


if __name__ == "__main__":
    main()
