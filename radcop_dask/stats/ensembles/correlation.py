"""The correlation in space: a nugget plus two spherical terms (AghaKouchak et al. 2010)."""

import itertools
from typing import NamedTuple

import numpy as np

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.ensembles.normal_scores import Moments

# In gauge spacings. The prior decides the distances at which a network has no pairs.
_PRIOR_TERMS = (0.1, 0.3, 1 / 3, 0.6, 1.5)
_PRIOR_DISTANCES = 2.0 ** np.arange(-5, 2)
_RANGES = 2 ** np.arange(-4, 4.1, 1 / 4)
_BIN_EDGES = 2 ** np.arange(-5, 5, 1 / 3)
_AMONG_GAUGES, _AWAY_FROM_GAUGES = 0.5, 2.0
_PRIOR_PAIRS = 10.0
# Pairs share their weather, so beyond this many a bin's correlation gets little surer.
_ENOUGH_PAIRS = 2000.0
# Keeps the kriging of gauges in adjacent cells well posed.
_LEAST_NUGGET = 0.01


class Correlation(NamedTuple):
    """The three shares add up to 1. Ranges are in km."""

    nugget: float
    short_sill: float
    short_range: float
    long_sill: float
    long_range: float

    def __call__(self, km: Floats) -> Floats:
        """Return the correlation of two cells. The nugget is what a cell shares with no other."""
        short, long = (_spherical(km, reach) for reach in (self.short_range, self.long_range))
        return self.nugget * (km == 0) + self.short_sill * short + self.long_sill * long


def far_share(km: Floats, spacing: float) -> Floats:
    """Return how much of a cell's noise is the radar's own error, by its distance from any gauge.

    Among the gauges, kriging has taken the error's large scales out. Away from them it has not.
    """
    way = np.clip((km / spacing - _AMONG_GAUGES) / (_AWAY_FROM_GAUGES - _AMONG_GAUGES), 0, 1)
    return way**2 * (3 - 2 * way)


def fit_correlation(km: Floats, moments: Moments, dry_share: float, spacing: float) -> Correlation:
    """Fit by weighted least squares to pairs of gauges, binned by distance, and to the prior."""
    bins = np.searchsorted(spacing * _BIN_EDGES, km)
    binned = Moments(*(np.bincount(bins, part, 1).astype(float) for part in moments))
    centres = np.bincount(bins, km * moments.pairs, 1) / np.maximum(binned.pairs, 1)
    distances = np.concatenate([centres, spacing * _PRIOR_DISTANCES])
    prior = Correlation(*_PRIOR_TERMS)(_PRIOR_DISTANCES)
    found = np.concatenate([binned.correlation(dry_share), prior])
    pairs = np.concatenate([binned.pairs, np.full(len(prior), _PRIOR_PAIRS)])
    # A correlation near 1 is known better than one near 0.
    weights = np.sqrt(pairs / (1 + pairs / _ENOUGH_PAIRS)) / (1 - np.clip(found, 0, 0.8) ** 2)
    # Nothing tells a range far beyond the network from a longer one.
    ranges = spacing * _RANGES[spacing * _RANGES <= 2 * distances.max()]

    def fitted(short: float, long: float) -> tuple[float, Correlation]:
        terms = np.stack([_spherical(distances, short), _spherical(distances, long)], axis=1)
        (first, second), misfit = fit_shares(terms, found, weights, 1 - _LEAST_NUGGET)
        short, long = (short if first else long), (long if second else short)
        return misfit, Correlation(1 - first - second, first, short, second, long)

    return min(itertools.starmap(fitted, itertools.combinations(ranges.tolist(), 2)))[1]


def fit_shares(
    terms: Floats, target: Floats, weights: Floats, most: float
) -> tuple[list[float], float]:
    """Return shares of the columns of `terms` that add up to `most` or less, and the misfit."""
    from scipy.optimize import nnls  # Slow to import, and workers never need it.

    # One more share takes what is left, and a heavy row holds the sum.
    heavy = 1e3 * max(weights.max(), 1)
    design = np.vstack(
        [np.pad(terms * weights[:, None], ((0, 0), (0, 1))), np.full(terms.shape[1] + 1, heavy)]
    )
    shares, misfit = nnls(design, np.append(target * weights, heavy * most))
    return np.round(shares[:-1] * most / shares.sum() - 5e-7, 6).clip(0).tolist(), round(misfit, 9)


def _spherical(km: Floats, reach: float) -> Floats:
    share = np.minimum(km / reach, 1)
    return 1 - share * (1.5 - 0.5 * share**2)
