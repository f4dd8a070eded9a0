import shlex

import pytest

import radcop_dask as rc
from radcop_dask.cli.main import main
from radcop_dask.demo import gauge_table
from radcop_dask.io.outputs import write_csv


@pytest.fixture
def radcop(request, scheduler, tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, and return its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    # A report takes longer than the rest of a small run, and its pixels as long again.
    is_drawn = request.node.get_closest_marker("with_report")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, file, **__: file.write(b"-"))

    def run(line):
        name, *rest = shlex.split(line)
        with monkeypatch.context() as patch:
            if name != "report" and not is_drawn:
                patch.setattr("radcop_dask.reporting.page.render", lambda evidence: b"report")
            return main([name, "--scheduler", scheduler, *rest]), *capsys.readouterr()

    return run


@pytest.fixture
def command(radcop, archive):
    """The same, in a folder with a radar store and a gauge table."""
    rc.write(archive.radar.chunk(time=500), "radar.zarr")
    write_csv(gauge_table(archive), "gauges.csv")
    return radcop
