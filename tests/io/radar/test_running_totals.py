from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import radcop_dask as rc
from tests.io.radar.writers import grib2

HOURS = pd.date_range("2025-02-01", periods=97, freq="h")


def maps(values, times=HOURS, units="mm"):
    coords = {"time": times[: len(values)], "lat": 8 + np.arange(6.0), "lon": np.arange(7.0)}
    return xr.DataArray(values, coords, name="rain", attrs={"units": units})


@pytest.fixture
def rain():
    random = np.random.default_rng(0)
    return (random.gamma(1, 2, (97, 6, 7)) * (random.random((97, 6, 7)) < 0.3)).round(1)


def totals_of(rain, every=24):
    """As in ERA5-Land, the stamp at the end of a period holds all of it."""
    periods = np.split(rain, np.arange(1, len(rain), every))
    return np.concatenate([period.cumsum(0) for period in periods])


def opened(source, **options):
    return rc.open_radar(source, radar_cumulative=True, **options)


@pytest.mark.parametrize("every", [6, 24, 31, 1000])
@pytest.mark.parametrize("chunks", [{}, {"time": 5, "lat": 4, "lon": 2}])
def test_totals_with_resets_give_the_rain_in_any_chunks(rain, every, chunks):
    totals = totals_of(rain, every)
    totals[0] = 50
    radar = opened(maps(totals).chunk(chunks))
    assert radar.indexes["time"].equals(HOURS[1:])
    assert_allclose(radar, rain[1:], atol=1e-4)


def test_a_daily_reset_is_found_where_no_cell_falls(rain):
    rain[25:49], rain[49] = 0.01, 5
    assert_allclose(opened(maps(totals_of(rain)))[47:49, 0, 0], [0.01, 5], atol=1e-5)
    # The first map is the first hour of its day, so it is rain as it stands.
    assert_allclose(opened(maps(totals_of(rain))[1:]), rain[1:], atol=1e-4)


def test_files_and_gaps(rain, tmp_path):
    totals = maps(totals_of(rain) / 1000, units="m")
    for number, part in enumerate([totals[:24], totals[24:30], totals[33:48], totals[49:]]):
        part.to_netcdf(tmp_path / f"{number}.nc")
    rain[30:34], rain[48] = np.nan, np.nan
    assert_allclose(opened(tmp_path), rain[1:], atol=1e-4)


def test_packing_gives_no_negative_or_missing_rain_and_a_lone_fall_is_unknown():
    totals = np.full((4, 6, 7), 3.0)
    totals[1] -= 0.002
    totals[:, 0, 1], totals[3, 0, 0] = -1e-15, 1
    rain = opened(maps(totals)).values
    assert np.argwhere(np.isnan(rain)).tolist() == [[2, 0, 0]]
    assert (np.nanmin(rain), np.nanmax(rain)) == pytest.approx((0, 0.002), abs=1e-6)


def test_stated_intervals_give_the_resets(tmp_path):
    runs = [("00", 1, 1), ("00", 2, 3), ("02", 1, 7), ("02", 2, 8)]
    for number, (hour, hours, total) in enumerate(runs):
        message = grib2([total] * 6, f"2024-05-01 {hour}:00", hours=hours)
        (tmp_path / f"{number}.grib").write_bytes(message)
    with pytest.raises(rc.RadcopError, match="--radar-cumulative"):
        rc.open_radar(tmp_path)
    assert_array_equal(opened(tmp_path)[:, 0, 0], [1, 2, 7, 1])
    (joined := tmp_path / "all").write_bytes(
        b"".join(map(Path.read_bytes, tmp_path.glob("*.grib")))
    )
    assert_array_equal(opened(joined)[:, 0, 0], [1, 2, 7, 1])


def test_time_bounds_give_the_resets(rain):
    dataset = maps(totals_of(rain, 2)[1:5], HOURS[1:]).to_dataset()
    dataset["bounds"] = ("time", "side"), np.stack([HOURS[[0, 0, 2, 2]], HOURS[1:5]], 1)
    dataset.time.attrs["bounds"] = "bounds"
    with pytest.raises(rc.RadcopError, match="--radar-cumulative"):
        rc.open_radar(dataset)
    assert_allclose(opened(dataset), rain[1:5], atol=1e-5)


def test_an_append_needs_the_total_before_and_says_so(rain, tmp_path):
    totals, store = maps(totals_of(rain)), tmp_path / "radar.zarr"
    rc.ingest(totals[:30], store, radar_cumulative=True)
    with pytest.warns(rc.RadcopWarning, match="2025-02-02 06:00:00 is missing"):
        radar = rc.ingest(totals[30:40], store, radar_cumulative=True, append=True)
    assert radar[29].isnull().all()
    radar = rc.ingest(totals[20:], store, radar_cumulative=True, append=True)
    assert_allclose(radar, rain[1:], atol=1e-4)
    with pytest.raises(rc.RadcopError, match="--radar-cumulative"):
        rc.ingest(totals, store, radar_cumulative=False, append=True)


@pytest.mark.parametrize("every", [6, 24, 1000])
def test_totals_are_refused_unless_the_option_is_given(rain, every, tmp_path):
    totals = maps(totals_of(rain, every))
    totals.to_netcdf(tmp_path / "totals.nc")
    for source in (totals, tmp_path, totals.rename("tp").chunk(time=9)):
        with pytest.raises(rc.RadcopError, match=r"--radar-cumulative.*--no-radar-cumulative"):
            rc.open_radar(source)
    assert_allclose(rc.open_radar(totals, radar_cumulative=False), totals, rtol=1e-6)


def test_era5_land_is_refused_even_when_dry_but_not_once_it_is_rain(rain):
    attrs = {"GRIB_shortName": "tp", "GRIB_iDirectionIncrementInDegrees": 0.1}
    with pytest.raises(rc.RadcopError, match=r"ERA5-Land.*--radar-cumulative"):
        rc.open_radar(maps(0 * rain[:3]).assign_attrs(attrs))
    assert_allclose(rc.open_radar(maps(rain).assign_attrs(attrs)), rain, rtol=1e-6)


def test_rain_that_sets_in_or_is_repeated_is_no_total(rain):
    storm = np.exp(-(((np.arange(40) - 14) / 6) ** 2))[:, None, None] * (1 + rain[0])
    for values in (rain, storm, storm[:8], rain[:8].repeat(12, 0), np.ones((30, 6, 7))):
        assert_allclose(rc.open_radar(maps(values)), values, rtol=1e-6)


def test_a_lazy_object_is_not_computed_on_opening(rain):
    def refuse(*_, **__):
        raise AssertionError

    with dask.config.set(scheduler=refuse):
        assert len(rc.open_radar(maps(rain).chunk(time=9))) == 97


def test_rates_and_single_maps_are_refused(rain):
    with pytest.raises(rc.RadcopError, match="rates, not totals"):
        opened(maps(rain, units="mm/h"))
    with pytest.raises(rc.RadcopError, match="add the map before"):
        opened(maps(rain[:1]), step="1h")
