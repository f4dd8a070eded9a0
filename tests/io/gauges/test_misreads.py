"""Tables that would pass for something else."""

import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.gauges.opening import open_gauges

STATIONS = pd.DataFrame({"id": ["A", "B"], "lon": [9.5, 8.5], "lat": [54.5, 54.75]})
ROWS = "2021-08-23 09:00,1\n2021-08-23 10:00,2\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "A.csv").write_text(text)
        return open_gauges(tmp_path / "A.csv", **{"stations": STATIONS} | options)

    return read


@pytest.mark.parametrize("label", [None, "start", "end"])
@pytest.mark.parametrize(
    "text",
    [
        "Datum;von;bis;Regen\n23.08.2021;22:00;23:00;1\n23.08.2021;23:00;00:00;2\n",
        "start,end,rain\n2021-08-23 22:00,23:00,1\n2021-08-23 23:00,00:00,2\n",
        "start,end,rain\n2021-08-23 22:00,2021-08-23 23:00,1\n2021-08-23 23:00,2021-08-24 0:00,2\n",
    ],
)
def test_intervals_with_both_ends(read, text, label):
    found = read(text, gauge_label=label).to_pandas()["A"].to_dict()
    assert found == {pd.Timestamp("2021-08-23 23:00"): 1, pd.Timestamp("2021-08-24"): 2}


@pytest.mark.parametrize(
    "text",
    [
        "time (Europe/Berlin),rain\n" + ROWS,
        "time (+02:00),rain\n" + ROWS,
        "time_est,rain\n" + ROWS,
        "Zeit (Winterzeit),Regen\n" + ROWS,
        "# zone: America/Denver\ntime,rain\n" + ROWS,
        "All times are AEST\ntime,rain\n" + ROWS,
        "time,rain,tz_cd\n" + ROWS.replace("\n", ",EDT\n"),
    ],
)
def test_a_stated_zone_is_not_taken_for_utc(read, text):
    with pytest.raises(RadcopError, match="--gauge-timezone"):
        read(text)
    assert read(text, gauge_timezone="+02:00").indexes["time"][0].hour == 7


def test_a_column_that_states_utc(read):
    text = "time (+00:00),rain,timezone\n" + ROWS.replace("\n", ",UTC\n")
    assert read(text).indexes["time"][0].hour == 9


@pytest.mark.parametrize("pattern", ["%y%m%d%H%M", "%Y-%m-%d_%H-%M"])
def test_stamps_that_resemble_unix_time_or_an_offset(read, pattern):
    stamps = pd.date_range("2021-08-23", periods=30, freq="h")
    text = "time,rain\n" + "".join(f"{stamp},0\n" for stamp in stamps.strftime(pattern))
    with pytest.raises(RadcopError, match="--gauge-date-format"):
        read(text, gauge_columns={"time": "time"})
    assert_array_equal(read(text, gauge_date_format=pattern)["time"], stamps)


def test_a_blank_among_spaces_does_not_shift_the_row(read):
    text = "date time A B\n2021-08-23 09:00 1 2\n2021-08-23 10:00\n2021-08-23 11:00 {} 3\n"
    assert read(text.format("NA")).values[2, 1] == 3
    with pytest.raises(RadcopError, match="line 4: a cell is left out"):
        read(text.format(" "))


def test_unusual_headings_of_rates(read):
    rows = ROWS.replace("10:00", "09:30")
    assert_allclose(read("time,rain_mmh\n" + rows).values[:, 0], [0.5, 1])
    with pytest.raises(RadcopError, match="--gauge-units"):
        read("time,RG1_RainRate_Avg\n" + rows, gauge_columns={"rain": "RG1_RainRate_Avg"})


def test_a_grouped_easting_is_not_a_decimal(read, tmp_path):
    (tmp_path / "sites.csv").write_text("id;x;y\nA;512.345;5.512.345\n")
    with pytest.raises(RadcopError, match="thousands separator"):
        read("time,rain\n" + ROWS, stations=tmp_path / "sites.csv", gauge_crs=25832)


