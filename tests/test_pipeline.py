from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import radcop_dask as rc
from radcop_dask import pipeline
from radcop_dask.io.gauges import opening as gauge_opening
from radcop_dask.io.radar import opening as radar_opening
from radcop_dask.preprocess import collocation
from radcop_dask.verification import validation
from tests.io.radar.writers import archive as small_archive


@pytest.fixture(autouse=True)
def plain_report(monkeypatch):
    """A report takes longer than the rest of a small run. The command's tests draw it."""
    monkeypatch.setattr("radcop_dask.reporting.page.render", lambda evidence: b"report")


def counting(monkeypatch, function, *modules):
    spy = Mock(wraps=getattr(modules[0], function))
    for module in modules:
        monkeypatch.setattr(module, function, spy)
    return spy


def test_run_returns_what_it_wrote_and_equals_the_single_steps(archive, model, tmp_path):
    radar, gauges = archive.radar, archive.gauges
    fitted, corrected, scored, report = rc.run(radar, gauges, tmp_path, folds=2, quantiles=[0.9])
    xr.testing.assert_equal(fitted.dataset["theta"], model.dataset["theta"])
    xr.testing.assert_equal(corrected, rc.correct(radar, model, gauges=gauges, quantiles=[0.9]))
    pd.testing.assert_frame_equal(scored.scores, rc.validate(radar, gauges, folds=2).scores)
    assert Path(report).read_bytes() == b"report"
    assert len(pd.read_csv(tmp_path / "scores.csv")) == len(scored.scores)
    with pytest.raises(rc.RadcopError, match="overwrite"):
        rc.run(radar, gauges, tmp_path, folds=2, quantiles=[0.9])


def test_run_makes_one_first_pass_and_after_a_crash_keeps_its_model(archive, tmp_path, monkeypatch):
    passes = counting(monkeypatch, "run_first_pass", collocation)
    inputs = archive.radar[:900], archive.gauges, tmp_path
    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "write_cube", Mock(side_effect=OSError("full")))
        with pytest.raises(OSError, match="full"):
            rc.run(*inputs, folds=2)
    assert passes.call_count == 1
    first = xr.open_zarr(tmp_path / "model.zarr").attrs["radcop_id"]
    with pytest.raises(rc.RadcopError, match=r"model\.zarr exists"):
        rc.run(*inputs, folds=2, min_pairs=20)
    result = rc.run(*inputs, folds=2)
    assert passes.call_count == 2
    assert xr.open_zarr(tmp_path / "model.zarr").attrs["radcop_id"] == first
    assert result.corrected["precipitation"].shape == (900, 30, 36)
    assert "conditional" in set(result.validation.scores["method"])


def stop_run(monkeypatch, where, error, *inputs, **options):
    with monkeypatch.context() as patch:
        patch.setattr(f"radcop_dask.{where}", failing := Mock(side_effect=error))
        with pytest.raises(type(error)) as caught:
            rc.run(*inputs, folds=2, **options)
    assert (caught.value, failing.call_count) == (error, 1)


def test_finished_stores_do_not_pass_for_those_of_other_radar(archive, tmp_path, monkeypatch):
    radar, gauges = archive.radar[:900].chunk(), archive.gauges
    stop_run(monkeypatch, "reporting.page.render", KeyboardInterrupt(), radar, gauges, tmp_path)
    other = radar.where(radar["x"] > radar["x"][0], 0)
    refusal = pytest.raises(rc.RadcopError, match="fitted on other radar values")
    with pytest.warns(rc.RadcopWarning, match="blind"), refusal:
        rc.run(other, gauges, tmp_path, folds=2)
    with pytest.warns(rc.RadcopWarning, match="blind"):
        result = rc.run(other, gauges, tmp_path, folds=2, overwrite=True)
    assert result.model.dataset["radar_blind"][:, 0].all()


@pytest.mark.parametrize(
    "error", [KeyboardInterrupt(), ConnectionResetError(), rc.RadcopError("no")]
)
def test_a_failed_validation_leaves_the_folder_as_it_was(archive, tmp_path, monkeypatch, error):
    inputs = archive.radar[:900], archive.gauges, tmp_path
    stop_run(monkeypatch, "verification.validation.estimate_by_fold", error, *inputs)
    assert list(tmp_path.iterdir()) == []
    stop_run(monkeypatch, "fitting.MapPlan", KeyboardInterrupt(), *inputs)
    staged = sorted(tmp_path.rglob("*"))
    assert any(path.name.startswith("radar-") for path in staged)
    stop_run(monkeypatch, "verification.validation.estimate_by_fold", error, *inputs)
    assert sorted(tmp_path.rglob("*")) == staged


