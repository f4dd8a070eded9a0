import numpy as np
import pytest

import radcop_dask as rc
from benchmarks.cases import valparaiso
from tests.cells import at_gauges, rmse

SLOPE = 0.4  # Per km.
pytestmark = pytest.mark.filterwarnings("ignore::radcop_dask.errors.SmallSampleWarning")


@pytest.fixture(scope="module")
def hills():
    """An archive, its terrain, and gauges that get more rain higher up, unseen by the radar."""
    made = rc.synthetic_archive(shape=(24, 24), steps=500, stations=40, seed=2)
    truth = made.truth.compute()
    rows, columns = np.indices(truth.shape[1:])
    terrain = truth[0].drop_vars("time").copy(data=900 + 800 * np.sin(rows) * np.cos(columns / 1.3))
    terrain = terrain.rename("height").assign_attrs(units="m")
    orographic = truth * np.exp(SLOPE * (terrain - 900) / 1000)
    gauges = made.gauges.copy(data=at_gauges(orographic, made.gauges).values.round(1))
    return truth, terrain, orographic, gauges


@pytest.fixture(scope="module")
def fitted(hills):
    radar, terrain, _, gauges = hills
    return rc.fit(radar, gauges, elevation=terrain)


@pytest.mark.parametrize("method", ["conditional", "multiple-theta"])
def test_the_true_effect_is_found_stored_and_used(hills, fitted, method, tmp_path):
    radar, _, truth, gauges = hills
    fitted.save(tmp_path / "model.zarr")
    stored = rc.Model.open(tmp_path / "model.zarr")
    assert float(stored.dataset["elevation_slope"]) == pytest.approx(SLOPE, rel=0.2)
    assert "of rain for 100 m" in repr(stored)
    errors = [
        rmse(
            rc.correct(radar, each, gauges=gauges, method=method)["precipitation"].sum("time"),
            truth.sum("time"),
        )
        for each in (stored, rc.fit(radar, gauges))
    ]
    assert errors[0] < 0.6 * errors[1]


def test_terrain_that_explains_nothing_changes_nothing(hills):
    radar, terrain, _, gauges = hills
    noise = terrain.copy(data=np.random.default_rng(0).uniform(0, 2000, terrain.shape))
    assert abs(float(rc.fit(radar, gauges, elevation=noise).dataset["elevation_slope"])) < 0.02
    flat = rc.fit(radar, gauges, elevation=terrain * 0)
    assert "no effect" in repr(flat)


def test_a_gauges_own_height_comes_before_the_rasters(hills, fitted):
    radar, terrain, _, gauges = hills
    heights = np.where(np.arange(40) < 3, 1234.0, np.nan)
    model = rc.fit(radar, gauges.assign_coords(elevation=("station", heights)), elevation=terrain)
    expected = np.where(np.isnan(heights), fitted.dataset["gauge_elevation"], heights)
    np.testing.assert_allclose(model.dataset["gauge_elevation"], expected)


def test_validation_gives_what_a_fit_without_the_gauge_gives(hills):
    radar, terrain, _, gauges = hills
    methods = ["conditional", "maximum-theta"]
    found = rc.validate(radar, gauges, elevation=terrain, method=methods, folds=2, bootstrap=0)
    model = rc.fit(radar, gauges[:, 1::2], elevation=terrain)
    assert float(model.dataset["elevation_slope"]) > 0.2
    for method in methods:
        rain = rc.correct(radar, model, gauges=gauges[:, 1::2], method=method)["precipitation"]
        expected = at_gauges(rain.compute(), gauges[:, ::2])
        np.testing.assert_allclose(
            found.predictions[method][:, ::2], expected, atol=3e-3, rtol=1e-4
        )


def test_it_improves_valparaisos_totals(shared_data):
    radar, gauges = valparaiso(shared_data / "valparaiso")
    options = {"method": "conditional", "bootstrap": 0}
    with pytest.warns(rc.RadcopWarning, match="height"):
        with_terrain = rc.validate(
            radar, gauges, elevation=shared_data / "valparaiso/ValparaisoDEM5km.tif", **options
        )
    errors = [
        np.log1p(each.scores.query("method == 'conditional' and station != 'all'")["volume_bias"])
        .abs()
        .mean()
        for each in (with_terrain, rc.validate(radar, gauges, **options))
    ]
    assert errors[0] < 0.9 * errors[1]
