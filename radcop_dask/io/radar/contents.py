"""The content of a file or of an archive's member, wherever it is and however it is packed.

A `Member` says where a file lies, down to its bytes in a tar or ZIP archive, so that a task can
read it without the archive's index. `opened` gives its `Content`. Compressed streams, which can
only be read forwards, are unpacked once per process for random access.
"""

import functools
import io
import posixpath
import shutil
import struct
import tarfile
import tempfile
import threading
import weakref
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar, cast

import ncompress
from numcodecs import Zstd

from radcop_dask.errors import RadcopError, UnreadableInputError
from radcop_dask.io.radar import limits
from radcop_dask.io.radar.limits import check_bytes
from radcop_dask.io.remote import like
from radcop_dask.io.sources import (
    decompressed,
    is_local,
    locate,
    open_watched,
    unreadable,
    wrap_read_errors,
)

T = TypeVar("T")

_PAGE_BYTES = 2**20
_CODEC = Zstd(level=1)

_GZIP_HEADER = b"\x1f\x8b\x08" + bytes(7)
_ZIP_HEADER = struct.Struct("<26xHH")
_ENCRYPTED = 0x1
_ZARR_FILES = {"zarr.json", ".zarray"}

_LZW_MAGIC = b"\x1f\x9d"
_ZIP_MAGIC = b"PK\x03\x04"
_HEAD_BYTES = 2048
_REQUEST_BYTES = 2**17
_MAX_BYTES_IN_MEMORY = 2**25
_KEPT_COPIES = 8
# To those who may not list a folder, servers deny a file that is not there.
_HTTP_ABSENT = {400, 401, 403, 404, 410}

_SLOTS_LOCK = threading.Lock()


class Span(NamedTuple):
    """A file's bytes in an archive. Deflated ones have a `trailer`: their checksum and length."""

    offset: int
    size: int
    trailer: bytes = b""


class Member(NamedTuple):
    """Where a file is. `version` changes when it is rewritten.

    In an archive it has a name, and a span for each archive around it, the outermost first.
    """

    location: str
    version: str = ""
    inner_name: str = ""
    spans: tuple[Span, ...] = ()

    @property
    def name(self) -> str:
        """The file's location, continued by its name in an archive."""
        return like(self.location, self.location + self.inner_name)


