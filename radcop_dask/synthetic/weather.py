"""What the whole grid shares at each hour: wet and dry spells, the kind of rain, and the wind."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from radcop_dask.stats.noise import Indices
from radcop_dask.synthetic.window import smooth_series

# Fronts pass irregularly but never stay away for long, so even a short archive holds rain.
FRONT_INTERVAL_HOURS = 70.0
FRONT_JITTER_HOURS = 14.0
UNSETTLED_HOURS = 5.0
UNSETTLED_WEIGHT = 0.3
SPELL_THRESHOLD = 0.04
SPELL_ONSET_RATE = 1.6

WIDESPREAD_COVER = 0.9
SHOWER_COVER = 0.3
REGIME_HOURS = 6.0
REGIME_CONTRAST = 2.0
WIDESPREAD_PREFERENCE = 0.8

MEAN_WIND_KM_PER_HOUR = (-4.0, 14.0)  # Along (y, x), so from the west-south-west.
MEANDER_KM = 250.0
MEANDER_HOURS = 36.0


@dataclass(frozen=True)
class Weather:
    """The state of the weather, one entry per step."""

    cover: NDArray[np.float64]  # The expected wet share of the area; exactly 0 in a dry spell.
    showeriness: NDArray[np.float64]  # From 0 in widespread rain to 1 in showers.
    drift: NDArray[np.float64]  # How far the wind has carried the air, in km along (y, x).


def weather_at(seed: int, steps: Indices) -> Weather:
    """Give the weather at any steps, without going through those before."""
    regime = smooth_series(seed, "regime", steps, hours=REGIME_HOURS)
    showeriness = expit(REGIME_CONTRAST * regime - WIDESPREAD_PREFERENCE)
    full_cover = WIDESPREAD_COVER + (SHOWER_COVER - WIDESPREAD_COVER) * showeriness
    return Weather(full_cover * _spell_strength(seed, steps), showeriness, _drift(seed, steps))


def _spell_strength(seed: int, steps: Indices) -> NDArray[np.float64]:
    delay = FRONT_JITTER_HOURS * smooth_series(seed, "fronts", steps, hours=FRONT_INTERVAL_HOURS)
    fronts = np.cos(2 * np.pi * (steps - delay) / FRONT_INTERVAL_HOURS)
    unsettled = UNSETTLED_WEIGHT * smooth_series(seed, "unsettled", steps, hours=UNSETTLED_HOURS)
    return np.clip(SPELL_ONSET_RATE * (fronts + unsettled - SPELL_THRESHOLD), 0, 1)


def _drift(seed: int, steps: Indices) -> NDArray[np.float64]:
    meander = [smooth_series(seed, f"wind {axis}", steps, hours=MEANDER_HOURS) for axis in "yx"]
    return np.outer(steps, MEAN_WIND_KM_PER_HOUR) + MEANDER_KM * np.column_stack(meander)
