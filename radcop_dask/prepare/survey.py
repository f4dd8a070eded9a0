"""The one pass over the radar before the maps: sums for every cell, and the gauges' series.

`survey_block` looks at a block, `join_tiles` makes a `Survey` of the blocks of a run of steps, and
`merge` adds runs up. All sums are whole numbers, so the result does not depend on the blocks.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from radcop_dask.engine.progress import Stage, compute
from radcop_dask.engine.writer import batches_along
from radcop_dask.prepare.limits import Limits
from radcop_dask.prepare.patches import Patches
from radcop_dask.prepare.rims import Rim, map_beside, rims_of
from radcop_dask.prepare.spikes import blanked, find_spikes
from radcop_dask.stats.arrays import Floats, Integers, Mask
from radcop_dask.stats.tally import VALID, tally_maps
from radcop_dask.stats.wet import lowest_wet

# The columns of `counts`.
FAINT, SPIKES, IMPOSSIBLE = range(3)

_RUNS_PER_MERGE = 4
# A cell with more gaps than this has seen other weather than its neighbours.
_LEAST_COVERAGE = 0.8


class Tile(NamedTuple):
    """What one block adds to a `Survey`. The series are those of the cells asked for."""

    sums: Integers
    counts: Integers
    measured: Floats
    mended: Floats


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
    sums, counts[:, FAINT] = tally_maps(block, lowest_wet(wet_threshold))
    return Tile(sums, counts, measured, mended)


def join_tiles(tiles: Sequence[Sequence[Tile]], patches: Patches, owner: Integers) -> Survey:
    """Join rows of tiles. `owner` is the number of the tile that holds each cell of `patches`.

    Means are taken here, since one at a block's edge would need the spikes of the next block.
    """
    flat = list(itertools.chain.from_iterable(tiles))
    back = np.argsort(np.argsort(owner, kind="stable"))
    measured = np.concatenate([tile.measured for tile in flat], axis=1)[:, back]
    mended = np.concatenate([tile.mended for tile in flat], axis=1)[:, back]
    sums = np.block([[tile.sums for tile in row] for row in tiles]) if flat[1:] else flat[0].sums
    counts = np.sum([tile.counts for tile in flat], axis=0)
    centres = patches.centres(measured), patches.centres(mended)
    return Survey(sums, counts, *centres, patches.means(mended))


def merge(runs: Sequence[Survey]) -> Survey:
    """Add up the surveys of runs of steps that follow each other."""
    sums, *series = zip(*runs, strict=True)
    return Survey(sum(sums[1:], sums[0]), *map(np.concatenate, series))


def survey(
    radar: xr.DataArray, rows: Integers, columns: Integers, wet_threshold: float, *, qc: bool
) -> Survey:
    """Read the radar once, in batches, given the gauges' cells."""
    patches, limits = Patches.around(rows, columns, radar.shape), Limits.of(radar) if qc else None
    regions = batches_along(radar.to_dataset(name="radar"), "time")
    batches: list[Survey] = []
    sums = np.zeros((3, *radar.shape[1:]), np.int64)
    for index, region in enumerate(regions):
        lazy = survey_lazily(radar.isel(region).data, patches, wet_threshold, limits)
        (batch,) = compute(Stage("Surveying the radar", index, len(regions)), lazy)
        sums += batch.sums
        batches.append(batch._replace(sums=0))  # One set of maps is kept, not one a batch.
    return merge(batches)._replace(sums=sums)


def survey_lazily(
    cube: da.Array, patches: Patches, wet_threshold: float, limits: Limits | None
) -> Delayed:
    """Return the `Survey` of one batch of steps."""
    owner, cells = _by_tile(patches, cube)
    look = partial(_survey_tile, wet_threshold=wet_threshold, limits=limits)
    tiles = map_beside(look, cube, rims_of(cube) if limits else None, cells).to_delayed()
    shared = dask.delayed(patches, traverse=False), dask.delayed(owner)
    runs = [dask.delayed(join_tiles)(run.tolist(), *shared) for run in tiles]
    while len(runs) > 1:
        starts = range(0, len(runs), _RUNS_PER_MERGE)
        runs = [dask.delayed(merge)(runs[start : start + _RUNS_PER_MERGE]) for start in starts]
    return runs[0]


def _by_tile(patches: Patches, cube: da.Array) -> tuple[Integers, da.Array]:
    """Return the tile of each cell of the patches, and each tile's cells in its own terms."""
    starts = [np.cumsum((0, *sizes[:-1])) for sizes in cube.chunks[1:]]
    down = np.searchsorted(starts[0], patches.rows, "right") - 1
    across = np.searchsorted(starts[1], patches.columns, "right") - 1
    rows, columns = patches.rows - starts[0][down], patches.columns - starts[1][across]
    cells = np.empty((1, *cube.numblocks[1:]), object)
    for _, row, column in np.ndindex(cells.shape):
        is_here = (down == row) & (across == column)
        cells[0, row, column] = rows[is_here], columns[is_here]
    return down * cube.numblocks[2] + across, da.from_array(cells, chunks=1, name=False)


def _survey_tile(
    block: Floats, rim: Rim | None, cells: np.ndarray, wet_threshold: float, limits: Limits | None
) -> Tile:
    return survey_block(block, rim, cells.item(), wet_threshold, limits)
