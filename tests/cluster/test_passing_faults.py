"""A fault of the server is tried again or stops the job, and never makes a missing step."""

import errno
import os
import pickle
import shlex
import uuid
from pathlib import Path

import numpy as np
import pytest
from distributed.core import error_message
from werkzeug.wrappers import Request, Response

import radcop_dask as rc
from radcop_dask.cli.main import main
from radcop_dask.io.radar import contents
from radcop_dask.io.store import journal
from tests.cluster.object_store import BROKEN, FORBIDDEN, serving
from tests.io.radar import writers

RADAR = rc.open_radar(writers.archive(3)).compute()
ALWAYS = 1000


def fault(status, code=None):
    return lambda: (f"{status} Fault", code or str(status))


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr("radcop_dask.engine.faults.WAITS_IN_SECONDS", (0, 0))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    for step in range(3):
        rc.export(RADAR[step : step + 1], folder / f"{step}.nc")
    rc.export(RADAR, folder / "all.tif")
    rc.write(RADAR, folder / "all.zarr")
    return folder


@pytest.fixture(scope="module")
def filled(s3, folder):
    s3.files.put(str(folder), "rain/served", recursive=True)


@pytest.fixture
def bucket(s3, filled):
    s3.reset()
    yield s3
    s3.reset()


class Site:
    """Serves a folder, but answers the next requests for one file with `statuses`."""

    def __init__(self, folder):
        self.folder, self.name, self.statuses = folder, "", []

    def __call__(self, environ, start_response):
        path = Request(environ).path
        if self.statuses and path.endswith(self.name):
            answer = Response(status=self.statuses.pop())
        elif (file := self.folder / path.lstrip("/")).is_file():
            answer = Response(file.read_bytes())
            answer.make_conditional(environ, True, file.stat().st_size)
        else:
            answer = Response(status=404)
        return answer(environ, start_response)


@pytest.fixture
def site(folder):
    with serving(Site(folder)) as site:
        site.files = [f"{site.endpoint}/{step}.nc" for step in range(3)]
        yield site


@pytest.fixture
def ingest(tmp_path, capsys):
    def run(*files):
        status = main(
            ["ingest", *files, *shlex.split(f"--skip-bad --dry-run -o {tmp_path}/a.zarr")]
        )
        return status, capsys.readouterr().err

    return run


@pytest.mark.parametrize(("answer", "status"), [(400, 1), (401, 2), (403, 2), (429, 1), (503, 1)])
def test_s3_refusing_a_header_stops_the_command(bucket, ingest, answer, status):
    bucket.on("HEAD /rain/served/1.nc$", fault(answer), ALWAYS)
    found, errors = ingest("s3://rain/served/*.nc")
    assert (found, errors.count("\n"), "1.nc" in errors) == (status, 1, True), errors


@pytest.mark.parametrize(("answer", "status"), [(401, 2), (403, 2), (429, 1), (503, 1)])
def test_a_web_server_refusing_a_header_stops_the_command(site, ingest, answer, status):
    site.name, site.statuses = "1.nc", [answer] * ALWAYS
    found, errors = ingest(*site.files)
    assert (found, errors.count("\n"), f"HTTP {answer}" in errors) == (status, 1, True), errors


@pytest.mark.parametrize(
    "answer", [(400, "ExpiredToken"), (429, "TooManyRequests"), (502,), (504,)], ids=str
)
def test_a_passing_fault_of_s3_is_waited_out(bucket, tmp_path, answer):
    bucket.on("HEAD /rain/served/1.nc$", fault(*answer))
    radar = rc.open_radar("s3://rain/served/*.nc", skip_bad=True)
    bucket.on("GET /rain/served/1.nc$", fault(*answer))
    rc.write(radar, tmp_path / "a.zarr")
    np.testing.assert_array_equal(rc.open_radar(tmp_path / "a.zarr"), RADAR)


@pytest.mark.parametrize("name", ["1.nc", "all.zarr/zarr.json"])
def test_a_busy_web_server_is_waited_out(site, name):
    site.name, site.statuses = name, [503, 503]
    source = site.files if name == "1.nc" else f"{site.endpoint}/all.zarr"
    np.testing.assert_array_equal(rc.open_radar(source, skip_bad=True), RADAR)
    assert not site.statuses


