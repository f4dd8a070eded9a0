"""The synthetic archive as a user would hold it, and a correction of it beside the truth."""

import pandas as pd
import xarray as xr

from radcop_dask.engine.progress import Stage, compute
from radcop_dask.synthetic.archive import SyntheticArchive


def gauge_table(archive: SyntheticArchive) -> pd.DataFrame:
    """Return the gauges as a long table with their positions."""
    table = archive.gauges.astype(float).round(3).to_dataframe().reset_index()
    return table[["time", "station", "lon", "lat", "precipitation"]]


def compare_with_truth(archive: SyntheticArchive, corrected: xr.DataArray) -> pd.DataFrame:
    """Return raw and corrected totals over the true ones, within the blocked sector and outside."""
    cubes = archive.truth.where(corrected.notnull()), archive.radar, corrected
    truth, *totals = compute(Stage("Comparing with the truth"), *(c.sum("time") for c in cubes))
    areas = {"blocked sector": archive.blocked.values, "elsewhere": ~archive.blocked.values}
    shares = {
        name: [total.values[area].sum() / truth.values[area].sum() for total in totals]
        for name, area in areas.items()
    }
    return pd.DataFrame(shares, index=["raw", "corrected"])
