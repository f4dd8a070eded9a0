"""How much each cell sees over a whole record: the mean root of its radar rain.

A cell behind a mountain sees less than the gauges' cells around it at every step. That is no sign
of less rain, and the link needs to tell the two apart.
"""

import numpy as np
import xarray as xr

from radcop_dask.engine.progress import Stage, compute
from radcop_dask.engine.writer import batches_along
from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.box_mean import box_mean
from radcop_dask.stats.conditional.surroundings import RAIN, Candidates, Network
from radcop_dask.stats.wet import root_sums

# A cell with more gaps than this has seen other weather than its neighbours.
_LEAST_COVERAGE = 0.8
_CHANCE, _FEWEST_WET_STEPS = 1.5, 15
_MOST_RATIO = 100.0


def measure_sight(radar: xr.DataArray) -> xr.DataArray:
    """Return the map, with NaN where a cell has too few values."""
    sums = np.zeros((2, *radar.shape[1:]))
    parts = batches_along(radar.to_dataset(), "time")
    for index, region in enumerate(parts):
        cube = radar.isel(region).data
        by_block = cube.map_blocks(
            _root_sums, new_axis=0, chunks=(2, 1, *cube.chunks[1:]), meta=np.empty((0,) * 4)
        )
        sums += compute(Stage("Summing the radar", index, len(parts)), by_block.sum(axis=1))[0]
    total, count = sums
    covered = count >= max(_LEAST_COVERAGE * count.max(), 1)
    sight = (total / np.where(covered, count, np.nan)).astype(np.float32)
    attrs = {"long_name": "mean square root of the radar's rain in mm", "units": "1"}
    coords = {name: radar[name].variable for name in ("y", "x", "spatial_ref")}
    return xr.DataArray(sight, coords, ("y", "x"), attrs=attrs)


def sight_at(sight: xr.DataArray, y: Floats, x: Floats) -> Floats:
    """Return what the cells with these centres see, and what their 3 x 3 means see: `(cell, 2)`."""
    both = np.stack([sight.values, np.sqrt(box_mean(sight.values[None] ** 2)[0])], axis=-1)
    return both[sight.indexes["y"].get_indexer(y), sight.indexes["x"].get_indexer(x)]


def sight_of_gauges(sight: Floats, network: Network, candidates: Candidates) -> Floats:
    """Krige what the gauges' cells see, given as `sight_at` returns it, to other places."""
    values = np.zeros((1, len(sight), 4), np.float32)
    values[0, :, RAIN] = sight[:, 0]
    return network.krige(values, candidates)[0, :, RAIN]


def shortfall(own: Floats, of_gauges: Floats, tolerance: float) -> Floats:
    """Return how many times more the gauges see than cells and their means, beyond chance."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.clip(of_gauges[:, None] / own, 1 / _MOST_RATIO, _MOST_RATIO)
    ratio[np.isnan(ratio) | (of_gauges == 0)[:, None]] = 1
    # Nothing of a ratio within the tolerance is kept, and nearly all of one far beyond it.
    kept = 1 - tolerance**2 / np.maximum(np.log(ratio) ** 2, tolerance**2)
    return (ratio**kept).astype(np.float32)


def sight_tolerance(wet_steps: float) -> float:
    """Return the log ratio of sights that a record of this length shows by chance."""
    return _CHANCE / wet_steps**0.5 if wet_steps >= _FEWEST_WET_STEPS else _MOST_RATIO


def _root_sums(block: Floats) -> Floats:
    return root_sums(np.ascontiguousarray(block))[:, None]
