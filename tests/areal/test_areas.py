import json
import shutil
import sys

import fsspec
import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr

import radcop_dask as rc
from tests.areal.inputs import UTM, basins, cells, cube, frame

TWO = [cells(0, 0, 2, 2), cells(1, 1, 4, 4)]


def names_of(areas, **options):
    return rc.catchments(cube(), areas, **options)["catchment"].values.tolist()


def table(**columns):
    return gpd.GeoDataFrame(columns, geometry=TWO, crs=UTM)


@pytest.mark.parametrize("form", ["geojson", "gpkg", "shp", "zip"])
@pytest.mark.parametrize("is_remote", [False, True])
def test_each_format_gives_the_series_of_the_frame(tmp_path, form, is_remote):
    areas = basins().assign(name=["007", "Würm", "=1+1", "a, b", "2310-01-04"]).to_crs(3035)
    (folder := tmp_path / "in").mkdir()
    areas.to_file(path := folder / f"a.{form.replace('zip', 'shp')}")
    if form == "zip":
        path = shutil.make_archive(tmp_path / "a", "zip", folder)
    if is_remote:
        fsspec.filesystem("memory").put(str(tmp_path), str(tmp_path), recursive=True)
        path = f"memory://{path}"
    xr.testing.assert_allclose(rc.catchments(cube(), path), rc.catchments(cube(), areas))


@pytest.mark.parametrize(
    ("areas", "names"),
    [
        (table(code=[1, 2], ID=["01", "02"], Name=["a", "b"]), ["a", "b"]),
        (table(km2=[1.5, 2.5], state=["BY", "BY"], gauge=["0042", "042"]), ["0042", "042"]),
        (table(id=[2120000010.0, 7.0]), ["2120000010", "7"]),
        (table(id=[None, None], HYBAS_ID=[2**60 + 1, 3]), [str(2**60 + 1), "3"]),
        (table(km2=[1.5, 2.5]), ["0", "1"]),
        (table(river=["b", "a"], order=[1, 2]).dissolve("river"), ["a", "b"]),
        (gpd.GeoSeries(TWO, index=["a", "b"], crs=UTM), ["a", "b"]),
    ],
)
def test_the_default_names(areas, names):
    assert names_of(areas) == names


@pytest.mark.parametrize(
    ("members", "names"),
    [
        ([{"id": 17}, {"id": 4}], ["17", "4"]),
        ([{"id": "017"}, {"id": "04"}], ["017", "04"]),
        ([{"properties": {"id": "01"}}, {"properties": {"id": 2}}], ["01", "2"]),
        ([{"properties": {"id": "1.10"}}, {"properties": {"id": "1.1"}}], ["1.10", "1.1"]),
        ([{"properties": {"id": f"2310-01-0{n}"}} for n in (1, 2)], ["2310-01-01", "2310-01-02"]),
    ],
)
def test_ids_in_geojson_stay_as_written(tmp_path, members, names):
    shapes = [each.__geo_interface__ for each in table().to_crs(4326).geometry]
    features = [
        {"type": "Feature", "properties": {}, "geometry": shape} | more
        for shape, more in zip(shapes, members, strict=True)
    ]
    (tmp_path / "a.json").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    assert names_of(tmp_path / "a.json") == names


def test_a_malformed_feature_is_not_passed_over(tmp_path):
    text = table(name=["a", "b"]).to_json(to_wgs84=True).replace('"Feature"', '"feature"', 1)
    (tmp_path / "a.geojson").write_text(text)
    with pytest.raises(rc.RadcopError, match='type is not "Feature"'):
        names_of(tmp_path / "a.geojson")


def test_a_column_and_a_layer_can_be_chosen(tmp_path):
    path = tmp_path / "a.gpkg"
    table().set_geometry(table().centroid).to_file(path, layer="outlets")
    table(name=["a", "a"], code=[5, 6]).to_file(path, layer="upper")
    assert names_of(path, name_column="code") == ["5", "6"]
    table(name=["c", "d"]).to_file(path, layer="lower")
    assert names_of(path, layer="lower") == ["c", "d"]
    for layer in (None, "middle"):
        with pytest.raises(rc.RadcopError, match=r"--layer\) to one of \['upper', 'lower'\]"):
            names_of(path, layer=layer)


def test_a_missing_or_false_crs_is_asked_for(tmp_path):
    table(name=["a", "b"]).to_file(tmp_path / "a.shp")
    (tmp_path / "a.prj").unlink()
    (tmp_path / "a.geojson").write_text(json.dumps(table(name=["a", "b"]).__geo_interface__))
    for name, problem in (("a.shp", "no usable CRS"), ("a.geojson", "not longitude and latitude")):
        with pytest.raises(rc.RadcopError, match=f"{problem}.*--areas-crs"):
            names_of(tmp_path / name)
        assert names_of(tmp_path / name, areas_crs="EPSG:25832") == ["a", "b"]


def test_an_outline_that_touches_itself_is_mended_and_named():
    holed = cells(0, 0, 3, 3) - cells(1, 1, 2, 2) - cells(2, 2, 3, 3)
    corners = [(0, 0), (3, 0), (3, 2), (2, 2), (2, 1), (1, 1), (1, 2), (2, 2), (2, 3), (0, 3)]
    traced = shapely.Polygon([cells(x, y, x, y).bounds[:2] for x, y in corners])
    with_river = shapely.GeometryCollection([holed, cells(0, 0, 9, 9).boundary])
    with pytest.warns(rc.RadcopWarning, match="mended.*: 'traced'$"):
        series = rc.catchments(cube(), frame(holed=holed, traced=traced, mixed=with_river))
    rain = series["precipitation"].values
    np.testing.assert_allclose(rain[:, 1:], rain[:, [0, 0]], rtol=1e-6)


@pytest.mark.parametrize(
    ("areas", "options", "message"),
    [
        (table(name=["a", "a "]), {}, "repeats 'a'.*--name-column"),
        (table(river=["a", "a"]), {}, "'river'.*repeats 'a'"),
        (table(name=["a", None]), {}, "no name for area number 2"),
        (table(name=["a", "b"]), {"name_column": "Name"}, r"one of \['name'\]"),
        (table(), {"areas_crs": "metres"}, "--areas-crs"),
        (table()[:0], {}, "no areas"),
        (TWO, {}, "a list is no table of polygons"),
        ("nowhere.gpkg", {}, "does not exist"),
        (__file__, {}, "cannot be read"),
        (frame(a=TWO[0], b=None), {}, r"'b' \(its geometry is empty"),
        (frame(a=TWO[0], b=shapely.Polygon()), {}, r"'b' \(its geometry is empty"),
        (frame(a=TWO[0].centroid, b=TWO[0].boundary), {}, r"'a' \(a Point\), 'b' \(a LineString"),
        (frame(bow=shapely.Polygon([(0, 0), (4, 2), (4, 0), (0, 1)])), {}, "'bow' .Self-inter"),
        (frame(twice=shapely.MultiPolygon(TWO)), {}, "'twice' .Self-inter"),
        (frame(4326, fiji=shapely.box(179, -17, -179, -16)), {}, "'fiji' spans over 180"),
    ],
)
def test_mistakes_are_named(areas, options, message):
    with pytest.raises(rc.RadcopError, match=message):
        names_of(areas, **options)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(rc.RadcopError, match=r"radcop_dask\[catchments\]; pip install geopandas"):
        names_of("a.geojson")
