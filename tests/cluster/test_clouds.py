"""Google's and Azure's real clients, against emulators on loopback and with dummy credentials."""

import base64
import os
import shutil
import socket
import subprocess

import numpy as np
import pytest

import radcop_dask as rc
from radcop_dask.io.remote import using
from radcop_dask.io.sources import locate
from radcop_dask.io.store.journal import BusyStoreError, lock_store
from tests.io.radar import writers

# Both clients leave their sessions open until they are collected.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.fixture
def google(monkeypatch):
    # Otherwise gcsfs asks Google itself for each bucket's kind.
    monkeypatch.setenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")
    assert pytest.importorskip("gcsfs").GCSFileSystem.__module__ == "gcsfs.core"
    # The emulator cannot move files, and gcsfs would try for half a minute before it copies them.
    monkeypatch.setattr("gcsfs.retry.is_retriable", lambda _: False)
    emulator, port = pytest.importorskip("gcp_storage_emulator.server"), free_port()
    with emulator.create_server("127.0.0.1", port, in_memory=True, default_bucket="rain"):
        yield "gs://rain", {"token": "anon", "endpoint_url": f"http://127.0.0.1:{port}"}


@pytest.fixture
def azure(tmp_path):
    pytest.importorskip("adlfs")
    if not (program := shutil.which("azurite-blob")):
        pytest.skip("Azurite is not installed: npm install --global azurite")
    port, key = free_port(), base64.b64encode(b"dummy-key").decode()
    flags = "--inMemoryPersistence --disableTelemetry --skipApiVersionCheck --silent"
    command = [program, *flags.split(), "--blobHost", "127.0.0.1", "--blobPort", str(port)]
    settings = {"AZURITE_ACCOUNTS": f"dummy:{key}", "PATH": os.environ["PATH"]}
    with subprocess.Popen(command, cwd=tmp_path, env=settings, stdout=subprocess.PIPE) as server:
        try:
            assert any(b"successfully listens" in line for line in server.stdout)
            endpoint = f"BlobEndpoint=http://127.0.0.1:{port}/dummy"
            options = {"connection_string": f"AccountName=dummy;AccountKey={key};{endpoint}"}
            with using(options):
                locate("az://rain")[0].mkdir("rain")
            yield "az://rain", options
        finally:
            server.kill()


@pytest.mark.parametrize("cloud", ["google", "azure"])
def test_files_and_stores_are_written_and_read(cloud, request):
    bucket, options = request.getfixturevalue(cloud)
    radar, store = rc.open_radar(writers.archive(4)), f"{bucket}/radar.zarr"
    for first in (0, 2):
        rc.export(radar[first : first + 2], f"{bucket}/files/{first}.nc", storage_options=options)
        rc.ingest(f"{bucket}/files/*.nc", store, append=True, storage_options=options)
    for source in (store, f"{bucket}/files"):
        np.testing.assert_array_equal(rc.open_radar(source, storage_options=options), radar)
    rc.write(radar[:3], store, overwrite=True, storage_options=options)
    np.testing.assert_array_equal(rc.open_radar(store, storage_options=options), radar[:3])
    with using(options), lock_store(store), pytest.raises(BusyStoreError):
        rc.write(radar, store, overwrite=True)
