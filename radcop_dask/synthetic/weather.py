"""The true rain, and what the synthetic radar and gauges record of it.

The whole grid has one weather at each hour: a wet or dry spell, the kind of rain, and the wind.
Rain is the part of a drifting Gaussian field that exceeds a threshold, transformed to be skewed.
A radar in the middle of the grid sees it with a range bias, a blocked sector and random errors.
Gauges record the rain of their cell with a small error, and have outages.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, ndtri

from radcop_dask.numerics.random import Indices, noise_key, smooth_noise, uniform_noise

Field = NDArray[np.float32]

# Fronts pass irregularly but never stay away for long, so even a short archive holds rain.
_FRONT_INTERVAL_HOURS = 70.0
_FRONT_JITTER_HOURS = 14.0
_UNSETTLED_HOURS = 5.0
_UNSETTLED_WEIGHT = 0.3
_SPELL_THRESHOLD = 0.04
_SPELL_ONSET_RATE = 1.6

# The two regimes of rain, and how the weather changes between them.
_WIDESPREAD_COVER = 0.9
_SHOWER_COVER = 0.3
_REGIME_HOURS = 6.0
_REGIME_CONTRAST = 2.0
_WIDESPREAD_PREFERENCE = 0.8

_MEAN_WIND_KM_PER_HOUR = (-4.0, 14.0)  # Along (y, x), so from the west-south-west.
_MEANDER_KM = 250.0
_MEANDER_HOURS = 36.0


class _Scale(NamedTuple):
    """One size of rain structure, its lifetime, and its fraction of the variance in each regime."""

    km: float
    hours: float
    widespread_variance: float
    shower_variance: float


_SCALES = (
    _Scale(km=60.0, hours=8.0, widespread_variance=0.55, shower_variance=0.15),
    _Scale(km=23.0, hours=4.0, widespread_variance=0.32, shower_variance=0.35),
    _Scale(km=9.0, hours=2.0, widespread_variance=0.11, shower_variance=0.38),
    _Scale(km=3.5, hours=1.0, widespread_variance=0.02, shower_variance=0.12),
)

# Depth is `mm * excess * exp(_SKEW * excess)`, for the excess over the threshold in deviations.
_WIDESPREAD_MM = 0.3
_SHOWER_MM = 2.3
_SKEW = 0.55

_NORTH_TO_SOUTH_INCREASE = 0.25  # As a share of the depth in the middle of the grid.

# The radar's systematic errors.
_GAIN_AT_SITE = 0.9
_LOSS_AT_CORNERS = 0.45  # The beam overshoots more of the rain the farther it goes.
_DISTORTION_EXPONENT = 0.88  # A wrong Z-R relation, which flattens heavy rain.

_SECTOR_AZIMUTH_DEGREES = 125.0
_SECTOR_WIDTH_DEGREES = 28.0
_SECTOR_TRANSMISSION = 1 / 3

# Standard deviations of the log error: of the whole map, of areas of some km, and of one cell.
_MAP_ERROR = 0.25
_MAP_ERROR_HOURS = 6.0
_LOCAL_ERROR = 0.5
_LOCAL_ERROR_KM = 8.0
_LOCAL_ERROR_HOURS = 1.5
_CELL_ERROR = 0.3

_MISS_CHANCE_IN_DRIZZLE = 0.3  # It falls linearly to zero at the depth below.
_ALWAYS_DETECTED_MM = 0.6
_FALSE_ECHO_THRESHOLD = 2.3  # In deviations of the local error, so about 1 % of dry cells.
_FALSE_ECHO_MM = 0.4  # Per deviation above that threshold.

_RADAR_DECIMALS = 2
_MISSING_MAP_CHANCE = 0.005

# The gauges.
_MAX_OFFSET_CELLS = 0.45  # Short of the edge, so there is no doubt which cell holds the gauge.
_MAX_POINT_ERROR = 0.2  # A point catches up to this share more or less than its cell's mean.
_GAUGE_DECIMALS = 1
_OUTAGE_HOURS = (5, 36)  # A lost connection, and a fault that needs a visit.
_OUTAGE_CHANCE = 0.015  # For each of the two.


@dataclass(frozen=True)
class Window:
    """Hourly steps and 1 km cells by their index in the whole archive, whose grid has `shape`.

    Noise is asked for by name, and has the same value at a step and cell in every window.
    """

    seed: int
    shape: tuple[int, int]
    steps: Indices
    rows: Indices
    columns: Indices

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The shape of a field on this window."""
        return self.steps.size, self.rows.size, self.columns.size

    def uniform(self, name: str) -> Field:
        """Draw independent values in [0, 1) on (time, y, x)."""
        return uniform_noise(noise_key(self.seed, name), self.steps, self.rows, self.columns)

    def smooth(
        self, name: str, *, km: float, hours: float, drift: NDArray[np.float64] | None = None
    ) -> Field:
        """Draw standard normal values on (time, y, x) whose correlation halves over these scales.

        `drift` is how far the pattern has been carried at each step, in km along (y, x).
        """
        if drift is None:
            drift = np.zeros((self.steps.size, 2))
        rows, columns = self.rows - drift[:, :1], self.columns - drift[:, 1:]
        return smooth_noise(noise_key(self.seed, name), self.steps / hours, rows / km, columns / km)


