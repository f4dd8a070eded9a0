"""The sample means from which the normal, exponential and gamma fits follow."""

from typing import NamedTuple

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers, Samples
from radcop_dask.stats.compiled import kernel
from radcop_dask.stats.elementary import log, mean_and_variance
from radcop_dask.stats.marginals.family import is_constant


class Moments(NamedTuple):
    """Per sample; all NaN for one that is empty or constant."""

    size: Floats
    mean: Floats
    variance: Floats
    log_gap: Floats  # log(mean(x)) - mean(log(x))


def moments_of(samples: Samples) -> Moments:
    """Summarise each sample."""
    return Moments(*_moments(*samples))


@kernel
def _moments(values: Floats, offsets: Integers) -> Floats:
    found = np.full((4, len(offsets) - 1), np.nan)
    for index in range(len(offsets) - 1):
        sample = values[offsets[index] : offsets[index + 1]]
        if is_constant(sample):
            continue
        mean, variance = mean_and_variance(sample)
        logs = 0.0
        for i in range(len(sample)):
            logs += log(sample[i] / mean)
        found[0, index], found[1, index] = len(sample), mean
        found[2, index], found[3, index] = variance, -logs / len(sample)
    return found
