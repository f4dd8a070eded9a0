"""The demo: a synthetic archive as a user would hold it, corrected and compared with its truth."""

import io

import matplotlib.style
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from radcop_dask import plot
from radcop_dask.engine.progress import Stage, compute
from radcop_dask.reporting.sections import scale_for_totals
from radcop_dask.synthetic.archive import SyntheticArchive

# JOINED: The synthetic archive as a user would hold it, and a correction of it beside the truth.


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


# JOINED: The demo's picture: totals beside the synthetic truth.


def picture_of(totals: xr.Dataset) -> bytes:
    """Draw the maps side by side on one scale, as a PNG."""
    norm = scale_for_totals(totals.to_dataarray().values)
    with matplotlib.style.context("default"):
        figure = Figure((12, 3.5), layout="constrained")
        for ax, (name, total) in zip(figure.subplots(1, 3), totals.items(), strict=True):
            plot.field(total, norm=norm, ax=ax).set_title(str(name))
        figure.savefig(picture := io.BytesIO(), dpi=90, metadata={"Software": None})
    return picture.getvalue()
