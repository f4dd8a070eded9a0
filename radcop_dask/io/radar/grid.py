"""Where a radar grid lies: its axes, its CRS, and a box cut from it."""

import functools
import json
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyproj
import rioxarray  # noqa: F401, registers the .rio accessor
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError

LONGITUDE = {"lon", "long", "longitude", "longitudes", "lons", "degrees_east", "degree_east"}
LATITUDE = {"lat", "latitude", "latitudes", "lats", "degrees_north", "degree_north"}
_AXES = {
    "x": LONGITUDE | {"x", "xc", "rlon", "easting", "projection_x_coordinate", "grid_longitude"},
    "y": LATITUDE | {"y", "yc", "rlat", "northing", "projection_y_coordinate", "grid_latitude"},
}
_METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1000.0),
}
_CRS_ATTRIBUTES = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_SMALLEST_CELL_METRES = 30


class Grid(NamedTuple):
    """Cell centres in the units of the CRS."""

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    crs: pyproj.CRS

    def matches(self, other: "Grid") -> bool:
        """Tell whether two grids are the same."""
        same_axes = np.array_equal(self.x, other.x) and np.array_equal(self.y, other.y)
        return same_axes and self.crs == other.crs


def is_known_as(variable: xr.DataArray, names: set[str]) -> bool:
    """Tell whether a variable's name or one of its CF attributes is among `names`."""
    hints = (
        variable.name,
        *(variable.attrs.get(key) for key in ("standard_name", "axis", "units")),
    )
    return any(str(hint).lower() in names for hint in hints)


def find_axis(data: xr.DataArray, axis: str, name: str) -> Hashable:
    """Name the dimension that is the "x" or "y" axis."""
    for dim in data.dims:
        if dim in data.coords and is_known_as(data[dim], _AXES[axis]):
            return dim
    raise RadcopError(
        f"{name} has no {axis} axis with coordinates among {list(data.dims)}; "
        "give it cell centres named x and y, or lon and lat"
    )


def read_grid(dataset: xr.Dataset, data: xr.DataArray, crs: object, name: str) -> Grid:
    """Find the grid of `data`, and check it against whatever else the dataset says."""
    x, y = (data[find_axis(data, axis, name)] for axis in "xy")
    for axis in (x, y):
        spacing = np.diff(axis.values.astype(float)) if axis.dtype.kind in "iuf" else np.zeros(1)
        if not axis.size or not ((spacing > 0).all() or (spacing < 0).all()):
            raise RadcopError(f"the axis {axis.name!r} of {name} is empty or unordered; sort it")
    has_lonlat_axes = is_known_as(x, LONGITUDE) and is_known_as(y, LATITUDE)
    system = _find_crs(dataset, data, has_lonlat_axes, name) if crs is None else _parse_crs(crs)
    grid = Grid(x.values.astype(float), y.values.astype(float), system)
    beyond_degrees = np.abs(grid.x).max() > 360 or np.abs(grid.y).max() > 90
    if beyond_degrees if system.is_geographic else has_lonlat_axes:
        raise RadcopError(
            f"the axes of {name} and its CRS disagree on whether they are degrees; "
            "set crs (--crs) to the CRS of the axes"
        )

    stated = _METRES.get(str(x.attrs.get("units")).lower())
    unit = system.axis_info[0].unit_conversion_factor
    if system.is_geographic:
        scales = [1.0]
    else:
        scales = [stated / unit] if stated else [1.0, 1000 / unit, 1 / unit]
    readings = [Grid(grid.x * scale, grid.y * scale, system) for scale in scales]
    if lonlat := _lonlat_fields(dataset, (y.name, x.name)):
        return _confirmed_reading(readings, lonlat[0], lonlat[1], name)
    if len(readings) > 1 and _cell_size(grid) * unit < _SMALLEST_CELL_METRES:
        raise RadcopError(
            f"the axes of {name} have no units and cells of {_cell_size(grid):g}, which may be km; "
            "give the axes a units attribute, or set crs (--crs) to a PROJ string with +units=km"
        )
    return readings[0]


