import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import radcop_dask as rc
from tests.io.radar.writers import UTM, tar

HEADER = "ncols 3\nnrows 2\nxllcorner 500000\nyllcorner 5498000\ncellsize 1000\nNODATA_value 999\n"
TEXT = HEADER + "0 1.5 2\n999 4 5.25\n"
DWD_HEADER = HEADER.replace("500000", "-523462").replace("5498000", "-4658645")
VALUES = [[[0, 1.5, 2], [np.nan, 4, 5.25]]]
OPTIONS = {"radar_units": "mm", "step": "1h"}


def read(folder, text, name="rain_202405011200.asc", **options):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return rc.open_radar(folder, **OPTIONS | {"crs": UTM} | options)


def write_with_gdal(path, driver, values):
    transform = rasterio.Affine(1000, 0, 5e5, 0, -1000, 55e5)
    shape = values.shape[::-1]
    with rasterio.open(path, "w", driver, *shape, UTM, transform, values.dtype, 99) as raster:
        raster.write(values)


def assert_placed(radar):
    assert_array_equal(radar.x, [500_500, 501_500, 502_500])
    assert_array_equal(radar.y, [5_499_500, 5_498_500])
    assert radar.indexes["time"][0] == pd.Timestamp("2024-05-01 12:00")


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        TEXT.upper().replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace(" ", "\t").encode("utf-16"),
        TEXT.replace(".", ","),
        TEXT.replace(" ", ";").replace(".", ","),
        TEXT.replace(" ", ","),
        TEXT.replace("\n", "\n\n"),
        TEXT.replace("999", "nan"),
        TEXT.replace("999", "NA"),
        TEXT.replace("5498000", "5 498 000"),
        HEADER + "0 1.5\n2 999\n4 5.25",
        "[header]\ntitle=rain\n" + TEXT,
        TEXT.replace("corner 500000", "center 500500").replace("corner 5498000", "center 5498500"),
        TEXT.replace("cellsize 1000", "dx 1000\ndy 1000"),
        gzip.compress(TEXT.encode(), mtime=0),
    ],
    ids=range(15),
)
def test_spellings_of_an_ascii_grid(tmp_path, text):
    radar = read(tmp_path, text)
    assert_array_equal(radar, VALUES)
    assert_placed(radar)


@pytest.mark.parametrize("packing", ["plain", "zip", "tar"])
@pytest.mark.parametrize(
    ("driver", "suffix", "dtype"),
    [("AAIGrid", "asc", "f4"), ("EHdr", "bil", "f4"), ("EHdr", "bil", "i2"), ("EHdr", "dat", "u1")],
)
def test_what_gdal_writes_with_its_sidecars(tmp_path, driver, suffix, dtype, packing):
    (source := tmp_path / "grids").mkdir()
    values = np.array([[[0, 1, 2], [99, 4, 5]]], dtype)
    write_with_gdal(source / f"rain_202405011200.{suffix}", driver, values)
    files = {path.name: path.read_bytes() for path in source.iterdir()}
    if packing == "tar":
        (source := tmp_path / "all.tar.gz").write_bytes(tar(files, "w:gz"))
    elif packing == "zip":
        with zipfile.ZipFile(source := tmp_path / "all.zip", "w", zipfile.ZIP_DEFLATED) as packed:
            for name, content in files.items():
                packed.writestr(name, content)
    radar = rc.open_radar(source, **OPTIONS)
    assert_array_equal(radar, np.where(values == 99, np.nan, values))
    assert radar.rio.crs.to_epsg() == 25832
    assert_placed(radar)


@pytest.mark.parametrize(("layout", "axes"), [("BIL", (1, 0, 2)), ("BIP", (1, 2, 0)), ("BSQ", ())])
def test_bands_in_each_layout_and_signed_numbers_without_a_type(tmp_path, layout, axes):
    values = np.arange(12).reshape(2, 2, 3)
    values[0, 0, 0] = -9999
    (tmp_path / "rain.hdr").write_text(
        f"BYTEORDER M\nLAYOUT {layout}\nNROWS 2\nNCOLS 3\nNBANDS 2\nNBITS 16\nSKIPBYTES 4\n"
        "ULXMAP 500500\nULYMAP 5499500\nXDIM 1000\nYDIM 1000"
    )
    stored = bytes(4) + values.transpose(*axes or (0, 1, 2)).astype(">i2").tobytes()
    radar = read(tmp_path, stored, "rain.bil", first_time="2024-05-01T12:00")
    assert_array_equal(radar, np.where(values < 0, np.nan, values))
    assert_placed(radar)


