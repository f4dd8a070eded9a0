"""Finding the files that a user names, and telling their formats."""

import glob
import io
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TypeAlias, TypeVar

import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError

T = TypeVar("T")
Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
Location = str | os.PathLike[str]
Loaded: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame

# How files begin. Formats without a reader are listed so that they are refused by name.
_SIGNATURES = {
    "NetCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "GeoTIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "GRIB": (b"GRIB",),
    "Excel or ZIP": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "Parquet": (b"PAR1",),
}
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")


def expand(source: object) -> list[str | Loaded]:
    """List a source's objects, URLs and absolute paths, with patterns expanded."""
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


def reader_for(location: str, readers: Mapping[str, Callable[[str], T]]) -> Callable[[str], T]:
    """Pick the reader for a file by its content, or say which formats are read."""
    found = _format_of(location)
    if found not in readers:
        what = "of another format" if found == "CSV" else f"{found}, which is not read here yet"
        raise RadcopError(f"{location} is {what}; convert it to {' or '.join(readers)}")
    return readers[found]


def unreadable(location: str, error: Exception) -> RadcopError:
    """Turn a library's complaint about a file into one line."""
    reason = " ".join(str(getattr(error, "strerror", None) or error).split())[:200]
    return RadcopError(
        f"{location} cannot be read ({reason}); check that it is complete and accessible"
    )


def is_url(location: str) -> bool:
    """Tell a URL from a local path."""
    return "://" in location


def _absolute(location: str) -> str:
    location = location.removeprefix("file://")
    return location if is_url(location) else str(Path(location).expanduser().absolute())


def _locations(text: str) -> list[str]:
    location = _absolute(text)
    if text and (is_url(location) or os.path.exists(location)):  # noqa: PTH110, never raises
        return [location]
    if text and (matches := sorted(glob.glob(location, recursive=True))):  # noqa: PTH207
        return matches
    raise RadcopError(f"no file matches {text!r}; check the path")


def _format_of(location: str) -> str:
    if is_url(location):
        if location.lower().endswith((".nc", ".nc4", ".csv", ".gz")):
            raise RadcopError(f"only Zarr is read from a URL; download {location} first")
        return "Zarr"
    path = Path(location)
    try:
        if path.is_dir():
            if any((path / marker).exists() for marker in _ZARR_MARKERS):
                return "Zarr"
            raise RadcopError(
                f"{path} is a folder but no Zarr store; name its files, like '{path / '*.nc'}'"
            )
        with path.open("rb") as file:
            head = file.read(8)
    except OSError as error:
        raise unreadable(location, error) from error
    if not head:
        raise RadcopError(f"{location} is empty; copy or download it again")
    return next((name for name, starts in _SIGNATURES.items() if head.startswith(starts)), "CSV")
