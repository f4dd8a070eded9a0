"""Distributions of wet amounts. A new family is one class and one entry in `MARGINALS`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from operator import itemgetter
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import (
    digamma,
    gammainc,
    gammaincc,
    gammainccinv,
    gammaln,
    log_ndtr,
    ndtri_exp,
    polygamma,
)

from radcop_dask.methods.theta.likelihood import (
    AUTO,
    NO_FAMILY,
    advance,
    best_of,
    information_criterion,
    start_search,
)
from radcop_dask.numerics.arrays import Floats, Integers, Samples
from radcop_dask.numerics.compiled import (
    borrowing_helper,
    borrowing_kernel,
    exp,
    log,
    mean_and_variance,
)
from radcop_dask.numerics.wet import WetSeries

_WEIBULL_SHAPE_BOUNDS = (1e-2, 1e4)
# The log of a Weibull variable has this deviation, divided by the shape.
_LOG_DEVIATION = math.pi / math.sqrt(6.0)

_SMALLEST_TAIL = 1e-300
_ROUNDING = 1e-5


class MarginalParameters(NamedTuple):
    """Parameters as scipy.stats names them, with a NaN scale where a sample cannot be fitted."""

    shape: Floats
    location: Floats
    scale: Floats


class Marginal(ABC):
    """A family of distributions for wet amounts. Arguments broadcast against the parameters.

    Probabilities are log survival probabilities, which stay exact far out in the tail.
    """

    name: ClassVar[str]
    code: ClassVar[int]  # Stands for the family in stores, so it never changes.
    parameter_count: ClassVar[int] = 2

    @abstractmethod
    def fit(self, samples: Samples) -> tuple[MarginalParameters, Floats]:
        """Fit each sample by maximum likelihood, and return the log-likelihoods too."""

    @abstractmethod
    def log_density(self, x: Floats, parameters: MarginalParameters) -> Floats:
        """Return the log of the density at `x`."""

    @abstractmethod
    def log_survival(self, x: Floats, parameters: MarginalParameters) -> Floats:
        """Return `log P(X > x)`."""

    @abstractmethod
    def amount(self, log_survival: Floats, parameters: MarginalParameters) -> Floats:
        """Return the `x` with the given `log P(X > x)`."""


class Weibull(Marginal):
    """`P(X > x) = exp(-(x / scale)**shape)`: the paper's choice for radar and gauges alike."""

    name = "weibull"
    code = 1

    def fit(self, samples: Samples) -> tuple[MarginalParameters, Floats]:
        shape, scale, log_likelihood = np.full((3, len(samples.offsets) - 1), np.nan)
        logs = np.empty(np.diff(samples.offsets).max(initial=0))
        _fit_weibull(*samples, _maxima_unless_constant(samples), logs, shape, scale, log_likelihood)
        return MarginalParameters(shape, np.zeros_like(scale), scale), log_likelihood

    def log_density(self, x: Floats, parameters: MarginalParameters) -> Floats:
        shape, _, scale = parameters
        return np.log(shape / scale) + (shape - 1) * np.log(x / scale) - (x / scale) ** shape

    def log_survival(self, x: Floats, parameters: MarginalParameters) -> Floats:
        return -((x / parameters.scale) ** parameters.shape)

    def amount(self, log_survival: Floats, parameters: MarginalParameters) -> Floats:
        return parameters.scale * (-log_survival) ** (1 / parameters.shape)


class Gamma(Marginal):
    """A density proportional to `x**(shape - 1) exp(-x / scale)`: the paper's second choice."""

    name = "gamma"
    code = 2

    def fit(self, samples: Samples) -> tuple[MarginalParameters, Floats]:
        size, mean, _, gap = _moments_of(samples)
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


class Exponential(Weibull):
    """`P(X > x) = exp(-x / scale)`: the Weibull distribution with its shape fixed at 1."""

    name = "exponential"
    code = 3
    parameter_count = 1

    def fit(self, samples: Samples) -> tuple[MarginalParameters, Floats]:
        size, mean, *_ = _moments_of(samples)
        parameters = MarginalParameters(np.ones_like(mean), np.zeros_like(mean), mean)
        return parameters, -size * (np.log(mean) + 1)


class Normal(Marginal):
    """Mean `location` and deviation `scale`: a poor model of rain, which the paper rejects."""

    name = "normal"
    code = 4

    def fit(self, samples: Samples) -> tuple[MarginalParameters, Floats]:
        size, mean, variance, _ = _moments_of(samples)
        log_likelihood = -size / 2 * (np.log(2 * np.pi * variance) + 1)
        return MarginalParameters(np.ones_like(mean), mean, np.sqrt(variance)), log_likelihood

    def log_density(self, x: Floats, parameters: MarginalParameters) -> Floats:
        _, location, scale = parameters
        return -(((x - location) / scale) ** 2 + np.log(2 * np.pi * scale**2)) / 2

    def log_survival(self, x: Floats, parameters: MarginalParameters) -> Floats:
        return log_ndtr((parameters.location - x) / parameters.scale)

    def amount(self, log_survival: Floats, parameters: MarginalParameters) -> Floats:
        return parameters.location - parameters.scale * ndtri_exp(log_survival)


MARGINALS: dict[str, Marginal] = {
    family.name: family for family in (Weibull(), Gamma(), Exponential(), Normal())
}


