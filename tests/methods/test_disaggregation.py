"""Results at an output step, from gauges that are read less often than the radar."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import radcop_dask as rc
from radcop_dask.methods.disaggregation import delayed
from tests.cells import rmse, summed, thirds

NOT_SEEN, RADAR_MISSING, INCOMPLETE = 1024, 2048, 4096
pytestmark = pytest.mark.filterwarnings("ignore::radcop_dask.errors.SmallSampleWarning")


def every_five_minutes(data, later=0):
    first = pd.Timestamp("2006-06-01T00:05") + later * pd.Timedelta("5min")
    return data.assign_coords(time=pd.date_range(first, periods=len(data), freq="5min"))


@pytest.fixture(scope="module")
def radar(archive):
    return every_five_minutes(archive.radar.fillna(0) / 4)


@pytest.fixture(scope="module")
def hourly(archive):
    """Gauges that get the radar's rain ten minutes later."""
    return summed(every_five_minutes(archive.gauges.fillna(0) / 4, later=2), "1h")


@pytest.fixture(scope="module")
def by_hour(radar, hourly):
    return rc.fit(radar, hourly)


@pytest.fixture(scope="module")
def mixed(archive):
    return rc.fit(archive.radar, thirds(archive.gauges), output_step="1h")


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "matched"}, {"method": "maximum-theta"}, {"fill_gaps": True}]
)
def test_fine_steps_add_up_to_the_corrected_step(radar, hourly, by_hour, options):
    coarse = rc.correct(radar, by_hour, gauges=hourly, output_step="1h", **options)["precipitation"]
    fine = rc.correct(radar, by_hour, gauges=hourly, output_step="5min", **options)
    assert fine.indexes["time"].equals(radar.indexes["time"])
    assert float(coarse.max()) > 5
    np.testing.assert_allclose(summed(fine["precipitation"].compute(), "1h"), coarse, atol=1e-4)


@pytest.mark.parametrize("step", ["15min", "40min", "3h"])
def test_any_multiple_of_the_radars_step_is_a_sum_of_those(radar, hourly, by_hour, step):
    fine, other = (
        rc.correct(radar[:1440], by_hour, gauges=hourly, output_step=each).compute()
        for each in ("5min", step)
    )
    expected = summed(fine["precipitation"], step)
    assert other.indexes["time"].equals(expected.indexes["time"])
    np.testing.assert_allclose(other["precipitation"], expected, atol=1e-4)


def test_the_lead_is_found_stored_and_used(archive, radar, hourly, by_hour, model, tmp_path):
    by_hour.save(tmp_path / "model.zarr")
    assert rc.Model.open(tmp_path / "model.zarr").lead == pd.Timedelta("10min")
    assert "10min" in repr(by_hour)
    on_time = summed(every_five_minutes(archive.gauges.fillna(0) / 4), "1h")
    assert rc.fit(radar, on_time).lead == pd.Timedelta(0)
    assert model.lead is None
    truth = every_five_minutes(archive.truth / 4, later=2)
    without = rc.Model(by_hour.dataset.assign_attrs(radcop_lead_seconds=0))
    delayed, undelayed = (
        rmse(rc.correct(radar, each, gauges=hourly, output_step="5min")["precipitation"], truth)
        for each in (by_hour, without)
    )
    assert delayed < 0.85 * undelayed < 0.85 * rmse(radar, truth)


@pytest.mark.parametrize("position", [0, 9, 10, 11])
def test_a_short_shower_lands_after_the_lead_anywhere_in_the_hour(radar, by_hour, position):
    shower = radar[:36] * 0
    shower[12 + position] = 3
    options = {"method": "conditional", "estimator": "matched", "output_step": "5min"}
    series = rc.correct(shower, by_hour, **options)["precipitation"].values[:, 10, 10]
    assert np.flatnonzero(series).tolist() == [12 + position + 2]


def test_hours_before_the_daily_reading_are_provisional(archive, mixed):
    hourly, daily, _ = thirds(archive.gauges)
    radar, daily = archive.radar[606:620], daily.sel(time=slice(None, archive.radar["time"][605]))
    assert (rc.correct(radar, mixed, gauges=[hourly, daily])["provisional"] == 1).all()
    with pytest.raises(rc.RadcopError, match="not yet been read"):
        rc.correct(radar, mixed, gauges=daily)
    with pytest.raises(rc.RadcopError, match="ensemble cannot split"):
        rc.ensemble(radar, [hourly, daily], model=mixed, members=2)


def test_rain_that_only_the_gauges_saw_is_spread_evenly_and_flagged(radar, hourly, by_hour):
    hour = hourly["time"].values[hourly.sum("station").values.argmax()]
    steps = radar.sel(time=slice(hour - np.timedelta64(55, "m"), hour))
    fine = rc.correct(steps * 0, by_hour, gauges=hourly, output_step="5min").compute()
    rain = fine["precipitation"]
    assert float(rain.min()) > 0
    assert float((rain.max("time") - rain.min("time")).max()) < 0.0011
    assert (fine["quality_flag"] & NOT_SEEN).all()
    seen = rc.correct(steps, by_hour, gauges=hourly, output_step="5min")["quality_flag"]
    assert float((seen & NOT_SEEN > 0).mean()) < 0.2


