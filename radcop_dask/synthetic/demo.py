"""The synthetic archive as a user would hold it, and a correction of it beside the truth."""

import pandas as pd
import xarray as xr

from radcop_dask.engine.progress import Stage, compute
from radcop_dask.synthetic.archive import SyntheticArchive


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
