"""Where the synthetic grid lies on the Earth: 1 km cells centred on southern Bavaria."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyproj import Transformer

CRS = "EPSG:3035"
CELL_METRES = 1000.0
CENTRE_X = 4_397_000.0
CENTRE_Y = 2_744_000.0
MAX_SIDE = 5000  # Cells. A larger grid would leave Europe, which the projection is made for.


def cell_centres(
    shape: tuple[int, int], rows: ArrayLike, columns: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Give y and x in metres. Rows and columns may be fractions."""
    y = CENTRE_Y - CELL_METRES * (np.asarray(rows) - (shape[0] - 1) / 2)
    x = CENTRE_X + CELL_METRES * (np.asarray(columns) - (shape[1] - 1) / 2)
    return y, x


def lon_lat(
    shape: tuple[int, int], rows: ArrayLike, columns: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Give the longitude and latitude of points on the grid."""
    y, x = cell_centres(shape, rows, columns)
    # Lists, because pyproj takes an array of one element for a scalar.
    transformer = Transformer.from_crs(CRS, "EPSG:4326", always_xy=True)
    lon, lat = transformer.transform(x.tolist(), y.tolist())
    return np.array(lon), np.array(lat)
