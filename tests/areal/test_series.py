import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

import radcop_dask as rc
from radcop_dask.areal import cubes, tables
from tests.areal.inputs import basins, cells, cube, frame, members

SUFFIXES = pytest.mark.parametrize("suffix", ["csv", "parquet", "nc"])
LEVELS = [0.05, 0.5, 0.95]


@pytest.fixture
def reads(monkeypatch):
    """Count how often each stored chunk of rain is read."""
    counts, get = Counter(), zarr.storage.LocalStore.get

    async def counting(store, key, *arguments, **keywords):
        if key.startswith("precipitation/c/"):
            counts[key.removeprefix("precipitation/c/")] += 1
        return await get(store, key, *arguments, **keywords)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counting)
    return counts


def test_missing_cells_are_left_out_and_never_dry():
    rain = cube()
    rain[:] = 4
    rain[1, 0, 0], rain[2, :2, :2], rain[3, 0, 0], rain[4, 0] = np.nan, np.nan, 0, -999
    areas = frame(a=cells(0, 0, 2, 2))
    series = rc.catchments(rain, areas).sel(catchment="a")
    assert_allclose(series["precipitation"], [4, 4, np.nan, 3, 4, 4], rtol=1e-6)
    assert_allclose(series["coverage"], [1, 0.75, 0, 1, 0.5, 1], rtol=1e-6)
    for least, kept in ((0.7, [0, 1, 3, 5]), (1, [0, 3, 5])):
        strict = rc.catchments(rain, areas, min_coverage=least)
        assert np.flatnonzero(strict["precipitation"].notnull()).tolist() == kept


def test_an_ensemble_gives_members_or_the_quantiles_of_their_means():
    rain, areas = members(21), frame(a=cells(2, 3, 12, 9))
    means = rain[:, :, 3:9, 2:12].mean(["y", "x"])
    series = rc.catchments(rain, areas)
    assert (
        series["precipitation"].dims == series["coverage"].dims == ("time", "catchment", "member")
    )
    assert_allclose(series["precipitation"][:, 0], means.T, rtol=1e-5)
    spread = rc.catchments(rain, areas, quantiles=LEVELS)["precipitation"][:, 0]
    assert_allclose(spread, means.quantile(LEVELS, "member").T, rtol=1e-5)


def test_a_missing_member_leaves_no_quantiles():
    rain = members()
    rain[2, 1] = np.nan
    series = rc.catchments(rain, basins(), quantiles=0.5)
    assert_array_equal(series["precipitation"].isnull().squeeze(), series["coverage"] == 0)
    assert series["coverage"][:, 0].values.tolist() == [1, 0, 1, 1, 1, 1]


def test_members_are_read_as_radar_is():
    """As rates, out of order, with a gap, and with other names for their axes."""
    rain = members(2).drop_attrs(deep=False).assign_attrs(units="mm/min")
    rain = rain.assign_coords(time=rain["time"].values).isel(time=[5, 0, 1, 2, 3])
    rain = rain.rename(x="easting", y="northing").transpose("easting", "member", ...)
    series = rc.catchments(rain, basins())
    assert series["coverage"][:, 0, 0].values.tolist() == [1, 1, 1, 1, 0, 1]
    xr.testing.assert_equal(series.sel(member=1, drop=True), rc.catchments(rain[:, 1], basins()))
    one_step = rc.catchments(members().isel(time=2), basins())
    xr.testing.assert_equal(one_step, rc.catchments(members(), basins()).isel(time=[2]))


def test_the_quantiles_of_cells_are_never_averaged(tmp_path):
    spread = members(3).rename(member="quantile").assign_coords(quantile=LEVELS)
    data = cube().to_dataset().assign(precipitation_quantile=spread, standard_deviation=cube())
    rc.write(data, store := tmp_path / "a.zarr")
    xr.testing.assert_identical(rc.catchments(store, basins()), rc.catchments(cube(), basins()))
    for source, options in [
        (store, {"quantiles": LEVELS}),
        (store, {"variable": "precipitation_quantile"}),
        (store, {"variable": "standard_deviation"}),
        (spread, {}),
        (data["precipitation_quantile"].sel(quantile=0.95, drop=True), {}),
        (members().quantile(0.95, "member", keep_attrs=True), {}),
    ]:
        with pytest.raises(rc.RadcopError, match=r"not average.*ensemble.*--quantiles"):
            rc.catchments(source, basins(), **options)