def test_a_file_that_a_web_server_lacks_is_still_a_gap(site):
    with pytest.warns(rc.RadcopWarning, match="does not have it"):
        radar = rc.open_radar([*site.files, f"{site.endpoint}/3.nc"], skip_bad=True)
    np.testing.assert_array_equal(radar, RADAR)


@pytest.mark.parametrize("answer", [400, 401, 429, 503])
@pytest.mark.parametrize("name", ["1.nc", "precipitation/c/0/0/0"])
def test_values_that_are_refused_are_never_missing(site, name, answer):
    source = site.files if name == "1.nc" else f"{site.endpoint}/all.zarr"
    radar = rc.open_radar(source, skip_bad=True)
    site.name, site.statuses = name, [answer] * ALWAYS
    with pytest.raises(rc.RadcopError, match=f"HTTP {answer}") as raised:
        radar.compute()
    # As a worker sends it to the client.
    sent = pickle.loads(error_message(raised.value)["exception"].data)
    assert sent.is_transient == (answer in (429, 503))


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_failed_read_that_gdal_hides_is_not_taken_for_damage(bucket, monkeypatch):
    radar = rc.open_radar("s3://rain/served/all.tif", skip_bad=True)
    # GDAL then reads the stream itself, as it does with a large file.
    monkeypatch.setattr(contents, "_MAX_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(contents, "_REQUEST_BYTES", 16)
    bucket.on(
        "GET /rain/served/all.tif$",
        lambda: FORBIDDEN if len(bucket.matching("GET .*tif")) > 2 else None,
        ALWAYS,
    )
    with pytest.raises(rc.RadcopError, match="credentials"):
        radar.compute()


def test_a_file_that_a_worker_does_not_find_is_not_skipped(folder, tmp_path):
    for step in range(3):
        (tmp_path / f"{step}.nc").write_bytes((folder / f"{step}.nc").read_bytes())
    radar = rc.open_radar(tmp_path, skip_bad=True)
    (tmp_path / "1.nc").unlink()
    with pytest.raises(rc.RadcopError, match=r"1\.nc cannot be read"):
        radar.compute()


@pytest.mark.parametrize(("number", "status"), [(errno.EACCES, 2), (errno.EMFILE, 1)])
def test_a_fault_of_the_machine_is_not_skipped(folder, ingest, monkeypatch, number, status):
    def refusing(path, *arguments, **options):
        if Path(path).name == "1.nc":
            raise OSError(number, os.strerror(number))
        return open(path, *arguments, **options)  # noqa: PTH123

    monkeypatch.setattr("fsspec.implementations.local.open", refusing, raising=False)
    assert ingest(f"{folder}/*.nc")[0] == status


@pytest.fixture
def store():
    return f"s3://rain/leased/{uuid.uuid4().hex}.zarr"


@pytest.mark.parametrize(
    ("answer", "is_applied"),
    [
        (lambda: BROKEN, True),
        (fault(412, "PreconditionFailed"), True),  # To the library's own second try.
        (fault(409, "ConditionalRequestConflict"), False),
    ],
    ids=["500", "412", "409"],
)
def test_the_lease_is_taken_despite_a_misleading_answer(bucket, store, answer, is_applied):
    bucket.on("PUT .*/writer-1", answer, is_applied=is_applied)
    rc.write(RADAR, store)
    np.testing.assert_array_equal(rc.open_radar(store), RADAR)
    assert not bucket.files.exists(f"{store}/.radcop")


def test_a_rival_that_wins_the_conflict_keeps_the_lease(bucket, store, monkeypatch):
    create = journal._Lease._create
    rival = journal.Journal(store).lease

    def second(lease):
        monkeypatch.setattr(journal._Lease, "_create", create)
        rival.__enter__()
        bucket.on("PUT .*/writer-1", fault(409, "ConditionalRequestConflict"))
        create(lease)

    monkeypatch.setattr(journal._Lease, "_create", second)
    with pytest.raises(journal.BusyStoreError, match="is being written by process"):
        rc.write(RADAR, store)
    rival.confirm()
    rival.__exit__()


def test_a_takeover_is_seen_through_a_file_system_that_caches_listings(bucket, store, monkeypatch):
    monkeypatch.setattr("radcop_dask.io.sources.storage_options", lambda _: {})
    with journal.lock_store(store) as held:
        held.confirm()
        bucket.files.pipe_file(f"{held.url}/writer-2", b'{"lease": "other"}')
        with pytest.raises(journal.BusyStoreError, match="taken over"):
            held.confirm()
