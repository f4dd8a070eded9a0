import html
import os
import re
import shutil
import subprocess
import warnings
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import radcop_dask as rc
from radcop_dask.methods.settings import CONDITIONAL_WITHOUT_GAUGES
from radcop_dask.preprocess.networks import Inputs
from radcop_dask.reporting import sections
from radcop_dask.reporting.choice import better_without_gauges
from radcop_dask.reporting.evidence import gather
from radcop_dask.reporting.verdict import mismatches, verdict_on
from radcop_dask.verification.validation import score_predictions

NAMES = ['<script>document.title="x"</script>', '"><img src=x>', r"$\no{$ 東京 {{ 1 + 1 }}"]
SECTIONS = [
    *("Which to take for what", "Skill at held-out gauges", "Rain and heavy rain"),
    *("Largest sums", "The biggest events", "The wettest step", "Seasonal totals", "Theta maps"),
    *("Maximum Theta", "Marginal fits", "Copula densities", "K-plots", "Autocorrelation"),
    *("Calibration of the intervals", "Quality control", "Settings"),
]


@pytest.fixture(scope="module")
def odd(archive):
    """Gauges with names that are markup, one of them with an impossible value."""
    gauges = archive.gauges[:, :6].copy()
    gauges = gauges.assign_coords(station=[*NAMES, *gauges["station"].values[3:]])
    gauges[100, 0] = 900
    with pytest.warns(rc.RadcopWarning, match="impossible"):
        return gauges, rc.fit(archive.radar, gauges), rc.validate(archive.radar, gauges, folds=2)


@pytest.fixture(scope="module")
def page(archive, odd, tmp_path_factory):
    (gauges, model, validation), file = odd, tmp_path_factory.mktemp("report") / "report.html"
    with pytest.warns(rc.RadcopWarning, match="impossible"):
        rc.report(archive.radar, gauges, file, model=model, validation=validation, station=NAMES)
    return file


def test_the_page_opens_with_the_verdict_and_has_every_picture(page):
    text = page.read_text("utf-8")
    assert re.findall("<h2>(.*)</h2>", text) == SECTIONS
    assert text.index("is better than the raw radar") < text.index("<h2>")
    assert "Not drawn" not in text
    assert "The scores are" not in text
    assert {url[:1] for url in re.findall('(?:src|href)="([^"]*)', text)} == {"d", "#"}


def test_names_stay_text(archive, page, odd):
    text, found = page.read_text("utf-8"), rc.check(archive.radar, odd[0])._repr_html_()
    assert all(name in html.unescape(text) for name in NAMES)
    assert NAMES[0] in html.unescape(found)
    for markup in (text, found):
        assert "<script" not in markup
        assert "<img src=x" not in markup


@pytest.mark.parametrize("width", [1280, 400])
def test_a_browser_shows_every_picture_within_its_width(page, tmp_path, width):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    # The page allows no script, so one in a frame around it does the looking.
    (tmp_path / "frame.html").write_text(
        f"""<iframe src="{page.as_uri()}" width="{width}" onload="
            const page = this.contentDocument, pictures = [...page.images];
            document.body.textContent = 'found ' + [
                pictures.length, pictures.filter(picture => picture.naturalWidth > 400).length,
                page.scripts.length, page.documentElement.scrollWidth,
            ].join(' ')"></iframe>"""
    )
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--allow-file-access-from-files",
        "--dump-dom",
    ]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    shown = subprocess.run(
        [chromium, *flags, (tmp_path / "frame.html").as_uri()], capture_output=True, timeout=180
    )
    found = re.search(rb"found (\d+) (\d+) (\d+) (\d+)", shown.stdout)
    pictures, decoded, scripts, widest = map(int, found.groups())
    assert pictures == decoded == page.read_text("utf-8").count("<figure>")
    assert scripts == 0
    assert widest <= width


def test_the_maps_hold_the_wettest_step_and_each_seasons_sums(
    archive, model, validation, monkeypatch
):
    monkeypatch.setattr(sections, "draw", draw := Mock())
    monkeypatch.setattr("radcop_dask.reporting.evidence._LONGEST_SIDE", 20)
    corrected = rc.correct(archive.radar, model)
    evidence = gather(
        Inputs.opened(archive.radar.chunk(time=200), archive.gauges), model, corrected, validation
    )
    sections.totals_section(evidence)
    for call, cube in zip(
        draw.mock_calls, (archive.radar, corrected["precipitation"]), strict=False
    ):
        np.testing.assert_allclose(call.args[2], cube[:, ::2, ::2].sum("time"), rtol=1e-4)
    draw.reset_mock()
    sections.wettest_section(evidence)
    (time,) = {call.args[2]["time"].item() for call in draw.mock_calls}
    means = archive.gauges.mean("station")
    assert means.sel(time=pd.Timestamp(time)) >= means.quantile(0.99)
    assert len(draw.mock_calls) == 3


def test_a_method_that_loses_to_raw_radar_is_named_plainly(validation):
    assert verdict_on("conditional", validation).is_good
    scores = validation.scores.copy()
    scores.loc[scores["method"] == "conditional", ["rmse", "coverage_90"]] = 9.0, 0.5
    headline, is_good, messages = verdict_on("conditional", replace(validation, scores=scores))
    assert "no better than the raw radar" in headline
    assert "The correction loses here; " in headline
    assert not is_good
    assert any("conditional is worse than the raw radar here: RMSE 9.000" in w for w in messages)
    assert any("hold 50 %" in warning for warning in messages)


