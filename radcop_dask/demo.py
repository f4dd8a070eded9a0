"""The demo: a synthetic archive as a user would hold it, corrected and compared with its truth."""

import io
from typing import Any

import matplotlib.style
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from radcop_dask import plot
from radcop_dask.engine.progress import Stage, compute
from radcop_dask.io.outputs import write_csv
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.sources import locate, put
from radcop_dask.io.store.write import outputs_in_folder, write
from radcop_dask.options import RUN, defaults_of
from radcop_dask.pipeline import Run, RunOutputs
from radcop_dask.reporting.sections import scale_for_totals
from radcop_dask.synthetic.archive import SyntheticArchive, synthetic_archive


class Demo:
    """A synthetic archive, and the folder that its files and the results of `run` go to."""

    def __init__(self, folder: str, *, overwrite: bool, **size_and_seed: Any) -> None:
        self.archive = synthetic_archive(**size_and_seed)
        names = "synthetic_radar.zarr", "synthetic_gauges.csv", "totals.png"
        self._radar, self._gauges, self.picture = outputs_in_folder(
            folder, *names, inputs=(), overwrite=overwrite
        )
        self._corrected = RunOutputs.checked(folder, (), overwrite).corrected
        self._folder, self._overwrite, self._seed = folder, overwrite, size_and_seed["seed"]

    def write_inputs(self) -> Run:
        """Write the radar and the gauges, and return the run on those files."""
        write(self.archive.radar, self._radar, overwrite=self._overwrite)
        write_csv(gauge_table(self.archive), self._gauges)
        options = defaults_of(RUN) | {"overwrite": self._overwrite, "seed": self._seed}
        return Run(self._radar, self._gauges, self._folder, options)

    def compare_with_truth(self) -> pd.DataFrame:
        """Draw the totals after the run, and return them as shares of the true ones."""
        totals = totals_of(self.archive, open_radar(self._radar), open_radar(self._corrected))
        put(*locate(self.picture), picture_of(totals))
        return shares_of_truth(totals, self.archive.blocked)


def gauge_table(archive: SyntheticArchive) -> pd.DataFrame:
    """Return the gauges as a long table with their positions."""
    table = archive.gauges.astype(float).round(3).to_dataframe().reset_index()
    return table[["time", "station", "lon", "lat", "precipitation"]]


def totals_of(
    archive: SyntheticArchive, radar: xr.DataArray, corrected: xr.DataArray
) -> xr.Dataset:
    """Sum the truth and both cubes over the steps that the radar has."""
    cubes = {"truth": archive.truth.where(radar.notnull()), "raw": radar, "corrected": corrected}
    totals = compute(Stage("Comparing with the truth"), *(c.sum("time") for c in cubes.values()))
    return xr.Dataset(dict(zip(cubes, totals, strict=True)))


def shares_of_truth(totals: xr.Dataset, blocked: xr.DataArray) -> pd.DataFrame:
    """Return raw and corrected totals over the true ones, within the blocked sector and outside."""
    areas = {"blocked sector": blocked, "elsewhere": ~blocked}
    sums = pd.DataFrame({name: totals.where(at).sum().to_pandas() for name, at in areas.items()})
    return sums.drop("truth") / sums.loc["truth"]


def picture_of(totals: xr.Dataset) -> bytes:
    """Draw the maps side by side on one scale, as a PNG."""
    norm = scale_for_totals(totals.to_dataarray().values)
    with matplotlib.style.context("default"):
        figure = Figure((12, 3.5), layout="constrained")
        for ax, (name, total) in zip(figure.subplots(1, 3), totals.items(), strict=True):
            plot.field(total, norm=norm, ax=ax).set_title(str(name))
        figure.savefig(picture := io.BytesIO(), dpi=90, metadata={"Software": None})
    return picture.getvalue()
