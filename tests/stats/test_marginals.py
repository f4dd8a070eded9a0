import numpy as np
import pytest
from scipy import stats

from radcop_dask.stats.marginals import MARGINALS, MarginalParameters
from radcop_dask.stats.marginals.fitted import NO_FAMILY, fit_marginals
from radcop_dask.stats.wet import wet_series


@pytest.mark.parametrize("shape", [0.4, 0.8, 1.5, 6])
@pytest.mark.parametrize("size", [15, 600, 20_000])
@pytest.mark.parametrize("resolution", [1e-4, 0.1, 1.0], ids=["no ties", "tips", "heavy ties"])
def test_weibull_agrees_with_scipy(shape, size, resolution):
    drawn = 2 * np.random.default_rng(0).weibull(shape, size) + 0.1
    amounts = (np.ceil(drawn / resolution) * resolution).astype(np.float32)
    fitted = fit_marginals(wet_series(amounts[None], 0.1), "weibull", 3)
    expected = stats.weibull_min.fit(amounts.astype(float), floc=0)
    assert (fitted.shape[0], fitted.location[0], fitted.scale[0]) == pytest.approx(
        expected, rel=1e-3
    )


def test_a_wild_value_does_not_derail_the_fit():
    amounts = np.append(np.random.default_rng(0).weibull(0.8, 5000) + 0.1, 2e6).astype(np.float32)
    fitted = fit_marginals(wet_series(amounts[None], 0.1), "weibull", 3)
    shape, _, scale = stats.weibull_min.fit(amounts.astype(float), floc=0)
    assert (fitted.shape[0], fitted.scale[0]) == pytest.approx((shape, scale), rel=1e-3)


def test_weibull_functions_agree_with_scipy_far_into_the_tail():
    family, reference = MARGINALS["weibull"], stats.weibull_min(0.8, scale=1.5)
    parameters, x = MarginalParameters(0.8, 0, 1.5), np.geomspace(0.1, 2000)
    np.testing.assert_allclose(family.log_density(x, parameters), reference.logpdf(x))
    np.testing.assert_allclose(family.log_survival(x, parameters), reference.logsf(x))
    np.testing.assert_allclose(family.amount(reference.logsf(x), parameters), x)


@pytest.mark.parametrize("name", MARGINALS)
def test_dry_missing_constant_and_short_series_have_no_marginal(name):
    series = np.array([[0, 0, 0], [np.nan] * 3, [2, 2, 2], [1, 2, 0], [1, 2, 4]])
    fitted = fit_marginals(wet_series(series, 0.1), name, 3)
    assert (fitted.family == NO_FAMILY).tolist() == [True, True, True, True, False]
    assert np.isnan(fitted.scale[:4]).all()
    np.testing.assert_equal(fitted.wet_count, [0, 0, 3, 2, 3])
    np.testing.assert_equal(fitted.maximum, [np.nan, np.nan, 2, 2, 4])
