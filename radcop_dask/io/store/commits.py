"""Making written chunks part of a store: its consolidated metadata, and a batch's commit.

A step lies in several files, one for each variable and tile. So chunks that replace others are
first written to the journal's folder. One entry of the journal then commits them all, and from
then on our readers take them from there until they are moved.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import zarr

from radcop_dask.io.sources import is_local, locate, put
from radcop_dask.io.store.chunks import COMMIT
from radcop_dask.io.store.journal import Journal
from radcop_dask.io.store.metadata import (
    JOURNAL_FOLDER,
    JOURNAL_SUFFIX,
    METADATA_FILE,
    Damage,
    Document,
    arrays_of,
    has_checksum,
    read_arrays,
    read_root,
    root_of,
)
from radcop_dask.io.store.opening import ignore_hierarchy_warnings, open_group


class Commit(NamedTuple):
    """The store's `folder` with staged chunks, if any, and its steps and new attributes."""

    folder: str
    steps: int
    attrs: dict[str, Any]

    def apply(self, url: str, journal: Journal) -> None:
        """Move the chunks into place, and then let the store grow."""
        filesystem, path = locate(url)
        if self.folder:
            journal.write(COMMIT, self._asdict())
            files = filesystem.find(staged := f"{path}/{self.folder}")
            move([file for file in files if not file.endswith(".partial")], staged, url)
        group, arrays = open_group(url, "r+"), arrays_of(read_root(url))
        names = [n for n, each in arrays.items() if "time" in (each.get("dimension_names") or ())]
        # Time grows last. Until then the arrays disagree, and readers use consolidated metadata.
        for name in sorted(names, key=lambda name: name == "time"):
            resized(cast(zarr.Array[Any], group[name]), self.steps).update_attributes({})
        consolidate(url, self.attrs)
        if self.folder:
            filesystem.rm_file(f"{path}/{JOURNAL_FOLDER}/{COMMIT}{JOURNAL_SUFFIX}")


def finish_commit(url: str, journal: Journal) -> None:
    """Apply the commit that a crash has interrupted, if there is one."""
    if (entry := journal.read(COMMIT)) is not None:
        Commit(**entry).apply(url, journal)


def resized(array: zarr.Array[Any], steps: int, place: Any = None) -> zarr.Array[Any]:
    """Return an array as if it had so many steps, without changing the stored metadata."""
    dims = cast(Any, array.metadata).dimension_names
    shape = tuple(steps if d == "time" else n for d, n in zip(dims, array.shape, strict=True))
    metadata = array.metadata.update_shape(shape)
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path if place is None else place))


def consolidate(url: str, attrs: Mapping[str, Any]) -> None:
    """Copy all arrays' metadata into the root's, where xarray looks first, and add attributes."""
    root = read_root(url)
    with warnings.catch_warnings():
        ignore_hierarchy_warnings()
        names = list(arrays_of(root)) or sorted(open_group(url).array_keys(), key=str.casefold)
    arrays: dict[str, Document] = {}
    for name, array in read_arrays(url, names).items():
        if isinstance(array, Damage):
            raise array.error(url)
        arrays[name] = array
    # A checksum vouches for every chunk, so a store that was finished without one never gets one.
    is_new = not root["attributes"].get("radcop_complete") and all(
        array["codecs"][-1]["configuration"]["checksum"] for array in arrays.values()
    )
    content = root_of(
        root["attributes"] | dict(attrs), arrays, checksum=is_new or has_checksum(root)
    )
    filesystem, path = locate(url)
    put(filesystem, f"{path}/{METADATA_FILE}", content)


def move(files: Sequence[str], folder: str, target: str) -> None:
    """Move files from below a `folder` of the same file system to their places below `target`."""
    filesystem, path = locate(target)
    places = [path + file.removeprefix(folder) for file in files]
    if is_local(filesystem):
        for file, place in zip(files, places, strict=True):
            filesystem.mv(file, place)
    elif files:
        filesystem.copy(list(files), places)
        filesystem.rm(list(files))
