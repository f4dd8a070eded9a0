import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import radcop_dask as rc
from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.merging import merge
from radcop_dask.io.gauges.opening import open_gauges
from radcop_dask.io.store.fingerprint import digest_of_loaded

RAIN = pd.DataFrame(
    {"A": [1.0, 0, 2, 0], "B": [0.0, 3, 0, 1]},
    pd.date_range("2021-01-01 01:00", periods=4, freq="h"),
)
PLACES = pd.DataFrame({"station": ["A", "B"], "lon": [9.0, 9.5], "lat": [54.0, 54.5]})
LONG = RAIN.rename_axis("time").melt(var_name="station", value_name="rain", ignore_index=False)
LONG = LONG.reset_index()


@pytest.fixture
def plain():
    return open_gauges(RAIN, stations=PLACES)


@pytest.fixture
def listed(tmp_path):
    def listed(heading, first, second, mark=".", **options):
        text = (
            f"id;lon;lat;{heading}\nA;9{mark}0;54{mark}0;{first}\nB;9{mark}5;54{mark}5;{second}\n"
        )
        (tmp_path / "stations.csv").write_text(text, encoding="utf-8")
        return open_gauges(RAIN, stations=tmp_path / "stations.csv", **options)

    return listed


@pytest.mark.parametrize(
    ("heading", "metres"),
    [
        *((name, 1) for name in ("elevation", "ALT(m)", "ALTI", "Stationshoehe", "Höhe", "z")),
        *((name, 1) for name in ("Höhe ü. NN", "station_height_masl", "Altitud (m.s.n.m.)")),
        *((name, 1) for name in ("Höjd (meter över havet)", "Hoogte (m NAP)", "Höhe in m ü. M.")),
        *((name, 0.3048) for name in ("elev_ft", "Altitude (feet above sea level)")),
    ],
)
def test_usual_headings(listed, plain, heading, metres):
    gauges = listed(heading, 5, 1200)
    assert_allclose(gauges.elevation, [5 * metres, 1200 * metres])
    assert (gauges.elevation.dtype, gauges.elevation.units) == ("float64", "m")
    xr.testing.assert_identical(gauges.drop_vars("elevation"), plain)


@pytest.mark.parametrize(
    "column",
    [
        ("height", 1, 2),
        ("height above ground", 20, 30),
        ("Höhe (cm)", 100, 200),
        ("height (mm)", 100, 200),
        ("elevation_flag", 20, 30),
        ("alt_id", 20, 30),
        ("height;z", "20;40", "30;50"),
        ("elevation", "", "unknown"),
        ("elevation (ft)", -999, 9999),
    ],
)
def test_what_is_no_elevation_changes_nothing(listed, plain, column):
    xr.testing.assert_identical(listed(*column), plain)


def test_the_certain_or_the_named_column_goes_first(listed):
    columns = "height;altitude;Pegel ft", "20;3;10", "30;4;20"
    assert_array_equal(listed(*columns).elevation, [3, 4])
    named = listed(*columns, gauge_columns={"elevation": "Pegel ft"})
    assert_allclose(named.elevation, [3.048, 6.096])


@pytest.mark.parametrize(
    ("cell", "mark", "metres"),
    [
        *((cell, ".", nan) for cell in ("-999", "-9999.0", "-99.9", "ca. 12", "1e400", "12000")),
        *(("999", ".", 999), ("-6.5", ".", -6.5), ("12 m", ".", 12), ("1 234,5", ",", 1234.5)),
        *(("1.234", ".", 1.234), ("1.234", ",", 1234), ("1,234", ".", 1234), ("1,234", ",", 1.234)),
    ],
)
def test_cells(listed, cell, mark, metres):
    assert_array_equal(listed("elevation", cell, 80, mark).elevation, [metres, 80])


def test_a_footer_under_the_heights_is_still_passed_over(listed):
    assert_array_equal(listed("elevation", 5, "7\nMean height;;;6").elevation, [5, 7])


def test_heights_follow_the_ids_as_positions_do():
    stations = PLACES.assign(id=["007", "008"], alt=[5, 7])
    assert_array_equal(open_gauges(RAIN, stations=stations).elevation, [5, 7])
    gauges = open_gauges(RAIN.set_axis(["8", "7"], axis=1), stations=stations)
    assert gauges.elevation.to_series().to_dict() == {"007": 5, "008": 7}


