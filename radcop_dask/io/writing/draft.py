"""A store in the making: its layout, its records of completion, and room for staged data."""

import posixpath
import uuid
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, TypeVar, cast

import xarray as xr
import zarr
from zarr.codecs import ZstdCodec
from zarr.storage import MemoryStore

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import locate, put
from radcop_dask.io.stores import FORMAT_VERSION, WORK, ignore_remarks_on_hierarchy, open_group
from radcop_dask.io.writing.journal import Journal

T = TypeVar("T")

_COMPRESSOR = ZstdCodec(level=1)
# Units and chunks that stay right when steps are appended.
_TIME_ENCODING = {"units": "seconds since 1970-01-01", "dtype": "int64"}
_STEPS_PER_VECTOR_CHUNK = 2**15


class ChangedJobError(RadcopError):
    """What an unfinished store holds does not come from the present inputs and settings."""


class Draft:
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
