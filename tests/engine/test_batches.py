import errno

import dask.array as da
import numpy as np
from distributed import Client, futures_of

from radcop_dask.engine import batches
from radcop_dask.engine.batches import Persisted, plan_batches, run_batches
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


def test_held_results_stay_on_the_cluster_and_outlive_a_passing_fault(
    scheduler, tmp_path, monkeypatch
):
    def busy_once(block):
        if not (mark := tmp_path / "failed").exists():
            mark.touch()
            raise OSError(errno.EBUSY, "busy")
        return block

    monkeypatch.setattr(batches, "_WAITS_IN_SECONDS", (0.3,))
    job = da.arange(8, chunks=4).map_blocks(busy_once, meta=np.empty(0, int))
    with Client(scheduler):
        parts = [slice(0, 4), slice(4, 8)]
        found = run_batches("holding", parts, lambda at: [Persisted(job[at]), job[at].sum()])
        held, sums = zip(*(results for _, results in found), strict=True)
        assert (sums, len(futures_of(held))) == ((6, 22), 2)
        assert da.concatenate(held).compute().tolist() == list(range(8))


def test_blocks_follow_the_memory_and_batches_the_threads():
    with assuming(Workers(2, 1, 2048 * MIB)):
        assert 4 * block_values() == 32 * MIB
        assert plan_batches([*range(10), 20]) == [range(8), range(8, 10), range(20, 21)]
        assert max(map(len, plan_batches(range(10**6)))) == 512
    with assuming(Workers(50, 4, 2048 * MIB)):
        assert 4 * block_values() == 8 * MIB
        assert len(plan_batches(range(1000))[0]) == 800
