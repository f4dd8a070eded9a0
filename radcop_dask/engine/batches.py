"""Running a long job as bounded batches, so that the scheduler holds only a few at a time."""

import contextlib
import errno
import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import dask
from distributed import Client, futures_of

from radcop_dask.engine.budget import active_client, workers
from radcop_dask.engine.graphs import Graph, graph_of, on_graph
from radcop_dask.engine.progress import Stage, finish

Batch = TypeVar("Batch")

MOST_BLOCKS = 512
_BLOCKS_PER_THREAD, _USUAL_BATCHES = 4, 64
_WAITS_IN_SECONDS = (2, 10, 30)
# As which s3fs and network file systems report a busy or failing server. Not all exist everywhere.
_PASSING_ERRORS = {getattr(errno, name, -1) for name in ("EBUSY", "EREMOTEIO", "ECOMM", "ESTALE")}
_NETWORK_ERRORS = {"ConnectionError", "TimeoutError", "HTTPClientError", "ClientPayloadError"}


class Held(NamedTuple):
    """A result of a batch that stays in the workers' memory, and is yielded as a collection."""

    collection: Any


def plan_batches(units: Iterable[int], blocks_each: int = 1) -> list[range]:
    """Group rising unit numbers into runs that keep all threads busy, yet are soon done."""
    units = list(units)
    threads = workers().threads
    blocks = min(len(units) * blocks_each // _USUAL_BATCHES, MOST_BLOCKS)
    length = math.ceil(max(blocks, _BLOCKS_PER_THREAD * threads) / blocks_each)
    batches: list[range] = []
    for unit in units:
        if batches and batches[-1].stop == unit and len(batches[-1]) < length:
            batches[-1] = range(batches[-1].start, unit + 1)
        else:
            batches.append(range(unit, unit + 1))
    return batches


def run_batches(
    name: str, batches: Sequence[Batch], build: Callable[[Batch], Sequence[Any]]
) -> Iterator[tuple[Batch, tuple[Any, ...]]]:
    """Compute the Dask collections of each batch, and yield their results in order.

    On a cluster the next batch is submitted before this one ends, so no worker waits for a
    straggler, and what both need stays in memory. A cluster that has grown gets more at once.
    """
    client, planned_for = active_client(), workers().threads
    started: dict[int, _Started] = {}
    for index, batch in enumerate(batches):
        for wait in (*_WAITS_IN_SECONDS, None):
            try:
                ahead = math.ceil(workers().threads / planned_for) if client else 0
                for number in range(index, min(index + 1 + ahead, len(batches))):
                    if number not in started:
                        started[number] = _start(build(batches[number]), number, started.values())
                results = started[index].results(Stage(name, index, len(batches)))
                break
            except BaseException as error:
                if client:  # A failed task stays failed for as long as anything wants it.
                    _let_go(client, started.values())
                started.clear()
                if wait is None or not is_passing(error):
                    raise
                time.sleep(wait)
        del started[index]
        yield batch, results


def patiently(action: Callable[[], None]) -> None:
    """Do something that may be repeated, and once more after a passing fault."""
    try:
        action()
    except Exception as error:
        if not is_passing(error):
            raise
        time.sleep(_WAITS_IN_SECONDS[0])
        action()


def is_passing(error: BaseException | None) -> bool:
    """Tell whether an error, or its cause, is one of the network that may be over soon."""
    if error is None:
        return False
    is_network = any(kind.__name__ in _NETWORK_ERRORS for kind in type(error).__mro__)
    is_busy = isinstance(error, OSError) and error.errno in _PASSING_ERRORS
    return is_network or is_busy or is_passing(error.__cause__)


class _Started(NamedTuple):
    """A batch's collections, which of them stay on the workers, and the graph that was sent."""

    collections: Sequence[Any]
    stays: list[bool]
    graph: Graph

    def results(self, stage: Stage) -> tuple[Any, ...]:
        each = list(zip(self.collections, self.stays, strict=True))
        computed = iter(finish(stage, [collection for collection, stays in each if not stays]))
        return tuple(collection if stays else next(computed) for collection, stays in each)


def _start(wanted: Sequence[Any], index: int, running: Iterable[_Started]) -> _Started:
    stays = [isinstance(each, Held) for each in wanted]
    collections = [each.collection if isinstance(each, Held) else each for each in wanted]
    if (client := active_client()) is None:
        return _Started(dask.persist(*collections) if any(stays) else collections, stays, {})
    graph = graph_of(collections, (batch.graph for batch in running))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # It holds the batch's gauges.
        sent = client.persist(on_graph(collections, graph), optimize_graph=False, priority=-index)
    return _Started(sent, stays, graph)


def _let_go(client: Client, running: Iterable[_Started]) -> None:
    with contextlib.suppress(OSError, RuntimeError):  # The scheduler may be what failed.
        client.cancel(futures_of([batch.collections for batch in running]))
