import numpy as np
import pandas as pd
import pytest
from distributed import Client
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import radcop_dask as rc
from benchmarks.cases import amsterdam
from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.methods.theta import diagnostics
from radcop_dask.methods.theta.copulas import COPULAS
from radcop_dask.methods.theta.diagnostics import diagnose
from radcop_dask.methods.theta.marginals import MARGINALS
from tests.cells import align


@pytest.fixture(scope="module")
def gauges(archive):
    return archive.gauges[:, :2]


@pytest.fixture(scope="module")
def diagnosis(archive, gauges):
    return diagnose(archive.radar, gauges, bootstrap=19)


@pytest.fixture(scope="module")
def first(archive, gauges):
    """The first station's id, its record and its cell's."""
    aligned = align(archive.radar, gauges)
    return (
        gauges["station"].item(0),
        aligned.gauges.values[:, 0],
        aligned.radar_at_gauges.values[:, 0],
    )


def is_wet(values):
    return values > 0.09999


def assert_every_gap_has_a_reason(diagnosis):
    for name, table in diagnosis.tables.items():
        assert table["status"].notna().all(), name
        done = table[table["status"] == "ok"].drop(columns="degrees_of_freedom", errors="ignore")
        assert done.notna().all(axis=None), name
        if "station" in table:
            assert set(table["station"]) == set(diagnosis.stations["station"]), name


def test_the_tables_are_complete(diagnosis):
    assert_every_gap_has_a_reason(diagnosis)
    sizes = {"ljung_box": 2 * 4 * 5, "orders": 2 * (16 + 13), "marginals": 2 * 4, "copulas": 5}
    assert {name: len(diagnosis.tables[name]) / 2 for name in sizes} == sizes
    best = diagnosis.marginals.groupby(["station", "side"])["aic"].idxmin()
    assert set(np.flatnonzero(diagnosis.marginals["best"])) == set(best)
    densities = diagnosis.copula_grids.groupby(["station", "family"])
    np.testing.assert_allclose(densities[["empirical_density", "fitted_density"]].mean(), 1, 1e-4)


def test_each_side_is_what_its_label_says(diagnosis, first):
    station, gauge, radar = first
    both = is_wet(gauge) & is_wet(radar)
    summary = diagnosis.stations.set_index("station").loc[station]
    assert summary["wet_pairs"] == both.sum()
    for side, record in {"gauge": gauge, "radar": radar}.items():
        wet, own = record[is_wet(record)].astype(float), f"station == @station & side == '{side}'"
        assert summary[f"{side}_mean"] == pytest.approx(record[both].mean())
        assert summary[f"{side}_std"] == pytest.approx(record[both].std(ddof=1))
        squares = diagnosis.ljung_box.query(f"{own} & stage == 'before' & series == 'squares'")
        expected = acorr_ljungbox(wet**2, [1, 5, 10, 15, 20])
        np.testing.assert_allclose(squares[["statistic", "p_value"]], expected)
        gamma = diagnosis.marginals.query(f"{own} & family == 'gamma'")
        log_likelihood = stats.gamma.logpdf(wet, *stats.gamma.fit(wet, floc=0)).sum()
        assert gamma["bic"].item() == pytest.approx(2 * np.log(len(wet)) - 2 * log_likelihood)


def test_the_filter_removes_most_of_the_autocorrelation(diagnosis):
    tests = diagnosis.ljung_box.query("series == 'values' & lag == 1").groupby("stage")
    assert tests["p_value"].max()["before"] < 0.01
    assert tests["statistic"].sum()["after"] < 0.2 * tests["statistic"].sum()["before"]


def test_without_the_filter_copulas_are_of_the_rain_itself(archive, gauges, diagnosis, first):
    _, gauge, radar = first
    both = is_wet(gauge) & is_wet(radar)
    plain = diagnose(archive.radar, gauges[:, :1], prefilter="none", bootstrap=19).copulas
    assert plain["tau"][0] == pytest.approx(stats.kendalltau(gauge[both], radar[both])[0])
    assert plain["tau"][0] != pytest.approx(diagnosis.copulas["tau"][0])
    assert {*plain["filtered"], *diagnosis.copulas["filtered"]} == {"neither", "gauge and radar"}


