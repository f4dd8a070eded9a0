import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.gauges.opening import open_gauges


def opensense(values, ids=("b",), first="2020-01-01 00:10", step="10min", lon=11.0):
    return xr.Dataset(
        {"rainfall_amount": (("id", "time"), np.tile(np.array(values, float), (len(ids), 1)))},
        {
            "id": list(ids),
            "time": pd.date_range(first, periods=len(values), freq=step),
            "lon": ("id", [lon] * len(ids)),
            "lat": ("id", [57.0] * len(ids)),
        },
    )


def test_netcdf_gives_the_gauge_form(tmp_path):
    opensense([1, 2, 3], ids=("b", "a")).to_netcdf(tmp_path / "g.nc")
    gauges = open_gauges(tmp_path / "g.nc")
    assert (gauges.name, gauges.dims) == ("precipitation", ("time", "station"))
    assert (gauges.dtype, gauges.station.dtype) == (np.float32, object)
    assert list(gauges.station.values) == ["a", "b"]
    assert_array_equal(gauges.sel(station="a"), [1, 2, 3])
    assert (gauges.lon[0], gauges.lat[0]) == (11, 57)
    assert open_gauges(gauges, step="30min").encoding == {"sources": (str(tmp_path / "g.nc"),)}


def test_cf_station_layouts():
    source = xr.Dataset(
        {
            "pr": (("obs", "site"), [[2.0], [4.0]], {"units": "mm/h"}),
            "label": ("site", [b"007"], {"cf_role": "timeseries_id"}),
            "east": ("site", [350.0], {"standard_name": "longitude"}),
            "north": ("site", [40.0], {"units": "degrees_north"}),
            "time": ("obs", pd.date_range("2020", periods=2, freq="30min")),
        }
    )
    for layout in (source, source.isel(site=0)):
        gauges = open_gauges(layout).sel(station="007")
        assert (list(gauges), gauges.lon, gauges.lat) == ([1, 2], -10, 40)


def test_own_output_is_passed_through():
    gauges = open_gauges(opensense(range(6), ids="ab"))
    for subset in (gauges, gauges.isel(time=[0, 1, 4]), gauges.isel(time=[2])):
        assert open_gauges(subset) is subset
    xr.testing.assert_identical(open_gauges(gauges.isel(station=[1, 0])), gauges)
    xr.testing.assert_identical(open_gauges(gauges.T), gauges)


def test_files_are_merged_at_the_coarsest_step():
    hourly = opensense([7, 8], ids="a", first="2020-01-01 01:00", step="1h")
    fine = opensense([1] * 12)
    gauges = open_gauges([fine.isel(time=slice(4)), hourly, fine.isel(time=slice(3, None))])
    assert_array_equal(gauges, [[7, 6], [8, 6]])


def test_files_of_one_stamp_show_their_step_together():
    source = opensense([1] * 6)
    assert open_gauges([source.isel(time=[i]) for i in range(6)], step="1h").item() == 6


def test_negative_values_are_counted_once():
    with pytest.warns(RadcopWarning, match="^3 negative") as caught:
        gauges = open_gauges([opensense([-999, 1], ids="ab"), opensense([0, -1], ids="c")])
    assert len(caught) == 1
    assert_array_equal(gauges, [[np.nan, np.nan, 0], [1, 1, np.nan]])


def test_a_stations_table_replaces_positions():
    stations = pd.DataFrame({"lon": [12.0], "lat": [58.0]}, index=["b"])
    assert list(open_gauges(opensense([1, 2], ids="ab"), stations=stations).lon) == [11, 12]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (opensense([1, 2]).rename(rainfall_amount="rain"), "--gauge-units"),
        (opensense([1, 2]).drop_vars("lon"), "--stations"),
        (opensense([1, 2]).drop_vars("id"), "no station ids"),
        (opensense([1, 2], ids="aa"), "'a' twice"),
        (opensense([1, 2], lon=500_000), "degrees"),
        (opensense([1, 2]).expand_dims(y=2), "grid"),
        (opensense([1, 2]).assign_coords(lat=("id", [120.0])), "swapped, so set gauge_columns"),
        (opensense([1]), "--step"),
        (xr.Dataset(), "no single rain variable"),
        ([opensense([1, 2]), opensense([1, 3])], "2 mm in one file and 3 mm"),
        ([opensense([1, 2]), opensense([1, 2], lon=12)], "two positions"),
        (opensense([1, np.nan, np.nan] * 8), "every 30min"),
    ],
)
def test_mistakes(source, message):
    with pytest.raises(RadcopError, match=message):
        open_gauges(source)


def test_files_of_ten_and_fifteen_minutes_are_summed_to_half_hours():
    gauges = open_gauges([opensense([1] * 12), opensense([1] * 8, ids="a", step="15min")])
    assert gauges["time"].attrs["radcop_step"] == "30min"
    assert sorted(gauges.dropna("time")[0].values) == [2, 3]


def test_tables_load_no_library_of_another_format():
    code = "import sys, radcop_dask.io.gauges.opening; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "pyarrow.csv" in loaded.split()
    assert {"python_calamine", "netCDF4", "rasterio", "pyarrow.parquet"}.isdisjoint(loaded.split())
