from unittest.mock import Mock

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import radcop_dask as rc
from radcop_dask.io.store.partial import PartialStore
from radcop_dask.methods.conditional import predict
from radcop_dask.methods.ensemble import cubes
from radcop_dask.preprocess.collocation import open_collocated

METHODS = ["conditional", "gaussian", "student"]


@pytest.fixture(scope="module")
def fitted(archive, model):
    return {
        method: rc.ensemble(
            archive.radar.chunk(time=100),
            archive.gauges,
            members=3,
            method=method,
            model=model if method == "conditional" else None,
        )
        for method in METHODS
    }


@pytest.fixture(scope="module")
def storm(archive):
    """The wettest six hours."""
    end = int(archive.radar.mean(["y", "x"]).rolling(time=6).sum().argmax("time")) + 1
    return archive.radar[end - 6 : end]


@pytest.fixture(scope="module")
def draw(archive, model, fitted):
    def members_of(radar, method="conditional", gauges=archive.gauges, **options):
        options = {"parameters": fitted[method], "members": 3, "method": method} | options
        own = model if method == "conditional" else None
        return rc.ensemble(radar, gauges, model=own, **options)["precipitation"]

    return members_of


@pytest.mark.parametrize("method", METHODS)
def test_a_member_is_the_same_under_any_chunks_count_and_period(
    method, fitted, draw, storm, monkeypatch
):
    expected = fitted[method]["precipitation"].sel(time=storm["time"][1:]).compute()
    assert (expected[0] != expected[1]).mean() > 0.3
    assert (draw(storm[1:], method, seed=1) != expected).mean() > 0.3
    monkeypatch.setattr(cubes, "block_values", lambda: 4 * storm[0].size)
    other = draw(storm[1:].chunk(time=2, y=17, x=20), method, members=5)
    assert other.data.chunksize == (2, 2, *storm.shape[1:])
    xr.testing.assert_equal(other[:3].compute(), expected)


def test_the_fit_does_not_depend_on_chunks(archive, model, fitted):
    again = rc.ensemble(archive.radar.chunk(time=700, y=17), archive.gauges, members=1, model=model)
    xr.testing.assert_equal(
        *(one.drop_dims(["member", "time"]) for one in (again, fitted["conditional"]))
    )


def test_members_have_the_conditional_methods_distribution(archive, model, draw, storm):
    members = draw(storm[3:4], members=400).compute()
    exact = rc.correct(
        storm[3:4], model, gauges=archive.gauges, quantiles=[0.1, 0.5, 0.9], thresholds=[0]
    ).compute()
    assert float(members.mean()) == pytest.approx(float(exact["precipitation"].mean()), rel=0.02)
    for level, quantile in exact["precipitation_quantile"].groupby("quantile"):
        below = (members <= quantile[0]).mean("member").where(quantile[0] > 0.1)
        assert float(below.mean()) == pytest.approx(level, abs=0.02)
        assert float(abs(below - level).max()) < 0.12
    assert float(abs((members > 0).mean("member") - exact["exceedance_probability"]).max()) < 0.12


def test_members_are_coherent_as_fitted_in_space_and_time(fitted, draw, storm):
    lasting = fitted["conditional"].assign(
        persistence=("run", [0.4, 0, 0.6, 0, 0, 0, 0]),
        **{f"{far}nugget": 0.2 for far in ("", "far_")},
        **{f"{far}sill": ("term", [0, 0.8]) for far in ("", "far_")},
        **{f"{far}range": ("term", [1.0, 8.0]) for far in ("", "far_")},
    )
    members = draw(storm[2:5], members=150, parameters=lasting).values
    scores = stats.norm.ppf((stats.rankdata(members, axis=0) - 0.5) / len(members))
    scores[:, (members == 0).mean(axis=0) > 0.02] = np.nan
    assert np.nanmean(scores[..., 2:] * scores[..., :-2]) == pytest.approx(0.8 * 0.633, abs=0.04)
    assert np.nanmean(scores[:, 1:] * scores[:, :-1]) == pytest.approx(0.6 * 0.75, abs=0.05)


