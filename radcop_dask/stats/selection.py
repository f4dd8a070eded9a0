"""Choosing among fitted families by an information criterion."""

from collections.abc import Sequence

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers

AUTO = "auto"
CRITERIA = ("aic", "bic")
NO_FAMILY = 0


def information_criterion(
    name: str, log_likelihood: Floats, parameter_count: int, n: Integers
) -> Floats:
    """Return AIC, `2 k - 2 log L`, or BIC, `k log n - 2 log L`. Smaller is better."""
    penalty = 2 if name == "aic" else np.log(np.maximum(n, 1))
    return penalty * parameter_count - 2 * log_likelihood


def best_of(criteria: Sequence[Floats]) -> Integers:
    """Return for each sample which of the candidates has the smallest criterion."""
    return np.nan_to_num(np.stack(criteria), nan=np.inf).argmin(axis=0)
