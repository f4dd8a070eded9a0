"""Running a long job in bounded batches, so that memory and the scheduler's load stay small.

`plan_batches` groups units of work. `run_batches` computes them a few at a time, sends each only
its own part of the job's graph, and retries transient faults. The other functions apply the same
idea to a long sum, to many files, and to work on large arrays of the client.
"""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import dask
import dask.array as da
import dask.threaded
import numpy as np
from dask.array import optimize
from dask.base import get_scheduler
from dask.core import flatten, get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode
from dask.typing import Key
from distributed import futures_of
from distributed.system import MEMORY_LIMIT
from numpy.typing import NDArray

from radcop_dask.engine import faults
from radcop_dask.engine.budget import active_client, local_threads, workers
from radcop_dask.engine.progress import Stage, compute, finish

_Graph = Mapping[Key, Any]

_Batch = TypeVar("_Batch")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# The size of a batch: enough blocks for every thread, and more where a job has many batches.
MOST_BLOCKS = 512
_BLOCKS_PER_THREAD, _USUAL_BATCHES = 4, 64
_FEW_FILES, _MOST_TASKS = 32, 512
# How much of this machine's memory the threads of `_map_in_threads` may fill.
_MEMORY_FRACTION = 0.25


class Persisted(NamedTuple):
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
    name: str, batches: Sequence[_Batch], build: Callable[[_Batch], Sequence[Any]]
) -> Iterator[tuple[_Batch, tuple[Any, ...]]]:
    """Compute the Dask collections of each batch, and yield their results in order.

    What the next batch needs too stays in memory. On a cluster that batch is submitted before this
    one ends, so no worker waits for a straggler. A cluster that has grown gets more batches.
    """
    client, planned_for = active_client(), workers().threads
    running: dict[int, _RunningBatch] = {}
    for index, batch in enumerate(batches):
        for wait in (*faults.WAITS_IN_SECONDS, None):
            try:
                ahead = math.ceil(workers().threads / planned_for)
                for number in range(index, min(index + 1 + ahead, len(batches))):
                    if number not in running:
                        running[number] = _submit(build(batches[number]), number, running.values())
                stage = Stage(name, index, len(batches))
                if client:
                    results = running[index].results(stage)
                else:
                    results = running[index].computed_here(stage, running.get(index + 1))
                break
            except BaseException as error:
                if client:  # A failed task stays failed for as long as anything wants it.
                    _release(running.values())
                running.clear()
                if wait is None or not faults.is_transient(error):
                    raise
                time.sleep(wait)
        del running[index]
        yield batch, results


