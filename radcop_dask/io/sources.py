"""Finding and reaching the files that a user names, on this machine or behind a URL.

Data keep a record of their sources and reading options in their encoding, so that no output
overwrites an input, and no job is resumed with other options.
"""

import bz2
import functools
import glob
import gzip
import io
import lzma
import os
import posixpath
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeAlias, TypeVar

import fsspec
import pandas as pd
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

from radcop_dask.engine import faults
from radcop_dask.errors import (
    ClusterError,
    MessagePart,
    RadcopError,
    UnreachableInputError,
    UnreadableInputError,
    unwritable,
)
from radcop_dask.io.remote import Url, hide_secrets, is_url, like, options_of
from radcop_dask.options import STORAGE_OPTIONS

Location = str | os.PathLike[str]
Loaded: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame
_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)

# An encoding of coordinates, and an attribute of stores: the options that radar was read with.
READING_ATTRIBUTE = "radcop_reading"

# The extra that brings each object store's package, by the scheme of its URLs.
_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs", "az": "azure", "abfs": "azure"}
_PACKAGES = {"s3": "s3fs", "gcs": "gcsfs", "azure": "adlfs"}
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
# Object stores give a hash of the content, and file systems the time of the last change.
_VERSION_KEYS = ("ETag", "etag", "md5Hash", "mtime", "LastModified", "last_modified", "created")
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def repeatable(source: Any) -> Any:
    """Turn a generator of inputs, such as `Path.glob` returns, into a list. Leave all else."""
    return list(source) if isinstance(source, Iterator) else source


def expand(source: object) -> list[str | Loaded]:
    """List a source's objects, URLs and absolute paths, with patterns and folders expanded."""
    if isinstance(source, xr.Dataset | xr.DataArray | pd.DataFrame):
        return [source]
    if isinstance(source, str | os.PathLike):
        return [like(source, found) for found in _locations(os.fspath(source))]
    if not isinstance(source, Iterable) or isinstance(source, Mapping | io.IOBase):
        raise RadcopError(
            f"a {type(source).__name__} cannot be read; give a path, a list or an xarray object"
        )
    if not (items := [item for each in source for item in expand(each)]):
        raise RadcopError("the list of inputs is empty; name at least one file")
    return items


def name_of(item: str | Loaded) -> str:
    """Name an input in a message."""
    return item if isinstance(item, str) else f"the {type(item).__name__}"


def locate(location: Location) -> tuple[fsspec.AbstractFileSystem, str]:
    """Return the file system of a path or URL, and the path within it with links resolved."""
    text = os.fspath(location)
    if not is_url(text) or text.startswith("file://"):
        path = Path(text.removeprefix("file://")).expanduser().resolve()
        return fsspec.filesystem("file", auto_mkdir=True), path.as_posix()
    extra = _extra_for(text)
    if extra and "@" in text.split("/")[2]:
        problem = "holds credentials; give them"
        if extra == "azure":
            problem = "names an account; write it like az://container/path, and give account_name"
        raise RadcopError(f"{text} {problem} in ", STORAGE_OPTIONS)
    try:
        return fsspec.core.url_to_fs(text, **storage_options(text))
    except ImportError as error:
        cure = str(error)
        if extra:
            cure = f"pip install {_PACKAGES[extra]}, which the extra radcop_dask[{extra}] brings"
        message = f"a package is missing to reach {text}; {cure}"
        raise UnreachableInputError(message, location=text) from error
    except Exception as error:  # Each file system refuses its options in its own way.
        hide_secrets(error, options_of(text))
        cure_parts = ("; check ", STORAGE_OPTIONS) if options_of(text) else ()
        raise UnreachableInputError(
            f"cannot reach {text}: {error}",
            *cure_parts,
            location=text,
            is_transient=faults.is_transient(error),
        ) from error


def storage_options(location: str) -> dict[str, Any]:
    """Return what fsspec needs besides a URL. Without credentials, each process finds its own."""
    extra = _extra_for(location)
    # To read an object in concurrent ranges, s3fs would first ask for its size, which doubles the
    # requests.
    options = {"max_concurrency": 1} if extra == "s3" else {}
    # Another process may write where this one has listed before.
    return {**options, **options_of(location), **({"use_listings_cache": False} if extra else {})}


def exists(filesystem: fsspec.AbstractFileSystem, path: str) -> bool:
    """Tell whether a file exists. fsspec would take a web server's every error for a no."""
    if "http" not in filesystem.protocol:
        return bool(filesystem.exists(path))
    try:
        return bool(filesystem.exists(path, strict=True))
    except Exception as error:
        # Servers that may not be listed answer 403 for what is absent.
        if faults.is_transient(error):
            raise
        return False


def is_local(filesystem: fsspec.AbstractFileSystem) -> bool:
    """Tell whether a file system is this machine's own."""
    return "file" in filesystem.protocol


def url_of(location: Location) -> str:
    """Return a URL without a closing slash, or an absolute path with links resolved."""
    filesystem, path = locate(location)
    return path if is_local(filesystem) else like(location, os.fspath(location).rstrip("/"))


