"""Checking where results may go, and writing those that are single files.

An output is replaced only on request, and an input never.
"""

import errno
import functools
import glob
import os
import posixpath
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

import pandas as pd

from radcop_dask.errors import RadcopError, unwritable
from radcop_dask.io.remote import like
from radcop_dask.io.sources import Location, is_local, locate, put, url_of
from radcop_dask.options import OVERWRITE

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_DISK_ERRORS = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO}


def check_output(target: Location, *, overwrite: bool, inputs: Iterable[Location] = ()) -> bool:
    """Refuse a target that is, holds or lies in an input, or exists without `overwrite`.

    Returns whether something exists at the target. An empty folder counts as nothing.
    """
    filesystem, path = locate(target)
    if not is_local(filesystem) and glob.has_magic(path):
        raise RadcopError(f"{target} is a pattern; name an output without *, ? or [")
    # Resolving each of an archive's files would take long, and most share their folder.
    locate_folder = functools.cache(locate)
    for source in map(str, inputs):
        folder, _, name = source.rstrip("/").rpartition("/")
        if folder.endswith("/") or not folder or os.path.islink(source):  # noqa: PTH114
            source_filesystem, read = locate(source)
        else:
            source_filesystem, read = locate_folder(like(source, folder))
            read = f"{read.rstrip('/')}/{name}"
        nested = f"{read}/".startswith(f"{path}/") or f"{path}/".startswith(f"{read}/")
        if nested and source_filesystem.protocol == filesystem.protocol:
            raise RadcopError(
                f"writing {target} would change the input {source}; choose another output"
            )
    for parent in PurePosixPath(path).parents:
        if is_local(filesystem) and filesystem.isfile(str(parent)):
            raise RadcopError(f"cannot write {target}: {parent} is a file; choose another output")
    if not _exists(target):
        return False
    if not overwrite:
        raise RadcopError(f"{target} exists; choose another output, or set ", OVERWRITE)
    return True


def check_file_output(target: Location, *, overwrite: bool, inputs: Iterable[Location]) -> bool:
    """Do what `check_output` does, and refuse to replace a folder."""
    filesystem, path = locate(target)
    if filesystem.isdir(path):
        raise RadcopError(f"{target} is a folder; remove it, or choose another output")
    return check_output(target, overwrite=overwrite, inputs=inputs)


def check_outside(target: Location, *sources: object) -> None:
    """Refuse a target within a folder of inputs, where the next run would take it for one."""
    inside = url_of(target)
    for folder in sources:
        if isinstance(folder, list | tuple):
            check_outside(target, *folder)
        elif isinstance(folder, str | os.PathLike) and inside.startswith(f"{url_of(folder)}/"):
            raise RadcopError(
                f"writing {target} would change the input {folder}; choose another output"
            )


def write_csv(table: pd.DataFrame, target: Location) -> None:
    """Write a table as UTF-8. Text that looks like a formula gets a leading apostrophe."""
    texts = table.select_dtypes(exclude=["number", "datetime", "bool"]).map(as_text)
    safe = table.assign(**texts).rename(columns=as_text)
    put(*locate(target), safe.to_csv(index=False, float_format="%.8g").encode())


@contextmanager
def atomic_file(target: str) -> Iterator[str]:
    """Yield a local path to write to, and move the file to the target if that succeeds."""
    filesystem, final = locate(target)
    partial = f"{final}.partial-{uuid.uuid4().hex[:8]}"
    try:
        if is_local(filesystem):
            filesystem.makedirs(posixpath.dirname(final), exist_ok=True)
            yield partial
            # A network disk may report only now that it is full.
            with Path(partial).open("rb+") as file:
                os.fsync(file.fileno())
        else:
            with tempfile.TemporaryDirectory() as folder:
                yield (path := str(Path(folder, "export")))
                filesystem.put_file(path, partial)
        filesystem.mv(partial, final)
    except BaseException as error:
        if filesystem.exists(partial):
            filesystem.rm_file(partial)
        if isinstance(error, OSError) and error.errno in _DISK_ERRORS:
            place = (
                target if is_local(filesystem) else f"{target} by way of {tempfile.gettempdir()}"
            )
            raise unwritable(place, error) from error
        raise


def _exists(target: Location) -> bool:
    filesystem, path = locate(target)
    try:
        if "s3" in filesystem.protocol:  # It would call anything in a missing bucket absent.
            filesystem.call_s3(
                "list_objects_v2",
                Bucket=path.split("/")[0],
                Prefix=path.partition("/")[2],
                MaxKeys=1,
            )
        return filesystem.exists(path) and bool(not filesystem.isdir(path) or filesystem.ls(path))
    except Exception as error:  # every file system has errors of its own
        raise RadcopError(
            f"cannot reach {target} ({error}); check its bucket, endpoint and credentials"
        ) from error


def as_text(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
