import numpy as np
import pandas as pd
import pytest

import radcop_dask as rc
from radcop_dask.preprocess.collocation import open_collocated
from tests.cells import align

HOUR = pd.Timedelta("1h")


def test_only_common_steps_are_kept(archive):
    aligned = align(archive.radar[:100], archive.gauges[40:300])
    for data in aligned:
        np.testing.assert_array_equal(data["time"], archive.radar["time"][40:100])
    picked = archive.radar[40:100].sel(
        y=aligned.radar_at_gauges["y"], x=aligned.radar_at_gauges["x"]
    )
    np.testing.assert_array_equal(aligned.radar_at_gauges, picked)


def test_the_finer_input_follows_the_coarser_ones_clock(archive):
    # Days that end at 06:00, as many gauges are read.
    hours = archive.gauges[6:102]
    days = hours.resample(time="24h", offset="6h", closed="right", label="right").reduce(np.sum)
    aligned = align(archive.radar, days)
    assert aligned.radar.indexes["time"].hour.tolist() == [6] * 4
    np.testing.assert_allclose(aligned.radar[0], 24 * archive.radar[6:30].mean("time"), atol=1e-4)


def test_clocks_that_cannot_be_aligned_are_named(archive):
    late = archive.gauges.assign_coords(time=archive.gauges["time"] + HOUR / 6)
    with pytest.raises(rc.RadcopError, match="00:10:00"):
        align(archive.radar, late)


def test_no_overlap_in_time(archive):
    with pytest.raises(rc.RadcopError, match=r"2006-06-01T01:00.*do not overlap in time"):
        align(archive.radar[:100], archive.gauges[200:])


def test_swapped_lon_and_lat_do_not_overlap_in_space(archive):
    gauges = archive.gauges
    swapped = gauges.assign_coords(lon=gauges["lat"].variable, lat=gauges["lon"].variable)
    with pytest.raises(rc.RadcopError, match=r"do not overlap in space.*swapped"):
        align(archive.radar, swapped)


def test_gauges_without_any_value(archive):
    with pytest.raises(rc.RadcopError, match="every gauge value is missing"):
        align(archive.radar, archive.gauges.where(False))


def test_a_gauge_outside_the_grid_is_named_and_left_out(archive):
    lon = archive.gauges["lon"].values.copy()
    lon[2] += 5
    with pytest.warns(rc.RadcopWarning, match="outside the radar grid.*synthetic-003"):
        aligned = align(archive.radar, archive.gauges.assign_coords(lon=("station", lon)))
    assert aligned.gauges.sizes["station"] == 11


def test_selected_steps_keep_their_length_and_thinned_ones_are_refused(archive):
    chosen = archive.radar[[3, 6, 12, 24]]
    for radar in (chosen, chosen.astype(float)):
        aligned = align(radar, archive.gauges)
        np.testing.assert_array_equal(
            aligned.gauges.sel(time=chosen["time"]), archive.gauges[[3, 6, 12, 24]]
        )
    for radar, gauges in [
        (archive.radar[::3], archive.gauges),
        (archive.radar, archive.gauges[::3]),
    ]:
        with pytest.raises(rc.RadcopError, match="3h apart, but were read with steps of 1h"):
            align(radar, gauges)


def test_markers_put_into_opened_data_are_missing(archive):
    radar, gauges = rc.open_radar(archive.radar[:50]), archive.gauges[:50]
    with pytest.warns(rc.RadcopWarning, match="negative"):
        aligned = align(radar.where(radar > 0, -999), gauges.where(gauges > 0, -999))
    np.testing.assert_array_equal(
        aligned.radar.isnull(), ~(radar > 0).sel(time=aligned.radar["time"])
    )
    np.testing.assert_array_equal(
        aligned.gauges.isnull(), ~(gauges > 0).sel(time=aligned.radar["time"])
    )


def test_full_hours_match_minute_50_only_when_shifted(archive):
    radar = archive.radar.assign_coords(time=archive.radar["time"] - np.timedelta64(10, "m"))
    with pytest.raises(rc.RadcopError, match="--gauge-shift"):
        open_collocated(radar, archive.gauges)
    gauges = open_collocated(radar, rc.open_gauges(archive.gauges, gauge_shift="-10min")).gauges
    np.testing.assert_array_equal(gauges, archive.gauges)
    with pytest.raises(rc.RadcopError, match="like -10min"):
        rc.open_gauges(archive.gauges, gauge_shift="early")
