import dask.array as da
import pytest
from distributed import Client

from radcop_dask.engine.progress import Stage, compute, listening


def test_progress_rises_through_the_batchs_share(scheduler):
    heard = []
    with Client(scheduler), listening(lambda stage, done: heard.append(done)):
        (result,) = compute(Stage("adding", 1, 4), da.arange(4, chunks=1) + 1)
    assert result.tolist() == [1, 2, 3, 4]
    assert heard == [0.25, 0.3125, 0.375, 0.4375, 0.5]


def test_a_failed_task_raises_its_own_error(scheduler):
    failing = da.arange(4, chunks=1).map_blocks(lambda block: 1 // 0, dtype=int)
    with Client(scheduler), listening(lambda *_: None), pytest.raises(ZeroDivisionError):
        compute(Stage("failing"), failing)
