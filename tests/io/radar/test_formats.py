import bz2
import gzip
import itertools

import fsspec
import ncompress
import numpy as np
import pandas as pd
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from radcop_dask.errors import RadcopError, RadcopWarning, UnreadableInputError
from radcop_dask.io.radar import contents, limits
from radcop_dask.io.radar.headers import plain_times, stamps_from_outside
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.radar.options import RadarOptions
from radcop_dask.io.steps import describe_step, step_of
from tests.io.radar import writers
from tests.io.radar.writers import archive, corner, geotiff, grib2, lonlat_of, odim, radolan

NAN = np.nan
TIMES = st.datetimes(pd.Timestamp("2001").to_pydatetime(), pd.Timestamp("2060").to_pydatetime())
_FOLDERS = itertools.count()


def read(content, name="file", **options):
    """Open bytes as a file behind a URL."""
    url = f"memory://formats/{next(_FOLDERS)}/{name}"
    fsspec.filesystem("memory").pipe(url, content)
    return open_radar(url, **options)


def clock(radar):
    return [*radar.indexes["time"].strftime("%Y-%m-%d %H:%M"), describe_step(step_of(radar))]


def marshall_palmer(dbz):
    return (10 ** (dbz / 10) / 200) ** (1 / 1.6)


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, bz2.compress, lambda b: ncompress.compress(b)]
)
def test_radolan_flags(pack):
    codes = [0, 4095, 0x1000 + 7, 0x29C4, 0x8000 + 2490, 0x8000 + 3, 0x4000 + 1, 2490]
    radar = read(pack(radolan("2018-07-12 06:50", codes)))
    assert_allclose(radar[0, 0, :8], [0, 409.5, 0.7, NAN, NAN, 0.3, NAN, 249], rtol=1e-6)
    assert clock(radar) == ["2018-07-12 06:50", "1h"]


@pytest.mark.parametrize(
    ("product", "fields", "end", "step", "depth"),
    [
        ("RY", "VS 3SW   2.21.0PR E-02INT   5", "06:55", "5min", 1.2),
        ("YW", "VS 3SW   2.18.3PR E-02INT   5U0", "06:55", "5min", 1.2),
        ("RH", "SW 01.01.00PR E-01INT  60", "06:50", "1h", 12),
        ("SF", "VS 2SW   2.13.1PR E-01INT1440", "06:50", "1D", 12),
        ("D3", "VS 3SW   2.13.1PR E-00INT   3U1", "06:50", "3D", 120),
        ("W1", "VS 3SW   2.13.1PR E-01INT1008", "06:50", "7D", 12),
        ("RX", "VS 3SW   2.13.1PR E+00INT   5", "06:55", "5min", marshall_palmer(27.5) / 12),
    ],
)
def test_radolan_products(product, fields, end, step, depth):
    radar = read(radolan("2018-07-12 06:50", [120, 0], product, fields=fields), zr=(200, 1.6))
    assert clock(radar) == [f"2018-07-12 {end}", step]
    assert_allclose(radar[0, 0, :2], [depth, 0], rtol=1e-5)


@pytest.mark.parametrize(
    ("shape", "version", "lower_left"),
    [
        ((900, 900), 3, (3.5889, 46.9526)),
        ((1100, 900), 3, (4.6759, 46.1929)),
        ((1500, 1400), 3, (2.3419, 43.9336)),
        ((1200, 1100), 5, (3.566995, 45.696425)),
    ],
)
def test_radolan_grids_have_dwds_corners(shape, version, lower_left):
    radar = read(radolan("2022-01-01", shape=shape, fields=f"VS {version}PR E-01INT  60"))
    edges = radar.assign_coords(x=radar.x - 500, y=radar.y - 500)
    assert_allclose(lonlat_of(edges, 0, 0), lower_left, atol=1e-4)


@given(
    TIMES, st.sampled_from([5, 60, 360]), st.sampled_from(["", "MF 00000001VR2017.002", "VV 000"])
)
def test_any_radolan_header(time, minutes, more):
    content = radolan(time, fields=f"VS 3SW   2.21.0PR E-01INT{minutes:4}", more=more)
    radar = read(content[:200])
    assert radar.indexes["time"][0] == pd.Timestamp(time).floor("min")
    assert step_of(radar) == pd.Timedelta(minutes=minutes)


