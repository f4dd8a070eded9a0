import json
import warnings
from contextlib import nullcontext
from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from pyproj import CRS, Geod

import radcop_dask as rc
from benchmarks.cases import germany_hour
from radcop_dask.methods.hirain import cubes, lattice
from radcop_dask.methods.hirain.settings import FitFlag


@pytest.mark.parametrize("occurrence", ["thr", "bns"])
def test_thresholds_nest_and_depths_are_the_gauges_of_their_class(hirain, gauges, occurrence):
    limits = np.float32([0.1, 0.5, 1, 2.5, 5])
    cube = hirain(gauges[:2], thresholds=limits, occurrence=occurrence, member_probability=True)
    cube = cube.compute()
    assert cube["probability"].dims == ("threshold", "time", "y", "x")
    assert cube["precipitation"].dims == cube["rain_class"].dims == ("member", "time", "y", "x")
    assert cube.rio.crs == 4326
    for name in ("probability", "member_probability"):
        assert (cube[name].diff("threshold") <= 0).all()
        assert ((cube[name] >= 0) & (cube[name] <= 1)).all()
    assert np.array_equal(cube["rain_class"], np.digitize(cube["precipitation"], limits))
    assert set(np.unique(cube["rain_class"])) == set(range(6))
    assert not (cube["fit_flag"] & FitFlag.CLASS_WITHOUT_GAUGE).any()
    for step in range(2):
        assert set(np.unique(cube["precipitation"][:, step])) <= set(gauges.values[step])

    reaches, probability = cube["precipitation"] >= cube["threshold"], cube["member_probability"]
    if occurrence == "thr":
        assert ((reaches == (probability >= 0.4)) | (abs(probability - 0.4) < 0.001)).all()
    else:
        unsure = (probability > 0.1) & (probability < 0.35)
        assert reaches.where(unsure).mean() == pytest.approx(
            probability.where(unsure).mean().item(), abs=0.03
        )


def test_a_step_and_a_member_depend_on_nothing_around_them(hirain, gauges, weather, scheduler):
    gauges = gauges.copy()
    gauges[7, :5] = np.nan
    options = {"covariate": weather, "thresholds": [0.1, 5]}
    whole = hirain(gauges, members=3, **options)
    assert whole.chunksizes["time"] == (8, 2)
    with Client(scheduler):
        whole = whole.compute()
    subset = hirain(gauges[7:9], members=2, **options).compute()
    xr.testing.assert_equal(subset, whole.isel(time=slice(7, 9), member=slice(2)))
    assert not whole["precipitation"][0].equals(whole["precipitation"][1].assign_coords(member=0))
    other = hirain(gauges[7:9], members=2, seed=1, **options)
    assert not other["precipitation"].equals(subset["precipitation"])


def test_dry_thin_missing_and_all_wet_steps(hirain, gauges):
    gauges = gauges[:5].copy()
    gauges[:] = np.array([0, 0, np.nan, 2, 0])[:, None]
    gauges[1, :2], gauges[4, :10], gauges[4, 0] = 0.3, 0.3, 8
    cube = hirain(gauges).compute()
    flags = (cube["fit_flag"].values & ~np.uint16(FitFlag.NOT_CONVERGED)).T.tolist()
    dry, few, wet = FitFlag.NO_WET_GAUGE, FitFlag.TOO_FEW_WET_GAUGES, FitFlag.ALL_GAUGES_WET
    assert flags == [
        [dry] * 3,
        [few, dry, dry],
        [FitFlag.NO_GAUGES] * 3,
        [wet | FitFlag.CLASS_WITHOUT_GAUGE, wet, dry],
        [0, few, few],
    ]
    assert cube["reporting_gauges"].values.tolist() == [40, 40, 0, 40, 40]
    assert cube["wet_gauges"][0].values.tolist() == [0, 2, 0, 40, 10]
    rain, probability = cube["precipitation"], cube["probability"]
    assert all((values[:, 0] == 0).all() for values in (rain, probability, cube["rain_class"]))
    assert rain[:, 1:3].isnull().all() & probability[:, 1:3].isnull().all()
    assert (cube["rain_class"][:, 1:3] == -1).all()
    assert 0.9 < probability[1, 3].mean() < 1
    assert (rain[:, 3] == 2).mean() > 0.9
    # The one heavy gauge in ten wet ones keeps its share.
    assert probability[2, 4].values == pytest.approx(probability[0, 4].values / 10, abs=0.001)
    assert (rain[:, 4] == 8).sum() / (rain[:, 4] > 0).sum() == pytest.approx(0.1, abs=0.02)
    assert hirain(gauges[1:2], min_wet_gauges=1)["precipitation"].notnull().all()


def test_quality_control_keeps_an_impossible_depth_out_of_the_fields(hirain, gauges):
    gauges = gauges.copy()
    gauges[0, 0] = 2000
    first = {"end": "2011-06-22T01:00"}
    assert hirain(gauges, **first)["precipitation"].max() == 2000
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rc.RadcopWarning)
        cleaned = hirain(gauges, qc=True, **first).compute()
    assert cleaned["precipitation"].max() < 20
    assert cleaned["reporting_gauges"].values.tolist() == [39]


