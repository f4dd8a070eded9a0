"""The folder within a store that holds its lease and what an unfinished job has done."""

import contextlib
import errno
import functools
import gzip
import json
import posixpath
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from radcop_dask.errors import ClusterError, RadcopError
from radcop_dask.io.access import Location, is_local, is_zarr, locate, put, url_of
from radcop_dask.io.stores import JOURNAL_SUFFIX, WORK, attributes_of
from radcop_dask.io.writing.lease import Lease, is_lease

_FEW_INPUTS = 16


class Journal:
    """Small named notes below `store/.radcop`, which only the holder of the lease changes."""

    def __init__(self, store: Location) -> None:
        self.url = f"{url_of(store)}/{WORK}"
        self.lease = Lease(self.url, store)
        self._filesystem, self._path = locate(self.url)
        self._watched: dict[str, str] = {}

    def watch(self, inputs: Iterable[Location]) -> None:
        """Note which version of our own stores the job reads."""
        names = [str(name) for name in inputs]
        stores = [
            n for n in names if n.endswith(".zarr") or (len(names) <= _FEW_INPUTS and is_zarr(n))
        ]
        identities = {store: _identity(store) for store in stores}
        self._watched = {store: identity for store, identity in identities.items() if identity}

    def confirm(self) -> None:
        """Stop a job that has lost its lease, or would mix two versions of an input."""
        self.lease.confirm()
        for store, identity in self._watched.items():
            if _identity(store) != identity:
                raise RadcopError(f"{store} was replaced while it was being read; start again")

    def read(self, name: str) -> Any:
        """Return a note, or None."""
        try:
            return json.loads(gzip.decompress(self._filesystem.cat_file(self._file(name))))
        except FileNotFoundError:
            return None

    def read_all(self, folder: str) -> list[Any]:
        """Return the notes whose names begin with `folder/`."""
        files = self._filesystem.find(f"{self._path}/{folder}")
        notes = [self._filesystem.cat_file(file) for file in files if file.endswith(JOURNAL_SUFFIX)]
        return [json.loads(gzip.decompress(note)) for note in notes]

    def write(self, name: str, note: Any) -> None:
        """Keep a note. It is there whole or not at all."""
        self.lease.confirm()
        put(self._filesystem, self._file(name), gzip.compress(json.dumps(note).encode(), 1))

    def guard(self) -> Callable[[], None]:
        """Return a check for each write of a worker.

        One with a disk of its own would write there unseen. And a task may outlive its job, whose
        sign goes when that ends or another begins.
        """
        self.write(name := f"sign-{uuid.uuid4().hex}", None)
        return functools.partial(_require_sign, f"{self.url}/{name}{JOURNAL_SUFFIX}")

    def clear(self, *, keep: Collection[str] = ()) -> None:
        """Remove all notes and folders but those named, and the lease."""
        self.lease.confirm()
        for path in self._filesystem.ls(self._path, detail=False):
            if (
                not is_lease(path)
                and posixpath.basename(path).removesuffix(JOURNAL_SUFFIX) not in keep
            ):
                self._filesystem.rm(path, recursive=True)

    def remove_if_empty(self) -> None:
        """Remove the folder, and the store's too if that holds nothing else."""
        filesystem = self._filesystem
        for path in (self._path, posixpath.dirname(self._path)):
            if is_local(filesystem) and filesystem.isdir(path) and not filesystem.ls(path):
                filesystem.rmdir(path)

    def _file(self, name: str) -> str:
        return f"{self._path}/{name}{JOURNAL_SUFFIX}"


@contextlib.contextmanager
def holding(store: Location, inputs: Iterable[Location] = ()) -> Iterator[Journal]:
    """Be the only writer of a store."""
    journal = Journal(store)
    try:
        with journal.lease:
            journal.watch(inputs)
            yield journal
    except OSError as error:
        cause = error.strerror or str(error)
        raise OSError(error.errno or errno.EIO, f"cannot write {store}: {cause}") from error
    finally:
        with contextlib.suppress(OSError):
            journal.remove_if_empty()


def _identity(store: str) -> str | None:
    attrs = attributes_of(store)
    return attrs.get("radcop_id") if attrs.get("radcop_complete") else None


def _require_sign(url: str) -> None:
    filesystem, path = locate(url)
    try:
        filesystem.cat_file(path)
    except FileNotFoundError:
        store = url.rpartition(f"/{WORK}/")[0]
        raise ClusterError(
            f"a worker does not see {store}; write to a URL or a disk that all workers share, and "
            "give them the client's endpoint and credentials"
        ) from None
