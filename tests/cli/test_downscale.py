import inspect
import shlex

import dask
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
    for units in ("buckets", "dBZ"):
        rc.write(fine.assign_attrs(units=units), folder / f"{units}.zarr")
    rc.fit_downscaling(archive.truth[:200], factor=3).save(folder / "fitted.zarr")
    rc.fit_downscaling(archive.truth[:50], factor=3, copula="frank").save(folder / "frank.zarr")
    return folder


@pytest.fixture
def command(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_the_commands_equal_the_library_and_the_model_serves_again(command, archive, scheduler):
    last, first, middle = np.datetime_as_string(archive.truth["time"].values[[199, 200, 250]], "m")
    downscale = f"downscale coarse.zarr --scheduler {scheduler} -o a.zarr --members 2 --seed 4"
    status, output, errors = command(
        f"{downscale} {TRAIN} --train-end {last} --end {middle} --save-model model.zarr"
    )
    assert (status, errors) == (0, "")
    assert "3 km to 1 km" in output
    assert "49 steps added" in command(f"{downscale} --model model.zarr --append")[1]
    model = rc.Downscaling.open("fitted.zarr")
    expected = rc.downscale(rc.open_radar("coarse.zarr"), model, members=2, seed=4)["precipitation"]
    np.testing.assert_array_equal(xr.open_zarr("a.zarr")["precipitation"], expected)

    status, output, errors = command(
        f"validate-downscaling fine.zarr --scheduler {scheduler} --model model.zarr -o scores "
        f"--start {first} --lags 1 --seed 4"
    )
    assert (status, errors) == (0, "")
    assert "earth mover's distance" in output
    scores = rc.validate_downscaling(archive.truth[200:300], model, lags=[1], seed=4)
    pd.testing.assert_frame_equal(pd.read_csv("scores/downscaling_scores.csv"), scores)


def test_a_dry_run_plans_without_fitting(command):
    def refuse(*_, **__):
        raise AssertionError("computed")

    plan = "downscale coarse.zarr -o out.zarr --quantiles 0.9 --dry-run"
    with dask.config.set(scheduler=refuse):
        unfitted, fitted = (command(f"{plan} {way}")[1] for way in (TRAIN, "--model fitted.zarr"))
    assert "Tiles: 1" in unfitted
    assert unfitted.splitlines()[-3:] == fitted.splitlines()[-3:]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "either --train"),
        (f"{TRAIN} --model fitted.zarr", "either --train"),
        ("--train fine.zarr", "needs --factor"),
        ("--train fine.zarr --factor 1", "from 2 to 128"),
        ("--train fine.zarr --factor 5", "cells of 3 km, and the downscaling goes from 5 km"),
        ("--train buckets.zarr --factor 3", "--train-units"),
        ("--train dBZ.zarr --factor 3", "radcop ingest"),
        (f"{TRAIN} --train-end 1900", "--train-start, --train-end, --train-months"),
        ("--model fine.zarr", "not a downscaling store"),
        ("--model fitted.zarr --factor 2", "has the factor 3"),
        ("--model fitted.zarr --copula frank", "has the copula empirical"),
        ("--model frank.zarr --copula empirical", "has the copula frank"),
        ("--model fitted.zarr --train-months 7", "leave out --train-months"),
        (f"{TRAIN} --members 0", "--members"),
        (f"{TRAIN} --save-model out.zarr/model.zarr", "overlaps out.zarr"),
        (f"{TRAIN} --save-model fine.zarr --overwrite", "would change the input"),
        (f"{TRAIN} --save-model dBZ.zarr --overwrite", "holds a cube"),
    ],
)
def test_mistakes_are_one_line_before_any_work(command, folder, flags, message):
    status, output, errors = command(f"downscale coarse.zarr -o out.zarr {flags}")
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors
    assert not (folder / "out.zarr").exists()


@pytest.mark.parametrize("function", [rc.downscale, rc.validate_downscaling])
def test_each_keyword_is_a_flag_with_the_same_default(function):
    command = radcop.commands[function.__name__.replace("_", "-")]
    flags = command.make_context("", [], resilient_parsing=True).params
    for called in (rc.fit_downscaling, function):
        for keyword in inspect.signature(called).parameters.values():
            if keyword.default is not keyword.empty:
                assert flags[keyword.name] == keyword.default, keyword.name