def test_a_failed_chain_is_flagged(hirain, gauges):
    full = hirain(gauges[:1], iterations=15_000, burn_in=5_000, thinning=100).compute()
    assert not full["fit_flag"].any()
    assert (abs(full["field_acceptance"] - 0.6) < 0.08).all()
    assert (abs(full["range_acceptance"] - 0.25) < 0.06).all()
    assert (full["effective_sample_size"] > 200).all()
    assert (full[["geweke_passed", "stationarity_passed"]].to_array() > 0.7).all()
    short = hirain(gauges[:1], iterations=200, burn_in=100, thinning=1).compute()
    assert (short["fit_flag"] == FitFlag.NOT_CONVERGED).all()


@pytest.fixture
def simulated(monkeypatch):
    """The stamps of the steps that this process simulates."""
    stamps, run = [], cubes.Simulation.run
    monkeypatch.setattr(cubes.Simulation, "run", lambda *a: stamps.append(a[1].stamp) or run(*a))
    return stamps


@pytest.mark.parametrize("has_client", [False, True])
def test_each_step_is_simulated_once(hirain, gauges, weather, tmp_path, simulated, has_client):
    cube = hirain(gauges, thresholds=[1], covariate=weather)
    assert not simulated
    local = {"processes": False, "n_workers": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(**local) if has_client else nullcontext():
        rc.write(cube, tmp_path / "out.zarr")
        assert len(simulated) == len(set(simulated)) == 10
        computed = cube.compute()
        assert len(simulated) == 20
    stored = xr.open_zarr(tmp_path / "out.zarr", decode_coords="all").drop_dims("bounds")
    xr.testing.assert_equal(stored, computed)
    assert (stored["rain_class"].dtype, stored.attrs["radcop_kind"]) == (np.int8, "hirain")


def test_a_crashed_job_refuses_changes_and_ends_as_an_unbroken_one(
    hirain, gauges, weather, tmp_path, simulated, monkeypatch
):
    monkeypatch.setattr(cubes, "_MOST_STEPS_PER_TASK", 1)
    store, run = tmp_path / "out.zarr", cubes.Simulation.run
    make = partial(hirain, gauges=gauges[:6], thresholds=[1], covariate=weather)

    def crash(*arguments):
        if len(simulated) == 4:
            raise KeyboardInterrupt
        run(*arguments)

    with dask.config.set(scheduler="synchronous", num_workers=1):  # Batches of four steps.
        with monkeypatch.context() as patch:
            patch.setattr(cubes.Simulation, "run", crash)
            with pytest.raises(KeyboardInterrupt):
                rc.write(make(), store)
        for change, named in [
            ({"seed": 1}, "--seed"),
            ({"gauges": gauges[:6].clip(max=5)}, "the gauges changed"),
        ]:
            with pytest.raises(rc.RadcopError, match=named):
                rc.write(make(**change), store)
        rc.write(make(), store)
        assert len(simulated) == 6 + 1  # One written chunk is checked.
    xr.testing.assert_equal(
        xr.open_zarr(store, decode_coords="all").drop_dims("bounds"), make().compute()
    )
    with pytest.raises(rc.RadcopError, match="--covariate-label"):
        rc.write(make(gauges=gauges[6:], covariate_label="start"), store, append=True)


def test_one_gauge_and_one_step(hirain, gauges, weather):
    alone = gauges[:1, :1].copy(data=np.float32([[2]]))
    cube = hirain(alone, min_wet_gauges=1, covariate=weather).compute()
    assert cube["precipitation"].max() == 2
    assert cube["fit_flag"][0] & FitFlag.ALL_GAUGES_WET
    assert rc.skill(cube, gauges=alone)["n"].values.tolist() == [1, 1, 1]


def test_priors_can_be_set_and_estimated(hirain, gauges):
    fixed = hirain(gauges[:1], range_prior=(400, 20_000), variance_prior=(5000, 3)).compute()
    assert fixed["range"].values == pytest.approx(50, rel=0.05)
    assert fixed["variance"].values == pytest.approx(3, rel=0.05)
    estimated = hirain(gauges, priors="lorelogram", variance_prior=(50, 5))
    settings = json.loads(estimated.attrs["radcop_settings"])
    shape, scale = settings["range_prior"]
    assert settings["variance_prior"] == [50, 5]
    assert scale / shape < 100  # The bands are narrower than Germany's summer rain.


def test_appended_steps_keep_the_priors_of_the_store(hirain, gauges, tmp_path):
    def priors_of(cube):
        settings = json.loads(cube.attrs["radcop_settings"])
        return settings["variance_prior"], settings["range_prior"]

    store = tmp_path / "out.zarr"
    estimate = partial(hirain, priors="lorelogram", thresholds=[1])
    first = estimate(gauges[:3], append_to=store)  # There is no store yet.
    assert None not in priors_of(first)
    assert priors_of(first) == priors_of(estimate(gauges[:3])) != priors_of(estimate(gauges[3:5]))
    rc.write(first, store, append=True)
    with pytest.raises(rc.RadcopError, match="-prior"):
        rc.write(estimate(gauges[3:5]), store, append=True)

    rc.write(estimate(gauges[3:5], append_to=store), store, append=True)
    stored = xr.open_zarr(store, decode_coords="all").drop_dims("bounds")
    assert priors_of(stored) == priors_of(first)
    variance_prior, range_prior = priors_of(first)
    whole = estimate(gauges[:5], variance_prior=variance_prior, range_prior=range_prior)
    xr.testing.assert_equal(stored, whole.compute())


def test_gauges_at_one_place_share_a_site_and_dense_ones_are_pooled(hirain, gauges, monkeypatch):
    twice = xr.concat([gauges, gauges.assign_coords(station=gauges.station + "b")], "station")
    single, double = (hirain(g[:1], thresholds=[1]).compute() for g in (gauges, twice))
    assert double["probability"].std() > 1.1 * single["probability"].std()
    monkeypatch.setattr(lattice, "MOST_SITES", 25)
    pooled = hirain(gauges[:1], thresholds=[1]).compute()
    assert pooled["fit_flag"].item() & FitFlag.GAUGES_POOLED
    assert xr.corr(pooled["probability"], single["probability"]) > 0.6


def test_distances_are_true_on_a_wide_lon_lat_grid():
    plane = lattice.Plane.of(CRS(4326), np.linspace(66, 48, 50), np.linspace(-5, 25, 60))
    lon, lat = np.random.default_rng(0).uniform((-5, 48), (25, 66), (200, 2)).T
    true = Geod(ellps="WGS84").inv(lon[1:], lat[1:], lon[:-1], lat[:-1])[2] / 1000
    assert np.hypot(*np.diff(plane.km(lon, lat), axis=0).T) == pytest.approx(true, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"thresholds": [1, 0.5]}, "rising depths"),
        ({"thresholds": [0]}, "rising depths"),
        ({"members": 51}, "as many draws"),
        ({"occurrence": "both"}, "--occurrence"),
        ({"iterations": 550}, "--iterations"),
        ({"range_prior": 250}, "shape and scale"),
        ({"priors": "flat"}, "--priors"),
        ({"priors": "lorelogram", "thresholds": [99]}, "3 wet and 3 dry"),
        ({"covariate_kind": "rain"}, "for 0 covariates"),
    ],
)
def test_bad_options_are_refused(hirain, gauges, options, message):
    with pytest.raises(rc.RadcopError, match=message):
        hirain(gauges, **options)


