from datetime import date, datetime

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from radcop_dask.engine import chunks
from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.export import export
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.steps import step_of
from radcop_dask.io.store.write import write
from tests.io.radar.writers import archive, corner, lonlat_of

SUFFIXES = pytest.mark.parametrize("suffix", ["tif", "nc"])
IN_KM = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040 +units=km"


def cube(crs=25832, x=(5e5, 501e3, 502e3, 503e3), y=(55e5, 5499e3, 5498e3)):
    source = archive().assign_coords(x=list(x), y=list(y))
    source.rain.values = np.random.default_rng(0).random((6, 3, 4))
    source.rain[1, 0, 0] = np.nan
    return open_radar(source, crs=crs)


@pytest.fixture(autouse=True)
def several_batches(monkeypatch):
    monkeypatch.setattr(chunks, "block_values", lambda: 12)


@SUFFIXES
@pytest.mark.parametrize(
    "place",
    [
        {},
        {"x": (503e3, 502e3, 501e3, 5e5), "y": (5498e3, 5499e3, 55e5)},
        {"crs": IN_KM, "x": (-500, -450, -400, -350), "y": (-4600, -4550, -4500)},
        {"crs": 4326, "x": (280, 281, 282, 283), "y": (30, 31, 32)},
        {"crs": 4326, "x": (45, 135, 225, 315), "y": (-60, 0, 60)},
    ],
)
def test_gdal_and_our_reader_find_each_value_in_its_place(tmp_path, suffix, place):
    radar = cube(**place)
    (path,) = export(radar, tmp_path / f"a.{suffix}")
    lon, lat = lonlat_of(radar, *np.indices((3, 4)).reshape(2, -1))
    lon = (lon + 180) % 360 - 180
    with rasterio.open(path) as raster:
        x, y = pyproj.Transformer.from_crs(4326, raster.crs, always_xy=True).transform(lon, lat)
        rows, columns = rasterio.transform.rowcol(raster.transform, x, y, op=float)
        assert_allclose(np.mod([rows, columns], 1), 0.5, atol=1e-3)
        assert_array_equal(
            np.transpose([*raster.sample(zip(x, y, strict=True))]), radar.values.reshape(6, -1)
        )
    again = open_radar(path)
    assert_array_equal(again.time, radar.time)
    assert_array_equal(
        again.sel(x=xr.DataArray(x), y=xr.DataArray(y), method="nearest"),
        radar.values.reshape(6, -1),
    )
    assert [file.name for file in tmp_path.iterdir()] == [f"a.{suffix}"]


@SUFFIXES
@pytest.mark.parametrize(("fields", "count"), [("%Y%m%d%H", 6), ("%Y/%m", 2)])
def test_files_named_by_time(tmp_path, suffix, fields, count):
    assert len(export(cube(), tmp_path / f"{fields}.{suffix}")) == count
    xr.testing.assert_equal(open_radar(tmp_path), cube())


@SUFFIXES
def test_a_total_from_a_store(tmp_path, suffix):
    radar = cube().compute()
    radar[:2, 0, 1] = np.nan
    write(radar, tmp_path / "a.zarr")
    total = open_radar(export(tmp_path / "a.zarr", tmp_path / f"a.{suffix}", total=True))
    expected = 6 * radar.mean("time")
    expected[0, 1] = np.nan
    assert_allclose(total[0], expected, rtol=1e-6)
    assert (total.time[0], step_of(total)) == (radar.time[-1], pd.Timedelta("6h"))


def numbered(first, last, step):
    """A cube whose every step holds another amount, and those amounts by their ends."""
    ends = pd.date_range(first, last, freq=step)
    amounts = pd.Series(1 + np.arange(len(ends)) / 64, ends)
    source = archive(steps=len(ends), first=first, step=step)
    source.rain.values = np.broadcast_to(amounts.to_numpy()[:, None, None], source.rain.shape)
    return open_radar(source.chunk()), amounts


