"""What the Gaussian and the Student-t copula share. Their theta is a correlation."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import leggauss

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import helper
from radcop_dask.stats.copulas.family import Copula, log_complement
from radcop_dask.stats.elementary import log

BOUNDS = (-0.9999, 0.9999)

# A symmetric quantile function is (2u - 1) times a gentle function of w = -log(4u(1 - u)).
_ENTRIES_PER_W = 256
_TABLE_SIZE = 16 * _ENTRIES_PER_W  # Reaches the extreme ranks of 30 million values.


class Elliptical(Copula):
    """The copula of two correlated scores with one symmetric distribution."""

    bounds = BOUNDS

    @abstractmethod
    def score(self, u: Floats) -> Floats:
        """Return the quantile of the scores' distribution."""

    @abstractmethod
    def lower_tail(self, score: Floats) -> Floats:
        """Return the log of the scores' CDF, for scores of at most 0."""

    @abstractmethod
    def radial_survival(self, square: Floats) -> Floats:
        """Return the probability that the squared Mahalanobis distance exceeds `square`."""

    @abstractmethod
    def conditional_score(self, probability: Floats, given: Floats, theta: Floats) -> Floats:
        """Return the quantile of one score, given the other."""

    def cdf(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        # dC/d(angle) is known in closed form for theta = cos(angle), and C = min(u, v) at angle 0.
        mirrored = np.where(theta < 0, 1 - v, v)
        x, y, reach = self.score(u), self.score(mirrored), np.arccos(np.abs(theta))
        below = np.minimum(u, mirrored)
        for node, weight in zip(*leggauss(32), strict=True):
            share = (node + 1) / 2  # Cubed, it crowds towards 0, where the integrand is steep.
            angle = reach * share**3
            square = ((x - y) / np.sin(angle)) ** 2 + 2 * x * y / (1 + np.cos(angle))
            below = below - weight * 3 * share**2 * reach / (4 * np.pi) * self.radial_survival(
                square
            )
        return np.where(theta < 0, u - below, below)

    def conditional_log_survival(
        self, probability: Floats, given_log_survival: Floats, theta: Floats
    ) -> Floats:
        nearer_end = np.minimum(np.exp(given_log_survival), -np.expm1(given_log_survival))
        given = self.score(nearer_end) * np.where(given_log_survival < -np.log(2), -1, 1)
        score = self.conditional_score(probability, given, theta)
        tail = self.lower_tail(-np.abs(score))
        return np.where(score > 0, tail, log_complement(tail))

    def tau_from_theta(self, theta: Floats) -> Floats:
        return 2 / np.pi * np.arcsin(theta)

    def theta_from_tau(self, tau: Floats) -> Floats:
        return np.clip(np.sin(np.pi / 2 * tau), *BOUNDS)


def score_table(score: Callable[[Floats], Floats]) -> Floats:
    """Tabulate a quantile function for `look_up_scores`, which is then good to about 1e-6."""
    w = np.maximum(np.arange(_TABLE_SIZE + 1) / _ENTRIES_PER_W, 1e-6)
    spread = np.sqrt(-np.expm1(-w))
    return -score(np.exp(-w) / (2 + 2 * spread)) / spread


@helper
def table_places(u: Floats) -> tuple[Integers, Floats]:
    """Return the entries of a score table below these ranks, and the shares of the way on."""
    entries, shares = np.empty(len(u), np.uint32), np.empty(len(u))
    for i in range(len(u)):
        place = min(max(-log(4 * u[i] * (1 - u[i])) * _ENTRIES_PER_W, 0.0), _TABLE_SIZE - 1.0)
        entries[i] = np.int32(place)
        shares[i] = place - np.int32(place)
    return entries, shares


@helper
def look_up_scores(u: Floats, places: tuple[Integers, Floats], table: Floats) -> Floats:
    """Return the scores of ranks, given their `table_places`."""
    entries, shares = places
    scores = np.empty(len(u))
    for i in range(len(u)):
        low, high = table[entries[i]], table[entries[i] + np.uint32(1)]
        scores[i] = (2 * u[i] - 1) * (low + shares[i] * (high - low))
    return scores
