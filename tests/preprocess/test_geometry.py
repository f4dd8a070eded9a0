import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from pyproj import Geod, Transformer

from radcop_dask.preprocess.geometry import OUTSIDE, cells_of, nearest_gauges


def grid(y, x, crs):
    coords = {"y": np.array(y, float), "x": np.array(x, float)}
    return xr.DataArray(np.zeros((len(y), len(x))), coords).rio.write_crs(crs)


def test_gauges_find_their_cells_through_the_crs():
    utm = grid([5_302_500, 5_301_500, 5_300_500], [600_500, 601_500], 32632)
    x, y = [600_001, 601_999, 602_001, 600_500], [5_302_999, 5_300_001, 5_301_000, 5_299_999]
    lon, lat = Transformer.from_crs(32632, 4326, always_xy=True).transform(x, y)
    rows, columns = cells_of(utm, np.array(lon), np.array(lat))
    assert rows.tolist() == [0, 2, OUTSIDE, OUTSIDE]
    assert columns.tolist() == [0, 1, OUTSIDE, OUTSIDE]


def test_western_longitudes_lie_on_a_grid_that_counts_to_360():
    rows, columns = cells_of(
        grid([40, 41], [284, 285, 286], 4326), np.array([-74.2]), np.array([41])
    )
    assert (rows.item(), columns.item()) == (1, 2)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_gauge_on_an_edge_gets_the_same_cell_in_either_axis_direction(direction):
    centres = (np.arange(10) * 0.1 + 11.05)[::direction]
    edges = np.arange(111, 120) / 10
    rows, columns = cells_of(grid(centres, centres, 4326), edges, edges)
    np.testing.assert_allclose([centres[rows], centres[columns]], [edges + 0.05] * 2)


def test_a_single_row_has_square_cells():
    rows, _ = cells_of(grid([50], [10, 11], 4326), np.array([10, 10]), np.array([50.4, 50.6]))
    assert rows.tolist() == [0, OUTSIDE]


def test_distances_are_geodesic_also_in_the_north_and_across_the_date_line():
    lon, lat = np.array([179.0, -179.5, 179.9, 170]), np.array([70.0, 70, 70.5, 68])
    indices, distances = nearest_gauges(np.array([179.9]), np.array([70.0]), lon, lat, 32)
    expected = Geod(ellps="WGS84").inv([179.9] * 4, [70] * 4, lon, lat)[2] / 1000
    assert indices[0].tolist() == [1, 0, 2, 3]
    np.testing.assert_allclose(distances[0], np.sort(expected), rtol=1e-5)
