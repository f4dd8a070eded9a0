"""The lazy cube of a timeline: one task for each block, which knows only its own files.

A task converts its maps to mm per step, and compares those that come twice. Under `skip_bad` it
reads damaged maps as missing, and reports them as faults.
"""

import hashlib
import itertools
import logging
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from radcop_dask.engine.chunks import join_in_time, merged_chunks, regions, with_missing_maps
from radcop_dask.errors import (
    RadcopError,
    UnreachableInputError,
    UnreadableInputError,
    without_secrets,
)
from radcop_dask.io.radar.formats.cf import InMemory
from radcop_dask.io.radar.headers import Selection, Source, time_of
from radcop_dask.io.radar.timeline import BadFiles, Timeline
from radcop_dask.io.remote import options_of
from radcop_dask.io.sources import wrap_read_errors
from radcop_dask.io.store.metadata import DamagedStoreError
from radcop_dask.options import SKIP_BAD

_Depths = NDArray[np.float32]

_log = logging.getLogger(__name__)

# More repeated steps than these are compared only when they are read.
_REPEATS_CHECKED_AT_ONCE = 24
_META = np.empty((0, 0, 0), np.float32)


class _FileMaps(NamedTuple):
    """Maps of one file by their rising numbers, and their places in the block."""

    source: Source
    maps: range | list[int]
    places: range | list[int]
    flips: tuple[bool, bool]


@dataclass(frozen=True, slots=True)
class _Block:
    """`length` steps from the one that ends at `first_end`, in a rectangle of a grid of `shape`.

    `files` fill each step at most once. `repeats` are further copies, which must agree.
    """

    files: list[_FileMaps]
    repeats: list[_FileMaps]
    first_end: int
    step: int
    length: int
    rows: slice
    columns: slice
    shape: tuple[int, ...]
    skip_bad: bool

    def values(self) -> _Depths:
        """Return the block in mm per step."""
        return self.read()[0]

    def logged(self) -> tuple[_Depths, NDArray[np.object_]]:
        """Do what `read` does, and log each fault, since a caller need not ask for them."""
        values, faults = self.read()
        for _, reason in dict.fromkeys(filter(None, faults)):
            _log.warning("Skipped: %s", reason)
        return values, faults

    def read(self) -> tuple[_Depths, NDArray[np.object_]]:
        """Return the block and, per step, None or a skipped fault's location and reason."""
        faults = np.full(self.length, None, object)
        if len(self.files) == 1 and self.files[0].places == range(self.length):
            values = self._depths(self.files[0], faults)
        else:
            sides = (side.stop - side.start for side in (self.rows, self.columns))
            values = np.full((self.length, *sides), np.nan, np.float32)
            for file_maps in self.files:
                values[file_maps.places] = self._depths(file_maps, faults)
        if self.repeats:
            values = values.copy()
            self._compare_repeats(values, faults)
        return values, faults

    def _compare_repeats(self, values: _Depths, faults: NDArray[np.object_]) -> None:
        file_of = {p: r.source.member.name for r in self.files for p in r.places}
        unread = {place for place in file_of if faults[place]}
        for repeat in self.repeats:
            name, failed = repeat.source.member.name, np.full(self.length, None, object)
            for place, copy in zip(repeat.places, self._depths(repeat, failed), strict=True):
                if failed[place]:
                    continue
                if place in unread:  # An intact copy replaces a damaged one.
                    values[place], faults[place], file_of[place] = copy, None, name
                    unread.remove(place)
                elif not np.allclose(values[place], copy, rtol=1e-6, atol=0, equal_nan=True):
                    where = name if name == file_of[place] else f"{file_of[place]} and {name}"
                    time = self._time(place)
                    message = f"{time} comes twice with other values, in {where}; remove one"
                    if not self.skip_bad:
                        raise RadcopError(f"{message}, or set ", SKIP_BAD)
                    values[place] = np.nan
                    faults[place] = without_secrets(name), without_secrets(message)

    def _depths(self, file_maps: _FileMaps, faults: NDArray[np.object_]) -> _Depths:
        rows, columns = (
            slice(size - side.stop, size - side.start) if flip else side
            for side, size, flip in zip(
                (self.rows, self.columns), self.shape, file_maps.flips, strict=True
            )
        )
        wanted = Selection(np.asarray(file_maps.maps), rows, columns)
        try:
            depths = self._convert(file_maps.source, wanted)
        except UnreachableInputError:
            raise
        except UnreadableInputError as error:
            shape = len(wanted.maps), rows.stop - rows.start, columns.stop - columns.start
            depths = np.full(shape, np.nan, np.float32)
            for where, chunk in self._readable_chunks(file_maps, wanted, error, faults):
                depths[where] = chunk
        return depths[:, :: -1 if file_maps.flips[0] else 1, :: -1 if file_maps.flips[1] else 1]

    def _convert(self, source: Source, wanted: Selection) -> _Depths:
        with wrap_read_errors(source.member.name):
            stored = source.read(source.member, wanted)
            sides = (side.stop - side.start for side in wanted[1:])
            if stored.shape != (len(wanted.maps), *sides):
                raise ValueError("its maps are not of the size that its header had")
        return source.conversion.to_depths(stored, self.step)

    def _readable_chunks(
        self,
        file_maps: _FileMaps,
        wanted: Selection,
        error: UnreadableInputError,
        faults: NDArray[np.object_],
    ) -> Iterator[tuple[tuple[NDArray[np.intp], slice, slice], _Depths]]:
        """Read a selection that failed one stored chunk at a time, to locate the damage."""
        source, places = file_maps.source, np.asarray(file_maps.places)
        if source.split is None:
            self._record_fault(error, places, faults)
            return
        with wrap_read_errors(source.member.name):
            chunks = list(source.split(source.member, wanted))
        for location, chunk in chunks:
            among = np.searchsorted(wanted.maps, chunk.maps)
            try:
                depths = self._convert(source, chunk)
            except UnreachableInputError:
                raise
            except DamagedStoreError as fault:  # It names its chunk and steps.
                self._record_fault(fault, places[among], faults)
                continue
            except UnreadableInputError as fault:
                first, last = self._time(places[among].min()), self._time(places[among].max())
                span = (
                    f"step ending {first}" if first == last else f"steps ending {first} to {last}"
                )
                name, place = source.member.name, f"{location}, with the {span},"
                message = (
                    p.replace(name, place, 1) if isinstance(p, str) else p for p in fault.parts
                )
                named = UnreadableInputError(*message, location=location)
                named.__cause__ = fault.__cause__
                self._record_fault(named, places[among], faults)
                continue
            rows, columns = (
                slice(side.start - whole.start, side.stop - whole.start)
                for side, whole in ((chunk.rows, wanted.rows), (chunk.columns, wanted.columns))
            )
            yield (among, rows, columns), depths

    def _record_fault(
        self, error: UnreadableInputError, places: NDArray[np.intp], faults: NDArray[np.object_]
    ) -> None:
        if not self.skip_bad:
            raise error
        for place in places:
            faults[place] = error.location, str(error)

    def _time(self, place: int) -> object:
        return time_of(self.first_end + place * self.step)