@dataclass(frozen=True)
class Weather:
    """The state of the weather, one entry per step."""

    cover: NDArray[np.float64]  # The expected wet share of the area; exactly 0 in a dry spell.
    showeriness: NDArray[np.float64]  # From 0 in widespread rain to 1 in showers.
    drift: NDArray[np.float64]  # How far the wind has carried the air, in km along (y, x).


def weather_at(seed: int, steps: Indices) -> Weather:
    """Give the weather at any steps, without going through those before."""
    regime = _smooth_series(seed, "regime", steps, hours=_REGIME_HOURS)
    showeriness = expit(_REGIME_CONTRAST * regime - _WIDESPREAD_PREFERENCE)
    full_cover = _WIDESPREAD_COVER + (_SHOWER_COVER - _WIDESPREAD_COVER) * showeriness
    return Weather(full_cover * _spell_strength(seed, steps), showeriness, _drift(seed, steps))


def true_rain(window: Window, weather: Weather) -> Field:
    """Give the depth in mm on (time, y, x), under the weather at the window's steps."""
    wet = weather.cover > 0
    showeriness = weather.showeriness[wet]
    field = _gaussian_field(
        replace(window, steps=window.steps[wet]), showeriness, weather.drift[wet]
    )
    threshold = _per_step(-ndtri(weather.cover[wet]))
    excess = np.maximum(field - threshold, 0)
    mm = _per_step(_WIDESPREAD_MM * (_SHOWER_MM / _WIDESPREAD_MM) ** showeriness)

    rain = np.zeros(window.sizes, np.float32)
    rain[wet] = mm * _climate(window) * excess * np.exp(_SKEW * excess)
    return rain


def radar_view(window: Window, rain: Field) -> Field:
    """Give the radar's estimate of `rain`, in mm on (time, y, x)."""
    local_noise = window.smooth("radar patches", km=_LOCAL_ERROR_KM, hours=_LOCAL_ERROR_HOURS)
    # Where the radar reads far too high, it also sees rain that does not reach the ground.
    echo = _FALSE_ECHO_MM * np.maximum(local_noise - _FALSE_ECHO_THRESHOLD, 0)
    wet = rain.any(axis=(1, 2))
    rain_echo = _rain_echo(replace(window, steps=window.steps[wet]), rain[wet], local_noise[wet])
    echo[wet] += rain_echo

    radar = np.round(_gain(window) * echo, _RADAR_DECIMALS)
    radar[_uniform_series(window.seed, "missing maps", window.steps) < _MISSING_MAP_CHANCE] = np.nan
    return radar


def blocked_sector(shape: tuple[int, int], rows: Indices, columns: Indices) -> NDArray[np.bool_]:
    """Mark the cells on (y, x) that lie behind the obstacle."""
    north, east = _from_site(shape, rows, columns)
    azimuth = np.degrees(np.arctan2(east, north))
    return np.abs(azimuth - _SECTOR_AZIMUTH_DEGREES) <= _SECTOR_WIDTH_DEGREES / 2


def place_gauges(seed: int, shape: tuple[int, int], count: int) -> NDArray[np.float64]:
    """Scatter gauges over different cells, and give their fractional (row, column)."""
    generator = np.random.default_rng(seed)
    cells = generator.choice(shape[0] * shape[1], count, replace=False)
    offsets = generator.uniform(-_MAX_OFFSET_CELLS, _MAX_OFFSET_CELLS, (count, 2))
    return np.column_stack(np.unravel_index(cells, shape)) + offsets


def gauge_records(
    seed: int, shape: tuple[int, int], steps: Indices, positions: NDArray[np.float64]
) -> Field:
    """Give the depth in mm on (time, station), from the true rain in the gauges' cells alone."""
    weather = weather_at(seed, steps)
    records = np.empty((steps.size, len(positions)), np.float32)
    for station, (row, column) in enumerate(np.rint(positions).astype(np.int64)):
        cell = Window(seed, shape, steps, np.array([row]), np.array([column]))
        catch = 1 + _MAX_POINT_ERROR * (2 * cell.uniform("gauge catch") - 1)
        record = np.round(catch * true_rain(cell, weather), _GAUGE_DECIMALS).ravel()
        records[:, station] = np.where(_out_of_order(seed, station, steps), np.nan, record)
    return records


