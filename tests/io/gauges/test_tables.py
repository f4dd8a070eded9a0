import gzip
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.gauges.dates import read_times
from radcop_dask.io.gauges.opening import open_gauges
from radcop_dask.io.gauges.tables import Table

STATIONS = pd.DataFrame({"id": ["007", "Föhr"], "lon": [9.5, 8.5], "lat": [54.5, 54.75]})
WIDE = "time,Föhr,007\n2021-08-23 09:00,0.5,0\n2021-08-23 10:00,,1.25\n"
LONG = """time,station,rain
2021-08-23 10:00,007,1.25
2021-08-23 09:00,007,0
2021-08-23 09:00,Föhr,0.5
"""
EXPECTED = np.array([[0, 0.5], [1.25, np.nan]])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "rain.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_gauges(path, **{"stations": STATIONS, **options})

    return read


@pytest.mark.parametrize("text", [WIDE, LONG], ids=["wide", "long"])
@pytest.mark.parametrize(
    "vary",
    [
        str,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("latin-1"),
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t"),
        lambda text: text.replace(",", " , "),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\n", ",\r\n\r\n,,\r\n"),
        lambda text: "Rain, by station\nDate,2024-01-01\n\n" + text + "# end\n",
        lambda text: text.replace("time", "TIME (UTC)").replace("rain", "Precip_mm"),
        lambda text: text.replace("time", "Date,Time").replace("23 ", "23,"),
        lambda text: text.replace("time", ""),
        lambda text: text.replace("2021-08-23", "08/23/2021"),
        lambda text: text.replace(",,", ",NA,"),
        lambda text: text.replace("\n", ",notes\n"),
        lambda text: text.replace("ö", "o\N{COMBINING DIAERESIS}"),
        lambda text: text + text.splitlines()[-1],
    ],
)
def test_ordinary_variants_read_the_same(read, text, vary):
    gauges = read(vary(text))
    assert_array_equal(gauges, EXPECTED)
    assert list(gauges.station.values) == ["007", "Föhr"]
    assert list(gauges.lon) == [9.5, 8.5]
    assert list(gauges.indexes["time"]) == list(
        pd.date_range("2021-08-23 09:00", periods=2, freq="h")
    )


def test_frames_read_like_files(read):
    wide = pd.read_csv(io.StringIO(WIDE), index_col=0, parse_dates=True)
    local = wide.tz_localize("UTC").tz_convert("Asia/Tokyo").rename_axis(None)
    long = pd.read_csv(io.StringIO(LONG)).merge(STATIONS.rename(columns={"id": "station"}))
    xr.testing.assert_identical(open_gauges(wide, stations=STATIONS), read(WIDE))
    xr.testing.assert_identical(open_gauges(local, stations=STATIONS), read(WIDE))
    xr.testing.assert_identical(open_gauges(long.set_index(["station", "time"])), read(WIDE))


def test_ids_find_their_position_in_another_case(read):
    assert read(WIDE.upper()).lon.sel(station="FÖHR") == 8.5


def test_another_code_page_is_pointed_out(read):
    with pytest.warns(RadcopWarning, match="save it as UTF-8"):
        assert_array_equal(read("Осадки\n".encode("cp1251") + LONG.encode()), EXPECTED)


def test_row_numbers_are_not_taken_for_stations(read):
    numbered = pd.read_csv(io.StringIO(LONG)).rename_axis("id").to_csv()
    assert_array_equal(read(numbered), EXPECTED)


def test_headings_state_units_and_labels(read):
    assert_allclose(read(LONG.replace("rain", "rain (in)")), EXPECTED * 25.4)
    assert_allclose(read(WIDE.replace("r,007", "r [cm],007 [cm]")), EXPECTED * 10)
    assert_allclose(read(WIDE, gauge_units="mm/day"), EXPECTED / 24)
    with_units = LONG.replace("\n", ",cm\n").replace("rain,cm", "rain,unit")
    assert_allclose(read(with_units), EXPECTED * 10)
    assert list(read(WIDE.replace("time", "start_time")).time.dt.hour) == [10, 11]