def test_missing_radar_steps_are_flagged_and_never_read_as_dry(radar, hourly, by_hour):
    first = 12 * int(hourly.sum("station").values.argmax())
    steps = radar[first : first + 24].copy()
    steps[[3, 14, 15, 16, 17]] = np.nan
    fine = rc.correct(steps, by_hour, gauges=hourly, output_step="5min").compute()
    rain, flags = fine["precipitation"].values, fine["quality_flag"].values
    assert rain[3].min() > 0
    assert np.flatnonzero((flags & RADAR_MISSING).all(axis=(1, 2))).tolist() == [3]
    # The second hour has too little radar for a total, but what it has is not thrown away.
    assert np.flatnonzero(np.isnan(rain).any(axis=(1, 2))).tolist() == [14, 15, 16, 17]
    assert (flags[[12, 13, 18]] & INCOMPLETE).all()
    assert np.corrcoef(rain[12].ravel(), steps[10].values.ravel())[0, 1] > 0.999
    filled = rc.correct(steps, by_hour, gauges=hourly, output_step="5min", fill_gaps=True)
    assert filled["precipitation"].notnull().all()


@pytest.mark.parametrize("option", [{"quantiles": [0.9]}, {"thresholds": [1]}])
def test_distributions_are_true_or_refused_by_name(archive, radar, hourly, by_hour, mixed, option):
    for step in ("5min", "2h"):
        with pytest.raises(rc.RadcopError, match=f"{next(iter(option))}.*step of 1h"):
            rc.correct(radar, by_hour, gauges=hourly, output_step=step, **option)
    true = rc.correct(radar[:120], by_hour, gauges=hourly, output_step="1h", **option)
    late = delayed(rc.open_radar(radar[:120]), by_hour.lead)
    plain = rc.correct(late, by_hour, gauges=hourly, **option)
    xr.testing.assert_equal(true.drop_vars("provisional"), plain)
    with pytest.raises(rc.RadcopError, match="split into steps of 1h"):
        rc.correct(archive.radar, mixed, method="multiple-theta", quantiles=[0.9])
    with pytest.raises(rc.RadcopError, match="split into steps of 1h"):
        rc.correct(archive.radar, mixed, gauges=thirds(archive.gauges)[1:], **option)


@pytest.mark.parametrize("chunks", [(7, 30, 36), (100, 11, 20)])
def test_chunks_change_nothing_and_nothing_is_computed_early(
    archive, radar, hourly, by_hour, mixed, chunks
):
    holed = radar[:200].where(radar["x"] > radar["x"][8])
    for cube, model, gauges, step in (
        (holed, by_hour, hourly, "10min"),
        (archive.radar[600:700], mixed, thirds(archive.gauges), None),
    ):
        options = {"gauges": gauges, "output_step": step, "fill_gaps": True, "estimator": "matched"}
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
            lazy = rc.correct(
                cube.chunk(dict(zip(cube.dims, chunks, strict=True))), model, **options
            )
        xr.testing.assert_equal(lazy.compute(), rc.correct(cube, model, **options).compute())


@pytest.mark.parametrize("kind", ["daily", "mixed"])
def test_a_day_that_spans_two_appends_has_the_values_of_one_run(archive, mixed, kind, tmp_path):
    networks = thirds(archive.gauges) if kind == "mixed" else [summed(archive.gauges, "24h", 6)]
    model = (
        mixed if kind == "mixed" else rc.fit(archive.radar, networks, output_step="1h", min_pairs=5)
    )
    radar, store = archive.radar[600:760], tmp_path / "corrected.zarr"
    so_far = [each.sel(time=slice(None, radar["time"][89])) for each in networks]
    rc.write(rc.correct(radar[:90].chunk(time=25), model, gauges=so_far), store)
    whole, early = rc.correct(radar, model, gauges=networks).compute(), xr.open_zarr(store).load()
    is_changed = (early["precipitation"] != whole["precipitation"]).any(["y", "x"])
    assert is_changed.any()
    assert early["provisional"][is_changed].all()
    rc.write(rc.correct(radar[40:], model, gauges=networks), store, append=True)
    for name in whole.data_vars:
        np.testing.assert_array_equal(xr.open_zarr(store)[name], whole[name])


def test_an_append_that_begins_within_a_day_says_so(archive, mixed, tmp_path):
    gauges, store = thirds(archive.gauges), tmp_path / "corrected.zarr"
    rc.write(rc.correct(archive.radar[600:690], mixed, gauges=gauges), store)
    with pytest.warns(rc.RadcopWarning, match="radar that begins 1D earlier"):
        rc.write(rc.correct(archive.radar[690:760], mixed, gauges=gauges), store, append=True)
    assert rc.open_radar(store).sizes["time"] == 160
    with pytest.warns(rc.RadcopWarning, match="radar that begins 1D earlier"):
        rc.write(rc.correct(archive.radar[755:760], mixed, gauges=gauges), store, append=True)


def test_an_update_keeps_the_steps_that_its_radar_is_too_short_for(archive, mixed, tmp_path):
    gauges, store = thirds(archive.gauges), tmp_path / "corrected.zarr"
    whole = rc.correct(archive.radar[600:760], mixed, gauges=gauges).compute()
    rc.write(whole, store)
    with pytest.warns(rc.RadcopWarning, match="ends within a gauge's interval"):
        rc.write(rc.correct(archive.radar[600:690], mixed, gauges=gauges), store, update=True)
    np.testing.assert_array_equal(xr.open_zarr(store)["precipitation"], whole["precipitation"])
