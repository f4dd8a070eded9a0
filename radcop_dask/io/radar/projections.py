"""The grid of cells that are known only by their longitudes and latitudes.

`recover_grid` searches for a projection in which the cells form a regular grid. If there is none,
it lays an equal-area grid over them, and `resample` moves the maps onto that.
"""

import hashlib
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pyproj
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.errors import CRSError, RadcopError
from radcop_dask.io.radar.grid import LON_LAT, Grid, Resampling, even_grid, from_lonlat
from radcop_dask.io.radar.limits import check_cells
from radcop_dask.options import CRS

_Floats = NDArray[np.float64]

RADOLAN_SPHERE = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040"

# In cells: an error that ends the search, and the largest that is accepted.
_EXACT, _TOLERATED = 0.005, 0.1
_SAMPLES_TO_FIT, _SAMPLES_TO_CHECK = 12, 150
_ELLIPSOIDS = "+R=6371229", "+ellps=WGS84"
# Those with fewer parameters come first. A scale or a false origin would only change the axes.
_FAMILIES = (
    "+proj=merc +lon_0={centre}",
    "+proj=stere +lat_0={pole} +lat_ts={true_at} +lon_0={lon}",
    "+proj=tmerc +lon_0={lon}",
    "+proj=lcc +lon_0={lon} +lat_0={lat} +lat_1={lat}",
    "+proj=laea +lon_0={lon} +lat_0={lat}",
    "+proj=aeqd +lon_0={lon} +lat_0={lat}",
    "+proj=sterea +lon_0={lon} +lat_0={lat}",
    "+proj=ob_tran +o_proj=eqc +o_lon_p=0 +lon_0={lon} +o_lat_p={tilt}",
    "+proj=somerc +lon_0={lon} +lat_0={lat}",
    "+proj=aea +lon_0={lon} +lat_0={lat} +lat_1={lat} +lat_2={other_lat}",
)

# The files of an archive share their coordinates, so the last result mostly serves again.
_recovered: dict[tuple[object, ...], tuple[Grid, bool]] = {}


class _Cells(NamedTuple):
    """A sample of the cells that have a position."""

    lon: _Floats
    lat: _Floats
    rows: NDArray[np.intp]
    columns: NDArray[np.intp]


def recover_grid(
    lon: xr.Variable, lat: xr.Variable, crs: pyproj.CRS | None, name: str
) -> tuple[Grid, tuple[Hashable, ...]]:
    """Return a grid with these cells, and its y and x dimensions. A `crs` must fit."""
    fields = [np.ascontiguousarray(field.values, float) for field in (lon, lat)]
    key = (lon.shape, crs and crs.srs, *(hashlib.sha1(field.data).digest() for field in fields))
    if (found := _recovered.get(key)) is None:
        found = _recover(fields[0], fields[1], crs, name)
        _recovered.clear()
        _recovered[key] = found
    return found[0], lon.dims[::-1] if found[1] else lon.dims


def _recover(lon: _Floats, lat: _Floats, crs: pyproj.CRS | None, name: str) -> tuple[Grid, bool]:
    known = (np.abs(lon) <= 360) & (np.abs(lat) <= 90)
    lon, lat = np.where(known, lon, np.nan), np.where(known, lat, np.nan)
    cells = _sample(lon, lat, _SAMPLES_TO_CHECK)
    if len(set(cells.rows)) < 2 or len(set(cells.columns)) < 2 or not np.ptp(cells.lat):
        raise RadcopError(f"the longitudes and latitudes of {name} span no area; correct them")
    northward = [abs(np.polyfit(index, cells.lat, 1)[0]) for index in (cells.rows, cells.columns)]
    if is_transposed := bool(northward[1] > northward[0]):
        lon, lat = lon.T, lat.T
    grid = (None if crs else _along_meridians(lon, lat)) or _projected(lon, lat, crs, name)
    return grid or _nearest_cell_grid(lon, lat, name), is_transposed


def _along_meridians(lon: _Floats, lat: _Floats) -> Grid | None:
    """Return the grid whose rows are parallels and whose columns are meridians, if it is that."""
    x, y = np.unwrap(lon[0], period=360), lat[:, 0]
    for axis, error in ((x, (lon - x + 180) % 360 - 180), (y, lat - y[:, None])):
        spacings = np.diff(axis) * np.sign(axis[-1] - axis[0])
        if not np.abs(error).max() < _EXACT * spacings.min():
            return None
    return Grid(x - 360 * (x.max() > 360), y.copy(), LON_LAT)


def _projected(lon: _Floats, lat: _Floats, stated: pyproj.CRS | None, name: str) -> Grid | None:
    cells = _sample(lon, lat, _SAMPLES_TO_CHECK)
    best, least = None, _TOLERATED
    for crs in [stated] if stated else _candidates(_sample(lon, lat, _SAMPLES_TO_FIT)):
        errors, x_line, y_line = _fit_axes(*from_lonlat(crs).transform(cells.lon, cells.lat), cells)
        if (error := np.abs(errors).max()) < least:
            x, y = np.polyval(x_line, range(lon.shape[1])), np.polyval(y_line, range(lon.shape[0]))
            best, least = Grid(x.astype(float), y.astype(float), crs), error
        if least < _EXACT:
            break
    if stated and best is None:
        raise CRSError(
            f"the longitudes and latitudes of {name} form no grid in its CRS",
            "correct ",
            CRS,
            ", or leave it out",
        )
    return best


