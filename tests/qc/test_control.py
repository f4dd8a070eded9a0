import json
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import radcop_dask as rc
from radcop_dask.methods.results import QualityFlag
from tests.cells import align

pytestmark = pytest.mark.filterwarnings("ignore:quality control found")

HELD_OUT = slice(1, None, 3)
SPIKE = 700, 10, 10


class Spoilt(NamedTuple):
    radar: xr.DataArray
    gauges: xr.DataArray
    cells: xr.DataArray
    blind: np.ndarray


@pytest.fixture(scope="module")
def spoilt(archive):
    """Faults of every kind, also in and next to the cells of training and held-out gauges."""
    radar, gauges = archive.radar.copy(), archive.gauges.copy()
    cells = align(radar, gauges).radar_at_gauges
    rows, columns = (radar.indexes[dim].get_indexer(cells[dim].values) for dim in "yx")
    blind = np.zeros(radar.shape[1:], bool)
    blind[rows[[0, 4]], columns[[0, 4]]] = True
    radar.values[:, blind] *= 0.005
    wet = np.argsort(-gauges.fillna(0).values.mean(axis=1))[40:44]
    radar.values[wet[0], rows[[1, 2]], columns[[1, 2]]] = 150
    radar.values[wet[1], rows[[1, 2]] - 1, columns[[1, 2]]] = 999
    radar[SPIKE] = 80
    gauges[wet[2], 3], gauges[wet[3], 5], gauges[wet[2], 7] = 300, 2000, 2000
    gauges[300:1100, 6], gauges[100:130, 8] = 0, 2.5
    return Spoilt(radar, gauges, cells, blind)


@pytest.fixture(scope="module")
def training(spoilt):
    return spoilt.gauges.drop_isel(station=np.arange(12)[HELD_OUT])


@pytest.fixture(scope="module")
def fitted(spoilt, training):
    with pytest.warns(rc.RadcopWarning, match="1 impossible at synthetic-006.*2 blind_cells"):
        return rc.fit(spoilt.radar, training, neighbours=4)


@pytest.fixture(scope="module")
def corrected(spoilt, training, fitted):
    return rc.correct(spoilt.radar, fitted, gauges=training).compute()


def test_findings_are_stored_with_the_model(spoilt, training, fitted, tmp_path):
    fitted.save(tmp_path / "model.zarr")
    findings = rc.Model.open(tmp_path / "model.zarr").findings
    pd.testing.assert_frame_equal(findings, rc.check(spoilt.radar, training).findings)
    counts = findings.groupby("test")["count"].sum()
    assert counts[["radar_spike", "radar_impossible", "unconfirmed_high"]].tolist() == [3, 2, 1]
    assert findings.query("test == 'in_blind_cell'")["station"].tolist() == ["synthetic-001"]


def test_without_qc_all_is_kept(spoilt, training, tmp_path):
    model = rc.fit(spoilt.radar, training, neighbours=2, qc=False, store=tmp_path / "model.zarr")
    assert model.findings.empty
    assert model.dataset["radar_maximum"].max() == 999
    assert model.dataset["gauge_maximum"].max() == 2000
    assert json.loads(model.dataset.attrs["radcop_settings"])["qc"] is False
    flags = rc.correct(spoilt.radar, model, qc=False)["quality_flag"]
    assert flags.max() < QualityFlag.RADAR_SPIKE


def test_faults_stay_out_of_the_fit(archive, spoilt, fitted):
    dataset = fitted.dataset
    assert dataset["radar_maximum"].max() <= archive.radar.max()
    assert dataset["gauge_maximum"].max() <= archive.gauges.max()
    np.testing.assert_array_equal(dataset["radar_blind"], spoilt.blind)
    np.testing.assert_array_equal(fitted.max_theta.isnull(), spoilt.blind)
    assert fitted.theta_map("synthetic-001").max() > 1.2


def test_theta_methods_replace_spikes_and_leave_blind_cells_missing(spoilt, fitted):
    found = rc.correct(spoilt.radar, fitted).compute()
    flags = found["quality_flag"].values
    assert np.count_nonzero(flags & QualityFlag.RADAR_SPIKE.value) == 5
    assert ((flags & QualityFlag.BLIND_CELL.value > 0) == spoilt.blind).all()
    missing = spoilt.radar.isnull() | spoilt.blind
    np.testing.assert_array_equal(found["precipitation"].isnull(), missing)
    by_hand = spoilt.radar[700:701].copy()
    by_hand[0, 10, 10] = np.median(np.delete(by_hand.values[0, 9:12, 9:12], 4))
    expected = rc.correct(by_hand, fitted, qc=False)["precipitation"][0, 10, 10]
    assert found["precipitation"][SPIKE] == expected


