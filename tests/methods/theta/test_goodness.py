import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import stats

from radcop_dask.methods.theta.copulas import COPULAS
from radcop_dask.methods.theta.goodness import (
    K_LEVELS,
    assess_copula,
    assess_marginal,
    empirical_copula,
)
from radcop_dask.methods.theta.marginals import MARGINALS
from radcop_dask.methods.theta.ranks import RankedPairs


def draw_pair(name, n, rng, *, ties=False):
    family = COPULAS[name].with_freedom(4.0)
    u, v = family.sample(n, family.theta_from_tau(np.array(0.5)), rng)
    if ties:  # As from a tipping bucket: a third of the values are one tip.
        u, v = np.ceil(-8 * np.log1p(-u)), np.ceil(-2.5 * np.log1p(-v))
    tau = np.array([stats.kendalltau(u, v).statistic])
    u, v = stats.rankdata([u, v], axis=1) / (n + 1)
    return RankedPairs(u, v, np.array([0, n]), np.array([n]), tau)


def assert_nominal(p_values):
    """With 19 replicates, p is uniform on 0.05, 0.10, ... 1. The limits are three sigma."""
    error = 3 / np.sqrt(len(p_values))
    assert np.mean(np.array(p_values) < 0.101) == pytest.approx(0.1, abs=0.3 * error)
    assert np.mean(p_values) == pytest.approx(0.525, abs=0.29 * error)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("name", COPULAS)
def test_a_true_copula_is_rejected_at_the_nominal_rate(name, ties):
    rng = np.random.default_rng(0)
    pairs = [draw_pair(name, 100, rng, ties=ties) for _ in range(40 if name == "student" else 200)]
    p_values = np.array([assess_copula(COPULAS[name], pair, 19, rng).p_value for pair in pairs])
    if ties and name == "clayton":
        # The ties hide the tail that tells most about theta, and the biased fit shows.
        assert 0.05 < np.mean(p_values < 0.101) < 0.25
    else:
        assert_nominal(p_values)


@pytest.mark.parametrize("ties", [False, True])
def test_wrong_copulas_are_rejected_and_have_the_larger_k_distance(ties):
    rng = np.random.default_rng(0)
    pair = draw_pair("gumbel", 1500, rng, ties=ties)
    tests = {name: assess_copula(family, pair, 19, rng) for name, family in COPULAS.items()}
    assert [name for name, test in tests.items() if test.p_value > 0.051] == ["gumbel"]
    assert min(tests, key=lambda name: tests[name].k_distance) == "gumbel"


@pytest.mark.parametrize("name", COPULAS)
def test_cramer_von_mises_agrees_with_its_definition_on_pyvinecopulib(name):
    rng = np.random.default_rng(0)
    pair = draw_pair(name, 200, rng, ties=True)
    test = assess_copula(COPULAS[name], pair, 19, rng)
    parameters = np.array([[test.theta], [test.degrees_of_freedom]])
    reference = pv.Bicop(
        family=getattr(pv.BicopFamily, name), parameters=parameters[: COPULAS[name].parameter_count]
    )
    points = stats.rankdata([pair.u, pair.v], "max", axis=1).T / 201
    empirical = (points[None] <= points[:, None]).all(axis=2).mean(axis=1)
    expected = np.sum((empirical - reference.cdf(points)) ** 2)
    assert test.cramer_von_mises == pytest.approx(expected, rel=0.01)


def test_the_k_function_is_gumbels_closed_form():
    rng = np.random.default_rng(0)
    test = assess_copula(COPULAS["gumbel"], draw_pair("gumbel", 3000, rng), 19, rng)
    exact = K_LEVELS * (1 - np.log(K_LEVELS) / test.theta)
    np.testing.assert_allclose(test.fitted_k, exact, atol=0.005)
    np.testing.assert_allclose(test.empirical_k, exact, atol=0.02)


def test_the_empirical_copula_counts_points_and_keeps_uniform_margins_under_ties():
    rng, grid = np.random.default_rng(0), np.arange(1, 11) / 10
    u, v = draw_pair("frank", 200, rng)[:2]
    counted = [[np.mean((u < a) & (v < b)) for b in grid] for a in grid]
    np.testing.assert_allclose(empirical_copula(u, v, grid), counted, atol=1e-12)
    tied = empirical_copula(*draw_pair("frank", 200, rng, ties=True)[:2], grid)
    np.testing.assert_allclose([tied[-1], tied[:, -1]], [grid, grid])


def test_marginal_statistics_agree_with_scipy():
    rng = np.random.default_rng(0)
    sample = np.ceil(10 * rng.weibull(0.9, 400)) / 10
    test = assess_marginal(MARGINALS["weibull"], sample, 19, rng)
    assert test.ks == pytest.approx(stats.kstest(sample, stats.weibull_min(*test[:3]).cdf)[0])

    sample = rng.gamma(2.0, size=400)
    test = assess_marginal(MARGINALS["gamma"], sample, 19, rng)
    edges = np.quantile(sample, np.arange(1, 10) / 10, method="midpoint")
    expected = 400 * np.diff([0, *stats.gamma(*test[:3]).cdf(edges), 1])
    assert test.chi_squared == pytest.approx(stats.chisquare(np.full(10, 40), expected)[0])


@pytest.mark.parametrize("resolution", [1e-4, 0.2])
@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("weibull", stats.weibull_min(1.5, scale=2)),
        ("gamma", stats.gamma(2)),
        ("exponential", stats.expon(scale=2)),
        ("normal", stats.norm(5)),
    ],
)
def test_a_true_marginal_is_rejected_at_the_nominal_rate(name, truth, resolution):
    rng = np.random.default_rng(0)
    samples = (np.floor(truth.rvs((200, 150), rng) / resolution) + 0.5) * resolution
    tests = [assess_marginal(MARGINALS[name], sample, 19, rng) for sample in samples]
    assert_nominal([test.ks_p_value for test in tests])
    assert_nominal([test.chi_squared_p_value for test in tests])


@pytest.mark.parametrize("name", MARGINALS)
def test_wrong_marginals_are_rejected(name):
    rng = np.random.default_rng(0)
    test = assess_marginal(MARGINALS[name], np.ceil(10 * rng.lognormal(size=1000)), 99, rng)
    assert max(test.ks_p_value, test.chi_squared_p_value) == pytest.approx(0.01)
