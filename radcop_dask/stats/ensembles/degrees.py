"""The t copula's degrees of freedom, by inference functions for margins.

The margins and the correlation are fitted first, and then held. What is maximised is the likelihood
of pairs of gauges that are both wet, given that they are, since dry ones have no rank of their own.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaincinv, ndtr, owens_t, stdtrit

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.copulas.student import Student
from radcop_dask.stats.distributions import quantile_levels

# The likelihood is nearly a parabola in the reciprocal, which is 0 for the Gaussian copula.
_RECIPROCALS = np.linspace(0.01, 0.5, 11)
_FINE = np.linspace(0.01, 0.5, 491)
_SUBSETS, _STANDARD_ERRORS, _FEWEST_STEPS = 100, 3.0, 4
_MIXING_LEVELS, _MIXING_WEIGHTS = quantile_levels(48)


class Degrees(NamedTuple):
    """The estimate, from 2 to 100, and its subsampling interval, which few steps leave NaN."""

    estimate: float
    low: float
    high: float


def fit_degrees(first: Floats, second: Floats, correlation: Floats, dry_share: float) -> Degrees:
    """Fit to levels on `(time, pair)`, NaN unless wet, given each pair's correlation."""
    step, pair = np.nonzero(np.isfinite(first + second))
    steps, step = np.unique(step, return_inverse=True)
    if len(steps) < _FEWEST_STEPS:  # The copulas differ in how steps differ from one another.
        return Degrees(1 / _FINE[0], np.nan, np.nan)
    levels, which = np.unique(
        [side[steps[step], pair] for side in (first, second)], return_inverse=True
    )
    rhos, rho = np.unique(np.round(correlation, 3)[pair], return_inverse=True)
    by_step = np.empty((len(steps), len(_RECIPROCALS)))
    for column, degrees in enumerate(1 / _RECIPROCALS):
        values = stdtrit(degrees, levels)[which.reshape(2, -1)]
        density = Student(degrees).log_density_at_scores(values[0], values[1], rhos[rho])
        given = np.log(_both_wet(rhos, degrees, dry_share))[rho]
        by_step[:, column] = np.bincount(step, density - given)

    # Gauges of one step share its mixing variable, so whole steps are drawn. The scatter of
    # estimates from halves is the standard error of the estimate from all.
    random = np.random.default_rng(0)
    halves = [random.permutation(len(steps))[: len(steps) // 2] for _ in range(_SUBSETS)]
    totals = [by_step.sum(axis=0), *(by_step[half].sum(axis=0) for half in halves)]
    best = _FINE[CubicSpline(_RECIPROCALS, totals, axis=1)(_FINE).argmax(axis=1)]
    ends = best[1:].mean() + _STANDARD_ERRORS * best[1:].std(ddof=1) * np.array([1, -1])
    return Degrees(float(1 / best[0]), *(1 / ends.clip(_FINE[0], _FINE[-1])).tolist())


def _both_wet(rho: Floats, degrees: float, dry_share: float) -> Floats:
    """Average the Gaussian probability over the mixing variable."""
    if dry_share == 0:
        return np.ones_like(rho)
    mixing = np.sqrt(gammaincinv(degrees / 2, _MIXING_LEVELS) * 2 / degrees)
    cut = stdtrit(degrees, dry_share) * mixing
    slope = np.sqrt((1 - rho) / (1 + rho))[:, None]
    return (ndtr(-cut) - 2 * owens_t(cut, slope)) @ _MIXING_WEIGHTS
