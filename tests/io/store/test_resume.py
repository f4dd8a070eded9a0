import errno
import json
import os
import subprocess
import sys
from unittest.mock import Mock

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client

import radcop_dask as rc
from radcop_dask.engine import batches
from radcop_dask.engine.budget import Workers
from radcop_dask.errors import UnreadableInputError
from radcop_dask.io.sources import locate, put
from radcop_dask.io.store import journal, partial


def assert_holds(store, cube):
    np.testing.assert_array_equal(rc.open_radar(store), cube)
    np.testing.assert_array_equal(xr.open_zarr(store)["precipitation"], cube)


def members(store):
    filesystem, path = locate(store)
    return sorted(entry.rpartition("/")[2] for entry in filesystem.ls(path, detail=False))


def test_an_unfinished_store_is_refused_by_the_readers(crashed):
    with pytest.raises(rc.RadcopError, match="unfinished"):
        rc.open_radar(crashed)


@pytest.mark.parametrize("overwrite", [False, True])
def test_the_same_call_writes_what_is_missing_and_checks_one_chunk(cube, crashed, tap, overwrite):
    rc.write(tap(cube), crashed, overwrite=overwrite)
    assert_holds(crashed, cube)
    assert sorted(tap.seen)[1:] == list(range(24, 40, 3))
    assert ".radcop" not in members(crashed)


def test_long_series_are_written_a_few_tiles_at_a_time_also_on_other_workers(
    cube, tmp_path, monkeypatch
):
    series, store, seen = cube.chunk(time=-1, y=1, x=1), tmp_path / "series.zarr", []
    store_variables = partial.store_variables

    def spy(dataset, region, *others):
        seen.append(dataset.isel(region)["precipitation"].data.npartitions)
        if len(seen) == 4:  # Two batches are done, and the third is built ahead.
            raise KeyboardInterrupt
        return store_variables(dataset, region, *others)

    monkeypatch.setattr(partial, "store_variables", spy)
    with monkeypatch.context() as small:
        small.setattr(Workers, "task_bytes", 1)
        with pytest.raises(KeyboardInterrupt):
            rc.write(series, store)
    rc.write(series, store)
    assert_holds(store, cube)
    assert seen[:4] == [4, 4, 4, 4]
    assert sum(seen[4:]) == series.data.npartitions - 8


def test_a_resumed_job_keeps_its_chunks(cube, crashed):
    rc.write(cube.chunk(time=7, x=2), crashed)
    assert_holds(crashed, cube)
    assert xr.open_zarr(crashed)["precipitation"].encoding["chunks"] == (3, 4, 6)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda cube: cube[1:], "the time steps"),
        (lambda cube: cube.assign_coords(x=cube.x + 1), "the grid"),
        (lambda cube: cube * 2, "the values of precipitation"),
        (
            lambda cube: cube.to_dataset().assign_attrs(radcop_settings='{"idw_power": 3}'),
            r"idw_power \(--idw-power\) was None and is 3",
        ),
    ],
)
def test_a_change_is_refused_by_name_until_overwrite_starts_again(cube, crashed, change, named):
    with pytest.raises(rc.RadcopError, match=f"{named}.*--overwrite"):
        rc.write(change(cube), crashed)
    rc.write(change(cube), crashed, overwrite=True)
    assert_holds(crashed, rc.open_radar(change(cube)))


def test_the_error_of_a_changed_job_carries_its_options(cube, crashed):
    changed = cube.to_dataset().assign_attrs(radcop_settings=json.dumps(dict.fromkeys("abcde", 1)))
    with pytest.raises(rc.RadcopError, match=r"is 1, c \(--c\) was None and is 1 and 2 more;") as e:
        rc.write(changed, crashed)
    assert e.value.options == ("a", "b", "c", "overwrite")


def test_a_changed_file_is_named_but_one_that_stopped_the_job_may_be_repaired(cube, tmp_path, tap):
    source, store = tmp_path / "source.zarr", tmp_path / "copy.zarr"
    rc.write(cube, source)
    used, damaged = (source / "precipitation" / "c" / str(n) / "0" / "0" for n in (0, 10))
    tap.fails_from, tap.error = 30, UnreadableInputError("damaged", location=str(damaged))
    with pytest.raises(rc.RadcopError, match="damaged"):
        rc.write(tap(rc.open_radar(source).chunk(time=3)), store)

    os.utime(damaged, (0, 0))
    before = used.stat()
    os.utime(used, (0, 0))
    with pytest.raises(rc.RadcopError, match="c/0/0/0 changed"):
        rc.write(rc.open_radar(source), store)
    os.utime(used, ns=(before.st_atime_ns, before.st_mtime_ns))
    rc.write(rc.open_radar(source), store)
    assert_holds(store, cube)


