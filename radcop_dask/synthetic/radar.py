"""What a radar in the middle of the grid makes of the true rain."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from radcop_dask.stats.noise import Indices
from radcop_dask.synthetic.window import Field, Window, smooth_series, uniform_series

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

DECIMALS = 2
MISSING_MAP_CHANCE = 0.005


def radar_view(window: Window, rain: Field) -> Field:
    """Give the radar's estimate of `rain`, in mm on (time, y, x)."""
    patches = window.smooth("radar patches", km=PATCH_KM, hours=PATCH_HOURS)
    # Where the radar reads far too high, it also sees rain that does not reach the ground.
    echo = FALSE_ECHO_MM * np.maximum(patches - FALSE_ECHO_THRESHOLD, 0)
    wet = rain.any(axis=(1, 2))
    rain_echo = _rain_echo(replace(window, steps=window.steps[wet]), rain[wet], patches[wet])
    echo[wet] += rain_echo

    radar = np.round(_gain(window) * echo, DECIMALS)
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
