import numpy as np
import pytest

import radcop_dask as rc
from radcop_dask.methods.conditional.distribution import SquaredLogistic
from radcop_dask.methods.conditional.matching import Influence, QuantileMap
from radcop_dask.preprocess.geometry import cells_of
from tests.cells import at_gauges, summed


def drawn(seed, count=40_000):
    """Distributions, and the square root of one value from each."""
    random = np.random.default_rng(seed)
    location = random.gamma(1, 0.7, count) - 0.5
    spread = (0.15 + 0.1 * location) * random.uniform(0.6, 1.4, count)
    observed = np.maximum(location + spread * random.logistic(size=count), 0)
    return SquaredLogistic(location, spread), observed


@pytest.fixture(scope="module")
def quantile_map():
    return QuantileMap.fit(*drawn(0), lowest=0.1)


@pytest.fixture(scope="module")
def matched(archive, model):
    result = rc.correct(archive.radar, model, gauges=archive.gauges, estimator="matched")
    return result["precipitation"].compute()


def test_a_new_sample_gets_its_own_distribution(quantile_map):
    predicted, observed = drawn(1)
    rain, observed = quantile_map.apply(predicted) ** 2, observed**2
    for amount in (0, 0.1, 1, 5, 12):
        assert (rain > amount).mean() == pytest.approx((observed > amount).mean(), rel=0.08)
    assert rain.sum() == pytest.approx(observed.sum(), rel=0.03)
    assert (predicted.mean() > 0.1).mean() > 1.05 * (observed > 0.1).mean()


def test_a_cell_moves_with_its_spread_and_beyond_the_calibration(quantile_map):
    location = np.array([3.0, 3.0, 30.0])
    predicted = SquaredLogistic(location, np.array([0.25, 0.6, 4.0]))
    sure, unsure, _ = quantile_map.apply(predicted) - np.sqrt(predicted.mean())
    assert 0 < sure < 0.6 * unsure
    assert quantile_map.apply(predicted)[2] > 30 > drawn(0)[1].max()


def test_too_few_values_leave_the_mean_as_it_is():
    predicted, observed = drawn(0, count=12)
    unchanged = QuantileMap.fit(predicted, observed, lowest=0.1)
    np.testing.assert_allclose(unchanged.apply(predicted) ** 2, predicted.mean())


def test_the_field_gives_way_to_a_trusted_gauge_smoothly():
    cells = np.arange(30.0)[:, None] * [1, 0, 0]
    influence = Influence.of(cells, cells[[8, 25]], np.array([0.3, 5.0]), reach=8.0)
    field, anchors = np.ones((1, 30), np.float32), np.array([[[3.0, 1.0], [3.0, 1.0]]])
    expected = (1 + 2 * np.maximum(1 - abs(np.arange(30) - 8) / 8, 0) ** 2) ** 2
    np.testing.assert_allclose(influence.meeting_gauges(field, anchors)[0], expected, rtol=1e-3)


def test_the_field_has_the_true_frequencies_and_volume(archive, matched):
    truth = archive.truth.where(matched.notnull())
    heavy = float(truth.where(truth >= 0.1).quantile(0.95))
    assert float((matched >= 0.1).sum() / (truth >= 0.1).sum()) == pytest.approx(1, abs=0.1)
    assert float((matched > heavy).sum() / (truth > heavy).sum()) == pytest.approx(1, abs=0.15)
    assert float(matched.sum() / truth.sum()) == pytest.approx(1, abs=0.07)
    np.testing.assert_array_equal(matched.isnull(), archive.radar.isnull())


def test_it_meets_the_gauges_and_stays_continuous(archive, matched):
    misses = abs(at_gauges(matched, archive.gauges) - archive.gauges)
    assert float(misses.where(archive.gauges > 0).quantile(0.99)) < 0.005
    jumps, true_jumps = (float((cube.diff("x") ** 2).mean()) for cube in (matched, archive.truth))
    assert jumps < 1.3 * true_jumps


def test_it_meets_a_gauge_in_a_small_hole(archive, model):
    gauge = archive.gauges[:600, 4:5]
    [row], [column] = cells_of(archive.radar, gauge["lon"].values, gauge["lat"].values)
    radar = archive.radar[:600].copy()
    radar[:, row, column] = np.nan
    rain = rc.correct(radar, model, gauges=archive.gauges, estimator="matched", fill_gaps=True)
    assert float(gauge.max()) > 3
    assert float(abs(rain["precipitation"][:, row, column] - gauge).max()) < 0.01


@pytest.mark.filterwarnings("ignore::radcop_dask.errors.SmallSampleWarning")
def test_short_peaks_are_kept(archive):
    gauges = summed(archive.gauges, "6h")
    model = rc.fit(archive.radar, gauges, output_step="1h", min_pairs=5)
    peaks = {
        name: float(
            rc.correct(archive.radar, model, gauges=gauges, estimator=name)[
                "precipitation"
            ].quantile(0.999)
        )
        for name in ("mean", "matched")
    }
    true = float(archive.truth.quantile(0.999))
    assert peaks["mean"] < peaks["matched"] == pytest.approx(true, rel=0.15)