def is_zarr(location: str) -> bool:
    """Tell whether a location is the root of a Zarr store."""
    # A store's keys would be appended to the query, and the server would answer with the file.
    if location.startswith(("http://", "https://")) and ("?" in location or "#" in location):
        return False
    filesystem, path = locate(location)
    with wrap_read_errors(location):
        if is_local(filesystem) and not filesystem.isdir(path):
            return False
        return any(exists(filesystem, f"{path}/{marker}") for marker in _ZARR_MARKERS)


@functools.lru_cache(maxsize=1024)
def require_store(location: str) -> None:
    """Stop a worker that does not see a Zarr store, and would read fill values from it."""
    if not is_zarr(location):
        raise ClusterError(
            f"a worker does not see {location}; read from a URL or a disk that all workers share, "
            "and give them the client's endpoint and credentials"
        )


@contextmanager
def open_watched(location: str, **options: Any) -> Iterator[IO[bytes]]:
    """Open a file for a library that may hide a failed read, or take it for damage, as GDAL does.

    Such a failure is raised when the block ends, whatever the library has made of it.
    """
    filesystem, path = locate(location)
    if isinstance(filesystem, MemoryFileSystem):  # Its threads would share one file's position.
        yield io.BytesIO(filesystem.cat_file(path))
        return
    failures: list[Exception] = []
    with filesystem.open(path, "rb", **options) as stream:
        if is_local(filesystem):
            yield stream
            return
        read = stream.read

        def watched(size: int = -1) -> bytes:
            try:
                return read(size)
            except Exception as error:
                failures.extend([error] if faults.is_access_fault(error) else [])
                raise

        stream.read = watched
        try:
            yield stream
        finally:
            del stream.read
            if failures:
                raise failures[0]


@contextmanager
def open_binary(location: str) -> Iterator[IO[bytes]]:
    """Open a file's bytes as they are stored. The stream can seek."""
    with wrap_read_errors(location), open_watched(location) as stream:
        yield stream


def decompressed(stream: IO[bytes]) -> IO[bytes]:
    """Undo gzip, bzip2 or xz where the stream begins like one of them."""
    start = stream.tell()
    head = stream.read(8)
    stream.seek(start)
    found = (undo for magic, undo in _DECOMPRESSORS.items() if head.startswith(magic))
    return next(found, lambda same: same)(stream)


@contextmanager
def local_file(location: str) -> Iterator[str]:
    """Yield the path of a plain local file with this content, for libraries that need one."""
    with open_binary(location) as stored:
        content = decompressed(stored)
        if content is stored and not is_url(location):
            yield location
            return
        with tempfile.TemporaryDirectory() as folder:
            with (path := Path(folder, "content")).open("wb") as copy:
                shutil.copyfileobj(content, copy)
            yield str(path)


def put(filesystem: fsspec.AbstractFileSystem, path: str, content: bytes) -> None:
    """Write a file atomically. An object store does so by itself."""
    if not is_local(filesystem):
        filesystem.pipe_file(path, content)
        return
    partial = Path(path).with_name(f".{Path(path).name}.partial-{uuid.uuid4().hex[:8]}")
    try:
        filesystem.pipe_file(str(partial), content)
        partial.replace(path)
    except OSError as error:
        raise unwritable(path, error) from error
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def wrap_read_errors(location: str) -> Iterator[None]:
    """Turn whatever a file system, codec or library raises about a file into one line."""
    try:
        yield
    except (RadcopError, MemoryError, Warning):
        raise
    except Exception as error:
        named = unreadable(location, error)
        if not (is_url(location) and isinstance(named, UnreachableInputError)):
            raise named from error
        # A client's error may hold the request with its credentials, which a worker would log,
        # and aiohttp's cannot be pickled. So nothing of it is kept but the reason.
        try:
            raise named from None
        finally:
            named.__context__ = None


def unreadable(location: str, error: Exception | str) -> UnreadableInputError:
    """Name a file that cannot be read, with the reason."""
    if isinstance(error, Exception):
        hide_secrets(error, options_of(location))
    reason = " ".join(str(getattr(error, "strerror", None) or error).split())[:200]
    reason = reason or type(error).__name__
    if isinstance(error, str) or not faults.is_access_fault(error):
        return UnreadableInputError(
            f"{location} cannot be read ({reason}); check that it is complete and accessible",
            location=location,
        )
    if (status := faults.status_of(error)) and not _extra_for(location):
        reason = faults.describe_status(status)
    cure: list[MessagePart] = ["check that it is complete and accessible"]
    if status == HTTPStatus.BAD_REQUEST:
        cure = ["check that the credentials have not expired, and repeat the command"]
    elif faults.may_pass(error):
        cure = ["repeat the command later"]
    elif is_url(location):
        cure = ["check the URL, the credentials and ", STORAGE_OPTIONS]
    return UnreachableInputError(
        f"{location} cannot be read ({reason}); ",
        *cure,
        location=location,
        is_transient=faults.is_transient(error),
    )


def version_of(details: Mapping[str, Any]) -> str:
    """Return what changes with a file's content, given its file system's `info`."""
    return f"{details.get('size')} {next((details[k] for k in _VERSION_KEYS if k in details), '')}"