def test_a_shifted_clock_heads_the_warnings(archive):
    late = archive.gauges.shift(time=1)
    with pytest.warns(rc.RadcopWarning):
        result = rc.validate(archive.radar, late, method="raw", folds=2)
    headline, _, messages = verdict_on("conditional", result)
    assert "not scored" in headline
    assert "--gauge-" in messages[0]


def test_another_models_cube_and_an_existing_file_are_refused(archive, model, odd, tmp_path):
    other, file = rc.correct(archive.radar, odd[1]), tmp_path / "report.html"
    with pytest.raises(rc.RadcopError, match="not made with this model"):
        rc.report(archive.radar, archive.gauges, file, model=model, corrected=other)
    file.write_text("mine")
    with pytest.raises(rc.RadcopError, match="--overwrite"):
        rc.report(archive.radar, archive.gauges, file, model=model)
    assert file.read_text() == "mine"


@pytest.fixture
def report_text(monkeypatch, tmp_path):
    """Write a report without its pictures, and return its text."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, file, **__: file.write(b"-"))
    monkeypatch.setattr("radcop_dask.reporting.sections._SHOWN_STATIONS", 1)
    monkeypatch.setattr(sections, "draw", Mock())

    def write(*inputs, **options):
        rc.report(*inputs, output=tmp_path / "report.html", **options)
        return html.unescape((tmp_path / "report.html").read_text("utf-8"))

    return write


def test_what_belongs_to_other_data_is_refused(archive, model, validation, report_text):
    radar, gauges = archive.radar, archive.gauges
    numbered = gauges.assign_coords(
        station=[f"{100 + n}" for n in range(12)], lon=gauges["lon"].variable + 5
    )
    for inputs, options, cause in (
        ((radar * 2, gauges), {}, "other radar values"),
        ((radar, gauges.shift(time=1)), {}, "other gauge values"),
        ((radar, gauges), {"validation": validation.predictions}, "all that validate returns"),
        ((radar, gauges), {"corrected": rc.correct(radar[:, :5], model)}, "does not cover"),
        ((radar, numbered), {"station": 100}, "'100' is outside the radar grid"),
    ):
        with pytest.raises(rc.RadcopError, match=cause):
            report_text(*inputs, **{"model": model, "validation": validation} | options)


def test_scores_of_another_fit_are_named_as_such(archive, report_text):
    radar, gauges = archive.radar[:, :20, :20], archive.gauges
    renamed = gauges.assign_coords(station=[f"x{name}" for name in gauges["station"].values])
    with warnings.catch_warnings(action="ignore", category=rc.RadcopWarning):
        model = rc.fit(radar[700:], gauges, copula="auto", qc=False)
        validation = rc.validate(radar[:700], renamed, folds=2, method="conditional")
        text = report_text(radar[700:], renamed, model=model, validation=validation)
    assert "copula gumbel instead of auto; qc on instead of off" in text
    assert "of fits on 2006-06-01T01:00 to" in text
    assert "of fits on other gauges: 0 of these" in text
    assert f"up to {gauges[700:].sum('station').to_series().idxmax():%Y-%m-%d %H:%M} UTC" in text
    assert "Not drawn" not in text
    assert "Maximum Theta" not in text


def test_the_better_choice_without_gauges_heads_the_page_of_a_theta_method(
    archive, model, validation, report_text
):
    alone = validation.predictions["conditional"]
    scored = score_predictions(validation.predictions.assign({CONDITIONAL_WITHOUT_GAUGES: alone}))
    theta = rc.correct(archive.radar[:48], model)
    text = report_text(
        *(archive.radar, archive.gauges), model=model, corrected=theta, validation=scored
    )
    assert text.index("the conditional method is the better choice") < text.index("<h2>")
    assert "flood models, extremes" in text
    worse = score_predictions(
        validation.predictions.assign({CONDITIONAL_WITHOUT_GAUGES: alone * 9})
    )
    assert better_without_gauges(worse) == better_without_gauges(validation) == ""


def test_scores_are_those_of_the_field_that_was_made(archive, model, validation):
    inputs = Inputs.opened(archive.radar[:48], archive.gauges)
    evidence = gather(inputs, model, None, validation)
    assert evidence.method == "conditional"
    assert evidence._replace(used_gauges=False).method == CONDITIONAL_WITHOUT_GAUGES
    assert list(mismatches(evidence)) == []
    matched = evidence._replace(settings=evidence.settings | {"estimator": "matched"})
    assert "estimator mean instead of matched" in next(mismatches(matched))


def test_a_dry_period_is_called_dry(archive, model, report_text):
    with pytest.warns(rc.RadcopWarning, match="too few wet pairs"):
        text = report_text(archive.radar[:48] * 0, archive.gauges[:48] * 0, model=model)
    assert "unknown: there is no rain to score" in text
    assert "no gauge has rain" in text


def test_steps_that_the_corrected_cube_skips_are_in_neither_total(
    archive, model, validation, tmp_path
):
    kept = np.r_[:20, 50:70]
    rc.write(rc.correct(archive.radar[kept], model), store := tmp_path / "corrected.zarr")
    for cube in gather(Inputs.opened(archive.radar, archive.gauges), model, store, validation)[:2]:
        np.testing.assert_array_equal(cube["time"], archive.radar["time"][kept])
