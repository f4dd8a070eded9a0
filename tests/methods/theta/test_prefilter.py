import itertools

import numpy as np
import pytest
from arch import arch_model
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA

from radcop_dask.methods.theta.prefilter import fit_arma_garch
from radcop_dask.numerics.arrays import Samples
from radcop_dask.numerics.wet import wet_series

TRUTH = {"mean": 3.0, "ar": 0.7, "ma": -0.3, "omega": 0.2, "alpha": 0.15, "beta": 0.75}


def simulate(seed, length):
    mean, ar, ma, omega, alpha, beta = TRUTH.values()
    errors, variance = np.random.default_rng(seed).standard_normal(length), omega
    for step in range(length):
        errors[step] *= np.sqrt(variance)
        variance = omega + alpha * errors[step] ** 2 + beta * variance
    return mean + lfilter([1, ma], [1, -ar], errors)


def fit(*series):
    return fit_arma_garch(Samples(np.concatenate(series), np.cumsum([0, *map(len, series)])))


def garch_reference(values, fitted):
    errors = lfilter([1, -fitted.ar[0]], [1, fitted.ma[0]], values - fitted.mean[0])
    model = arch_model(errors, mean="Zero", rescale=False)
    ours = model.fix([fitted.omega[0], fitted.alpha[0], fitted.beta[0]])
    return ours, model.fit(disp="off", show_warning=False)


@pytest.fixture(scope="module")
def rain(archive):
    wet = wet_series(archive.gauges.values.T, 0.1)
    return [wet.values[start:stop] for start, stop in itertools.pairwise(wet.offsets)]


def test_simulated_series_give_back_their_parameters():
    fitted = fit(*(simulate(seed, 5000) for seed in range(20)))
    for name, value in TRUTH.items():
        assert getattr(fitted, name).mean() == pytest.approx(value, abs=0.025), name


@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_statsmodels_and_arch(seed):
    values = simulate(seed, 1500)
    fitted = fit(values)
    arma = ARIMA(values, order=(1, 0, 1)).fit().params[:3]
    np.testing.assert_allclose(np.ravel(fitted[:3]), arma, atol=0.01)
    _, garch = garch_reference(values, fitted)
    np.testing.assert_allclose(np.ravel(fitted[3:6]), garch.params, atol=1e-3)
    np.testing.assert_allclose(fitted.residuals, garch.std_resid, atol=2e-3)


@pytest.mark.parametrize("wild", [0.0, 300.0])
def test_on_rain_the_likelihood_is_as_high_as_that_of_arch(rain, wild):
    gains = []
    for values in rain:
        values = values + wild * (np.arange(len(values)) == 40)
        fitted = fit(values)
        assert max(abs(fitted.ar), abs(fitted.ma), fitted.alpha + fitted.beta) < 1
        ours, theirs = garch_reference(values, fitted)
        gains.append(ours.loglikelihood - theirs.loglikelihood)
    assert min(gains) > -0.5


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_the_unit_does_not_matter(rain, unit):
    scaled = fit(*(values * unit for values in rain))
    np.testing.assert_allclose(scaled.residuals, fit(*rain).residuals, atol=1e-6)
    np.testing.assert_allclose(scaled.omega, fit(*rain).omega * unit**2, rtol=1e-6)


def test_an_optimum_on_the_boundary_is_a_fit():
    fitted = fit(*np.random.default_rng(0).standard_normal((20, 300)))
    assert (fitted.alpha == 0).any()
    assert not fitted.failed.any()
    assert np.isfinite(fitted.residuals).all()


@pytest.mark.parametrize(
    "bad",
    [[], [1.0, 2.0] * 14, [0.1] * 99, [0.0] * 99, [*range(50), np.nan], [*range(50), np.inf]],
)
def test_a_failed_series_keeps_its_values_and_leaves_the_others_alone(rain, bad):
    fitted = fit(np.array(bad, float), rain[0])
    assert fitted.failed.tolist() == [True, False]
    assert np.isnan(np.array(fitted[:6])[:, 0]).all()
    np.testing.assert_array_equal(fitted.residuals, [*bad, *fit(rain[0]).residuals])
