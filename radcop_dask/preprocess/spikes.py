"""Radar values that are no rain: single cells far above their neighbours, and impossible ones.

The limits that decide this are shared with the quality control of the gauges.
"""

from functools import partial
from typing import NamedTuple, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.io.steps import step_of
from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.preprocess.halos import Halo, halos_of, map_aligned_blocks, with_halo

_AROUND = [(row, column) for row in range(3) for column in range(3) if (row, column) != (1, 1)]
# As many as a corner of the grid has. With fewer, nothing tells a spike from a storm.
_LEAST_NEIGHBOURS = 3
# If a neighbour is above the limit too, a cell up to this many times higher is a storm's core.
_CORE_FACTOR = 3


class Limits(NamedTuple):
    """The amounts that quality control goes by, in mm per step of so many hours.

    Heavy rain does not last, so each limit grows more slowly than the step.
    """

    hours: float

    @classmethod
    def of(cls, data: xr.DataArray) -> Self:
        """Return the limits for the step of radar or gauges."""
        return cls(step_of(data) / pd.Timedelta(hours=1))

    @property
    def impossible(self) -> float:
        """Just above the world records, from 38 mm in a minute to 4,936 mm in four days."""
        return 425 * self.hours**0.55

    @property
    def spike(self) -> float:
        """By how much a radar cell may exceed the largest of its neighbours."""
        return 25 * self.hours**0.5

    @property
    def high(self) -> float:
        """The gauge value above which something else must have seen rain too."""
        return 10 * max(self.hours, 1) ** 0.65

    @property
    def clear(self) -> float:
        """Rain that no working gauge nearby should miss for long."""
        return 0.5 * self.hours**0.5


class Spikes(NamedTuple):
    """The spikes of a block: their steps, rows and columns, and their neighbours' medians."""

    at: tuple[Integers, Integers, Integers]
    median: Floats
    is_impossible: Mask


def without_spikes(radar: xr.DataArray) -> xr.DataArray:
    """Return the radar with NaN at its spikes, lazily."""
    return radar.copy(data=map_aligned_blocks(blanked, radar.data, spikes_of(radar)))


def spikes_of(radar: xr.DataArray) -> da.Array:
    """Return a lazy array with `Spikes` in place of each block."""
    return map_aligned_blocks(
        partial(find_spikes, limits=Limits.of(radar)), radar.data, halos_of(radar.data)
    )


def find_spikes(block: Floats, halo: Halo | None, limits: Limits) -> Spikes:
    """Search a block. Only maps with a value above the limit cost more than their maximum."""
    steps = np.flatnonzero(np.fmax.reduce(block, axis=(1, 2)) > limits.spike)
    maps = with_halo(block, halo, steps)
    inner = maps[:, 1:-1, 1:-1]
    step, row, column = np.unravel_index(np.flatnonzero(inner > limits.spike), inner.shape)
    values = inner[step, row, column]
    around = np.stack([maps[step, row + down, column + across] for down, across in _AROUND])
    around[around > limits.impossible] = np.nan
    counts = np.isfinite(around).sum(axis=0)
    largest = np.fmax.reduce(around)
    allowed = np.where(largest > limits.spike, _CORE_FACTOR * largest, largest + limits.spike)
    stands_out = (values > allowed) & (counts >= _LEAST_NEIGHBOURS)
    is_impossible = values > limits.impossible
    spikes = np.flatnonzero(stands_out | is_impossible)
    # Missing values sort last, and are all there is to pick where no neighbour has a value.
    middle = np.stack([(counts[spikes] - 1) // 2, counts[spikes] // 2])
    median = np.take_along_axis(np.sort(around[:, spikes], axis=0), middle, axis=0).mean(axis=0)
    return Spikes((steps[step[spikes]], row[spikes], column[spikes]), median, is_impossible[spikes])


def blanked(block: Floats, spikes: Spikes) -> Floats:
    """Return the block with NaN at its spikes."""
    return _replaced(block, spikes, np.nan)


def despiked_block(block: Floats, spikes: Spikes) -> Floats:
    """Return the block with the neighbours' median at its spikes."""
    return _replaced(block, spikes, spikes.median)


def _replaced(block: Floats, spikes: Spikes, values: Floats | float) -> Floats:
    if len(spikes.median):
        block = block.copy()
        block[spikes.at] = values
    return block
