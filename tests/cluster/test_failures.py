from contextlib import contextmanager

import numpy as np
import pytest

import radcop_dask as rc
from radcop_dask.engine import faults
from radcop_dask.io.netcdf_output import write_netcdf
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


@contextmanager
def corrupt(s3, chunk):
    sound = s3.files.cat_file(chunk)
    s3.files.pipe_file(chunk, sound[: len(sound) // 2])
    try:
        yield chunk
    finally:
        s3.files.pipe_file(chunk, sound)


# For each job: where its client is killed, and a chunk that it writes late.
MOMENTS = {
    "fit": (["staged/survey-0", "/theta/zarr.json"], "theta/c"),
    "correct": (["job.json.gz", "precipitation/c/2[0-3]"], "precipitation/c/24"),
}


@pytest.mark.parametrize("job", LINES)
def test_a_job_ends_as_a_clean_one_after_every_kind_of_failure(
    radcop, cluster, s3, store, assert_as_clean, monkeypatch, job
):
    """Each failure meets the store that the one before it left."""
    monkeypatch.setattr(faults, "WAITS_IN_SECONDS", (0.3,) * 6)
    line, (kills, late_chunk) = f"{LINES[job]} -o {store}", MOMENTS[job]
    first_batch = f"{READ}[2-7]/"

    with corrupt(s3, "s3://rain/radar.zarr/precipitation/c/20/0/0") as chunk:
        radcop.killed(line, at=f"PUT .*{kills[0]}")
        status, _, errors = radcop(line)
    assert (status, errors.count("\n"), chunk in errors) == (2, 1, True), errors
    with pytest.raises(rc.RadcopError, match="unfinished"):
        rc.open_radar(store)
    assert not any(SECRET.encode() in file for file in s3.files.cat(s3.files.find(store)).values())
    assert "qc (--qc) was True and is False" in radcop(f"{line} --no-qc")[2]

    s3.reset()
    radcop.killed(line, at=f"PUT .*{kills[1]}")
    s3.on(f"PUT .*/{late_chunk}", lambda: FORBIDDEN, times=100)
    status, _, errors = radcop(line)
    assert (status > 0, errors.count("\n"), store in errors) == (True, 1, True), errors
    # Each of the two runs may read one of these as its sample.
    assert len(s3.matching(first_batch)) <= 4

    s3.reset()
    victim = cluster.workers[0]
    s3.on(f"PUT .*/{late_chunk}", lambda: BUSY)
    s3.on(f"PUT .*/{late_chunk}", lambda: BROKEN)
    s3.on(f"PUT .*/{late_chunk}", cluster.kill_a_worker)
    status, _, errors = radcop(line)
    assert (status, errors, victim.poll()) == (0, "", -9)
    assert_as_clean(job, store)


def test_ingest_resumes_appends_and_replaces(radcop, s3, store, archive):
    line = f"ingest s3://rain/radar.zarr -o {store}"
    s3.on("PUT .*/precipitation/c/9", lambda: FORBIDDEN)
    assert radcop(f"{line} --end 2006-06-25")[0] > 0
    assert radcop(f"{line} --end 2006-06-25")[0] == 0
    radcop.killed(f"{line} --end 2006-06-30 --append", at="PUT .*/time/zarr.json")
    np.testing.assert_array_equal(rc.open_radar(store), archive.radar.sel(time=slice("2006-06-25")))
    assert radcop(f"{line} --end 2006-06-30 --append")[0] == 0
    np.testing.assert_array_equal(rc.open_radar(store), archive.radar.sel(time=slice("2006-06-30")))
    assert radcop(f"{line} --end 2006-06-02 --overwrite")[0] == 0
    np.testing.assert_array_equal(rc.open_radar(store), archive.radar.sel(time=slice("2006-06-02")))


def test_the_other_commands_read_and_write_urls_and_leak_no_secret(radcop, cluster, s3, archive):
    few = f"{INPUTS} --end 2006-06-02"
    write_netcdf(archive.gauges[:, :1].to_dataset(), "s3://rain/one.nc")
    coarse = archive.radar[:4].coarsen(y=3, x=3).reduce(np.mean)
    rc.write(coarse, "s3://rain/out/coarse.zarr")
    one, printed = "s3://rain/radar.zarr --gauges s3://rain/one.nc --end 2006-06-10", ""
    for line in (
        f"check {few}",
        f"run {few} -o s3://rain/out/run --folds 2",
        f"validate {few} -o s3://rain/out/scores --folds 2 --bootstrap 0 --method conditional",
        f"diagnose {one} -o s3://rain/out/tables --bootstrap 19",
        f"ensemble {few} --model s3://rain/model.zarr --members 2 -o s3://rain/out/members.zarr",
        "hirain --gauges s3://rain/gauges.csv --grid s3://rain/radar.zarr --end 2006-06-01T03:00 "
        "--covariate s3://rain/radar.zarr --members 2 -o s3://rain/out/hirain.zarr",
        "downscale s3://rain/out/coarse.zarr --train s3://rain/radar.zarr --train-end 2006-06-10 "
        "--factor 3 --save-model s3://rain/out/fitted.zarr -o s3://rain/out/fine.zarr",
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
