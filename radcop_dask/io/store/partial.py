"""An unfinished store: its layout, its completion records, and filling it batch by batch."""

import math
import posixpath
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec
from zarr.storage import MemoryStore

from radcop_dask.engine.batches import run_batches, with_culled_graph
from radcop_dask.engine.chunks import Region
from radcop_dask.engine.writer import (
    Guard,
    chunk_lengths,
    most_tiles,
    store_region,
    with_every_chunk,
    with_regular_chunks,
    write_units,
)
from radcop_dask.errors import RadcopError
from radcop_dask.io.remote import below
from radcop_dask.io.sources import locate, put
from radcop_dask.io.store.bounds import BOUNDS, described_in_time
from radcop_dask.io.store.journal import Journal
from radcop_dask.io.store.opening import (
    FORMAT_VERSION,
    JOURNAL_FOLDER,
    open_group,
)

_Choice = TypeVar("_Choice")

# Zstandard's own checksum needs no further codec, which not every reader of Zarr would have.
_COMPRESSOR = ZstdCodec(level=1, checksum=True)
# Units and chunks that stay right when steps are appended.
_TIME_ENCODING = {"units": "seconds since 1970-01-01", "dtype": "int64"}
_STEPS_PER_VECTOR_CHUNK = 2**15

_STAGE = "Writing"
# Where a completion record keeps the entries of an `AttributeCollector`.
_ENTRIES_KEY = "remarks"


class ChangedJobError(RadcopError):
    """What an unfinished store holds does not come from the present inputs and settings."""


class PartialStore:
    """The group at `url`, filled by the job whose entries are in the journal's `folder`."""

    def __init__(self, url: str, journal: Journal, folder: str) -> None:
        self.url, self._journal, self._folder = url, journal, folder
        # Attributes that are known only at the end, and are added when the store is finished.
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

    def decide(self, name: str, choice: _Choice) -> _Choice:
        """Record a JSON-serialisable choice, or return the one that the job's first run made."""
        if (earlier := self._journal.read(f"{self._folder}/{name}")) is not None:
            return earlier
        self._journal.write(f"{self._folder}/{name}", choice)
        return choice

    def record(self, stage: str, units: Iterable[int], **found: Any) -> None:
        """Record these units of a stage as written. A chunk's presence would prove nothing."""
        self._journal.confirm()
        entry = {"units": list(units), **found}
        self._journal.write(f"{self._folder}/done/{stage}/{entry['units'][0]}", entry)

    def records(self, stage: str) -> list[dict[str, Any]]:
        """Return what `record` was given, in the order of the units."""
        entries = self._journal.read_all(f"{self._folder}/done/{stage}")
        return sorted(entries, key=lambda entry: entry["units"])

    def missing(self, stage: str, count: int) -> list[int]:
        """Return those of so many units that are still to do."""
        done = {unit for entry in self.records(stage) for unit in entry["units"]}
        return [unit for unit in range(count) if unit not in done]

    @property
    def scratch(self) -> str:
        """A folder that lives until the store is finished."""
        return below(self._journal.url, f"{self._folder}/staged")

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
                "write_empty_chunks": True,  # So that a chunk without a file is known to be lost.
            }
            encoded = _encoded(described_in_time(template), chunks)
            encoded.to_zarr(MemoryStore(files), compute=False, **options)
            filesystem, path = locate(self.url)
            put(filesystem, f"{path}/zarr.json", files.pop("zarr.json").to_bytes())
            filesystem.pipe({f"{path}/{name}": file.to_bytes() for name, file in files.items()})
            self._journal.write(f"{self._folder}/layout", True)
            return open_group(self.url, "r+")
        group = open_group(self.url, "r+")
        # What is known of each step may change when a damaged input is repaired or removed.
        for name, data in template.data_vars.items():
            if data.dims == ("time",) and data.chunks is None and data.dtype.kind == "f":
                with_every_chunk(cast(zarr.Array[Any], group[str(name)]))[:] = data.values
        return group


class AttributeCollector(Protocol):
    """Collects what is found while a cube is computed, such as bad files, for its attributes."""

    def resume(self, stored: xr.Dataset) -> None:
        """Take over what was collected for a store that is appended to."""

    def entries_in(self, region: Region) -> Any:
        """Return a lazy list of JSON-serialisable entries, to compute along with a region."""

    def add(self, entries: list[Any]) -> dict[str, Any]:
        """Add computed entries, and return the attributes that list all entries so far."""


def fill_partial_store(
    store: PartialStore,
    dataset: xr.Dataset,
    chunks: Mapping[str, int],
    collector: AttributeCollector | None = None,
) -> None:
    """Write what is missing. A resumed store keeps its first `chunks`."""
    chunks = store.decide("chunks", dict(chunks))
    group = store.lay_out(dataset, chunks)
    arrays = lazy_arrays(group, dataset)
    _compare_sample(store, dataset, arrays)
    units = write_units(dataset, chunks, store.decide("tiles", most_tiles(dataset)))

    def build(batch: range) -> list[Any]:
        regions = units.regions_of(batch)
        writes = [w for r in regions for w in store_variables(dataset, r, arrays, store.guard)]
        return writes + ([] if collector is None else [collector.entries_in(r) for r in regions])

    batches = units.batches(store.missing(_STAGE, len(units.regions)) if arrays else ())
    for batch, results in run_batches(_STAGE, batches, build):
        regions = units.regions_of(batch)
        writes = len(regions) * len(arrays)
        sample = _wettest_chunk(dataset, arrays, regions[0], results[:writes])
        entries = [entry for found in results[writes:] for entry in found]
        store.record(_STAGE, batch, sample=sample, **{_ENTRIES_KEY: entries})
    if collector is not None:
        entries = [entry for record in store.records(_STAGE) for entry in record[_ENTRIES_KEY]]
        store.attributes |= collector.add(entries)


