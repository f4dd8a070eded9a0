"""The grid of a CF dataset, from its axes, its grid mapping and its 2-D coordinates."""

import functools
import math
from collections.abc import Hashable

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.errors import CRSError, RadcopError
from radcop_dask.io.radar.grid import (
    LATITUDE,
    LON_LAT,
    LONGITUDE,
    Grid,
    from_lonlat,
    is_known_as,
    metres_per_unit,
    with_earth_in_metres,
)
from radcop_dask.io.radar.grid_mappings import mapped_crs, stated_metres
from radcop_dask.io.radar.limits import check_cells
from radcop_dask.io.radar.projections import recover_grid
from radcop_dask.options import CRS

_CRS_TEXTS = ("proj4", "proj4_params", "proj4string", "proj_string", "projection", "crs")

_AXES = {
    "x": LONGITUDE | {"x", "xc", "rlon", "easting", "projection_x_coordinate", "grid_longitude"},
    "y": LATITUDE | {"y", "yc", "rlat", "northing", "projection_y_coordinate", "grid_latitude"},
}
_FIELDS = LONGITUDE | {"xlong", "nav_lon"}, LATITUDE | {"xlat", "nav_lat"}
_NO_UNITS = {"", "1", "-", "none", "unknown"}
_SMALLEST_CELL_METRES = 30


def read_grid(
    dataset: xr.Dataset,
    data: xr.DataArray,
    crs: pyproj.CRS | None,
    name: str,
    *,
    is_fine: bool = False,
) -> tuple[Grid, tuple[Hashable, ...]]:
    """Return the grid of `data`, and the dimensions that are its y and x.

    A grid that `is_fine`, as terrain is, may have more and smaller cells than any radar.
    """
    y, x = (_find_axis(dataset, data, axis) for axis in "yx")
    lonlat, is_crs_given = _lonlat_fields(dataset, data), crs is not None
    if crs is None:
        crs = mapped_crs(dataset, data, x) or _crs_in_attributes(dataset, data)
        # With 2-D coordinates, a plain geographic CRS describes those and not the axes.
        if lonlat and crs is not None and crs.is_geographic and not crs.is_derived:
            crs = None
    if x is not None and y is not None:
        check_cells(y.size, x.size, name, is_fine=is_fine)
        has_lonlat_axes = is_known_as(x, LONGITUDE) and is_known_as(y, LATITUDE)
        is_numbered = _is_numbering(x) and _is_numbering(y)
        if has_lonlat_axes or (crs is not None and not (lonlat and is_numbered)):
            grid = _from_axes(x, y, crs or LON_LAT, has_lonlat_axes, name)
            dims = y.name, x.name
            fields = [f.transpose(*dims) for f in lonlat if set(f.dims) == set(dims)]
            if not (fields or is_crs_given or grid.crs.is_geographic):
                _check_units((x, y), name)
            return _in_true_units(grid, (x, y), fields, name, is_fine), dims
    if lonlat:
        check_cells(lonlat[0].shape[0], lonlat[0].shape[1], name)
        return recover_grid(lonlat[0], lonlat[1].transpose(*lonlat[0].dims), crs, name)
    if x is None or y is None:
        raise RadcopError(
            f"{name} has no {'x' if x is None else 'y'} axis with coordinates among "
            f"{list(data.dims)}; give it cell centres named x and y, or lon and lat"
        )
    raise CRSError(f"{name} states no usable CRS", "set ", CRS, " to an EPSG code or PROJ string")


def is_position(variable: xr.DataArray) -> bool:
    """Tell whether a variable holds longitudes or latitudes."""
    return any(is_known_as(variable, names) for names in _FIELDS)


def _find_axis(dataset: xr.Dataset, data: xr.DataArray, axis: str) -> xr.DataArray | None:
    """Return the 1-D coordinate for "x" or "y", named after its dimension."""
    along = [
        dataset[k] for k, v in dataset.variables.items() if v.ndim == 1 and v.dims[0] in data.dims
    ]
    if not (found := [variable for variable in along if is_known_as(variable, _AXES[axis])]):
        return None
    best = max(
        found, key=lambda variable: (not _is_numbering(variable), variable.name in data.dims)
    )
    if best.name in data.dims:
        return best
    return best.rename(best.dims[0]).assign_attrs(axis=best.name)


def _lonlat_fields(dataset: xr.Dataset, data: xr.DataArray) -> list[xr.Variable]:
    """Return the 2-D longitudes and latitudes, or nothing."""
    fields = [
        dataset[key]
        for key, v in dataset.variables.items()
        if v.ndim == 2 and set(v.dims) <= set(data.dims)
    ]
    found = [[f.variable for f in fields if is_known_as(f, names)] for names in _FIELDS]
    is_pair = all(found) and set(found[0][0].dims) == set(found[1][0].dims)
    return [field[0] for field in found] if is_pair else []


def _is_numbering(axis: xr.DataArray) -> bool:
    """Tell an axis that only counts the cells, and leaves their place to other coordinates."""
    return any(np.array_equal(axis.values, range(first, first + axis.size)) for first in (0, 1))


