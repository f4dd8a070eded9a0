"""Gauges in the OpenSense layout and in CF's orthogonal station layouts."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.datasets import rain_variables
from radcop_dask.io.gauges.records import GaugeOptions, Record, without_repeats
from radcop_dask.io.gauges.zones import to_utc
from radcop_dask.io.radar.grid import LATITUDE, LONGITUDE, is_known_as
from radcop_dask.io.times import find_time, read_intervals
from radcop_dask.io.units import parse_units

_ID_NAMES = ("station", "station_id", "id", "station_name", "name")


def record_from_dataset(dataset: xr.Dataset, name: str, options: GaugeOptions) -> Record:
    """Read a variable on (time, station) in either order, or one station's series."""
    data = dataset[_find_rain(dataset, name)]
    time = dataset[find_time(dataset, data, name)]
    station_dims = [dim for dim in data.dims if dim not in time.dims]
    is_ragged = any(
        {"sample_dimension", "instance_dimension"} & v.attrs.keys()
        for v in dataset.variables.values()
    )
    if len(station_dims) > 1 or is_ragged:
        raise RadcopError(
            f"{data.name!r} in {name} is a grid or a ragged array; give gauges on (time, station)"
        )
    stamps, step, label = read_intervals(dataset, time, options.label, name)
    if getattr(time.dtype, "tz", None) is None:
        stamps = to_utc(stamps, options.timezone, name)
    # OpenSense defines rainfall_amount as mm per interval.
    stated = data.attrs.get("units", "mm" if data.name == "rainfall_amount" else None)
    units = parse_units(options.units or stated, name, "gauge")

    per_station = [
        dataset[key] for key, v in dataset.variables.items() if list(v.dims) == station_dims
    ]
    ids = _read_ids(per_station, name)
    cells = data.transpose(*time.dims, ...).values.reshape(len(stamps), len(ids))
    values = without_repeats(pd.DataFrame(cells, stamps, ids), name)
    degrees = {
        axis: np.atleast_1d(variable.values).astype(float)
        for axis, names in (("lon", LONGITUDE), ("lat", LATITUDE))
        for variable in per_station
        if is_known_as(variable, names)
    }
    positions = pd.DataFrame(degrees, ids) if len(degrees) == 2 else None
    return Record(name, values, positions, units, label, step)


def _find_rain(dataset: xr.Dataset, name: str) -> Hashable:
    numeric = {k: v.ndim for k, v in dataset.data_vars.items() if v.dtype.kind in "iuf" and v.size}
    series = [key for key, ndim in numeric.items() if ndim == max(1, *numeric.values())]
    found = rain_variables(dataset, series)
    if len(found) != 1:
        raise RadcopError(
            f"{name} has no single rain variable among {list(dataset.data_vars)}; "
            "name it rainfall_amount, or pass it to open_gauges as a DataArray"
        )
    return found[0]


def _read_ids(per_station: list[xr.DataArray], name: str) -> list[str]:
    found = [v for v in per_station if v.attrs.get("cf_role") == "timeseries_id"]
    found += [v for v in per_station if v.dims == (v.name,)]
    found += [v for key in _ID_NAMES for v in per_station if str(v.name).lower() == key]
    if not found:
        raise RadcopError(f"{name} has no station ids; add a coordinate named station")
    return [
        (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
        for value in np.atleast_1d(found[0].values).tolist()
    ]