def test_a_crash_while_replacing_leaves_the_old_store_and_resumes(cube, store, tap):
    rc.write(cube[:5], store)
    tap.fails_from = 24
    with pytest.raises(tap.error):
        rc.write(tap(cube), store, overwrite=True)
    assert_holds(store, cube[:5])
    with pytest.raises(rc.RadcopError, match="exists"):
        rc.write(cube, store)
    tap.fails_from, tap.seen = None, []
    rc.write(tap(cube), store, overwrite=True)
    assert_holds(store, cube)
    assert len(tap.seen) == 7


@pytest.mark.parametrize(
    ("store", "replacing"), [("folder", False), ("url", True)], indirect=["store"]
)
def test_a_kill_at_any_entry_of_the_journal_is_survived(cube, store, tap, monkeypatch, replacing):
    new, whole = cube[:4], journal.Journal.write
    for survived in range(100):
        place, left = f"{store}{survived}", iter(range(survived))
        if replacing:
            rc.write(cube[20:22], place)

        def dying(self, name, entry, left=left):
            if next(left, None) is None:
                raise tap.error
            whole(self, name, entry)

        with monkeypatch.context() as patch:
            patch.setattr(journal.Journal, "write", dying)
            patch.setattr("radcop_dask.io.store.job._Builder._after_failure", lambda *_: None)
            try:
                rc.write(new, place, overwrite=replacing)
                break
            except tap.error:
                pass
        rc.write(new, place, overwrite=replacing)
        assert_holds(place, new)
        assert members(place) == [
            "precipitation",
            "spatial_ref",
            "time",
            "time_bounds",
            "x",
            "y",
            "zarr.json",
        ]
    assert 5 < survived < 20


def test_a_transient_fault_is_waited_out_and_another_is_not(cube, store, tap, monkeypatch):
    waits = []

    def wait(seconds):
        waits.append(seconds)
        tap.fails_from = None if len(waits) == 2 else 12

    monkeypatch.setattr(batches.time, "sleep", wait)
    tap.fails_from, tap.error = 12, OSError(errno.ENOSPC, "No space left on device")
    with pytest.raises(OSError, match="No space"):
        rc.write(tap(cube), store)
    assert not waits
    tap.error = OSError(errno.EBUSY, "Please reduce your request rate")
    rc.write(tap(cube), store)
    assert len(waits) == 2
    assert_holds(store, cube)


def leave_lease(store, **holder):
    filesystem, path = locate(store)
    filesystem.pipe_file(f"{path}/.radcop/writer-1", json.dumps(holder).encode())


def test_a_second_writer_is_refused_and_changes_nothing(cube, crashed):
    with journal.lock_store(crashed):
        for options in ({}, {"overwrite": True}, {"append": True}):
            with pytest.raises(rc.RadcopError, match=f"being written by process {os.getpid()}"):
                rc.write(cube * 2, crashed, **options)
    rc.write(cube, crashed)
    assert_holds(crashed, cube)


def test_the_lease_of_a_dead_process_is_taken_at_once(cube, crashed):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as process:
        leave_lease(crashed, **journal._process_identity(process.pid))
        with pytest.raises(rc.RadcopError, match="being written"):
            rc.write(cube, crashed)
        process.kill()
    rc.write(cube, crashed)
    assert_holds(crashed, cube)


def test_a_writer_on_another_host_is_alive_while_its_heartbeat_goes_on(cube, crashed, monkeypatch):
    elsewhere = {"host": "node7", "system": "node7", "pid": 1}
    leave_lease(crashed, **elsewhere, beat=0)
    with monkeypatch.context() as patch:
        patch.setattr(journal.time, "sleep", lambda _: leave_lease(crashed, **elsewhere, beat=1))
        with pytest.raises(rc.RadcopError, match="process 1 on node7"):
            rc.write(cube, crashed)
    monkeypatch.setattr(journal, "_STALE_SECONDS", 0)
    rc.write(cube, crashed)
    assert_holds(crashed, cube)


