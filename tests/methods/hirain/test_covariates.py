import pickle
import shutil

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pyproj import Transformer

import radcop_dask as rc
from radcop_dask.engine.batches import with_culled_graph
from radcop_dask.engine.budget import Workers
from radcop_dask.io.fields import open_grid
from radcop_dask.methods.hirain import covariates
from radcop_dask.methods.hirain.covariates import interpolate_covariate, open_covariates
from radcop_dask.methods.hirain.settings import FitFlag


def opened(source, **options):
    options = dict.fromkeys(["kind", "variable", "label", "first_time"]) | options
    named = {f"covariate_{name}": value for name, value in options.items()}
    return open_covariates(source, pd.Timedelta("1h"), **named)[0]


@pytest.fixture
def sampled(weather, gauges):
    """Give a covariate on the weather's cells and steps."""

    def sample(source, **options):
        found = opened(source, **options)
        values = interpolate_covariate(found, open_grid(weather), gauges, (4, 4, 2)).compute()
        return values[:, :-40].reshape(weather.shape)

    return sample


def flat(values, first, step, units):
    """Maps of one value each, on coarse cells."""
    coords = {
        "time": pd.date_range(first, periods=len(values), freq=step),
        "lat": [48.0, 50, 52, 54],
        "lon": [7.0, 10, 13],
    }
    return xr.DataArray(np.multiply.outer(values, np.ones((4, 3))), coords, attrs={"units": units})


def test_infrared_is_each_steps_minimum_and_is_not_read_as_rain(sampled):
    kelvin = np.random.default_rng(0).uniform(200, 290, 40)
    kelvin[[5, 6]] = np.nan, 0
    expected = np.nanmin(np.where(kelvin > 0, kelvin, np.nan).reshape(10, 4), axis=1)
    scans = flat(kelvin, "2011-06-22T00:12", "15min", "K")
    assert sampled(scans)[:, 3, 3] == pytest.approx(expected)
    assert sampled(scans[::-1])[:, 3, 3] == pytest.approx(expected)
    celsius = (scans - 273.15).assign_attrs(units="degC")
    assert sampled(celsius)[:, 3, 3] == pytest.approx(expected - 273.15, abs=1e-4)


def test_rain_is_summed_from_finer_shifted_and_coarser_steps(sampled):
    rates = np.arange(1.0, 22)
    halves = flat(rates, "2011-06-22T00:00", "30min", "mm/h")
    assert sampled(halves)[:, 3, 3] ** 2 == pytest.approx(rates[1:].reshape(10, 2).mean(1))
    assert sampled(halves, label="start")[:, 3, 3] ** 2 == pytest.approx(
        rates[:-1].reshape(10, 2).mean(1)
    )
    assert sampled(flat(rates, "2011-06-22T00:45", "1h", "mm"))[:, 3, 3] ** 2 == pytest.approx(
        rates[:10] + 0.25
    )
    assert sampled(flat(rates, "2011-06-22T03", "3h", "mm"))[:, 3, 3] ** 2 == pytest.approx(
        np.repeat(rates, 3)[:10]
    )
    with pytest.warns(rc.RadcopWarning, match="4 steps have no map"):
        assert np.isnan(sampled(halves[:12])[:, 3, 3]).tolist() == [False] * 5 + [True] * 5


