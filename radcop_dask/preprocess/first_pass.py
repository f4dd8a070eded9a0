"""The first pass over the radar: sums for every cell, and the series of the gauges' cells.

`summarise_block` looks at a block, `join_blocks` makes a `FirstPass` of the blocks of a run of steps, and
`merge` adds runs up. All sums are whole numbers, so the result does not depend on the blocks.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from radcop_dask.engine.batches import MOST_BLOCKS, Persisted, plan_batches, run_batches
from radcop_dask.engine.chunks import merged_in_time, split_for_workers
from radcop_dask.numerics.arrays import Floats, Integers, Mask, Numbers
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.preprocess.halos import Boxes, Halo, halos_of, map_aligned_blocks
from radcop_dask.preprocess.rechunking import Staging, intermediate_chunk_values
from radcop_dask.preprocess.run_lengths import Runs, encode
from radcop_dask.preprocess.spikes import Limits, blanked, find_spikes
from radcop_dask.preprocess.sums import VALID, accumulate_maps

# JOINED: The one pass over the radar before the maps: sums for every cell, and the gauges' series.

# The columns of `counts`.
FAINT, SPIKES, IMPOSSIBLE = range(3)

# A cell with more gaps than this has seen other weather than its neighbours.
_LEAST_COVERAGE = 0.8


class BlockSummary(NamedTuple):
    """What one block adds to a `FirstPass`. The series are those of the cells asked for.

    `runs` are all cells' series without their spikes, where the radar is staged.
    """

    sums: Integers
    counts: Integers
    measured: Floats
    despiked: Floats
    runs: Runs | None


class FirstPass(NamedTuple):
    """What a run of whole maps holds.

    `sums (3, y, x)` are those of `accumulate_maps`, without the spikes. `counts (time, 3)` are each
    map's faint values, spikes and impossible values. The rest is on `(time, gauge)`: the gauges'
    cells as measured, the same with spikes mended, and the 3 x 3 means of the mended radar.
    """

    sums: Integers
    counts: Integers
    measured: Floats
    despiked: Floats
    boxes: Floats

    @classmethod
    def blank(cls, shape: tuple[int, ...], gauges: int) -> Self:
        """Make room for a cube's, since joining its runs in the end would hold all twice."""
        sums, counts = np.zeros((3, *shape[1:]), np.int64), np.empty((shape[0], 3), np.int64)
        return cls(sums, counts, *(np.empty((shape[0], gauges), np.float32) for _ in range(3)))

    def take(self, run: "FirstPass", first: int) -> int:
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


def summarise_block(
    block: Floats,
    halo: Halo | None,
    cells: tuple[Integers, Integers],
    wet_threshold: float,
    limits: Limits | None,
    is_staged: bool = False,
) -> BlockSummary:
    """Survey a block and pick some of its rows and columns. Without limits, nothing is a spike."""
    measured = despiked = block[:, *cells]
    counts = np.zeros((len(block), 3), np.int64)
    if limits is not None and len((spikes := find_spikes(block, halo, limits)).median):
        np.add.at(counts, (spikes.at[0], np.where(spikes.is_impossible, IMPOSSIBLE, SPIKES)), 1)
        block = blanked(block, spikes)
        block[spikes.at] = spikes.median  # That is a copy, which serves both purposes in turn.
        despiked = block[:, *cells]
        block[spikes.at] = np.nan
    lowest = lowest_wet(wet_threshold)
    sums, counts[:, FAINT] = accumulate_maps(block, lowest)
    runs = encode(block, lowest) if is_staged else None
    return BlockSummary(_narrowed(sums), counts, measured, despiked, runs)


def join_blocks(
    tiles: Sequence[Sequence[BlockSummary]], boxes: Boxes, owner: Integers
) -> FirstPass:
    """Join rows of tiles. `owner` is the number of the tile that holds each cell of `boxes`.

    Means are taken here, since one at a block's edge would need the spikes of the next block.
    """
    flat = list(itertools.chain.from_iterable(tiles))
    back = np.argsort(np.argsort(owner, kind="stable"))
    measured = np.concatenate([tile.measured for tile in flat], axis=1)[:, back]
    despiked = np.concatenate([tile.despiked for tile in flat], axis=1)[:, back]
    sums = np.block([[tile.sums for tile in row] for row in tiles]) if flat[1:] else flat[0].sums
    counts = np.sum([tile.counts for tile in flat], axis=0)
    centres = boxes.centres(measured), boxes.centres(despiked)
    return FirstPass(sums, counts, *centres, boxes.means(despiked))


def merge(runs: Sequence[FirstPass]) -> FirstPass:
    """Add up the surveys of runs of steps that follow each other."""
    sums, *series = zip(*runs, strict=True)
    total = sum(sums[1:], sums[0].astype(np.int64))
    return FirstPass(_narrowed(total), *map(np.concatenate, series))


