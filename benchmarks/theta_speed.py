"""Speed and memory of `fit` and `correct`, store to store, at the size of Vogl et al. (2012)."""

import argparse
import itertools
import tempfile
from functools import partial
from pathlib import Path

import dask
import dask.system
import numpy as np
import xarray as xr
from distributed import Client

import radcop_dask as rc
from benchmarks import reference_fit
from benchmarks.measure import median_seconds, peak_mebibytes

SAMPLED_CELLS = 100
METHODS = ("maximum-theta", "multiple-theta")


class Jobs:
    """The timed jobs, on a synthetic archive that plain xarray has written to `folder`."""

    def __init__(self, folder: Path, steps_per_chunk: int) -> None:
        self.radar, self.model = folder / "radar.zarr", folder / "model.zarr"
        self.outputs = (folder / f"{number}.zarr" for number in itertools.count())
        archive = rc.synthetic_archive(chunks=(steps_per_chunk, 100, 100))
        archive.radar.to_zarr(self.radar, consolidated=False)
        self.gauges = archive.gauges
        self.sampled = np.random.default_rng(0).choice(100 * 100, SAMPLED_CELLS, replace=False)
        rows, columns = np.divmod(self.sampled, 100)
        self.series = rc.open_radar(self.radar).data.vindex[:, rows, columns].compute()

    def reference(self) -> np.ndarray:
        """Fit the sampled cells with scipy and pyvinecopulib, on all cores."""
        gauges = np.ascontiguousarray(self.gauges.values.T)
        parts = np.array_split(self.series, dask.system.CPU_COUNT)
        tasks = [dask.delayed(reference_fit.fit_cells)(part, gauges) for part in parts]
        return np.concatenate(dask.compute(*tasks))

    def fit(self) -> None:
        """Fit all cells."""
        rc.fit(rc.open_radar(self.radar), self.gauges, store=self.model, overwrite=True)

    def copy(self) -> None:
        """Copy the radar's store with xarray alone."""
        xr.open_zarr(self.radar, consolidated=False).to_zarr(next(self.outputs), consolidated=False)

    def correct(self, method: str) -> None:
        """Correct all steps."""
        corrected = rc.correct(rc.open_radar(self.radar), rc.Model.open(self.model), method=method)
        rc.write(corrected, next(self.outputs))


def report(jobs: Jobs, client: Client, repeats: int) -> None:
    """Time the jobs and print the ratios."""
    timed = {"reference": jobs.reference, "fit": jobs.fit, "copy": jobs.copy}
    timed |= {method: partial(jobs.correct, method) for method in METHODS}
    median_seconds(timed, 1)  # Compiles the kernels, or loads them, in every worker.
    seconds = median_seconds(timed, repeats)

    model = rc.Model.open(jobs.model)
    thetas = [
        model.theta_map(s).values.ravel()[jobs.sampled] for s in jobs.gauges["station"].values
    ]
    difference = np.abs(np.column_stack(thetas) / jobs.reference() - 1).max()
    reference = seconds["reference"] * 100 * 100 / SAMPLED_CELLS
    print(f"common wet steps a pair: {float(model.dataset['pair_count'].mean()):.0f}")
    print(f"largest relative difference of theta from pyvinecopulib: {difference:.1e}")
    print(f"scipy and pyvinecopulib: {reference:.0f} s, scaled from {SAMPLED_CELLS} cells")
    print(f"fit: {seconds['fit']:.2f} s, {reference / seconds['fit']:.0f} times as fast")
    print(f"xarray copy: {seconds['copy']:.2f} s")
    for method in METHODS:
        ratio = seconds[method] / seconds["copy"]
        print(f"correct, {method}: {seconds[method]:.2f} s, {ratio:.2f} times the copy")
    peak = max(peak_mebibytes(), *client.run(peak_mebibytes).values())
    print(f"peak memory of any process, over all jobs: {peak:.0f} MiB")


def main() -> None:
    """Run on a local cluster with one worker a core."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps-per-chunk", type=int, default=240, help="of the radar's store")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, rc.connect() as client:
        report(Jobs(Path(folder), options.steps_per_chunk), client, options.repeats)


if __name__ == "__main__":
    main()
