"""Where the files of a tar or a ZIP archive lie, so that each can be read without its index."""

import posixpath
import struct
import tarfile
import zipfile
from collections.abc import Iterator
from typing import IO, NamedTuple

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import decompressed, unreadable
from radcop_dask.io.radar.streams import framed

_GZIP_HEADER = b"\x1f\x8b\x08" + bytes(7)
_ZIP_HEADER = struct.Struct("<26xHH")
_ENCRYPTED = 0x1
_ZARR_FILES = {"zarr.json", ".zarray"}


class Span(NamedTuple):
    """A file's bytes in an archive. Deflated ones have a `trailer`: their checksum and length."""

    offset: int
    size: int
    trailer: bytes = b""


def tar_entries(stream: IO[bytes], name: str) -> Iterator[tuple[str, Span]]:
    """Go through the files of a tar."""
    with tarfile.open(fileobj=stream, mode="r:") as tar:
        for entry in tar:
            if entry.isfile():
                yield entry.name, Span(entry.offset_data, entry.size)
        # The library takes a lost or damaged entry for the end, which is a block of zeros.
        stream.seek(tar.offset)
        if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise unreadable(name, "the tar is cut short or damaged")


def zip_entries(stream: IO[bytes], name: str) -> Iterator[tuple[str, Span]]:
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


def inflated(stream: IO[bytes], span: Span) -> IO[bytes]:
    """Undo deflate. Framed as gzip, the bytes are also held against their checksum."""
    return decompressed(framed(_GZIP_HEADER, stream, span.size, span.trailer))
