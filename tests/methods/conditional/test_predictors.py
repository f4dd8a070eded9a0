"""The conditional method where the radar is missing, and without gauges."""

import numpy as np
import pytest
import xarray as xr

import radcop_dask as rc
from tests.cells import at_gauges, rmse

FILLED = 512
LEVELS = [0.05, 0.95]


@pytest.fixture(scope="module")
def is_out(archive):
    return archive.radar["time"].copy(data=np.arange(len(archive.radar)) % 18 < 6)


@pytest.fixture(scope="module")
def filled(archive, model, is_out):
    radar = archive.radar.where(~is_out)
    return rc.correct(
        radar, model, gauges=archive.gauges, fill_gaps=True, quantiles=LEVELS
    ).compute()


def test_only_what_was_missing_is_filled_and_flagged(archive, model, is_out, filled):
    plain = rc.correct(archive.radar.where(~is_out), model, gauges=archive.gauges, quantiles=LEVELS)
    is_missing = plain["precipitation"].isnull()
    assert filled["precipitation"].notnull().all()
    np.testing.assert_array_equal(filled["quality_flag"] & FILLED > 0, is_missing)
    xr.testing.assert_equal(filled.where(~is_missing), plain.where(~is_missing))


def test_the_filling_is_as_good_as_kriging_and_less_sure_than_radar(archive, model, is_out, filled):
    truth, kriged = archive.truth[is_out], rc.krige(archive.radar, archive.gauges)["precipitation"]
    assert rmse(filled["precipitation"], truth) < 1.02 * rmse(kriged, truth)
    with_radar = rc.correct(archive.radar, model, gauges=archive.gauges, quantiles=LEVELS)
    bounds = [each["precipitation_quantile"][:, is_out] for each in (filled, with_radar)]
    wide, narrow = (float(each.diff("quantile").mean()) for each in bounds)
    assert wide > 1.3 * narrow
    is_covered = (bounds[0][0] <= truth) & (truth <= bounds[0][1])
    assert 0.8 < float(is_covered.where(bounds[0][1] > 0).mean()) < 0.99


@pytest.mark.parametrize("options", [{}, {"estimator": "matched"}, {"method": "multiple-theta"}])
def test_a_hole_has_no_seam(archive, model, options):
    radar = archive.radar[:600].where(archive.radar["x"] < archive.radar["x"][18])
    rain = rc.correct(radar, model, gauges=archive.gauges, fill_gaps=True, **options)
    jumps = abs(rain["precipitation"].diff("x")).mean(["time", "y"]).values
    assert rain["precipitation"].notnull().all()
    assert jumps[17] < 1.1 * jumps[12:17].mean()


def test_absent_steps_are_filled_but_not_what_no_gauge_knows(archive, model):
    radar, gauges = archive.radar[:40].drop_isel(time=[10, 11, 12]), archive.gauges.copy()
    gauges[12] = np.nan
    rain = rc.correct(radar, model, gauges=gauges, fill_gaps=True).compute()
    assert len(rain["time"]) == 40
    assert np.flatnonzero(rain["precipitation"].isnull().any(["y", "x"])).tolist() == [12]
    assert not rain["quality_flag"][12].any()


def test_a_cell_out_of_the_gauges_reach_stays_missing():
    wide = rc.synthetic_archive(shape=(10, 160), steps=60, stations=40)
    gauges = wide.gauges[:, wide.gauges["lon"] < wide.gauges["lon"].quantile(0.2)].fillna(0)
    with pytest.warns(rc.RadcopWarning, match="only the conditional"):
        model = rc.fit(wide.radar, gauges, min_pairs=100)
    rain = rc.correct(wide.radar[:3] * np.nan, model, gauges=gauges, fill_gaps=True)
    assert rain["precipitation"][..., :30].notnull().all()
    assert rain["precipitation"][..., -10:].isnull().all()


def test_without_gauges_a_later_period_is_better_than_raw_and_theta(archive):
    model, radar = rc.fit(archive.radar[:900], archive.gauges), archive.radar[900:]
    result = rc.correct(radar, model, method="conditional", quantiles=LEVELS, thresholds=[1])
    result, truth = result.compute(), archive.truth[900:].where(radar.notnull())
    theta = rc.correct(radar, model, method="maximum-theta")["precipitation"]
    assert rmse(result["precipitation"], truth) < min(0.9 * rmse(radar, truth), rmse(theta, truth))
    np.testing.assert_array_equal(result["precipitation"].isnull(), radar.isnull())
    low, high = result["precipitation_quantile"]
    assert 0.8 < float(((low <= truth) & (truth <= high)).where(radar > 0).mean()) < 0.97
    expected, found = result["exceedance_probability"].mean(), (truth > 1).where(radar >= 0).mean()
    assert float(expected / found) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("estimator", ["mean", "matched"])
def test_validation_gives_what_a_fit_without_the_gauge_gives(archive, estimator):
    names = {"conditional": archive.gauges[:, 1::2], "conditional-without-gauges": None}
    options = {"method": list(names), "estimator": estimator, "folds": 2, "bootstrap": 0}
    found = rc.validate(archive.radar, archive.gauges, **options).predictions
    model = rc.fit(archive.radar, archive.gauges[:, 1::2])
    for name, gauges in names.items():
        cube = rc.correct(
            archive.radar, model, gauges=gauges, method="conditional", estimator=estimator
        )
        expected = at_gauges(cube["precipitation"].compute(), archive.gauges[:, ::2])
        np.testing.assert_allclose(found[name][:, ::2], expected, atol=0.004, rtol=1e-4)


def test_the_default_without_gauges_points_to_the_better_choice(archive, model):
    with pytest.warns(rc.RadcopWarning, match=r"set method \(--method\) to conditional"):
        default = rc.correct(archive.radar, model)
    assert '"maximum-theta"' in default.attrs["radcop_settings"]


def test_steps_with_and_without_gauges_are_not_mixed_in_one_store(archive, model, tmp_path):
    rc.write(rc.correct(archive.radar[:9], model, gauges=archive.gauges), tmp_path / "a.zarr")
    later = rc.correct(archive.radar[9:20], model, method="conditional")
    with pytest.raises(rc.RadcopError, match="without_gauges"):
        rc.write(later, tmp_path / "a.zarr", append=True)
