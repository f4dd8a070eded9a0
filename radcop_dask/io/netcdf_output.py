"""Writing NetCDF files that follow the CF conventions.

`netcdf_file` writes a header with all coordinates and the time bounds. Variables then follow part
by part, so they need not fit in memory.
"""

import errno
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.io.datasets import HDF5_LOCK
from radcop_dask.io.labels import with_long_names
from radcop_dask.io.outputs import atomic_file
from radcop_dask.io.sources import Location

TIME_BOUNDS = "time_bounds"

_TIME_ENCODING = {
    "units": "seconds since 1970-01-01 00:00:00",
    "calendar": "standard",
    "dtype": "float64",
}
# CF wants these in the type of their variable.
_TYPED_ATTRIBUTES = ("flag_masks", "flag_values")
_PROBE_BYTES = 2**20


def with_time_bounds(dataset: xr.Dataset, step: pd.Timedelta) -> xr.Dataset:
    """Add the bounds of intervals that end at the stamps. The time may be a scalar."""
    time = dataset["time"].variable
    labels = {"standard_name": "time", "axis": "T", "units_metadata": "leap_seconds: none"}
    bounds = np.stack([time.values - step.to_timedelta64(), time.values], axis=-1)
    ends = xr.Variable(time.dims, time.values, labels | {"bounds": TIME_BOUNDS}, _TIME_ENCODING)
    return dataset.assign_coords(time=ends).assign(
        {TIME_BOUNDS: xr.Variable((*time.dims, "bounds"), bounds, encoding=_TIME_ENCODING)}
    )


def auxiliary_coordinates(data: xr.DataArray) -> str:
    """Return a variable's `coordinates`: all but the numbers and times along its dimensions."""
    return " ".join(
        str(name)
        for name, c in data.coords.items()
        if name not in data.dims or _is_text(c.variable)
    )


def write_netcdf(dataset: xr.Dataset, target: Location) -> None:
    """Write a dataset that fits in memory, compressed."""
    dataset = _as_cf(dataset)
    for name, data in dataset.data_vars.items():
        named = None if name == TIME_BOUNDS else auxiliary_coordinates(data) or None
        dataset.variables[name].encoding |= {"zlib": True, "complevel": 1, "coordinates": named}
    with atomic_file(os.fspath(target)) as path, _writing(path):
        dataset.to_netcdf(path, engine="netcdf4")


class NetCDFFile:
    """A file that is being written. Between calls, other threads are free to read NetCDF."""

    def __init__(self, file: netCDF4.Dataset, path: str) -> None:
        self._file, self._path = file, path

    def create(self, data: xr.DataArray, chunks: tuple[int, ...], attrs: Mapping[str, Any]) -> None:
        """Add a compressed variable of this name, type and dimensions, without its values."""
        dtype = np.dtype(np.uint8) if data.dtype == bool else data.dtype
        with _writing(self._path):
            for dim, size in data.sizes.items():
                if dim not in self._file.dimensions:
                    self._file.createDimension(str(dim), size)
            variable = self._file.createVariable(
                str(data.name),
                dtype,
                tuple(map(str, data.dims)),
                compression="zlib",
                complevel=1,
                chunksizes=chunks,
                fill_value=np.nan if dtype.kind == "f" else False,
            )
            variable.setncatts(_typed(attrs, dtype))

    def write(self, part: xr.Dataset, steps: slice) -> None:
        """Store the variables of a part at these steps."""
        for name, data in part.data_vars.items():
            region = tuple(steps if dim == "time" else slice(None) for dim in data.dims)
            values = data.values
            with _writing(self._path):
                self._file[str(name)][region] = values


@contextmanager
def netcdf_file(header: xr.Dataset, path: str) -> Iterator[NetCDFFile]:
    """Write a header to a local path, and keep the file open for its variables."""
    with _writing(path):
        # Coordinates that no variable names yet would be listed in an attribute of the file.
        _as_cf(header).reset_coords().to_netcdf(path, engine="netcdf4")
        file = netCDF4.Dataset(path, "a")
    try:
        yield NetCDFFile(file, path)
    finally:
        with _writing(path):
            file.close()


def _as_cf(dataset: xr.Dataset) -> xr.Dataset:
    """Add the attributes that CF asks of any file, and store its labels as CF allows."""
    dataset = with_long_names(dataset)
    made = f"written by radcop_dask {version('radcop_dask')}"
    history = "\n".join(filter(None, [str(dataset.attrs.get("history", "")), made]))
    title = dataset.attrs.get("title", f"radcop_dask: {dataset.attrs.get('radcop_kind', 'maps')}")
    dataset.attrs |= {"Conventions": "CF-1.11", "title": title, "history": history}
    for name, variable in dataset.variables.items():
        variable.attrs = _typed(variable.attrs, variable.dtype)
        if name in (*dataset.dims, "time", TIME_BOUNDS):
            variable.encoding = variable.encoding | {"_FillValue": None}
        if name in dataset.dims and _is_text(variable):
            # A coordinate variable must be numeric. Characters are a label, and xarray's index too.
            variable.encoding = {"dtype": "S1", "char_dim_name": f"{name}_characters"}
    return dataset


def _is_text(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "OUT"


def _typed(attrs: Mapping[Any, Any], dtype: np.dtype[Any]) -> dict[Any, Any]:
    return {
        k: np.asarray(v).astype(dtype) if k in _TYPED_ATTRIBUTES else v for k, v in attrs.items()
    }


@contextmanager
def _writing(path: str) -> Iterator[None]:
    """Hold the library's lock, and raise a failure as the system's error, which HDF5 hides."""
    with HDF5_LOCK:
        try:
            yield
        except (RuntimeError, PermissionError) as error:
            # A full disk shows as "HDF error" or "Permission denied". Writing on tells the cause.
            with Path(path).open("ab") as file:
                file.write(bytes(_PROBE_BYTES))
                file.flush()
                os.fsync(file.fileno())
            raise OSError(errno.EIO, str(error)) from error
