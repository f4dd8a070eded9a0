"""Starting a local Dask cluster, or joining one."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from socket import create_server

import dask.system
import dask.utils
from distributed import Client, KilledWorker, LocalCluster

from radcop_dask.errors import RadcopError

_LOOPBACK = "127.0.0.1"
_USUAL_DASHBOARD_PORT = 8787
_CONNECT_SECONDS = 10


@contextmanager
def connect(
    scheduler: str | None, workers: int | None, memory_limit: str | None
) -> Iterator[Client]:
    """Yield an active client of the given scheduler, or of a new cluster on this machine."""
    with _naming_lost_workers(), ExitStack() as stack:
        if scheduler is None:
            cluster = stack.enter_context(_local_cluster(workers, memory_limit))
            yield stack.enter_context(Client(cluster))
            return
        if workers is not None or memory_limit is not None:
            raise RadcopError(
                "--workers and --memory-limit size a local cluster; leave them out with --scheduler"
            )
        try:
            client = stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise RadcopError(
                f"no Dask scheduler answers at {scheduler}; check the address, such as "
                "tcp://host:8786, or leave out --scheduler"
            ) from error
        yield client


@contextmanager
def _naming_lost_workers() -> Iterator[None]:
    try:
        yield
    except KilledWorker as error:
        raise RadcopError(
            "workers died again and again on one task, most likely for want of memory; give each "
            "more (--memory-limit, or fewer --workers)"
        ) from error


def _local_cluster(workers: int | None, memory_limit: str | None) -> LocalCluster:
    if memory_limit is not None:
        try:
            dask.utils.parse_bytes(memory_limit)
        except ValueError as error:
            raise RadcopError(
                f"--memory-limit {memory_limit} is not a size; write it like 4GiB"
            ) from error
    return LocalCluster(
        n_workers=workers or dask.system.CPU_COUNT,
        threads_per_worker=1,
        memory_limit=memory_limit or "auto",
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
