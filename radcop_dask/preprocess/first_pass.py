"""The first pass over the radar: sums for every cell, and the series of the gauges' cells.

Each block is summarised, the blocks of one time chunk are joined, and the time chunks are merged.
All sums are integers, so the result does not depend on the blocks. The work goes to Dask in
batches, which a resumed fit does not repeat.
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
from radcop_dask.numerics.arrays import Floats, Integers, Numbers
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.preprocess.halos import Boxes, Halo, halos_of, map_aligned_blocks
from radcop_dask.preprocess.rechunking import Staging, intermediate_chunk_values
from radcop_dask.preprocess.run_lengths import Runs, encode
from radcop_dask.preprocess.spikes import Limits, blanked, find_spikes
from radcop_dask.preprocess.sums import VALID, accumulate_maps

_STAGE = "First pass over the radar"

# The columns of `counts`. A trace amount is above 0 and below the wet threshold.
TRACE, SPIKES, IMPOSSIBLE = range(3)

# A cell with more gaps than this has sampled other weather than its neighbours.
_LEAST_COVERAGE = 0.8
_PERIODS_PER_MERGE = 2


class FirstPass(NamedTuple):
    """What the first pass finds in a period of whole maps.

    `sums (3, y, x)` are those of `accumulate_maps`, without the spikes. `counts (time, 3)` are each
    map's trace amounts, spikes and impossible values. The rest is on `(time, gauge)`: the gauges'
    cells as measured, the same despiked, and the 3 x 3 means of the despiked radar.
    """

    sums: Integers
    counts: Integers
    measured: Floats
    despiked: Floats
    boxes: Floats

    @classmethod
    def allocate(cls, shape: tuple[int, ...], gauges: int) -> Self:
        """Allocate a whole cube's result. Concatenating its periods would take twice the memory."""
        sums, counts = np.zeros((3, *shape[1:]), np.int64), np.empty((shape[0], 3), np.int64)
        return cls(sums, counts, *(np.empty((shape[0], gauges), np.float32) for _ in range(3)))

    def insert(self, period: "FirstPass", first: int) -> int:
        """Add a period that begins at step `first`, and return the step after it."""
        self.sums[:] += period.sums
        for series, values in zip(self[1:], period[1:], strict=True):
            series[first : first + len(values)] = values
        return first + len(period.counts)

    def per_step(self, which: int) -> Floats:
        """Return a sum divided by each cell's count of valid steps; NaN where it has too few."""
        valid = self.sums[VALID]
        covered = valid >= max(_LEAST_COVERAGE * valid.max(), 1)
        return self.sums[which] / np.where(covered, valid, np.nan)


class _BlockSummary(NamedTuple):
    """What one block adds to a `FirstPass`. The series are those of the cells asked for.

    If the radar is staged, `runs` holds all cells' series, run-length encoded and without spikes.
    """

    sums: Integers
    counts: Integers
    measured: Floats
    despiked: Floats
    runs: Runs | None


def run_first_pass(
    radar: xr.DataArray,
    rows: Integers,
    columns: Integers,
    wet_threshold: float,
    *,
    qc: bool,
    staging: Staging | None = None,
) -> FirstPass:
    """Read the radar once, given the gauges' cells. `staging` also gets intermediate chunks."""
    boxes, limits = Boxes.around(rows, columns, radar.shape), Limits.of(radar) if qc else None
    summarise = partial(
        _summarise_block, wet_threshold=wet_threshold, limits=limits, is_staged=staging is not None
    )
    whole, done = FirstPass.allocate(radar.shape, len(rows)), 0
    for arrays in staging.resume() if staging else ():
        done = whole.insert(FirstPass(*arrays), done)
    rest = in_first_pass_blocks(radar.data[done:])

    def build(steps: slice) -> list[Delayed | Persisted]:
        first_pass, runs = _first_pass_lazily(rest[steps], boxes, summarise, with_halos=qc)
        if staging is None:
            return [first_pass]
        return [first_pass, *staging.stage(runs, rest[steps].chunks, done + steps.start)]

    for steps, (batch, *staged) in run_batches(_STAGE, plan_first_pass(rest), build):
        if staging:
            staging.record_batch(done + steps.start, staged, batch)
        whole.insert(batch, done + steps.start)
    return whole


def in_first_pass_blocks(cube: da.Array) -> da.Array:
    """Size the blocks for the workers. Short ones are merged, as their sums would outweigh them."""
    return merged_in_time(split_for_workers(cube)) if len(cube) else cube


