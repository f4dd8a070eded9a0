"""The 3 x 3 cells around each gauge."""

from functools import partial
from typing import NamedTuple, Self

import dask.array as da
import numpy as np

from radcop_dask.stats.arrays import Floats, Integers, Mask
from radcop_dask.stats.box_mean import box_mean


class Boxes(NamedTuple):
    """Nine rows and columns a gauge, end to end. One beyond the grid repeats the edge."""

    rows: Integers
    columns: Integers
    is_inside: Mask

    @classmethod
    def around(cls, rows: Integers, columns: Integers, shape: tuple[int, ...]) -> Self:
        """Surround some cells of a cube."""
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
