import errno
import os
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from dask.core import flatten
from distributed import Client, futures_of

from radcop_dask.engine import faults
from radcop_dask.engine.batches import (
    Persisted,
    graph_of,
    map_large_work,
    on_graph,
    plan_batches,
    run_batches,
    with_culled_graph,
)
from radcop_dask.engine.budget import MIB, Workers, assuming, block_values


def test_work_that_results_share_is_done_once_on_a_cluster(scheduler):
    drawn = da.zeros(8, chunks=2).map_blocks(lambda block: np.random.default_rng().random(2))
    with Client(scheduler):
        slices = [slice(0, 4), slice(4, 8)]
        found = list(run_batches("drawing", slices, lambda at: [(drawn + 1)[at], (drawn * 2)[at]]))
    assert [at for at, _ in found] == slices
    for _, (shifted, doubled) in found:
        np.testing.assert_allclose(shifted - 1, doubled / 2)


def test_a_batch_may_build_on_what_the_cluster_holds(scheduler):
    with Client(scheduler):
        persisted = da.arange(8, chunks=2).persist()
        found = run_batches("adding", [slice(0, 4), slice(4, 8)], lambda at: [(persisted + 1)[at]])
        assert [values.tolist() for _, (values,) in found] == [[1, 2, 3, 4], [5, 6, 7, 8]]


def test_persisted_results_stay_on_the_cluster_and_outlive_a_transient_fault(
    scheduler, tmp_path, monkeypatch
):
    def busy_once(block):
        if not (mark := tmp_path / "failed").exists():
            mark.touch()
            raise OSError(errno.EBUSY, "busy")
        return block

    monkeypatch.setattr(faults, "WAITS_IN_SECONDS", (0.3,))
    job = da.arange(8, chunks=4).map_blocks(busy_once, meta=np.empty(0, int))
    with Client(scheduler):
        slices = [slice(0, 4), slice(4, 8)]
        found = run_batches("persisting", slices, lambda at: [Persisted(job[at]), job[at].sum()])
        persisted, sums = zip(*(results for _, results in found), strict=True)
        assert (sums, len(futures_of(persisted))) == ((6, 22), 2)
        assert da.concatenate(persisted).compute().tolist() == list(range(8))


def test_blocks_follow_the_memory_and_batches_the_threads():
    with assuming(Workers(2, 1, 2048 * MIB)):
        assert 4 * block_values() == 32 * MIB
        assert plan_batches([*range(10), 20]) == [range(8), range(8, 10), range(20, 21)]
        assert max(map(len, plan_batches(range(10**6)))) == 512
    with assuming(Workers(50, 4, 2048 * MIB)):
        assert 4 * block_values() == 8 * MIB
        assert len(plan_batches(range(1000))[0]) == 800


def test_a_batch_carries_only_its_own_part_of_the_job():
    job = da.from_array(np.arange(100_000.0), chunks=100) + 1
    (batch,) = with_culled_graph([job[300:500]])
    assert len(pickle.dumps(batch)) < job.nbytes / 100
    assert batch.compute().tolist() == list(range(301, 501))


@pytest.mark.parametrize("steps", range(1, 8))
def test_a_batch_holds_no_task_that_its_results_do_not_need(steps):
    """Dask's own culling leaves some for 4 steps of 8."""
    cube = da.ones((8, 2, 2), chunks=(1, 2, 2))
    at_gauges = cube.vindex[:, [0, 1], [0, 1]].T
    batch = with_culled_graph(
        [at_gauges[:steps], cube.rechunk((1, 1, 2)).rechunk(cube.chunks)[:steps]]
    )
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


@pytest.mark.parametrize("scheduler_name", ["threads", "synchronous"])
def test_without_a_cluster_what_all_batches_share_is_computed_once(scheduler_name):
    calls = []

    def counted():
        calls.append(None)
        return np.arange(3.0)

    shared = da.from_delayed(dask.delayed(counted)(), (3,), float)
    job = da.arange(12.0, chunks=2)[:, None] + shared
    slices = [slice(start, start + 4) for start in (0, 4, 8)]
    with dask.config.set(scheduler=scheduler_name):
        found = list(run_batches("adding", slices, lambda at: [job[at], Persisted(-job[at])]))
    assert len(calls) == 1
    for at, (computed, persisted) in found:
        np.testing.assert_array_equal(computed, np.add.outer(range(12), range(3))[at])
        np.testing.assert_array_equal(persisted.compute(), -computed)
    assert len(calls) == 1


def test_large_work_runs_on_the_workers_unless_they_lack_the_memory(scheduler):
    table = np.arange(20.0)

    def work(item):
        return table[item], os.getpid()

    with Client(scheduler):
        for size, is_here in (MIB, False), (2**40, True):
            values, processes = zip(*map_large_work("picking", work, range(20), size), strict=True)
            assert list(values) == list(table)
            assert {process == os.getpid() for process in processes} == {is_here}
