"""Tables of any producer that are not a plain row for each step, or that leave a question open."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from radcop_dask.errors import AdviceWarning, RadcopError, RadcopWarning
from radcop_dask.io.gauges.opening import open_gauges
from tests.io.gauges.layouts import NAN, PLACES

pytestmark = pytest.mark.filterwarnings(
    "error::radcop_dask.errors.AdviceWarning", "ignore:.*markers such as -999"
)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "A.csv").write_text(text, encoding)
        return open_gauges(tmp_path / "A.csv", **{"stations": PLACES} | options)

    return read


def table(values, minutes=None, header="time,rain\n", step=60):
    """Write a row for each value, at so many minutes after 1 June."""
    minutes = step * np.arange(1, len(values) + 1) if minutes is None else minutes
    times = pd.Timestamp("2021-06-01") + pd.to_timedelta(minutes, "min")
    return header + "".join(f"{time},{value}\n" for time, value in zip(times, values, strict=True))


def assert_rain(gauges, rain, first_end="01:00"):
    assert f"{gauges.indexes['time'][0]:%H:%M}" == first_end
    assert_allclose(gauges.values[:, 0], rain, rtol=1e-6)


def test_a_preamble_states_id_site_units_zone_and_marker(read):
    preamble = "# Station: K7\n# Latitude: 47.5\n# Longitude: 9.25\n# Units: inches\n"
    text = preamble + "# Time zone: UTC-5\n# Missing value: 55\n" + table([1, "55.0", 0])
    gauges = read(text, stations=None)
    assert_rain(gauges, [25.4, NAN, 0], "06:00")
    assert (gauges["station"].item(), gauges["lon"].item()) == ("K7", 9.25)
    assert_rain(read(text, gauge_units="mm", gauge_timezone="UTC"), [1, NAN, 0])
    assert read(text)["station"].item() == "A"


@pytest.mark.parametrize(
    "header",
    ["time,rain\nTS,in\n,Tot\n", "time,rain\n,Sum\nUTC,in\n", "time,rain (in)\n20d,14n\n"],
)
def test_several_header_rows(read, header):
    assert_rain(read(table([1, 0], header=header)), [25.4, 0])


@pytest.mark.parametrize("preamble", ["", "Einheit:,mm\nWerte:\n"])
def test_columns_without_a_header_are_named_by_their_numbers(read, preamble):
    text = table(["7,1.5", "7,0"], header=preamble)
    assert_rain(read(text, gauge_columns={"time": 1, "rain": 3}), [1.5, 0])
    with pytest.raises(RadcopError):
        read(text)


def test_fixed_widths_with_blank_cells(read):
    text = (
        "date        hour   temp   rain   wind\n"
        "2021-06-01     1   12.5    1.5      3\n"
        "2021-06-01     2           0.2      4\n"
        "2021-06-01     3   11.0             4\n"
        "2021-06-01     4    9.0   10.0      2\n"
    )
    assert_rain(read(text), [1.5, 0.2, NAN, 10])


@pytest.mark.parametrize("heading", ["period", "period (h)"])
def test_a_sum_over_several_steps_and_the_zeros_under_it_are_missing(read, heading):
    text = table(["0,1", "2,1", "0,1", "0,1", "9,3", "1,1"], header=f"time,rain,{heading}\n")
    with pytest.warns(RadcopWarning, match="sums over several steps"):
        assert_rain(read(text), [0, 2, NAN, NAN, NAN, 1])


def test_a_column_that_numbers_the_periods_is_no_length(read):
    assert_rain(read(table(["0,1", "2,2", "1,3"], header="time,rain,period\n")), [0, 2, 1])


def test_steps_that_shorten_in_rain_are_summed(read):
    minutes = [15, 30, 45, 60, 75, 80, 85, 90, 95, 100, 105, 120, 150, 165]
    values = [0, 0, 0, 0, 0, 1, 2, 3, 1, 1, 1, 0, 0, 0]
    assert_rain(read(table(values, minutes)), [0] * 5 + [6, 3, 0, NAN, NAN, 0], "00:15")


def test_rows_off_their_step_name_the_option_that_reads_them(read):
    text = table([0, 1, 3, 0, 2, 0], [60, 97, 120, 180, 240, 300])
    with pytest.raises(RadcopError, match="--gauge-rows"):
        read(text)
    assert_rain(read(text, gauge_rows="partial"), [0, 3, 0, 2, 0])
    assert_rain(read(text, gauge_rows="increments"), [0, 4, 0, 2, 0])


def test_a_logger_that_changed_its_step_is_pointed_out(read):
    text = table([0, 1] * 20, [*range(15, 301, 15), *range(305, 401, 5)])
    with pytest.warns(AdviceWarning, match="--gauge-rows"):
        read(text)
    assert read(text, gauge_rows="increments").sizes["time"] == 27


def test_an_event_log_keeps_every_tip(read):
    text = table([0.2] * 9, [3, 4, 4, 4, 6, 11, 58, 61, 190])
    with pytest.warns(RadcopWarning, match="event log.*--gauge-rows"):
        assert_rain(read(text, step="1h"), [1.4, 0.2, 0, 0.2])
    assert_rain(read(text, step="1h", gauge_rows="wet"), [1.4, 0.2, 0, 0.2])


def test_absent_rows_are_dry_only_if_the_user_says_so(read):
    hours, values = np.array([1, 2, 3, 9, 10, 14, 15, 30]), [1, 2, 5, 3, 1, 4, 2, 6]
    with pytest.warns(AdviceWarning, match="--gauge-rows"):
        assert read(table(values, 60 * hours)).count() == 8
    assert read(table(values, 60 * hours), gauge_rows="regular").count() == 8
    assert_rain(read(table(values, 60 * hours), gauge_rows="wet"), np.bincount(hours, values)[1:])


def test_traces_are_dry_and_flags_are_pointed_out(read):
    assert_rain(read(table(["T", "tr", "<0.1", "0.0T", "2"])), [0, 0, 0, 0, 2])
    with pytest.warns(RadcopWarning, match=r"\['\*', 'a'\].*--gauge-missing"):
        assert_rain(read(table(["1.5*", "12 A", 0])), [1.5, 12, 0])
    assert_rain(read(table(["1.5*", "12 A", "T"]), gauge_missing=["A", "T"]), [1.5, NAN, NAN])


def test_named_columns_go_before_usual_ones(read):
    text = "time,Tag,Uhr,rain\n2022-01-01 05:00,2021-06-01,1,2\n2022-01-01 05:00,2021-06-01,2,0\n"
    assert_rain(read(text, gauge_columns={"date": "Tag", "hour": "Uhr"}), [2, 0])


def test_days_under_a_bare_date_are_read_as_before_with_a_question(read):
    text = "date,rain\n2021-06-01,1\n2021-06-02,0\n"
    with pytest.warns(AdviceWarning, match="--gauge-label.*--gauge-shift"):
        assert_rain(read(text), [1, 0], "00:00")
    assert_rain(read(text, gauge_label="end"), [1, 0], "00:00")
    assert_rain(read(text, gauge_shift="7h"), [1, 0], "07:00")


@pytest.mark.parametrize(("factor", "guess"), [(1 / 25.4, "inches"), (10, "tenths")])
def test_likely_inches_and_tenths(read, factor, guess):
    days = np.array([0, 2.4, 0, 11.3, 0.2, 0, 0, 5.1, 0, 0, 0.7, 3] * 3)
    text = table((days * factor).round(2), step=1440)
    with pytest.warns(AdviceWarning, match=f"{guess}.*--gauge-units"):
        read(text, gauge_label="end")
    assert read(text, gauge_label="end", gauge_units="mm").sum() > 0
    assert_rain(read(table(days, step=1440), gauge_label="end"), days, "00:00")


def test_a_code_that_recurs(read):
    text = table([0, 99.99, 1, 99.99, 0])
    with pytest.warns(RadcopWarning, match=r"99\.99 occurs 2 times.*--gauge-missing"):
        read(text)
    assert_rain(read(text, gauge_missing=99.99), [0, NAN, 1, NAN, 0])
    assert read(table([0, 99.9, 95, 0, 99.9, 104, 0, 88])).max() == 104


def test_only_the_rain_is_taken_from_several_parameters(read):
    def long(*names):
        rows = [f"{name},{place}" for place, name in enumerate(names)] * 2
        return table(rows, np.repeat([60, 120], len(names)), "time,parameter,value\n")

    assert_rain(read(long("air_temperature", "precipitation_form", "precipitation")), [2, 2])
    assert_rain(read(long("a", "b"), gauge_columns={"rain": "b"}), [1, 1])
    for names in [("air_temperature",), ("a", "b")]:
        with pytest.raises(RadcopError, match="--gauge-columns"):
            read(long(*names))


def test_values_that_are_never_dry_may_not_be_rain(read):
    text = table([14.2, 12.9, 13.5] * 4, header="time,value\n")
    with pytest.warns(AdviceWarning, match="may not be rain.*--gauge-columns"):
        read(text)
    assert read(text, gauge_columns={"rain": "value"}).count() == 12


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp949", "대구 강릉 동해 광주 치악"),
        ("gbk", "北京 安康"),
        ("big5", "台北 高雄"),
        ("shift_jis", "東京 熊本 横浜"),
        ("cp1251", "Уфа"),
        ("koi8-r", "Омск"),
        ("cp866", "Омск"),
    ],
)
def test_other_code_pages_are_pointed_out(read, encoding, names):
    for name in names.split():
        text = table([f"{name},9,47,0"] * 2, header="time,station,lon,lat,rain\n")
        with pytest.warns(RadcopWarning, match="--gauge-encoding"):
            read(text, encoding, stations=None)
        assert read(text, encoding, stations=None, gauge_encoding=encoding)["station"] == name


def test_letter_case_does_not_split_a_station(read):
    header = "time,station,lon,lat,rain\n"
    with pytest.warns(RadcopWarning, match="only in their case"):
        gauges = read(table(["Kiel,9,47,1", "KIEL,9,47,0"], header=header), stations=None)
    assert gauges.values.tolist() == [[1], [0]]
    apart = read(table(["a,9,47,1", "A,10,47,0"], header=header), stations=None)
    assert apart["station"].values.tolist() == ["A", "a"]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("# Missing: 0\ntime,note,rain\n", "xxxx"),
        ("No data,2\ntime,note,rain\n", "xxxx"),
        ("# Time zone: Coordinated Universal Time\ntime,note,rain\n", "xxxx"),
        ("# Time zone: UTC (no DST)\ntime,note,rain\n", "xxxx"),
        ("# Time zone: Europe/Berlin\ntime_utc,note,rain\n", "xxxx"),
        ("time,hours,rain\n", "0123"),
        ("time,quantity,rain\n", "0123"),
        ("time,datatype,rain\n", ["raw", "raw", "P", "checked"]),
        ("time,measure,value\n", ["Snowdon rainfall"] * 4),
        ("time,period (h),rain\n", ["1", "9999", "", "1.001"]),
    ],
)
def test_what_only_looks_like_a_convention_changes_nothing(read, header, cells):
    rows = [f"{cell},{rain}" for cell, rain in zip(cells, [0, 2, 0, 1], strict=True)]
    assert_rain(read(table(rows, header=header)), [0, 2, 0, 1])


def test_a_melted_frame_keeps_all_its_stations(read):
    text = table(["Regen,9,47,1", "Kiel,9,47,0"] * 2, [60, 60, 120, 120], "")
    header = "time,variable,lon,lat,value\n"
    gauges = read(header + text, stations=None, gauge_columns={"station": "variable"})
    assert gauges["station"].values.tolist() == ["Kiel", "Regen"]


def test_stamps_with_an_offset_need_no_zone_from_the_preamble(read):
    text = "# Time zone: CET\ntime,rain\n2021-06-01T02:00+01:00,1\n2021-06-01T03:00+01:00,0\n"
    assert_rain(read(text), [1, 0])


def test_a_heading_goes_before_the_preamble_s_zone(read):
    assert_rain(read(table([1, 0], header="time (UTC-5),rain\n")), [1, 0], "06:00")
    with pytest.raises(RadcopError, match="--gauge-timezone"):
        read(table([1, 0], header="# Time zone: UTC\ntime (local),rain\n"))


def test_days_that_begin_at_a_local_midnight_leave_their_label_open(read):
    with pytest.warns(AdviceWarning, match="--gauge-label"):
        read("time,rain\n2021-06-01T00:00+01:00,1\n2021-06-02T00:00+01:00,0\n")


def test_values_in_other_units_may_not_be_rain(read):
    with pytest.warns(AdviceWarning, match="is in 'm3/s', and may not be rain"):
        read(table([0, 1], header="# Unit: m3/s\ntime,value\n"))


def test_words_between_a_heading_and_its_units(read):
    assert_rain(read(table([1, 0], header="time,Precipitation Increment (in)\n")), [25.4, 0])
    text = table([1, 0], header="time,Rain since midnight (in)\n")
    with pytest.raises(RadcopError, match="--gauge-units"):
        read(text)
    assert_rain(read(text, gauge_columns={"rain": "Rain since midnight (in)"}), [25.4, 0])


def test_numbered_columns_keep_the_units_of_their_headings(read):
    text = table(["7,1", "7,0"], header="time,rain (in),rain (in)\n")
    assert_rain(read(text, gauge_columns={"time": 1, "rain": 3}), [25.4, 0])


def test_a_time_in_parts_without_a_header(read):
    columns = {role: n for n, role in enumerate(["station", "year", "month", "day", "hour"], 1)}
    text = "A 2021 6 1 1 1.5\nA 2021 6 1 2 0\n"
    assert_rain(read(text, gauge_columns=columns | {"rain": 6}), [1.5, 0])


def test_hours_with_a_single_letter_for_their_half_of_the_day(read):
    assert_rain(read("date,time,rain\n2021-06-01,11:00p,1\n2021-06-02,12:00a,0\n"), [1, 0], "23:00")


def bounded(rows, header="start,end,rain\n"):
    return header + "".join(f"2021-06-01 {a:02}:00,2021-06-01 {b:02}:00,{v}\n" for a, b, v in rows)


@pytest.mark.parametrize("rows", [None, "wet"])
@pytest.mark.parametrize("zone", [None, "Atlantic/Reykjavik"])
def test_starts_and_ends_tell_dry_spells_and_sums(read, rows, zone):
    text = bounded([(0, 1, 1), (1, 4, 0), (4, 5, 2), (5, 7, 9), (7, 8, 0)])
    with pytest.warns(RadcopWarning, match="1 values .* sums over several steps"):
        gauges = read(text, gauge_rows=rows, gauge_timezone=zone)
    assert_rain(gauges, [1, 0, 0, 0, 2, NAN, NAN, 0])


def test_a_long_row_of_a_wide_table_is_judged_for_each_station(read):
    text = bounded([(0, 1, "1,2"), (1, 3, "0,5"), (3, 4, "3,4")], "start,end,77,A\n")
    with pytest.warns(RadcopWarning, match="sums over several steps"):
        assert_allclose(read(text).values.T, [[1, 0, 0, 3], [2, NAN, NAN, 4]])


def test_shorter_rows_are_added_up_only_if_the_user_says_so(read):
    text = bounded([(0, 2, 1), (2, 4, 0), (4, 5, 2), (5, 6, 3), (6, 8, 0), (8, 10, 0)])
    with pytest.raises(RadcopError, match=r"line 4: .*--gauge-rows"):
        read(text)
    assert_rain(read(text, gauge_rows="increments"), [1, 0, 5, 0, 0], "02:00")


def test_a_sum_that_is_stamped_at_its_start_covers_the_steps_after_it(read):
    text = table(["0,1", "9,2", "0,1", "1,1"], header="time,rain,period (h)\n")
    with pytest.warns(RadcopWarning, match="sums over several steps"):
        assert_rain(read(text, gauge_label="start"), [0, NAN, NAN, 1], "02:00")


def test_a_period_without_end_is_no_crash(read):
    with pytest.warns(RadcopWarning, match="sums over several steps"):
        gauges = read(table(["1,1", "9,1e300", "1,1"], header="time,rain,period (h)\n"))
    assert_rain(gauges, [1, NAN, 1])


def test_moving_sums_are_refused(read):
    with pytest.raises(RadcopError, match="sums that overlap"):
        read(table(["0,24", "1,24", "3,24"], header="time,rain,period (h)\n"))


@pytest.mark.parametrize(
    ("header", "month"),
    [
        ("year,month", "2021,{}"),
        ("station,date", "A,2021-0{}"),
        ("EstacaoCodigo,Data", "A,01/0{}/2021"),
        ("station,date", "A,{}/1/2021"),
    ],
)
def test_a_row_for_each_month_and_a_column_for_each_day(read, header, month):
    days = np.arange(62) * 7 % 5
    text = ",".join([header, *(f"D{day:02}" for day in range(1, 32))]) + "\n"
    for number, values in zip((2, 3), days.reshape(2, 31), strict=True):
        text += ",".join([month.format(number), *map(str, values)]) + "\n"
    gauges = read(text, gauge_label="start")
    assert gauges.indexes["time"][0] == pd.Timestamp("2021-02-02")
    assert_allclose(gauges.values[:, 0], np.delete(days, [28, 29, 30]))


@pytest.mark.parametrize("first", [0, 1])
def test_a_row_for_each_day_and_a_column_for_each_hour(read, first):
    hours, values = ",".join(map(str, range(first, first + 24))), np.arange(24) * 7 % 5
    row = ",".join(map(str, values))
    assert_rain(read(f"station,date,{hours}\nA,2021-06-01,{row}\n"), values)
    stations = pd.DataFrame({"station": hours.split(","), "lon": 9, "lat": 47})
    wide = f"date,{hours}\n2021-06-01,{row}\n2021-06-02,{row}\n"
    assert read(wide, stations=stations, gauge_label="end").shape == (2, 24)


@pytest.mark.parametrize(
    "text",
    [
        "date,hour,rain\n44348,6,1\n44348,12,0\n",
        "datetime,date,rain\n44348.25,44348,1\n44348.5,44348,0\n",
        "date,time,rain\n2021-06-01,060000,1\n2021-06-01,120000,0\n",
        "start,end,rain\n44348,44348.25,1\n44348.25,44348.5,0\n",
    ],
)
def test_serial_dates_beside_other_columns_of_the_time(read, text):
    gauges = read(text)
    assert list(gauges.indexes["time"]) == list(
        pd.date_range("2021-06-01 06:00", periods=2, freq="6h")
    )


def test_serial_starts_and_ends_tell_a_sum(read):
    text = "start,end,rain\n44348,44349,1\n44349,44350,2\n44350,44352,9\n"
    with pytest.warns(RadcopWarning, match="sums over several steps"):
        assert_rain(read(text), [1, 2, NAN, NAN], "00:00")


@pytest.mark.parametrize("header", ["rain,time\nin,\n", "rain (in),time\nin,\n"])
def test_a_row_of_units_under_a_first_column_of_rain(read, header):
    assert_rain(read(f"{header}1,2021-06-01 01:00\n0,2021-06-01 02:00\n"), [25.4, 0])


def test_gauges_one_after_the_other_are_not_joined(read):
    def part(station, minutes):
        return table([1, 0], minutes, f"#station_no,{station}\n#time,rain\n")

    assert_rain(read(part("A", [60, 120]) + part("A", [180, 240])), [1, 0, 1, 0])
    with pytest.raises(RadcopError, match="line 5: another station begins"):
        read(part("A", [60, 120]) + part("B", [180, 240]))


def test_hourly_rain_in_finer_rows_is_a_moving_sum(read):
    header = "time,Hourly Rain (mm)\n"
    assert_rain(read(table([1, 0], header=header)), [1, 0])
    with pytest.raises(RadcopError, match="sums more than the time between its rows"):
        read(table([1, 0], header=header, step=5))


def test_unknown_units_under_the_header_are_not_passed_over(read):
    with pytest.raises(RadcopError, match=r"tenths of mm.*--gauge-units"):
        read(table([15, 0], header="time,rain\n,tenths of mm\n"))


def test_times_a_century_apart_are_no_crash(read):
    with pytest.raises(RadcopError, match="decades apart"):
        read("time,rain\n2021-06-01 01:00,1\n2175-06-01 01:00,0\n")
