import inspect
import json
import re
import socket
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import radcop_dask as rc
from radcop_dask.cli.main import main, radcop
from radcop_dask.engine import cluster
from radcop_dask.verification.validation import open_predictions, score_predictions

INPUTS = "radar.zarr --gauges gauges.csv"


@pytest.mark.with_report
def test_run_equals_fit_correct_and_validate_and_the_library(command, archive):
    options = "--copula frank --folds 2"
    status, output, errors = command(f"run {INPUTS} -o all {options} --method multiple-theta")
    assert (status, errors) == (0, "")
    assert "Dask dashboard: http://127.0.0.1" in output
    assert "Fitting theta maps: 100%" in output
    assert command(f"fit {INPUTS} -o m.zarr --copula frank")[0] == 0
    assert command("correct radar.zarr --model m.zarr -o c.zarr --method multiple-theta")[0] == 0
    assert command(f"validate {INPUTS} -o v {options}")[0] == 0

    model = rc.fit(archive.radar, archive.gauges, copula="frank")
    expected = rc.correct(archive.radar, model, method="multiple-theta")["precipitation"]
    for store in ("all/corrected.zarr", "c.zarr"):
        np.testing.assert_allclose(rc.open_radar(store), expected, atol=2e-3)
    given = "--model m.zarr --corrected c.zarr --validation v/predictions.nc"
    assert command(f"report {INPUTS} {given} -o report.html")[0] == 0
    assert Path("report.html").read_bytes() == Path("all/report.html").read_bytes()
    pd.testing.assert_frame_equal(pd.read_csv("all/scores.csv"), pd.read_csv("v/scores.csv"))
    np.testing.assert_allclose(
        xr.load_dataset("v/predictions.nc")["observed"], archive.gauges, atol=1e-6
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"run {INPUTS} -o out --start 2030-01-01", "no time step is selected"),
        (f"run {INPUTS} -o out --crs EPSG:32632", "do not overlap in space"),
        (f"run {INPUTS} -o out --radar-units furlongs", "--radar-units"),
        (f"run {INPUTS} -o out --end 2006-06-01T12:00 --method maximum-theta", "too few wet pairs"),
        (f"run {INPUTS} -o out --method best", "must be one of maximum-theta"),
        (f"run {INPUTS} -o out --copula student --method maximum-theta", "multiple-theta"),
        (f"run {INPUTS} -o out --estimator rank-mean", "--method"),
        (f"run {INPUTS} -o out --seasons JA", "none of the seasons"),
        (f"run {INPUTS} -o out --months June", "--months"),
        (f"run {INPUTS} -o out --workers 2", "leave them out with --scheduler"),
        (f"run {INPUTS} -o gauges.csv", "would change the input"),
        (f"run {INPUTS} -o out --config absent.toml", "cannot read absent.toml"),
        (f"fit {INPUTS} -o radar.zarr --overwrite", "would change the input"),
        (f"fit {INPUTS} -o gauges.csv --overwrite", "would change the input"),
        (f"validate {INPUTS} -o out --folds 1", "--folds"),
        ("fit absent.nc --gauges gauges.csv -o out", "no file matches"),
        ("fit radar.zarr -o out", "--gauges"),
        ("correct radar.zarr --model radar.zarr -o out", "not a model"),
        (f"report {INPUTS} -o gauges.csv --overwrite", "would change the input"),
        (f"report {INPUTS} -o r.html --corrected radar.zarr", "--model"),
        (f"report {INPUTS} -o r.html --station synthetic-1", "closest ids"),
        (f"report {INPUTS} -o r.html --validation gauges.csv", "cannot be read"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(command, tmp_path, line, cause):
    status, _, errors = command(line)
    assert (status, errors.count("\n")) == (2, 1)
    assert cause in errors
    assert sorted(path.name for path in tmp_path.iterdir()) == ["gauges.csv", "radar.zarr"]


def test_earlier_results_survive_all_but_a_good_run_with_overwrite(command, tmp_path):
    (tmp_path / "out").mkdir()
    scores = tmp_path / "out" / "scores.csv"
    scores.write_text("earlier")
    assert "--overwrite" in command(f"run {INPUTS} -o out")[2]
    assert (
        command(f"run {INPUTS} -o out --overwrite --min-pairs 5000 --method maximum-theta")[0] == 2
    )
    assert (list(scores.parent.iterdir()), scores.read_text()) == ([scores], "earlier")
    assert command(f"run {INPUTS} -o out --overwrite --folds 2")[0] == 0
    assert scores.read_text().startswith("method,station,n")


def test_a_stopped_run_keeps_its_model_and_a_dry_one_writes_nothing(command, tmp_path, monkeypatch):
    line = f"run {INPUTS} -o out --end 2006-07-10 --folds 2"
    status, output, _ = command(f"{line} --dry-run")
    assert (status, (tmp_path / "out").exists()) == (0, False)
    assert all(word in output for word in ("Tiles:", "Tasks:", "Memory:", "Output:"))
    with monkeypatch.context() as patch:
        patch.setattr("radcop_dask.pipeline.write_cube", Mock(side_effect=OSError))
        assert command(line)[0] == 1
    status, output, _ = command(line)
    assert (status, "Fitting theta maps" in output) == (0, False)

    line = f"correct {INPUTS} --model out/model.zarr -o out/corrected.zarr --append"
    assert "Tiles: 1 of time 1500, y 30, x 36" in command(f"{line} --dry-run")[1]
    assert "541 steps added, 0 filled in, 959 already there" in command(line)[1]
    assert "--method" in command(f"{line} --method multiple-theta")[2]


def test_a_settings_file_gives_defaults_and_flags_win(command, tmp_path):
    settings = tmp_path / "job.toml"
    settings.write_text(
        'gauges = "gauges.csv"\nmin-pairs = 20\nneighbours = 3\nmonths = [6]\nfolds = 4'
    )
    assert command("fit radar.zarr -o m.zarr --config job.toml --neighbours 2")[0] == 0
    attrs = rc.Model.open("m.zarr").dataset.attrs
    assert json.loads(attrs["radcop_settings"]).items() >= {("min_pairs", 20), ("neighbours", 2)}
    assert attrs["calibration_end"] == "2006-07-01T00:00:00"
    settings.write_text("neighbors = 3")
    assert (
        "'neighbors', which is no flag" in command(f"fit {INPUTS} -o n.zarr --config job.toml")[2]
    )


def test_an_error_says_whose_flag_it_names(command, archive):
    archive.radar[:2].drop_attrs(deep=False).to_netcdf("bare.nc")
    assert "(--radar-units of radcop ingest)" in command("export bare.nc -o bare.tif")[2]


def test_finer_radar_follows_the_gauges_clock(command, archive):
    ending_at_one = (
        archive.gauges[1:-2]
        .resample(time="3h", offset="1h", closed="right", label="right")
        .reduce(np.sum)
    )
    ending_at_one.to_netcdf("three_hours.nc")
    assert command("run radar.zarr --gauges three_hours.nc --step 3h -o out --folds 2")[0] == 0
    assert set(rc.open_radar("out/corrected.zarr").indexes["time"].hour % 3) == {1}


@pytest.mark.with_report
def test_the_papers_method_with_seasons_quantiles_and_a_reference(command, archive):
    rc.write(archive.truth, "truth.zarr")
    flags = "--preset vogl2012 --seasons 6,7-8 --draws 20 --quantiles 0.05,0.95 --folds 2"
    status, output, _ = command(f"run {INPUTS} -o out {flags} --reference truth=truth.zarr")
    assert status == 0
    assert "estimator rank-mean" in output
    assert rc.Model.open("out/model.zarr").dataset["season"].values.tolist() == ["6", "JA"]
    assert xr.open_zarr("out/corrected.zarr")["quantile"].values.tolist() == [0.05, 0.95]
    pooled = pd.read_csv("out/scores.csv").query("station == 'all'").set_index("method")
    assert pooled["rmse"].idxmin() == "truth"


def test_validation_on_a_later_period_prints_and_writes_intervals(command):
    status, output, _ = command(
        f"validate {INPUTS} -o v --calibration-end 2006-06-20 --copula auto --folds 2"
    )
    assert status == 0
    assert "rmse minus raw" in output
    assert "maximum-theta" not in output
    assert "heavy rain (above " in output
    stored = score_predictions(open_predictions("v/predictions.nc"))
    for name in ("detection", "quantiles", "maxima", "events"):
        table = getattr(stored, name).select_dtypes("number")
        np.testing.assert_allclose(pd.read_csv(f"v/{name}.csv")[table.columns], table, rtol=1e-6)
    assert pd.read_csv("v/differences.csv").eval("low <= difference <= high").all()
    assert xr.load_dataset("v/predictions.nc").indexes["time"][0] == pd.Timestamp("2006-06-21")


def test_krige_writes_the_librarys_fields(command, archive):
    assert command(f"krige {INPUTS} -o k.zarr --end 2006-06-05")[0] == 0
    expected = rc.krige(rc.open_radar(archive.radar, end="2006-06-05"), archive.gauges)
    np.testing.assert_allclose(rc.open_radar("k.zarr"), expected["precipitation"], atol=2e-3)


def test_diagnose_writes_every_table_under_its_name(command, archive, tmp_path):
    archive.gauges[:, :2].to_netcdf("two.nc")
    status, output, errors = command("diagnose radar.zarr --gauges two.nc -o d --bootstrap 19")
    assert (status, errors) == (0, "")
    assert re.search("Best copula: +gumbel", output)
    assert len(list((tmp_path / "d").glob("*.csv"))) == 11
    assert set(pd.read_csv("d/ljung_box.csv")["lag"]) == {1, 5, 10, 15, 20}


def test_with_gauges_run_and_correct_are_conditional(command, archive, model):
    status, output, _ = command(f"run {INPUTS} -o out --folds 2 --thresholds 1,5")
    assert (status, "corrected.zarr (conditional)" in output) == (0, True)
    assert command(f"correct {INPUTS} --model out/model.zarr -o c.zarr --quantiles 0.9")[0] == 0
    expected = rc.correct(archive.radar, model, gauges=archive.gauges)["precipitation"]
    for store in ("out/corrected.zarr", "c.zarr"):
        np.testing.assert_allclose(rc.open_radar(store), expected, rtol=1e-3, atol=2e-3)
    assert xr.open_zarr("out/corrected.zarr")["exceedance_probability"].shape == (2, 1500, 30, 36)
    alone = "correct radar.zarr --model out/model.zarr -o d.zarr --dry-run"
    status, _, errors = command(f"{alone} --method conditional --fill-gaps")
    assert (status, "--gauges" in errors) == (2, True)
    status, _, errors = command(alone)
    assert (status, "(--method) to conditional" in errors) == (0, True)


@pytest.mark.parametrize(
    ("flags", "idle"), [("--method multiple-theta", "--gauges"), ("--idw-power 3", "--idw-power")]
)
def test_correct_names_a_flag_that_its_method_does_not_use(command, model, flags, idle):
    model.save("model.zarr")
    status, _, errors = command(f"correct {INPUTS} --model model.zarr -o c.zarr --dry-run {flags}")
    assert (status, f"does not use {idle}" in errors) == (0, True)


@pytest.mark.with_report
def test_one_gauge_is_enough_to_run(command, archive):
    archive.gauges[:, :1].to_netcdf("one.nc")
    status, _, errors = command("run radar.zarr --gauges one.nc -o out")
    assert status == 0
    assert "only the raw radar is scored" in errors


def test_a_scheduler_that_does_not_answer_is_named(command, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        status, _, errors = command(f"fit {INPUTS} -o m.zarr --scheduler {address}")
    assert status == 2
    assert f"no Dask scheduler answers at {address}" in errors


@pytest.mark.parametrize(
    ("name", "functions"),
    [
        ("fit", [rc.open_radar, rc.open_gauges, rc.fit]),
        ("correct", [rc.open_radar, rc.open_gauges, rc.correct]),
        ("validate", [rc.validate, rc.fit]),
        ("diagnose", [rc.diagnose]),
        ("krige", [rc.krige]),
        ("ingest", [rc.open_radar, rc.write]),
        ("check", [rc.open_radar, rc.open_gauges, rc.check]),
        ("export", [rc.export]),
        ("report", [rc.open_radar, rc.open_gauges, rc.report]),
    ],
)
def test_each_keyword_is_a_flag_with_the_same_default(name, functions):
    flags = radcop.commands[name].make_context(name, [], resilient_parsing=True).params
    for function in functions:
        for keyword in inspect.signature(function).parameters.values():
            if keyword.kind is keyword.KEYWORD_ONLY and keyword.name != "store":
                assert (flags[keyword.name] or None) == (keyword.default or None), keyword.name


def test_help_imports_no_heavy_library():
    script = "import sys, radcop_dask.cli.main as m; m.main(['run', '-h']); print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "--gauges" in output
    assert not {"numpy", "xarray", "dask", "numba"} & set(output.split())


@pytest.mark.parametrize(("few_values", "clusters"), [(2**30, 0), (1000, 1)])
def test_only_a_large_job_starts_a_cluster_and_only_one(
    archive, scheduler, tmp_path, monkeypatch, capsys, few_values, clusters
):
    archive.radar[:48].to_netcdf(tmp_path / "radar.nc")
    connect = Mock(side_effect=lambda **_: rc.connect(scheduler))
    monkeypatch.setattr("radcop_dask.cli.job.connect", connect)
    monkeypatch.setattr("radcop_dask.cli.job._FEW_VALUES", few_values)
    monkeypatch.setattr(cluster, "_MALLOC_SETTINGS", {})  # They would outlast the test.
    assert main(["ingest", str(tmp_path / "radar.nc"), "-o", str(tmp_path / "radar.zarr")]) == 0
    assert connect.call_count == capsys.readouterr().out.count("Dask dashboard") == clusters
    np.testing.assert_array_equal(rc.open_radar(tmp_path / "radar.zarr"), archive.radar[:48])


def test_a_command_imports_no_more_than_it_uses():
    code = (
        "import sys, radcop_dask.cli.main, radcop_dask.cli.job, radcop_dask.io.ingest\n"
        "assert 'numba' not in sys.modules\n"
        "import radcop_dask.correction, radcop_dask.inputs\n"
        "print(*sys.modules)"
    )
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    unused = {"arch", "matplotlib", "scipy.interpolate", "scipy.optimize", "scipy.stats"}
    assert not unused & set(found.stdout.split())


def test_the_demo_runs_on_its_own_cluster_without_a_warning(tmp_path):
    line = [sys.executable, "-m", "radcop_dask", "demo", tmp_path, "--workers", "1"]
    size = "--shape", "24", "24", "--steps", "1000"
    finished = subprocess.run([*line, *size], capture_output=True, text=True)
    assert (finished.returncode, finished.stderr) == (0, "")
    assert "synthetic truth" in finished.stdout
    assert rc.open_radar(tmp_path / "corrected.zarr").shape == (1000, 24, 24)
    assert "Not drawn" not in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.with_report
def test_the_main_job_runs_on_real_radar_and_gauges(radcop, shared_data, tmp_path):
    case = shared_data / "openmrg"
    gauges = f"--gauges '{case}/openmrg_*_gauge_8d.nc'"
    status, _, errors = radcop(f"run {case}/openmrg_rad_8d.nc {gauges} --step 1h -o .")
    assert (status, errors.count("\n"), "the last 1 of 193 steps" in errors) == (0, 1, True)
    assert "(--update of radcop correct)" in errors
    assert "theta is noisy" in (tmp_path / "report.html").read_text("utf-8")
    raw = pd.read_csv(tmp_path / "scores.csv").iloc[0]
    assert (raw["n"], raw["rmse"], raw["mae"]) == pytest.approx((514, 1.810, 0.881), abs=1e-3)

    files = case / "openmrg_rad_8d.nc", case / "openmrg_*_gauge_8d.nc"
    result = rc.run(*files, tmp_path / "python", step="1h")
    xr.testing.assert_equal(result.model.dataset, rc.Model.open("model.zarr").dataset)
    xr.testing.assert_equal(
        result.corrected, xr.open_zarr("corrected.zarr", decode_coords="all").drop_dims("bounds")
    )
    assert Path("python/scores.csv").read_bytes() == Path("scores.csv").read_bytes()
    assert Path(result.report).read_bytes() == Path("report.html").read_bytes()


@pytest.mark.with_report
def test_one_real_hour_runs_with_the_conditional_method_alone(command, shared_data):
    case = shared_data / "germany-hour"
    status, _, errors = command(
        f"run {case}/radolan_ry.nc --gauges {case}/radolan_rain_gauge_data.csv "
        "--radar-units mm --radar-label start --step 1h -o out"
    )
    assert status == 0
    assert "only the conditional method is fitted" in errors
    assert rc.open_radar("out/corrected.zarr").shape == (1, 900, 900)
    pooled = pd.read_csv("out/scores.csv").query("station == 'all'").set_index("method")
    assert pooled["rmse"].idxmin() == "conditional"
