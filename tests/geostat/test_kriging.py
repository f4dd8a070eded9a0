import numba
import numpy as np
import pytest
from pykrige import OrdinaryKriging, UniversalKriging
from scipy.spatial.distance import cdist

from radcop_dask.geostat.cholesky import row_of
from radcop_dask.geostat.kriging import (
    Drift,
    factorise_system,
    krige_points,
    new_system,
    ordinary_terms,
    ordinary_variance,
    simple_variance,
    solve_weights,
)
from radcop_dask.geostat.variogram import DEFAULT_VARIOGRAM, Variogram, fit_variogram

VARIOGRAM = Variogram(nugget=0.2, scale_km=15.0)
ORIGIN = np.zeros((1, 3))


def scattered(rng, count):
    return rng.uniform(0, 100, (count, 3)) * [1, 1, 0]


def on_a_line(*km):
    return np.outer(km, [1.0, 0, 0])


def correlations(points):
    return 0.8 * np.exp(-cdist(points, points) / 15) + 0.2 * np.eye(len(points))


def fields(rng, points, steps):
    return rng.multivariate_normal(np.zeros(len(points)), correlations(points), steps)


def pykrige(target, points, values, drift=None, own_drift=None):
    """PyKrige's result at the sill that generalised least squares gives."""
    trend = np.vander(np.ones(len(values)) if drift is None else drift, 1 if drift is None else 2)
    whitened = np.linalg.solve(np.linalg.cholesky(correlations(points)), np.c_[trend, values])
    sill = np.linalg.lstsq(whitened[:, :-1], whitened[:, -1])[1][0] / -np.diff(trend.shape)[0]
    data = *points.T[:2], values, "exponential", {"sill": sill, "range": 45, "nugget": 0.2 * sill}
    at = "points", target[:1], target[1:2]
    if drift is None:
        return np.ravel(OrdinaryKriging(*data).execute(*at))
    model = UniversalKriging(*data, drift_terms=["specified"], specified_drift=[drift])
    return np.ravel(model.execute(*at, specified_drift_arrays=[np.array([own_drift])]))


@numba.njit
def solved(covariances, to_target, earlier, start):
    """Solve the system on the rows that it shares with an `earlier` one."""
    count = len(to_target)
    system = new_system(count + 2)
    for matrix, first in ((earlier, 0), (covariances, start)):
        for row in range(first, count):
            system.target[row] = to_target[row]
            for column in range(row + 1):
                row_of(system.factor, row)[column] = matrix[row, column]
        factorise_system(system, first, count)
    terms = ordinary_terms(system, count)
    solve_weights(system, count, 0.0)
    simple = system.weights[:count].copy(), simple_variance(system, count)
    solve_weights(system, count, terms.multiplier)
    return simple, (system.weights[:count], ordinary_variance(terms))


@pytest.mark.parametrize(("count", "start"), [(1, 0), (12, 0), (12, 5), (16, 16)])
def test_the_system_gives_the_weights_and_variances_of_the_kriging_equations(count, start):
    rng = np.random.default_rng(count)
    points = scattered(rng, count + 1)
    covariances, to_target = correlations(points[1:]), correlations(points)[0, 1:].copy()
    points[1 + start :] = scattered(rng, count - start)
    simple, ordinary = solved(covariances, to_target, correlations(points[1:]), start)

    weights = np.linalg.solve(covariances, to_target)
    np.testing.assert_allclose(simple[0], weights, atol=1e-12)
    assert simple[1] == pytest.approx(1 - weights @ to_target)
    bordered = np.pad(covariances, (0, 1), constant_values=1)
    bordered[-1, -1] = 0
    weights = np.linalg.solve(bordered, np.r_[to_target, 1])
    np.testing.assert_allclose(ordinary[0], weights[:-1], atol=1e-12)
    assert ordinary[1] == pytest.approx(1 - weights @ np.r_[to_target, 1])


@pytest.mark.parametrize("has_drift", [False, True])
def test_mean_and_variance_equal_pykrige_on_the_nearest_reporting_gauges(has_drift):
    rng = np.random.default_rng(0)
    gauges, targets = scattered(rng, 30), scattered(rng, 5)
    values = rng.gamma(2, size=(12, 30))
    values[rng.random(values.shape) < 0.1] = np.nan
    drift = Drift(rng.uniform(0, 5, (12, 30)), rng.uniform(1, 4, (12, 5)))
    kriged = krige_points(targets, gauges, values, VARIOGRAM, 8, drift if has_drift else None)
    for step, target in np.ndindex(12, 5):
        order = cdist(targets, gauges)[target].argsort()
        near = order[~np.isnan(values[step, order])][:8]
        drifts = (drift.at_gauges[step, near], drift.at_targets[step, target]) if has_drift else ()
        expected = pykrige(targets[target], gauges[near], values[step, near], *drifts)
        np.testing.assert_allclose(np.array(kriged)[:, step, target], expected, rtol=1e-4)


def test_the_variance_is_that_of_the_errors_of_a_gaussian_field():
    rng = np.random.default_rng(1)
    points = scattered(rng, 60)
    truth = 3 * fields(rng, points, 1000)
    mean, variance = krige_points(points[:10], points[10:], truth[:, 10:], VARIOGRAM, 12)
    assert variance.mean() == pytest.approx(np.mean((mean - truth[:, :10]) ** 2), rel=0.05)


def test_shared_positions_dry_steps_and_few_gauges():
    values = np.array([[1, 3], [0, 0], [np.nan, 2], [np.nan, np.nan]])
    mean, variance = krige_points(ORIGIN, on_a_line(0, 0), values, VARIOGRAM, 12)
    np.testing.assert_allclose(mean[:, 0], [2, 0, 2, np.nan])
    np.testing.assert_allclose(variance[:, 0], [3, 0, np.nan, np.nan], rtol=1e-6)


@pytest.mark.parametrize("at_gauges", [[0, 0, 0], [2, 2, 2], [2, 2, 2.001]])
def test_a_drift_that_hardly_varies_has_a_slope_of_one(at_gauges):
    drift = Drift(np.array([at_gauges]), np.array([[5, np.nan]]))
    problem = on_a_line(0, 0), on_a_line(1, 5, 9), np.array([[1, 2, 4]]), VARIOGRAM, 12
    expected = krige_points(*problem).mean[0, 0] + 5 - at_gauges[0]
    np.testing.assert_allclose(krige_points(*problem, drift).mean, [[expected, np.nan]], atol=1e-3)


@pytest.mark.parametrize("has_drift", [False, True])
def test_the_variogram_is_recovered_whatever_each_steps_level_and_sill(has_drift):
    rng = np.random.default_rng(2)
    points = scattered(rng, 80)
    values = (5 + fields(rng, points, 600)) * rng.lognormal(size=(600, 1))
    values[rng.random(values.shape) < 0.1] = np.nan
    values[::3] = 0
    drift = rng.gamma(2, size=values.shape) if has_drift else None
    fitted = fit_variogram(points, values + 2 * drift if has_drift else values, drift)
    assert fitted.nugget == pytest.approx(0.2, abs=0.04)
    assert fitted.scale_km == pytest.approx(15, rel=0.2)


@pytest.mark.parametrize("values", [[0, 0, 0], [np.nan] * 3, [1, 2, np.nan]])
def test_too_little_to_fit_gives_the_default_variogram(values):
    assert fit_variogram(on_a_line(0, 3, 20), np.array([values] * 9, float)) == DEFAULT_VARIOGRAM
