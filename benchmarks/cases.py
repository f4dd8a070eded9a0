"""The real cases, read from a folder laid out as docs/benchmarks.md says."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd
import rioxarray
import xarray as xr

import radcop_dask as rc
from radcop_dask.prepare.alignment import on_one_step

Case = tuple[xr.DataArray, xr.DataArray]

RADOLAN_CRS = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040"


def openmrg(folder: Path) -> Case:
    """Gothenburg, eight days of radar and eleven gauges, by the hour."""
    radar = rc.open_radar(folder / "openmrg_rad_8d.nc", step="1h")
    return radar, rc.open_gauges(folder / "openmrg_*_gauge_8d.nc", step="1h")


def germany_hour(folder: Path) -> Case:
    """One hour of national radar, 900 x 900 cells, and 1,142 gauges."""
    radar = rc.open_radar(
        folder / "radolan_ry.nc", crs=RADOLAN_CRS, radar_units="mm", radar_label="start"
    )
    return on_one_step(radar, rc.open_gauges(folder / "radolan_rain_gauge_data.csv", step="1h"))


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


# The cases with a time series.
CASES: dict[str, Callable[[Path], Case]] = {
    case.__name__: case for case in (openmrg, amsterdam, valparaiso, lima)
}
ALL_CASES: dict[str, Callable[[Path], Case]] = {**CASES, "germany-hour": germany_hour}
