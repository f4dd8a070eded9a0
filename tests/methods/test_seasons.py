import numpy as np
import pytest
import xarray as xr

import radcop_dask as rc
from radcop_dask.methods.settings import season_names

ALL_SEASONS = 16


@pytest.mark.parametrize(
    ("given", "names"),
    [
        (None, ()),
        (True, ("DJF", "MAM", "JJA", "SON")),
        ("mjjas, 10-4", ("MJJAS", "ONDJFMA")),
        ([[12, 1], "06", range(7, 10)], ("DJ", "6", "JAS")),
    ],
)
def test_seasons_are_named_by_their_months(given, names):
    assert season_names(given) == names
    assert season_names(names) == names


@pytest.mark.parametrize("given", ["summer", "J", "5-13", [[6, 8]], [6, 7], 4, "JJA,8-10"])
def test_what_is_no_set_of_seasons_is_refused(given):
    with pytest.raises(rc.RadcopError, match="--seasons"):
        season_names(given)


@pytest.mark.parametrize("options", [{"quantiles": [0.9]}, {"draws": 10}])
def test_each_step_is_corrected_by_a_fit_of_its_season_alone(archive, tmp_path, options):
    radar = archive.radar.chunk(time=400)
    model = rc.fit(radar, archive.gauges, seasons="6,7-8", store=tmp_path / "model.zarr")
    xr.testing.assert_identical(
        model.dataset, rc.fit(radar, archive.gauges, seasons="6,JA").dataset
    )
    corrected = rc.correct(radar, model, **options)
    assert corrected["precipitation"].chunks == radar.chunks
    for name, months in [("6", [6]), ("JA", [7, 8])]:
        season_radar = rc.open_radar(radar, months=months)
        alone = rc.fit(season_radar, archive.gauges)
        xr.testing.assert_equal(model.max_theta.sel(season=name, drop=True), alone.max_theta)
        xr.testing.assert_equal(
            corrected.sel(time=season_radar["time"]), rc.correct(season_radar, alone, **options)
        )


def test_a_season_without_enough_rain_is_fitted_on_the_whole_record_and_flagged(archive, model):
    with pytest.warns(rc.RadcopWarning, match="whole record: DJF, MAM, SON"):
        seasonal = rc.fit(archive.radar, archive.gauges, seasons=True)
    summer = archive.radar[:100]
    winter = summer.assign_coords(time=summer["time"] + np.timedelta64(200, "D"))
    corrected = rc.correct(winter, seasonal).compute()
    xr.testing.assert_equal(corrected["precipitation"], rc.correct(winter, model)["precipitation"])
    np.testing.assert_array_equal(corrected["quality_flag"] == ALL_SEASONS, winter.notnull())
    assert not rc.correct(summer, seasonal)["quality_flag"].any()


def test_months_outside_all_seasons_are_named(archive):
    june = rc.fit(rc.open_radar(archive.radar, months=[6]), archive.gauges, seasons="6")
    with pytest.raises(rc.RadcopError, match=r"months \[7, 8\] are in none of the seasons 6"):
        rc.correct(archive.radar, june)
