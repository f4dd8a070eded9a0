import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import radcop_dask as rc
from benchmarks.cases import ALL_CASES
from benchmarks.quality import volume_bias
from radcop_dask.methods.conditional import predict
from tests.cells import align

NO_GAUGE, NO_THETA_MAPS = 32, 64
EVERYTHING = {"quantiles": [0.05, 0.5, 0.95], "thresholds": [0, 2]}
STEPS = slice(100, 300)


@pytest.fixture(scope="module")
def radar(archive):
    return archive.radar[STEPS]


@pytest.fixture(scope="module")
def corrected(radar, archive, model):
    return rc.correct(radar, model, gauges=archive.gauges, **EVERYTHING).compute()


def rain(radar, model, gauges):
    return rc.correct(radar, model, gauges=gauges)["precipitation"].compute()


def error(field, archive):
    return float(np.sqrt(((field - archive.truth) ** 2).mean()))


def test_the_field_is_nearer_the_truth_than_radar_theta_maps_and_kriging(
    archive, radar, model, corrected
):
    others = (
        radar,
        rc.correct(radar, model, method="multiple-theta")["precipitation"],
        rc.krige(radar, archive.gauges)["precipitation"],
    )
    assert error(corrected["precipitation"], archive) < 0.9 * min(error(o, archive) for o in others)
    # The theta maps restore the blocked sector, and conditioning must not undo that.
    for area in (archive.blocked, ~archive.blocked):
        ratio = corrected["precipitation"].where(area).sum() / others[1].where(area).sum()
        assert float(ratio) == pytest.approx(1, abs=0.15)


def test_the_stored_names_of_the_scalars_do_not_change(model):
    names = ["gauge_scale", "radar_scale", "volume", "far_shape", "sight_tolerance", "spacing"]
    assert model.dataset["term"].values[-6:].tolist() == names


def test_missing_stays_missing_and_a_dry_step_stays_dry(archive, model):
    result = rc.correct(archive.radar, model, gauges=archive.gauges, **EVERYTHING).compute()
    dry = (archive.radar == 0).all(["y", "x"]) & (archive.gauges.fillna(0) == 0).all("station")
    assert dry.any()
    for name in ("precipitation", "precipitation_quantile", "exceedance_probability"):
        assert (result[name].isnull() == archive.radar.isnull()).all()
        assert (result[name].sel(time=dry) == 0).all()
    assert not result["quality_flag"].any()


def test_quantiles_and_exceedance_describe_one_distribution(corrected):
    low, median, high = corrected["precipitation_quantile"].fillna(0).values
    wet, above_two = corrected["exceedance_probability"].fillna(0).values
    assert ((low <= median) & (median <= high) & (above_two <= wet)).all()
    for quantile, level in [(low, 0.05), (median, 0.5), (high, 0.95)]:
        clear = np.abs(quantile - 2) > 0.02
        np.testing.assert_array_equal((quantile > 2)[clear], (above_two > 1 - level)[clear])


@pytest.mark.parametrize("chunks", [(7, -1, -1), (-1, 11, 7), (90, 29, 35)])
def test_any_chunking_gives_the_same_bits(archive, radar, model, corrected, chunks, monkeypatch):
    monkeypatch.setattr(predict, "_CELLS_AT_ONCE", 50)
    monkeypatch.setattr(predict, "_NODE_STEPS", 1000)
    chunked = radar.chunk(dict(zip(radar.dims, chunks, strict=True)))
    found = rc.correct(chunked, model, gauges=archive.gauges, **EVERYTHING)
    assert found["precipitation"].chunks == chunked.chunks
    xr.testing.assert_identical(found.compute(), corrected)


def test_a_reopened_model_on_a_cluster_writes_the_same(
    archive, radar, model, corrected, scheduler, tmp_path
):
    model.save(tmp_path / "model.zarr")
    opened = rc.Model.open(tmp_path / "model.zarr")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = rc.correct(radar.chunk(time=80, y=20), opened, gauges=archive.gauges, **EVERYTHING)
    with Client(scheduler):
        rc.write(lazy, tmp_path / "corrected.zarr")
    xr.testing.assert_equal(
        xr.open_zarr(tmp_path / "corrected.zarr", decode_coords="all").drop_dims("bounds"),
        corrected,
    )


