import numpy as np
import pyproj
import pytest
import shapely
from exactextract import exact_extract
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

import radcop_dask as rc
from tests.areal.inputs import NORTH, WEST, basins, cells, cube, frame, star

EARTH = pyproj.Geod(ellps="WGS84")
RADOLAN = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040 +units=km"


def extracted(rain, areas, weights=None):
    """The means of exactextract, as (time, area)."""
    bands = rain.rename(time="band").assign_coords(band=np.arange(len(rain)) + 1)
    operation = "mean" if weights is None else "weighted_mean"
    table = exact_extract(
        bands.rio.write_nodata(np.nan), areas, operation, weights=weights, output="pandas"
    )
    return table.to_numpy().T


def ground_areas(rain):
    """Each cell's geodesic area."""
    to_degrees = pyproj.Transformer.from_crs(rain.rio.crs, 4326, always_xy=True)
    width, height = np.abs(rain.rio.resolution()) / 2
    across, up = width * np.array([-1, 1, 1, -1]), height * np.array([-1, -1, 1, 1])

    def area(x, y):
        return abs(EARTH.polygon_area_perimeter(*to_degrees.transform(x + across, y + up))[0])

    return rain[0].copy(data=[[area(x, y) for x in rain.x.values] for y in rain.y.values])


def per_square_degree(latitude):
    """The ellipsoid's area, from its two radii of curvature."""
    sine, cosine = np.sin(np.radians(latitude)), np.cos(np.radians(latitude))
    return np.radians(EARTH.a) ** 2 * (1 - EARTH.es) * cosine / (1 - EARTH.es * sine**2) ** 2


@pytest.mark.parametrize("crs", [25832, 4326, 3035, 31467, 2065, 2263])
def test_means_agree_with_exactextract_from_any_crs(crs):
    rain, areas = cube(), basins()
    rain[1, 5:9] = np.nan
    moved = areas.set_geometry(areas.segmentize(100)).to_crs(crs)
    # A change of datum need not return a point to within a millimetre.
    expected = extracted(rain, moved.to_crs(25832))
    assert_allclose(rc.catchments(rain, moved)["precipitation"], expected, atol=0.001)


def test_cells_count_by_their_area_on_the_ground():
    rain = cube(np.arange(-400, 400, 20.0), np.arange(-3800, -4600, -20.0), RADOLAN)
    rain += np.linspace(0, 40, 40, dtype="f4")[:, None]
    areas = frame(RADOLAN, large=star(0, -4200, 380), small=star(300, -4500, 50))
    series = rc.catchments(rain, areas)
    assert_allclose(series["precipitation"], extracted(rain, areas, ground_areas(rain)), atol=0.001)
    assert np.abs(series["precipitation"] - extracted(rain, areas)).max() > 0.1
    outlines = areas.segmentize(1).to_crs(4326)
    sizes = [abs(EARTH.geometry_area_perimeter(each)[0]) / 1e6 for each in outlines]
    assert_allclose(series["area"], sizes, rtol=1e-4)


@pytest.mark.parametrize("north_up", [True, False])
def test_a_triangle_on_a_coarse_lon_lat_grid_has_its_analytic_mean(north_up):
    latitudes = np.arange(5.0, 80, 10)[:: -1 if north_up else 1]
    rain = cube(np.arange(5.0, 40, 10), latitudes, 4326, steps=2)
    rain[:] = latitudes[:, None]
    triangle = shapely.Polygon([(2, 13), (37, 13), (2, 76)])

    def strip(latitude):
        return 35 * (76 - latitude) / 63 * per_square_degree(latitude)

    centres = np.arange(15, 80, 10)
    parts = np.array([quad(strip, max(c - 5, 13), min(c + 5, 76))[0] for c in centres])
    series = rc.catchments(rain, frame(4326, a=triangle))
    assert_allclose(series["precipitation"], parts @ centres / parts.sum(), rtol=1e-6)
    assert_allclose(series["area"], parts.sum() / 1e6, rtol=1e-6)
    assert_array_equal(series["coverage"], 1)


@pytest.mark.parametrize(
    ("first", "area", "columns"),
    [
        (5, shapely.box(-10, 0, 10, 10), [35, 0]),
        (5, shapely.box(-80, 0, -60, 10), [28, 29]),
        (-175, shapely.box(170, 0, 190, 10), [35, 0]),
        (-175, shapely.box(170, 0, 180, 10) | shapely.box(-180, 0, -170, 10), [35, 0]),
        (5, shapely.box(170, 0, 180, 10) | shapely.box(-180, 0, -170, 10), [17, 18]),
        (5, shapely.box(-180, 0, 180, 10), list(range(36))),
    ],
)
def test_areas_across_the_seam_of_a_global_grid(first, area, columns):
    rain = cube(first + 10.0 * np.arange(36), np.array([5.0, 15]), 4326)
    series = rc.catchments(rain, frame(4326, a=area)).sel(catchment="a")
    assert_allclose(series["precipitation"], rain[:, 0, columns].mean("x"), rtol=1e-6)
    assert_array_equal(series["coverage"], 1)


