"""The length that a classic NetCDF file must have.

The library reads the lost end of such a file as zeros, which would pass for dry weather.
"""

import io
import math
from typing import IO

from radcop_dask.errors import UnreadableInputError

_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def check_length(stream: IO[bytes], name: str) -> None:
    """Refuse a classic file that ends before its last value. Other files pass."""
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    magic = stream.read(4)
    if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return
    try:
        is_whole = _Header(stream, magic[3]).end_of_values() <= size
    except (EOFError, LookupError, OverflowError):
        is_whole = False
    if not is_whole:
        raise UnreadableInputError(f"{name} is cut short; copy or download it again", name)


class _Header:
    """Walks through dimensions, attributes and variables, which follow one another."""

    def __init__(self, stream: IO[bytes], version: int) -> None:
        self.stream = stream
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def end_of_values(self) -> int:
        records = self._number()
        lengths = [self._dimension() for _ in self._entries()]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._entries()]
        ends = [begin + size for begin, size, is_record in variables if not is_record]
        in_records = [(begin, size) for begin, size, is_record in variables if is_record]
        # A count of all ones marks a file that is still being written.
        if in_records and 0 < records < 256**self.count_bytes - 1:
            sizes = [size for _, size in in_records]
            stride = sum(map(_padded, sizes)) if len(sizes) > 1 else sizes[0]
            ends += [begin + (records - 1) * stride + size for begin, size in in_records]
        return max(ends, default=0)

    def _dimension(self) -> int:
        self._skip(self._number())
        return self._number()

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        self._skip(self._number())
        shape = [lengths[self._number()] for _ in range(self._number())]
        self._skip_attributes()
        size = _TYPE_BYTES[self._number(4)] * math.prod(filter(None, shape))
        self._number()  # The stated size, which overflows for large variables.
        return self._number(self.offset_bytes), size, 0 in shape

    def _skip_attributes(self) -> None:
        for _ in self._entries():
            self._skip(self._number())
            self._skip(_TYPE_BYTES[self._number(4)] * self._number())

    def _entries(self) -> range:
        self._number(4)  # The kind of list.
        return range(self._number())

    def _number(self, size: int | None = None) -> int:
        size = size or self.count_bytes
        if len(found := self.stream.read(size)) < size:
            raise EOFError
        return int.from_bytes(found, "big")

    def _skip(self, size: int) -> None:
        self.stream.seek(_padded(size), io.SEEK_CUR)


def _padded(size: int) -> int:
    return size + -size % 4
