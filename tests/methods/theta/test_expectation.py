import numpy as np
import pytest
from scipy.special import expit

from radcop_dask.methods.theta.expectation import GaugeRecord, fit_wet_probability
from radcop_dask.methods.theta.lookup import curve_nodes

WANTED = np.ones((1, 1), bool)


def sums_of(radar, gauge):
    return GaugeRecord(gauge[None], 0.1).pair_sums(radar[None], np.arange(1), np.zeros((1, 1), int))


def test_sums_cover_the_steps_at_which_both_are_valid():
    radar = np.array([1.1, 3, 0, np.nan, 7, 0.05])
    gauge = np.array([2, 0, 0.5, 9, np.nan, 0.01])
    sums = sums_of(radar, gauge)
    nodes = curve_nodes(0.1)
    assert sums.gauge_total.item() == pytest.approx(2.51)
    assert (sums.radar_wet @ nodes).item() == pytest.approx(4.1)
    assert (sums.both_wet @ nodes).item() == pytest.approx(1.1)
    assert (sums.cell_wet @ nodes).item() == pytest.approx(11.1)


def test_known_odds_come_back():
    rng = np.random.default_rng(0)
    radar = rng.weibull(0.8, 100_000) + 0.1
    gauge = 1.0 * (rng.random(radar.size) < expit(1.2 + 1.5 * np.log(radar)))
    intercept, slope = fit_wet_probability(sums_of(radar, gauge), WANTED, 0.1)
    assert (intercept.item(), slope.item()) == pytest.approx((1.2, 1.5), abs=0.04)


def test_more_radar_never_makes_a_gauge_drier():
    radar = np.linspace(0.1, 10, 1000)
    intercept, slope = fit_wet_probability(sums_of(radar, 1.0 * (radar < 2.575)), WANTED, 0.1)
    assert slope.item() == 0
    assert expit(intercept.item()) == pytest.approx(0.25, abs=0.005)


def test_a_gauge_that_is_always_wet_has_finite_odds():
    radar = np.linspace(0.1, 10, 200)
    intercept, slope = fit_wet_probability(sums_of(radar, radar), WANTED, 0.1)
    assert 0.99 < expit(intercept.item()) < 1
    assert 0 <= slope.item() < 2
