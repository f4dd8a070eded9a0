"""GeoTIFF with a band for each step, and for each entry of any further dimension."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
import rasterio
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.export.fields import Fields
from radcop_dask.io.radar.formats.geotiff import END_TAG, START_TAG

_MOST_BANDS = 65_535
_LAYOUT = {"compress": "deflate", "zlevel": 1, "interleave": "band", "bigtiff": "if_safer"}
_TILE = 256


def write_geotiff(fields: Fields, path: str) -> None:
    """Write the first variable."""
    data = fields.main.transpose("time", ..., missing_dims="ignore")
    if (count := math.prod(data.shape[:-2])) > _MOST_BANDS:
        raise RadcopError(
            f"a GeoTIFF holds {_MOST_BANDS:,} bands, not {count:,}; put fields such as %Y%m into "
            "the output's name, or select a period"
        )
    if fields.crs.is_geographic and fields.crs.is_derived:
        raise RadcopError("GeoTIFF cannot describe a rotated pole; export to NetCDF (.nc)")
    dtype = np.dtype("uint8") if data.dtype == bool else data.dtype
    profile = {
        "width": data.sizes["x"],
        "height": data.sizes["y"],
        "count": count,
        "dtype": dtype,
        "nodata": np.nan if dtype.kind == "f" else None,
        "crs": fields.crs.to_wkt(),
        "transform": _transform(data["x"].values, data["y"].values),
        "tiled": min(data.shape[-2:]) > _TILE,
    }
    # A sidecar would not follow the file to its place.
    with (
        rasterio.Env(GDAL_PAM_ENABLED="NO"),
        rasterio.open(path, "w", driver="GTiff", **profile, **_LAYOUT) as raster,
    ):
        attrs = {key: value for key, value in data.attrs.items() if isinstance(value, str)}
        raster.update_tags(**attrs | {"variable": data.name})
        raster.units = [data.attrs.get("units", "")] * count
        entries = itertools.product(*(data[dim].to_index() for dim in data.dims[:-2]))
        for band, entry in enumerate(entries, start=1):
            description, tags = _labels(dict(zip(map(str, data.dims), entry, strict=False)), fields)
            raster.set_band_description(band, description or str(data.name))
            raster.update_tags(band, **tags)
        written = 0
        for _, batch in fields.in_batches():
            maps = batch[data.name].transpose(*data.dims).values.reshape(-1, *data.shape[-2:])
            raster.write(
                maps.astype(dtype, copy=False), list(range(written + 1, written + len(maps) + 1))
            )
            written += len(maps)


def _labels(entry: dict[str, Any], fields: Fields) -> tuple[str, dict[str, Any]]:
    """Return a band's description and tags."""
    words = [f"{dim} {value}" for dim, value in entry.items() if dim != "time"]
    if "time" not in entry:
        return ", ".join(words), entry
    end = entry.pop("time")
    times = {START_TAG: _text(end - fields.step), END_TAG: _text(end)}
    return ", ".join([_text(end), *words]), entry | times


def _text(time: pd.Timestamp) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%S}Z"


def _transform(x: NDArray[np.float64], y: NDArray[np.float64]) -> Any:
    sizes = [np.ptp(axis) / (len(axis) - 1) for axis in (x, y) if len(axis) > 1]
    is_even = all(
        np.abs(axis - np.linspace(axis[0], axis[-1], len(axis))).max() <= 0.05 * size
        for axis, size in zip((a for a in (x, y) if len(a) > 1), sizes, strict=True)
    )
    if not sizes or not is_even:
        raise RadcopError("GeoTIFF needs several, evenly spaced cells; export to NetCDF (.nc)")
    # A single row or column is taken to have square cells.
    width, height = sizes[0], sizes[-1]
    return rasterio.Affine(width, 0, x[0] - width / 2, 0, -height, y[0] + height / 2)
