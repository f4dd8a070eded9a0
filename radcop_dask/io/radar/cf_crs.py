"""The CRS that a CF dataset states."""

import functools
import json
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from radcop_dask.io.radar.grid import LARGEST_RADIUS_KM, with_earth_in_metres

_CF_MAPPING = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_CRS_TEXTS = ("proj4", "proj4_params", "proj4string", "proj_string", "projection", "crs")
_RADII = ("earth_radius", "semi_major_axis", "semi_minor_axis")
_FALSE_ORIGIN = ("false_easting", "false_northing")
_LARGEST_FALSE_ORIGIN_KM = 40_000


def stated_crs(dataset: xr.Dataset, data: xr.DataArray, *, is_km: bool) -> pyproj.CRS | None:
    """Return the CRS of the grid mapping or of an attribute, if there is a usable one."""
    mappings = [key for key, v in dataset.variables.items() if _CF_MAPPING & v.attrs.keys()]
    named = data.attrs.get("grid_mapping", data.encoding.get("grid_mapping"))
    if named in mappings:
        mappings = [named]
    if len(mappings) == 1:
        attrs = {key: np.asarray(v).tolist() for key, v in dataset[mappings[0]].attrs.items()}
        if crs := _crs_from_cf(json.dumps(attrs | _lengths_in_metres(attrs, is_km), default=str)):
            return crs
    scalars = [v.attrs for v in dataset.variables.values() if v.size == 1]
    for holder in (data.attrs, *scalars, dataset.attrs):
        for text in (holder.get(key) for key in _CRS_TEXTS):
            if isinstance(text, str) and (crs := _crs_from_text(text)):
                return crs
    return None


def _lengths_in_metres(attrs: dict[Any, Any], is_km: bool) -> dict[str, float]:
    """Return those lengths of a grid mapping that are in km, as the metres that pyproj expects."""
    numbers = {key: value for key, value in attrs.items() if isinstance(value, int | float)}
    in_km = [key for key in _RADII if numbers.get(key, np.inf) < LARGEST_RADIUS_KM]
    # CF gives the false origin the units of the axes. Some writers keep metres, which then show.
    origin = [key for key in _FALSE_ORIGIN if key in numbers]
    if is_km and all(abs(numbers[key]) < _LARGEST_FALSE_ORIGIN_KM for key in origin):
        in_km += origin
    return {key: 1000 * numbers[key] for key in in_km}


@functools.lru_cache(maxsize=8)
def _crs_from_cf(attributes: str) -> pyproj.CRS | None:
    """Build a CRS once for all files of an archive, since PROJ is slow to find a datum."""
    try:
        return pyproj.CRS.from_cf(json.loads(attributes))
    except (pyproj.exceptions.CRSError, KeyError, ValueError):
        return None


@functools.lru_cache(maxsize=8)
def _crs_from_text(text: str) -> pyproj.CRS | None:
    # PROJ would also look a bare word up among the names of all systems.
    if not text.strip().upper().startswith(("+PROJ=", "EPSG:", "PROJCS", "PROJCRS", "GEOGC")):
        return None
    try:
        return pyproj.CRS(with_earth_in_metres(text) if text.lstrip()[0] == "+" else text)
    except (pyproj.exceptions.CRSError, ValueError):
        return None
