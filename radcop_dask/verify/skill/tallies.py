"""The sums behind every score. Those of chunks add up to those of the whole."""

from typing import NamedTuple, Self

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers, Mask
from radcop_dask.stats.categorical import Contingency, squared_errors
from radcop_dask.stats.fractions import fraction_sums
from radcop_dask.stats.lorelogram import BINS, Lags, Pairs
from radcop_dask.stats.wet import lowest_wet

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
    pairs: Lags | Pairs


class Tallies(NamedTuple):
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


def tally(forecast: Forecast, observed: Floats, scoring: Scoring) -> Tallies:
    """Count the cases where the observation and all of the forecast have a value."""
    tallies = Tallies.empty(scoring)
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
            own = Tallies(*(part[index] for part in tallies))
            _add(own, members, chance, chances, seen >= lowest, known & ~np.isnan(chance), scoring)
    return tallies


def _add(
    tallies: Tallies,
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
