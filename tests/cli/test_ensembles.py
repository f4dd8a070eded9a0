from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import radcop_dask as rc
from radcop_dask.cli.main import radcop as commands

INPUTS = "radar.zarr --gauges gauges.csv"


def test_appended_members_are_the_librarys(command, archive, model):
    model.save("m.zarr")
    line = f"ensemble {INPUTS} --model m.zarr --members 2 --seed 4 -o e.zarr --append"
    assert "member 2" in command(f"{line} --end 2006-06-06 --dry-run")[1]
    assert not Path("e.zarr").exists()
    assert command(f"{line} --end 2006-06-06")[0] == 0
    assert "48 steps added" in command(f"{line} --start 2006-06-07 --end 2006-06-08")[1]
    stored = xr.open_zarr("e.zarr", decode_coords="all").drop_dims("bounds").compute()
    radar = archive.radar.sel(time=stored["time"].values)
    expected = rc.ensemble(
        radar, archive.gauges, members=2, seed=4, model=model, parameters="e.zarr"
    )
    assert stored["precipitation"].dims == ("member", "time", "y", "x")
    assert stored["precipitation"].max() > 1
    xr.testing.assert_allclose(stored, expected.compute(), atol=2e-3)


def test_the_papers_generator_and_its_checks(command):
    period = f"{INPUTS} --end 2006-06-12 --method student"
    assert command(f"ensemble {period} --members 1 -o e.zarr")[0] == 0
    assert 2 <= xr.open_zarr("e.zarr")["degrees_of_freedom"].values <= 100
    status, output, _ = command(f"validate-ensemble {period} --members 9 --folds 2 -o v")
    assert (status, "spearman_error" in output) == (0, True)
    scores = pd.read_csv("v/ensemble_scores.csv", index_col="gauge_share")
    ranks = pd.read_csv("v/rank_histograms.csv").groupby("gauge_share")["count"]
    assert scores.index.tolist() == [1, 0.5, 0.125]
    assert ranks.sum().to_dict() == scores["n"].to_dict()


def test_a_dry_run_fits_nothing(command, monkeypatch):
    monkeypatch.setattr("radcop_dask.preprocess.collocation.run_first_pass", None)
    for method in ("conditional", "gaussian"):
        line = f"ensemble {INPUTS} --members 7 --method {method} -o e.zarr --dry-run"
        status, output, _ = command(line)
        assert (status, "member 2" in output) == (0, True)
        assert ("fitted first" in output) == (method == "conditional")


@pytest.mark.parametrize(("flags", "named"), [("0", "--members"), ("2 --append", "--model")])
def test_what_cannot_work_is_refused_in_one_line_before_any_reading(flags, named, radcop):
    status, _, errors = radcop(f"ensemble {INPUTS} -o e.zarr --members {flags}")
    assert (status, errors.count("\n")) == (2, 1)
    assert named in errors


@pytest.mark.parametrize("function", [rc.ensemble, rc.validate_ensemble])
def test_flags_have_their_keywords_defaults(function):
    name = function.__name__.replace("_", "-")
    flags = commands.commands[name].make_context(name, [], resilient_parsing=True).params
    for keyword, default in function.__kwdefaults__.items():
        if keyword != "append_to":  # That is --append with --output.
            assert (flags[keyword] or None) == (default or None), keyword
