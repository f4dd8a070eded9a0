import dask
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from radcop_dask.engine import chunks
from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.steps import step_of
from tests.io.radar.writers import UTM, archive, corner

HOUR = pd.Timedelta("1h")


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("zarr_format", [2, 3, None])
def test_files_give_the_radar_form(tmp_path, zarr_format):
    source, path = archive().transpose("x", "time", "y"), tmp_path / "radar[1]"
    source.rain[0, 1, 0] = np.nan
    source.rain.encoding = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": 999}
    if zarr_format:
        source.to_zarr(path, zarr_format=zarr_format, consolidated=False)
    else:
        source.to_netcdf(path)
    with dask.config.set(scheduler=refuse_to_compute):
        radar = open_radar(path)
        open_radar(path, step="2h", months=[7], bbox=(8, 49, 10, 50))
    assert (radar.name, radar.dims, radar.dtype) == ("precipitation", ("time", "y", "x"), "float32")
    assert set(radar.coords) == {"time", "y", "x", "spatial_ref"}
    assert radar.time.dtype == "datetime64[ns]"
    assert radar.rio.crs.to_epsg() == 25832
    assert set(radar.encoding) == {"grid_mapping", "sources", "radcop_clean"}
    assert_array_equal(radar.y, source.y)
    assert_array_equal(corner(radar), [0, np.nan, 2, 3, 4, 5])
    assert open_radar(radar, step="2h", months=[7]).encoding["sources"] == (str(path),)


def test_a_url_is_read_as_zarr():
    archive().to_zarr("memory://readers/radar.zarr", mode="w", consolidated=False)
    radar = open_radar("memory://readers/radar.zarr")
    assert radar.encoding["sources"] == ("memory://readers/radar.zarr",)
    assert_array_equal(corner(radar), range(6))


def test_an_undecoded_object_is_decoded_and_names_its_file(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": 2}
    archive().to_netcdf(tmp_path / "a.nc", encoding={"rain": packing})
    with xr.open_dataset(tmp_path / "a.nc", mask_and_scale=False) as source:
        radar = open_radar(source)
        assert_array_equal(corner(radar), [0, np.nan, 2, 3, 4, 5])
    assert radar.encoding["sources"] == (str(tmp_path / "a.nc"),)


def test_impossible_values_are_missing_and_the_source_is_untouched():
    source = archive().astype("float32")
    source.rain[:4, 0, 0] = [-3, np.inf, -np.inf, 9.96921e36]
    assert_array_equal(corner(open_radar(source)), [np.nan] * 4 + [4, 5])
    assert source.rain[0, 0, 0] == -3


def test_a_fill_value_of_zero_is_pointed_out(tmp_path):
    archive().to_netcdf(tmp_path / "a.nc", encoding={"rain": {"_FillValue": 0}})
    with pytest.warns(RadcopWarning, match="dry cells"):
        open_radar(tmp_path / "a.nc")


def test_rates_and_start_labels():
    source = archive(12, "2020-01-01", "10min", "mm/h")
    radar = open_radar(source, step="1h", radar_label="start")
    assert_array_equal(corner(radar), [2.5, 8.5])
    assert list(radar.time.dt.hour) == [1, 2]


def test_time_bounds_decide():
    source = archive(units="mm/h", step="30min")
    source["edges"] = xr.concat([source.time, source.time + HOUR / 2], "side").T
    source.time.attrs["bounds"] = "edges"
    radar = open_radar(source.isel(time=[4]))
    assert (radar.time[0], corner(radar)[0]) == (source.time[5], 2)
    with pytest.raises(RadcopError, match="contradict"):
        open_radar(source, radar_label="end")


def test_start_and_end_variables_decide():
    source = archive(units="mm/h").isel(time=4).rename(time="valid_time")
    radar = open_radar(source.assign(start_time=source.valid_time - HOUR / 4))
    assert (radar.time[0], corner(radar)[0]) == (source.valid_time, 1)


def test_reflectivity_becomes_rain_before_it_is_summed():
    source = archive(2, "2020-01-01 00:30", "30min", "dBZ")
    source.rain[:, 0] = [[-32.5, -np.inf, -999, 23.0103], [39.0103] * 4]
    radar = open_radar(source, step="1h", zr="marshall-palmer")
    assert_allclose(radar[0, 0], [5, 5, np.nan, 5.5], rtol=1e-5)


def test_values_beyond_the_valid_range_are_missing(tmp_path):
    source = archive()
    source.rain.attrs["valid_range"] = np.array([0, 8], "int16")
    packing = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}
    source.to_netcdf(tmp_path / "a.nc", encoding={"rain": packing})
    assert_array_equal(corner(open_radar(tmp_path / "a.nc")), [0, 1, 2, 3, 4, np.nan])