def versions_below(filesystem: fsspec.AbstractFileSystem, path: str) -> dict[str, str]:
    """Return the version of a file, or of each within a folder. A link has its target's."""
    if not is_local(filesystem):
        listed = filesystem.find(path, detail=True)
        if not isinstance(listed, Mapping):  # adlfs gives a file's name alone.
            listed = {name: filesystem.info(name) for name in listed}
        return {name: version_of(file) for name, file in listed.items()}
    # The workers wait for this, and fsspec takes several times as long.
    files, folders = ([], [path]) if Path(path).is_dir() else ([path], [])
    while folders:
        with os.scandir(folders.pop()) as entries:
            for entry in entries:
                (folders if entry.is_dir(follow_symlinks=False) else files).append(entry.path)
    found = zip(files, map(os.stat, files), strict=True)
    return {name: version_of({"size": s.st_size, "mtime": s.st_mtime}) for name, s in found}


def origins(*items: str | Loaded) -> tuple[str, ...]:
    """Return the paths and URLs behind the inputs, so that nothing overwrites them."""
    found: list[str] = []
    for item in items:
        if isinstance(item, str):
            found.append(like(item, item))
        elif isinstance(item, xr.Dataset | xr.DataArray):
            arrays = [*item.coords.values(), *getattr(item, "data_vars", {}).values()]
            for encoding in (item.encoding, *(array.encoding for array in arrays)):
                found += encoding.get("sources", ())
                found += [_absolute(str(encoding["source"]))] if "source" in encoding else []
    with_options: dict[str, str] = {each: each for each in found if isinstance(each, Url)}
    return tuple(with_options.get(each, each) for each in dict.fromkeys(found))


def with_sources(data: _Labelled, sources: tuple[str, ...]) -> _Labelled:
    """Record what data were read from, also on the coordinates, which outlive arithmetic."""
    copy: _Labelled = data.copy(deep=False)
    for holder in (copy, *copy.coords.variables.values()):
        holder.encoding = {**holder.encoding, "sources": sources}
    return copy


def with_reading(radar: xr.DataArray, **options: object) -> xr.DataArray:
    """Record options that the amounts depend on, so that a job is not resumed with others."""
    copy = radar.copy(deep=False)
    for axis in copy.coords.variables.values():
        axis.encoding = {
            **axis.encoding,
            READING_ATTRIBUTE: axis.encoding.get(READING_ATTRIBUTE, {}) | options,
        }
    return copy


def reading_of(dataset: xr.Dataset) -> dict[str, object]:
    """Return those options of `with_reading` that were given."""
    recorded = (
        axis.encoding.get(READING_ATTRIBUTE, {}) for axis in dataset.coords.variables.values()
    )
    return {
        name: value for options in recorded for name, value in options.items() if value is not None
    }


def _extra_for(location: str) -> str | None:
    return _EXTRAS.get(location.partition("://")[0]) if is_url(location) else None


def _absolute(location: str) -> str:
    location = location.removeprefix("file://")
    return location if is_url(location) else str(Path(location).expanduser().absolute())


def _locations(text: str) -> list[str]:
    location = _absolute(text)
    if location.startswith(("http://", "https://")):  # Web servers cannot be listed.
        return [location]
    if is_url(location):
        matches = faults.retry(lambda: _remote_matches(like(text, location)))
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
    with wrap_read_errors(path):
        entries = sorted(Path(path).iterdir())
    return [file for e in entries if not e.name.startswith(".") for file in _local_files(str(e))]


def _remote_matches(url: str) -> list[str]:
    """Return the files and stores behind a URL, with one listing for each folder or pattern."""
    filesystem, path = locate(url)
    with wrap_read_errors(url):
        if glob.has_magic(path):
            found = sorted(filesystem.glob(path, detail=True).items())
        elif is_zarr(url) or _is_file(filesystem, path):
            return [url.rstrip("/")]
        else:
            found = [(path, {"type": "directory"})]
        names = [
            file
            for name, details in found
            for file in (_remote_files(url, name) if details["type"] == "directory" else [name])
        ]
    return [filesystem.unstrip_protocol(name) for name in names]


def _is_file(filesystem: fsspec.AbstractFileSystem, path: str) -> bool:
    """Do what `isfile` does, which would also say no when the server fails."""
    try:
        return bool(filesystem.info(path)["type"] == "file")
    except FileNotFoundError:
        return False


def _remote_files(url: str, folder: str) -> list[str]:
    filesystem, _ = locate(url)
    if is_zarr(like(url, filesystem.unstrip_protocol(folder))):
        return [folder]
    files = [file for file in sorted(filesystem.find(folder)) if not file.endswith("/")]
    stores = {
        posixpath.dirname(file) for file in files if posixpath.basename(file) in _ZARR_MARKERS
    }
    found = []
    for file in files:
        above = map(str, reversed(PurePosixPath(file).parents))
        name = next((store for store in above if store in stores), file) if stores else file
        found += [] if "/." in name.removeprefix(folder.rstrip("/")) else [name]
    return found
