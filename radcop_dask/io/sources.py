"""Finding the files that a user names, and remembering them."""

import glob
import io
import os
import posixpath
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import TypeAlias, TypeVar

import fsspec
import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import ZARR_MARKERS, is_url, is_zarr, locate, naming_faults

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
Loaded: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame

# An encoding of coordinates, and an attribute of stores: the options that radar was read with.
READING = "radcop_reading"


def expand(source: object) -> list[str | Loaded]:
    """List a source's objects, URLs and absolute paths, with patterns and folders expanded."""
    if isinstance(source, xr.Dataset | xr.DataArray | pd.DataFrame):
        return [source]
    if isinstance(source, str | os.PathLike):
        return [*_locations(os.fspath(source))]
    if not isinstance(source, Iterable) or isinstance(source, Mapping | io.IOBase):
        raise RadcopError(
            f"a {type(source).__name__} cannot be read; give a path, a list or an xarray object"
        )
    if not (items := [item for part in source for item in expand(part)]):
        raise RadcopError("the list of inputs is empty; name at least one file")
    return items


def name_of(item: str | Loaded) -> str:
    """Name an input in a message."""
    return item if isinstance(item, str) else f"the {type(item).__name__}"


def origins(*items: str | Loaded) -> tuple[str, ...]:
    """Return the paths and URLs behind the inputs, so that nothing overwrites them."""
    found: list[str] = []
    for item in items:
        if isinstance(item, str):
            found.append(item)
        elif isinstance(item, xr.Dataset | xr.DataArray):
            arrays = [*item.coords.values(), *getattr(item, "data_vars", {}).values()]
            for encoding in (item.encoding, *(array.encoding for array in arrays)):
                found += encoding.get("sources", ())
                found += [_absolute(str(encoding["source"]))] if "source" in encoding else []
    return tuple(dict.fromkeys(found))


def remember(data: Labelled, sources: tuple[str, ...]) -> Labelled:
    """Note what data were read from, also on the coordinates, which outlive arithmetic."""
    noted: Labelled = data.copy(deep=False)
    for holder in (noted, *noted.coords.variables.values()):
        holder.encoding = {**holder.encoding, "sources": sources}
    return noted


def with_reading(radar: xr.DataArray, **options: object) -> xr.DataArray:
    """Note options that the amounts depend on, so that a job is not resumed with others."""
    noted = radar.copy(deep=False)
    for axis in noted.coords.variables.values():
        axis.encoding = {**axis.encoding, READING: axis.encoding.get(READING, {}) | options}
    return noted


def reading_of(dataset: xr.Dataset) -> dict[str, object]:
    """Return those options of `with_reading` that were given."""
    notes = (axis.encoding.get(READING, {}) for axis in dataset.coords.variables.values())
    return {name: value for note in notes for name, value in note.items() if value is not None}


def _absolute(location: str) -> str:
    location = location.removeprefix("file://")
    return location if is_url(location) else str(Path(location).expanduser().absolute())


def _locations(text: str) -> list[str]:
    location = _absolute(text)
    if location.startswith(("http://", "https://")):  # Web servers cannot be listed.
        return [location]
    if is_url(location):
        matches = _remote_matches(location)
    elif os.path.exists(location):  # noqa: PTH110, never raises
        matches = _local_files(location) if text else []
    else:
        found = sorted(glob.glob(location, recursive=True))  # noqa: PTH207
        matches = [file for match in found for file in _local_files(match)]
    if not matches:
        raise RadcopError(f"no file matches {text!r}; check the path")
    return list(dict.fromkeys(matches))


def _local_files(path: str) -> list[str]:
    """Return a file or store itself, or all that lie below a folder but for hidden ones."""
    if not Path(path).is_dir() or is_zarr(path):
        return [path]
    with naming_faults(path):
        entries = sorted(Path(path).iterdir())
    return [file for e in entries if not e.name.startswith(".") for file in _local_files(str(e))]


def _remote_matches(url: str) -> list[str]:
    """Do the same behind a URL, with one listing for each folder or pattern that is named."""
    filesystem, path = locate(url)
    with naming_faults(url):
        if glob.has_magic(path):
            found = sorted(filesystem.glob(path, detail=True).items())
        elif is_zarr(url) or filesystem.isfile(path):
            return [url.rstrip("/")]
        else:
            found = [(path, {"type": "directory"})]
        names = [
            file
            for name, details in found
            for file in (
                _remote_files(filesystem, name) if details["type"] == "directory" else [name]
            )
        ]
    return [filesystem.unstrip_protocol(name) for name in names]


def _remote_files(filesystem: fsspec.AbstractFileSystem, folder: str) -> list[str]:
    if is_zarr(filesystem.unstrip_protocol(folder)):
        return [folder]
    files = [file for file in sorted(filesystem.find(folder)) if not file.endswith("/")]
    stores = {posixpath.dirname(file) for file in files if posixpath.basename(file) in ZARR_MARKERS}
    found = []
    for file in files:
        above = map(str, reversed(PurePosixPath(file).parents))
        name = next((store for store in above if store in stores), file) if stores else file
        found += [] if "/." in name.removeprefix(folder.rstrip("/")) else [name]
    return found
