import numba
import numpy as np
import pytest

from radcop_dask.geostat import cholesky


@pytest.fixture(params=[1, 5, 40])
def matrix(request):
    columns = np.random.default_rng(0).normal(size=(request.param, 2 * request.param))
    return columns @ columns.T


@numba.njit
def by_packed_factor(packed, vector):
    log_determinant = cholesky.factorise(packed, len(vector))
    cholesky.solve(packed, vector)
    cholesky.solve_transposed(packed, vector)
    return log_determinant


def test_a_packed_factor_and_its_solution_equal_lapacks(matrix):
    lower, vector = np.tril_indices(len(matrix)), np.cos(np.arange(len(matrix)))
    packed, solution = matrix[lower], vector.copy()
    assert 2 * by_packed_factor(packed, solution) == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(packed, np.linalg.cholesky(matrix)[lower], atol=1e-12)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, vector), atol=1e-12)


def test_the_inverse_and_products_of_a_packed_matrix(matrix):
    lower, vectors = np.tril_indices(len(matrix)), np.sin(matrix[:3])
    packed = matrix[lower]
    np.testing.assert_allclose(cholesky.multiply(packed, vectors), vectors @ matrix, atol=1e-12)
    assert cholesky.invert(packed, len(matrix)) == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(packed, np.linalg.inv(matrix)[lower], atol=1e-12)
