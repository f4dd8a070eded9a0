import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from radcop_dask.numerics.random import generator, noise_key, smooth_noise, uniform_noise

KEY = noise_key(0, "test")


def sample(times, rows, columns, key=KEY):
    lines = (np.tile(axis, (len(times), 1)) for axis in (rows, columns))
    return smooth_noise(key, times, *lines)


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def test_each_key_has_numbers_of_its_own():
    keys = [(0, "a", 1, 2), (0, "a", 2, 1), (1, "a", 1, 2), (0, "b", 1, 2), (0, "a", 1, -2)]
    first = [generator(*key).random() for key in keys]
    assert len(set(first)) == len(keys)
    assert generator(*keys[0]).random() == first[0]


def test_uniform_noise_is_uniform_and_independent():
    index = np.arange(-25, 25)
    noise = uniform_noise(KEY, index, index, index)
    assert 0 <= noise.min() < noise.max() < 1
    assert stats.kstest(noise.ravel(), "uniform").statistic < 0.01
    for axis in range(3):
        assert abs(correlation(noise, np.roll(noise, 1, axis))) < 0.01


@pytest.mark.parametrize("other", [noise_key(1, "test"), noise_key(0, "other")])
def test_seed_and_name_give_independent_fields(other):
    axis = 4.0 * np.arange(40)
    assert abs(correlation(sample(axis, axis, axis), sample(axis, axis, axis, other))) < 0.02


@pytest.mark.parametrize("offset", [0.0, 0.25, 0.5])
def test_smooth_noise_is_standard_normal_on_and_between_nodes(offset):
    axis = 4.0 * np.arange(-20, 20) + offset
    noise = sample(axis, axis, axis).ravel()
    assert noise.std() == pytest.approx(1, abs=0.01)
    assert stats.kstest(noise, "norm").statistic < 0.01


@pytest.mark.parametrize("lag", [(1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0.6, 0.8)])
def test_correlation_halves_at_distance_one_in_any_direction(lag):
    axis = 2.37 * np.arange(40)
    shifted = sample(*(axis + step for step in lag))
    assert correlation(sample(axis, axis, axis), shifted) == pytest.approx(0.49, abs=0.03)


slices = st.builds(lambda a, n: slice(a, a + n), st.integers(0, 39), st.integers(1, 40))


@settings(deadline=None, max_examples=50)
@given(slices, slices, slices)
def test_a_part_equals_the_whole_bit_for_bit(times, rows, columns):
    axis = 0.3 * np.arange(-20, 20)
    part = sample(axis[times], axis[rows], axis[columns])
    np.testing.assert_array_equal(part, sample(axis, axis, axis)[times, rows, columns])
