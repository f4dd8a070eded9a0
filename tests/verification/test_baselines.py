import numpy as np
import pytest

import radcop_dask as rc
from benchmarks.cases import CASES
from radcop_dask.verification.baselines import (
    BASELINES,
    BaselineInputs,
    PairedSeries,
    mean_field_bias,
)
from tests.cells import align

# Pooled RMSE of wradlib's AdjustAdd and of mergeplg's kriging with external drift.
PEERS = {"openmrg": (1.421, 1.455), "amsterdam": (1.839, 1.577), "valparaiso": (3.785, 3.906)}


def predict(radar, gauges):
    return rc.validate(
        radar, gauges, folds=4, method=list(BASELINES), bootstrap=0, qc=False
    ).predictions


def test_a_thin_step_takes_the_records_bias_and_a_rich_one_its_own():
    calibration = PairedSeries(np.array([[2.0, 2, 50]]), np.array([[1.0, 1, np.nan]]))
    validation = PairedSeries(
        np.array([[0.0, 0, 9], [400, 400, 9]]), np.array([[0, 0, np.nan]] * 2)
    )
    validation.radar[1, :2] = 100
    estimates = mean_field_bias(
        BaselineInputs(None, None, calibration, validation, None, radar=np.ones((2, 1)))
    )
    np.testing.assert_allclose(estimates[:, 0], [2, (800 + 3 * 2) / (200 + 3)])


@pytest.mark.parametrize(
    ("name", "factor", "offset"),
    [("mean-field-bias", 2, 0), ("additive-idw", 1, 0.5), ("external-drift-kriging", 1, 0.5)],
)
def test_a_baseline_removes_the_error_that_it_models(archive, name, factor, offset):
    cells = align(archive.radar, archive.gauges).radar_at_gauges
    gauges = archive.gauges.copy(data=factor * cells.values + np.float32(offset))
    np.testing.assert_allclose(predict(archive.radar, gauges)[name], gauges, atol=1e-3)


def test_without_a_reporting_gauge_the_radar_stands_and_no_rain_is_negative(archive):
    gauges = archive.gauges.copy()
    gauges[100:400] = np.nan
    predictions = predict(archive.radar, gauges)
    assert predictions["raw"][100:400].max() > 1
    for name in BASELINES:
        np.testing.assert_array_equal(predictions[name][100:400], predictions["raw"][100:400])
        assert predictions[name].min() == 0


def test_a_gauge_without_radar_serves_ordinary_kriging_alone(archive):
    cell = align(archive.radar, archive.gauges).radar_at_gauges[:, 0]
    radar, gauges = archive.radar.copy(), archive.gauges.copy()
    radar.loc[:, cell["y"], cell["x"]] = np.nan
    before = predict(radar, gauges)
    gauges[:, 0] *= 3
    after = predict(radar, gauges)
    for name in BASELINES:
        assert before[name].equals(after[name]) == (name != "ordinary-kriging")
        assert before[name][:, 0].isnull().all() == (name != "ordinary-kriging")


@pytest.mark.parametrize(("steps", "stations"), [(1, 12), (300, 2), (300, 1)])
def test_baselines_need_neither_a_long_record_nor_many_gauges(archive, steps, stations):
    predictions = predict(archive.radar[:steps], archive.gauges[:, :stations])
    assert (predictions.notnull() | predictions["raw"].isnull())[[*BASELINES]].to_dataarray().all()


@pytest.mark.filterwarnings("ignore::radcop_dask.RadcopWarning")
@pytest.mark.parametrize("case", PEERS)
def test_baselines_are_as_good_as_their_peers_on_real_data(shared_data, case):
    names = ["additive-idw", "external-drift-kriging"]
    scores = rc.validate(*CASES[case](shared_data / case), method=names).scores
    rmse = scores.set_index(["station", "method"]).loc["all", "rmse"]
    assert (rmse[names] < 1.02 * np.array(PEERS[case])).all()
