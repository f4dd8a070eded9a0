"""Each cell's share of each catchment, by area on the ground.

An outline is moved into the grid's coordinates and cut at the cells' edges. Green's theorem then
gives the area inside it in every cell. On a longitude and latitude grid this is done in an
equal-area projection; on any other, each cell is weighted by the projection's scale there.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyproj
import shapely
import xarray as xr
from scipy.interpolate import RectBivariateSpline

from radcop_dask.areal.areas import Areas, quoted
from radcop_dask.areal.sums import Weights
from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.radar.grid import metres_per_unit
from radcop_dask.numerics.arrays import Floats, Integers, Numbers
from radcop_dask.options import AREAS_CRS
from radcop_dask.preprocess.geometry import cell_edges, crs_of, in_space, to_lon_lat

_EARTH = pyproj.Geod(ellps="WGS84")
_EQUAL_AREA = pyproj.Proj(proj="cea", ellps="WGS84")
_METRES_PER_DEGREE = _EARTH.a * np.pi / 180
# A straight edge bends in another CRS. One of this length does so by a centimetre.
_LONGEST_EDGE_METRES = 500
_MOST_ADDED_POINTS = 100_000
_SCALE_NODES = 129
# Rounding leaves slivers in the cells beside an outline that follows the grid.
_SLIVER = 1e-6
_WHOLLY_ON_GRID = 1 - 1e-5


class _Axis(NamedTuple):
    """Rising cell edges, and the number that each cell between them has in the cube."""

    edges: Floats
    cells: Integers

    @classmethod
    def of(cls, edges: Floats) -> "_Axis":
        direction = 1 if edges[0] < edges[-1] else -1
        return cls(edges[::direction], np.arange(len(edges) - 1, dtype=np.int32)[::direction])

    def around(self, positions: Floats) -> "_Axis":
        """Keep the cells from the lowest to the highest position."""
        first = max(int(np.searchsorted(self.edges, positions.min(), "right")) - 1, 0)
        last = int(np.searchsorted(self.edges, positions.max()))
        return _Axis(self.edges[first : last + 1], self.cells[first:last])

    @property
    def centres(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:]) / 2


class _Outline(NamedTuple):
    """Closed rings end to end, with each point's ring. Holes run the other way round."""

    x: Floats
    y: Floats
    ring: Integers

    def rings(self) -> Iterator[tuple[Floats, Floats]]:
        starts = np.flatnonzero(np.diff(self.ring)) + 1
        return zip(np.split(self.x, starts), np.split(self.y, starts), strict=True)

    def signed_area(self) -> float:
        """Return the area in the plane, which is negative for a clockwise outline."""
        heights = (self.y[:-1] + self.y[1:]) / 2 - self.y[0]
        return -float((np.diff(self.x) * heights)[np.diff(self.ring) == 0].sum())


class _Overlap(NamedTuple):
    """The cells that an area touches, and the square metres that it has in each."""

    rows: Integers
    columns: Integers
    square_metres: Floats


_NO_OVERLAP = _Overlap(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))


def weights_of(areas: Areas, grid: xr.DataArray) -> tuple[Weights, Floats]:
    """Return the cells' shares of each area, and its whole size in km². Name those off the grid."""
    overlay = _Overlay(grid, areas.crs)
    overlaps, sizes = zip(*map(overlay.measure, areas.polygons), strict=True)
    rows, columns, parts = map(np.concatenate, zip(*overlaps, strict=True))
    owners = np.repeat(np.arange(len(sizes), dtype=np.int32), [len(each.rows) for each in overlaps])
    weights = Weights(owners, rows, columns, parts / np.array(sizes)[owners])
    _name_those_outside(areas, np.bincount(owners, weights.shares, len(sizes)), grid)
    return weights, np.array(sizes) / 1e6


