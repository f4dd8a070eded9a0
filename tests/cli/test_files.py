import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import radcop_dask as rc
from tests.areal.inputs import basins, members
from tests.io.radar.writers import archive as small_archive
from tests.io.radar.writers import radolan

HOURS = pd.date_range("2020-06-01 00:50", periods=6, freq="h")


def put_hours(*hours, tenths=None):
    """Write RADOLAN files whose first cell has as many mm as the hour's number."""
    Path("dwd").mkdir(exist_ok=True)
    for hour in hours:
        content = radolan(HOURS[hour], [tenths or 10 * hour])
        Path(f"dwd/rw-{9 - hour}.gz").write_bytes(gzip.compress(content, 1))


def first_cell(store="radar.zarr"):
    return np.fmax.reduce(xr.open_zarr(store)["precipitation"].values, axis=(1, 2))


def test_ingest_sorts_a_folder_keeps_minute_50_and_notes_gaps(radcop):
    put_hours(0, 1, 3)
    assert "Tiles: 4 of time 10, y 450, x 450" in radcop("ingest dwd -o radar.zarr --dry-run")[1]
    status, output, errors = radcop("ingest dwd -o radar.zarr")
    assert (status, errors, "1 steps lack files" in output) == (0, "", True)
    stored = xr.open_zarr("radar.zarr", decode_coords="all")
    assert stored.indexes["time"].equals(HOURS[:4])
    assert stored["time_coverage"].values.tolist() == [1, 1, 0, 1]
    np.testing.assert_array_equal(first_cell(), [0, 1, np.nan, 3])
    xr.testing.assert_equal(rc.open_radar("radar.zarr"), rc.open_radar("dwd"))


def test_append_adds_new_and_late_files_and_names_a_conflict(radcop):
    put_hours(0, 1)
    assert radcop("ingest dwd -o radar.zarr --append")[0] == 0
    put_hours(4)
    assert "3 steps added" in radcop("ingest dwd/rw-5.gz -o radar.zarr --append")[1]
    put_hours(2, 5)
    assert "1 steps added, 1 filled in, 4 already" in radcop("ingest dwd -o radar.zarr --append")[1]
    assert "0 steps added, 0 filled in" in radcop("ingest dwd -o radar.zarr --append")[1]
    put_hours(1, tenths=77)
    status, _, errors = radcop("ingest dwd -o radar.zarr --append")
    assert (status, "other values for 2020-06-01 01:50" in errors) == (2, True)
    assert "--radar-scale" in radcop("ingest dwd -o radar.zarr --append --radar-scale 10")[2]
    np.testing.assert_array_equal(first_cell(), [0, 1, 2, np.nan, 4, 5])


def test_steps_that_an_append_passed_over_are_filled_in_later(radcop):
    put_hours(0, 1, 2, 3)
    for period in ("--end 2020-06-01T02:00", "--start 2020-06-01T03:00", ""):
        assert radcop(f"ingest dwd -o radar.zarr --append {period}")[0] == 0
    np.testing.assert_array_equal(first_cell(), [0, 1, 2, 3])


def test_a_sum_that_lacks_files_is_completed_later(radcop):
    put_hours(1, 2, 3)
    assert "50% of its maps" in radcop("ingest dwd -o radar.zarr --step 2h --append")[2]
    np.testing.assert_array_equal(first_cell(), [3, np.nan])
    put_hours(4)
    assert radcop("ingest dwd -o radar.zarr --append")[::2] == (0, "")
    np.testing.assert_array_equal(first_cell(), [3, 7])


def test_a_lone_file_keeps_the_step_of_the_earlier_ones(radcop):
    maps = small_archive(steps=6, first="2020-06-01 00:20", step="20min")
    maps.isel(time=slice(3)).to_netcdf("first.nc")
    maps.isel(time=[5]).to_netcdf("last.nc")
    assert radcop("ingest first.nc -o radar.zarr --step 1h")[0] == 0
    assert "33% of its maps" in radcop("ingest last.nc -o radar.zarr --append")[2]
    np.testing.assert_array_equal(first_cell(), [3, np.nan])
    assert "would change the input" in radcop("ingest . -o other.zarr")[2]


