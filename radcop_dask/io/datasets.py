"""NetCDF files, Zarr stores and xarray objects as lazy datasets, and the rain in them."""

import threading
import warnings
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import xarray as xr
import zarr
from xarray.backends import NetCDF4BackendEntrypoint, ZarrBackendEntrypoint

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import local_file, naming_faults, open_binary, storage_options
from radcop_dask.io.classic_netcdf import check_length
from radcop_dask.io.stores import check_store, is_claimed
from radcop_dask.io.units import is_of_rain

# The NetCDF and HDF5 libraries are not thread-safe, and xarray locks only its reads of values.
HDF5_LOCK = threading.RLock()
# Nor is `warnings.catch_warnings`.
FILTERS_LOCK = threading.RLock()

_USUAL_NAMES = ("precipitation", "rainfall_amount")


def open_netcdf(location: str) -> xr.Dataset:
    """Open a NetCDF file. A plain local one stays lazy, and any other is loaded."""
    with local_file(location) as path, HDF5_LOCK:
        with open_binary(path) as stream:
            check_length(stream, location)
        with naming_faults(location):
            dataset = open_dataset(path, engine=NetCDF4BackendEntrypoint)
            if path != location:
                with dataset:
                    dataset.load()
    return dataset


def open_zarr(location: str) -> xr.Dataset:
    """Open a Zarr group without reading its values."""
    options = storage_options(location) or None
    with naming_faults(location):
        root = zarr.open(location, mode="r", storage_options=options)
        if isinstance(root, zarr.Array):
            raise RadcopError(f"{location} is a bare Zarr array; name the group that holds it")
        check_store(root.attrs, location)

        def opened(consolidated: bool) -> xr.Dataset:
            return open_dataset(
                location,
                engine=ZarrBackendEntrypoint,
                consolidated=consolidated,
                storage_options=options,
            )

        if root.metadata.consolidated_metadata is None:
            return opened(consolidated=False)
        # Consolidated metadata can be stale, so the arrays' own comes first. But that is not whole
        # during an append, and a web server cannot list it.
        with suppress(OSError, ValueError):
            is_changing = "radcop_id" in root.attrs and is_claimed(location)
            if not is_changing and (dataset := opened(consolidated=False)).variables:
                return dataset
        return opened(consolidated=True)


def open_dataset(source: Any, **options: Any) -> xr.Dataset:
    """Open anything that xarray reads, lazily and without a cache.

    Give the engine as a class: to find one by name, xarray imports every plugin that is installed.
    """
    with FILTERS_LOCK, warnings.catch_warnings():
        # What matters of the decoder's remarks, such as an odd calendar, is refused later.
        warnings.simplefilter("ignore", RuntimeWarning)
        return xr.open_dataset(source, cache=False, decode_timedelta=False, **options)


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Treat a user's object like a file, also if it was opened without decoding."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "values")
    if "source" in data.encoding:
        check_store(data.attrs, data.encoding["source"])
    undecoded = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
    if any(undecoded & variable.attrs.keys() for variable in data.data_vars.values()):
        return xr.decode_cf(data, decode_timedelta=False)
    return data


def rain_variables(dataset: xr.Dataset, candidates: Sequence[Hashable]) -> Sequence[Hashable]:
    """Narrow variables down by their usual names, then by units of rain."""
    named = [key for key in candidates if key in _USUAL_NAMES]
    in_rain_units = [key for key in candidates if is_of_rain(dataset[key].attrs.get("units"))]
    return named or in_rain_units or candidates
