"""What every marginal family offers."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from radcop_dask.stats.arrays import Floats, Samples
from radcop_dask.stats.compiled import helper


class MarginalParameters(NamedTuple):
    """Parameters as scipy.stats names them, with a NaN scale where a sample cannot be fitted."""

    shape: Floats
    location: Floats
    scale: Floats


class Marginal(ABC):
    """A family of distributions for wet amounts. Arguments broadcast against the parameters.

    Probabilities are log survival probabilities, which stay exact far out in the tail.
    """

    name: ClassVar[str]
    code: ClassVar[int]  # Stands for the family in stores, so it never changes.
    parameter_count: ClassVar[int] = 2

    @abstractmethod
    def fit(self, samples: Samples) -> tuple[MarginalParameters, Floats]:
        """Fit each sample by maximum likelihood, and return the log-likelihoods too."""

    @abstractmethod
    def log_density(self, x: Floats, parameters: MarginalParameters) -> Floats:
        """Return the log of the density at `x`."""

    @abstractmethod
    def log_survival(self, x: Floats, parameters: MarginalParameters) -> Floats:
        """Return `log P(X > x)`."""

    @abstractmethod
    def amount(self, log_survival: Floats, parameters: MarginalParameters) -> Floats:
        """Return the `x` with the given `log P(X > x)`."""


@helper
def is_constant(sample: Floats) -> bool:
    """Tell whether a sample is empty or varies by no more than float32 rounding."""
    return len(sample) == 0 or bool(sample.max() - sample.min() <= 1e-5 * abs(sample.max()))
