"""Cutting grids and cubes into pieces of bounded size."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

Region = dict[str, slice]


def tile_shape(shape: tuple[int, ...], most_cells: int) -> tuple[int, int]:
    """Return a near-square tile of at most `most_cells` that divides the grid evenly."""
    most_cells = max(most_cells, 1)
    rows = _even_part(shape[0], max(math.isqrt(most_cells), most_cells // shape[1]))
    return rows, _even_part(shape[1], most_cells // rows)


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


def _even_part(length: int, longest: int) -> int:
    return math.ceil(length / math.ceil(length / longest))
