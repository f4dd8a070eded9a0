"""A write that fails ends in one line, and leaves the earlier file."""

import errno
import resource
from contextlib import contextmanager

import pytest

import radcop_dask as rc
from radcop_dask.cli.main import main
from radcop_dask.io.netcdf_output import write_netcdf
from radcop_dask.io.outputs import write_csv
from radcop_dask.io.sources import locate, put
from tests.areal.inputs import basins, cube

WRITERS = {
    "maps.tif": lambda path: rc.export(cube(), path, overwrite=True),
    "maps.nc": lambda path: rc.export(cube(), path, overwrite=True),
    "scores.nc": lambda path: write_netcdf(cube().to_dataset(), path),
    "scores.csv": lambda path: write_csv(cube()[:, 0, 0].to_dataframe(), path),
    "report.html": lambda path: put(*locate(path), b"<p>" * 999),
    **dict.fromkeys(
        ["areas.csv", "areas.parquet", "areas.nc"],
        lambda path: rc.catchments(cube(), basins(), path, overwrite=True),
    ),
}


@contextmanager
def room_for(size):
    """Python ignores the signal, so a write beyond the limit fails as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("name", WRITERS)
def test_the_earlier_file_stays(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    earlier = path.read_bytes()
    for room in (0, 100, len(earlier) // 2, len(earlier) - 1):
        with pytest.raises(OSError, match=f"cannot write .*{name} ") as caught, room_for(room):
            WRITERS[name](path)
        assert caught.value.errno == errno.EFBIG
        assert list(tmp_path.iterdir()) == [path]
        assert path.read_bytes() == earlier


@pytest.mark.parametrize("name", ["maps.tif", "maps.nc"])
def test_the_command_ends_in_one_line(tmp_path, scheduler, capfd, name):
    rc.write(cube(), store := tmp_path / "rain.zarr")
    rc.export(store, path := tmp_path / name)
    line = ["export", str(store), "-o", str(path), "--overwrite", "--scheduler", scheduler]
    with room_for(path.stat().st_size - 1):
        status = main(line)
    [error] = capfd.readouterr().err.splitlines()
    assert status == 1
    assert f"cannot write {path} (File too large)" in error


def test_a_disk_that_reports_late(tmp_path, monkeypatch):
    def refuse(_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    (path := tmp_path / "maps.tif").write_bytes(b"earlier")
    monkeypatch.setattr("os.fsync", refuse)
    with pytest.raises(OSError, match=r"cannot write .*quota"):
        WRITERS[path.name](path)
    assert path.read_bytes() == b"earlier"
