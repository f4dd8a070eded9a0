"""The heights of the radar's cells and of the gauges, from a terrain raster.

A bilinear value is the mean over a box of one pixel. A cell's mean height is therefore the mean of
bilinear values that lie about a pixel apart, and under a coarser raster it is the one at its
centre. A far finer raster is first averaged in blocks. The raster is read in small windows, and
only under the cells and the gauges.

No raster tells the sea floor from dry land below sea level. Rain over the sea falls on its
surface, so every height below sea level counts as 0, and for the same footing a gauge's too.
"""

import itertools
import math
import warnings
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyproj
import scipy  # It imports ndimage on first use.
import xarray as xr

from radcop_dask.errors import CRSError, MessagePart, RadcopError, RadcopWarning, message_of
from radcop_dask.io.fields import (
    Field,
    FieldSource,
    Header,
    OtherFormatError,
    header_of,
    maps_in,
    read_window,
)
from radcop_dask.io.gauges.elevations import elevations_of
from radcop_dask.io.heights import HIGHEST_LAND_METRES, is_code, metres_in, read_name
from radcop_dask.io.radar.cf_grid import read_grid
from radcop_dask.io.radar.grid import Grid, from_lonlat
from radcop_dask.io.sources import Loaded, expand, name_of, origins
from radcop_dask.io.units import LARGEST_VALUE
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.options import ELEVATION

_DEEPEST_SEA_METRES = -11_500
# More pixels than this above all land are no stray faults, but other units.
_TOO_HIGH_SHARE = 0.01
_NOTICEABLE_SHARE = 0.05

# Blocks of pixels leave at least so many points along a cell's side, and far more gain nothing.
_FEWEST_POINTS, _MOST_POINTS = 8, 32
_LARGEST_BLOCK = 256
_PROBES = 17  # The cells along each side of the grid that are measured in pixels.
_POINTS_AT_ONCE = 2**20
# Files are decoded in tiles of about the smallest window, so reading less gains nothing.
_SMALLEST_WINDOW, _LARGEST_WINDOW = 2**16, 2**22


class Terrain(NamedTuple):
    """Heights in metres, NaN where unknown, and the files that they were read from.

    `cells` is the mean height of each radar cell on `(y, x)`, and `gauges` is by station id.
    """

    cells: Floats
    gauges: pd.Series
    sources: tuple[str, ...]


def read_terrain(source: FieldSource, radar: xr.DataArray, gauges: xr.DataArray) -> Terrain:
    """Read a raster for radar and gauges in their normal form.

    A gauge keeps its own `elevation`, and else takes the raster's at its position.
    """
    raster = _Raster(source)
    grid = Grid(radar["x"].values, radar["y"].values, pyproj.CRS(radar.rio.crs))
    cells = _cell_means(raster, grid)
    raster.check_plausible()
    _check_coverage(cells, raster.name)

    heights = elevations_of(gauges).clip(lower=0)
    unknown = heights.isna().to_numpy()
    pixels = raster.locate(gauges["lon"].values[unknown], gauges["lat"].values[unknown])
    heights[unknown] = _mean(*raster.interpolate(pixels, np.ones(2, int)))
    return Terrain(cells, heights, raster.field.sources)


