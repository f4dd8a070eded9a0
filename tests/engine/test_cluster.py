import pytest

from radcop_dask.engine import cluster
from radcop_dask.engine.budget import MIB, Workers, workers
from radcop_dask.errors import RadcopError


@pytest.fixture(autouse=True)
def many_cores_and_little_memory(monkeypatch):
    monkeypatch.setattr("dask.system.CPU_COUNT", 16)
    monkeypatch.setattr(cluster, "MEMORY_LIMIT", 8192 * MIB)


def test_no_more_workers_start_than_the_memory_holds():
    with cluster.planning_for(None, None, None):
        assert workers() == Workers(8, 1, 1024 * MIB)


@pytest.mark.parametrize(
    ("count", "limit", "cause"),
    [
        (16, None, "leaves each 512 MiB"),
        (None, "700MiB", "1GiB or more"),
        (2, "much", "not a size"),
    ],
)
def test_workers_that_would_pause_for_good_are_refused(count, limit, cause):
    with pytest.raises(RadcopError, match=cause), cluster.planning_for(None, count, limit):
        pass