def sum_and_count(stage: str, values: Any, axis: int = 0) -> tuple[NDArray[Any], NDArray[Any]]:
    """Sum a long lazy array along an axis in batches, and count its valid values."""
    array = da.moveaxis(da.asarray(values), axis, 0)

    def build(batch: range) -> list[da.Array]:
        blocks = array.blocks[batch.start : batch.stop]
        return [da.nansum(blocks, 0, np.float64), (~da.isnan(blocks)).sum(0, np.int32)]

    sums, counts = np.zeros(array.shape[1:]), np.zeros(array.shape[1:], np.int64)
    batches = plan_batches(range(array.numblocks[0]), array.npartitions // array.numblocks[0])
    for _, (added, counted) in run_batches(stage, batches, build):
        sums += added
        counts += counted
    return sums, counts


def map_file_groups(
    stage: str,
    work: Callable[[list[_Item]], _Result],
    files: list[_Item],
    *,
    are_large: bool = False,
) -> list[_Result]:
    """Do small work on many files in few tasks, and return each group's result in order.

    A single group is done in this process.
    """
    size = max(1 if are_large else _FEW_FILES, math.ceil(len(files) / _MOST_TASKS))
    tasks = [partial(work, files[first : first + size]) for first in range(0, len(files), size)]
    if len(tasks) <= 1:
        return [task() for task in tasks]
    return list(compute(Stage(stage), *(dask.delayed(task, pure=False)() for task in tasks)))


def map_large_work(
    stage: str, work: Callable[[_Item], _Result], items: Sequence[_Item], bytes_each: int
) -> Iterator[_Result]:
    """Yield each item's result in order, where `work` holds large arrays of the client.

    They are sent to the cluster once. Without one whose workers have room, threads do the work.
    """
    client = active_client()
    if client is None or bytes_each > workers().task_bytes:
        yield from _map_in_threads(stage, work, items, bytes_each)
        return
    # Each task unpickles a copy of its own, since pandas' indexes are not safe to share.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        pickled = client.submit(bytes, cloudpickle.dumps(work), pure=False)
    batches = plan_batches(range(len(items)))

    def build(batch: range) -> list[Any]:
        return [dask.delayed(partial(_call, items[at]), pure=False)(pickled) for at in batch]

    for _, results in run_batches(stage, batches, build):
        yield from results


def _call(item: object, pickled_work: bytes) -> Any:
    return cloudpickle.loads(pickled_work)(item)


def _map_in_threads(
    stage: str, work: Callable[[_Item], _Result], items: Sequence[_Item], bytes_each: int
) -> Iterator[_Result]:
    """Yield each item's result in order, from as many threads as cores and memory allow."""
    fitting = int(_MEMORY_FRACTION * MEMORY_LIMIT / max(bytes_each, 1))
    pool = ThreadPoolExecutor(max(1, min(local_threads(), fitting)))
    try:
        for index, result in enumerate(pool.map(work, items)):
            yield result
            Stage(stage, index, len(items)).report()
    finally:
        pool.shutdown(cancel_futures=True)


def with_culled_graph(collections: Sequence[Any]) -> list[Any]:
    """Give collections one graph that holds only what they need."""
    return on_graph(collections, graph_of(collections))


def graph_of(collections: Sequence[Any], sent: Iterable[_Graph] = ()) -> _Graph:
    """Return the tasks that collections need, in agreement with the graphs `sent` before.

    Left to itself, Dask would send the scheduler the graph of the whole job with every batch.
    `dask.optimize` will not do: it fuses the work that collections share into each of them.
    """
    whole = HighLevelGraph.from_collections("batch", {}, dependencies=collections)
    keys = [each.__dask_keys__() for each in collections]
    graph = dict(optimize(whole, keys))
    # Two batches may fuse a task that they share in two ways, and the scheduler keeps the first.
    for earlier in sent:
        graph |= earlier
    return _needed(graph, _keys_of(collections))


def on_graph(collections: Sequence[Any], graph: _Graph) -> list[Any]:
    """Return the same collections, with this graph in place of their own."""
    builders = (each.__dask_postpersist__() for each in collections)
    return [build(graph, *arguments) for build, arguments in builders]


def _needed(graph: _Graph, results: set[Key]) -> _Graph:
    """Drop the tasks that no result needs. Futures are inputs that the graph does not hold.

    Dask's culling keeps a layer whole if it has as many tasks as are wanted of all layers. A stray
    task that the scheduler knows from another batch corrupts its state, and the job never ends.
    """
    needed, found = set(results), set(results)
    while found:
        inputs = (get_dependencies(graph, key) for key in found if key in graph)
        found = set().union(*inputs) - needed
        needed |= found
    return {key: task for key, task in graph.items() if key in needed}


@dataclass
class _RunningBatch:
    """A batch's collections, which of them stay on the workers, and their graph."""

    collections: Sequence[Any]
    is_persisted: list[bool]
    graph: _Graph

    def results(self, stage: Stage) -> tuple[Any, ...]:
        flagged = list(zip(self.collections, self.is_persisted, strict=True))
        computed = iter(finish(stage, [each for each, stays in flagged if not stays]))
        return tuple(each if stays else next(computed) for each, stays in flagged)

    def computed_here(self, stage: Stage, following: "_RunningBatch | None") -> tuple[Any, ...]:
        """Compute without a cluster, and hand the following batch what it shares with this one."""
        shared = following.inputs_among(self.graph) if following else []
        keys = [*_keys_of(self.collections), *shared]
        stage.report(0.0)
        computed = _compute_here(self.graph, keys)
        values = {key: DataNode(key, value) for key, value in zip(keys, computed, strict=True)}
        if following:
            graph = {**following.graph, **{key: values[key] for key in shared}}
            following.graph = _needed(graph, _keys_of(following.collections))
        own = {key: values[key] for key in _keys_of(self.collections)}
        done = zip(on_graph(self.collections, own), self.is_persisted, strict=True)
        stage.report()
        return tuple(each if stays else _assembled(each, own) for each, stays in done)

    def inputs_among(self, earlier: _Graph) -> list[Key]:
        """Return the tasks of an earlier graph whose results this batch's own tasks take."""
        own = (get_dependencies(self.graph, key) for key in self.graph if key not in earlier)
        return [key for key in _keys_of(self.collections).union(*own) if key in earlier]


def _compute_here(graph: _Graph, keys: list[Key]) -> Sequence[Any]:
    get = get_scheduler() or dask.threaded.get
    if get is not dask.threaded.get or dask.config.get("pool", None):
        return get(graph, keys)
    # Dask's own pool would let the other tasks go on writing after one has failed.
    with ThreadPoolExecutor(local_threads()) as pool:
        return get(graph, keys, pool=pool)


def _assembled(collection: Any, values: _Graph) -> Any:
    finalize, arguments = collection.__dask_postcompute__()
    return finalize(dask.get(values, collection.__dask_keys__()), *arguments)


def _keys_of(collections: Sequence[Any]) -> set[Key]:
    return set(flatten([each.__dask_keys__() for each in collections]))


def _submit(wanted: Sequence[Any], index: int, running: Iterable[_RunningBatch]) -> _RunningBatch:
    is_persisted = [isinstance(each, Persisted) for each in wanted]
    collections = [each.collection if isinstance(each, Persisted) else each for each in wanted]
    graph = graph_of(collections, (batch.graph for batch in running))
    if (client := active_client()) is None:
        return _RunningBatch(collections, is_persisted, graph)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # It holds the batch's gauges.
        sent = client.persist(on_graph(collections, graph), optimize_graph=False, priority=-index)
    return _RunningBatch(sent, is_persisted, graph)


def _release(running: Iterable[_RunningBatch]) -> None:
    """Let go of the batches' results, so that the scheduler forgets their tasks.

    `Client.cancel` will not do: the scheduler fails on a result that another one is made from.
    """
    for batch in running:
        with contextlib.suppress(OSError, RuntimeError):  # The scheduler may be what failed.
            for future in futures_of(list(batch.collections)):
                future.release()
