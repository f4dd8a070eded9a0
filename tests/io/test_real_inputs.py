import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from radcop_dask.io.gauges.opening import open_gauges
from radcop_dask.io.radar.opening import open_radar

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
    radar = open_radar(folder / "radolan_ry.nc", crs=RADOLAN, radar_units="mm", radar_label="start")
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


def test_a_scalar_time_and_axes_in_km(shared_data):
    radar = open_radar(shared_data / "formats/netcdf/*.nc")
    assert (radar.shape, radar.x[0]) == ((6, 512, 512), -127_750)
    assert float(radar[0].sum()) == pytest.approx(139_565.0)
