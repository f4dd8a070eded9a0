"""Records and positions from datasets: the OpenSense layout, and CF's four for time series."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.datasets import rain_variables
from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.elevations import elevations_among
from radcop_dask.io.gauges.headings import rank_of, role_of
from radcop_dask.io.gauges.options import GaugeOptions, columns_hint
from radcop_dask.io.gauges.positions import Positions, Rank
from radcop_dask.io.gauges.records import Readings, Record, arrange
from radcop_dask.io.gauges.tables import clean, rows_per_block
from radcop_dask.io.radar.grid_mappings import mapped_crs, stated_metres
from radcop_dask.io.steps import STEP_ATTRIBUTE
from radcop_dask.io.times import find_time, read_intervals
from radcop_dask.io.units import parse_units
from radcop_dask.io.validity import Validity, masked

_CF_NAMES = {
    "lon": {"longitude", "longitudes", "lons", "degrees_east", "degree_east", "degrees_e"},
    "lat": {"latitude", "latitudes", "lats", "degrees_north", "degree_north", "degrees_n"},
    "x": {"projection_x_coordinate"},
    "y": {"projection_y_coordinate"},
}

_RAGGED = {"sample_dimension", "instance_dimension"}


def read_dataset(
    dataset: xr.Dataset, name: str, options: GaugeOptions
) -> Iterator[Record | Positions]:
    """Read the rain and the positions that a dataset holds."""
    data = dataset[_find_rain(dataset, name, options)]
    time = dataset[_find_time(dataset, data, name, options)]
    if data.ndim > 2 or (data.ndim == 2 and not time.ndim):
        raise RadcopError(f"{data.name!r} in {name} is a grid; give gauges on (time, station)")
    tables.check_shape(data.size, 1, name)

    dims, stations = _find_stations(dataset, data, time, name, options)
    ids = _ids_as_text(_find_ids(dataset, dims, name, options))
    # CF leaves the ids of unused stations empty.
    index = pd.Index(ids)
    if time.dims != dims and len(twice := index[index.duplicated() & (index != "")]):
        raise RadcopError(f"{name} holds station {twice[0]!r} twice; rename or remove one")
    if "" in ids:
        is_named = index != ""
        renumbered = np.append(np.where(is_named, np.cumsum(is_named) - 1, -1), -1)
        stations = stations.copy(data=renumbered[stations.values])
    is_shared = time.ndim <= 1 and not set(stations.dims) & set(time.dims)
    if is_shared:
        stamps, step, label = read_intervals(dataset, time, options.label, name)
        codes = xr.Variable(time.dims, np.arange(time.size).reshape(time.shape))
    else:
        distinct, codes = _distinct_times(dataset, time)
        stamps, step, label = read_intervals(distinct, distinct[time.name], options.label, name)
    is_own_output = STEP_ATTRIBUTE in time.attrs
    if getattr(time.dtype, "tz", None) is not None:
        options = replace(options, zone=None)
    # OpenSense defines rainfall_amount as mm per interval.
    stated = data.attrs.get("units", "mm" if data.name == "rainfall_amount" else None)
    units = parse_units(options.units or stated, name, "gauge")

    values = arrange(
        name, stamps, list(filter(None, ids)), _blocks(data.variable, codes, stations), options
    )
    yield Record(name, values, units, label, step, is_own_output=is_own_output, attrs=data.attrs)
    per_station = [
        dataset[key]
        for key, variable in dataset.variables.items()
        if variable.dims == tuple(dims) or variable.size == len(ids) == 1
    ]
    positions = _find_positions(dataset, data, per_station, ids, name, options)
    others = [masked(variable) for variable in per_station if variable.name != data.name]
    yield positions.with_elevations(elevations_among(others, ids, options))


def _find_rain(dataset: xr.Dataset, name: str, options: GaugeOptions) -> Hashable:
    numeric = {
        key: variable.ndim
        for key, variable in dataset.data_vars.items()
        if variable.dtype.kind in "iuf" and variable.size and not _RAGGED & variable.attrs.keys()
    }
    series = [key for key, ndim in numeric.items() if ndim == max(1, *numeric.values())]
    found = _named(dataset, "rain", options) or rain_variables(dataset, series)
    if len(found) != 1 or dataset[found[0]].dtype.kind not in "iuf":
        raise RadcopError(
            f"{name} has no single rain variable among {list(dataset.data_vars)}; name it in ",
            *columns_hint("rain=NAME"),
        )
    return found[0]


def _find_time(
    dataset: xr.Dataset, data: xr.DataArray, name: str, options: GaugeOptions
) -> Hashable:
    """Name the stamps, which in the incomplete layout have the shape of the data."""
    per_sample = [
        key
        for key, variable in dataset.variables.items()
        if variable.dtype.kind == "M"
        and variable.ndim == 2
        and set(variable.dims) == set(data.dims)
    ]
    mapped = [k for k in _named(dataset, "time", options) if set(dataset[k].dims) <= set(data.dims)]
    if mapped or (per_sample and not any(dataset[dim].dtype.kind == "M" for dim in data.dims)):
        return (mapped or per_sample)[0]
    return find_time(dataset, data, name)


def _find_stations(
    dataset: xr.Dataset, data: xr.DataArray, time: xr.DataArray, name: str, options: GaugeOptions
) -> tuple[tuple[Hashable, ...], xr.Variable]:
    """Return the dimension of the stations, if any, and where along it each value belongs."""
    for variable in dataset.variables.values():
        if data.dims == (variable.attrs.get("sample_dimension"),):
            counts = np.nan_to_num(variable.values).astype(np.int64)
            if counts.min(initial=0) < 0 or counts.sum() > data.size:
                raise RadcopError(f"the row sizes of {name} do not fit its samples; write it again")
            # Samples beyond the last station's are room for later ones.
            codes = np.repeat([*range(len(counts)), -1], [*counts, data.size - counts.sum()])
            return variable.dims, xr.Variable(data.dims, codes)
        if variable.dims == data.dims and (dim := variable.attrs.get("instance_dimension")):
            codes = np.nan_to_num(variable.values, nan=-1).astype(np.int64)
            if codes.max() >= dataset.sizes.get(dim, 0):
                raise RadcopError(
                    f"the station index of {name} points beyond its stations; count from 0"
                )
            return (dim,), xr.Variable(data.dims, codes)
    dims = tuple(dim for dim in data.dims if dim not in time.dims)
    if time.ndim == 2:
        dims = _find_ids(dataset, data.dims, name, options, any_of=True).dims
    elif not dims:
        # One station, or a table that names the station of each sample.
        singletons = [dim for dim, size in dataset.sizes.items() if size == 1]
        dims = _find_ids(dataset, (*singletons, *data.dims), name, options, any_of=True).dims
    if dims and dims[0] in data.dims:
        return dims, xr.Variable(dims, np.arange(data.sizes[dims[0]]))
    return dims, xr.Variable((), 0)


def _distinct_times(dataset: xr.Dataset, time: xr.DataArray) -> tuple[xr.Dataset, xr.Variable]:
    """Return each stamp once with its bounds, and each sample's code; -1 where there is none."""
    codes, stamps = pd.factorize(time.values.ravel())
    distinct = xr.Dataset({time.name: ("distinct", stamps, time.attrs)})
    if (key := time.attrs.get("bounds", time.encoding.get("bounds"))) in dataset.variables:
        bounds = dataset[key].transpose(*time.dims, ...).values.reshape(time.size, -1)
        firsts = np.searchsorted(np.maximum.accumulate(codes), np.arange(len(stamps)))
        distinct[key] = (("distinct", "side"), bounds[firsts])
        distinct[time.name].attrs["bounds"] = key
    distinct["distinct"] = np.arange(len(stamps))
    return distinct, xr.Variable(time.dims, codes.reshape(time.shape))


