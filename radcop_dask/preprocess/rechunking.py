"""Turning a cube stored map by map into whole time series, through intermediate chunks.

The first pass stages the radar as it reads it, so that the theta maps need not read it again. The
maps are fitted by tiles: a tile is one task's work and one chunk of the model. An intermediate
chunk is a run of steps over one block's cells. It has one compressed segment for each tile that it
overlaps, so a tile's series are one range of bytes from each such chunk.

With a partial store, the chunks are files within it, and a job that is resumed finds them there.
Without one, they stay in the workers' memory.
"""

import io
import itertools
import math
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
from radcop_dask.io.remote import below
from radcop_dask.io.sources import locate, put
from radcop_dask.io.store.partial import PartialStore
from radcop_dask.numerics.arrays import Floats, Integers, Mask, Numbers
from radcop_dask.preprocess import run_lengths
from radcop_dask.preprocess.run_lengths import Runs

# A box is the first and the end of its steps, rows and columns: `(3, 2)`.
Box = Integers
# Files by name, in memory or in the folder at a location.
StagedFiles = Mapping[str, bytes] | str

_CODEC = Zstd(level=1, checksum=True)

# The first pass's name in the journal and in staged files. It is stored, so it never changes.
_STAGE = "survey"
_FEWEST_TILE_CELLS, _MOST_TILE_CELLS = 2**10, 2**14
# The last tile keeps all other threads waiting, so a long job has more of them.
_TILES_PER_THREAD, _SHORT_TILE_VALUES = (2, 16), 2**25


class Packed(NamedTuple):
    """A file's content: segments that are compressed one by one, and where each begins."""

    content: bytes
    offsets: list[int]

    @classmethod
    def of(cls, segments: Iterator[bytes]) -> "Packed":
        """Compress some segments."""
        compressed = [bytes(_CODEC.encode(segment)) for segment in segments]
        return cls(b"".join(compressed), [0, *itertools.accumulate(map(len, compressed))])


class TileSeries(NamedTuple):
    """A tile's encoded segments, and their boxes."""

    boxes: Integers
    segments: list[Runs]

    def decode(self, subtile: Box) -> Floats:
        """Return all steps of some cells as `(cell, time)`, with cells in row order."""
        series = np.zeros((np.diff(subtile[1:]).prod(), subtile[0, 1]), np.float32)
        numbers: dict[bytes, tuple[Integers, Integers]] = {}
        for index in np.flatnonzero(_overlap(self.boxes, subtile)):
            box = self.boxes[index]
            if (area := box[1:].tobytes()) not in numbers:
                common = _intersection(box, subtile)
                numbers[area] = _cell_numbers(common, box), _cell_numbers(common, subtile)
            cells, rows = numbers[area]
            run_lengths.decode(self.segments[index], cells, series, rows, box[0, 0])
        return series


