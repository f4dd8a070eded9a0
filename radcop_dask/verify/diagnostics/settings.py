"""The choices made when diagnosing."""

import hashlib
from dataclasses import dataclass

import numpy as np

from radcop_dask.methods.options import check_count
from radcop_dask.methods.settings import FitSettings
from radcop_dask.stats.selection import AUTO

# The fewest that can give a p-value of 0.05.
FEWEST_REPLICATES = 19


@dataclass(frozen=True, kw_only=True)
class DiagnosisSettings(FitSettings):
    """The options of `diagnose`, checked."""

    marginal: str = AUTO
    copula: str = AUTO
    prefilter: str = "arma-garch"
    bootstrap: int = 199
    seed: int = 0
    searches_orders: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("bootstrap", self.bootstrap, FEWEST_REPLICATES)
        check_count("seed", self.seed, 0)

    def generator(self, station: str) -> np.random.Generator:
        """Return a station's random numbers, which do not depend on the other stations."""
        digest = hashlib.sha256(station.encode()).digest()
        return np.random.default_rng([self.seed, int.from_bytes(digest)])
