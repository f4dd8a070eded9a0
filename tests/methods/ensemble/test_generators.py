import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist
from scores.probability import crps_for_ensemble

from radcop_dask.geostat.random_fields import GaussianFields
from radcop_dask.methods.conditional.distribution import SquaredLogistic
from radcop_dask.methods.ensemble import validation
from radcop_dask.methods.ensemble.correlation import (
    Correlation,
    Moments,
    fit_persistence,
    persistent_fields,
    temporal_correlation,
)
from radcop_dask.methods.ensemble.fit import fit_errors
from radcop_dask.methods.ensemble.generators import (
    GridNoise,
    Perturbation,
    PointNoise,
    RelativeErrors,
    rain_at_scores,
)
from radcop_dask.numerics.random import generator

TRUE = Correlation(0.15, 0.35, 6.0, 0.5, 25.0)
SIDE = 40
FIELDS = GaussianFields.of(TRUE, (SIDE, SIDE), (1.0, 1.0), TRUE.long_range)
LEVELS = (np.arange(2000) + 0.5) / 2000
NO_GAUGES = np.empty(0, int), np.empty(0)


def errors_with(dry_share):
    factors = np.where(dry_share > LEVELS, 0, stats.gamma.ppf(LEVELS, 2))
    return RelativeErrors(1.5, (factors / factors.mean() - 1).astype(np.float32))


def points_of(cells):
    return np.transpose(np.divmod(cells, SIDE)).astype(float)


def at_points(cells, degrees, members, dry_share=0.0):
    noise = PointNoise.of(TRUE(cdist(points_of(cells), points_of(cells))), members)
    return Perturbation(errors_with(dry_share), degrees, noise)


@pytest.mark.parametrize(("degrees", "dry_share"), [(4, 0.35), (10, 0), (np.inf, 0.35)])
def test_simulated_fields_give_back_their_parameters(degrees, dry_share):
    random = np.random.default_rng(1)
    cells = random.choice(SIDE**2, 50, replace=False)
    perturbation = Perturbation(errors_with(dry_share), degrees, GridNoise.of(FIELDS))
    draw = perturbation.of_step(np.full(SIDE**2, 2.0), *NO_GAUGES)
    rain = np.array([draw(random)[cells] for _ in range(1500)])
    radar = np.full_like(rain, 2.0)
    correlation, errors, found = fit_errors(rain, radar, points_of(cells), "student")
    km = np.array([1.5, 3, 6, 10, 15, 25])
    np.testing.assert_allclose(correlation(km), TRUE(km), atol=0.05)
    assert errors.bias == pytest.approx(1.5, rel=0.03)
    assert errors.dry_share == pytest.approx(dry_share, abs=0.02)
    assert 1 / found.estimate == pytest.approx(1 / degrees, abs=0.035)
    assert found.low <= min(degrees, 100) <= found.high
    assert 1 / found.low - 1 / found.high < 0.2


@pytest.mark.parametrize("dry_share", [0, 0.5, 0.9, 0.97])
def test_a_correlation_near_zero_stays_there_however_many_gauges_are_dry(dry_share):
    found = Moments(np.ones(3), np.array([-0.03, 0, 0.03]), np.ones(3)).correlation(dry_share)
    np.testing.assert_allclose(found, [-found[2], 0, found[2]])
    assert 0.029 < found[2] < 0.2


def test_the_t_copula_has_more_joint_extremes_and_the_same_margins():
    joint = {}
    for degrees in (3, np.inf):
        draw = at_points(np.array([0, 10]), degrees, 100_000).of_step(np.ones(2), *NO_GAUGES)
        high = draw(generator(0, "a")) > 1.5 * (1 + errors_with(0).errors[1959])
        np.testing.assert_allclose(high.mean(axis=0), 0.02, rtol=0.1)
        joint[degrees] = high.all(axis=1).mean()
    rho = float(TRUE(np.array(10.0)))
    expected = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([stats.norm.ppf(0.02)] * 2)
    assert joint[np.inf] == pytest.approx(expected, rel=0.3)
    assert joint[3] > 2.5 * joint[np.inf]


