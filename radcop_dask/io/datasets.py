"""NetCDF files, Zarr stores and xarray objects as lazy datasets, and the rain in them."""

import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import is_url, unreadable
from radcop_dask.io.stores import attributes_of, check_store, is_claimed
from radcop_dask.io.units import find_units

_USUAL_NAMES = ("precipitation", "rainfall_amount")


def open_netcdf(path: str) -> xr.Dataset:
    """Open a NetCDF file without reading its values."""
    dataset = _open(path, engine="netcdf4")
    with Path(path).open("rb") as file:
        is_classic = file.read(3) == b"CDF"
    # The library reads the lost end of a classic file as zeros, which would pass for dry weather.
    if is_classic and Path(path).stat().st_size < _stored_bytes(dataset):
        dataset.close()
        raise RadcopError(f"{path} is cut short; copy or download it again")
    return dataset


def open_zarr(location: str) -> xr.Dataset:
    """Open a Zarr group without reading its values."""
    # Consolidated metadata can be stale, but some servers cannot list a store without it.
    check_store(attributes_of(location), location)
    dataset = _open(
        location,
        engine="zarr",
        consolidated=None if is_url(location) or is_claimed(location) else False,
    )
    check_store(dataset.attrs, location)
    return dataset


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
    # Metres are left out: they are far more often a height.
    units = {key: find_units(str(dataset[key].attrs.get("units"))) for key in candidates}
    in_rain_units = [key for key, found in units.items() if found and found != (1000, None)]
    return named or in_rain_units or candidates


def _open(location: str, **options: Any) -> xr.Dataset:
    try:
        with warnings.catch_warnings():
            # What matters of the decoder's remarks, such as an odd calendar, is refused later.
            warnings.simplefilter("ignore", RuntimeWarning)
            return xr.open_dataset(location, cache=False, decode_timedelta=False, **options)
    except Exception as error:  # every file system and codec has errors of its own
        raise unreadable(location, error) from error


def _stored_bytes(dataset: xr.Dataset) -> int:
    return sum(
        variable.size * np.dtype(variable.encoding.get("dtype", "i1")).itemsize
        for variable in dataset.variables.values()
    )
