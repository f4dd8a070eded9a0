"""The true rain, and what the synthetic radar and gauges make of it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyproj import Transformer
from scipy.special import expit, ndtri

from radcop_dask.numerics.random import Indices, noise_key, smooth_noise, uniform_noise

# JOINED: The true rain: wet and dry spells, and a drifting Gaussian field above a threshold.

# JOINED: A part of the synthetic archive, and the noise that belongs to it.

Field = NDArray[np.float32]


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


def uniform_series(seed: int, name: str, steps: Indices) -> Field:
    """Draw one independent value in [0, 1) per step."""
    origin = np.zeros(1, np.int64)
    return uniform_noise(noise_key(seed, name), steps, origin, origin).ravel()


def smooth_series(seed: int, name: str, steps: Indices, *, hours: float) -> NDArray[np.float64]:
    """Draw one standard normal value per step, with a correlation that halves over `hours`."""
    origin = np.zeros((steps.size, 1))
    noise = smooth_noise(noise_key(seed, name), steps / hours, origin, origin)
    return noise.ravel().astype(np.float64)


# JOINED: What the whole grid shares at each hour: wet and dry spells, the kind of rain, and the wind.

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


# JOINED: The true rain: the part of a drifting Gaussian field that exceeds a threshold, made skewed.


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


# JOINED: Where the synthetic radar and gauges stand, and what they make of the true rain.

# JOINED: Where the synthetic grid lies on the Earth: 1 km cells centred on southern Bavaria.

CRS = "EPSG:3035"
CELL_METRES = 1000.0
CENTRE_X = 4_397_000.0
CENTRE_Y = 2_744_000.0
MAX_SIDE = 5000  # Cells. A larger grid would leave Europe, which the projection is made for.


def cell_centres(
    shape: tuple[int, int], rows: ArrayLike, columns: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Give y and x in metres. Rows and columns may be fractions."""
    y = CENTRE_Y - CELL_METRES * (np.asarray(rows) - (shape[0] - 1) / 2)
    x = CENTRE_X + CELL_METRES * (np.asarray(columns) - (shape[1] - 1) / 2)
    return y, x


