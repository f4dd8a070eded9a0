"""Checking every file of a store, on Dask."""

import asyncio
import itertools
from dataclasses import dataclass
from functools import partial

import dask
import pandas as pd
from zarr.core.sync import sync

from radcop_dask.engine.batches import plan_batches, run_batches
from radcop_dask.errors import RadcopError
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import Location, locate, require_store, url_of, wrap_read_errors
from radcop_dask.io.store.chunks import Chunks
from radcop_dask.io.store.metadata import (
    METADATA_FILE,
    Damage,
    damaged_metadata,
    has_checksum,
    is_as_written,
    read_root,
)
from radcop_dask.io.store.opening import check_store
from radcop_dask.summary import Summarised, Summary

_CHUNKS_PER_TASK = 4


@dataclass(frozen=True, repr=False)
class Integrity(Summarised):
    """What `verify_store` found.

    Attributes
    ----------
    damage
        One row for each damaged file: its name within the store as ``file``, the ``problem``, and
        the ends of its ``first`` and ``last`` step.
    files
        How many files were checked.
    has_checksums
        Without them, a chunk that was altered but still decompresses is not noticed.
    """

    damage: pd.DataFrame
    files: int
    has_checksums: bool

    @property
    def is_whole(self) -> bool:
        """Whether no damage was found."""
        return self.damage.empty

    def _summary(self) -> Summary:
        facts = {
            "Files": f"{self.files:,}, of which {len(self.damage):,} are damaged",
            "Checksums": "yes" if self.has_checksums else "none",
        }
        return Summary(facts, None if self.is_whole else self.damage)


@with_storage_options
def verify_store(store: Location) -> Integrity:
    """Check that no file of a store is missing or damaged, as ``radcop verify`` does.

    Parameters
    ----------
    store
        A path or URL of a cube or a model.

    Returns
    -------
    Integrity
        ``is_whole``, and a table of any ``damage``.

    Raises
    ------
    RadcopError
        If the store is unfinished or was not written by this package, or if its top ``zarr.json``,
        which lists all other files, is damaged.

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> rc.write(archive.radar, "radar.zarr")
    >>> rc.verify_store("radar.zarr").is_whole
    True
    """
    with wrap_read_errors(str(store)):
        root = read_root(store)
        check_store(root.get("attributes", {}), store)
        if not is_as_written(root):
            filesystem, path = locate(store)
            problem = f"has no {METADATA_FILE} as radcop_dask wrote it"
            problem = problem if filesystem.exists(path) else "does not exist"
            raise RadcopError(f"{store} {problem}; name a store that no other program has changed")
        found, chunks = damaged_metadata(store, root, strict=True), Chunks(url_of(store), root)
    keys = [f"{name}/{file}" for name, array in chunks.arrays.items() for file in array.files()]
    groups = [keys[at : at + _CHUNKS_PER_TASK] for at in range(0, len(keys), _CHUNKS_PER_TASK)]

    def build(batch: range) -> list[object]:
        return [dask.delayed(partial(_damage_in, chunks, groups[n]), pure=False)() for n in batch]

    for _, results in run_batches("Verifying", plan_batches(range(len(groups))), build):
        found += itertools.chain(*results)
    table = pd.DataFrame(found, columns=list(Damage._fields))
    return Integrity(table, 1 + len(chunks.arrays) + len(keys), has_checksum(root))


def _damage_in(chunks: Chunks, keys: list[str]) -> list[Damage]:
    async def read_all() -> list[object]:
        return await asyncio.gather(*map(chunks.read, keys))

    require_store(chunks.store)
    with wrap_read_errors(chunks.store):
        return [each for each in sync(read_all()) if isinstance(each, Damage)]
