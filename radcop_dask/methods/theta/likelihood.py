"""Maximising a likelihood, and choosing among fitted families by an information criterion.

The search is a safeguarded Newton method in one bounded parameter. Kernels drive it themselves,
since numba cannot cache a function that takes another one:

    search = start_search(guess, bounds)
    while not search.done:
        search = advance(search, *slope_and_curvature(search.value), bounds)
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import borrowing_helper

AUTO = "auto"
NO_FAMILY = 0

# Relative to the value. A Newton step leaves an error of about its own square.
_LAST_NEWTON_STEP = 1e-2
_SMALLEST_SIZE = 1e-3
_NARROWEST_BRACKET = 1e-9
_MOST_STEPS = 100


class Search(NamedTuple):
    """The best value so far, and the bracket that is known to hold the maximum."""

    value: float
    low: float
    high: float
    steps: int
    done: bool


@borrowing_helper
def start_search(guess: float, bounds: tuple[float, float]) -> Search:
    """Begin at a guess, moved within the bounds."""
    return Search(min(max(guess, bounds[0]), bounds[1]), -np.inf, np.inf, 0, False)


@borrowing_helper
def advance(search: Search, slope: float, curvature: float, bounds: tuple[float, float]) -> Search:
    """Take one step, given the likelihood's first two derivatives at the current value."""
    value = search.value
    low, high = (value, search.high) if slope > 0 else (search.low, value)
    size = max(abs(value), _SMALLEST_SIZE)
    step = -slope / curvature if curvature < 0 else np.copysign(max(size, 0.5), slope)
    following = min(max(value + step, bounds[0]), bounds[1])
    done = following == value or abs(step) < _LAST_NEWTON_STEP * size
    if not done and not low < following < high:
        following = 0.5 * (max(low, bounds[0]) + min(high, bounds[1]))
        done = high - low < _NARROWEST_BRACKET * size
    return Search(following, low, high, search.steps + 1, done or search.steps >= _MOST_STEPS)


def information_criterion(
    name: str, log_likelihood: Floats, parameter_count: int, n: Integers
) -> Floats:
    """Return AIC, `2 k - 2 log L`, or BIC, `k log n - 2 log L`. Smaller is better."""
    penalty = 2 if name == "aic" else np.log(np.maximum(n, 1))
    return penalty * parameter_count - 2 * log_likelihood


def best_of(criteria: Sequence[Floats]) -> Integers:
    """Return for each sample which of the candidates has the smallest criterion."""
    return np.nan_to_num(np.stack(criteria), nan=np.inf).argmin(axis=0)