@pytest.mark.parametrize("degrees", [4, np.inf])
def test_a_cell_near_gauges_has_the_textbook_conditional_distribution(degrees):
    gauges, levels, cell = np.array([0, 3, 85]), LEVELS[[1950, 1700, 300]], 41
    errors = errors_with(0)
    rain = 1.5 * (1 + errors.errors[[1950, 1700, 300]].astype(float))
    margin = stats.t(degrees)
    matrix = TRUE(cdist(*[points_of(np.append(gauges, cell))] * 2))
    given, weights = margin.ppf(levels), np.linalg.solve(matrix[:3, :3], matrix[3, :3])
    form = given @ np.linalg.solve(matrix[:3, :3], given)
    scale = (degrees + form) / (degrees + 3) if np.isfinite(degrees) else 1
    expected = stats.t(degrees + 3, weights @ given, np.sqrt(scale * (1 - weights @ matrix[3, :3])))

    on_grid = Perturbation(errors, degrees, GridNoise.of(FIELDS))
    draw, random = on_grid.of_step(np.ones(SIDE**2), gauges, rain), generator(0, "a")
    maps = np.array([draw(random)[[*gauges, cell]] for _ in range(1000)])
    few = at_points(np.append(gauges, cell), degrees, 5000).of_step(np.ones(4), np.arange(3), rain)
    for members in (maps, few(random)):
        assert (members[:, :3] == rain).all()
        latent = margin.ppf(errors.levels(members[:, 3], np.ones(len(members))))
        assert stats.kstest(latent, expected.cdf).pvalue > 0.01


def test_noise_has_its_correlation_in_time_and_gives_it_back():
    shares, steps = (0.3, 0.3, 0.0, 0.3, 0.0, 0.1, 0.0), np.arange(-50, 150)
    fields = GaussianFields.of(Correlation(1, 0, 1, 0, 1), (4, 4), (1.0, 1.0), 0)
    members = [list(persistent_fields(fields, shares, (0, "a", m), steps)) for m in range(30)]
    series = np.moveaxis(members, 1, 0).reshape(len(steps), -1)
    lags = np.array([1, 2, 5, 12, 40])
    expected = temporal_correlation(shares, lags)
    assert series.var() == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(
        [(series[k:] * series[:-k]).mean() for k in lags], expected, atol=0.04
    )
    kept = steps % 7 != 0
    fitted = fit_persistence(series[kept], steps[kept], 0)
    np.testing.assert_allclose(temporal_correlation(fitted, lags), expected, atol=0.04)
    assert (next(persistent_fields(fields, shares, (0, "a", 3), [20])) == members[3][70]).all()


def test_a_score_gives_the_quantile_at_its_level():
    location, spread = np.array([1, -0.2, 2, np.nan]), np.array([0.3, 0.2, 0, np.nan])
    for score in (-2.7, 0.0, 1.234, 3.9, 4.5):
        expected = SquaredLogistic(location, spread).quantile(stats.norm.cdf(min(score, 4)))
        found = rain_at_scores(location, spread, np.full(4, score))
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_the_scores_of_an_exact_ensemble_with_a_dry_mass():
    random = np.random.default_rng(0)
    observed, *members = np.maximum(random.normal(size=(13, 20_000)), 0)
    members = np.array(members)
    reference = crps_for_ensemble(
        xr.DataArray(members, dims=("member", "case")),
        xr.DataArray(observed, dims="case"),
        "member",
    )
    assert validation.ensemble_crps(members, observed).mean() == pytest.approx(float(reference))
    ranks = validation.ranks_among(members, observed, random)
    assert stats.chisquare(np.bincount(ranks)).pvalue > 0.01
    assert validation.coverage(members, observed, 0.9) == pytest.approx(0.9, abs=0.01)
    assert validation.is_outside(members, observed).mean() == pytest.approx(1 / 13, abs=0.01)
