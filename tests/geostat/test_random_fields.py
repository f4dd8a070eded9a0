import numpy as np
import pytest

from radcop_dask.geostat.random_fields import GaussianFields


@pytest.mark.parametrize("shape", [(6, 9), (7, 3), (1, 8)])
def test_the_covariance_is_the_one_asked_for(shape):
    fields = GaussianFields.of(lambda km: np.exp(-km / 1.5), shape, (2.0, 1.0), reach=12)
    # The field is linear in its noise, so unit impulses give its covariance without sampling.
    impulses = np.eye(fields.amplitude.size * 2, dtype=np.float32)
    responses = np.stack(
        [fields.colour(one.reshape(*fields.amplitude.shape, 2)).ravel() for one in impulses]
    )
    y, x = (axis.ravel() for axis in np.indices(shape))
    distance = np.hypot(2 * (y[:, None] - y), x[:, None] - x)
    np.testing.assert_allclose(responses.T @ responses, np.exp(-distance / 1.5), atol=2e-3)
