import dask
import numpy as np
import pandas as pd
import pytest

import radcop_dask as rc
from radcop_dask.methods.downscaling import validation
from radcop_dask.methods.downscaling.scales import coarsen
from radcop_dask.methods.downscaling.validation import between_samples, sorted_values


@pytest.fixture(scope="module")
def model(archive):
    return rc.fit_downscaling(archive.truth[:300], factor=3)


@pytest.fixture(scope="module")
def fine(archive):
    return archive.truth[300:420]


@pytest.fixture(scope="module")
def table(fine, model):
    return rc.validate_downscaling(fine, model, lags=[0, 3]).set_index(["lag", "decile"])


def test_rows_count_the_wet_cells_of_their_lag(fine, table):
    wet = (fine.coarsen(y=3, x=3).max() >= 0.0005).sum(["y", "x"]).values
    assert table.loc[("all", "all"), "n"] == wet.sum()
    assert table.loc[("0", "all"), "n"] == wet[wet >= 30].sum()
    assert table.loc[("3", "all"), "n"] == wet[3:][wet[:-3] >= 30].sum()


def test_deciles_make_up_the_whole(table):
    whole, deciles = table.loc["3"].loc["all"], table.loc["3"].drop("all")
    assert len(deciles) == 10
    means = np.average(deciles.drop(columns="n"), axis=0, weights=deciles["n"])
    np.testing.assert_allclose(means, whole.drop("n"))
    assert deciles.loc["10", "pooled"] > deciles.loc["1", "pooled"]


def test_a_maps_own_copula_is_best_and_the_field_wide_distribution_worst(table):
    own = table.loc[("0", "all")]
    assert own["lagged"] < own["pooled"] < 0.6 * own["field_wide"]
    assert table.loc["all", "lagged"].isna().all()


def test_blocks_and_batches_change_nothing(fine, model, table, monkeypatch):
    monkeypatch.setattr(validation, "_MOST_STEPS_PER_BLOCK", 7)
    with dask.config.set(scheduler="synchronous", num_workers=1):
        found = rc.validate_downscaling(fine.chunk(time=50), model, lags=[3, 0])
    pd.testing.assert_frame_equal(found.set_index(["lag", "decile"]), table)


def test_the_member_is_the_field_that_downscale_makes(fine, model, table):
    made = rc.downscale(fine.coarsen(y=3, x=3).reduce(np.mean), model)["precipitation"].values
    is_wet = coarsen(fine.values, 3) > 0
    distances = between_samples(*(sorted_values(m, 3, is_wet) for m in (fine.values, made)))
    scores = table.loc[("all", "all")]
    assert scores["member"] * scores["n"] == pytest.approx(distances.sum(), rel=1e-3)


def test_a_lag_counts_time_across_a_gap(fine, model):
    wet = (fine.coarsen(y=3, x=3).max() >= 0.0005).sum(["y", "x"]).values
    first = np.flatnonzero(np.convolve(wet >= 30, np.ones(4), "valid") == 4)[0]
    scores = rc.validate_downscaling(fine[first + np.array([0, 1, 3])], model, lags=[1, 2])
    counts = scores.query("decile == 'all'").set_index("lag")["n"]
    assert counts[["1", "2"]].tolist() == [wet[first + 1], wet[first + 3]]


def test_unusable_input_is_refused(fine, model):
    with pytest.raises(rc.RadcopError, match="--lags"):
        rc.validate_downscaling(fine, model, lags=[-1])
    with pytest.raises(rc.RadcopError, match="fine cube has cells of 2 km"):
        rc.validate_downscaling(fine[:, ::2, ::2], model)
    with pytest.raises(rc.RadcopError, match="no complete coarse cell is wet"):
        rc.validate_downscaling(fine.copy(data=0 * fine.values), model)


def test_real_rain_of_other_steps_is_restored(shared_data):
    radar = rc.open_radar(shared_data / "berlin" / "radolan_ry_berlin.nc")
    model = rc.fit_downscaling(radar[280:340], factor=8)
    scores = rc.validate_downscaling(radar[380:420], model, lags=[]).iloc[0]
    assert max(scores["pooled"], scores["member"]) < 0.6 * scores["field_wide"]
