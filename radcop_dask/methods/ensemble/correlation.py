"""The dependence of the errors: correlation in space and time, and the t copula's tails.

All is fitted to normal scores with a dry mass, where a missing score is NaN. The correlation in
space is a nugget plus two spherical terms (AghaKouchak et al. 2010).

The noise is correlated in time, and yet known at any step without those before it. It is a sum of
layers. Each keeps its numbers for a run of 1, 2, 4, ... steps, and the runs begin at other steps in
each member. A layer's correlation thus falls in a straight line over one run, and their sum can
follow any falling, convex curve.

The t copula's degrees of freedom come last, by inference functions for margins: the margins and the
correlation stay fixed. What is maximised is the likelihood of pairs of gauges that are both wet,
given that they are, since dry ones have no rank of their own.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaincinv, log_ndtr, ndtr, ndtri, owens_t, stdtrit

from radcop_dask.geostat.neighbours import nearest
from radcop_dask.geostat.random_fields import GaussianFields
from radcop_dask.methods.conditional.distribution import quantile_levels
from radcop_dask.methods.theta.copulas.elliptical import Student
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.random import generator, subsample

# Keeps one wild gauge from setting a correlation.
_MOST_SCORE = 3.5
_RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256)
_MOST_PAIRS, _MOST_PAIR_VALUES = 10_000, 200_000
_HERMITE_TERMS = 40

# In gauge spacings. The prior decides the distances at which a network has no pairs.
_PRIOR_TERMS = (0.1, 0.3, 1 / 3, 0.6, 1.5)
_PRIOR_DISTANCES = 2.0 ** np.arange(-5, 2)
_RANGES = 2 ** np.arange(-4, 4.1, 1 / 4)
_BIN_EDGES = 2 ** np.arange(-5, 5, 1 / 3)
_AMONG_GAUGES, _AWAY_FROM_GAUGES = 0.5, 2.0
_PRIOR_PAIRS = 10.0
# Pairs share their weather, so beyond this many a bin's correlation gets little more precise.
_ENOUGH_PAIRS = 2000.0
# Keeps the kriging of gauges in adjacent cells well posed.
_LEAST_NUGGET = 0.01

# The steps for which each layer of the noise keeps its numbers.
RUNS = 2 ** np.arange(7)

_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48])
_PERSISTENCE_PRIOR_PAIRS = 10.0
# A layer with less of the variance is not worth its random numbers.
_LEAST_FRACTION = 0.01

# The likelihood is nearly a parabola in the reciprocal, which is 0 for the Gaussian copula.
_RECIPROCAL_DEGREES = np.linspace(0.01, 0.5, 11)
_FINE_RECIPROCALS = np.linspace(0.01, 0.5, 491)
_SUBSETS, _STANDARD_ERRORS, _FEWEST_STEPS = 100, 3.0, 4
_MIXING_LEVELS, _MIXING_WEIGHTS = quantile_levels(48)


def normal_scores(level: Floats, is_dry: Floats) -> Floats:
    """Turn `P(rain <= observed)` into a score. A dry value gets the mean of all that it may be."""
    score = np.clip(ndtri(level), -_MOST_SCORE, _MOST_SCORE)
    return np.where(is_dry, _mean_below(score), score)


def _mean_below(score: Floats) -> Floats:
    return -np.exp(-(score**2) / 2 - log_ndtr(score)) / np.sqrt(2 * np.pi)


class GaugePairs(NamedTuple):
    """Two gauges each, and the distance between them."""

    first: Integers
    second: Integers
    km: Floats


def pairs_of(points: Floats) -> GaugePairs:
    """Pair each gauge with its nearest neighbours, and with a few ever farther ones."""
    ranks = [rank + 1 for rank in _RANKS if rank < len(points)] or [1]
    near = nearest(points, points, [1, *ranks]).gauge
    both = np.stack([np.repeat(np.arange(len(points)), near.shape[1]), near.ravel()], axis=1)
    both = np.unique(np.sort(both[both[:, 0] != both[:, 1]], axis=1), axis=0)
    first, second = both[subsample(len(both), _MOST_PAIRS)].T
    return GaugePairs(first, second, np.linalg.norm(points[first] - points[second], axis=1))


def steps_for(pairs: GaugePairs, scores: Floats) -> Integers:
    """Choose a bounded number of the steps at which `scores (time, gauge)` has a pair."""
    steps = np.flatnonzero(np.isfinite(scores).sum(axis=1) > 1)
    fraction = np.isfinite(scores[steps]).mean() if len(steps) else 1
    # Where few gauges have a score, more steps are needed for as many pairs.
    most = _MOST_PAIR_VALUES / max(fraction, 0.2) / max(len(pairs.km), 1)
    return steps[subsample(len(steps), int(most))]


class Moments(NamedTuple):
    """Of each group of score pairs: their number, the sum of products and that of mean squares."""

    pairs: Floats
    products: Floats
    squares: Floats

    def correlation(self, dry_share: float) -> Floats:
        """Return the correlation of the Gaussian values behind the scores; 0 without any."""
        found = self.products / np.where(self.squares > 0, self.squares, np.inf)
        latent = np.linspace(0, 1, 101)
        # Mostly dry scores can hardly be opposed, so the true inverse would turn noise into -1.
        size = np.interp(np.abs(found), _censored_correlation(latent, dry_share), latent)
        return np.copysign(size, found)


def moments_of(first: Floats, second: Floats) -> Moments:
    """Sum over the first axis, where both have a score."""
    is_pair = np.isfinite(first + second)
    first, second = (np.where(is_pair, side, 0.0) for side in (first, second))
    terms = is_pair, first * second, (first**2 + second**2) / 2
    return Moments(*(term.sum(axis=0, dtype=np.float64) for term in terms))


def _censored_correlation(latent: Floats, dry_share: float) -> Floats:
    """Return what a dry mass leaves of a correlation, by the scores' Hermite series."""
    edges = np.linspace(-8, 8, 3201)
    values, mass = (edges[1:] + edges[:-1]) / 2, np.diff(ndtr(edges))
    cut = ndtri(np.clip(dry_share, 1e-6, 0.99))
    scores = np.where(values > cut, values, _mean_below(cut))
    fractions, before, hermite = [0.0], np.ones_like(values), values
    for order in range(1, _HERMITE_TERMS):
        fractions.append((mass * scores * hermite).sum() ** 2 / (mass * scores**2).sum())
        before, hermite = hermite, (values * hermite - order**0.5 * before) / (order + 1) ** 0.5
    return np.polynomial.polynomial.polyval(latent, [*fractions, max(1 - sum(fractions), 0)])


