"""CF grid mappings, read and written.

pyproj does most of both. Here are the rules of CF that it lacks: a false origin has the units of
the axes, angles are degrees, and a few projections have further names or required parameters.
"""

import functools
import json
import math
import re
import warnings
from typing import Any, TypeVar

import numpy as np
import pyproj
import xarray as xr

from radcop_dask.io.datasets import FILTERS_LOCK
from radcop_dask.io.radar.grid import LARGEST_RADIUS_KM, metres_per_unit

Attributes = dict[str, Any]
_Maps = TypeVar("_Maps", xr.Dataset, xr.DataArray)

_MARKS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_RADII = ("earth_radius", "semi_major_axis", "semi_minor_axis")
_FIGURE = {"earth_radius", "semi_minor_axis", "inverse_flattening"}
_FALSE_ORIGIN = ("false_easting", "false_northing")
_LARGEST_FALSE_ORIGIN_METRES = 40_000_000
_CONES = ("lambert_conformal_conic", "albers_conical_equal_area")
# The name under which pyproj looks for a projection's longitude, where files use another too.
_LONGITUDES = {
    "polar_stereographic": "straight_vertical_longitude_from_pole",
    **dict.fromkeys((*_CONES, "transverse_mercator"), "longitude_of_central_meridian"),
}

_METRES = {
    r"m|met(?:er|re)s?": 1.0,
    r"km|kilomet(?:er|re)s?": 1000.0,
    r"hm|hectomet(?:er|re)s?": 100.0,
    r"cm|centimet(?:er|re)s?": 0.01,
    r"(?:international )?(?:ft|foot|feet)": 0.3048,
    r"us[ -]?(?:survey )?(?:ft|foot|feet)|ftus|foot us": 1200 / 3937,
    r"yd|yards?": 0.9144,
    r"mi|miles?": 1609.344,
    r"nmi|nmiles?|nautical miles?": 1852.0,
}
_LENGTH = re.compile(r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)?[ *]*(.*)")
_GDAL_NAMES = ("crs_wkt", "spatial_ref", "GeoTransform")


def stated_metres(axis: xr.DataArray) -> float | None:
    """Return the length of an axis' unit, such as "km", "ft" or "100 m", if it is a length."""
    text = str(axis.attrs.get("units")).strip().lower().replace("_", " ")
    if not (match := _LENGTH.fullmatch(text)):
        return None
    found = (metres for spelling, metres in _METRES.items() if re.fullmatch(spelling, match[2]))
    return next(found, 0) * float(match[1] or 1) or None


def mapped_crs(
    dataset: xr.Dataset, data: xr.DataArray, x: xr.DataArray | None
) -> pyproj.CRS | None:
    """Return the CRS of the grid mapping for a variable with this x, if there is a usable one."""
    mappings = [key for key, v in dataset.variables.items() if _MARKS & v.attrs.keys()]
    if (named := _named_mapping(dataset, data, x)) in mappings:
        mappings = [named]
    if len(mappings) != 1:
        return None
    attrs = {key: np.asarray(v).tolist() for key, v in dataset[mappings[0]].attrs.items()}
    attrs |= _lengths_in_metres(attrs, (x is not None and stated_metres(x)) or 1.0)
    return _from_cf(json.dumps(_as_pyproj_expects(attrs), default=str))


def axis_attributes(crs: pyproj.CRS) -> dict[str, Attributes]:
    """Return the CF attributes of `x` and `y`."""
    return _axes(crs.to_wkt())


def to_cf(crs: pyproj.CRS) -> Attributes:
    """Return a grid mapping's attributes. Where CF lacks the projection, there is only its WKT."""
    return {"crs_wkt": (text := crs.to_wkt()), **_parameters(text)}


def with_crs(data: xr.DataArray, crs: pyproj.CRS) -> xr.DataArray:
    """Give maps on `y` and `x` a complete grid mapping, and label their axes."""
    with FILTERS_LOCK, warnings.catch_warnings():
        # pyproj says so of the Swiss grids, whose WKT is kept whole.
        warnings.filterwarnings("ignore", "angle from rectified to skew grid")
        return completed(data.rio.write_crs(crs).rio.write_coordinate_system())


def completed(data: _Maps) -> _Maps:
    """Add what CF requires to a grid mapping that rioxarray wrote, and to the axes."""
    if not (wkt := data["spatial_ref"].attrs.get("crs_wkt")):
        return data
    copy: _Maps = data.copy(deep=False)
    mapping = copy.coords.variables["spatial_ref"]
    mapping.attrs = {k: v for k, v in mapping.attrs.items() if k in _GDAL_NAMES} | _parameters(wkt)
    for dim, labels in _axes(wkt).items():
        if dim in copy.coords:
            axis = copy.coords.variables[dim]
            axis.attrs = axis.attrs | labels
    return copy


@functools.lru_cache(maxsize=8)
def _axes(wkt: str) -> dict[str, Attributes]:
    crs = pyproj.CRS(wkt)
    if not crs.is_geographic:
        units = "m" if (unit := metres_per_unit(crs)) == 1 else f"{unit} m"
        labels = [(f"projection_{dim}_coordinate", units) for dim in "xy"]
    elif crs.is_derived:
        labels = [("grid_longitude", "degrees"), ("grid_latitude", "degrees")]
    else:
        labels = [("longitude", "degrees_east"), ("latitude", "degrees_north")]
    return {
        dim: {"axis": dim.upper(), "standard_name": name, "units": units}
        for dim, (name, units) in zip("xy", labels, strict=True)
    }