def _blocks(data: xr.Variable, stamps: xr.Variable, stations: xr.Variable) -> Iterator[Readings]:
    """Read the values in the order they are stored, without CF's unused samples."""
    validity = Validity.of(data)
    data = data if data.ndim else data.set_dims("sample")
    first_dim, length = data.dims[0], rows_per_block(data.size // max(len(data), 1))
    # Reading part of a compressed chunk costs as much as reading all of it.
    chunk = (data.encoding.get("chunksizes") or data.encoding.get("chunks") or (1,))[0]
    data = data.compute() if data.chunks or chunk > 4 * length else data
    for first in range(0, len(data), length):
        region = {first_dim: slice(first, first + length)}
        values = data.isel(region)
        codes: list[NDArray[Any]] = [
            axis.isel(region, missing_dims="ignore").set_dims(values.sizes).values
            for axis in (stamps, stations)
        ]
        used = (codes[0] >= 0) & (codes[1] >= 0)
        yield codes[0][used], codes[1][used], validity.mask(values.values[used])


def _find_ids(
    dataset: xr.Dataset,
    dims: Sequence[Hashable],
    name: str,
    options: GaugeOptions,
    *,
    any_of: bool = False,
) -> xr.DataArray:
    """Return the ids on the dimensions `dims`, or on `any_of` them or none."""
    shapes = [*((dim,) for dim in dims), ()] if any_of else [tuple(dims)]
    variables = [_join_characters(dataset[key], dims) for key in dataset.variables]
    variables = [v for v in variables if v.dims in shapes and v.dtype.kind != "M"]
    usual = [v for v in variables if role_of(str(v.name)) == "station"]
    found = [v for v in variables if v.name in _named(dataset, "station", options)]
    found += [v for v in variables if v.attrs.get("cf_role") == "timeseries_id"]
    guesses = [v for v in (usual if any_of else variables) if v.dims == (v.name,)]
    guesses += sorted(usual, key=lambda variable: rank_of(str(variable.name)))
    found += sorted(guesses, key=_is_plain_index)
    if not found:
        raise RadcopError(
            f"{name} has no station ids; add a coordinate named station, "
            "or name their variable in ",
            *columns_hint("station=NAME"),
        )
    return found[0]


def _is_plain_index(variable: xr.DataArray) -> bool:
    """Tell a plain index from 0, which serves as ids only if there are no others."""
    return variable.dtype.kind in "iu" and np.array_equal(variable.values, range(variable.size))


def _join_characters(variable: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """Join an array of single characters, which xarray leaves if its last dimension is shared."""
    letters = [dim for dim in variable.dims if dim not in dims]
    if variable.dtype != "S1" or len(letters) != 1 or variable.ndim > 2:
        return variable
    rows = variable.transpose(..., *letters)
    words = np.ascontiguousarray(rows.values).view(f"S{rows.shape[-1]}")[..., 0]
    return xr.DataArray(words, dims=rows.dims[:-1], name=variable.name, attrs=variable.attrs)


def _ids_as_text(variable: xr.DataArray) -> list[str]:
    """Read ids that are text, bytes or numbers."""
    return [clean(_id_as_text(value)) for value in np.atleast_1d(variable.values).tolist()]


def _id_as_text(value: object) -> str:
    if isinstance(value, bytes):
        try:
            return value.partition(b"\0")[0].decode()
        except UnicodeDecodeError:
            return value.partition(b"\0")[0].decode("cp1252", "replace")
    if isinstance(value, float):
        # Integers with a fill value are decoded as floats.
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    return str(value)


def _find_positions(
    dataset: xr.Dataset,
    data: xr.DataArray,
    per_station: Sequence[xr.DataArray],
    ids: Sequence[str],
    name: str,
    options: GaugeOptions,
) -> Positions:
    """Read longitudes and latitudes, or else projected positions with their grid mapping."""
    variables = [variable for variable in per_station if variable.dtype.kind in "iuf"]
    mapped = {role: _named(dataset, role, options) for role in _CF_NAMES}
    axes = {
        role: [v for v in variables if v.name in mapped[role]]
        or [v for v in variables if _has_role(v, role) and not options.columns.role(v.name)]
        for role in _CF_NAMES
    }
    for east, north in [("lon", "lat"), ("x", "y")][:: -1 if mapped["x"] else 1]:
        if axes[east] and axes[north]:
            x, y = axes[east][0], axes[north][0]
            frame = pd.DataFrame(
                {"x": x.values.ravel(), "y": y.values.ravel()}, list(ids), dtype=float
            )
            if east == "lon":
                return Positions(name, frame, Rank.OWN)
            crs = mapped_crs(dataset, data, x)
            return Positions(name, frame, Rank.OWN, True, stated_metres(x), crs)
    return Positions.none(name)


def _has_role(variable: xr.DataArray, role: str) -> bool:
    labels = (variable.name, variable.attrs.get("standard_name"), variable.attrs.get("units"))
    is_cf = any(str(label).lower() in _CF_NAMES[role] for label in labels)
    return is_cf or role_of(str(variable.name)) == role


def _named(dataset: xr.Dataset, role: str, options: GaugeOptions) -> list[Hashable]:
    """Return the variables to which the user gave a role."""
    return [key for key in dataset.variables if options.columns.role(key) == role]
