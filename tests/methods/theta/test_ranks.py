import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from radcop_dask.methods.theta.ranks import rank_pairs
from radcop_dask.numerics.wet import wet_series
from tests.pairs import pseudo_observations, ranked


@given(st.integers(0, 2**32), st.sampled_from([20, 65, 130, 3000]), st.integers(0, 3))
def test_ranks_and_tau_match_scipy_at_common_wet_steps(seed, size, decimals):
    rng = np.random.default_rng(seed)
    x, y = np.exp(rng.normal(size=size) + rng.normal(size=(2, size))).round(decimals)
    x[rng.random(size) < 0.1], y[rng.random(size) < 0.1] = np.nan, np.nan
    wet = (x >= 0.1) & (y >= 0.1)
    pairs = ranked(x, y)
    assert pairs.counts[0] == wet.sum()
    np.testing.assert_allclose(
        np.c_[pairs.u, pairs.v][np.lexsort((pairs.v, pairs.u))],
        sorted(pseudo_observations(x[wet], y[wet]).tolist()),
    )
    assert pairs.tau[0] == pytest.approx(stats.kendalltau(x[wet], y[wet]).statistic, abs=1e-12)


@pytest.mark.parametrize("size", [63, 64, 1024, 1025, 16384, 16385])
def test_tau_is_exact_where_the_counting_tree_grows(size):
    rng = np.random.default_rng(size)
    x, y = (9 + rng.normal(size=size) + rng.normal(size=(2, size))).round(2)
    assert ranked(x, y).tau[0] == pytest.approx(stats.kendalltau(x, y).statistic, abs=1e-12)


def test_batches_keep_every_pair_in_its_place():
    rng = np.random.default_rng(0)
    cells, gauges = (rng.gamma(0.6, size=(n, 4000)).astype(np.float32).round(2) for n in (40, 5))
    cells[7] = 0
    neighbours = rng.integers(0, 5, (40, 3))
    batches = list(rank_pairs(wet_series(cells, 0.1), wet_series(gauges, 0.1), neighbours, 15))
    tau = np.concatenate([batch.tau for batch in batches]).reshape(40, 3)
    assert len(batches) > 1
    for (cell, column), gauge in np.ndenumerate(neighbours):
        np.testing.assert_equal(tau[cell, column], ranked(cells[cell], gauges[gauge]).tau[0])


def test_a_summed_tenth_is_wet_and_ties_with_a_plain_one():
    summed = np.float32(0.0999999)
    pairs = ranked([1, 2, 3, 4, 5], [summed, 0.3, np.nextafter(np.float32(0.3), 1), 0.5, 0.09])
    np.testing.assert_allclose(pairs.v * 5, [1, 2.5, 2.5, 4])


@pytest.mark.parametrize(("y", "count"), [([2, 2, 2, 2], 4), ([1, 2, 0, 0], 2), ([0, 0, 0, 0], 0)])
def test_a_constant_or_short_pair_has_a_count_but_no_sample(y, count):
    pairs = ranked([1, 2, 3, 4], y, min_pairs=3)
    assert (pairs.counts[0], len(pairs.u)) == (count, 0)
    assert np.isnan(pairs.tau[0])
