import numpy as np
import pytest
from scipy import stats

from radcop_dask.methods.theta.marginals import (
    MARGINALS,
    NO_FAMILY,
    MarginalParameters,
    fit_marginals,
)
from radcop_dask.numerics.wet import wet_series
from tests.pairs import SCIPY_MARGINALS


@pytest.mark.parametrize("name", MARGINALS)
@pytest.mark.parametrize("shape", [0.4, 0.8, 1.5, 6])
@pytest.mark.parametrize("size", [15, 600, 5000])
@pytest.mark.parametrize("resolution", [1e-4, 0.1, 1.0], ids=["no ties", "tips", "heavy ties"])
def test_fits_agree_with_scipy(name, shape, size, resolution):
    drawn = 2 * np.random.default_rng(0).weibull(shape, size) + 0.1
    wet = wet_series(np.ceil(drawn / resolution)[None] * resolution, 0.1)
    parameters, log_likelihood = MARGINALS[name].fit(wet.samples)
    ours = SCIPY_MARGINALS[name](*np.ravel(parameters))
    expected = ours.dist.fit(wet.values, **({} if name == "normal" else {"floc": 0}))
    assert ours.args == pytest.approx(expected, rel=1e-3)
    assert log_likelihood[0] == pytest.approx(ours.logpdf(wet.values).sum())


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_selection_finds_the_true_family(criterion):
    truths = {"weibull": (0.6, 0, 50), "gamma": (3, 0, 2), "exponential": (1, 0, 50)}
    for name, parameters in (truths | {"normal": (1, 20, 3)}).items():
        drawn = SCIPY_MARGINALS[name](*parameters).rvs((50, 2000), random_state=0)
        fitted = fit_marginals(wet_series(drawn, 0.001), "auto", 15, criterion)
        # AIC takes a superfluous parameter about one time in five.
        least = 0.7 if (name, criterion) == ("exponential", "aic") else 0.9
        assert (fitted.family == MARGINALS[name].code).mean() >= least
        np.testing.assert_allclose(fitted.amount(np.log([0.5]))[:, 0], np.median(drawn), rtol=0.2)


def test_a_wild_value_does_not_derail_the_fit():
    amounts = np.append(np.random.default_rng(0).weibull(0.8, 5000) + 0.1, 2e6).astype(np.float32)
    fitted = fit_marginals(wet_series(amounts[None], 0.1), "weibull", 3)
    shape, _, scale = stats.weibull_min.fit(amounts.astype(float), floc=0)
    assert (fitted.shape[0], fitted.scale[0]) == pytest.approx((shape, scale), rel=1e-3)


@pytest.mark.parametrize("name", MARGINALS)
def test_functions_agree_with_scipy_far_into_the_tail(name):
    parameters = MarginalParameters(
        1 if name == "exponential" else 0.8, 2 * (name == "normal"), 1.5
    )
    family, reference = MARGINALS[name], SCIPY_MARGINALS[name](*parameters)
    x = np.geomspace(0.01, 500)
    np.testing.assert_allclose(family.log_density(x, parameters), reference.logpdf(x))
    np.testing.assert_allclose(family.log_survival(x, parameters), reference.logsf(x))
    np.testing.assert_allclose(family.amount(reference.logsf(x), parameters), x)
    assert (np.diff(family.log_survival(np.geomspace(0.01, 1e6, 999), parameters)) < 0).all()


@pytest.mark.parametrize("name", [*MARGINALS, "auto"])
def test_dry_missing_constant_and_short_series_have_no_marginal(name):
    series = np.array([[0, 0, 0], [np.nan] * 3, [2, 2, 2], [1, 2, 0], [1, 2, 4]])
    fitted = fit_marginals(wet_series(series, 0.1), name, 3)
    assert (fitted.family == NO_FAMILY).tolist() == [True, True, True, True, False]
    assert np.isnan(fitted.scale[:4]).all()
    np.testing.assert_equal(fitted.wet_count, [0, 0, 3, 2, 3])
    np.testing.assert_equal(fitted.maximum, [np.nan, np.nan, 2, 2, 4])
