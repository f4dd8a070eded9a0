"""Counts of fine rain by the depth of its coarse cell: all that the distributions are fitted from.

The joint histogram of the two scales is sheared: it counts the fine depth over the coarse one. The
width of a row then does not blur the narrow ridge on which the pairs lie.
"""

from typing import NamedTuple, Self

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.downscaling.cells import as_cells, coarsen

_ROWS_PER_OCTAVE = 4
_OCTAVES = (-20, 12)  # Of the coarse depth in mm.
_ROWS = _ROWS_PER_OCTAVE * (_OCTAVES[1] - _OCTAVES[0])
# Columns are even in asinh(_ZOOM * log ratio): 0.3 % wide at a ratio of 1, 6 % at one of 10.
_COLUMNS = 384
_ZOOM = 8
_WIDEST = 5.1

LOG_RATIO_EDGES = np.sinh(np.linspace(-_WIDEST, _WIDEST, _COLUMNS + 1)) / _ZOOM


class Tally(NamedTuple):
    """Sums over wet coarse cells, in rows of like depth. Those of separate blocks add up."""

    cells: Integers
    depth: Floats
    log_depth: Floats
    ratios: Integers  # (row, column): wet fine cells by their depth over the coarse one
    wet_squares: Integers  # For each of `sides(factor)`, how many squares hold rain.

    @classmethod
    def of(cls, fine: Floats, factor: int) -> Self:
        """Count maps `(..., y, x)` that the factor divides. Incomplete cells are left out."""
        coarse = coarsen(fine, factor)
        depths, values = coarse[coarse > 0], as_cells(fine, factor)[coarse > 0]
        rows = np.floor((np.log2(depths) - _OCTAVES[0]) * _ROWS_PER_OCTAVE)
        rows = np.clip(rows, 0, _ROWS - 1).astype(np.intp)
        is_wet = values > 0
        cell = np.repeat(np.arange(len(depths)), is_wet.sum(axis=(1, 2)))
        warped = np.arcsinh(_ZOOM * np.log(values[is_wet] / depths[cell]))
        columns = np.clip((warped / _WIDEST + 1) * (_COLUMNS / 2), 0, _COLUMNS - 1).astype(np.intp)
        ratios = np.bincount(rows[cell] * _COLUMNS + columns, minlength=_ROWS * _COLUMNS)
        return cls(
            np.bincount(rows, minlength=_ROWS),
            # With few digits in the terms, their sums are exact in any order.
            np.bincount(rows, depths.astype(np.float32), _ROWS).astype(np.float64),
            np.bincount(rows, np.rint(np.log(depths) * 2**20), _ROWS) / 2**20,
            ratios.reshape(_ROWS, _COLUMNS),
            np.array([np.count_nonzero(coarsen(values, side)) for side in sides(factor)]),
        )

    def merged(self, other: Self) -> Self:
        """Return the tally of both samples."""
        return type(self)(*map(np.add, self, other))


def sides(factor: int) -> list[int]:
    """Return the sides of the squares that tile a coarse cell, from one fine cell to all."""
    return [side for side in range(1, factor + 1) if factor % side == 0]