class Content:
    """An open file. `head` is its beginning, decompressed like all else that is read from it."""

    def __init__(
        self,
        member: Member,
        stored: IO[bytes],
        path: str | None = None,
        archive: "Content | None" = None,
    ) -> None:
        self.member, self.name = member, member.name
        self._stored, self._path, self._parent = stored, path, archive

    @functools.cached_property
    def head(self) -> bytes:
        return self.from_start().read(_HEAD_BYTES)

    @property
    def is_archive(self) -> bool:
        return self.head.startswith(_ZIP_MAGIC) or self.head[257:262] == b"ustar"

    def from_start(self) -> IO[bytes]:
        """Return a stream that is cheap only while it is read forwards."""
        self._stored.seek(0)
        if self._stored.read(2) == _LZW_MAGIC:
            return io.BytesIO(self._from_lzw)
        self._stored.seek(0)
        return decompressed(self._stored)

    @functools.cached_property
    def _from_lzw(self) -> bytes:
        """Undo Unix compress, in which older Stage IV comes. It cannot be read in parts."""
        self._stored.seek(0)
        content = _BoundedBuffer(limits.MAX_LZW_BYTES, self.name)
        ncompress.decompress(io.BytesIO(self._stored.read()), content)
        return content.getvalue()

    def seekable(self, max_bytes: int | None = None) -> IO[bytes]:
        """Return a stream for random access. Each process decompresses the file only once."""
        if (stream := self.from_start()) is self._stored:
            return _window(stream, 0, stream.seek(0, io.SEEK_END))
        limit = max_bytes or limits.MAX_FILE_BYTES
        return _cached((self.member, "pages"), lambda: Unpacked(stream, limit, self.name)).open()

    @functools.cached_property
    def handle(self) -> str | bytes | None:
        """What a library opens best: a local path, else a small file's bytes, else None."""
        if (stream := self.from_start()) is self._stored:
            if self._path or stream.seek(0, io.SEEK_END) > _MAX_BYTES_IN_MEMORY:
                return self._path
            stream.seek(0)
        whole = stream.read(_MAX_BYTES_IN_MEMORY + 1)
        return whole if len(whole) <= _MAX_BYTES_IN_MEMORY else None

    def random_access(self) -> IO[bytes]:
        """Do what `seekable` does, from memory where the file is small."""
        return io.BytesIO(self.handle) if isinstance(self.handle, bytes) else self.seekable()

    def local_copy(self) -> str:
        """Return the path of a copy, which each process makes only once."""
        self._copy = _cached((self.member, "copy"), lambda: _Copy(self.seekable()))
        return self._copy.path

    @functools.cached_property
    def _archive(self) -> IO[bytes]:
        return self.seekable(limits.MAX_ARCHIVE_BYTES)

    def members(self) -> Iterator[Member]:
        """Go through the files of an archive, but for hidden ones."""
        if len(self.member.spans) >= limits.MAX_NESTED_ARCHIVES:
            raise RadcopError(f"{self.name} is an archive in too many others; unpack them first")
        entries = _zip_entries if self.head.startswith(_ZIP_MAGIC) else _tar_entries
        for name, span in entries(self._archive, self.name):
            if not posixpath.basename(name).startswith("."):
                yield self.member._replace(
                    inner_name=f"{self.member.inner_name}/{name.removeprefix('./')}",
                    spans=(*self.member.spans, span),
                )

    def open_member(self, member: Member) -> "Content":
        """Open a file that lies directly in this archive."""
        span = member.spans[-1]
        stored = _window(self._archive, span.offset, span.size)
        if not span.trailer:
            return Content(member, stored, archive=self)
        if span.size <= _MAX_BYTES_IN_MEMORY // 8:
            whole = _inflated(stored, span).read(_MAX_BYTES_IN_MEMORY + 1)
            if len(whole) <= _MAX_BYTES_IN_MEMORY:
                return Content(member, io.BytesIO(whole), archive=self)
            stored.seek(0)
        pages = _cached(
            (member, "inflated"),
            lambda: Unpacked(_inflated(stored, span), limits.MAX_ARCHIVE_BYTES, member.name),
        )
        return Content(member, pages.open(), archive=self)

    def sidecar(self, suffix: str, replaced: str = "") -> bytes:
        """Read the file whose name is this one's with another suffix, or return nothing."""
        if self._parent is None:
            return _read_if_present(self.member.location, suffix, replaced)
        name = self.member.inner_name.removesuffix(replaced) + suffix
        member = self._parent._members_by_name.get(name)
        return self._parent.open_member(member).from_start().read() if member else b""

    @functools.cached_property
    def _members_by_name(self) -> dict[str, Member]:
        found = {}
        # A damaged archive is reported where its files are gone through.
        with suppress(UnreadableInputError, tarfile.TarError):
            for member in self.members():
                found[member.inner_name] = member
        return found


@contextmanager
def opened(member: Member, **known: Any) -> Iterator[Content]:
    """Open a file, and name it in any fault. A `size` that is known saves a request."""
    filesystem, path = locate(member.location)
    with (
        wrap_read_errors(member.name),
        open_watched(member.location, block_size=_REQUEST_BYTES, **known) as stream,
    ):
        outermost = member._replace(inner_name="", spans=())
        content = Content(outermost, stream, path if is_local(filesystem) else None)
        for depth in range(1, len(member.spans) + 1):
            content = content.open_member(member._replace(spans=member.spans[:depth]))
        yield content


def _read_if_present(location: str, suffix: str, replaced: str) -> bytes:
    name, mark, query = (
        location.partition("?") if location.startswith("http") else (location, "", "")
    )
    filesystem, path = locate(like(location, name.removesuffix(replaced) + suffix + mark + query))
    try:
        return filesystem.cat_file(path)
    except (FileNotFoundError, PermissionError):
        return b""
    except Exception as error:  # aiohttp's, which need not be installed
        if getattr(error, "status", None) in _HTTP_ABSENT:
            return b""
        raise


def _tar_entries(stream: IO[bytes], name: str) -> Iterator[tuple[str, Span]]:
    """Go through the files of a tar."""
    stream.seek(0)
    with tarfile.open(fileobj=stream, mode="r:") as tar:
        for entry in tar:
            if entry.isfile():
                yield entry.name, Span(entry.offset_data, entry.size)
        # The library takes a lost or damaged entry for the end, which is a block of zeros.
        stream.seek(tar.offset)
        if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise unreadable(name, "the tar is cut short or damaged")


def _zip_entries(stream: IO[bytes], name: str) -> Iterator[tuple[str, Span]]:
    """Go through the files of a ZIP archive."""
    with zipfile.ZipFile(stream) as archive:
        entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    if any(posixpath.basename(entry.filename) in _ZARR_FILES for entry in entries):
        raise RadcopError(f"{name} holds a Zarr store; unpack it first")
    for entry in entries:
        is_deflated = entry.compress_type == zipfile.ZIP_DEFLATED
        if entry.flag_bits & _ENCRYPTED or (entry.compress_type and not is_deflated):
            raise RadcopError(f"{name} is encrypted or not packed by deflate; unpack it first")
        stream.seek(entry.header_offset)
        skipped = _ZIP_HEADER.size + sum(_ZIP_HEADER.unpack(stream.read(_ZIP_HEADER.size)))
        trailer = struct.pack("<II", entry.CRC, entry.file_size % 2**32) if is_deflated else b""
        yield entry.filename, Span(entry.header_offset + skipped, entry.compress_size, trailer)


