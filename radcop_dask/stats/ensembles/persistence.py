"""Noise that is correlated in time, and yet known at any step without those before it.

It is a sum of layers. Each holds its numbers for a run of 1, 2, 4, ... steps, and the runs begin at
other steps in each member. A layer's correlation thus falls in a straight line over one run,
and their sum can follow any falling, convex curve.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.ensembles.correlation import fit_shares
from radcop_dask.stats.ensembles.normal_scores import Moments, moments_of
from radcop_dask.stats.gaussian_fields import GaussianFields
from radcop_dask.stats.sampling import generator

RUNS = 2 ** np.arange(7)

_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48])
_PRIOR_PAIRS = 10.0
# A layer that is lighter is not worth its random numbers.
_LEAST_SHARE = 0.01


def temporal_correlation(shares: Sequence[float], lags: Integers) -> Floats:
    """Return the correlation of a cell's noise with itself, so many steps later."""
    return _triangles(lags) @ np.asarray(shares)


def fit_persistence(scores: Floats, steps: Integers, dry_share: float) -> tuple[float, ...]:
    """Return each layer's share of the variance, from `scores (time, gauge)` at rising `steps`."""
    sums = []
    for lag in _LAGS:
        _, earlier, later = np.intersect1d(steps + lag, steps, return_indices=True)
        sums.append(moments_of(scores[earlier].ravel(), scores[later].ravel()))
    moments = Moments(*np.array(sums).T)
    pairs = moments.pairs + _PRIOR_PAIRS
    found = moments.correlation(dry_share) * moments.pairs / pairs
    shares = np.array(fit_shares(_triangles(_LAGS)[:, 1:], found, np.sqrt(pairs / _LAGS), 1.0)[0])
    shares[shares < _LEAST_SHARE] = 0
    return (1 - float(shares.sum()), *shares.tolist())


def persistent_fields(
    fields: GaussianFields, shares: Sequence[float], key: tuple[int, str, int], steps: Iterable[int]
) -> Iterator[Floats]:
    """Yield the field of a seed, purpose and member at each step, counted from a fixed epoch."""
    offsets = generator(*key).integers(RUNS)
    layers = [
        (int(length), int(offset), np.float32(share**0.5))
        for length, offset, share in zip(RUNS, offsets, shares, strict=True)
        if share > 0
    ]
    held: dict[int, tuple[int, Floats]] = {}
    for step in steps:
        for length, offset, weight in layers:
            run = (step + offset) // length
            if length not in held or held[length][0] != run:
                white = fields.white(generator(*key, length, run))
                held[length] = run, np.multiply(white, weight, out=white)
        first, *others = (white for _, white in held.values())
        yield fields.colour(sum(others, first))


def _triangles(lags: Integers) -> Floats:
    return np.maximum(1 - lags[:, None] / RUNS, 0)
