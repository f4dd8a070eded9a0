"""The Student-t copula, with a correlation theta and degrees of freedom.

Scores depend on the degrees of freedom, and are costly. So the likelihood is maximised over theta
at a few fixed degrees, whose scores are tabulated, and that smooth profile is interpolated.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.chebyshev import chebpts2
from scipy.interpolate import BarycentricInterpolator
from scipy.special import gammaln, stdtr, stdtrit

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import helper, kernel
from radcop_dask.stats.copulas.elliptical import (
    BOUNDS,
    Elliptical,
    look_up_scores,
    score_table,
    table_places,
)
from radcop_dask.stats.copulas.family import CopulaFit
from radcop_dask.stats.elementary import log
from radcop_dask.stats.newton import advance, start_search
from radcop_dask.stats.ranks import RankedPairs

FREEDOM_BOUNDS = (2.0, 50.0)
_PROFILE_NODES = 12
_CANDIDATES = 4096
_FISHER_BOUNDS = (float(np.arctanh(BOUNDS[0])), float(np.arctanh(BOUNDS[1])))


@dataclass(frozen=True)
class Student(Elliptical):
    """Symmetric dependence that lasts into both tails. `with_freedom` sets the second parameter."""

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
        return CopulaFit(*_fit(pairs.u, pairs.v, pairs.offsets, guesses, search, _profile()))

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
    # The likelihood is nearly a polynomial in the inverse of the degrees of freedom.
    inverses = np.interp(chebpts2(_PROFILE_NODES), [-1, 1], [1 / f for f in FREEDOM_BOUNDS])
    nodes, candidates = 1 / inverses, np.geomspace(*FREEDOM_BOUNDS, _CANDIDATES)
    weights = BarycentricInterpolator(inverses, np.eye(len(nodes)), rng=0)(1 / candidates)
    tables = np.stack([score_table(Student(freedom).score) for freedom in nodes])
    return _Profile(nodes, _log_constant(nodes), tables, candidates, weights.T.copy())


@kernel
def _fit(
    u: Floats, v: Floats, offsets: Integers, guesses: Floats, search: bool, profile: _Profile
) -> tuple[Floats, Floats, Floats]:
    thetas, freedoms = np.full(len(guesses), np.nan), np.full(len(guesses), np.nan)
    scores = np.full(len(guesses), np.nan)
    for pair in range(len(guesses)):
        first, second = u[offsets[pair] : offsets[pair + 1]], v[offsets[pair] : offsets[pair + 1]]
        if not len(first):
            continue
        first_places, second_places = table_places(first), table_places(second)
        fishers, likelihoods = np.empty(len(profile.nodes)), np.zeros(len(profile.candidates))
        for node, freedom in enumerate(profile.nodes):
            x = look_up_scores(first, first_places, profile.score_tables[node])
            y = look_up_scores(second, second_places, profile.score_tables[node])
            state = start_search(fishers[node - 1] if node else guesses[pair], _FISHER_BOUNDS)
            while search and not state.done:
                slope, curvature = _derivatives(x, y, state.value, freedom)
                state = advance(state, slope, curvature, _FISHER_BOUNDS)
            fishers[node] = state.value
            score = (
                _log_likelihood(x, y, state.value, freedom) + len(x) * profile.log_constants[node]
            )
            for candidate in range(len(likelihoods)):
                likelihoods[candidate] += score * profile.interpolation[node, candidate]
        best = likelihoods.argmax()
        theta = np.tanh((fishers * profile.interpolation[:, best]).sum())
        thetas[pair] = min(max(theta, BOUNDS[0]), BOUNDS[1])
        freedoms[pair], scores[pair] = profile.candidates[best], likelihoods[best]
    return thetas, freedoms, scores


@helper
def _squares(x: float, y: float, growth: float) -> tuple[float, float]:
    """Return the parts of the squared Mahalanobis distance that grow and shrink with theta.

    With Fisher's `z = atanh(theta)` and `growth = exp(2 z)`, it is those two plus `(x² + y²) / 2`.
    """
    return (x - y) ** 2 * (growth / 4), (x + y) ** 2 * (0.25 / growth)


@helper
def _log_likelihood(x: Floats, y: Floats, fisher: float, freedom: float) -> float:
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
def _derivatives(x: Floats, y: Floats, fisher: float, freedom: float) -> tuple[float, float]:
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
