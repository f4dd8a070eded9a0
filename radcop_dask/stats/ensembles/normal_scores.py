"""Normal scores with a dry mass, and their correlation. A missing score is NaN."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import log_ndtr, ndtr, ndtri

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.sampling import some_of

# Keeps one wild gauge from setting a correlation.
_MOST_SCORE = 3.5
_RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256)
_MOST_PAIRS, _MOST_PAIR_VALUES = 10_000, 200_000
_HERMITE_TERMS = 40


class Pairs(NamedTuple):
    """Two gauges each, and the distance between them."""

    first: Integers
    second: Integers
    km: Floats


class Moments(NamedTuple):
    """Of each group of score pairs: their number, the sum of products and that of mean squares."""

    pairs: Floats
    products: Floats
    squares: Floats

    def correlation(self, dry_share: float) -> Floats:
        """Return the correlation of the Gaussian values behind the scores; 0 without any."""
        found = self.products / np.where(self.squares > 0, self.squares, np.inf)
        latent = np.linspace(0, 1, 101)
        # Mostly dry scores can hardly be opposed, so the true inverse would turn chance into -1.
        size = np.interp(np.abs(found), _censored_correlation(latent, dry_share), latent)
        return np.copysign(size, found)


def normal_scores(level: Floats, is_dry: Floats) -> Floats:
    """Turn `P(rain <= observed)` into a score. A dry value gets the mean of all that it may be."""
    score = np.clip(ndtri(level), -_MOST_SCORE, _MOST_SCORE)
    return np.where(is_dry, _mean_below(score), score)


def pairs_of(points: Floats) -> Pairs:
    """Pair each gauge with its nearest neighbours, and with a few ever farther ones."""
    ranks = [rank + 1 for rank in _RANKS if rank < len(points)] or [1]
    near = KDTree(points).query(points, [1, *ranks])[1]
    both = np.stack([np.repeat(np.arange(len(points)), near.shape[1]), near.ravel()], axis=1)
    both = np.unique(np.sort(both[both[:, 0] != both[:, 1]], axis=1), axis=0)
    first, second = both[some_of(len(both), _MOST_PAIRS)].T
    return Pairs(first, second, np.linalg.norm(points[first] - points[second], axis=1))


def steps_for(pairs: Pairs, scores: Floats) -> Integers:
    """Choose a bounded number of the steps at which `scores (time, gauge)` has a pair."""
    steps = np.flatnonzero(np.isfinite(scores).sum(axis=1) > 1)
    share = np.isfinite(scores[steps]).mean() if len(steps) else 1
    # Where few gauges have a score, more steps are needed for as many pairs.
    most = _MOST_PAIR_VALUES / max(share, 0.2) / max(len(pairs.km), 1)
    return steps[some_of(len(steps), int(most))]


def moments_of(first: Floats, second: Floats) -> Moments:
    """Sum over the first axis, where both have a score."""
    is_pair = np.isfinite(first + second)
    first, second = (np.where(is_pair, side, 0.0) for side in (first, second))
    terms = is_pair, first * second, (first**2 + second**2) / 2
    return Moments(*(term.sum(axis=0, dtype=np.float64) for term in terms))


def _mean_below(score: Floats) -> Floats:
    return -np.exp(-(score**2) / 2 - log_ndtr(score)) / np.sqrt(2 * np.pi)


def _censored_correlation(latent: Floats, dry_share: float) -> Floats:
    """Return what a dry mass leaves of a correlation, by the scores' Hermite series."""
    edges = np.linspace(-8, 8, 3201)
    values, mass = (edges[1:] + edges[:-1]) / 2, np.diff(ndtr(edges))
    cut = ndtri(np.clip(dry_share, 1e-6, 0.99))
    scores = np.where(values > cut, values, _mean_below(cut))
    shares, before, hermite = [0.0], np.ones_like(values), values
    for order in range(1, _HERMITE_TERMS):
        shares.append((mass * scores * hermite).sum() ** 2 / (mass * scores**2).sum())
        before, hermite = hermite, (values * hermite - order**0.5 * before) / (order + 1) ** 0.5
    return np.polynomial.polynomial.polyval(latent, [*shares, max(1 - sum(shares), 0)])
