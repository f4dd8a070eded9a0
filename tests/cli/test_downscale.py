import inspect
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import radcop_dask as rc
from radcop_dask.cli.main import main, radcop

TRAIN = "--train fine.zarr --factor 3"


@pytest.fixture(scope="module")
def folder(archive, tmp_path_factory):
    folder, fine = tmp_path_factory.mktemp("downscale"), archive.truth[:300]
    rc.write(fine, folder / "fine.zarr")
    rc.write(fine[200:].coarsen(y=3, x=3).mean(keep_attrs=True), folder / "coarse.zarr")
    rc.write(fine.assign_attrs(units="buckets"), folder / "odd.zarr")
    return folder


@pytest.fixture
def command(folder, scheduler, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(line):
        arguments = ["downscale", "coarse.zarr", "--scheduler", scheduler, *shlex.split(line)]
        return main(arguments), *capsys.readouterr()

    return run


def test_the_command_equals_the_library_and_its_state_serves_again(command, archive):
    last, first, middle = np.datetime_as_string(archive.truth["time"].values[[199, 200, 250]], "m")
    status, output, errors = command(
        f"{TRAIN} --train-end {last} --start {first} -o a.zarr --members 2 --seed 4 "
        "--save-model state.zarr --validate fine.zarr --lags 1 --scores scores.csv"
    )
    assert (status, errors) == (0, "")
    assert "earth mover's distance" in output

    state = rc.fit_downscaling(archive.truth[:200], factor=3)
    expected = rc.downscale(rc.open_radar("coarse.zarr"), state, members=2, seed=4)["precipitation"]
    np.testing.assert_array_equal(xr.open_zarr("a.zarr")["precipitation"], expected)
    scores = rc.validate_downscaling(archive.truth[200:300], state, lags=[1], seed=4)
    pd.testing.assert_frame_equal(pd.read_csv("scores.csv"), scores)

    again = "--model state.zarr -o b.zarr --seed 4 --quantiles 0.9"
    assert "Tiles: 1" in command(f"{again} --dry-run")[1]
    assert command(f"{again} --end {middle}")[0] == 0
    assert "49 steps added" in command(f"{again} --append")[1]
    np.testing.assert_array_equal(rc.open_radar("b.zarr"), expected[0])
    assert "has the factor 3" in command(f"{again} --factor 2")[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "either --train"),
        (f"{TRAIN} --model state.zarr", "either --train"),
        ("--train fine.zarr", "needs --factor"),
        ("--train fine.zarr --factor 1", "from 2 to 128"),
        ("--train fine.zarr --factor 5", "cells of 3 km, and the downscaling goes from 5 km"),
        ("--train odd.zarr --factor 3", "--fine-units"),
        ("--model fine.zarr", "not a downscaling store"),
        (f"{TRAIN} --members 0", "--members"),
        (f"{TRAIN} --scores s.csv", "add --validate"),
        (f"{TRAIN} --save-model out.zarr/state.zarr", "overlaps another output"),
        (f"{TRAIN} --save-model fine.zarr --overwrite", "would change the input"),
    ],
)
def test_mistakes_are_one_line_before_any_work(command, folder, flags, message):
    status, output, errors = command(f"-o out.zarr {flags}")
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors
    assert not (folder / "out.zarr").exists()


def test_each_keyword_is_a_flag_with_the_same_default():
    flags = radcop.commands["downscale"].make_context("", [], resilient_parsing=True).params
    for function in (rc.fit_downscaling, rc.downscale, rc.validate_downscaling):
        for keyword in inspect.signature(function).parameters.values():
            if keyword.default is not keyword.empty:
                assert flags[keyword.name] == keyword.default, keyword.name
