import pickle

import dask.array as da
import numpy as np
import pytest
from dask.core import flatten

from radcop_dask.engine.batches import cut_out, graph_of, on_graph


def test_a_batch_carries_only_its_own_part_of_the_job():
    job = da.from_array(np.arange(100_000.0), chunks=100) + 1
    (batch,) = cut_out([job[300:500]])
    assert len(pickle.dumps(batch)) < job.nbytes / 100
    assert batch.compute().tolist() == list(range(301, 501))


@pytest.mark.parametrize("steps", range(1, 8))
def test_a_batch_holds_no_task_that_its_results_do_not_need(steps):
    """Dask's own culling leaves some for 4 steps of 8."""
    cube = da.ones((8, 2, 2), chunks=(1, 2, 2))
    at_gauges = cube.vindex[:, [0, 1], [0, 1]].T
    batch = cut_out([at_gauges[:steps], cube.rechunk((1, 1, 2)).rechunk(cube.chunks)[:steps]])
    graph = dict(batch[0].dask)
    results = set(flatten([each.__dask_keys__() for each in batch]))
    inputs = {key for task in graph.values() for key in task.dependencies}
    assert graph.keys() == results | inputs


def test_a_task_that_two_batches_share_has_the_same_inputs_in_both():
    def disagreements(one, other):
        return [k for k in one.keys() & other if one[k].dependencies != other[k].dependencies]

    job = (da.arange(24, chunks=5) + 1).rechunk(3)
    first, second = [job[:4]], [job[4:8]]
    sent = graph_of(first)
    assert disagreements(sent, graph_of(second))
    assert not disagreements(sent, graph := graph_of(second, [sent]))
    assert on_graph(second, graph)[0].compute().tolist() == [5, 6, 7, 8]