def test_grids_that_do_not_fit(hirain, gauges, weather):
    with pytest.warns(rc.RadcopWarning, match="outside the grid"):
        assert hirain(gauges, bbox=(8, 49, 10, 52)).sizes["x"] == 13
    with pytest.raises(rc.RadcopError, match="none of the gauges"):
        hirain(gauges, grid=weather.assign_coords(x=weather.x + 50))
    world = xr.Dataset(coords={"lat": np.arange(-80, 81.0), "lon": np.arange(360.0)})
    with pytest.raises(rc.RadcopError, match="--bbox"):
        hirain(gauges, grid=world)


def test_gauges_outside_the_grid_name_the_option_that_cures_it(hirain, gauges, weather):
    with pytest.raises(rc.RadcopError, match=r"grid; check its CRS \(--crs\)$") as refusal:
        hirain(gauges, grid=weather.assign_coords(x=weather.x + 50))
    assert refusal.value.options == ("crs",)
    swapped = gauges.assign_coords(lon=gauges["lat"].variable, lat=gauges["lon"].variable)
    cure = "grid; lon and lat seem to be swapped, so set --gauge-columns lon=lat,lat=lon$"
    with pytest.raises(rc.RadcopError, match=cure):
        hirain(swapped)


def test_skill_and_structure_on_the_german_hour(shared_data):
    radar, gauges = germany_hour(shared_data / "germany-hour")
    radar, is_training = radar[:, ::5, ::5], np.arange(gauges.sizes["station"]) % 9 == 0
    training, errors = gauges[:, is_training], {}
    for occurrence in ("thr", "bns"):
        cube = rc.hirain(training, radar, thresholds=[0.1], occurrence=occurrence).compute()
        near = rc.skill(cube, truth=radar).sel(distance=slice(20))
        errors[occurrence] = abs(near["lorelogram"] - near["observed_lorelogram"]).mean()
    fraction = cube["wet_gauges"].item() / cube["reporting_gauges"].item()
    assert rc.skill(cube, gauges=gauges[:, ~is_training], climatology=fraction)["brier_skill"] > 0.4
    assert errors["thr"] < errors["bns"] / 2