def resolve_repeats(timeline: Timeline, bad_files: BadFiles) -> Timeline:
    """Compare the copies of the first steps that come twice, and keep one or, in conflict, none."""
    positions = timeline.positions
    repeated = np.unique(positions[1:][np.diff(positions) == 0])
    kept = np.ones(len(positions), bool)
    whole = [slice(0, size) for size in timeline.grid.stored_shape]
    for position in repeated[: None if _has_objects(timeline) else _REPEATS_CHECKED_AT_ONCE]:
        first, last = np.searchsorted(positions, [position, position + 1])
        block = _block(timeline, position, position + 1, whole[0], whole[1], bad_files.skip_bad)
        if fault := block.read()[1][0]:
            kept[first:last] = False
            for owner in timeline.owners[first:last]:
                bad_files.add(timeline.headers[owner].name, fault[1])
    return timeline.only(kept)


def read_steps(timeline: Timeline, start: int, stop: int, rows: slice, columns: slice) -> _Depths:
    """Read a rectangle of some steps at once. Damaged and conflicting maps are missing."""
    return _block(timeline, start, stop, rows, columns, skip_bad=True).values()


def lazy_cube(timeline: Timeline, skip_bad: bool) -> tuple[da.Array, da.Array | None]:
    """Return the depths and, under `skip_bad`, the faults per step that occur in reading them."""
    if _has_objects(timeline) and len(timeline.positions):
        return _joined(timeline), None
    rows, columns = timeline.grid.stored_shape
    sizes = {"time": len(timeline.axis), "y": rows, "x": columns}
    largest = max(timeline.headers, key=lambda header: len(header.stamps))
    lengths = merged_chunks(sizes, largest.chunks or {"time": 1})
    chunks = da.core.normalize_chunks(tuple(lengths.values()), tuple(sizes.values()))
    blocks = {
        tuple(region[dim].start // lengths[dim] for dim in sizes): _block(
            timeline, region["time"].start, region["time"].stop, region["y"], region["x"], skip_bad
        )
        for region in regions(sizes, lengths)
    }
    token = _token(timeline, lengths, skip_bad)
    name, read, faults_name = (
        f"{kind}-{token}" for kind in ("radar", "read-radar", "radar-faults")
    )
    if not skip_bad:
        tasks = {(name, *index): (block.values,) for index, block in blocks.items()}
        return da.Array(tasks, name, chunks, meta=_META), None

    reads: dict[Any, Any] = {(read, *index): (block.logged,) for index, block in blocks.items()}
    values = {(name, *index): (operator.getitem, (read, *index), 0) for index in blocks}
    faults = {
        (faults_name, index): (_first_faults, [(read, *tile) for tile in tiles])
        for index, tiles in itertools.groupby(blocks, operator.itemgetter(0))
    }
    return (
        da.Array(reads | values, name, chunks, meta=_META),
        da.Array(reads | faults, faults_name, chunks[:1], meta=np.empty(0, object)),
    )


