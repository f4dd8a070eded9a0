"""Valid ranges and unwritten values. The reference is the masking of netCDF4-python."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import radcop_dask as rc
from radcop_dask.io.fields import open_field, read_window
from radcop_dask.io.terrain import read_terrain
from tests.areal.inputs import cells, frame

TENTHS = {"scale_factor": np.float32(0.1)}
OFFSET = {"scale_factor": 0.01, "add_offset": 300.0}
UNSIGNED = {"_Unsigned": "true", **TENTHS}
LOW, HIGH = [-30_000, -29_000, -28_999, -20_000], [-10_001, -10_000, -9999, 5]
CASES = {
    "packed": ("u2", TENTHS, range(8)),
    "offset": ("i2", {"scale_factor": 0.01, "add_offset": 400.0}, LOW + HIGH),
    "long": ("u4", TENTHS, range(8)),
    "not packed": ("u2", {}, range(8)),
    "missing_value": ("u2", TENTHS | {"missing_value": np.uint16(3)}, range(8)),
    "minimum": ("f4", {"valid_min": np.float32(2)}, range(8)),
    "both": ("i2", TENTHS | {"valid_min": np.int16(3), "valid_max": np.int16(6)}, range(8)),
    "offset range": ("i2", OFFSET | {"valid_range": np.int16([-29_000, -10_000])}, LOW + HIGH),
    "offset maximum": ("i2", OFFSET | {"valid_max": np.int16(-10_000)}, LOW + HIGH),
    "reversed": ("i2", {"scale_factor": -0.1, "valid_range": np.int16([-6, -2])}, range(-7, 1)),
    "packed floats": ("f4", TENTHS | {"valid_max": np.float32(5)}, range(8)),
    "unsigned": (
        "i1",
        UNSIGNED | {"valid_range": np.int8([1, -6]), "_FillValue": np.int8(-1)},
        [0, 1, 127, -128, -127, -6, -5, -2],
    ),
}


def write(path, kind, attrs, stored, *, is_gauges=False, members=0):
    """Three steps on 2 x 4 cells or 8 stations, of which the second is never written."""
    axes = {"y": 5_499_500 - 1e3 * np.arange(2), "x": 500_500 + 1e3 * np.arange(4)}
    axes = {"station": np.arange(1, 9)} if is_gauges else axes
    axes = ({"member": np.arange(members)} if members else {}) | axes
    header = xr.Dataset(coords={"time": xr.date_range("2020", periods=3, freq="h"), **axes})
    if is_gauges:
        header = header.assign(lon=("station", np.arange(8.0)), lat=("station", np.full(8, 50.0)))
    header.assign_attrs(crs="EPSG:25832").to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        attrs = {"units": "mm"} | attrs
        fill = attrs.pop("_FillValue", None)
        rain = file.createVariable("precipitation", kind, ("time", *axes), fill_value=fill)
        rain.setncatts(attrs)
        rain.set_auto_maskandscale(False)
        rain[0] = rain[2] = np.resize(np.array(stored, kind), rain.shape[1:])
        rain.set_auto_maskandscale(True)
        return rain[:].astype(float).filled(np.nan)


@pytest.mark.parametrize("case", CASES)
def test_radar_gauges_and_covariates_are_masked_as_by_netcdf4(tmp_path, case):
    expected = write(tmp_path / "grid.nc", *CASES[case])
    assert np.isnan(expected[1]).all()
    assert np.isfinite(expected[0]).sum() > 2
    assert_allclose(rc.open_radar(tmp_path / "grid.nc"), expected, atol=1e-5)
    [stack] = open_field(tmp_path / "grid.nc", None, None).stacks
    assert_allclose(read_window(stack, slice(0, 2), slice(0, 4)), expected[0], atol=1e-5)
    expected = write(tmp_path / "gauges.nc", *CASES[case], is_gauges=True)
    gauges = rc.open_gauges(tmp_path / "gauges.nc", gauge_cumulative=False)
    assert_allclose(
        gauges.reindex(time=xr.date_range("2020", periods=3, freq="h")), expected, atol=1e-5
    )


@pytest.mark.parametrize("case", ["both", "offset range"])
def test_a_zarr_store_has_its_valid_range_too(tmp_path, case):
    expected = write(tmp_path / "a.nc", *CASES[case])
    xr.load_dataset(tmp_path / "a.nc", decode_cf=False).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    assert_allclose(rc.open_radar(tmp_path / "a.zarr"), expected, atol=1e-5)
    means = rc.catchments(tmp_path / "a.zarr", frame(first=cells(0, 0, 1, 1)))
    assert means["precipitation"].isnull().all()


@pytest.mark.parametrize("opening", [{}, {"chunks": {}}, {"decode_cf": False}])
def test_an_object_lacks_its_unwritten_steps_and_ignores_a_range(tmp_path, opening):
    write(tmp_path / "a.nc", "u2", TENTHS | {"valid_max": np.uint16(5)}, [7])
    with xr.open_dataset(tmp_path / "a.nc", **opening) as dataset:
        assert_allclose(rc.open_radar(dataset)[:, 0, 0], [0.7, np.nan, 0.7], rtol=1e-6)


def test_an_ensemble_lacks_its_unwritten_steps(tmp_path):
    write(tmp_path / "a.nc", "u2", TENTHS, [7], members=2)
    means = rc.catchments(tmp_path / "a.nc", frame(all=cells(0, 0, 4, 2)))["precipitation"]
    assert_allclose(means[:, 0, 1], [0.7, np.nan, 0.7], rtol=1e-6)


def test_unwritten_terrain_is_no_height(tmp_path, archive):
    radar = archive.radar[:2]
    xr.Dataset(coords=radar.isel(time=0, drop=True).coords).to_netcdf(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        heights = file.createVariable("elevation", "u2", ("y", "x"))
        heights.scale_factor = 0.1
        heights[:, 1:] = 200
    assert np.nanmax(read_terrain(tmp_path / "a.nc", radar, archive.gauges).cells) == pytest.approx(
        200
    )


def test_unwritten_unsigned_shorts_are_missing(tmp_path):
    write(tmp_path / "a.nc", "i2", UNSIGNED, [-2])
    assert_allclose(rc.open_radar(tmp_path / "a.nc")[:, 0, 0], [6553.4, np.nan, 6553.4], rtol=1e-6)


def test_bytes_have_no_default_fill_value(tmp_path):
    expected = write(tmp_path / "a.nc", "u1", TENTHS, [255, 0])
    assert_allclose(rc.open_radar(tmp_path / "a.nc"), expected)


def test_a_float_range_of_packed_integers_is_unpacked(tmp_path):
    write(tmp_path / "a.nc", "i2", TENTHS | {"valid_range": np.float32([1, 3])}, [9, 10, 30, 31])
    assert_array_equal(rc.open_radar(tmp_path / "a.nc")[0, 0], [np.nan, 1, 3, np.nan])


def test_a_default_fill_value_that_stands_for_dry_gives_a_warning(tmp_path):
    write(tmp_path / "a.nc", "i2", {"scale_factor": 0.01, "add_offset": 327.67}, [0])
    with pytest.warns(rc.RadcopWarning, match="dry cells are read as missing"):
        rc.open_radar(tmp_path / "a.nc")
