"""The life of a store: begun, resumed, finished, and put in the place of an earlier one.

A new store is built where it will stay. One that replaces another is built within the journal's
folder, and moved up once it is complete. Every step can be repeated after a crash.
"""

import contextlib
import json
import uuid
from collections.abc import Callable, Collection, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from radcop_dask.engine.faults import is_transient, retry
from radcop_dask.errors import ClusterError, RadcopError, UnreadableInputError
from radcop_dask.io.remote import below
from radcop_dask.io.sources import Location, locate, put, url_of
from radcop_dask.io.store.commits import consolidate, finish_commit, move
from radcop_dask.io.store.fingerprint import Fingerprint
from radcop_dask.io.store.journal import BusyStoreError, Journal, lock_store
from radcop_dask.io.store.opening import (
    FINGERPRINT,
    FORMAT_VERSION,
    JOB,
    attributes_of,
    check_store_output,
)
from radcop_dask.io.store.partial import ChangedJobError, PartialStore, remove_arrays
from radcop_dask.options import OVERWRITE

_FILLING, _CLEARING, _MOVING, _FINISHED = "filling", "clearing", "moving", "finished"


def build_store(
    target: Location,
    fingerprint: Fingerprint,
    fill: Callable[[PartialStore], None],
    *,
    kind: str | None,
    overwrite: bool,
    inputs: Collection[Location],
    reuse: bool = False,
    is_open_ended: bool = False,
) -> None:
    """Have `fill` write what is missing of a store, and finish it.

    With `reuse`, a finished store of the same fingerprint is left as it is. An open-ended job is
    the first of many appends: if it is unfinished and more input has come, it is begun again.
    """
    if reuse and _is_built(target, fingerprint):
        return
    check_store_output(target, overwrite=overwrite, inputs=inputs, kind=kind)
    try:
        with lock_store(target, inputs) as journal:
            finish_commit(url_of(target), journal)  # The store stays if its successor fails.
            builder = _Builder(target, journal, fingerprint, kind, overwrite, is_open_ended)
            # Batches retry the workers' transient faults. This retries those of the client.
            retry(lambda: builder.build(fill), times=1)
    except _OtherWorkFailed as failure:
        raise failure.error from failure.error.__cause__


@contextlib.contextmanager
def other_work() -> Iterator[None]:
    """Mark work within `fill` that is not the store's, such as a validation before the fit.

    Its failure is neither retried nor blamed on the store. The store is left as the call found
    it: a job that was resumed keeps its records, and a new one is removed.
    """
    try:
        yield
    except BaseException as error:
        raise _OtherWorkFailed(error) from None


def is_being_replaced(journal: Journal) -> bool:
    """Tell whether a finished store holds a job that is to take its place."""
    entry = journal.read(JOB)
    return entry is not None and entry["replaces"] and entry["state"] != _FINISHED


def _is_built(target: Location, fingerprint: Fingerprint) -> bool:
    """Tell whether a finished store comes from these very inputs and settings."""
    attrs = attributes_of(target)
    is_same = attrs.get("radcop_complete") and attrs.get(FINGERPRINT) == fingerprint.digest()
    return bool(is_same) and Journal(target).read(JOB) is None


class _OtherWorkFailed(BaseException):
    """Carries an error past the handlers of the store's own faults."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


@dataclass(frozen=True)
class _Job:
    """A job's entry in the journal. `damaged` inputs stopped it, and may change or go."""

    folder: str
    replaces: bool
    is_open_ended: bool
    state: str = _FILLING
    damaged: list[str] = field(default_factory=list)


