"""Starting a local Dask cluster, or joining one."""

import ctypes
import logging
import platform
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from importlib.metadata import PackageNotFoundError, version
from socket import create_server

import dask.system
import dask.utils
from distributed import Client, KilledWorker, LocalCluster
from distributed.system import MEMORY_LIMIT

from radcop_dask import options
from radcop_dask.engine import budget
from radcop_dask.engine.budget import MIB, Workers, assuming
from radcop_dask.errors import RadcopError, RadcopWarning

_LOOPBACK = "127.0.0.1"
_USUAL_DASHBOARD_PORT = 8787
_CONNECT_SECONDS = 10
# Below the least, a worker's libraries and kernels alone make Dask pause it for good.
_LEAST_MEMORY, _SMALL_MEMORY = 900 * MIB, 1024 * MIB
_PACKAGE = "radcop_dask"
_MALLOC_SETTINGS = {
    "M_TRIM_THRESHOLD": (-1, 1024 * MIB),
    "M_MMAP_MAX": (-4, 0),
    "M_ARENA_MAX": (-8, 1),
}
# Dask has a worker return each array to the system, and pay for the next one in page faults.
_REUSING_MEMORY = {
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 * MIB,
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 128 * MIB,
}
# At Dask's own rates, each process spends about a tenth of a core on watching itself.
_SELDOM_WATCHING = {
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.interval": "200ms",
    "distributed.worker.profile.cycle": "5s",
}


@contextmanager
def planning_for(
    scheduler: str | None, workers: int | None, memory_limit: str | None
) -> Iterator[None]:
    """Join the given scheduler, or plan for a cluster on this machine without starting it."""
    if scheduler is None:
        with assuming(_local_workers(workers, memory_limit)):
            yield
    else:
        with connect(scheduler, workers=workers, memory_limit=memory_limit):
            yield


@contextmanager
def in_threads() -> Iterator[None]:
    """Work in a command's own process, with a thread in place of each planned worker."""
    _keep_freed_memory()
    with dask.config.set(scheduler="threads", num_workers=budget.workers().threads):
        yield


def _keep_freed_memory() -> None:
    """Have glibc reuse the memory of one block for the next, until the process ends.

    By itself it returns large arrays to the system, and page faults then take a third of the time.
    A worker keeps far less, since Dask must see its memory fall when it spills.
    """
    if platform.libc_ver()[0] == "glibc":
        for parameter, value in _MALLOC_SETTINGS.values():
            ctypes.CDLL(None).mallopt(parameter, value)


@contextmanager
def connect(
    scheduler: str | None = None, *, workers: int | None = None, memory_limit: str | None = None
) -> Iterator[Client]:
    """Work on a Dask cluster as the commands do: join a scheduler, or start one on this machine.

    Any other active Dask client serves too. In a script, start a cluster only under
    ``if __name__ == "__main__":``, since each worker process imports the script.

    Parameters
    ----------
    scheduler
        The address of a scheduler, such as "tcp://host:8786". Its processes must have this version
        of radcop_dask. By default a cluster is started that only this machine can reach.
    workers
        The number of local worker processes. By default there is one for each processor core, as
        far as the memory allows.
    memory_limit
        The memory of each local worker, such as "4GiB".

    Yields
    ------
    distributed.Client
        The active client. It is closed at the end, and so is a local cluster.

    Examples
    --------
    Everything that is computed within the block runs on the cluster.

    >>> import radcop_dask as rc
    >>> with rc.connect(workers=1) as client:
    ...     print(len(client.nthreads()), "worker")
    1 worker
    """
    with _naming_lost_processes(), ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(dask.config.set(_settings_not_set()))
            cluster = stack.enter_context(_local_cluster(_local_workers(workers, memory_limit)))
            yield stack.enter_context(Client(cluster))
            return
        if workers is not None or memory_limit is not None:
            raise RadcopError(
                *(options.WORKERS, " and ", options.MEMORY_LIMIT),
                *(
                    " apply only to a local cluster; leave them out with ",
                    options.SCHEDULER.as_flag,
                ),
            )
        try:
            client = stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError):
            raise RadcopError(
                f"no Dask scheduler answers at {scheduler}; check the address, such as "
                "tcp://host:8786, or leave out ",
                options.SCHEDULER,
            ) from None
        if not client.nthreads():
            message = f"the scheduler at {scheduler} has no workers yet; waiting for the first"
            warnings.warn(message, RadcopWarning, stacklevel=1)
            client.submit(int).result()  # A task wakes a cluster that scales on demand.
        _check_versions(client)
        yield client


