"""A partial store: its layout, its completion records, and filling it batch by batch."""

import math
import posixpath
import uuid
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec
from zarr.storage import MemoryStore

from radcop_dask.engine.batches import cut_out, run_batches
from radcop_dask.engine.chunks import Region
from radcop_dask.engine.writer import (
    Guard,
    chunk_lengths,
    most_tiles,
    store_region,
    with_regular_chunks,
    write_units,
)
from radcop_dask.errors import RadcopError
from radcop_dask.io.sources import locate, put
from radcop_dask.io.store.journal import Journal
from radcop_dask.io.store.opening import (
    FORMAT_VERSION,
    WORK,
    ignore_remarks_on_hierarchy,
    open_group,
)

# JOINED: A store in the making: its layout, its records of completion, and room for staged data.

T = TypeVar("T")

_COMPRESSOR = ZstdCodec(level=1)
# Units and chunks that stay right when steps are appended.
_TIME_ENCODING = {"units": "seconds since 1970-01-01", "dtype": "int64"}
_STEPS_PER_VECTOR_CHUNK = 2**15


class ChangedJobError(RadcopError):
    """What an unfinished store holds does not come from the present inputs and settings."""


class PartialStore:
    """The group at `url`, filled by the job whose notes are in the journal's `folder`."""

    def __init__(self, url: str, journal: Journal, folder: str) -> None:
        self.url, self._journal, self._folder = url, journal, folder
        # What is known only in the end, and joins the layout's attributes then.
        self.attributes: dict[str, Any] = {}

    @cached_property
    def guard(self) -> Callable[[], None]:
        """What a task calls before it writes."""
        return self._journal.guard()

    @property
    def has_records(self) -> bool:
        """Whether any work is done."""
        return bool(self._journal.read_all(f"{self._folder}/done"))

    @property
    def is_laid_out(self) -> bool:
        """Whether the arrays exist."""
        return self._journal.read(f"{self._folder}/layout") is not None

    def decide(self, name: str, choice: T) -> T:
        """Keep a choice that JSON can hold, or return the one that the job's first run made."""
        if (earlier := self._journal.read(f"{self._folder}/{name}")) is not None:
            return earlier
        self._journal.write(f"{self._folder}/{name}", choice)
        return choice

    def record(self, stage: str, units: Iterable[int], **found: Any) -> None:
        """Note that these units of a stage are written. A chunk's presence would prove nothing."""
        self._journal.confirm()
        note = {"units": list(units), **found}
        self._journal.write(f"{self._folder}/done/{stage}/{note['units'][0]}", note)

    def records(self, stage: str) -> list[dict[str, Any]]:
        """Return what `record` was given, in the order of the units."""
        notes = self._journal.read_all(f"{self._folder}/done/{stage}")
        return sorted(notes, key=lambda note: note["units"])

    def missing(self, stage: str, count: int) -> list[int]:
        """Return those of so many units that are still to do."""
        done = {unit for note in self.records(stage) for unit in note["units"]}
        return [unit for unit in range(count) if unit not in done]

    @property
    def scratch(self) -> str:
        """A folder that lives until the store is finished."""
        return f"{self._journal.url}/{self._folder}/staged"

    def lay_out(self, template: xr.Dataset, chunks: Mapping[str, int]) -> zarr.Group:
        """Create the arrays unless they exist, write the loaded ones, and return the group."""
        if not self.is_laid_out:
            remove_arrays(self.url)
            # xarray asks a store many questions for each array, which take long over a network.
            files: dict[str, Any] = {}
            options: dict[str, Any] = {
                "zarr_format": 3,
                "consolidated": False,
                "safe_chunks": False,
            }
            _encoded(template, chunks).to_zarr(MemoryStore(files), compute=False, **options)
            filesystem, path = locate(self.url)
            put(filesystem, f"{path}/zarr.json", files.pop("zarr.json").to_bytes())
            filesystem.pipe({f"{path}/{name}": file.to_bytes() for name, file in files.items()})
            self._journal.write(f"{self._folder}/layout", True)
            return open_group(self.url, "r+")
        group = open_group(self.url, "r+")
        # What is known of each step may change when a damaged input is mended or removed.
        for name, data in template.data_vars.items():
            if data.dims == ("time",) and data.chunks is None and data.dtype.kind == "f":
                cast(zarr.Array[Any], group[str(name)])[:] = data.values
        return group


def remove_arrays(url: str) -> None:
    """Empty a store, but for its attributes and its journal."""
    filesystem, path = locate(url)
    members = filesystem.ls(path, detail=False) if filesystem.exists(path) else ()
    if arrays := [
        m for m in members if posixpath.basename(m.rstrip("/")) not in (WORK, "zarr.json")
    ]:
        filesystem.rm(arrays, recursive=True)


def consolidate(url: str, attrs: Mapping[str, Any]) -> None:
    """Index all arrays' metadata in the root's, where xarray looks first, and add attributes."""
    with warnings.catch_warnings():
        ignore_remarks_on_hierarchy()
        # A group that holds the index writes it back, so no reader ever finds the root without.
        zarr.consolidate_metadata(open_group(url, "r+").store).update_attributes(dict(attrs))


def _encoded(template: xr.Dataset, chunks: Mapping[str, int]) -> xr.Dataset:
    template = template.copy()
    template.attrs = {
        **template.attrs,
        "radcop_format_version": FORMAT_VERSION,
        "radcop_complete": False,
        "radcop_id": uuid.uuid4().hex,
    }
    for variable in template.variables.values():
        # Packing and chunks inherited from an input would not describe what is written.
        kept = {k: v for k, v in variable.encoding.items() if k in ("grid_mapping", "bounds")}
        variable.encoding = {**kept, "compressors": [_COMPRESSOR]}
        if variable.chunks is not None:
            variable.encoding["chunks"] = tuple(chunks[str(dim)] for dim in variable.dims)
        elif variable.dims == ("time",):
            variable.encoding["chunks"] = (_STEPS_PER_VECTOR_CHUNK,)
        if variable.dtype.kind == "f":
            variable.encoding["fill_value"] = float("nan")
        elif variable.dtype.kind == "U":
            variable.encoding["dtype"] = object  # Zarr v3 specifies no fixed-width strings.
        elif "time" in variable.dims and variable.dtype.kind == "M":
            variable.encoding |= _TIME_ENCODING
    return template


# JOINED: Writing the lazy variables of a dataset into a draft, batch by batch.

STAGE = "Writing"


class WritingPlan(NamedTuple):
    """A chunk's lengths, and counts of the chunks of one variable, of tasks and of batches."""

    chunks: dict[str, int]
    tiles: int
    tasks: int
    batches: int


class AttributeCollector(Protocol):
    """What turns up while a cube is computed, and belongs in its attributes."""

    def of(self, part: Region) -> Any:
        """Return a lazy list, of things that JSON can hold, to compute along with a region."""

    def noted(self, remarks: list[Any]) -> dict[str, Any]:
        """Take in computed remarks, and return the attributes for all so far."""


def fill_partial_store(
    draft: PartialStore,
    dataset: xr.Dataset,
    chunks: Mapping[str, int],
    remarks: AttributeCollector | None = None,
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
    """Tell what `fill_partial_store` would do for a new store. The tasks are those of one batch, scaled."""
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
    draft: PartialStore, dataset: xr.Dataset, arrays: Mapping[str, zarr.Array[Any]]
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