class TileIndex(NamedTuple):
    """Where a tile's segments are: each one's intermediate chunk, and its range of bytes."""

    box: Box
    chunks: Integers  # (segment, 3, 2)
    ranges: Integers  # (segment, 2)

    @classmethod
    def find(
        cls, box: Box, shape: tuple[int, int], chunks: Integers, offsets: Sequence[Integers]
    ) -> "TileIndex":
        """Look one tile up in all intermediate chunks. `shape` is that of a whole tile."""
        touching = np.flatnonzero(_overlap(chunks, box))
        first, last = chunks[touching, 1:, 0] // shape, (chunks[touching, 1:, 1] - 1) // shape
        row, column = (box[1:, 0] // shape - first).T
        numbers = row * (last - first + 1)[:, 1] + column
        ranges = [offsets[c][n : n + 2] for c, n in zip(touching.tolist(), numbers, strict=True)]
        return cls(box, chunks[touching], np.array(ranges))

    def load(self, files: StagedFiles) -> TileSeries:
        """Read the segments, which stay run-length encoded."""
        boxes = _intersection(self.chunks, self.box)
        contents = read_byte_ranges(files, [chunk_name(box) for box in self.chunks], self.ranges)
        cells = np.diff(boxes[:, 1:]).prod(axis=(1, 2)).tolist()
        return TileSeries(boxes, list(map(Runs.from_bytes, contents, cells)))


class Staging:
    """Collects the intermediate chunks of one cube, and tells where each tile's series are."""

    def __init__(self, radar: xr.DataArray, partial_store: PartialStore | None) -> None:
        self._sizes, self._partial_store = dict(radar.sizes), partial_store
        tile = _staged_tile_shape(radar)
        # A resumed job keeps the tiles that it began with, which are stored under this key.
        rows, columns = partial_store.decide("patch", tile) if partial_store else tile
        self.tile_shape = rows, columns
        self._boxes: list[Box] = []
        self._offsets: list[Integers] = []
        self._in_memory: dict[str, Any] = {}

    @property
    def files(self) -> StagedFiles | Delayed:
        """What a task needs to read the staged files."""
        store = self._partial_store
        return store.scratch if store else dask.delayed(dict)(self._in_memory)

    def tiles(self) -> list[Region]:
        """Return the tiles that cover the grid."""
        return regions(self._sizes, dict(zip("yx", self.tile_shape, strict=True)))  # type: ignore[arg-type]

    def index_of(self, tile: Region) -> TileIndex:
        """Tell where a tile's series are, once the first pass is complete."""
        box = [[0, self._sizes["time"]], *([tile[dim].start, tile[dim].stop] for dim in "yx")]
        return TileIndex.find(np.array(box), self.tile_shape, np.array(self._boxes), self._offsets)

    def resume(self) -> Iterator[list[Numbers]]:
        """Take over what an earlier run staged, and yield the arrays saved with each batch."""
        done = 0
        for record in self._partial_store.records(_STAGE) if self._partial_store else ():
            if record["units"] != [done]:  # It follows a record that was lost.
                continue
            done = max(box[0][1] for box, _ in record["slabs"])
            self._register(record["slabs"])
            whole_file = np.array([[0, record["size"]]])
            (content,) = read_byte_ranges(self.files, [record["file"]], whole_file)
            with np.load(io.BytesIO(content)) as arrays:
                yield [arrays[name] for name in arrays.files]

    def stage(
        self, blocks: Numbers, chunks: Sequence[Sequence[int]], first: int
    ) -> list[Delayed | Persisted]:
        """Return the tasks that stage a batch's lazy `Runs`, which begin at step `first`.

        Each intermediate chunk has two: its box and offsets, and its content. Their results go to
        `record_batch`.
        """
        times, rows, columns = (np.cumsum([0, *lengths]) for lengths in chunks)
        block_values = int(np.prod([max(lengths) for lengths in chunks]))
        # A short job gets shorter chunks, or one thread would pack them while all others wait.
        share = math.ceil(blocks.size / workers().threads)
        together = max(1, min(intermediate_chunk_values() // block_values, share))
        borders = [*range(0, len(blocks), together), len(blocks)]
        store = self._partial_store
        tasks: list[Delayed | Persisted] = []
        for (start, end), (y, x) in itertools.product(
            itertools.pairwise(borders), np.ndindex(blocks.shape[1:])
        ):
            box = np.array([first + times[[start, end]], rows[y : y + 2], columns[x : x + 2]])
            place = (store.scratch, store.guard) if store else None
            periods = blocks[start:end, y, x].tolist()
            entry, content = dask.delayed(_stage_chunk, nout=2)(
                periods, box, self.tile_shape, place
            )
            tasks += [entry, Persisted(content)]
        return tasks

    def record_batch(self, first: int, staged: Sequence[Any], arrays: Sequence[Numbers]) -> None:
        """Record what a batch has staged, and save the arrays that a resumed job needs of it."""
        entries, contents = staged[::2], staged[1::2]
        self._register(entries)
        if self._partial_store:
            np.savez(buffer := io.BytesIO(), *arrays)
            size = self.put(name := f"{_STAGE}-{first}", Packed.of(iter([buffer.getvalue()])))[-1]
            self._partial_store.record(_STAGE, [first], slabs=entries, file=name, size=size)
        else:
            names = (chunk_name(np.array(box)) for box, _ in entries)
            self._in_memory.update(zip(names, contents, strict=True))

    def put(self, name: str, packed: Packed) -> list[int]:
        """Stage a file from the client, and return the offsets of its segments."""
        if self._partial_store:
            put(*locate(f"{self._partial_store.scratch}/{name}"), packed.content)
        else:
            self._in_memory[name] = dask.delayed(packed.content).persist()
        return packed.offsets

    def _register(self, entries: Sequence[Any]) -> None:
        self._boxes += [np.array(box) for box, _ in entries]
        self._offsets += [np.array(offsets) for _, offsets in entries]


def intermediate_chunk_values() -> int:
    """Return the most values in an intermediate chunk. Packing may hold three copies of them."""
    return workers().task_bytes // 4 // 4


def chunk_name(box: Box) -> str:
    """Name an intermediate chunk's file."""
    return "radar-{}-{}-{}".format(*box[:, 0])


def pack_chunk(periods: Sequence[Runs], box: Box, tile: tuple[int, int]) -> Packed:
    """Cut the encoded blocks of an intermediate chunk into one segment a tile, in row order."""
    (_, _), (top, bottom), (left, right) = box.tolist()
    width = right - left
    across = [slice(a - left, b - left) for a, b in _cuts(left, right, tile[1])]

    def segments() -> Iterator[bytes]:
        for first, end in _cuts(top, bottom, tile[0]):
            band = slice(first - top, end - top)
            yield from (runs.to_bytes() for runs in run_lengths.join(periods, band, width, across))

    return Packed.of(segments())


def read_byte_ranges(files: StagedFiles, names: Sequence[str], ranges: Integers) -> Iterator[bytes]:
    """Read and decompress a segment of each named file, all at once where the file system can."""
    starts, ends = ranges.T.tolist()
    if isinstance(files, str):
        filesystem, folder = locate(files)
        segments = filesystem.cat_ranges([f"{folder}/{name}" for name in names], starts, ends)
    else:
        segments = [
            files[name][start:end] for name, start, end in zip(names, starts, ends, strict=True)
        ]
    for name, segment in zip(names, segments, strict=True):
        if isinstance(segment, Exception) and not isinstance(segment, FileNotFoundError):
            raise segment
        try:
            yield bytes(_CODEC.decode(segment))
        except (RuntimeError, TypeError, ValueError) as error:
            raise RadcopError(
                f"the staged file {files}/{name} is missing or damaged; remove the unfinished "
                "store, and fit again"
            ) from error


def _staged_tile_shape(radar: xr.DataArray) -> tuple[int, int]:
    """Return a tile whose series fit half a task's memory even if every value is wet."""
    steps, rows, columns = radar.shape
    most, fewest = (rows * columns // (n * workers().threads) for n in _TILES_PER_THREAD)
    balanced = min(max(_SHORT_TILE_VALUES // steps, fewest), most)
    fitting = workers().task_bytes // 2 // (4 * steps)
    cells = min(max(balanced, _FEWEST_TILE_CELLS), _MOST_TILE_CELLS, fitting)
    return tile_shape((rows, columns), cells)


def _stage_chunk(
    periods: list[Runs],
    box: Box,
    tile: tuple[int, int],
    place: tuple[str, Callable[[], None]] | None,
) -> tuple[tuple[Any, list[int]], bytes | None]:
    """Return a chunk's box and offsets, and its content unless there is a place to write it to."""
    content, offsets = pack_chunk(periods, box, tile)
    if place is None:
        return (box.tolist(), offsets), content
    folder, guard = place
    guard()
    put(*locate(below(folder, chunk_name(box))), content)
    return (box.tolist(), offsets), None


def _cuts(first: int, end: int, length: int) -> Iterator[tuple[int, int]]:
    return itertools.pairwise([first, *range(first - first % length + length, end, length), end])


def _intersection(boxes: Integers, box: Box) -> Integers:
    return np.clip(boxes, box[:, :1], box[:, 1:])


def _overlap(boxes: Integers, box: Box) -> Mask:
    return np.diff(_intersection(boxes, box)).min(axis=(1, 2)) > 0


def _cell_numbers(inner: Box, outer: Box) -> Integers:
    rows, columns = (np.arange(*inner[axis]) - outer[axis, 0] for axis in (1, 2))
    return (rows[:, None] * (outer[2, 1] - outer[2, 0]) + columns).ravel()
