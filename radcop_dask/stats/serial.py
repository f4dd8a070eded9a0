"""Serial dependence: autocorrelation and the Ljung-Box test."""

import numpy as np
from scipy.special import chdtrc

from radcop_dask.stats.arrays import Floats


def autocorrelation(series: Floats, max_lag: int) -> Floats:
    """Return the sample autocorrelation at lags 1 to `max_lag`, which is below the length."""
    anomalies = series - series.mean()
    products = [anomalies[lag:] @ anomalies[:-lag] for lag in range(1, max_lag + 1)]
    return np.array(products) / (anomalies @ anomalies)


def ljung_box(correlations: Floats, n: int) -> tuple[Floats, Floats]:
    """Return Q and its p-value up to each lag, from the autocorrelations of `n` values.

    `Q(h) = n (n + 2) sum(r[k]**2 / (n - k))` is chi-squared with `h` degrees of freedom.
    """
    lags = np.arange(1, len(correlations) + 1)
    statistic = n * (n + 2) * np.cumsum(correlations**2 / (n - lags))
    return statistic, chdtrc(lags, statistic)
