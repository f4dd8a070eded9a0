"""Dask chunks that are large enough to be worth a task, and small enough for a worker."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

CHUNK_VALUES = 32 * 2**20 // 4  # 32 MiB of float32


def merged_chunks(sizes: Mapping[Any, int], stored: Mapping[str, int]) -> dict[str, int]:
    """Grow the stored chunks of a cube by whole multiples: along time, then x, then y."""
    chunks = {dim: min(stored.get(dim, size), size) for dim, size in sizes.items()}
    for dim in ("time", "x", "y"):
        multiple = max(1, CHUNK_VALUES // math.prod(chunks.values()))
        chunks[dim] = min(chunks[dim] * multiple, sizes[dim])
    return chunks


def rechunk_time(values: da.Array, lengths: Sequence[int]) -> da.Array:
    """Set the chunks along time. Where that makes blocks far too large, split the next axis."""
    chunks = {0: tuple(lengths)}
    growth = max(lengths) / max(values.chunksize[0], _chunk_length(values))
    if growth <= 2 or values.ndim == 1:
        return values.rechunk(chunks)
    return values.rechunk({**chunks, 1: math.ceil(values.chunksize[1] / growth)})


def join_in_time(pieces: Sequence[da.Array]) -> da.Array:
    """Concatenate cubes, and merge the short chunks that this leaves."""
    if len(pieces) == 1:
        return pieces[0]
    values = da.concatenate(pieces)
    limit = _chunk_length(values)
    lengths = [0]
    for length in values.chunks[0]:
        if lengths[-1] and lengths[-1] + length > limit:
            lengths.append(0)
        lengths[-1] += length
    return values.rechunk({0: tuple(lengths)})


def fill_gaps(values: da.Array, positions: NDArray[np.int64]) -> da.Array:
    """Put the maps at their rising `positions` on a time axis, with missing maps between."""
    pieces, first = [], 0
    gap_chunks = (_chunk_length(values), *values.chunks[1:])
    for last in np.flatnonzero(np.diff(positions) > 1).tolist():
        shape = (int(positions[last + 1] - positions[last]) - 1, *values.shape[1:])
        pieces.append(values[first : last + 1])
        pieces.append(da.full(shape, np.nan, dtype=values.dtype, chunks=gap_chunks))
        first = last + 1
    return join_in_time([*pieces, values[first:]])


def _chunk_length(values: da.Array) -> int:
    return max(1, CHUNK_VALUES // int(math.prod(values.chunksize[1:])))