def test_the_axis_direction_does_not_matter(archive, radar, model, corrected):
    flipped = rain(radar[:, ::-1], model, archive.gauges)
    np.testing.assert_allclose(flipped[:, ::-1], corrected["precipitation"], atol=1.1e-3)


def test_a_gauge_that_does_not_report_is_as_if_absent(archive, radar, model, corrected):
    gauges = archive.gauges.copy()
    gauges[::2, 3] = np.nan
    found, absent = rain(radar, model, gauges), rain(radar, model, gauges.drop_isel(station=3))
    np.testing.assert_allclose(found[::2], absent[::2], atol=1.1e-3)
    np.testing.assert_array_equal(found[1::2], corrected["precipitation"][1::2])


def test_steps_without_gauges_fall_back_to_the_theta_maps_and_are_flagged(archive, radar, model):
    result = rc.correct(radar, model, gauges=archive.gauges[:200]).compute()
    theta = rc.correct(radar, model, method="multiple-theta")["precipitation"]
    np.testing.assert_allclose(result["precipitation"][100:], theta[100:], atol=1e-6)
    np.testing.assert_array_equal(result["quality_flag"][100:] == NO_GAUGE, radar[100:].notnull())
    assert not result["quality_flag"][:100].any()


@pytest.mark.filterwarnings("ignore::radcop_dask.RadcopWarning")
def test_far_from_the_gauges_the_field_fades_into_the_theta_maps():
    archive = rc.synthetic_archive(shape=(12, 240), steps=600, stations=40)
    radar = archive.radar.compute()
    gauges = archive.gauges.isel(
        station=archive.gauges["lon"] < archive.gauges["lon"].quantile(0.3)
    )
    model = rc.fit(radar, gauges, neighbours=4)
    result = rc.correct(radar, model, gauges=gauges).compute()
    theta = rc.correct(radar, model, method="multiple-theta")["precipitation"].compute()
    distance = abs(result["precipitation"] - theta).mean(["time", "y"]).values
    assert distance[-20:].max() < 1e-6
    assert np.abs(np.diff(distance)).max() < 0.15 * distance.max()
    flagged = (result["quality_flag"] & NO_GAUGE).any(["time", "y"]).values
    assert flagged[-20:].all()
    assert not flagged[:40].any()


def test_one_outlier_is_capped(archive, radar, model, corrected):
    def with_value(value):
        gauges = archive.gauges.copy()
        gauges[STEPS, 5] = value
        return rc.correct(radar, model, gauges=gauges, qc=False)["precipitation"].compute()

    np.testing.assert_array_equal(with_value(2000), with_value(20_000))
    assert (with_value(2000) - corrected["precipitation"]).mean() < 0.5


def test_an_outlier_hardly_changes_the_fit(archive, radar, corrected):
    gauges = archive.gauges.copy()
    gauges[900, 5] = 2000
    found = rain(radar, rc.fit(archive.radar, gauges, qc=False), archive.gauges)
    assert float(found.sum() / corrected["precipitation"].sum()) == pytest.approx(1, abs=0.03)


def test_rain_at_gauges_is_spread_where_the_radar_is_dry(archive, radar, model):
    gauges = xr.zeros_like(archive.gauges[STEPS][:1])
    gauges[:, :6] = 1
    found = rain(xr.zeros_like(radar[:1]), model, gauges)[0]
    cells = align(radar, gauges).radar_at_gauges
    at_gauges = found.sel(y=cells["y"], x=cells["x"]).values
    assert at_gauges[:6].min() > 0.1
    assert at_gauges[:6].mean() > 2 * at_gauges[6:].mean()


def test_new_gauges_are_used_also_at_one_position(archive, radar, model, corrected):
    def with_twins(factor):
        twins = (factor * archive.gauges).assign_coords(station="twin-" + archive.gauges["station"])
        return rain(radar, model, xr.concat([archive.gauges, twins], "station"))

    total = float(corrected["precipitation"].sum())
    assert float(with_twins(1).sum()) == pytest.approx(total, rel=0.05)
    assert 1.2 * total < float(with_twins(2).sum()) < 2 * total


