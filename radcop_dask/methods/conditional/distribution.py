"""The distribution that the conditional method gives each cell: a squared, censored logistic."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, spence

from radcop_dask.numerics.arrays import Floats
from radcop_dask.numerics.compiled import borrowing_helper, borrowing_kernel

_ENTRIES_PER_SPREAD = 64
_TABLE_SPREADS = 16
_RUN = 64
# A table over k of E[max(L - k, 0)²], which for a standard logistic L is a dilogarithm.
_TAIL = -2 * spence(
    1 + np.exp(-np.arange(_TABLE_SPREADS * _ENTRIES_PER_SPREAD + 2) / _ENTRIES_PER_SPREAD)
)


class SquaredLogistic(NamedTuple):
    """Rain is `max(location + spread * L, 0)²`, with `L` standard logistic."""

    location: Floats
    spread: Floats

    def mean(self) -> Floats:
        """Return the expected rain."""
        location, spread = (np.ascontiguousarray(array).ravel() for array in self)
        means = np.empty_like(location)
        _means(location, spread, means)
        return means.reshape(self.location.shape)

    def times(self, factors: Floats) -> "SquaredLogistic":
        """Return the distribution of so many times the rain."""
        return SquaredLogistic(self.location * np.sqrt(factors), self.spread * np.sqrt(factors))

    def quantile(self, level: float) -> Floats:
        """Return the rain that is not exceeded with this probability."""
        return np.maximum(self.location + self.spread * float(logit(level)), 0) ** 2

    def exceedance(self, rain: Floats | float) -> Floats:
        """Return the probability of more than this rain."""
        return expit(standardised(self.location - np.sqrt(rain), self.spread))


def quantile_levels(count: int) -> tuple[Floats, Floats]:
    """Return levels and weights of a quadrature over probabilities, densest in the tails."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    return (1 - np.cos(angles)) / 2, np.sin(angles) / np.sin(angles).sum()


@borrowing_helper
def squared_logistic_mean(location: float, spread: float) -> float:
    """Return the expected rain of one distribution, by interpolating in the table."""
    position = min(abs(location) / max(spread, 1e-12), _TABLE_SPREADS) * _ENTRIES_PER_SPREAD
    entry = int(position)
    tail = spread**2 * float(_TAIL[entry] + (position - entry) * (_TAIL[entry + 1] - _TAIL[entry]))
    return location**2 + (spread * np.pi) ** 2 / 3 - tail if location > 0 else tail


def standardised(excess: Floats, spread: Floats) -> Floats:
    """Divide by the spread. Where that is 0, the result is infinite: exceeded for sure, or not."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((spread == 0) & (excess == 0), -np.inf, excess / spread)


@borrowing_kernel
def _means(location: Floats, spread: Floats, means: Floats) -> None:
    for start in range(0, len(means), _RUN):
        run = range(np.uint64(start), np.uint64(min(start + _RUN, len(means))))
        is_uncertain = False
        for i in run:  # Without a spread, the rain is certain or missing.
            means[i] = 0 if location[i] < 0 else location[i] * location[i]
            is_uncertain |= spread[i] > 0
        if is_uncertain:
            for i in run:
                if spread[i] > 0:
                    means[i] = squared_logistic_mean(location[i], spread[i])
