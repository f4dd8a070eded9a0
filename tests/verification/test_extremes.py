import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scores.categorical import BinaryContingencyManager

import radcop_dask as rc
from radcop_dask.cli.scores import print_scores
from radcop_dask.io.steps import parse_step, time_coordinate, to_step
from radcop_dask.reporting.extremes import extremes_sections
from radcop_dask.reporting.verdict import verdict_on
from radcop_dask.verification.extremes import durations_of
from radcop_dask.verification.validation import score_predictions

SETTINGS = {"sample": "either-wet", "wet_threshold": 0.1, "bootstrap": 0, "block_steps": None}


def validation_of(observed, times=None, step="1h", estimator="mean", **methods):
    if times is None:
        times = pd.date_range("2020-01-01", periods=len(observed), freq=step)
    stations = [f"g{number:02}" for number in range(observed.shape[1])]
    rain = {"observed": observed, "raw": observed} | methods
    variables = {name: (("time", "station"), np.float32(each)) for name, each in rain.items()}
    coords = {"time": time_coordinate(times, parse_step(step)), "station": stations}
    coords["fold"] = "station", np.arange(len(stations))
    attrs = {"radcop_settings": json.dumps(SETTINGS | {"seed": 0, "estimator": estimator})}
    return score_predictions(xr.Dataset(variables, coords, attrs))


def showers(seed, shape=(600, 20)):
    rng = np.random.default_rng(seed)
    return (rng.gamma(0.6, 4, shape) * (rng.random(shape) < 0.25)).round(1)


@pytest.fixture(scope="module")
def gappy():
    """Tipping buckets, with missing values on every side and steps absent from the time axis."""
    rng, observed = np.random.default_rng(0), showers(1)
    rain = [
        observed,
        observed * 0.6 + showers(2) * 0.3,
        observed * rng.lognormal(0, 0.5, (600, 20)),
    ]
    observed, raw, own = (np.where(rng.random(each.shape) < 0.01, np.nan, each) for each in rain)
    times = pd.date_range("2020-01-01", periods=700, freq="h").delete(np.r_[100:198, 300, 450])
    return validation_of(observed, times, raw=raw, conditional=own)


def valid_pairs(predictions):
    rain = predictions[["observed", "raw", "conditional"]].astype(float)
    return rain.where(rain.to_dataarray().notnull().all("variable"))


def test_detection_agrees_with_the_scores_package(gappy):
    rain = valid_pairs(gappy.predictions).round(5)
    heavy = np.percentile(rain["observed"].values[rain["observed"].values >= 0.1], 95)
    assert gappy.detection["threshold"].unique() == pytest.approx([0.1, heavy, 1, 2, 5, 10, 20])
    assert (rain["observed"] == heavy).any()  # Values that tie with it are not heavy.
    for row in gappy.detection.itertuples():
        is_event = rain > heavy if row.kind == "heavy rain" else rain >= row.threshold
        events = is_event.where(rain["observed"].notnull())
        table = BinaryContingencyManager(events[row.method], events["observed"])
        expected = [
            *(table.frequency_bias(), table.probability_of_detection(), table.false_alarm_ratio()),
            *(table.critical_success_index(), table.equitable_threat_score()),
        ]
        assert_allclose([row.frequency_bias, row.pod, row.far, row.csi, row.ets], expected)
        assert row.events == events["observed"].sum()


def test_quantiles_are_those_of_all_valid_pairs(gappy):
    rain, rows = valid_pairs(gappy.predictions), gappy.quantiles.query("method == 'conditional'")
    levels = 1 - rows["exceedance"] + 1e-9
    for name, column in (("observed", "observed"), ("conditional", "estimate")):
        assert_allclose(rows[column], np.nanquantile(rain[name], levels, method="inverted_cdf"))


@pytest.mark.parametrize("hours", [1, 3, 24])
def test_the_largest_sums_agree_with_pandas(gappy, hours):
    rain = valid_pairs(gappy.predictions)
    rows = gappy.maxima.query(f"method == 'conditional' and duration == '{hours}h'")
    for name, column in (("observed", "observed"), ("conditional", "estimate")):
        largest = rain[name].to_pandas().asfreq("h").rolling(hours).sum().max()
        assert_allclose(rows[column], [largest.mean(), *largest], atol=1e-4)
    assert_allclose(rows["ratio"], rows["estimate"] / rows["observed"])


