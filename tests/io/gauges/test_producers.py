"""The files of known agencies and loggers."""

import json
import warnings
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from radcop_dask.errors import AdviceWarning, RadcopError, RadcopWarning
from radcop_dask.io.gauges.opening import open_gauges, read_networks
from radcop_dask.io.gauges.producers import manual_table
from radcop_dask.io.steps import step_of
from tests.io.gauges.layouts import LAYOUTS, LISTED, NAN, PLACES

pytestmark = pytest.mark.filterwarnings("ignore:.*markers such as -999")

FRANCE = "NUM_POSTE;NOM_USUEL;LAT;LON;AAAAMMJJ;RR\n"
FRANCE += "{0};V;47.4;-1.7;20210601;1.5\n{0};V;47.4;-1.7;20210602;0\n"
SAVED = {
    "as written": lambda text, encoding: text.encode(encoding),
    "Windows": lambda text, _: text.replace("\n", "\r\n").encode("utf-16"),
    "empty rows": lambda text, _: text.replace("\n", "\n\n").encode("utf-8-sig"),
    "capitals": lambda text, encoding: text.upper().encode(encoding),
}


@pytest.fixture
def write(tmp_path):
    def write(text, name="A.txt"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return write


def first_end(gauges):
    return f"{gauges.indexes['time'][0]:%d %H:%M}"


def test_the_manual_lists_the_producers():
    page = Path(__file__).parents[3] / "docs/reference/gauges.md"
    assert manual_table() in page.read_text("utf-8")


def test_every_sample_gives_its_expected_values(shared_data):
    folder = shared_data / "gauge-files"
    for case in json.loads((folder / "expected.json").read_text("utf-8")):
        options = {k: folder / v if k == "stations" else v for k, v in case["options"].items()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if case["may_ask"] else "error", RadcopWarning)
            warnings.filterwarnings("ignore", ".*markers such as -999")
            gauges = open_gauges([folder / name for name in case["files"]], **options)
        ends = [f"{end:%Y-%m-%dT%H:%M}" for end in gauges.indexes["time"][[0, -1]]]
        found = (gauges.sizes["station"], step_of(gauges), *ends, float(gauges.sum()))
        assert found == (
            *(case["stations"], pd.Timedelta(case["step"])),
            *(case["first_end_utc"], case["last_end_utc"]),
            pytest.approx(case["total_mm"], abs=1e-3),
        ), case["name"]
    with pytest.raises(RadcopError, match=r"temperature_air_mean_2m.*--gauge-columns"):
        open_gauges(folder / "temperature_export/values.csv", **LISTED)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", LAYOUTS)
def test_further_layouts(write, name, saved):
    case = LAYOUTS[name]
    gauges = open_gauges(write(SAVED[saved](case.text, case.encoding)), **case.options)
    assert gauges.indexes["time"][0] == pd.Timestamp(case.first_end)
    assert step_of(gauges) == pd.Timedelta(case.step)
    assert_allclose(gauges.values[:, 0], case.rain, rtol=1e-6)


@pytest.mark.parametrize("name", ["gsod", "eccc"])
def test_a_producer_is_known_with_its_columns_sorted_and_respelled(write, name):
    case = LAYOUTS[name]
    frame = pd.read_csv(write(case.text)).sort_index(axis=1)
    frame = frame.rename(columns=lambda heading: heading.title().replace("_", " "))
    assert_allclose(open_gauges(frame, **case.options).values[:, 0], case.rain, rtol=1e-6)


def test_a_preamble_gives_the_id_and_the_site(write):
    gauges = open_gauges(write(LAYOUTS["inmet"].text)).isel(station=0)
    site = [gauges[name].item() for name in ("station", "lon", "lat", "elevation")]
    assert site == ["A999", -43.25, -22.5, 800.5]


@pytest.mark.parametrize(
    ("options", "end"),
    [
        ({}, "02 06:00"),
        ({"gauge_label": "start"}, "02 06:00"),
        ({"gauge_timezone": "Europe/Paris"}, "02 06:00"),
        ({"gauge_shift": "-10min"}, "02 05:50"),
        ({"gauge_label": "start", "gauge_shift": "6h"}, "02 06:00"),
        ({"gauge_shift": "7h"}, "01 07:00"),
        ({"gauge_label": "end"}, "01 00:00"),
    ],
)
def test_a_rain_day_is_applied_once_and_the_user_may_replace_it(write, options, end):
    assert first_end(open_gauges(write(FRANCE.format(44999001)), **options)) == end


def test_days_overseas_are_not_those_of_the_mainland(write):
    with pytest.warns(AdviceWarning, match="--gauge-label"):
        open_gauges(write(FRANCE.format(97499001)))


def test_each_reading_hour_is_a_network_and_a_local_one_asks_for_its_zone(write):
    rows = [
        f"US1ZZAA000{n},2021060{d},PRCP,{d - 1},,,N,{t}\n"
        for n, t in [(1, "0700"), (2, "1800")]
        for d in (1, 2)
    ]
    listed = "US1ZZAA0001  41.2000  -74.5000  120.0 NY ONE\n"
    listed += "US1ZZAA0002  41.3000  -74.6000 -999.9 NY TWO\n"
    with pytest.warns(AdviceWarning, match="--gauge-timezone"):
        networks = read_networks(write("".join(rows)), stations=write(listed, "list.txt"))
    assert [(first_end(n), n["lon"].item()) for n in networks] == [
        ("01 07:00", -74.5),
        ("01 18:00", -74.6),
    ]


@pytest.mark.parametrize(("written", "mm"), [("0.50", 12.7), ("5.0", 5), ("50", 5)])
def test_an_order_from_noaa_is_read_by_its_decimals_until_the_user_says(write, written, mm):
    path = write(
        f"STATION,NAME,DATE,PRCP\nUS1ZZAA0001,N,2021-06-01,{written}\nUS1ZZAA0001,N,2021-06-02,0\n"
    )
    with pytest.warns(RadcopWarning, match="--gauge-units"):
        assert open_gauges(path, gauge_label="start", **LISTED)[0, 0] == pytest.approx(mm)
    assert open_gauges(path, gauge_units="mm", **LISTED)[0, 0] == float(written)


def test_tenths_that_were_converted_are_not_divided_again():
    frame = pd.DataFrame({"STN": 901, "YYYYMMDD": [20210601, 20210602], "RD": [2.4, 0]})
    assert_allclose(open_gauges(frame, **LISTED).values[:, 0], [2.4, 0])


def test_noaas_brackets_enclose_missing_hours(write):
    rows = [(1, 0, "g"), (3, 10, ""), (4, 99999, "["), (7, 99999, "]"), (9, 20, "")]
    text = "STATION,DATE,HPCP,Measurement Flag\n" + "".join(
        f"A,20210601 0{h}:00,{v},{f}\n" for h, v, f in rows
    )
    gauges = open_gauges(write(text), gauge_units="0.1 mm", gauge_timezone="UTC", **LISTED)
    assert_allclose(gauges.values[:, 0], [0, 0, 1, NAN, NAN, NAN, NAN, 0, 2])


def test_usgs_stamps_carry_their_own_zone(write):
    rows = [("01:30", "EDT", 0.1), ("01:00", "EST", 0), ("01:30", "EST", 0.2)]
    text = "# note\nagency_cd\tsite_no\tdatetime\ttz_cd\t1_00045\n5s\t15s\t20d\t6s\t14n\n"
    text += "".join(f"USGS\t77\t2021-11-07 {t}\t{zone}\t{v}\n" for t, zone, v in rows)
    gauges = open_gauges(write(text), **LISTED)
    assert first_end(gauges) == "07 05:30"
    assert_allclose(gauges.values[:, 0], [2.54, 0, 5.08])


def test_airports_with_other_routine_minutes_share_their_hours(write):
    rows = [
        ("A", "00:51", 0),
        ("A", "01:20", 0.1),
        ("A", "01:51", 0.2),
        ("77", "00:53", "T"),
        ("77", "01:53", 1),
    ]
    text = "station,valid,p01i\n" + "".join(f"{s},2021-06-21 {t},{v}\n" for s, t, v in rows)
    with pytest.warns(RadcopWarning, match="minute 53"):
        assert_allclose(open_gauges(write(text), **LISTED), [[0, 0], [25.4, 5.08]])


def test_zrxp_with_two_series_and_its_own_marker(write):
    series = "#SANR{}|*|CNAMEN|*|TZMEZ|*|\n#CUNITmm|*|RINVAL555|*|\n"
    series += "20210601010000 {}\n20210601020000 0\n"
    gauges = open_gauges(write(series.format(77, 1.5) + series.format(901, "555.0")), **LISTED)
    assert first_end(gauges) == "01 00:00"
    assert_allclose(gauges, [[1.5, NAN], [0, 0]])


def test_pi_xml_keeps_the_rain_of_several_parameters(write):
    series = (
        "<series><header><locationId>A</locationId><parameterId>{}</parameterId><missVal>-5</missVal>"
        '<units>{}</units></header><event date="2021-06-01" time="01:00:00" value="2"/>'
        '<event date="2021-06-01" time="02:00:00" value="-5"/></series>'
    )
    text = '<TimeSeries xmlns="http://www.wldelft.nl/fews/PI"><timeZone>-3.5</timeZone>'
    text += series.format("H.obs", "m") + series.format("P.obs", "mm")
    gauges = open_gauges(write(text + "</TimeSeries>"), stations=PLACES)
    assert first_end(gauges) == "01 04:30"
    assert_allclose(gauges.values[:, 0], [2, NAN])
    with pytest.raises(RadcopError, match=r"A\.txt"):
        open_gauges(write(text), stations=PLACES)


def test_a_shift_that_undoes_the_rain_day_is_pointed_out(write):
    path = write(FRANCE.format(44999001))
    with pytest.warns(AdviceWarning, match="--gauge-shift.* replaces the rain day"):
        open_gauges(path, gauge_shift="1h")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert first_end(open_gauges(path, gauge_shift="1h", gauge_label="end")) == "01 01:00"
        assert first_end(open_gauges(path, gauge_shift="31h")) == "02 07:00"


def test_one_table_with_two_reading_hours_is_two_networks(write):
    rows = [f"2021-06-0{d} 0{h}:00,{s},{d}\n" for s, h in [("A", 7), ("77", 9)] for d in (1, 2)]
    path = write("time,station,rain\n" + "".join(rows))
    networks = read_networks(path, **LISTED)
    assert [(first_end(n), n.values.tolist()) for n in networks] == [
        ("01 07:00", [[1], [2]]),
        ("01 09:00", [[1], [2]]),
    ]
    with pytest.raises(RadcopError, match="07:00 at 'A', 09:00 at '77'"):
        open_gauges(path, **LISTED)


def test_a_logger_is_not_known_by_common_headings_alone(write):
    text = "timestamp,record,rain,rain_tot\n2021-06-01 01:00,1,2,7\n2021-06-01 02:00,2,0,7\n"
    assert_allclose(open_gauges(write(text), **LISTED).values[:, 0], [2, 0])


def test_gsdr_that_is_cut_short_is_refused(write):
    with pytest.raises(RadcopError, match="do not fit its 2 values"):
        open_gauges(write(LAYOUTS["gsdr"].text.removesuffix("0\n")))
