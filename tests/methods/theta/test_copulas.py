import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import optimize, stats

from radcop_dask.methods.theta.copulas import COPULAS, fit_copulas
from tests.pairs import bicop, pseudo_observations, ranked

# From near independence to very strong dependence.
THETAS = {
    "gumbel": [1.01, 1.1, 1.8, 5, 18],
    "frank": [-20, -3, 0.05, 1, 6, 30],
    "clayton": [0.05, 0.5, 3, 20],
    "gaussian": [-0.8, 0.02, 0.5, 0.99],
    "student": [-0.6, 0.1, 0.7, 0.99],
}
CASES = [(name, theta) for name, thetas in THETAS.items() for theta in thetas]
FREEDOM = 4.3
ONE_PARAMETER = [name for name, copula in COPULAS.items() if copula.parameter_count == 1]


def both(name, theta, freedom=FREEDOM):
    """Our copula and pyvinecopulib's."""
    parameters = (theta, freedom)[: COPULAS[name].parameter_count]
    return COPULAS[name].with_freedom(freedom), bicop(name, *parameters)


def rain(name, theta, size, resolution, seed=0):
    points = both(name, theta)[1].sample(size, seeds=[seed])
    amounts = stats.weibull_min.ppf(points, 0.8, scale=1.5) + 0.1
    return (np.ceil(amounts / resolution) * resolution).astype(np.float32).T


@pytest.mark.parametrize(("name", "theta"), CASES)
@pytest.mark.parametrize("size", [30, 600, 5000])
@pytest.mark.parametrize("resolution", [1e-4, 0.1, 1.0], ids=["no ties", "tips", "heavy ties"])
def test_fits_agree_with_pyvinecopulib(name, theta, size, resolution):
    x, y = rain(name, theta, size, resolution)
    points, reference = pseudo_observations(x, y), bicop(name)
    reference.fit(points)
    theta, freedom, log_likelihood = np.ravel(COPULAS[name].fit(ranked(x, y), scored=True))
    by_reference = both(name, theta, freedom)[1].loglik(points)
    assert log_likelihood == pytest.approx(by_reference, rel=1e-4, abs=2e-3)
    if theta < COPULAS[name].bounds[1]:
        assert by_reference >= reference.loglik(points) * (1 - 1e-5) - 1e-3
    # pyvinecopulib searches no further than 0.1 from the sample's tau.
    if abs(reference.tau - stats.kendalltau(x, y).statistic) < 0.0999:
        assert theta == pytest.approx(reference.parameters[0, 0], rel=1e-3, abs=1e-5)
        if name == "student":
            assert freedom == pytest.approx(reference.parameters[1, 0], rel=1e-2)


@pytest.mark.parametrize("name", COPULAS)
@pytest.mark.parametrize("tau", [0.1, 0.5, 0.8])
def test_estimation_by_tau_agrees_with_pyvinecopulib(name, tau):
    x, y = rain(name, COPULAS[name].theta_from_tau(np.array(tau)), 600, 0.1)
    reference = bicop(name)
    reference.fit(pseudo_observations(x, y), pv.FitControlsBicop(parametric_method="itau"))
    fitted = COPULAS[name].fit(ranked(x, y), "tau")
    assert fitted.theta[0] == pytest.approx(reference.parameters[0, 0], rel=1e-3, abs=1e-4)
    if name == "student":  # pyvinecopulib promises the degrees of freedom to 0.5.
        assert fitted.degrees_of_freedom[0] == pytest.approx(reference.parameters[1, 0], abs=0.5)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
@pytest.mark.parametrize("name", COPULAS)
def test_selection_finds_the_true_family(name, criterion):
    theta = float(COPULAS[name].theta_from_tau(np.array(0.5)))
    samples = (ranked(*rain(name, theta, 1500, 0.01, seed)) for seed in range(20))
    codes = [fit_copulas(pairs, "auto", "likelihood", criterion)[0][0] for pairs in samples]
    assert codes.count(COPULAS[name].code) >= 17