def test_a_float_grid(tmp_path):
    (tmp_path / "rain_202405011200.hdr").write_text(HEADER + "byteorder LSBFIRST\n")
    stored = np.nan_to_num(VALUES, nan=999).astype("<f4").tobytes()
    assert_array_equal(read(tmp_path, stored, "rain_202405011200.flt"), VALUES)
    with pytest.raises(rc.RadcopError, match="shorter than its"):
        read(tmp_path, stored[:-1], "rain_202405011200.flt").compute()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TEXT[:-6], {}, "5 values, and its header says 6"),
        (TEXT + "7", {}, "7 values"),
        (HEADER, {}, "no values"),
        (TEXT.replace("1.5", "rain"), {}, "rain"),
        (TEXT.replace("cellsize 1000\n", ""), {}, "lacks cellsize"),
        (TEXT, {"crs": None}, "--crs"),
        (TEXT, {"crs": 4326}, "in degrees.*--crs"),
        (TEXT, {"radar_units": None}, "--radar-units"),
        (b"\0\0\0\0", {"name": "rain.bil"}, r"add its \.hdr"),
    ],
    ids=range(9),
)
def test_faults_are_named(tmp_path, text, options, message):
    with pytest.raises(rc.RadcopError, match=message):
        read(tmp_path, text, **options).compute()


@pytest.mark.parametrize(
    "options", [{}, {"radar_units": "mm"}, {"radar_units": "0.1 mm"}, {"radar_scale": 0.1}]
)
def test_dwds_tenths_are_applied_once(tmp_path, options):
    (tmp_path / "RW_20221018-0050.asc").write_text(DWD_HEADER + "0 15 20\n999 40 52\n")
    assert_allclose(rc.open_radar(tmp_path, **options), np.round(VALUES, 1), rtol=1e-6)


def test_dwds_name_on_converted_values_is_a_question(tmp_path):
    (tmp_path / "RW_20221018-0050.asc").write_text(TEXT.replace(HEADER, DWD_HEADER))
    with pytest.raises(rc.RadcopError, match=r"has decimals.*--radar-scale"):
        rc.open_radar(tmp_path).compute()
    assert_array_equal(rc.open_radar(tmp_path, radar_scale=1), VALUES)


def test_the_marker_may_come_first_or_have_another_name(tmp_path):
    first = "NODATA_value 999\n" + TEXT.replace("NODATA_value 999\n", "")
    assert_array_equal(read(tmp_path, first), VALUES)
    assert_array_equal(read(tmp_path, TEXT.replace("NODATA", "missing")), VALUES)


@pytest.mark.parametrize(("dtype", "marker"), [(">i2", -9999), ("i1", -1)])
def test_equals_signs_and_a_negative_marker_among_unsigned_numbers(tmp_path, dtype, marker):
    stored = np.array([1, 2, 3, marker, 5, 6], dtype)
    fields = f"byteorder = M\nnbits {8 * stored.itemsize}\npixeltype unsignedint\n"
    (tmp_path / "202405011200.hdr").write_text(HEADER.replace("999", str(marker)) + fields)
    radar = read(tmp_path, stored.tobytes(), "202405011200.bil")
    assert_array_equal(radar, [[[1, 2, 3], [np.nan, 5, 6]]])


def test_numbers_of_32_bits_are_refused_until_the_header_gives_their_type(tmp_path):
    stored, header = np.arange(6, dtype="<f4") / 2, tmp_path / "202405011200.hdr"
    header.write_text(HEADER + "nbits 32\n")
    with pytest.raises(rc.RadcopError, match="PIXELTYPE FLOAT"):
        read(tmp_path, stored.tobytes(), "202405011200.bil")
    header.write_text(HEADER + "nbits 32\nPIXELTYPE FLOAT\n")
    assert_array_equal(read(tmp_path, stored.tobytes(), "202405011200.bil").values.ravel(), stored)
