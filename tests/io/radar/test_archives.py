import gzip
import pickle

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
import zarr
from distributed import Client
from numpy.testing import assert_array_equal

from radcop_dask.engine import chunks
from radcop_dask.errors import RadcopError, RadcopWarning, UnreadableInputError
from radcop_dask.io.radar import contents, cubes
from radcop_dask.io.radar.formats import rasters
from radcop_dask.io.radar.opening import open_radar, read_archive
from radcop_dask.io.store.write import write
from tests.io.radar.writers import archive, corner, geotiff, radolan, tar

NAN = np.nan
FIRST = pd.Timestamp("2020-01-01")


def hour(number, value=None, columns=4, minutes=0, length="1h"):
    end = FIRST + pd.Timedelta(hours=number, minutes=minutes)
    tags = {"time_start": str(end - pd.Timedelta(length)), "time_end": str(end)}
    values = np.full((1, 3, columns), number if value is None else value, "f4")
    return geotiff(values, band_tags=[tags])


def folder_of(path, files):
    for name, content in files.items():
        (path / name).write_bytes(content)
    return path


@pytest.fixture
def blocks_of_four(monkeypatch):
    monkeypatch.setattr(chunks, "block_values", lambda: 4 * 12)


def test_one_task_per_block_with_its_own_files(tmp_path, blocks_of_four):
    numbers = [0, 1, 3, 12, 13]
    found = read_archive(folder_of(tmp_path, {f"{99 - n}.tif": hour(n) for n in numbers}))
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]
    assert found.radar.chunks == ((4, 4, 4, 2), (3,), (4,))
    tasks = [pickle.dumps(task) for _, task in sorted(found.radar.data.dask.items())]
    files_of_tasks = [[n for n in numbers if f"/{99 - n}.tif".encode() in task] for task in tasks]
    assert files_of_tasks == [[0, 1, 3], [], [], [12, 13]]
    assert_array_equal(corner(found.radar), [n if n in numbers else NAN for n in range(14)])
    assert (list(np.flatnonzero(found.present)), found.skipped, found.faults) == (numbers, {}, None)


def test_many_files_on_a_cluster(tmp_path, scheduler, blocks_of_four, monkeypatch):
    monkeypatch.setattr("radcop_dask.engine.batches._FEW_FILES", 2)
    folder_of(tmp_path, {f"{n}.tif": hour(n) for n in range(6)} | {"0.tif.aux.xml": b"<a/>"})
    with Client(scheduler):
        radar = open_radar(tmp_path)
        assert_array_equal(corner(radar), range(6))
        (tmp_path / "4.tif").unlink()
        with pytest.raises(UnreadableInputError) as caught:
            radar.compute()
    assert caught.value.location == str(tmp_path / "4.tif")


def test_the_error_of_a_skipped_file_keeps_its_option(tmp_path, scheduler, monkeypatch):
    monkeypatch.setattr("radcop_dask.engine.batches._FEW_FILES", 1)
    folder_of(tmp_path, {name: geotiff(np.ones((1, 3, 4), "f4")) for name in ("a.tif", "b.tif")})
    with Client(scheduler), pytest.raises(RadcopError, match="has no time") as caught:
        open_radar(tmp_path, skip_bad=True)
    assert caught.value.options == ("time_format", "first_time")


def test_nested_tars_are_decompressed_once(tmp_path, blocks_of_four, monkeypatch):
    unpacked, unpack = [], contents.Unpacked
    monkeypatch.setattr(contents, "Unpacked", lambda *args: unpacked.append(1) or unpack(*args))
    days = {
        f"{first}.tar.gz": tar(
            {f"./{n}.gz": gzip.compress(hour(n)) for n in range(first, first + 9)}, "w:gz"
        )
        for first in (9, 0)
    }
    radar = open_radar(folder_of(tmp_path, {"month.tar": tar(days | {"._hidden": b"?"})}))
    contents._slot.cache_clear()  # As on a worker that has not seen the headers.
    assert_array_equal(corner(radar), range(18))
    assert len(unpacked) == 4


@pytest.mark.parametrize("length", [1536, 1700, 2100])
def test_a_tar_that_is_cut_short(tmp_path, length):
    folder_of(tmp_path, {"a.tar": tar({"0": hour(0), "1": hour(1)})[:length]})
    with pytest.raises(UnreadableInputError, match=r"a\.tar"):
        open_radar(tmp_path)


ODD = {
    "another grid": hour(0, columns=5),
    "steps of 30min": hour(0, length="30min"),
    "off the step": hour(0, minutes=7),
    "another format": b"hello",
    "cannot be read": hour(0)[:100],
}


@pytest.mark.parametrize("problem", ODD)
def test_the_odd_file_is_named_or_skipped(tmp_path, problem):
    folder_of(tmp_path, {"a.tar": tar({"odd": ODD[problem]})} | {f"{n}": hour(n) for n in (1, 2)})
    with pytest.raises(RadcopError, match=problem) as caught:
        open_radar(tmp_path)
    assert "a.tar/odd " in str(caught.value)
    with pytest.warns(RadcopWarning, match="1 bad file") as warned:
        found = read_archive(tmp_path, skip_bad=True)
    assert (len(warned), list(found.skipped)) == (1, [str(tmp_path / "a.tar/odd")])
    assert_array_equal(corner(found.radar)[found.present], [1, 2])
    assert np.isnan(corner(found.radar)[~found.present]).all()


