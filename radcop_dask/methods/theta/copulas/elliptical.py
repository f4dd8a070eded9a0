"""The Gaussian and Student-t copulas, whose theta is a correlation."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.chebyshev import chebpts2
from numpy.polynomial.legendre import leggauss
from scipy.special import gammaln, log_ndtr, ndtr, ndtri, stdtr, stdtrit

from radcop_dask.methods.theta.copulas.family import Copula, CopulaFit, log_complement
from radcop_dask.methods.theta.likelihood import advance, start_search
from radcop_dask.methods.theta.ranks import RankedPairs
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import helper, kernel, log

_BOUNDS = (-0.9999, 0.9999)

# A symmetric quantile function is (2u - 1) times a gentle function of w = -log(4u(1 - u)).
_ENTRIES_PER_W = 256
_TABLE_SIZE = 16 * _ENTRIES_PER_W  # Reaches the extreme ranks of 30 million values.

FREEDOM_BOUNDS = (2.0, 50.0)
_PROFILE_NODES = 12
_CANDIDATES = 4096
_FISHER_BOUNDS = (float(np.arctanh(_BOUNDS[0])), float(np.arctanh(_BOUNDS[1])))


class Elliptical(Copula):
    """The copula of two correlated scores with one symmetric distribution."""

    bounds = _BOUNDS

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
            fraction = (node + 1) / 2  # Cubed, it crowds towards 0, where the integrand is steep.
            angle = reach * fraction**3
            square = ((x - y) / np.sin(angle)) ** 2 + 2 * x * y / (1 + np.cos(angle))
            survival = self.radial_survival(square)
            below = below - weight * 3 * fraction**2 * reach / (4 * np.pi) * survival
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
        return np.clip(np.sin(np.pi / 2 * tau), *_BOUNDS)


def score_table(score: Callable[[Floats], Floats]) -> Floats:
    """Tabulate a quantile function for `_look_up_scores`, which is then good to about 1e-6."""
    w = np.maximum(np.arange(_TABLE_SIZE + 1) / _ENTRIES_PER_W, 1e-6)
    spread = np.sqrt(-np.expm1(-w))
    return -score(np.exp(-w) / (2 + 2 * spread)) / spread


@helper
def _table_places(u: Floats) -> tuple[Integers, Floats]:
    """Return the entries of a score table below these ranks, and the fractions past them."""
    entries, fractions = np.empty(len(u), np.uint32), np.empty(len(u))
    for i in range(len(u)):
        place = min(max(-log(4 * u[i] * (1 - u[i])) * _ENTRIES_PER_W, 0.0), _TABLE_SIZE - 1.0)
        entries[i] = np.int32(place)
        fractions[i] = place - np.int32(place)
    return entries, fractions


@helper
def _look_up_scores(u: Floats, places: tuple[Integers, Floats], table: Floats) -> Floats:
    """Return the scores of ranks, given their `_table_places`."""
    entries, fractions = places
    scores = np.empty(len(u))
    for i in range(len(u)):
        low, high = table[entries[i]], table[entries[i] + np.uint32(1)]
        scores[i] = (2 * u[i] - 1) * (low + fractions[i] * (high - low))
    return scores


class Gaussian(Elliptical):
    """Symmetric dependence that fades in both tails."""

    name = "gaussian"
    code = 4

    def fit(
        self, pairs: RankedPairs, estimation: str = "likelihood", *, scored: bool = False
    ) -> CopulaFit:
        squares, products = _mean_moments(pairs.u, pairs.v, pairs.offsets, _normal_score_table())
        by_tau = estimation == "tau"
        theta = self.theta_from_tau(pairs.tau) if by_tau else _fit_gaussian(squares, products)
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


@cache
def _normal_score_table() -> Floats:
    return score_table(ndtri)


@kernel
def _mean_moments(u: Floats, v: Floats, offsets: Integers, table: Floats) -> tuple[Floats, Floats]:
    """Return each pair's means of `x**2 + y**2` and of `x * y`: all that the likelihood needs."""
    squares, products = np.empty(len(offsets) - 1), np.empty(len(offsets) - 1)
    for pair in range(len(squares)):
        first, second = u[offsets[pair] : offsets[pair + 1]], v[offsets[pair] : offsets[pair + 1]]
        x = _look_up_scores(first, _table_places(first), table)
        y = _look_up_scores(second, _table_places(second), table)
        square = product = 0.0
        for i in range(len(x)):
            square += x[i] * x[i] + y[i] * y[i]
            product += x[i] * y[i]
        squares[pair], products[pair] = square / len(x), product / len(x)
    return squares, products


