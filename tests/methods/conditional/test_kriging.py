import numpy as np
import pytest
from pykrige import OrdinaryKriging
from scipy.spatial.distance import cdist

from radcop_dask.methods.conditional.kriging import RAIN, TAPER, Network
from radcop_dask.methods.conditional.regression import PRIOR, distribution_of, fit_coefficients


def network_of(count, side, rng):
    points = np.c_[rng.uniform(0, side, (count, 2)), np.zeros(count)]
    return Network(points, np.full(count, 0.3), 2.0), rng.gamma(2, size=(1, count, 4)).astype("f4")


def test_far_from_the_neighbourhoods_edge_it_is_ordinary_kriging():
    rng = np.random.default_rng(0)
    network, values = network_of(10, 6, rng)
    places = np.c_[rng.uniform(0, 6, (20, 2)), np.zeros(20)]
    variogram = {"psill": 1, "range": 3 * 4 * network.spacing, "nugget": 0.3}
    reference = OrdinaryKriging(*network.points.T[:2], values[0, :, RAIN], "exponential", variogram)
    found = network.krige(values, network.candidates(places))[0, :, RAIN]
    np.testing.assert_allclose(found, reference.execute("points", *places.T[:2])[0], rtol=1e-4)


def test_fields_are_continuous_where_neighbours_change_and_where_the_gauges_end():
    network, values = network_of(200, 40, np.random.default_rng(1))
    values[0, ::7, RAIN] = np.nan

    def largest_jump(count):
        places = np.c_[np.linspace(0, 120, count), np.full(count, 20), np.zeros(count)]
        fields = network.krige(values, network.candidates(places))[0]
        assert (fields[0, TAPER], fields[-1, TAPER]) == (1, 0)
        return np.abs(np.diff(fields[:, RAIN] * fields[:, TAPER])).max()

    # A seam would keep its height however closely it is looked at.
    assert largest_jump(200_000) < largest_jump(5_000) / 10


def test_leaving_each_gauge_out_equals_a_network_without_it_also_at_one_position():
    network, values = network_of(30, 20, np.random.default_rng(2))
    network.points[1:3] = network.points[0]
    found = network.krige(values, network.candidates())
    for gauge in (0, 1, 2, 17):
        others = np.arange(30) != gauge
        without = Network(network.points[others], network.nugget[others], network.spacing)
        expected = without.krige(
            values[:, others].copy(), without.candidates(network.points[[gauge]])
        )
        np.testing.assert_allclose(found[:, [gauge]], expected, rtol=1e-5)


def test_known_coefficients_come_back_and_no_data_gives_the_prior():
    rng = np.random.default_rng(3)
    design = rng.uniform(0, 1, (10_000, len(PRIOR)))
    design[:, [0, 7]] = 1
    true = np.array([-0.5, 0.8, 0.4, 0.1, 0.3, -0.2, 0.2, 0.1, 0.1, 0.02, 0.1])
    location, spread = distribution_of(design, true)
    fitted = fit_coefficients(design, np.maximum(location + spread * rng.logistic(size=10_000), 0))
    widened = np.r_[np.ones(7), np.full(4, 1.1)]
    np.testing.assert_allclose(fitted, true * widened, atol=0.07)
    assert fit_coefficients(design[:0], location[:0]) == pytest.approx(PRIOR * widened)


def by_numpy(network, values, place):
    """Solve one place's system with its Lagrange multiplier, as the module's docstring has it."""
    km = np.linalg.norm(network.points - place, axis=1)
    order = [gauge for gauge in np.argsort(km) if km[gauge] < 60 and values[gauge, RAIN] >= 0]
    if not order:
        return np.zeros(6)
    near, edge = order[:12], km[order[12]] + 1e-4 if len(order) > 12 else 60
    ratio, noise, length = (km[near] / edge) ** 4, network.nugget[near], 4 * network.spacing
    target, ones = np.exp(-km[near] / length), np.ones((1, len(near)))
    matrix = np.exp(-cdist(network.points[near], network.points[near]) / length)
    matrix += np.diag(noise + (noise + 1 - target) * ratio**2 / (1 - ratio))
    *weights, lagrange = np.linalg.solve(np.block([[matrix, ones.T], [ones, 0]]), [*target, 1])
    z, inverse = values[near, RAIN], np.linalg.inv(matrix)
    kriged = weights @ np.c_[values[near], z > 0]
    kriged[RAIN] = max(kriged[RAIN], 0)
    anomaly = z - (inverse @ z).sum() / inverse.sum()
    scatter = anomaly @ inverse @ anomaly + 0.12 * kriged[RAIN]
    variance = min(1 - weights @ target - lagrange, 2)
    return [*kriged, np.sqrt(scatter * (variance + 0.3) / max((1 - ratio**4).sum(), 1))]


@pytest.mark.parametrize(("gauges", "missing"), [(1, 0.2), (7, 0.2), (50, 0.02), (50, 0.5)])
def test_it_equals_numpys_solution_of_each_system_whichever_gauges_are_wet_or_missing(
    gauges, missing
):
    rng = np.random.default_rng(4)
    network, _ = network_of(gauges, 30, rng)
    values = rng.gamma(2, size=(40, gauges, 4)).astype("f4")
    values[rng.random((40, gauges)) > np.geomspace(0.01, 1, 40)[:, None]] = 0
    values[rng.random((40, gauges)) < missing, RAIN] = np.nan
    places = np.c_[rng.uniform(0, 30, (9, 2)), np.zeros(9)]
    found = network.krige(values, network.candidates(places))
    expected = [[by_numpy(network, step, place) for place in places] for step in values]
    np.testing.assert_allclose(found[..., :6], expected, atol=2e-4)
    alone = network.krige(values[33:34], network.candidates(places[5:6]))
    np.testing.assert_array_equal(alone[0, 0], found[33, 5])