def _named_mapping(dataset: xr.Dataset, data: xr.DataArray, x: xr.DataArray | None) -> str:
    """Read `grid_mapping`: a name, or several with their coordinates, as "a: x y b: lat lon"."""
    text = str(data.attrs.get("grid_mapping", data.encoding.get("grid_mapping")))
    first, *rest = re.split(r"(\S+?)\s*:", text)
    if not rest:
        return first.strip()
    along_x = {key for key, v in dataset.variables.items() if x is not None and v.dims == x.dims}
    listed = dict(zip(rest[::2], rest[1::2], strict=True))
    return next((name for name, axes in listed.items() if along_x & set(axes.split())), rest[0])


def _lengths_in_metres(attrs: Attributes, axis_metres: float) -> dict[str, float]:
    numbers = {key: value for key, value in attrs.items() if isinstance(value, int | float)}
    radii = {k: 1000 * numbers[k] for k in _RADII if numbers.get(k, np.inf) < LARGEST_RADIUS_KM}
    origin = {key: axis_metres * numbers[key] for key in _FALSE_ORIGIN if key in numbers}
    # An origin beyond the Earth shows a writer that kept metres.
    is_plausible = all(abs(metres) < _LARGEST_FALSE_ORIGIN_METRES for metres in origin.values())
    return radii | origin if is_plausible else radii


def _as_pyproj_expects(attrs: Attributes) -> Attributes:
    """Spell out what CF implies, and pyproj would replace by a default."""
    attrs, name = dict(attrs), str(attrs.get("grid_mapping_name"))
    is_named = attrs.get("reference_ellipsoid_name", "unknown") not in ("unknown", "undefined")
    if "semi_major_axis" in attrs and not (is_named or _FIGURE & attrs.keys()):
        attrs["earth_radius"] = attrs.pop("semi_major_axis")
    if name in _LONGITUDES and "longitude_of_projection_origin" in attrs:
        attrs.setdefault(_LONGITUDES[name], attrs["longitude_of_projection_origin"])
    if name in _CONES and isinstance(parallel := attrs.get("standard_parallel"), int | float):
        # Of a cone with one parallel, pyproj takes the origin to lie on it.
        origin = attrs.get("latitude_of_projection_origin", parallel)
        if origin != parallel or name == "albers_conical_equal_area":
            attrs["standard_parallel"] = [parallel, parallel]
    return attrs


@functools.lru_cache(maxsize=8)
def _from_cf(attributes: str) -> pyproj.CRS | None:
    """Build a CRS once for all files of an archive, since PROJ is slow to find a datum."""
    try:
        return pyproj.CRS.from_cf(json.loads(attributes))
    except (pyproj.exceptions.CRSError, KeyError, ValueError):
        return None


@functools.lru_cache(maxsize=8)
def _parameters(wkt: str) -> Attributes:
    crs = _in_cf_units(pyproj.CRS(wkt))
    with FILTERS_LOCK, warnings.catch_warnings():
        # CF's oblique Mercator has no such angle. The WKT keeps it.
        warnings.filterwarnings("ignore", "angle from rectified to skew grid")
        try:
            attrs = crs.to_cf()
        except KeyError:  # pyproj knows no defaults for what a PROJ string leaves out.
            return {}
    del attrs["crs_wkt"]
    name, parallel = attrs.get("grid_mapping_name"), attrs.get("standard_parallel")
    if name == "polar_stereographic" and parallel is not None:
        attrs["latitude_of_projection_origin"] = math.copysign(90, parallel)
    elif name == "mercator" and "scale_factor_at_projection_origin" in attrs:
        del attrs["standard_parallel"]  # CF allows only one of the two.
    elif name == "lambert_conformal_conic" and isinstance(parallel, int | float):
        attrs["latitude_of_projection_origin"] = parallel
        attrs["standard_parallel"] = _true_parallels(crs, parallel)
    return attrs


def _in_cf_units(crs: pyproj.CRS) -> pyproj.CRS:
    """Restate all angles in degrees, and the projection's false origin in the unit of the axes."""

    def restated(node: Any) -> Any:
        if isinstance(node, list):
            return [restated(each) for each in node]
        if not isinstance(node, dict):
            return node
        if "value" not in node or "unit" not in node:
            return {key: restated(each) for key, each in node.items()}
        unit = {"conversion_factor": 1.0} if isinstance(node["unit"], str) else node["unit"]
        if unit.get("type") == "AngularUnit":
            degrees = math.degrees(node["value"] * unit["conversion_factor"])
            return node | {"value": degrees, "unit": "degree"}
        if re.search("easting|northing", node.get("name", ""), re.IGNORECASE):
            length = node["value"] * (unit["conversion_factor"] / metres_per_unit(crs))
            axes = {"type": "LinearUnit", "name": "axes", "conversion_factor": metres_per_unit(crs)}
            return node | {"value": length, "unit": axes}
        return node

    return pyproj.CRS.from_json_dict(restated(crs.to_json_dict()))


def _true_parallels(crs: pyproj.CRS, origin: float) -> float | tuple[float, ...]:
    """Return where a Lambert cone is true to scale, since CF gives it no scale factor."""
    from scipy.optimize import brentq

    projection = pyproj.Proj(crs)

    def excess(latitude: float) -> float:
        return projection.get_factors(0, latitude).parallel_scale - 1

    if excess(origin) > -1e-9:
        return origin
    return tuple(brentq(excess, origin, pole) for pole in (-89, 89))
