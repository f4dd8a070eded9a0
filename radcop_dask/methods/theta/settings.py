"""The choices made when fitting, and those made when correcting."""

from dataclasses import dataclass

from radcop_dask.methods.options import check_choice, check_count, check_range
from radcop_dask.stats.copulas import COPULAS
from radcop_dask.stats.marginals import MARGINALS

METHODS = ("maximum-theta", "multiple-theta")
ESTIMATORS = ("mean", "rank-mean")


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """The options of `fit`, checked. They are stored with the model."""

    marginal: str = "weibull"
    copula: str = "gumbel"
    wet_threshold: float = 0.1
    neighbours: int = 32
    min_pairs: int = 15

    def __post_init__(self) -> None:
        check_choice("marginal", self.marginal, MARGINALS)
        check_choice("copula", self.copula, COPULAS)
        check_range("wet_threshold", self.wet_threshold, 0.001, 100)
        check_count("neighbours", self.neighbours, 1)
        check_count("min_pairs", self.min_pairs, 3)


@dataclass(frozen=True, kw_only=True)
class CorrectionSettings:
    """The options of `correct`, checked. They are stored with the corrected cube."""

    method: str = "maximum-theta"
    estimator: str = "mean"
    idw_power: float = 2.0

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_range("idw_power", self.idw_power, 0, 20)
