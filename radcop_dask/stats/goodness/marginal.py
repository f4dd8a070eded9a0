"""Kolmogorov-Smirnov and chi-squared tests of a marginal.

Their textbook p-values hold for known parameters and no ties, and rain has neither. So each
replicate is drawn from the fitted model, given the sample's ties, and fitted anew.
"""

from typing import NamedTuple

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers, Samples
from radcop_dask.stats.goodness.bootstrap import batch_sizes, p_value
from radcop_dask.stats.marginals import Marginal, MarginalParameters

_MOST_CLASSES, _LEAST_PER_CLASS = 10, 5
_SAME_READING = 1e-6  # Sums of tips differ in their last float32 digits.


class MarginalTest(NamedTuple):
    """A family's fit to one sample, and how far the sample is from it."""

    shape: float
    location: float
    scale: float
    log_likelihood: float
    ks: float
    ks_p_value: float
    chi_squared: float
    chi_squared_p_value: float


def readings(sample: Floats) -> tuple[Floats, Integers]:
    """Return the distinct values in ascending order, and how many of the sample are up to each."""
    ordered = np.sort(sample)
    is_last = np.append(np.diff(ordered) > _SAME_READING * np.abs(ordered[1:]), True)
    return ordered[is_last], np.flatnonzero(is_last) + 1


def assess_marginal(
    family: Marginal, sample: Floats, replicates: int, rng: np.random.Generator
) -> MarginalTest:
    """Fit and test a sample that is not constant."""
    values, up_to = readings(sample)
    ranges = np.broadcast_to(values, (1, 2, len(values)))
    parameters, log_likelihood, (ks, chi_squared) = _fit_and_measure(family, ranges, up_to)
    batches = (
        _draw_ranges(family, parameters, up_to, size, rng)
        for size in batch_sizes(replicates, len(sample))
    )
    replicated = np.hstack([_fit_and_measure(family, batch, up_to)[2] for batch in batches])
    shape, location, scale = (parameter.item() for parameter in parameters)
    return MarginalTest(
        shape=shape,
        location=location,
        scale=scale,
        log_likelihood=log_likelihood.item(),
        ks=ks.item(),
        ks_p_value=p_value(ks.item(), replicated[0]),
        chi_squared=chi_squared.item(),
        chi_squared_p_value=p_value(chi_squared.item(), replicated[1]),
    )


def marginal_cdf(family: Marginal, x: Floats, parameters: MarginalParameters) -> Floats:
    """Return `P(X <= x)`."""
    return -np.expm1(family.log_survival(x, parameters))


def _draw_ranges(
    family: Marginal,
    parameters: MarginalParameters,
    up_to: Integers,
    size: int,
    rng: np.random.Generator,
) -> Floats:
    """Draw sorted samples. Return the ends of each group to be tied, as `(sample, end, group)`."""
    firsts = np.append(0, up_to[:-1]) + 1
    ends, place = np.unique([firsts, up_to], return_inverse=True)
    # Only the groups' ends are drawn: gaps between uniform order statistics are gamma variates.
    gaps = np.diff(ends, prepend=0, append=up_to[-1] + 1)
    sums = rng.standard_gamma(gaps, (size, len(gaps))).cumsum(axis=1)
    amounts = family.amount(np.log1p(-sums[:, :-1] / sums[:, -1:]), parameters)
    return amounts[:, place.reshape(2, -1)]


def _fit_and_measure(
    family: Marginal, ranges: Floats, up_to: Integers
) -> tuple[MarginalParameters, Floats, Floats]:
    """Round each group to its middle, and return the fits, log-likelihoods and both statistics."""
    lowest, highest, values = ranges[:, 0], ranges[:, 1], ranges.mean(axis=1)
    n, ties = up_to[-1], np.diff(up_to, prepend=0)
    samples = Samples(np.repeat(values, ties, axis=1).ravel(), n * np.arange(len(values) + 1))
    fitted, log_likelihood = family.fit(samples)
    parameters = MarginalParameters(*(parameter[:, None] for parameter in fitted))

    excess = up_to / n - marginal_cdf(family, values, parameters)
    ks = np.maximum(excess, ties / n - excess).max(axis=1)

    ends = _class_ends(up_to)
    below_edges = marginal_cdf(family, (highest[:, ends] + lowest[:, ends + 1]) / 2, parameters)
    expected = n * np.diff(below_edges, prepend=0, append=1)
    observed = np.diff(up_to[ends], prepend=0, append=n)
    with np.errstate(divide="ignore"):
        chi_squared = ((observed - expected) ** 2 / expected).sum(axis=1)
    return parameters, log_likelihood, np.stack([ks, chi_squared])


def _class_ends(up_to: Integers) -> Integers:
    """Return after which readings to cut, for classes about equally full that split no tie."""
    classes = np.clip(up_to[-1] // _LEAST_PER_CLASS, 2, _MOST_CLASSES)
    targets = up_to[-1] * np.arange(1, classes) / classes
    return np.unique(np.abs(up_to[:-1, None] - targets).argmin(axis=0))
