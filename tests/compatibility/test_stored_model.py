"""A model of format version 1, with its inputs and corrections. The files never change."""

import pytest
import xarray as xr

import radcop_dask as rc


def test_it_opens_whole(kept):
    model, stored = rc.Model.open(kept / "model.zarr"), xr.open_zarr(kept / "model.zarr")
    assert stored.attrs["radcop_format_version"] == 1
    assert set(stored.variables) <= set(model.dataset.variables)
    xr.testing.assert_equal(model.max_theta.variable, stored["theta"].max("neighbour").variable)
    assert "impossible" in set(model.findings["test"])


@pytest.mark.parametrize("method", ["maximum-theta", "multiple-theta", "conditional"])
def test_it_corrects_as_it_did(kept, method):
    radar, gauges = rc.open_radar(kept / "radar.zarr"), rc.open_gauges(kept / "gauges.csv")
    model = rc.Model.open(kept / "model.zarr")
    corrected = rc.correct(radar, model, gauges=gauges, method=method, quantiles=[0.9])
    expected = xr.open_zarr(kept / f"{method}.zarr", decode_coords="all")
    assert float(abs(expected["precipitation"] - radar).max()) > 0.1
    xr.testing.assert_allclose(corrected, expected, rtol=1e-3, atol=2e-3)