def select_bbox(radar: xr.DataArray, bbox: Sequence[float]) -> xr.DataArray:
    """Keep the rows and columns whose centres lie in the envelope of a lon/lat box."""
    try:
        west, south, east, north = map(float, bbox)
    except (TypeError, ValueError):
        west = south = east = north = np.nan
    if not (-180 <= west < east <= 360 and -90 <= south < north <= 90):
        raise RadcopError(f"bbox (--bbox) is {bbox!r}; give west, south, east, north in degrees")
    crs = pyproj.CRS(radar.rio.crs)
    left, bottom, right, top = _from_lonlat(crs).transform_bounds(west, south, east, north, 101)
    x, y = radar["x"].values, radar["y"].values
    if crs.is_geographic:
        x = np.where((x < left) | (x > right), (x - left) % 360 + left, x)
    columns = np.flatnonzero((left <= x) & (x <= right))
    rows = np.flatnonzero((bottom <= y) & (y <= top))
    if not (columns.size and rows.size):
        raise RadcopError(
            f"no radar cell lies in the box {west:g},{south:g},{east:g},{north:g}; "
            "give bbox (--bbox) as west, south, east, north in degrees"
        )
    if (np.diff(columns) > 1).any():
        raise RadcopError(
            "the box crosses the grid's first and last longitude; open its two sides one by one"
        )
    return radar.isel(x=slice(columns[0], columns[-1] + 1), y=slice(rows[0], rows[-1] + 1))


def _find_crs(
    dataset: xr.Dataset, data: xr.DataArray, has_lonlat_axes: bool, name: str
) -> pyproj.CRS:
    mappings = [key for key, v in dataset.variables.items() if _CRS_ATTRIBUTES & v.attrs.keys()]
    named = data.attrs.get("grid_mapping", data.encoding.get("grid_mapping"))
    if named in mappings:
        mappings = [named]
    if len(mappings) == 1:
        attrs = {
            key: np.asarray(value).tolist() for key, value in dataset[mappings[0]].attrs.items()
        }
        try:
            return _crs_from_cf(json.dumps(attrs, default=str))
        except (pyproj.exceptions.CRSError, KeyError, ValueError) as error:
            raise RadcopError(
                f"the grid mapping {mappings[0]!r} of {name} is no usable CRS; set crs (--crs)"
            ) from error
    if has_lonlat_axes:
        return pyproj.CRS("EPSG:4326")
    raise RadcopError(
        f"{name} does not state its CRS; set crs (--crs) to an EPSG code or PROJ string"
    )


@functools.lru_cache(maxsize=8)
def _crs_from_cf(attributes: str) -> pyproj.CRS:
    """Build a CRS once for all files of an archive, since PROJ is slow to find a datum."""
    return pyproj.CRS.from_cf(json.loads(attributes))


def _parse_crs(crs: Any) -> pyproj.CRS:
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise RadcopError(
            f"crs (--crs) is {crs!r}; give an EPSG code such as EPSG:25832, a PROJ string or WKT"
        ) from error


def _from_lonlat(crs: pyproj.CRS) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)


def _cell_size(grid: Grid) -> float:
    spacings = np.abs(np.concatenate([np.diff(grid.x), np.diff(grid.y)]))
    return spacings.max() if spacings.size else np.inf


def _lonlat_fields(dataset: xr.Dataset, dims: tuple[Hashable, ...]) -> list[NDArray[np.float64]]:
    """Return the 2-D longitudes and latitudes, or nothing."""
    fields = [dataset[key] for key, v in dataset.variables.items() if set(v.dims) == set(dims)]
    found = [[f for f in fields if is_known_as(f, names)] for names in (LONGITUDE, LATITUDE)]
    return [field[0].transpose(*dims).values for field in found] if all(found) else []


def _confirmed_reading(
    readings: list[Grid], lon: NDArray[np.float64], lat: NDArray[np.float64], name: str
) -> Grid:
    """Pick the reading of the axes that puts a sample of cells where their lon/lat say."""
    rows, columns = np.ix_(*(np.linspace(0, size - 1, 9).astype(int) for size in lon.shape))
    x, y = _from_lonlat(readings[0].crs).transform(lon[rows, columns], lat[rows, columns])
    known = np.isfinite(lon[rows, columns] + lat[rows, columns])
    for grid in readings:
        # A whole cell is allowed, since some files give the lon/lat of a corner.
        if (np.hypot(x - grid.x[columns], y - grid.y[rows])[known] <= _cell_size(grid)).all():
            return grid
    raise RadcopError(
        f"the CRS and axes of {name} do not put its cells at their own longitudes and latitudes; "
        "set crs (--crs) to the CRS of the axes"
    )