@kernel
def _fit_gaussian(squares: Floats, products: Floats) -> Floats:
    """Solve the likelihood's cubic, which is convex from its root of the right sign up to 1."""
    thetas = np.empty_like(squares)
    for pair in range(len(thetas)):
        linear, product = squares[pair] - 1, abs(products[pair])
        theta = step = 1.0
        while step > 1e-10:
            cubic = ((theta - product) * theta + linear) * theta - product
            step = cubic / ((3 * theta - 2 * product) * theta + linear)
            theta -= step
        thetas[pair] = np.copysign(np.minimum(theta, _BOUNDS[1]), products[pair])
    return thetas


@dataclass(frozen=True)
class Student(Elliptical):
    """Symmetric dependence that lasts into both tails. `with_freedom` sets the second parameter.

    Scores depend on the degrees of freedom, and are costly. So the likelihood is maximised over
    theta at a few fixed degrees, whose scores are tabulated, and that profile is interpolated.
    """

    degrees_of_freedom: float = np.nan

    name = "student"
    code = 5
    parameter_count = 2

    def with_freedom(self, degrees_of_freedom: float) -> Self:
        return type(self)(float(degrees_of_freedom))

    def fit(
        self, pairs: RankedPairs, estimation: str = "likelihood", *, scored: bool = False
    ) -> CopulaFit:
        guesses = np.arctanh(self.theta_from_tau(pairs.tau))
        search = estimation == "likelihood"
        return CopulaFit(
            *_fit_student(pairs.u, pairs.v, pairs.offsets, guesses, search, _profile())
        )

    def log_density(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        return self.log_density_at_scores(self.score(u), self.score(v), theta)

    def log_density_at_scores(self, x: Floats, y: Floats, theta: Floats) -> Floats:
        """Return the same at quantiles of Student's t, which are slow to find."""
        freedom = self.degrees_of_freedom
        square = x**2 + (y - theta * x) ** 2 / (1 - theta**2)
        joint = np.log1p(-(theta**2)) + (freedom + 2) * np.log1p(square / freedom)
        margins = (freedom + 1) * (np.log1p(x**2 / freedom) + np.log1p(y**2 / freedom))
        return _log_constant(np.asarray(freedom)) + (margins - joint) / 2

    def conditional_cdf(self, v: Floats, given_u: Floats, theta: Floats) -> Floats:
        x = self.score(given_u)
        standardised = (self.score(v) - theta * x) / self._spread(x, theta)
        return stdtr(self.degrees_of_freedom + 1, standardised)

    def score(self, u: Floats) -> Floats:
        return stdtrit(self.degrees_of_freedom, u)

    def lower_tail(self, score: Floats) -> Floats:
        return np.log(stdtr(self.degrees_of_freedom, score))

    def radial_survival(self, square: Floats) -> Floats:
        return (1 + square / self.degrees_of_freedom) ** (-self.degrees_of_freedom / 2)

    def conditional_score(self, probability: Floats, given: Floats, theta: Floats) -> Floats:
        standardised = stdtrit(self.degrees_of_freedom + 1, probability)
        return theta * given + self._spread(given, theta) * standardised

    def _spread(self, given: Floats, theta: Floats) -> Floats:
        freedom = self.degrees_of_freedom
        return np.sqrt((freedom + given**2) * (1 - theta**2) / (freedom + 1))


def _log_constant(freedom: Floats) -> Floats:
    return gammaln(freedom / 2 + 1) + gammaln(freedom / 2) - 2 * gammaln((freedom + 1) / 2)


class _Profile(NamedTuple):
    """Degrees of freedom at which the likelihood is taken, and the finer ones it is read at."""

    nodes: Floats
    log_constants: Floats
    score_tables: Floats
    candidates: Floats
    interpolation: Floats  # (node, candidate)


@cache
def _profile() -> _Profile:
    from scipy.interpolate import BarycentricInterpolator  # Slow to import, and seldom needed.

    # The likelihood is nearly a polynomial in the inverse of the degrees of freedom.
    inverses = np.interp(chebpts2(_PROFILE_NODES), [-1, 1], [1 / f for f in FREEDOM_BOUNDS])
    nodes, candidates = 1 / inverses, np.geomspace(*FREEDOM_BOUNDS, _CANDIDATES)
    weights = BarycentricInterpolator(inverses, np.eye(len(nodes)), rng=0)(1 / candidates)
    tables = np.stack([score_table(Student(freedom).score) for freedom in nodes])
    return _Profile(nodes, _log_constant(nodes), tables, candidates, weights.T.copy())


@kernel
def _fit_student(
    u: Floats, v: Floats, offsets: Integers, guesses: Floats, search: bool, profile: _Profile
) -> tuple[Floats, Floats, Floats]:
    thetas, freedoms = np.full(len(guesses), np.nan), np.full(len(guesses), np.nan)
    scores = np.full(len(guesses), np.nan)
    for pair in range(len(guesses)):
        first, second = u[offsets[pair] : offsets[pair + 1]], v[offsets[pair] : offsets[pair + 1]]
        if not len(first):
            continue
        first_places, second_places = _table_places(first), _table_places(second)
        fishers, likelihoods = np.empty(len(profile.nodes)), np.zeros(len(profile.candidates))
        for node, freedom in enumerate(profile.nodes):
            x = _look_up_scores(first, first_places, profile.score_tables[node])
            y = _look_up_scores(second, second_places, profile.score_tables[node])
            state = start_search(fishers[node - 1] if node else guesses[pair], _FISHER_BOUNDS)
            while search and not state.done:
                slope, curvature = _student_derivatives(x, y, state.value, freedom)
                state = advance(state, slope, curvature, _FISHER_BOUNDS)
            fishers[node] = state.value
            score = (
                _student_log_likelihood(x, y, state.value, freedom)
                + len(x) * profile.log_constants[node]
            )
            for candidate in range(len(likelihoods)):
                likelihoods[candidate] += score * profile.interpolation[node, candidate]
        best = likelihoods.argmax()
        theta = np.tanh((fishers * profile.interpolation[:, best]).sum())
        thetas[pair] = min(max(theta, _BOUNDS[0]), _BOUNDS[1])
        freedoms[pair], scores[pair] = profile.candidates[best], likelihoods[best]
    return thetas, freedoms, scores


@helper
def _squares(x: float, y: float, growth: float) -> tuple[float, float]:
    """Return the parts of the squared Mahalanobis distance that grow and shrink with theta.

    With Fisher's `z = atanh(theta)` and `growth = exp(2 z)`, it is those two plus `(x² + y²) / 2`.
    """
    return (x - y) ** 2 * (growth / 4), (x + y) ** 2 * (0.25 / growth)


@helper
def _student_log_likelihood(x: Floats, y: Floats, fisher: float, freedom: float) -> float:
    growth, inverse = np.exp(2 * fisher), 1 / freedom
    joint = margins = 0.0
    for i in range(len(x)):
        rising, falling = _squares(x[i], y[i], growth)
        joint += log(1 + (rising + falling + (x[i] * x[i] + y[i] * y[i]) / 2) * inverse)
    for i in range(len(x)):
        margins += log((1 + x[i] * x[i] * inverse) * (1 + y[i] * y[i] * inverse))
    return float(
        len(x) * np.log(np.cosh(fisher)) + ((freedom + 1) * margins - (freedom + 2) * joint) / 2
    )


@helper
def _student_derivatives(
    x: Floats, y: Floats, fisher: float, freedom: float
) -> tuple[float, float]:
    growth = np.exp(2 * fisher)
    slope = curvature = 0.0
    for i in range(len(x)):
        rising, falling = _squares(x[i], y[i], growth)
        reciprocal = 1 / (freedom + rising + falling + (x[i] * x[i] + y[i] * y[i]) / 2)
        first = 2 * (rising - falling) * reciprocal
        slope += first
        curvature += 4 * (rising + falling) * reciprocal - first * first
    return (
        len(x) * np.tanh(fisher) - (freedom + 2) / 2 * slope,
        len(x) / np.cosh(fisher) ** 2 - (freedom + 2) / 2 * curvature,
    )
