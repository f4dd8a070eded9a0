"""Ids and positions in datasets."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.headings import rank_of, role_of
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.positions import Positions, Rank
from radcop_dask.io.gauges.tables import clean

_CF_NAMES = {
    "lon": {"longitude", "longitudes", "lons", "degrees_east", "degree_east", "degrees_e"},
    "lat": {"latitude", "latitudes", "lats", "degrees_north", "degree_north", "degrees_n"},
    "x": {"projection_x_coordinate"},
    "y": {"projection_y_coordinate"},
}
_METRES = {"m": 1.0, "meters": 1.0, "metres": 1.0, "km": 1000.0}
_CRS_ATTRIBUTES = {"crs_wkt", "spatial_ref", "grid_mapping_name"}


def named(dataset: xr.Dataset, role: str, options: GaugeOptions) -> list[Hashable]:
    """Return the variables to which the user gave a role."""
    return [key for key in dataset.variables if options.columns.role(key) == role]


def find_ids(
    dataset: xr.Dataset,
    dims: Sequence[Hashable],
    name: str,
    options: GaugeOptions,
    *,
    any_of: bool = False,
) -> xr.DataArray:
    """Return the ids on the dimensions `dims`, or on `any_of` them or none."""
    shapes = [*((dim,) for dim in dims), ()] if any_of else [tuple(dims)]
    variables = [_joined(dataset[key], dims) for key in dataset.variables]
    variables = [v for v in variables if v.dims in shapes and v.dtype.kind != "M"]
    usual = [v for v in variables if role_of(str(v.name)) == "station"]
    found = [v for v in variables if v.name in named(dataset, "station", options)]
    found += [v for v in variables if v.attrs.get("cf_role") == "timeseries_id"]
    guesses = [v for v in (usual if any_of else variables) if v.dims == (v.name,)]
    guesses += sorted(usual, key=lambda variable: rank_of(str(variable.name)))
    found += sorted(guesses, key=_only_counts)
    if not found:
        raise RadcopError(
            f"{name} has no station ids; add a coordinate named station, or name their variable "
            "in gauge_columns (--gauge-columns station=NAME)"
        )
    return found[0]


def spell_ids(variable: xr.DataArray) -> list[str]:
    """Read ids that are text, bytes or numbers."""
    return [clean(_spell(value)) for value in np.atleast_1d(variable.values).tolist()]


def find_positions(
    dataset: xr.Dataset,
    data: xr.DataArray,
    dims: Sequence[Hashable],
    ids: Sequence[str],
    name: str,
    options: GaugeOptions,
) -> Positions | None:
    """Read longitudes and latitudes, or else projected positions with their grid mapping."""
    variables = [
        dataset[key]
        for key, variable in dataset.variables.items()
        if variable.dtype.kind in "iuf"
        and (variable.dims == tuple(dims) or variable.size == len(ids) == 1)
    ]
    mapped = {role: named(dataset, role, options) for role in _CF_NAMES}
    axes = {
        role: [v for v in variables if v.name in mapped[role]]
        or [v for v in variables if _holds(v, role) and not options.columns.role(v.name)]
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
            metres = _METRES.get(str(x.attrs.get("units")))
            return Positions(name, frame, Rank.OWN, True, metres, _find_crs(dataset, data))
    return None


def _only_counts(variable: xr.DataArray) -> bool:
    """Tell an index from 0, which stands back for any real ids."""
    return variable.dtype.kind in "iu" and np.array_equal(variable.values, range(variable.size))


def _holds(variable: xr.DataArray, role: str) -> bool:
    hints = (variable.name, variable.attrs.get("standard_name"), variable.attrs.get("units"))
    is_cf = any(str(hint).lower() in _CF_NAMES[role] for hint in hints)
    return is_cf or role_of(str(variable.name)) == role


def _find_crs(dataset: xr.Dataset, data: xr.DataArray) -> pyproj.CRS | None:
    key = data.attrs.get("grid_mapping", data.encoding.get("grid_mapping"))
    found = [k for k, v in dataset.variables.items() if _CRS_ATTRIBUTES & v.attrs.keys()]
    if key not in found and len(found) != 1:
        return None
    try:
        return pyproj.CRS.from_cf(dataset[key if key in found else found[0]].attrs)
    except (pyproj.exceptions.CRSError, KeyError):
        return None


def _joined(variable: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """Join an array of single characters, which xarray leaves if its last dimension is shared."""
    letters = [dim for dim in variable.dims if dim not in dims]
    if variable.dtype != "S1" or len(letters) != 1 or variable.ndim > 2:
        return variable
    rows = variable.transpose(..., *letters)
    words = np.ascontiguousarray(rows.values).view(f"S{rows.shape[-1]}")[..., 0]
    return xr.DataArray(words, dims=rows.dims[:-1], name=variable.name, attrs=variable.attrs)


def _spell(value: object) -> str:
    if isinstance(value, bytes):
        try:
            return value.partition(b"\0")[0].decode()
        except UnicodeDecodeError:
            return value.partition(b"\0")[0].decode("cp1252", "replace")
    if isinstance(value, float):
        # Integers with a fill value are decoded as floats.
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    return str(value)
