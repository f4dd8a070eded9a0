"""Seekable views of bytes: a part of a stream, and the content of a compressed one."""

import io
import tempfile
import threading
import weakref
from collections.abc import Callable
from typing import IO, Any, cast

from numcodecs import Zstd

from radcop_dask.io.radar.limits import check_bytes

_PAGE_BYTES = 2**20
_CODEC = Zstd(level=1)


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


def window(stream: IO[bytes], start: int, size: int) -> IO[bytes]:
    """Show a part of a stream as a whole one. Closing it leaves `stream` open."""

    def read_at(offset: int, count: int) -> bytes:
        stream.seek(start + offset)
        return stream.read(count)

    return cast(IO[bytes], _View(read_at, size))


def framed(before: bytes, stream: IO[bytes], size: int, after: bytes) -> IO[bytes]:
    """Show a stream of this size with bytes before and after it."""
    pieces = (io.BytesIO(before), len(before)), (stream, size), (io.BytesIO(after), len(after))

    def read_at(offset: int, count: int) -> bytes:
        found = b""
        for piece, length in pieces:
            if offset < length:
                piece.seek(offset)
                found += piece.read(count - len(found))
            offset = max(offset - length, 0)
        return found

    return cast(IO[bytes], _View(read_at, len(before) + size + len(after)))


class Bounded(io.BytesIO):
    """A buffer that refuses to grow beyond a size."""

    def __init__(self, most_bytes: int, name: str) -> None:
        super().__init__()
        self._most_bytes, self._name = most_bytes, name

    def write(self, content: Any) -> int:
        check_bytes(self.tell() + len(content), self._most_bytes, self._name)
        return super().write(content)


class Unpacked:
    """A stream that could only be read from its start, in pages that can be read in any order.

    The pages are compressed one by one, so the temporary file is about as large as the source.
    """

    def __init__(self, stream: IO[bytes], most_bytes: int, name: str) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115, lives as long as this object
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._offsets = [0]
        self._last = -1, b""
        self._size = 0
        while page := stream.read(_PAGE_BYTES):
            self._size += len(page)
            check_bytes(self._size, most_bytes, name)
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
