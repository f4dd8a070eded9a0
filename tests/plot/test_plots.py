import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import radcop_dask as rc
from radcop_dask.methods.settings import FitSettings
from radcop_dask.methods.theta.diagnostics import diagnose_briefly
from radcop_dask.model import strongest_gauge
from radcop_dask.preprocess.geometry import cells_of
from radcop_dask.verification.validation import sample_of


@pytest.fixture(scope="module")
def validation(archive):
    return rc.validate(archive.radar, archive.gauges, folds=2, bootstrap=100)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def diagnosis_of(archive, cell):
    gauge = archive.gauges[:, :1]
    return diagnose_briefly(gauge.copy(data=cell), gauge, FitSettings()), gauge["station"].item()


def shown_at(ax, x, y):
    (image,) = ax.images
    left, right, bottom, top = image.get_extent()
    cells = image.get_array()
    assert image.origin == "lower"
    row = int((y - bottom) / (top - bottom) * cells.shape[0])
    return cells[row, int((x - left) / (right - left) * cells.shape[1])]


@pytest.mark.parametrize("turn", [lambda m: m, lambda m: m[::-1, ::-1].T])
def test_a_gauge_is_drawn_on_its_own_cell_with_north_up(archive, ax, turn):
    total, gauges = archive.radar.sum("time"), archive.gauges.sum("time")
    assert rc.plot.field(turn(total), gauges=gauges, ax=ax) is ax
    rows, columns = cells_of(total, gauges["lon"].values, gauges["lat"].values)
    (dots,) = ax.collections
    assert_array_equal(
        [shown_at(ax, *at) for at in dots.get_offsets()], total.values[rows, columns]
    )
    assert_array_equal(dots.get_array(), gauges)
    assert dots.norm is ax.images[0].norm
    assert not ax.yaxis_inverted()
    assert (ax.get_xlabel(), ax.child_axes[0].get_ylabel()) == ("x (km)", "mm")


def test_degrees_keep_their_proportions_and_gauges_follow_a_grid_to_360(ax):
    coords = {"y": [59.5, 60.5], "x": [349.0, 350.0, 351.0]}
    rain = xr.DataArray(np.zeros((2, 3)), coords).rio.write_crs(4326)
    places = {"station": ["a"], "lon": ("station", [-10.0]), "lat": ("station", [60.0])}
    rc.plot.field(rain, gauges=xr.DataArray([1.0], places, "station"), ax=ax)
    assert ax.get_aspect() == pytest.approx(2)
    assert_allclose(ax.collections[0].get_offsets(), [[350, 60]])


def test_the_winner_has_the_largest_theta_and_lends_its_colour(model, ax):
    winner = strongest_gauge(model)
    for index, station in enumerate(model.dataset["station"].values[:3]):
        wins = (winner == index).values
        assert wins.any()
        assert_array_equal(model.theta_map(station).values[wins], model.max_theta.values[wins])
    rc.plot.winning_gauge(model, ax=ax)
    (dots,), (image,) = ax.collections, ax.images
    beneath = image.to_rgba(np.array([shown_at(ax, *at) for at in dots.get_offsets()]))
    assert np.isclose(beneath, dots.get_facecolors()).all(axis=1).mean() > 0.7


def test_a_theta_map_zooms_in_on_a_gauge_with_a_short_reach(model, ax):
    nearest = rc.Model(model.dataset.isel(neighbour=[0]))
    index = np.bincount(nearest.dataset["station_index"].values.ravel()).argmin()
    station = model.dataset["station"].item(index)
    reach = nearest.theta_map(station).dropna("x", how="all")["x"].values / 1000
    left, right = rc.plot.theta_map(nearest, station, ax=ax).get_xlim()
    assert left <= reach.min() <= reach.max() <= right < left + 20


def test_the_k_plot_puts_independent_and_equal_series_on_its_bounds(archive):
    rain = archive.gauges.values[:, :1]
    rng = np.random.default_rng(0)
    for cell, bound in (
        (rng.exponential(1, rain.shape) + 1, lambda w: w),
        (rain * rng.uniform(1, 1.01, rain.shape), lambda w: w - w * np.log(w)),
    ):
        ax = rc.plot.k_plot(*diagnosis_of(archive, cell), ax=Figure().add_subplot())
        x, y = next(line for line in ax.lines if line.get_label() == "observed").get_data()
        assert np.median(abs(y - bound(x))) < 0.04