@pytest.mark.parametrize("name", ["correct", "fit", "validate", "krige", "run"])
def test_inputs_are_normalised_once(name, archive, model, tmp_path, monkeypatch):
    radar, gauges = archive.radar[:900], archive.gauges
    radars = counting(monkeypatch, "is_normal_form", radar_opening)
    networks = counting(monkeypatch, "_is_opened", gauge_opening)
    calls = {
        "correct": lambda: rc.correct(radar, model, gauges=gauges),
        "fit": lambda: rc.fit(radar, gauges, min_pairs=5000),
        "validate": lambda: rc.validate(radar, gauges, method="raw", bootstrap=0),
        "krige": lambda: rc.krige(radar, gauges),
        "run": lambda: rc.run(radar, gauges, tmp_path, folds=2),
    }
    if name == "fit":
        with pytest.warns(rc.RadcopWarning, match="only the conditional"):
            calls[name]()
    else:
        calls[name]()
    # The report of a run also opens the corrected cube.
    assert (radars.call_count, networks.call_count) == (1 + (name == "run"), 1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"folds": 1}, "--folds"),
        ({"overwrite": "no"}, "True or False"),
        ({"method": "best"}, "must be one of"),
        ({"min_pairs": 5000, "method": "maximum-theta"}, "too few wet pairs"),
    ],
)
def test_a_run_that_is_refused_leaves_nothing(archive, tmp_path, options, cause):
    with pytest.raises(rc.RadcopError, match=cause):
        rc.run(archive.radar[:200], archive.gauges, tmp_path / "out", **options)
    assert list(tmp_path.iterdir()) == []


def test_no_result_goes_into_a_folder_of_inputs(archive, tmp_path):
    with pytest.raises(rc.RadcopError, match="would change the input"):
        rc.run(tmp_path, archive.gauges, tmp_path / "out")
    with pytest.raises(rc.RadcopError, match="would change the input"):
        rc.ingest([tmp_path], tmp_path / "radar.zarr")


def test_inputs_are_summed_to_the_coarser_ones_intervals(archive):
    sums = archive.gauges[1:-2].resample(time="3h", offset="1h", closed="right", label="right")
    radar, gauges = rc.open_inputs(archive.radar, sums.reduce(np.sum), start="2006-06-10")
    assert set(radar.indexes["time"].hour % 3) == {1}
    assert radar.indexes["time"][0] == pd.Timestamp("2006-06-10T01:00")
    assert gauges.indexes["time"][0] < pd.Timestamp("2006-06-02")
    wettest = radar["time"].values[int(radar.sum(["y", "x"]).argmax("time"))]
    hours = archive.radar.sel(time=slice(wettest - np.timedelta64(2, "h"), wettest))
    np.testing.assert_allclose(radar.sel(time=wettest), hours.sum("time"), atol=1e-4)


def test_ingest_writes_appends_and_returns_the_store(tmp_path):
    (files := tmp_path / "files").mkdir()
    radar, store = rc.open_radar(small_archive()), tmp_path / "radar.zarr"
    rc.export(radar[:2], files / "first.nc")
    xr.testing.assert_equal(rc.ingest(files, store), radar[:2])
    rc.export(radar[2:], files / "later.nc")
    with pytest.raises(rc.RadcopError, match="overwrite"):
        rc.ingest(files, store)
    xr.testing.assert_equal(rc.ingest(files.glob("*"), store, append=True), radar)
    assert xr.open_zarr(store)["time_coverage"].values.tolist() == [1] * len(radar)


def test_ingest_warns_of_what_it_skips_while_writing(tmp_path):
    radar, store = rc.open_radar(small_archive()), tmp_path / "radar.zarr"
    rc.ingest(radar, store)
    with pytest.warns(rc.RadcopWarning, match="skipped.*the store has other values"):
        kept = rc.ingest(radar.copy(data=2 * radar.data), store, append=True, skip_bad=True)
    xr.testing.assert_equal(kept, radar)


def test_estimates_read_no_rain(archive, model, monkeypatch):
    monkeypatch.setattr(collocation, "run_first_pass", None)
    radar = archive.radar.chunk(time=500)
    few, many = (rc.estimate_fit(radar, archive.gauges, neighbours=count) for count in (2, 12))
    assert few.model_bytes < many.model_bytes
    assert few.tiles * np.prod(few.tile) >= 30 * 36
    writing = rc.estimate_write(rc.correct(radar, model))
    assert (writing.chunks, writing.tiles) == ({"time": 500, "y": 30, "x": 36}, 3)


@pytest.mark.parametrize("has_daily_gauges", [False, True])
def test_run_scores_a_long_record_on_its_best_covered_part_and_fits_on_all(
    archive, tmp_path, monkeypatch, has_daily_gauges
):
    monkeypatch.setattr(validation, "_MOST_VALUES_IN_REPORT", 8_000)
    monkeypatch.setattr(validation, "_VALUES_IN_PART", 12 * 480)
    radar, gauges = archive.radar[:1000], archive.gauges[:1000].fillna(0)
    gauges[:250, 0] = np.nan
    radar = radar.where(radar["time"] < radar["time"][730])  # The gauges go on without it.
    options = {"folds": 2}
    if has_daily_gauges:
        gauges = [gauges[:, :9], rc.open_gauges(gauges[:, 9:], step="1D")]
        options["output_step"] = "1h"
    with pytest.warns(rc.RadcopWarning) as caught:
        result = rc.run(radar, gauges, tmp_path, **options)
    assert any("scored on the period" in str(each.message) for each in caught)
    scored = result.validation.predictions
    np.testing.assert_array_equal(scored["time"], radar["time"][250:730])
    assert scored["conditional"].notnull().any("time").all()
    assert pd.Timestamp(result.model.dataset.attrs["calibration_end"]) == radar["time"][-1]
    assert result.corrected.sizes["time"] == 1000
