import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats
from scores.probability import crps_for_ensemble

from radcop_dask.methods.conditional.distribution import SquaredLogistic
from radcop_dask.preprocess.sums import box_mean
from radcop_dask.verification.scores import CensoredNormal, crps, randomised_pit

LOCATION, SPREAD = np.array([-1.0, -0.1, 0.3, 2.0, 9.0]), np.array([0.2, 0.3, 0.1, 0.5, 0.1])


def draws(kind, size):
    levels = (np.arange(size)[:, None] + 0.5) / size
    if kind is SquaredLogistic:
        return stats.logistic.ppf(levels, LOCATION, SPREAD).clip(0) ** 2
    return stats.norm.ppf(levels, LOCATION, SPREAD).clip(0)


def test_the_mean_is_the_integral():
    expected = [
        integrate.quad(
            lambda z, a=a, b=b: z**2 * stats.logistic.pdf(z, a, b), 0, 30, points=[abs(a)]
        )[0]
        for a, b in zip(LOCATION, SPREAD, strict=True)
    ]
    np.testing.assert_allclose(SquaredLogistic(LOCATION, SPREAD).mean(), expected, rtol=1e-4)


@pytest.mark.parametrize("kind", [SquaredLogistic, CensoredNormal])
def test_quantiles_exceedance_and_crps_agree_with_an_ensemble(kind):
    distribution, members = kind(LOCATION, SPREAD), draws(kind, 2000)
    np.testing.assert_allclose(distribution.quantile(0.9), np.quantile(members, 0.9, 0), atol=0.01)
    for rain in (0.0, 0.1, 3.0):
        np.testing.assert_allclose(
            distribution.exceedance(rain), (members > rain).mean(0), atol=1e-3
        )
    observed = np.array([0, 0.4, 0.1, 1, 70])
    ensemble = xr.DataArray(members, dims=("member", "pair"))
    expected = crps_for_ensemble(
        ensemble, xr.DataArray(observed, dims="pair"), "member", preserve_dims="pair"
    )
    np.testing.assert_allclose(crps(distribution, observed), expected, rtol=5e-3, atol=1e-4)


@pytest.mark.parametrize("kind", [SquaredLogistic, CensoredNormal])
def test_the_randomised_pit_of_a_true_forecast_is_uniform(kind):
    observed = draws(kind, 2000)
    pit = randomised_pit(
        kind(LOCATION, SPREAD), observed, np.random.default_rng(0).random((2000, 5))
    )
    assert stats.kstest(pit.ravel(), "uniform").pvalue > 0.01


def test_certainly_dry_and_missing():
    distribution = SquaredLogistic(np.array([0, np.nan]), np.array([0, np.nan]))
    for found in (distribution.mean(), distribution.quantile(0.99), distribution.exceedance(0.0)):
        np.testing.assert_array_equal(found, [0, np.nan])


def test_the_box_mean_skips_missing_cells_and_the_outside():
    maps = np.random.default_rng(0).choice([0, 1.5, 4, np.nan], (3, 5, 6))
    rolled = xr.DataArray(maps).rolling(dim_1=3, dim_2=3, center=True, min_periods=1).mean()
    np.testing.assert_allclose(box_mean(maps), rolled.where(~np.isnan(maps)), rtol=1e-6)
