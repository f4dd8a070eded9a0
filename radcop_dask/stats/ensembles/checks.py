"""Scores of an ensemble. Members lie along the first axis, and nothing is missing."""

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers, Mask


def ensemble_crps(members: Floats, observed: Floats) -> Floats:
    """Return the CRPS of the members' own distribution, `E|X - o| - E|X - X'| / 2`."""
    count = len(members)
    weights = (2 * np.arange(count) + 1 - count) / count**2
    return np.abs(members - observed).mean(axis=0) - weights @ np.sort(members, axis=0)


def ranks_among(members: Floats, observed: Floats, random: np.random.Generator) -> Integers:
    """Return how many members lie below each value. Ties, such as all dry, are broken by lot."""
    below, tied = (members < observed).sum(axis=0), (members == observed).sum(axis=0)
    return below + random.integers(tied + 1)


def coverage(members: Floats, observed: Floats, level: float) -> float:
    """Return the share within the central interval, which is `level` for any exact ensemble.

    A value is spread evenly over the ranks that it ties with, and may so count in part.
    """
    first, last = (members < observed).sum(axis=0), (members <= observed).sum(axis=0) + 1
    ends = (len(members) + 1) * (1 - level) / 2, (len(members) + 1) * (1 + level) / 2
    return float(np.mean((np.clip(last, *ends) - np.clip(first, *ends)) / (last - first)))


def is_outside(members: Floats, observed: Floats) -> Mask:
    """Tell which values lie below or above all members."""
    return (observed < members.min(axis=0)) | (observed > members.max(axis=0))
