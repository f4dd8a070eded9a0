"""The folder within a store that holds its one writer's lease, and an unfinished job's state.

To take the lease, a writer creates the next numbered file, which only one process can do, on file
systems and object stores alike. It rewrites that file every few seconds as a heartbeat. A crashed
writer's file stays, and is known to be stale by its process id, or else by the missing heartbeat.
"""

import contextlib
import errno
import functools
import gzip
import json
import os
import posixpath
import socket
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator
from http import HTTPStatus
from pathlib import Path
from typing import Any, Self

import psutil

from radcop_dask.engine.faults import retry, status_of
from radcop_dask.errors import ClusterError, RadcopError
from radcop_dask.io.remote import below
from radcop_dask.io.sources import Location, is_local, is_zarr, locate, put, url_of
from radcop_dask.io.store.opening import JOURNAL_FOLDER, JOURNAL_SUFFIX, attributes_of

_PREFIX = "writer-"
_HEARTBEAT_SECONDS, _STALE_SECONDS = 5.0, 30.0
_ACTIVE_LEASES: "weakref.WeakSet[_Lease]" = weakref.WeakSet()

# Up to so many inputs are each tested for being a store. Of more, only those named *.zarr count.
_FEW_INPUTS = 16


class BusyStoreError(RadcopError):
    """Another process writes the store, so this one must leave it alone."""


class Journal:
    """Named JSON entries below `store/.radcop`, which only the holder of the lease changes."""

    def __init__(self, store: Location) -> None:
        self.url = below(url_of(store), JOURNAL_FOLDER)
        self.lease = _Lease(self.url, store)
        self._filesystem, self._path = locate(self.url)
        self._watched: dict[str, str] = {}
        parents = Path(self._path).parent.parents if is_local(self._filesystem) else ()
        self._new_parents = [folder.as_posix() for folder in parents if not folder.exists()]

    def watch(self, inputs: Iterable[Location]) -> None:
        """Record which version of our own stores the job reads."""
        names = [str(name) for name in inputs]
        stores = [
            n for n in names if n.endswith(".zarr") or (len(names) <= _FEW_INPUTS and is_zarr(n))
        ]
        identities = {store: _store_identity(store) for store in stores}
        self._watched = {store: identity for store, identity in identities.items() if identity}

    def confirm(self) -> None:
        """Stop a job that has lost its lease, or would mix two versions of an input."""
        self.lease.confirm()
        for store, identity in self._watched.items():
            if _store_identity(store) != identity:
                raise RadcopError(f"{store} was replaced while it was being read; start again")

    def read(self, name: str) -> Any:
        """Return an entry, or None."""
        try:
            return json.loads(gzip.decompress(self._filesystem.cat_file(self._file(name))))
        except FileNotFoundError:
            return None

    def read_all(self, folder: str) -> list[Any]:
        """Return the entries whose names begin with `folder/`."""
        files = self._filesystem.find(f"{self._path}/{folder}")
        entries = [
            self._filesystem.cat_file(file) for file in files if file.endswith(JOURNAL_SUFFIX)
        ]
        return [json.loads(gzip.decompress(entry)) for entry in entries]

    def write(self, name: str, entry: Any) -> None:
        """Write an entry atomically."""
        self.lease.confirm()
        put(self._filesystem, self._file(name), gzip.compress(json.dumps(entry).encode(), 1))

    def guard(self) -> Callable[[], None]:
        """Return a check that a worker makes before each write: that it sees a marker file.

        A worker with a disk of its own would otherwise write there unnoticed. The check also stops
        a task that outlives its job, as the marker is removed when that job ends or another begins.
        """
        self.write(name := f"sign-{uuid.uuid4().hex}", None)
        return functools.partial(_require_marker, below(self.url, name + JOURNAL_SUFFIX))

    def clear(self, *, keep: Collection[str] = ()) -> None:
        """Remove all entries and folders, except the lease and those named in `keep`."""
        self.lease.confirm()
        for path in self._filesystem.ls(self._path, detail=False):
            if (
                not _is_lease(path)
                and posixpath.basename(path).removesuffix(JOURNAL_SUFFIX) not in keep
            ):
                self._filesystem.rm(path, recursive=True)

    def remove_if_empty(self) -> None:
        """Remove the folder, the store's, and those made for it, as far as they hold nothing."""
        filesystem = self._filesystem
        for path in (self._path, posixpath.dirname(self._path), *self._new_parents):
            if is_local(filesystem) and filesystem.isdir(path) and not filesystem.ls(path):
                filesystem.rmdir(path)

    def _file(self, name: str) -> str:
        return f"{self._path}/{name}{JOURNAL_SUFFIX}"


@contextlib.contextmanager
def lock_store(store: Location, inputs: Iterable[Location] = ()) -> Iterator[Journal]:
    """Take a store's lease, and yield its journal, which watches the `inputs`."""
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


