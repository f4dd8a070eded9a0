import numpy as np
import pytest
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.fields import open_field


@pytest.fixture
def height():
    coords = {"y": [5500e3, 5499e3], "x": [500e3, 501e3, 502e3]}
    return xr.DataArray(np.ones((2, 3)), coords, name="height")


def test_a_field_without_a_crs_is_not_sent_to_the_grids_option(height):
    message = "^the DataArray states no usable CRS; give the covariate its CRS, as [^;]*$"
    with pytest.raises(RadcopError, match=message) as refusal:
        open_field(height, None, None)
    assert refusal.value.options == ()


def test_several_grids_ask_for_the_variable(height):
    with pytest.raises(RadcopError, match="several grids") as refusal:
        open_field(height.to_dataset().assign(slope=height), None, None)
    assert refusal.value.options == ("covariate_variable",)
