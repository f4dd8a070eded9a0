import dask.array as da
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import radcop_dask as rc
from radcop_dask.io import terrain
from radcop_dask.io.terrain import read_terrain

UTM = "EPSG:25832"
WEST, NORTH = 500_000, 5_500_000


def grid(values, size, crs=UTM, west=WEST, north=NORTH):
    rows, columns = np.shape(values)
    coords = {
        "y": north - size * (np.arange(rows) + 0.5),
        "x": west + size * (np.arange(columns) + 0.5),
    }
    return xr.DataArray(values, coords).rio.write_crs(crs)


def gauges_at(x, y, crs=UTM):
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    gauges = xr.DataArray(np.zeros(len(x)), {"station": list("ABCDEF"[: len(x)])})
    return gauges.assign_coords(lon=("station", lon), lat=("station", lat))


def hills(x, y):
    return 1000 + 400 * np.sin((x - WEST) / 700) + 300 * np.cos((y - NORTH) / 900)


def hills_on(pixels):
    to_utm = pyproj.Transformer.from_crs(pixels.rio.crs, UTM, always_xy=True)
    return pixels.copy(data=hills(*to_utm.transform(*np.meshgrid(pixels.x, pixels.y))))


RADAR = grid(np.zeros((4, 5)), 1000)
GAUGE_X, GAUGE_Y = WEST + np.array([1234.0, 4100.0]), NORTH - np.array([777.0, 3300.0])
GAUGES = gauges_at(GAUGE_X, GAUGE_Y)
HEIGHTS = grid(np.arange(100.0, 2100, 100).reshape(4, 5), 1000)
# The integrals of the hills over each cell.
MEANS = (
    1000
    + 400 * np.sinc(500 / 700 / np.pi) * np.sin((RADAR.x.values - WEST) / 700)
    + 300 * np.sinc(500 / 900 / np.pi) * np.cos((RADAR.y.values[:, None] - NORTH) / 900)
)


def cells(source, radar=RADAR):
    return read_terrain(source, radar, GAUGES).cells


@pytest.mark.parametrize("factor", [1, 2, 3, 10])
def test_a_nested_raster_gives_the_mean_of_each_cells_pixels(factor):
    values = np.random.default_rng(0).uniform(0, 3000, (4 * factor, 5 * factor))
    expected = values.reshape(4, factor, 5, factor).mean(axis=(1, 3))
    assert_allclose(cells(grid(values, 1000 / factor)), expected, atol=0.01)


@pytest.mark.parametrize(
    ("crs", "size"),
    [
        (UTM, 13),
        ("EPSG:4326", 1 / 3600),
        ("EPSG:3035", 70),
        ("+proj=stere +lat_0=90 +lon_0=-35 +ellps=WGS84 +units=us-ft", 100),
        ("+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +ellps=WGS84", 0.0005),
    ],
)
def test_any_projection_gives_the_cells_means_and_the_gauges_own_points(crs, size):
    box = WEST - 300, NORTH - 4300, WEST + 5300, NORTH + 300
    to_pixels = pyproj.Transformer.from_crs(UTM, crs, always_xy=True)
    west, south, east, north = to_pixels.transform_bounds(*box)
    shape = int((north - south) / size), int((east - west) / size)
    found = read_terrain(hills_on(grid(np.zeros(shape), size, crs, west, north)), RADAR, GAUGES)
    assert_allclose(found.cells, MEANS, atol=2.5)
    assert_allclose(found.gauges, hills(GAUGE_X, GAUGE_Y), atol=1)


def test_a_coarser_raster_is_interpolated_bilinearly():
    coarse = grid(np.random.default_rng(1).uniform(0, 900, (4, 4)), 2700, UTM, 498_000, 5_502_000)
    assert_allclose(cells(coarse), coarse.interp(y=RADAR.y, x=RADAR.x), atol=0.01)


def test_the_order_of_axes_does_not_matter():
    fine = hills_on(grid(np.zeros((40, 50)), 100))
    flip = {"y": slice(None, None, -1), "x": slice(None, None, -1)}
    assert_allclose(cells(fine.isel(flip).T.chunk(20)), cells(fine))
    assert_allclose(cells(fine, RADAR.isel(flip)), cells(fine)[::-1, ::-1])
    assert_allclose(cells(fine, RADAR.isel(y=[1])), cells(fine)[1:2])


def test_longitudes_to_360_serve_a_grid_across_greenwich():
    world = grid(np.random.default_rng(2).uniform(0, 900, (180, 360)), 1, 4326, 0, 90)
    found = read_terrain(
        world, grid(np.zeros((2, 4)), 1, 4326, -2, 52), gauges_at([-1.5], [51.5], 4326)
    )
    assert_allclose(found.cells, world.values[38:40, [358, 359, 0, 1]], atol=0.01)
    assert_allclose(found.gauges, world.values[38, 358], atol=0.01)


def test_a_gauge_keeps_its_own_height_and_may_lie_beyond_the_radar():
    gauges = gauges_at(WEST + np.array([500, 500, 4500, 9000, 500]), np.full(5, NORTH - 500))
    gauges = gauges.assign_coords(elevation=("station", [7, nan, nan, nan, -4]))
    heights = read_terrain(HEIGHTS, RADAR[:2, :2], gauges).gauges
    assert list(heights.index) == list("ABCDE")
    assert_allclose(heights, [7, 100, 500, nan, 0], atol=0.01)
    assert_array_equal(gauges.elevation, [7, nan, nan, nan, -4])


