"""A GeoTIFF has one reading, wherever it lies."""

import gzip
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from radcop_dask import RadcopError, open_radar
from radcop_dask.io.fields import open_field, read_window
from tests.io.radar.writers import geotiff, tar

NAME = "202001010100.tif"
RASTER = geotiff(np.array([[[4, 9], [0, 2]]], "u2"))
SIDECAR = b"""<PAMDataset><PAMRasterBand band="1">
<NoDataValue>9</NoDataValue><Offset>0</Offset><Scale>0.5</Scale>
</PAMRasterBand></PAMDataset>"""
FILES = {NAME: RASTER, f"{NAME}.aux.xml": SIDECAR}
SCALED, PLAIN = [[2, np.nan], [0, 1]], [[4, 9], [0, 2]]


@pytest.fixture(params=["disk", "memory"])
def put(request, tmp_path):
    def folder_with(files):
        folder = str(tmp_path) if request.param == "disk" else f"memory://{tmp_path.name}"
        for name, content in files.items():
            with fsspec.open(f"{folder}/{name}", "wb") as file:
                file.write(content)
        return folder

    return folder_with


@pytest.mark.parametrize(
    "files",
    [
        FILES,
        {"a.tar": tar(FILES)},
        {f"{NAME}.gz": gzip.compress(RASTER), f"{NAME}.gz.aux.xml": SIDECAR},
    ],
    ids=["plain", "tar", "gzip"],
)
@pytest.mark.parametrize("is_large", [False, True])
def test_the_sidecar_gives_scale_and_nodata(put, files, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr("radcop_dask.io.radar.contents._MAX_BYTES_IN_MEMORY", 100)
    assert_array_equal(open_radar(put(files), step="1h")[0], SCALED)


def test_a_covariate_has_its_sidecar_too(put):
    [stack] = open_field(f"{put(FILES)}/{NAME}", None, None).stacks
    assert_array_equal(read_window(stack, slice(0, 2), slice(0, 2)), SCALED)


@pytest.fixture
def server():
    """Serves `answers` by path, whatever the query: a file's bytes, or a status."""
    answers = {f"/{NAME}": RASTER}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            answer = answers.get(self.path.partition("?")[0], 404)
            status, body = (answer, b"") if isinstance(answer, int) else (200, answer)
            if status == 200 and (wanted := self.headers["Range"]):
                first, last = map(int, wanted.removeprefix("bytes=").split("-"))
                status, body = 206, body[first : last + 1]
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body if self.command == "GET" else b"")

        do_HEAD = do_GET  # noqa: N815

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{running.server_port}/{NAME}?token=abc", answers
        running.shutdown()


@pytest.mark.parametrize(
    ("sidecar", "expected"), [(404, PLAIN), (403, PLAIN), (b"<html>", PLAIN), (SIDECAR, SCALED)]
)
def test_a_url_with_a_query_is_a_file(server, sidecar, expected):
    url, answers = server
    answers[f"/{NAME}.aux.xml"] = sidecar
    assert_array_equal(open_radar(url, step="1h")[0], expected)


def test_a_sidecar_that_fails_to_come_is_not_taken_for_none(server, monkeypatch):
    monkeypatch.setattr("radcop_dask.engine.faults.WAITS_IN_SECONDS", (0, 0))
    url, answers = server
    answers[f"/{NAME}.aux.xml"] = 500
    with pytest.raises((RadcopError, OSError), match="500"):
        open_radar(url, step="1h")
