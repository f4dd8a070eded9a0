"""The normal distribution, with mean `location` and deviation `scale`."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from radcop_dask.stats.arrays import Floats, Samples
from radcop_dask.stats.marginals.family import Marginal, MarginalParameters
from radcop_dask.stats.marginals.moments import moments_of


class Normal(Marginal):
    """A poor model of rain, which the paper tests and rejects."""

    name = "normal"
    code = 4

    def fit(self, samples: Samples) -> tuple[MarginalParameters, Floats]:
        size, mean, variance, _ = moments_of(samples)
        log_likelihood = -size / 2 * (np.log(2 * np.pi * variance) + 1)
        return MarginalParameters(np.ones_like(mean), mean, np.sqrt(variance)), log_likelihood

    def log_density(self, x: Floats, parameters: MarginalParameters) -> Floats:
        _, location, scale = parameters
        return -(((x - location) / scale) ** 2 + np.log(2 * np.pi * scale**2)) / 2

    def log_survival(self, x: Floats, parameters: MarginalParameters) -> Floats:
        return log_ndtr((parameters.location - x) / parameters.scale)

    def amount(self, log_survival: Floats, parameters: MarginalParameters) -> Floats:
        return parameters.location - parameters.scale * ndtri_exp(log_survival)