def test_no_sum_spans_a_gap_or_a_missing_value():
    observed = np.array([[0, 1, 9, 9, 1, 0, 8, np.nan, 8]]).T
    times = pd.date_range("2020-01-01", periods=10, freq="h").delete(3)
    maxima = validation_of(observed, times).maxima.query("station == 'all'")
    assert dict(maxima[["duration", "observed"]].values) == {"1h": 9, "3h": 10}


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        ("5min", {"1h": 12, "3h": 36, "24h": 288}),
        ("90min", {"3h": 2, "24h": 16}),
        ("6h", {"24h": 4}),
        ("1D", {"1D": 1, "3D": 3, "5D": 5}),
        ("7h", {"7h": 1, "21h": 3, "35h": 5}),
    ],
)
def test_durations_are_multiples_of_the_step(step, expected):
    assert durations_of(parse_step(step)) == expected


def test_each_storm_is_one_event_with_the_storm_at_its_centre():
    observed = np.zeros((300, 3))
    observed[50:53], observed[200, 0], observed[120:122, 2] = [4, 6, 5], 30, 1
    validation = validation_of(observed, raw=observed / 2)
    events, times = validation.events, validation.predictions.indexes["time"]
    assert events["station"].tolist() == ["g01", "g00", "g02"]
    amounts = events[["observed", "estimate", "observed_peak", "estimate_peak"]]
    assert_allclose(amounts, [[18, 9, 6, 3], [30, 15, 30, 15], [2, 1, 1, 0.5]])
    middles = events["start"] + (events["end"] - events["start"]) / 2
    assert (abs(middles - times[[51, 200, 120]]) <= pd.Timedelta("1h")).all()


def daily(gauges, hour):
    return to_step(gauges, "1D", offset=pd.Timedelta(hours=hour))


@pytest.mark.parametrize("first_is_daily", [False, True])
def test_networks_are_scored_at_their_own_steps_and_hours(archive, first_is_daily, capsys):
    first, second = archive.gauges[:480, :6], daily(archive.gauges[:480, 6:], 6)
    networks = [daily(first, 9) if first_is_daily else first, second]
    with warnings.catch_warnings(action="ignore", category=rc.RadcopWarning):
        options = {"output_step": "1h", "method": "conditional", "folds": 2, "qc": False}
        result = rc.validate(archive.radar[:480], networks, **options)
    maxima = result.maxima.query("method == 'raw'").set_index(["duration", "station"])["observed"]
    has_all = valid_pairs(result.predictions)["observed"].notnull()
    wet = {}
    for network in networks:
        step = "1h" if network is first else "1D"
        series = network.where(has_all.reindex_like(network, fill_value=False)).to_pandas()
        largest = series.rolling(3).sum().max()
        assert_allclose(maxima[f"3{step[1]}"][largest.index], largest, atol=1e-3)
        wet[step] = wet.get(step, 0) + (series >= 0.09999).sum(axis=None)
    rain = result.detection.query("method == 'raw' and kind == 'rain'")
    assert dict(rain[["step", "events"]].values) == wet
    print_scores(result)
    assert capsys.readouterr().out.count("max_5D") == 1
    sections = extremes_sections("conditional", result)
    assert len(sections) == 3 * len(wet)
    assert all(panel.png for section in sections for panel in section.panels)


@pytest.mark.parametrize("estimator", ["mean", "matched"])
def test_understated_extremes_are_named_with_their_cure(estimator, capsys):
    observed = showers(3)
    capped = validation_of(
        observed, estimator=estimator, raw=observed + showers(4), conditional=observed.clip(0, 5)
    )
    headline, is_good, (warning, *_) = verdict_on("conditional", capped)
    assert is_good
    assert headline.endswith("But it understates extremes.")
    assert "heavy rain occurs 0.00 times as often" in warning
    assert f"{500 / observed.max(axis=0).mean():.0f} % over 1h" in warning
    print_scores(capped)
    for text in (printed := capsys.readouterr().out, repr(capped), warning):
        assert ("estimator (--estimator) set to matched" in text) == (estimator == "mean")
    assert "understated by conditional." in printed


@pytest.mark.parametrize(("factor", "expected"), [(1, []), (1.5, ["overstates"])])
def test_extremes_that_are_kept_are_not_called_understated(factor, expected):
    observed = showers(3)
    validation = validation_of(observed, raw=showers(4), conditional=observed * factor)
    headline, _, messages = verdict_on("conditional", validation)
    assert "extremes" not in headline
    assert [message.split()[1] for message in messages if "extremes" in message] == expected


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_record_without_rain_has_no_extremes(value, capsys):
    validation = validation_of(np.full((30, 2), value))
    print_scores(validation)
    assert validation.events.empty
    assert validation.detection["frequency_bias"].isna().all()
    assert "understated" not in repr(validation) + capsys.readouterr().out
    assert not any(section.panels for section in extremes_sections("conditional", validation))
