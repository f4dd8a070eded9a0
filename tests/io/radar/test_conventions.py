"""What products say of their intervals, forecasts, packing and groups."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import radcop_dask as rc
from radcop_dask.errors import AdviceWarning
from radcop_dask.io.radar import contents
from radcop_dask.io.radar.interpretation import describe_radar_reading
from tests.io.radar import writers
from tests.io.radar.writers import archive, corner, geotiff, grib2, odim, radolan

GRANULE = (
    "StartGranuleDateTime=2020-06-30T22:00:00.000Z;\nStopGranuleDateTime=2020-06-30T22:29:59.999Z;"
)
BYTES = np.array([[[0, 64, 104], [255, 64, 64]]], "u1")
# Of 0 and 20 dBZ, in an hour, by Marshall and Palmer.
RATES = [[[0, 0.03646, 0.6484], [np.nan, 0.03646, 0.03646]]]


@pytest.fixture
def read(tmp_path):
    def read(files, **options):
        for name, content in files.items():
            if isinstance(content, bytes):
                (tmp_path / name).write_bytes(content)
            else:
                content.to_netcdf(tmp_path / name)
        return rc.open_radar([tmp_path / name for name in files], **options)

    return read


def ends(radar):
    return radar.indexes["time"].strftime("%d %H:%M").tolist()


@pytest.mark.parametrize(("start", "end"), [(0, 3599), (0, 3540), (1, 3600), (0, 3600)])
def test_inclusive_bounds(start, end):
    rain = archive(2, units="mm/h")
    rain["bounds"] = rain.time + xr.DataArray(np.array([start, end], "m8[s]"), dims="side")
    rain = rain.assign_coords(time=rain.time + np.timedelta64(start, "s"))
    rain.time.attrs["bounds"] = "bounds"
    radar = rc.open_radar(rain)
    assert (ends(radar), corner(radar).tolist()) == (["30 23:00", "01 00:00"], [0, 1])


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize(("label", "end"), [(None, "22:30"), ("start", "22:30"), ("end", "22:00")])
def test_a_granules_header_makes_stamps_starts(steps, label, end):
    rain = archive(steps, step="30min").assign_attrs(FileHeader=GRANULE)
    assert ends(rc.open_radar(rain, radar_label=label))[0] == f"30 {end}"


def test_a_granules_header_that_no_longer_fits_is_doubted():
    rain = archive(3, "2020-06-30 22:30", "30min").assign_attrs(FileHeader=GRANULE)
    with pytest.warns(rc.RadcopWarning, match="--radar-label"):
        assert ends(rc.open_radar(rain))[0] == "30 22:30"


def test_the_period_that_a_file_covers():
    def first_end(start, end):
        period = {"time_coverage_start": f"2020-{start}Z", "time_coverage_end": f"2020-{end}Z"}
        return ends(rc.open_radar(archive(2).assign_attrs(period)))[0]

    assert first_end("06-30T21:30", "06-30T23:30") == "30 22:30"
    assert first_end("06-30T21:00", "06-30T23:00") == "30 22:00"
    assert first_end("06-30T22:00", "06-30T23:00") == "30 22:00"
    assert first_end("06-30T22:00", "12-31T23:59:59") == "30 22:00"
    assert first_end("06-30T22:00", "now") == "30 22:00"
    nasa = {"RangeBeginningDate": "2020-06-30", "RangeBeginningTime": "22:00:00.000000"}
    nasa |= {"RangeEndingDate": "2020-06-30", "RangeEndingTime": "23:59:59.000000"}
    assert ends(rc.open_radar(archive(2, "2020-06-30 22:30").assign_attrs(nasa)))[0] == "30 23:00"
    with pytest.warns(rc.RadcopWarning, match="read as starts"):
        assert first_end("06-30T22:00", "06-30T23:59:59") == "30 23:00"


@pytest.mark.parametrize(
    ("text", "end"),
    [
        ("starting point of time period", "30 23:00"),
        ("Beginning of the accumulation interval", "30 23:00"),
        ("hours since the start of the day", "30 22:00"),
        ("end time; for the start of the interval subtract an hour", "30 22:00"),
    ],
)
def test_a_time_that_is_described_as_a_start(text, end):
    rain = archive(2)
    rain.time.attrs["long_name"] = text
    assert ends(rc.open_radar(rain))[0] == end


@pytest.mark.parametrize(
    ("name", "options", "end"),
    [
        ("3B-HHR.3IMERG.20170103-S233000-E235959.1410.tif", {"step": "30min"}, "04 00:00"),
        ("chirps-v2.0.2020.01.01.tif", {}, "02 00:00"),
        ("chirps-v2.0.2020.01.01.tif", {"radar_label": "start"}, "02 00:00"),
        ("chirps-v2.0.2020.01.01.tif", {"radar_label": "end"}, "01 00:00"),
        ("prism_ppt_us_25m_20200101.tif", {}, "01 12:00"),
        ("prism_ppt_us_25m_20200101.tif", {"first_time": "2020-01-05"}, "05 00:00"),
    ],
)
def test_products_that_are_known_by_name(read, name, options, end):
    assert ends(read({name: geotiff(np.ones((1, 2, 3)))}, **options)) == [end]


def test_bare_dates_are_a_question_unless_the_product_is_known(read):
    days = archive(3, "2020-01-01", "1D")
    with pytest.warns(AdviceWarning, match="--radar-label"):
        assert ends(read({"days.nc": days}))[0] == "01 00:00"
    days.rain.attrs["time_step"] = "day"
    radar = read({"cut.nc": days.assign_attrs(title="CHIRPS Version 2.0")})
    assert ends(radar)[0] == "02 00:00"
    assert describe_radar_reading(radar).startswith("CHIRPS, as NetCDF; mm per step; steps of 1D")


def composite(value, start, end, simulated="False", quantity="ACRR", **groups):
    what = {"startdate": "20240501", "enddate": "20240501", "starttime": start, "endtime": end}
    own = {"dataset1/what": what | {"quantity": quantity}, "dataset1/how": {"simulated": simulated}}
    return odim({"dataset1/data1": [value] * 6}, own | groups)


@pytest.mark.parametrize(
    ("analysis", "forecast"),
    [
        (composite(1, "115500", "120000"), composite(2, "120000", "120500", "True")),
        (composite(1, "115500", "120000"), composite(2, "120500", "121000")),
        (
            radolan("2024-05-01 12:00", [10], "RV", more="VV   0"),
            radolan("2024-05-01 12:00", [20], "RV", more="VV  60"),
        ),
    ],
    ids=["simulated", "later", "radolan"],
)
def test_a_nowcast_is_left_out_or_refused(read, analysis, forecast):
    with pytest.warns(rc.RadcopWarning, match="forecasts in .*all.tar/b are left out"):
        radar = read({"all.tar": writers.tar({"a": analysis, "b": forecast})})
    assert (ends(radar), corner(radar).tolist()) == (["01 12:00"], [1])
    with pytest.raises(rc.RadcopError, match="is a forecast"):
        read({"b": forecast}, skip_bad=True)


def test_a_sum_that_begins_at_its_nominal_time_is_no_forecast(read):
    assert ends(read({"a": composite(1, "120000", "130000")})) == ["01 13:00"]


def test_grib_forecasts_are_left_out_only_beside_their_analysis(read):
    def message(value, kind, hours):
        # The type of data is the last octet of the first section.
        content = bytearray(grib2([value] * 6, "2024-05-01 12:00", (0, 1, 7), hours, process=0))
        content[36] = kind
        return bytes(content)

    analysis, forecast = message(1, 0, None), message(2, 1, 1)
    with pytest.warns(rc.RadcopWarning, match="forecasts in .*b are left out"):
        assert ends(read({"a": analysis, "b": forecast}, step="1h")) == ["01 12:00"]
    assert ends(read({"a": message(1, 1, None), "b": forecast})) == ["01 12:00", "01 13:00"]


def test_maps_after_a_files_reference_time_are_forecasts(read):
    rain = archive(5)[{"time": slice(None, None, -1)}]
    rain["forecast_reference_time"] = pd.Timestamp("2020-07-01")
    with pytest.warns(rc.RadcopWarning, match="forecasts in"):
        assert_array_equal(corner(read({"nowcast.nc": rain})), [0, 1, 2])


@pytest.mark.parametrize("hours", [2**32 - 24, 2**31 + 24])
def test_a_negative_grib_range(read, hours):
    message = grib2([3] * 6, "2024-05-01 06:00", hours=24)
    message = message.replace(b"\x02\x01" + (24).to_bytes(4), b"\x02\x01" + hours.to_bytes(4))
    radar = read({"capa": message})
    assert (ends(radar), radar.time.attrs["radcop_step"]) == (["02 06:00"], "1D")


def test_a_scan_window_that_is_longer_than_the_step(read):
    scan = composite(12, "115001", "120000", quantity="RATE")
    assert corner(read({"a": scan}, step="5min")) == pytest.approx([1])


@pytest.mark.parametrize("scale", [2.0, 0.0])
def test_odim_cells_in_km_or_without_a_size(read, scale):
    usual = read({"a": composite(1, "115500", "120000")})
    where = {"dataset1/where": {"xscale": scale, "yscale": scale}}
    bent = read({"b": composite(1, "115500", "120000", quantity="acrr", **where)})
    assert_allclose([*bent.x, *bent.y], [*usual.x, *usual.y], atol=0.01)


@pytest.mark.parametrize("options", [{}, {"radar_scale": 0.5, "radar_offset": -32}])
@pytest.mark.parametrize("is_nested", [False, True])
def test_a_packing_in_tags_is_applied_once(read, is_nested, options):
    tags = {"Gain": "0.5", "Offset": "-32", "Nodata": "255", "Undetect": "0"}
    items = "".join(f'<Item name="{key}">{value}</Item>' for key, value in tags.items())
    content = geotiff(BYTES, units="dBZ", tags={"GDAL_METADATA": items} if is_nested else tags)
    radar = read({"202405011200.tif": content}, step="1h", zr="marshall-palmer", **options)
    assert_allclose(radar, RATES, rtol=1e-3)


def test_two_scales_of_one_file_are_two_cubes(read):
    files = {"202405011200.tif": geotiff(BYTES, tags={"gain": "0.5"})}
    one = read(files, step="1h")
    other = rc.open_radar(one.encoding["sources"], step="1h", radar_scale=2)
    assert (other - one)[0, 0, 1] == 96


def test_tags_of_values_that_were_unpacked_are_ignored(read):
    content = geotiff(np.ones((1, 2, 3)), tags={"scale_factor": "0.1"})
    assert corner(read({"202405011200.tif": content}, step="1h")) == [1]


def test_an_offset(read):
    options = {"step": "1h", "radar_scale": 0.5, "radar_offset": -32}
    files = {"202405011200.tif": geotiff(BYTES, units="dBZ")}
    assert_allclose(read(files, zr="marshall-palmer", **options), RATES, rtol=1e-3)
    depths = read(files, radar_units="mm", **options)
    assert_array_equal(depths, [[[np.nan, 0, 20], [95.5, 0, 0]]])
    with pytest.raises(rc.RadcopError, match="--radar-offset"):
        read(files, radar_offset=np.nan)


def test_knmis_lowest_reflectivity_is_dry(read, tmp_path):
    projection = "+proj=stere +lat_0=90 +lon_0=0 +lat_ts=60 +a=6378.14 +b=6356.75"
    content = writers.knmi(BYTES[0], "REFLECTIVITY_[DBZ]", "GEO=0.5*PV+-32", projection, missing=0)
    assert_allclose(read({"a": content}, step="1h", zr="marshall-palmer"), RATES, rtol=1e-3)


@pytest.mark.parametrize("in_ranges", [False, True])
def test_groups(tmp_path, monkeypatch, in_ranges):
    rain, path = archive(3), tmp_path / "groups.nc"
    rain.time.encoding = {"calendar": "julian", "units": "hours since 1980-01-06"}
    bare = rain[["rain"]].drop_vars(["time", "y", "x"])
    rain.drop_vars("rain").to_netcdf(path)
    bare.to_netcdf(path, "a", group="Grid")
    (bare * 2).assign(rain=(bare.rain * 2).assign_attrs(Units="mm")).to_netcdf(
        path, "a", group="Grid/Raw"
    )
    if in_ranges:
        monkeypatch.setattr(contents.Content, "handle", None)
    radar = rc.open_radar(path)
    assert (ends(radar)[0], corner(radar).tolist()) == ("30 22:00", [0, 1, 2])
    assert_array_equal(corner(rc.open_radar(path, variable="/Grid/Raw/rain")), [0, 2, 4])
    bare.to_netcdf(path, "a", group="Other")
    with pytest.raises(rc.RadcopError, match=r"--variable.*Grid/rain.*Other/rain"):
        rc.open_radar(path)


def test_plain_hdf5_with_its_time_in_a_granules_header(read):
    lon, lat = np.meshgrid([10.0, 11, 12], [45.0, 46], indexing="ij")
    arrays = {"Grid/Longitude": lon, "Grid/Latitude": lat, "Grid/rate": lon - 10}
    content = writers.hdf5({"/": {"FileHeader": GRANULE}}, arrays)
    radar = read({"map.h5": content}, radar_units="mm/h")
    assert ends(radar) == ["30 22:30"]
    assert_allclose(radar.sortby("x")[0, 0], [0, 0.5, 1])
