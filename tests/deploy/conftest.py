import os
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from radcop_dask.cli.main import radcop


@pytest.fixture(scope="session")
def deploy():
    return Path(__file__).resolve().parents[2] / "deploy"


@pytest.fixture(autouse=True)
def _tools_of_this_environment(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


@pytest.fixture(scope="session")
def parse():
    """Read a command line of radcop or dask as that program would, and return its options."""
    from distributed.cli import dask_scheduler, dask_worker

    programs = {
        "radcop": radcop.commands,
        "dask": {"scheduler": dask_scheduler.main, "worker": dask_worker.main},
    }

    def parse(words):
        program, name, *arguments = words
        # Dask takes unknown flags for those of a preloaded script, unless told otherwise.
        command = programs[program][name]
        return command.make_context(name, arguments, ignore_unknown_options=False).params

    return parse


@pytest.fixture
def start():
    """Start processes, and end whatever a failing test leaves of them."""
    started = []

    def start(command, **options):
        started.append(psutil.Popen(list(map(str, command)), text=True, **options))
        return started[-1]

    yield start
    for process in started:
        with process, suppress(psutil.NoSuchProcess):
            for member in [process, *process.children(recursive=True)]:
                member.kill()