def test_an_edge_that_is_straight_in_its_own_crs_bends_on_the_grid():
    rain = cube(WEST + 1e4 * np.arange(-20, 20), NORTH - 1e4 * np.arange(20))
    area = frame(4326, a=shapely.box(7, 48.5, 11, 49.2))
    expected = extracted(rain, area.segmentize(1e-3).to_crs(25832).to_frame(), ground_areas(rain))
    assert_allclose(rc.catchments(rain, area)["precipitation"], expected, atol=0.001)


@given(st.integers(0, 10**6), st.floats(50, 30_000), st.booleans(), st.booleans())
@pytest.mark.filterwarnings("ignore:areas partly off")
def test_uneven_and_reversed_axes_agree_with_clipping_by_shapely(seed, radius, flip_x, flip_y):
    random = np.random.default_rng(seed)
    x, y = (start + np.cumsum(random.uniform(500, 3000, 9)) for start in (4.3e6, 3.2e6))
    rain = cube(x[:: -1 if flip_x else 1], y[:: -1 if flip_y else 1], 3035, steps=2)
    area = star(x[4], y[4], radius, seed, 12) - star(x[4], y[4], radius / 3, seed, 5)
    (left, right), (low, high) = (
        (np.append(1.5 * a[0] - a[1] / 2, m), np.append(m, 1.5 * a[-1] - a[-2] / 2))
        for a in (x, y)
        for m in [(a[1:] + a[:-1]) / 2]
    )
    parts = shapely.area(area & shapely.box(left, low[:, None], right, high[:, None]))
    series = rc.catchments(rain, frame(3035, a=area)).sel(catchment="a")
    expected = (rain.sortby(["y", "x"]) * parts).sum(["y", "x"]) / parts.sum()
    assert_allclose(series["precipitation"], expected, rtol=1e-5)
    assert_allclose(series["coverage"], parts.sum() / area.area, rtol=1e-5)


def test_areas_off_the_grid_are_named_and_their_coverage_says_so():
    rain = cube()
    areas = frame(inside=cells(0, 0, 24, 20), edge=cells(-3, 0, 1, 2), away=cells(30, 0, 32, 2))
    with pytest.warns(rc.RadcopWarning) as caught:
        series = rc.catchments(rain, areas)
    assert [str(each.message).rpartition(" ")[2] for each in caught] == ["'away'", "'edge'"]
    assert_allclose(series["coverage"][0], [1, 0.25, 0], rtol=1e-5)
    assert_allclose(series["precipitation"][:, 1], rain[:, :2, 0].mean("y"), rtol=1e-6)
    assert series["precipitation"][:, 2].isnull().all()
    assert_allclose(series["area"], [480, 8, 4], rtol=1e-3)
    with pytest.raises(rc.RadcopError, match=r"'away'.*longitude 9\.17.*--areas-crs"):
        rc.catchments(rain, areas[2:])


def test_the_share_off_a_lon_lat_grid_is_one_of_ground_area():
    rain = cube(np.array([5.0, 15]), np.array([45.0, 55]), 4326)
    with pytest.warns(rc.RadcopWarning, match="partly"):
        series = rc.catchments(rain, frame(4326, a=shapely.box(0, 50, 20, 70)))
    share = quad(per_square_degree, 50, 60)[0] / quad(per_square_degree, 50, 70)[0]
    assert_allclose(series["coverage"], share, rtol=1e-6)


def test_an_outline_along_missing_cells_takes_nothing_from_their_neighbours():
    rain = cube()
    rain[:, 3:6, 3:6] = np.nan
    there_and_back = frame(a=cells(3, 3, 6, 6)).to_crs(4326).to_crs(25832)
    assert rc.catchments(rain, there_and_back)["precipitation"].isnull().all()


def test_a_real_national_composite_agrees_with_exactextract(shared_data):
    rain = rc.open_radar(next(shared_data.glob("formats/radolan/raa01-sf*"))).compute()
    rain = rain.sortby("y", ascending=False)[:, 400:480, 400:480]
    size = abs(rain.rio.resolution()[0])
    stars = {f"a{n}": star(rain.x[40].item(), rain.y[40].item(), n * size, n) for n in (1, 9, 39)}
    areas = frame(rain.rio.crs, **stars)
    expected = extracted(rain, areas, ground_areas(rain))
    assert expected.min() > 0.1
    assert_allclose(rc.catchments(rain, areas)["precipitation"], expected, atol=0.001)
