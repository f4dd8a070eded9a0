"""A job's settings and inputs, digested one by one, so that an error can say which changed."""

import hashlib
import json
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from radcop_dask.errors import Hint, MessagePart, RadcopError, listed, without_secrets
from radcop_dask.io.remote import like, options_of
from radcop_dask.io.sources import is_url, locate, reading_of, versions_below, wrap_read_errors
from radcop_dask.io.store.opening import (
    APPENDS,
    DOWNSCALING_KIND,
    INPUTS,
    JOURNAL_FOLDER,
    MODEL_KIND,
    REWRITES,
    attributes_of,
)

_VARIABLE = "the variable "
_COORDINATES = {"time": "the time steps", "x": "the grid", "y": "the grid"}
# From so many remote files on, one listing is quicker than asking for each.
_WORTH_LISTING = 8
_MOST_NAMED_SETTINGS = 3


class Fingerprint(NamedTuple):
    """Settings by keyword, digests of data by their name in messages, and file versions by path."""

    settings: dict[str, Any]
    data: dict[str, str]
    files: dict[str, str]

    def digest(self) -> str:
        """Return one short digest of the whole fingerprint."""
        return digest_of(json.dumps(self, sort_keys=True))

    def changes_since(
        self, earlier: "Fingerprint", damaged: Collection[str] = ()
    ) -> RadcopError | None:
        """Return a message on what differs, if anything does. `damaged` files may differ."""
        if changes := changed_settings(earlier.settings, self.settings):
            return changes
        files = _changed(earlier.files, self.files)
        grown = tuple(self._grown_since(earlier))
        # The location of a damaged member of an archive begins with that of the archive.
        repaired = [name for name in files if any(f"{d}/".startswith(f"{name}/") for d in damaged)]
        if others := [n for n in files if n not in repaired and not n.startswith(grown)]:
            return RadcopError(f"{listed(others)} changed, came or went")
        data = _changed(earlier.data, self.data)
        data = [name for name in data if not (repaired and name.startswith(_VARIABLE))]
        return RadcopError(f"{listed(data)} changed") if data else None

    def _grown_since(self, earlier: "Fingerprint") -> Iterator[str]:
        """Name the stores of ours whose only change is that steps were appended."""
        for name, now in self.files.items():
            before = earlier.files.get(name, now) if name.endswith("/") else now
            if before != now and before.split()[0] == now.split()[0]:
                yield name


def fingerprint_of(dataset: xr.Dataset, inputs: Iterable[str]) -> Fingerprint:
    """Describe a lazy result by its settings, its coordinates and the files behind it."""
    settings = reading_of(dataset) | json.loads(dataset.attrs.get("radcop_settings", "{}"))
    data = {f"the {k}": v for k, v in json.loads(dataset.attrs.get(INPUTS, "{}")).items()}
    data["the version of radcop_dask"] = version("radcop_dask")
    for key, variable in sorted(dataset.variables.items(), key=lambda item: str(item[0])):
        if key == "spatial_ref":
            name, content = "the CRS", variable.attrs.get("crs_wkt")
        else:
            name = _COORDINATES.get(str(key), f"{_VARIABLE}{key}")
            is_lazy = variable.chunks or (variable.ndim > 1 and "source" in variable.encoding)
            content = str(variable.dtype) if is_lazy else variable.values
        data[name] = digest_of(data.get(name), variable.dims, variable.shape, content)
    return Fingerprint(json.loads(json.dumps(settings, default=str)), data, _file_versions(inputs))


def changed_settings(before: Mapping[str, Any], now: Mapping[str, Any]) -> RadcopError | None:
    """Return a message on the settings that differ, if any do, to be part of another error."""
    names = _changed(before, now)
    message: list[MessagePart] = []
    for name in names[:_MOST_NAMED_SETTINGS]:
        message += [", ", Hint(name), f" was {before.get(name)!r} and is {now.get(name)!r}"]
    if len(names) > _MOST_NAMED_SETTINGS:
        message.append(f" and {len(names) - _MOST_NAMED_SETTINGS} more")
    return RadcopError(*message[1:]) if names else None


def digest_of(*items: object) -> str:
    """Digest arrays by their values, and all else by its text."""
    digest = hashlib.sha256()
    for item in items:
        if isinstance(item, np.ndarray) and item.dtype.kind not in "OUT":
            digest.update(np.ascontiguousarray(item).reshape(-1).view(np.uint8).data)
        else:
            digest.update(repr(item.tolist() if isinstance(item, np.ndarray) else item).encode())
    return digest.hexdigest()[:16]


def digest_of_loaded(data: xr.DataArray | xr.Dataset, names: Iterable[str] = ()) -> str:
    """Digest an array with its coordinates, or the named variables of a dataset."""
    if isinstance(data, xr.DataArray):
        # Gauges' heights act only through a fitted model, so they are no change of the rain.
        keys = sorted(str(key) for key in data.coords if key != "elevation")
        return digest_of(data.values, *(data[key].values for key in keys))
    return digest_of(data.attrs.get("radcop_settings"), *(data[name].values for name in names))


def digest_of_networks(networks: Sequence[xr.DataArray]) -> str:
    """Digest one or several gauge networks."""
    digests = [digest_of_loaded(network) for network in networks]
    return digests[0] if len(digests) == 1 else digest_of(*digests)


def _changed(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    return [key for key in {**before, **now} if before.get(key) != now.get(key)]


def _file_versions(inputs: Iterable[str]) -> dict[str, str]:
    """Return the size and version of every file in these files and stores."""
    locations = [name for name in inputs if not name.startswith(("http://", "https://"))]
    known = _listing([name for name in locations if is_url(name)])
    found: dict[str, str] = {}
    for location in locations:
        found |= {location: known[location]} if location in known else _versions_at(location)
    return {without_secrets(name): each for name, each in found.items()}


def _listing(urls: list[str]) -> dict[str, str]:
    folder = os.path.commonprefix(urls).rpartition("/")[0]  # noqa: RUF071, cut at a slash
    if len(urls) < _WORTH_LISTING or not folder.partition("://")[2]:
        return {}
    if any(options_of(url) != options_of(urls[0]) for url in urls):
        return {}
    filesystem, path = locate(folder := like(urls[0], folder))
    with wrap_read_errors(folder):
        files = versions_below(filesystem, path)
    return {folder + name.removeprefix(path): each for name, each in files.items()}


def _versions_at(location: str) -> dict[str, str]:
    filesystem, path = locate(location)
    with wrap_read_errors(location):
        if not filesystem.exists(path):  # Such as a file that was loaded long ago.
            return {}
        attrs = attributes_of(location) if filesystem.isdir(path) else {}
        # A model is known by its content, so a refit with the same result is no change.
        if attrs.get("radcop_kind") in (MODEL_KIND, DOWNSCALING_KIND):
            return {}
        files = versions_below(filesystem, path)
    found = {location + name.removeprefix(path): each for name, each in sorted(files.items())}
    if "radcop_id" in attrs:
        found[f"{location}/"] = (
            f"{attrs['radcop_id']}+{attrs.get(REWRITES, 0)} {attrs.get(APPENDS, 0)}"
        )
    return {name: each for name, each in found.items() if f"/{JOURNAL_FOLDER}/" not in name}
