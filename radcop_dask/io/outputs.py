"""Guards on where results go: no output is replaced unasked, and no input ever."""

import os
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

import fsspec

from radcop_dask.errors import RadcopError
from radcop_dask.io.sources import Location


def locate(location: Location) -> tuple[fsspec.AbstractFileSystem, str]:
    """Return the file system of a path or URL, and the path within it with links resolved."""
    try:
        filesystem, path = fsspec.core.url_to_fs(os.fspath(location))
    except (ImportError, ValueError) as error:
        raise RadcopError(f"cannot reach {location}: {error}") from error
    return filesystem, Path(path).resolve().as_posix() if is_local(filesystem) else path


def is_local(filesystem: fsspec.AbstractFileSystem) -> bool:
    """Tell whether a file system is this machine's own."""
    return "file" in filesystem.protocol


def check_output(target: Location, *, overwrite: bool, inputs: Iterable[Location] = ()) -> bool:
    """Refuse a target that is, holds or lies in an input, or exists without `overwrite`.

    Returns whether something stands at the target. An empty folder counts as nothing.
    """
    filesystem, path = locate(target)
    written = PurePosixPath(path)
    for source in inputs:
        source_filesystem, source_path = locate(source)
        read = PurePosixPath(source_path)
        nested = read.is_relative_to(written) or written.is_relative_to(read)
        if nested and source_filesystem.protocol == filesystem.protocol:
            raise RadcopError(
                f"writing {target} would change the input {source}; choose another output"
            )
    for parent in written.parents:
        if is_local(filesystem) and filesystem.isfile(str(parent)):
            raise RadcopError(f"cannot write {target}: {parent} is a file; choose another output")
    if not filesystem.exists(path) or (filesystem.isdir(path) and not filesystem.ls(path)):
        return False
    if not overwrite:
        raise RadcopError(f"{target} exists; choose another output, or set overwrite (--overwrite)")
    return True
