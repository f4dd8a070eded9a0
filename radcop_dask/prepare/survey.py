"""The one pass over the radar before the maps: sums for every cell, and the gauges' series.

`survey_block` looks at a block, `join_tiles` makes a `Survey` of the blocks of a run of steps, and
`merge` adds runs up. All sums are whole numbers, so the result does not depend on the blocks.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from radcop_dask.prepare.boxes import Boxes
from radcop_dask.prepare.limits import Limits
from radcop_dask.prepare.rims import Rim
from radcop_dask.prepare.spikes import blanked, find_spikes
from radcop_dask.stats.arrays import Floats, Integers, Mask
from radcop_dask.stats.runs import Runs, encode
from radcop_dask.stats.tally import VALID, tally_maps
from radcop_dask.stats.wet import lowest_wet

# The columns of `counts`.
FAINT, SPIKES, IMPOSSIBLE = range(3)

# A cell with more gaps than this has seen other weather than its neighbours.
_LEAST_COVERAGE = 0.8


class Tile(NamedTuple):
    """What one block adds to a `Survey`. The series are those of the cells asked for.

    `runs` are all cells' series without their spikes, where the radar is staged.
    """

    sums: Integers
    counts: Integers
    measured: Floats
    mended: Floats
    runs: Runs | None


class Survey(NamedTuple):
    """What a run of whole maps holds.

    `sums (3, y, x)` are those of `tally_maps`, without the spikes. `counts (time, 3)` are each
    map's faint values, spikes and impossible values. The rest is on `(time, gauge)`: the gauges'
    cells as measured, the same with spikes mended, and the 3 x 3 means of the mended radar.
    """

    sums: Integers
    counts: Integers
    measured: Floats
    mended: Floats
    boxes: Floats

    @classmethod
    def blank(cls, shape: tuple[int, ...], gauges: int) -> Self:
        """Make room for a cube's, since joining its runs in the end would hold all twice."""
        sums, counts = np.zeros((3, *shape[1:]), np.int64), np.empty((shape[0], 3), np.int64)
        return cls(sums, counts, *(np.empty((shape[0], gauges), np.float32) for _ in range(3)))

    def take(self, run: "Survey", first: int) -> int:
        """Add a run that begins at step `first`, and return the step after it."""
        self.sums[:] += run.sums
        for series, part in zip(self[1:], run[1:], strict=True):
            series[first : first + len(part)] = part
        return first + len(run.counts)

    def per_step(self, which: int) -> Floats:
        """Return one of the sums over the number of values; NaN where a cell has too few."""
        valid = self.sums[VALID]
        covered = valid >= max(_LEAST_COVERAGE * valid.max(), 1)
        return self.sums[which] / np.where(covered, valid, np.nan)

    def at_stations(self, stations: Mask) -> Self:
        """Keep some gauges."""
        return type(self)(self.sums, self.counts, *(side[:, stations] for side in self[2:]))


def survey_block(
    block: Floats,
    rim: Rim | None,
    cells: tuple[Integers, Integers],
    wet_threshold: float,
    limits: Limits | None,
    is_staged: bool = False,
) -> Tile:
    """Survey a block and pick some of its rows and columns. Without limits, nothing is a spike."""
    measured = mended = block[:, *cells]
    counts = np.zeros((len(block), 3), np.int64)
    if limits is not None and len((spikes := find_spikes(block, rim, limits)).median):
        np.add.at(counts, (spikes.at[0], np.where(spikes.is_impossible, IMPOSSIBLE, SPIKES)), 1)
        block = blanked(block, spikes)
        block[spikes.at] = spikes.median  # That is a copy, which serves both purposes in turn.
        mended = block[:, *cells]
        block[spikes.at] = np.nan
    lowest = lowest_wet(wet_threshold)
    sums, counts[:, FAINT] = tally_maps(block, lowest)
    runs = encode(block, lowest) if is_staged else None
    return Tile(_narrowed(sums), counts, measured, mended, runs)


def join_tiles(tiles: Sequence[Sequence[Tile]], boxes: Boxes, owner: Integers) -> Survey:
    """Join rows of tiles. `owner` is the number of the tile that holds each cell of `boxes`.

    Means are taken here, since one at a block's edge would need the spikes of the next block.
    """
    flat = list(itertools.chain.from_iterable(tiles))
    back = np.argsort(np.argsort(owner, kind="stable"))
    measured = np.concatenate([tile.measured for tile in flat], axis=1)[:, back]
    mended = np.concatenate([tile.mended for tile in flat], axis=1)[:, back]
    sums = np.block([[tile.sums for tile in row] for row in tiles]) if flat[1:] else flat[0].sums
    counts = np.sum([tile.counts for tile in flat], axis=0)
    centres = boxes.centres(measured), boxes.centres(mended)
    return Survey(sums, counts, *centres, boxes.means(mended))


def merge(runs: Sequence[Survey]) -> Survey:
    """Add up the surveys of runs of steps that follow each other."""
    sums, *series = zip(*runs, strict=True)
    total = sum(sums[1:], sums[0].astype(np.int64))
    return Survey(_narrowed(total), *map(np.concatenate, series))


def _narrowed(sums: Integers) -> Integers:
    """Halve what waits on a worker to be merged. On a large grid, sums rival their block."""
    return sums.astype(np.int32) if sums.max() <= np.iinfo(np.int32).max else sums
