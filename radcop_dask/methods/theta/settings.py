"""The choices made when fitting, and those made when correcting."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from radcop_dask.errors import RadcopError
from radcop_dask.methods.options import check_choice, check_count, check_range
from radcop_dask.methods.seasons import Seasons, season_names
from radcop_dask.stats.copulas import COPULAS
from radcop_dask.stats.copulas.family import ESTIMATIONS
from radcop_dask.stats.marginals import MARGINALS
from radcop_dask.stats.selection import AUTO, CRITERIA

METHODS = ("maximum-theta", "multiple-theta")
ESTIMATORS = ("mean", "rank-mean")
PREFILTERS = ("none", "arma-garch")

# What a preset puts in place of options left open. The paper's families are the defaults anyway.
_PRESETS: dict[str | None, dict[str, str]] = {
    None: {"prefilter": "none", "estimator": "mean"},
    "vogl2012": {"prefilter": "arma-garch", "estimator": "rank-mean"},
}


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """The options of `fit`, checked. They are stored with the model."""

    preset: str | None = None
    marginal: str = "weibull"
    copula: str = "gumbel"
    criterion: str = "aic"
    estimation: str = "likelihood"
    prefilter: str = "none"
    seasons: tuple[str, ...] = ()
    wet_threshold: float = 0.1
    neighbours: int = 32
    min_pairs: int = 15

    def __post_init__(self) -> None:
        check_choice("marginal", self.marginal, [*MARGINALS, AUTO])
        check_choice("copula", self.copula, [*COPULAS, AUTO])
        check_choice("criterion", self.criterion, CRITERIA)
        check_choice("estimation", self.estimation, ESTIMATIONS)
        check_choice("prefilter", self.prefilter, PREFILTERS)
        check_range("wet_threshold", self.wet_threshold, 0.001, 100)
        check_count("neighbours", self.neighbours, 1)
        check_count("min_pairs", self.min_pairs, 3)

    @classmethod
    def from_options(
        cls,
        *,
        preset: str | None = None,
        prefilter: str | None = None,
        seasons: Seasons = None,
        **others: Any,
    ) -> Self:
        """Fill in what the preset decides, and name the seasons."""
        if preset is not None:
            check_choice("preset", preset, [name for name in _PRESETS if name])
        prefilter = _PRESETS[preset]["prefilter"] if prefilter is None else prefilter
        return cls(preset=preset, prefilter=prefilter, seasons=season_names(seasons), **others)

    @property
    def has_one_theta(self) -> bool:
        """Whether one number of one family orders all pairs by their dependence."""
        return self.copula != AUTO and COPULAS[self.copula].parameter_count == 1

    def require_one_theta(self) -> None:
        """Refuse to take the maximum of thetas that cannot be compared."""
        if not self.has_one_theta:
            raise RadcopError(
                f"Maximum Theta needs a single one-parameter copula, not {self.copula!r}; use "
                "Multiple Theta (--method multiple-theta)"
            )


@dataclass(frozen=True, kw_only=True)
class CorrectionSettings:
    """The options of `correct`, checked. They are stored with the corrected cube."""

    method: str = "maximum-theta"
    estimator: str = "mean"
    idw_power: float = 2.0
    draws: int | None = None
    seed: int = 0
    quantiles: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_range("idw_power", self.idw_power, 0, 20)
        if self.draws is not None:
            check_count("draws", self.draws, 1)
        check_count("seed", self.seed, 0)

    @classmethod
    def from_options(
        cls,
        fitted_with: FitSettings,
        *,
        estimator: str | None = None,
        quantiles: float | Iterable[float] | None = None,
        **others: Any,
    ) -> Self:
        """Fill in what the model's preset decides, and check that the method suits the model."""
        estimator = _PRESETS[fitted_with.preset]["estimator"] if estimator is None else estimator
        settings = cls(estimator=estimator, quantiles=_levels(quantiles), **others)
        if settings.method == "maximum-theta":
            fitted_with.require_one_theta()
        return settings


def _levels(quantiles: float | Iterable[float] | None) -> tuple[float, ...]:
    if quantiles is None:
        return ()
    levels = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
    for level in levels:
        check_range("quantiles", level, 0.0001, 0.9999)
    return tuple(sorted({float(level) for level in levels}))
