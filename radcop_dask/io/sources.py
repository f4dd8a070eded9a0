"""Finding the files that a user names, and remembering them."""

import glob
import io
import os
import posixpath
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeAlias, TypeVar

import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import is_url, is_zarr, locate, naming_faults

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
Loaded: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame

# An encoding of the x axis: the options that radar was read with.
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
    axis = noted.coords.variables["x"]
    axis.encoding = {**axis.encoding, READING: axis.encoding.get(READING, {}) | options}
    return noted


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
    filesystem, path = locate(url)
    with naming_faults(url):
        if not glob.has_magic(path):
            if is_zarr(url) or filesystem.isfile(path):
                return [url.rstrip("/")]
            path = f"{path.rstrip('/')}/*"
        found = filesystem.glob(path, detail=True)
    matches: list[str] = []
    for name, details in sorted(found.items()):
        match = filesystem.unstrip_protocol(name)
        if not posixpath.basename(name).startswith(".") and not name.endswith("/"):
            matches += _remote_matches(match) if details["type"] == "directory" else [match]
    return matches
