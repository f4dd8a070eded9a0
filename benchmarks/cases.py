"""The real cases, read from a folder laid out as docs/accuracy.md says."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import xarray as xr

import radcop_dask as rc

Case = tuple[xr.DataArray, xr.DataArray]


def openmrg(folder: Path) -> Case:
    """Gothenburg, eight days of radar and eleven gauges, by the hour."""
    radar = rc.open_radar(folder / "openmrg_rad_8d.nc", step="1h")
    return radar, rc.open_gauges(folder / "openmrg_*_gauge_8d.nc", step="1h")


def germany_hour(folder: Path) -> Case:
    """One hour of national radar, 900 x 900 cells, and 1,142 gauges."""
    files = folder / "radolan_ry.nc", folder / "radolan_rain_gauge_data.csv"
    return rc.open_inputs(*files, radar_units="mm", radar_label="start", step="1h")


def amsterdam(folder: Path) -> Case:
    """Thirteen months of hourly, already adjusted radar, and personal weather stations."""
    radar = rc.open_radar(folder / "radar.nc", radar_label="start")
    gauges = rc.open_gauges(folder / "gauges_filtered.csv.gz", stations=folder / "stations.csv")
    return radar, gauges


def valparaiso(folder: Path) -> Case:
    """Daily satellite rain, in a GeoTIFF whose bands are the gauges' days."""
    gauges = rc.open_gauges(folder / "gauges_daily.csv", stations=folder / "stations.csv")
    bands = folder / "PERSIANNcdr5km.tif"
    return rc.open_radar(bands, radar_units="mm", first_time="1983-01-01", step="1D"), gauges


def lima(folder: Path) -> Case:
    """One year of daily satellite rain, over desert and mountains."""
    radar = rc.open_radar(folder / "lima_imerg_daily.nc", radar_units="mm")
    gauges = rc.open_gauges(folder / "lima_gauges_daily.csv", stations=folder / "lima_stations.csv")
    return radar, gauges


def lima_hourly(folder: Path) -> Case:
    """Five rainy seasons of hourly satellite rain, at gauges from the coast up to 4,680 m."""
    return rc.open_radar(folder / "imerg_at_gauges.nc"), rc.open_gauges(folder / "gauges.nc")


# The cases with a time series.
CASES: dict[str, Callable[[Path], Case]] = {
    case.__name__: case for case in (openmrg, amsterdam, valparaiso, lima)
}
ALL_CASES: dict[str, Callable[[Path], Case]] = {**CASES, "germany-hour": germany_hour}


def run_parts(description: str | None, *parts: Callable[[Path], None]) -> None:
    """Run the parts of a benchmark that the command line names, or else all."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that holds the cases")
    parser.add_argument("parts", nargs="*", help=", ".join(by_name))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rc.RadcopWarning)
    for name in arguments.parts or by_name:
        by_name[name](arguments.data)
