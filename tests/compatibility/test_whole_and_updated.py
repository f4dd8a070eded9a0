"""Stores of format version 1 are known to be whole, and can be updated."""

import json
import shutil

import numpy as np
import xarray as xr

import radcop_dask as rc


def test_none_is_taken_for_damaged(kept):
    found = {store.name: rc.verify_store(store) for store in kept.glob("*.zarr")}
    assert len(found) > 10
    assert [name for name, each in found.items() if not each.is_whole] == []


def test_a_period_is_updated_with_other_gauges(kept, tmp_path):
    store = shutil.copytree(kept / "conditional.zarr", tmp_path / "cube.zarr")
    before = xr.load_dataset(store, engine="zarr")
    radar, gauges = rc.open_radar(kept / "radar.zarr"), rc.open_gauges(kept / "gauges.csv")
    model = rc.Model.open(kept / "model.zarr")
    revised = rc.correct(radar[12:], model, gauges=gauges[:, 1:], quantiles=[0.9])
    rc.write(revised, store, update=True)
    after = xr.load_dataset(store, engine="zarr")
    xr.testing.assert_equal(after.isel(time=slice(12)), before.isel(time=slice(12)))
    np.testing.assert_array_equal(after["precipitation"][12:], revised["precipitation"])
    assert not after["precipitation"].equals(before["precipitation"])
    first, second = json.loads(after.attrs["radcop_periods"])
    assert (
        first["gauges"] == json.loads(before.attrs["radcop_inputs"])["gauges"] != second["gauges"]
    )
    assert rc.verify_store(store).is_whole
