"""Where the synthetic gauges stand, and what they record of the true rain."""

import numpy as np
from numpy.typing import NDArray

from radcop_dask.stats.noise import Indices
from radcop_dask.synthetic.rain import true_rain
from radcop_dask.synthetic.weather import weather_at
from radcop_dask.synthetic.window import Field, Window, uniform_series

MAX_OFFSET_CELLS = 0.45  # Short of the edge, so there is no doubt which cell holds the gauge.
MAX_POINT_ERROR = 0.2  # A point catches up to this share more or less than its cell's mean.
DECIMALS = 1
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
        record = np.round(catch * true_rain(cell, weather), DECIMALS).ravel()
        records[:, station] = np.where(_out_of_order(seed, station, steps), np.nan, record)
    return records


def _out_of_order(seed: int, station: int, steps: Indices) -> NDArray[np.bool_]:
    out = np.zeros(steps.size, np.bool_)
    for hours in OUTAGE_HOURS:
        periods = (steps + station) // hours  # Staggered, so gauges do not fail in step.
        out |= uniform_series(seed, f"outage {station} {hours}", periods) < OUTAGE_CHANCE
    return out
