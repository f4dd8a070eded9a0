"""The sums behind every threshold score, and the labelled scores that follow from them.

The sums of chunks add up to those of the whole cube.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from radcop_dask.geostat.lorelogram import BINS, Lags, PointPairs, lorelogram
from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.verification.categorical import (
    CATEGORICAL_SCORES,
    Contingency,
    best_cut,
    brier_skill,
    fraction_sums,
    fractions_skill,
    ratio,
    squared_errors,
)

_CUTS = np.arange(1, 10) / 10
# Without members, the event is forecast where it is at least as likely as not.
_EVEN_ODDS = 0.5


class Forecast(NamedTuple):
    """What a cube has for some steps. The last axes are those of a map, or the gauges.

    The axes before are `(time, member)`, `(time, threshold)` and `(time, threshold, member)`.
    """

    rain: Floats | None
    probability: Floats | None
    member_probability: Floats | None


class Scoring(NamedTuple):
    """The thresholds, where the cube's probabilities have each (or -1), and the spatial scales."""

    thresholds: Floats
    positions: Integers
    windows: Integers
    pairs: Lags | PointPairs


class SkillSums(NamedTuple):
    """Sums per threshold. `totals` are cases, events, and both Brier scores' squared errors."""

    totals: Floats
    table: Floats
    cut_errors: Floats
    cut_tables: Floats
    fractions: Floats
    forecast_pairs: Floats
    observed_pairs: Floats

    @classmethod
    def empty(cls, scoring: Scoring) -> Self:
        """Return sums of 0."""
        shapes = [(4,), (4,), (len(_CUTS),), (len(_CUTS), 4), (len(scoring.windows), 2)]
        shapes += [(4, BINS)] * 2
        return cls(*(np.zeros((len(scoring.thresholds), *shape)) for shape in shapes))

    def merged(self, other: Self) -> Self:
        """Return the sums of both."""
        return type(self)(*(first + second for first, second in zip(self, other, strict=True)))


def accumulate(forecast: Forecast, observed: Floats, scoring: Scoring) -> SkillSums:
    """Count the cases where the observation and all of the forecast have a value."""
    sums = SkillSums.empty(scoring)
    for step, observation in enumerate(observed):
        rain, probabilities, by_member = (None if each is None else each[step] for each in forecast)
        valid = ~np.isnan(observation if rain is None else observation + rain.sum(0))
        for index, position in enumerate(scoring.positions):
            lowest = lowest_wet(scoring.thresholds[index])
            probability = None if probabilities is None or position < 0 else probabilities[position]
            if rain is not None:
                members = rain >= lowest
            elif probability is not None:
                members = probability[None] >= _EVEN_ODDS
            probability = members.mean(0) if probability is None else probability
            per_member = (
                probability[None] if by_member is None or position < 0 else by_member[position]
            )
            at_threshold = SkillSums(*(each[index] for each in sums))
            events, scored = observation >= lowest, valid & ~np.isnan(probability)
            _add(at_threshold, members, probability, per_member, events, scored, scoring)
    return sums


def _add(
    sums: SkillSums,
    members: Mask,
    probability: Floats,
    per_member: Floats,
    events: Mask,
    valid: Mask,
    scoring: Scoring,
) -> None:
    """Add one step at one threshold. `per_member` holds the probabilities that are cut."""
    observed, forecast, per_member = events[valid], members[:, valid], per_member[:, valid]
    errors = (
        squared_errors(probability[valid], observed),
        squared_errors(forecast.mean(0), observed),
    )
    sums.totals[:] += observed.size, observed.sum(), *errors
    sums.table[:] += Contingency.of(forecast, observed)
    for index, cut in enumerate(_CUTS):
        forecast = per_member >= cut - 1e-6
        sums.cut_errors[index] += squared_errors(forecast.mean(0), observed)
        sums.cut_tables[index] += Contingency.of(forecast, observed)
    members, events, valid = map(np.ascontiguousarray, (members & valid, events & valid, valid))
    if len(scoring.windows):
        sums.fractions[:] += fraction_sums(members, events, scoring.windows)
    sums.observed_pairs[:] += scoring.pairs.count_pairs(events, valid)
    for member in members:
        sums.forecast_pairs[:] += scoring.pairs.count_pairs(member, valid)


def scores_of(sums: SkillSums, scoring: Scoring, climatology: Floats | None) -> xr.Dataset:
    """Return every score. The Brier skill is against `climatology`, or else the base rate."""
    cases = sums.totals[:, 0]
    base_rate, brier, ensemble_brier = ratio(sums.totals[:, 1:].T, cases)
    climatology = base_rate if climatology is None else climatology
    table, by_cut = (Contingency(*np.moveaxis(t, -1, 0)) for t in (sums.table, sums.cut_tables))
    cut_brier = ratio(sums.cut_errors, cases[:, None])
    by_threshold = {
        "n": cases.astype(np.int64),
        "base_rate": base_rate,
        "brier_score": brier,
        "brier_skill": brier_skill(brier, base_rate, climatology),
        "ensemble_brier_score": ensemble_brier,
        "ensemble_brier_skill": brier_skill(ensemble_brier, base_rate, climatology),
        **{name: score(table) for name, score in CATEGORICAL_SCORES.items()},
        "best_cut": [
            best_cut(_CUTS, *row) for row in zip(cut_brier, by_cut.frequency_bias(), strict=True)
        ],
    }
    variables: dict[str, Any] = {name: ("threshold", row) for name, row in by_threshold.items()}
    variables["cut_brier_score"] = ("threshold", "cut"), cut_brier
    for name, score in CATEGORICAL_SCORES.items():
        variables[f"cut_{name}"] = ("threshold", "cut"), score(by_cut)

    pairs = sums.observed_pairs[:, :3].sum(1)
    filled = pairs.any(0)
    distances = sums.observed_pairs[:, 3].sum(0)[filled] / pairs.sum(0)[filled]
    by_distance = {
        "lorelogram": lorelogram(sums.forecast_pairs),
        "observed_lorelogram": lorelogram(sums.observed_pairs),
        "pairs": pairs.astype(np.int64),
    }
    for name, values in by_distance.items():
        variables[name] = ("threshold", "distance"), values[:, filled]
    coords: dict[str, Any] = {
        "threshold": ("threshold", scoring.thresholds, {"units": "mm"}),
        "cut": _CUTS,
        "distance": ("distance", distances, {"units": "km"}),
    }
    if len(scoring.windows):
        coords["window"] = ("window", scoring.windows, {"long_name": "width in cells"})
        variables["fss"] = ("threshold", "window"), fractions_skill(sums.fractions)
    return xr.Dataset(variables, coords)
