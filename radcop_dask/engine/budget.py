"""How much memory a task may use, given the workers that will run it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import dask.system
from distributed import Client, default_client
from distributed.system import MEMORY_LIMIT

MIB = 2**20
# What a worker holds before its first task: Python, the libraries and the kernels.
IDLE_BYTES = 400 * MIB
# Dask pauses a worker at 80 % of its limit.
_USABLE_FRACTION = 0.7
_LEAST_BYTES, _MOST_BYTES = 32 * MIB, 1024 * MIB
# A block's chain of tasks, with what Dask reads ahead, holds up to so many times the block.
_BLOCKS_IN_MEMORY = 32


class Workers(NamedTuple):
    """So many processes, each with these threads and this limit in bytes."""

    processes: int
    threads_each: int
    memory: int

    @property
    def threads(self) -> int:
        """The tasks that run at once."""
        return self.processes * self.threads_each

    @property
    def task_bytes(self) -> int:
        """What one thread may hold. More than 1 GiB gains nothing, so it is not taken."""
        spare = (_USABLE_FRACTION * self.memory - IDLE_BYTES) / self.threads_each
        return 1 << int(min(max(spare, _LEAST_BYTES), _MOST_BYTES)).bit_length() - 1


_assumed: ContextVar[Workers | None] = ContextVar("workers", default=None)


@contextmanager
def assuming(planned: Workers) -> Iterator[None]:
    """Plan for workers that are not running yet."""
    token = _assumed.set(planned)
    try:
        yield
    finally:
        _assumed.reset(token)


def active_client() -> Client | None:
    """Return the client that `dask.compute` would use, if it would use one."""
    if dask.config.get("scheduler", None) not in ("dask.distributed", "distributed"):
        return None
    try:
        return default_client()
    except ValueError:
        return None


def local_threads() -> int:
    """Return how many tasks this process runs at once without a cluster."""
    return dask.config.get("num_workers", 0) or dask.system.CPU_COUNT


def workers() -> Workers:
    """Describe the active client's workers by the smallest of them, or else this process."""
    if planned := _assumed.get():
        return planned
    if (client := active_client()) is None:
        return Workers(1, local_threads(), MEMORY_LIMIT)
    found = client.scheduler_info(n_workers=-1)["workers"].values()
    each = [Workers(len(found), w["nthreads"], w["memory_limit"] or MEMORY_LIMIT) for w in found]
    # A cluster that scales on demand has no worker yet.
    return min(each, key=lambda kind: kind.task_bytes, default=Workers(1, 1, 2048 * MIB))


def block_values() -> int:
    """Return the float32 values in a block: 32 MiB of them, or fewer on small workers."""
    return workers().task_bytes // _BLOCKS_IN_MEMORY // 4
