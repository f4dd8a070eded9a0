"""Weighted sums of a block of maps over the areas that touch it."""

from typing import NamedTuple

import numpy as np

from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import kernel


class Weights(NamedTuple):
    """For each overlap of an area and a cell, in the areas' order: its share of the whole area."""

    areas: Integers
    rows: Integers
    columns: Integers
    shares: Floats


class TileWeights(NamedTuple):
    """The same within one tile. `areas[i]` has the flat `cells[offsets[i]:offsets[i + 1]]`."""

    areas: Integers
    offsets: Integers
    cells: Integers
    shares: Floats


def by_tile(
    weights: Weights, heights: tuple[int, ...], widths: tuple[int, ...]
) -> dict[tuple[int, int], TileWeights]:
    """Share the weights out among the tiles of a grid. A tile without any is left out."""
    tops, lefts = np.cumsum([0, *heights]), np.cumsum([0, *widths])
    tiles = np.repeat(np.arange(len(heights)) * len(widths), heights)[weights.rows]
    tiles += np.repeat(np.arange(len(widths)), widths)[weights.columns]
    order = np.argsort(tiles, kind="stable")
    found = {}
    for own in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1):
        row, column = divmod(int(tiles[own[0]]), len(widths))
        areas, firsts = np.unique(weights.areas[own], return_index=True)
        cells = (weights.rows[own] - tops[row]) * widths[column] + weights.columns[own]
        cells = (cells - lefts[column]).astype(np.uint32)
        offsets = np.append(firsts, len(own)).astype(np.uint64)
        found[row, column] = TileWeights(areas, offsets, cells, weights.shares[own])
    return found


def sum_block(block: Floats, tile: TileWeights) -> tuple[Integers, Floats]:
    """Return the tile's areas, and for each its weighted rain and the share that has a value.

    The block is `(time, member, y, x)`, and the sums are `(2, time, member, area)`.
    """
    maps = np.ascontiguousarray(block, np.float32).reshape(-1, block.shape[2] * block.shape[3])
    sums = np.empty((2, len(maps), len(tile.areas)))
    _sum_maps(maps, tile.offsets, tile.cells, tile.shares, sums)
    return tile.areas, sums.reshape(2, *block.shape[:2], -1)


@kernel
def _sum_maps(
    maps: Floats, offsets: Integers, cells: Integers, shares: Floats, sums: Floats
) -> None:
    for index in range(len(maps)):
        values = maps[index]
        for area in range(len(offsets) - 1):
            rain = covered = 0.0
            for entry in range(offsets[area], offsets[area + 1]):
                value = values[cells[entry]]
                is_missing = np.isnan(value)
                rain += 0.0 if is_missing else shares[entry] * value
                covered += 0.0 if is_missing else shares[entry]
            sums[0, index, area], sums[1, index, area] = rain, covered
