"""One writer at a time, on file systems and object stores alike.

A writer creates the next numbered file, which only one can do, and rewrites it every few seconds.
A crashed writer's file stays. It is known to be dead by its process id, or else by its silence.
"""

import contextlib
import json
import os
import posixpath
import socket
import threading
import time
import uuid
import weakref
from pathlib import Path
from typing import Any, Self

import psutil

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import is_local, locate, put

_PREFIX = "writer-"
_BEAT_SECONDS, _SILENT_SECONDS = 5.0, 30.0
_HELD: "weakref.WeakSet[Lease]" = weakref.WeakSet()


class BusyStoreError(RadcopError):
    """Another process writes the store, so this one must leave it alone."""


class Lease:
    """The right to write `store`, held within a `with` block and kept in `folder`."""

    def __init__(self, folder: str, store: object) -> None:
        self._filesystem, self._folder = locate(folder)
        self._store, self._path = store, ""
        self._holder = {**_identity(os.getpid()), "lease": uuid.uuid4().hex}
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="radcop-lease", daemon=True)

    def __enter__(self) -> Self:
        _HELD.add(self)
        last = max(self._numbers(), default=0)
        if last and self._is_alive(self._file(last)):
            raise self._busy(self._file(last))
        self._path = self._file(last + 1)
        try:
            self._create()
        except FileExistsError:
            raise self._busy(self._path) from None
        self._heart.start()
        return self

    def __exit__(self, *_: object) -> None:
        _HELD.discard(self)
        self._released.set()
        self._heart.join()
        # A file that cannot be removed now falls silent, and must not hide the error at hand.
        with contextlib.suppress(Exception):
            self.confirm()
            for number in sorted(self._numbers()):
                self._filesystem.rm_file(self._file(number))

    def confirm(self) -> None:
        """Stop a writer that was silent for so long that another has taken over."""
        last = self._file(max(self._numbers(), default=0))
        if self._read(last).get("lease") != self._holder["lease"]:
            raise BusyStoreError(
                f"{self._store} was removed, or taken over by another writer, while it was being "
                "written; let one command write it at a time"
            )

    def _create(self) -> None:
        if not is_local(self._filesystem):
            self._filesystem.pipe_file(self._path, self._note(), mode="create")
            return
        # fsspec would look first and create then, which lets two through.
        Path(self._folder).mkdir(parents=True, exist_ok=True)
        with Path(self._path).open("xb") as file:
            file.write(self._note())

    def _beat(self) -> None:
        while not self._released.wait(_BEAT_SECONDS):
            with contextlib.suppress(Exception):  # The writer meets the same fault, and names it.
                self.confirm()
                put(self._filesystem, self._path, self._note())

    def _is_alive(self, path: str) -> bool:
        holder = self._read(path)
        if holder.get("system") == self._holder["system"]:
            if holder["pid"] == os.getpid():  # It may be one that this process could not remove.
                return any(lease._holder["lease"] == holder.get("lease") for lease in list(_HELD))
            return _identity(holder["pid"])["started"] == holder["started"]
        # Clocks of two hosts need not agree, so watch for a beat instead of reading a time.
        deadline = time.monotonic() + _SILENT_SECONDS
        while time.monotonic() < deadline and self._filesystem.exists(path):
            time.sleep(_BEAT_SECONDS / 5)
            if self._read(path) not in (holder, {}):
                return True
        return False

    def _busy(self, path: str) -> BusyStoreError:
        holder = self._read(path)
        who = f"process {holder['pid']} on {holder['host']}" if holder else "another process"
        return BusyStoreError(f"{self._store} is being written by {who}; wait for it, or stop it")

    def _note(self) -> bytes:
        return json.dumps({**self._holder, "beat": time.time()}).encode()

    def _file(self, number: int) -> str:
        return f"{self._folder}/{_PREFIX}{number}"

    def _numbers(self) -> list[int]:
        try:
            names = map(posixpath.basename, self._filesystem.ls(self._folder, detail=False))
        except FileNotFoundError:
            return []
        return [int(name.removeprefix(_PREFIX)) for name in names if name.startswith(_PREFIX)]

    def _read(self, path: str) -> dict[str, Any]:
        try:
            return json.loads(self._filesystem.cat_file(path))
        except (FileNotFoundError, ValueError):
            return {}


def is_lease(path: str) -> bool:
    """Tell a lease's file from others in its folder."""
    return _PREFIX in posixpath.basename(path)


def _identity(pid: int) -> dict[str, Any]:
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
