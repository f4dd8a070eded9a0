import gzip
import io
import zipfile

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.radar import contents
from radcop_dask.io.radar.opening import open_radar
from tests.io.radar.test_archives import folder_of, hour
from tests.io.radar.writers import archive, corner, geotiff, lonlat_of, tar


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as file:
        for name, content in files.items():
            file.writestr(name, content)
    return packed.getvalue()


@pytest.mark.parametrize("in_memory", [2**25, 100])
@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_zip_archives(tmp_path, monkeypatch, method, in_memory):
    monkeypatch.setattr(contents, "_MAX_BYTES_IN_MEMORY", in_memory)
    files = {
        "day/": b"",
        "day/0.tif": hour(0),
        "day/1.gz": gzip.compress(hour(1)),
        "__MACOSX/._0.tif": b"?",
        "2.tar.gz": tar({"2.zip": zipped({"2": hour(2)})}, "w:gz"),
    }
    radar = open_radar(folder_of(tmp_path, {"a.zip": zipped(files, method)}))
    assert_array_equal(corner(radar), range(3))


def test_a_damaged_file_in_a_zip_is_named_or_skipped(tmp_path):
    content = zipped({str(n): hour(n) for n in range(3)})
    checksum = zipfile.ZipFile(io.BytesIO(content)).getinfo("1").CRC.to_bytes(4, "little")
    folder_of(tmp_path, {"a.zip": content.replace(checksum, bytes(4))})
    with pytest.raises(RadcopError, match=r"a\.zip/1 cannot be read"):
        open_radar(tmp_path)
    with pytest.warns(RadcopWarning, match="1 bad file"):
        assert_array_equal(corner(open_radar(tmp_path, skip_bad=True)), [0, np.nan, 2])


@pytest.mark.parametrize(
    ("name", "method"), [("a.tif", zipfile.ZIP_BZIP2), ("a/zarr.json", zipfile.ZIP_STORED)]
)
def test_zips_that_must_be_unpacked(tmp_path, name, method):
    with pytest.raises(RadcopError, match="unpack it first"):
        open_radar(folder_of(tmp_path, {"a.zip": zipped({name: hour(0)}, method)}))


MERCATOR = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 9.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 1.0,
}


@pytest.mark.parametrize(
    "mapping",
    [
        MERCATOR | {"false_easting": 400.0, "earth_radius": 6_371_000.0},
        MERCATOR | {"false_easting": 400_000.0, "earth_radius": 6_371_000.0},
        MERCATOR | {"false_easting": 400.0, "earth_radius": 6371.0},
        {"proj4_params": "+proj=tmerc +lon_0=9 +x_0=400 +a=6371 +b=6371"},
    ],
)
def test_a_projection_in_km(mapping):
    dataset = archive()
    dataset["crs"].attrs = mapping
    in_km = {axis: (axis, dataset[axis].values / 1000, {"units": "km"}) for axis in "xy"}
    expected = pyproj.Proj("+proj=tmerc +lon_0=9 +x_0=4e5 +R=6371000")(5e5, 55e5, inverse=True)
    assert_allclose(lonlat_of(open_radar(dataset.assign_coords(in_km)), 0, 0), expected)


def test_the_valid_range_of_reflectivity(tmp_path):
    dataset = archive(units="dBZ")
    dataset["rain"].attrs["valid_max"] = 4.0
    dataset.to_netcdf(tmp_path / "a.nc")
    radar = open_radar(tmp_path, zr="dwd")
    assert list(np.isnan(corner(radar))) == [False] * 5 + [True]


def test_zero_as_a_marker_is_pointed_out(tmp_path):
    (tmp_path / "2020010100.tif").write_bytes(geotiff(np.zeros((1, 2, 2), "f4"), nodata=0))
    dataset = archive()
    dataset["rain"].attrs["missing_value"] = 0.0
    for source in (tmp_path, dataset):
        with pytest.warns(RadcopWarning, match="dry cells are read as missing"):
            open_radar(source, step="1h")
