import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.radar.opening import open_radar
from tests.io.radar.writers import archive, lonlat_of

ROWS, COLUMNS = np.indices((30, 40))


def known_by_lonlat(lon, lat):
    """Each cell holds its number."""
    rain = np.arange(lon.size, dtype=float).reshape(1, *lon.shape)
    coords = {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat), "time": [pd.Timestamp("2020")]}
    return xr.Dataset({"rain": (("time", "j", "i"), rain, {"units": "mm"})}, coords)


def lonlat_in(crs, x, y, cell):
    to_lonlat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    return to_lonlat.transform(x + cell * COLUMNS, y - cell * ROWS)


@pytest.mark.parametrize(
    "place",
    [
        ("EPSG:4326", 170, 20, 0.5),
        ("EPSG:32633", 3e5, 6e6, 5e3),
        ("EPSG:3857", 1e6, 7e6, 2e4),
        ("EPSG:2154", 2e5, 7e6, 2e4),
        ("EPSG:5070", -1e6, 2e6, 5e4),
        ("EPSG:27700", 0, 9e5, 2e4),
        ("+proj=stere +lat_0=90 +lat_ts=60 +lon_0=-105 +R=6371200", -19e5, -4e6, 5e4),
        ("+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=140 +ellps=WGS84", 0, 5e6, 2e4),
        ("+proj=laea +lat_0=55 +lon_0=10 +ellps=WGS84", -19e5, 2e6, 1e5),
        (
            "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=39.25 +lon_0=18 +R=6371229",
            -20,
            15,
            1,
        ),
    ],
    ids=lambda place: place[0][:22],
)
def test_the_projection_is_recovered(place):
    lon, lat = lonlat_in(*place)
    source = known_by_lonlat(lon.astype("f4"), lat.astype("f4"))
    radar = open_radar(source, step="1h")
    assert_array_equal(radar, source.rain)
    geod = pyproj.Geod(ellps="WGS84")
    cell = geod.inv(lon[0, 0], lat[0, 0], lon[1, 0], lat[1, 0])[2]
    assert geod.inv(*lonlat_of(radar, ROWS, COLUMNS), lon, lat)[2].max() < 0.02 * cell


def test_a_stated_crs_gives_the_axes_in_any_order():
    source = known_by_lonlat(*lonlat_in(25832, 5e5, 6e6, 1000))
    radar = open_radar(source.transpose("i", "time", "j"), crs=25832, step="1h")
    assert_allclose(radar.x, 5e5 + 1000 * np.arange(40))
    assert_array_equal(radar, source.rain)
    with pytest.raises(RadcopError, match="no grid in its CRS"):
        open_radar(source, crs=3857, step="1h")


def test_cells_in_no_projection_are_resampled():
    lon, lat = 10 + 0.015 * COLUMNS + 0.05 * np.sin(ROWS / 5), 50 + 0.01 * ROWS
    with pytest.warns(RadcopWarning, match="nearest cell"):
        radar = open_radar(known_by_lonlat(lon, lat), step="1h")
    taken = radar.values[0]
    rows, columns = np.nonzero(np.isfinite(taken))
    cells = taken[rows, columns].astype(int)
    moved = pyproj.Geod(ellps="WGS84").inv(
        *lonlat_of(radar, rows, columns), lon.flat[cells], lat.flat[cells]
    )[2]
    assert moved.max() < 900
    assert len(set(cells)) > 0.95 * lon.size


def on_longitudes(longitudes):
    rain = np.broadcast_to(np.mod(longitudes, 360.0), (1, 2, len(longitudes)))
    coords = {"time": [pd.Timestamp("2020")], "lat": [0, 10], "lon": longitudes}
    return xr.DataArray(rain, coords, attrs={"units": "mm"})


@pytest.mark.parametrize(
    ("longitudes", "sides", "kept"),
    [
        (np.arange(5, 360, 10), (-20, 10), [-15, -5, 5]),
        (np.arange(5, 360, 10), (340, 10), [-15, -5, 5]),
        (np.arange(355, 0, -10), (-20, 10), [-15, -5, 5]),
        (np.arange(-175, 180, 10), (170, -160), [175, 185, 195]),
        (np.array([345, 355, 5, 15]), (-20, 10), [-15, -5, 5]),
    ],
)
def test_a_box_across_the_seam(longitudes, sides, kept):
    radar = open_radar(on_longitudes(longitudes), step="1h", bbox=(sides[0], -5, sides[1], 15))
    assert_array_equal(radar.x, kept)
    assert_array_equal(radar[0, 0], np.mod(kept, 360))


def test_longitudes_and_latitudes_with_numbered_axes():
    source = archive().drop_vars("crs").assign_coords(x=range(4), y=range(3))
    radar = open_radar(source.assign(lon=("x", [5, 6, 7, 8]), lat=("y", [50, 51, 52])))
    assert lonlat_of(radar, 2, 1) == (6, 52)


def test_a_crs_that_only_describes_the_longitudes_and_latitudes():
    source = known_by_lonlat(*lonlat_in(32633, 5e5, 6e6, 1000))
    source["crs"] = (), 0, pyproj.CRS(4326).to_cf()
    assert open_radar(source, step="1h").rio.crs.to_epsg() == 32633


def test_a_crs_in_an_attribute():
    source = archive().drop_vars("crs").assign_attrs(proj_string="EPSG:25832")
    assert open_radar(source).rio.crs.to_epsg() == 25832
