import time

import dask
import dask.array as da
import pytest
from distributed import Client

from radcop_dask.engine import progress
from radcop_dask.engine.progress import Stage, compute, listening
from radcop_dask.errors import RadcopWarning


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


def test_a_wait_for_lost_workers_is_not_silent(monkeypatch):
    monkeypatch.setattr(progress, "_STALL_CHECK_SECONDS", 0.1)
    empty = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    # Warnings are errors here, which ends the wait.
    with Client(**empty), listening(lambda *_: None), pytest.raises(RadcopWarning, match="lost"):
        compute(Stage("waiting"), da.ones(2))


def test_a_long_task_on_sound_workers_is_waited_for_in_silence(scheduler, monkeypatch):
    monkeypatch.setattr(progress, "_STALL_CHECK_SECONDS", 0.05)
    with Client(scheduler), listening(lambda *_: None):
        assert compute(Stage("sleeping"), dask.delayed(time.sleep)(0.4)) == (None,)
