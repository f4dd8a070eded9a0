"""The checked options of `fit` and of `correct`.

A season is a run of months, named by their initials.
"""

import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from datetime import timedelta
from typing import Any, Self

import numpy as np
import xarray as xr

from radcop_dask import options
from radcop_dask.errors import RadcopError
from radcop_dask.io.steps import describe_step
from radcop_dask.io.times import months_of
from radcop_dask.methods.theta.copulas import COPULAS
from radcop_dask.methods.theta.likelihood import AUTO
from radcop_dask.methods.theta.marginals import MARGINALS
from radcop_dask.numerics.arrays import Integers
from radcop_dask.preprocess.networks import parse_output_step

Seasons = bool | str | Iterable[str | Iterable[int]] | None

_INITIALS = "JFMAMJJASOND"

CONDITIONAL, MATCHED = "conditional", "matched"
# The conditional method on the radar alone, as `validate` names it.
CONDITIONAL_WITHOUT_GAUGES = "conditional-without-gauges"
THETA_METHODS = ("maximum-theta", "multiple-theta")
METHODS = options.METHOD.choices

# What a preset puts in place of options left open. The paper's families are the defaults anyway.
_PRESETS: dict[str | None, dict[str, str]] = {
    None: {"prefilter": "none", "estimator": "mean"},
    "vogl2012": {"prefilter": "arma-garch", "estimator": "rank-mean", "method": "maximum-theta"},
}


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """The options of `fit`, checked. They are stored with the model."""

    preset: str | None = None
    marginal: str = options.MARGINAL.default
    copula: str = options.COPULA.default
    criterion: str = options.CRITERION.default
    estimation: str = options.ESTIMATION.default
    prefilter: str = _PRESETS[None]["prefilter"]
    seasons: tuple[str, ...] = ()
    wet_threshold: float = options.WET_THRESHOLD.default
    neighbours: int = options.NEIGHBOURS.default
    min_pairs: int = options.MIN_PAIRS.default
    qc: bool = options.QC.default

    def __post_init__(self) -> None:
        options.MARGINAL.check(self.marginal, [*MARGINALS, AUTO])
        options.COPULA.check(self.copula, [*COPULAS, AUTO])
        options.check_all(vars(self), options.FIT)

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
        options.PRESET.check(preset, [name for name in _PRESETS if name])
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
                "Multiple Theta (",
                options.METHOD.as_flag,
                " multiple-theta)",
            )


@dataclass(frozen=True, kw_only=True)
class CorrectionSettings:
    """The options of `correct`, checked. They are stored with the corrected cube."""

    method: str = "maximum-theta"
    estimator: str = _PRESETS[None]["estimator"]
    idw_power: float = options.IDW_POWER.default
    draws: int | None = None
    seed: int = options.SEED.default
    quantiles: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()
    qc: bool = options.QC.default
    output_step: str | None = None
    fill_gaps: bool = options.FILL_GAPS.default
    # Whether the conditional method rests on the radar alone. It follows from the inputs.
    without_gauges: bool = False

    def __post_init__(self) -> None:
        options.check_all(vars(self), options.CORRECTION)
        if self.method == CONDITIONAL and (self.estimator == "rank-mean" or self.draws is not None):
            raise RadcopError(
                "rank-mean and draws belong to the theta methods, not to the conditional one; set ",
                options.METHOD,
                " to maximum-theta or multiple-theta",
            )
        if self.method != CONDITIONAL and self.estimator == MATCHED:
            raise RadcopError(
                f"matched belongs to the conditional method, not to {self.method}; set ",
                *(options.METHOD, " to conditional"),
            )
        if self.method != CONDITIONAL and self.thresholds:
            raise RadcopError(
                "only the conditional method gives exceedance probabilities; set ",
                options.METHOD,
                " to conditional, or ask for ",
                options.QUANTILES,
            )

    @classmethod
    def from_options(
        cls,
        fitted_with: FitSettings,
        *,
        method: str | None,
        has_gauges: bool,
        estimator: str | None = None,
        quantiles: float | Iterable[float] | None = None,
        thresholds: float | Iterable[float] | None = None,
        output_step: str | timedelta | None = None,
        **others: Any,
    ) -> Self:
        """Fill in what the gauges and the model's preset decide, and check that all fits."""
        preset = _PRESETS[fitted_with.preset]
        if method is None and estimator == MATCHED:
            method = CONDITIONAL
        elif method is None:
            method = preset.get("method", CONDITIONAL if has_gauges else cls.method)
        if estimator is None:
            estimator = cls.estimator if method == CONDITIONAL else preset["estimator"]
        settings = cls(
            method=method,
            estimator=estimator,
            quantiles=options.QUANTILES.sorted_numbers(quantiles),
            thresholds=options.THRESHOLDS.sorted_numbers(thresholds),
            output_step=None
            if output_step is None
            else describe_step(parse_output_step(output_step)),
            without_gauges=method == CONDITIONAL and not has_gauges,
            **others,
        )
        if method == "maximum-theta":
            fitted_with.require_one_theta()
        if settings.fill_gaps and not has_gauges:
            raise RadcopError(
                options.FILL_GAPS, " needs the period's gauges; pass ", options.GAUGES
            )
        return settings

    @property
    def uses_gauges(self) -> bool:
        """Whether the gauges of the corrected period are needed."""
        return (self.method == CONDITIONAL and not self.without_gauges) or self.fill_gaps

    @property
    def scored_name(self) -> str:
        """The name of this correction among the scores of `validate`."""
        return CONDITIONAL_WITHOUT_GAUGES if self.without_gauges else self.method

    def as_stored(self) -> dict[str, Any]:
        """Return the options by keyword, less those unset that the first stores did not know."""
        later = options.OUTPUT_STEP.name, options.FILL_GAPS.name, "without_gauges"
        return {name: value for name, value in asdict(self).items() if value or name not in later}


