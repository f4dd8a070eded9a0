import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import radcop_dask as rc
from radcop_dask.io.store import commits, provenance
from radcop_dask.io.store.opening import attributes_of, describe, open_cube


def periods_of(store):
    return json.loads(attributes_of(store)["radcop_periods"])


def with_gauges(cube, digest):
    return cube.to_dataset().assign_attrs(describe("corrected", {}, model="m", gauges=digest))


def test_an_update_changes_its_steps_alone_and_is_recorded(cube, store):
    rc.write(with_gauges(cube[:12], "early"), store)
    rc.write(with_gauges(cube[4:8] + 1, "late"), store, update=True)
    rc.write(with_gauges(cube[11:14] + 1, "late"), store, update=True)
    expected = cube[:14].values + np.isin(range(14), [4, 5, 6, 7, 11, 12, 13])[:, None, None]
    np.testing.assert_array_equal(xr.open_zarr(store)["precipitation"], expected)
    found = [(p["start"][11:13], p["end"][11:13], p["gauges"]) for p in periods_of(store)]
    early, late = [("00", "03"), ("08", "10")], [("04", "07"), ("11", "13")]
    assert found == sorted([(*p, "early") for p in early] + [(*p, "late") for p in late])
    assert rc.verify_store(store).is_whole


def test_the_record_stays_short_and_true(cube, tmp_path, monkeypatch):
    monkeypatch.setattr(provenance, "_MOST_PERIODS", 2)
    for step in range(4):
        rc.write(with_gauges(cube[step : step + 1], str(step)), tmp_path, append=True)
    merged, last = periods_of(tmp_path)
    assert (merged["start"], merged["end"]) == ("2020-01-01T00:50:00", "2020-01-01T02:50:00")
    assert (merged["model"], merged.get("gauges"), last["gauges"]) == ("m", None, "3")


def test_an_update_needs_its_store(cube, tmp_path):
    with pytest.raises(rc.RadcopError, match=r"no finished store.*--update"):
        rc.write(cube, tmp_path / "a.zarr", update=True)
    with pytest.raises(rc.RadcopError, match="exclude each other"):
        rc.write(cube, tmp_path / "a.zarr", update=True, overwrite=True)


@pytest.mark.parametrize(
    ("store", "moved"), [("folder", None), ("folder", 3), ("url", 0)], indirect=["store"]
)
def test_a_crash_leaves_each_step_old_or_new(cube, store, tap, monkeypatch, moved):
    def tiled(rain):
        return xr.Dataset({"precipitation": rain, "twice": 2 * rain})

    old, move = cube[:20].chunk(x=3), commits.move
    rc.write(tiled(old), store)

    def dying(files, *places):
        move(files[:moved], *places)
        raise tap.error

    with monkeypatch.context() as patch:
        if moved is None:
            tap.fails_from = 18
        else:
            patch.setattr(commits, "move", dying)
        with pytest.raises(tap.error):
            rc.write(tiled(tap(old) + 1).isel(time=slice(1, None)), store, update=True)
    found = open_cube(store).compute()
    added = (found["precipitation"] - old).values.round(3).reshape(20, -1)
    assert set(map(tuple, added)) == {(0,) * 24, (1,) * 24}
    np.testing.assert_array_equal(found["twice"], 2 * found["precipitation"])
    rc.write(tiled(old + 1).isel(time=slice(1, None)), store, update=True)
    np.testing.assert_array_equal(xr.open_zarr(store)["twice"][1:], 2 * (old[1:] + 1))
    assert [period["mode"] for period in periods_of(store)] == ["write", "update"]


def test_ingest_reads_revised_files_again_and_keeps_steps_whose_files_are_gone(cube, tmp_path):
    rc.ingest([cube[:8]], store := tmp_path / "radar.zarr")
    revised = [(cube[steps] + 1).assign_attrs(units="mm") for steps in (slice(4), slice(5, 8))]
    with pytest.warns(rc.RadcopWarning, match="1 steps from 2020-01-01 04:50:00 on have fewer"):
        found = rc.ingest(
            revised, store, update=True, start="2020-01-01T02:50", end="2020-01-01T06:50"
        )
    added = np.isin(range(8), [2, 3, 5, 6])[:, None, None]
    np.testing.assert_array_equal(found, cube[:8].values + added)


