import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from radcop_dask.preprocess.splitting import split


def of_one_total(total, weights, *smoothing):
    return split(np.array([[total]]), np.array(weights, float)[:, None], *smoothing)[:, 0]


def test_a_total_is_split_in_proportion():
    np.testing.assert_allclose(of_one_total(6, [1, 0, 2, 0]), [2, 0, 4, 0])


def test_dry_stays_dry_and_missing_stays_missing():
    assert of_one_total(0, [1, np.nan]).tolist() == [0, 0]
    assert np.isnan(of_one_total(np.nan, [1, 0])).all()


def test_rain_beyond_ten_times_the_weights_is_spread_evenly():
    np.testing.assert_allclose(of_one_total(8, [0, 0, 0, 0]), [2, 2, 2, 2])
    np.testing.assert_allclose(of_one_total(8, [0.4, 0, 0, 0]), [5, 1, 1, 1], atol=1e-3)


def test_a_missing_weight_stands_for_an_even_share():
    np.testing.assert_allclose(of_one_total(4, [3, np.nan, 0, 0]), [3, 1, 0, 0])


def test_weights_are_smoothed_within_their_interval():
    taps = np.array([0.25, 0.5, 0.25])
    np.testing.assert_allclose(of_one_total(4, [0, 4, 0, 0, 0, 0], taps), [1, 2, 1, 0, 0, 0])
    two = split(np.array([[4.0], [4.0]]), np.array([[0, 0, 1, 9, 1, 1, 1, 1.0]]).T, taps)
    np.testing.assert_allclose(two[4:, 0], 1)


@given(st.integers(0, 1000), st.sampled_from([1, 3, 12, 288]))
def test_the_steps_add_up_to_the_total_whatever_the_rounding(seed, count):
    random = np.random.default_rng(seed)
    totals = random.gamma(0.3, 5, (4, 3)).round(3)
    weights = random.choice([0, 0.001, 0.3, 2, np.nan], (4 * count, 3))
    amounts = split(totals, weights, np.array([0.2, 0.6, 0.2]))
    assert (amounts >= 0).all()
    np.testing.assert_allclose(amounts.reshape(4, count, 3).sum(1, float), totals, atol=1e-5)
