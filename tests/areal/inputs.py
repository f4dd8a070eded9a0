"""Cubes and polygons for the tests of catchments."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import radcop_dask as rc

UTM = 25832
WEST, NORTH = 500_000, 5_500_000


def cube(x=None, y=None, crs=UTM, steps=6, first="2020-06-30 22:00"):
    """Heavy, patchy rain. By default it is on 20 x 24 cells of 1 km, north up."""
    x = WEST + 500 + 1000 * np.arange(24) if x is None else x
    y = NORTH - 500 - 1000 * np.arange(20) if y is None else y
    values = np.random.default_rng(0).gamma(0.5, 20, (steps, len(y), len(x)))
    coords = {"time": pd.date_range(first, periods=steps, freq="h"), "y": y, "x": x}
    rain = xr.DataArray(values, coords, name="rain", attrs={"units": "mm"})
    return rc.open_radar(rain, crs=crs).compute()


def members(count=5):
    """An ensemble whose cells are independent."""
    rain = cube()
    factors = np.random.default_rng(1).gamma(4, 0.25, (count, *rain.shape)).astype("f4")
    stacked = rain.expand_dims(member=np.arange(count))
    return stacked.copy(data=stacked.values * factors)


def cells(left, top, right, bottom):
    """A box on the default grid, by its columns and rows."""
    return shapely.box(
        WEST + 1e3 * left, NORTH - 1e3 * bottom, WEST + 1e3 * right, NORTH - 1e3 * top
    )


def star(x, y, radius, seed=0, corners=40):
    random = np.random.default_rng(seed)
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    lengths = radius * random.uniform(0.4, 1, corners)
    return shapely.Polygon(
        zip(x + lengths * np.cos(angles), y + lengths * np.sin(angles), strict=True)
    )


def frame(crs=UTM, **polygons):
    return gpd.GeoDataFrame({"name": list(polygons)}, geometry=list(polygons.values()), crs=crs)


def basins():
    """Areas with a hole, in two parts, overlapping, and smaller than a cell."""
    x, y = WEST + 11_000, NORTH - 10_000
    return frame(
        ragged=star(x, y, 9000),
        holed=star(x + 3000, y, 8000, 1) - star(x + 3000, y, 3000, 2),
        parts=star(x - 7000, y + 6000, 3000, 3) | star(x + 9000, y - 6000, 3000, 4),
        on_a_corner=star(x, y, 200, 5),
        in_a_cell=star(x + 500, y + 500, 2, 6),
    )