def _narrowed(sums: Integers) -> Integers:
    """Halve what waits on a worker to be merged. On a large grid, sums rival their block."""
    return sums.astype(np.int32) if sums.max() <= np.iinfo(np.int32).max else sums


# JOINED: The survey of a whole cube on Dask, in batches that a resumed fit does not repeat.

_RUNS_PER_MERGE = 2


def run_first_pass(
    radar: xr.DataArray,
    rows: Integers,
    columns: Integers,
    wet_threshold: float,
    *,
    qc: bool,
    staging: Staging | None = None,
) -> FirstPass:
    """Read the radar once, given the gauges' cells, and stage it on the way if asked to."""
    boxes, limits = Boxes.around(rows, columns, radar.shape), Limits.of(radar) if qc else None
    look = partial(_summarise, wet_threshold, limits, staging is not None)
    whole, done = FirstPass.blank(radar.shape, len(rows)), 0
    for arrays in staging.earlier() if staging else ():
        done = whole.take(FirstPass(*arrays), done)
    rest = in_first_pass_blocks(radar.data[done:])

    def build(steps: slice) -> list[Delayed | Persisted]:
        found, runs = _first_pass_lazily(rest[steps], boxes, look, with_halos=qc)
        if staging is None:
            return [found]
        return [found, *staging.stage(runs, rest[steps].chunks, done + steps.start)]

    for steps, (batch, *staged) in run_batches("Surveying the radar", plan_first_pass(rest), build):
        if staging:
            staging.keep(done + steps.start, staged, batch)
        whole.take(batch, done + steps.start)
    return whole


def in_first_pass_blocks(cube: da.Array) -> da.Array:
    """Size the blocks for the workers. Short ones would be smaller than their own sums."""
    return merged_in_time(split_for_workers(cube)) if len(cube) else cube


def plan_first_pass(cube: da.Array) -> list[slice]:
    """Cut the steps into batches of whole slabs."""
    across, ends = math.prod(cube.numblocks[1:]), np.cumsum([0, *cube.chunks[0]]).tolist()
    if not len(cube):
        return []
    together = max(
        1, min(intermediate_chunk_values() // int(math.prod(cube.chunksize)), MOST_BLOCKS // across)
    )
    borders = [*ends[:-1:together], ends[-1]]
    batches = plan_batches(range(len(borders) - 1), together * across)
    return [slice(borders[batch.start], borders[batch.stop]) for batch in batches]


def _first_pass_lazily(
    cube: da.Array, boxes: Boxes, look: Callable[..., BlockSummary], *, with_halos: bool
) -> tuple[Delayed, Numbers]:
    """Return the `FirstPass` of one batch of steps, and each block's `Runs`."""
    owner, cells = _by_tile(boxes, cube)
    tiles = map_aligned_blocks(
        look, cube, halos_of(cube) if with_halos else None, cells
    ).to_delayed()
    shared = dask.delayed(boxes, traverse=False), dask.delayed(owner)
    # Taken apart at once, since the runs wait for their slab and the larger sums need not.
    parts = np.frompyfunc(lambda tile: tuple(dask.delayed(_apart, nout=2)(tile)), 1, 2)(tiles)
    surveys = [dask.delayed(join_blocks)(run.tolist(), *shared) for run in parts[0]]
    while len(surveys) > 1:
        starts = range(0, len(surveys), _RUNS_PER_MERGE)
        surveys = [dask.delayed(merge)(surveys[at : at + _RUNS_PER_MERGE]) for at in starts]
    return surveys[0], parts[1]


def _apart(tile: BlockSummary) -> tuple[BlockSummary, Runs | None]:
    return tile._replace(runs=None), tile.runs


def _by_tile(boxes: Boxes, cube: da.Array) -> tuple[Integers, da.Array]:
    """Return the tile of each cell of the boxes, and each tile's cells in its own terms."""
    starts = [np.cumsum((0, *sizes[:-1])) for sizes in cube.chunks[1:]]
    down = np.searchsorted(starts[0], boxes.rows, "right") - 1
    across = np.searchsorted(starts[1], boxes.columns, "right") - 1
    rows, columns = boxes.rows - starts[0][down], boxes.columns - starts[1][across]
    cells = np.empty((1, *cube.numblocks[1:]), object)
    for _, row, column in np.ndindex(cells.shape):
        is_here = (down == row) & (across == column)
        cells[0, row, column] = rows[is_here], columns[is_here]
    return down * cube.numblocks[2] + across, da.from_array(cells, chunks=1, name=False)


def _summarise(
    wet_threshold: float,
    limits: Limits | None,
    is_staged: bool,
    block: Floats,
    halo: Halo | None,
    cells: Numbers,
) -> BlockSummary:
    return summarise_block(block, halo, cells.item(), wet_threshold, limits, is_staged)
