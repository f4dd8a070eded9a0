"""What we write passes the IOOS compliance checker, and opens in Iris and GDAL."""

import json
import warnings

import cartopy.crs
import iris
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from compliance_checker.base import BaseCheck
from compliance_checker.cf.cf import CF1_11Check
from compliance_checker.suite import CheckSuite
from numpy.testing import assert_allclose, assert_array_equal

import radcop_dask as rc
from radcop_dask.verification.files import write_predictions, write_skill
from radcop_dask.verification.validation import open_predictions
from tests.areal.inputs import basins, cube, members

RADOLAN = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040"
HOUR = np.timedelta64(1, "h")
pytestmark = pytest.mark.filterwarnings("ignore:::(iris|cartopy|compliance_checker|cf_units)")


def assert_compliant(path):
    """Hold a file to all that CF requires, and to what the checker highly recommends."""
    suite = CheckSuite()
    suite.checkers = {"cf": CF1_11Check}
    with netCDF4.Dataset(path) as file:
        results, crashes = suite.run_all(file, ["cf"], skip_checks=[])["cf"]
    assert crashes == {}
    failed = [r for r in results if r.weight == BaseCheck.HIGH and r.value[0] < r.value[1]]
    assert [message for result in failed for message in result.msgs] == []


def in_iris(path, name):
    with warnings.catch_warnings(action="ignore"):
        [found] = [each for each in iris.load_raw(path) if each.var_name == name]
    return found


def assert_sums_over(path, name, length):
    """Iris knows each value as the sum over the interval that ends at its stamp."""
    found = in_iris(path, name)
    assert ("sum", ("time",)) in [(each.method, each.coord_names) for each in found.cell_methods]
    time = found.coord("time")
    assert_array_equal(time.bounds[:, 1], time.points)
    assert_array_equal(np.diff(time.bounds), length / np.timedelta64(1, "s"))


def around(crs, lon, lat):
    """Radar whose first cell is at this place."""
    crs = pyproj.CRS(crs)
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
    cell = 0.01 if crs.is_geographic else 1000 / crs.axis_info[0].unit_conversion_factor
    return cube(x + cell * np.arange(4), y - cell * np.arange(3), crs, steps=2)


def place_in_iris(path):
    found = in_iris(path, "precipitation")
    x, y = (found.coord(axis=axis, dim_coords=True).points[0] for axis in "xy")
    return cartopy.crs.Geodetic().transform_point(x, y, found.coord_system().as_cartopy_crs())


def place_in_gdal(name):
    with rasterio.open(name) as raster:
        to_degrees = pyproj.Transformer.from_crs(raster.crs.to_wkt(), 4326, always_xy=True)
        return to_degrees.transform(*raster.xy(0, 0))


@pytest.mark.parametrize(
    ("crs", "place"),
    [
        (RADOLAN, (10, 51)),
        (f"{RADOLAN} +units=km +x_0=500000", (10, 51)),
        (3031, (10, -75)),
        (2263, (-74, 40.7)),
        ("+proj=lcc +lat_0=47 +lat_1=47 +k_0=0.999 +lon_0=2 +ellps=WGS84", (6, 43)),
        ("+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=40 +lon_0=10 +R=6371229", (10, 51)),
        (4326, (5, 50)),
    ],
    ids=["radolan", "km", "south", "feet", "scaled cone", "rotated", "degrees"],
)
def test_an_export_lies_at_its_place(tmp_path, crs, place):
    [path] = rc.export(around(crs, *place), tmp_path / "rain.nc")
    assert_compliant(path)
    assert_sums_over(path, "precipitation", HOUR)
    assert_allclose(place_in_iris(path), place, atol=1e-6, rtol=0)
    assert_allclose(place_in_gdal(f"netcdf:{path}:precipitation"), place, atol=1e-6, rtol=0)


@pytest.mark.parametrize("crs", [28992, "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +R=6371229"])
def test_a_projection_without_cf_parameters_has_longitudes_and_latitudes(tmp_path, crs):
    [path] = rc.export(around(crs, 5, 52), tmp_path / "rain.nc")
    found = in_iris(path, "precipitation")
    assert_allclose([found.coord(name).points[0, 0] for name in ("longitude", "latitude")], (5, 52))
    assert_allclose(place_in_gdal(f"netcdf:{path}:precipitation"), (5, 52))


def test_a_grid_mapping_has_degrees_and_the_lengths_of_its_axes():
    feet, grads = (around(*case)["spatial_ref"].attrs for case in [(2263, -74, 41), (27572, 2, 47)])
    assert feet["false_easting"] == pytest.approx(984_250)
    assert grads["latitude_of_projection_origin"] == pytest.approx(46.8)
    assert grads["longitude_of_prime_meridian"] == pytest.approx(2.33722917)
    # IGN publishes these for Lambert II.
    assert_allclose(grads["standard_parallel"], [45.898919, 47.696014], atol=1e-5)


def test_a_total(tmp_path):
    [path] = rc.export(cube().assign_attrs(valid_max=1), tmp_path / "total.nc", total=True)
    assert rc.open_radar(path).notnull().all()
    assert_compliant(path)
    assert_sums_over(path, "precipitation", 6 * HOUR)


