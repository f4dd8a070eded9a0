import pandas as pd
import pytest
from numpy.testing import assert_allclose

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.opening import open_gauges

RAIN = pd.DataFrame({"Kiel": [1.0, 0.0]}, pd.date_range("2021", periods=2, freq="h"))
# 9 E is the meridian of UTM zone 32, and 54 N lies 5,983,521.66 m up it.
UTM = {"gauge_crs": "EPSG:25832"}


@pytest.fixture
def locate(tmp_path):
    def locate(text, **options):
        (tmp_path / "stations.csv").write_text(text, encoding="utf-8")
        gauges = open_gauges(RAIN, stations=tmp_path / "stations.csv", **options)
        return gauges.lon.item(), gauges.lat.item()

    return locate


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Name;Breite;Länge\nKiel;54,000;9,000", {}),
        ("id,name,lat,lon\n12,KIEL,54°00'00\"N,8°59.9999'E", {}),
        ("id,start_date,end_date,lon,lat\nKiel,2020-01-01,,9,54\nOld,1950-01-01,,-999,-999", {}),
        ("id,x,y\nKiel,500000,5983521.66", UTM),
        ("id;Rechtswert;Hochwert\nKiel;500.000,0;5.983.521,66", UTM),
        ("id,x (km),y (km)\nKiel,500,5983.52166", UTM),
        ("id,lon,lat\nKiel,500000,5983521.66", UTM),
        ("id,lon,lat,x,y\nKiel,9,54,1,2", UTM),
        ("id,x,y\nKiel,9,54", {"gauge_crs": 4326}),
        ("id,y,x\nKiel,500000,5983521.66", {**UTM, "gauge_columns": {"x": "y", "y": "x"}}),
        ("id,Latitude,Longitude\nKiel,9,54", {"gauge_columns": {"lon": "lat", "lat": "lon"}}),
    ],
)
def test_ways_to_state_a_position(locate, text, options):
    assert_allclose(locate(text, **options), (9, 54), atol=1e-5)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,x,y\nKiel,500000,5983521", {}, "set gauge_crs"),
        ("id,lon,lat\nKiel,500000,5983521", {}, "set gauge_crs"),
        ("id,y,x\nKiel,500000,5983521", UTM, "far outside .* x=y"),
        ("id,lon,lat\nKiel,35,139", {}, "lon=lat"),
        ("id,lon,lat\nKiel,9°75',54", {}, "line 2: .* is not a position"),
        ("id,lon,lat\nKiel,9.5-,54", {}, "is not a position"),
        ("id,lon,lat\nKiel,9,54\nKiel,9,55", {}, "two positions"),
        ("height,lon,lat\n3,9,54", {}, "no station column"),
    ],
)
def test_mistakes(locate, text, options, message):
    with pytest.raises(RadcopError, match=message):
        locate(text, **options)


@pytest.mark.parametrize(("written", "listed"), [("Kiel", "12,Kiel"), ("7", "007,Kiel")])
def test_stations_replace_the_datas_positions_however_they_match(tmp_path, written, listed):
    (tmp_path / "stations.csv").write_text(f"id,name,lon,lat\n{listed},9,54\n")
    rain = pd.DataFrame({"time": RAIN.index, "station": written, "rain": 1.0, "lon": 1, "lat": 2})
    assert open_gauges(rain, stations=tmp_path / "stations.csv").lon.item() == 9


def test_row_numbers_do_not_pass_for_ids():
    def longitudes(ids, **options):
        stations = pd.DataFrame({"id": [1, 2, 3], "station": ids, "lon": [7, 8, 9], "lat": 54})
        rain = pd.DataFrame(1.0, RAIN.index, list(map(str, ids)))
        return open_gauges(rain, stations=stations, **options).lon.values.tolist()

    assert longitudes([3, 1, 4]) == [8, 7, 9]
    with pytest.raises(RadcopError, match="two columns"):
        longitudes([3, 1, 2])
    assert longitudes([3, 1, 2], gauge_columns={"station": "station"}) == [8, 9, 7]