class FittedMarginals(NamedTuple):
    """The marginals of many series, each with its own family.

    The fields have the types that are stored, so a reopened model acts the same.
    """

    family: Integers
    shape: Floats
    location: Floats
    scale: Floats
    maximum: Floats
    wet_count: Integers
    prefilter_failed: Integers

    def take(self, index: Integers | slice) -> Self:
        """Select series."""
        return type(self)(*map(itemgetter(index), self))

    def log_survival(self, x: Floats) -> Floats:
        """Return `log P(X > x)` as `(series, point)`; NaN for a series without a marginal."""
        return self._evaluate(x, lambda family: family.log_survival)

    def amount(self, log_survival: Floats) -> Floats:
        """Invert `log_survival`."""
        return self._evaluate(log_survival, lambda family: family.amount)

    def _evaluate(
        self,
        points: Floats,
        function_of: Callable[[Marginal], Callable[[Floats, MarginalParameters], Floats]],
    ) -> Floats:
        points = np.broadcast_to(points, (len(self.family), points.shape[-1]))
        result = np.full(points.shape, np.nan)
        for family in MARGINALS.values():
            if not (rows := self.family == family.code).any():
                continue
            fields = (self.shape, self.location, self.scale)
            parameters = MarginalParameters(*(f[rows, None].astype(np.float64) for f in fields))
            result[rows] = function_of(family)(points[rows], parameters)
        return result


def fit_marginals(
    series: WetSeries, name: str, min_count: int, criterion: str = "aic"
) -> FittedMarginals:
    """Fit every series that has enough wet values, not all the same. "auto" picks the family."""
    families = list(MARGINALS.values()) if name == AUTO else [MARGINALS[name]]
    fits = [family.fit(series.samples) for family in families]
    best = best_of(
        [
            information_criterion(criterion, log_likelihood, family.parameter_count, series.counts)
            for family, (_, log_likelihood) in zip(families, fits, strict=True)
        ]
    )
    parameters = np.choose(best, [parameters for parameters, _ in fits])
    fitted = (series.counts >= min_count) & np.isfinite(parameters).all(axis=0)
    shape, location, scale = np.where(fitted, parameters, np.nan).astype(np.float32)
    codes = np.array([family.code for family in families])[best]
    return FittedMarginals(
        family=np.where(fitted, codes, NO_FAMILY).astype(np.int8),
        shape=shape,
        location=location,
        scale=scale,
        maximum=series.samples.reduced(np.maximum).astype(np.float32),
        wet_count=series.counts.astype(np.int32),
        prefilter_failed=np.zeros(len(fitted), np.int8),
    )


def is_constant(sample: Floats) -> bool:
    """Tell whether a sample is empty or varies by no more than float32 rounding."""
    return len(sample) == 0 or bool(np.ptp(sample) <= _ROUNDING * abs(sample.max()))


def _maxima_unless_constant(samples: Samples) -> Floats:
    """Return each sample's largest value, or NaN if it `is_constant`."""
    largest, smallest = samples.reduced(np.maximum), samples.reduced(np.minimum)
    return np.where(largest - smallest > _ROUNDING * np.abs(largest), largest, np.nan)


class _Moments(NamedTuple):
    """What the gamma, exponential and normal fits need; NaN for an empty or constant sample."""

    size: Floats
    mean: Floats
    variance: Floats
    log_gap: Floats  # log(mean(x)) - mean(log(x))


def _moments_of(samples: Samples) -> _Moments:
    """Summarise each sample."""
    counts = np.diff(samples.offsets)
    size = np.where(np.isnan(_maxima_unless_constant(samples)), np.nan, counts)

    def means(values: Floats) -> Floats:
        return Samples(values, samples.offsets).reduced(np.add) / size

    mean = means(samples.values)
    ratios = samples.values / np.repeat(mean, counts)
    with np.errstate(divide="ignore", invalid="ignore"):  # A normal sample can reach below 0.
        log_gap = -means(np.log(ratios))
    return _Moments(size, mean, mean**2 * means((ratios - 1) ** 2), log_gap)


@borrowing_kernel
def _fit_weibull(
    values: Floats,
    offsets: Integers,
    maxima: Floats,
    scratch: Floats,
    shapes: Floats,
    scales: Floats,
    log_likelihoods: Floats,
) -> None:
    for index in range(len(shapes)):
        sample = values[offsets[index] : offsets[index + 1]]
        if np.isnan(maxima[index]):
            continue
        # Relative to the largest value, no power can overflow.
        largest, logs = maxima[index], scratch[: len(sample)]
        for i in range(len(sample)):
            logs[i] = log(sample[i] / largest)
        mean_log, log_variance = mean_and_variance(logs)
        search = start_search(_LOG_DEVIATION / math.sqrt(log_variance), _WEIBULL_SHAPE_BOUNDS)
        while not search.done:
            shape = search.value
            _, mean, variance = _tilted_moments(logs, shape)
            slope, curvature = 1 / shape + mean_log - mean, -1 / (shape * shape) - variance
            search = advance(search, slope, curvature, _WEIBULL_SHAPE_BOUNDS)
        shapes[index] = shape = search.value
        mean_power = _tilted_moments(logs, shape)[0]
        scales[index] = largest * mean_power ** (1 / shape)
        per_value = np.log(shape / (largest * mean_power)) + (shape - 1) * mean_log - 1
        log_likelihoods[index] = len(sample) * per_value


@borrowing_helper
def _tilted_moments(logs: Floats, shape: float) -> tuple[float, float, float]:
    """Return the mean of `x**shape`, and the mean and variance of `log x` weighted by it."""
    total = first = second = 0.0
    for i in range(len(logs)):
        weight = exp(shape * logs[i])
        total += weight
        first += weight * logs[i]
        second += weight * logs[i] * logs[i]
    mean = first / total
    return total / len(logs), mean, second / total - mean * mean