class _Lease:
    """The right to write `store`, held within a `with` block and kept in `folder`."""

    def __init__(self, folder: str, store: object) -> None:
        self._filesystem, self._folder = locate(folder)
        self._store, self._path = store, ""
        self._holder = {**_process_identity(os.getpid()), "lease": uuid.uuid4().hex}
        self._released = threading.Event()
        self._heartbeat = threading.Thread(
            target=self._send_heartbeats, name="radcop-lease", daemon=True
        )

    def __enter__(self) -> Self:
        _ACTIVE_LEASES.add(self)
        try:
            retry(self._take)
        except BaseException:
            _ACTIVE_LEASES.discard(self)
            raise
        self._heartbeat.start()
        return self

    def __exit__(self, *_: object) -> None:
        _ACTIVE_LEASES.discard(self)
        self._released.set()
        self._heartbeat.join()
        # A file that cannot be removed goes stale, and must not hide the error at hand.
        with contextlib.suppress(Exception):
            self.confirm()
            for number in sorted(self._numbers()):
                self._filesystem.rm_file(self._file(number))

    def confirm(self) -> None:
        """Stop a writer whose heartbeat paused for so long that another has taken over."""
        if not self._is_own(self._file(max(self._numbers(), default=0))):
            raise BusyStoreError(
                f"{self._store} was removed, or taken over by another writer, while it was being "
                "written; let one command write it at a time"
            )

    def _take(self) -> None:
        """Create the next file. One that failed for its answer alone turns out to be our own."""
        last = max(self._numbers(), default=0)
        if last and self._is_own(self._file(last)):
            self._path = self._file(last)
            return
        if last and self._is_alive(self._file(last)):
            raise self._busy(self._file(last))
        self._path = self._file(last + 1)
        try:
            self._create()
        except OSError as error:
            # s3fs knows a failed condition only in the words of Amazon's own service.
            is_refused = status_of(error) == HTTPStatus.PRECONDITION_FAILED
            if not (is_refused or isinstance(error, FileExistsError)):
                raise
            if not self._is_own(self._path):  # The library may have sent the request twice.
                raise self._busy(self._path) from None

    def _is_own(self, path: str) -> bool:
        return self._read(path).get("lease") == self._holder["lease"]

    def _create(self) -> None:
        if not is_local(self._filesystem):
            self._filesystem.pipe_file(self._path, self._content(), mode="create")
            return
        # fsspec would check and then create, so two writers could both succeed.
        Path(self._folder).mkdir(parents=True, exist_ok=True)
        with Path(self._path).open("xb") as file:
            file.write(self._content())

    def _send_heartbeats(self) -> None:
        while not self._released.wait(_HEARTBEAT_SECONDS):
            with contextlib.suppress(Exception):  # The writer gets the same error, and reports it.
                self.confirm()
                put(self._filesystem, self._path, self._content())

    def _is_alive(self, path: str) -> bool:
        holder = self._read(path)
        if holder.get("system") == self._holder["system"]:
            if holder["pid"] == os.getpid():  # It may be one that this process could not remove.
                return any(
                    lease._holder["lease"] == holder.get("lease") for lease in list(_ACTIVE_LEASES)
                )
            return _process_identity(holder["pid"])["started"] == holder["started"]
        # Clocks of two hosts need not agree, so wait for a heartbeat instead of comparing times.
        deadline = time.monotonic() + _STALE_SECONDS
        while time.monotonic() < deadline and path in map(self._file, self._numbers()):
            time.sleep(_HEARTBEAT_SECONDS / 5)
            if self._read(path) not in (holder, {}):
                return True
        return False

    def _busy(self, path: str) -> BusyStoreError:
        holder = self._read(path)
        who = f"process {holder['pid']} on {holder['host']}" if holder else "another process"
        return BusyStoreError(f"{self._store} is being written by {who}; wait for it, or stop it")

    def _content(self) -> bytes:
        return json.dumps({**self._holder, "beat": time.time()}).encode()

    def _file(self, number: int) -> str:
        return f"{self._folder}/{_PREFIX}{number}"

    def _numbers(self) -> list[int]:
        self._filesystem.invalidate_cache(self._folder)
        try:
            names = map(posixpath.basename, self._filesystem.ls(self._folder, detail=False))
        except FileNotFoundError:
            return []
        return [int(name.removeprefix(_PREFIX)) for name in names if name.startswith(_PREFIX)]

    def _read(self, path: str) -> dict[str, Any]:
        try:
            return json.loads(self._filesystem.cat_file(path))
        except (FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError):
            return {}


def _is_lease(path: str) -> bool:
    """Tell a lease's file from others in its folder."""
    return _PREFIX in posixpath.basename(path)


def _process_identity(pid: int) -> dict[str, Any]:
    """Describe a process of this system. Its start tells it from a later one with the same id."""
    try:
        process = psutil.Process(pid)
        is_dead = process.status() == psutil.STATUS_ZOMBIE
        # Counted from the boot, since setting the clock moves both.
        started = None if is_dead else round(process.create_time() - psutil.boot_time(), 1)
    except psutil.Error:
        started = None
    host, namespace = socket.gethostname(), Path("/proc/self/ns/pid")
    # Machines and containers may share a name, but not their process ids.
    boot = Path("/proc/sys/kernel/random/boot_id")
    system = f"{host} {boot.read_text().strip()} {namespace.readlink()}" if boot.exists() else host
    return {"host": host, "system": system, "pid": pid, "started": started}


def _store_identity(store: str) -> str | None:
    attrs = attributes_of(store)
    return attrs.get("radcop_id") if attrs.get("radcop_complete") else None


def _require_marker(url: str) -> None:
    filesystem, path = locate(url)
    try:
        filesystem.cat_file(path)
    except FileNotFoundError:
        store = url.rpartition(f"/{JOURNAL_FOLDER}/")[0]
        raise ClusterError(
            f"a worker does not see {store}; write to a URL or a disk that all workers share, and "
            "give them the client's endpoint and credentials"
        ) from None