def test_ids_go_before_an_index_that_only_counts():
    dataset = xr.Dataset(
        {"rain": (("time", "station"), [[1.0, 2.0]] * 2, {"units": "mm"})},
        {"time": pd.date_range("2021", periods=2, freq="h"), "station": [0, 1]},
    ).assign(station_id=("station", ["B", "A"]))
    assert open_gauges(dataset, stations=STATIONS).sel(station="A").values[0] == 2


DAYS = "start,end,rain\n" + "".join(
    f"2021-08-{d} 07:00,2021-08-{d + 1} 07:00,1\n" for d in (17, 18, 19)
)


def test_a_weekends_sum_is_no_days_rain(read):
    with pytest.warns(RadcopWarning, match="sums over several steps"):
        gauges = read(f"{DAYS}2021-08-20 07:00,2021-08-23 07:00,45\n")
    assert_array_equal(gauges[:, 0], [1, 1, 1, *[float("nan")] * 3])


def test_starts_and_ends_tell_the_step_of_sparse_rows(read):
    rows = "2021-08-23 08:50,2021-08-23 09:00,1\n2021-08-23 09:20,2021-08-23 09:30,2\n"
    assert_array_equal(read(f"start,end,rain\n{rows}")[:, 0], [1, float("nan"), float("nan"), 2])


def test_intervals_may_span_a_change_of_the_clock(read):
    rows = "".join(f"2021-03-28 0{a}:00,2021-03-28 0{b}:00,1\n" for a, b in ("01", "13", "34"))
    assert_array_equal(read(f"start,end,rain\n{rows}", gauge_timezone="Europe/Berlin"), [[1]] * 3)


def test_a_row_that_is_commented_out_is_not_read(read):
    assert read(f"{DAYS}#2021-08-20 07:00,2021-08-21 07:00,250\n").sum() == 3


def test_a_unix_time_is_no_hour_of_the_eighteenth_century(read):
    gauges = read("time,rain\n1750010400,1\n1750014000,2\n1750017600,3\n")
    assert gauges.indexes["time"][0] == pd.Timestamp("2025-06-15 18:00")


def test_hours_of_the_nineteenth_century_are_no_unix_times(read):
    hours = pd.date_range("1895-07-01", periods=48, freq="h")
    gauges = read("time,rain\n" + "".join(f"{at:%Y%m%d%H},{at.hour % 3}\n" for at in hours))
    assert gauges.indexes["time"].tolist() == hours.tolist()


def test_a_counter_is_not_looked_for_in_a_rate(read):
    rows = "".join(f"2021-08-23 0{hour}:00,{2 * hour},7\n" for hour in range(4))
    assert_array_equal(read(f"time,rain,rain_rate\n{rows}", gauge_cumulative=True)[1:], [[2]] * 3)


def test_a_file_of_one_row_has_the_step_of_the_one_before():
    rain = pd.DataFrame({"A": 1.0}, pd.date_range("2021-08-23 22:10", periods=12, freq="10min"))
    assert_array_equal(
        open_gauges([rain[:-1], rain[-1:]], stations=STATIONS, step="1h"), [[6], [6]]
    )


def test_a_station_that_is_named_like_a_time_is_not_dropped(tmp_path):
    (tmp_path / "rain.csv").write_text("time,HH,KI\n2021-08-23 09:00,1,2\n2021-08-23 10:00,3,4\n")
    (tmp_path / "stations.csv").write_text("id,lon,lat\nHH,10,53.5\nKI,10.1,54.3\n")
    with pytest.raises(RadcopError, match="may be a station"):
        open_gauges(tmp_path)
    assert open_gauges(tmp_path / "rain.csv", stations=tmp_path / "stations.csv").sum() == 10
