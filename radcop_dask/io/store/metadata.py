"""A store's metadata, as its root holds them: their checksum, and the chunks that they promise.

The checksum stands beside the consolidated metadata, and is no attribute. So it does not pass to
a copy that xarray writes, which may lack chunks for good reason.
"""

import hashlib
import itertools
import json
import math
import posixpath
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from radcop_dask.errors import UnreadableInputError
from radcop_dask.io.sources import Location, exists, locate, wrap_read_errors

Document = dict[str, Any]

METADATA_FILE, CONSOLIDATED = "zarr.json", "consolidated_metadata"
# The journal's folder within a store, and its files' suffix.
JOURNAL_FOLDER, JOURNAL_SUFFIX = ".radcop", ".json.gz"
MISSING, ALTERED = "is missing", "is cut short or altered"

_CHECKSUM = "radcop_checksum"
_OLDER_COMPRESSOR = {"name": "zstd", "configuration": {"level": 1, "checksum": False}}
# Stores without checksums have no file for a chunk of fill values, unless Dask wrote the array.
# These arrays were not written by Dask, but have other values too.
_NEVER_EMPTY = {
    *("conditional", "pooled", "lon", "lat", "radar_sight", "time_coverage", "reporting_gauges"),
    *("gauge_nugget", "gauge_curve", "gauge_wet_count", "finding_count", "finding_station"),
}
# These are empty only if no gauge has a marginal. Then the first two both are.
GAUGE_MARGINALS = ("gauge_family", "gauge_scale", "gauge_location", "gauge_shape", "gauge_maximum")


class DamagedStoreError(UnreadableInputError):
    """A file of one of our stores is missing or not as it was written."""


class Damage(NamedTuple):
    """A file within a store, what is wrong with it, and the ends of its first and last step."""

    file: str
    problem: str
    first: object = None
    last: object = None

    def error(self, store: object) -> DamagedStoreError:
        """Return the refusal to read the store."""
        location = f"{str(store).rstrip('/')}/{self.file}"
        # Without its root, nothing shows that a store is ours, so it is never overwritten.
        again = "remove the store and write it" if self.file == METADATA_FILE else "write the store"
        return DamagedStoreError(
            f"{self._replace(file=location)}; restore it from a copy, or {again} again",
            location=location,
        )

    def __str__(self) -> str:
        if self.first is None:
            return f"{self.file} {self.problem}"
        if self.first == self.last:
            return f"{self.file}, with the step ending {self.first}, {self.problem}"
        return f"{self.file}, with the steps ending {self.first} to {self.last}, {self.problem}"


class Chunking(NamedTuple):
    """An array's chunks: their bytes unless they hold text, and whether each must have a file."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    lengths: tuple[int, ...]
    nbytes: int | None
    is_text: bool
    are_required: bool

    @classmethod
    def of(cls, name: str, array: Document, *, has_checksums: bool) -> Self:
        """Read an array's metadata."""
        dims, shape = tuple(array.get("dimension_names") or ()), tuple(array["shape"])
        lengths = tuple(array["chunk_grid"]["configuration"]["chunk_shape"])
        kind, nbytes = array["data_type"], None
        if isinstance(kind, str) and array["codecs"][0]["name"] == "bytes":
            nbytes = math.prod(lengths) * np.dtype(kind).itemsize
        by_dask = len(dims) > 1 and "station" not in dims and name != "radar_blind"
        is_axis = dims == (name,) and (shape > (1,) or array["fill_value"] != 0)
        is_one_chunk = all(size <= length for size, length in zip(shape, lengths, strict=True))
        was_written = is_one_chunk if name in _NEVER_EMPTY else by_dask or is_axis
        return cls(dims, shape, lengths, nbytes, kind == "string", has_checksums or was_written)

    @property
    def counts(self) -> list[int]:
        """The number of chunks along each dimension."""
        return [math.ceil(n / length) for n, length in zip(self.shape, self.lengths, strict=True)]

    def files(self) -> Iterator[str]:
        """Name each chunk's file within the array's folder."""
        for index in itertools.product(*map(range, self.counts)):
            yield "/".join(map(str, ("c", *index)))

    def holds(self, index: Sequence[int]) -> bool:
        """Tell whether a chunk is within the array's shape."""
        return all(at < count for at, count in zip(index, self.counts, strict=True))

    def steps_of(self, index: Sequence[int]) -> list[int]:
        """Return the positions of a chunk's first and last step, or none without a time axis."""
        if "time" not in self.dims:
            return []
        axis = self.dims.index("time")
        first = index[axis] * self.lengths[axis]
        return [first, min(first + self.lengths[axis], self.shape[axis]) - 1]


