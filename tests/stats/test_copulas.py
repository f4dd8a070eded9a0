import numpy as np
import pytest
from scipy import stats

from radcop_dask.stats.copulas import COPULAS
from tests.pairs import bicop, pseudo_observations, ranked, reference_theta

# From near independence to very strong dependence.
THETAS = {"gumbel": [1.01, 1.1, 1.8, 5, 18], "frank": [-20, -3, 0.05, 1, 6, 30]}
CASES = [(name, theta) for name, thetas in THETAS.items() for theta in thetas]


def rain(name, theta, size, resolution, seed=0):
    points = bicop(name, theta).sample(size, seeds=[seed])
    amounts = stats.weibull_min.ppf(points, 0.8, scale=1.5) + 0.1
    return (np.ceil(amounts / resolution) * resolution).astype(np.float32).T


@pytest.mark.parametrize(("name", "theta"), CASES)
@pytest.mark.parametrize("size", [30, 600, 20_000])
@pytest.mark.parametrize("resolution", [1e-4, 0.1, 1.0], ids=["no ties", "tips", "heavy ties"])
def test_theta_agrees_with_pyvinecopulib(name, theta, size, resolution):
    x, y = rain(name, theta, size, resolution)
    (fitted,) = COPULAS[name].fit(ranked(x, y))
    expected, reference = reference_theta(name, x, y), bicop(name, reference_theta(name, x, y))
    if abs(reference.tau - stats.kendalltau(x, y).statistic) < 0.0999:
        assert fitted == pytest.approx(expected, rel=1e-3)
    else:
        # pyvinecopulib stops 0.1 away from the sample's tau. By its own measure, ours is better.
        points = pseudo_observations(x, y)
        assert size == 30
        assert bicop(name, fitted).loglik(points) >= reference.loglik(points)


@pytest.mark.parametrize("name", COPULAS)
def test_the_fit_is_the_maximum_on_small_awkward_samples(name):
    copula, rng = COPULAS[name], np.random.default_rng(1)
    grid = copula.theta_from_tau(np.linspace(-1, 1, 801))[:, None]
    for _ in range(200):
        common = rng.normal(size=15) * rng.choice([0, 1, 10])
        x, y = np.ceil(np.abs(common + rng.normal(size=(2, 15))) * rng.choice([1, 100]))
        theta = copula.fit(ranked(x, y))
        u, v = pseudo_observations(x, y).T
        best = copula.log_density(u, v, grid).sum(axis=1).max()
        assert np.isnan(theta) or copula.log_density(u, v, theta).sum() >= best - 1e-6


@pytest.mark.parametrize("name", COPULAS)
def test_perfect_dependence_ends_at_the_bounds(name):
    x = np.arange(1.0, 200)
    ends = [COPULAS[name].fit(ranked(x, y))[0] for y in (x[::-1], x)]
    assert ends == pytest.approx(COPULAS[name].bounds)


@pytest.mark.parametrize(("name", "theta"), CASES)
def test_functions_agree_with_pyvinecopulib(name, theta):
    copula, reference = COPULAS[name], bicop(name, theta)
    points = np.asfortranarray(reference.sample(200, seeds=[2]))
    u, v = points.T
    close = {"rtol": 1e-4, "atol": 1e-6}
    np.testing.assert_allclose(copula.cdf(u, v, theta), reference.cdf(points), **close)
    np.testing.assert_allclose(
        np.exp(copula.log_density(u, v, theta)), reference.pdf(points), rtol=2e-3
    )
    np.testing.assert_allclose(
        copula.conditional_cdf(v, u, theta), reference.hfunc1(points), atol=1e-3
    )
    assert copula.tau_from_theta(theta) == pytest.approx(reference.tau, abs=1e-6)
    assert copula.theta_from_tau(reference.tau) == pytest.approx(theta, rel=1e-4)


@pytest.mark.parametrize(("name", "theta"), CASES)
def test_the_conditional_quantile_inverts_the_conditional_cdf(name, theta):
    copula = COPULAS[name]
    probability, u = np.random.default_rng(3).random((2, 500))
    v = copula.conditional_quantile(probability, u, theta)
    np.testing.assert_allclose(copula.conditional_cdf(v, u, theta), probability, atol=1e-8)


@pytest.mark.parametrize(("name", "theta"), [case for case in CASES if case[1] > 0])
def test_conditional_ranks_stay_finite_and_ordered_far_into_the_tail(name, theta):
    given = -np.geomspace(1e-6, 200, 300)
    found = COPULAS[name].conditional_log_survival(np.array([[0.01], [0.99]]), given, theta)
    assert np.isfinite(found).all()
    assert (np.diff(found) <= 1e-9).all()


@pytest.mark.parametrize(("name", "theta"), CASES)
def test_samples_have_the_copulas_tau(name, theta):
    u, v = COPULAS[name].sample(5000, theta, np.random.default_rng(4))
    assert stats.kendalltau(u, v).statistic == pytest.approx(bicop(name, theta).tau, abs=0.03)
    assert stats.kstest(v, "uniform").pvalue > 0.001