# The theta-map estimate that the conditional method builds on.
MULTIPLE_THETA = CorrectionSettings(method="multiple-theta")


def season_names(seasons: Seasons) -> tuple[str, ...]:
    """Check seasons, and name each by its months' initials, or by the number of its only month."""
    if seasons is True:
        seasons = options.QUARTERS
    if isinstance(seasons, str):
        seasons = seasons.split(",")
    if seasons and not isinstance(seasons, Iterable):
        raise _bad_season(seasons)
    runs = [_months(season) for season in seasons or ()]
    months = [month for run in runs for month in run]
    if len(set(months)) < len(months):
        twice = next(month for month in months if months.count(month) > 1)
        raise RadcopError(f"month {twice} is in two ", options.SEASONS, "; put it in one")
    return tuple("".join(_INITIALS[m - 1] for m in run) if run[1:] else str(run[0]) for run in runs)


def season_of_steps(data: xr.DataArray, names: tuple[str, ...]) -> Integers:
    """Return each step's position among the seasons, or 0 where there are none."""
    by_month = np.full(13, -1 if names else 0)
    for index, name in enumerate(names):
        by_month[_months(name)] = index
    months = months_of(data)
    if left_out := np.unique(months[by_month[months] < 0]).tolist():
        raise RadcopError(
            f"the months {left_out} are in none of the seasons {', '.join(names)}; add a season",
            options.SEASONS.in_brackets,
            ", or leave those months out",
            options.MONTHS.in_brackets,
        )
    return by_month[months]


def _months(season: object) -> list[int]:
    if isinstance(season, Iterable) and not isinstance(season, str):
        months = list(season)
        if months and {months[0], months[-1]} <= set(range(1, 13)):
            run = _run(int(months[0]), int(months[-1]))
            if run == months:
                return run
        raise _bad_season(season)
    text = season.strip().upper() if isinstance(season, str) else ""
    if match := re.fullmatch(r"(1[0-2]|0?[1-9])(?:-(1[0-2]|0?[1-9]))?", text):
        return _run(int(match[1]), int(match[2] or match[1]))
    if 2 <= len(text) <= 12 and (start := (2 * _INITIALS).find(text)) >= 0:
        return _run(start + 1, (start + len(text) - 1) % 12 + 1)
    raise _bad_season(season)


def _run(first: int, last: int) -> list[int]:
    return [(first - 1 + later) % 12 + 1 for later in range((last - first) % 12 + 1)]


def _bad_season(season: object) -> RadcopError:
    return RadcopError(
        f"{season!r} is no run of months; write ",
        options.SEASONS,
        f" like {options.QUARTERS} or 5-9,10-4",
    )
