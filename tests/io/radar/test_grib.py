"""GRIB's statistical processes, templates and scanning modes, as the WMO's manual has them."""

import struct

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

from radcop_dask import RadcopError, open_radar
from radcop_dask.io.steps import describe_step, step_of
from tests.io.radar.writers import grib2, grib_section, lonlat_of

RATE, DEPTH = (0, 1, 52), (0, 1, 8)
MEAN, SUM, MAXIMUM, MINIMUM = range(4)
WESTWARD, NORTHWARD = 128, 64
MODES = [0, NORTHWARD, WESTWARD, WESTWARD | NORTHWARD]
SPHERE = 6, *[0] * 6


@pytest.fixture
def read(tmp_path):
    def opened(content):
        (tmp_path / "rain.grib").write_bytes(content)
        return open_radar(tmp_path / "rain.grib").compute()

    return opened


def message(value=1, parameter=RATE, **more):
    return grib2([value] * 6, "2020-01-01", parameter, hours=3, **more)


@pytest.mark.parametrize(
    ("parameter", "process", "depth"),
    [(RATE, SUM, 1), ((0, 1, 7), SUM, 1), (RATE, MEAN, 10_800), (DEPTH, SUM, 1), (DEPTH, 255, 1)],
)
def test_an_accumulated_rate_is_a_depth(read, parameter, process, depth):
    assert_allclose(read(message(1, parameter, process=process)), depth)


@pytest.mark.parametrize("parameter", [RATE, DEPTH])
@pytest.mark.parametrize(("process", "held"), [(MAXIMUM, "maxima"), (MINIMUM, "minima"), (7, "7")])
def test_other_statistics_are_refused(read, parameter, process, held):
    with pytest.raises(RadcopError, match=f"{held}.* not amounts"):
        read(message(1, parameter, process=process))


def test_maxima_beside_the_sums_are_passed_over(read):
    assert_allclose(read(message(9, process=MAXIMUM) + message(2, process=SUM)), 2)


@pytest.mark.parametrize(("template", "octets"), [(10, 1), (11, 3), (12, 2)])
def test_each_template_of_an_interval_gives_its_end_and_length(read, template, octets):
    radar = read(message(1, template=template, further=bytes(octets)))
    assert str(radar.indexes["time"][0]) == "2020-01-01 03:00:00"
    assert describe_step(step_of(radar)) == "3h"
    assert_allclose(radar, 1)


def assert_at(radar, places):
    """The n-th stored value is n, and belongs at the n-th place."""
    for number, (lon, lat) in enumerate(places):
        [(row, column)] = np.argwhere(radar.values[0] == number)
        found = lonlat_of(radar, row, column)
        assert_allclose([(found[0] - lon + 180) % 360 - 180, found[1] - lat], 0, atol=1e-4)


def scanned(x, y, step, mode, columns=3):
    across, up = -step if mode & WESTWARD else step, step if mode & NORTHWARD else -step
    return [(x + across * i, y + up * j) for j in range(2) for i in range(columns)]


def micro(*degrees):
    return [round(abs(each) * 1e6) | (each < 0) << 31 for each in degrees]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("first", "step"), [(262, 1), (1, 1), (181, 1), (60, 120), (300, 120)])
def test_degrees_in_each_scanning_direction(read, mode, first, step):
    places = [(x % 360, y / step - 30) for x, y in scanned(first, 0, step, mode)]
    (west, south), (east, north) = places[0], places[-1]
    corners = *micro(south, west), 48, *micro(north, east, step, 1), mode
    grid = grib_section(3, "BIBBHBBIBIBI4IIIBIIIIB", 0, 6, 0, 0, 0, *SPHERE, 3, 2, 0, 0, *corners)
    assert_at(read(grib2(range(6), "2020", hours=1, grid=grid)), places)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("template", [20, 30])
def test_a_projection_in_each_scanning_direction(read, mode, template):
    kind = {20: "stere +lat_0=90 +lat_ts=60", 30: "lcc +lat_0=60 +lat_1=60"}[template]
    project = pyproj.Proj(f"+proj={kind} +lon_0=255 +R=6371229")
    places = [project(*xy, inverse=True) for xy in scanned(*project(250, 50), 4000, mode)]
    layout = "BIBBHBBIBIBI2IIIBIIIIBB"
    fields = [
        0,
        6,
        0,
        0,
        template,
        *SPHERE,
        3,
        2,
        *micro(50, 250),
        8,
        *micro(60, 255, 4, 4),
        0,
        mode,
    ]
    if template == 30:
        layout, fields = f"{layout}4I", [*fields, *micro(60, 60, -90, 0)]
    assert_at(read(grib2(range(6), "2020", hours=1, grid=grib_section(3, layout, *fields))), places)


@pytest.mark.parametrize("mode", MODES)
def test_the_first_edition_in_each_scanning_direction(read, mode):
    def three(*numbers):
        return b"".join(number.to_bytes(3, "big") for number in numbers)

    places = scanned(12, 41, 1, mode)
    first, last = (three(1000 * lat, 1000 * lon) for lon, lat in (places[0], places[-1]))
    product = [2, 7, 0, 255, 128, 61, 1, 0, 0, 20, 1, 1, 0, 0, 1, 0, 1, 4, 0, 0, 0, 21, 0, 0, 0]
    grid = bytes([0, 255, 0, 0, 3, 0, 2]) + first + b"\x80" + last
    grid += struct.pack(">HHB4x", 1000, 1000, mode)
    values = bytes([8, 0, 0, 0, 0, 0, 0, 8, *range(6), 0])
    body = b"".join(three(len(part) + 3) + part for part in (bytes(product), grid, values))
    assert_at(read(b"GRIB" + three(len(body) + 12) + b"\x01" + body + b"7777"), places)