DAYS = "2006-05-29", "2006-07-03", "1D"
DAYS_AT_6 = "2006-05-29 06:00", "2006-07-03 06:00", "1D"
HOURS = "2006-12-30", "2007-01-03", "1h"
MINUTE_50 = "2006-12-30 00:50", "2007-01-02 23:50", "1h"


@pytest.mark.parametrize(
    ("axis", "start", "end", "since", "until"),
    [
        (DAYS, "2006-06", "2006-06", "2006-06-01", "2006-07-01"),
        (DAYS, date(2006, 6, 30), np.datetime64("2006-06-30"), "2006-06-30", "2006-07-01"),
        (DAYS, "2006-06", None, "2006-06-01", "2006-07-03"),
        (DAYS, None, "2006-06", "2006-05-28", "2006-07-01"),
        (DAYS_AT_6, "2006-06", "2006-06", "2006-06-01 06:00", "2006-07-01 06:00"),
        (("2005-12-30", "2007-01-03", "1D"), 2006, "2006", "2006-01-01", "2007-01-01"),
        (HOURS, "20061231", "2006-12-31", "2006-12-31", "2007-01-01"),
        (HOURS, "2007", None, "2007-01-01", "2007-01-03"),
        (MINUTE_50, "2007-01-01", "2007-01-01", "2006-12-31 23:50", "2007-01-01 23:50"),
        # A time of day is an interval end.
        (DAYS, "2006-06-01T00:00", datetime(2006, 6, 30), "2006-05-31", "2006-06-30"),
        (HOURS, "2006-12-31 06:00", "2006", "2006-12-31 05:00", "2007-01-01"),
    ],
)
def test_a_total_holds_the_rain_that_fell_in_its_period(tmp_path, axis, start, end, since, until):
    radar, amounts = numbered(*axis)
    (path,) = export(radar, tmp_path / "a.nc", start=start, end=end, total=True)
    total = xr.load_dataset(path)
    fell = amounts[(amounts.index > since) & (amounts.index <= until)].sum()
    assert_allclose(total["precipitation"], fell, rtol=1e-6)
    assert_array_equal(total["time_bounds"][0], np.array([since, until], "M8[s]"))


@pytest.mark.parametrize("hour", ["00:00", "06:00", "12:00", "18:00"])
def test_a_named_month_has_the_total_of_months_and_its_own_name(tmp_path, hour):
    radar, _ = numbered(f"2006-05-29 {hour}", "2006-07-04", "1D")
    data = radar.to_dataset().assign_attrs(radcop_step="1D")
    (named,) = export(data, tmp_path / "%Y-%m-%d.nc", start="2006-06", end="2006-06", total=True)
    (by_number,) = export(data, tmp_path / "a.nc", months=[6], total=True)
    xr.testing.assert_identical(xr.load_dataset(named), xr.load_dataset(by_number))
    assert named == str(tmp_path / "2006-06-30.nc")
    assert xr.load_dataset(named).attrs["radcop_step"] == "30D"


def test_single_steps_are_selected_by_their_ends(tmp_path):
    steps = export(numbered(*DAYS)[0], tmp_path / "a.nc", start="2006-06", end="2006-06")
    assert_array_equal(open_radar(steps).time, pd.date_range("2006-06-01", "2006-06-30"))


def test_a_total_says_when_it_cannot_hold_its_period(tmp_path):
    radar, _ = numbered("2006-06-01", "2006-06-30", "1D")
    with pytest.warns(RadcopWarning, match="only the rain from 2006-06-01 00:00:00 to 2006-06-30"):
        export(radar, tmp_path / "a.tif", start="2006-06", end="2006-06", total=True)
    radar, _ = numbered(*DAYS)
    export(radar, tmp_path / "b.tif", start="2006", end="2006", months=[6], total=True)
    with pytest.warns(RadcopWarning, match="lack the rest"):
        export(radar, tmp_path / "c.tif", start="2005", months=[6], total=True)
    radar, _ = numbered("2006-06-08", "2006-06-29", "7D")
    with pytest.raises(RadcopError, match="steps of 7D are too long"):
        export(radar, tmp_path / "d.tif", start="2006-06-11", end="2006-06-11", total=True)