@pytest.mark.parametrize("make", [cube, members])
def test_a_store_a_file_and_an_object_give_the_same(tmp_path, make):
    rc.write(make(), tmp_path / "a.zarr")
    rc.export(make(), tmp_path / "a.nc")
    expected = rc.catchments(make(), basins())
    for source in (tmp_path / "a.zarr", tmp_path / "a.nc", xr.open_zarr(tmp_path / "a.zarr")):
        xr.testing.assert_allclose(rc.catchments(source, basins()), expected, rtol=1e-6)


def test_a_folder_of_radar_files(tmp_path):
    rc.export(cube(), tmp_path / "%d%H.tif")
    xr.testing.assert_allclose(rc.catchments(tmp_path, basins()), rc.catchments(cube(), basins()))


def test_values_above_a_stores_valid_range_are_missing(tmp_path):
    rain = cube().assign_attrs(valid_max=500.0)
    rain[0] = 9999
    rain.to_zarr(tmp_path / "a.zarr", consolidated=False)
    assert rc.catchments(tmp_path / "a.zarr", basins())["coverage"][:2, 0].values.tolist() == [0, 1]


@pytest.mark.parametrize("chunks", [(1, 1, 20, 24), (2, 4, 7, 5), (5, 6, 3, 24)])
@pytest.mark.parametrize("options", [{}, {"quantiles": LEVELS, "start": "2020-06-30T23:00"}])
def test_chunks_and_batches_do_not_matter(monkeypatch, chunks, options):
    rain = members()
    rain[:, 1, 5:9] = np.nan
    expected = rc.catchments(rain, basins(), **options)
    monkeypatch.setattr(cubes, "block_values", lambda: 60)
    found = rc.catchments(
        rain.chunk(dict(zip(rain.dims, chunks, strict=True))), basins(), **options
    )
    xr.testing.assert_identical(found, expected)


def test_a_cluster_gives_the_same(tmp_path, scheduler):
    rc.write(members().chunk(member=2, time=1, y=10), store := tmp_path / "a.zarr")
    expected = rc.catchments(store, basins(), quantiles=LEVELS)
    with Client(scheduler):
        xr.testing.assert_identical(rc.catchments(store, basins(), quantiles=LEVELS), expected)


@pytest.mark.parametrize(
    ("options", "chunks"),
    [({}, range(20)), ({"months": [6]}, [0]), ({"start": "2020-07-02T13:00"}, range(13, 20))],
)
def test_only_the_needed_chunks_are_read_and_each_once(tmp_path, reads, options, chunks):
    rain = cube(steps=60)
    rc.write(rain.chunk(time=3, y=5, x=6), tmp_path / "a.zarr")
    ring = cells(0, 0, 18, 15) - cells(6, 5, 12, 10)
    areas = frame(ring=ring, within=cells(1, 1, 8, 3), corner=cells(23, 19, 24, 20))
    reads.clear()
    series = rc.catchments(tmp_path / "a.zarr", areas, **options)
    tiles = {*np.ndindex(3, 3), (3, 3)} - {(1, 1)}
    assert reads == {f"{chunk}/{row}/{column}": 1 for chunk in chunks for row, column in tiles}
    selected = rc.open_radar(rain, **options)[:, -1, -1]
    assert_array_equal(series["time"], selected["time"])
    assert_array_equal(series["precipitation"].sel(catchment="corner"), selected)


def test_each_chunk_of_members_is_read_once(tmp_path, reads):
    rc.write(members(4).chunk(member=2, time=1, y=10), tmp_path / "a.zarr")
    reads.clear()
    rc.catchments(
        tmp_path / "a.zarr", frame(a=cells(0, 0, 5, 5)), tmp_path / "a.csv", quantiles=0.5
    )
    assert reads == {f"{member}/{step}/0/0": 1 for member, step in np.ndindex(2, 6)}


