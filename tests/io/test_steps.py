from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from radcop_dask.engine import chunks
from radcop_dask.errors import RadcopError
from radcop_dask.io.steps import describe_step, parse_step, step_of, to_step


def series(values, first="2020-01-01 00:10", step="10min", dim="x"):
    time = pd.date_range(first, periods=len(values), freq=step, unit="ns")
    cells = np.array(values, np.float32).reshape(len(time), -1)
    return xr.DataArray(cells, {"time": time}, ("time", dim))


@pytest.mark.parametrize(
    "step", ["1h", "1H", "60min", " 1 hour", "PT1H", "PT60M", timedelta(hours=1)]
)
def test_spellings_of_an_hour(step):
    assert parse_step(step) == pd.Timedelta(hours=1)


@pytest.mark.parametrize("step", ["5", 5, "", "0h", "-1h", "1M", "P1M", "soon", timedelta(0)])
def test_what_is_no_step_is_refused(step):
    with pytest.raises(RadcopError, match="--step"):
        parse_step(step)


@given(st.integers(1, 500), st.sampled_from([1, 60, 3600, 86_400]))
def test_a_described_step_reads_back(count, seconds):
    step = pd.Timedelta(seconds=count * seconds)
    assert parse_step(describe_step(step)) == step


def test_the_step_survives_gaps():
    assert step_of(series(range(9)).isel(time=[0, 2, 5])) == pd.Timedelta("10min")


def test_sums_are_labelled_by_their_end():
    hourly = to_step(series(range(12)), "1h")
    assert_array_equal(hourly.values[:, 0], [15, 51])
    assert list(hourly.time.dt.hour) == [1, 2]
    assert to_step(hourly, "1h") is hourly


def test_radar_is_scaled_up_where_gauges_are_missing():
    values = [1] * 5 + [np.nan] + [0] * 4 + [np.nan] * 2
    assert_array_equal(to_step(series(values), "1h").values[:, 0], [6, np.nan])
    assert to_step(series(values, dim="station"), "1h").isnull().all()


def test_small_tips_add_up_to_the_wet_threshold():
    assert to_step(series([0.01] * 10, "2020-01-01 00:01", "1min"), "10min") == np.float32(0.1)


def test_offsets():
    daily = to_step(series([1] * 24, "2020-01-01 01:50", "1h"), "1D")
    assert daily.to_series().to_dict() == {(pd.Timestamp("2020-01-02 00:50"), 0): 24}
    hourly = to_step(series([1] * 6, "2020-01-01 09:00"), "1h", offset=pd.Timedelta("50min"))
    assert hourly.to_series().to_dict() == {(pd.Timestamp("2020-01-01 09:50"), 0): 6}
    with pytest.raises(RadcopError, match=r"00:50:00.*00:00:00"):
        to_step(daily, "1D", offset=pd.Timedelta(0))


@pytest.mark.parametrize("step", ["5min", "25min"])
def test_a_step_must_be_a_multiple(step):
    with pytest.raises(RadcopError, match=f"10min.*{step}"):
        to_step(series(range(6)), step)


@given(st.integers(1, 30), st.sets(st.integers(2, 39), min_size=1), st.sampled_from([2, 6, 144]))
def test_any_chunking_gives_the_sums_of_pandas(length, dropped, multiple):
    values = np.random.default_rng(0).gamma(0.5, size=(40, 3))
    values[values > 1.5] = np.nan
    data = series(values).drop_isel(time=sorted(dropped))
    step = multiple * step_of(data)
    eager = to_step(data, step, min_coverage=1e-3)
    lazy = to_step(data.chunk(time=length, x=2), step, min_coverage=1e-3)
    xr.testing.assert_identical(lazy.compute(), eager)
    assert lazy.data.compute().shape == lazy.shape
    means = data.to_pandas().groupby(data.indexes["time"].ceil(step)).mean()
    np.testing.assert_allclose(eager, means * multiple, rtol=1e-5, atol=1e-5)


def test_long_intervals_do_not_make_large_blocks(monkeypatch):
    monkeypatch.setattr(chunks, "block_values", lambda: 48)
    daily = to_step(series(np.ones((144, 8))).chunk(time=6), "1D")
    assert daily.chunks == ((1,), (1,) * 8)
    assert (daily == 144).all()