def test_the_conditional_method_fills_blind_cells_from_the_gauges(
    archive, spoilt, training, fitted, corrected
):
    found, truth = (
        rain.values[:, spoilt.blind] for rain in (corrected["precipitation"], archive.truth)
    )
    valid = spoilt.radar.notnull().all(["y", "x"]).values
    np.testing.assert_allclose(found[valid].sum(axis=0), truth[valid].sum(axis=0), rtol=0.25)
    # The first holds a gauge of the fit, which counts although its pair does not.
    without = rc.correct(spoilt.radar, fitted, gauges=training[:, 1:]).compute()
    at = {dim: spoilt.cells[dim][0] for dim in "yx"}
    errors = [
        abs(run["precipitation"].sel(at) - training[:, 0]).mean() for run in (corrected, without)
    ]
    assert errors[0] < 0.8 * errors[1]


def test_a_correction_is_lazy_says_what_it_removed_and_ignores_chunks(
    spoilt, training, fitted, corrected
):
    def refuse(*_, **__):
        raise AssertionError("computed")

    radar = rc.open_radar(spoilt.radar).chunk(time=800, y=10, x=20)
    with dask.config.set(scheduler=refuse), pytest.warns(rc.RadcopWarning) as caught:
        lazy = rc.correct(radar, fitted, gauges=training)
    assert len(caught) == 1
    removed = json.loads(lazy.attrs["radcop_removed"])
    assert list(removed) == ["impossible", "stuck_at_constant", "stuck_at_zero"]
    xr.testing.assert_identical(lazy.compute(), corrected)
    # One step is too short to show a stuck gauge, but the gauges' record is not.
    one = rc.correct(spoilt.radar[110:111], fitted, gauges=training)
    xr.testing.assert_equal(one, corrected.isel(time=[110]))


def test_a_correction_leaves_out_what_the_fit_did(spoilt, training, fitted, corrected):
    cleaned = rc.check(spoilt.radar, training).gauges
    xr.testing.assert_equal(rc.correct(spoilt.radar, fitted, gauges=cleaned), corrected)


def test_a_dry_spell_that_only_the_radar_shows_is_removed_again_when_correcting(archive):
    radar, gauges = archive.radar, archive.gauges[:, :3].copy()
    gauges[200:1400, 0] = 0
    model = rc.fit(radar, gauges)
    (spell,) = model.findings.query("test == 'dry_under_radar_rain'").itertuples()
    removed = rc.correct(radar, model, gauges=gauges).attrs["radcop_removed"]
    assert json.loads(removed) == {"dry_under_radar_rain": {"synthetic-001": spell.count}}
    repaired = rc.correct(radar, model, gauges=archive.gauges[:, :3])
    assert repaired.attrs["radcop_removed"] == "{}"


@pytest.mark.filterwarnings("ignore:2 gauges are not scored")
def test_validation_equals_a_run_without_the_held_out_gauges(spoilt, training, fitted, corrected):
    found = rc.validate(*spoilt[:2], folds=3, neighbours=4, bootstrap=0).predictions
    runs = {
        "conditional": corrected,
        "maximum-theta": rc.correct(spoilt.radar, fitted).compute(),
    }
    at = {dim: spoilt.cells[dim][HELD_OUT] for dim in "yx"}
    for method, run in runs.items():
        np.testing.assert_array_equal(found[method][:, HELD_OUT], run["precipitation"].sel(at))
    kriged = rc.krige(spoilt.radar, training)["precipitation"].sel(at)
    np.testing.assert_allclose(found["ordinary-kriging"][:, HELD_OUT], kriged, atol=1e-5)
    # Only what a gauge's own series disproves is spared the scoring, and raw stays raw.
    assert (found["observed"].max(), found["raw"].max()) == (300, 150)
    assert found["observed"][100:130, 8].isnull().all()
    assert (found["observed"][300:1100, 6] == 0).all()


def test_fit_and_validate_warn_of_a_lag(archive):
    radar, late = archive.radar[:, :12, :], archive.gauges.shift(time=1)
    with pytest.warns(rc.RadcopWarning) as caught:
        rc.fit(radar, late, neighbours=1)
    assert sum("--radar-label start" in str(each.message) for each in caught) == 1
    with pytest.warns(rc.RadcopWarning, match="--radar-label start"):
        rc.validate(archive.radar, late, method="raw", folds=2, bootstrap=0)
