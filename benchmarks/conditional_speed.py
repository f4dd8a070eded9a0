"""Speed and memory of the conditional method on a national grid, beside wradlib and mergeplg."""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import dask
import dask.system
import numpy as np
import pandas as pd
import xarray as xr
from pyproj import Transformer

import radcop_dask as rc
from benchmarks import peers
from benchmarks.measure import median_seconds, peak_mebibytes
from radcop_dask.numerics.arrays import Floats

SIDE, STATIONS, MISSING_SHARE = 900, 1100, 0.02
NEIGHBOURS = 8  # Shortens the fit. The correction reads one curve a cell, however many there are.
STEPS_PER_TASK = 20
PART_SIDE, PART_STEPS = 100, 24


class Jobs:
    """The timed jobs, on a synthetic archive in `folder` that is stored one map per chunk."""

    def __init__(self, folder: Path, steps: int) -> None:
        self.folder = folder
        shape = SIDE, SIDE
        archive = rc.synthetic_archive(
            shape=shape, steps=steps, stations=STATIONS, chunks=(1, *shape)
        )
        rc.write(archive.radar, folder / "radar.zarr")
        self.radar = rc.open_radar(folder / "radar.zarr")
        reports = np.random.default_rng(0).random(archive.gauges.shape) >= MISSING_SHARE
        self.networks = {"some": archive.gauges.where(reports), "none": archive.gauges.fillna(0)}
        self.gauges = self.networks["some"]
        to_grid = Transformer.from_crs(4326, self.radar.rio.crs, always_xy=True)
        self.gauge_xy = np.column_stack(to_grid.transform(self.gauges["lon"], self.gauges["lat"]))

    def fit(self) -> None:
        """Fit the theta maps and the conditional method."""
        rc.fit(self.radar, self.gauges, store=self.folder / "model.zarr", neighbours=NEIGHBOURS)

    def conditional(self) -> None:
        """Correct every step, store to store."""
        radar, model = (
            rc.open_radar(self.folder / "radar.zarr"),
            rc.Model.open(self.folder / "model.zarr"),
        )
        rc.write(
            rc.correct(radar, model, gauges=self.gauges), self.folder / "out.zarr", overwrite=True
        )

    def wradlib(self) -> None:
        """Correct every step, and write nothing."""
        self._peer(peers.adjust_add_steps, self.radar, STEPS_PER_TASK)

    def mergeplg(self) -> None:
        """Correct a part, made wet so that no gauge is left out, and write nothing."""
        part = self.radar[:PART_STEPS, :PART_SIDE, :PART_SIDE].fillna(0) + 0.1
        self._peer(peers.external_drift_steps, part, -(-PART_STEPS // dask.system.CPU_COUNT))

    def _peer(self, function: Callable[..., Floats], radar: xr.DataArray, length: int) -> None:
        grid_xy = dask.delayed(_grid_xy)(radar["x"].values, radar["y"].values)
        runs = (slice(start, start + length) for start in range(0, len(radar), length))
        fields = (
            dask.delayed(function)(grid_xy, self.gauge_xy, radar.data[run], self.gauges.values[run])
            for run in runs
        )
        dask.compute(*(dask.delayed(np.size)(field) for field in fields))


def _grid_xy(x: Floats, y: Floats) -> Floats:
    return np.stack(np.meshgrid(x, y), axis=-1)


def main() -> None:
    """Run on a local cluster with one worker a core, each limited to 2 GiB."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=240)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rc.RadcopWarning)
    with tempfile.TemporaryDirectory() as folder, rc.connect(memory_limit="2GiB") as client:
        jobs = Jobs(Path(folder), options.steps)
        small = rc.synthetic_archive(shape=(40, 40), steps=1000, chunks=(100, 40, 40))
        rc.correct(small.radar, rc.fit(small.radar, small.gauges), gauges=small.gauges).compute()
        fitting = median_seconds({"fit": jobs.fit, "first": jobs.conditional}, 1)["fit"]
        peak = max(client.run(peak_mebibytes).values())
        print(f"fit: {fitting:.0f} s; a worker's peak in fit and correct: {peak:.0f} MiB")
        client.run(lambda: peers.PEERS)  # Imports them, so that this is not timed.
        for gauges in jobs.networks.values():
            jobs.gauges = gauges
            timed = {"conditional": jobs.conditional, "wradlib": jobs.wradlib}
            rounds = pd.DataFrame(median_seconds(timed, 1) for _ in range(options.rounds))
            own, other = rounds.median()
            print(
                f"{float(jobs.gauges.isnull().mean()):.1%} of the gauge values missing: "
                f"conditional {own:.1f} s, wradlib {other:.1f} s, "
                f"ratio {(rounds['wradlib'] / rounds['conditional']).median():.1f}",
                flush=True,
            )
        for_a_cell = median_seconds({"": jobs.mergeplg}, 1)[""] / (PART_STEPS * PART_SIDE**2)
        print(f"mergeplg: ratio {for_a_cell * jobs.radar.size / own:.0f}, scaled from a part")


if __name__ == "__main__":
    main()