def _candidates(cells: _Cells) -> Iterator[pyproj.CRS]:
    """Yield well-known systems, then each family with the parameters that fit it best."""
    if len(cells.lon) < 4:
        return
    lon = np.degrees(np.angle(np.exp(1j * np.radians(cells.lon)).mean()))
    lat = cells.lat.mean()
    utm = (32601 if lat >= 0 else 32701) + int((lon + 180) // 6) % 60
    yield from map(pyproj.CRS, (RADOLAN_SPHERE, utm, 3035))
    fixed = {"centre": round(lon), "pole": np.copysign(90, lat), "true_at": np.copysign(60, lat)}
    away = lat if abs(lat) > 5 else np.copysign(5, lat)  # A cone cannot touch the equator.
    guesses = {"lon": lon, "lat": away, "other_lat": away * 0.9, "tilt": 90 - lat}
    for family in _FAMILIES:
        free = {key: guess for key, guess in guesses.items() if f"{{{key}}}" in family}
        for ellipsoid in _ELLIPSOIDS:
            if text := _fitted(f"{family} {ellipsoid}", fixed, free, cells):
                yield pyproj.CRS(text)


def _fitted(family: str, fixed: dict[str, Any], free: dict[str, Any], cells: _Cells) -> str | None:
    """Return the family's PROJ string with the best parameters, or None if even those are off."""
    from scipy.optimize import least_squares

    def text(values: Any) -> str:
        numbers = {**fixed, **dict(zip(free, values, strict=True))}
        return family.format(**{key: f"{value:.10f}" for key, value in numbers.items()})

    def errors(values: Any) -> _Floats:
        try:
            x, y = pyproj.Transformer.from_pipeline(text(values)).transform(cells.lon, cells.lat)
        except pyproj.exceptions.ProjError:
            x = y = np.full(len(cells.lon), np.inf)
        return _fit_axes(x, y, cells)[0]

    best = np.array(list(free.values()))
    if free:
        # The offset keeps the relative step of the derivatives above the digits of the text.
        shifted = least_squares(
            lambda v: errors(v - 1000), best + 1000, diff_step=1e-7, max_nfev=40
        )
        best = shifted.x - 1000
    return text(best) if np.abs(errors(best)).max() < _TOLERATED else None


def _fit_axes(x: _Floats, y: _Floats, cells: _Cells) -> tuple[_Floats, _Floats, _Floats]:
    """Fit x as a line in the column and y in the row. Return the errors in cells, and the lines."""
    if not np.isfinite([x, y]).all():
        return np.full(2 * len(x), 1e6), np.zeros(2), np.zeros(2)
    errors, lines = [], []
    for values, index in ((x, cells.columns), (y, cells.rows)):
        centred = index - index.mean()
        slope = (centred * values).sum() / (centred**2).sum() or 1e-30
        lines.append(np.array([slope, values.mean() - slope * index.mean()]))
        errors.append((values - values.mean()) / slope - centred)
    return np.concatenate(errors), lines[0], lines[1]


def _sample(lon: _Floats, lat: _Floats, count: int) -> _Cells:
    spread = (np.unique(np.linspace(0, size - 1, count).astype(np.intp)) for size in lon.shape)
    rows, columns = (index.ravel() for index in np.meshgrid(*spread, indexing="ij"))
    known = np.isfinite(lon[rows, columns])
    rows, columns = rows[known], columns[known]
    return _Cells(lon[rows, columns], lat[rows, columns], rows, columns)


def _nearest_cell_grid(lon: NDArray[np.float64], lat: NDArray[np.float64], name: str) -> Grid:
    """Lay an equal-area grid over the cells, in which each new cell takes the nearest old one."""
    from scipy.spatial import KDTree

    known = np.flatnonzero(np.isfinite(lon))
    middle = known[len(known) // 2]
    crs = pyproj.CRS(proj="laea", lon_0=lon.flat[middle], lat_0=lat.flat[middle], ellps="WGS84")
    x, y = (np.where(np.isfinite(a), a, np.nan) for a in from_lonlat(crs).transform(lon, lat))
    sides = [np.hypot(np.diff(x, axis=axis), np.diff(y, axis=axis)) for axis in (0, 1)]
    sides = [side[side > 0] for side in sides]
    if not all(side.size for side in sides):
        raise RadcopError(f"the longitudes and latitudes of {name} form no grid; correct them")
    size = float(min(np.median(side) for side in sides))
    # No point inside a cell is farther from its centre than half its diagonal.
    reach = np.hypot(*(np.quantile(side, 0.99) for side in sides)) / 2

    known = np.flatnonzero(np.isfinite(x))
    points = np.column_stack([x.flat[known], y.flat[known]])
    columns, rows = (int(extent / size + 1.5) for extent in np.ptp(points, axis=0))
    check_cells(rows, columns, name)
    west, south = points.min(axis=0) - size / 2
    grid = even_grid((west, south), (size, size), (rows, columns), crs)
    centres = np.stack(np.meshgrid(grid.x, grid.y), axis=-1)
    nearest = KDTree(points).query(centres, distance_upper_bound=reach)[1]
    return grid._replace(resampling=Resampling(lon.shape, np.append(known, -1)[nearest]))


def resample(values: da.Array, resampling: Resampling) -> da.Array:
    """Move a cube onto the new grid."""
    cells = da.from_array(resampling.cells, chunks=-1)
    return da.blockwise(
        _take, "tij", values, "tyx", cells, "ij", concatenate=True, meta=values._meta
    )


def _take(block: NDArray[Any], cells: NDArray[np.intp]) -> NDArray[Any]:
    taken = block.reshape(len(block), -1)[:, cells]
    taken[:, cells < 0] = np.nan
    return taken
