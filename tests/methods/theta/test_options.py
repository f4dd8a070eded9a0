"""The prefilter, the preset, and families beyond the default ones."""

import json

import numpy as np
import pytest
import xarray as xr

import radcop_dask as rc
from radcop_dask.methods.theta import maps
from radcop_dask.methods.theta.prefilter import fit_arma_garch
from radcop_dask.numerics.wet import wet_series
from tests.pairs import reference_theta

PREFILTER_FAILED = 8


def residuals(series):
    wet, residuals = wet_series(series[None], 0.1), np.full(len(series), np.nan)
    residuals[wet.steps] = fit_arma_garch(wet.samples).residuals
    return residuals


def test_the_prefilter_changes_what_theta_is_fitted_to_but_not_the_marginals(archive, model):
    filtered = rc.fit(archive.radar, archive.gauges, prefilter="arma-garch")
    x, y = residuals(archive.radar.values[:, 5, 7]), residuals(archive.gauges.values[:, 2])
    both = ~np.isnan(x + y)
    expected = reference_theta("gumbel", x[both], y[both])
    assert float(filtered.theta_map("synthetic-003")[5, 7]) == pytest.approx(expected, rel=1e-3)
    for name in ("radar_shape", "gauge_scale", "pair_count"):
        xr.testing.assert_identical(filtered.dataset[name], model.dataset[name])


def test_a_series_that_cannot_be_filtered_is_flagged_and_ranked_as_it_is(archive):
    radar, gauges = archive.radar.copy(), archive.gauges.copy()
    for series in (radar.values[:, 1, 2], gauges.values[:, 0]):
        series[np.flatnonzero(series >= 0.1)[25:]] = np.nan
    with pytest.warns(rc.RadcopWarning, match="ranked unfiltered: synthetic-001"):
        model = rc.fit(radar, gauges, prefilter="arma-garch", qc=False)
    assert model.dataset["gauge_prefilter_failed"].values.tolist() == [1] + [0] * 11
    assert model.max_theta.notnull().all()
    flags = rc.correct(radar, model)["quality_flag"].values
    assert np.argwhere((flags & PREFILTER_FAILED).any(axis=0)).tolist() == [[1, 2]]


def test_the_preset_is_the_papers_choices_and_given_options_win(archive, tmp_path):
    preset = rc.fit(archive.radar, archive.gauges, preset="vogl2012", store=tmp_path / "m.zarr")
    spelled = rc.fit(archive.radar, archive.gauges, prefilter="arma-garch")
    for estimator in (None, "mean"):
        xr.testing.assert_equal(
            rc.correct(archive.radar, preset, estimator=estimator),
            rc.correct(archive.radar, spelled, estimator=estimator or "rank-mean"),
        )
    earlier = rc.fit(
        archive.radar, archive.gauges, preset="vogl2012", copula="frank", prefilter="none"
    )
    settings = json.loads(earlier.dataset.attrs["radcop_settings"])
    assert (settings["copula"], settings["prefilter"]) == ("frank", "none")


def test_theta_by_tau_inverts_the_stored_tau(archive):
    fitted = rc.fit(archive.radar, archive.gauges, estimation="tau").dataset
    np.testing.assert_allclose(fitted["theta"], 1 / (1 - fitted["tau"].clip(0)), rtol=1e-5)


@pytest.mark.parametrize("copula", ["student", "auto"])
def test_thetas_that_cannot_be_compared_have_no_maximum(archive, copula):
    model = rc.fit(archive.radar, archive.gauges, copula=copula, neighbours=1)
    for maximum in (lambda: model.max_theta, lambda: rc.correct(archive.radar, model)):
        with pytest.raises(rc.RadcopError, match="multiple-theta"):
            maximum()


def test_mixed_families_do_not_depend_on_tiles_and_keep_totals(archive, monkeypatch):
    options = {"copula": "auto", "marginal": "auto", "prefilter": "arma-garch", "neighbours": 3}
    model = rc.fit(archive.radar, archive.gauges, **options)
    monkeypatch.setattr(maps, "_MOST_SUBTILE_CELLS", 300)
    tiled = rc.fit(archive.radar.chunk(time=500), archive.gauges, **options)
    xr.testing.assert_identical(tiled.dataset, model.dataset)
    assert len(np.unique(model.dataset["copula_family"])) > 2
    rain = rc.correct(archive.radar, model, method="multiple-theta")["precipitation"]
    assert float(rain.mean()) == pytest.approx(float(archive.truth.mean()), rel=0.05)


@pytest.mark.parametrize(
    "option",
    [{"preset": "vogl"}, {"prefilter": "arma"}, {"criterion": "r2"}, {"estimation": "rho"}],
)
def test_a_bad_option_of_fit_is_named(archive, option):
    with pytest.raises(rc.RadcopError, match=next(iter(option))):
        rc.fit(archive.radar, archive.gauges, **option)


@pytest.mark.parametrize("option", [{"quantiles": [5, 95]}, {"draws": 0}, {"seed": -1}])
def test_a_bad_option_of_correct_is_named(archive, model, option):
    with pytest.raises(rc.RadcopError, match=next(iter(option))):
        rc.correct(archive.radar, model, **option)


def test_a_number_is_no_switch(archive, model):
    with pytest.raises(rc.RadcopError, match="True or False"):
        rc.correct(archive.radar, model, qc=1)
