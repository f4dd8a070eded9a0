"""Our Zarr stores: their attributes, how they are opened, and which may be replaced."""

import json
import warnings
from collections.abc import Collection, Iterable, Mapping
from importlib.metadata import version
from pathlib import PurePath
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.base import tokenize
from xarray.backends import ZarrBackendEntrypoint

from radcop_dask.errors import RadcopError
from radcop_dask.io.outputs import check_output
from radcop_dask.io.sources import (
    Location,
    locate,
    require_store,
    storage_options,
    url_of,
    with_sources,
    wrap_read_errors,
)
from radcop_dask.io.store.bounds import without_bounds
from radcop_dask.io.store.chunks import CheckedStore
from radcop_dask.io.store.metadata import JOURNAL_FOLDER as JOURNAL_FOLDER
from radcop_dask.io.store.metadata import JOURNAL_SUFFIX as JOURNAL_SUFFIX
from radcop_dask.io.store.metadata import Document, damaged_metadata, is_as_written, read_root
from radcop_dask.io.store.metadata import has_journal as has_journal

FORMAT_VERSION = 1
MODEL_KIND, CORRECTED_KIND, DOWNSCALING_KIND = "model", "corrected", "downscaling"
# An attribute: digests of the model and the gauges that a result was made with.
INPUTS = "radcop_inputs"
# An attribute: a digest of all inputs and settings.
FINGERPRINT = "radcop_fingerprint"
# Attributes: how many times an append changed the store, and how many of them rewrote old steps.
APPENDS, REWRITES = "radcop_appends", "radcop_renewals"
# Attributes: the inputs of each period, each step's share of radar, and the last write's values.
PERIODS, RADAR_COVERAGE, COUNTS = "radcop_periods", "radcop_radar_coverage", "radcop_counts"
RECORDS = (PERIODS, RADAR_COVERAGE, COUNTS)
# The journal's entry for an unfinished job.
JOB = "job"

_FILE_SUFFIXES = (".nc", ".nc4", ".h5", ".tif", ".tiff", ".csv")
_TILE_LENGTH = 128
# A model may only be replaced by one of the same kind. All other kinds are cubes.
_MODEL_KINDS: dict[str | None, str] = {MODEL_KIND: "model", DOWNSCALING_KIND: "downscaling model"}


def describe(kind: str, settings: Mapping[str, Any], **inputs: str) -> dict[str, Any]:
    """Return the attributes that say what a dataset is, and how and from what it was made."""
    return {
        "Conventions": "CF-1.11",
        "title": f"radcop_dask: {kind}",
        "history": "made by radcop_dask",
        "radcop_kind": kind,
        "radcop_format_version": FORMAT_VERSION,
        "radcop_version": version("radcop_dask"),
        "radcop_settings": json.dumps(dict(settings), default=lambda number: number.item()),
    } | ({INPUTS: json.dumps(inputs)} if inputs else {})


def open_cube(location: Location, kind: str | None = None) -> xr.Dataset:
    """Open a finished store by its consolidated metadata, with one Dask chunk per stored chunk."""
    return without_bounds(_open_finished(location, kind, chunks={}, consolidated=True))


