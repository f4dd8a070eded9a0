"""The Weibull distribution: `P(X > x) = exp(-(x / scale)**shape)`."""

import math

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers, Samples
from radcop_dask.stats.compiled import helper, kernel
from radcop_dask.stats.elementary import exp, log, mean_and_variance
from radcop_dask.stats.marginals.family import Marginal, MarginalParameters, is_constant
from radcop_dask.stats.newton import advance, start_search

_SHAPE_BOUNDS = (1e-2, 1e4)
# The log of a Weibull variable has this deviation, divided by the shape.
_LOG_DEVIATION = math.pi / math.sqrt(6.0)


class Weibull(Marginal):
    """The paper's choice for radar and gauges alike."""

    name = "weibull"
    code = 1

    def fit(self, samples: Samples) -> tuple[MarginalParameters, Floats]:
        shape, scale, log_likelihood = _fit(*samples)
        return MarginalParameters(shape, np.zeros_like(scale), scale), log_likelihood

    def log_density(self, x: Floats, parameters: MarginalParameters) -> Floats:
        shape, _, scale = parameters
        return np.log(shape / scale) + (shape - 1) * np.log(x / scale) - (x / scale) ** shape

    def log_survival(self, x: Floats, parameters: MarginalParameters) -> Floats:
        return -((x / parameters.scale) ** parameters.shape)

    def amount(self, log_survival: Floats, parameters: MarginalParameters) -> Floats:
        return parameters.scale * (-log_survival) ** (1 / parameters.shape)


@kernel
def _fit(values: Floats, offsets: Integers) -> tuple[Floats, Floats, Floats]:
    shapes = np.full(len(offsets) - 1, np.nan)
    scales, log_likelihoods = shapes.copy(), shapes.copy()
    for index in range(len(shapes)):
        sample = values[offsets[index] : offsets[index + 1]]
        if is_constant(sample):
            continue
        # Relative to the largest value, no power can overflow.
        largest = sample.max()
        logs = np.empty(len(sample))
        for i in range(len(sample)):
            logs[i] = log(sample[i] / largest)
        mean_log, log_variance = mean_and_variance(logs)
        search = start_search(_LOG_DEVIATION / math.sqrt(log_variance), _SHAPE_BOUNDS)
        while not search.done:
            shape = search.value
            _, mean, variance = _tilted_moments(logs, shape)
            slope, curvature = 1 / shape + mean_log - mean, -1 / shape**2 - variance
            search = advance(search, slope, curvature, _SHAPE_BOUNDS)
        shapes[index] = shape = search.value
        mean_power = _tilted_moments(logs, shape)[0]
        scales[index] = largest * mean_power ** (1 / shape)
        per_value = np.log(shape / (largest * mean_power)) + (shape - 1) * mean_log - 1
        log_likelihoods[index] = len(sample) * per_value
    return shapes, scales, log_likelihoods


@helper
def _tilted_moments(logs: Floats, shape: float) -> tuple[float, float, float]:
    """Return the mean of `x**shape`, and the mean and variance of `log x` weighted by it."""
    total = first = second = 0.0
    for i in range(len(logs)):
        weight = exp(shape * logs[i])
        total += weight
        first += weight * logs[i]
        second += weight * logs[i] * logs[i]
    return total / len(logs), first / total, second / total - (first / total) ** 2
