import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import radcop_dask as rc
from benchmarks.cases import ALL_CASES
from radcop_dask.qc.advice import _clock_advice
from radcop_dask.qc.lags import find_lag
from tests.cells import align

HOUR = pd.Timedelta("1h")


def faults(result):
    return result.findings.query("test != 'below_wet_threshold'")


def shifted(data, lag):
    return data.assign_coords(time=data["time"].copy(data=data["time"].values + lag.to_numpy()))


def summed(data, steps):
    return rc.open_gauges(data, step=steps) if data.ndim == 2 else rc.open_radar(data, step=steps)


@pytest.fixture(scope="module")
def radar(archive):
    return rc.open_radar(archive.radar)


@pytest.fixture(scope="module")
def dry_step(archive):
    is_dry = (archive.radar.max(["y", "x"]) < 0.1) & (archive.gauges == 0).all("station")
    return int(is_dry.argmax("time"))


def test_a_clean_archive_loses_nothing(archive, radar):
    result = rc.check(radar, archive.gauges)
    assert (result.advice, result.lag) == ((), pd.Timedelta(0))
    assert result.findings["count"].tolist() == [((radar > 0) & (radar < 0.0999)).sum()]
    xr.testing.assert_equal(result.gauges, archive.gauges)
    totals = archive.gauges.sum() / align(radar, archive.gauges).radar_at_gauges.sum()
    assert result.ratio == pytest.approx(float(totals), rel=0.2)
    assert "30 x 36 cells, 1,500 steps of 1h" in str(result)


def test_each_fault_is_removed_counted_and_explained(archive, radar, dry_step):
    gauges = archive.gauges.fillna(0)
    gauges[10, 0], gauges[100:130, 1], gauges[300:1100, 2], gauges[dry_step, 3] = 500, 2.5, 0, 40
    given = gauges.assign_coords(lon=gauges["lon"] + 5 * (np.arange(12) == 4))
    given.attrs["radcop_unread"] = json.dumps({"negative": {"synthetic-006": 7}})
    result = rc.check(radar, given)
    found = faults(result).set_index("test")
    assert found["station"].str[-1].to_dict() == {
        "impossible": "1",
        "stuck_at_constant": "2",
        "stuck_at_zero": "3",
        "unconfirmed_high": "4",
        "outside_grid": "5",
        "negative": "6",
    }
    removed = found.drop(["outside_grid", "negative"])
    assert result.gauges.isnull().sum() == removed["count"].sum()
    assert found.loc["stuck_at_constant", ["first", "last"]].tolist() == list(
        gauges.indexes["time"][[100, 129]]
    )
    assert 600 < found.loc["stuck_at_zero", "count"] < 900
    assert found.loc["negative", "count"] == 7
    assert "impossible, 1 at synthetic-001: more than the world record" in str(result)
    assert given.notnull().all()


@pytest.mark.parametrize("doubt", ["radar", "neighbour", "no radar", "no neighbours"])
def test_a_high_value_is_kept_when_confirmed_or_in_doubt(archive, dry_step, doubt):
    radar, gauges = archive.radar.copy(), archive.gauges.copy()
    gauges[dry_step, 3] = 40
    if doubt == "neighbour":
        gauges[dry_step] = np.where(np.arange(12) == 3, 40, 8)
    elif doubt == "no neighbours":
        gauges = gauges[:, 2:5]
    else:
        radar[dry_step] = 15 if doubt == "radar" else np.nan
    assert faults(rc.check(radar, gauges)).empty


def test_steady_drizzle_and_a_site_that_misses_most_rain_are_kept(archive, radar):
    gauges = archive.gauges.copy()
    gauges[100:115, 1] = 0.1
    gauges[:, 2] = gauges[:, 2].where(gauges[:, 2] > 2, 0)
    assert faults(rc.check(radar, gauges)).empty


@pytest.mark.parametrize(
    ("hours", "cure"),
    [(1, "--radar-label start"), (-1, "--gauge-label start"), (-8, "--gauge-timezone -08:00")],
)
def test_a_lag_is_named_with_its_cure(archive, radar, hours, cure):
    result = rc.check(radar, shifted(archive.gauges, hours * HOUR))
    assert result.lag == hours * HOUR
    assert [cure in sentence for sentence in result.advice] == [True]


@pytest.mark.parametrize("finer", ["radar", "gauges"])
def test_a_lag_is_resolved_to_the_finer_step(archive, radar, finer):
    late = shifted(archive.gauges, 2 * HOUR)
    pair = (radar, summed(late, "6h")) if finer == "radar" else (summed(radar, "6h"), late)
    assert rc.check(*pair).lag == 2 * HOUR


