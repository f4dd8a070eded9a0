import bz2
import gzip
import io
import json
import lzma

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.gauges.opening import open_gauges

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
        lambda text: text + text,
        lambda text: "Exported at 10:00 CET\n" + text + "Total,,1.75\n",
        lambda text: text.replace("\n", "\n,-,-\n", 1),
        lambda text: (
            text.replace("time", "date,hour")
            .replace("09:00", "09:00,9")
            .replace("10:00", "10:00,10")
        ),
        lambda text: bz2.compress(text.encode("utf-16-be")),
        lambda text: lzma.compress(text.encode()),
        lambda text: text.replace("007", "7"),
        lambda text: text.replace("007", '="007"'),
        lambda text: text.replace(",,", ",-,").replace("23 ", "23T").replace(",", "  "),
        lambda text: "sep=;\n" + text.replace(",", ";") + "Source: the water board;;\n",
        lambda text: '"' + text.replace(",", '", "').replace("\n", '"\n"')[:-1],
        lambda text: text.replace("\n", "\n,,mm\n", 1),
        lambda text: text.replace("\n", "\n# checked, twice\n"),
        lambda text: text.replace("\n", ',"a\nb"\n').replace('"a\nb"', "note", 1),
        lambda text: text.replace("2021-08-23 09:00", "44431.375").replace(
            "2021-08-23 10:00", "44431.4167"
        ),
        lambda text: (
            text.replace("time", "Jahr,Monat,Tag,Stunde,Minute")
            .replace("2021-08-23 ", "2021,8,23,")
            .replace(":00", ",0")
        ),
        *(
            lambda text, words=words: (
                text.replace("time", words[0])
                .replace("station", words[1])
                .replace("rain", words[2])
            )
            for words in [
                ("Zeitstempel", "Messstelle", "Niederschlagshöhe in mm"),
                ("Date et heure", "Poste", "Précipitations (mm)"),
                ("Fecha y hora", "Estación", "Precipitación"),
                ("Tijdstip", "Meetstation", "Neerslag [mm]"),
                ("Tidpunkt", "Stationsnamn", "Nederbörd"),
            ]
        ),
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


@pytest.mark.parametrize(
    "title", ["Осадки".encode("cp1251"), "降雨量".encode("gbk"), "Höhe".encode("cp850")]
)
def test_another_code_page_is_pointed_out(read, title):
    with pytest.warns(RadcopWarning, match="save it as UTF-8"):
        assert_array_equal(read(title + b"\n" + LONG.encode()), EXPECTED)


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


def test_tenths_of_a_millimetre(read):
    assert_allclose(read(LONG.replace("rain", "RR (0.1 mm)")), EXPECTED / 10)
    assert_allclose(read(WIDE, gauge_units="1/10 mm"), EXPECTED / 10)


def test_unusual_columns_are_mapped_in_both_tables(read):
    stations = STATIONS.set_axis(["Pegel", "L", "B"], axis=1)
    columns = {"time": "wann", "station": ["wo", "Pegel"], "rain": "N_cm", "lon": "L", "lat": "B"}
    text = LONG.replace("time,station,rain", "Wann,Wo,N_cm,value")
    assert_allclose(read(text, stations=stations, gauge_columns=columns), EXPECTED * 10)


def test_a_stated_encoding_and_date_format(read):
    text = WIDE.replace("Föhr", "Łódź").replace("2021-08-23", "03/08/21").encode("cp1250")
    stations = STATIONS.assign(id=["007", "Łódź"])
    gauges = read(text, stations=stations, gauge_encoding="cp1250", gauge_date_format="%d/%m/%y")
    assert (gauges.time[0], gauges.station[1]) == (pd.Timestamp("2021-08-03 09:00"), "Łódź")


def test_towns_may_be_named_like_headings(read):
    gauges = read(WIDE.replace("Föhr", "Rain"), stations=STATIONS.assign(id=["007", "Rain"]))
    assert_array_equal(gauges, EXPECTED)