def test_a_long_record_is_written_while_it_is_read(tmp_path, reads, monkeypatch):
    rc.write(cube(steps=40).chunk(time=2), tmp_path / "a.zarr")
    monkeypatch.setattr(cubes, "block_values", lambda: 4 * len(basins()))
    read_so_far = []
    reads.clear()
    monkeypatch.setattr("pyarrow.csv.write_csv", lambda *_: read_so_far.append(reads.total()))
    rc.catchments(tmp_path / "a.zarr", basins(), tmp_path / "a.csv")
    assert read_so_far == np.repeat(range(2, 21, 2), 2).tolist()


@SUFFIXES
@pytest.mark.parametrize(
    ("make", "options", "further"),
    [(cube, {}, []), (members, {}, ["member"]), (members, {"quantiles": LEVELS}, ["quantile"])],
)
def test_files_hold_what_is_returned(tmp_path, monkeypatch, suffix, make, options, further):
    monkeypatch.setattr(tables, "_ROWS_AT_ONCE", 12)
    rain, areas = make(), basins().assign(name=["007", "Würm", "NA", 'a, "b"', "1e5"])
    rain.loc[{"time": rain["time"][1]}] = np.nan
    expected = rc.catchments(rain, areas, **options)
    rc.catchments(rain.chunk(time=4), areas, path := tmp_path / f"a.{suffix}", **options)
    if suffix == "nc":
        found = xr.load_dataset(path)
        xr.testing.assert_equal(found.drop_vars("time_bounds"), expected)
        assert_array_equal(found["time_bounds"][:, 0], rain["time"] - pd.Timedelta("1h"))
        return
    as_written = {"dtype": {"catchment": str}, "keep_default_na": False, "na_values": ""}
    found = (
        pd.read_csv(path, parse_dates=["time"], **as_written)
        if suffix == "csv"
        else pd.read_parquet(path)
    )
    columns = ["time", "catchment", *further, "precipitation", "coverage"]
    table = expected.to_dataframe().reset_index()[columns]
    pd.testing.assert_frame_equal(found, table, check_dtype=False, rtol=1e-6)


def test_a_name_is_no_formula_in_csv(tmp_path):
    names = ["=1+1", "+a", "-a", "@a", "a=b"]
    for suffix in ("csv", "parquet"):
        rc.catchments(cube(), basins().assign(name=names), tmp_path / f"a.{suffix}")
    in_csv = pd.read_csv(tmp_path / "a.csv")["catchment"][:5].tolist()
    assert in_csv == ["'=1+1", "'+a", "'-a", "'@a", "a=b"]
    assert pd.read_parquet(tmp_path / "a.parquet")["catchment"][:5].tolist() == names


@SUFFIXES
def test_nothing_is_replaced_unasked_or_by_a_failure(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(cubes, "block_values", lambda: 5)
    rc.write(cube().chunk(time=1), store := tmp_path / "a.zarr")
    (path := tmp_path / f"a.{suffix}").write_text("earlier")
    with pytest.raises(rc.RadcopError, match="--overwrite"):
        rc.catchments(store, basins(), path)
    with pytest.raises(rc.RadcopError, match="would change the input"):
        rc.catchments(store, basins(), store / path.name)
    (store / "precipitation/c/5/0/0").write_text("damaged")
    with pytest.raises(rc.RadcopError, match=r"a\.zarr/precipitation/c/.* is cut short or altered"):
        rc.catchments(store, basins(), path, overwrite=True)
    shutil.rmtree(store)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier")
    rc.catchments(cube(), basins(), path, overwrite=True)
    assert path.stat().st_size > 500


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output": "a.xlsx"}, r"\.csv, \.parquet or \.nc"),
        ({"min_coverage": 80}, "--min-coverage"),
        ({"quantiles": [5, 95]}, "from 0 to 1"),
        ({"variable": "snow"}, "--variable"),
        ({"start": "2021"}, "no time step"),
    ],
)
@pytest.mark.parametrize("make", [cube, members])
def test_mistakes(make, options, message):
    with pytest.raises(rc.RadcopError, match=message):
        rc.catchments(make().to_dataset(), basins(), **options)
