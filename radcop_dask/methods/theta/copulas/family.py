"""What every copula family offers, and how its likelihood search is compiled."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from radcop_dask.methods.theta.likelihood import advance, start_search
from radcop_dask.methods.theta.ranks import RankedPairs
from radcop_dask.numerics.arrays import Floats, Integers, aligned_empty
from radcop_dask.numerics.compiled import borrowing_kernel

_FitKernel = Callable[[Floats, Floats, Integers, Floats, bool, bool], tuple[Floats, Floats]]

# Scratch rows are padded to whole vectors, since a scalar remainder takes as long as the rest.
LANES = 16
_SCRATCH_ROWS = 6
# Rows that lay closer together would look to a vectorised loop as if they overlapped.
_SCRATCH_MARGIN = 8 * LANES


class CopulaFit(NamedTuple):
    """One entry per pair; NaN for an empty sample, and for what the family or the fit lacks."""

    theta: Floats
    degrees_of_freedom: Floats
    log_likelihood: Floats


class Copula(ABC):
    """A family of bivariate copulas of `U` (radar) and `V` (gauge). All arguments broadcast.

    `theta` is the parameter that grows with the strength of dependence. The kernels do without
    `log_density` and `conditional_cdf`, which are the plain formulas that they are tested against.
    """

    name: ClassVar[str]
    code: ClassVar[int]  # Stands for the family in stores, so it never changes.
    bounds: ClassVar[tuple[float, float]]
    parameter_count: ClassVar[int] = 1

    def with_freedom(self, degrees_of_freedom: float) -> Self:
        """Fix the second parameter, if the family has one, so that theta is all that is left."""
        return self

    @abstractmethod
    def fit(
        self, pairs: RankedPairs, estimation: str = "likelihood", *, scored: bool = False
    ) -> CopulaFit:
        """Fit each pair by maximum pseudo-likelihood, or from its tau.

        The log-likelihood may be left out unless `scored` asks for it.
        """

    @abstractmethod
    def cdf(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        """Return `P(U <= u, V <= v)`."""

    @abstractmethod
    def log_density(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        """Return the log of the density."""

    @abstractmethod
    def conditional_cdf(self, v: Floats, given_u: Floats, theta: Floats) -> Floats:
        """Return `P(V <= v | U = given_u)`."""

    @abstractmethod
    def conditional_log_survival(
        self, probability: Floats, given_log_survival: Floats, theta: Floats
    ) -> Floats:
        """Do what `conditional_quantile` does, from `log(1 - u)` to `log(1 - v)`.

        In this form a radar value far out in the tail does not round to `u = 1`.
        """

    @abstractmethod
    def tau_from_theta(self, theta: Floats) -> Floats:
        """Return Kendall's tau."""

    @abstractmethod
    def theta_from_tau(self, tau: Floats) -> Floats:
        """Return the theta with this Kendall's tau, or the nearest one within the bounds."""

    def conditional_quantile(self, probability: Floats, given_u: Floats, theta: Floats) -> Floats:
        """Return the `v` with `P(V <= v | U = given_u) = probability`."""
        return -np.expm1(self.conditional_log_survival(probability, np.log1p(-given_u), theta))

    def sample(self, size: int, theta: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw pairs `(u, v)`."""
        u, probability = rng.random((2, size))
        return u, self.conditional_quantile(probability, u, theta)


class Archimedean(Copula):
    """A one-parameter family whose search is compiled by `compile_fit`."""

    fit_kernel: ClassVar["staticmethod[..., tuple[Floats, Floats]]"]

    def fit(
        self, pairs: RankedPairs, estimation: str = "likelihood", *, scored: bool = False
    ) -> CopulaFit:
        guesses, search = self.theta_from_tau(pairs.tau), estimation == "likelihood"
        theta, score = self.fit_kernel(pairs.u, pairs.v, pairs.offsets, guesses, search, scored)
        return CopulaFit(theta, np.full_like(theta, np.nan), score)


def compile_fit(
    prepare: Callable[[Floats, Floats, Floats], Any],
    derivatives: Callable[[Any, float], tuple[float, float]],
    log_likelihood: Callable[[Any, float], float],
    *,
    bounds: tuple[float, float],
    independence: float,
    cancels_within: float = 0.0,
    precision: type[np.floating[Any]] = np.float64,
) -> _FitKernel:
    """Return `fit(u, v, offsets, thetas, search, scored) -> (thetas, log-likelihoods)`.

    `prepare(u, v, scratch)` computes what does not depend on theta, for the other two helpers, in
    rows of scratch of the given `precision`. All three are borrowing helpers. Steps are measured by
    their distance from `independence`, where likelihoods bend most sharply. Nearer to it than
    `cancels_within`, the formulas are rounding noise, and are extrapolated from that edge.
    """
    limits = (bounds[0] - independence, bounds[1] - independence)

    def fit_in_place(
        u: Floats,
        v: Floats,
        offsets: Integers,
        search: bool,
        scored: bool,
        scratch: Floats,
        thetas: Floats,
        scores: Floats,
    ) -> None:
        for pair in range(len(thetas)):
            start, stop = offsets[pair], offsets[pair + 1]
            if start == stop:
                thetas[pair] = np.nan
                continue
            sample = prepare(u[start:stop], v[start:stop], scratch)
            state = start_search(thetas[pair] - independence, limits)
            while search and not state.done:
                safe = np.copysign(max(abs(state.value), cancels_within), state.value)
                slope, curvature = derivatives(sample, independence + safe)
                state = advance(state, slope + curvature * (state.value - safe), curvature, limits)
            thetas[pair] = independence + state.value
            if scored:
                # The log-likelihood is 0 at independence.
                safe = np.copysign(max(abs(state.value), max(cancels_within, 1e-12)), state.value)
                scores[pair] = log_likelihood(sample, independence + safe) * state.value / safe

    # Numba names a cache after its function, and each family needs its own.
    fit_in_place.__qualname__ = f"fit_{log_likelihood.__name__.lstrip('_')}"
    compiled = borrowing_kernel(fit_in_place)

    def fit(
        u: Floats, v: Floats, offsets: Integers, guesses: Floats, search: bool, scored: bool
    ) -> tuple[Floats, Floats]:
        thetas, scores = np.array(guesses, np.float64), np.full(len(guesses), np.nan)
        width = int(np.diff(offsets).max(initial=0)) // LANES * LANES + _SCRATCH_MARGIN
        scratch = aligned_empty((_SCRATCH_ROWS, width), precision)
        compiled(u, v, offsets, search, scored, scratch, thetas, scores)
        return thetas, scores

    return fit


def log_complement(log_probability: Floats) -> Floats:
    """Return `log(1 - p)` from `log(p)`, exact at both ends."""
    with np.errstate(divide="ignore"):
        return np.where(
            log_probability > -np.log(2),
            np.log(-np.expm1(log_probability)),
            np.log1p(-np.exp(log_probability)),
        )
