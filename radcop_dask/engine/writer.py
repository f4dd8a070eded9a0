"""Filling Zarr arrays from Dask, one task per chunk."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from radcop_dask.engine.batches import MOST_BLOCKS, plan_batches
from radcop_dask.engine.budget import workers
from radcop_dask.engine.chunks import Region, regions, tile_shape

# Raises on a worker that does not see the store which the client sees.
Guard = Callable[[], object]

# Several stages of a method each keep a copy of a tile, and two batches run at a time.
_COPIES_OF_A_TILE, _FEWEST_TILES = 8, 4


class WriteUnits(NamedTuple):
    """The regions whose completion is recorded, and the blocks in one.

    With `fills_memory`, one unit is all that the workers can hold at once.
    """

    regions: list[Region]
    blocks_each: int
    fills_memory: bool

    def batches(self, numbers: Iterable[int]) -> list[range]:
        """Group the units with these numbers into batches."""
        if self.fills_memory:
            return [range(number, number + 1) for number in numbers]
        return plan_batches(numbers, self.blocks_each)

    def regions_of(self, batch: range) -> list[Region]:
        """Return a batch's regions, joined where they differ in time alone."""
        units = [self.regions[number] for number in batch]
        if all(unit.keys() == {"time"} for unit in units):
            return [{"time": slice(units[0]["time"].start, units[-1]["time"].stop)}]
        return units


def write_units(dataset: xr.Dataset, chunks: Mapping[str, int], tiles: int) -> WriteUnits:
    """Cut a store into units.

    A unit is one chunk of time. Where that would be more than so many `tiles` of the map, or too
    many chunks in all, it is cut along the other dimensions too.
    """
    sizes, lengths = {str(d): size for d, size in dataset.sizes.items()}, chunk_lengths(dataset)
    counts = {dim: math.ceil(sizes[dim] / length) for dim, length in chunks.items()}
    steps = {"time": chunks["time"]} if counts.pop("time", None) else {}
    # A Dask block may fill several chunks, so a chunk may be a fraction of a block.
    fraction = {dim: chunks[dim] / max(lengths[dim], chunks[dim]) for dim in counts}
    across = [counts.get(dim, 1) * fraction.get(dim, 1) for dim in "yx"]
    if fills_memory := bool(steps) and {"y", "x"} <= counts.keys() and math.prod(across) > tiles:
        area = tile_shape((counts["y"], counts["x"]), int(tiles / fraction["y"] / fraction["x"]))
        counts |= zip("yx", area, strict=True)
        steps |= {dim: chunks[dim] * counts[dim] for dim in "yx"}
    for dim in sorted(counts, key=lambda dim: (dim == "x", dim == "y")):
        if (blocks := math.prod(counts.values())) > MOST_BLOCKS:
            counts[dim] = max(1, counts[dim] * MOST_BLOCKS // blocks)
            steps[dim] = chunks[dim] * counts[dim]
    blocks = math.prod(math.ceil(count * fraction[dim]) for dim, count in counts.items())
    return WriteUnits(regions(sizes, steps), blocks, fills_memory)


def most_tiles(dataset: xr.Dataset) -> int:
    """Return how many blocks of the same steps the workers can hold at once.

    Blocks side by side need each other's halos and gauges, whereas blocks of other steps do not.
    """
    lengths, budget = chunk_lengths(dataset), workers().threads * workers().task_bytes
    block_bytes = 4 * math.prod(lengths.get(dim, 1) for dim in ("time", "y", "x"))
    return max(budget // (_COPIES_OF_A_TILE * block_bytes), _FEWEST_TILES)


def with_regular_chunks(dataset: xr.Dataset) -> xr.Dataset:
    """Load coordinates and times, and make all other variables but small loaded ones lazy."""
    dataset = dataset.assign_coords(dataset.coords.to_dataset().compute().coords)
    # Times, such as bounds, need xarray's encoding, which the tasks go without.
    times = {key: data.compute() for key, data in dataset.items() if data.dtype.kind in "mM"}
    dataset = dataset.assign(times)
    longest = chunk_lengths(dataset)
    chunked = {
        key: variable.variable.chunk({dim: longest.get(str(dim), "auto") for dim in variable.dims})
        for key, variable in dataset.data_vars.items()
        if variable.chunks is None and variable.ndim > 1 and key not in times
    }
    return dataset.assign(chunked)


def chunk_lengths(dataset: xr.Dataset) -> dict[str, int]:
    """Return the longest Dask chunk along each dimension of the largest variable that has it."""
    longest: dict[str, int] = {}
    for variable in sorted(dataset.variables.values(), key=lambda variable: variable.size):
        longest |= {str(dim): max(sizes) for dim, sizes in variable.chunksizes.items()}
    return longest


def store_region(
    values: da.Array, target: zarr.Array[Any], corner: tuple[int, ...], guard: Guard
) -> da.Array:
    """Write `values` into `target` from `corner` on, lazily. The result counts wet values."""
    cuts = tuple(map(_cut_at_chunks, corner, values.shape, target.chunks))
    target = with_every_chunk(target)
    values = values.rechunk(cuts, method="tasks")
    starts = [np.cumsum([first, *cut]) for first, cut in zip(corner, cuts, strict=True)]
    return da.map_blocks(
        partial(_store_block, target, starts, guard),
        values,
        chunks=(1,) * values.ndim,
        meta=np.empty((0,) * values.ndim, np.int64),
    )


def with_every_chunk(array: zarr.Array[Any]) -> zarr.Array[Any]:
    """Have chunks of fill values written too, so that one without a file is known to be lost."""
    return array.with_config({"write_empty_chunks": True})


def _cut_at_chunks(start: int, length: int, chunk: int) -> tuple[int, ...]:
    borders = range(start - start % chunk + chunk, start + length, chunk)
    return tuple(np.diff([start, *borders, start + length]).tolist())


def _store_block(
    target: zarr.Array[Any],
    starts: list[NDArray[np.int64]],
    guard: Guard,
    block: NDArray[Any],
    block_id: tuple[int, ...] = (),
) -> NDArray[np.int64]:
    guard()
    target[tuple(slice(*at[i : i + 2]) for at, i in zip(starts, block_id, strict=True))] = block
    count = np.count_nonzero(block > 0) if block.dtype.kind == "f" else 0
    return np.full((1,) * block.ndim, count)
