from pathlib import Path

import numpy as np
import pandas as pd

import radcop_dask as rc


def test_late_gauges_are_warned_of_and_taken_in_by_an_update(command, archive, model):
    model.save("model.zarr")
    gauges = rc.open_gauges("gauges.csv")
    rc.write(gauges.sel(time=slice("2006-06-19T23:00")), "early.zarr")
    line = "correct radar.zarr --model model.zarr -o c.zarr --end 2006-06-20"
    status, output, errors = command(f"{line} --gauges early.zarr --start 2006-06-17")
    assert status == 0
    assert "the gauges end at 2006-06-19 23:00:00, so the last 24 of 96 steps (25%)" in errors
    assert output.splitlines()[-1] == (
        "Of the values written: 75.0% adjusted with gauges of the same step; "
        "25.0% by the model alone, with no gauge in reach"
    )
    status, output, _ = command(f"{line} --gauges gauges.csv --start 2006-06-20 --update")
    assert status == 0
    assert "0 steps added, 24 updated" in output
    assert output.endswith("100.0% adjusted with gauges of the same step\n")
    radar = archive.radar.sel(time=pd.date_range("2006-06-17", periods=96, freq="h"))
    clean = rc.correct(radar, model, gauges=gauges)
    np.testing.assert_array_equal(rc.open_radar("c.zarr"), clean["precipitation"])


def test_verify_names_each_damaged_file(command):
    status, output, _ = command("verify radar.zarr")
    assert (status, output.splitlines()[-1]) == (0, "No damage in the 15 files of radar.zarr")
    Path("radar.zarr/precipitation/c/0/0/0").unlink()
    Path("radar.zarr/x/c/0").write_bytes(b"")
    status, output, errors = command("verify radar.zarr")
    assert status == 2
    assert "precipitation/c/0/0/0, with the steps ending 2006-06-01 01:00:00 to" in output
    assert "x/c/0 is cut short or altered" in output
    assert "damage in 2 of its 15 files" in errors


def test_several_storage_options_in_one_flag_are_refused_unquoted(radcop):
    status, output, errors = radcop("verify a.zarr --storage-options key=name,secret=dummy-word")
    assert (status, "one option at a time" in errors) == (2, True)
    assert "dummy-word" not in output + errors
