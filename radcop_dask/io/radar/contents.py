"""The content of a file or of an archive's member, wherever and however it is stored."""

import functools
import io
import posixpath
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import ncompress

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import decompressed, is_local, locate, naming_faults
from radcop_dask.io.radar import limits
from radcop_dask.io.radar.archives import Span, inflated, tar_entries, zip_entries
from radcop_dask.io.radar.streams import Bounded, Unpacked, window

T = TypeVar("T")

_LZW_MAGIC = b"\x1f\x9d"
_ZIP_MAGIC = b"PK\x03\x04"
_HEAD_BYTES = 2048
_REQUEST_BYTES = 2**17
_MOST_BYTES_IN_MEMORY = 2**25
_KEPT_COPIES = 8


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
        return self.location + self.inner_name


class Content:
    """An open file. `head` is its beginning, decompressed like all else that is read from it."""

    def __init__(self, member: Member, stored: IO[bytes], path: str | None = None) -> None:
        self.member, self.name = member, member.name
        self._stored, self._path = stored, path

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
        content = Bounded(limits.MOST_LZW_BYTES, self.name)
        ncompress.decompress(io.BytesIO(self._stored.read()), content)
        return content.getvalue()

    def seekable(self, most_bytes: int | None = None) -> IO[bytes]:
        """Return a stream for jumping about in. Each process decompresses the file only once."""
        if (stream := self.from_start()) is self._stored:
            return window(stream, 0, stream.seek(0, io.SEEK_END))
        limit = most_bytes or limits.MOST_FILE_BYTES
        return _once((self.member, "pages"), lambda: Unpacked(stream, limit, self.name)).open()

    @functools.cached_property
    def handle(self) -> str | bytes | None:
        """What a library opens best: a local path, else a small file's bytes, else None."""
        if (stream := self.from_start()) is self._stored:
            if self._path or stream.seek(0, io.SEEK_END) > _MOST_BYTES_IN_MEMORY:
                return self._path
            stream.seek(0)
        whole = stream.read(_MOST_BYTES_IN_MEMORY + 1)
        return whole if len(whole) <= _MOST_BYTES_IN_MEMORY else None

    def random_access(self) -> IO[bytes]:
        """Do what `seekable` does, from memory where the file is small."""
        return io.BytesIO(self.handle) if isinstance(self.handle, bytes) else self.seekable()

    def local_copy(self) -> str:
        """Return the path of a copy, which each process makes only once."""
        self._copy = _once((self.member, "copy"), lambda: _Copy(self.seekable()))
        return self._copy.path

    @functools.cached_property
    def _archive(self) -> IO[bytes]:
        return self.seekable(limits.MOST_ARCHIVE_BYTES)

    def members(self) -> Iterator[Member]:
        """Go through the files of an archive, but for hidden ones."""
        if len(self.member.spans) >= limits.MOST_NESTED_ARCHIVES:
            raise RadcopError(f"{self.name} is an archive in too many others; unpack them first")
        entries = zip_entries if self.head.startswith(_ZIP_MAGIC) else tar_entries
        for name, span in entries(self._archive, self.name):
            if not posixpath.basename(name).startswith("."):
                yield self.member._replace(
                    inner_name=f"{self.member.inner_name}/{name.removeprefix('./')}",
                    spans=(*self.member.spans, span),
                )

    def open_member(self, member: Member) -> "Content":
        """Open a file that lies directly in this archive."""
        span = member.spans[-1]
        stored = window(self._archive, span.offset, span.size)
        if not span.trailer:
            return Content(member, stored)
        if span.size <= _MOST_BYTES_IN_MEMORY // 8:
            whole = inflated(stored, span).read(_MOST_BYTES_IN_MEMORY + 1)
            if len(whole) <= _MOST_BYTES_IN_MEMORY:
                return Content(member, io.BytesIO(whole))
            stored.seek(0)
        pages = _once(
            (member, "inflated"),
            lambda: Unpacked(inflated(stored, span), limits.MOST_ARCHIVE_BYTES, member.name),
        )
        return Content(member, pages.open())


@contextmanager
def opened(member: Member, **known: Any) -> Iterator[Content]:
    """Open a file, and name it in any fault. A `size` that is known saves a request."""
    filesystem, path = locate(member.location)
    with (
        naming_faults(member.name),
        filesystem.open(path, "rb", block_size=_REQUEST_BYTES, **known) as stream,
    ):
        outermost = member._replace(inner_name="", spans=())
        content = Content(outermost, stream, path if is_local(filesystem) else None)
        for depth in range(1, len(member.spans) + 1):
            content = content.open_member(member._replace(spans=member.spans[:depth]))
        yield content


class _Copy:
    def __init__(self, stream: IO[bytes]) -> None:
        folder = tempfile.mkdtemp()
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = str(Path(folder, "content"))
        with Path(self.path).open("wb") as copy:
            shutil.copyfileobj(stream, copy, _MOST_BYTES_IN_MEMORY)


def _once(key: tuple[Member, str], make: Callable[[], T]) -> T:
    """Return what `make` gave for this key lately. Threads wait for the one that makes it."""
    with _SLOTS_LOCK:
        lock, made = _slot(key[0]._replace(inner_name=""), key[1])
    with lock:
        if not made:
            made.append(make())
        return made[0]


_SLOTS_LOCK = threading.Lock()


@functools.lru_cache(maxsize=_KEPT_COPIES)
def _slot(member: Member, kind: str) -> tuple[threading.Lock, list[Any]]:
    return threading.Lock(), []
