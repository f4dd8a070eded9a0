"""The ring of cells around each block of a cube, and the 3 x 3 box around each gauge.

Blocks exchange only their edges, and are not copied.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.preprocess.sums import box_mean

_Objects = NDArray[np.object_]


class Halo(NamedTuple):
    """Four lines on `(time, cell)`, NaN beyond the grid. The first two include the corners."""

    above: Floats
    below: Floats
    left: Floats
    right: Floats


def with_halo(block: Floats, halo: Halo | None, steps: Integers) -> Floats:
    """Return some maps of a block padded with their halo, or else with missing values."""
    maps = np.pad(block[steps], ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    if halo is not None:
        maps[:, 0], maps[:, -1], maps[:, 1:-1, 0], maps[:, 1:-1, -1] = (
            side[steps] for side in halo
        )
    return maps


def halos_of(cube: da.Array) -> da.Array | None:
    """Return an array with a `Halo` in place of each block, or None if blocks hold whole maps."""
    if cube.numblocks[1:] == (1, 1):
        return None
    meta = np.empty((0, 0, 0), object)
    edges = cube.map_blocks(_edges, chunks=(1, 1, 1), meta=meta)
    depth = {axis: int(cube.numblocks[axis] > 1) for axis in (1, 2)}
    around = da.overlap.overlap(edges, depth, boundary="none", allow_rechunk=False)
    return around.map_blocks(_halo, meta=meta)


def map_aligned_blocks(
    function: Callable[..., Any], cube: da.Array, *others: da.Array | None
) -> da.Array:
    """Call a function on each block, and on the blocks of the same index in the other arrays."""
    indexed = [item for other in others for item in (other, None if other is None else "tyx")]
    return da.blockwise(function, "tyx", cube, "tyx", *indexed, align_arrays=False, meta=cube._meta)


def map_with_halo(function: Callable[..., Floats], depth: int, *cubes: da.Array) -> da.Array:
    """Call a function on blocks that are widened by so many cells, and trim its results."""
    first = cubes[0]
    # Dask refuses a halo that is wider than the grid.
    joined = {axis: -1 for axis in (1, 2) if first.shape[axis] <= 2 * depth}
    cubes = tuple(cube.rechunk(first.chunks).rechunk(joined) for cube in cubes)
    halo = {axis: depth * (blocks > 1) for axis, blocks in enumerate(cubes[0].numblocks) if axis}
    result = da.map_overlap(function, *cubes, depth=halo, boundary="none", meta=first._meta)
    return result.rechunk(first.chunks)


def box_means_of(cube: da.Array) -> da.Array:
    """Return the 3 x 3 means of a cube, lazily."""
    return map_with_halo(box_mean, 1, cube)


def _edges(block: Floats) -> _Objects:
    edges = np.empty((1, 1, 1), object)
    lines = block[:, 0], block[:, -1], block[:, :, 0], block[:, :, -1]
    edges[0, 0, 0] = Halo(*(line.copy() for line in lines))
    return edges


def _halo(around: _Objects, block_id: tuple[int, int, int]) -> Halo:
    """Join the facing edges of up to eight blocks."""
    row, column = min(block_id[1], 1), min(block_id[2], 1)
    edges = {(r - row, c - column): lines for (r, c), lines in np.ndenumerate(around[0])}
    missing = Halo(*(np.full_like(line, np.nan) for line in edges[0, 0]))

    def across(down: int, side: str) -> Floats:
        left, middle, right = (getattr(edges.get((down, c), missing), side) for c in (-1, 0, 1))
        return np.concatenate([left[:, -1:], middle, right[:, :1]], axis=1)

    left, right = edges.get((0, -1), missing).right, edges.get((0, 1), missing).left
    return Halo(across(-1, "below"), across(1, "above"), left, right)


class Boxes(NamedTuple):
    """The rows and columns of nine cells a gauge. A cell beyond the grid repeats the edge."""

    rows: Integers
    columns: Integers
    is_inside: Mask

    @classmethod
    def around(cls, rows: Integers, columns: Integers, shape: tuple[int, ...]) -> Self:
        """Return the boxes centred on some cells of a cube."""
        offsets = np.arange(-1, 2)
        down, across = np.broadcast_arrays(
            rows[:, None, None] + offsets[:, None], columns[:, None, None] + offsets
        )
        row, column = np.clip(down, 0, shape[1] - 1), np.clip(across, 0, shape[2] - 1)
        return cls(row.ravel(), column.ravel(), ((row == down) & (column == across)).ravel())

    def centres(self, picked: Floats) -> Floats:
        """Return the gauges' own cells, from the values of all on `(time, cell)`."""
        return np.ascontiguousarray(picked[:, 4::9])

    def means(self, picked: Floats) -> Floats:
        """Return the 3 x 3 means, exactly as `box_mean` gives them on the whole map."""
        maps = np.where(self.is_inside, picked, np.nan).reshape(-1, 3, 3)
        return self.centres(box_mean(maps).reshape(picked.shape))


def cells_and_boxes(cube: da.Array, rows: Integers, columns: Integers) -> tuple[da.Array, da.Array]:
    """Return some cells of a cube and their 3 x 3 means, lazily, as `(time, cell)`."""
    boxes = Boxes.around(rows, columns, cube.shape)
    picked = cube.vindex[:, boxes.rows, boxes.columns].T.rechunk((cube.chunks[0], -1))
    both = picked.map_blocks(
        partial(_centres_and_means, boxes),
        new_axis=0,
        chunks=(2, cube.chunks[0], len(rows)),
        meta=np.empty((0, 0, 0), np.float32),
    )
    return both[0], both[1]


def _centres_and_means(boxes: Boxes, picked: Floats) -> Floats:
    return np.stack([boxes.centres(picked), boxes.means(picked)])
