"""The corrected amounts against the method's formulas, evaluated by pyvinecopulib and scipy."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import radcop_dask as rc
from radcop_dask.prepare.alignment import align
from tests.pairs import bicop

SCORES = np.linspace(-5.5, 5.5, 111)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()


def by_one_gauge(link, copula, estimator, x):
    gauge = link.isel(station=int(link["station_index"]))
    marginal = stats.weibull_min(float(gauge["gauge_shape"]), scale=float(gauge["gauge_scale"]))
    u = stats.weibull_min.cdf(x, float(link["radar_shape"]), scale=float(link["radar_scale"]))
    points = np.stack(np.broadcast_arrays(u[:, None], stats.norm.cdf(SCORES)), -1).reshape(-1, 2)
    v = bicop(copula, float(link["theta"])).hinv1(np.asfortranarray(points)).reshape(len(x), -1)
    if estimator == "rank-mean":
        return marginal.ppf(v @ WEIGHTS)
    wet = expit(float(link["wet_intercept"]) + float(link["wet_slope"]) * np.log(x))
    return float(link["volume_scale"]) * wet * (marginal.ppf(v.clip(max=1 - 1e-15)) @ WEIGHTS)


@pytest.mark.parametrize("copula", ["gumbel", "frank"])
@pytest.mark.parametrize("estimator", ["mean", "rank-mean"])
def test_both_methods_follow_their_formulas(archive, copula, estimator):
    model = rc.fit(archive.radar, archive.gauges, copula=copula, neighbours=4)
    at = {"y": 20, "x": 9}
    cell, x = model.dataset.isel(at), archive.radar.isel(at).values.astype(float)
    steps = np.argsort(np.nan_to_num(x))[-240::8]
    assert x[steps].min() > 0.1
    each = np.array(
        [by_one_gauge(cell.isel(neighbour=k), copula, estimator, x[steps]) for k in range(4)]
    )
    weights = cell["distance"].values ** -1.5 / (cell["distance"].values ** -1.5).sum()
    best, totals = cell["theta"].values.argmax(), cell["total"].values
    to_near_total = weights @ totals / totals[best] if estimator == "mean" else 1

    expected = {"multiple-theta": weights @ each, "maximum-theta": each[best] * to_near_total}
    for method, amounts in expected.items():
        corrected = rc.correct(
            archive.radar, model, method=method, estimator=estimator, idw_power=1.5
        )
        found = corrected["precipitation"].isel(at).values[steps]
        np.testing.assert_allclose(found, amounts, rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize("method", ["maximum-theta", "multiple-theta"])
def test_with_one_gauge_every_cell_gets_that_gauges_total(archive, method):
    gauge = archive.gauges[:, [4]]
    model = rc.fit(archive.radar, gauge)
    corrected = rc.correct(archive.radar, model, method=method)["precipitation"].compute()
    series = gauge.squeeze(drop=True)
    ratio = corrected.where(series.notnull()).sum("time") / series.where(corrected.notnull()).sum(
        "time"
    )
    np.testing.assert_allclose(ratio, 1, rtol=1e-4)


def test_a_radar_that_reads_half_is_doubled(archive):
    cells = align(archive.truth, archive.gauges).at_gauges
    gauges = cells.drop_vars(["y", "x"]).where(cells >= 0.2, 0)
    radar = (archive.truth.where(archive.truth >= 0.2, 0) / 2).assign_attrs(units="mm")
    corrected = rc.correct(radar, rc.fit(radar, gauges), estimator="rank-mean")["precipitation"]
    found = corrected.sel(y=cells["y"], x=cells["x"]).values
    usual = gauges.values < 10
    np.testing.assert_allclose(found[usual], gauges.values[usual], rtol=0.03)
