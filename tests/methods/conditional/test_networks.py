"""Hourly and daily gauges together."""

import numpy as np
import pytest
import xarray as xr

import radcop_dask as rc
from tests.cells import at_gauges, rmse, summed, thirds

pytestmark = pytest.mark.filterwarnings("ignore::radcop_dask.errors.SmallSampleWarning")


@pytest.fixture(scope="module")
def networks(archive):
    return thirds(archive.gauges)


@pytest.fixture(scope="module")
def validation(archive, networks):
    return rc.validate(archive.radar, networks, output_step="1h", folds=2, bootstrap=0)


def corrected(radar, networks, **options):
    model = rc.fit(radar, networks, output_step="1h")
    return rc.correct(radar, model, gauges=networks, **options)["precipitation"].compute()


def test_daily_gauges_add_to_hourly_ones_and_work_alone(archive, networks):
    hourly, mixed, daily = (
        corrected(archive.radar, each) for each in (networks[:1], networks, networks[1:])
    )
    truth = archive.truth.where(archive.radar.notnull())
    assert rmse(mixed, truth) < rmse(hourly, truth)
    assert rmse(summed(mixed, "24h"), summed(truth, "24h")) < 0.9 * rmse(
        summed(hourly, "24h"), summed(truth, "24h")
    )
    assert rmse(daily, truth) < 0.8 * rmse(archive.radar, truth)


def test_each_gauge_is_scored_at_its_own_step(archive, networks, validation):
    scores = validation.scores.query("method == 'conditional'").set_index("station")
    assert scores.loc[["all", "all 1D"], "step"].tolist() == ["1h", "1D"]
    assert "Gauges of 1D: RMSE of raw" in repr(validation)
    assert np.isnan(scores.loc["all 1D", "coverage_90"])
    for network in networks:
        stations = network["station"].values
        assert scores.loc[stations, "step"].nunique() == 1
        own = validation.predictions.sel(station=stations).dropna(
            "time", how="all", subset=["observed"]
        )
        np.testing.assert_allclose(own["observed"], network.sel(time=own["time"]), atol=1e-4)
    assert scores.loc["all 1D", "n"] == scores.query("step == '1D'")["n"].sum() / 2


def test_a_held_out_gauge_gets_what_a_fit_without_it_gives(archive, networks, validation):
    fold = validation.predictions["fold"].to_series()
    held_out = fold.index[fold == 0]
    others = [each.drop_sel(station=held_out, errors="ignore") for each in networks]
    rain = corrected(archive.radar, others)
    for network, step in zip(networks, [("1h", 0), ("24h", 6), ("24h", 9)], strict=True):
        stations = held_out.intersection(network.indexes["station"])
        expected = summed(at_gauges(rain, archive.gauges.sel(station=stations)), *step)
        found = validation.predictions["conditional"].sel(station=stations)
        found, expected = xr.align(found, expected)
        assert found.count() > 50
        np.testing.assert_allclose(found, expected, atol=0.02)


def test_check_looks_at_each_network_at_its_own_step(archive, networks):
    tenths = networks[2] * 10
    found = rc.check(archive.radar, [*networks[:2], tenths])
    assert [each.gauges.sizes["station"] for each in found.networks] == [4, 4, 4]
    assert any("09:00" in advice and "tenths" in advice for advice in found.advice)
    assert not any("06:00" in advice for advice in found.advice)
    assert "Gauges, 1D ending at 06:00" in repr(found)
    with pytest.warns(rc.RadcopWarning, match="ending at 09:00.*tenths"):
        rc.validate(archive.radar, [networks[0], tenths], output_step="1h", method="raw")


def test_a_false_daily_total_is_left_out(archive, networks):
    model, dry = rc.fit(archive.radar, networks[:1]), archive.radar[:72] * 0
    daily = summed(archive.gauges[:72, 1:] * 0, "24h", 6).fillna(0)
    daily[1, 3] = 300
    rain = rc.correct(dry, model, gauges=daily, output_step="1h")["precipitation"]
    assert float(rain.max()) == 0
    with pytest.raises(rc.RadcopError, match="output_step"):
        rc.correct(dry, model, gauges=daily)


def test_a_station_that_changed_its_step_counts_in_both_periods(archive, model):
    gauge, radar = archive.gauges[:, :1], archive.radar
    both = [summed(gauge[:720], "24h"), gauge[720:]]
    rain = rc.correct(radar, model, gauges=both, output_step="1h", estimator="matched")
    own = at_gauges(rain["precipitation"].compute(), gauge)
    days = abs(summed(own, "24h") - summed(gauge, "24h"))
    assert days[:30].count() > 10
    assert days[30:].count() > 10
    assert float(days.max()) < 0.05