PACKING = {"gain": 0.5, "offset": 1.0, "nodata": 255.0, "undetect": 0.0}
WINDOW = {
    "startdate": "20240501",
    "starttime": "110000",
    "enddate": "20240501",
    "endtime": "120000",
}
CODES = np.array([0, 255, 2, 4, 6, 58], "u1")


@pytest.mark.parametrize("level", ["what", "dataset1/what", "dataset1/data1/what"])
def test_odim_attributes_are_inherited(level):
    groups = {"what": {"gain": 9.0}} | {level: PACKING | WINDOW | {"quantity": "ACRR"}}
    radar = read(odim({"dataset1/data1": CODES}, groups))
    assert_array_equal(radar[0], [[0, NAN, 2], [3, 4, 30]])
    assert clock(radar) == ["2024-05-01 12:00", "1h"]


@pytest.mark.parametrize("place", [{}, {"inset": 1000}, {"corners": ("LL", "UR")}])
def test_odim_corners(place):
    groups = {"what": PACKING | WINDOW | {"quantity": "ACRR"}}
    radar = read(odim({"dataset1/data1": CODES}, groups, **place))
    assert_allclose(radar.x, [2_001_000, 2_003_000, 2_005_000], atol=0.1)
    assert_allclose(radar.y, [-2_001_000, -2_003_000], atol=0.1)


def test_odim_quantities():
    names = {"dataset1/data1": "QIND", "dataset1/data2": "DBZH", "dataset2/data1": "RATE"}
    groups = {f"{path}/what": PACKING | {"quantity": name} for path, name in names.items()}
    content = odim(dict.fromkeys(names, CODES), groups)
    assert_allclose(read(content, step="30min")[0], [[0, NAN, 1], [1.5, 2, 15]])
    radar = read(content, step="1h", variable="DBZH", zr="marshall-palmer")
    assert_allclose(radar.values.flat[[0, 1, 5]], [0, NAN, marshall_palmer(30)], rtol=1e-5)


def test_odim_undetect_is_dry_in_a_reflectivity_of_another_name():
    content = odim({"dataset1/data1": CODES}, {"what": PACKING | {"quantity": "DBZH_CORR"}})
    radar = read(content, step="1h", variable="DBZH_CORR", radar_units="dBZ", zr="marshall-palmer")
    assert radar.values.flat[0] == 0


def test_odim_datasets_at_several_times():
    later = WINDOW | {"starttime": "120000", "endtime": "130000"}
    groups = {"what": {"quantity": "ACRR"}, "dataset1/what": later, "dataset2/what": WINDOW}
    radar = read(odim({"dataset1/data1": CODES + 1, "dataset2/data1": CODES}, groups))
    assert_array_equal(corner(radar), [0, 1])


@pytest.mark.parametrize("earth", ["+a=6378.137 +b=6356.752", "+a=6378137 +b=6356752 +units=km"])
def test_knmi(earth):
    projection = f"+proj=stere +lat_0=90 +lon_0=0 +lat_ts=60 {earth} +x_0=0 +y_0=0"
    values = [[0, 124], [254, 255]]
    radar = read(writers.knmi(values, "PRECIP_[MM]", "GEO=0.01*PV+0.0", projection))
    assert_allclose(radar[0], [[0, 1.24], [NAN, NAN]])
    assert clock(radar) == ["2024-05-01 12:00", "5min"]
    assert_allclose(lonlat_of(radar, 0, 0), (0.008, 55.969), atol=1e-3)
    content = writers.knmi(values, "REFLECTIVITY_[DBZ]", "GEO = 0.5 * PV + -32.0", projection)
    radar = read(content, zr="200,1.6", step="1h")
    assert_allclose(radar[0, 0], [0, marshall_palmer(30)], rtol=1e-5)


def test_grib_sums_and_several_messages():
    hours = [grib2([n, 1, 2, 3, 4, 5], f"2021-07-06 {6 * n:02}:00", hours=6) for n in (1, 0)]
    temperature = grib2([20] * 6, "2021-07-06", (0, 0, 0))
    radar = read(gzip.compress(b"ZETA98 KWNH\r\n" + hours[0] + temperature + hours[1]))
    assert clock(radar) == ["2021-07-06 06:00", "2021-07-06 12:00", "6h"]
    assert_array_equal(radar[1], [[1, 1, 2], [3, 4, 5]])
    assert_allclose(lonlat_of(radar, 0, 0), (-100, 41))