def test_the_fits_show_the_gauges_own_series(archive):
    diagnosis, station = diagnosis_of(archive, archive.gauges.values[:, 1:2])
    wet = archive.gauges.values[archive.gauges.values[:, 0] > 0.05, 0].astype(float)
    amounts, exceedance = (
        rc.plot.marginal_fit(diagnosis, station, ax=Figure().gca()).lines[0].get_data()
    )
    assert_allclose(exceedance, (wet > amounts[:, None] + 1e-4).mean(axis=1), atol=1e-9)
    before = rc.plot.autocorrelation(diagnosis, station, ax=Figure().gca()).lines[0].get_ydata()
    assert before[0] == pytest.approx(np.corrcoef(wet[1:], wet[:-1])[0, 1], abs=0.02)
    observed, fitted = (
        rc.plot.copula_density(diagnosis, station, family=family, ax=Figure().gca()).images[0]
        for family in (None, "gumbel")
    )
    assert observed.get_clim() == fitted.get_clim()
    assert (observed.get_array().mean(), fitted.get_array().mean()) == pytest.approx((1, 1))


def test_calibration_passes_through_the_scored_coverage(validation, ax):
    rc.plot.calibration(validation, ax=ax)
    pooled = validation.scores.query("station == 'all'").set_index("method")["coverage_90"]
    drawn = {line.get_label(): np.interp(0.9, *line.get_data()) for line in ax.lines[1:]}
    assert drawn == pytest.approx(pooled.dropna().to_dict(), abs=1e-3)


@pytest.mark.parametrize(("score", "sign"), [("rmse", 1), ("nse", -1)])
def test_bars_that_are_worse_than_raw_are_hatched(validation, ax, score, sign):
    rc.plot.scores(validation, score=score, ax=ax)
    values = validation.scores.query("station == 'all'")[score].to_numpy()
    assert_allclose([bar.get_width() for bar in ax.patches], values)
    assert_array_equal(
        [bool(bar.get_hatch()) for bar in ax.patches], sign * (values - values[0]) > 0
    )


def test_the_charts_of_extremes_show_the_held_out_values(validation):
    rain, valid = validation.predictions, sample_of(validation.predictions).valid
    observed, estimate = (rain[name].values[valid] for name in ("observed", "conditional"))

    def drawn(function, *arguments, **options):
        return function(validation, *arguments, method="conditional", ax=Figure().gca(), **options)

    quantiles = drawn(rc.plot.quantile_quantile).lines[0].get_data()
    for shown, values in zip(quantiles, (observed, estimate), strict=True):
        assert_allclose(shown[:5], np.sort(values)[:-6:-1])
    largest = drawn(rc.plot.maxima, duration="1D").lines[0].get_xydata()
    rows = validation.maxima.query("method == 'conditional' and duration == '24h'")
    assert_allclose(largest, rows[["observed", "estimate"]][1:])
    thresholds, pod = drawn(rc.plot.detection, score="pod").lines[0].get_data()
    rows = validation.detection.query("method == 'conditional' and events > 0")
    assert dict(zip(thresholds, pod, strict=True)) == dict(rows[["threshold", "pod"]].values)
    gauge, method = (each.get_data().values for each in drawn(rc.plot.event, 2).patches[:2])
    second = validation.events.query("method == 'conditional' and rank == 2").iloc[0]
    assert len(gauge) == 24
    assert_allclose(
        [np.nansum(gauge), np.nansum(method)], second[["observed", "estimate"]].tolist(), 1e-5
    )


def test_what_the_charts_of_extremes_lack_is_named(validation, ax):
    for function, options, cause in (
        (rc.plot.maxima, {"duration": "2h"}, "1h, 3h"),
        (rc.plot.event, {"rank": 0}, "from 1 to 10"),
        (rc.plot.detection, {"method": "kriging"}, "ordinary-kriging"),
        (rc.plot.quantile_quantile, {"step": "1D"}, "1h"),
    ):
        with pytest.raises(rc.RadcopError, match=cause):
            function(validation, ax=ax, **options)


def test_mistakes_are_named(archive, model, ax):
    diagnosis, station = diagnosis_of(archive, np.zeros((1500, 1)))
    for call, cause in (
        (lambda: rc.plot.field(archive.radar, ax=ax), r"sum over \['time'\]"),
        (lambda: rc.plot.field(archive.radar[0].to_dataset(), ax=ax), "pick a variable"),
        (lambda: rc.plot.field(archive.radar[0], gauges=archive.gauges, ax=ax), "their time"),
        (lambda: rc.plot.max_theta(model, season="JJA", ax=ax), "no seasons"),
        (lambda: rc.plot.k_plot(diagnosis, "nowhere", ax=ax), "closest ids"),
        (lambda: rc.plot.k_plot(diagnosis, station, ax=ax), "the radar is never wet"),
    ):
        with pytest.raises(rc.RadcopError, match=cause):
            call()
