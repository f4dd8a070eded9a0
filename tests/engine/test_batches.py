import pickle

import dask.array as da
import numpy as np
import pytest
from dask.core import flatten
from distributed import Client

from radcop_dask.engine.batches import cut_out, plan_batches, run_batches
from radcop_dask.engine.budget import MIB, Workers, assuming, block_values


def test_work_that_results_share_is_done_once_on_a_cluster(scheduler):
    drawn = da.zeros(8, chunks=2).map_blocks(lambda block: np.random.default_rng().random(2))
    with Client(scheduler):
        parts = [slice(0, 4), slice(4, 8)]
        found = list(run_batches("drawing", parts, lambda at: [(drawn + 1)[at], (drawn * 2)[at]]))
    assert [part for part, _ in found] == parts
    for _, (shifted, doubled) in found:
        np.testing.assert_allclose(shifted - 1, doubled / 2)


def test_a_batch_may_build_on_what_the_cluster_holds(scheduler):
    with Client(scheduler):
        held = da.arange(8, chunks=2).persist()
        found = run_batches("adding", [slice(0, 4), slice(4, 8)], lambda at: [(held + 1)[at]])
        assert [part.tolist() for _, (part,) in found] == [[1, 2, 3, 4], [5, 6, 7, 8]]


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


def test_blocks_follow_the_memory_and_batches_the_threads():
    with assuming(Workers(2, 1, 2048 * MIB)):
        assert 4 * block_values() == 32 * MIB
        assert plan_batches([*range(10), 20]) == [range(8), range(8, 10), range(20, 21)]
        assert max(map(len, plan_batches(range(10**6)))) == 512
    with assuming(Workers(50, 4, 2048 * MIB)):
        assert 4 * block_values() == 8 * MIB
        assert len(plan_batches(range(1000))[0]) == 800
