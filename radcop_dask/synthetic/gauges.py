"""Where the synthetic gauges stand, and what they record of the true rain."""

import numpy as np
from numpy.typing import NDArray

from radcop_dask.stats.noise import Indices
from radcop_dask.synthetic.rain import true_rain
from radcop_dask.synthetic.weather import weather_at
from radcop_dask.synthetic.window import Field, Window, smooth_series

MAX_OFFSET_CELLS = 0.45  # Short of the edge, so there is no doubt which cell holds the gauge.
MAX_POINT_ERROR = 0.2  # A point catches up to this share more or less than its cell's mean.
DECIMALS = 1
OUTAGE_HOURS = 16.0
OUTAGE_THRESHOLD = 1.88  # A standard normal value exceeds it 3 % of the time.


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
        outage = smooth_series(seed, f"outage {station}", steps, hours=OUTAGE_HOURS)
        records[:, station] = np.where(outage > OUTAGE_THRESHOLD, np.nan, record)
    return records
