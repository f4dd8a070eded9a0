"""Putting the radar aside during its survey, so that no patch of the maps reads it again.

With a draft, slabs are files within the store, and a job that is resumed finds them there.
Without one, they stay in the workers' memory.
"""

import io
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from radcop_dask.engine.batches import Held
from radcop_dask.engine.budget import workers
from radcop_dask.engine.tiling import Region, regions, tile_shape
from radcop_dask.io.access import locate, put
from radcop_dask.io.writing.draft import Draft
from radcop_dask.prepare.slabs import (
    Box,
    Packed,
    PatchRecord,
    Shelf,
    pack_slab,
    read_pieces,
    slab_name,
)
from radcop_dask.stats.arrays import Integers, Numbers
from radcop_dask.stats.runs import Runs

_STAGE = "survey"
# A patch is one task's work and one chunk of the model.
_FEWEST_PATCH_CELLS, _MOST_PATCH_CELLS = 2**10, 2**14
# The last patch keeps all other threads waiting, so a long job has more of them.
_PATCHES_PER_THREAD, _SHORT_PATCH_VALUES = (2, 16), 2**25


def patch_shape(radar: xr.DataArray) -> tuple[int, int]:
    """Return a patch whose record fits half a task's memory even if every value is wet."""
    steps, rows, columns = radar.shape
    most, fewest = (rows * columns // (n * workers().threads) for n in _PATCHES_PER_THREAD)
    shared_out = min(max(_SHORT_PATCH_VALUES // steps, fewest), most)
    fitting = workers().task_bytes // 2 // (4 * steps)
    cells = min(max(shared_out, _FEWEST_PATCH_CELLS), _MOST_PATCH_CELLS, fitting)
    return tile_shape((rows, columns), cells)


def slab_values() -> int:
    """Return the most values in a slab. Packing may hold three copies of them."""
    return workers().task_bytes // 4 // 4


class Staging:
    """The slabs of one cube, as they come in."""

    def __init__(self, radar: xr.DataArray, draft: Draft | None) -> None:
        self._sizes, self._draft = dict(radar.sizes), draft
        patch = patch_shape(radar)
        rows, columns = draft.decide("patch", patch) if draft else patch
        self.patch = rows, columns
        self._slabs: list[Box] = []
        self._offsets: list[Integers] = []
        self._held: dict[str, Any] = {}

    @property
    def shelf(self) -> Shelf | Delayed:
        """What a task needs to read the files."""
        return self._draft.scratch if self._draft else dask.delayed(dict)(self._held)

    def patches(self) -> list[Region]:
        """Cover the grid."""
        return regions(self._sizes, dict(zip("yx", self.patch, strict=True)))  # type: ignore[arg-type]

    def record_of(self, patch: Region) -> PatchRecord:
        """Tell where a patch's series are, once the survey is through."""
        box = [[0, self._sizes["time"]], *([patch[dim].start, patch[dim].stop] for dim in "yx")]
        return PatchRecord.find(np.array(box), self.patch, np.array(self._slabs), self._offsets)

    def earlier(self) -> Iterator[list[Numbers]]:
        """Take up the slabs of an earlier run, and yield the arrays kept with each batch."""
        done = 0
        for note in self._draft.records(_STAGE) if self._draft else ():
            if note["units"] != [done]:  # Beyond a record that was lost.
                continue
            done = max(box[0][1] for box, _ in note["slabs"])
            self._take(note["slabs"])
            (content,) = read_pieces(self.shelf, [note["file"]], np.array([[0, note["size"]]]))
            with np.load(io.BytesIO(content)) as arrays:
                yield [arrays[name] for name in arrays.files]

    def stage(
        self, blocks: Numbers, chunks: Sequence[Sequence[int]], first: int
    ) -> list[Delayed | Held]:
        """Return what stages a batch's lazy `Runs` from step `first` on: for `keep`, in pairs."""
        times, rows, columns = (np.cumsum([0, *lengths]) for lengths in chunks)
        together = max(1, slab_values() // int(np.prod([max(lengths) for lengths in chunks])))
        borders = [*range(0, len(blocks), together), len(blocks)]
        slabs: list[Delayed | Held] = []
        for (start, end), (y, x) in itertools.product(
            itertools.pairwise(borders), np.ndindex(blocks.shape[1:])
        ):
            box = np.array([first + times[[start, end]], rows[y : y + 2], columns[x : x + 2]])
            place = (self._draft.scratch, self._draft.guard) if self._draft else None
            periods = blocks[start:end, y, x].tolist()
            note, content = dask.delayed(_stage_slab, nout=2)(periods, box, self.patch, place)
            slabs += [note, Held(content)]
        return slabs

    def keep(self, first: int, staged: Sequence[Any], arrays: Sequence[Numbers]) -> None:
        """Note what a batch has staged, and the arrays that a resumed job needs of it."""
        slabs, contents = staged[::2], staged[1::2]
        self._take(slabs)
        if self._draft:
            np.savez(buffer := io.BytesIO(), *arrays)
            size = self.put(name := f"survey-{first}", Packed.of(iter([buffer.getvalue()])))[-1]
            self._draft.record(_STAGE, [first], slabs=slabs, file=name, size=size)
        else:
            names = (slab_name(np.array(box)) for box, _ in slabs)
            self._held.update(zip(names, contents, strict=True))

    def put(self, name: str, packed: Packed) -> list[int]:
        """Add a file of the client's, and return the offsets of its pieces."""
        if self._draft:
            put(*locate(f"{self._draft.scratch}/{name}"), packed.content)
        else:
            self._held[name] = dask.delayed(packed.content).persist()
        return packed.offsets

    def _take(self, slabs: Sequence[Any]) -> None:
        self._slabs += [np.array(box) for box, _ in slabs]
        self._offsets += [np.array(offsets) for _, offsets in slabs]


def _stage_slab(
    periods: list[Runs],
    box: Box,
    patch: tuple[int, int],
    place: tuple[str, Callable[[], None]] | None,
) -> tuple[tuple[Any, list[int]], bytes | None]:
    """Return a slab's box and offsets, and its content unless there is a place to write it to."""
    content, offsets = pack_slab(periods, box, patch)
    if place is None:
        return (box.tolist(), offsets), content
    folder, guard = place
    guard()
    put(*locate(f"{folder}/{slab_name(box)}"), content)
    return (box.tolist(), offsets), None
