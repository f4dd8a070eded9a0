import numpy as np
import pytest
import xarray as xr
from scores import continuous
from scores.continuous.correlation import pearsonr

from radcop_dask.verification import scores

REFERENCES = {
    scores.rmse: continuous.rmse,
    scores.mae: continuous.mae,
    scores.pearson_r: pearsonr,
    scores.nash_sutcliffe: continuous.nse,
    scores.volume_bias: lambda estimate, observed: continuous.pbias(estimate, observed) / 100,
}


@pytest.mark.parametrize("score", REFERENCES)
def test_scores_agree_with_the_scores_package(score):
    rng = np.random.default_rng(0)
    observed = rng.gamma(0.7, size=300)
    estimate = 0.8 * observed * rng.lognormal(0, 0.5, 300)
    expected = REFERENCES[score](xr.DataArray(estimate), xr.DataArray(observed))
    assert score(estimate, observed) == pytest.approx(float(expected))


def test_kendall_tau_of_a_counted_example():
    # Of six pairs, four are concordant, one is discordant and one is tied in the estimate.
    tau = scores.kendall_tau(np.array([1, 2, 2, 3.0]), np.array([1, 2, 4, 3.0]))
    assert tau == pytest.approx(3 / np.sqrt(5 * 6))


@pytest.mark.parametrize("score", [*REFERENCES, scores.kendall_tau])
def test_undefined_scores_are_nan_without_a_warning(score):
    assert np.isnan(score(np.array([]), np.array([])))
    if score not in (scores.rmse, scores.mae):
        assert np.isnan(score(np.array([1.0, 2.0]), np.zeros(2)))
