"""Work that needs the client's large arrays, on the client's own cores."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import dask
import dask.system
from distributed.system import MEMORY_LIMIT

from radcop_dask.engine.progress import Stage

Item = TypeVar("Item")
Result = TypeVar("Result")

_SHARE_OF_MEMORY = 0.25


def side_by_side(
    stage: str, work: Callable[[Item], Result], items: Sequence[Item], bytes_each: int
) -> Iterator[Result]:
    """Yield each item's result in order, from as many threads as cores and memory allow."""
    cores = dask.config.get("num_workers", 0) or dask.system.CPU_COUNT
    fitting = int(_SHARE_OF_MEMORY * MEMORY_LIMIT / max(bytes_each, 1))
    pool = ThreadPoolExecutor(max(1, min(cores, fitting)))
    try:
        for index, result in enumerate(pool.map(work, items)):
            yield result
            Stage(stage, index, len(items)).report()
    finally:
        pool.shutdown(cancel_futures=True)
