"""GeoTIFF, with one band for each step."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.contents import Content
from radcop_dask.io.radar.formats.packing import Packing, packed_source
from radcop_dask.io.radar.formats.rasters import open_raster, raster_grid, reader, sidecar_of
from radcop_dask.io.radar.headers import (
    ZERO_IS_MISSING,
    FileHeader,
    Source,
    choose_variable,
    conversion_for,
    interval_length,
    plain_times,
    seconds_of,
    stamps_from_outside,
)
from radcop_dask.io.radar.options import RadarOptions
from radcop_dask.io.radar.producers import producer_of

START_TAG, END_TAG = "time_start", "time_end"

_START_TAGS = (START_TAG, "start_time")
_TIME_TAGS = (
    END_TAG,
    "end_time",
    "valid_time",
    "time",
    "datetime",
    "timestamp",
    "observation time",
)
_UNIT_TAGS = ("units", "unit", "quantity unit")
_PACKING_TAGS = ("gain", "scale_factor"), ("offset", "add_offset"), ("nodata",), ("undetect",)
_ITEM = re.compile(r'<Item name="([^"]+)"([^>]*)>([^<]*)</Item>')

Tags = dict[str, str]


def recognises(content: Content) -> bool:
    """Tell whether a file is TIFF or BigTIFF."""
    return content.head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def scan(content: Content, options: RadarOptions) -> FileHeader:
    """Read the header."""
    producer = producer_of(content.name)
    return producer.applied_to(_scan(content, producer.units, options), options)


def _scan(content: Content, usual_units: str | None, options: RadarOptions) -> FileHeader:
    name, sidecar = content.name, sidecar_of(content)
    with open_raster(content, "GTiff", sidecar) as raster:
        grid, shared = raster_grid(raster, name, options), _lower(raster.tags())
        shared = _nested(shared.get("gdal_metadata", "")) | shared
        tags = [
            shared | _lower(raster.tags(band)) | {"description": text or ""}
            for band, text in zip(raster.indexes, raster.descriptions, strict=True)
        ]
        stated_units = raster.units
        # Tags outlive unpacking, so they count only for integers that GDAL leaves as they are.
        is_raw = "int" in raster.dtypes[0] and set(raster.scales) == {1} and not any(raster.offsets)
        warning = ZERO_IS_MISSING if raster.nodata == 0 and not any(raster.offsets) else None
    bands: Sequence[int] = range(1, len(tags) + 1)
    if options.variable is not None and any(band["description"] for band in tags):
        texts = [band["description"] for band in tags]
        found = [text for text in texts if text == options.variable]
        bands = (texts.index(choose_variable(found, texts, name, options)) + 1,)
        tags = [tags[bands[0] - 1]]
    units = stated_units[bands[0] - 1] or _first(tags[0], _UNIT_TAGS) or usual_units
    read = reader("GTiff", bands, sidecar)
    if is_raw and (packing := _packing(tags[0])) != Packing():
        source = packed_source(content.member, read, packing, units, options)
    else:
        source = Source(content.member, read, conversion_for(units, name, options))
    length = _accumulation_time(tags[0])
    header = FileHeader(
        source, grid, (), length, options.label, warning=warning, variable=options.variable
    )

    ends, starts = _tagged(tags, _TIME_TAGS), _tagged(tags, _START_TAGS)
    if ends and starts:
        step = interval_length(starts, ends, name, options)
        return header._replace(stamps=ends, step=step, since=starts if options.cumulative else ())
    if options.time_format is None:
        if stamps := ends or _from_netcdf(tags) or _tagged(tags, ["description"]):
            return header._replace(stamps=stamps)
        if starts:
            return header._replace(stamps=starts, label=options.label or "start")
    try:
        stamps_outside, step = stamps_from_outside(name, len(tags), options)
    except RadcopError:
        # This tag is meant for the time of writing, so it comes last and must be a round time.
        written = _parse(re.sub(r"^(\d+):(\d+):", r"\1-\2-", shared.get("tifftag_datetime", "")))
        if options.time_format or len(tags) > 1 or written is None or written % 60:
            raise
        warning = "has its time only in TIFFTAG_DATETIME, which may be when it was written"
        return header._replace(stamps=(written,), warning=warning)
    return header._replace(stamps=stamps_outside, step=step or length)


def _lower(tags: Tags) -> Tags:
    return {key.lower(): value for key, value in tags.items()}


def _nested(text: str) -> Tags:
    """Read the items that FMI writes as XML within one tag, and their units."""
    tags = {}
    for key, attributes, value in _ITEM.findall(text):
        tags[key.lower()] = value.strip()
        if unit := re.search(r'unit="([^"]*)"', attributes):
            tags[f"{key.lower()} unit"] = unit[1]
    return tags


def _packing(tags: Tags) -> Packing:
    """Read a packing that is given in ODIM's or CF's words."""
    gain, offset, *markers = (_numbers(_first(tags, keys)) for keys in _PACKING_TAGS)
    return Packing(gain[0] if gain else 1.0, offset[0] if offset else 0.0, markers[0], markers[1])


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return (float(text),)
    except ValueError:
        return ()


def _accumulation_time(tags: Tags) -> int | None:
    length = _numbers(tags.get("accumulation time", ""))
    unit = {"h": 3600, "min": 60}.get(tags.get("accumulation time unit", ""))
    return round(length[0] * unit) if length and unit else None


def _first(tags: Tags, keys: Sequence[str]) -> str:
    return next((tags[key] for key in keys if key in tags), "")


def _tagged(tags: list[Tags], keys: Sequence[str]) -> list[int]:
    """Return the time of each band, or nothing unless each has one and not all the same."""
    stamps = [stamp for band in tags if (stamp := _parse(_first(band, keys))) is not None]
    is_usable = len(stamps) == len(tags) and (len(tags) == 1 or len(set(stamps)) > 1)
    return stamps if is_usable else []


def _parse(text: str) -> int | None:
    try:
        if re.match(r"\d{4}-\d\d-\d\d[T ]", text):
            return seconds_of(datetime.fromisoformat(text.split(", ")[0]))
    except ValueError:
        pass
    found = plain_times(text)
    return found[0] if len(found) == 1 else None


def _from_netcdf(tags: list[Tags]) -> list[int]:
    """Read the times that GDAL carries over when it translates NetCDF."""
    if not all("netcdf_dim_time" in band and "time#units" in band for band in tags):
        return []
    numbers = [float(band["netcdf_dim_time"]) for band in tags]
    attrs = {"units": tags[0]["time#units"], "calendar": tags[0].get("time#calendar", "standard")}
    decoded: Any = xr.decode_cf(xr.Dataset({"stamps": ("band", numbers, attrs)}))["stamps"]
    return decoded.dt.round("s").values.astype("datetime64[s]").astype(np.int64).tolist()
