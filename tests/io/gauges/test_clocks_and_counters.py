import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.gauges.opening import open_gauges

STATIONS = pd.DataFrame({"id": list("abcdefgh"), "lon": 9.0, "lat": 54.0})
NAN = np.nan


def table(values, stamps=None):
    values = np.array(values, float).reshape(len(values), -1)
    stamps = pd.date_range("2021", periods=len(values), freq="h") if stamps is None else stamps
    return pd.DataFrame(values, pd.DatetimeIndex(stamps), list(STATIONS["id"][: values.shape[1]]))


def read(source, **options):
    return open_gauges(source, stations=STATIONS, **options).values.squeeze()


def showers(seed, shape=(24 * 60, 4)):
    rng = np.random.default_rng(seed)
    is_wet = np.repeat(rng.random((shape[0] // 4, shape[1])) < 0.1, 4, axis=0)
    return (is_wet * rng.gamma(0.7, 2, shape)).round(1)


def autumn(*hours):
    return [f"2021-10-31 {hour}:00" for hour in hours]


def test_a_repeated_hour_that_is_there_once_is_not_placed():
    with pytest.warns(RadcopWarning, match="^1 values .* only once"):
        values = read(table([1, 2, 3, 4], autumn(0, 1, 2, 3)), gauge_timezone="Europe/Berlin")
    assert_array_equal(values, [1, 2, NAN, NAN, 4])


def test_an_empty_row_for_the_skipped_hour_is_dropped():
    stamps = pd.date_range("2021-03-28 01:00", periods=3, freq="h")
    assert_array_equal(read(table([1, NAN, 3], stamps), gauge_timezone="Europe/Berlin"), [1, 3])


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (autumn(4, 2, 0, 5, 2, 1, 3), "which value is first"),
        (autumn(1, 2, 2, 2, 3, 4, 5), "which value is first"),
        (pd.date_range("2021-10-28", periods=7), "fixed offset"),
    ],
)
def test_unclear_clock_changes(stamps, message):
    with pytest.raises(RadcopError, match=message):
        read(table(range(7), stamps), gauge_timezone="Europe/Berlin")


@pytest.mark.parametrize(
    ("totals", "expected"),
    [
        ([12345.6, 12345.6, 12345.7, 12347], [NAN, 0, 0.1, 1.3]),
        ([5, 6, NAN, 9, 9.5], [NAN, 1, NAN, NAN, 0.5]),
        ([300, 301, 50, 50.5], [NAN, 1, NAN, 0.5]),
        ([80, 79.9, 80, 79.9, 80.2], [NAN, 0, 0, 0, 0.2]),
        ([512, 0, 0, 512.2, 513], [NAN, NAN, 0, NAN, 0.8]),
        ([512, 900, 512, 513], [NAN, NAN, NAN, 1]),
        ([0, 20, 0, 0.5], [NAN, 20, NAN, 0.5]),
        ([998.5, 999, 999.9, 1000], [NAN, 0.5, 0.9, 0.1]),
    ],
    ids=["large", "gap", "emptied", "jitter", "dropout", "spike", "reset", "through a marker"],
)
def test_counters(totals, expected):
    assert_allclose(read(table(totals), gauge_cumulative=True), expected, atol=1e-6)


def test_a_marker_in_a_counter_is_no_rain():
    with pytest.warns(RadcopWarning, match="markers: 1"):
        values = read(table([3, 4, 9999, 5, 6]), gauge_cumulative=True)
    assert_array_equal(values, [NAN, 1, NAN, NAN, 1])


def test_a_counter_runs_on_from_file_to_file():
    totals = table([1, 2, 4, 7])
    assert_array_equal(read([totals[2:], totals[:2]], gauge_cumulative=True), [NAN, 1, 2, 3])


@given(st.integers(0, 10**6), st.sampled_from(["D", "MS", "YS"]))
@settings(max_examples=12)
def test_counters_are_noticed_and_give_only_true_rain(seed, period):
    rain = table(showers(seed))
    totals = rain.groupby(pd.Grouper(freq=period)).cumsum().round(1)
    with pytest.raises(RadcopError, match="--gauge-cumulative"):
        read(totals)
    found = read(totals, gauge_cumulative=True)
    known = ~np.isnan(found)
    assert known.mean() > 0.95
    assert_allclose(found[known], rain.values[known], atol=1e-5)


@given(st.integers(0, 10**6))
@settings(max_examples=12)
def test_rain_and_stuck_gauges_are_no_counters(seed):
    rain = showers(seed)
    rain[200:1200, 0], rain[:, 1] = 0.4, 2
    assert_allclose(read(table(rain)), rain, atol=1e-5)


def test_the_user_has_the_last_word_unless_rain_is_called_a_counter():
    totals = showers(0).cumsum(axis=0) + 0.05
    assert_allclose(read(table(totals), gauge_cumulative=False), totals, rtol=1e-6)
    with pytest.raises(RadcopError, match="fall too often"):
        read(table(showers(0)), gauge_cumulative=True)
    with pytest.raises(RadcopError, match="holds a rate"):
        read(table(totals), gauge_cumulative=True, gauge_units="mm/h")
