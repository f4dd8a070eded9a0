"""Opening NetCDF files as lazy datasets."""

import pickle
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import xarray as xr

from radcop_dask.io.datasets import HDF5_LOCK, open_netcdf


def test_a_lazy_file_is_not_read_while_another_thread_uses_the_library(tmp_path):
    path, values = str(tmp_path / "members.nc"), np.arange(6.0)
    xr.Dataset({"precipitation": ("member", values)}).to_netcdf(path)
    with open_netcdf(path) as dataset, ThreadPoolExecutor(1) as pool:
        as_on_a_worker = pickle.loads(pickle.dumps(dataset["precipitation"]))
        with HDF5_LOCK:
            read = pool.submit(as_on_a_worker.to_numpy)
            assert not wait([read], timeout=0.2).done
        np.testing.assert_array_equal(read.result(), values)
