"""Priors for a region, fitted to the lorelograms of its gauges.

The thesis fits an exponential to the log odds ratios themselves, finds the ranges too short, and
lengthens them by hand. Here each step's pair counts are matched with those that the model implies.
"""

import math

import numpy as np
from scipy import special

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.hirain.priors import Priors, thesis_priors
from radcop_dask.stats.lorelogram import Pairs

LEAST_OF_EACH = 3

_MOST_STEPS = 300
_STEPS_FOR_A_SHAPE = 10
_VARIANCES = np.geomspace(2, 50, 15)
_RANGE_COUNT = 40
_SHAPES = np.geomspace(2, 20, 50)
_LOGISTIC_VARIANCE = math.pi**2 / 3


def estimate_priors(points: Floats, wet: Floats) -> Priors | None:
    """Return priors for `wet (time, gauge)`: 1, 0 or NaN.

    One variance is fitted to all steps, and a range to each; the inverse gamma takes the median and
    the quartiles of those. None if no step has `LEAST_OF_EACH` wet and dry gauges.
    """
    mixed = np.flatnonzero(np.minimum((wet == 1).sum(1), (wet == 0).sum(1)) >= LEAST_OF_EACH)
    pairs = Pairs.of_points(points)
    if not mixed.size or not pairs.distances.any():
        return None
    steps = mixed[np.linspace(0, len(mixed) - 1, min(len(mixed), _MOST_STEPS)).astype(int)]
    extent = float(pairs.distances.max())
    ranges = np.geomspace(extent / 200, 10 * extent, _RANGE_COUNT)
    fits = np.array([_log_likelihoods(pairs, wet[step], ranges) for step in steps])
    best = fits.max(2).sum(0).argmax()
    lower, median, upper = np.quantile(ranges[fits[:, best].argmax(1)], [0.25, 0.5, 0.75])

    thesis = thesis_priors(month=1)
    shape = thesis.range_shape
    if len(steps) >= _STEPS_FOR_A_SHAPE:
        spreads = special.gammaincinv(_SHAPES, 0.75) / special.gammaincinv(_SHAPES, 0.25)
        shape = _SHAPES[np.abs(np.log(spreads * lower / upper)).argmin()]
    found = (
        thesis.variance_freedom,
        _VARIANCES[best],
        shape,
        median * special.gammaincinv(shape, 0.5),
    )
    return Priors(*(float(f"{value:.3g}") for value in found))


def _log_likelihoods(pairs: Pairs, wet: Floats, ranges: Floats) -> Floats:
    """Return the composite log likelihood of one step's pairs, as `(variance, range)`."""
    counts = pairs.count(wet == 1, ~np.isnan(wet))
    both, one, neither, summed = counts[:, counts[:3].sum(0) > 0]
    total = both + one + neither
    correlations = np.exp(-summed / total / ranges[:, None])
    # What all pairs share moves the step's wet fraction, and does not show in its odds ratios.
    shared = (correlations * total).sum(1, keepdims=True) / total.sum()
    variances = _VARIANCES[:, None, None]
    latent = variances * (correlations - shared) / (variances * (1 - shared) + _LOGISTIC_VARIANCE)
    latent = np.maximum(latent, -0.99)
    # Each bin keeps its wet fraction, so only its odds ratio counts. A probit stands for the logit.
    fraction = np.clip((both + one / 2) / total, 1e-6, 1 - 1e-6)
    differ = 2 * special.owens_t(special.ndtri(fraction), np.sqrt((1 - latent) / (1 + latent)))
    cells = (both, fraction - differ), (one, differ), (neither, 1 - fraction - differ)
    # Far pairs are many and say the same thing over again, so every bin weighs as its square root.
    weights = total**-0.5
    return sum((weights * n * np.log(np.maximum(p, 1e-12))).sum(2) for n, p in cells)  # type: ignore[return-value]
