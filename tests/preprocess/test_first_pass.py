import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import generic_filter

import radcop_dask as rc
from radcop_dask.preprocess.first_pass import run_first_pass
from radcop_dask.preprocess.spikes import Limits, despiked_block, find_spikes, without_spikes
from radcop_dask.preprocess.sums import SQRT_UNIT, box_mean

CHUNKS = [(-1, -1, -1), (2, 4, 5), (-1, 1, -1), (3, -1, 2)]


@pytest.fixture(scope="module")
def radar(archive):
    random = np.random.default_rng(0)
    amounts = [0, 0.05, 2, 12, 30, 45, 200, 900, np.nan]
    values = random.choice(amounts, (5, 9, 11), p=[0.4, 0.1, 0.2, 0.1, *[0.04] * 5])
    return archive.radar[:5, :9, :11].copy(data=values.astype(np.float32))


@pytest.fixture(scope="module")
def expected(radar):
    """The despiked radar, cell by cell."""

    def despike(window):
        value, around = window[4], np.delete(window, 4)
        around = around[around <= 425]
        largest = around.max(initial=0)
        is_spike = len(around) >= 3 and value > (3 * largest if largest > 25 else largest + 25)
        return np.median(around) if is_spike or value > 425 else value

    return generic_filter(radar.values, despike, (1, 3, 3), mode="constant", cval=np.nan)


def chunked(radar, chunks):
    return rc.open_radar(radar).chunk(dict(zip(radar.dims, chunks, strict=True)))


@pytest.mark.parametrize("chunks", CHUNKS)
def test_spikes_are_found_across_any_blocks(radar, expected, chunks):
    is_spike = expected < radar.values
    assert 15 < is_spike.sum() < (radar > 25).sum()
    np.testing.assert_array_equal(without_spikes(chunked(radar, chunks)), radar.where(~is_spike))


@pytest.mark.parametrize("chunks", CHUNKS)
def test_the_first_pass_is_exact_in_any_blocks(radar, expected, chunks):
    rows, columns = np.divmod(np.random.default_rng(1).permutation(99)[:60], 11)
    first_pass = run_first_pass(chunked(radar, chunks), rows, columns, 0.1, qc=True)
    is_spike = expected < radar.values
    kept = radar.where(~is_spike).values
    sqrt_sum = np.nansum(np.rint(np.sqrt(kept) * SQRT_UNIT), axis=0, dtype=float)
    np.testing.assert_array_equal(
        first_pass.sums, [sqrt_sum, (kept >= 0).sum(0), (kept >= 0.1).sum(0)]
    )
    counted = (kept > 0) & (kept < 0.1), is_spike & (radar < 425), radar > 425
    np.testing.assert_array_equal(first_pass.counts.T, np.sum(counted, axis=(2, 3)))
    np.testing.assert_array_equal(first_pass.measured, radar.values[:, rows, columns])
    np.testing.assert_allclose(first_pass.despiked, expected[:, rows, columns], rtol=1e-6)
    np.testing.assert_allclose(first_pass.boxes, box_mean(expected)[:, rows, columns], rtol=1e-6)


@pytest.mark.parametrize("steps_a_block", [1, 20, 40])
def test_sums_beyond_32_bits_are_exact(archive, steps_a_block):
    radar = archive.radar[:40, :2, :2].copy(data=np.full((40, 2, 2), 1e6, np.float32))
    corner = np.array([0])
    first_pass = run_first_pass(
        chunked(radar, (steps_a_block, 2, 2)), corner, corner, 0.1, qc=False
    )
    assert (first_pass.sums[0] == 40 * 1000 * SQRT_UNIT).all()
    assert first_pass.sums.max() > 2**31


@pytest.mark.parametrize(
    ("hours", "around", "core", "spike"),
    [(1, 5, 30, 30.1), (1, 40, 100, 130), (1 / 12, 3, 9, 12), (24, 60, 170, 200)],
)
def test_storm_cores_survive_at_any_step_and_their_block_is_not_copied(hours, around, core, spike):
    block = np.full((1, 3, 3), around, np.float32)
    block[0, 1, 1] = core
    assert despiked_block(block, find_spikes(block, None, Limits(hours))) is block
    block[0, 1, 1] = spike
    assert (despiked_block(block, find_spikes(block, None, Limits(hours))) == around).all()


def test_world_records_are_possible():
    for step, record in {"1min": 38, "24h": 1825, "72h": 3929, "96h": 4936}.items():
        assert record < Limits(pd.Timedelta(step) / pd.Timedelta("1h")).impossible < 1.5 * record