@pytest.mark.parametrize(
    ("parameter", "options", "values", "step", "depths"),
    [
        ((209, 6, 3), {}, [-3, -1, 6], "3h", [NAN, NAN, 6]),
        ((209, 6, 37), {}, [-3, 0, 6], "1h", [NAN, 0, 6]),
        ((209, 6, 1), {"step": "2min"}, [-3, 0, 6], "2min", [NAN, 0, 0.2]),
        ((209, 8, 8), {"step": "1h", "zr": "dwd"}, [-99, 0, 30], "1h", [0, 0.02014, 2.6106]),
        ((0, 1, 7), {"step": "1min"}, [0, 1, 2], "1min", [0, 60, 120]),
    ],
)
def test_grib_products(parameter, options, values, step, depths):
    radar = read(grib2(values * 2, "2021-07-06", parameter), **options)
    assert clock(radar) == ["2021-07-06 00:00", step]
    assert_allclose(radar[0, 0], depths, rtol=1e-3)


BANDS = np.arange(2, dtype="u2").repeat(4).reshape(2, 2, 2)
HOURS = ["2020-01-01 01:00", "2020-01-01 02:00"]


@pytest.mark.parametrize(
    ("stated", "options"),
    [
        ({"descriptions": ["2020-01-01T02:00+01:00", "2020-01-01T02:00Z"]}, {}),
        ({"descriptions": ["X2020.01.01.01.00", "X2020.01.01.02.00"]}, {}),
        ({"band_tags": [{"TIME": hour} for hour in HOURS]}, {}),
        ({"band_tags": [{"start_time": f"2020-01-01 0{n}:00"} for n in (0, 1)]}, {}),
        (
            {
                "band_tags": [{"NETCDF_DIM_time": n} for n in (1, 2)],
                "tags": {"time#units": "hours since 2020-01-01"},
            },
            {},
        ),
        ({}, {"first_time": "2020-01-01T01:00", "step": "1h"}),
        ({}, {"first_time": "2020-01-01", "step": "1h", "radar_label": "start"}),
        ({}, {"time_format": "%d%b%y_%H", "step": "1h"}),
    ],
)
def test_times_of_bands(stated, options):
    radar = read(geotiff(BANDS, **stated), "rain_01Jan20_01.tif", **options)
    assert (clock(radar), list(corner(radar))) == ([*HOURS, "1h"], [0, 1])
    assert (radar.x[0], radar.y[0]) == (500_500, 5_499_500)


def test_geotiff_packing_markers_and_a_stated_scale():
    content = geotiff(np.array([[[0, 8], [9, 65535]]], "u2"), units="inch", scale=0.5, nodata=9)
    radar = read(content, "2020010106.tif", step="1h", radar_scale=0.1)
    assert_allclose(radar[0], [[0, 10.16], [NAN, NAN]], rtol=1e-6)


def test_the_time_of_writing_comes_last():
    content = geotiff(BANDS[:1], tags={"TIFFTAG_DATETIME": "2024:05:01 12:00:00"})
    assert clock(read(content, "20200101.tif", step="1D"))[0] == "2020-01-01 00:00"
    with pytest.warns(RadcopWarning, match="written"):
        assert clock(read(content, step="1h"))[0] == "2024-05-01 12:00"


PLAIN = ["%Y%m%d%H%M", "%Y%m%d_%H%M%S", "%Y-%m-%dT%H:%M:%SZ", "%Y.%m.%d.%H.%M", "%Y_%m_%d-%H%M"]


@given(
    TIMES,
    st.sampled_from(PLAIN),
    st.sampled_from(["", "rain_", "66_", "v2.1-"]),
    st.sampled_from([".tif", "_1km.tif", "_24h"]),
)
def test_plain_names(time, spelling, before, after):
    time = pd.Timestamp(time).floor("min")
    assert plain_times(f"{before}{time:{spelling}}{after}") == [time.timestamp()]
    assert plain_times(f"{before}{time:%Y%m%d_%H%M}CET.tif") == []


@given(TIMES, st.sampled_from(["%y%m%d%H%M", "%d.%m.%Y-%H%M", "%Y/%j/%H%M", "s%H%M_%d%b%Y"]))
def test_formatted_names(time, spelling):
    time = pd.Timestamp(time).floor("min")
    stamps, _ = stamps_from_outside(
        f"/a/rw_10000-{time:{spelling}}.tif", 1, RadarOptions(time_format=spelling)
    )
    assert list(stamps) == [time.timestamp()]


def netcdf(path, **options):
    archive(3).to_netcdf(path / "a.nc", **options)
    return (path / "a.nc").read_bytes()