def test_markers_are_counted_and_high_values_kept(read):
    cells = ["-999", "9999", "999.9", "-99.9", "M", "77", "-0.2", "2180", "", "99.9"]
    text = "time,7\n" + "".join(f"2021-08-23 0{i}:00,{cell}\n" for i, cell in enumerate(cells))
    with pytest.warns(RadcopWarning, match="markers: 6, others: 1"):
        gauges = read(text, gauge_missing=["m", 77])
    assert_allclose(gauges.dropna("time")[:, 0], [2180, 99.9])
    unread = {"missing_marker": {"007": 6}, "negative": {"007": 1}}
    for result in (gauges, open_gauges(gauges, step="2h"), open_gauges([gauges])):
        assert json.loads(result.attrs["radcop_unread"]) == unread
    assert read(WIDE).attrs == {"units": "mm"}


@pytest.mark.parametrize("order", [1, -1])
def test_the_repeated_hour_in_autumn(read, order):
    hours = enumerate([1, 2, 2, 3])
    rows = [f"2021-10-31 0{hour}:00,{s},{i}" for i, hour in hours for s in STATIONS["id"]]
    gauges = read("\n".join(["time,id,mm", *rows[::order]]), gauge_timezone="Europe/Berlin")
    assert list(gauges.time.dt.hour) == [23, 0, 1, 2]
    assert_array_equal(gauges.T, [range(4)] * 2)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (WIDE.replace("2021-08-23", "03/08/2021"), {}, "line 2: '03/08/2021 09:00' may be day"),
        ("Title\n\n" + LONG.replace("0.5", "damp"), {}, "line 6: 'damp' under 'rain'"),
        (LONG.replace("1.25", '"1,250"'), {}, "line 2: '1,250'"),
        (WIDE.replace("1.25", "1,25"), {}, "line 3: a cell has no heading"),
        (WIDE + "\n" * 100 + "a,b,c,d\n", {}, "line 104: a cell has no heading"),
        (WIDE + "Yesterday,1,2\n", {}, "line 4: 'Yesterday' is not a time"),
        ("All times in CET\n" + WIDE, {}, "title .* 'CET'; set gauge_timezone"),
        (LONG.replace("station", "Pegel") + LONG.split("\n", 1)[1], {}, "no station column"),
        (WIDE.replace("10:00", "10:00Z"), {}, "line 3: only some"),
        (WIDE.replace("0.5", '"0.5'), {}, "quote"),
        (WIDE.replace("Föhr", "007"), {}, "two columns"),
        (WIDE.replace("007", "8"), {}, r"no position, such as \['8'\]"),
        ("time,7,07\n2021-08-23,1,2\n2021-08-24,1,2", {}, "2 of 2 stations have no position"),
        (LONG.replace("rain", "rain,precip"), {}, r"\['precip', 'rain'\]|\['rain', 'precip'\]"),
        (LONG.replace("rain", "intensity (mm)"), {}, "unclear; set gauge_units"),
        (LONG.replace("rain", "cumulative rain"), {}, "--gauge-cumulative"),
        ("Rain in mm/day\n" + WIDE, {}, "title .* set gauge_units"),
        (LONG.replace(",", ";").replace("1.25", "1.250").replace("0.5", "0,5"), {}, "thousands"),
        ('time,007\n2021-08-23,"1,250"\n2021-08-24,0', {}, "'1,250' under '007' may have"),
        (LONG.replace("rain", "rain,note").replace("5\n", '5,"x\n'), {}, "line 2: a quote"),
        (LONG, {"gauge_columns": {"rain": "Regen"}}, "no gauge input has the column 'regen'"),
        (LONG, {"gauge_columns": {"x": "Ost"}}, "no gauge input has the column 'ost'"),
        (LONG, {"gauge_columns": {"snow": "rain"}}, "map some of"),
        (LONG, {"gauge_date_format": "dd/mm"}, "not a date format"),
        (LONG, {"gauge_encoding": "morse"}, "--gauge-encoding"),
        (LONG, {"gauge_encoding": "ascii"}, "--gauge-encoding"),
        (LONG, {"gauge_crs": "EPSG:0"}, "--gauge-crs"),
        (b"", {}, "empty"),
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
        (b"PK\x03\x04", {}, "complete"),
        (b"PAR1" * 9, {}, "complete"),
        (b"\xd0\xcf\x11\xe0" * 9, {}, "complete"),
        (b"CDF\x01\xff" * 9, {}, "rain.csv"),
        (b"\x01\x02\x00\x03", {}, "not a text table"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_mistakes_get_one_line(read, content, options, message):
    with pytest.raises(RadcopError, match=message) as caught:
        read(content, **options)
    assert "\n" not in str(caught.value)
