import numba
import numpy as np

from radcop_dask.numerics.compiled import exp, log


@numba.njit
def both(x):
    return np.array([exp(value) for value in x]), np.array([log(abs(value)) for value in x])


def test_exp_and_log_agree_with_libm_at_every_magnitude():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-700, 700, 5000), 10 ** rng.uniform(-300, 2, 5000), [1.0]])
    exps, logs = both(x)
    np.testing.assert_allclose(exps, np.exp(x), rtol=5e-10)
    np.testing.assert_allclose(logs, np.log(np.abs(x)), rtol=2e-10)


def test_exp_stays_finite_and_positive():
    exps, _ = both(np.array([-1e9, 1e9]))
    assert 0 < exps[0] < 1e-300
    assert 1e300 < exps[1] < np.inf
