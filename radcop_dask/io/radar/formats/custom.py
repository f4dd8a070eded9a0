"""Files of any format, through the function that a user gives as `reader`."""

import functools
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from radcop_dask.engine.faults import is_access_fault
from radcop_dask.errors import ClusterError, RadcopError, UnreadableInputError
from radcop_dask.io.datasets import HDF5_LOCK, as_dataset
from radcop_dask.io.radar.contents import Content, Member, opened
from radcop_dask.io.radar.formats import cf
from radcop_dask.io.radar.headers import FileHeader, Selection, Source, base_name
from radcop_dask.io.radar.options import RadarOptions
from radcop_dask.io.radar.readers import Reader
from radcop_dask.options import READER

_COMPRESSED = re.compile(r"(?<=.)\.(gz|bz2|xz|Z)$")


def scan(reader: Reader, content: Content, options: RadarOptions) -> FileHeader:
    """Describe what the function returns. Its values are not kept, but read again by a task."""
    member = content.member._replace(version=f"{content.member.version} {reader.token}")

    def source(layout: cf.Layout, data: xr.DataArray) -> Source:
        return cf.file_source(member, functools.partial(_read, reader, layout), None, data, options)

    with _dataset(reader, content) as dataset:
        header = cf.scan_dataset(dataset, content.name, options, source)
    return header._replace(producer=f"the reader {reader.name}")


def _read(reader: Reader, layout: cf.Layout, member: Member, wanted: Selection) -> NDArray[Any]:
    with opened(member) as content, _dataset(reader, content) as dataset:
        # This is a task already, and other threads would wait for its lock.
        return layout.select(dataset.variables[layout.variable], wanted, scheduler="synchronous")


@contextmanager
def _dataset(reader: Reader, content: Content) -> Iterator[xr.Dataset]:
    """Call the function in one thread at a time, since it may well use HDF5."""
    with _plain_file(content) as path, HDF5_LOCK:
        found = _call(reader, path, content.name)
        if not isinstance(found, xr.Dataset | xr.DataArray):
            problem = f"{reader.name} returned a {type(found).__name__} for {content.name}"
            raise RadcopError(f"{problem}; let ", READER, " return an xarray object")
        with found:
            yield as_dataset(found)


def _call(reader: Reader, path: str, name: str) -> object:
    try:
        return reader.function(path)
    except ImportError as error:  # It says nothing of the file, which must not be skipped.
        cure = "; install it wherever ", READER, " runs"
        raise ClusterError(f"{reader.name} lacks a package ({error})", *cure) from error
    except Exception as error:
        if isinstance(error, MemoryError) or is_access_fault(error):
            raise
        reason = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        message = f"{reader.name} cannot read {name} ({reason}); check the file, and "
        raise UnreadableInputError(message, READER, location=name) from error


@contextmanager
def _plain_file(content: Content) -> Iterator[str]:
    """Yield a local, decompressed file. A copy keeps the name, which may hold the time."""
    if isinstance(content.handle, str):
        yield content.handle
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, Path(_COMPRESSED.sub("", base_name(content.name))).name)
        with path.open("wb") as copy:
            shutil.copyfileobj(content.random_access(), copy)
        yield str(path)