def test_a_fine_projected_geotiff_is_a_static_covariate_and_a_grid(sampled, weather, tmp_path):
    y, x = np.arange(5.9e6, 5.3e6, -1200), np.arange(3.5e5, 8.5e5, 1200)
    lon, lat = Transformer.from_crs(25832, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    height = xr.DataArray(100 * (lon - 10) + 10 * (lat - 50), {"y": y, "x": x}).astype("f4")
    height.rio.write_crs(25832).rio.to_raster(tmp_path / "height.tif")
    expected = 100 * (weather.x.values - 10) + 10 * (weather.y.values[:, None] - 50)
    assert sampled(tmp_path / "height.tif") == pytest.approx(np.stack([expected] * 10), abs=0.05)
    grid = open_grid(tmp_path / "height.tif")
    assert (grid.shape, grid.rio.crs) == (height.shape, 25832)


def test_bands_need_a_first_time_and_files_join(sampled, weather, tmp_path):
    weather.rio.to_raster(bands := tmp_path / "bands.tif")
    with pytest.raises(rc.RadcopError, match="--covariate-first-time"):
        sampled(bands, kind="rain")
    assert sampled(bands, kind="other", first_time="2011-06-22T01") == pytest.approx(
        weather.values, abs=1e-4
    )
    for step in range(10):
        xr.Dataset({"a": weather[step], "b": -weather[step]}).to_netcdf(tmp_path / f"{9 - step}.nc")
    with pytest.raises(rc.RadcopError, match="--covariate-variable"):
        sampled(tmp_path / "*.nc")
    assert sampled(tmp_path / "*.nc", variable="b", kind="other") == pytest.approx(
        -weather.values, abs=1e-4
    )


def test_several_grids_are_listed_in_alphabetical_order(weather):
    with pytest.raises(rc.RadcopError, match=r"one of \['a', 'b', 'c'\]"):
        opened(xr.Dataset(dict.fromkeys("cab", weather)))


@pytest.mark.parametrize("name", ["a.nc", "a.nc.gz", "a.tif", "a.zarr"])
def test_a_covariate_behind_a_url_is_read_by_the_tasks(weather, gauges, tmp_path, name):
    url, path = f"memory://{tmp_path.name}/{name}", tmp_path / name
    cube = weather.rename("rain").astype("f4")
    if name.endswith(".zarr"):
        cube.to_zarr(url, consolidated=False)
    else:
        (cube.rio.to_raster if name.endswith(".tif") else cube.to_netcdf)(path)
        with fsspec.open(url, "wb", compression="infer") as stream:
            stream.write(path.read_bytes())
    found = opened(url, first_time="2011-06-22T01")
    lazy = interpolate_covariate(found, open_grid(url), gauges, (10,))
    assert cube.values[3, 12].tobytes() not in pickle.dumps(lazy)
    assert lazy[:, :-40].compute() ** 2 == pytest.approx(cube.values.reshape(10, -1), abs=1e-3)


def test_a_task_knows_only_its_own_files(weather, gauges, tmp_path, monkeypatch):
    monkeypatch.setattr("radcop_dask.engine.batches._FEW_FILES", 3)
    for step in range(10):
        # The time of such a file is a variable of its own, and marks a start.
        scan = weather[step].drop_vars("time").to_dataset(name="rain")
        scan.assign(start_time=weather.time.values[step] - np.timedelta64(1, "h")).to_netcdf(
            tmp_path / f"scan{step}.nc"
        )
    lazy = interpolate_covariate(opened(tmp_path), open_grid(weather), gauges, (1,) * 10)
    (last,) = with_culled_graph([lazy[8:, :-40]])
    assert [f"scan{n}.nc".encode() in pickle.dumps(last) for n in (7, 8)] == [False, True]
    assert last.compute() ** 2 == pytest.approx(weather.values[8:].reshape(2, -1), abs=1e-3)


@pytest.mark.parametrize("is_stored", [False, True])
def test_small_workers_read_less_at_once(sampled, weather, tmp_path, monkeypatch, is_stored):
    halves = pd.date_range("2011-06-22T00:30", periods=20, freq="30min")
    source = xr.concat([weather, weather], "time").assign_coords(time=halves).rename("rain")
    source = source.transpose("x", "time", "y")
    if is_stored:
        source.to_netcdf(source := tmp_path / "rain.nc")
    whole, sizes, clean = sampled(source), [], covariates._clean
    monkeypatch.setattr(Workers, "task_bytes", 1000 * 128)  # Blocks of 1000 values.
    monkeypatch.setattr(covariates, "_clean", lambda *a: sizes.append(a[0].size) or clean(*a))
    assert np.array_equal(sampled(source), whole)
    assert 0 < max(sizes) <= 1000


def test_a_worker_that_does_not_see_a_store_says_so(weather, gauges, tmp_path):
    weather.rename("rain").to_zarr(store := tmp_path / "rain.zarr", consolidated=False)
    lazy = interpolate_covariate(opened(store), open_grid(weather), gauges, (10,))
    shutil.rmtree(store)
    with pytest.raises(rc.RadcopError, match="does not see"):
        lazy.compute()


def test_a_result_serves_as_a_grid_whichever_variable_comes_first(hirain, gauges, weather):
    cube = hirain(gauges, covariate=weather)
    assert open_grid(cube[["coefficient", "rain_class"]]).shape == weather.shape[1:]


def test_longitudes_from_0_to_360_serve_a_grid_across_greenwich(weather, gauges):
    lon = np.arange(0.05, 360, 0.1)
    waves = np.tile(np.cos(np.radians(180 * lon)), (3, 1))
    world = xr.DataArray(waves, {"lat": [40.0, 50, 60], "lon": lon})
    grid = open_grid(weather.assign_coords(x=weather.x - 10))
    moved = gauges.assign_coords(lon=gauges.lon - 10)
    found = interpolate_covariate(opened(world), grid, moved, (10,))[0, -40:].compute()
    assert found == pytest.approx(np.cos(np.radians(180 * moved.lon.values)), abs=0.02)


def test_synthetic_infrared_raises_the_skill(hirain, gauges, weather):
    noise = np.random.default_rng(0).normal(0, 8, weather.shape)
    infrared = (270 - 15 * np.sqrt(weather) + noise).assign_attrs(units="K")
    plain, informed = (
        hirain(gauges[:4], thresholds=[0.1], covariate=covariate).compute()
        for covariate in (None, {"cloud": infrared, "same": infrared})
    )
    skills = [rc.skill(cube, truth=weather)["brier_skill"] for cube in (plain, informed)]
    assert skills[1] > skills[0] + 0.25
    assert (informed["coefficient"].sel(covariate="cloud") < -1).all()
    assert informed["coefficient"].sel(covariate="same").isnull().all()
    assert (informed["fit_flag"] & FitFlag.COVARIATE_UNUSABLE).all()


def test_separating_and_missing_covariates_are_flagged(hirain, gauges, weather):
    truth = weather[:3].copy()
    truth[1, :, :6], truth[2] = np.nan, np.nan
    cube = hirain(gauges[:3], thresholds=[0.1], covariate=truth).compute()
    flags = cube["fit_flag"].values[0]
    assert flags[0] & FitFlag.COVARIATE_SEPARATES
    assert (flags & FitFlag.COVARIATE_MISSING > 0).tolist() == [False, True, True]
    assert np.array_equal(cube["covariate_missing"], truth.isnull())
    assert 2 < cube["coefficient"][0, 0, 0] < 40
    assert cube["precipitation"].notnull().all()
    assert cube["probability"][:, 2:].equals(hirain(gauges[2:3], thresholds=[0.1])["probability"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.assign_attrs(units="1"), "--covariate-kind"),
        (lambda c: c.assign_coords(x=c.x + 40), "covers none of the gauges"),
        (lambda c: c.assign_coords(time=c.time + pd.Timedelta("9D")), "do not overlap in time"),
        (lambda c: c.expand_dims(channel=[1, 2]), "further dimensions"),
        (lambda c: c[[0, 1, 1]], "twice"),
        (lambda c: c.drop_vars("spatial_ref"), "give the covariate its CRS"),
    ],
)
def test_bad_covariates_are_refused(hirain, gauges, weather, change, message):
    with pytest.raises(rc.RadcopError, match=message):
        hirain(gauges, covariate=change(weather))