@pytest.mark.parametrize("name", ONE_PARAMETER)
def test_the_fit_is_the_maximum_on_small_awkward_samples(name):
    copula, rng = COPULAS[name], np.random.default_rng(1)
    grid = copula.theta_from_tau(np.linspace(-1, 1, 801))[:, None]
    # Clayton's likelihood can have a second peak, barely above the one at independence.
    slack = 0.2 if name == "clayton" else 1e-6
    for _ in range(200):
        common = rng.normal(size=15) * rng.choice([0, 1, 10])
        x, y = np.ceil(np.abs(common + rng.normal(size=(2, 15))) * rng.choice([1, 100]))
        theta = copula.fit(ranked(x, y)).theta
        u, v = pseudo_observations(x, y).T
        best = copula.log_density(u, v, grid).sum(axis=1).max()
        assert np.isnan(theta) or copula.log_density(u, v, theta).sum() >= best - slack


@pytest.mark.parametrize("name", COPULAS)
def test_perfect_dependence_ends_at_the_bounds(name):
    x = np.arange(1.0, 200)
    ends = [COPULAS[name].fit(ranked(x, y)).theta[0] for y in (x[::-1], x)]
    assert ends == pytest.approx(COPULAS[name].bounds)


@pytest.mark.parametrize(("name", "theta"), CASES)
def test_functions_agree_with_pyvinecopulib(name, theta):
    copula, reference = both(name, theta)
    points = np.asfortranarray(reference.sample(200, seeds=[2]))
    u, v = points.T
    close = {"rtol": 1e-4, "atol": 1e-6}
    if name != "student":  # pyvinecopulib interpolates between whole degrees of freedom.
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
    copula, _ = both(name, theta)
    probability, u = np.random.default_rng(3).random((2, 500))
    v = copula.conditional_quantile(probability, u, theta)
    np.testing.assert_allclose(copula.conditional_cdf(v, u, theta), probability, atol=1e-8)


@pytest.mark.parametrize(("name", "theta"), [case for case in CASES if case[1] > 0])
def test_conditional_ranks_stay_finite_and_ordered_far_into_the_tail(name, theta):
    given = -np.geomspace(1e-6, 200, 300)
    log_survival = both(name, theta)[0].conditional_log_survival(
        np.array([[0.01], [0.99]]), given, theta
    )
    assert np.isfinite(log_survival).all()
    # Given an extreme radar value, a Student-t copula also allows an extremely dry gauge.
    assert (np.diff(log_survival[1 if name == "student" else slice(None), 220:]) <= 1e-9).all()


@pytest.mark.parametrize(("name", "theta"), CASES)
def test_samples_have_the_copulas_tau(name, theta):
    u, v = both(name, theta)[0].sample(5000, theta, np.random.default_rng(4))
    assert stats.kendalltau(u, v).statistic == pytest.approx(both(name, theta)[1].tau, abs=0.03)
    assert stats.kstest(v, "uniform").pvalue > 0.001


@pytest.mark.parametrize("theta", THETAS["student"])
@pytest.mark.parametrize("freedom", [2, 5, 40])
def test_the_student_cdf_agrees_with_pyvinecopulib_at_whole_degrees(theta, freedom):
    copula, reference = both("student", theta, freedom)
    points = np.asfortranarray(reference.sample(200, seeds=[2]))
    np.testing.assert_allclose(copula.cdf(*points.T, theta), reference.cdf(points), atol=1e-6)


@pytest.mark.parametrize(("size", "theta"), [(17, 2.0), (300, 12.0), (200_000, 1.5)])
def test_single_precision_finds_the_gumbel_maximum_of_the_plain_density(size, theta):
    gumbel = COPULAS["gumbel"]
    u, v = gumbel.sample(size, theta, np.random.default_rng(0))
    pair = ranked(*(0.1 - np.log1p(-np.array([u, v]))).round(1))
    best = optimize.minimize_scalar(
        lambda theta: -gumbel.log_density(pair.u, pair.v, theta).sum(), bounds=gumbel.bounds
    )
    assert gumbel.fit(pair).theta[0] == pytest.approx(best.x, rel=1e-4)
