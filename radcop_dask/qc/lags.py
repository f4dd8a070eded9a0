"""The shift in time at which gauges and their radar cells agree best: a lag, or the lead."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.engine.chunks import as_slice
from radcop_dask.io.steps import Intervals, step_of
from radcop_dask.numerics.arrays import Floats, Integers, Mask, Numbers
from radcop_dask.preprocess.collocation import Collocation
from radcop_dask.preprocess.first_pass import run_first_pass

NO_LAG, HOUR, DAY = pd.Timedelta(0), pd.Timedelta(hours=1), pd.Timedelta(days=1)

_FURTHEST_ZONE = 14 * HOUR
_MOST_STEPS, _MOST_PAIRS, _FEWEST_GAUGES = 12_000, 60_000, 5
_FEWEST_WET_STEPS = 5
# A lag must remove this fraction of the unexplained variance, with a gain of more than so many
# standard errors, and reach this correlation.
_LEAST_GAIN, _STANDARD_ERRORS, _LEAST_CORRELATION = 0.1, 2.5, 0.2
_LEAST_OVERLAP = 0.3
_WINSORISED_AT = 0.98
# The radar sees rain aloft, before it lands. So a lag this short must remove a far larger fraction.
_FALL_TIME, _GAIN_IN_FALL_TIME = pd.Timedelta(minutes=15), 0.4
# The lead is sought up to this length, in so many of the radar's steps at so many gauges. Some lead
# is to be expected, so little proof is needed.
_LONGEST_LEAD, _LEAD_STEPS, _LEAD_GAUGES = pd.Timedelta(minutes=30), 3000, 200
_STANDARD_ERRORS_OF_LEAD, _LONGEST_STEP_FOR_LEAD = 1.0, 6 * HOUR
# Months in which no country changes its clocks.
_MID_YEAR, _TURN_OF_YEAR = (5, 6, 7, 8), (12, 1, 2)


class Lag(NamedTuple):
    """How much later the gauges stamp the same rain.

    The correlations are those of the amounts' square roots, with the shift and without it. With a
    clock that changes, `shift` holds around the turn of the year, and `mid_year` in between.
    """

    shift: pd.Timedelta
    correlation: float
    unshifted: float
    mid_year: pd.Timedelta | None = None


def find_lag(cells: xr.DataArray, gauges: xr.DataArray) -> Lag | None:
    """Compare the same stations, each side at its own step. None if there is too little rain."""
    if min((side.values > 0).any(axis=1).sum() for side in (cells, gauges)) < _FEWEST_WET_STEPS:
        return None
    comparison = _Comparison(cells, gauges)
    step = comparison.step
    misfits = {lag: comparison.misfit(lag) for lag in _whole_steps(step)}
    shift, unshifted = _best(misfits, NO_LAG), 1 - misfits[NO_LAG].unexplained
    if step <= HOUR and (seasonal := _by_season(misfits, comparison.ends.month)):
        return Lag(seasonal[0], 1 - misfits[shift].unexplained, unshifted, seasonal[1])

    finest = comparison.fine_step * max(min(step / 12, HOUR) // comparison.fine_step, 1)
    if (divisions := step // finest) > 1:
        nearest = min(misfits, key=lambda lag: misfits[lag].unexplained)
        finer = (nearest + count * finest for count in range(1 - divisions, divisions))
        misfits |= {lag: comparison.misfit(lag) for lag in finer}
        shift = _best(misfits, shift)
    is_slight = misfits[shift].unexplained > (1 - _GAIN_IN_FALL_TIME) * misfits[NO_LAG].unexplained
    if NO_LAG < shift <= _FALL_TIME and is_slight:
        shift = NO_LAG
    return Lag(shift, 1 - misfits[shift].unexplained, unshifted)


def reading_hour(
    gauges: xr.DataArray, radar_step: pd.Timedelta, lag: Lag | None
) -> pd.Timedelta | None:
    """Return the time after midnight UTC at which daily gauges seem to be read.

    None for other gauges, and where the radar is too coarse or agrees too little to tell.
    """
    step, offset = Intervals.of(gauges)
    if lag is None or step != DAY or radar_step >= DAY or lag.correlation < _LEAST_CORRELATION:
        return None
    return (offset - lag.shift) % DAY


def find_lead(collocation: Collocation, gauges: xr.DataArray) -> pd.Timedelta | None:
    """Return by how much the radar sees rain before it lands, from the gauges' wettest steps.

    `gauges` are the measured ones after quality control. The result is None where the radar's steps
    are too long to tell, or not shorter than the gauges'.
    """
    radar, step = collocation.unsummed, step_of(gauges)
    own_step = step_of(radar)
    if own_step > _FALL_TIME or step == own_step:
        return None
    gauges = gauges.isel(station=_wettest(np.nansum(gauges.values, axis=0), _LEAD_GAUGES))
    rain = np.nansum(np.sqrt(gauges.values), axis=1)
    if step > _LONGEST_STEP_FOR_LEAD or np.count_nonzero(rain) < _FEWEST_WET_STEPS:
        return NO_LAG
    # Whole days are read, since steps in a row share the radar's chunks.
    days = np.unique(gauges.indexes["time"].floor("D"), return_inverse=True)[1]
    wettest = _wettest(np.bincount(days, rain), max(_LEAD_STEPS // (24 * HOUR // own_step), 1))
    ends, times = gauges.indexes["time"][np.isin(days, wettest)], radar.indexes["time"]
    following = ends[np.minimum(ends.searchsorted(times), len(ends) - 1)] - times
    is_needed = (following >= NO_LAG) & (following < step + _LONGEST_LEAD)
    radar = radar.isel(time=as_slice(np.flatnonzero(is_needed)))
    placed = collocation.gauges.sel(station=gauges["station"].values)
    boxes = run_first_pass(
        radar, placed["row"].values, placed["column"].values, np.inf, qc=False
    ).boxes
    cells = xr.DataArray(
        boxes, {"time": radar["time"].variable, "station": placed["station"].values}
    )
    comparison = _Comparison(cells, gauges.sel(time=ends))
    leads = (count * own_step for count in range(_LONGEST_LEAD // own_step + 1))
    misfits = {lead: comparison.misfit(lead) for lead in leads}
    best = min(misfits, key=lambda lead: misfits[lead].unexplained)
    return best if misfits[best].gains_on(misfits[NO_LAG], _STANDARD_ERRORS_OF_LEAD) else NO_LAG


def _wettest(totals: Numbers, count: int) -> Integers:
    return np.sort(np.argsort(-totals, kind="stable")[:count])


def informative_stations(cells: xr.DataArray, gauges: xr.DataArray) -> Integers:
    """Choose a bounded number of the stations with rain on both sides, given on the same steps."""
    wet = np.minimum(*(np.count_nonzero(side.values > 0, axis=0) for side in (cells, gauges)))
    rainy = np.flatnonzero(wet >= np.median(wet[wet > 0]) / 2) if wet.any() else np.arange(len(wet))
    count = max(_MOST_PAIRS // len(cells), _FEWEST_GAUGES)
    return rainy[np.unique(np.arange(count) * len(rainy) // count)]


class _Misfit(NamedTuple):
    """Each step's sums of squared differences and of squares, and its number of pairs."""

    errors: Floats
    squares: Floats
    pairs: Integers

    @property
    def unexplained(self) -> float:
        """The fraction of the variance that is unexplained: about 1 less the correlation."""
        return float(self.errors.sum() / self.squares.sum()) if self.squares.any() else 1.0

    def during(self, steps: Mask) -> "_Misfit":
        """Keep some steps."""
        return _Misfit(self.errors[steps], self.squares[steps], self.pairs[steps])

    def beats(self, other: "_Misfit") -> bool:
        """Tell whether this fits better than the other, by more than chance."""
        if (
            1 - self.unexplained < _LEAST_CORRELATION
            or self.unexplained > (1 - _LEAST_GAIN) * other.unexplained
        ):
            return False
        if other.pairs.sum() < _LEAST_OVERLAP * self.pairs.sum():
            return self.unexplained < 0.5
        return self.gains_on(other, _STANDARD_ERRORS)

    def gains_on(self, other: "_Misfit", standard_errors: float) -> bool:
        """Tell whether this fits better than the other by so many standard errors."""
        gains = other.errors - self.errors - self.unexplained * (other.squares - self.squares)
        return bool(gains.sum() > standard_errors * np.linalg.norm(gains))


