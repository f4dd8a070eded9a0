"""The other stores of format version 1, which lack the last steps. The files never change."""

import pandas as pd
import pytest
import xarray as xr

from radcop_dask.cli.main import main
from radcop_dask.verify.validation_result import judge, open_predictions

INPUTS = "radar.zarr --gauges gauges.csv"
LINES = {
    "ingested": "ingest radar.zarr",
    "by-season": "correct radar.zarr --model seasonal-model.zarr",
    "without-maps": f"correct {INPUTS} --model short-model.zarr",
    "members": f"ensemble {INPUTS} --model model.zarr --members 2",
    "student": f"ensemble {INPUTS} --method student --members 2",
    "downscaled": "downscale coarse.zarr --model downscaling.zarr --quantiles 0.9",
    "hirain": "hirain --gauges gauges.csv --grid radar.zarr --members 2 --thresholds 0.1,1 "
    "--iterations 600 --burn-in 200 --thinning 10",
}


@pytest.mark.parametrize("name", LINES)
def test_the_command_that_wrote_a_store_appends_to_it(kept, scheduler, monkeypatch, name):
    monkeypatch.chdir(kept)
    before = xr.load_dataset(store := f"{name}.zarr", engine="zarr")
    assert main([*LINES[name].split(), "-o", store, "--append", "--scheduler", scheduler]) == 0
    after = xr.load_dataset(store, engine="zarr")
    assert (before.sizes["time"], after.sizes["time"]) == (22, 24)
    xr.testing.assert_equal(after.isel(time=slice(22)), before)
    assert after["precipitation"].isel(time=-1).max() > 0


def test_predictions_give_the_scores_that_they_gave(kept):
    scores = judge(open_predictions(kept / "predictions.nc")).scores
    pd.testing.assert_frame_equal(
        scores, pd.read_csv(kept / "scores.csv"), check_dtype=False, atol=1e-3
    )