def _from_axes(
    x: xr.DataArray, y: xr.DataArray, crs: pyproj.CRS, has_lonlat_axes: bool, name: str
) -> Grid:
    axes = []
    for axis in (x, y):
        values = axis.values.astype(float) if axis.dtype.kind in "iuf" else np.zeros(2)
        if axis is x and has_lonlat_axes and (np.abs(np.diff(values)) > 180).any():
            values = np.unwrap(values, period=360)
            values -= 360 * (values.max() > 360)
        if not ((np.diff(values) > 0).all() or (np.diff(values) < 0).all()):
            raise RadcopError(f"the axis {axis.name!r} of {name} is unordered; sort it")
        axes.append(values)
    beyond_degrees = np.abs(axes[0]).max() > 360 or np.abs(axes[1]).max() > 90
    if x.name == y.name or (beyond_degrees if crs.is_geographic else has_lonlat_axes):
        raise CRSError(
            f"the axes of {name} and its CRS disagree on whether they are degrees",
            "set ",
            CRS,
            " to the CRS of the axes",
        )
    return Grid(axes[0], axes[1], crs)


def _check_units(axes: tuple[xr.DataArray, xr.DataArray], name: str) -> None:
    for axis in axes:
        units = str(axis.attrs.get("units", "")).strip()
        if units.lower() not in _NO_UNITS and stated_metres(axis) is None:
            raise CRSError(
                f"the axis {axis.name!r} of {name} is in {units!r}, which is no known length",
                "state m, km or ft, or set ",
                CRS,
                " to a CRS in the units of the axes",
            )


def _in_true_units(
    grid: Grid,
    axes: tuple[xr.DataArray, xr.DataArray],
    lonlat: list[xr.Variable],
    name: str,
    is_fine: bool,
) -> Grid:
    """Scale the axes to the units of the CRS, and check them against the 2-D coordinates."""
    along_x, along_y = map(stated_metres, axes)
    unit = metres_per_unit(grid.crs)
    if grid.crs.is_geographic:
        scales = [(1.0, 1.0)]
    elif stated := along_x or along_y:
        scales = [(_ratio(stated, unit), _ratio(along_y or stated, unit))]
    else:
        scales = [(scale, scale) for scale in (1.0, 1000 / unit, 1 / unit)]
    candidates = [Grid(grid.x * x, grid.y * y, grid.crs) for x, y in scales]
    if lonlat:
        return _matching_candidate(candidates, lonlat[0].values, lonlat[1].values, name)
    if len(candidates) > 1 and not is_fine and grid.cell_size * unit < _SMALLEST_CELL_METRES:
        raise CRSError(
            f"the axes of {name} have no units and cells of {grid.cell_size:g}, which may be km",
            "give the axes a units attribute, or set ",
            CRS,
            " to a PROJ string with +units=km",
        )
    return candidates[0]


def _ratio(metres: float, unit: float) -> float:
    """Return the scale between two units. Beside a CRS in survey feet, "ft" means those."""
    return 1.0 if math.isclose(metres, unit, rel_tol=1e-5) else metres / unit


def _matching_candidate(
    candidates: list[Grid], lon: NDArray[np.float64], lat: NDArray[np.float64], name: str
) -> Grid:
    """Pick the scaling of the axes that puts a sample of cells where their lon/lat say."""
    rows, columns = np.ix_(*(np.linspace(0, size - 1, 9).astype(int) for size in lon.shape))
    x, y = from_lonlat(candidates[0].crs).transform(lon[rows, columns], lat[rows, columns])
    known = np.isfinite(lon[rows, columns] + lat[rows, columns])
    for grid in candidates:
        east = x - grid.x[columns]
        east = (east + 180) % 360 - 180 if grid.crs.is_geographic else east
        # A whole cell is allowed, since some files give the lon/lat of a corner.
        if (np.hypot(east, y - grid.y[rows])[known] <= grid.cell_size).all():
            return grid
    raise CRSError(
        f"the CRS and axes of {name} do not put its cells at their own longitudes and latitudes",
        "set ",
        CRS,
        " to the CRS of the axes",
    )


def _crs_in_attributes(dataset: xr.Dataset, data: xr.DataArray) -> pyproj.CRS | None:
    """Return the CRS of an attribute such as `proj4`, if there is a usable one."""
    scalars = [v.attrs for v in dataset.variables.values() if v.size == 1]
    for attributes in (data.attrs, *scalars, dataset.attrs):
        for text in (attributes.get(key) for key in _CRS_TEXTS):
            if isinstance(text, str) and (crs := _crs_from_text(text)):
                return crs
    return None


@functools.lru_cache(maxsize=8)
def _crs_from_text(text: str) -> pyproj.CRS | None:
    # PROJ would also look a bare word up among the names of all systems.
    if not text.strip().upper().startswith(("+PROJ=", "EPSG:", "PROJCS", "PROJCRS", "GEOGC")):
        return None
    try:
        return pyproj.CRS(with_earth_in_metres(text) if text.lstrip()[0] == "+" else text)
    except (pyproj.exceptions.CRSError, ValueError):
        return None
