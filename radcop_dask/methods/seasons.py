"""Seasons: runs of months, named by their initials."""

import re
from collections.abc import Iterable

import numpy as np
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.period import months_of
from radcop_dask.stats.arrays import Integers

Seasons = bool | str | Iterable[str | Iterable[int]] | None

_INITIALS = "JFMAMJJASOND"
_QUARTERS = "DJF,MAM,JJA,SON"


def season_names(seasons: Seasons) -> tuple[str, ...]:
    """Check seasons, and name each by its months' initials, or by the number of its only month."""
    if seasons is True:
        seasons = _QUARTERS
    if isinstance(seasons, str):
        seasons = seasons.split(",")
    if seasons and not isinstance(seasons, Iterable):
        raise _refusal(seasons)
    runs = [_months(season) for season in seasons or ()]
    months = [month for run in runs for month in run]
    if len(set(months)) < len(months):
        twice = next(month for month in months if months.count(month) > 1)
        raise RadcopError(f"month {twice} is in two seasons (--seasons); put it in one")
    return tuple("".join(_INITIALS[m - 1] for m in run) if run[1:] else str(run[0]) for run in runs)


def season_of_steps(data: xr.DataArray, names: tuple[str, ...]) -> Integers:
    """Return each step's position among the seasons, or 0 where there are none."""
    by_month = np.full(13, -1 if names else 0)
    for index, name in enumerate(names):
        by_month[_months(name)] = index
    months = months_of(data)
    if left_out := np.unique(months[by_month[months] < 0]).tolist():
        raise RadcopError(
            f"the months {left_out} are in none of the seasons {', '.join(names)}; add a season "
            "(--seasons), or leave those months out (--months)"
        )
    return by_month[months]


def _months(season: object) -> list[int]:
    if isinstance(season, Iterable) and not isinstance(season, str):
        months = list(season)
        if months and {months[0], months[-1]} <= set(range(1, 13)):
            run = _run(int(months[0]), int(months[-1]))
            if run == months:
                return run
        raise _refusal(season)
    text = season.strip().upper() if isinstance(season, str) else ""
    if match := re.fullmatch(r"(1[0-2]|0?[1-9])(?:-(1[0-2]|0?[1-9]))?", text):
        return _run(int(match[1]), int(match[2] or match[1]))
    if 2 <= len(text) <= 12 and (start := (2 * _INITIALS).find(text)) >= 0:
        return _run(start + 1, (start + len(text) - 1) % 12 + 1)
    raise _refusal(season)


def _run(first: int, last: int) -> list[int]:
    return [(first - 1 + later) % 12 + 1 for later in range((last - first) % 12 + 1)]


def _refusal(season: object) -> RadcopError:
    return RadcopError(
        f"{season!r} is no run of months; write seasons (--seasons) like {_QUARTERS} or 5-9,10-4"
    )