class _Raster:
    """A map of heights that is read in windows. Places in it are `(row or column, point)`."""

    def __init__(self, source: FieldSource) -> None:
        items = expand(source)
        if len(items) > 1:
            raise _refusal(f"has {len(items)} files; merge them into one raster")
        self.name, self.field = name_of(items[0]), _open(items[0])
        self._metres = _metres_per_value(self.field, self.name)
        self._shape = np.array(self.field.grid.stored_shape)
        self._from_lonlat = from_lonlat(self.field.grid.crs.to_2d())
        self._pixels_read = self._pixels_too_high = 0

    def locate(self, lon: Floats, lat: Floats) -> Floats:
        """Return the places of points, counted in pixels from the corner; NaN if far outside."""
        grid = self.field.grid
        x, y = self._from_lonlat.transform(lon, lat)
        if grid.crs.is_geographic:
            with np.errstate(invalid="ignore"):  # A point beyond a horizon is infinite.
                x = x - 360 * np.rint((x - (grid.x[0] + grid.x[-1]) / 2) / 360)
        return np.stack([_place_along(grid.y, y), _place_along(grid.x, x)])

    def interpolate(self, places: Floats, block: Integers) -> Floats:
        """Interpolate between the means of blocks of pixels.

        Return the height times the share of pixels that have one, and that share.
        """
        inside = ((places >= 0) & (places <= self._shape[:, None])).all(axis=0)
        last = (self._shape[:, None] - 1) // block[:, None]
        centred = np.clip(places[:, inside] / block[:, None] - 0.5, 0, last)
        found = np.zeros_like(places)
        if inside.any():
            found[:, inside] = self._interpolate_in_windows(centred, block)
        return found

    def check_plausible(self) -> None:
        """Refuse a raster if many of the pixels that were read lie above all land."""
        if self._pixels_too_high > _TOO_HIGH_SHARE * self._pixels_read:
            raise _refusal(
                f"has heights above {HIGHEST_LAND_METRES:,} m in {self.name}; declare its nodata "
                "value, or state its units, such as ft"
            )

    def _interpolate_in_windows(self, places: Floats, block: Integers) -> Floats:
        """Halve the points until the window around them is small, and not mostly unused."""
        first, last = places.min(axis=1).astype(int), np.ceil(places.max(axis=1)).astype(int)
        sides = (last + 1 - first) * block
        needed = 4 * places.shape[1] * block.prod()
        if sides.prod() > np.clip(needed, _SMALLEST_WINDOW, _LARGEST_WINDOW):
            axis = np.argmax(sides * (last - first > 1))
            is_before = places[axis] < (first[axis] + last[axis]) // 2
            found = np.empty_like(places)
            for half in (is_before, ~is_before):
                found[:, half] = self._interpolate_in_windows(places[:, half], block)
            return found
        sums = _block_means(self._read(first * block, (last + 1) * block), block)
        places = places - first[:, None]
        # A point on a pixel without a height takes none from its neighbours.
        has_height = sums[1][tuple(np.floor(places + 0.5).astype(int))] > 0
        return has_height * np.stack(
            [scipy.ndimage.map_coordinates(each, places, order=1) for each in sums]
        )

    def _read(self, start: Integers, stop: Integers) -> Floats:
        """Return a window in metres, with NaN for missing heights and beyond the raster."""
        window = map(slice, start.tolist(), np.minimum(stop, self._shape).tolist())
        stated = read_window(self.field.stacks[0], *window)
        with np.errstate(over="ignore"):
            metres = stated.astype(np.float32) * np.float32(self._metres)
        is_odd = (metres < 0) | (metres > HIGHEST_LAND_METRES)
        odd = metres[is_odd]
        odd[is_code(stated[is_odd]) | (odd < _DEEPEST_SEA_METRES) | (odd > LARGEST_VALUE)] = np.nan
        self._pixels_too_high += int((too_high := odd > HIGHEST_LAND_METRES).sum())
        self._pixels_read += int(np.count_nonzero(~np.isnan(metres)))
        metres[is_odd] = np.where(too_high, np.nan, np.maximum(odd, 0))
        beyond = [(0, size) for size in stop - start - metres.shape]
        return np.pad(metres, beyond, constant_values=np.nan)


def _open(item: str | Loaded) -> Field:
    try:
        with header_of(item, is_fine=True) as header:
            return _describe(header, item)
    except CRSError as error:
        cure = "give the raster its CRS, as rio.write_crs does"
        raise _refusal(f"cannot be placed: {error.cause}; {cure}") from None
    except OtherFormatError:
        raise _refusal(
            f"takes GeoTIFF, NetCDF or Zarr, which {item} is not; convert it, or pass what "
            "rioxarray.open_rasterio makes of it"
        ) from None


def _describe(header: Header, item: str | Loaded) -> Field:
    name = name_of(item)
    data = header.dataset[_find_heights(header.dataset, name)]
    grid, dims = read_grid(header.dataset, data, None, name, is_fine=True)
    if grid.resampling or min(grid.stored_shape) < 2:
        raise _refusal(f"needs rows and columns of pixels, which {name} lacks; regrid it first")
    if further := {dim: n for dim, n in data.sizes.items() if dim not in dims and n > 1}:
        raise _refusal(f"takes one map, but {name} has several along {further}; select one")
    stack = header.stack_of(data.name, (None, *dims))
    return Field(str(data.name), str(data.attrs.get("units", "")), grid, [stack], origins(item))


def _find_heights(dataset: xr.Dataset, name: str) -> Hashable:
    maps = sorted(maps_in(dataset), key=str)
    if not maps:
        raise _refusal(f"needs a grid of numbers with coordinates, which {name} lacks")
    found = maps if len(maps) == 1 else [key for key in maps if read_name(str(key))]
    if len(found) != 1:
        raise _refusal(f"takes one grid, but {name} has {maps}; name the right one elevation")
    return found[0]


def _metres_per_value(field: Field, name: str) -> float:
    """Take the stated units, else those of a vertical CRS, else metres."""
    vertical = [axis for axis in field.grid.crs.axis_info if axis.direction == "up"]
    if vertical and not field.units:
        return vertical[0].unit_conversion_factor
    if (metres := metres_in(field.units)) is None:
        raise _refusal(f"takes heights in m, km or ft, but {name} is in {field.units!r}")
    return metres


