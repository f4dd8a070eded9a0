"""Guards on where results go: no output is replaced unasked, and no input ever."""

from collections.abc import Iterable
from pathlib import PurePosixPath

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import Location, is_local, locate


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
