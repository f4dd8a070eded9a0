"""The values of a field, as a Dask array whose tasks each know only their own files."""

import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.engine.budget import block_values
from radcop_dask.engine.tiling import as_slice
from radcop_dask.io.access import naming_faults
from radcop_dask.io.radar.contents import Member
from radcop_dask.io.radar.formats.cf import Layout
from radcop_dask.io.radar.parts import Selection

Indices = NDArray[np.intp]
Reader = Callable[[Member, Selection], NDArray[Any]]


class Stored(NamedTuple):
    """So many `maps` in a file or store."""

    maps: int
    member: Member
    read: Reader


class Held(NamedTuple):
    """So many `maps` in a user's object."""

    maps: int
    layout: Layout
    values: xr.Variable


class Window(NamedTuple):
    """The rows and columns that are wanted. Those that they step over are read too."""

    rows: range
    columns: range

    @property
    def pixels_read(self) -> int:
        """How many values of each map a reader holds."""
        return math.prod(len(side) * side.step for side in self)


def lazy_maps(
    parts: Sequence[Stored | Held], numbers: Indices, chunks: tuple[int, ...], window: Window
) -> da.Array:
    """Return `(map, y, x)` for maps by their `numbers`, which count through all the parts."""
    rows, columns = window
    height = max(block_values() * len(rows) // (max(chunks) * window.pixels_read), 1)
    if isinstance(parts[0], Held):
        held = [_chunked(cast(Held, part), window, max(chunks), height) for part in parts]
        return da.concatenate(held)[as_slice(numbers)].rechunk((chunks, height, -1), method="tasks")

    firsts = np.cumsum([0, *(part.maps for part in parts)])
    bands = [rows[top : top + height] for top in range(0, len(rows), height)]
    name, tasks = f"field-{uuid.uuid4().hex}", {}
    for index, (start, stop) in enumerate(itertools.pairwise(np.cumsum([0, *chunks]))):
        wanted, places = np.unique(numbers[start:stop], return_inverse=True)
        owners = np.searchsorted(firsts, wanted, "right") - 1
        own = [(cast(Stored, parts[n]), wanted[owners == n] - firsts[n]) for n in np.unique(owners)]
        for number, band in enumerate(bands):
            tasks[name, index, number, 0] = (partial(_read, own, places, Window(band, columns)),)
    sizes = chunks, tuple(map(len, bands)), (len(columns),)
    return da.Array(tasks, name, sizes, meta=np.empty((0, 0, 0), np.float32))


def _read(files: list[tuple[Stored, Indices]], places: Indices, window: Window) -> NDArray[Any]:
    box, pieces = [slice(side[0], side[-1] + 1) for side in window], []
    for part, maps in files:
        with naming_faults(part.member.name):
            values = part.read(part.member, Selection(maps, *box))
        pieces.append(values[:, :: window.rows.step, :: window.columns.step])
    return np.concatenate(pieces)[places]


def _chunked(part: Held, window: Window, maps: int, height: int) -> da.Array:
    along, y, x = part.layout.dims
    wanted = {along: slice(None)}
    wanted |= {dim: slice(s.start, s.stop, s.step) for dim, s in zip((y, x), window, strict=True)}
    values = part.values.isel({dim: wanted.get(dim, 0) for dim in part.values.dims})
    if values.chunks is None:
        values = values.chunk({d: {along: maps, y: height}.get(d, -1) for d in values.dims})
    return part.layout.as_cube(values)