def _refusal(problem: MessagePart) -> RadcopError:
    return RadcopError(ELEVATION, " ", problem)


def _check_coverage(cells: Floats, name: str) -> None:
    uncovered = np.isnan(cells).mean()
    if uncovered == 1:
        raise _refusal(f"covers none of the radar's cells; check the CRS and the area of {name}")
    if uncovered > _NOTICEABLE_SHARE:
        message = f" gives no height for {100 * uncovered:.0f} % of the radar's cells in {name}"
        warnings.warn(message_of(ELEVATION, message), RadcopWarning, stacklevel=3)


def _cell_means(raster: _Raster, grid: Grid) -> Floats:
    block, points = _sampling(raster, grid)
    y, x = (
        centres[:, None] + np.outer(_widths(centres, grid), (np.arange(count) + 0.5) / count - 0.5)
        for centres, count in zip((grid.y, grid.x), points, strict=True)
    )
    side = math.isqrt(_POINTS_AT_ONCE // points.prod())
    means = np.empty((len(y), len(x)))
    for top, left in itertools.product(range(0, len(y), side), range(0, len(x), side)):
        rows, columns = slice(top, top + side), slice(left, left + side)
        found = raster.interpolate(_places(raster, grid, y[rows], x[columns]), block)
        by_cell = found.reshape(2, *y[rows].shape, *x[columns].shape)
        means[rows, columns] = _mean(*by_cell.sum(axis=(2, 4)))
    return means


def _sampling(raster: _Raster, grid: Grid) -> tuple[Integers, Integers]:
    """Return the rows and columns of pixels in a block, and a cell's points along y and x."""
    (y, height), (x, width) = (
        np.stack([axis, _widths(axis, grid)])[:, np.linspace(0, len(axis) - 1, _PROBES).astype(int)]
        for axis in (grid.y, grid.x)
    )
    centres = _places(raster, grid, y, x)
    beside = [_places(raster, grid, y + height, x), _places(raster, grid, y, x + width)]
    # A cell's two sides in rows and columns, as (side, row or column, probe).
    sides = np.abs(np.stack(beside) - centres)
    sides = sides[..., np.isfinite(sides).all(axis=(0, 1))]
    if not sides.size:
        return np.ones(2, int), np.ones(2, int)
    usual = np.median(sides, axis=-1)
    # The rounding keeps a raster on the radar's own grid at one point for each cell.
    block = np.clip(np.hypot(*usual).round(2) // _FEWEST_POINTS, 1, _LARGEST_BLOCK)
    points = np.clip(np.ceil(np.hypot(*(usual / block).T).round(2)), 1, _MOST_POINTS)
    return block.astype(int), points.astype(int)


def _places(raster: _Raster, grid: Grid, y: Floats, x: Floats) -> Floats:
    """Locate each pair of the grid's y and x, by way of WGS 84 as the gauges are."""
    across, down = (axis.ravel() for axis in np.meshgrid(x.ravel(), y.ravel()))
    return raster.locate(*from_lonlat(grid.crs).transform(across, down, direction="INVERSE"))


def _widths(centres: Floats, grid: Grid) -> Floats:
    """Return the cells' sizes along an axis. Those of a single row or column are square."""
    if len(centres) > 1:
        return np.gradient(centres)
    return np.nan_to_num([grid.cell_size], posinf=0)


def _place_along(centres: Floats, positions: Floats) -> Floats:
    """Count pixels from an axis' outer edge, and beyond its ends at their spacing."""
    far = 1e9
    ends = centres[[0, -1]] + far * (centres[[0, -1]] - centres[[1, -2]])
    axis = np.concatenate([ends[:1], centres, ends[1:]])
    places = np.concatenate([[-far], np.arange(len(centres)), [len(centres) - 1 + far]]) + 0.5
    order = slice(None, None, 1 if centres[-1] > centres[0] else -1)
    return np.interp(positions, axis[order], places[order], left=np.nan, right=np.nan)


def _block_means(metres: Floats, block: Integers) -> Floats:
    """Return each block's mean height with 0 for missing ones, and its share of known ones."""
    known = ~np.isnan(metres)
    shape = (len(metres) // block[0], block[0], -1, block[1])
    sums = (
        each.reshape(shape).sum(axis=1, dtype=np.float64).sum(axis=-1)
        for each in (np.where(known, metres, 0), known)
    )
    return np.stack(list(sums)) / block.prod()


def _mean(total: Floats, weight: Floats) -> Floats:
    return total / np.where(weight > 0, weight, np.nan)
