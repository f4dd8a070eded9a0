"""The ring of cells around each block of a cube. Blocks exchange edges, and are not copied."""

from collections.abc import Callable
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from radcop_dask.stats.arrays import Floats, Integers

_Objects = NDArray[np.object_]


class Rim(NamedTuple):
    """Four lines on `(time, cell)`, NaN beyond the grid. The first two include the corners."""

    above: Floats
    below: Floats
    left: Floats
    right: Floats


def framed(block: Floats, rim: Rim | None, steps: Integers) -> Floats:
    """Return some maps of a block inside their rim, or inside missing values."""
    maps = np.pad(block[steps], ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    if rim is not None:
        maps[:, 0], maps[:, -1], maps[:, 1:-1, 0], maps[:, 1:-1, -1] = (side[steps] for side in rim)
    return maps


def rims_of(cube: da.Array) -> da.Array | None:
    """Return an array with a `Rim` in place of each block, or None if blocks hold whole maps."""
    if cube.numblocks[1:] == (1, 1):
        return None
    meta = np.empty((0, 0, 0), object)
    edges = cube.map_blocks(_edges, chunks=(1, 1, 1), meta=meta)
    depth = {axis: int(cube.numblocks[axis] > 1) for axis in (1, 2)}
    around = da.overlap.overlap(edges, depth, boundary="none", allow_rechunk=False)
    return around.map_blocks(_rim, meta=meta)


def map_beside(function: Callable[..., Any], cube: da.Array, *others: da.Array | None) -> da.Array:
    """Call a function on each block and what stands in its place in the other arrays."""
    indexed = [part for other in others for part in (other, None if other is None else "tyx")]
    return da.blockwise(function, "tyx", cube, "tyx", *indexed, align_arrays=False, meta=cube._meta)


def _edges(block: Floats) -> _Objects:
    edges = np.empty((1, 1, 1), object)
    lines = block[:, 0], block[:, -1], block[:, :, 0], block[:, :, -1]
    edges[0, 0, 0] = Rim(*(line.copy() for line in lines))
    return edges


def _rim(around: _Objects, block_id: tuple[int, int, int]) -> Rim:
    """Join the facing edges of up to eight blocks."""
    row, column = min(block_id[1], 1), min(block_id[2], 1)
    edges = {(r - row, c - column): found for (r, c), found in np.ndenumerate(around[0])}
    missing = Rim(*(np.full_like(line, np.nan) for line in edges[0, 0]))

    def across(down: int, side: str) -> Floats:
        left, middle, right = (getattr(edges.get((down, c), missing), side) for c in (-1, 0, 1))
        return np.concatenate([left[:, -1:], middle, right[:, :1]], axis=1)

    left, right = edges.get((0, -1), missing).right, edges.get((0, 1), missing).left
    return Rim(across(-1, "below"), across(1, "above"), left, right)