def _block(
    timeline: Timeline, start: int, stop: int, rows: slice, columns: slice, skip_bad: bool
) -> _Block:
    first, last = np.searchsorted(timeline.positions, [start, stop])
    within = timeline.only(slice(first, last))
    is_repeat = np.diff(within.positions, prepend=-1) == 0
    return _Block(
        _maps_by_file(within.only(~is_repeat), start),
        _maps_by_file(within.only(is_repeat), start) if is_repeat.any() else [],
        int(timeline.axis.values[0].astype("datetime64[s]").astype(int))
        + int(start) * timeline.step,
        timeline.step,
        int(stop - start),
        rows,
        columns,
        timeline.grid.stored_shape,
        skip_bad,
    )


def _maps_by_file(timeline: Timeline, start: int) -> list[_FileMaps]:
    """Group the maps by their file."""
    order = np.lexsort((timeline.maps, timeline.owners))
    owners = timeline.owners[order]
    maps, places = timeline.maps[order].tolist(), (timeline.positions[order] - start).tolist()
    edges = [*np.flatnonzero(np.diff(owners, prepend=-1)).tolist(), len(owners)]
    return [
        _FileMaps(
            timeline.headers[owners[first]].source,
            _compact(maps[first:last]),
            _compact(places[first:last]),
            timeline.flips[owners[first]],
        )
        for first, last in itertools.pairwise(edges)
    ]


def _compact(numbers: list[int]) -> range | list[int]:
    run = range(numbers[0], numbers[0] + len(numbers))
    return run if numbers == list(run) else numbers


def _first_faults(tiles: list[tuple[Any, NDArray[np.object_]]]) -> NDArray[np.object_]:
    faults = tiles[0][1].copy()
    for _, more in tiles[1:]:
        faults = np.where(faults.astype(bool), faults, more)
    return faults


def _token(timeline: Timeline, *settings: object) -> str:
    """Name the cube by all that its values depend on. Dask's own way takes long for many files."""
    digest = hashlib.sha1(repr((timeline.step, timeline.grid.stored_shape, settings)).encode())
    for numbers in (timeline.axis.values[:1], timeline.positions, timeline.owners, timeline.maps):
        digest.update(numbers.tobytes())
    for header, flips in zip(timeline.headers, timeline.flips, strict=True):
        source = header.source
        digest.update(repr((*source.member, *source.conversion, flips, header.variable)).encode())
        digest.update(repr(options_of(source.member.location)).encode())  # Such as its endpoint.
    return digest.hexdigest()


def _has_objects(timeline: Timeline) -> bool:
    return any(isinstance(header.source.read, InMemory) for header in timeline.headers)


def _joined(timeline: Timeline) -> da.Array:
    """Build the cube from the Dask arrays of the user's objects, whose chunks are kept."""
    timeline = timeline.only(np.diff(timeline.positions, prepend=-1) > 0)
    used = np.unique(timeline.owners).tolist()
    values = join_in_time([_array_of(timeline, owner) for owner in used])
    counts = np.array([len(timeline.headers[owner].stamps) for owner in used])
    order = (np.cumsum(counts) - counts)[np.searchsorted(used, timeline.owners)] + timeline.maps
    if not np.array_equal(order, range(len(values))):
        values = values[order]
    values = with_missing_maps(values, timeline.positions)
    margins = int(timeline.positions[0]), len(timeline.axis) - 1 - int(timeline.positions[-1])
    if any(margins):
        values = da.pad(values, (margins, (0, 0), (0, 0)), constant_values=np.nan)
    return values


def _array_of(timeline: Timeline, owner: int) -> da.Array:
    """Return all maps of one file or object, in its own order."""
    header = timeline.headers[owner]
    flips = timeline.flips[owner]
    if isinstance(header.source.read, InMemory):
        to_depths = header.source.conversion.to_depths
        values = header.source.read.values.map_blocks(to_depths, timeline.step, meta=_META)
        return values[:, :: -1 if flips[0] else 1, :: -1 if flips[1] else 1]
    maps = np.arange(len(header.stamps))
    alone = timeline._replace(
        headers=[header],
        flips=[flips],
        axis=timeline.axis[:1].repeat(len(maps)),
        positions=maps,
        owners=np.zeros_like(maps),
        maps=maps,
    )
    return lazy_cube(alone, skip_bad=False)[0]
