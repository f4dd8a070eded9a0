"""A real scheduler, worker processes and an S3 server, all on loopback."""

import os
import shlex
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pytest
import s3fs
import xarray as xr
from distributed import Client

import radcop_dask as rc
from radcop_dask.cli.main import main
from radcop_dask.demo import gauge_table
from radcop_dask.engine.budget import Workers
from radcop_dask.io.outputs import write_csv
from radcop_dask.io.sources import storage_options
from tests.cluster.object_store import CREDENTIALS, serving

# So little that a small cube takes several batches.
TASK_BYTES = 2**23
CLIENT = f"""
import sys
from radcop_dask.cli.main import main
from radcop_dask.engine.budget import Workers
Workers.task_bytes = {TASK_BYTES}
sys.exit(main())
"""


@contextmanager
def process(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, start_new_session=True, **options) as started:
        try:
            yield started
        finally:
            started.kill()


class Cluster:
    """Processes that share no folder but for their log."""

    def __init__(self, stack, folders):
        self._stack, self._folders, self.workers = stack, folders, []
        self.log = folders.mktemp("log") / "cluster.log"
        self._output = stack.enter_context(self.log.open("w"))
        self._file = self.log.with_name("scheduler.json")
        self._start("scheduler", "--port", 0, "--no-dashboard")
        self.workers = [self.add_worker(), self.add_worker()]
        with Client(scheduler_file=self._file, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            self.address = client.scheduler.address

    def add_worker(self):
        flags = "--no-nanny", "--no-dashboard", "--nthreads", 1
        return self._start("worker", *flags)

    def kill_a_worker(self):
        self.workers.pop(0).send_signal(signal.SIGKILL)
        self.workers.append(self.add_worker())

    def _start(self, role, *flags):
        loopback = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"
        options = {"cwd": self._folders.mktemp(role)}
        arguments = role, "--scheduler-file", self._file, *loopback, *flags
        started = process(
            "-m", "dask", *arguments, stdout=self._output, stderr=self._output, **options
        )
        return self._stack.enter_context(started)


@pytest.fixture(scope="package")
def s3():
    with serving() as server, pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in {**CREDENTIALS, "AWS_ENDPOINT_URL": server.endpoint}.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        server.files = s3fs.S3FileSystem(use_listings_cache=False)
        server.files.mkdir("rain")
        yield server
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture(scope="package")
def cluster(s3, tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(stack, tmp_path_factory)


@pytest.fixture(scope="package")
def clean(s3, archive, tmp_path_factory):
    """Puts the inputs into the bucket, and returns what a run in memory makes of them."""
    rc.write(archive.radar.chunk(time=60), "s3://rain/radar.zarr")
    write_csv(gauge_table(archive), "s3://rain/gauges.csv")
    gauges = rc.open_gauges("s3://rain/gauges.csv")
    model = rc.fit(archive.radar, gauges, neighbours=4)
    model.save(local := tmp_path_factory.mktemp("clean") / "model.zarr")
    s3.files.put(str(local), "rain/model.zarr", recursive=True)
    return {"fit": model.dataset, "correct": rc.correct(archive.radar, model, gauges=gauges).load()}


class Commands:
    """Runs command lines on the cluster."""

    def __init__(self, cluster, s3, capsys):
        self._cluster, self._s3, self._capsys = cluster, s3, capsys

    def __call__(self, line):
        status = main([*shlex.split(line), "--scheduler", self._cluster.address])
        return status, *self._capsys.readouterr()

    def killed(self, line, at):
        """Run in a process of its own, and SIGKILL that when the server gets such a request."""
        flags = *shlex.split(line), "--scheduler", self._cluster.address
        with process("-c", CLIENT, *flags, stdout=subprocess.DEVNULL) as client:

            def kill():
                client.kill()
                client.wait()

            self._s3.on(at, kill)
            assert client.wait(timeout=180) == -signal.SIGKILL
        self._wait_for_idle_workers()

    def _wait_for_idle_workers(self):
        with Client(self._cluster.address, set_as_default=False) as client:
            deadline = time.monotonic() + 120
            while any(client.run(lambda dask_worker: len(dask_worker.state.tasks)).values()):
                assert time.monotonic() < deadline, "the workers keep a killed client's tasks"
                time.sleep(0.05)


@pytest.fixture
def radcop(cluster, s3, clean, capsys, monkeypatch):
    monkeypatch.setattr(Workers, "task_bytes", TASK_BYTES)
    s3.reset()
    yield Commands(cluster, s3, capsys)
    # A scheduler whose state is corrupt may still finish a job, and hang the next.
    assert "Error transitioning" not in cluster.log.read_text()


@pytest.fixture
def assert_as_clean(clean):
    def check(job, store):
        options = {"decode_coords": "all", "storage_options": storage_options(store)}
        found = xr.load_dataset(store, engine="zarr", **options)
        xr.testing.assert_equal(found.drop_dims("bounds", errors="ignore"), clean[job])

    return check