class _Overlay:
    """A grid that polygons of one CRS are laid over."""

    def __init__(self, grid: xr.DataArray, source: pyproj.CRS) -> None:
        self.crs, self.source = crs_of(grid), source
        self.to_grid = pyproj.Transformer.from_crs(source, self.crs, always_xy=True)
        self.to_lon_lat = pyproj.Transformer.from_crs(source, "EPSG:4326", always_xy=True)
        x, y = (grid[dim].values.astype(float) for dim in "xy")
        x_edges, y_edges = cell_edges(x, y), cell_edges(y, x)
        self.scale: Callable[[Floats, Floats], Floats | float]
        if self.crs.is_geographic:
            y_edges, self.scale = _equal_area_y(y_edges), lambda *_: _METRES_PER_DEGREE
        else:
            self.scale = _ground_scale(self.crs, x_edges, y_edges)
        self.x, self.y = _Axis.of(x_edges), _Axis.of(y_edges)

    def measure(self, polygon: shapely.Geometry) -> tuple[_Overlap, float]:
        """Return what lies on the grid, and the whole area in square metres."""
        given = _outline_of(polygon, self.source)
        outline = _Outline(*self.to_grid.transform(given.x, given.y), given.ring)
        if not np.isfinite([outline.x, outline.y]).all():  # Beyond the projection's reach.
            return _NO_OVERLAP, self._geodesic_area(given)
        if self.crs.is_geographic:
            return self._measure_in_degrees(outline)
        overlap = self._overlap(outline)
        is_inside = all(
            axis.edges[0] <= values.min() and values.max() <= axis.edges[-1]
            for axis, values in ((self.x, outline.x), (self.y, outline.y))
        )
        on_grid = float(overlap.square_metres.sum())
        return overlap, on_grid if is_inside else _whole(on_grid, self._geodesic_area(given))

    def _measure_in_degrees(self, outline: _Outline) -> tuple[_Overlap, float]:
        """Try each turn of the globe, since the grid may count longitude from 0 to 360."""
        x, y = np.unwrap(outline.x, period=360), _equal_area_y(outline.y)
        turns = [self._overlap(_Outline(x + turn, y, outline.ring)) for turn in (-360, 0, 360)]
        overlap = _Overlap(*map(np.concatenate, zip(*turns, strict=True)))
        size = abs(_Outline(x, y, outline.ring).signed_area()) * _METRES_PER_DEGREE
        return overlap, _whole(float(overlap.square_metres.sum()), size)

    def _overlap(self, outline: _Outline) -> _Overlap:
        x, y = self.x.around(outline.x), self.y.around(outline.y)
        if not (len(x.cells) and len(y.cells)):
            return _NO_OVERLAP
        whole = outline.signed_area()
        inside = np.sign(whole) * _areas_in_cells(outline, x.edges, y.edges)
        cell = np.diff(x.edges).min() * np.diff(y.edges).max()
        rows, columns = np.nonzero(inside > _SLIVER * min(cell, abs(whole)))
        on_ground = inside * self.scale(y.centres, x.centres)
        return _Overlap(y.cells[rows], x.cells[columns], on_ground[rows, columns])

    def _geodesic_area(self, given: _Outline) -> float:
        rings = (self.to_lon_lat.transform(*ring) for ring in given.rings())
        return abs(sum(_EARTH.polygon_area_perimeter(*ring)[0] for ring in rings))


def _whole(on_grid: float, size: float) -> float:
    """Let an area that leaves the grid only by rounding have a coverage of exactly 1."""
    return on_grid if on_grid > _WHOLLY_ON_GRID * size else size


def _outline_of(polygon: shapely.Geometry, crs: pyproj.CRS) -> _Outline:
    unit = _METRES_PER_DEGREE if crs.is_geographic else metres_per_unit(crs)
    longest = max(_LONGEST_EDGE_METRES / unit, polygon.length / _MOST_ADDED_POINTS)
    dense = shapely.normalize(shapely.segmentize(polygon, longest))
    rings = shapely.get_rings(shapely.get_parts(dense))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    return _Outline(points[:, 0], points[:, 1], ring)