class WriteEstimate(NamedTuple):
    """What writing a cube would take.

    Attributes
    ----------
    chunks, tiles
        The lengths of a stored chunk by dimension, and the number of chunks of one variable.
    tasks, batches
        About how many Dask tasks there are, and in how many batches they are submitted.
    """

    chunks: dict[str, int]
    tiles: int
    tasks: int
    batches: int


def plan_writing(dataset: xr.Dataset, chunks: Mapping[str, int] | None = None) -> WriteEstimate:
    """Estimate the work of writing a new store. The tasks are extrapolated from the first batch."""
    dataset = with_regular_chunks(dataset)
    chunks = dict(chunks or chunk_lengths(dataset))
    units = write_units(dataset, chunks, most_tiles(dataset))
    batches = units.batches(range(len(units.regions)))
    first = [dataset.isel(region) for region in units.regions_of(batches[0])]
    lazy = [data.data for region in first for data in region.variables.values() if data.chunks]
    tasks = len(with_culled_graph(lazy)[0].dask)
    tiles = math.prod(math.ceil(dataset.sizes[dim] / length) for dim, length in chunks.items())
    return WriteEstimate(chunks, tiles, tasks * len(units.regions) // len(batches[0]), len(batches))


def lazy_arrays(group: zarr.Group, dataset: xr.Dataset) -> dict[str, zarr.Array[Any]]:
    """Return the group's arrays for the dataset's lazy variables."""
    names = [str(name) for name, data in dataset.variables.items() if data.chunks is not None]
    return {name: cast(zarr.Array[Any], group[name]) for name in names}


def store_variables(
    dataset: xr.Dataset,
    region: Region,
    arrays: Mapping[str, zarr.Array[Any]],
    guard: Guard,
    shift: int = 0,
) -> list[Any]:
    """Return the lazy writes of a region, `shift` steps later in the store than in the dataset."""
    stored = []
    for name, array in arrays.items():
        variable = dataset.variables[name]
        corner = _corner(variable, region)
        corner = tuple(
            at + shift * (d == "time") for d, at in zip(variable.dims, corner, strict=True)
        )
        values = variable.isel(region, missing_dims="ignore").data
        stored.append(store_region(values, array, corner, guard))
    return stored


def remove_arrays(url: str) -> None:
    """Empty a store, but for its attributes and its journal."""
    filesystem, path = locate(url)
    members = filesystem.ls(path, detail=False) if filesystem.exists(path) else ()
    if arrays := [
        m for m in members if posixpath.basename(m.rstrip("/")) not in (JOURNAL_FOLDER, "zarr.json")
    ]:
        filesystem.rm(arrays, recursive=True)


def _encoded(template: xr.Dataset, chunks: Mapping[str, int]) -> xr.Dataset:
    template = template.copy()
    template.attrs = {
        **template.attrs,
        "radcop_format_version": FORMAT_VERSION,
        "radcop_complete": False,
        "radcop_id": uuid.uuid4().hex,
    }
    for name, variable in template.variables.items():
        # Packing and chunks inherited from an input would not describe what is written.
        kept = {k: v for k, v in variable.encoding.items() if k in ("grid_mapping", "bounds")}
        variable.encoding = {**kept, "compressors": [_COMPRESSOR]}
        if variable.chunks is not None:
            variable.encoding["chunks"] = tuple(chunks[str(dim)] for dim in variable.dims)
        elif variable.dims == ("time",) or (name == BOUNDS and variable.dims[0] == "time"):
            variable.encoding["chunks"] = (_STEPS_PER_VECTOR_CHUNK, *variable.shape[1:])
        if variable.dtype.kind == "f":
            variable.encoding["fill_value"] = float("nan")
        elif variable.dtype.kind == "U":
            variable.encoding["dtype"] = object  # Zarr v3 specifies no fixed-width strings.
        elif "time" in variable.dims and variable.dtype.kind == "M":
            variable.encoding |= _TIME_ENCODING
    for dim in template.indexes:  # CF allows an axis no missing values.
        template.variables[dim].encoding["_FillValue"] = None
    return template


def _corner(variable: xr.Variable, region: Region) -> tuple[int, ...]:
    return tuple(region.get(str(dim), slice(0, None)).start for dim in variable.dims)


def _wettest_chunk(
    dataset: xr.Dataset,
    arrays: Mapping[str, zarr.Array[Any]],
    region: Region,
    counts: Sequence[Any],
) -> tuple[int, str, list[int]]:
    """Return the count of values above 0, the variable and the position of the wettest chunk."""
    name, count = max(zip(arrays, counts, strict=False), key=lambda pair: pair[1].max())
    first = np.floor_divide(_corner(dataset.variables[name], region), arrays[name].chunks)
    return int(count.max()), name, (first + np.unravel_index(count.argmax(), count.shape)).tolist()


def _compare_sample(
    store: PartialStore, dataset: xr.Dataset, arrays: Mapping[str, zarr.Array[Any]]
) -> None:
    """Compute one written chunk again, as a fingerprint misses arithmetic on a lazy cube."""
    if not (samples := [entry["sample"] for entry in store.records(_STAGE)]):
        return
    _, name, position = max(samples)
    chunk = zip(position, arrays[name].chunks, strict=True)
    box = tuple(slice(index * length, (index + 1) * length) for index, length in chunk)
    stored, values = np.asarray(arrays[name][box]), dataset.variables[name][box].values
    # Another processor may round a last digit the other way.
    if not np.allclose(stored, values, rtol=1e-5, atol=1.5e-3, equal_nan=True):
        raise ChangedJobError(f"the values of {name} are not those that it holds")
