"""Where the time of `radcop run` goes, from the start of Python on: at first use, and later."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import radcop_dask as rc

# Each part ends with the first line of output that begins so.
PARTS = {
    "imports, inputs": "Gauges: ",
    "first pass, validation": "At held-out gauges",
    "fit": "Fitting theta maps: 100%",
    "correct": "Writing: 100%",
    "report": "Wrote",
}


def time_parts(folder: Path, environment: dict[str, str]) -> pd.Series:
    """Run the command, and return the seconds of each part."""
    command = "run radar.zarr --gauges gauges.nc -o out --overwrite".split()  # noqa: SIM905
    ends, start = {}, time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "radcop_dask", *command],
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        for line in process.stdout:
            for part, marker in PARTS.items():
                if line.startswith(marker):
                    ends.setdefault(part, time.perf_counter() - start)
    if process.returncode:
        raise SystemExit(process.returncode)
    seconds = pd.Series(ends)
    seconds -= seconds.shift(fill_value=0)
    seconds["all"] = time.perf_counter() - start
    return seconds


def main() -> None:
    """Print the seconds, and the size of the report."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=100)
    parser.add_argument("--steps", type=int, default=4416)
    parser.add_argument("--stations", type=int, default=31)
    parser.add_argument("--compiled", action="store_true", help="leave out the first use")
    parser.add_argument("--folder", type=Path, help="keeps the inputs and results")
    options = parser.parse_args()
    shape = options.side, options.side
    archive = rc.synthetic_archive(shape=shape, steps=options.steps, stations=options.stations)
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        rc.write(archive.radar, folder / "radar.zarr", overwrite=True)
        archive.gauges.to_netcdf(folder / "gauges.nc")
        cache = {} if options.compiled else {"NUMBA_CACHE_DIR": f"{temporary}/kernels"}
        runs = ["later"] if options.compiled else ["first use", "later"]
        print(pd.DataFrame({name: time_parts(folder, cache) for name in runs}).round(1))
        print(f"report.html: {(folder / 'out' / 'report.html').stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
