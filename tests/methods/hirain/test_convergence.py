import numpy as np
import pytest
from scipy.signal import lfilter

from radcop_dask.methods.hirain.sampler import (
    Trace,
    assess_convergence,
    effective_sample_size,
    geweke,
    heidelberger_welch,
)


def autoregressive(memory, rows=500, length=1000):
    noise = np.random.default_rng(0).normal(size=(rows, length + 300))
    return lfilter([1], [1, -memory], noise)[:, 300:]


@pytest.mark.parametrize("memory", [0, 0.5, 0.9])
def test_effective_sample_size_of_an_autoregression(memory):
    found = np.median(effective_sample_size(autoregressive(memory)))
    assert found == pytest.approx(1000 * (1 - memory) / (1 + memory), rel=0.1)


def test_tests_keep_their_level_and_find_a_drift():
    series = autoregressive(0.4)
    drifting = series + np.linspace(0, 1.5, 1000)
    assert 0.02 < np.mean(np.abs(geweke(series)) > 1.96) < 0.08
    assert np.mean(np.abs(geweke(drifting)) > 1.96) > 0.98
    statistics = heidelberger_welch(series)[0]
    assert np.mean(statistics > 0.461) < 0.05
    # The limiting distribution has the median 0.119.
    assert np.median(statistics) == pytest.approx(0.119, rel=0.15)
    assert np.mean(heidelberger_welch(drifting)[0] > 0.461) > 0.7


def test_stationarity_forgives_a_start_and_half_width_needs_a_precise_mean():
    series = autoregressive(0.4, rows=100)
    late = series + np.where(np.arange(1000) < 150, 5, 0)
    assert np.mean(heidelberger_welch(late)[0] < 0.461) > 0.9
    # The half-width is 1.96 / 0.6 / sqrt(1000) = 0.103.
    assert heidelberger_welch(series + 1.5)[1].mean() > 0.9
    assert heidelberger_welch(series + 0.7)[1].mean() < 0.05


def test_slow_drifting_and_stuck_chains_fail():
    positions, ranges = np.random.default_rng(1).integers(0, 8, 1000), np.arange(8.0)
    converged = autoregressive(0.4, rows=20).T

    def has_failed(fields, positions=positions):
        return assess_convergence(Trace(fields, positions, 0.6, 0.25), ranges).has_failed

    assert not has_failed(converged)
    assert has_failed(autoregressive(0.98, rows=20).T)
    assert has_failed(converged + np.linspace(0, 1, 1000)[:, None])
    assert has_failed(converged, np.zeros(1000, int))
