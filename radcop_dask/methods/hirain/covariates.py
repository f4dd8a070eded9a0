"""Covariates: opening them, and interpolating them to the steps, cells and gauges.

`open_covariates` finds each one's variable, kind and time intervals from its headers.
`interpolate_covariate` lazily reduces its maps to the gauges' steps, and interpolates them
bilinearly.
"""

import re
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS, Transformer

from radcop_dask.engine.budget import block_values
from radcop_dask.errors import Hint, RadcopError, RadcopWarning
from radcop_dask.io import times
from radcop_dask.io.fields import Field, FieldSource, Indices, Window, lazy_maps, open_field
from radcop_dask.io.steps import step_of
from radcop_dask.io.units import LARGEST_VALUE, find_units
from radcop_dask.methods.hirain.options import COVARIATE_FIRST_TIME, COVARIATE_KIND
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.options import MIN_COVERAGE
from radcop_dask.preprocess.geometry import crs_of

Covariates = FieldSource | Sequence[FieldSource] | Mapping[str, FieldSource]
PerCovariate = str | Sequence[str | None] | None

_INFRARED, _RAIN, _OTHER, _STATIC = "infrared", "rain", "other", "static"

_KELVIN = re.compile(r"k|kelvins?|deg(rees?)?[ _]?k", re.IGNORECASE)
_CELSIUS = re.compile(r"(°|deg(rees?)?[ _]?)c(elsius)?|celsius", re.IGNORECASE)
_COLDEST_KELVIN = 100.0
_FREEZING_KELVIN = 273.15

_PROBES = 65  # The cells along each side that are projected to find the window to read.
# A much finer covariate is read with a stride that leaves at least this many pixels along a cell.
_PIXELS_PER_CELL = 4


class Covariate(NamedTuple):
    """A named field of some kind. Its stamps, if it has any, mark the ends of its intervals."""

    name: str
    kind: str
    field: Field

    @property
    def lowest(self) -> float:
        """The least valid value. Lower ones mark missing data."""
        if self.kind == _INFRARED:
            is_kelvin = _KELVIN.fullmatch(self.field.units)
            return _COLDEST_KELVIN if is_kelvin else _COLDEST_KELVIN - _FREEZING_KELVIN
        return 0.0 if self.kind == _RAIN else -np.inf


def open_covariates(
    sources: Covariates | None, step: pd.Timedelta, **options: PerCovariate
) -> list[Covariate]:
    """Open each covariate, given the gauges' step and the options of `hirain`."""
    named: list[tuple[str | None, Any]] = [] if sources is None else [(None, sources)]
    if isinstance(sources, Mapping) and not isinstance(sources, xr.Dataset):
        named = [(str(name), source) for name, source in sources.items()]
    elif isinstance(sources, list | tuple):
        named = [(None, source) for source in sources]
    columns = [_per_covariate(key, value, len(named)) for key, value in options.items()]
    covariates: list[Covariate] = []
    for number, ((name, source), *values) in enumerate(zip(named, *columns, strict=True), start=1):
        keywords = {
            key.removeprefix("covariate_"): v for key, v in zip(options, values, strict=True)
        }
        opened = _open(source, step, **keywords)
        is_taken = opened.name in [covariate.name for covariate in covariates]
        covariates.append(opened._replace(name=name or opened.name + f"-{number}" * is_taken))
    return covariates


def _per_covariate(name: str, value: PerCovariate, count: int) -> list[str | None]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if any(values) and (not count or len(values) not in (1, count)):
        raise RadcopError(
            Hint(name),
            f" is given {len(values)} times for {count} covariates; give it once for all, or once "
            "for each with 'auto' for the default",
        )
    values = values if len(values) == count else [values[0] if values else None] * count
    return [None if entry in (None, "auto") else str(entry) for entry in values]


