"""Cartesian products in OPERA's data information model, ODIM_H5 2.0 to 2.4."""

import functools
import re
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pyproj

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.contents import Content
from radcop_dask.io.radar.formats.hdf5 import Image, attributes, has_groups, open_hdf5, reader
from radcop_dask.io.radar.grid import Grid, even_grid, from_lonlat, metres_per_unit
from radcop_dask.io.radar.headers import (
    DBZ,
    FileHeader,
    Source,
    choose_variable,
    conversion_for,
    interval_length,
    seconds_of,
)
from radcop_dask.io.radar.limits import check_cells
from radcop_dask.io.radar.options import RadarOptions

# The first that a file holds is read.
_UNITS = {"ACRR": "mm", "RATE": "mm/h", **dict.fromkeys(("DBZH", "DBZ", "DBZV", "TH", "TV"), DBZ)}
_POLAR_OBJECTS = ("PVOL", "SCAN", "RAY", "AZIM", "ELEV", "VP", "XSEC")
_PLACE = (
    "projdef",
    "xscale",
    "yscale",
    *(f"{c}_{a}" for c in ("UL", "UR", "LL", "LR") for a in ("lon", "lat")),
)
_CORNER_TOLERANCE = 0.01


def recognises(content: Content) -> bool:
    """Tell whether a file is ODIM."""
    return has_groups(content, "what", "dataset1")


def scan(content: Content, options: RadarOptions) -> FileHeader:
    """Read the header. Fields of one quantity at several times are several steps."""
    name = content.name
    with open_hdf5(content) as file:
        if (kind := attributes(file, "what").get("object")) in _POLAR_OBJECTS:
            raise RadcopError(f"{name} is an ODIM {kind}, not a map; give a Cartesian composite")
        fields = _choose(
            {path: _inherited(file, path, "what") for path in _paths(file)}, name, options
        )
        places = {tuple(map(_inherited(file, path, "where").get, _PLACE)) for path in fields}
        shapes = {file[f"{path}/data"].shape for path in fields}
    if len(places) > 1 or len(shapes) > 1:
        choose_variable(list(fields), fields, name, options)
    (shape,), (place,) = shapes, places
    check_cells(shape[0], shape[1], name)

    first = next(iter(fields.values()))
    units = _UNITS.get(first.get("quantity", ""))
    starts, ends = ([_time(what, side) for what in fields.values()] for side in ("start", "end"))
    window = ends[0] - starts[0]
    if units == "mm" and window > 0:
        stamps, step = ends, interval_length(starts, ends, name, options)
    else:
        # For a scan, start and end only say when the radars measured.
        stamps, step = [_time(first, "")] if len(fields) == 1 else ends, None
    if len(set(stamps)) < len(fields):
        choose_variable(list(fields), fields, name, options)

    conversion = conversion_for(units, name, options)
    dry = -np.inf if conversion.zr else 0.0
    images = tuple(_image(path, what, dry) for path, what in fields.items())
    is_ambiguous = any(set(image.no_echo) & set(image.missing) for image in images)
    return FileHeader(
        Source(content.member, reader(images), conversion),
        _grid(place, shape),
        stamps,
        step,
        options.label,
        likely_step=window if window > 0 and window % 300 == 0 else None,
        warning="has one marker for no rain and no data, read as missing" if is_ambiguous else None,
        variable=images[0].path,
    )


def _paths(file: Any) -> list[str]:
    return [
        f"{dataset}/{data}"
        for dataset in file
        if re.fullmatch(r"dataset\d+", dataset)
        for data in file[dataset]
        if re.fullmatch(r"data\d+", data)
    ]


def _inherited(file: Any, path: str, group: str) -> dict[str, Any]:
    """Merge a group over all levels, of which the most local counts."""
    dataset = path.partition("/")[0]
    # Some services put the quantity on the field itself.
    levels = group, f"{dataset}/{group}", path, f"{path}/{group}"
    return {key: value for level in levels for key, value in attributes(file, level).items()}


def _choose(
    fields: dict[str, dict[str, Any]], name: str, options: RadarOptions
) -> dict[str, dict[str, Any]]:
    for wanted in [options.variable] if options.variable else _UNITS:
        chosen = {
            path: what for path, what in fields.items() if wanted in (what.get("quantity"), path)
        }
        if chosen:
            return chosen
    offered = (what.get("quantity", path) for path, what in fields.items())
    return {choose_variable([], offered, name, options): {}}


def _time(what: dict[str, Any], side: str) -> int:
    """Return the start or the end to the minute; for "" or without them, the nominal time."""
    side = side if f"{side}date" in what and f"{side}time" in what else ""
    clock = str(what[f"{side}time"]).ljust(6, "0")
    since_midnight = timedelta(
        hours=int(clock[:2]), minutes=int(clock[2:4]), seconds=int(clock[4:6])
    )
    moment = datetime.strptime(str(what[f"{side}date"]), "%Y%m%d") + since_midnight
    return (seconds_of(moment) + 30) // 60 * 60


def _image(path: str, what: dict[str, Any], dry: float) -> Image:
    missing, no_echo = (
        (float(what[key]),) if key in what else () for key in ("nodata", "undetect")
    )
    gain, offset = float(what.get("gain", 1)), float(what.get("offset", 0))
    return Image(f"{path}/data", gain, offset, missing, no_echo, dry)


@functools.lru_cache(maxsize=8)
def _grid(place: tuple[Any, ...], shape: tuple[int, int]) -> Grid:
    """Place the grid, whose first row is its top, by its outer corners."""
    where = {key: value for key, value in zip(_PLACE, place, strict=True) if value is not None}
    crs = pyproj.CRS(re.sub(r"\+init=", "", where["projdef"]))
    names = ("UL", "LR") if "UL_lon" in where and "LR_lon" in where else ("LL", "UR")
    lon, lat = ([where[f"{corner}_{axis}"] for corner in names] for axis in ("lon", "lat"))
    x, y = from_lonlat(crs).transform(lon, lat)
    spans, counts = np.array([x[1] - x[0], abs(y[1] - y[0])]), np.array(shape[::-1])
    if crs.is_geographic:
        cell = spans / counts
    else:
        cell = np.array([where["xscale"], where["yscale"]], float) / metres_per_unit(crs)
    excess = counts - spans / cell
    if not (np.abs(excess) <= 1.5 + _CORNER_TOLERANCE * counts).all():
        raise ValueError("its corners do not fit its projection and the size of its cells")
    # Some services give the centres of the corner cells, which then lie one cell less apart.
    margin = cell / 2 * (np.abs(excess - 1) < 0.25).all()
    return even_grid((x[0] - margin[0], max(y) + margin[1]), (cell[0], -cell[1]), shape, crs)
