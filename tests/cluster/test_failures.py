import itertools

import numpy as np
import pytest

import radcop_dask as rc
from radcop_dask.engine import batches
from tests.cluster.object_store import BROKEN, BUSY, CREDENTIALS, FORBIDDEN, SECRET

INPUTS = "s3://rain/radar.zarr --gauges s3://rain/gauges.csv"
LINES = {
    "fit": f"fit {INPUTS} --neighbours 4",
    "correct": f"correct {INPUTS} --model s3://rain/model.zarr",
}
READ = "GET /rain/radar.zarr/precipitation/c/"


@pytest.fixture
def store(request):
    return f"s3://rain/{abs(hash(request.node.name))}.zarr"


@pytest.mark.parametrize(
    ("job", "moment"), [("fit", "staged/radar"), ("correct", "precipitation/c/2")]
)
def test_a_killed_worker_costs_no_rerun(radcop, cluster, s3, store, assert_as_clean, job, moment):
    s3.on(f"PUT .*{moment}", cluster.kill_a_worker)
    before = list(cluster.workers)
    assert radcop(f"{LINES[job]} -o {store}")[::2] == (0, "")
    assert before[0].poll() == -9
    assert_as_clean(job, store)


def test_a_fit_goes_on_after_each_kill_of_its_client(radcop, s3, store, assert_as_clean):
    line = f"{LINES['fit']} -o {store}"
    radcop.killed(line, at="PUT .*/done/survey/[1-9]")
    with pytest.raises(rc.RadcopError, match="unfinished"):
        rc.Model.open(store)
    assert "--neighbours) was 4 and is 5" in radcop(f"{line} --neighbours 5")[2]
    s3.reset()
    radcop.killed(line, at="PUT .*/theta/zarr.json")
    # Two of the four batches were recorded, and up to two blocks are read as a sample.
    assert 9 <= len(s3.matching(READ)) <= 11

    s3.reset()
    assert radcop(line)[::2] == (0, "")
    assert len(s3.matching(READ)) <= 2
    assert_as_clean("fit", store)


def test_a_correction_goes_on_after_each_kill_of_its_client(radcop, s3, store, assert_as_clean):
    line = f"{LINES['correct']} -o {store}"
    radcop.killed(line, at="PUT .*/job.json.gz")
    radcop.killed(line, at="PUT .*/done/Writing/[1-9]")
    with pytest.raises(rc.RadcopError, match="unfinished"):
        rc.open_radar(store)
    unfinished = [s3.files.cat_file(file) for file in s3.files.find(store)]

    s3.reset()
    assert radcop(line)[::2] == (0, "")
    assert not s3.matching("PUT .*/precipitation/c/0/")
    assert_as_clean("correct", store)
    assert not any(SECRET.encode() in content for content in unfinished)


@pytest.mark.parametrize("job", LINES)
def test_passing_errors_are_waited_out(radcop, s3, store, assert_as_clean, monkeypatch, job):
    monkeypatch.setattr(batches, "_WAITS_IN_SECONDS", (0,) * 6)
    faults = itertools.cycle([BUSY, BROKEN])
    for pattern in (f"{READ}7", "PUT .*/staged/radar", "PUT .*/(theta|precipitation)/c/"):
        s3.on(pattern, lambda: next(faults), times=1)
    assert radcop(f"{LINES[job]} -o {store}")[::2] == (0, "")
    assert_as_clean(job, store)


@pytest.mark.parametrize(("job", "chunk"), [("fit", "theta/c"), ("correct", "precipitation/c/19")])
def test_a_failed_write_is_one_line_and_a_rerun_ends_it(
    radcop, s3, store, assert_as_clean, job, chunk
):
    s3.on(f"PUT .*/{chunk}", lambda: FORBIDDEN)
    status, _, errors = radcop(f"{LINES[job]} -o {store}")
    assert (status > 0, errors.count("\n"), store in errors) == (True, 1, True)
    assert radcop(f"{LINES[job]} -o {store}")[::2] == (0, "")
    assert_as_clean(job, store)


@pytest.mark.parametrize("job", LINES)
def test_a_corrupt_chunk_is_named_and_may_be_mended(radcop, s3, store, assert_as_clean, job):
    chunk = "s3://rain/radar.zarr/precipitation/c/20/0/0"
    sound = s3.files.cat_file(chunk)
    s3.files.pipe_file(chunk, sound[: len(sound) // 2])
    try:
        status, _, errors = radcop(f"{LINES[job]} -o {store}")
    finally:
        s3.files.pipe_file(chunk, sound)
    assert (status, errors.count("\n"), chunk in errors) == (2, 1, True)
    assert radcop(f"{LINES[job]} -o {store}")[::2] == (0, "")
    assert_as_clean(job, store)


def test_ingest_resumes_appends_and_replaces(radcop, s3, store, archive):
    line = f"ingest s3://rain/radar.zarr -o {store}"
    s3.on("PUT .*/precipitation/c/15", lambda: FORBIDDEN)
    assert radcop(f"{line} --end 2006-07-25")[0] > 0
    assert radcop(f"{line} --end 2006-07-25")[0] == 0
    radcop.killed(f"{line} --append", at="PUT .*/time/zarr.json")
    np.testing.assert_array_equal(rc.open_radar(store), archive.radar.sel(time=slice("2006-07-25")))
    assert radcop(f"{line} --append")[0] == 0
    np.testing.assert_array_equal(rc.open_radar(store), archive.radar)
    assert radcop(f"{line} --end 2006-06-02 --overwrite")[0] == 0
    np.testing.assert_array_equal(rc.open_radar(store), archive.radar.sel(time=slice("2006-06-02")))


def test_the_other_commands_read_and_write_urls_and_leak_no_secret(radcop, cluster, s3, archive):
    few = f"{INPUTS} --end 2006-06-30"
    archive.gauges[:, :2].pipe(rc.write, "s3://rain/two.zarr")
    two, printed = "s3://rain/radar.zarr --gauges s3://rain/two.zarr", ""
    for line in (
        f"check {few}",
        f"run {few} -o s3://rain/out/run --folds 2",
        f"validate {few} -o s3://rain/out/scores --folds 2 --bootstrap 0 --method conditional",
        f"diagnose {two} -o s3://rain/out/tables --bootstrap 19",
        f"krige {few} -o s3://rain/out/kriged.zarr",
        "export s3://rain/out/run/corrected.zarr --total -o s3://rain/out/total.tif",
    ):
        status, *streams = radcop(line)
        assert status == 0, streams
        printed += "".join(streams)
    assert s3.files.exists("rain/out/total.tif")
    written = b"".join(s3.files.cat(s3.files.find("rain/out")).values())
    for secret in (SECRET, CREDENTIALS["AWS_ACCESS_KEY_ID"]):
        assert secret not in printed + cluster.log.read_text() + written.decode("latin-1")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"fit {INPUTS} -o s3://no-such-bucket/model.zarr", "check its bucket"),
        (f"fit {INPUTS} -o s3://key:{SECRET}@rain/model.zarr", "holds credentials"),
        ("ingest s3://rain/absent/*.nc -o s3://rain/new.zarr", "no file matches"),
    ],
)
def test_a_wrong_url_is_one_line_without_its_secret(radcop, line, cause):
    status, _, errors = radcop(line)
    assert (status, errors.count("\n"), cause in errors, SECRET in errors) == (2, 1, True, False)
