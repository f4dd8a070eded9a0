"""What every copula family offers."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Self

import numpy as np

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.ranks import RankedPairs

ESTIMATIONS = ("likelihood", "tau")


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


def log_complement(log_probability: Floats) -> Floats:
    """Return `log(1 - p)` from `log(p)`, exact at both ends."""
    with np.errstate(divide="ignore"):
        return np.where(
            log_probability > -np.log(2),
            np.log(-np.expm1(log_probability)),
            np.log1p(-np.exp(log_probability)),
        )