@pytest.mark.parametrize("stations", [1, 12])
def test_a_single_step_is_enough(archive, stations, tmp_path):
    wettest = [int(archive.radar.mean(["y", "x"]).argmax("time"))]
    radar, gauges = archive.radar[wettest], archive.gauges[wettest, :stations]
    with pytest.warns(rc.RadcopWarning, match="only the conditional method is fitted"):
        model = rc.fit(radar, gauges, store=tmp_path / "model.zarr")
    found = rain(radar, model, gauges)
    assert np.isfinite(found).all()
    assert stations == 1 or error(found, archive) < error(radar, archive)
    later = rc.correct(archive.radar[[wettest[0], wettest[0] + 1]], model, gauges=gauges)
    assert (later["quality_flag"][1] == NO_GAUGE | NO_THETA_MAPS).all()


@pytest.mark.filterwarnings("ignore::radcop_dask.RadcopWarning")
@pytest.mark.parametrize(
    ("shape", "steps", "options"),
    [((30, 36), 1500, {"seasons": "6,JA"}), ((90, 90), 700, {}), ((90, 90), 20, {})],
    ids=["seasons", "a coarser lattice", "no theta maps"],
)
def test_validation_equals_fit_and_correct_without_the_gauges(shape, steps, options):
    archive = rc.synthetic_archive(shape=shape, steps=steps, stations=12, seed=1)
    radar, training = archive.radar.compute(), archive.gauges.drop_isel(station=[1, 4, 7, 10])
    result = rc.validate(radar, archive.gauges, folds=3, method="conditional", **options)
    found = rain(radar, rc.fit(radar, training, **options), training)
    cells = align(radar, archive.gauges).radar_at_gauges[:, 1::3]
    assert found.sum() > 0
    np.testing.assert_array_equal(
        result.predictions["conditional"][:, 1::3], found.sel(y=cells["y"], x=cells["x"])
    )


@pytest.mark.filterwarnings("ignore::radcop_dask.RadcopWarning")
@pytest.mark.parametrize("case", ALL_CASES)
def test_no_baseline_is_better_on_real_data(shared_data, case):
    radar, gauges = ALL_CASES[case](shared_data / case)
    result = rc.validate(radar, gauges, bootstrap=0)
    pooled = result.scores.query("station == 'all'").set_index("method")
    assert set(pooled[["rmse", "crps"]].idxmin()) == {"conditional"}
    assert pooled.loc["conditional", "mae"] < 1.005 * pooled["mae"].min()
    # A few false values are 4 % of amsterdam's observed total, and no method should give them.
    assert abs(volume_bias(result, "conditional", rc.check(radar, gauges).gauges)) < 0.05
    # Amsterdam's sample holds many lone tips of personal stations; see docs/accuracy.md.
    assert (0.80 if case == "amsterdam" else 0.85) < pooled.loc["conditional", "coverage_90"] < 0.95


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"gauges": None, "fill_gaps": True}, "pass gauges"),
        ({"method": "multiple-theta", "estimator": "matched"}, "belongs to the conditional"),
        ({"estimator": "rank-mean"}, "belong to the theta methods"),
        ({"method": "maximum-theta", "thresholds": [1]}, "only the conditional"),
        ({"thresholds": [-1]}, "thresholds"),
    ],
)
def test_options_that_do_not_fit_are_refused(archive, radar, model, options, cause):
    with pytest.raises(rc.RadcopError, match=cause):
        rc.correct(radar, model, **{"gauges": archive.gauges, **options})


def test_gauges_of_another_period_or_a_longer_step_are_refused(archive, radar, model):
    with pytest.raises(rc.RadcopError, match="do not overlap in time"):
        rc.correct(radar, model, gauges=archive.gauges[500:])
    with pytest.raises(rc.RadcopError, match="steps of 3h cannot correct steps of 1h"):
        rc.correct(radar, model, gauges=rc.open_gauges(archive.gauges, step="3h"))
