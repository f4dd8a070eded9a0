import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from radcop_dask.io.gauges.opening import open_gauges
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.steps import step_of
from tests.io.radar.writers import lonlat_of

RADOLAN = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040"


def raw_errors(radar, gauges):
    """The count, RMSE and MAE of the pairs in which the radar or the gauge is wet."""
    project = pyproj.Transformer.from_crs(4326, radar.rio.crs, always_xy=True).transform
    x, y = (xr.DataArray(axis, dims="station") for axis in project(gauges.lon, gauges.lat))
    cells = radar.compute().sel(x=x, y=y, method="nearest")
    errors = (cells - gauges).where((cells >= 0.1) | (gauges >= 0.1))
    return int(errors.count()), float(np.sqrt((errors**2).mean())), float(abs(errors).mean())


def test_openmrg(shared_data):
    radar = open_radar(shared_data / "openmrg/openmrg_rad_8d.nc", step="1h")
    gauges = open_gauges(shared_data / "openmrg/*gauge*.nc", step="1h")
    assert raw_errors(radar, gauges) == pytest.approx((514, 1.810, 0.881), abs=1e-3)


def test_germany_hour(shared_data):
    folder = shared_data / "germany-hour"
    radar = open_radar(folder / "radolan_ry.nc", radar_units="mm", radar_label="start")
    assert radar.rio.crs == pyproj.CRS(RADOLAN)
    gauges = open_gauges(folder / "radolan_rain_gauge_data.csv", step="1h")
    assert radar.x[1] - radar.x[0] == pytest.approx(1000)
    assert radar.time[-1] == gauges.time[0] == pd.Timestamp("2021-08-23 09:50")
    assert gauges.shape == (1, 1142)


@pytest.mark.parametrize(
    ("values", "stations"),
    [
        ("amsterdam/gauges_raw.csv.gz", "amsterdam/stations.csv"),
        ("lima/lima_gauges_daily.csv", "lima/lima_stations.csv"),
        ("valparaiso/gauges_daily.csv", "valparaiso/stations.csv"),
    ],
)
def test_wide_tables_agree_with_pandas(shared_data, values, stations):
    gauges = open_gauges(shared_data / values, stations=shared_data / stations)
    expected = pd.read_csv(shared_data / values, index_col=0).sort_index(axis=1)
    assert list(gauges.station.values) == list(expected.columns)
    np.testing.assert_allclose(gauges, expected, rtol=1e-6)


def test_a_long_gap_and_minute_50(shared_data):
    radar = open_radar(shared_data / "berlin/radolan_rw_berlin.nc")
    assert radar.sizes["time"] == 405 * 24 + 1
    assert set(open_radar(radar, step="1D").indexes["time"].minute) == {50}


# The end and length of the interval, the valid cells, their total, and the first cell's centre.
SAMPLES = {
    "radolan/rw_2018-07-12/*0650*": ("2018-07-12 06:50", "1h", 660_452, 140_951.6, 3.594, 46.957),
    "radolan/ry*/*0600*": ("2018-07-12 06:05", "5min", 620_963, 17_581.9, 3.594, 46.957),
    "radolan/raa01-sf*": ("2014-08-10 20:50", "24h", 646_966, 3_800_573.7, 3.594, 46.957),
    "radolan/raa01-rw2017*": ("2017-12-31 08:50", "1h", 435_164, 69_637.4, 4.681, 46.197),
    "odim/*181500.hdf": ("2018-08-24 18:15", "15min", 2_094_117, 74_349.2, -39.503, 67.023),
    "odim/T_PASH22*": ("2024-11-26 02:00", "1h", 2_146_901, 166_833.7, -39.503, 67.023),
    "knmi/*0400.h5": ("2010-08-26 04:00", "5min", 137_229, 4_930.7, 0.008, 55.969),
    "grib/RadarOnly*": ("2021-07-06 00:00", "1h", 15_315_676, 2_786_603.5, -129.995, 54.995),
    "grib/ST4*": ("2005-01-01 00:00", "1h", 616_220, 10_078.0, -134.039, 53.509),
    "netcdf/*050000*": ("2020-10-31 05:00", "10min", 262_144, 139_565.0, 151.958, -26.559),
    "geotiff/*0421*": ("2011-11-04 21:00", "1h", 7_839, 16_638.8, 5.311, 44.548),
}


@pytest.mark.parametrize("pattern", SAMPLES)
def test_each_format(shared_data, pattern):
    end, step, cells, total, *place = SAMPLES[pattern]
    unstated = {"radar_units": "mm", "radar_scale": 0.1, "step": "1h"} if "tiff" in pattern else {}
    radar = open_radar(shared_data / "formats" / pattern, **unstated)
    values = radar.values
    assert (radar.time.values[0], step_of(radar)) == (pd.Timestamp(end), pd.Timedelta(step))
    assert np.isfinite(values).sum() == cells
    assert np.nansum(values, dtype=float) == pytest.approx(total, rel=1e-6, abs=0.06)
    assert lonlat_of(radar, 0, 0) == pytest.approx(place, abs=0.005)


def test_bands_without_times(shared_data):
    folder = shared_data / "valparaiso"
    radar = open_radar(
        folder / "PERSIANNcdr5km.tif", radar_units="mm", first_time="1983-01-01", step="1D"
    )
    gauges = open_gauges(folder / "gauges_daily.csv", stations=folder / "stations.csv")
    assert raw_errors(radar, gauges) == pytest.approx((4278, 7.330, 3.525), rel=1e-3)
