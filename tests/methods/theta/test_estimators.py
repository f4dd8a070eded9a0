"""The corrected amounts against the method's formulas, evaluated by pyvinecopulib and scipy."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import radcop_dask as rc
from radcop_dask.methods.theta.copulas import COPULAS
from radcop_dask.methods.theta.marginals import MARGINALS
from tests.cells import align
from tests.pairs import SCIPY_MARGINALS, bicop

SCORES = np.linspace(-5.5, 5.5, 111)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()


def marginal(fitted, side):
    name = next(n for n, family in MARGINALS.items() if family.code == fitted[f"{side}_family"])
    return SCIPY_MARGINALS[name](
        *(float(fitted[f"{side}_{p}"]) for p in ("shape", "location", "scale"))
    )


def by_one_gauge(pair, estimator, x, level=None):
    """One gauge's estimate at the radar amounts `x`, or its quantile."""
    gauge = marginal(pair.isel(station=int(pair["station_index"])), "gauge")
    family = next(copula for copula in COPULAS.values() if copula.code == pair["copula_family"])
    parameters = (pair["theta"], pair["degrees_of_freedom"])[: family.parameter_count]

    def ranks(probabilities):
        points = np.stack(
            np.broadcast_arrays(marginal(pair, "radar").cdf(x)[:, None], probabilities), -1
        )
        v = bicop(family.name, *parameters).hinv1(np.asfortranarray(points.reshape(-1, 2)))
        return v.reshape(len(x), -1).clip(max=1 - 1e-15)

    wet, scale = np.ones_like(x), 1
    if estimator == "mean":
        wet = expit(float(pair["wet_intercept"]) + float(pair["wet_slope"]) * np.log(x))
        scale = float(pair["volume_scale"])
    if level is not None:
        among_wet = 1 - (1 - level) / wet
        return (
            scale * gauge.ppf(ranks(among_wet.clip(1e-9)[:, None])[:, 0]).clip(0) * (among_wet > 0)
        )
    v = ranks(stats.norm.cdf(SCORES))
    return (
        scale * wet * (gauge.ppf(v).clip(0) @ WEIGHTS)
        if estimator == "mean"
        else gauge.ppf(v @ WEIGHTS)
    )


@pytest.mark.parametrize(
    "families",
    [
        *({"copula": name} for name in COPULAS),
        {"marginal": "gamma"},
        {"marginal": "normal"},
        {"marginal": "auto", "copula": "auto"},
    ],
    ids=str,
)
@pytest.mark.parametrize("estimator", ["mean", "rank-mean"])
def test_both_methods_and_their_quantiles_follow_the_formulas(archive, families, estimator):
    radar = archive.radar[:, ::3, ::3]
    model = rc.fit(radar, archive.gauges[:, 2:10], neighbours=4, **families)
    at = {"y": 7, "x": 3}
    cell, x = model.dataset.isel(at), radar.isel(at).values.astype(float)
    steps = np.argsort(np.nan_to_num(x))[-240::8]
    assert x[steps].min() > 0.1
    pairs = [cell.isel(neighbour=k) for k in range(4)]
    weights = {
        "multiple-theta": cell["distance"].values ** -1.5 / (cell["distance"].values ** -1.5).sum()
    }
    if families.get("copula") not in ("student", "auto"):
        best, totals = cell["theta"].values.argmax(), cell["total"].values
        to_near_total = (
            weights["multiple-theta"] @ totals / totals[best] if estimator == "mean" else 1
        )
        weights["maximum-theta"] = np.eye(4)[best] * to_near_total

    # Cutting a normal marginal off at 0 leaves a kink, which quadrature takes less well.
    rtol = 1e-2 if families.get("marginal") == "normal" else 5e-3
    for method, weight in weights.items():
        options = {
            "method": method,
            "estimator": estimator,
            "idw_power": 1.5,
            "quantiles": [0.5, 0.95],
        }
        actual = rc.correct(radar, model, **options).isel(at).isel(time=steps).compute()
        expected = weight @ [by_one_gauge(pair, estimator, x[steps]) for pair in pairs]
        np.testing.assert_allclose(actual["precipitation"], expected, rtol=rtol, atol=2e-3)
        for level in (0.5, 0.95):
            expected = weight @ [by_one_gauge(pair, estimator, x[steps], level) for pair in pairs]
            np.testing.assert_allclose(
                actual["precipitation_quantile"].sel(quantile=level), expected, rtol=1e-2, atol=1e-2
            )


def test_quantiles_are_ordered_and_cover_a_gauge_as_often_as_they_say(archive, model):
    result = rc.correct(archive.radar, model, quantiles=[0.95, 0.05, 0.5]).compute()
    quantiles = result["precipitation_quantile"]
    assert quantiles["quantile"].values.tolist() == [0.05, 0.5, 0.95]
    assert not (quantiles.diff("quantile") < 0).any()
    np.testing.assert_array_equal(quantiles[2].isnull(), archive.radar.isnull())
    np.testing.assert_array_equal(quantiles[2] == 0, archive.radar < 0.099)
    cells = align(archive.radar, archive.gauges).radar_at_gauges
    wet = (cells.values >= 0.1) & archive.gauges.notnull().values
    below = archive.gauges.values <= quantiles.sel(y=cells["y"], x=cells["x"]).values
    assert below[1:, wet].mean(axis=1) == pytest.approx([0.5, 0.95], abs=0.05)


@pytest.mark.parametrize("estimator", ["mean", "rank-mean"])
@pytest.mark.parametrize("method", ["maximum-theta", "multiple-theta"])
def test_random_draws_scatter_around_the_quadrature(archive, model, estimator, method):
    radar, options = archive.radar[:400, :6, :6], {"estimator": estimator, "method": method}
    exact = rc.correct(radar, model, **options)["precipitation"].values
    errors = []
    for draws in (100, 1600):
        drawn = rc.correct(radar, model, draws=draws, **options)["precipitation"].values
        np.testing.assert_array_equal(drawn[~(exact > 0)], exact[~(exact > 0)])
        errors.append(drawn[exact > 0] / exact[exact > 0] - 1)
    assert abs(errors[1].mean()) < 0.003
    assert errors[0].std() / errors[1].std() == pytest.approx(4, rel=0.15)


def test_draws_follow_the_seed_and_not_the_chunks_or_the_part_corrected(archive, model):
    def draw(radar, seed):
        return rc.correct(radar, model, draws=100, seed=seed)["precipitation"].values

    radar = archive.radar[:300, :9, :8]
    whole = draw(radar, 1)
    np.testing.assert_array_equal(draw(radar.chunk(time=70, y=4, x=5), 1), whole)
    np.testing.assert_array_equal(draw(radar[100:, ::-1, 2:], 1), whole[100:, ::-1, 2:])
    assert (draw(radar, 2) != whole)[whole > 0].mean() > 0.9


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
    cells = align(archive.truth, archive.gauges).radar_at_gauges
    gauges = cells.drop_vars(["y", "x"]).where(cells >= 0.2, 0)
    radar = (archive.truth.where(archive.truth >= 0.2, 0) / 2).assign_attrs(units="mm")
    corrected = rc.correct(radar, rc.fit(radar, gauges), estimator="rank-mean")["precipitation"]
    actual = corrected.sel(y=cells["y"], x=cells["x"]).values
    usual = gauges.values < 10
    np.testing.assert_allclose(actual[usual], gauges.values[usual], rtol=0.03)