class _Comparison:
    """Sums the finer side over the coarser one's intervals, at any shift."""

    def __init__(self, cells: xr.DataArray, gauges: xr.DataArray) -> None:
        self._sign = 1 if step_of(gauges) <= step_of(cells) else -1
        fine, coarse = (gauges, cells)[:: self._sign]
        self.step, self.fine_step = step_of(coarse), step_of(fine)
        some = slice(None, None, 1 + len(coarse) // _MOST_STEPS)
        self.ends, self._fine_ends = coarse.indexes["time"][some], fine.indexes["time"]
        self._coarse = _Standardiser(coarse.values)(coarse.values[some])
        padded = np.pad(fine.values, ((1, 0), (0, 0)))
        self._totals = np.cumsum(np.nan_to_num(padded), axis=0, dtype=float)
        self._counts = np.cumsum(~np.isnan(padded), axis=0, dtype=np.int32)
        self._standardise = _Standardiser(
            self._summed(self._fine_ends[:: self.step // self.fine_step])
        )

    def misfit(self, lag: pd.Timedelta) -> _Misfit:
        """Compare the two as if the gauges' stamps were late by so much."""
        fine = self._standardise(self._summed(self.ends + self._sign * lag))
        errors, squares = (fine - self._coarse) ** 2, fine**2 + self._coarse**2
        paired = ~np.isnan(errors)
        return _Misfit(errors.sum(1, where=paired), squares.sum(1, where=paired), paired.sum(1))

    def _summed(self, ends: pd.DatetimeIndex) -> Floats:
        first, last = (self._fine_ends.searchsorted(at, "right") for at in (ends - self.step, ends))
        sums = (self._totals[last] - self._totals[first]).astype(np.float32)
        sums[self._counts[last] - self._counts[first] < self.step // self.fine_step] = np.nan
        return sums


class _Standardiser:
    """Standardises the square roots of capped amounts, so that units and outliers do not matter."""

    def __init__(self, values: Floats) -> None:
        values = values[~np.isnan(values)]
        self._cap, self._mean, self._deviation = 1.0, 0.0, 1.0
        if values.any():
            self._cap = float(np.quantile(values[values > 0], _WINSORISED_AT))
            transformed = self(values)
            self._mean = float(transformed.mean())
            self._deviation = float(transformed.std()) or 1.0

    def __call__(self, values: Floats) -> Floats:
        return (np.sqrt(np.minimum(values, self._cap)) - self._mean) / self._deviation


def _whole_steps(step: pd.Timedelta) -> list[pd.Timedelta]:
    """Return a few steps either way, and the offsets of time zones."""
    zones = [quarter * HOUR / 4 for quarter in range(int(4 * _FURTHEST_ZONE / HOUR) + 1)]
    lags = {count * step for count in range(4)} | {zone for zone in zones if not zone % step}
    return sorted(lags | {-lag for lag in lags})


def _best(misfits: dict[pd.Timedelta, _Misfit], default: pd.Timedelta) -> pd.Timedelta:
    enough = _LEAST_OVERLAP * max(misfit.pairs.sum() for misfit in misfits.values())
    overlapping = [lag for lag, misfit in misfits.items() if misfit.pairs.sum() >= enough]
    best = min(overlapping, key=lambda lag: misfits[lag].unexplained)
    return best if misfits[best].beats(misfits[default]) else default


def _by_season(
    misfits: dict[pd.Timedelta, _Misfit], months: pd.Index
) -> tuple[pd.Timedelta, pd.Timedelta] | None:
    """Return the lags at the turn and in the middle of the year, if they are an hour apart."""
    turn, middle = (
        {lag: misfit.during(steps) for lag, misfit in misfits.items()}
        for steps in (months.isin(_TURN_OF_YEAR), months.isin(_MID_YEAR))
    )
    first, second = _best(turn, NO_LAG), _best(middle, NO_LAG)
    is_clear = turn[first].beats(turn[second]) and middle[second].beats(middle[first])
    return (first, second) if is_clear and abs(first - second) == HOUR else None
