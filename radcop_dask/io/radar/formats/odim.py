"""Cartesian products in OPERA's data information model, ODIM_H5 2.0 to 2.4."""

import functools
import re
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pyproj

from radcop_dask.errors import CRSError, RadcopError
from radcop_dask.io.radar.contents import Content
from radcop_dask.io.radar.forecasts import ForecastError
from radcop_dask.io.radar.formats.hdf5 import Image, attributes, has_groups, open_hdf5, reader
from radcop_dask.io.radar.formats.packing import Packing
from radcop_dask.io.radar.grid import (
    Grid,
    even_grid,
    from_lonlat,
    metres_per_unit,
    with_earth_in_metres,
)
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
from radcop_dask.options import CRS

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
_OPERA = "ORG:247"
# A scan may begin a little after its nominal time, but not so many seconds.
_LEAST_LEAD = 300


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
        fields = _observed(file, fields, name)
        places = {tuple(map(_inherited(file, path, "where").get, _PLACE)) for path in fields}
        shapes = {file[f"{path}/data"].shape for path in fields}
    if len(places) > 1 or len(shapes) > 1:
        choose_variable(list(fields), fields, name, options)
    (shape,), (place,) = shapes, places
    check_cells(shape[0], shape[1], name)
    if not (projection := place[0] or (options.crs and options.crs.srs)):
        cure = "set ", CRS, " to an EPSG code or PROJ string"
        raise CRSError(f"{name} does not state its CRS", *cure)

    first = next(iter(fields.values()))
    units = _UNITS.get(_quantity(first))
    starts, ends = ([_time(what, side) for what in fields.values()] for side in ("start", "end"))
    window = ends[0] - starts[0]
    if is_sum := units == "mm" and window > 0:
        stamps, step = ends, interval_length(starts, ends, name, options)
    else:
        # For a scan, start and end only say when the radars measured.
        stamps, step = [_time(first, "")] if len(fields) == 1 else ends, None
    if len(set(stamps)) < len(fields):
        choose_variable(list(fields), fields, name, options)

    conversion = conversion_for(units, name, options)
    images = tuple(_image(path, what, conversion.dry) for path, what in fields.items())
    is_ambiguous = any(set(packing.no_echo) & set(packing.missing) for _, packing in images)
    return FileHeader(
        Source(content.member, reader(images), conversion),
        _grid((projection, *place[1:]), shape),
        stamps,
        step,
        options.label,
        likely_step=_likely_step(first, window),
        warning="has one marker for no rain and no data, read as missing" if is_ambiguous else None,
        variable=images[0].path,
        since=starts if is_sum and options.cumulative else (),
    )


def _quantity(what: dict[str, Any]) -> str:
    return str(what.get("quantity", "")).upper()


def _likely_step(what: dict[str, Any], window: int) -> int | None:
    """Guess the step from the time that the scans took."""
    if window == 600 and _OPERA in str(what.get("source")) and _quantity(what) == "DBZH":
        return 300  # CIRRUS is issued every 5 minutes, from the scans of the last 10.
    return window if window > 0 and window % 300 == 0 else None


def _observed(file: Any, fields: dict[str, dict[str, Any]], name: str) -> dict[str, dict[str, Any]]:
    """Leave out forecasts: fields that end after the nominal time and are simulated.

    A file's only field is one also if it begins well after that time.
    """
    kept, lead = {}, 0
    for path, what in fields.items():
        nominal = _time(what, "") if "date" in what and "time" in what else _time(what, "end")
        if (lead := _time(what, "end") - nominal) > 0:
            is_simulated = str(_inherited(file, path, "how").get("simulated")).lower() == "true"
            if is_simulated or (len(fields) == 1 and _time(what, "start") - nominal >= _LEAST_LEAD):
                continue
        kept[path] = what
    if not kept:
        raise ForecastError.of(name, lead // 60)
    return kept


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
            path: what
            for path, what in fields.items()
            if wanted in (what.get("quantity"), _quantity(what), path)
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
    return Image(f"{path}/data", Packing(gain, offset, missing, no_echo, dry))


@functools.lru_cache(maxsize=8)
def _grid(place: tuple[Any, ...], shape: tuple[int, int]) -> Grid:
    """Place the grid, whose first row is its top, by its outer corners."""
    where = {key: value for key, value in zip(_PLACE, place, strict=True) if value is not None}
    crs = pyproj.CRS(with_earth_in_metres(re.sub(r"\+init=", "", where["projdef"])))
    names = ("UL", "LR") if "UL_lon" in where and "LR_lon" in where else ("LL", "UR")
    lon, lat = ([where[f"{corner}_{axis}"] for corner in names] for axis in ("lon", "lat"))
    x, y = from_lonlat(crs).transform(lon, lat)
    spans, counts = np.array([x[1] - x[0], abs(y[1] - y[0])]), np.array(shape[::-1])
    if crs.is_geographic or not (where.get("xscale") and where.get("yscale")):
        cell = spans / counts
    else:
        cell = np.array([where["xscale"], where["yscale"]], float) / metres_per_unit(crs)
        # MeteoSwiss's RainForest gives km for metres.
        cell *= 1000 if (spans / counts > 400 * cell).all() else 1
    excess = counts - spans / cell
    if not (np.abs(excess) <= 1.5 + _CORNER_TOLERANCE * counts).all():
        raise ValueError("its corners do not fit its projection and the size of its cells")
    # Some services give the centres of the corner cells, which then lie one cell less apart.
    margin = cell / 2 * (np.abs(excess - 1) < 0.25).all()
    return even_grid((x[0] - margin[0], max(y) + margin[1]), (cell[0], -cell[1]), shape, crs)