def test_the_fit_finds_coherence_although_neighbours_have_errors_of_opposite_sign(fitted):
    found = fitted["conditional"]
    assert found["nugget"] < 0.5
    assert found["sill"] @ found["range"] > 3
    assert float(found["nugget"] + found["sill"].sum()) == pytest.approx(1)


@pytest.mark.parametrize("method", ["gaussian", "student"])
def test_the_papers_members_reproduce_the_gauges_and_keep_dry_radar_dry(
    method, archive, draw, storm
):
    members = draw(storm, method, qc=False).values
    gauges = open_collocated(storm, archive.gauges).gauges
    at = (..., gauges["row"].values, gauges["column"].values)
    reports = np.isfinite(gauges.values)
    for member in members:
        np.testing.assert_allclose(member[at][reports], gauges.values[reports], atol=1e-3)
    members[at] = 0
    assert (members[:, storm.values < 0.09] == 0).all()


@pytest.mark.parametrize("method", METHODS)
def test_missing_stays_missing_and_steps_without_gauges_are_drawn(method, archive, draw, storm):
    radar = storm.copy()
    radar[1], radar[2, :20], radar[3] = np.nan, np.nan, 0
    gauges = archive.gauges.sel(time=storm["time"][:5]).copy()
    gauges[3] = 0
    members = draw(radar, method, gauges).compute()
    assert (members.isnull() == radar.isnull()).all()
    assert (members[:, 3] == 0).all()
    assert members[:, 5].std("member").mean() > 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:.*only the conditional method is fitted")
def test_one_step_is_enough(method, archive):
    wettest = (archive.gauges > 1).sum("station").idxmax("time").values
    radar = rc.open_radar(archive.radar).sel(time=[wettest])
    found = rc.ensemble(radar, archive.gauges, members=2, method=method)
    assert np.isfinite(found["precipitation"]).all()
    if method == "student":
        assert found["degrees_of_freedom_interval"].isnull().all()


def test_an_event_keeps_the_blind_cells_of_its_season(archive, storm):
    radar, options = archive.radar.copy(), {"members": 1, "method": "gaussian"}
    radar[:, 10, 12] = 0
    with pytest.warns(rc.RadcopWarning, match="1 blind_cells"):
        season = rc.ensemble(radar, archive.gauges, **options)
    event = radar.sel(time=storm["time"])[:, 5:]
    with pytest.warns(rc.RadcopWarning, match="outside the radar grid"):
        rain = rc.ensemble(event, archive.gauges, parameters=season, **options)["precipitation"]
    assert np.argwhere(rain.isnull().all("time").values).tolist() == [[0, 5, 12]]


def test_a_long_chunk_is_not_worked_on_again_for_each_batch(archive, model, tmp_path, monkeypatch):
    radar, kernels = archive.radar[:400].chunk(y=15), {}
    for name in ("screen", "predict"):
        kernels[name] = Mock(wraps=getattr(predict, name))
        monkeypatch.setattr(f"radcop_dask.methods.conditional.predictors.{name}", kernels[name])
    monkeypatch.setattr(cubes, "_MOST_MAPS", 50)
    with dask.config.set(scheduler="synchronous", num_workers=1):
        members = rc.ensemble(radar, archive.gauges, members=1, model=model)
        assert sum(len(call.args[0].rain) for call in kernels["screen"].call_args_list) == 400
        rc.write(members, tmp_path / "e.zarr")
    assert sum(call.args[0][0].size for call in kernels["predict"].call_args_list) == radar.size