def _uniform_series(seed: int, name: str, steps: Indices) -> Field:
    """Draw one independent value in [0, 1) per step."""
    origin = np.zeros(1, np.int64)
    return uniform_noise(noise_key(seed, name), steps, origin, origin).ravel()


def _smooth_series(seed: int, name: str, steps: Indices, *, hours: float) -> NDArray[np.float64]:
    """Draw one standard normal value per step, with a correlation that halves over `hours`."""
    origin = np.zeros((steps.size, 1))
    noise = smooth_noise(noise_key(seed, name), steps / hours, origin, origin)
    return noise.ravel().astype(np.float64)


def _spell_strength(seed: int, steps: Indices) -> NDArray[np.float64]:
    delay = _FRONT_JITTER_HOURS * _smooth_series(seed, "fronts", steps, hours=_FRONT_INTERVAL_HOURS)
    fronts = np.cos(2 * np.pi * (steps - delay) / _FRONT_INTERVAL_HOURS)
    unsettled = _UNSETTLED_WEIGHT * _smooth_series(seed, "unsettled", steps, hours=_UNSETTLED_HOURS)
    return np.clip(_SPELL_ONSET_RATE * (fronts + unsettled - _SPELL_THRESHOLD), 0, 1)


def _drift(seed: int, steps: Indices) -> NDArray[np.float64]:
    meander = [_smooth_series(seed, f"wind {axis}", steps, hours=_MEANDER_HOURS) for axis in "yx"]
    return np.outer(steps, _MEAN_WIND_KM_PER_HOUR) + _MEANDER_KM * np.column_stack(meander)


def _gaussian_field(
    window: Window, showeriness: NDArray[np.float64], drift: NDArray[np.float64]
) -> Field:
    field = np.zeros(window.sizes, np.float32)
    for scale in _SCALES:
        variance = (
            scale.widespread_variance * (1 - showeriness) + scale.shower_variance * showeriness
        )
        noise = window.smooth(f"rain {scale.km}", km=scale.km, hours=scale.hours, drift=drift)
        field += _per_step(np.sqrt(variance)) * noise
    return field


def _climate(window: Window) -> Field:
    southward = (window.rows[:, None] + 0.5) / window.shape[0] - 0.5
    return (1 + _NORTH_TO_SOUTH_INCREASE * southward).astype(np.float32)


def _per_step(series: NDArray[np.float64]) -> Field:
    return series.astype(np.float32)[:, None, None]


def _rain_echo(window: Window, rain: Field, local_noise: Field) -> Field:
    maps = _smooth_series(window.seed, "radar maps", window.steps, hours=_MAP_ERROR_HOURS)
    cells = (window.uniform("radar cells") - 0.5) * 12**0.5  # Scaled to unit variance.
    log_error = (
        _MAP_ERROR * maps.astype(np.float32)[:, None, None]
        + _LOCAL_ERROR * local_noise
        + _CELL_ERROR * cells
    )
    detected = window.uniform("misses") >= _MISS_CHANCE_IN_DRIZZLE * (
        1 - rain / _ALWAYS_DETECTED_MM
    )
    # Dry cells are raised to 1 first, because the vectorised power is many times slower at zero.
    dry = rain == 0
    return (detected & ~dry) * (rain + dry) ** _DISTORTION_EXPONENT * np.exp(log_error)


def _gain(window: Window) -> Field:
    north, east = _from_site(window.shape, window.rows, window.columns)
    # Range is relative to the corners, so that a grid of any size shows the whole bias.
    relative_range = np.hypot(north, east) / (np.hypot(*window.shape) / 2)
    gain = _GAIN_AT_SITE * (1 - _LOSS_AT_CORNERS * relative_range**2)
    gain[blocked_sector(window.shape, window.rows, window.columns)] *= _SECTOR_TRANSMISSION
    return gain.astype(np.float32)


def _from_site(
    shape: tuple[int, int], rows: Indices, columns: Indices
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """Give the km north and east of the radar, ready to broadcast to (y, x)."""
    return (shape[0] - 1) / 2 - rows[:, None], columns - (shape[1] - 1) / 2


def _out_of_order(seed: int, station: int, steps: Indices) -> NDArray[np.bool_]:
    out = np.zeros(steps.size, np.bool_)
    for hours in _OUTAGE_HOURS:
        periods = (steps + station) // hours  # Staggered, so gauges do not fail in step.
        out |= _uniform_series(seed, f"outage {station} {hours}", periods) < _OUTAGE_CHANCE
    return out