class Correlation(NamedTuple):
    """The three fractions add up to 1. Ranges are in km."""

    nugget: float
    short_sill: float
    short_range: float
    long_sill: float
    long_range: float

    def __call__(self, km: Floats) -> Floats:
        """Return the correlation of two cells. The nugget is what a cell shares with no other."""
        short, long = (_spherical(km, reach) for reach in (self.short_range, self.long_range))
        return self.nugget * (km == 0) + self.short_sill * short + self.long_sill * long


def _spherical(km: Floats, reach: float) -> Floats:
    fraction = np.minimum(km / reach, 1)
    return 1 - fraction * (1.5 - 0.5 * fraction**2)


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
        (first, second), misfit = _fit_fractions(terms, found, weights, 1 - _LEAST_NUGGET)
        short, long = (short if first else long), (long if second else short)
        return misfit, Correlation(1 - first - second, first, short, second, long)

    return min(itertools.starmap(fitted, itertools.combinations(ranges.tolist(), 2)))[1]


def _fit_fractions(
    terms: Floats, target: Floats, weights: Floats, most: float
) -> tuple[list[float], float]:
    """Return fractions of the columns of `terms` that add up to `most` or less, and the misfit."""
    from scipy.optimize import nnls  # Slow to import, and workers never need it.

    # A slack variable takes what is left, and a heavily weighted row enforces the sum.
    heavy = 1e3 * max(weights.max(), 1)
    design = np.vstack(
        [np.pad(terms * weights[:, None], ((0, 0), (0, 1))), np.full(terms.shape[1] + 1, heavy)]
    )
    fractions, misfit = nnls(design, np.append(target * weights, heavy * most))
    return np.round(fractions[:-1] * most / fractions.sum() - 5e-7, 6).clip(0).tolist(), round(
        misfit, 9
    )


def far_weight(km: Floats, spacing: float) -> Floats:
    """Return how much of a cell's noise is the radar's own error, by its distance from any gauge.

    Among the gauges, kriging has taken the error's large scales out. Away from them it has not.
    """
    ramp = np.clip((km / spacing - _AMONG_GAUGES) / (_AWAY_FROM_GAUGES - _AMONG_GAUGES), 0, 1)
    return ramp**2 * (3 - 2 * ramp)


