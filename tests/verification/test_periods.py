import numpy as np
import pytest
import xarray as xr

import radcop_dask as rc
from tests.cells import align

pytestmark = pytest.mark.filterwarnings("ignore:a typical gauge")


def validate(archive, gauges=None, **steps):
    limits = {name: archive.radar["time"].values[step] for name, step in steps.items()}
    gauges = archive.gauges if gauges is None else gauges
    return rc.validate(archive.radar, gauges, folds=3, bootstrap=0, **limits).predictions


@pytest.fixture(scope="module")
def split(archive):
    return validate(archive, calibration_end=999)


def test_one_period_leaves_the_rest_to_the_other(archive, split):
    np.testing.assert_array_equal(split["time"], archive.radar["time"][1000:])
    xr.testing.assert_identical(validate(archive, validation_start=1000), split)
    assert validate(archive, calibration_start=200, calibration_end=1199).sizes["time"] == 500


def test_theta_is_fitted_on_one_period_and_applied_to_the_other(archive, split):
    cells = align(archive.radar, archive.gauges).radar_at_gauges[:, ::3]
    model = rc.fit(archive.radar[:1000], archive.gauges.drop_sel(station=cells["station"].values))
    rain = rc.correct(archive.radar[1000:], model)["precipitation"]
    np.testing.assert_array_equal(
        split["maximum-theta"][:, ::3], rain.sel(y=cells["y"], x=cells["x"])
    )


@pytest.mark.filterwarnings("ignore:quality control found")
def test_nothing_is_fitted_on_the_validation_period(archive, split):
    gauges = archive.gauges.copy()
    gauges[1200:, ::2] *= 10
    before = {"time": slice(200)}
    changed = validate(archive, gauges, calibration_end=999)
    xr.testing.assert_identical(changed.isel(before), split.isel(before))


def test_overlapping_periods_warn(archive):
    with pytest.warns(rc.RadcopWarning, match="100 of the 600 validation steps"):
        validate(archive, calibration_end=999, validation_start=900)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"calibration_end": "1900"}, "--calibration-end.*select no step"),
        ({"validation_start": "soon"}, "--validation-start.*soon"),
        ({"calibration_start": "1900"}, "takes the whole record"),
    ],
)
def test_a_useless_period_is_refused(archive, limit, message):
    with pytest.raises(rc.RadcopError, match=message) as refusal:
        rc.validate(archive.radar, archive.gauges, **limit)
    assert set(limit) < set(refusal.value.options)