def test_a_station_depends_only_on_the_seed_and_itself(archive, gauges, diagnosis, scheduler):
    with Client(scheduler):
        alone = diagnose(archive.radar.chunk(time=400, x=7), gauges[:, 1:], bootstrap=19)
    for name in ("marginals", "copulas", "k_functions"):
        among = diagnosis.tables[name].tail(len(alone.tables[name])).reset_index(drop=True)
        pd.testing.assert_frame_equal(alone.tables[name], among)
    reseeded = diagnose(archive.radar, gauges[:, 1:], bootstrap=19, seed=1)
    assert not reseeded.k_functions.equals(alone.k_functions)


@pytest.mark.filterwarnings("ignore::radcop_dask.errors.RadcopWarning")
def test_the_shares_are_the_choices_of_fit(archive, gauges, diagnosis):
    model = rc.fit(archive.radar, gauges, marginal="auto", copula="auto", prefilter="arma-garch")
    choices = {"radar_family": MARGINALS, "gauge_family": MARGINALS, "copula_family": COPULAS}
    wins = [
        int((model.dataset[name] == family.code).sum())
        for name, families in choices.items()
        for family in families.values()
    ]
    assert diagnosis.family_shares["wins"].tolist() == wins


def test_a_large_grid_is_thinned(archive, gauges, diagnosis, monkeypatch):
    assert diagnosis.family_shares["candidates"].unique().tolist() == [30 * 36, 2, 2 * 30 * 36]
    np.testing.assert_allclose(diagnosis.family_shares.groupby("part")["share"].sum(), 1)
    monkeypatch.setattr(diagnostics, "MOST_CELLS", 200)
    thinned = diagnose(archive.radar, gauges[:, :1], bootstrap=19)
    assert thinned.family_shares["candidates"][0] == 10 * 12


def test_unusable_series_give_reasons(archive):
    radar, gauges = archive.radar[:400].copy(), archive.gauges[:400, :7].copy()
    cells = align(radar, gauges).radar_at_gauges
    rain = np.random.default_rng(0).exponential(size=400) + 0.1
    for index, record in enumerate([0.0, 0.3, np.nan, rain * (np.arange(400) < 5)]):
        gauges[:, index] = record
    gauges[:, 4] = rain * (np.arange(400) < 20)
    gauges[:, 5] = rain * (np.arange(400) >= 20)
    for index, cell in enumerate(
        [np.nan] * 4 + [rain[::-1] * (np.arange(400) < 20)] * 2 + [np.nan]
    ):
        radar.loc[:, cells["y"][index], cells["x"][index]] = cell
    diagnosis = diagnose(radar, gauges, bootstrap=19, qc=False)
    assert_every_gap_has_a_reason(diagnosis)
    assert diagnosis.copulas.groupby("station")["status"].first().tolist() == [
        "the gauge is never wet",
        "the wet gauge values are all the same",
        "no gauge data",
        "fewer than 15 wet gauge values",
        "ok",
        "fewer than 15 wet pairs",
        "no radar data",
    ]
    assert set(diagnosis.copulas["filtered"].dropna()) == {"neither"}
    assert "fewer than 30 wet radar values" in set(diagnosis.ljung_box["status"])


def test_a_dry_archive_still_gives_every_column(archive, gauges, diagnosis):
    dry = diagnose(archive.radar.clip(max=0), gauges.clip(max=0))
    assert_every_gap_has_a_reason(dry)
    for name, table in dry.tables.items():
        assert list(table) == list(diagnosis.tables[name])
        assert "ok" not in set(table["status"])


@pytest.mark.parametrize(
    "option",
    [{"bootstrap": 0}, {"seed": -1}, {"criterion": "r2"}, {"prefilter": "x"}, {"min_pairs": 1}],
)
def test_bad_options_are_refused_by_name(archive, gauges, option):
    with pytest.raises(RadcopError, match=next(iter(option))):
        diagnose(archive.radar, gauges, **option)


def test_amsterdam(shared_data):
    radar, gauges = amsterdam(shared_data / "amsterdam")
    with pytest.warns(RadcopWarning, match="outside the radar grid"):
        diagnosis = diagnose(radar, gauges.sel(station=["ams1", "ams24", "ams55"]), bootstrap=39)
    assert_every_gap_has_a_reason(diagnosis)
    assert diagnosis.stations["status"].tolist() == ["no radar data", "ok"]
    copulas = diagnosis.copulas.query("status == 'ok'").set_index("family")
    assert copulas["aic"].idxmin() == copulas["k_distance"].idxmin() == "gumbel"
    assert copulas["p_value"]["clayton"] < 0.05 < copulas["p_value"]["gumbel"]
