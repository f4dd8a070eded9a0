import numpy as np
import pytest
from arch import arch_model
from scipy.signal import lfilter
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.stattools import acf

from radcop_dask.methods.theta.goodness import (
    autocorrelation,
    fit_arma_orders,
    fit_garch_orders,
    ljung_box,
)


def least_bic(fits, n):
    return min(fits, key=lambda fit: fit.parameter_count * np.log(n) - 2 * fit.log_likelihood)


def test_autocorrelation_and_ljung_box_agree_with_statsmodels():
    series = lfilter([1], [1, -0.1], np.random.default_rng(0).exponential(size=300))
    correlations = autocorrelation(series, 20)
    np.testing.assert_allclose(correlations, acf(series, nlags=20)[1:])
    np.testing.assert_allclose(ljung_box(correlations, 300), acorr_ljungbox(series, 20).T)


@pytest.mark.parametrize(
    ("ar", "ma"), [([], []), ([0.5, -0.4], []), ([0.7], [0.4]), ([], [0.6, 0.3, 0.4])]
)
def test_the_arma_search_finds_the_order_and_the_likelihood_of_statsmodels(ar, ma):
    noise = 3 * np.random.default_rng(1).standard_normal(1500)
    series = 5 + lfilter([1, *ma], [1, *np.negative(ar)], noise)
    fits, _ = fit_arma_orders(series)
    best = least_bic(fits, len(series))
    assert (best.p, best.q) == (len(ar), len(ma))
    reference = ARIMA(series, order=(best.p, 0, best.q)).fit()
    assert best.parameter_count == len(reference.params)
    # The exact likelihood differs in how it treats the first few values.
    assert best.log_likelihood == pytest.approx(reference.llf, abs=1.5)
    by_order = np.reshape([fit.log_likelihood for fit in fits], (4, 4))
    assert min(np.diff(by_order, axis=axis).min() for axis in (0, 1)) > -1e-6


def test_the_garch_search_finds_the_order_in_any_unit():
    errors, variance = np.random.default_rng(2).standard_normal(2000), 1.0
    assert least_bic(fit_garch_orders(errors), 2000)[:2] == (0, 0)
    for step in range(len(errors)):
        errors[step] *= np.sqrt(variance)
        variance = 0.3 + 0.2 * errors[step] ** 2 + 0.7 * variance
    best = least_bic(fit_garch_orders(errors / 1000), 2000)
    reference = arch_model(errors, mean="Zero").fit(disp="off").loglikelihood
    assert best[:2] == (1, 1)
    assert best.log_likelihood == pytest.approx(reference + 2000 * np.log(1000), abs=0.01)
