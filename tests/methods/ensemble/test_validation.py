import numpy as np
import pytest
from scipy import stats

import radcop_dask as rc
from benchmarks.cases import ALL_CASES
from radcop_dask.methods.ensemble.fit import EnsembleSettings
from radcop_dask.methods.ensemble.validation import (
    DESCRIPTIONS,
    Observations,
    Sites,
    draw_held_out,
    score_members,
)
from radcop_dask.preprocess.collocation import open_collocated
from radcop_dask.qc.control import run_quality_control
from radcop_dask.verification.folds import prepare_validation
from radcop_dask.verification.scores import Sample

pytestmark = pytest.mark.filterwarnings("ignore::radcop_dask.RadcopWarning")

HELD_OUT = np.arange(12) % 4 == 0


def held_out_members(radar, gauges, steps, settings):
    controlled = run_quality_control(
        open_collocated(radar, gauges), settings.wet_threshold, qc=True
    )
    data, periods = prepare_validation(controlled, settings.for_fit())
    sites = Sites.of(periods.validation, steps)
    return draw_held_out(data.without(HELD_OUT), HELD_OUT, HELD_OUT, sites, settings)


@pytest.mark.parametrize("method", ["conditional", "student"])
def test_held_out_members_are_those_of_an_ensemble_without_the_gauges(method, archive):
    radar, gauges = archive.radar[:300], archive.gauges[:300]
    steps = np.array([int(radar.median(["y", "x"]).argmax("time"))])
    settings = EnsembleSettings(300, method)
    members = held_out_members(radar, gauges, steps, settings)
    changed = gauges.copy()
    changed[:, HELD_OUT] = 3 * changed.values[::-1, HELD_OUT]
    np.testing.assert_array_equal(held_out_members(radar, changed, steps, settings), members)

    options = {"members": 300, "method": method}
    options["model"] = rc.fit(radar, gauges[:, ~HELD_OUT]) if method == "conditional" else None
    fitted = rc.ensemble(radar, gauges[:, ~HELD_OUT], **options)
    hour = rc.open_radar(radar).isel(time=steps)
    maps = rc.ensemble(hour, gauges[:, ~HELD_OUT], parameters=fitted, **options)["precipitation"]
    cells = open_collocated(radar, gauges[:, HELD_OUT]).gauges
    expected = maps.values[:, 0, cells["row"].values, cells["column"].values]
    assert expected.std(axis=0).min() > 0
    assert stats.ks_2samp(members[:, 0], expected).pvalue.min() > 0.001


def test_the_papers_checks_on_known_members():
    gauges = np.random.default_rng(0).gamma(2, size=(200, 1)) + np.zeros((1, 3)) + 0.1
    everywhere = Sample(*np.ones((2, 200, 3), bool))
    observations = Observations(gauges, 2 * gauges, everywhere, 0.1)
    exact = dict(
        zip(DESCRIPTIONS, score_members(np.stack([gauges] * 2), observations, 0)[0], strict=True)
    )
    assert [exact[name] for name in ("crps", "outside", "spearman_error")] == [0, 0, 0]
    assert exact["extremes_error"] == exact["extremes_error_radar"] == 0
    wrong = gauges + 100
    wrong[:, 0] = 200 - gauges[:, 0]
    found, ranks = score_members(np.stack([wrong] * 2), observations, 0)
    found = dict(zip(DESCRIPTIONS, found, strict=True))
    assert (found["outside"], ranks.tolist()) == (1, [600, 0, 0])
    assert found["spearman_error"] == pytest.approx(4 / 3)
    assert found["extremes_error"] == pytest.approx(9)


def test_one_gauge_cannot_be_held_out(archive):
    with pytest.raises(rc.RadcopError, match="two gauges"):
        rc.validate_ensemble(archive.radar[:200], archive.gauges[:200, :1], members=5)


def test_two_gauges_and_one_member_are_enough(archive):
    result = rc.validate_ensemble(archive.radar[:200], archive.gauges[:200, :2], members=1)
    assert (result["crps"].sel(method="conditional") > 0).all()


def test_the_default_is_calibrated_on_real_data(shared_data):
    radar, gauges = ALL_CASES["openmrg"](shared_data / "openmrg")
    radar = radar.compute()
    exact = rc.validate(radar, gauges, method="conditional", folds=3, bootstrap=0).scores
    exact = exact.set_index(["method", "station"]).loc["conditional", "all"]
    result = rc.validate_ensemble(radar, gauges, method="conditional", folds=3).squeeze()
    assert (result["rank_histogram"].sum("rank") == exact["n"]).all()
    assert 0.85 <= result["coverage_90"][0] <= 0.95
    assert float(result["crps"][0]) == pytest.approx(exact["crps"], rel=0.05)
    assert result["crps"][0] < result["crps"][1] < result["crps"][2]
