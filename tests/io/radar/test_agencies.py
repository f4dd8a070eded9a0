"""Real files of other agencies, against values that were read with other tools."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import radcop_dask as rc
from tests.io.radar.writers import lonlat_of

CASES = (
    *("imerg-hh", "cmorph", "prism-bil", "dwd-rv-h5", "dwd-asc", "mch-rfo", "knmi-pcp", "capa"),
    *("era5land-hourly", "fmi-tif", "opera-cirrus"),
)


@pytest.fixture
def cases(shared_data):
    folder = shared_data / "radar-files"
    listed = json.loads((folder / "expected.json").read_text("utf-8"))
    return {case["name"]: case | {"file": folder / case["file"]} for case in listed}


def test_every_case_is_tested(cases):
    assert set(cases) == set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_the_first_step(cases, name):
    case = cases[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the forecasts in .*_050-hd5 are left out")
        radar = rc.open_radar(case["file"], **case["options"])
    first = radar[0].values
    assert len(radar) == case.get("steps", len(radar))
    assert radar.indexes["time"][0] == pd.Timestamp(case["end_utc"])
    assert np.isfinite(first).sum() == case["valid"]
    assert np.nansum(first, dtype=float) == pytest.approx(case["total_mm"], rel=2e-6, abs=1e-3)
    wettest = np.nonzero(first == np.nanmax(first))
    lon, lat = lonlat_of(radar, *wettest)
    east = (lon - case["wettest_lon"] + 180) % 360 - 180
    assert np.hypot(east, lat - case["wettest_lat"]).min() < 1e-3


def test_era5_land_keeps_its_daily_totals_and_is_refused_as_rain(cases):
    case = cases["era5land-hourly"]
    radar = rc.open_radar(case["file"], **case["options"], end="2025-02-28T00:00")
    # Falls of 0.00003 mm from packing are read as 0.
    total = np.nansum(radar.values, dtype=float)
    assert total == pytest.approx(case["total_1_to_27_feb_mm"], rel=2e-5)
    with pytest.raises(rc.RadcopError, match="--radar-cumulative"):
        rc.open_radar(case["file"], variable="tp")


@pytest.mark.parametrize(
    ("name", "end", "step"),
    [
        ("imerg-hh", "2017-01-03T11:30", "30min"),
        ("prism-bil", "2017-01-01T12:00", "1D"),
        ("opera-cirrus", "2024-11-26T01:00", "5min"),
    ],
)
def test_the_product_gives_the_interval_without_options(cases, name, end, step):
    time = rc.open_radar(cases[name]["file"], zr="dwd").time
    assert (time.values[0], time.attrs["radcop_step"]) == (np.datetime64(end), step)
