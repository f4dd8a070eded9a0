from functools import partial

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401, registers the .rio accessor
import xarray as xr

import radcop_dask as rc


@pytest.fixture(scope="package")
def weather():
    """Ten hours of rain bands that are narrower than the gauges' spacing, on a lon/lat grid."""
    y, x = np.linspace(52, 49, 25), np.linspace(8, 12.5, 28)
    phase = np.arange(10)[:, None, None] + 4 * y[:, None] + 3 * x
    rain = 6 * np.maximum(np.sin(phase) + 0.6 * np.sin(2.1 * x - 3 * y[:, None]), 0) ** 2
    coords = {"time": pd.date_range("2011-06-22T01", periods=10, freq="h"), "y": y, "x": x}
    return xr.DataArray(rain.round(1), coords, attrs={"units": "mm"}).rio.write_crs(4326)


@pytest.fixture(scope="package")
def gauges(weather):
    cells = np.random.default_rng(0).choice(weather[0].size, 40, replace=False)
    rows, columns = np.unravel_index(cells, weather[0].shape)
    places = {
        "lon": ("station", weather.x.values[columns]),
        "lat": ("station", weather.y.values[rows]),
    }
    coords = {"time": weather.time.values, "station": [f"s{n:02}" for n in range(40)], **places}
    values = weather.values[:, rows, columns]
    return rc.open_gauges(xr.DataArray(values, coords, ("time", "station"), attrs={"units": "mm"}))


@pytest.fixture(scope="package")
def hirain(weather):
    """With short chains, on the weather's grid."""
    short = {"iterations": 1500, "burn_in": 500, "thinning": 20, "members": 2}
    return partial(rc.hirain, grid=weather, thresholds=[0.1, 1, 5], qc=False, **short)
