"""The graph of one batch, cut out of that of the whole job."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dask.array import optimize
from dask.core import flatten, get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key

Graph = Mapping[Key, Any]


def cut_out(collections: Sequence[Any]) -> list[Any]:
    """Give collections one graph that holds only what they need."""
    return on_graph(collections, graph_of(collections))


def graph_of(collections: Sequence[Any], sent: Iterable[Graph] = ()) -> Graph:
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
    return _needed(graph, set(flatten(keys)))


def on_graph(collections: Sequence[Any], graph: Graph) -> list[Any]:
    """Return the same collections, with this graph in place of their own."""
    builders = (each.__dask_postpersist__() for each in collections)
    return [build(graph, *arguments) for build, arguments in builders]


def _needed(graph: Graph, results: set[Key]) -> Graph:
    """Drop the tasks that no result needs. Futures are inputs that the graph does not hold.

    Dask's culling keeps a layer whole if it has as many tasks as are wanted of all layers. A stray
    task that the scheduler knows from another batch corrupts its state, and the job then hangs.
    """
    needed, found = set(results), set(results)
    while found:
        inputs = (get_dependencies(graph, key) for key in found if key in graph)
        found = set().union(*inputs) - needed
        needed |= found
    return {key: task for key, task in graph.items() if key in needed}
