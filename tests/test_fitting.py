import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from scipy import stats

import radcop_dask as rc
from radcop_dask.engine.budget import Workers
from radcop_dask.methods.theta import maps
from radcop_dask.preprocess import rechunking
from tests.pairs import reference_theta


@pytest.mark.parametrize("copula", ["gumbel", "frank"])
def test_maps_hold_what_scipy_and_pyvinecopulib_find(archive, copula):
    model = rc.fit(archive.radar, archive.gauges, copula=copula)
    for row, column, station in [(0, 0, 0), (29, 3, 5), (11, 35, 11), (17, 20, 7)]:
        cell, gauge = archive.radar.values[:, row, column], archive.gauges.values[:, station]
        wet = (cell > 0.099) & (gauge > 0.099)
        theta = model.theta_map(archive.gauges["station"].values[station])[row, column]
        assert float(theta) == pytest.approx(
            reference_theta(copula, cell[wet], gauge[wet]), rel=1e-3
        )

        found = model.dataset.isel(y=row, x=column, station=station)
        regression = found.isel(neighbour=(found["station_index"] == station).values).squeeze()
        assert int(regression["pair_count"]) == wet.sum()
        assert float(regression["tau"]) == pytest.approx(stats.kendalltau(cell[wet], gauge[wet])[0])
        for side, series in (("radar", cell), ("gauge", gauge)):
            shape, _, scale = stats.weibull_min.fit(series[series > 0.099].astype(float), floc=0)
            assert float(found[f"{side}_shape"]) == pytest.approx(shape, rel=1e-3)
            assert float(found[f"{side}_scale"]) == pytest.approx(scale, rel=1e-3)


@pytest.mark.parametrize("chunks", [(25, -1, -1), (-1, 7, 11), (400, 16, 36)])
def test_any_chunking_tiling_and_store_give_the_same_model(
    archive, model, chunks, monkeypatch, tmp_path
):
    monkeypatch.setattr(maps, "_MOST_SUBTILE_CELLS", 200 + chunks[0])
    monkeypatch.setattr(rechunking, "_MOST_TILE_CELLS", 600)
    monkeypatch.setattr(Workers, "task_bytes", 2**23)
    radar = archive.radar.chunk(dict(zip(archive.radar.dims, chunks, strict=True)))
    store = tmp_path / "model.zarr" if chunks[0] > 0 else None
    xr.testing.assert_identical(rc.fit(radar, archive.gauges, store=store).dataset, model.dataset)


def test_any_scheduler_gives_the_same_model(archive, model, scheduler):
    radar = archive.radar.chunk(time=400)
    for context in (lambda: dask.config.set(scheduler="synchronous"), lambda: Client(scheduler)):
        with context():
            xr.testing.assert_identical(rc.fit(radar, archive.gauges).dataset, model.dataset)


def test_each_cell_takes_its_nearest_gauges(archive, model):
    few = rc.fit(archive.radar, archive.gauges, neighbours=3).dataset
    assert (model.dataset["distance"].diff("neighbour") >= 0).all()
    for name in ("station_index", "theta", "volume_scale"):
        xr.testing.assert_identical(few[name], model.dataset[name][:3])


def test_dead_and_stuck_gauges_are_no_ones_neighbours(archive):
    gauges = archive.gauges.copy()
    gauges[:, 0], gauges[:, 1], gauges[:, 2] = np.nan, 0, 0.5
    with pytest.warns(
        rc.RadcopWarning, match="left out: synthetic-001, synthetic-002, synthetic-003"
    ):
        model = rc.fit(archive.radar, gauges, qc=False)
    assert np.unique(model.dataset["station_index"]).tolist() == list(range(3, 12))
    assert model.theta_map("synthetic-002").isnull().all()


def test_a_short_record_warns_and_a_shorter_one_has_no_theta_maps(archive):
    with pytest.warns(rc.RadcopWarning, match="theta is noisy"):
        rc.fit(archive.radar[:250], archive.gauges)
    with pytest.warns(rc.RadcopWarning, match=r"too few wet pairs.* is 15; only the conditional"):
        model = rc.fit(archive.radar[:12], archive.gauges)
    assert "Theta maps: none" in repr(model)
    for use in (lambda: model.max_theta, lambda: rc.correct(archive.radar, model)):
        with pytest.raises(rc.RadcopError, match="no theta maps, since its record had too few wet"):
            use()


def test_a_radar_that_only_says_wet_or_dry_is_refused(archive):
    with pytest.raises(rc.RadcopError, match="all the same"):
        rc.fit(archive.radar.where(archive.radar < 0.1, 1), archive.gauges)


@pytest.mark.parametrize(
    "option",
    [
        {"copula": "joe"},
        {"marginal": None},
        {"wet_threshold": 0},
        {"neighbours": 2.5},
        {"min_pairs": 1},
    ],
)
def test_a_bad_option_is_named(archive, option):
    with pytest.raises(rc.RadcopError, match=next(iter(option))):
        rc.fit(archive.radar, archive.gauges, **option)


def test_numpy_numbers_are_good_options(archive):
    model = rc.fit(
        archive.radar, archive.gauges, neighbours=np.int64(2), wet_threshold=np.float32(0.25)
    )
    assert '"wet_threshold": 0.25, "neighbours": 2' in model.dataset.attrs["radcop_settings"]