def read_root(store: Location) -> Document:
    """Return the root's metadata, or none where there is no Zarr v3 group. Refuse damaged ones."""
    filesystem, path = locate(store)
    try:
        root = _parsed(filesystem.cat_file(f"{path}/{METADATA_FILE}"))
    except (FileNotFoundError, NotADirectoryError):
        if any(exists(filesystem, f"{path}/{name}/{METADATA_FILE}") for name in ("x", "time")):
            raise Damage(METADATA_FILE, MISSING).error(store) from None
        return {}
    if root is None or (has_checksum(root) and root[CONSOLIDATED][_CHECKSUM] != _checksum(root)):
        raise Damage(METADATA_FILE, ALTERED).error(store)
    return root


def arrays_of(root: Document) -> dict[str, Document]:
    """Return the consolidated metadata of each array."""
    return (root.get(CONSOLIDATED) or {}).get("metadata", {})


def has_checksum(root: Document) -> bool:
    """Tell a store whose metadata and chunks all have checksums."""
    return _CHECKSUM in (root.get(CONSOLIDATED) or {})


def is_as_written(root: Document) -> bool:
    """Tell a finished store of ours from one that another program wrote, copied or changed."""
    if has_checksum(root):
        return True
    compressors = [array.get("codecs", [])[-1:] for array in arrays_of(root).values()]
    is_older = bool(compressors) and all(each == [_OLDER_COMPRESSOR] for each in compressors)
    return is_older and "radcop_id" in root.get("attributes", {})


def root_of(attrs: Mapping[str, Any], arrays: Mapping[str, Document], *, checksum: bool) -> bytes:
    """Return the content of a root with consolidated metadata."""
    # GDAL finds the grid mapping only if it comes before the arrays that name it.
    in_order = dict(sorted(arrays.items(), key=lambda item: item[0] != "spatial_ref"))
    consolidated = {"kind": "inline", "must_understand": False, "metadata": in_order}
    root = {"attributes": dict(attrs), "zarr_format": 3, "node_type": "group"}
    root[CONSOLIDATED] = consolidated
    if checksum:
        consolidated[_CHECKSUM] = _checksum(root)
    return json.dumps(root, indent=2).encode()


def read_arrays(store: Location, names: Sequence[str]) -> dict[str, Document | Damage]:
    """Return the metadata in these arrays' own folders, or what is wrong with them."""
    filesystem, path = locate(store)
    files = [f"{name}/{METADATA_FILE}" for name in names]
    paths, whole = [f"{path}/{file}" for file in files], [None] * len(files)
    found: dict[str, Document | Damage] = {}
    contents = filesystem.cat_ranges(paths, whole, whole, on_error="return")
    for name, file, content in zip(names, files, contents, strict=True):
        if isinstance(content, FileNotFoundError):
            found[name] = Damage(file, MISSING)
        elif isinstance(content, Exception):
            with wrap_read_errors(posixpath.join(store, file)):
                raise content
        else:
            found[name] = _parsed(content) or Damage(file, ALTERED)
    return found


def damaged_metadata(store: Location, root: Document, *, strict: bool = False) -> list[Damage]:
    """Compare each array's own metadata with the root's copy.

    An append lets the arrays grow, then time, and then the root. So a longer array does a reader
    no harm. But a longer time axis with no append under way means that the root is an old one.
    """
    arrays, found = arrays_of(root), []
    problem = f"differs from its copy in the root's {METADATA_FILE}"
    for name, own in read_arrays(store, list(arrays)).items():
        if isinstance(own, Damage):
            found.append(own)
        elif _text(own) != _text(arrays[name]):
            is_resized = _text(_without_steps(own)) == _text(_without_steps(arrays[name]))
            if not is_resized or ((strict or name == "time") and not _is_changing(store, root)):
                found.append(Damage(f"{name}/{METADATA_FILE}", problem))
    return found


def has_journal(location: Location) -> bool:
    """Tell whether a store has a journal. Then only its consolidated metadata is consistent."""
    filesystem, path = locate(location)
    return bool(filesystem.exists(f"{path}/{JOURNAL_FOLDER}"))


def _without_steps(array: Document) -> Document:
    sizes = itertools.zip_longest(array.get("dimension_names") or (), array.get("shape", ()))
    return array | {"shape": [size for dim, size in sizes if dim != "time"]}


def _is_changing(store: Location, root: Document) -> bool:
    return has_journal(store) or _text(read_root(store)) != _text(root)


def _parsed(content: bytes) -> Document | None:
    try:
        document = json.loads(content)
    except ValueError:
        return None
    return document if isinstance(document, dict) else None


def _text(document: Document) -> str:
    return json.dumps(document, sort_keys=True)


def _checksum(root: Document) -> str:
    consolidated = {key: each for key, each in root[CONSOLIDATED].items() if key != _CHECKSUM}
    return hashlib.sha256(_text(root | {CONSOLIDATED: consolidated}).encode()).hexdigest()
