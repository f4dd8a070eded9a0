"""Images in KNMI's HDF5 format, version 3."""

import functools
import math
import re
from datetime import datetime, timedelta
from typing import Any

import pyproj

from radcop_dask.io.radar.contents import Content
from radcop_dask.io.radar.formats.hdf5 import Image, attributes, has_groups, open_hdf5, reader
from radcop_dask.io.radar.formats.packing import Packing
from radcop_dask.io.radar.grid import Grid, even_grid, with_earth_in_metres
from radcop_dask.io.radar.headers import (
    DBZ,
    FileHeader,
    Source,
    choose_variable,
    conversion_for,
    interval_length,
    is_rain,
    seconds_of,
)
from radcop_dask.io.radar.limits import check_cells
from radcop_dask.io.radar.options import RadarOptions

_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_FORMULA = re.compile(rf"GEO=({_NUMBER})\*PV(?:\+?({_NUMBER}))?")
_MARKERS = ("calibration_missing_data", "calibration_out_of_image")
_PLACE = ("geo_column_offset", "geo_row_offset", "geo_pixel_size_x", "geo_pixel_size_y")


def recognises(content: Content) -> bool:
    """Tell whether a file is a KNMI image."""
    return has_groups(content, "overview", "geographic", "image1")


def scan(content: Content, options: RadarOptions) -> FileHeader:
    """Read the header."""
    name = content.name
    with open_hdf5(content) as file:
        units = {
            key: _units(attributes(file, key)) for key in file if re.fullmatch(r"image\d+", key)
        }
        if options.variable:
            found = [key for key in units if key == options.variable]
        else:
            found = [key for key in units if is_rain(units[key]) or len(units) == 1]
        key = choose_variable(found, units, name, options)
        overview, geographic = attributes(file, "overview"), attributes(file, "geographic")
        projection = attributes(file, "geographic/map_projection")["projection_proj4_params"]
        image = _image(key, attributes(file, f"{key}/calibration"), units[key])
        valid_at = attributes(file, key).get("image_datetime_valid")
        shape = file[image.path].shape
    check_cells(shape[0], shape[1], name)

    conversion = conversion_for(units[key], name, options)
    end = _time(overview["product_datetime_end"])
    start = _time(overview.get("product_datetime_start") or overview["product_datetime_end"])
    step, since = None, []
    if valid_at and _time(valid_at) != end:
        end = _time(valid_at)  # One image of a series, whose whole span the overview gives.
    elif start < end and conversion.units.seconds is None:
        step = interval_length([start], [end], name, options)
        since = [start] if options.cumulative else []
    place = tuple(float(geographic[key]) for key in _PLACE)
    is_km = str(geographic.get("geo_dim_pixel", "KM")).upper().startswith("KM")
    is_centred = geographic.get("geo_pixel_def") in ("CC", "CENTRE", "CENTER")
    grid = _grid(projection, place, shape, is_km, is_centred)
    source = Source(content.member, reader((image,)), conversion)
    return FileHeader(source, grid, (end,), step, options.label, variable=key, since=since)


def _units(image: dict[str, Any]) -> str | None:
    """Read the units in a name like ACCUMULATED_PRECIPITATION_[MM]."""
    found = re.search(r"\[(.+)\]", str(image.get("image_geo_parameter")))
    return found[1] if found else None


def _image(key: str, calibration: dict[str, Any], units: str | None) -> Image:
    formula = str(calibration["calibration_formulas"]).replace(" ", "")
    if not (found := _FORMULA.fullmatch(formula)):
        raise ValueError(f"its calibration {formula} is not linear")
    missing = tuple(float(calibration[marker]) for marker in _MARKERS if marker in calibration)
    packing = Packing(float(found[1]), float(found[2] or 0), missing)
    if str(units).lower() == DBZ.lower() and len(missing) == 2 and missing[0] == 0:
        # The lowest reflectivity is declared as missing, but fills all that is dry.
        packing = packing._replace(missing=missing[1:], no_echo=missing[:1], dry=-math.inf)
    return Image(f"{key}/image_data", packing)


def _time(text: str) -> int:
    """Read a time like 26-AUG-2010;04:00:00.000, whatever the locale."""
    day, month, year, hour, minute = re.split("[-;: ]", text)[:5]
    date = datetime(int(year), _MONTHS.index(month.upper()) + 1, int(day))
    return seconds_of(date + timedelta(hours=int(hour), minutes=int(minute)))


@functools.lru_cache(maxsize=8)
def _grid(
    projection: str, place: tuple[float, ...], shape: tuple[int, int], is_km: bool, is_centred: bool
) -> Grid:
    """Place the grid in metres. Its offsets count cells from the projection's origin."""
    crs = pyproj.CRS(re.sub(r"\+units=\S+", "", with_earth_in_metres(projection)))
    column, row, *sizes = place
    width, height = (size * (1000 if is_km else 1) for size in sizes)
    shift = 0.5 if is_centred else 0
    return even_grid(
        ((column - shift) * width, (row - shift) * height), (width, height), shape, crs
    )