def test_duplicates(tmp_path):
    folder_of(tmp_path, {"a": hour(0), "b": hour(1), "c": gzip.compress(hour(1))})
    assert_array_equal(corner(open_radar(tmp_path)), [0, 1])
    folder_of(tmp_path, {"d": hour(0, value=5)})
    with pytest.raises(RadcopError, match=r"00:00:00 comes twice.*/a and .*/d;"):
        open_radar(tmp_path)
    with pytest.warns(RadcopWarning, match="2 bad files"):
        found = read_archive(tmp_path, skip_bad=True)
    assert_array_equal(corner(found.radar), [NAN, 1])
    assert list(found.present) == [False, True]


def test_many_duplicates_are_compared_when_they_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(cubes, "_REPEATS_CHECKED_AT_ONCE", 0)
    radar = open_radar(folder_of(tmp_path, {"a": hour(0), "b": hour(0, value=5)}))
    with pytest.raises(RadcopError, match="twice"):
        radar.compute()


def test_a_fault_that_shows_only_in_the_values(tmp_path):
    files = {f"{n}": radolan(FIRST + pd.Timedelta(hours=n), [10 * n]) for n in range(3)}
    folder_of(tmp_path, files | {"1": files["1"][:9999]})
    with pytest.raises(UnreadableInputError) as caught:
        open_radar(tmp_path).compute()
    found = read_archive(tmp_path, skip_bad=True)
    radar, faults = dask.compute(found.radar, found.faults)
    assert_array_equal(corner(radar), [0, NAN, 2])
    assert list(faults) == [None, (str(tmp_path / "1"), str(caught.value)), None]


def test_values_and_faults_are_read_together(tmp_path, monkeypatch):
    found = read_archive(folder_of(tmp_path, {"a": hour(0)}), skip_bad=True)
    opened, original = [], rasters.opened
    monkeypatch.setattr(rasters, "opened", lambda member: opened.append(1) or original(member))
    dask.compute(found.radar, found.faults)
    assert len(opened) == 1


def test_a_lost_connection_is_never_skipped(tmp_path, monkeypatch):
    def fail(*args):
        raise ConnectionResetError

    radar = open_radar(folder_of(tmp_path, {"a": hour(0)}), skip_bad=True)
    monkeypatch.setattr(rasters, "open_raster", fail)
    with pytest.raises(UnreadableInputError):
        radar.compute()


@pytest.mark.parametrize(("zarr_format", "key"), [(3, "c/1/0/1"), (2, "1.0.1")])
def test_a_corrupt_chunk_is_named(tmp_path, zarr_format, key):
    store = tmp_path / "a.zarr"
    archive().chunk(time=2, x=2).to_zarr(store, zarr_format=zarr_format, consolidated=False)
    (store / "rain" / key).write_bytes(b"rubbish")
    with pytest.raises(
        UnreadableInputError, match=f"{key}.*00:00:00 to 2020-07-01 01:00"
    ) as caught:
        open_radar(store).compute()
    assert caught.value.location == str(store / "rain" / key)
    found = read_archive(store, skip_bad=True)
    radar, faults = dask.compute(found.radar, found.faults)
    assert_array_equal(radar[:, 0, 1:3].T, [range(6), [0, 1, NAN, NAN, 4, 5]])
    assert [bool(fault) for fault in faults] == [0, 0, 1, 1, 0, 0]


def test_a_store_in_the_middle_of_an_append(tmp_path):
    write(open_radar(archive()), tmp_path / "a.zarr")
    zarr.open_array(tmp_path / "a.zarr/precipitation").resize((9, 3, 4))
    assert_array_equal(corner(open_radar(tmp_path / "a.zarr")), range(6))


def test_an_unfinished_store_without_arrays(tmp_path):
    zarr.create_group(tmp_path / "a.zarr", attributes={"radcop_complete": False})
    with pytest.raises(RadcopError, match="unfinished"):
        open_radar(tmp_path / "a.zarr")


def test_files_and_objects_with_other_orders_and_directions(tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "block_values", lambda: 16)
    source = archive()
    source.rain.values = np.random.default_rng(0).random((6, 3, 4))
    source.isel(time=[0, 1, 2]).to_netcdf(
        tmp_path / "a.nc", encoding={"rain": {"chunksizes": (2, 2, 3)}}
    )
    turned = source.isel(y=slice(None, None, -1), x=slice(None, None, -1)).transpose(
        "x", "y", "time"
    )
    turned.isel(time=[4, 3]).to_netcdf(tmp_path / "b.nc")
    expected = source.rain.astype("f4")
    assert_array_equal(open_radar(tmp_path), expected[:5])
    assert_array_equal(open_radar([turned.isel(time=[5]), tmp_path]), expected)