@pytest.mark.parametrize("code", [nan, -32768, -9999, -999, 32767, -3.4e38, 9.97e36, np.inf])
def test_missing_pixels_count_for_nothing(code):
    values = np.full((8, 10), 500.0)
    values[:2, :5] = code
    with pytest.warns(rc.RadcopWarning, match=r"^elevation .* no height for 10 % of") as caught:
        found = read_terrain(grid(values, 500), RADAR, GAUGES)
    assert len(caught) == 1
    assert_allclose(found.cells[0], [nan, nan, 500, 500, 500])
    assert_allclose(found.gauges, [nan, 500])


def test_the_sea_counts_by_its_surface():
    values = np.full((8, 10), -3000.0)
    values[:, 5:] = 200
    assert_allclose(cells(grid(values, 500))[0], [0, 0, 100, 200, 200], atol=0.01)


@pytest.mark.parametrize("name", ["dem.tif", "dem.nc", "dem.zarr", "rioxarray"])
def test_packed_files_in_feet(tmp_path, name):
    feet = (HEIGHTS / 0.3048).where(HEIGHTS > 100).rename("dem").assign_attrs(units="ft")
    feet.encoding |= {"dtype": "int16", "scale_factor": 0.5, "add_offset": 50, "_FillValue": 77}
    path = tmp_path / name.replace("rioxarray", "dem.tif")
    if path.suffix == ".tif":
        feet.rio.to_raster(path)
    elif path.suffix == ".nc":
        feet.to_dataset().assign(slope=HEIGHTS).to_netcdf(path)
    else:
        feet.to_zarr(path, consolidated=False)
    if name == "rioxarray":
        with rioxarray.open_rasterio(path) as opened:
            found = read_terrain(opened, RADAR, GAUGES)
    else:
        found = read_terrain(path, RADAR, GAUGES)
    assert_allclose(found.cells, HEIGHTS.where(HEIGHTS > 100), atol=0.1)
    assert found.sources == (str(path),)


def test_units_from_an_attribute_or_a_vertical_crs():
    assert_allclose(cells((HEIGHTS / 1000).assign_attrs(units="km")), HEIGHTS, atol=0.01)
    in_feet = (HEIGHTS / 0.3048).rio.write_crs(f"{UTM}+6360")
    assert_allclose(cells(in_feet), HEIGHTS, atol=0.01)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (HEIGHTS.drop_vars("spatial_ref"), "no usable CRS; give the raster its CRS"),
        (HEIGHTS.rio.write_crs("EPSG:25833"), "covers none"),
        (HEIGHTS * nan, "covers none"),
        (HEIGHTS.expand_dims(band=[1, 2]), "several along {'band': 2}"),
        (HEIGHTS.expand_dims(time=np.arange(3).astype("M8[ns]")), "several along {'time': 3}"),
        (xr.Dataset({"a": HEIGHTS, "b": HEIGHTS}), r"has \['a', 'b'\]"),
        ([HEIGHTS, HEIGHTS], "merge them"),
        (HEIGHTS[:1], "rows and columns"),
        (HEIGHTS * 10, "above 9,000 m"),
        (HEIGHTS.assign_attrs(units="mm/h"), "is in 'mm/h'"),
        (__file__, "takes GeoTIFF, NetCDF or Zarr"),
    ],
)
def test_refusals_name_the_option(source, message):
    with pytest.raises(rc.RadcopError, match=message) as refusal:
        cells(source)
    assert refusal.value.options == ("elevation",)


def test_windows_are_bounded_and_do_not_change_the_result(monkeypatch):
    fine, sizes, read = hills_on(grid(np.zeros((200, 250)), 20)), [], terrain.read_window
    whole = read_terrain(fine, RADAR, GAUGES)

    def noted(*window):
        sizes.append((values := read(*window)).size)
        return values

    monkeypatch.setattr(terrain, "read_window", noted)
    for name in ("_SMALLEST_WINDOW", "_LARGEST_WINDOW", "_POINTS_AT_ONCE"):
        monkeypatch.setattr(terrain, name, 2000)
    in_parts = read_terrain(fine, RADAR, GAUGES)
    assert max(sizes) <= 2000
    assert_allclose(in_parts.cells, whole.cells)
    assert_allclose(in_parts.gauges, whole.gauges)


def test_a_raster_may_have_more_pixels_than_any_radar(tmp_path):
    huge = grid(da.full((30_000, 30_000), 250, dtype="int16", chunks=1000), 25)
    assert_allclose(cells(huge), 250)
    profile = {"crs": UTM, "transform": huge.rio.transform(), "tiled": True, "sparse_ok": True}
    path = tmp_path / "dem.tif"
    with rasterio.open(path, "w", "GTiff", 30_000, 30_000, 1, dtype="int16", **profile) as file:
        file.write(huge[:256, :256].values, 1, window=((0, 256), (0, 256)))
    assert_allclose(cells(path), 250)


def test_valparaiso(shared_data):
    folder = shared_data / "valparaiso"
    radar = rc.open_radar(
        folder / "PERSIANNcdr5km.tif", radar_units="mm", first_time="1983-01-01", step="1D"
    )
    gauges = rc.open_gauges(folder / "gauges_daily.csv", stations=folder / "stations.csv")
    with pytest.warns(rc.RadcopWarning, match="no height for"):
        found = read_terrain(folder / "ValparaisoDEM5km.tif", radar, gauges)
    with rioxarray.open_rasterio(folder / "ValparaisoDEM5km.tif", masked=True) as opened:
        dem = opened[0].load()
    assert_allclose(found.cells, dem.sel(y=radar.y, x=radar.x, method="nearest"), atol=0.1)
    bilinear = dem.interp(x=gauges.lon, y=gauges.lat).to_series().dropna()
    assert len(bilinear) > 25
    assert_allclose(found.gauges[bilinear.index], bilinear, atol=0.1)
