"""The gamma distribution, whose density is proportional to `x**(shape - 1) exp(-x / scale)`."""

import numpy as np
from scipy.special import digamma, gammainc, gammaincc, gammainccinv, gammaln, polygamma

from radcop_dask.stats.arrays import Floats, Samples
from radcop_dask.stats.marginals.family import Marginal, MarginalParameters
from radcop_dask.stats.marginals.moments import moments_of

_SMALLEST_TAIL = 1e-300


class Gamma(Marginal):
    """The paper's second choice."""

    name = "gamma"
    code = 2

    def fit(self, samples: Samples) -> tuple[MarginalParameters, Floats]:
        size, mean, _, gap = moments_of(samples)
        # log(shape) - digamma(shape) = gap. This start is within 2 % of the root.
        shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        for _ in range(3):
            shape -= (np.log(shape) - digamma(shape) - gap) / (1 / shape - polygamma(1, shape))
        per_value = shape * (np.log(shape) - 1) - (shape - 1) * gap - np.log(mean) - gammaln(shape)
        return MarginalParameters(shape, np.zeros_like(mean), mean / shape), size * per_value

    def log_density(self, x: Floats, parameters: MarginalParameters) -> Floats:
        shape, _, scale = parameters
        return (shape - 1) * np.log(x / scale) - x / scale - np.log(scale) - gammaln(shape)

    def log_survival(self, x: Floats, parameters: MarginalParameters) -> Floats:
        shape, _, scale = parameters
        below, above = gammainc(shape, x / scale), gammaincc(shape, x / scale)
        # Where the tail underflows, it is the density over the hazard, which tends to 1 / scale.
        far = np.minimum(self.log_density(x, parameters) + np.log(scale), np.log(_SMALLEST_TAIL))
        tail = np.where(above > _SMALLEST_TAIL, np.log(np.maximum(above, _SMALLEST_TAIL)), far)
        return np.where(below < 0.5, np.log1p(-np.minimum(below, 0.5)), tail)

    def amount(self, log_survival: Floats, parameters: MarginalParameters) -> Floats:
        return parameters.scale * gammainccinv(parameters.shape, np.exp(log_survival))