def lon_lat(
    shape: tuple[int, int], rows: ArrayLike, columns: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Give the longitude and latitude of points on the grid."""
    y, x = cell_centres(shape, rows, columns)
    # Lists, because pyproj takes an array of one element for a scalar.
    transformer = Transformer.from_crs(CRS, "EPSG:4326", always_xy=True)
    lon, lat = transformer.transform(x.tolist(), y.tolist())
    return np.array(lon), np.array(lat)


# JOINED: What a radar in the middle of the grid makes of the true rain.

GAIN_AT_SITE = 0.9
LOSS_AT_CORNERS = 0.45  # The beam overshoots more of the rain the farther it goes.
DISTORTION_EXPONENT = 0.88  # A wrong Z-R relation, which flattens heavy rain.

SECTOR_AZIMUTH_DEGREES = 125.0
SECTOR_WIDTH_DEGREES = 28.0
SECTOR_TRANSMISSION = 1 / 3

# Deviations of the logarithm of the error: of the whole map, in patches, and of the single cell.
MAP_ERROR = 0.25
MAP_ERROR_HOURS = 6.0
PATCH_ERROR = 0.5
PATCH_KM = 8.0
PATCH_HOURS = 1.5
CELL_ERROR = 0.3

MISS_CHANCE_IN_DRIZZLE = 0.3  # It falls linearly to zero at the depth below.
ALWAYS_SEEN_MM = 0.6
FALSE_ECHO_THRESHOLD = 2.3  # In deviations of the patch error, so about 1 % of dry cells.
FALSE_ECHO_MM = 0.4  # Per deviation above that threshold.

RADAR_DECIMALS = 2
MISSING_MAP_CHANCE = 0.005


def radar_view(window: Window, rain: Field) -> Field:
    """Give the radar's estimate of `rain`, in mm on (time, y, x)."""
    patches = window.smooth("radar patches", km=PATCH_KM, hours=PATCH_HOURS)
    # Where the radar reads far too high, it also sees rain that does not reach the ground.
    echo = FALSE_ECHO_MM * np.maximum(patches - FALSE_ECHO_THRESHOLD, 0)
    wet = rain.any(axis=(1, 2))
    rain_echo = _rain_echo(replace(window, steps=window.steps[wet]), rain[wet], patches[wet])
    echo[wet] += rain_echo

    radar = np.round(_gain(window) * echo, RADAR_DECIMALS)
    radar[uniform_series(window.seed, "missing maps", window.steps) < MISSING_MAP_CHANCE] = np.nan
    return radar


def blocked_sector(shape: tuple[int, int], rows: Indices, columns: Indices) -> NDArray[np.bool_]:
    """Mark the cells on (y, x) that lie behind the obstacle."""
    north, east = _from_site(shape, rows, columns)
    azimuth = np.degrees(np.arctan2(east, north))
    return np.abs(azimuth - SECTOR_AZIMUTH_DEGREES) <= SECTOR_WIDTH_DEGREES / 2


def _rain_echo(window: Window, rain: Field, patches: Field) -> Field:
    maps = smooth_series(window.seed, "radar maps", window.steps, hours=MAP_ERROR_HOURS)
    cells = (window.uniform("radar cells") - 0.5) * 12**0.5  # Scaled to unit variance.
    log_error = (
        MAP_ERROR * maps.astype(np.float32)[:, None, None]
        + PATCH_ERROR * patches
        + CELL_ERROR * cells
    )
    seen = window.uniform("misses") >= MISS_CHANCE_IN_DRIZZLE * (1 - rain / ALWAYS_SEEN_MM)
    # Dry cells are raised to 1 first, because the vectorised power is many times slower at zero.
    dry = rain == 0
    return (seen & ~dry) * (rain + dry) ** DISTORTION_EXPONENT * np.exp(log_error)


def _gain(window: Window) -> Field:
    north, east = _from_site(window.shape, window.rows, window.columns)
    # Range is relative to the corners, so that a grid of any size shows the whole bias.
    relative_range = np.hypot(north, east) / (np.hypot(*window.shape) / 2)
    gain = GAIN_AT_SITE * (1 - LOSS_AT_CORNERS * relative_range**2)
    gain[blocked_sector(window.shape, window.rows, window.columns)] *= SECTOR_TRANSMISSION
    return gain.astype(np.float32)


def _from_site(
    shape: tuple[int, int], rows: Indices, columns: Indices
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """Give the km north and east of the radar, ready to broadcast to (y, x)."""
    return (shape[0] - 1) / 2 - rows[:, None], columns - (shape[1] - 1) / 2


# JOINED: Where the synthetic gauges stand, and what they record of the true rain.

MAX_OFFSET_CELLS = 0.45  # Short of the edge, so there is no doubt which cell holds the gauge.
MAX_POINT_ERROR = 0.2  # A point catches up to this share more or less than its cell's mean.
GAUGE_DECIMALS = 1
OUTAGE_HOURS = (5, 36)  # A lost connection, and a fault that needs a visit.
OUTAGE_CHANCE = 0.015  # For each of the two.


def place_gauges(seed: int, shape: tuple[int, int], count: int) -> NDArray[np.float64]:
    """Scatter gauges over different cells, and give their fractional (row, column)."""
    generator = np.random.default_rng(seed)
    cells = generator.choice(shape[0] * shape[1], count, replace=False)
    offsets = generator.uniform(-MAX_OFFSET_CELLS, MAX_OFFSET_CELLS, (count, 2))
    return np.column_stack(np.unravel_index(cells, shape)) + offsets


def gauge_records(
    seed: int, shape: tuple[int, int], steps: Indices, positions: NDArray[np.float64]
) -> Field:
    """Give the depth in mm on (time, station), from the true rain in the gauges' cells alone."""
    weather = weather_at(seed, steps)
    records = np.empty((steps.size, len(positions)), np.float32)
    for station, (row, column) in enumerate(np.rint(positions).astype(np.int64)):
        cell = Window(seed, shape, steps, np.array([row]), np.array([column]))
        catch = 1 + MAX_POINT_ERROR * (2 * cell.uniform("gauge catch") - 1)
        record = np.round(catch * true_rain(cell, weather), GAUGE_DECIMALS).ravel()
        records[:, station] = np.where(_out_of_order(seed, station, steps), np.nan, record)
    return records


def _out_of_order(seed: int, station: int, steps: Indices) -> NDArray[np.bool_]:
    out = np.zeros(steps.size, np.bool_)
    for hours in OUTAGE_HOURS:
        periods = (steps + station) // hours  # Staggered, so gauges do not fail in step.
        out |= uniform_series(seed, f"outage {station} {hours}", periods) < OUTAGE_CHANCE
    return out
