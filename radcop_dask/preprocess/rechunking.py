"""Turning a cube stored map by map into whole time series, through intermediate chunks.

A slab is a box of the cube: a run of steps over one block's cells. It has one compressed piece for
each patch of the grid that it touches, so a patch's record is one range of bytes from each slab.

With a draft, slabs are files within the store, and a job that is resumed finds them there.
Without one, they stay in the workers' memory.
"""

import io
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from numcodecs import Zstd

from radcop_dask.engine.batches import Persisted
from radcop_dask.engine.budget import workers
from radcop_dask.engine.chunks import Region, regions, tile_shape
from radcop_dask.errors import RadcopError
from radcop_dask.io.sources import locate, put
from radcop_dask.io.store.partial import PartialStore
from radcop_dask.numerics.arrays import Floats, Integers, Mask, Numbers
from radcop_dask.preprocess import run_lengths
from radcop_dask.preprocess.run_lengths import Runs

# JOINED: The files that turn a cube stored map by map into whole time series.

# A box is the first and the end of its steps, rows and columns: `(3, 2)`.
Box = Integers
# Files by name, in memory or in the folder at a location.
StagedFiles = Mapping[str, bytes] | str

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


def read_byte_ranges(shelf: StagedFiles, names: Sequence[str], ranges: Integers) -> Iterator[bytes]:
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


def chunk_name(box: Box) -> str:
    """Name a slab's file."""
    return "radar-{}-{}-{}".format(*box[:, 0])


def pack_chunk(periods: Sequence[run_lengths.Runs], box: Box, patch: tuple[int, int]) -> Packed:
    """Cut the encoded blocks of a box into its patches' pieces, in row order."""
    (_, _), (top, bottom), (left, right) = box.tolist()
    width = right - left
    across = [slice(a - left, b - left) for a, b in _cuts(left, right, patch[1])]

    def pieces() -> Iterator[bytes]:
        for first, end in _cuts(top, bottom, patch[0]):
            band = slice(first - top, end - top)
            yield from (
                piece.to_bytes() for piece in run_lengths.join(periods, band, width, across)
            )

    return Packed.of(pieces())


