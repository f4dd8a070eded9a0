import numba
import numpy as np
import pytest
from pykrige import OrdinaryKriging

from radcop_dask.geostat.kriging import KrigingSystem
from radcop_dask.methods.conditional import kriging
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


@numba.njit
def by_own_solver(system, vector):
    kriging._factorise(system, len(vector))
    kriging._solve_transposed(system.factor, system.target, len(vector))


@pytest.mark.parametrize("size", [1, 5, 12])
def test_its_own_factor_and_solution_equal_lapacks(size):
    columns = np.random.default_rng(0).normal(size=(size, 2 * size))
    matrix, vector = columns @ columns.T, np.cos(np.arange(size))
    expected = np.linalg.cholesky(matrix)
    np.fill_diagonal(expected, 1 / expected.diagonal())
    system = KrigingSystem(np.tril(matrix), np.empty(size), vector.copy(), np.empty(size))
    by_own_solver(system, vector)
    np.testing.assert_allclose(system.factor, expected, atol=1e-12)
    np.testing.assert_allclose(system.target, np.linalg.solve(matrix, vector), atol=1e-12)
