"""The plane on which fields are drawn, with a node for every cell and every gauge.

It is an equidistant projection about the grid's middle, so that distances are true on any grid.
"""

import itertools
from typing import NamedTuple, Self

import numpy as np
from pyproj import CRS

from radcop_dask.errors import RadcopError
from radcop_dask.numerics.arrays import Floats, Integers, Numbers
from radcop_dask.options import BBOX
from radcop_dask.preprocess.geometry import in_space, to_lon_lat

# Time and memory grow with the square of the sites, so a denser network is pooled.
MOST_SITES = 1200

_EARTH_DIAMETER_KM = 12_742.0
# At that distance from the origin, distances at right angles to the radius are 7 % too long.
_FARTHEST_KM = 4000


class Plane(NamedTuple):
    """`axes` point down a column and along a row at the `origin`, where cells are `spacing` km."""

    origin: Floats
    axes: Floats
    spacing: tuple[float, float]

    @classmethod
    def of(cls, crs: CRS, y: Floats, x: Floats) -> Self:
        """Centre the plane on a grid's middle."""
        if min(len(y), len(x)) < 2:
            raise RadcopError(f"the grid has {len(y)} x {len(x)} cells; pass at least 2 x 2")
        middle = y[len(y) // 2], x[len(x) // 2]
        ys = middle[0] + np.array([0, np.diff(y).mean(), 0])
        xs = middle[1] + np.array([0, 0, np.diff(x).mean()])
        origin, *next_cells = in_space(*to_lon_lat(crs, xs, ys))
        steps = np.array(next_cells) - origin
        down, across = np.linalg.norm(steps, axis=1)
        first = steps[0] / down
        second = steps[1] - first * (first * steps[1]).sum()
        return cls(origin, np.array([first, second / np.linalg.norm(second)]), (down, across))

    def check_extent(self, crs: CRS, y: Floats, x: Floats) -> None:
        """Refuse a grid that is too large to be taken as flat."""
        edges = np.meshgrid(x[[0, len(x) // 2, -1]], y[[0, len(y) // 2, -1]])
        with np.errstate(invalid="ignore"):
            farthest = np.linalg.norm(self.km(*to_lon_lat(crs, *edges)), axis=-1).max()
        if not farthest <= _FARTHEST_KM:
            raise RadcopError(
                f"the grid reaches further than {_FARTHEST_KM} km from its middle; cut it with ",
                BBOX,
            )

    def km(self, lon: Floats, lat: Floats) -> Floats:
        """Return the two plane coordinates of points, on a new last axis."""
        offsets = in_space(lon, lat) - self.origin
        flat = np.einsum("...c,ac->...a", offsets, self.axes)
        chords = np.linalg.norm(offsets, axis=-1, keepdims=True)
        arcs = _EARTH_DIAMETER_KM * np.arcsin(np.minimum(chords / _EARTH_DIAMETER_KM, 1))
        return flat * arcs / np.maximum(np.linalg.norm(flat, axis=-1, keepdims=True), 1e-9)


class Lattice(NamedTuple):
    """The row and column of the node nearest to each cell, in reading order, and to each gauge."""

    shape: tuple[int, int]
    spacing: tuple[float, float]
    cells: Integers
    gauges: Integers

    @classmethod
    def of(cls, plane: Plane, crs: CRS, y: Floats, x: Floats, lon: Floats, lat: Floats) -> Self:
        """Cover the grid. The lattice does not depend on the gauges, which lie within it."""
        cells, gauges = (
            np.rint(plane.km(*lon_lat).reshape(-1, 2) / plane.spacing).astype(np.int32)
            for lon_lat in (to_lon_lat(crs, *np.meshgrid(x, y)), (lon, lat))
        )
        first, last = cells.min(0), cells.max(0)
        rows, columns = (last - first + 1).tolist()
        gauges = np.clip(gauges, first, last)
        return cls((rows, columns), plane.spacing, cells - first, gauges - first)


class Sites(NamedTuple):
    """Distinct `nodes`, and the site of each gauge. The field has one value at each site."""

    nodes: Integers
    of_gauge: Integers
    is_pooled: bool

    @classmethod
    def of(cls, gauges: Integers) -> Self:
        """Group gauges by their node, or by the smallest blocks that leave at most `MOST_SITES`."""
        for block in itertools.count(1):
            nodes, of_gauge = np.unique(gauges // block, axis=0, return_inverse=True)
            if len(nodes) <= MOST_SITES:
                break
        sites = cls(nodes, of_gauge.ravel(), block > 1)
        return sites._replace(nodes=np.rint(sites.mean(gauges.T).T).astype(np.int64, order="C"))

    def total(self, values: Floats) -> Floats:
        """Add up the gauges' values at each site."""
        return np.bincount(self.of_gauge, values, len(self.nodes)).astype(float)

    def mean(self, rows: Numbers) -> Floats:
        """Average each row's values that are not missing."""
        means = np.full((len(rows), len(self.nodes)), np.nan)
        for row, mean in zip(rows, means, strict=True):
            known = self.total(np.isfinite(row).astype(float))
            np.divide(self.total(np.nan_to_num(row)), known, out=mean, where=known > 0)
        return means