def _open(
    source: FieldSource,
    step: pd.Timedelta,
    *,
    kind: str | None,
    variable: str | None,
    label: str | None,
    first_time: str | None,
) -> Covariate:
    times.check_label(label, "covariate")
    COVARIATE_KIND.check(kind)
    field = open_field(source, variable, label)
    stamps, maps = field.stamps, field.stacks[0].maps
    if stamps is None and maps == 1:
        return Covariate(field.name, _STATIC, field._replace(label=None))
    if stamps is None:
        stamps = pd.date_range(_read_time(first_time, field.name, maps), periods=maps, freq=step)
    if stamps.has_duplicates:
        twice = stamps[stamps.duplicated()][0]
        raise RadcopError(f"the covariate {field.name} holds the time {twice} twice; remove one")
    # Scans come at slightly uneven times, so take the median spacing and not the commonest.
    spacings = np.sort(np.diff(stamps.sort_values()))
    length = field.length or (
        pd.Timedelta(spacings[(len(spacings) - 1) // 2]) if spacings.size else step
    )
    if field.label == "start":
        stamps += length
    field = field._replace(stamps=stamps.as_unit("ns"), length=length)
    return Covariate(field.name, kind or _kind_by_units(field), field)


def _read_time(text: str | None, name: str, maps: int) -> pd.Timestamp:
    try:
        return pd.to_datetime(text or "none", format="ISO8601", utc=True).tz_convert(None)
    except ValueError:
        raise RadcopError(
            f"the covariate {name} has {maps} bands without times; if they follow at the gauges' "
            "step, set ",
            COVARIATE_FIRST_TIME,
            " like 1983-01-01T06:00",
        ) from None


def _kind_by_units(field: Field) -> str:
    if _KELVIN.fullmatch(field.units) or _CELSIUS.fullmatch(field.units):
        return _INFRARED
    # Metres are more often a height, and m/s a wind.
    if (units := find_units(field.units)) and units.millimetres != 1000:
        return _RAIN
    raise RadcopError(
        f"the units {field.units!r} do not tell what the covariate {field.name} is; set ",
        COVARIATE_KIND,
        f" to {_INFRARED}, {_RAIN} or {_OTHER}",
    )


def interpolate_covariate(
    covariate: Covariate, grid: xr.DataArray, gauges: xr.DataArray, chunks: tuple[int, ...]
) -> da.Array:
    """Return `(time, point)`: the cells in row-major order, then the gauges. NaN is missing."""
    field, y, x = covariate.field, grid["y"].values, grid["x"].values
    if min(len(field.grid.y), len(field.grid.x)) < 2:
        raise RadcopError(f"the covariate {covariate.name} is a single row or column; pass a map")
    locate = partial(
        _locate, crs_of(grid), field.grid.crs, gauges["lon"].values, gauges["lat"].values
    )
    probes = (axis[np.linspace(0, len(axis) - 1, _PROBES).astype(int)] for axis in (y, x))
    window = _window(covariate, locate(field.grid.y, field.grid.x, *probes), grid.shape)
    pixel_y, pixel_x = field.grid.y[window.rows], field.grid.x[window.columns]
    axes = dask.delayed(locate, pure=True)(pixel_y, pixel_x, y, x)
    if field.stamps is None:
        maps = _valid_maps(covariate, np.zeros(1, int), (1,), window)
    else:
        maps = _on_steps(covariate, window, gauges, chunks)
    points = grid.size + gauges.sizes["station"]
    sampled = da.blockwise(
        partial(_interpolate, is_rain=covariate.kind == _RAIN),
        "tp",
        *(maps, "tyx", axes, None),
        new_axes={"p": points},
        concatenate=True,
        meta=np.empty((0, 0), np.float32),
    )
    if field.stamps is None:
        return da.broadcast_to(sampled, (sum(chunks), points), (chunks, (points,)))
    return sampled.rechunk({0: chunks}, method="tasks")


class _LinearWeights(NamedTuple):
    """Along one axis: the pixel before each point, and the next one's weight (NaN outside)."""

    pixels: Integers
    weights: Floats

    @classmethod
    def of(cls, centres: Floats, points: Floats) -> Self:
        sign = 1 if centres[-1] >= centres[0] else -1
        before = np.clip(np.searchsorted(sign * centres, sign * points) - 1, 0, len(centres) - 2)
        fraction = (points - centres[before]) / np.diff(centres)[before]
        weights = np.where(np.abs(fraction - 0.5) <= 1.001, np.clip(fraction, 0, 1), np.nan)
        return cls(before.astype(np.int32), weights.astype(np.float32))


def _locate(
    crs: CRS,
    pixel_crs: CRS,
    lon: Floats,
    lat: Floats,
    pixel_y: Floats,
    pixel_x: Floats,
    y: Floats,
    x: Floats,
) -> tuple[_LinearWeights, _LinearWeights]:
    """Find the cells of `y` and `x`, and the gauges, among the covariate's own pixels."""
    cells = Transformer.from_crs(crs, pixel_crs, always_xy=True).transform(*np.meshgrid(x, y))
    gauges = Transformer.from_crs(4326, pixel_crs, always_xy=True).transform(lon, lat)
    across, down = (np.append(*sides) for sides in zip(cells, gauges, strict=True))
    with np.errstate(invalid="ignore"):  # A point beyond a satellite's horizon is infinite.
        if pixel_crs.is_geographic:
            across -= 360 * np.rint((across - (pixel_x[0] + pixel_x[-1]) / 2) / 360)
        return _LinearWeights.of(pixel_y, down), _LinearWeights.of(pixel_x, across)


def _window(
    covariate: Covariate, probed: tuple[_LinearWeights, _LinearWeights], shape: tuple[int, ...]
) -> Window:
    """Return the rows and columns to read. Which are skipped does not depend on the gauges."""
    inside = np.isfinite(probed[0].weights + probed[1].weights)
    if not inside[_PROBES**2 :].any():
        raise RadcopError(
            f"the covariate {covariate.name} covers none of the gauges; check its CRS and area"
        )
    sides, source_grid = [], covariate.field.grid
    for axis, size in zip(probed, (len(source_grid.y), len(source_grid.x)), strict=True):
        cells = axis.pixels[: _PROBES**2].reshape(_PROBES, _PROBES)
        # Not the largest step, which may cross the covariate's first and last longitude.
        pixels_per_probe = max(
            np.quantile(np.abs(np.diff(cells, axis=side)), 0.9) for side in (0, 1)
        )
        per_cell = pixels_per_probe / np.ceil(max(shape) / (_PROBES - 1))
        stride = max(1, min(int(per_cell) // _PIXELS_PER_CELL, size // 2))
        # The probes may miss a bulge in the grid's boundary, or where it leaves the covariate.
        margin = 2 * stride + int(np.ptp(axis.pixels)) // (_PROBES // 4)
        first, last = axis.pixels[inside].min() - margin, axis.pixels[inside].max() + margin
        sides.append(range(size)[max(int(first), 0) // stride * stride : int(last) + 1 : stride])
    return Window(*sides)


def _on_steps(
    covariate: Covariate, window: Window, gauges: xr.DataArray, chunks: tuple[int, ...]
) -> da.Array:
    """Reduce the maps to the gauges' steps, weighting each by its overlap with the step."""
    stamps, order = covariate.field.stamps.sort_values(return_indexer=True)  # type: ignore[union-attr]
    ends, step = gauges.indexes["time"], step_of(gauges)
    length = pd.Timedelta(covariate.field.length)
    is_snapshots = covariate.kind == _INFRARED and length <= step
    first = stamps.searchsorted(ends - step, "right")
    last = (
        stamps.searchsorted(ends, "right") if is_snapshots else stamps.searchsorted(ends + length)
    )
    _check_overlap(covariate, stamps, ends, last > first)
    map_indices = first[:, None] + np.arange((last - first).max())
    is_in_step, map_indices = map_indices < last[:, None], np.minimum(map_indices, len(stamps) - 1)
    after = (stamps.values[map_indices] - ends.values[:, None]) / step.to_timedelta64()
    overlaps = np.minimum(after, 0) - np.maximum(after - length / step, -1)
    weights = np.where(is_in_step, overlaps, 0)

    width = map_indices.shape[1]
    if max(chunks) * width * window.pixels_read > block_values():
        chunks = (1,) * len(ends)
    selected = _valid_maps(
        covariate, order[map_indices].ravel(), tuple(n * width for n in chunks), window
    )
    return da.blockwise(
        partial(_reduce, kind=covariate.kind),
        "tyx",
        *(selected, "tyx", da.from_array(weights, (chunks, -1)), "tw"),
        adjust_chunks={"t": chunks},
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0, 0, 0), np.float32),
    )


def _check_overlap(
    covariate: Covariate, stamps: pd.DatetimeIndex, ends: pd.DatetimeIndex, covered: Integers
) -> None:
    if not covered.any():
        raise RadcopError(
            f"the covariate {covariate.name} ({stamps[0]} to {stamps[-1]}) and the gauges "
            f"({ends[0]} to {ends[-1]}) do not overlap in time; pass files of the same period, or "
            "drop the time of a static map"
        )
    if not covered.all():
        message = (
            f"{(covered == 0).sum()} steps have no map of {covariate.name}, and are simulated "
            "without it"
        )
        warnings.warn(message, RadcopWarning, stacklevel=6)


def _valid_maps(
    covariate: Covariate, numbers: Indices, chunks: tuple[int, ...], window: Window
) -> da.Array:
    maps = lazy_maps(covariate.field.stacks, numbers, chunks, window)
    return maps.map_blocks(_clean, covariate.lowest, meta=np.empty((0, 0, 0), np.float32))


def _clean(block: Floats, lowest: float) -> Floats:
    with np.errstate(over="ignore"):
        values = block.astype(np.float32)
    values[(values < lowest) | (np.abs(values) >= LARGEST_VALUE)] = np.nan
    return values


def _reduce(block: Floats, weights: Floats, kind: str) -> Floats:
    """Take each step's minimum for infrared, and else its weighted mean.

    The mean of rain is its sum up to a constant factor, which does not affect the fit.
    """
    steps = block.reshape(*weights.shape, *block.shape[1:])
    reduced = np.full((len(steps), *block.shape[1:]), np.nan, np.float32)
    for maps, step_weights, result in zip(steps, weights, reduced, strict=True):
        total, covered = np.zeros((2, *result.shape))
        for values, weight in zip(
            maps[step_weights > 0], step_weights[step_weights > 0], strict=True
        ):
            if kind == _INFRARED:
                np.fmin(result, values, out=result)
            else:
                total += weight * np.nan_to_num(values)
                covered += weight * ~np.isnan(values)
        least = MIN_COVERAGE.default - 1e-9 if kind == _RAIN else 0
        np.divide(total, covered, out=result, where=covered > least, casting="unsafe")
    return reduced


def _interpolate(
    maps: Floats, axes: tuple[_LinearWeights, _LinearWeights], is_rain: bool
) -> Floats:
    """Interpolate bilinearly between the pixels that have a value."""
    rows, columns = axes
    total, covered = np.zeros((2, len(maps), len(rows.pixels)), np.float32)
    for down, row_weights in enumerate((1 - rows.weights, rows.weights)):
        for across, column_weights in enumerate((1 - columns.weights, columns.weights)):
            values = maps[:, rows.pixels + down, columns.pixels + across]
            weights = row_weights * column_weights * ~np.isnan(values)
            total += weights * np.nan_to_num(values)
            covered += weights
    values = total / np.where(covered > 0.2, covered, np.nan)
    return np.sqrt(values) if is_rain else values
