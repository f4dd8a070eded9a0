"""The survey of a whole cube on Dask, in batches that a resumed fit does not repeat."""

import math
from collections.abc import Callable
from functools import partial

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from radcop_dask.engine.batches import MOST_BLOCKS, Held, plan_batches, run_batches
from radcop_dask.io.chunks import merged_in_time, split_for_workers
from radcop_dask.prepare.boxes import Boxes
from radcop_dask.prepare.limits import Limits
from radcop_dask.prepare.rims import Rim, map_beside, rims_of
from radcop_dask.prepare.staging import Staging, slab_values
from radcop_dask.prepare.survey import Survey, Tile, join_tiles, merge, survey_block
from radcop_dask.stats.arrays import Floats, Integers, Numbers
from radcop_dask.stats.runs import Runs

_RUNS_PER_MERGE = 2


def survey(
    radar: xr.DataArray,
    rows: Integers,
    columns: Integers,
    wet_threshold: float,
    *,
    qc: bool,
    staging: Staging | None = None,
) -> Survey:
    """Read the radar once, given the gauges' cells, and stage it on the way if asked to."""
    boxes, limits = Boxes.around(rows, columns, radar.shape), Limits.of(radar) if qc else None
    look = partial(_survey_tile, wet_threshold, limits, staging is not None)
    whole, done = Survey.blank(radar.shape, len(rows)), 0
    for arrays in staging.earlier() if staging else ():
        done = whole.take(Survey(*arrays), done)
    rest = in_survey_blocks(radar.data[done:])

    def build(steps: slice) -> list[Delayed | Held]:
        found, runs = _survey_lazily(rest[steps], boxes, look, with_rims=qc)
        if staging is None:
            return [found]
        return [found, *staging.stage(runs, rest[steps].chunks, done + steps.start)]

    for steps, (batch, *staged) in run_batches("Surveying the radar", plan_survey(rest), build):
        if staging:
            staging.keep(done + steps.start, staged, batch)
        whole.take(batch, done + steps.start)
    return whole


def in_survey_blocks(cube: da.Array) -> da.Array:
    """Size the blocks for the workers. Short ones would be smaller than their own sums."""
    return merged_in_time(split_for_workers(cube)) if len(cube) else cube


def plan_survey(cube: da.Array) -> list[slice]:
    """Cut the steps into batches of whole slabs."""
    across, ends = math.prod(cube.numblocks[1:]), np.cumsum([0, *cube.chunks[0]]).tolist()
    if not len(cube):
        return []
    together = max(1, min(slab_values() // int(math.prod(cube.chunksize)), MOST_BLOCKS // across))
    borders = [*ends[:-1:together], ends[-1]]
    batches = plan_batches(range(len(borders) - 1), together * across)
    return [slice(borders[batch.start], borders[batch.stop]) for batch in batches]


def _survey_lazily(
    cube: da.Array, boxes: Boxes, look: Callable[..., Tile], *, with_rims: bool
) -> tuple[Delayed, Numbers]:
    """Return the `Survey` of one batch of steps, and each block's `Runs`."""
    owner, cells = _by_tile(boxes, cube)
    tiles = map_beside(look, cube, rims_of(cube) if with_rims else None, cells).to_delayed()
    shared = dask.delayed(boxes, traverse=False), dask.delayed(owner)
    # Taken apart at once, since the runs wait for their slab and the larger sums need not.
    parts = np.frompyfunc(lambda tile: tuple(dask.delayed(_apart, nout=2)(tile)), 1, 2)(tiles)
    surveys = [dask.delayed(join_tiles)(run.tolist(), *shared) for run in parts[0]]
    while len(surveys) > 1:
        starts = range(0, len(surveys), _RUNS_PER_MERGE)
        surveys = [dask.delayed(merge)(surveys[at : at + _RUNS_PER_MERGE]) for at in starts]
    return surveys[0], parts[1]


def _apart(tile: Tile) -> tuple[Tile, Runs | None]:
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


def _survey_tile(
    wet_threshold: float,
    limits: Limits | None,
    is_staged: bool,
    block: Floats,
    rim: Rim | None,
    cells: Numbers,
) -> Tile:
    return survey_block(block, rim, cells.item(), wet_threshold, limits, is_staged)
