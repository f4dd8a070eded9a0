"""Scores of estimates against observations. Each takes `(estimate, observed)` without NaN.

A score that is undefined for its sample, such as a correlation with a constant, is NaN.
"""

import numpy as np
from scipy import stats

from radcop_dask.stats.arrays import Floats


def rmse(estimate: Floats, observed: Floats) -> float:
    """Root mean square error, `sqrt(mean((m - o)**2))`."""
    return float(np.sqrt(np.mean((estimate - observed) ** 2))) if observed.size else np.nan


def mae(estimate: Floats, observed: Floats) -> float:
    """Mean absolute error, `mean(|m - o|)`."""
    return float(np.mean(np.abs(estimate - observed))) if observed.size else np.nan


def pearson_r(estimate: Floats, observed: Floats) -> float:
    """Pearson's correlation, `cov(m, o) / (std(m) std(o))`."""
    return float(np.corrcoef(estimate, observed)[0, 1]) if _vary(estimate, observed) else np.nan


def kendall_tau(estimate: Floats, observed: Floats) -> float:
    """Kendall's tau-b: concordant less discordant pairs, over the pairs that are not tied."""
    if not _vary(estimate, observed):
        return np.nan
    return float(stats.kendalltau(estimate, observed).statistic)


def nash_sutcliffe(estimate: Floats, observed: Floats) -> float:
    """Nash-Sutcliffe efficiency, `1 - mean((m - o)**2) / var(o)` (Vogl et al. 2012, Table 3)."""
    return 1 - rmse(estimate, observed) ** 2 / float(observed.var()) if _vary(observed) else np.nan


def volume_bias(estimate: Floats, observed: Floats) -> float:
    """Relative error of the total, `sum(m) / sum(o) - 1`."""
    return float(estimate.sum() / observed.sum() - 1) if observed.sum() > 0 else np.nan


def _vary(*samples: Floats) -> bool:
    return all(sample.size and np.ptp(sample) > 0 for sample in samples)
