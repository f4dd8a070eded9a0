"""The last resort for cells that form a grid in no known projection."""

from typing import Any

import dask.array as da
import numpy as np
import pyproj
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.grid import Grid, Resampling, even_grid, from_lonlat
from radcop_dask.io.radar.limits import check_cells


def nearest_cell_grid(lon: NDArray[np.float64], lat: NDArray[np.float64], name: str) -> Grid:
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
