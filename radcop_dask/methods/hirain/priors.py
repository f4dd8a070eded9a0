"""The priors of the latent field's variance and range: the thesis's, or estimated for a region.

An estimate is fitted to the lorelograms of the region's gauges. The thesis fits an exponential to
each step's log odds ratios, finds the ranges too short, and lengthens them by hand. Here the pair
counts behind them are matched with those of the model.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from radcop_dask.geostat.lorelogram import PointPairs
from radcop_dask.numerics.arrays import Floats

_RANGE_COUNT = 32
# A dense network can outweigh the prior at short ranges. Long ones all look alike to any network.
_CUT_TAILS = (1e-9, 1e-4)

# The wet gauges, and the dry ones, that a step needs to count towards an estimate.
LEAST_OF_EACH = 3

_MOST_STEPS = 300
_VARIANCES = np.geomspace(2, 50, 15)
_LONGEST_RANGE_KM = 9_900  # An append reads the estimate back as an option, which ends at 10,000.
_FITTED_RANGE_COUNT = 48
_LOGISTIC_VARIANCE = math.pi**2 / 3


class Priors(NamedTuple):
    """A scaled inverse chi-squared on the variance, and an inverse gamma on the range in km."""

    variance_freedom: float
    variance_scale: float
    range_shape: float
    range_scale: float

    def ranges(self) -> Floats:
        """Return the values that the range can take, evenly spaced in their logarithm."""
        shortest = self.range_scale / special.gammainccinv(self.range_shape, _CUT_TAILS[0])
        longest = self.range_scale / special.gammaincinv(self.range_shape, _CUT_TAILS[1])
        return np.geomspace(shortest, longest, _RANGE_COUNT)

    def log_masses(self) -> Floats:
        """Return the log probability of each of the `ranges`."""
        ranges = self.ranges()
        return special.log_softmax(-self.range_shape * np.log(ranges) - self.range_scale / ranges)

    def likeliest(self) -> int:
        """Return the position of the most probable of the `ranges`."""
        return int(self.log_masses().argmax())


def thesis_priors(month: int) -> Priors:
    """Return the priors for Germany (Pscheidt 2017, appendix A)."""
    return Priors(100.0, 10.0, 7.1, 2000.0 if 5 <= month <= 9 else 1000.0)


def estimate_priors(points: Floats, wet: Floats) -> Priors | None:
    """Centre the thesis's priors on the best fit to `wet (time, gauge)`, which is 1, 0 or NaN.

    Their widths stay, since fits to single steps scatter far more than the true ranges do. None if
    no step has `LEAST_OF_EACH` wet and dry gauges.
    """
    mixed = np.flatnonzero(np.minimum((wet == 1).sum(1), (wet == 0).sum(1)) >= LEAST_OF_EACH)
    pairs = PointPairs.of_points(points)
    if not mixed.size or not pairs.distances.any():
        return None
    steps = mixed[np.linspace(0, len(mixed) - 1, min(len(mixed), _MOST_STEPS)).astype(int)]
    ranges = float(pairs.distances.max()) * np.geomspace(0.005, 10, _FITTED_RANGE_COUNT)
    ranges = np.minimum(ranges, _LONGEST_RANGE_KM)
    fits = np.sum([_log_likelihoods(pairs, wet[step], ranges) for step in steps], axis=0)
    row, column = np.unravel_index(fits.argmax(), fits.shape)
    thesis = thesis_priors(month=1)
    return thesis._replace(
        variance_scale=float(f"{_VARIANCES[row]:.3g}"),
        range_scale=float(f"{thesis.range_shape * ranges[column]:.3g}"),
    )


def _log_likelihoods(pairs: PointPairs, wet: Floats, ranges: Floats) -> Floats:
    """Return the composite log likelihood of one step's pairs, as `(variance, range)`."""
    counts = pairs.count_pairs(wet == 1, ~np.isnan(wet))
    both, one, neither, summed = counts[:, counts[:3].sum(0) > 0]
    total = both + one + neither
    correlations = np.exp(-summed / total / ranges[:, None])
    # What all pairs share moves the step's wet fraction, and does not show in its odds ratios.
    shared = (correlations * total).sum(1, keepdims=True) / total.sum()
    variances = _VARIANCES[:, None, None]
    latent = variances * (correlations - shared) / (variances * (1 - shared) + _LOGISTIC_VARIANCE)
    latent = np.maximum(latent, -0.99)
    # The chance that just one of a pair is wet, with a probit for the logit.
    level = special.ndtri(np.nanmean(wet, dtype=float))
    differ = 4 * special.owens_t(level, np.sqrt((1 - latent) / (1 + latent)))
    # Far pairs are many and redundant, so a bin's weight is the square root of its count.
    return ((one * np.log(differ) + (total - one) * np.log1p(-differ)) / np.sqrt(total)).sum(2)