def _inflated(stream: IO[bytes], span: Span) -> IO[bytes]:
    """Undo deflate. Framed as gzip, the bytes are also checked against their checksum."""
    return decompressed(_framed(_GZIP_HEADER, stream, span.size, span.trailer))


class _View(io.RawIOBase):
    """A stream with a position of its own, over a function that reads at any offset."""

    def __init__(self, read_at: Callable[[int, int], bytes], size: int) -> None:
        self._read_at, self._size, self._position = read_at, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        left = max(self._size - self._position, 0)
        size = left if size is None or size < 0 else min(size, left)
        found = self._read_at(self._position, size) if size else b""
        self._position += len(found)
        return found

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        found = self.read(len(target))
        target[: len(found)] = found
        return len(found)


def _window(stream: IO[bytes], start: int, size: int) -> IO[bytes]:
    """Show a range of a stream as a whole one. Closing it leaves `stream` open."""

    def read_at(offset: int, count: int) -> bytes:
        stream.seek(start + offset)
        return stream.read(count)

    return cast(IO[bytes], _View(read_at, size))


def _framed(before: bytes, stream: IO[bytes], size: int, after: bytes) -> IO[bytes]:
    """Show a stream of this size with bytes before and after it."""
    segments = (io.BytesIO(before), len(before)), (stream, size), (io.BytesIO(after), len(after))

    def read_at(offset: int, count: int) -> bytes:
        found = b""
        for segment, length in segments:
            if offset < length:
                segment.seek(offset)
                found += segment.read(count - len(found))
            offset = max(offset - length, 0)
        return found

    return cast(IO[bytes], _View(read_at, len(before) + size + len(after)))


class _BoundedBuffer(io.BytesIO):
    """A buffer that refuses to grow beyond a size."""

    def __init__(self, max_bytes: int, name: str) -> None:
        super().__init__()
        self._max_bytes, self._name = max_bytes, name

    def write(self, content: Any) -> int:
        check_bytes(self.tell() + len(content), self._max_bytes, self._name)
        return super().write(content)


class Unpacked:
    """A stream that could only be read from its start, in pages that can be read in any order.

    The pages are compressed one by one, so the temporary file is about as large as the source.
    """

    def __init__(self, stream: IO[bytes], max_bytes: int, name: str) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115, lives as long as this object
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._offsets = [0]
        self._last = -1, b""
        self._size = 0
        while page := stream.read(_PAGE_BYTES):
            self._size += len(page)
            check_bytes(self._size, max_bytes, name)
            self._offsets.append(self._offsets[-1] + self._file.write(_CODEC.encode(page)))

    def open(self) -> IO[bytes]:
        """Return a new stream of the content."""
        return cast(IO[bytes], _View(self._read_at, self._size))

    def _read_at(self, offset: int, count: int) -> bytes:
        first, skipped = divmod(offset, _PAGE_BYTES)
        pages = range(first, (offset + count - 1) // _PAGE_BYTES + 1)
        return b"".join(map(self._page, pages))[skipped : skipped + count]

    def _page(self, index: int) -> bytes:
        with self._lock:
            if self._last[0] != index:
                start, end = self._offsets[index : index + 2]
                self._file.seek(start)
                self._last = index, bytes(_CODEC.decode(self._file.read(end - start)))
            return self._last[1]


class _Copy:
    """A temporary file that is removed with this object."""

    def __init__(self, stream: IO[bytes]) -> None:
        folder = tempfile.mkdtemp()
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = str(Path(folder, "content"))
        with Path(self.path).open("wb") as copy:
            shutil.copyfileobj(stream, copy, _MAX_BYTES_IN_MEMORY)


def _cached(key: tuple[Member, str], make: Callable[[], T]) -> T:
    """Return the cached result of `make` for this key. Threads wait for the one that makes it."""
    with _SLOTS_LOCK:
        lock, made = _slot(key[0]._replace(inner_name=""), key[1])
    with lock:
        if not made:
            made.append(make())
        return made[0]


@functools.lru_cache(maxsize=_KEPT_COPIES)
def _slot(member: Member, kind: str) -> tuple[threading.Lock, list[Any]]:
    return threading.Lock(), []
