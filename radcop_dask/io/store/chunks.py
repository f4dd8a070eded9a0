"""Reading a store's chunks so that a missing or damaged one is refused by name.

Zarr reads a missing chunk as fill values, and does not say which chunk it failed to decompress.
The stores here stand between Zarr and the files, where each chunk's name is known.
"""

import asyncio
import contextlib
import gzip
import json
import math
import os
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numcodecs import VLenUTF8, Zstd
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from radcop_dask.io.sources import Location, is_url, locate, storage_options, url_of
from radcop_dask.io.store.metadata import (
    ALTERED,
    GAUGE_MARGINALS,
    JOURNAL_FOLDER,
    JOURNAL_SUFFIX,
    METADATA_FILE,
    MISSING,
    Chunking,
    Damage,
    Document,
    arrays_of,
    has_checksum,
    root_of,
)

# The journal's entry for a batch whose chunks are complete, but not yet all in their places.
COMMIT = "commit"


class Chunks:
    """The chunks that a root's metadata promise."""

    def __init__(self, store: Location, root: Document) -> None:
        self.store, url = os.fspath(store), url_of(store)
        self.files: Store = (
            FsspecStore.from_url(url, storage_options(url)) if is_url(url) else LocalStore(url)
        )
        self.arrays = {
            name: Chunking.of(name, array, has_checksums=has_checksum(root))
            for name, array in arrays_of(root).items()
        }
        self._time = arrays_of(root).get("time", {})
        self._staged = _committed_folder(url)

    async def read(self, key: str) -> Any:
        """Return a chunk's bytes decompressed, None if it may be absent, or else its `Damage`."""
        array, prototype = self.arrays[_parts_of(key)[0]], default_buffer_prototype()
        stored = await self.files.get(f"{self._staged}/{key}", prototype) if self._staged else None
        stored = await self.files.get(key, prototype) if stored is None else stored
        if stored is None:
            return await self._damage(key, MISSING) if await self._was_written(key) else None
        content = await asyncio.to_thread(_decompressed, stored.as_numpy_array(), array)
        return await self._damage(key, ALTERED) if content is None else content

    async def require(self, key: str) -> Any:
        """Do what `read` does, but refuse damage."""
        if isinstance(content := await self.read(key), Damage):
            raise content.error(self.store)
        return content

    def holds(self, key: str) -> bool:
        """Tell whether a file is a chunk within its array's shape."""
        if key.endswith(METADATA_FILE) or key.partition("/")[0] not in self.arrays:
            return False
        name, index = _parts_of(key)
        return self.arrays[name].holds(index)

    async def _was_written(self, key: str) -> bool:
        name, _, file = key.partition("/")
        if self.arrays[name].are_required or name not in GAUGE_MARGINALS:
            return self.arrays[name].are_required
        return any([await self.files.exists(f"{other}/{file}") for other in GAUGE_MARGINALS[:2]])

    async def _damage(self, key: str, problem: str) -> Damage:
        name, index = _parts_of(key)
        steps = self.arrays[name].steps_of(index) if self._time and name != "time" else []
        return Damage(key, problem, *[await self._end_of(step) for step in steps])

    async def _end_of(self, step: int) -> pd.Timestamp | None:
        """Return the end of a step, unless the time axis is unreadable too."""
        number, within = divmod(step, self.arrays["time"].lengths[0])
        with contextlib.suppress(TypeError, ValueError):
            numbers = np.frombuffer(await self.read(f"time/c/{number}"), self._time["data_type"])
            time = xr.Variable((), numbers[within], self._time["attributes"])
            return pd.Timestamp(xr.coders.CFDatetimeCoder().decode(time).values[()])
        return None


class CheckedStore(WrapperStore[Store]):
    """A store to read. It shows its arrays as uncompressed, as checking has left them."""

    def __init__(self, store: Location, root: Document) -> None:
        self._chunks = Chunks(store, root)
        arrays = {n: each | {"codecs": each["codecs"][:-1]} for n, each in arrays_of(root).items()}
        self._root = gzip.compress(root_of(root["attributes"], arrays, checksum=False), 1, mtime=0)
        super().__init__(self._chunks.files.with_read_only(True))

    def _with_store(self, store: Store) -> Self:
        return self  # It is never written to.

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if key == METADATA_FILE:
            return prototype.buffer.from_bytes(gzip.decompress(self._root))
        content = await self._chunks.require(key) if self._chunks.holds(key) else None
        return None if content is None else prototype.buffer.from_bytes(content)


class StagingStore(WrapperStore[Store]):
    """A store to change. New chunks go below `folder`, which is empty to write them in place.

    To change a part of a chunk, Zarr reads it first. A damaged one would get a valid checksum.
    """

    def __init__(self, chunks: Chunks, folder: str) -> None:
        super().__init__(chunks.files)
        self._chunks, self._folder = chunks, folder

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if self._chunks.holds(key):
            await self._chunks.require(key)
        return await super().get(key, prototype, byte_range)

    async def set(self, key: str, value: Buffer) -> None:
        await super().set(f"{self._folder}/{key}" if self._folder else key, value)


def _parts_of(key: str) -> tuple[str, list[int]]:
    name, _, *index = key.split("/")
    return name, list(map(int, index))


def _decompressed(stored: Any, array: Chunking) -> Any:
    """Return None unless the bytes decompress, to the right size, and match any checksum."""
    try:
        try:
            content = Zstd().decode(stored)
        except MemoryError:  # An altered header may state any size.
            content = Zstd().decode(stored, np.empty(array.nbytes or 0, np.uint8))
        is_whole = (
            _is_text(content, array) if array.is_text else array.nbytes in (None, len(content))
        )
    except (RuntimeError, ValueError, OverflowError, SystemError):
        return None
    return content if is_whole else None


def _is_text(content: Any, array: Chunking) -> bool:
    """Tell whether a chunk has all its strings. It begins with their number."""
    count = math.prod(array.lengths)
    return int.from_bytes(content[:4], "little") == count == len(VLenUTF8().decode(content))


def _committed_folder(url: str) -> str:
    """Return where the chunks wait that a crash has kept from their places, if it has."""
    filesystem, path = locate(url)
    entry = f"{path}/{JOURNAL_FOLDER}/{COMMIT}{JOURNAL_SUFFIX}"
    with contextlib.suppress(FileNotFoundError):
        if filesystem.exists(entry):
            return str(json.loads(gzip.decompress(filesystem.cat_file(entry)))["folder"])
    return ""
