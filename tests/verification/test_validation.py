import numpy as np
import pytest

import radcop_dask as rc
from benchmarks.cases import CASES
from tests.cells import align

METHODS = ["maximum-theta", "multiple-theta"]
BASELINES = ["ordinary-kriging", "mean-field-bias", "additive-idw", "external-drift-kriging"]


def pooled(result):
    return result.scores[result.scores["station"] == "all"].set_index("method")


@pytest.fixture(scope="module")
def result(archive):
    return rc.validate(archive.radar, archive.gauges, folds=5)


def test_the_table_has_a_row_for_each_method_and_station(result):
    assert (
        " ".join(result.scores)
        == "method station n rmse mae r tau nse volume_bias crps coverage_90"
    )
    assert len(result.scores) == 8 * (12 + 1)
    assert pooled(result).index.tolist() == ["raw", *METHODS, "conditional", *BASELINES]
    assert result.predictions["fold"].values.tolist() == [0, 1, 2, 3, 4] * 2 + [0, 1]


@pytest.mark.parametrize("estimator", ["mean", "rank-mean"])
def test_estimates_equal_a_fit_without_the_held_out_gauges(archive, estimator):
    cells = align(archive.radar, archive.gauges).radar_at_gauges[:, 1::5]
    radar = archive.radar.copy()
    # One held-out cell has so little rain that it needs the pooled parameters.
    radar.loc[radar["time"][60:], cells["y"][0], cells["x"][0]] = 0
    radar.loc[radar["time"][0], cells["y"][0], cells["x"][0]] = 2
    options = {"neighbours": 4, "min_pairs": 70, "qc": False}
    result = rc.validate(radar, archive.gauges, folds=5, estimator=estimator, **options)
    model = rc.fit(radar, archive.gauges.drop_sel(station=cells["station"].values), **options)
    assert model.max_theta.isnull().sum() == 1
    for method in METHODS:
        rain = rc.correct(radar, model, method=method, estimator=estimator)["precipitation"]
        np.testing.assert_array_equal(
            result.predictions[method][:, 1::5], rain.sel(y=cells["y"], x=cells["x"])
        )


@pytest.mark.filterwarnings("ignore:quality control found")
def test_a_held_out_gauge_informs_nothing(archive, result):
    gauges = archive.gauges.copy()
    gauges[:, 0] *= 10
    changed = rc.validate(archive.radar, gauges, folds=5).predictions
    for method in METHODS + BASELINES:
        np.testing.assert_array_equal(changed[method][:, ::5], result.predictions[method][:, ::5])
        assert changed[method][:, 1:].sum() > result.predictions[method][:, 1:].sum()


def test_methods_are_picked_by_name_and_raw_is_always_scored(archive):
    picked = rc.validate(archive.radar, archive.gauges, method=["additive-idw", "maximum-theta"])
    assert pooled(picked).index.tolist() == ["raw", "additive-idw", "maximum-theta"]


@pytest.mark.parametrize(("sample", "combine"), [("either-wet", np.fmax), ("both-wet", np.fmin)])
def test_all_methods_share_one_sample_and_volume_covers_all_valid_steps(archive, sample, combine):
    result = rc.validate(archive.radar, archive.gauges, folds="loo", sample=sample)
    table = result.predictions.to_dataframe().dropna()
    wet = table[combine(table["observed"], table["raw"]) > 0.099]
    for method, row in pooled(result).iterrows():
        assert row["n"] == len(wet)
        assert row["mae"] == pytest.approx((wet[method] - wet["observed"]).abs().mean(), rel=1e-5)
        assert 1 + row["volume_bias"] == pytest.approx(
            table[method].sum() / table["observed"].sum(), rel=1e-5
        )


def test_held_out_error_falls_on_the_synthetic_archive():
    archive = rc.synthetic_archive()
    scores = pooled(rc.validate(archive.radar, archive.gauges))
    assert (scores.loc[METHODS, "rmse"] < scores.loc["raw", "rmse"]).all()
    assert (scores.loc[METHODS, "volume_bias"].abs() < 0.03).all()


@pytest.mark.filterwarnings("ignore::radcop_dask.RadcopWarning")
@pytest.mark.parametrize("case", CASES)
def test_the_mean_keeps_held_out_volume_on_real_data(shared_data, case):
    scores = pooled(rc.validate(*CASES[case](shared_data / case), method=METHODS))
    assert (scores.loc[METHODS, "volume_bias"].abs() < 0.10).all()


def test_one_gauge_cannot_be_validated(archive):
    with pytest.raises(rc.RadcopError, match="at least two"):
        rc.validate(archive.radar, archive.gauges[:, :1])


def test_a_gauge_that_the_others_cannot_predict_is_left_unscored(archive):
    gauges = archive.gauges[:, :2].copy()
    gauges[:, 1] = 0
    with pytest.warns(rc.RadcopWarning, match="1 gauges are not scored"):
        scores = rc.validate(archive.radar, gauges, qc=False).scores.set_index("station")
    assert (scores.loc["synthetic-001", "n"] == 0).all()
    assert (scores.loc["synthetic-002", "n"] > 0).all()


@pytest.mark.parametrize(
    "option",
    [
        {"folds": 1},
        {"folds": "all"},
        {"sample": "wet"},
        {"method": "best"},
        {"bootstrap": 5},
        {"block_steps": 0},
        {"seed": -1},
    ],
)
def test_a_bad_option_is_named(archive, option):
    with pytest.raises(rc.RadcopError, match=next(iter(option))):
        rc.validate(archive.radar, archive.gauges, **option)


def test_estimates_with_seasons_a_prefilter_and_draws_equal_a_fit_without_the_gauges(archive):
    fitting, drawing = {"preset": "vogl2012", "seasons": "6,JA"}, {"draws": 20, "seed": 3}
    options = {"method": "maximum-theta", **drawing}
    result = rc.validate(archive.radar, archive.gauges, folds=2, **options, **fitting)
    model = rc.fit(archive.radar, archive.gauges[:, ::2], **fitting)
    cells = align(archive.radar, archive.gauges).radar_at_gauges[:, 1::2]
    rain = rc.correct(archive.radar, model, **options)["precipitation"].compute()
    expected = rain.sel(y=cells["y"], x=cells["x"])
    np.testing.assert_array_equal(result.predictions["maximum-theta"][:, 1::2], expected)


@pytest.mark.filterwarnings("ignore::radcop_dask.RadcopWarning")
def test_the_papers_preset_runs_on_thirteen_real_months(shared_data):
    radar, gauges = CASES["amsterdam"](shared_data / "amsterdam")
    model = rc.fit(radar, gauges, preset="vogl2012")
    has_radar = radar.notnull().any("time")
    assert (model.max_theta > 1).equals(has_radar.compute().rename("max_theta"))
    assert not model.dataset["radar_prefilter_failed"].any()
    np.testing.assert_array_equal(
        rc.correct(radar, model)["precipitation"].isnull(), radar.isnull()
    )