def test_a_writer_that_was_taken_over_stops(store):
    with journal.lock_store(store) as first:
        filesystem, path = locate(first.url)
        filesystem.pipe_file(f"{path}/writer-2", b'{"lease": "other"}')
        with pytest.raises(rc.RadcopError, match="taken over"):
            first.write("note", 1)
    assert filesystem.exists(f"{path}/writer-2")


def test_a_task_that_outlives_its_job_writes_nothing(cube, store, monkeypatch):
    late, store_variables = [], partial.store_variables

    def spy(dataset, region, *others):
        late.extend(store_variables(dataset * 2, region, *others))
        return store_variables(dataset, region, *others)

    with monkeypatch.context() as patch:
        patch.setattr(partial, "store_variables", spy)
        rc.write(cube, store)
    with pytest.raises(rc.RadcopError, match="does not see"):
        late[0].compute()
    assert_holds(store, cube)


def test_a_chunk_that_lands_after_the_first_batch_failed_does_not_block_the_rerun(cube, store, tap):
    tap.fails_from, tap.error = 0, ZeroDivisionError
    with pytest.raises(ZeroDivisionError):
        rc.write(tap(cube), store)
    filesystem, path = locate(store)
    put(filesystem, f"{path}/precipitation/c/1/0/0", b"late")
    rc.write(cube * 2, store)
    assert_holds(store, cube * 2)


def test_workers_that_do_not_see_the_store_are_noticed(cube, scheduler):
    with Client(scheduler), pytest.raises(rc.RadcopError, match="a worker does not see"):
        rc.write(cube, "memory://of-this-process/cube.zarr")


def test_values_in_memory_are_compared_whole(cube, store, monkeypatch):
    with monkeypatch.context() as patch, dask.config.set({"array.chunk-size": 300}):
        patch.setattr("radcop_dask.io.store.job.consolidate", Mock(side_effect=OSError))
        with pytest.raises(OSError, match="cannot write"):
            rc.write(cube.compute(), store)
    changed = cube.compute()
    changed[0, 0, 0] += 1
    with pytest.raises(rc.RadcopError, match="precipitation changed"):
        rc.write(changed, store)


def test_an_input_may_grow_before_a_resume_but_not_be_replaced_midway(cube, tmp_path, tap):
    source, store = tmp_path / "source.zarr", tmp_path / "copy.zarr"
    rc.write(cube[:31], source)
    tap.fails_from = 24
    with pytest.raises(tap.error):
        rc.write(tap(rc.open_radar(source).chunk(time=3)), store)
    rc.write(cube, source, append=True)
    rc.write(rc.open_radar(source)[:31], store)
    assert_holds(store, cube[:31])

    def replace_source(block):
        zarr.open_group(source, mode="r+", use_consolidated=False).attrs["radcop_id"] = "new"
        return block

    opened = rc.open_radar(source)
    racing = opened.copy(data=opened.data.map_blocks(replace_source, meta=opened.data._meta))
    with pytest.raises(rc.RadcopError, match="replaced while it was being read"):
        rc.write(racing, store, overwrite=True)
    assert_holds(store, cube[:31])


def test_a_resume_is_refused_once_steps_of_its_input_were_filled_in(cube, tmp_path, tap):
    source, store = tmp_path / "source.zarr", tmp_path / "copy.zarr"
    rc.write(cube.where(cube["time"] != cube["time"][1]), source)
    tap.fails_from = 24
    with pytest.raises(tap.error):
        rc.write(tap(rc.open_radar(source).chunk(time=3)), store)
    rc.write(cube, source, append=True)
    with pytest.raises(rc.RadcopError, match="changed, came or went"):
        rc.write(rc.open_radar(source), store)


def test_a_lease_that_this_process_could_not_remove_does_not_block_it(cube, crashed):
    leave_lease(crashed, **journal._process_identity(os.getpid()), lease="given back")
    rc.write(cube, crashed)
    assert_holds(crashed, cube)


def test_a_pattern_is_no_output(cube):
    with pytest.raises(rc.RadcopError, match="is a pattern"):
        rc.write(cube, "memory://bucket/run*.zarr")
