import numba
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from radcop_dask.geostat.neighbours import inverse_distance_mean, nearest, pick_reporting


def scattered(count, seed=0):
    return np.random.default_rng(seed).uniform(0, 100, (count, 3)) * [1, 1, 0]


@numba.njit
def picked(values, gauges, km, reach_km, most):
    ranks = np.empty(most, np.int64)
    return ranks[: pick_reporting(values, gauges, km, reach_km, ranks)]


@pytest.mark.parametrize("reach_km", [np.inf, 20])
@pytest.mark.parametrize(("ranks", "columns"), [(1, [0]), (4, [0, 1, 2, 3]), ([1, 7], [0, 6])])
def test_nearest_equals_sorting_all_distances(ranks, columns, reach_km):
    places, gauges = scattered(20), scattered(30, seed=1)
    distances = cdist(places, gauges)
    order, km = distances.argsort()[:, columns], np.sort(distances)[:, columns]
    found = nearest(places, gauges, ranks, reach_km)
    np.testing.assert_allclose(found.km, np.where(km < reach_km, km, np.inf))
    np.testing.assert_array_equal(found.gauge[km < reach_km], order[km < reach_km])


def test_each_gauge_is_left_out_of_its_own_row_also_at_a_shared_position():
    gauges = scattered(6)
    gauges[1:4] = gauges[0]
    found = nearest(gauges, gauges, 8).without(np.arange(6))
    distances = cdist(gauges, gauges) + np.diag(np.full(6, np.inf))
    np.testing.assert_allclose(found.km[:, :6], np.sort(distances))
    np.testing.assert_allclose(
        np.take_along_axis(distances, found.gauge[:, :5], 1), found.km[:, :5]
    )
    assert np.isinf(found.km[:, 5:]).all()


@pytest.mark.parametrize("missing", [0, 0.5, 1])
@pytest.mark.parametrize("reach_km", [np.inf, 15, 0])
def test_the_first_candidates_with_a_value_and_in_reach_are_picked(missing, reach_km):
    places, gauges = scattered(10), scattered(40, seed=1)
    values = np.where(np.random.default_rng(2).random(40) < missing, np.nan, 0.0)
    for near, km in zip(*nearest(places, gauges, 50), strict=True):
        expected = np.flatnonzero(~np.isnan(values[near[:40]]) & (km[:40] < reach_km))[:5]
        np.testing.assert_array_equal(picked(values, near, km, float(reach_km), 5), expected)


def test_inverse_distance_takes_the_nearest_reporting_gauges():
    values = np.array([[np.nan, 5, 10, 99], [7, 5, 10, 99], [np.nan] * 4], np.float32)
    means = inverse_distance_mean(np.zeros((1, 3)), np.outer(range(4), [1.0, 0, 0]), values, 2)
    np.testing.assert_allclose(means[:, 0], [6, 7, np.nan], rtol=1e-5)


def test_the_queue_finds_its_gauges_however_many_are_missing_and_breaks_ties_by_number():
    rng = np.random.default_rng(3)
    gauges = rng.permutation(np.indices((15, 15, 1), float).reshape(3, -1).T).copy()
    targets = gauges[:20] + np.array([0.5, 0.5, 0])
    values = rng.random((5, len(gauges)), np.float32)
    values[rng.random(values.shape) < np.c_[[0, 0.5, 0.1, 0.98, 0.9]]] = np.nan
    means = inverse_distance_mean(targets, gauges, values, 6)
    for target, km in enumerate(cdist(targets, gauges)):
        order = km.argsort(kind="stable")
        for step, row in enumerate(values):
            near = order[~np.isnan(row[order])][:6]
            assert means[step, target] == pytest.approx(np.average(row[near], 0, km[near] ** -2))