class _Builder:
    """One run of a job, under the lease."""

    def __init__(
        self,
        target: Location,
        journal: Journal,
        fingerprint: Fingerprint,
        kind: str | None,
        overwrite: bool,
        is_open_ended: bool,
    ) -> None:
        self._target, self._url, self._journal = target, url_of(target), journal
        self._fingerprint, self._kind, self._overwrite = fingerprint, kind, overwrite
        self._is_open_ended = is_open_ended

    def build(self, fill: Callable[[PartialStore], None]) -> None:
        try:
            self._run(self._resume() or self._begin(), fill)
        except ChangedJobError as change:
            if not self._overwrite:
                raise RadcopError(
                    f"{self._target} is unfinished, and cannot be resumed: ",
                    change,
                    "; repeat the first command as it was, or start again with ",
                    OVERWRITE,
                ) from None
            self._run(self._begin(), fill)

    def _resume(self) -> _Job | None:
        """Return the job to continue, or None if a new one is to begin."""
        entry = self._journal.read(JOB)
        job = None if entry is None else _Job(**entry)
        changes = None
        if job is not None:
            earlier = Fingerprint(*self._journal.read(f"{job.folder}/fingerprint"))
            changes = self._fingerprint.changes_since(earlier, job.damaged)
        # A crash in a job's last steps leaves a store that is complete, but is this job's own.
        is_finishing = (
            job is not None and not changes and (job.state != _FILLING or not job.replaces)
        )
        if attributes_of(self._url).get("radcop_complete") and not (
            self._overwrite or is_finishing
        ):
            raise RadcopError(f"{self._target} exists; choose another output, or set ", OVERWRITE)
        if job is not None and changes:
            if job.state == _FILLING and not self._partial_store(job).has_records:
                return None  # No work is lost.
            if job.is_open_ended and self._is_open_ended:
                return None
            raise ChangedJobError(changes)
        return job

    def _begin(self) -> _Job:
        job = _Job(uuid.uuid4().hex[:12], bool(attributes_of(self._url)), self._is_open_ended)
        if not job.replaces:
            self._mark_unfinished()
        self._journal.write(f"{job.folder}/fingerprint", self._fingerprint)
        self._advance(job)
        self._journal.clear(keep=(JOB, job.folder))
        return job

    def _run(self, job: _Job, fill: Callable[[PartialStore], None]) -> None:
        store = self._partial_store(job)
        if job.state == _FILLING:
            if job.damaged:  # The repaired files are part of the job from now on.
                self._journal.write(f"{job.folder}/fingerprint", self._fingerprint)
            is_new = not store.has_records
            try:
                fill(store)
            except _OtherWorkFailed:
                if is_new:
                    with contextlib.suppress(OSError, RadcopError):
                        self._discard(job)
                raise
            except BaseException as error:
                with contextlib.suppress(OSError, RadcopError):
                    self._after_failure(job, store, error)
                raise
            self._journal.confirm()
            attrs = {"radcop_complete": True, FINGERPRINT: self._fingerprint.digest()}
            consolidate(store.url, attrs | store.attributes)
            job = self._advance(job, state=_CLEARING if job.replaces else _FINISHED)
        if job.state == _CLEARING:
            self._mark_unfinished()
            remove_arrays(self._url)
            job = self._advance(job, state=_MOVING)
        if job.state == _MOVING:
            _move_up(store.url, self._url)
            job = self._advance(job, state=_FINISHED)
        self._remove_journal(job)

    def _after_failure(self, job: _Job, store: PartialStore, error: BaseException) -> None:
        """Remove a job that has nothing to resume, or record the input that stopped it."""
        if isinstance(error, BusyStoreError | ChangedJobError):
            return
        is_repairable = isinstance(error, UnreadableInputError | ClusterError)
        # Unusable data are refused before the arrays are created, and a resume would fail again.
        is_refused = isinstance(error, RadcopError) and not is_repairable and not store.is_laid_out
        # A task that is still writing would leave a chunk in a folder that is no store any more.
        is_written_to = store.is_laid_out and not job.replaces
        if is_refused or not (store.has_records or is_written_to):
            self._discard(job)
        elif isinstance(error, UnreadableInputError) and not is_transient(error):
            self._advance(job, damaged=[*job.damaged, error.location])

    def _discard(self, job: _Job) -> None:
        """Remove all that a job has written. A finished store that it was to replace stays."""
        self._remove_journal(job)
        if not attributes_of(self._url).get("radcop_complete"):
            remove_arrays(self._url)
            filesystem, path = locate(self._url)
            filesystem.rm_file(f"{path}/zarr.json")

    def _remove_journal(self, job: _Job) -> None:
        """Remove the journal: the bulk first, so that a crash meanwhile still finds the job."""
        self._journal.lease.confirm()
        filesystem, path = locate(f"{self._journal.url}/{job.folder}")
        for bulk in (f"{path}/done", f"{path}/staged"):
            if filesystem.exists(bulk):
                filesystem.rm(bulk, recursive=True)
        self._journal.clear(keep=(job.folder,))
        self._journal.clear()

    def _advance(self, job: _Job, **changes: Any) -> _Job:
        job = replace(job, **changes)
        self._journal.write(JOB, asdict(job))
        return job

    def _partial_store(self, job: _Job) -> PartialStore:
        url = below(self._journal.url, f"{job.folder}/store") if job.replaces else self._url
        return PartialStore(url, self._journal, job.folder)

    def _mark_unfinished(self) -> None:
        kind = {} if self._kind is None else {"radcop_kind": self._kind}
        attrs = {"radcop_format_version": FORMAT_VERSION, "radcop_complete": False, **kind}
        root = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
        filesystem, path = locate(self._url)
        put(filesystem, f"{path}/zarr.json", json.dumps(root).encode())


def _move_up(source: str, target: str) -> None:
    """Move what is left of a store, and last of all the root, which marks it complete."""
    filesystem, old = locate(source)
    files, root = filesystem.find(old), f"{old}/zarr.json"
    move([file for file in files if file != root], old, target)
    move([root] * (root in files), old, target)