@contextmanager
def _naming_lost_processes() -> Iterator[None]:
    try:
        yield
    except KilledWorker as error:
        raise RadcopError(
            "workers died again and again on one task, most likely for want of memory; give each "
            "more (",
            options.MEMORY_LIMIT.as_flag,
            ", or fewer ",
            options.WORKERS.as_flag,
            "), and repeat the command to go on",
        ) from error
    except CancelledError as error:
        raise ConnectionError("the scheduler was lost, or the job cancelled there") from error


def _check_versions(client: Client) -> None:
    """Refuse a cluster that would run other code, or fail to read the tasks."""
    # Unlike a function of ours, this can be sent to a process that lacks the package.
    found = client.run(version, _PACKAGE, on_error="return")
    try:
        found["the scheduler"] = client.run_on_scheduler(version, _PACKAGE)
    except PackageNotFoundError as error:
        found["the scheduler"] = error
    for process, there in found.items():
        if isinstance(there, str | PackageNotFoundError) and there != (here := version(_PACKAGE)):
            has = f"{_PACKAGE} {there}" if isinstance(there, str) else f"no {_PACKAGE}"
            raise RadcopError(f"{process} has {has}; install version {here} on the whole cluster")


def _local_workers(workers: int | None, memory_limit: str | None) -> Workers:
    options.WORKERS.check(workers)
    count = workers or max(1, min(dask.system.CPU_COUNT, MEMORY_LIMIT // _SMALL_MEMORY))
    try:
        memory = dask.utils.parse_bytes(memory_limit or MEMORY_LIMIT // count)
    except (AttributeError, ValueError) as error:
        raise RadcopError(
            options.MEMORY_LIMIT, f" is {memory_limit}, which is not a size; write it like 4GiB"
        ) from error
    if memory_limit is not None and memory < _LEAST_MEMORY:
        raise RadcopError(
            options.MEMORY_LIMIT,
            f" is {memory_limit}, less than a worker needs; give it 1GiB or more",
        )
    if count > 1 and memory < _LEAST_MEMORY:
        raise RadcopError(
            options.WORKERS,
            f" is {count}, which leaves each {memory // MIB} MiB of this machine's memory, and one "
            "needs 1 GiB; start fewer",
        )
    return Workers(count, 1, min(memory, MEMORY_LIMIT))


def _settings_not_set() -> dict[str, object]:
    """Return those of these settings that the user has not set."""
    defaults = dask.config.merge(*dask.config.defaults)
    return {
        key: value
        for key, value in (_SELDOM_WATCHING | _REUSING_MEMORY).items()
        if dask.config.get(key, None) == dask.config.get(key, None, defaults)
    }


def _local_cluster(workers: Workers) -> LocalCluster:
    return LocalCluster(
        n_workers=workers.processes,
        threads_per_worker=workers.threads_each,
        memory_limit=workers.memory,
        host=_LOOPBACK,
        dashboard_address=f"{_LOOPBACK}:{_dashboard_port()}",
        worker_dashboard_address=f"{_LOOPBACK}:0",
        # A task's failure reaches the client, which reports it once.
        silence_logs=logging.CRITICAL,
    )


def _dashboard_port() -> int:
    """Return Dask's usual port if it is free, and otherwise 0, which asks for any free one."""
    try:
        with create_server((_LOOPBACK, _USUAL_DASHBOARD_PORT)):
            return _USUAL_DASHBOARD_PORT
    except OSError:
        return 0
