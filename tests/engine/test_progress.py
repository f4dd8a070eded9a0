import time

import dask
import dask.array as da
import pytest
from distributed import Client
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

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


def test_a_log_gets_a_line_for_a_finished_stage(capsys):
    with progress.show_progress():
        compute(Stage("adding"), da.ones(2))
    assert capsys.readouterr().out == "adding: 100%\n"


def test_a_notebook_gets_one_output_with_a_bar_for_each_stage():
    source = """
import radcop_dask as rc
from radcop_dask.engine.progress import Stage
with rc.show_progress():
    Stage("adding").report()
    Stage("a <b>", 1, 4).report(0)
"""
    notebook = new_notebook(cells=[new_code_cell(source)])
    NotebookClient(notebook, kernel_name="python3").execute()
    [output] = notebook.cells[0].outputs
    assert output.data["text/plain"] == "adding: 100%\na <b>: 25%"
    assert '<progress max="100" value="25"></progress> a &lt;b&gt;' in output.data["text/html"]