def test_bad_files_are_named_or_recorded_and_tried_again(radcop):
    put_hours(0, 1, 2)
    cut = Path("dwd/rw-8.gz")
    cut.write_bytes(cut.read_bytes()[:-400])
    status, _, errors = radcop("ingest dwd -o radar.zarr")
    assert (status, "rw-8.gz" in errors) == (2, True)
    with pytest.raises(rc.RadcopError, match="unfinished"):
        rc.open_radar("radar.zarr")

    Path("dwd/notes.txt").write_text("from the archive")
    assert radcop("ingest dwd -o radar.zarr --skip-bad")[0] == 0
    skipped = json.loads(xr.open_zarr("radar.zarr").attrs["radcop_skipped"])
    assert sorted(Path(entry["file"]).name for entry in skipped) == ["notes.txt", "rw-8.gz"]
    np.testing.assert_array_equal(first_cell(), [0, np.nan, 2])

    put_hours(1)
    assert radcop("ingest dwd -o radar.zarr --skip-bad --append")[0] == 0
    assert "rw-8.gz" not in xr.open_zarr("radar.zarr").attrs["radcop_skipped"]
    np.testing.assert_array_equal(first_cell(), [0, 1, 2])


def test_check_names_the_cure_and_the_cure_works(command):
    table = pd.read_csv("gauges.csv").rename(columns={"lon": "lat", "lat": "lon"})
    table.to_csv("swapped.csv", index=False)
    status, output, _ = command("check radar.zarr --gauges swapped.csv")
    assert (status, "lon=lat,lat=lon" in output) == (0, True)
    line = "check radar.zarr --gauges swapped.csv --gauge-columns lon=lat,lat=lon"
    assert "Advice: none" in command(f"{line} -o findings.csv")[1]
    assert "explanation" in pd.read_csv("findings.csv")
    assert "--gauge-timezone" in command(f"{line} --gauge-timezone +02:00")[1]


def test_export_places_totals_and_theta_maps(command, archive, model):
    model.save("model.zarr")
    station = archive.gauges["station"].values[3]
    for line, expected in [
        ("radar.zarr --total", archive.radar.sum("time")),
        ("model.zarr", model.max_theta),
        (f"model.zarr --station {station}", model.theta_map(station)),
    ]:
        assert command(f"export {line} -o map.tif --overwrite")[0] == 0
        cell = expected[4, 9]
        with rasterio.open("map.tif") as file:
            ((found,),) = file.sample([(float(cell.x), float(cell.y))])
        assert found == pytest.approx(float(cell), rel=0.02)
    assert "--station" in command("export radar.zarr --station a -o other.tif")[2]


def test_export_sums_the_days_of_a_named_month(radcop):
    days = small_archive(steps=34, first="2006-05-30", step="1D")
    days.to_netcdf("days.nc")
    line = "export days.nc --total --start 2006-06 --end 2006-06 -o %Y%m.tif"
    status, _, warned = radcop(line)
    assert (status, warned.count("warning:"), "--radar-label" in warned) == (0, 1, True)
    with rasterio.open("200606.tif") as file:
        assert (
            file.read(1).max()
            == days.rain.sel(time=slice("2006-06-02", "2006-07-01")).sum("time").max()
        )
        assert file.tags(1)["time_start"] == "2006-06-01T00:00:00Z"


def test_catchments_writes_a_long_table_and_names_what_is_off_the_grid(radcop):
    rc.write(members(), "ensemble.zarr")
    areas = basins()
    areas.loc[4, "geometry"] = areas.translate(1e5)[4]
    areas.to_crs(4326).to_file("basins.geojson")
    line = "catchments ensemble.zarr --areas basins.geojson -o a.csv --quantiles 0.1,0.9 --months 7"
    status, output, errors = radcop(line)
    assert (status, "Areas: 5, named by the column 'name'" in output) == (0, True)
    assert errors == "warning: areas off the grid, and so without values: 'in_a_cell'\n"
    table = pd.read_csv("a.csv")
    assert list(table) == ["time", "catchment", "quantile", "precipitation", "coverage"]
    expected = rc.catchments(members(), areas[:4], quantiles=[0.1, 0.9], months=[7])
    found = table["precipitation"].dropna()
    np.testing.assert_allclose(found, expected["precipitation"].values.ravel(), atol=0.01)
    assert "--overwrite" in radcop(line)[2]


def test_check_finds_the_real_offset_of_one_hour(radcop, shared_data):
    case = shared_data / "amsterdam"
    gauges = f"--gauges {case}/gauges_raw.csv.gz --stations {case}/stations.csv"
    assert "--radar-label start" in radcop(f"check {case}/radar.nc {gauges}")[1]