def test_summer_time_is_told_from_a_fixed_offset():
    times = pd.date_range("2021-01-01", "2021-12-31", freq="h")
    random = np.random.default_rng(0)
    rain = np.maximum(random.normal(-1, 1, (len(times), 1)), 0)
    cells = xr.DataArray(rain, {"time": times, "station": ["a"]})
    local = times.tz_localize("UTC").tz_convert("Europe/Berlin").tz_localize(None)
    gauges = cells.assign_coords(time=local).drop_duplicates("time")
    lag = find_lag(cells, gauges)
    assert (lag.shift, lag.mid_year) == (HOUR, 2 * HOUR)
    assert "--gauge-timezone Europe/Berlin" in _clock_advice(lag, HOUR, HOUR)
    assert find_lag(cells, shifted(cells, 2 * HOUR))[::3] == (2 * HOUR, None)


def test_a_shift_that_leaves_little_or_no_overlap_gives_advice(archive, radar):
    start = int(archive.gauges.mean("station").rolling(time=12).sum().argmax("time")) - 13
    steps = slice(start, start + 16)
    assert rc.check(radar[steps], shifted(archive.gauges[steps], 12 * HOUR)).lag == 12 * HOUR
    for lag, cure in ((20 * HOUR, "--gauge-timezone"), (HOUR / 2, "--gauge-shift")):
        (advice,) = rc.check(radar[steps], shifted(archive.gauges[steps], lag)).advice
        assert cure in advice


@pytest.mark.parametrize(
    ("factor", "cure"),
    [
        (10, "--radar-scale 0.1"),
        (12, "steps of 5min read as mm (--radar-units mm/h)"),
        (60, "steps of 1min read as mm (--radar-units mm/h)"),
        (1 / 25.4, "--radar-units in"),
        (1 / 1000, "--radar-units m)"),
        (1 / 3600, "--radar-units 'kg m-2 s-1'"),
    ],
)
def test_wrong_units_are_named(archive, factor, cure):
    result = rc.check(archive.radar.copy(data=archive.radar.values * factor), archive.gauges)
    assert [cure in sentence for sentence in result.advice] == [True]
    assert "blind_cells" not in result.findings["test"].values


def test_swapped_positions_and_counters_are_named(archive, radar):
    gauges = archive.gauges
    swapped = gauges.assign_coords(lon=gauges["lat"].variable, lat=gauges["lon"].variable)
    result = rc.check(radar, swapped)
    assert "--gauge-columns lon=lat,lat=lon" in result.advice[0]
    assert result.findings["test"].tolist() == ["outside_grid"] * 12
    assert "Lag:     unknown" in str(result)
    (advice,) = rc.check(radar, gauges.copy(data=gauges.cumsum("time").values)).advice
    assert "--gauge-cumulative" in advice
    (advice,) = rc.check(radar, gauges.copy(data=gauges.values[::-1])).advice
    assert "hardly agree" in advice


@pytest.mark.parametrize("case", ALL_CASES)
def test_real_cases_get_no_advice(shared_data, case):
    assert rc.check(*ALL_CASES[case](shared_data / case)).advice == ()


def test_amsterdams_hour_is_found_among_its_raw_gauges(shared_data):
    folder = shared_data / "amsterdam"
    gauges = rc.open_gauges(folder / "gauges_raw.csv.gz", stations=folder / "stations.csv")
    result = rc.check(rc.open_radar(folder / "radar.nc"), gauges)
    assert result.lag == HOUR
    assert "--radar-label start" in result.advice[0]
    assert result.gauges.max() < 100 < 1000 < gauges.max()


def test_the_reading_hour_of_days_under_a_bare_date(archive, radar, tmp_path):
    days = shifted(summed(shifted(archive.gauges, -7 * HOUR), "1D"), -24 * HOUR)
    path = tmp_path / "days.csv"
    days.to_dataframe().dropna().to_csv(path)
    result = rc.check(radar, rc.open_gauges(path, gauge_shift="2h"))
    assert result.reading_hours == {"1D ending at 02:00": 7 * HOUR}
    assert "read at 07:00 UTC" in result.advice[0]
    assert "--gauge-shift 31h" in result.advice[0]

    right = rc.open_gauges(path, gauge_shift="31h")
    first = str(result := rc.check(radar, right)).splitlines()[0]
    assert (result.advice, result.reading_hours) == ((), {"1D ending at 07:00": 7 * HOUR})
    assert first.startswith("Read as: no known producer; mm per step (assumed); steps of 1D; ")
    assert first.endswith(f"by 31h; {365.25 * float(right.mean()):,.0f} mm a year on average")

    second = str(result).splitlines()[1]
    assert second.startswith("Read as, radar: ")
    assert "mm per step; steps of 1h; " in second
    assert second.endswith(" mm a year on average at the gauges")

    both = rc.check(radar, [archive.gauges[:, :6], rc.open_gauges(path)[:, 6:]])
    assert both.reading_hours == {"1D": 7 * HOUR}
    assert "Read as, 1D: no known producer" in str(both)
