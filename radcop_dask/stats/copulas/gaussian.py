"""The Gaussian copula."""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import kernel
from radcop_dask.stats.copulas.elliptical import (
    BOUNDS,
    Elliptical,
    look_up_scores,
    score_table,
    table_places,
)
from radcop_dask.stats.copulas.family import CopulaFit
from radcop_dask.stats.ranks import RankedPairs

_TABLE = score_table(ndtri)


class Gaussian(Elliptical):
    """Symmetric dependence that fades in both tails."""

    name = "gaussian"
    code = 4

    def fit(
        self, pairs: RankedPairs, estimation: str = "likelihood", *, scored: bool = False
    ) -> CopulaFit:
        squares, products = _mean_moments(pairs.u, pairs.v, pairs.offsets, _TABLE)
        by_tau = estimation == "tau"
        theta = self.theta_from_tau(pairs.tau) if by_tau else _maximise(squares, products)
        misfit = (theta**2 * squares - 2 * theta * products) / (1 - theta**2)
        log_likelihood = -pairs.counts / 2 * (np.log1p(-(theta**2)) + misfit)
        return CopulaFit(theta, np.full_like(theta, np.nan), log_likelihood)

    def log_density(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        x, y, spread = ndtri(u), ndtri(v), 1 - theta**2
        return (y**2 - (y - theta * x) ** 2 / spread - np.log(spread)) / 2

    def conditional_cdf(self, v: Floats, given_u: Floats, theta: Floats) -> Floats:
        return ndtr((ndtri(v) - theta * ndtri(given_u)) / np.sqrt(1 - theta**2))

    def score(self, u: Floats) -> Floats:
        return ndtri(u)

    def lower_tail(self, score: Floats) -> Floats:
        return log_ndtr(score)

    def radial_survival(self, square: Floats) -> Floats:
        return np.exp(-square / 2)

    def conditional_score(self, probability: Floats, given: Floats, theta: Floats) -> Floats:
        return theta * given + np.sqrt(1 - theta**2) * ndtri(probability)


@kernel
def _mean_moments(u: Floats, v: Floats, offsets: Integers, table: Floats) -> tuple[Floats, Floats]:
    """Return each pair's means of `x**2 + y**2` and of `x * y`: all that the likelihood needs."""
    squares, products = np.empty(len(offsets) - 1), np.empty(len(offsets) - 1)
    for pair in range(len(squares)):
        first, second = u[offsets[pair] : offsets[pair + 1]], v[offsets[pair] : offsets[pair + 1]]
        x = look_up_scores(first, table_places(first), table)
        y = look_up_scores(second, table_places(second), table)
        square = product = 0.0
        for i in range(len(x)):
            square += x[i] * x[i] + y[i] * y[i]
            product += x[i] * y[i]
        squares[pair], products[pair] = square / len(x), product / len(x)
    return squares, products


@kernel
def _maximise(squares: Floats, products: Floats) -> Floats:
    """Solve the likelihood's cubic, which is convex from its root of the right sign up to 1."""
    thetas = np.empty_like(squares)
    for pair in range(len(thetas)):
        linear, product = squares[pair] - 1, abs(products[pair])
        theta = step = 1.0
        while step > 1e-10:
            cubic = ((theta - product) * theta + linear) * theta - product
            step = cubic / ((3 * theta - 2 * product) * theta + linear)
            theta -= step
        thetas[pair] = np.copysign(np.minimum(theta, BOUNDS[1]), products[pair])
    return thetas
