import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import radcop_dask as rc
from radcop_dask.verification.scores import Sample, difference_table


def simulated_interval(seed, block_steps):
    """Errors of deviation 1 and 0.5, which persist for hours and are shared by the stations."""
    rng = np.random.default_rng(seed)
    persistent = lfilter([0.6], [1, -0.8], rng.normal(size=(2, 1440, 1)), axis=1)
    errors = 0.8 * persistent + 0.6 * rng.normal(size=(2, 1440, 4))
    observed = 10 + rng.gamma(2, size=(1440, 4))
    series = {"observed": observed, "raw": observed + errors[0], "new": observed + errors[1] / 2}
    predictions = xr.Dataset(
        {name: (("time", "station"), values) for name, values in series.items()},
        {"time": pd.date_range("2020", periods=1440, freq="h")},
    )
    sample = Sample(observed > 0, observed > 0)
    table = difference_table(predictions, sample, bootstrap=300, block_steps=block_steps, seed=seed)
    return table.set_index("score").loc[["rmse", "mae", "volume_bias"], ["low", "high"]].to_numpy()


def coverage(runs, block_steps):
    low, high = np.array([simulated_interval(seed, block_steps) for seed in range(runs)]).T
    truth = np.array([[-0.5], [-0.5 * np.sqrt(2 / np.pi)], [0]])
    return ((low < truth) & (truth < high)).mean(axis=1)


def test_intervals_cover_the_truth_under_autocorrelation_and_single_steps_would_not():
    np.testing.assert_allclose(coverage(200, None), 0.95, atol=0.045)
    assert coverage(40, 1).mean() < 0.8


def test_differences_are_those_of_the_pooled_scores_and_paired(archive):
    options = {"method": "additive-idw", "reference": {"same": archive.radar}}
    result = rc.validate(archive.radar, archive.gauges, **options)
    assert " ".join(result.differences) == "method score difference low high"
    pooled = result.scores.set_index(["station", "method"]).loc["all"]
    for method, score, difference, low, high in result.differences.itertuples(index=False):
        assert difference == pytest.approx(pooled.loc[method, score] - pooled.loc["raw", score])
        assert low < difference < high if method != "same" else low == high == 0
    for seed in (0, 1):
        again = rc.validate(archive.radar, archive.gauges, seed=seed, **options)
        assert again.differences.equals(result.differences) == (seed == 0)


def test_too_few_blocks_give_no_interval_and_say_why(archive):
    with pytest.warns(rc.RadcopWarning, match=r"no intervals: .* only 5 blocks"):
        result = rc.validate(archive.radar, archive.gauges, method="additive-idw", block_steps=300)
    assert result.differences["difference"].notna().all()
    assert result.differences[["low", "high"]].isna().all(axis=None)
