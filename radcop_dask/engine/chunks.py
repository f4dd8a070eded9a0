"""Tiles and Dask chunks that are large enough to be worth a task, and small enough to hold."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from radcop_dask.engine.budget import block_values

Region = dict[str, slice]

# A block that exceeds the target size by less than this factor is not worth splitting.
_SLACK = 1.5


def tile_shape(shape: tuple[int, ...], most_cells: int) -> tuple[int, int]:
    """Return a near-square tile of at most `most_cells` that divides the grid evenly."""
    most_cells = max(most_cells, 1)
    rows = _even_length(shape[0], max(math.isqrt(most_cells), most_cells // shape[1]))
    return rows, _even_length(shape[1], most_cells // rows)


def regions(sizes: Mapping[str, int], steps: Mapping[str, int]) -> list[Region]:
    """Cover the dimensions named in `steps` with regions of at most those lengths."""
    cuts = [
        [slice(start, min(start + step, sizes[dim])) for start in range(0, sizes[dim], step)]
        for dim, step in steps.items()
    ]
    return [dict(zip(steps, slices, strict=True)) for slices in itertools.product(*cuts)]


def as_slice(indices: NDArray[np.intp]) -> slice | NDArray[np.intp]:
    """Turn consecutive indices into a slice, which Dask takes without shuffling chunks."""
    is_one_run = bool((np.diff(indices) == 1).all())
    return slice(int(indices[0]), int(indices[-1]) + 1) if is_one_run else indices


def merged_chunks(sizes: Mapping[Any, int], stored: Mapping[str, int]) -> dict[str, int]:
    """Grow the stored chunks of a cube by whole multiples: along x, then y, then time."""
    chunks = {dim: min(stored.get(dim, size), size) for dim, size in sizes.items()}
    for dim in ("x", "y", "time"):
        multiple = max(1, block_values() // math.prod(chunks.values()))
        chunks[dim] = min(chunks[dim] * multiple, sizes[dim])
    return chunks


def split_for_workers(values: da.Array, per_step: int = 0) -> da.Array:
    """Split the blocks of a cube that are too large: along time, and a single map along y.

    `per_step` is how many further values a task holds for each step of its block.
    """
    steps, rows, columns = map(int, values.chunksize)
    most = _SLACK * block_values()
    if steps * max(rows * columns, per_step) <= most:
        return values
    longest = max(1, block_values() // max(rows * columns, per_step))
    highest = rows if rows * columns <= most else max(1, block_values() // columns)
    lengths = (_split(values.chunks[0], longest), _split(values.chunks[1], highest))
    return values.rechunk((*lengths, values.chunks[2]), method="tasks")


def rechunk_time(values: da.Array, lengths: Sequence[int]) -> da.Array:
    """Set the chunks along time. Where that makes blocks far too large, split the next axis."""
    chunks = {0: tuple(lengths)}
    growth = max(lengths) / max(values.chunksize[0], _chunk_length(values))
    if growth <= 2 or values.ndim == 1:
        return values.rechunk(chunks)
    return values.rechunk({**chunks, 1: math.ceil(values.chunksize[1] / growth)})


def merged_in_time(values: da.Array) -> da.Array:
    """Merge chunks along time for as long as they make no more than a block."""
    limit = _chunk_length(values)
    lengths = [0]
    for length in values.chunks[0]:
        if lengths[-1] and lengths[-1] + length > limit:
            lengths.append(0)
        lengths[-1] += length
    return values.rechunk({0: tuple(lengths)}, method="tasks")


def join_in_time(cubes: Sequence[da.Array]) -> da.Array:
    """Concatenate cubes, and merge the short chunks that this leaves."""
    if len(cubes) == 1:
        return cubes[0]
    return merged_in_time(da.concatenate(cubes))


def with_missing_maps(values: da.Array, positions: NDArray[np.int64]) -> da.Array:
    """Put the maps at their rising `positions` on a time axis, with missing maps between."""
    cubes, first = [], 0
    gap_chunks = (_chunk_length(values), *values.chunks[1:])
    for last in np.flatnonzero(np.diff(positions) > 1).tolist():
        shape = (int(positions[last + 1] - positions[last]) - 1, *values.shape[1:])
        cubes.append(values[first : last + 1])
        cubes.append(da.full(shape, np.nan, dtype=values.dtype, chunks=gap_chunks))
        first = last + 1
    return join_in_time([*cubes, values[first:]])


def _even_length(length: int, longest: int) -> int:
    return math.ceil(length / math.ceil(length / longest))


def _split(lengths: Sequence[int], longest: int) -> tuple[int, ...]:
    splits = (np.array_split(np.empty(length), math.ceil(length / longest)) for length in lengths)
    return tuple(len(chunk) for split in splits for chunk in split)


def _chunk_length(values: da.Array) -> int:
    return max(1, block_values() // int(math.prod(values.chunksize[1:])))