def test_netcdf_with_the_time_in_its_name(tmp_path):
    for hour in (3, 4):
        archive().isel(time=hour, drop=True).to_netcdf(tmp_path / f"rain_20200101T0{hour}.nc")
    radar = open_radar(tmp_path)
    assert list(radar.time.dt.hour) == list(corner(radar)) == [3, 4]


def test_stamps_are_sorted_and_gaps_filled():
    radar = open_radar(archive().isel(time=[5, 0, 1, 2, 1]))
    assert_array_equal(corner(radar), [0, 1, 2, np.nan, np.nan, 5])


def test_one_file_per_step(tmp_path):
    for step in (0, 1, 2, 4):
        archive().isel(time=step).to_netcdf(tmp_path / f"{9 - step}.nc")
    radar = open_radar(tmp_path / "*.nc")
    assert_array_equal(corner(radar), [0, 1, 2, np.nan, 4])
    assert radar.data.npartitions == 1


def test_stored_chunks_are_merged_and_a_users_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "block_values", lambda: 12 * 10)
    archive(20).chunk(time=3).to_zarr(tmp_path / "a.zarr", consolidated=False)
    assert open_radar(tmp_path / "a.zarr").chunks == ((9, 9, 2), (3,), (4,))
    assert open_radar(archive().chunk(time=2, x=3)).chunks == ((2, 2, 2), (3,), (3, 1))


def test_own_output_is_passed_through():
    radar = open_radar(archive(), radar_label="start")
    for subset in (radar, radar.isel(time=[0, 1, 4]), radar.isel(time=[3])):
        assert open_radar(subset).identical(subset)
        assert step_of(subset) == HOUR
    assert open_radar(radar).data is radar.data
    assert open_radar(radar.compute()).chunks


def test_the_axis_outranks_a_stale_step():
    summed = open_radar(archive()).resample(time="3h").sum(keep_attrs=True)
    assert step_of(open_radar(summed).isel(time=[0])) == 3 * HOUR


def test_step_states_the_length_of_a_single_map():
    assert corner(open_radar(archive(units="mm/h").isel(time=[4]), step="15min")) == [1]


def test_selection_in_time():
    assert_array_equal(corner(open_radar(archive(), months=[6])), [0, 1, 2])
    assert_array_equal(corner(open_radar(archive(), end="2020-06-30")), [0, 1])
    chosen = open_radar(archive(), start="2020-07-01", end="2020-07-01T03:00+02:00")
    assert_array_equal(corner(chosen), [2, 3])


def test_bbox():
    lon, lat = pyproj.Proj(UTM)([500_500, 502_500], [5_498_500, 5_500_500], inverse=True)
    radar = open_radar(archive(), bbox=(lon[0], lat[0], lon[1], lat[1]))
    assert (list(radar.x), list(radar.y)) == ([501_000, 502_000], [5_500_000, 5_499_000])


def test_lonlat_axes_also_beyond_180():
    source = archive().rain.rename(x="lon", y="lat")
    radar = open_radar(
        source.assign_coords(lon=[280, 281, 282, 283], lat=[1, 2, 3]), bbox=(-79.5, 0, -77.5, 5)
    )
    assert (radar.rio.crs.to_epsg(), list(radar.x)) == (4326, [281, 282])


