"""Radar and gauges that come late leave the values of one clean run."""

import json

import numpy as np
import pytest
import xarray as xr

import radcop_dask as rc

STEPS = 80


@pytest.fixture
def radar(archive):
    """Steps of which the seventh is the archive's wettest."""
    wettest = int(archive.radar[100:-100].sum(["y", "x"]).argmax("time")) + 100
    return archive.radar[wettest - 6 : wettest - 6 + STEPS].chunk(time=40)


def assert_holds(store, corrected):
    stored = xr.open_zarr(store, decode_coords="all").drop_dims("bounds")
    xr.testing.assert_equal(stored, corrected)


@pytest.mark.parametrize("options", [{}, {"fill_gaps": True}, {"output_step": "3h"}], ids=str)
def test_an_append_corrects_radar_that_came_long_after(archive, model, radar, tmp_path, options):
    live, store = tmp_path / "live.zarr", tmp_path / "corrected.zarr"
    for files in ([radar[:5], radar[9:-6]], radar):
        ingested = rc.ingest(files, live, append=True)
        corrected = rc.correct(ingested, model, gauges=archive.gauges, **options)
        rc.write(corrected, store, append=True)
    assert_holds(store, corrected)


@pytest.mark.filterwarnings("ignore::radcop_dask.errors.SmallSampleWarning")
def test_a_late_step_changes_how_its_total_is_split(archive, radar, tmp_path):
    gauges = rc.open_gauges(archive.gauges, step="3h")
    model = rc.fit(rc.open_radar(archive.radar, step="3h"), gauges)
    options = {"output_step": "1h", "fill_gaps": True}
    for given in (radar.where(radar.time != radar.time[6]), radar):
        corrected = rc.correct(given, model, gauges=gauges, **options)
        rc.write(corrected, tmp_path, append=True)
    assert_holds(tmp_path, corrected)


def test_late_gauges_are_named_counted_and_taken_in(archive, model, radar, tmp_path):
    last, first_late = radar.indexes["time"][3:5]
    with pytest.warns(rc.RadcopWarning, match=f"end at {last}, so the last 76 of 80 steps .95%"):
        early = rc.correct(radar, model, gauges=archive.gauges.where(archive.gauges.time <= last))
    rc.write(early, tmp_path)
    counts = json.loads(xr.open_zarr(tmp_path).attrs["radcop_counts"])
    assert counts["no_gauge_in_reach"] == int((early["quality_flag"] & 32 > 0).sum())
    assert counts["no_gauge_in_reach"] / counts["values"] == pytest.approx(0.95, abs=0.01)
    late = rc.correct(radar.sel(time=slice(first_late, None)), model, gauges=archive.gauges)
    rc.write(late, tmp_path, update=True)
    clean = rc.correct(radar, model, gauges=archive.gauges)
    assert not np.allclose(early["precipitation"], clean["precipitation"], equal_nan=True)
    assert_holds(tmp_path, clean)