@pytest.mark.parametrize("in_memory", [2**25, 64])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_files_behind_urls_small_and_large(tmp_path, monkeypatch, pack, in_memory):
    monkeypatch.setattr(contents, "_MAX_BYTES_IN_MEMORY", in_memory)
    for kind in ("NETCDF4", "NETCDF3_64BIT"):
        assert_array_equal(corner(read(pack(netcdf(tmp_path, format=kind)))), range(3))
    assert_array_equal(corner(read(pack(geotiff(BANDS, HOURS)))), range(2))
    assert corner(read(pack(grib2([7] * 6, "2020", hours=1)))) == [7]
    assert corner(
        read(pack(odim({"dataset1/data1": CODES + 7}, {"what": WINDOW | {"quantity": "ACRR"}})))
    ) == [7]


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_a_classic_file_that_lacks_one_value_is_not_read_as_dry(tmp_path, kind, unlimited):
    content = netcdf(tmp_path, format=kind, unlimited_dims=unlimited, engine="netcdf4")
    assert corner(open_radar(tmp_path / "a.nc"))[-1] == 2
    for length in (len(content) - 4, 40):
        with pytest.raises(UnreadableInputError, match="cut short"):
            read(content[:length])


RW = radolan("2020-01-01")
POLAR = odim({"dataset1/data1": CODES}, {"what": {"object": "PVOL"}})
TURNED = rasterio.Affine(1000, 5, 0, 5, -1000, 0)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (RW[:50], {}, "header is incomplete"),
        (RW[:-1], {}, "shorter"),
        (gzip.compress(RW, 1)[:-9], {}, "cannot be read"),
        (radolan("2020", product="RE"), {}, "product RE"),
        (radolan("2020", product="RV", more="VV 060"), {}, "forecast"),
        (radolan("2020", shape=(9, 9)), {}, "no grid of DWD"),
        (radolan("2020", product="RX"), {}, "--zr"),
        (RW, {"crs": 4326}, "degrees"),
        (POLAR, {}, "Cartesian"),
        (POLAR[:-99], {}, "cannot be read"),
        (odim({"dataset1/data1": CODES}, {"what": {"quantity": "HGHT"}}), {}, "--variable.*HGHT"),
        (grib2([0] * 6, "2020", hours=1)[:-5], {}, "cut short"),
        (grib2([0] * 6, "2020", hours=1), {"radar_label": "start"}, "--radar-label"),
        (geotiff(BANDS), {}, "--first-time"),
        (geotiff(BANDS), {"first_time": "2020"}, "--step"),
        (geotiff(BANDS[:1]), {}, "--time-format"),
        (geotiff(BANDS[:1]), {"time_format": "%Y%m"}, "no time like"),
        (geotiff(BANDS[:1]), {"time_format": "%H"}, "with the year"),
        (geotiff(BANDS, HOURS, units=""), {}, "--radar-units"),
        (geotiff(BANDS, HOURS, crs=None), {}, "--crs"),
        (geotiff(BANDS, HOURS, transform=TURNED), {}, "warp"),
        (b"PK\x03\x04", {}, "cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_get_one_line(content, options, message):
    with pytest.raises(RadcopError, match=message) as caught:
        read(content, **options).compute()
    assert "\n" not in str(caught.value)


@given(st.data())
def test_a_damaged_header_never_crashes(data):
    whole = data.draw(
        st.sampled_from([RW[:100], geotiff(BANDS, HOURS), writers.tar({"a": RW[:100]})])
    )
    damaged = bytearray(whole)
    damaged[data.draw(st.integers(0, 99))] = data.draw(st.integers(0, 255))
    try:
        outcome = read(bytes(damaged)).dims
    except RadcopError as error:
        outcome = str(error)
    assert outcome == ("time", "y", "x") or "memory://formats" in outcome


@pytest.mark.parametrize(
    ("limit", "content", "message"),
    [
        ("MAX_CELLS", geotiff(BANDS, HOURS), "2 x 2 cells"),
        ("MAX_STEPS", geotiff(BANDS, HOURS), "2 steps"),
        ("MAX_ARCHIVE_BYTES", writers.tar({"a": b"a"}, "w:gz"), "GiB"),
        ("MAX_LZW_BYTES", ncompress.compress(bytes(9999)), "GiB"),
        ("MAX_NESTED_ARCHIVES", writers.tar({"a": writers.tar({"b": b"b"})}), "too many"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_limits(monkeypatch, limit, content, message):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(RadcopError, match=message):
        read(content)
