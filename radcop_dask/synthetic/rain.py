"""The true rain: the part of a drifting Gaussian field that exceeds a threshold, made skewed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from radcop_dask.synthetic.weather import Weather
from radcop_dask.synthetic.window import Field, Window


class Scale(NamedTuple):
    """One size of rain structure, its lifetime, and its share of the variance in each regime."""

    km: float
    hours: float
    widespread_share: float
    shower_share: float


SCALES = (
    Scale(km=60.0, hours=8.0, widespread_share=0.55, shower_share=0.15),
    Scale(km=23.0, hours=4.0, widespread_share=0.32, shower_share=0.35),
    Scale(km=9.0, hours=2.0, widespread_share=0.11, shower_share=0.38),
    Scale(km=3.5, hours=1.0, widespread_share=0.02, shower_share=0.12),
)

# Depth is `mm * excess * exp(SKEW * excess)`, for the excess over the threshold in deviations.
WIDESPREAD_MM = 0.3
SHOWER_MM = 2.3
SKEW = 0.55

NORTH_TO_SOUTH_INCREASE = 0.25  # As a share of the depth in the middle of the grid.


def true_rain(window: Window, weather: Weather) -> Field:
    """Give the depth in mm on (time, y, x), under the weather at the window's steps."""
    wet = weather.cover > 0
    showeriness = weather.showeriness[wet]
    field = _gaussian_field(
        replace(window, steps=window.steps[wet]), showeriness, weather.drift[wet]
    )
    threshold = _per_step(-ndtri(weather.cover[wet]))
    excess = np.maximum(field - threshold, 0)
    mm = _per_step(WIDESPREAD_MM * (SHOWER_MM / WIDESPREAD_MM) ** showeriness)

    rain = np.zeros(window.sizes, np.float32)
    rain[wet] = mm * _climate(window) * excess * np.exp(SKEW * excess)
    return rain


def _gaussian_field(
    window: Window, showeriness: NDArray[np.float64], drift: NDArray[np.float64]
) -> Field:
    field = np.zeros(window.sizes, np.float32)
    for scale in SCALES:
        share = scale.widespread_share * (1 - showeriness) + scale.shower_share * showeriness
        noise = window.smooth(f"rain {scale.km}", km=scale.km, hours=scale.hours, drift=drift)
        field += _per_step(np.sqrt(share)) * noise
    return field


def _climate(window: Window) -> Field:
    southward = (window.rows[:, None] + 0.5) / window.shape[0] - 0.5
    return (1 + NORTH_TO_SOUTH_INCREASE * southward).astype(np.float32)


def _per_step(series: NDArray[np.float64]) -> Field:
    return series.astype(np.float32)[:, None, None]
