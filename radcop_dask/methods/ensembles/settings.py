"""The options of an ensemble."""

from dataclasses import dataclass

from radcop_dask.methods.options import (
    MOST_MEMBERS,
    check_choice,
    check_count,
    check_seed,
    check_switch,
)
from radcop_dask.methods.settings import CONDITIONAL, FitSettings

GAUSSIAN, STUDENT = "gaussian", "student"
ENSEMBLE_METHODS = (CONDITIONAL, GAUSSIAN, STUDENT)


@dataclass(frozen=True)
class EnsembleSettings:
    """The options of `ensemble`, checked. They are stored with the members."""

    members: int
    method: str = CONDITIONAL
    seed: int = 0
    wet_threshold: float = FitSettings.wet_threshold
    qc: bool = True

    def __post_init__(self) -> None:
        check_count("members", self.members, 1, MOST_MEMBERS)
        check_choice("method", self.method, ENSEMBLE_METHODS)
        check_seed(self.seed)
        check_switch("qc", self.qc)
        self.for_fit()

    def for_fit(self) -> FitSettings:
        """Return the options of the fit that stands in for a model."""
        return FitSettings.from_options(wet_threshold=self.wet_threshold, qc=self.qc)
