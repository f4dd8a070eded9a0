import gc
import os
from dataclasses import replace
from pathlib import Path

import dask
import pytest
from distributed import LocalCluster
from hypothesis import settings

import radcop_dask as rc
from radcop_dask.engine.cluster import _REUSING_MEMORY

# Idle workers would otherwise spend a tenth of a core each on watching themselves.
QUIET = {
    "ADMIN__TICK__INTERVAL": "1s",
    "ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
    "ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
    "WORKER__MEMORY__MONITOR_INTERVAL": "2s",
    "WORKER__PROFILE__ENABLED": "False",
}
os.environ.update({f"DASK_DISTRIBUTED__{name}": value for name, value in QUIET.items()})
# For the processes that run the tests, and for those they start: as the command and its workers do.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.update({key.rpartition(".")[2]: str(size) for key, size in _REUSING_MEMORY.items()})
dask.config.refresh()
dask.config.set(_REUSING_MEMORY)
gc.set_threshold(50_000)  # As the command does.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Read files while the other process compiles, and start clusters once kernels are cached."""
    order = {"io": -1, "deploy": -1, "cli": 1, "cluster": 2}
    items.sort(key=lambda item: order.get(item.path.relative_to(Path(__file__).parent).parts[0], 0))


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data is not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def archive():
    """A small synthetic archive. Its radar is in memory, so tests choose their own chunks."""
    made = rc.synthetic_archive(shape=(30, 36), steps=1500, stations=12, seed=1)
    return replace(made, radar=made.radar.compute(), truth=made.truth.compute())


@pytest.fixture(scope="session")
def model(archive):
    return rc.fit(archive.radar, archive.gauges)


@pytest.fixture(scope="session")
def scheduler():
    """The address of two worker processes on loopback."""
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster.scheduler_address
