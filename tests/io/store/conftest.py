import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import radcop_dask as rc


class Crash(BaseException):
    """Ends a job as a kill would, but for the lease that it gives back."""


class Tap:
    """Passes a cube's blocks through, records their first steps, and fails from a step on."""

    def __init__(self):
        self.seen, self.fails_from, self.error = [], None, Crash

    def __call__(self, cube):
        def through(block, block_info=None):
            first = block_info[0]["array-location"][0][0]
            if self.fails_from is not None and first >= self.fails_from:
                raise self.error
            self.seen.append(first)
            return block

        return cube.copy(data=cube.data.map_blocks(through, meta=cube.data._meta))


@pytest.fixture(autouse=True)
def one_thread():
    """Makes batches of four blocks, on any machine."""
    with dask.config.set(scheduler="synchronous", num_workers=1):
        yield


@pytest.fixture
def tap():
    return Tap()


@pytest.fixture
def cube():
    random = np.random.default_rng(0)
    values = np.maximum(random.normal(size=(40, 4, 6)), 0).round(2)
    coords = {
        "time": pd.date_range("2020-01-01 00:50", periods=40, freq="h"),
        "lat": np.arange(4.0),
        "lon": np.arange(6.0),
    }
    return rc.open_radar(xr.DataArray(values, coords), radar_units="mm").chunk(time=3)


@pytest.fixture(params=["folder", "url"])
def store(request, tmp_path):
    if request.param == "folder":
        return str(tmp_path / "cube.zarr")
    return f"memory://{tmp_path.name}/cube.zarr"


@pytest.fixture
def crashed(cube, store, tap):
    """The store of a job that ended at step 24."""
    tap.fails_from = 24
    with pytest.raises(Crash):
        rc.write(tap(cube), store)
    tap.fails_from, tap.seen = None, []
    return store
