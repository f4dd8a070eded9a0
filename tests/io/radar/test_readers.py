import functools
import gzip
import io
import re
import sys
import types
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

import radcop_dask as rc
from radcop_dask.errors import ClusterError
from radcop_dask.io.radar.formats import custom
from radcop_dask.io.radar.readers import Reader
from tests.io.radar.writers import corner, tar

CODE = """
import numpy as np
import xarray as xr

def read(path, factor=1):
    with open(path, "rb") as file:
        values = np.load(file)["rain"] * factor
    coords = {"lat": [50.0, 51], "lon": [8.0, 9, 10]}
    return xr.DataArray(values, coords, attrs={"units": "mm"})
"""


def packed(value):
    np.savez(content := io.BytesIO(), rain=np.full((2, 3), value))
    return content.getvalue()


@pytest.fixture
def folder(tmp_path):
    """Hours 1, 2, 4 and 5: plain, compressed, and two in an archive."""
    (folder := tmp_path / "maps").mkdir()
    (folder / "2024050101.npz").write_bytes(packed(1))
    (folder / "2024050102.npz.gz").write_bytes(gzip.compress(packed(2)))
    (folder / "more.tar").write_bytes(tar({f"202405010{n}.npz": packed(n) for n in (4, 5)}))
    return folder


@pytest.fixture
def reader(tmp_path):
    (tmp_path / "my_readers.py").write_text(CODE)
    return f"{tmp_path / 'my_readers.py'}:read"


def test_an_archive_is_lazy_and_has_gaps_and_sums(folder, reader):
    function, names = Reader.parse(reader).function, []

    def noting(path):
        names.append(Path(path).name)
        return function(path)

    radar = rc.open_radar(folder, reader=noting)
    assert names == [f"202405010{n}.npz" for n in (1, 2, 4, 5)]
    assert_array_equal(corner(radar), [1, 2, np.nan, 4, 5])
    assert corner(rc.open_radar(folder, reader=reader, step="2h"))[0] == 3


def test_bad_files(folder, reader):
    (folder / "2024050103.npz").write_bytes(packed(3)[:99])
    with pytest.raises(rc.RadcopError, match=r"read cannot read .*103.npz \(BadZipFile.*--reader"):
        rc.open_radar(folder, reader=reader)
    with pytest.warns(rc.RadcopWarning, match="1 bad file"):
        radar = rc.open_radar(folder, reader=reader, skip_bad=True)
    (folder / "2024050101.npz").write_bytes(b"damaged since")
    assert_array_equal(corner(radar), [np.nan, 2, np.nan, 4, 5])


def test_faults_of_the_reader(folder, reader):
    with pytest.raises(ClusterError, match="lacks a package"):
        rc.open_radar(folder, reader=lambda _: __import__("not_installed"), skip_bad=True)
    for bad in (lambda path: [path], 3, "unknown", "no_module:read", f"{reader}_other", "no.py:a"):
        with pytest.raises(rc.RadcopError, match="--reader"):
            rc.open_radar(folder, reader=bad)


def test_a_module_and_an_entry_point(folder, reader, tmp_path, monkeypatch):
    (package := tmp_path / "my_readers-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: my_readers\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[radcop_dask.readers]\nmine = my_readers:read\n")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("mine", "my_readers:read"):
        assert corner(rc.open_radar(folder, reader=name))[-1] == 5
    del sys.modules["my_readers"]


def test_a_store_knows_its_reader(folder, reader, tmp_path):
    store, code = tmp_path / "radar.zarr", tmp_path / "my_readers.py"
    rc.ingest(sorted(folder.iterdir())[:2], store, reader=reader)
    code.write_text(CODE.replace("* factor", "* factor  # A comment changes nothing."))
    radar = rc.ingest(folder, store, reader=reader, append=True)
    assert_array_equal(corner(radar), [1, 2, np.nan, 4, 5])
    code.write_text(CODE.replace("factor=1", "factor=10"))
    with pytest.raises(rc.RadcopError, match=r"--reader\) was"):
        rc.ingest(folder, store, reader=reader, append=True)


def test_an_ingest_resumes_with_the_same_reader_only(folder, reader, tmp_path, monkeypatch):
    class Crash(BaseException):
        pass

    def crash(function, layout, member, wanted, read=custom._read):
        if member.name.endswith("105.npz"):
            raise Crash
        return read(function, layout, member, wanted)

    for module in ("engine.chunks", "io.ingest"):
        monkeypatch.setattr(f"radcop_dask.{module}.block_values", lambda: 6)
    store, code = tmp_path / "radar.zarr", tmp_path / "my_readers.py"
    one_thread = dask.config.set(scheduler="synchronous", num_workers=1)
    with one_thread, monkeypatch.context() as patch:
        patch.setattr(custom, "_read", crash)
        with pytest.raises(Crash):
            rc.ingest(folder, store, reader=reader)
    code.write_text(CODE.replace("factor=1", "factor=10"))
    with pytest.raises(rc.RadcopError, match=r"--reader\) was"):
        rc.ingest(folder, store, reader=reader)
    code.write_text(CODE)
    assert_array_equal(corner(rc.ingest(folder, store, reader=reader)), [1, 2, np.nan, 4, 5])


def test_readers_differ_by_the_values_that_they_hold(reader):
    function = Reader.parse(reader).function

    def enclosing(factor):
        return lambda path: function(path, factor)

    for make in (enclosing, lambda factor: functools.partial(function, factor=factor)):
        one, same, other = (Reader.parse(make(factor)) for factor in (1, 1, 2))
        assert one.digest == same.digest != other.digest
        assert one.token != other.token


def test_workers_are_sent_the_code_of_a_file(folder, reader, tmp_path, scheduler, monkeypatch):
    monkeypatch.setattr("radcop_dask.engine.batches._FEW_FILES", 1)
    with Client(scheduler):
        radar = rc.open_radar(folder, reader=reader)
        (tmp_path / "my_readers.py").unlink()
        assert_array_equal(corner(radar), [1, 2, np.nan, 4, 5])


def test_the_manuals_reader(tmp_path, monkeypatch):
    """pysteps is no dependency, so this returns what its importers do."""
    meta = {"x1": 0, "x2": 3000, "y1": 0, "y2": 2000, "unit": "dBZ", "projection": "EPSG:3067"}
    values = np.array([[-32, 20, 20], [np.nan, 20, 20]])
    importers = types.SimpleNamespace(import_fmi_pgm=lambda _: (values, None, meta))
    monkeypatch.setitem(sys.modules, "pysteps.io.importers", importers)
    page = (Path(__file__).parents[3] / "docs/guides/own-format.md").read_text("utf-8")
    exec(re.search(r"^import numpy.*?attrs=attrs\)", page, re.DOTALL | re.M)[0], names := {})
    (tmp_path / "201609281445.pgm").write_bytes(b"P5")
    radar = rc.open_radar(tmp_path, reader=names["read_fmi"], zr="marshall-palmer", step="1h")
    assert_allclose(radar[0, :, :2], [[0, 0.6484], [np.nan, 0.6484]], rtol=1e-3)
    assert (radar.x[0], radar.y[0]) == (500, 1500)
