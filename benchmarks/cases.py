"""The real cases with a time series, read from a folder laid out as docs/benchmarks.md says."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd
import rioxarray
import xarray as xr

import radcop_dask as rc

Case = tuple[xr.DataArray, xr.DataArray]


def openmrg(folder: Path) -> Case:
    """Gothenburg, eight days of radar and eleven gauges, by the hour."""
    radar = rc.open_radar(folder / "openmrg_rad_8d.nc", step="1h")
    return radar, rc.open_gauges(folder / "openmrg_*_gauge_8d.nc", step="1h")


def amsterdam(folder: Path) -> Case:
    """Thirteen months of hourly, already adjusted radar, and personal weather stations."""
    radar = rc.open_radar(folder / "radar.nc", radar_label="start")
    gauges = rc.open_gauges(folder / "gauges_filtered.csv.gz", stations=folder / "stations.csv")
    return radar, gauges


def valparaiso(folder: Path) -> Case:
    """Daily satellite rain, in a GeoTIFF whose bands are the gauges' days."""
    gauges = rc.open_gauges(folder / "gauges_daily.csv", stations=folder / "stations.csv")
    with rioxarray.open_rasterio(folder / "PERSIANNcdr5km.tif", masked=True) as bands:
        days = pd.date_range("1983-01-01", periods=bands.sizes["band"])
        grid = bands.load().rename(band="time").assign_coords(time=days)
    return rc.open_radar(grid, radar_units="mm"), gauges


def lima(folder: Path) -> Case:
    """One year of daily satellite rain, over desert and mountains."""
    radar = rc.open_radar(folder / "lima_imerg_daily.nc", radar_units="mm")
    gauges = rc.open_gauges(folder / "lima_gauges_daily.csv", stations=folder / "lima_stations.csv")
    return radar, gauges


CASES: dict[str, Callable[[Path], Case]] = {
    case.__name__: case for case in (openmrg, amsterdam, valparaiso, lima)
}