@pytest.mark.parametrize(("method", "changed"), [("conditional", "seed"), ("student", "gauges")])
@pytest.mark.filterwarnings("ignore::radcop_dask.RadcopWarning")
def test_a_rerun_after_a_crash_fits_the_same_and_goes_on(
    method, changed, archive, tmp_path, monkeypatch
):
    def ensemble(gauges=archive.gauges, seed=0, **chunks):
        radar = archive.radar[:160].chunk(chunks)
        return rc.ensemble(radar, gauges, members=1, method=method, seed=seed)

    def record_and_crash(*args, record=PartialStore.record, **found):
        record(*args, **found)
        raise KeyboardInterrupt

    store = tmp_path / "e.zarr"
    with dask.config.set(scheduler="synchronous", num_workers=1):
        unbroken = ensemble(time=32)
        with monkeypatch.context() as patch:
            patch.setattr(PartialStore, "record", record_and_crash)
            with pytest.raises(KeyboardInterrupt):
                rc.write(unbroken, store)
        other = ensemble(seed=1) if changed == "seed" else ensemble(2 * archive.gauges)
        with pytest.raises(rc.RadcopError, match=f"cannot be resumed: .*{changed}"):
            rc.write(other, store)
        rc.write(ensemble(time=70, x=20), store)
        stored = xr.open_zarr(store, decode_coords="all").drop_dims("bounds")
        assert stored["precipitation"].encoding["chunks"][1] == 32
        xr.testing.assert_equal(stored.compute(), unbroken.compute())


@pytest.mark.parametrize("method", ["conditional", "student"])
def test_appending_equals_one_run_with_the_stores_parameters(method, archive, model, tmp_path):
    store = tmp_path / "e.zarr"

    def ensemble(steps, **options):
        options["model"] = model if method == "conditional" else None
        return rc.ensemble(
            archive.radar[steps], archive.gauges, members=2, method=method, **options
        )

    for steps in (slice(100), slice(100, 160)):
        rc.write(ensemble(steps, append_to=store), store, append=True)
    stored = xr.open_zarr(store, decode_coords="all").drop_dims("bounds").compute()
    assert stored["precipitation"][:, 100:].std("member").max() > 0
    xr.testing.assert_equal(stored, ensemble(slice(160), parameters=ensemble(slice(100))).compute())


def test_appending_conditional_members_needs_a_model(archive, tmp_path):
    with pytest.raises(rc.RadcopError, match="needs the same model every time") as refusal:
        rc.ensemble(archive.radar, archive.gauges, members=2, append_to=tmp_path / "e.zarr")
    assert "model" in refusal.value.options


def test_an_error_on_other_parameters_names_the_option_that_differs(archive, fitted, storm):
    with pytest.raises(rc.RadcopError, match="earlier ensemble do not serve") as refusal:
        rc.ensemble(storm, archive.gauges, members=2, parameters=fitted["student"])
    assert refusal.value.options == ("method",)


def test_with_a_model_and_parameters_nothing_is_computed(draw, storm):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        assert draw(storm.chunk(), members=10_000).shape == (10_000, *storm.shape)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"members": n}, "from 1 to 10,000") for n in (0, -1, 2.5, True, "3", 10**9)),
        ({"method": "t"}, "one of conditional, gaussian, student"),
        ({"seed": -1}, "--seed"),
        ({"model": "model.zarr"}, "pass what fit"),
        ({"parameters": xr.Dataset()}, "earlier ensemble"),
        ({"parameters": 3}, "earlier ensemble"),
    ],
)
def test_bad_options_are_refused(options, message, archive):
    with pytest.raises(rc.RadcopError, match=message):
        rc.ensemble(archive.radar, archive.gauges, **{"members": 2} | options)


def test_what_does_not_go_together_is_refused(archive, model, fitted, storm):
    for radar, options, message in [
        (storm, {"method": "student", "model": model}, "without a model"),
        (storm, {"model": model, "wet_threshold": 0.5}, "wet threshold of 0.1"),
        (storm, {"parameters": fitted["student"]}, r"\(--method\) was .student."),
        (
            storm,
            {"parameters": fitted["student"], "method": "student", "wet_threshold": 0.5},
            r"\(--wet-threshold\) was 0.1 and is 0.5",
        ),
        (storm * 0, {"method": "gaussian", "qc": False}, "wet together 0 times"),
    ]:
        with pytest.raises(rc.RadcopError, match=message):
            rc.ensemble(radar, archive.gauges, members=2, **options)
