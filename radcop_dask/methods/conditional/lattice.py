"""The lattice that gauges are kriged to: every few cells of the model's grid, wherever a block is.

Kriged fields vary over the distance between gauges, so cells can be interpolated between nodes.
"""

from typing import NamedTuple

import numpy as np

from radcop_dask.methods.conditional.sight import Sight, shortfall, sight_of_gauges
from radcop_dask.prepare.geometry import cell_points, crs_of
from radcop_dask.stats.arrays import Floats, Integers, Mask
from radcop_dask.stats.conditional.surroundings import Candidates, Network

_NODES_PER_SPACING = 6
_CELLS_PER_PART = 2**16


class Part(NamedTuple):
    """A run of cells: their four nodes with shares, their shortfall, the nodes' gauges.

    `blind` lists the blind ones.
    """

    corners: Integers
    shares: Floats
    shortfall: Floats
    candidates: Candidates
    blind: Integers


class Lattice:
    """Hangs any cells of the model's grid between the nodes around them."""

    def __init__(
        self,
        sight: Sight,
        fitted: Network,
        gauge_cells: tuple[Floats, Floats],
        tolerance: float,
    ) -> None:
        """Take the model's map of sight, its gauges, and the centres `y` and `x` of their cells."""
        self._sight, self._fitted, self._tolerance = sight, fitted, tolerance
        self._gauges_sight = sight.at(*gauge_cells)
        self._crs, self._y, self._x = (
            crs_of(sight.roots),
            np.sort(sight.roots["y"].values),
            np.sort(sight.roots["x"].values),
        )
        middle = [axis[(len(axis) - 1) // 2 :][:2] for axis in (self._x, self._y)]
        points = cell_points(self._crs, *np.meshgrid(*middle))
        cell_km = float(np.linalg.norm(points[-1] - points[0])) / np.sqrt(2)
        self._stride = max(1, int(fitted.spacing / _NODES_PER_SPACING / cell_km))

    def hang(self, y: Floats, x: Floats, network: Network) -> list[Part]:
        """Hang the cells with these centres, which are the grid's own, among the present gauges."""
        sight, blind = self._sight.at(y, x), self._sight.is_blind(y, x)
        starts = range(0, len(y), _CELLS_PER_PART)
        runs = (slice(start, start + _CELLS_PER_PART) for start in starts)
        return [self._part(y[run], x[run], sight[run], blind[run], network) for run in runs]

    def _part(self, y: Floats, x: Floats, sight: Floats, blind: Mask, network: Network) -> Part:
        rows, columns, width = self._between(self._y, y), self._between(self._x, x), len(self._x)
        keys = np.stack([row * width + column for row, _ in rows for column, _ in columns], 1)
        shares = np.stack([down * across for _, down in rows for _, across in columns], 1)
        nodes, corners = np.unique(keys, return_inverse=True)
        corners = corners.reshape(keys.shape).astype(np.uint32)
        row, column = np.divmod(nodes, width)
        places = cell_points(self._crs, self._x[column], self._y[row])
        candidates = network.candidates(places)
        is_as_fitted = np.array_equal(network.points, self._fitted.points)
        as_fitted = candidates if is_as_fitted else self._fitted.candidates(places)
        at_nodes = sight_of_gauges(self._gauges_sight, self._fitted, as_fitted)
        lacking = shortfall(sight, (at_nodes[corners] * shares).sum(axis=1), self._tolerance)
        return Part(corners, shares.astype(np.float32), lacking, candidates, np.flatnonzero(blind))

    def _between(self, axis: Floats, centres: Floats) -> list[tuple[Integers, Floats]]:
        """Return the nodes on either side along one axis, each with its share."""
        index = np.searchsorted(axis, centres)
        before = index - index % self._stride
        after = np.where(index > before, np.minimum(before + self._stride, len(axis) - 1), before)
        share = (index - before) / np.maximum(after - before, 1)
        return [(before, 1 - share), (after, share)]
