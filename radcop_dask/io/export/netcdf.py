"""CF NetCDF-4 with time bounds, written batch by batch."""

from collections.abc import Hashable
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from radcop_dask.io.datasets import HDF5_LOCK
from radcop_dask.io.export.fields import Fields
from radcop_dask.io.stores import APPENDS, FINGERPRINT, RENEWALS

_TIME = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "standard", "dtype": "float64"}
# These would claim that the file is a store.
_STORE_ATTRIBUTES = (
    "radcop_complete",
    "radcop_id",
    "radcop_format_version",
    FINGERPRINT,
    APPENDS,
    RENEWALS,
)


def write_cf_netcdf(fields: Fields, path: str) -> None:
    """Write all variables."""
    dataset = fields.dataset
    with HDF5_LOCK:
        _frame(fields).to_netcdf(path, engine="netcdf4")
        file = netCDF4.Dataset(path, "a")
    try:
        with HDF5_LOCK:
            for variable in dataset.data_vars.values():
                _define(file, variable, list(dataset))
        # The lock is free while a batch is computed, which may read NetCDF itself.
        for steps, batch in fields.in_batches():
            with HDF5_LOCK:
                for name, variable in batch.data_vars.items():
                    region = tuple(steps if dim == "time" else slice(None) for dim in variable.dims)
                    file[str(name)][region] = variable.values
    finally:
        with HDF5_LOCK:
            file.close()


def _frame(fields: Fields) -> xr.Dataset:
    """Return the coordinates, with all that CF and GDAL need to know of them."""
    dataset = fields.dataset
    axes = {axis["axis"].lower(): axis for axis in fields.crs.cs_to_cf()}
    if not fields.crs.is_geographic:
        # PROJ calls both axes of a polar projection by one direction.
        axes = {
            a: {"axis": a.upper(), "standard_name": f"projection_{a}_coordinate", "units": "m"}
            for a in "xy"
        }
    attrs = {key: value for key, value in dataset.attrs.items() if key not in _STORE_ATTRIBUTES}
    frame = xr.Dataset(attrs=attrs | {"Conventions": "CF-1.11"})
    for dim in dataset.indexes:
        labels = axes.get(str(dim), dataset[dim].attrs)
        frame.coords[dim] = xr.Variable(dim, dataset[dim].values, labels, {"_FillValue": None})
    frame["spatial_ref"] = xr.Variable((), np.int32(0), fields.crs.to_cf())
    if fields.step is not None:
        ends, encoding = dataset["time"].values, _TIME | {"_FillValue": None}
        labels = {"standard_name": "time", "axis": "T", "bounds": "time_bounds"}
        frame.coords["time"] = xr.Variable("time", ends, labels, encoding)
        bounds = np.column_stack([ends - fields.step.to_timedelta64(), ends])
        frame["time_bounds"] = xr.Variable(("time", "bounds"), bounds, encoding=encoding)
    return frame


def _define(file: Any, data: xr.DataArray, names: list[Hashable]) -> None:
    for dim, size in data.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    variable = file.createVariable(
        data.name,
        np.uint8 if data.dtype == bool else data.dtype,
        data.dims,
        compression="zlib",
        complevel=1,
        chunksizes=(*[1] * (data.ndim - 2), *data.shape[-2:]),
        fill_value=np.nan if data.dtype.kind == "f" else False,
    )
    attrs = {key: value for key, value in data.attrs.items() if not key.startswith("_")}
    if attrs.get("ancillary_variables") not in names:
        attrs.pop("ancillary_variables", None)
    variable.setncatts(attrs | {"grid_mapping": "spatial_ref"})
