"""Writing the lazy variables of a dataset into a draft, batch by batch."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
import xarray as xr
import zarr

from radcop_dask.engine.batches import run_batches
from radcop_dask.engine.graphs import cut_out
from radcop_dask.engine.tiling import Region
from radcop_dask.engine.writer import (
    Guard,
    chunk_lengths,
    most_tiles,
    store_region,
    with_regular_chunks,
    write_units,
)
from radcop_dask.io.writing.draft import ChangedJobError, Draft

STAGE = "Writing"


class WritingPlan(NamedTuple):
    """A chunk's lengths, and counts of the chunks of one variable, of tasks and of batches."""

    chunks: dict[str, int]
    tiles: int
    tasks: int
    batches: int


class Remarks(Protocol):
    """What turns up while a cube is computed, and belongs in its attributes."""

    def of(self, part: Region) -> Any:
        """Return a lazy list, of things that JSON can hold, to compute along with a region."""

    def noted(self, remarks: list[Any]) -> dict[str, Any]:
        """Take in computed remarks, and return the attributes for all so far."""


def fill_draft(
    draft: Draft, dataset: xr.Dataset, chunks: Mapping[str, int], remarks: Remarks | None = None
) -> None:
    """Write what is missing. A resumed store keeps its first `chunks`."""
    chunks = draft.decide("chunks", dict(chunks))
    group = draft.lay_out(dataset, chunks)
    arrays = lazy_arrays(group, dataset)
    _compare_sample(draft, dataset, arrays)
    units = write_units(dataset, chunks, draft.decide("tiles", most_tiles(dataset)))

    def build(batch: range) -> list[Any]:
        parts = units.parts(batch)
        stored = [each for part in parts for each in store_part(dataset, part, arrays, draft.guard)]
        return stored + ([] if remarks is None else [remarks.of(part) for part in parts])

    batches = units.batches(draft.missing(STAGE, len(units.regions)) if arrays else ())
    for batch, results in run_batches(STAGE, batches, build):
        parts = units.parts(batch)
        counts, found = results[: len(parts) * len(arrays)], results[len(parts) * len(arrays) :]
        sample = _wettest_chunk(dataset, arrays, parts[0], counts)
        draft.record(STAGE, batch, sample=sample, remarks=[r for each in found for r in each])
    if remarks is not None:
        draft.attributes |= remarks.noted([r for n in draft.records(STAGE) for r in n["remarks"]])


def plan_writing(dataset: xr.Dataset, chunks: Mapping[str, int] | None = None) -> WritingPlan:
    """Tell what `fill_draft` would do for a new store. The tasks are those of one batch, scaled."""
    dataset = with_regular_chunks(dataset)
    chunks = dict(chunks or chunk_lengths(dataset))
    units = write_units(dataset, chunks, most_tiles(dataset))
    batches = units.batches(range(len(units.regions)))
    first = [dataset.isel(part) for part in units.parts(batches[0])]
    lazy = [data.data for part in first for data in part.variables.values() if data.chunks]
    tasks = len(cut_out(lazy)[0].dask)
    tiles = math.prod(math.ceil(dataset.sizes[dim] / length) for dim, length in chunks.items())
    return WritingPlan(chunks, tiles, tasks * len(units.regions) // len(batches[0]), len(batches))


def lazy_arrays(group: zarr.Group, dataset: xr.Dataset) -> dict[str, zarr.Array[Any]]:
    """Return the group's arrays for the dataset's lazy variables."""
    names = [str(name) for name, data in dataset.variables.items() if data.chunks is not None]
    return {name: cast(zarr.Array[Any], group[name]) for name in names}


def store_part(
    dataset: xr.Dataset,
    part: Region,
    arrays: Mapping[str, zarr.Array[Any]],
    guard: Guard,
    shift: int = 0,
) -> list[Any]:
    """Return the lazy writes of a region, `shift` steps later in the store than in the dataset."""
    stored = []
    for name, array in arrays.items():
        variable = dataset.variables[name]
        corner = _corner(variable, part)
        corner = tuple(
            at + shift * (d == "time") for d, at in zip(variable.dims, corner, strict=True)
        )
        values = variable.isel(part, missing_dims="ignore").data
        stored.append(store_region(values, array, corner, guard))
    return stored


def _corner(variable: xr.Variable, part: Region) -> tuple[int, ...]:
    return tuple(part.get(str(dim), slice(0, None)).start for dim in variable.dims)


def _wettest_chunk(
    dataset: xr.Dataset, arrays: Mapping[str, zarr.Array[Any]], part: Region, counts: Sequence[Any]
) -> tuple[int, str, list[int]]:
    """Return the count of values above 0, the variable and the position of the fullest chunk."""
    name, count = max(zip(arrays, counts, strict=False), key=lambda pair: pair[1].max())
    first = np.floor_divide(_corner(dataset.variables[name], part), arrays[name].chunks)
    return int(count.max()), name, (first + np.unravel_index(count.argmax(), count.shape)).tolist()


def _compare_sample(
    draft: Draft, dataset: xr.Dataset, arrays: Mapping[str, zarr.Array[Any]]
) -> None:
    """Compute one written chunk again, since no fingerprint shows arithmetic on a lazy cube."""
    if not (samples := [note["sample"] for note in draft.records(STAGE)]):
        return
    _, name, position = max(samples)
    chunk = zip(position, arrays[name].chunks, strict=True)
    box = tuple(slice(index * length, (index + 1) * length) for index, length in chunk)
    stored, values = np.asarray(arrays[name][box]), dataset.variables[name][box].values
    # Another processor may round a last digit the other way.
    if not np.allclose(stored, values, rtol=1e-5, atol=1.5e-3, equal_nan=True):
        raise ChangedJobError(f"the values of {name} are not those that it holds")