def temporal_correlation(fractions: Sequence[float], lags: Integers) -> Floats:
    """Return the correlation of a cell's noise with itself, so many steps later."""
    return _triangles(lags) @ np.asarray(fractions)


def _triangles(lags: Integers) -> Floats:
    return np.maximum(1 - lags[:, None] / RUNS, 0)


def fit_persistence(scores: Floats, steps: Integers, dry_share: float) -> tuple[float, ...]:
    """Return each layer's variance fraction, from `scores (time, gauge)` at rising `steps`."""
    sums = []
    for lag in _LAGS:
        _, earlier, later = np.intersect1d(steps + lag, steps, return_indices=True)
        sums.append(moments_of(scores[earlier].ravel(), scores[later].ravel()))
    moments = Moments(*np.array(sums).T)
    pairs = moments.pairs + _PERSISTENCE_PRIOR_PAIRS
    found = moments.correlation(dry_share) * moments.pairs / pairs
    fractions = np.array(
        _fit_fractions(_triangles(_LAGS)[:, 1:], found, np.sqrt(pairs / _LAGS), 1.0)[0]
    )
    fractions[fractions < _LEAST_FRACTION] = 0
    return (1 - float(fractions.sum()), *fractions.tolist())


def persistent_fields(
    fields: GaussianFields,
    fractions: Sequence[float],
    key: tuple[int, str, int],
    steps: Iterable[int],
) -> Iterator[Floats]:
    """Yield the field of a seed, purpose and member at each step, counted from a fixed epoch."""
    offsets = generator(*key).integers(RUNS)
    layers = [
        (int(length), int(offset), np.float32(fraction**0.5))
        for length, offset, fraction in zip(RUNS, offsets, fractions, strict=True)
        if fraction > 0
    ]
    current: dict[int, tuple[int, Floats]] = {}
    for step in steps:
        for length, offset, weight in layers:
            run = (step + offset) // length
            if length not in current or current[length][0] != run:
                white = fields.white(generator(*key, length, run))
                current[length] = run, np.multiply(white, weight, out=white)
        first, *others = (white for _, white in current.values())
        yield fields.colour(sum(others, first))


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
        return Degrees(1 / _FINE_RECIPROCALS[0], np.nan, np.nan)
    levels, which = np.unique(
        [side[steps[step], pair] for side in (first, second)], return_inverse=True
    )
    rhos, rho = np.unique(np.round(correlation, 3)[pair], return_inverse=True)
    by_step = np.empty((len(steps), len(_RECIPROCAL_DEGREES)))
    for column, degrees in enumerate(1 / _RECIPROCAL_DEGREES):
        values = stdtrit(degrees, levels)[which.reshape(2, -1)]
        density = Student(degrees).log_density_at_scores(values[0], values[1], rhos[rho])
        given = np.log(_both_wet(rhos, degrees, dry_share))[rho]
        by_step[:, column] = np.bincount(step, density - given)

    # Gauges of one step share its mixing variable, so whole steps are drawn. The scatter of
    # estimates from halves is the standard error of the estimate from all.
    random = np.random.default_rng(0)
    halves = [random.permutation(len(steps))[: len(steps) // 2] for _ in range(_SUBSETS)]
    totals = [by_step.sum(axis=0), *(by_step[half].sum(axis=0) for half in halves)]
    best = _FINE_RECIPROCALS[
        CubicSpline(_RECIPROCAL_DEGREES, totals, axis=1)(_FINE_RECIPROCALS).argmax(axis=1)
    ]
    ends = best[1:].mean() + _STANDARD_ERRORS * best[1:].std(ddof=1) * np.array([1, -1])
    return Degrees(
        float(1 / best[0]), *(1 / ends.clip(_FINE_RECIPROCALS[0], _FINE_RECIPROCALS[-1])).tolist()
    )


def _both_wet(rho: Floats, degrees: float, dry_share: float) -> Floats:
    """Average the Gaussian probability over the mixing variable."""
    if dry_share == 0:
        return np.ones_like(rho)
    mixing = np.sqrt(gammaincinv(degrees / 2, _MIXING_LEVELS) * 2 / degrees)
    cut = stdtrit(degrees, dry_share) * mixing
    slope = np.sqrt((1 - rho) / (1 + rho))[:, None]
    return (ndtr(-cut) - 2 * owens_t(cut, slope)) @ _MIXING_WEIGHTS