def open_store(location: Location, kind: str, eager: Collection[str] = ()) -> xr.Dataset:
    """Open a finished store of the given kind. Maps stay lazy, unless they are named `eager`."""
    dataset = without_bounds(_open_finished(location, kind, chunks=None))
    attrs, url = dataset.attrs, url_of(location)
    for name, variable in dataset.variables.items():
        if "y" in variable.dims and name in dataset.data_vars and name not in eager:
            stored = variable.encoding["preferred_chunks"]
            tile = {dim: stored[dim] * max(1, _TILE_LENGTH // stored[dim]) for dim in "yx"}
            lengths = tuple((stored | tile)[dim] for dim in variable.dims)
            variable.data = da.from_array(
                CheckedVariable(variable.copy(deep=False), url),
                lengths,
                name=f"{name}-{tokenize(url, attrs.get('radcop_id'))}",
                meta=np.empty((0,) * variable.ndim, variable.dtype),
            )
        else:
            variable.load()
    for key in ("radcop_complete", FINGERPRINT):
        dataset.attrs.pop(key, None)
    dataset.encoding["store"] = url, dataset.attrs.pop("radcop_id", None)
    return with_sources(dataset, (url,))


def open_checked(location: str, root: Document, **options: Any) -> xr.Dataset:
    """Open a store that `is_as_written`, so that damage to any file that is read is refused."""
    with wrap_read_errors(location):
        for damage in damaged_metadata(location, root):
            raise damage.error(location)
        options |= {"engine": ZarrBackendEntrypoint, "consolidated": True, "zarr_format": 3}
        dataset = xr.open_dataset(CheckedStore(location, root), **options)  # type: ignore[arg-type]
    dataset.encoding["source"] = location
    for variable in dataset.variables.values():
        variable.encoding.pop("compressors", None)
    return dataset


def open_group(location: Location, mode: Literal["r", "r+"] = "r") -> zarr.Group:
    """Open a store's root, without the consolidated metadata, which may be stale."""
    url = url_of(location)
    options = storage_options(url) or None
    return zarr.open_group(
        url, mode=mode, zarr_format=3, use_consolidated=False, storage_options=options
    )


def attributes_of(location: Location) -> dict[str, Any]:
    """Return a Zarr v3 group's attributes, or none where there is no such group."""
    filesystem, path = locate(location)
    try:
        return dict(json.loads(filesystem.cat_file(f"{path}/zarr.json")).get("attributes", {}))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}


def check_store(attrs: Mapping[str, Any], name: object) -> None:
    """Refuse a store of ours that is unfinished or of a newer format. Foreign data passes."""
    found = attrs.get("radcop_format_version", FORMAT_VERSION)
    if not isinstance(found, int | np.integer) or found > FORMAT_VERSION:
        raise RadcopError(
            f"{name} has format version {found}, and this radcop_dask reads up to version "
            f"{FORMAT_VERSION}; upgrade radcop_dask"
        )
    if not attrs.get("radcop_complete", True):
        raise RadcopError(f"{name} is unfinished; repeat the command that writes it")


def check_unchanged(dataset: xr.Dataset) -> None:
    """Refuse a lazily opened store that was replaced since, whose old and new parts would mix."""
    if "store" in dataset.encoding:
        url, identity = dataset.encoding["store"]
        if attributes_of(url).get("radcop_id") != identity:
            raise RadcopError(f"{url} was replaced or removed since it was opened; open it again")


def check_store_output(
    target: Location, *, overwrite: bool, inputs: Iterable[Location], kind: str | None = None
) -> None:
    """Check as `check_output` does, but allow a resume, and replace only a store of this kind."""
    exists = check_output(target, overwrite=True, inputs=inputs)
    if (suffix := PurePath(target).suffix.lower()) in _FILE_SUFFIXES:
        raise RadcopError(f"{target} would be a Zarr store, not a {suffix} file; name it *.zarr")
    filesystem, path = locate(target)
    if not exists or _has_only_journal(target):
        return
    attrs = attributes_of(target)
    has_job = filesystem.exists(f"{path}/{JOURNAL_FOLDER}/{JOB}{JOURNAL_SUFFIX}")
    if attrs.get("radcop_complete", True) and not has_job:
        check_output(target, overwrite=overwrite)
    if "radcop_complete" not in attrs:
        problem = "is not a store that radcop_dask wrote"
    elif (existing := _MODEL_KINDS.get(attrs.get("radcop_kind"), "cube")) != _MODEL_KINDS.get(
        kind, "cube"
    ):
        problem = f"holds a {existing}, not a {_MODEL_KINDS.get(kind, 'cube')}"
    else:
        return
    raise RadcopError(
        f"{target} {problem}, so it is left alone; choose another output, or remove it yourself"
    )


def ignore_hierarchy_warnings() -> None:
    """Silence Zarr's warnings about the journal's folder and about consolidated metadata."""
    warnings.filterwarnings("ignore", f"Object at {JOURNAL_FOLDER}|Consolidated metadata")


class CheckedVariable:
    """A stored variable that raises a clear error if its store is unreachable or damaged."""

    def __init__(self, variable: xr.Variable, url: str) -> None:
        self._variable, self._url = variable, url
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, key: Any) -> Any:
        require_store(self._url)
        with wrap_read_errors(self._url):
            return self._variable[key].values


def _open_finished(location: Location, kind: str | None, **options: Any) -> xr.Dataset:
    url, root = url_of(location), read_root(location)
    _check_kind(root.get("attributes", {}), location, kind)
    if is_as_written(root):
        return open_checked(url, root, decode_coords="all", **options)
    with wrap_read_errors(url):
        return xr.open_zarr(
            url, decode_coords="all", storage_options=storage_options(url) or None, **options
        )


def _check_kind(attrs: Mapping[str, Any], location: Location, kind: str | None) -> None:
    check_store(attrs, location)
    if kind and attrs.get("radcop_kind") != kind:
        filesystem, path = locate(location)
        wanted = f"{'an' if kind[0] in 'aeiou' else 'a'} {kind} store"
        problem = f"is not {wanted}" if filesystem.exists(path) else "does not exist"
        raise RadcopError(f"{location} {problem}; name {wanted} that radcop_dask has written")


def _has_only_journal(location: Location) -> bool:
    """Tell whether a writer has created its journal here, and nothing else yet."""
    filesystem, path = locate(location)
    names = [PurePath(entry).name for entry in filesystem.ls(path, detail=False)]
    return JOURNAL_FOLDER in names and all(
        name.startswith((JOURNAL_FOLDER, ".zarr.json.partial")) for name in names
    )