def plan_first_pass(cube: da.Array) -> list[slice]:
    """Cut the steps into batches of whole intermediate chunks."""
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
    cube: da.Array, boxes: Boxes, summarise: Callable[..., _BlockSummary], *, with_halos: bool
) -> tuple[Delayed, Numbers]:
    """Return the `FirstPass` of one batch of steps, and each block's `Runs`."""
    owner, cells = _cells_by_block(boxes, cube)
    halos = halos_of(cube) if with_halos else None
    blocks = map_aligned_blocks(summarise, cube, halos, cells).to_delayed()
    shared = dask.delayed(boxes, traverse=False), dask.delayed(owner)
    # The encoded series get a task of their own, so the sums are freed before those are written.
    split = np.frompyfunc(lambda block: tuple(dask.delayed(_split_off_runs, nout=2)(block)), 1, 2)
    summaries, runs = split(blocks)
    periods = [dask.delayed(_join_blocks)(period.tolist(), *shared) for period in summaries]
    while len(periods) > 1:
        starts = range(0, len(periods), _PERIODS_PER_MERGE)
        periods = [dask.delayed(_merge)(periods[at : at + _PERIODS_PER_MERGE]) for at in starts]
    return periods[0], runs


def _cells_by_block(boxes: Boxes, cube: da.Array) -> tuple[Integers, da.Array]:
    """Return the block of each cell of the boxes, and those cells' indices within each block."""
    starts = [np.cumsum((0, *sizes[:-1])) for sizes in cube.chunks[1:]]
    down = np.searchsorted(starts[0], boxes.rows, "right") - 1
    across = np.searchsorted(starts[1], boxes.columns, "right") - 1
    rows, columns = boxes.rows - starts[0][down], boxes.columns - starts[1][across]
    cells = np.empty((1, *cube.numblocks[1:]), object)
    for _, row, column in np.ndindex(cells.shape):
        is_here = (down == row) & (across == column)
        cells[0, row, column] = rows[is_here], columns[is_here]
    return down * cube.numblocks[2] + across, da.from_array(cells, chunks=1, name=False)


def _summarise_block(
    block: Floats,
    halo: Halo | None,
    wanted: Numbers,
    *,
    wet_threshold: float,
    limits: Limits | None,
    is_staged: bool,
) -> _BlockSummary:
    """Sum a block, and pick the series of some cells. Without limits, nothing is a spike."""
    cells = wanted.item()
    measured = despiked = block[:, *cells]
    counts = np.zeros((len(block), 3), np.int64)
    if limits is not None and len((spikes := find_spikes(block, halo, limits)).median):
        np.add.at(counts, (spikes.at[0], np.where(spikes.is_impossible, IMPOSSIBLE, SPIKES)), 1)
        block = blanked(block, spikes)
        block[spikes.at] = spikes.median  # `blanked` made a copy, which may be changed.
        despiked = block[:, *cells]
        block[spikes.at] = np.nan
    lowest = lowest_wet(wet_threshold)
    sums, counts[:, TRACE] = accumulate_maps(block, lowest)
    runs = encode(block, lowest) if is_staged else None
    return _BlockSummary(_narrowed(sums), counts, measured, despiked, runs)


def _split_off_runs(summary: _BlockSummary) -> tuple[_BlockSummary, Runs | None]:
    return summary._replace(runs=None), summary.runs


def _join_blocks(
    summaries: Sequence[Sequence[_BlockSummary]], boxes: Boxes, owner: Integers
) -> FirstPass:
    """Join the rows of blocks of one period. `owner` numbers the block of each cell of `boxes`.

    Means are taken here, since one at a block's edge would need the spikes of the next block.
    """
    flat = list(itertools.chain.from_iterable(summaries))
    original_order = np.argsort(np.argsort(owner, kind="stable"))
    measured = np.concatenate([block.measured for block in flat], axis=1)[:, original_order]
    despiked = np.concatenate([block.despiked for block in flat], axis=1)[:, original_order]
    sums = (
        np.block([[each.sums for each in row] for row in summaries]) if flat[1:] else flat[0].sums
    )
    counts = np.sum([block.counts for block in flat], axis=0)
    centres = boxes.centres(measured), boxes.centres(despiked)
    return FirstPass(sums, counts, *centres, boxes.means(despiked))


def _merge(periods: Sequence[FirstPass]) -> FirstPass:
    """Combine consecutive periods."""
    sums, *series = zip(*periods, strict=True)
    total = sum(sums[1:], sums[0].astype(np.int64))
    return FirstPass(_narrowed(total), *map(np.concatenate, series))


def _narrowed(sums: Integers) -> Integers:
    """Use 32 bits where they suffice. On a large grid, the sums are as large as their block."""
    return sums.astype(np.int32) if sums.max() <= np.iinfo(np.int32).max else sums
