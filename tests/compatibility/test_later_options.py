"""What a model of format version 1 does with the options that came after it."""

import numpy as np
import pytest

import radcop_dask as rc


@pytest.fixture(scope="module")
def inputs(kept):
    opened = rc.open_radar(kept / "radar.zarr"), rc.Model.open(kept / "model.zarr")
    return *opened, rc.open_gauges(kept / "gauges.csv")


def test_it_asks_to_be_fitted_again_for_what_it_lacks(inputs):
    radar, model, gauges = inputs
    for options in ({"method": "conditional"}, {"gauges": gauges, "estimator": "matched"}):
        with pytest.raises(rc.RadcopError, match=r"earlier release.*fit it again"):
            rc.correct(radar, model, **options)


def test_it_fills_gaps_at_another_step(inputs):
    radar, model, gauges = inputs
    options = {"gauges": gauges, "output_step": "2h"}
    with_radar = rc.correct(radar, model, **options)["precipitation"]
    filled = rc.correct(radar * np.nan, model, fill_gaps=True, **options)["precipitation"]
    assert float(filled.mean() / with_radar.mean()) == pytest.approx(1, abs=0.25)
