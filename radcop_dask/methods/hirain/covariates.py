"""Covariates: opening them, and reading them at the steps, cells and gauges."""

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
from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io import times
from radcop_dask.io.fields import Field, FieldSource, Indices, Window, lazy_maps, open_field
from radcop_dask.io.steps import step_of
from radcop_dask.io.units import LARGEST_VALUE, find_units
from radcop_dask.methods.hirain.options import COVARIATE_FIRST_TIME, COVARIATE_KIND
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.options import MIN_COVERAGE
from radcop_dask.preprocess.geometry import crs_of

# JOINED: Covariates as the user names them: which variable, of what kind, and for which intervals.

Covariates = FieldSource | Sequence[FieldSource] | Mapping[str, FieldSource]
PerCovariate = str | Sequence[str | None] | None

INFRARED, RAIN, OTHER, STATIC = "infrared", "rain", "other", "static"

_KELVIN = re.compile(r"k|kelvins?|deg(rees?)?[ _]?k", re.IGNORECASE)
_CELSIUS = re.compile(r"(°|deg(rees?)?[ _]?)c(elsius)?|celsius", re.IGNORECASE)
_COLDEST_KELVIN = 100.0
_FREEZING_KELVIN = 273.15


class Covariate(NamedTuple):
    """A field whose stamps, if it has any, were moved to the ends of intervals of its `length`."""

    name: str
    kind: str
    field: Field

    @property
    def lowest(self) -> float:
        """The least value that is not a mark for a missing one."""
        if self.kind == INFRARED:
            is_kelvin = _KELVIN.fullmatch(self.field.units)
            return _COLDEST_KELVIN if is_kelvin else _COLDEST_KELVIN - _FREEZING_KELVIN
        return 0.0 if self.kind == RAIN else -np.inf


def open_covariates(
    sources: Covariates | None, step: pd.Timedelta, **options: PerCovariate
) -> list[Covariate]:
    """Open each covariate, given the gauges' step and the options of `hirain`."""
    named: list[tuple[str | None, Any]] = [] if sources is None else [(None, sources)]
    if isinstance(sources, Mapping) and not isinstance(sources, xr.Dataset):
        named = [(str(name), source) for name, source in sources.items()]
    elif isinstance(sources, list | tuple):
        named = [(None, source) for source in sources]
    columns = [_for_each(key, value, len(named)) for key, value in options.items()]
    covariates: list[Covariate] = []
    for number, ((name, source), *values) in enumerate(zip(named, *columns, strict=True), start=1):
        own = {key.removeprefix("covariate_"): v for key, v in zip(options, values, strict=True)}
        found = _open(source, step, **own)
        is_taken = found.name in [covariate.name for covariate in covariates]
        covariates.append(found._replace(name=name or found.name + f"-{number}" * is_taken))
    return covariates


