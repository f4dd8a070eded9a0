"""The empirical copula, and the distances of a fitted copula from it.

Ties are respected throughout: theta is fitted to average ranks, the statistic is taken
at maximum ranks, and every replicate is given the ties of the sample.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import kernel
from radcop_dask.stats.copulas import Copula
from radcop_dask.stats.copulas.family import CopulaFit
from radcop_dask.stats.goodness.bootstrap import batch_sizes, p_value
from radcop_dask.stats.ranks import RankedPairs

K_LEVELS = (np.arange(50) + 0.5) / 50


class CopulaTest(NamedTuple):
    """A family's fit to one pair, and Kendall's function `P(C(U, V) <= w)` at `K_LEVELS`."""

    theta: float
    degrees_of_freedom: float
    log_likelihood: float
    cramer_von_mises: float
    p_value: float
    empirical_k: Floats
    fitted_k: Floats

    @property
    def k_distance(self) -> float:
        """The integral of the squared difference of the two K-functions."""
        return float(np.mean((self.empirical_k - self.fitted_k) ** 2))


def assess_copula(
    family: Copula, pair: RankedPairs, replicates: int, rng: np.random.Generator
) -> CopulaTest:
    """Fit and test a single pair that has a tau."""
    ranks = _Ranks(pair)
    fit, statistic, empirical_k = ranks.fit_and_measure(family, _pairing(pair.u, pair.v)[None])
    theta, freedom, log_likelihood = (field.item() for field in fit)
    fitted, n = family.with_freedom(freedom), len(pair.u)
    statistics, k_functions = [], []
    for size in batch_sizes(replicates, n):
        u, v = fitted.sample(size * n, fit.theta, rng)
        pairings = _pairing(u.reshape(size, n), v.reshape(size, n))
        _, replicated, k_function = ranks.fit_and_measure(family, pairings)
        statistics.append(replicated)
        k_functions.append(k_function)
    return CopulaTest(
        theta=theta,
        degrees_of_freedom=freedom,
        log_likelihood=log_likelihood,
        cramer_von_mises=statistic.item(),
        p_value=p_value(statistic.item(), np.concatenate(statistics)),
        empirical_k=empirical_k[0],
        # The replicates' mean has the sample's ties and size, and needs no closed form.
        fitted_k=np.concatenate(k_functions).mean(axis=0),
    )


def empirical_copula(u: Floats, v: Floats, grid: Floats) -> Floats:
    """Return the empirical copula on `grid` by `grid`, with ties spread over the ranks they share.

    Its margins are then uniform, as those of a fitted copula are.
    """

    def share_below(values: Floats) -> Floats:
        lowest, highest = rankdata(values, "min") - 1, rankdata(values, "max")
        return np.clip((len(values) * grid[:, None] - lowest) / (highest - lowest), 0, 1)

    return share_below(u) @ share_below(v).T / len(u)


def _pairing(u: Floats, v: Floats) -> Integers:
    """Return each `v`'s place among its sorted row, in ascending order of `u`."""
    return np.take_along_axis(v, u.argsort(), axis=-1).argsort().argsort()


class _Ranks:
    """Both sides' sorted ranks, ties included. A replicate only pairs them up differently."""

    def __init__(self, pair: RankedPairs) -> None:
        self._u, self._v, self._tau = np.sort(pair.u), np.sort(pair.v), pair.tau
        self._u_rank = np.searchsorted(self._u, self._u, "right")
        self._v_rank = np.searchsorted(self._v, self._v, "right")

    def fit_and_measure(
        self, family: Copula, pairings: Integers
    ) -> tuple[CopulaFit, Floats, Floats]:
        """Return each pairing's fit, Cramér-von Mises statistic and empirical K-function."""
        size, n = pairings.shape
        pairs = RankedPairs(
            u=np.tile(self._u, size),
            v=self._v[pairings].ravel(),
            offsets=n * np.arange(size + 1),
            counts=np.full(size, n),
            tau=np.repeat(self._tau, size),  # Only where the search starts.
        )
        fit = family.fit(pairs, scored=True)
        v_ranks = self._v_rank[pairings]
        empirical = _count_dominated(self._u_rank, v_ranks) / n
        fitted = _fitted_cdf(family, self._u_rank / (n + 1), v_ranks / (n + 1), fit)
        k_function = np.stack([(empirical <= level).mean(axis=1) for level in K_LEVELS], axis=1)
        return fit, ((empirical - fitted) ** 2).sum(axis=1), k_function


def _fitted_cdf(family: Copula, u: Floats, v: Floats, fit: CopulaFit) -> Floats:
    """Evaluate each row of `v` under its own fit."""
    # Rows share a call once their degrees of freedom are rounded, which hardly moves the CDF.
    freedoms, groups = np.unique(1 / np.round(1 / fit.degrees_of_freedom, 2), return_inverse=True)
    cdf = np.empty_like(v)
    for group, freedom in enumerate(freedoms):
        rows = groups == group
        cdf[rows] = family.with_freedom(freedom).cdf(u, v[rows], fit.theta[rows, None])
    return cdf


@kernel
def _count_dominated(first: Integers, seconds: Integers) -> Integers:
    """Count the points at or below each point, from maximum ranks with `first` ascending."""
    counts = np.zeros_like(seconds)
    for row, second in enumerate(seconds):
        tree = np.zeros(len(first) + 1, np.int64)  # A Fenwick tree over the second ranks.
        entered = 0
        for point in range(len(first)):
            for node in second[entered : first[point]]:
                while node < len(tree):
                    tree[node] += 1
                    node += node & -node
            entered, node = first[point], second[point]
            while node:
                counts[row, point] += tree[node]
                node -= node & -node
    return counts
