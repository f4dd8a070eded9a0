"""CF grid mappings. The reference is PROJ, given the same projection in its own words."""

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

from radcop_dask import RadcopError, open_radar
from tests.io.radar.writers import archive

POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 60.0,
}
RADOLAN = POLAR | {"straight_vertical_longitude_from_pole": 10.0, "earth_radius": 6370040.0}
STERE = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10"
CONE = {
    "standard_parallel": 45.0,
    "latitude_of_projection_origin": 40.0,
    "longitude_of_central_meridian": 10.0,
    "earth_radius": 6370040.0,
}
X, Y = 500_000 + 1000.0 * np.arange(4), -4_000_000 - 1000.0 * np.arange(3)


def mapped(attrs, units=("m", "m"), metres=(1, 1)):
    dataset = archive().assign(crs=((), 0, attrs))
    return dataset.assign_coords(
        x=("x", X / metres[0], {"units": units[0]}), y=("y", Y / metres[1], {"units": units[1]})
    )


def assert_placed(dataset, projection):
    radar = open_radar(dataset)
    found = pyproj.Proj(radar.rio.crs.to_wkt())(radar.x[:3], radar.y, inverse=True)
    assert_allclose(found, pyproj.Proj(projection)(X[:3], Y, inverse=True), atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    ("attrs", "projection"),
    [
        (POLAR | {"straight_vertical_longitude_from_pole": 10, "semi_major_axis": 6370040}, STERE),
        (POLAR | {"longitude_of_projection_origin": 10.0, "semi_major_axis": 6370.04}, STERE),
        (POLAR | {"longitude_of_projection_origin": 10.0, "earth_radius": 6370040.0}, STERE),
        (RADOLAN | {"semi_major_axis": 6370040.0, "inverse_flattening": 0.0}, STERE),
        (
            CONE | {"grid_mapping_name": "lambert_conformal_conic"},
            "+proj=lcc +lat_0=40 +lat_1=45 +lon_0=10",
        ),
        (
            CONE | {"grid_mapping_name": "albers_conical_equal_area"},
            "+proj=aea +lat_0=40 +lat_1=45 +lat_2=45 +lon_0=10",
        ),
    ],
)
def test_what_a_mapping_implies(attrs, projection):
    assert_placed(mapped(attrs), f"{projection} +R=6370040")


@pytest.mark.parametrize(
    ("units", "metres"),
    [("ft", 0.3048), ("US_survey_foot", 1200 / 3937), ("100 m", 100), ("1e3 meters", 1000)],
)
def test_axes_and_false_origin_in_other_units(units, metres):
    dataset = mapped(RADOLAN | {"false_easting": 300_000 / metres}, (units,) * 2, (metres,) * 2)
    assert_placed(dataset, f"{STERE} +R=6370040 +x_0=300000")


def test_each_axis_has_its_own_units():
    assert_placed(mapped(RADOLAN, ("m", "km"), (1, 1000)), f"{STERE} +R=6370040")


def test_axes_in_unknown_units_are_refused():
    with pytest.raises(RadcopError, match=r"'chains', which is no known length.*--crs"):
        open_radar(mapped(RADOLAN, ("chains", "chains")))


@pytest.mark.parametrize("text", ["crs: x y", "wgs: lat lon crs: x y", "crs: y x  wgs: lat lon"])
def test_the_extended_form_of_grid_mapping(text):
    dataset = mapped(RADOLAN).assign(wgs=((), 0, {"grid_mapping_name": "latitude_longitude"}))
    dataset["rain"].attrs["grid_mapping"] = text
    assert_placed(dataset, f"{STERE} +R=6370040")