@pytest.mark.parametrize("order", [1, -1])
def test_the_repeated_hour_in_autumn(read, order):
    hours = enumerate([1, 2, 2, 3])
    rows = [f"2021-10-31 0{hour}:00,{s},{i}" for i, hour in hours for s in STATIONS["id"]]
    gauges = read("\n".join(["time,id,mm", *rows[::order]]), gauge_timezone="Europe/Berlin")
    assert list(gauges.time.dt.hour) == [23, 0, 1, 2]
    assert_array_equal(gauges.T, [range(4)] * 2)


def time_of(text):
    table = Table(pd.DataFrame({"time": [text]}), "a.csv")
    return read_times(table, table.cells["time"])[0].tz_localize(None)


@given(
    st.datetimes(pd.Timestamp("1900"), pd.Timestamp("2100")),
    st.sampled_from(["%Y-%m-%dT%H:%MZ", "%d.%m.%Y %H:%M", "%Y%m%d%H%M", "%b %d, %Y %I:%M %p"]),
)
def test_spellings_of_time(moment, spelling):
    assert time_of(moment.strftime(spelling)) == moment.replace(second=0, microsecond=0)


@pytest.mark.parametrize("text", ["2020-12-31 24:00", "2020-12-31T20:30-03:30", "1-Jan-2021"])
def test_spellings_of_midnight(text):
    assert time_of(text) == pd.Timestamp("2021")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (WIDE.replace("2021-08-23", "03/08/2021"), {}, "line 2: '03/08/2021 09:00' may be day"),
        ("Title\n\n" + LONG.replace("0.5", "trace"), {}, "line 6: 'trace' under 'rain'"),
        (LONG.replace("1.25", '"1,250"'), {}, "line 2: '1,250'"),
        (WIDE.replace("1.25", "1,25"), {}, "line 3: a cell has no heading"),
        (WIDE + "\n" * 100 + "a,b,c,d\n", {}, "line 104: a cell has no heading"),
        (WIDE + "Total,1,2\n", {}, "line 4: 'Total' is not a time"),
        (WIDE.replace("10:00", "10:00Z"), {}, "line 3: only some"),
        (WIDE.replace("0.5", '"0.5'), {}, "quote"),
        (WIDE.replace("Föhr", "007"), {}, "two columns"),
        (WIDE.replace("007", "7"), {}, r"no position, such as \['7'\]"),
        (WIDE.replace("time", "time (CET)"), {}, "--gauge-timezone"),
        (WIDE.replace("08-23 09", "03-28 02"), {"gauge_timezone": "Europe/Berlin"}, "skipped"),
        (WIDE, {"gauge_timezone": "Mars/Olympus"}, "not known"),
        (WIDE, {"stations": None}, "--stations"),
        (WIDE, {"stations": STATIONS.assign(lon=np.nan)}, "2 of 2 stations have no position"),
        (WIDE, {"stations": STATIONS.drop(columns="lat")}, "no lat column"),
        (LONG + "2021-08-23 09:00,007,3\n", {}, "09:00:00 at station '007'"),
        (LONG.replace("Föhr", ""), {}, "line 4: the station id"),
        (LONG.replace("rain", "rain_rate"), {}, "--gauge-units"),
        (LONG.replace("rain", "temperature"), {}, "no rain column"),
        ("time,007\n", {}, "no rows"),
        ("just words\n", {}, "no header"),
        (gzip.compress(WIDE.encode())[:30], {}, "complete"),
        (b"PK\x03\x04", {}, "Excel"),
        (b"\x01\x02\x00\x03", {}, "not a text table"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_mistakes_get_one_line(read, content, options, message):
    with pytest.raises(RadcopError, match=message) as caught:
        read(content, **options)
    assert "\n" not in str(caught.value)