@pytest.fixture
def long(cube):
    ends = pd.date_range("2020-01-01", periods=120, freq="h")
    values = xr.DataArray(
        np.tile(cube, (3, 1, 1)), {"time": ends, "lat": cube.y.data, "lon": cube.x.data}
    )
    return rc.open_radar(values, radar_units="mm").chunk(time=20)


@pytest.mark.parametrize("is_recorded", [True, False])
def test_an_old_outage_is_filled_without_reading_the_other_steps(long, tmp_path, tap, is_recorded):
    gappy = long.where(xr.DataArray(~np.isin(range(120), [*range(3, 19), 45]), dims="time"))
    rc.write(gappy, tmp_path)
    if not is_recorded:
        commits.consolidate(str(tmp_path), {"radcop_radar_coverage": "[]"})
        rc.write(gappy, tmp_path, append=True)
    unread = tmp_path / "precipitation/c/5/0/0"
    content = unread.read_bytes()
    unread.unlink()
    rc.write(tap(long), tmp_path, append=True)
    unread.write_bytes(content)
    np.testing.assert_array_equal(rc.open_radar(tmp_path), long)
    assert set(tap.seen) == {0, 40}


def test_a_step_is_written_again_when_more_of_its_maps_have_come(long, tmp_path):
    radar, result = tmp_path / "radar.zarr", tmp_path / "result.zarr"
    for files in ([long[1:6], long[7:13]], [long[1:13]]):
        hours = rc.ingest(files, radar, step="4h", min_coverage=0.5, append=True)
        rc.write(hours * 2, result, append=True)
    np.testing.assert_allclose(rc.open_radar(result)[1], 2 * long[5:9].sum("time"), rtol=1e-6)


def test_bounds_follow_a_resume_an_append_and_an_update(cube, crashed):
    rc.write(cube, crashed)
    later = cube.assign_coords(time=cube.time.copy(data=cube.time + np.timedelta64(38, "h")))
    rc.write(later[:5], crashed, append=True)
    rc.write(later[:8], crashed, update=True)
    stored = xr.open_zarr(crashed)
    ends = pd.date_range("2020-01-01 00:50", periods=46, freq="h")
    np.testing.assert_array_equal(stored["time_bounds"].T, [ends - pd.Timedelta("1h"), ends])
    assert stored["time"].attrs["bounds"] == "time_bounds"
    assert set(stored.data_vars) == {"precipitation", "spatial_ref"}
    assert stored["precipitation"].attrs["cell_methods"] == "time: sum"


def test_a_store_opened_with_xarray_is_written_and_appended(cube, tmp_path):
    rc.write(cube[:6], tmp_path / "a.zarr")
    opened = xr.open_zarr(tmp_path / "a.zarr", decode_coords="all")
    for steps in (slice(1), slice(6)):
        rc.write(opened.isel(time=steps), tmp_path / "b.zarr", append=True)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "b.zarr", decode_coords="all"), opened)


def test_a_users_sums_get_no_bounds_of_the_step_that_was_read(cube, tmp_path):
    rc.write(cube.resample(time="6h", label="right", closed="right").sum(), tmp_path)
    assert "time_bounds" not in xr.open_zarr(tmp_path)


def test_the_bounds_of_an_opened_store_mislead_no_reader(cube, tmp_path):
    rc.write(cube[:6], tmp_path / "a.zarr")
    opened = xr.open_zarr(tmp_path / "a.zarr", decode_coords="all")
    sums = rc.open_radar(opened.coarsen(time=3, coord_func="max").sum())
    assert (len(sums), sums["time"].attrs["radcop_step"]) == (2, "3h")
    for name, options in {"a.nc": {}, "total.nc": {"total": True}}.items():
        rc.export(opened, tmp_path / name, **options)
        bounds = xr.load_dataset(tmp_path / name)["time_bounds"].values
        assert bounds.max() - bounds.min() == np.timedelta64(6, "h")


def test_the_bounds_of_a_store_give_way_to_a_label_and_to_moved_stamps(cube, store, tmp_path):
    rc.write(cube, store)
    hour, ends = pd.Timedelta("1h"), cube.indexes["time"]
    assert rc.open_radar(store, radar_label="start").indexes["time"].equals(ends + hour)
    moved = xr.open_zarr(store, decode_coords="all").assign_coords(time=lambda d: d["time"] + hour)
    for steps in (slice(5), slice(None)):
        rc.write(moved.isel(time=steps), tmp_path / "moved.zarr", append=True)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "moved.zarr")["time_bounds"][:, 0], ends)
