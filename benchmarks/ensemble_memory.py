"""The peak of allocated memory while an ensemble is written, as steps and members grow."""

import tempfile
import tracemalloc
import warnings
from pathlib import Path

import dask

import radcop_dask as rc
from radcop_dask.engine.budget import MIB, Workers, assuming

_JOBS = (60, 2), (240, 2), (960, 2), (60, 32)


def main() -> None:
    """Print the peak of each job, planned for a small worker so that all have many blocks."""
    warnings.simplefilter("ignore", rc.RadcopWarning)
    dask.config.set(scheduler="synchronous")
    archive = rc.synthetic_archive(shape=(128, 128), steps=max(_JOBS)[0], stations=20)
    with tempfile.TemporaryDirectory() as folder, assuming(Workers(1, 1, 512 * MIB)):
        rc.write(archive.radar.compute().chunk(time=15), Path(folder, "radar.zarr"))
        radar, gauges = rc.open_radar(Path(folder, "radar.zarr")), archive.gauges
        options = {"model": rc.fit(radar[:60], gauges)}
        options["parameters"] = rc.ensemble(radar[:240], gauges, members=1, **options)
        options["parameters"]["precipitation"].compute()  # Loads the kernels.
        for steps, members in _JOBS:
            cube = rc.ensemble(radar[:steps], gauges, members=members, **options)
            tracemalloc.start()
            rc.write(cube, Path(folder, "ensemble.zarr"), overwrite=True)
            peak, size = tracemalloc.get_traced_memory()[1] / MIB, cube.nbytes / MIB
            tracemalloc.stop()
            print(
                f"{members} members of {steps} steps, {size:.0f} MiB: peak {peak:.0f} MiB",
                flush=True,
            )


if __name__ == "__main__":
    main()