def test_a_store_that_has_grown_over_a_gap(tmp_path):
    write(cube()[:2], tmp_path / "a.zarr")
    with pytest.warns(RadcopWarning):
        write(cube()[4:], tmp_path / "a.zarr", append=True)
    with pytest.warns(RadcopWarning, match="leaves out 2 steps"):
        total = export(tmp_path / "a.zarr", tmp_path / "a.nc", total=True)
    assert_allclose(open_radar(total)[0, 1], cube()[[0, 1, 4, 5], 1].sum("time"), rtol=1e-6)


def test_an_exported_file_is_written_with_its_bounds(tmp_path):
    exported = xr.load_dataset(export(cube(), tmp_path / "a.nc")[0], decode_coords="coordinates")
    write(exported, tmp_path / "a.zarr")
    assert_array_equal(xr.open_zarr(tmp_path / "a.zarr")["time_bounds"], exported["time_bounds"])


def test_a_selection_to_a_url():
    files = export(
        open_radar(archive()), "memory://export/a.nc", months=[7], bbox=(9.01, 49, 10, 50)
    )
    radar = open_radar(files)
    assert (list(corner(radar)), radar.x[0]) == ([3, 4, 5], 501_000)


def test_further_dimensions_and_variables(tmp_path):
    radar = cube()
    quantiles = xr.concat([radar, 2 * radar], pd.Index([0.1, 0.9], name="quantile"))
    data = radar.to_dataset().assign(spread=quantiles, flag=(radar > 0.5).astype("u1"))
    export(data, tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as written:
        for name in data:
            assert_array_equal(written[name], data[name], strict=True)
    export(data, tmp_path / "a.tif", variable="spread")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.descriptions[5] == "2020-07-01T00:00:00Z, quantile 0.9"
        assert_array_equal(raster.read(6), quantiles[1, 2])
    with pytest.raises(RadcopError, match="adds up"):
        export(data, tmp_path / "b.tif", variable="spread", total=True)


@SUFFIXES
def test_a_map_without_time(tmp_path, suffix):
    theta = cube()[0].drop_vars("time").rename("theta").assign_attrs(units="1")
    with rasterio.open(*export(theta, tmp_path / f"a.{suffix}")) as raster:
        assert_array_equal(raster.read(1), theta)
        assert (raster.crs.to_epsg(), raster.xy(0, 0)) == (25832, (5e5, 55e5))


@SUFFIXES
def test_nothing_is_replaced_unasked_or_by_a_failure(tmp_path, suffix):
    def fail(block):
        raise ZeroDivisionError

    radar, path = cube(), tmp_path / f"a.{suffix}"
    export(radar, path)
    with pytest.raises(RadcopError, match="--overwrite"):
        export(radar, path)
    with pytest.raises(RadcopError, match="would change the input"):
        export(open_radar(path), path, overwrite=True)
    with pytest.raises(ZeroDivisionError):
        export(radar.copy(data=radar.data.map_blocks(fail, dtype="f4")), path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert_array_equal(open_radar(path), radar)


@pytest.mark.parametrize(
    ("change", "name", "options", "message"),
    [
        (lambda radar: radar, "a.png", {}, r"\.tif"),
        (lambda radar: radar, "a.tif", {"variable": "snow"}, "--variable"),
        (lambda radar: radar.isel(x=[0, 1, 3]), "a.tif", {}, "evenly"),
        (lambda radar: radar.isel(x=0), "a.tif", {}, "axes"),
        (lambda radar: radar[0].drop_vars("time"), "%Y.tif", {}, "has none"),
        (lambda radar: radar[0].drop_vars("time"), "a.tif", {"end": "2020"}, "no time"),
    ],
)
def test_mistakes(tmp_path, change, name, options, message):
    with pytest.raises(RadcopError, match=message):
        export(change(cube()), tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