def test_a_long_table_gives_what_the_list_of_stations_lacks():
    long = LONG.assign(elevation=[10, nan, 10, 10, 20, 20, 20, 20])
    assert_array_equal(open_gauges(long.merge(PLACES)).elevation, [10, 20])
    assert_array_equal(open_gauges(long, stations=PLACES.assign(alt=[15, nan])).elevation, [15, 20])
    with pytest.raises(rc.RadcopError, match="has no positions"):
        open_gauges(long)


def test_a_height_that_changes_is_unknown(monkeypatch):
    long = LONG.assign(z=[10, 50, 10, 10, 20, 20, 22, 22])
    assert_array_equal(open_gauges(long, stations=PLACES).elevation, [nan, 21])
    monkeypatch.setattr(tables, "MAX_STATIONS", 3)
    assert "elevation" not in open_gauges(long, stations=PLACES).coords


@pytest.mark.parametrize(
    ("name", "values", "attrs", "metres"),
    [
        ("elevation", [5, -999], {}, [5, nan]),
        ("elevation", [5.0, -999.0], {}, [5, nan]),
        ("elevation", [None, "7"], {}, [nan, 7]),
        ("elevation", [10.0, 100.0], {"units": "ft"}, [3.048, 30.48]),
        ("h", [1, 2], {"standard_name": "surface_altitude", "units": "km"}, [1000, 2000]),
        ("alt", [5, 70], {"standard_name": "height", "units": "m"}, [5, 70]),
        ("alt", [2, 2], {"standard_name": "height", "units": "m"}, None),
        ("elevation", [20, 30], {"units": "degrees"}, None),
    ],
)
def test_variables_and_assigned_coordinates(plain, tmp_path, name, values, attrs, metres):
    given = plain.assign_coords({name: ("station", values, attrs)})
    sources = [given]
    if None not in values:
        given.reset_coords(name).to_netcdf(tmp_path / "gauges.nc")
        sources.append(tmp_path / "gauges.nc")
    for gauges in map(open_gauges, sources):
        if metres:
            assert_allclose(gauges.elevation, metres)
        xr.testing.assert_equal(gauges.drop_vars(["elevation"] if metres else []), plain)


def test_heights_outlive_opening_summing_and_merging(plain):
    gauges = plain.assign_coords(elevation=("station", [5.0, nan]))
    with_gap = gauges.isel(time=[0, 1, 3])
    xr.testing.assert_identical(open_gauges(with_gap), with_gap)
    assert_array_equal(open_gauges(gauges, step="2h").elevation, [5, nan])
    other = open_gauges(plain.assign_coords(station=["C", "D"]), step="2h")
    for merged in (open_gauges([other, gauges]), merge([other, gauges])):
        assert_array_equal(merged.elevation, [5, nan, nan, nan])
    assert_array_equal(merge([plain, gauges]).elevation, [5, nan])


def test_heights_leave_the_digest_of_gauges_alone(plain):
    gauges = plain.assign_coords(elevation=("station", [5.0, 7.0]))
    assert digest_of_loaded(gauges) == digest_of_loaded(plain)


def test_heights_alone_change_no_model_and_no_validation(archive, model):
    gauges = archive.gauges.assign_coords(elevation=("station", np.arange(12.0)))
    xr.testing.assert_identical(rc.fit(archive.radar, gauges).dataset, model.dataset)
    scored = rc.validate(archive.radar, gauges, folds=2, bootstrap=0)
    assert "elevation" not in scored.predictions.coords


def test_real_lists(shared_data):
    lima = shared_data / "lima"
    gauges = open_gauges(lima / "lima_gauges_daily.csv", stations=lima / "lima_stations.csv")
    stations = pd.read_csv(lima / "lima_stations.csv").sort_values("lon")
    assert_array_equal(gauges.sortby("lon").lon, stations.lon)
    assert sorted(zip(gauges.lon.values, gauges.elevation.values, strict=True)) == sorted(
        zip(stations.lon, stations.alt, strict=True)
    )
    hourly = open_gauges(shared_data / "lima-hourly/gauges.nc").elevation
    assert (hourly.min(), hourly.max(), hourly.count()) == (47, 4680, 37)
    assert open_gauges(shared_data / "formats/gauges/smhi_hourly.csv").elevation == 2
    with pytest.warns(rc.RadcopWarning, match="markers"):
        assert open_gauges(shared_data / "formats/gauges/*.txt").elevation == 11
