"""The files that turn a cube stored map by map into whole time series.

A slab is a box of the cube: a run of steps over one block's cells. It has one compressed piece for
each patch of the grid that it touches, so a patch's record is one range of bytes from each slab.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numcodecs import Zstd

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import locate
from radcop_dask.stats import runs
from radcop_dask.stats.arrays import Floats, Integers, Mask

# A box is the first and the end of its steps, rows and columns: `(3, 2)`.
Box = Integers
# Files by name, in memory or in the folder at a location.
Shelf = Mapping[str, bytes] | str

_CODEC = Zstd(level=1, checksum=True)


class Packed(NamedTuple):
    """Compressed pieces, end to end."""

    content: bytes
    offsets: list[int]

    @classmethod
    def of(cls, pieces: Iterator[bytes]) -> "Packed":
        """Compress some pieces."""
        compressed = [bytes(_CODEC.encode(piece)) for piece in pieces]
        return cls(b"".join(compressed), [0, *itertools.accumulate(map(len, compressed))])


def read_pieces(shelf: Shelf, names: Sequence[str], ranges: Integers) -> Iterator[bytes]:
    """Read a range of bytes from each named file, all at once where the file system can."""
    starts, ends = ranges.T.tolist()
    if isinstance(shelf, str):
        filesystem, folder = locate(shelf)
        found = filesystem.cat_ranges([f"{folder}/{name}" for name in names], starts, ends)
    else:
        found = [
            shelf[name][start:end] for name, start, end in zip(names, starts, ends, strict=True)
        ]
    for name, piece in zip(names, found, strict=True):
        if isinstance(piece, Exception) and not isinstance(piece, FileNotFoundError):
            raise piece
        try:
            yield bytes(_CODEC.decode(piece))
        except (RuntimeError, TypeError, ValueError) as error:
            raise RadcopError(
                f"the staged file {shelf}/{name} is missing or damaged; remove the unfinished "
                "store, and fit again"
            ) from error


def slab_name(box: Box) -> str:
    """Name a slab's file."""
    return "radar-{}-{}-{}".format(*box[:, 0])


def pack_slab(periods: Sequence[runs.Runs], box: Box, patch: tuple[int, int]) -> Packed:
    """Cut the encoded blocks of a box into its patches' pieces, in row order."""
    (_, _), (top, bottom), (left, right) = box.tolist()
    width = right - left
    across = [slice(a - left, b - left) for a, b in _cuts(left, right, patch[1])]

    def pieces() -> Iterator[bytes]:
        for first, end in _cuts(top, bottom, patch[0]):
            band = slice(first - top, end - top)
            yield from (piece.to_bytes() for piece in runs.join(periods, band, width, across))

    return Packed.of(pieces())


class PatchRecord(NamedTuple):
    """Where a patch's pieces are: each one's slab `(piece, 3, 2)` and its range of bytes."""

    patch: Box
    slabs: Integers
    ranges: Integers

    @classmethod
    def find(
        cls, patch: Box, shape: tuple[int, int], slabs: Integers, offsets: Sequence[Integers]
    ) -> "PatchRecord":
        """Look one patch of that `shape` up in all slabs."""
        touching = np.flatnonzero(_touch(slabs, patch))
        first, last = slabs[touching, 1:, 0] // shape, (slabs[touching, 1:, 1] - 1) // shape
        row, column = (patch[1:, 0] // shape - first).T
        numbers = row * (last - first + 1)[:, 1] + column
        ranges = [offsets[s][n : n + 2] for s, n in zip(touching.tolist(), numbers, strict=True)]
        return cls(patch, slabs[touching], np.array(ranges))

    def load(self, shelf: Shelf) -> "PatchSeries":
        """Read the pieces, which stay encoded."""
        boxes = _common(self.slabs, self.patch)
        contents = read_pieces(shelf, [slab_name(slab) for slab in self.slabs], self.ranges)
        cells = np.diff(boxes[:, 1:]).prod(axis=(1, 2)).tolist()
        return PatchSeries(boxes, list(map(runs.Runs.from_bytes, contents, cells)))


class PatchSeries(NamedTuple):
    """A patch's pieces and their boxes."""

    boxes: Integers
    pieces: list[runs.Runs]

    def tile(self, tile: Box) -> Floats:
        """Return all steps of some cells as `(cell, time)`, with cells in row order."""
        series = np.zeros((np.diff(tile[1:]).prod(), tile[0, 1]), np.float32)
        numbers: dict[bytes, tuple[Integers, Integers]] = {}
        for index in np.flatnonzero(_touch(self.boxes, tile)):
            box = self.boxes[index]
            if (area := box[1:].tobytes()) not in numbers:
                common = _common(box, tile)
                numbers[area] = _cell_numbers(common, box), _cell_numbers(common, tile)
            cells, rows = numbers[area]
            runs.decode(self.pieces[index], cells, series, rows, box[0, 0])
        return series


def _cuts(first: int, end: int, length: int) -> Iterator[tuple[int, int]]:
    return itertools.pairwise([first, *range(first - first % length + length, end, length), end])


def _common(boxes: Integers, box: Box) -> Integers:
    return np.clip(boxes, box[:, :1], box[:, 1:])


def _touch(boxes: Integers, box: Box) -> Mask:
    return np.diff(_common(boxes, box)).min(axis=(1, 2)) > 0


def _cell_numbers(part: Box, whole: Box) -> Integers:
    rows, columns = (np.arange(*part[axis]) - whole[axis, 0] for axis in (1, 2))
    return (rows[:, None] * (whole[2, 1] - whole[2, 0]) + columns).ravel()
