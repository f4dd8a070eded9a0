from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st

import radcop_dask as rc
from radcop_dask.demo import shares_of_truth, totals_of
from radcop_dask.methods.theta import cubes

METHODS = ["maximum-theta", "multiple-theta"]
POOLED, BEYOND, LIMITED = 1, 2, 4


@pytest.fixture(scope="module")
def corrected(archive, model):
    return rc.correct(archive.radar, model, method="multiple-theta").compute()


def test_missing_stays_missing_and_dry_stays_dry(archive, corrected):
    rain, radar = corrected["precipitation"].values, archive.radar.values
    assert np.isnan(radar).any()
    np.testing.assert_array_equal(np.isnan(rain), np.isnan(radar))
    np.testing.assert_array_equal(rain == 0, radar < 0.099)
    np.testing.assert_array_equal(rain, rain.astype(float).round(3).astype(np.float32))
    assert not corrected["quality_flag"].any()


def test_the_blocked_sectors_totals_are_restored():
    archive = rc.synthetic_archive()
    archive = replace(archive, radar=archive.radar.persist(), truth=archive.truth.persist())
    model = rc.fit(archive.radar, archive.gauges)
    for method in METHODS:
        rain = rc.correct(archive.radar, model, method=method)["precipitation"]
        shares = shares_of_truth(totals_of(archive, archive.radar, rain), archive.blocked)
        assert shares.loc["raw", "blocked sector"] < 0.3
        np.testing.assert_allclose(shares.loc["corrected"], 1, atol=0.05)


@settings(max_examples=8)
@given(st.integers(200, 1500), st.integers(8, 30), st.integers(8, 36), st.integers(100, 1200))
def test_any_chunking_gives_the_same_bits(archive, model, corrected, time, y, x, tile_cells):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cubes, "_TILE_CELLS", tile_cells)
        chunked = rc.correct(
            archive.radar.chunk(time=time, y=y, x=x), model, method="multiple-theta"
        )
    xr.testing.assert_identical(chunked.compute(), corrected)


def test_any_scheduler_writes_the_same_store(archive, model, corrected, scheduler, tmp_path):
    lazy = rc.correct(archive.radar.chunk(time=400, x=20), model, method="multiple-theta")
    with Client(scheduler):
        rc.write(lazy, tmp_path / "cluster.zarr")
    with dask.config.set(scheduler="synchronous"):
        rc.write(lazy, tmp_path / "serial.zarr")
    for store in tmp_path.iterdir():
        written = xr.open_zarr(store, decode_coords="all").drop_dims("bounds")
        xr.testing.assert_equal(written, corrected)
        assert written["quality_flag"].dtype == np.uint16
        assert written["precipitation"].rio.crs == archive.radar.rio.crs


def test_building_the_correction_computes_nothing(archive, model, tmp_path):
    model.save(tmp_path / "model.zarr")
    opened = rc.Model.open(tmp_path / "model.zarr")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = rc.correct(archive.radar.chunk(time=100), opened)
    assert lazy["precipitation"].data.numblocks == (15, 1, 1)


@pytest.mark.parametrize("copula", ["gumbel", "frank"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("estimator", ["mean", "rank-mean"])
def test_curves_stay_finite_and_monotone_far_beyond_the_calibration(
    archive, copula, method, estimator
):
    gauges = archive.gauges.copy()
    gauges[:, 0] = gauges[:, 0].where(gauges[:, 0] < 0.1, 1 / gauges[:, 0].clip(0.1))  # Contrary.
    model = rc.fit(archive.radar, gauges, copula=copula, qc=False)
    amounts = np.geomspace(0.1, 1e5, 300, dtype=np.float32)[:, None, None]
    ramp = archive.radar[:300].copy(data=np.broadcast_to(amounts, (300, 30, 36)))
    result = rc.correct(ramp, model, method=method, estimator=estimator, qc=False).compute()
    rain = result["precipitation"].values
    assert np.isfinite(rain).all()
    assert (np.diff(rain, axis=0) >= 0).all()
    np.testing.assert_allclose(
        rain[-1] / rain[-100], amounts[-1, 0, 0] / amounts[-100, 0, 0], rtol=1e-4
    )
    np.testing.assert_array_equal(
        result["quality_flag"] == BEYOND, ramp > archive.radar.max("time")
    )


def test_a_cell_without_enough_pairs_gets_pooled_parameters_and_a_flag(archive):
    radar = archive.radar.copy()
    radar[:, 0, 0], radar[10:, 0, 1], radar[:, 0, 2] = 0, np.nan, np.nan
    model = rc.fit(radar, archive.gauges, qc=False)
    assert model.max_theta.isnull().sum() == 3

    result = rc.correct(archive.radar, model).compute()
    pooled = (result["quality_flag"] & POOLED) > 0
    np.testing.assert_array_equal(pooled, archive.radar.notnull() & model.max_theta.isnull())
    totals = result["precipitation"].sum("time")[0, :3] / archive.truth.sum("time")[0, :3]
    np.testing.assert_allclose(totals, 1, atol=0.35)


def test_a_part_of_the_grid_in_either_direction_is_corrected_alike(archive, model, corrected):
    part = {"time": [900], "y": slice(20, 4, -1), "x": slice(7, 19)}
    found = rc.correct(archive.radar.isel(part), model, method="multiple-theta")
    xr.testing.assert_equal(found, corrected.isel(part))


def test_another_grid_or_crs_is_refused(archive, model):
    shifted = archive.radar.assign_coords(x=archive.radar["x"] + 400)
    for radar in (shifted, archive.radar.rio.write_crs(3034)):
        with pytest.raises(rc.RadcopError, match="cells that the model was fitted on"):
            rc.correct(radar, model)


def test_finer_radar_is_summed_and_coarser_radar_is_refused(archive, model):
    coarse = rc.open_radar(archive.radar, step="3h")
    coarse_model = rc.fit(coarse, archive.gauges)
    xr.testing.assert_equal(*(rc.correct(radar, coarse_model) for radar in (archive.radar, coarse)))
    with pytest.raises(rc.RadcopError, match=r"fitted on steps of 1h.*3h"):
        rc.correct(coarse, model)


@pytest.mark.parametrize("option", [{"method": "max"}, {"estimator": "median"}, {"idw_power": -1}])
def test_a_bad_option_is_named(archive, model, option):
    with pytest.raises(rc.RadcopError, match=next(iter(option))):
        rc.correct(archive.radar, model, **option)


def test_a_nearly_blind_cell_is_flagged_where_its_total_cannot_be_restored(archive):
    radar = archive.radar.copy()
    radar[np.arange(1500) % 16 > 0, 3, 4] = 0
    flags = rc.correct(radar, rc.fit(radar, archive.gauges, min_pairs=5, qc=False))["quality_flag"]
    assert np.argwhere((flags.values & LIMITED).any(axis=0)).tolist() == [[3, 4]]
