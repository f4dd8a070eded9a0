"""A synthetic archive of radar and gauges with known truth, at any size."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401  Registers the `rio` accessor.
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from pyproj import Transformer

from radcop_dask.errors import RadcopError
from radcop_dask.io.steps import describe_extent, time_coordinate
from radcop_dask.numerics.random import Indices
from radcop_dask.options import ARCHIVE_SEED, SHAPE, STEPS
from radcop_dask.summary import Summarised, Summary
from radcop_dask.synthetic.weather import (
    Field,
    Window,
    blocked_sector,
    gauge_records,
    place_gauges,
    radar_view,
    true_rain,
    weather_at,
)

_FIRST_INTERVAL_END = np.datetime64("2006-06-01T01:00", "ns")
_STEP = pd.Timedelta(hours=1)
_MAX_STEPS = 2_000_000  # Nanosecond time stamps end in 2262.

_BLOCK_VALUES = 2**23  # 32 MiB of float32.
_MAX_TILE_SIDE = 128
# A block is computed so many values at a time, to keep the temporary arrays small.
_VALUES_AT_ONCE = 2**19

# The grid has 1 km cells, and is centred on southern Bavaria.
_CRS = "EPSG:3035"
_CELL_METRES = 1000.0
_CENTRE_X = 4_397_000.0
_CENTRE_Y = 2_744_000.0
_MAX_SIDE = 5000  # Cells. A larger grid would leave Europe, which the projection is made for.


@dataclass(frozen=True, repr=False)
class SyntheticArchive(Summarised):
    """Synthetic rain, and what a flawed radar and a network of gauges record of it.

    Attributes
    ----------
    truth, radar : xarray.DataArray
        Lazy, in mm per hour on (time, y, x).
    gauges : xarray.DataArray
        In memory, in mm per hour on (time, station), with `lon` and `lat`.
    blocked : xarray.DataArray
        True on (y, x) where the radar's beam is partly blocked.
    """

    truth: xr.DataArray
    radar: xr.DataArray
    gauges: xr.DataArray
    blocked: xr.DataArray

    def _summary(self) -> Summary:
        cubes, blocked = describe_extent(self.radar), self.blocked.values.mean()
        facts = {".truth, .radar": cubes, ".gauges": describe_extent(self.gauges)}
        return Summary(facts | {".blocked": f"{blocked:.0%} of the cells"})


def synthetic_archive(
    *,
    shape: tuple[int, int] = SHAPE.default,
    steps: int = STEPS.default,
    stations: int = 31,
    seed: int = ARCHIVE_SEED.default,
    chunks: tuple[int, int, int] | None = None,
) -> SyntheticArchive:
    """Make a synthetic archive of hourly radar and gauge rainfall with known truth.

    Only the gauges are computed here. The values do not depend on `chunks`, and a longer archive
    begins with the shorter one.

    Parameters
    ----------
    shape : tuple of int
        The number of 1 km cells along (y, x).
    steps : int
        The number of hours, from 1 June 2006 on. The default is as long as two summers.
    stations : int
        The number of gauges, each in a cell of its own.
    seed : int
        Chooses the weather, the errors and the places of the gauges.
    chunks : tuple of int, optional
        The size of a Dask block along (time, y, x). By default a block has about 32 MiB.

    Returns
    -------
    SyntheticArchive
        The truth, the radar, the gauges and the radar's blocked sector.

    Raises
    ------
    RadcopError
        If a size or the seed is out of range.

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> archive.radar.shape, archive.gauges.shape
    ((1000, 20, 20), (1000, 10))
    >>> print(f"the radar sees {float(archive.radar.sum() / archive.truth.sum()):.0%} of the rain")
    the radar sees 71% of the rain
    """
    _require_sizes("shape", shape, ("y", "x"), _MAX_SIDE)
    _require_integer("steps", steps, 1, _MAX_STEPS)
    _require_integer("stations", stations, 1, math.prod(shape))
    _require_integer("seed", seed, 0, math.inf)
    if chunks is None:
        chunks = _default_chunks(shape)
    _require_sizes("chunks", chunks, ("time", "y", "x"), math.inf)

    whole = Window(seed, shape, np.arange(steps), np.arange(shape[0]), np.arange(shape[1]))
    blocked = _blocked(whole)
    coords = {"time": _times(whole), **blocked.coords}

    def cube(title: str, make: Callable[[Window], Field]) -> xr.DataArray:
        values = _lazy_field(make, whole, chunks)
        return _precipitation(title, values, ("time", "y", "x"), coords).rio.write_crs(_CRS)

    return SyntheticArchive(
        truth=cube("synthetic true precipitation", _truth),
        radar=cube("synthetic radar precipitation", _radar),
        gauges=_gauges(whole, stations),
        blocked=blocked,
    )


def _require_integer(name: str, value: object, least: int, most: float) -> None:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        allowed = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise RadcopError(f"{name} is {value!r}; give a whole number {allowed}")


def _require_sizes(name: str, sizes: object, axes: tuple[str, ...], most: float) -> None:
    if not isinstance(sizes, tuple | list) or len(sizes) != len(axes):
        raise RadcopError(f"{name} is {sizes!r}; give one size for each of ({', '.join(axes)})")
    for axis, size in zip(axes, sizes, strict=True):
        _require_integer(f"{name} along {axis}", size, 1, most)


def _default_chunks(shape: tuple[int, int]) -> tuple[int, int, int]:
    height, width = (math.ceil(side / math.ceil(side / _MAX_TILE_SIDE)) for side in shape)
    return _BLOCK_VALUES // (height * width), height, width


def _truth(window: Window) -> Field:
    return true_rain(window, weather_at(window.seed, window.steps))


def _radar(window: Window) -> Field:
    return radar_view(window, _truth(window))


def _lazy_field(
    make: Callable[[Window], Field], whole: Window, chunks: tuple[int, int, int]
) -> da.Array:
    steps, rows, columns = (
        da.arange(size, chunks=chunk, dtype=np.int64)
        for size, chunk in zip(whole.sizes, chunks, strict=True)
    )
    return da.blockwise(
        _block,
        "tyx",
        *(steps, "t", rows, "y", columns, "x"),
        make=make,
        seed=whole.seed,
        shape=whole.shape,
        align_arrays=False,
        token="synthetic",
        meta=np.empty((0, 0, 0), np.float32),
    )


def _block(
    steps: Indices,
    rows: Indices,
    columns: Indices,
    *,
    make: Callable[[Window], Field],
    seed: int,
    shape: tuple[int, int],
) -> Field:
    window = Window(seed, shape, steps, rows, columns)
    block = np.empty(window.sizes, np.float32)
    steps_at_once = math.ceil(_VALUES_AT_ONCE / (rows.size * columns.size))
    for start in range(0, steps.size, steps_at_once):
        span = slice(start, start + steps_at_once)
        block[span] = make(replace(window, steps=steps[span]))
    return block


def _gauges(whole: Window, count: int) -> xr.DataArray:
    positions = place_gauges(whole.seed, whole.shape, count)
    lon, lat = _lon_lat(whole.shape, *positions.T)
    digits = max(3, len(str(count)))
    ids = np.array([f"synthetic-{number:0{digits}}" for number in range(1, count + 1)], object)
    coords = {
        "time": _times(whole),
        "station": ids,
        "lon": ("station", lon),
        "lat": ("station", lat),
    }
    records = gauge_records(whole.seed, whole.shape, whole.steps, positions)
    return _precipitation("synthetic gauge precipitation", records, ("time", "station"), coords)


def _blocked(whole: Window) -> xr.DataArray:
    y, x = _cell_centres(whole.shape, whole.rows, whole.columns)
    coords = {
        "y": ("y", y, {"standard_name": "projection_y_coordinate", "units": "m"}),
        "x": ("x", x, {"standard_name": "projection_x_coordinate", "units": "m"}),
    }
    sector = blocked_sector(whole.shape, whole.rows, whole.columns)
    attrs = {"long_name": "blocked sector of the synthetic radar"}
    return xr.DataArray(sector, coords, ("y", "x"), "blocked", attrs).rio.write_crs(_CRS)


def _times(whole: Window) -> xr.Variable:
    ends = pd.date_range(_FIRST_INTERVAL_END, periods=whole.steps.size, freq=_STEP)
    return time_coordinate(ends, _STEP)


def _precipitation(
    title: str, values: Field | da.Array, dims: tuple[str, ...], coords: Mapping[Any, object]
) -> xr.DataArray:
    attrs = {"title": title, "long_name": title, "units": "mm"}
    return xr.DataArray(values, coords, dims, "precipitation", attrs)


def _cell_centres(
    shape: tuple[int, int], rows: ArrayLike, columns: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Give y and x in metres. Rows and columns may be fractions."""
    y = _CENTRE_Y - _CELL_METRES * (np.asarray(rows) - (shape[0] - 1) / 2)
    x = _CENTRE_X + _CELL_METRES * (np.asarray(columns) - (shape[1] - 1) / 2)
    return y, x


def _lon_lat(
    shape: tuple[int, int], rows: ArrayLike, columns: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Give the longitude and latitude of points on the grid."""
    y, x = _cell_centres(shape, rows, columns)
    # Lists, because pyproj takes an array of one element for a scalar.
    transformer = Transformer.from_crs(_CRS, "EPSG:4326", always_xy=True)
    lon, lat = transformer.transform(x.tolist(), y.tolist())
    return np.array(lon), np.array(lat)