def _for_each(name: str, value: PerCovariate, count: int) -> list[str | None]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if any(values) and (not count or len(values) not in (1, count)):
        raise RadcopError(
            f"{name} (--{name.replace('_', '-')}) is given {len(values)} times for {count} "
            "covariates; give it once for all, or once for each with 'auto' for the default"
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
        return Covariate(field.name, STATIC, field._replace(label=None))
    if stamps is None:
        stamps = pd.date_range(_read_time(first_time, field.name, maps), periods=maps, freq=step)
    if stamps.has_duplicates:
        twice = stamps[stamps.duplicated()][0]
        raise RadcopError(f"the covariate {field.name} holds the time {twice} twice; remove one")
    # Scans come at slightly uneven times, so no spacing need be the commonest.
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
        return INFRARED
    # Metres are more often a height, and m/s a wind.
    if (units := find_units(field.units)) and units.millimetres != 1000:
        return RAIN
    raise RadcopError(
        f"the units {field.units!r} do not tell what the covariate {field.name} is; set ",
        COVARIATE_KIND,
        f" to {INFRARED}, {RAIN} or {OTHER}",
    )


# JOINED: A covariate at the gauges' steps and at the cells and gauges, lazily.

_PROBES = 65
# A much finer covariate is read at every few pixels, which leaves at least so many to a cell.
_PIXELS_PER_CELL = 4


class _Axis(NamedTuple):
    """Per place, the pixels on either side, and the second one's weight: NaN beyond the edge."""

    pixels: Integers
    weights: Floats

    @classmethod
    def of(cls, centres: Floats, places: Floats) -> Self:
        sign = 1 if centres[-1] >= centres[0] else -1
        before = np.clip(np.searchsorted(sign * centres, sign * places) - 1, 0, len(centres) - 2)
        share = (places - centres[before]) / np.diff(centres)[before]
        weights = np.where(np.abs(share - 0.5) <= 1.001, np.clip(share, 0, 1), np.nan)
        return cls(before.astype(np.int32), weights.astype(np.float32))


def at_places(
    covariate: Covariate, grid: xr.DataArray, gauges: xr.DataArray, chunks: tuple[int, ...]
) -> da.Array:
    """Return `(time, place)`: the cells in reading order, then the gauges. NaN is missing."""
    field, y, x = covariate.field, grid["y"].values, grid["x"].values
    if min(len(field.grid.y), len(field.grid.x)) < 2:
        raise RadcopError(f"the covariate {covariate.name} is a single row or column; pass a map")
    locate = partial(
        _locate, crs_of(grid), field.grid.crs, gauges["lon"].values, gauges["lat"].values
    )
    probes = (axis[np.linspace(0, len(axis) - 1, _PROBES).astype(int)] for axis in (y, x))
    window = _window(covariate, locate(field.grid.y, field.grid.x, *probes), grid.shape)
    own_y, own_x = field.grid.y[window.rows], field.grid.x[window.columns]
    axes = dask.delayed(locate, pure=True)(own_y, own_x, y, x)
    if field.stamps is None:
        maps = _valid_maps(covariate, np.zeros(1, int), (1,), window)
    else:
        maps = _on_steps(covariate, window, gauges, chunks)
    places = grid.size + gauges.sizes["station"]
    sampled = da.blockwise(
        partial(_interpolate, is_rain=covariate.kind == RAIN),
        "tp",
        *(maps, "tyx", axes, None),
        new_axes={"p": places},
        concatenate=True,
        meta=np.empty((0, 0), np.float32),
    )
    if field.stamps is None:
        return da.broadcast_to(sampled, (sum(chunks), places), (chunks, (places,)))
    return sampled.rechunk({0: chunks}, method="tasks")


def _locate(
    crs: CRS,
    own_crs: CRS,
    lon: Floats,
    lat: Floats,
    own_y: Floats,
    own_x: Floats,
    y: Floats,
    x: Floats,
) -> tuple[_Axis, _Axis]:
    """Find the cells of `y` and `x`, and the gauges, among the covariate's own pixels."""
    cells = Transformer.from_crs(crs, own_crs, always_xy=True).transform(*np.meshgrid(x, y))
    gauges = Transformer.from_crs(4326, own_crs, always_xy=True).transform(lon, lat)
    across, down = (np.append(*sides) for sides in zip(cells, gauges, strict=True))
    with np.errstate(invalid="ignore"):  # A place beyond a satellite's horizon is infinite.
        if own_crs.is_geographic:
            across -= 360 * np.rint((across - (own_x[0] + own_x[-1]) / 2) / 360)
        return _Axis.of(own_y, down), _Axis.of(own_x, across)


def _window(covariate: Covariate, probed: tuple[_Axis, _Axis], shape: tuple[int, ...]) -> Window:
    """Return the rows and columns to read. Which are skipped does not depend on the gauges."""
    inside = np.isfinite(probed[0].weights + probed[1].weights)
    if not inside[_PROBES**2 :].any():
        raise RadcopError(
            f"the covariate {covariate.name} covers none of the gauges; check its CRS and area"
        )
    sides, own = [], covariate.field.grid
    for axis, size in zip(probed, (len(own.y), len(own.x)), strict=True):
        cells = axis.pixels[: _PROBES**2].reshape(_PROBES, _PROBES)
        # Not the largest step, which may cross the covariate's first and last longitude.
        between = max(np.quantile(np.abs(np.diff(cells, axis=side)), 0.9) for side in (0, 1))
        per_cell = between / np.ceil(max(shape) / (_PROBES - 1))
        stride = max(1, min(int(per_cell) // _PIXELS_PER_CELL, size // 2))
        # The probes may miss a bulge of the grid's outline, or where it leaves the covariate.
        margin = 2 * stride + int(np.ptp(axis.pixels)) // (_PROBES // 4)
        first, last = axis.pixels[inside].min() - margin, axis.pixels[inside].max() + margin
        sides.append(range(size)[max(int(first), 0) // stride * stride : int(last) + 1 : stride])
    return Window(*sides)


def _on_steps(
    covariate: Covariate, window: Window, gauges: xr.DataArray, chunks: tuple[int, ...]
) -> da.Array:
    """Reduce the maps to the gauges' steps. Each step takes a row of `picks`, with its `shares`."""
    stamps, order = covariate.field.stamps.sort_values(return_indexer=True)  # type: ignore[union-attr]
    ends, step, length = (
        gauges.indexes["time"],
        step_of(gauges),
        pd.Timedelta(covariate.field.length),
    )
    is_snapshots = covariate.kind == INFRARED and length <= step
    first = stamps.searchsorted(ends - step, "right")
    last = (
        stamps.searchsorted(ends, "right") if is_snapshots else stamps.searchsorted(ends + length)
    )
    _report_gaps(covariate, stamps, ends, last > first)
    picks = first[:, None] + np.arange((last - first).max())
    is_own, picks = picks < last[:, None], np.minimum(picks, len(stamps) - 1)
    after = (stamps.values[picks] - ends.values[:, None]) / step.to_timedelta64()
    overlaps = np.minimum(after, 0) - np.maximum(after - length / step, -1)
    shares = np.where(is_own, overlaps, 0)

    width = picks.shape[1]
    if max(chunks) * width * window.pixels_read > block_values():
        chunks = (1,) * len(ends)
    picked = _valid_maps(covariate, order[picks].ravel(), tuple(n * width for n in chunks), window)
    return da.blockwise(
        partial(_reduce, kind=covariate.kind),
        "tyx",
        *(picked, "tyx", da.from_array(shares, (chunks, -1)), "tw"),
        adjust_chunks={"t": chunks},
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0, 0, 0), np.float32),
    )


def _report_gaps(
    covariate: Covariate, stamps: pd.DatetimeIndex, ends: pd.DatetimeIndex, covered: Integers
) -> None:
    if not covered.any():
        raise RadcopError(
            f"the covariate {covariate.name} ({stamps[0]} to {stamps[-1]}) and the gauges "
            f"({ends[0]} to {ends[-1]}) do not overlap in time; pass files of the same period, or "
            "drop the time of a static map"
        )
    if not covered.all():
        message = f"{(covered == 0).sum()} steps have no map of {covariate.name}, and do without it"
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


def _reduce(block: Floats, shares: Floats, kind: str) -> Floats:
    """Take each step's minimum, or its mean: rain's sum but for a factor, which the fit ignores."""
    steps = block.reshape(*shares.shape, *block.shape[1:])
    reduced = np.full((len(steps), *block.shape[1:]), np.nan, np.float32)
    for maps, weights, result in zip(steps, shares, reduced, strict=True):
        total, covered = np.zeros((2, *result.shape))
        for values, weight in zip(maps[weights > 0], weights[weights > 0], strict=True):
            if kind == INFRARED:
                np.fmin(result, values, out=result)
            else:
                total += weight * np.nan_to_num(values)
                covered += weight * ~np.isnan(values)
        least = MIN_COVERAGE.default - 1e-9 if kind == RAIN else 0
        np.divide(total, covered, out=result, where=covered > least, casting="unsafe")
    return reduced


def _interpolate(maps: Floats, axes: tuple[_Axis, _Axis], is_rain: bool) -> Floats:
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