def in_km(source, **attrs):
    return source.assign_coords({axis: (axis, source[axis].values / 1000, attrs) for axis in "xy"})


def with_lonlat(source):
    lon, lat = pyproj.Proj(UTM)(*np.meshgrid(source.x, source.y), inverse=True)
    return source.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))


@pytest.mark.parametrize("source", [in_km(archive(), units="km"), in_km(with_lonlat(archive()))])
def test_axes_in_km(source):
    assert_allclose(open_radar(source).x, archive().x)


def test_own_corrected_stores(tmp_path):
    corrected = open_radar(archive()).to_dataset()
    corrected["quality_flag"] = corrected.precipitation > 1
    corrected.isel(time=[2]).to_zarr(tmp_path / "a.zarr", consolidated=False)
    assert step_of(open_radar(tmp_path / "a.zarr")) == HOUR
    corrected.assign_attrs(radcop_complete=False).to_zarr(tmp_path / "b.zarr", consolidated=False)
    with pytest.raises(RadcopError, match="unfinished"):
        open_radar(tmp_path / "b.zarr")


STRAY = archive().time.values + np.array([0, 0, 0, 0, 0, 7], "timedelta64[m]")


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (archive(units=""), {}, "--radar-units"),
        (archive(units="dBZ"), {}, "dBZ"),
        (archive().drop_vars("crs"), {}, "--crs"),
        (archive(), {"crs": "nonsense"}, "--crs"),
        (archive(), {"crs": 4326}, "degrees"),
        (with_lonlat(archive()), {"crs": 25833}, "own longitudes"),
        (in_km(archive()), {}, "may be km"),
        (archive().drop_vars("x"), {}, "no x axis"),
        (archive().drop_vars("time"), {}, "no time"),
        (archive().assign_coords(time=range(6)), {}, "dates"),
        (archive().assign_coords(time=STRAY), {}, "03:07:00"),
        ([archive(), archive(first="2020-07-01")], {}, "00:00:00 comes twice"),
        (archive(), {"zr": "1.6,200"}, "--zr"),
        (archive(), {"radar_scale": 0}, "--radar-scale"),
        (archive(), {"first_time": "01/07/2020"}, "--first-time"),
        (archive(1), {}, "--step"),
        (archive().assign(more=archive().rain), {}, "--variable"),
        (archive(), {"variable": "snow"}, "no variable 'snow'"),
        (archive().rain.expand_dims(member=2), {"crs": UTM}, "member"),
        ([archive(), archive(first="2021").isel(x=[0, 1])], {}, "another grid"),
        ([archive(), archive(9, "2021", "5min")], {}, "1h.*5min"),
        ([archive(), archive(first="1970")], {}, "nearly all gap"),
        (archive(), {"radar_label": "middle"}, "start or end"),
        (archive(), {"start": "2021"}, "no time step"),
        (archive(), {"end": "01/07/2020"}, "--end"),
        (archive(), {"months": [13]}, "1 to 12"),
        (archive(), {"bbox": (0, 0, 1, 1)}, "no radar cell"),
        (archive(), {"bbox": (1, 2, 3)}, "--bbox"),
        (archive(), {"min_coverage": 0}, "min_coverage"),
        ([], {}, "empty"),
        (np.zeros((2, 2, 2)), {}, "cannot be read"),
    ],
)
def test_mistakes_get_one_line(source, options, message):
    with pytest.raises(RadcopError, match=message) as caught:
        open_radar(source, **options)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "empty"), (b"a,b\n", "another format"), (b"\x89HDF", "complete")],
)
def test_wrong_files(tmp_path, content, message):
    (tmp_path / "a.nc").write_bytes(content)
    with pytest.raises(RadcopError, match=message):
        open_radar(tmp_path / "a.nc")


def test_wrong_paths(tmp_path):
    with pytest.raises(RadcopError, match="no file matches"):
        open_radar(tmp_path / "*.nc")
    with pytest.raises(RadcopError, match="no file matches"):
        open_radar(tmp_path)
