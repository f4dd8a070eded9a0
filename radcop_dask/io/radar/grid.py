"""Where a radar grid lies: its axes, its CRS, and a box cut from it."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyproj
import rioxarray  # noqa: F401, registers the .rio accessor
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.options import BBOX, CRS

LONGITUDE = {"lon", "long", "longitude", "longitudes", "lons", "degrees_east", "degree_east"}
LATITUDE = {"lat", "latitude", "latitudes", "lats", "degrees_north", "degree_north"}
LON_LAT = pyproj.CRS("EPSG:4326")

# A radius of the Earth below this is in km.
LARGEST_RADIUS_KM = 10_000

_SAME_PLACE_CELLS = 0.01
_PROJ_LENGTH = re.compile(r"(\+(?:a|b|R|x_0|y_0)=)(\S+)")


class Resampling(NamedTuple):
    """For each cell, its flat index in the stored maps of this shape, or -1."""

    shape: tuple[int, ...]
    cells: NDArray[np.intp]


class Grid(NamedTuple):
    """Cell centres in the units of the CRS."""

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    crs: pyproj.CRS
    resampling: Resampling | None = None

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The rows and columns of the maps in the files."""
        return self.resampling.shape if self.resampling else (len(self.y), len(self.x))

    @property
    def cell_size(self) -> float:
        """The widest spacing along either axis."""
        spacings = np.abs(np.concatenate([np.diff(self.x), np.diff(self.y)]))
        return spacings.max() if spacings.size else np.inf

    def flips_to(self, other: "Grid") -> tuple[bool, bool] | None:
        """Tell whether y and x must be reversed to give another grid; None if it lies elsewhere."""
        if (len(self.x), len(self.y)) != (len(other.x), len(other.y)):
            return None
        flip_y, flip_x = (
            bool((mine[-1] - mine[0]) * (theirs[-1] - theirs[0]) < 0)
            for mine, theirs in ((self.y, other.y), (self.x, other.x))
        )
        # The diagonal holds every x and every y.
        along = np.arange(max(len(self.x), len(self.y)))
        columns, rows = along % len(self.x), along % len(self.y)
        x, y = self.x[~columns if flip_x else columns], self.y[~rows if flip_y else rows]
        if self.crs is not other.crs:  # Two spellings of one CRS need not compare equal.
            x, y = _transformer(self.crs.srs, other.crs.srs).transform(x, y)
        east = x - other.x[columns]
        if other.crs.is_geographic:
            east = (east + 180) % 360 - 180
        tolerance = _SAME_PLACE_CELLS * np.nan_to_num(other.cell_size, posinf=1e-3)
        if not (np.hypot(east, y - other.y[rows]) <= tolerance).all():
            return None
        if self.resampling or other.resampling:
            both = self.resampling, other.resampling
            return (
                (False, False)
                if both[0] and both[1] and np.array_equal(both[0].cells, both[1].cells)
                else None
            )
        return flip_y, flip_x

    def in_crs(self, crs: pyproj.CRS) -> "Grid":
        """Replace the CRS, and keep the lengths along the axes."""
        if crs.is_geographic != self.crs.is_geographic:
            raise RadcopError(
                "the axes of the files and ",
                CRS,
                " disagree on whether they are degrees; leave it out, since it replaces a CRS "
                "and does not reproject",
            )
        scale = 1.0 if crs.is_geographic else metres_per_unit(self.crs) / metres_per_unit(crs)
        return self._replace(x=self.x * scale, y=self.y * scale, crs=crs)


def even_grid(
    corner: tuple[float, float], cell: tuple[float, float], shape: tuple[int, int], crs: pyproj.CRS
) -> Grid:
    """Build a grid from the outer corner of its first cell, and the signed size of a cell."""
    x = corner[0] + (np.arange(shape[1]) + 0.5) * cell[0]
    y = corner[1] + (np.arange(shape[0]) + 0.5) * cell[1]
    return Grid(x, y, crs)


def with_earth_in_metres(projection: str) -> str:
    """Correct a PROJ string that, like KNMI's, has the Earth's radius and all lengths in km."""
    radius = re.search(r"\+[aR]=(\S+)", projection)
    if not radius or float(radius[1]) >= LARGEST_RADIUS_KM:
        return projection
    scaled = _PROJ_LENGTH.sub(lambda term: f"{term[1]}{float(term[2]) * 1000}", projection)
    return re.sub(r"\+units=\S+", "", scaled) + " +units=km"


def metres_per_unit(crs: pyproj.CRS) -> float:
    """Return the length of one unit along the axes of a projected CRS."""
    return crs.axis_info[0].unit_conversion_factor


@functools.lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    """Return a transformer of x and y, built once for all files."""
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def from_lonlat(crs: pyproj.CRS) -> pyproj.Transformer:
    """Return the transformer from longitude and latitude."""
    return _transformer(LON_LAT.srs, crs.srs)


def is_known_as(variable: xr.DataArray, names: set[str]) -> bool:
    """Tell whether a variable's name or one of its CF attributes is among `names`."""
    labels = (
        variable.name,
        *(variable.attrs.get(key) for key in ("standard_name", "axis", "units")),
    )
    return any(str(label).lower() in names for label in labels)


def select_bbox(radar: xr.DataArray, bbox: Sequence[float]) -> xr.DataArray:
    """Keep the rows and columns whose centres lie in the envelope of a lon/lat box."""
    try:
        west, south, east, north = map(float, bbox)
    except (TypeError, ValueError):
        west = south = east = north = np.nan
    # Only a box across 180 degrees, or across 0 counted to 360, has its east below its west.
    width = east - west if east >= west or west - east < 180 else east - west + 360
    if not (
        min(west, east) >= -180
        and max(west, east) <= 360
        and width > 0
        and -90 <= south < north <= 90
    ):
        raise RadcopError(BBOX, f" is {bbox!r}; give west, south, east, north in degrees")
    crs = pyproj.CRS(radar.rio.crs)
    left, bottom, right, top = from_lonlat(crs).transform_bounds(
        west, south, west + width, north, 101
    )
    x, y = radar["x"].values, radar["y"].values
    if crs.is_geographic:
        right += 360 if right < left else 0
        x = np.where((x < left) | (x > right), (x - left) % 360 + left, x)
    columns = np.flatnonzero((left <= x) & (x <= right))
    rows = np.flatnonzero((bottom <= y) & (y <= top))
    if not (columns.size and rows.size):
        raise RadcopError(
            f"no radar cell lies in the box {west:g},{south:g},{east:g},{north:g}; give ",
            BBOX,
            " as west, south, east, north in degrees",
        )
    radar = radar.isel(y=slice(rows[0], rows[-1] + 1))
    if (np.diff(columns) == 1).all():
        return radar.isel(x=slice(columns[0], columns[-1] + 1))
    return _across_the_seam(radar, columns[np.argsort(x[columns])], x)


def _across_the_seam(
    radar: xr.DataArray, columns: NDArray[np.intp], longitudes: NDArray[np.float64]
) -> xr.DataArray:
    """Join the two ends of a global grid."""
    x = longitudes[columns]
    if np.diff(x).max() > 1.5 * np.abs(np.diff(radar["x"].values)).max():
        raise RadcopError(
            "the box holds both ends of the grid, which do not meet; open them one by one"
        )
    x = x - 360 if x[-1] > 360 else x
    return radar.isel(x=columns).assign_coords(x=("x", x, radar["x"].attrs))
