"""A part of the model's grid keeps the gauges around it."""

import numpy as np
import pytest
import xarray as xr

import radcop_dask as rc
from radcop_dask.preprocess.geometry import crs_of, to_lon_lat
from tests.cells import rmse, thirds


def box_around(radar, rows, columns):
    lon, lat = to_lon_lat(crs_of(radar), radar["x"].values[columns], radar["y"].values[rows])
    return min(lon) - 0.002, min(lat) - 0.002, max(lon) + 0.002, max(lat) + 0.002


@pytest.mark.parametrize(
    "options",
    [
        {"quantiles": [0.9]},
        {"method": "maximum-theta", "fill_gaps": True},
        {"estimator": "matched", "fill_gaps": True, "output_step": "2h"},
    ],
)
def test_a_box_equals_the_same_cells_of_the_whole(archive, model, options):
    radar = archive.radar[600:700].where(archive.radar["x"] != archive.radar["x"][6])
    # One gauge is new to the model.
    gauges = archive.gauges.assign_coords(station=["new", *archive.gauges["station"].values[1:]])
    options = {"gauges": thirds(gauges) if "output_step" in options else gauges, **options}
    part = rc.correct(radar.chunk(x=20), model, bbox=box_around(radar, [2, 5], [3, 7]), **options)
    assert 9 < part["precipitation"][0].size < 40
    whole = rc.correct(radar, model, **options).sel(y=part["y"], x=part["x"])
    xr.testing.assert_equal(part, whole)


def test_a_cropped_cube_still_uses_the_gauges_around_it_and_says_so(archive, model):
    whole = rc.correct(archive.radar, model, gauges=archive.gauges)["precipitation"][:, 12:15, 3:6]
    crop = archive.radar[:, 12:15, 3:6]
    with pytest.warns(rc.RadcopWarning, match="at 12 gauges around it is estimated.*bbox"):
        part = rc.correct(crop, model, gauges=archive.gauges)["precipitation"]
    alone = rc.correct(crop, model, method="conditional")["precipitation"]
    assert rmse(part, whole) < 0.8 * rmse(alone, whole)
    np.testing.assert_array_equal(part.isnull(), crop.isnull())
    with pytest.warns(rc.RadcopWarning, match="gauges around it"):
        members = rc.ensemble(crop[600:700], archive.gauges, model=model, members=2)
    assert float(members["precipitation"].max()) > 0


def test_a_box_on_a_model_of_that_box_reads_no_other_radar(archive):
    box = box_around(archive.radar, [0, 29], [0, 24])
    crop = rc.open_radar(archive.radar, bbox=box)
    with pytest.warns(rc.RadcopWarning, match="outside the radar grid"):
        model = rc.fit(crop, archive.gauges)
    with pytest.warns(rc.RadcopWarning, match="outside the radar grid"):
        results = [
            rc.correct(r, model, gauges=archive.gauges, bbox=b)
            for r, b in ((crop, None), (archive.radar, box))
        ]
    xr.testing.assert_equal(*results)
