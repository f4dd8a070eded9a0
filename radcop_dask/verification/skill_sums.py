"""The sums behind every threshold score, and the labelled scores that follow from them."""

from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from radcop_dask.geostat.lorelogram import BINS, Lags, PointPairs, lorelogram
from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.verification.categorical import (
    Contingency,
    best_cut,
    brier_skill,
    fraction_sums,
    fractions_skill,
    ratio,
    squared_errors,
)

# JOINED: The sums behind every score. Those of chunks add up to those of the whole.

CUTS = np.arange(1, 10) / 10
# Without members, the event is forecast where it is at least as likely as not.
_EVEN_ODDS = 0.5


class Forecast(NamedTuple):
    """What a cube has for some steps. The places, a map or the gauges, are the last axes.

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
    """Per threshold. `totals` are cases, events, and the squared errors of both Brier scores."""

    totals: Floats
    table: Floats
    cut_errors: Floats
    cut_tables: Floats
    fractions: Floats
    forecast_pairs: Floats
    observed_pairs: Floats

    @classmethod
    def empty(cls, scoring: Scoring) -> Self:
        """Return the tallies of nothing."""
        shapes = [(4,), (4,), (len(CUTS),), (len(CUTS), 4), (len(scoring.windows), 2)]
        shapes += [(4, BINS)] * 2
        return cls(*(np.zeros((len(scoring.thresholds), *shape)) for shape in shapes))

    def merged(self, other: Self) -> Self:
        """Return the tallies of both."""
        return type(self)(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


def accumulate(forecast: Forecast, observed: Floats, scoring: Scoring) -> SkillSums:
    """Count the cases where the observation and all of the forecast have a value."""
    tallies = SkillSums.empty(scoring)
    for step, seen in enumerate(observed):
        rain, probability, by_member = (None if part is None else part[step] for part in forecast)
        known = ~np.isnan(seen if rain is None else seen + rain.sum(0))
        for index, position in enumerate(scoring.positions):
            lowest = lowest_wet(scoring.thresholds[index])
            chance = None if probability is None or position < 0 else probability[position]
            if rain is not None:
                members = rain >= lowest
            elif chance is not None:
                members = chance[None] >= _EVEN_ODDS
            chance = members.mean(0) if chance is None else chance
            chances = chance[None] if by_member is None or position < 0 else by_member[position]
            own = SkillSums(*(part[index] for part in tallies))
            _add(own, members, chance, chances, seen >= lowest, known & ~np.isnan(chance), scoring)
    return tallies


def _add(
    tallies: SkillSums,
    members: Mask,
    chance: Floats,
    chances: Floats,
    events: Mask,
    known: Mask,
    scoring: Scoring,
) -> None:
    """Add one step at one threshold."""
    seen, said, chances = events[known], members[:, known], chances[:, known]
    errors = squared_errors(chance[known], seen), squared_errors(said.mean(0), seen)
    tallies.totals[:] += seen.size, seen.sum(), *errors
    tallies.table[:] += Contingency.of(said, seen)
    for index, cut in enumerate(CUTS):
        said = chances >= cut - 1e-6
        tallies.cut_errors[index] += squared_errors(said.mean(0), seen)
        tallies.cut_tables[index] += Contingency.of(said, seen)
    members, events, known = map(np.ascontiguousarray, (members & known, events & known, known))
    if len(scoring.windows):
        tallies.fractions[:] += fraction_sums(members, events, scoring.windows)
    tallies.observed_pairs[:] += scoring.pairs.tally(events, known)
    for member in members:
        tallies.forecast_pairs[:] += scoring.pairs.tally(member, known)


# JOINED: From the tallies to labelled scores.

_CATEGORICAL = {
    "frequency_bias": Contingency.frequency_bias,
    "pod": Contingency.probability_of_detection,
    "far": Contingency.false_alarm_ratio,
    "log_odds_ratio": Contingency.log_odds_ratio,
    "ets": Contingency.equitable_threat_score,
    "hanssen_kuipers": Contingency.hanssen_kuipers,
}


def scores_of(tallies: SkillSums, scoring: Scoring, climatology: Floats | None) -> xr.Dataset:
    """Return every score. The Brier skill is against `climatology`, or else the base rate."""
    cases = tallies.totals[:, 0]
    base_rate, brier, ensemble_brier = ratio(tallies.totals[:, 1:].T, cases)
    climatology = base_rate if climatology is None else climatology
    table, by_cut = (
        Contingency(*np.moveaxis(t, -1, 0)) for t in (tallies.table, tallies.cut_tables)
    )
    cut_brier = ratio(tallies.cut_errors, cases[:, None])
    by_threshold = {
        "n": cases.astype(np.int64),
        "base_rate": base_rate,
        "brier_score": brier,
        "brier_skill": brier_skill(brier, base_rate, climatology),
        "ensemble_brier_score": ensemble_brier,
        "ensemble_brier_skill": brier_skill(ensemble_brier, base_rate, climatology),
        **{name: score(table) for name, score in _CATEGORICAL.items()},
        "best_cut": [
            best_cut(CUTS, *row) for row in zip(cut_brier, by_cut.frequency_bias(), strict=True)
        ],
    }
    variables: dict[str, Any] = {name: ("threshold", row) for name, row in by_threshold.items()}
    variables["cut_brier_score"] = ("threshold", "cut"), cut_brier
    for name, score in _CATEGORICAL.items():
        variables[f"cut_{name}"] = ("threshold", "cut"), score(by_cut)

    pairs = tallies.observed_pairs[:, :3].sum(1)
    filled = pairs.any(0)
    distances = tallies.observed_pairs[:, 3].sum(0)[filled] / pairs.sum(0)[filled]
    by_distance = {
        "lorelogram": lorelogram(tallies.forecast_pairs),
        "observed_lorelogram": lorelogram(tallies.observed_pairs),
        "pairs": pairs.astype(np.int64),
    }
    for name, values in by_distance.items():
        variables[name] = ("threshold", "distance"), values[:, filled]
    coords: dict[str, Any] = {
        "threshold": ("threshold", scoring.thresholds, {"units": "mm"}),
        "cut": CUTS,
        "distance": ("distance", distances, {"units": "km"}),
    }
    if len(scoring.windows):
        coords["window"] = ("window", scoring.windows, {"long_name": "width in cells"})
        variables["fss"] = ("threshold", "window"), fractions_skill(tallies.fractions)
    return xr.Dataset(variables, coords)