def test_a_corrected_cube_with_its_flags(tmp_path, archive, model):
    options = {"gauges": archive.gauges, "quantiles": [0.9], "thresholds": [1]}
    [path] = rc.export(rc.correct(archive.radar[:3], model, **options), tmp_path / "all.nc")
    assert_compliant(path)
    with netCDF4.Dataset(path) as file:
        assert file["quality_flag"].flag_masks.dtype == file["quality_flag"].dtype


@pytest.mark.parametrize("options", [{}, {"quantiles": [0.1, 0.9]}])
def test_catchments(tmp_path, options):
    rc.catchments(
        members(), basins().replace("holed", "Föhr"), path := tmp_path / "a.nc", **options
    )
    assert_compliant(path)
    assert_sums_over(path, "precipitation", HOUR)
    assert "Föhr" in xr.load_dataset(path).indexes["catchment"]


def test_predictions(tmp_path, archive):
    predictions = rc.validate(archive.radar, archive.gauges, method="additive-idw").predictions
    write_predictions(predictions, path := tmp_path / "predictions.nc")
    assert_compliant(path)
    assert_sums_over(path, "observed", HOUR)
    assert_allclose(in_iris(path, "raw").coord("longitude").points, archive.gauges["lon"])
    xr.testing.assert_equal(open_predictions(path), predictions)


def test_skill(tmp_path):
    write_skill(rc.skill(cube(), truth=cube()), path := tmp_path / "skill.nc")
    assert_compliant(path)
    assert_sums_over(path, "n", 6 * HOUR)


def as_netcdf(store):
    """Copy a store as it is, for the programs that read no Zarr 3. JSON has no types of numbers."""
    dataset = xr.open_zarr(store, decode_cf=False).load()
    dataset.attrs = {
        k: v if isinstance(v, str) else json.dumps(v) for k, v in dataset.attrs.items()
    }
    texts = {k: v for k, v in dataset.variables.items() if v.dtype.kind in "OT"}
    dataset.update({k: (v.dims, v.values.astype(object), v.attrs) for k, v in texts.items()})
    for name, variable in dataset.variables.items():
        variable.encoding = {"dtype": "S1"} if name in texts else {}
        if "_FillValue" not in variable.attrs:
            variable.encoding["_FillValue"] = None
        for key in {"flag_masks", "flag_values"} & variable.attrs.keys():
            variable.attrs[key] = np.array(variable.attrs[key], variable.dtype)
    dataset.to_netcdf(path := store.with_suffix(".nc"))
    return path


def test_a_store_of_radolan(tmp_path):
    rc.ingest(around(RADOLAN, 10, 51), store := tmp_path / "radar.zarr")
    assert_compliant(path := as_netcdf(store))
    assert_allclose(place_in_iris(path), (10, 51))
    assert_allclose(place_in_gdal(f"netcdf:{path}:precipitation"), (10, 51))
    assert_sums_over(path, "precipitation", HOUR)


CHAINS = {"iterations": 300, "burn_in": 100, "thinning": 20, "members": 2, "thresholds": [0.1]}
RESULTS = {
    "corrected": lambda a, model: rc.correct(a.radar[:3], model, gauges=a.gauges, quantiles=[0.9]),
    "kriged": lambda a, _: rc.krige(a.radar[:3], a.gauges),
    "ensemble": lambda a, model: rc.ensemble(a.radar, a.gauges, model=model, members=1).head(
        time=2
    ),
    "downscaled": lambda a, _: rc.downscale(
        a.truth[:2].coarsen(y=3, x=3).mean(),
        rc.fit_downscaling(a.truth[:300], factor=3),
        members=2,
        quantiles=[0.9],
    ),
    "hirain": lambda a, _: rc.hirain(a.gauges[:2], a.radar, **CHAINS),
}


@pytest.mark.filterwarnings("ignore::radcop_dask.RadcopWarning")
@pytest.mark.parametrize("kind", RESULTS)
def test_each_kind_of_cube(tmp_path, archive, model, kind):
    rc.write(RESULTS[kind](archive, model), store := tmp_path / "cube.zarr")
    assert_compliant(path := as_netcdf(store))
    found = in_iris(path, "precipitation")
    assert found.coord_system().grid_mapping_name == "lambert_azimuthal_equal_area"
    assert [(each.method, each.coord_names) for each in found.cell_methods] == [("sum", ("time",))]
    assert_sums_over(path, "precipitation", HOUR)


def test_a_model(tmp_path, model):
    model.save(store := tmp_path / "model.zarr")
    assert_compliant(path := as_netcdf(store))
    assert in_iris(path, "theta").coord(axis="x", dim_coords=True).coord_system is not None


def test_projected_gauges_follow_their_grid_mapping_and_units(archive):
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "longitude_of_projection_origin": 10.0,
        "latitude_of_projection_origin": 90.0,
        "standard_parallel": 60.0,
        "semi_major_axis": 6370040.0,
    }
    sphere = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040"
    gauges = archive.gauges[:5]
    places = pyproj.Proj(sphere)(gauges["lon"].values, gauges["lat"].values)
    axes = {
        name: ("station", metres / 100, {"units": "100 m"})
        for name, metres in zip("xy", places, strict=True)
    }
    projected = gauges.drop_vars(["lon", "lat"]).assign_coords(**axes, crs=((), 0, mapping))
    assert_allclose(rc.open_gauges(projected)["lat"], gauges["lat"], atol=1e-5)
