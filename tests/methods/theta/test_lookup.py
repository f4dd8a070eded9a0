import numpy as np
import pytest

from radcop_dask.methods.theta.lookup import apply_curves, curve_nodes


@pytest.mark.parametrize("threshold", [0.001, 0.1, 1.0, 100])
def test_a_power_law_is_reproduced(threshold):
    radar = np.geomspace(threshold, 2000, 5000)[:, None]
    corrected = apply_curves(radar, 2 * curve_nodes(threshold)[:, None] ** 0.5, threshold)
    np.testing.assert_allclose(corrected, 2 * radar**0.5, rtol=2e-3, atol=5e-4)


def test_dry_missing_and_absurd_amounts():
    radar = np.array([[0, 0.09, 0.0999999, np.nan, 1.23456, 1e6]]).T
    corrected = apply_curves(radar, 2 * curve_nodes(0.1)[:, None], 0.1)
    np.testing.assert_equal(corrected.ravel(), np.float32([0, 0, 0.2, np.nan, 2.469, 2e6]))


def test_a_lone_wet_cell_takes_its_own_curve_wherever_it_lies():
    slopes = np.arange(1, 201)
    corrected = apply_curves(2 * np.eye(200), curve_nodes(0.1)[:, None] * slopes, 0.1)
    np.testing.assert_array_equal(corrected, np.diag(2 * slopes))