def _areas_in_cells(outline: _Outline, x_edges: Floats, y_edges: Floats) -> Floats:
    """Return the signed area within the outline in each cell, as the integral of -y dx.

    A piece of the outline adds the strip below it: a part of its own cell's height, and the whole
    height of each cell further down.
    """
    points = np.arange(len(outline.x))
    crossings = _crossings(outline.x, x_edges), _crossings(outline.y, y_edges)
    cuts = np.sort(np.concatenate([points, *crossings]))
    x, y = np.interp(cuts, points, outline.x), np.interp(cuts, points, outline.y)
    x_middle, y_middle = (x[:-1] + x[1:]) / 2, (y[:-1] + y[1:]) / 2
    columns, rows = np.digitize(x_middle, x_edges) - 1, np.digitize(y_middle, y_edges) - 1
    is_edge = np.append(np.diff(outline.ring) == 0, False)[cuts[:-1].astype(np.intp)]
    counts = is_edge & (columns >= 0) & (columns < len(x_edges) - 1) & (rows >= 0)

    # One more row takes the pieces that pass above the grid.
    widths, parts = np.zeros((2, len(y_edges), len(x_edges) - 1))
    cells, width = (rows[counts], columns[counts]), -np.diff(x)[counts]
    np.add.at(widths, cells, width)
    np.add.at(parts, cells, width * (y_middle[counts] - y_edges[cells[0]]))
    above = np.cumsum(widths[:0:-1], axis=0)[::-1]
    return parts[:-1] + above * np.diff(y_edges)[:, None]


def _crossings(positions: Floats, edges: Floats) -> Floats:
    """Return where a line crosses the edges, as numbers of its points with a fraction."""
    cells = np.digitize(positions, edges)
    counts = np.abs(np.diff(cells))
    segment = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(segment)) - (np.cumsum(counts) - counts)[segment]
    crossed = edges[np.minimum(cells[:-1], cells[1:])[segment] + within]
    return segment + (crossed - positions[segment]) / np.diff(positions)[segment]


def _equal_area_y(latitudes: Floats) -> Floats:
    return _EQUAL_AREA(np.zeros_like(latitudes), np.clip(latitudes, -90, 90))[1]


def _ground_scale(crs: pyproj.CRS, x: Floats, y: Floats) -> Callable[[Floats, Floats], Floats]:
    """Return the square metres in a unit of the map's area, as a function of rows and columns."""
    x_nodes, y_nodes = (_Axis.of(np.linspace(a.min(), a.max(), _SCALE_NODES)) for a in (x, y))
    with np.errstate(invalid="ignore"):  # The corners of a satellite's view miss the Earth.
        corners = 1000 * in_space(*to_lon_lat(crs, *np.meshgrid(x_nodes.edges, y_nodes.edges)))
    diagonals = corners[1:, 1:] - corners[:-1, :-1], corners[1:, :-1] - corners[:-1, 1:]
    ground = np.linalg.norm(np.cross(*diagonals), axis=-1) / 2
    scale = ground / np.outer(np.diff(y_nodes.edges), np.diff(x_nodes.edges))
    scale = np.nan_to_num(scale, nan=np.nanmax(scale))
    box = [y.min(), y.max(), x.min(), x.max()]
    return RectBivariateSpline(y_nodes.centres, x_nodes.centres, scale, bbox=box, kx=1, ky=1)


def _name_those_outside(areas: Areas, on_grid: Numbers, grid: xr.DataArray) -> None:
    names = np.array(areas.names, object)
    if not on_grid.any():
        x, y = (float(grid[dim][grid.sizes[dim] // 2]) for dim in "xy")
        lon, lat = to_lon_lat(crs_of(grid), np.array(x), np.array(y))
        raise RadcopError(
            f"all areas ({quoted(names)}) lie off the grid, whose middle is at longitude "
            f"{lon:.2f} and latitude {lat:.2f}; check the order of their axes, or set ",
            AREAS_CRS,
        )
    partly = (on_grid > 0) & (on_grid < _WHOLLY_ON_GRID)
    for found, meaning in (
        (on_grid == 0, "off the grid, and so without values"),
        (partly, "partly off the grid, as their coverage shows"),
    ):
        if found.any():
            message = f"areas {meaning}: {quoted(names[found])}"
            warnings.warn(message, RadcopWarning, stacklevel=2)
