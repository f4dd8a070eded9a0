"""The exponential distribution: `P(X > x) = exp(-x / scale)`."""

import numpy as np

from radcop_dask.stats.arrays import Floats, Samples
from radcop_dask.stats.marginals.family import MarginalParameters
from radcop_dask.stats.marginals.moments import moments_of
from radcop_dask.stats.marginals.weibull import Weibull


class Exponential(Weibull):
    """The Weibull distribution with its shape held at 1."""

    name = "exponential"
    code = 3
    parameter_count = 1

    def fit(self, samples: Samples) -> tuple[MarginalParameters, Floats]:
        size, mean, *_ = moments_of(samples)
        parameters = MarginalParameters(np.ones_like(mean), np.zeros_like(mean), mean)
        return parameters, -size * (np.log(mean) + 1)