class TileIndex(NamedTuple):
    """Where a patch's pieces are: each one's slab `(piece, 3, 2)` and its range of bytes."""

    patch: Box
    slabs: Integers
    ranges: Integers

    @classmethod
    def find(
        cls, patch: Box, shape: tuple[int, int], slabs: Integers, offsets: Sequence[Integers]
    ) -> "TileIndex":
        """Look one patch of that `shape` up in all slabs."""
        touching = np.flatnonzero(_touch(slabs, patch))
        first, last = slabs[touching, 1:, 0] // shape, (slabs[touching, 1:, 1] - 1) // shape
        row, column = (patch[1:, 0] // shape - first).T
        numbers = row * (last - first + 1)[:, 1] + column
        ranges = [offsets[s][n : n + 2] for s, n in zip(touching.tolist(), numbers, strict=True)]
        return cls(patch, slabs[touching], np.array(ranges))

    def load(self, shelf: StagedFiles) -> "TileSeries":
        """Read the pieces, which stay encoded."""
        boxes = _common(self.slabs, self.patch)
        contents = read_byte_ranges(shelf, [chunk_name(slab) for slab in self.slabs], self.ranges)
        cells = np.diff(boxes[:, 1:]).prod(axis=(1, 2)).tolist()
        return TileSeries(boxes, list(map(run_lengths.Runs.from_bytes, contents, cells)))


class TileSeries(NamedTuple):
    """A patch's pieces and their boxes."""

    boxes: Integers
    pieces: list[run_lengths.Runs]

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
            run_lengths.decode(self.pieces[index], cells, series, rows, box[0, 0])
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


# JOINED: Putting the radar aside during its survey, so that no patch of the maps reads it again.

_STAGE = "survey"
# A patch is one task's work and one chunk of the model.
_FEWEST_PATCH_CELLS, _MOST_PATCH_CELLS = 2**10, 2**14
# The last patch keeps all other threads waiting, so a long job has more of them.
_PATCHES_PER_THREAD, _SHORT_PATCH_VALUES = (2, 16), 2**25


def staged_tile_shape(radar: xr.DataArray) -> tuple[int, int]:
    """Return a patch whose record fits half a task's memory even if every value is wet."""
    steps, rows, columns = radar.shape
    most, fewest = (rows * columns // (n * workers().threads) for n in _PATCHES_PER_THREAD)
    shared_out = min(max(_SHORT_PATCH_VALUES // steps, fewest), most)
    fitting = workers().task_bytes // 2 // (4 * steps)
    cells = min(max(shared_out, _FEWEST_PATCH_CELLS), _MOST_PATCH_CELLS, fitting)
    return tile_shape((rows, columns), cells)


def intermediate_chunk_values() -> int:
    """Return the most values in a slab. Packing may hold three copies of them."""
    return workers().task_bytes // 4 // 4


class Staging:
    """The slabs of one cube, as they come in."""

    def __init__(self, radar: xr.DataArray, partial_store: PartialStore | None) -> None:
        self._sizes, self._partial_store = dict(radar.sizes), partial_store
        patch = staged_tile_shape(radar)
        rows, columns = partial_store.decide("patch", patch) if partial_store else patch
        self.tile_shape = rows, columns
        self._slabs: list[Box] = []
        self._offsets: list[Integers] = []
        self._held: dict[str, Any] = {}

    @property
    def shelf(self) -> StagedFiles | Delayed:
        """What a task needs to read the files."""
        return (
            self._partial_store.scratch if self._partial_store else dask.delayed(dict)(self._held)
        )

    def tiles(self) -> list[Region]:
        """Cover the grid."""
        return regions(self._sizes, dict(zip("yx", self.tile_shape, strict=True)))  # type: ignore[arg-type]

    def record_of(self, patch: Region) -> TileIndex:
        """Tell where a patch's series are, once the survey is through."""
        box = [[0, self._sizes["time"]], *([patch[dim].start, patch[dim].stop] for dim in "yx")]
        return TileIndex.find(np.array(box), self.tile_shape, np.array(self._slabs), self._offsets)

    def earlier(self) -> Iterator[list[Numbers]]:
        """Take up the slabs of an earlier run, and yield the arrays kept with each batch."""
        done = 0
        for note in self._partial_store.records(_STAGE) if self._partial_store else ():
            if note["units"] != [done]:  # Beyond a record that was lost.
                continue
            done = max(box[0][1] for box, _ in note["slabs"])
            self._take(note["slabs"])
            (content,) = read_byte_ranges(self.shelf, [note["file"]], np.array([[0, note["size"]]]))
            with np.load(io.BytesIO(content)) as arrays:
                yield [arrays[name] for name in arrays.files]

    def stage(
        self, blocks: Numbers, chunks: Sequence[Sequence[int]], first: int
    ) -> list[Delayed | Persisted]:
        """Return what stages a batch's lazy `Runs` from step `first` on: for `keep`, in pairs."""
        times, rows, columns = (np.cumsum([0, *lengths]) for lengths in chunks)
        together = max(
            1, intermediate_chunk_values() // int(np.prod([max(lengths) for lengths in chunks]))
        )
        borders = [*range(0, len(blocks), together), len(blocks)]
        slabs: list[Delayed | Persisted] = []
        for (start, end), (y, x) in itertools.product(
            itertools.pairwise(borders), np.ndindex(blocks.shape[1:])
        ):
            box = np.array([first + times[[start, end]], rows[y : y + 2], columns[x : x + 2]])
            place = (
                (self._partial_store.scratch, self._partial_store.guard)
                if self._partial_store
                else None
            )
            periods = blocks[start:end, y, x].tolist()
            note, content = dask.delayed(_stage_chunk, nout=2)(periods, box, self.tile_shape, place)
            slabs += [note, Persisted(content)]
        return slabs

    def keep(self, first: int, staged: Sequence[Any], arrays: Sequence[Numbers]) -> None:
        """Note what a batch has staged, and the arrays that a resumed job needs of it."""
        slabs, contents = staged[::2], staged[1::2]
        self._take(slabs)
        if self._partial_store:
            np.savez(buffer := io.BytesIO(), *arrays)
            size = self.put(name := f"survey-{first}", Packed.of(iter([buffer.getvalue()])))[-1]
            self._partial_store.record(_STAGE, [first], slabs=slabs, file=name, size=size)
        else:
            names = (chunk_name(np.array(box)) for box, _ in slabs)
            self._held.update(zip(names, contents, strict=True))

    def put(self, name: str, packed: Packed) -> list[int]:
        """Add a file of the client's, and return the offsets of its pieces."""
        if self._partial_store:
            put(*locate(f"{self._partial_store.scratch}/{name}"), packed.content)
        else:
            self._held[name] = dask.delayed(packed.content).persist()
        return packed.offsets

    def _take(self, slabs: Sequence[Any]) -> None:
        self._slabs += [np.array(box) for box, _ in slabs]
        self._offsets += [np.array(offsets) for _, offsets in slabs]


def _stage_chunk(
    periods: list[Runs],
    box: Box,
    patch: tuple[int, int],
    place: tuple[str, Callable[[], None]] | None,
) -> tuple[tuple[Any, list[int]], bytes | None]:
    """Return a slab's box and offsets, and its content unless there is a place to write it to."""
    content, offsets = pack_chunk(periods, box, patch)
    if place is None:
        return (box.tolist(), offsets), content
    folder, guard = place
    guard()
    put(*locate(f"{folder}/{chunk_name(box)}"), content)
    return (box.tolist(), offsets), None
