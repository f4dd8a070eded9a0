"""The radar in the gauges' cells, without any quality control."""

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.preprocess.collocation import open_collocated, read_cells
from radcop_dask.preprocess.geometry import cells_of


def align(radar, gauges):
    return read_cells(*open_collocated(radar, gauges)[:2])


def summed(data, step, hour=0):
    """Sum by xarray's rules, to intervals that end at this hour. A sum needs all its values."""
    count = pd.Timedelta(step) // pd.Timedelta(np.diff(data["time"].values).min())
    parts = data.resample(time=step, closed="right", label="right", offset=f"{hour}h")
    return parts.sum(min_count=count, keep_attrs=True)


def thirds(gauges):
    """Hourly gauges, and daily ones that are read at 06:00 and at 09:00."""
    return [gauges[:, ::3], summed(gauges[:, 1::3], "24h", 6), summed(gauges[:, 2::3], "24h", 9)]


def rmse(estimate, truth):
    return float(np.sqrt(((estimate - truth) ** 2).mean()))


def at_gauges(cube, gauges):
    """A cube that is in memory, in the gauges' cells."""
    rows, columns = cells_of(cube, gauges["lon"].values, gauges["lat"].values)
    coords = {"time": cube["time"].values, "station": gauges["station"].values}
    return xr.DataArray(cube.values[:, rows, columns], coords)
