"""The statistics of the default archive, on which the demo and the benchmarks rely."""

import numpy as np
import pytest
import xarray as xr
from pyproj import Transformer
from scipy import stats

from radcop_dask.synthetic.archive import synthetic_archive

WET_MM = 0.1


@pytest.fixture(scope="module")
def archive():
    return synthetic_archive()


@pytest.fixture(scope="module")
def truth(archive):
    return archive.truth.compute()


@pytest.fixture(scope="module")
def radar(archive):
    return archive.radar.compute()


@pytest.fixture(scope="module")
def bias(truth, radar):
    return radar.mean("time") / truth.mean("time")


def at_gauges(cube, gauges):
    to_grid = Transformer.from_crs("EPSG:4326", cube.rio.crs, always_xy=True)
    x, y = (xr.Variable("station", v) for v in to_grid.transform(gauges.lon, gauges.lat))
    return cube.sel(x=x, y=y, method="nearest").values


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def test_rain_is_intermittent_and_skewed(truth):
    wet = truth.values[truth.values >= WET_MM]
    assert truth.min() == 0
    assert 0.15 < wet.size / truth.size < 0.3
    assert wet.mean() == pytest.approx(1.5, abs=0.2)
    assert wet.std() == pytest.approx(2.0, abs=0.3)
    assert np.median(wet) < 0.7 * wet.mean()
    assert 30 < wet.max() < 150


def test_rain_comes_in_dry_showery_and_widespread_spells(truth):
    cover = (truth.values > 0).mean(axis=(1, 2))
    assert (cover == 0).mean() > 0.4
    assert ((cover > 0) & (cover < 0.3)).mean() > 0.1
    assert (cover > 0.7).mean() > 0.1
    assert correlation(cover[1:], cover[:-1]) > 0.8


def test_rain_is_correlated_over_tens_of_km(truth):
    rain = truth.values[:, ::20]
    near, middle, far = (correlation(rain[..., km:], rain[..., :-km]) for km in (2, 20, 80))
    assert near > 0.95
    assert middle > 0.5
    assert far < 0.4


def test_rain_moves_east_and_evolves(truth):
    rain = truth.values[:, ::20]
    west, still, east = (
        correlation(rain[:-1, :, 20:80], rain[1:, :, 20 + km : 80 + km]) for km in (-14, 0, 14)
    )
    assert west < still < east < 0.95


def test_south_is_wetter(truth):
    assert 1.05 < truth[:, -20:].mean() / truth[:, :20].mean() < 1.4


@pytest.mark.parametrize("seed", range(20))
def test_short_archives_hold_rain(seed):
    truth = synthetic_archive(shape=(8, 8), steps=500, stations=1, seed=seed).truth
    assert (truth.values >= WET_MM).mean() > 0.1


def test_radar_reads_lower_with_range(archive, bias):
    km = np.hypot(bias.x - bias.x.mean(), bias.y - bias.y.mean()) / 1000
    clear = bias.where(~archive.blocked)
    assert clear.mean() < 0.9
    assert clear.where(km > 55).mean() < 0.8 * clear.where(km < 20).mean()


def test_blocked_sector_sees_a_third(archive, bias):
    blocked = archive.blocked.values
    assert 0.06 < blocked.mean() < 0.11
    assert bias.values[blocked].mean() / bias.values[~blocked].mean() == pytest.approx(
        1 / 3, abs=0.05
    )


def test_radar_misses_some_rain_and_sees_light_false_echoes(truth, radar):
    assert 0.01 < (radar.values[truth.values >= WET_MM] == 0).mean() < 0.1
    over_dry_ground = radar.values[truth.values == 0]
    assert 0.002 < (over_dry_ground > 0).mean() < 0.02
    assert np.nanmax(over_dry_ground) < 2


def test_radar_loses_a_few_whole_maps(radar):
    missing = np.isnan(radar.values).mean(axis=(1, 2))
    assert set(missing) == {0, 1}
    assert missing.mean() == pytest.approx(0.005, abs=0.003)


def test_records_are_quantised(archive, radar):
    for values, resolution in ((radar.values[:200], 0.01), (archive.gauges.values, 0.1)):
        counts = values[values > 0] / resolution
        np.testing.assert_allclose(counts, np.rint(counts), rtol=1e-6)
        assert counts.min() == pytest.approx(1)


def test_gauges_record_the_truth_in_their_cell(archive, truth):
    gauges, cells = archive.gauges.values, at_gauges(truth, archive.gauges)
    present = ~np.isnan(gauges)
    np.testing.assert_allclose(gauges[present], cells[present], rtol=0.2, atol=0.051)
    assert gauges[present].sum() == pytest.approx(cells[present].sum(), rel=0.01)


def test_gauge_gaps_come_in_runs(archive):
    missing = np.isnan(archive.gauges.values)
    assert missing.mean() == pytest.approx(0.03, abs=0.01)
    assert missing[1:][missing[:-1]].mean() > 0.8


def test_gauges_and_radar_agree_only_in_part(archive, radar):
    gauges, cells = archive.gauges.values, at_gauges(radar, archive.gauges)
    wet = (gauges >= WET_MM) & (cells >= WET_MM)
    taus = [
        stats.kendalltau(g[w], c[w])[0] for g, c, w in zip(gauges.T, cells.T, wet.T, strict=True)
    ]
    assert 0.5 < np.mean(taus) < 0.65


def test_a_gauge_and_a_pixel_share_about_600_wet_hours(archive, radar):
    wet_gauges = (archive.gauges >= WET_MM).mean("station")
    wet_pixels = (radar >= WET_MM).mean(["y", "x"])
    assert 590 <= (wet_gauges * wet_pixels).sum() <= 650
