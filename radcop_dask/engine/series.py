"""From a cube stored map by map to tiles that hold whole time series.

A plain rechunk holds the whole cube in memory before the first tile is complete. Here the pieces
wait packed: two bits for each value, plus those values that are neither zero nor missing.
"""

from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray


class _Packed(NamedTuple):
    shape: tuple[int, ...]
    is_stored: NDArray[np.uint8]
    is_missing: NDArray[np.uint8]
    values: NDArray[Any]


def gather_series(cube: da.Array, tile: tuple[int, int], *, hold: bool = False) -> da.Array:
    """Return a `(time, y, x)` cube of floats in chunks of all steps by one tile.

    With `hold`, the packed pieces are computed now and kept for as long as the result lives.
    """
    pieces = cube.rechunk({1: tile[0], 2: tile[1]}, method="tasks")
    if pieces.numblocks[0] == 1:
        return pieces
    packed = pieces.map_blocks(_pack, meta=pieces._meta)
    return da.blockwise(
        _unpack,
        "syx",
        packed.persist() if hold else packed,
        "tyx",
        new_axes={"s": cube.shape[0]},
        concatenate=False,
        meta=pieces._meta,
    )


def _pack(block: NDArray[Any]) -> _Packed:
    missing = np.isnan(block)
    stored = (block != 0) ^ missing
    return _Packed(block.shape, np.packbits(stored), np.packbits(missing), block[stored])


def _unpack(pieces: list[_Packed]) -> NDArray[Any]:
    steps = sum(piece.shape[0] for piece in pieces)
    tile = np.zeros((steps, *pieces[0].shape[1:]), pieces[0].values.dtype)
    start = 0
    for piece in pieces:
        part = tile[start : start + piece.shape[0]].reshape(-1)
        part[np.unpackbits(piece.is_stored, count=part.size).view(bool)] = piece.values
        part[np.unpackbits(piece.is_missing, count=part.size).view(bool)] = np.nan
        start += piece.shape[0]
    return tile
