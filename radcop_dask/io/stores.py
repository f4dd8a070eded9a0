"""Our Zarr stores: what marks them, and how they are opened and safely created."""

import json
import uuid
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import PurePath
from typing import Any

import xarray as xr
import zarr
from zarr.codecs import ZstdCodec

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import Location, is_local, locate
from radcop_dask.io.outputs import check_output
from radcop_dask.io.sources import remember

FORMAT_VERSION = 1
MODEL = "model"

_FILE_SUFFIXES = (".nc", ".nc4", ".h5", ".tif", ".tiff", ".csv")
_COMPRESSOR = ZstdCodec(level=1)


def describe(kind: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes that say what a dataset is and how it was made."""
    return {
        "Conventions": "CF-1.11",
        "radcop_kind": kind,
        "radcop_format_version": FORMAT_VERSION,
        "radcop_version": version("radcop_dask"),
        "radcop_settings": json.dumps(dict(settings), default=lambda number: number.item()),
    }


def check_store(attrs: Mapping[str, Any], name: object) -> None:
    """Refuse a store of ours that is unfinished or of a newer format. Foreign data passes."""
    found = attrs.get("radcop_format_version", FORMAT_VERSION)
    if not isinstance(found, int) or found > FORMAT_VERSION:
        raise RadcopError(
            f"{name} has format version {found}, and this radcop_dask reads up to version "
            f"{FORMAT_VERSION}; upgrade radcop_dask"
        )
    if not attrs.get("radcop_complete", True):
        raise RadcopError(f"{name} is unfinished; write it again with overwrite (--overwrite)")


def open_store(location: Location, kind: str, eager: Collection[str] = ()) -> xr.Dataset:
    """Open a finished store of the given kind. Maps stay lazy, unless they are named `eager`."""
    attrs = _attributes(location)
    check_store(attrs, location)
    if attrs.get("radcop_kind") != kind:
        filesystem, path = locate(location)
        problem = f"is not a {kind} store" if filesystem.exists(path) else "does not exist"
        raise RadcopError(f"{location} {problem}; name a {kind} that radcop_dask has written")
    dataset = xr.open_zarr(_url(location), chunks=None, decode_coords="all")
    for name, variable in dataset.variables.items():
        if "y" in variable.dims and name in dataset.data_vars and name not in eager:
            variable.data = variable.chunk(variable.encoding["preferred_chunks"]).data
        else:
            variable.load()
    dataset.attrs.pop("radcop_complete", None)
    dataset.encoding["store"] = _url(location), dataset.attrs.pop("radcop_id", None)
    return remember(dataset, (_url(location),))


def check_unchanged(dataset: xr.Dataset) -> None:
    """Refuse a lazily opened store that was replaced since, whose old and new parts would mix."""
    if "store" in dataset.encoding:
        url, identity = dataset.encoding["store"]
        if _attributes(url).get("radcop_id") != identity:
            raise RadcopError(f"{url} was replaced or removed since it was opened; open it again")


def check_store_output(
    target: Location, *, overwrite: bool, inputs: Iterable[Location], kind: str | None = None
) -> bool:
    """Do what `check_output` does, and replace nothing but a like store of ours."""
    exists = check_output(target, overwrite=overwrite, inputs=inputs)
    if (suffix := PurePath(target).suffix.lower()) in _FILE_SUFFIXES:
        raise RadcopError(f"{target} would be a Zarr store, not a {suffix} file; name it *.zarr")
    if not exists:
        return False
    attrs = _attributes(target)
    if "radcop_format_version" not in attrs:
        problem = "is not a store that radcop_dask wrote"
    elif (attrs.get("radcop_kind") == MODEL) != (kind == MODEL):
        problem = "holds a cube, not a model" if kind == MODEL else "holds a model, not a cube"
    else:
        return True
    raise RadcopError(
        f"{target} {problem}, so it is not replaced; choose another output, or remove it yourself"
    )


@contextmanager
def create_store(
    template: xr.Dataset, target: Location, *, overwrite: bool, inputs: Iterable[Location]
) -> Iterator[zarr.Group]:
    """Lay out a store like `template`, and yield it so that its Dask variables can be filled.

    The store counts as unfinished until the block ends. One that it replaces stays until then.
    """
    kind = template.attrs.get("radcop_kind")
    replacing = check_store_output(target, overwrite=overwrite, inputs=inputs, kind=kind)
    filesystem, final = locate(target)
    path = f"{final}.partial-{uuid.uuid4().hex[:8]}" if replacing else final
    url = path if is_local(filesystem) else filesystem.unstrip_protocol(path)
    try:
        _lay_out(template, url)
        group = zarr.open_group(url, mode="r+", use_consolidated=False)
        yield group
        group.attrs["radcop_complete"] = True
        with warnings.catch_warnings():
            # Zarr notes that its specification lacks this index; xarray warns where it is absent.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(url)
    except BaseException:
        if filesystem.exists(path):
            filesystem.rm(path, recursive=True)
        raise
    if replacing:
        filesystem.rm(final, recursive=True)
        filesystem.mv(path, final, recursive=True)


def _lay_out(template: xr.Dataset, url: str) -> None:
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
        if variable.dtype.kind == "f":
            variable.encoding["fill_value"] = float("nan")
        elif variable.dtype.kind == "U":
            variable.encoding["dtype"] = object  # Zarr v3 specifies no fixed-width strings.
    template.to_zarr(url, mode="w", compute=False, zarr_format=3, consolidated=False)


def _url(location: Location) -> str:
    filesystem, path = locate(location)
    return path if is_local(filesystem) else str(location)


def _attributes(location: Location) -> dict[str, Any]:
    """Return a Zarr group's attributes, or none where there is no group."""
    try:
        return dict(zarr.open_group(_url(location), mode="r", use_consolidated=False).attrs)
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
