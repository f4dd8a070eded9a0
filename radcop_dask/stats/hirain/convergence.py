"""Tests of a Markov chain's convergence. Each takes series as the rows of an array."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from radcop_dask.stats.arrays import Floats, Mask
from radcop_dask.stats.hirain.chain import Trace

# Critical values of |z| and of the Cramer-von Mises statistic, at 5 % and at 0.1 %.
_GEWEKE_LIMITS = (1.960, 3.291)
_STATIONARITY_LIMITS = (0.461, 1.168)
_HALF_WIDTH_LIMIT = 0.1
_LEAST_PASSING = 0.9
LEAST_SAMPLE_SIZE = 50


class Convergence(NamedTuple):
    """The shares of the series that pass each test at 5 %, and the least effective sample size."""

    geweke_passed: float
    stationarity_passed: float
    half_width_passed: float
    effective_sample_size: float
    has_failed: bool


def judge(trace: Trace, ranges: Floats) -> Convergence:
    """Test the range and the field at every site.

    The range and 90 % of the sites must pass, as in the thesis, but at the level of 0.1 %: at 5 %
    many sound chains would fail by chance.
    """
    series = np.vstack([ranges[trace.range_positions], trace.fields.T]).astype(np.float32)
    scores, (statistics, is_precise) = np.abs(geweke(series)), heidelberger_welch(series)
    sound = (scores < _GEWEKE_LIMITS[1]) & (statistics < _STATIONARITY_LIMITS[1])
    size = float(effective_sample_size(series).min())
    return Convergence(
        float(np.mean(scores < _GEWEKE_LIMITS[0])),
        float(np.mean(statistics < _STATIONARITY_LIMITS[0])),
        float(np.mean(is_precise)),
        size,
        has_failed=not (sound[0] and sound.mean() >= _LEAST_PASSING and size >= LEAST_SAMPLE_SIZE),
    )


def long_run_variance(series: Floats) -> Floats:
    """Return `n` times the variance of a mean of `n` values, by Geyer's monotone sequence."""
    length = series.shape[1]
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = scipy.fft.rfft(series - series.mean(1, keepdims=True), padded)
    covariances = scipy.fft.irfft(np.abs(spectrum) ** 2, padded)[:, : length // 2 * 2] / length
    pairs = np.minimum.accumulate(covariances[:, ::2] + covariances[:, 1::2], axis=1)
    # Noise may make a chain look better than independent draws, which it is not taken to be.
    return np.maximum(2 * np.maximum(pairs, 0).sum(1) - covariances[:, 0], covariances[:, 0])


def effective_sample_size(series: Floats) -> Floats:
    """Return how many independent draws would give as good a mean; 1 for a series that is stuck."""
    variance = long_run_variance(series)
    size = np.ones_like(variance)
    return np.divide(series.shape[1] * series.var(1), variance, out=size, where=variance > 0)


def geweke(series: Floats) -> Floats:
    """Return the z-score of the mean of the first 10 % against that of the last 50 %."""
    first, last = series[:, : series.shape[1] // 10], series[:, series.shape[1] // 2 :]
    variance = sum(long_run_variance(part) / part.shape[1] for part in (first, last))
    with np.errstate(divide="ignore", invalid="ignore"):
        return (first.mean(1) - last.mean(1)) / np.sqrt(variance)


def heidelberger_welch(series: Floats) -> tuple[Floats, Mask]:
    """Return the statistic of stationarity, and whether the half-width test is passed.

    The statistic is that of the longest part that passes, with 0, 10, ... or 50 % of the start
    dropped, or else the least. That part's 95 % interval must lie within 10 % of its mean.
    """
    variance = long_run_variance(series[:, series.shape[1] // 2 :])
    least, is_precise = np.full(len(series), np.inf), np.zeros(len(series), bool)
    for tenths in range(6):
        waiting = np.flatnonzero((least >= _STATIONARITY_LIMITS[0]) & (variance > 0))
        if not waiting.size:
            break
        part = series[waiting, series.shape[1] * tenths // 10 :]
        length, mean = part.shape[1], part.mean(1)
        bridge = np.cumsum(part - mean[:, None], axis=1)
        statistic = (bridge**2).mean(1) / (length * variance[waiting])
        half_width = _GEWEKE_LIMITS[0] * np.sqrt(long_run_variance(part) / length)
        least[waiting] = np.minimum(least[waiting], statistic)
        is_precise[waiting] = half_width < _HALF_WIDTH_LIMIT * np.abs(mean)
    return least, is_precise & (least < _STATIONARITY_LIMITS[0])
