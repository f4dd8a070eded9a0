"""The CRS that a CF dataset states."""

import functools
import json

import numpy as np
import pyproj
import xarray as xr

_CF_MAPPING = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_CRS_TEXTS = ("proj4", "proj4_params", "proj4string", "proj_string", "projection", "crs")


def stated_crs(dataset: xr.Dataset, data: xr.DataArray) -> pyproj.CRS | None:
    """Return the CRS of the grid mapping or of an attribute, if there is a usable one."""
    mappings = [key for key, v in dataset.variables.items() if _CF_MAPPING & v.attrs.keys()]
    named = data.attrs.get("grid_mapping", data.encoding.get("grid_mapping"))
    if named in mappings:
        mappings = [named]
    if len(mappings) == 1:
        attrs = {key: np.asarray(v).tolist() for key, v in dataset[mappings[0]].attrs.items()}
        if crs := _crs_from_cf(json.dumps(attrs, default=str)):
            return crs
    scalars = [v.attrs for v in dataset.variables.values() if v.size == 1]
    for holder in (data.attrs, *scalars, dataset.attrs):
        for text in (holder.get(key) for key in _CRS_TEXTS):
            if isinstance(text, str) and (crs := _crs_from_text(text)):
                return crs
    return None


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
        return pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        return None
