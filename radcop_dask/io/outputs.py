"""Guards on where results go: no output is replaced unasked, and no input ever."""

import functools
import glob
import os
from collections.abc import Iterable
from pathlib import PurePosixPath

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import Location, is_local, locate, url_of


def check_output(target: Location, *, overwrite: bool, inputs: Iterable[Location] = ()) -> bool:
    """Refuse a target that is, holds or lies in an input, or exists without `overwrite`.

    Returns whether something stands at the target. An empty folder counts as nothing.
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
            source_filesystem, read = locate_folder(folder)
            read = f"{read.rstrip('/')}/{name}"
        nested = f"{read}/".startswith(f"{path}/") or f"{path}/".startswith(f"{read}/")
        if nested and source_filesystem.protocol == filesystem.protocol:
            raise RadcopError(
                f"writing {target} would change the input {source}; choose another output"
            )
    for parent in PurePosixPath(path).parents:
        if is_local(filesystem) and filesystem.isfile(str(parent)):
            raise RadcopError(f"cannot write {target}: {parent} is a file; choose another output")
    if not _stands(target):
        return False
    if not overwrite:
        raise RadcopError(f"{target} exists; choose another output, or set overwrite (--overwrite)")
    return True


def check_outside(target: Location, folders: Iterable[Location]) -> None:
    """Refuse a target within a folder of inputs, where the next run would take it for one."""
    inside = url_of(target)
    for folder in folders:
        if inside.startswith(f"{url_of(folder)}/"):
            raise RadcopError(
                f"writing {target} would change the input {folder}; choose another output"
            )


def _stands(target: Location) -> bool:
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
