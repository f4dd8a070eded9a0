import click
import pytest

from radcop_dask.cli.main import main, radcop


@pytest.mark.parametrize(
    ("line", "result"),
    [
        ("export out -o total.tif", "corrected.zarr"),
        ("skill out --gauges g.csv -o scores", "corrected.zarr"),
        ("correct r.zarr --model out -o c.zarr", "model.zarr"),
        ("report r.zarr --gauges g.csv --validation out -o r.html", "predictions.nc"),
    ],
)
def test_a_folder_of_results_points_to_the_one_that_is_meant(
    tmp_path, monkeypatch, capsys, line, result
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out" / result).mkdir(parents=True)
    assert main(line.split()) == 2
    assert capsys.readouterr().err.endswith(f"{result}\n")


def test_a_settings_file_names_references_as_python_does(tmp_path):
    (file := tmp_path / "job.toml").write_text('reference = {radolan = "rw.zarr"}')
    line = ["r.zarr", "--gauges", "g.csv", "-o", "out", "--config", str(file)]
    context = radcop.commands["validate"].make_context("validate", line, click.Context(radcop))
    assert context.params["reference"] == {"radolan": "rw.zarr"}


def test_a_commands_own_settings_win_and_serve_no_other(tmp_path):
    (file := tmp_path / "job.toml").write_text("neighbours = 5\n[fit]\nneighbours = 7")
    line = ["radar.zarr", "--gauges", "g.csv", "-o", "out", "--config", str(file)]

    def neighbours(name):
        context = radcop.commands[name].make_context(name, list(line), click.Context(radcop))
        return context.params["neighbours"]

    assert (neighbours("fit"), neighbours("krige")) == (7, 5)
    file.write_text("[fit]\nfolds = 3")
    with pytest.raises(click.UsageError, match="for fit, which lacks it"):
        neighbours("fit")
