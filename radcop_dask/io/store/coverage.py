"""How much radar each step of a cube had, and so which steps a later append must write again.

The tasks that write a cube also count its values. The store keeps the result, so an append reads
only the steps that lacked radar. An older store's steps are read once, when they are first given.
"""

import json
from collections.abc import Iterable
from enum import IntEnum
from functools import partial
from typing import Any, cast

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.engine.batches import plan_batches, run_batches
from radcop_dask.engine.chunks import Region, as_slice
from radcop_dask.io.sources import is_zarr, origins
from radcop_dask.io.steps import step_of
from radcop_dask.io.store.bounds import stated_step
from radcop_dask.io.store.opening import COUNTS, RADAR_COVERAGE, attributes_of, open_cube
from radcop_dask.numerics.arrays import Floats, Mask

# A variable on time that results with an output step have. Its attribute gives the longest interval
# that a step depends on.
PROVISIONAL, CONTEXT_ATTRIBUTE = "provisional", "radcop_context"
# The kind of an ingested store, and its variable with the share of each step's files.
RADAR_KIND, COVERAGE = "radar", "time_coverage"

_RAIN, _FLAGS = "precipitation", "quality_flag"
# What is counted in each step: all values, those not missing, and those of them with these flags.
_FLAGGED = {
    "without_radar": ("filled_from_gauges", "radar_missing"),
    "no_gauge_in_reach": ("no_gauge_in_reach",),
    "pooled_parameters": ("pooled_parameters",),
}
_COUNTED = ("values", "valid", *_FLAGGED)
# For so many steps, gauges may still come and change how a gap in the radar is filled.
_RECENT_STEPS = 48
# More inputs than these are taken for files of radar.
_MOST_STORES = 64
_DIGITS = 4


class Provisional(IntEnum):
    """The values of the variable `provisional`. They are stored, so they never change."""

    FINAL = 0
    AWAITS_INPUT = 1
    LACKS_EARLIER_RADAR = 2


def is_cube_of_rain(dataset: xr.Dataset) -> bool:
    """Tell whether a dataset has lazy rain on a time axis."""
    rain, ends = dataset.get(_RAIN), cast(Any, dataset.indexes.get("time"))
    is_lazy = rain is not None and "time" in rain.dims and rain.chunks is not None
    is_dated = isinstance(ends, pd.DatetimeIndex)
    return is_lazy and is_dated and ends.is_monotonic_increasing and ends.is_unique


class RadarCoverage:
    """Collects each step's share of radar while `cube` is written.

    The share is 0 for a step without any radar, and less than 1 where an ingested store says so.
    """

    def __init__(self, cube: xr.Dataset) -> None:
        self._cube, self._given = cube, _ingested_shares(cube)
        self._shares = pd.Series(np.nan, cube.indexes["time"])
        self._counts = np.zeros(len(_COUNTED), np.int64)

    def entries_in(self, region: Region) -> Any:
        counts = _counts_by_step(self._cube.isel(region, missing_dims="ignore")).rechunk(-1)
        first = region.get("time", slice(0, None)).start
        entries = partial(_entries, first)
        return da.map_blocks(entries, counts, drop_axis=1, chunks=(1,), meta=np.empty(0, object))

    def add(self, entries: Iterable[Any]) -> dict[str, Any]:
        ends, seen = self._cube.indexes["time"], np.zeros(self._cube.sizes["time"], np.int8)
        for entry in entries:  # Several tiles may tell of one step.
            steps = slice(entry["first"], entry["first"] + len(entry["has_radar"]))
            seen[steps] = np.maximum(seen[steps], np.add(entry["has_radar"], 1))
            self._counts += entry["counts"]
        shares = np.where(seen == 2, np.where(self._given > 0, self._given, 1), 0)
        self._shares.loc[ends[seen > 0]] = shares[seen > 0]
        counts = json.dumps(dict(zip(_COUNTED, self._counts.tolist(), strict=True)))
        record = {RADAR_COVERAGE: json.dumps(_runs_of(self._shares))}
        return record | ({COUNTS: counts} if self._counts.any() else {})

    def resume(self, stored: xr.Dataset) -> None:
        self._shares = self._shares.reindex(self._shares.index.union(stored.indexes["time"]))
        for first, last, share in json.loads(stored.attrs.get(RADAR_COVERAGE, "[]")):
            self._shares.loc[pd.Timestamp(first) : pd.Timestamp(last)] = share

    def select_rewrites(self, stored: xr.Dataset, new: xr.Dataset) -> Mask:
        """Select the steps that have gained radar, and the steps that awaited more input."""
        ends = stored.indexes["time"]
        now = self._given[self._cube.indexes["time"].get_indexer(ends)]
        unknown = np.flatnonzero(self._shares[ends].isna())
        self._shares.loc[ends[unknown]] = _per_step(_share_of_radar, unknown, stored)
        before = self._shares[ends].to_numpy()
        rewrite = (before > 0) & (now > before)
        is_recent = np.arange(len(ends)) >= len(ends) - _RECENT_STEPS
        lacked = np.flatnonzero((before == 0) & ((now != 0) | is_recent))
        rewrite[lacked] = _per_step(_differs, lacked, stored, new)
        return _with_provisional(rewrite, stored, new) if PROVISIONAL in stored else rewrite


def _with_provisional(is_late: Mask, stored: xr.Dataset, new: xr.Dataset) -> Mask:
    """Add the steps that awaited input, and those whose totals a late step splits otherwise."""
    ends, context = stored.indexes["time"], pd.Timedelta(new[PROVISIONAL].attrs[CONTEXT_ATTRIBUTE])
    late = ends[is_late]
    is_near = late.searchsorted(ends + context) > late.searchsorted(ends - context, "right")
    rewrite = is_near | (stored[PROVISIONAL].values != Provisional.FINAL)
    return rewrite & (new[PROVISIONAL].values != Provisional.LACKS_EARLIER_RADAR)


def _ingested_shares(cube: xr.Dataset) -> Floats:
    """Return each step's share of radar files, or NaN where no ingested store tells it."""
    ends, step = cube.indexes["time"], stated_step(cube)
    shares = np.full(len(ends), np.nan)
    sources = origins(cube) if step else ()
    for store in (each for each in sources if len(sources) <= _MOST_STORES and is_zarr(each)):
        attrs = attributes_of(store)
        if attrs.get("radcop_kind") != RADAR_KIND or not attrs.get("radcop_complete"):
            continue
        if (coverage := open_cube(store).get(COVERAGE)) is None:
            continue
        own = coverage.indexes["time"]
        sums = np.append(0, np.cumsum(coverage.values, dtype=np.float64))
        first, last = (own.searchsorted(times, "right") for times in (ends - step, ends))
        found = np.where(last > first, sums[last] - sums[first], np.nan)
        shares = np.fmax(shares, found * (step_of(coverage) / step))
    return shares.clip(max=1).round(_DIGITS)


def _per_step(function: Any, steps: NDArray[np.intp], *cubes: xr.Dataset) -> Any:
    """Compute one number for each of these steps, in batches."""
    if not len(steps):
        return np.empty(0)
    values = function(*(cube.isel(time=as_slice(steps)) for cube in cubes))
    batches = plan_batches(range(values.numblocks[0]))
    found = run_batches("Looking for gaps", batches, lambda b: [values.blocks[b.start : b.stop]])
    return np.concatenate([results[0] for _, results in found])


def _share_of_radar(cube: xr.Dataset) -> da.Array:
    return _has_radar(_counts_by_step(cube)).astype(float)


def _differs(stored: xr.Dataset, new: xr.Dataset) -> da.Array:
    differs = []
    for name in {_RAIN, _FLAGS} & set(map(str, stored)):
        before, now = (cube[name].variable for cube in (stored, new))
        changed = (before != now) & (before.notnull() | now.notnull())
        differs.append(changed.any(set(changed.dims) - {"time"}).data)
    return da.stack(differs).any(axis=0)


def _has_radar(counts: Any) -> Any:
    return counts[:, _COUNTED.index("valid")] > counts[:, _COUNTED.index("without_radar")]


def _counts_by_step(cube: xr.Dataset) -> da.Array:
    """Return `(time, count)`, with one task for each block."""
    rain, flags = cube[_RAIN], cube.get(_FLAGS)
    axes, others = tuple(range(rain.ndim)), tuple(n for n, d in enumerate(rain.dims) if d != "time")
    arguments, masks = [rain.data, axes], [0] * len(_FLAGGED)
    if flags is not None and flags.dtype.kind in "iu" and set(flags.dims) <= set(rain.dims):
        meanings = flags.attrs.get("flag_meanings", "").split()
        bits = dict(zip(meanings, np.ravel(flags.attrs.get("flag_masks", [])), strict=False))
        masks = [sum(int(bits.get(name, 0)) for name in names) for names in _FLAGGED.values()]
        arguments += [flags.variable.set_dims(rain.dims).data, axes]
    counts = da.blockwise(
        partial(_count_block, others, masks),
        (*axes, rain.ndim),
        *arguments,
        new_axes={rain.ndim: len(_COUNTED)},
        adjust_chunks=dict.fromkeys(others, 1),
        meta=np.empty((0,) * (rain.ndim + 1), np.int64),
    )
    return counts.sum(others)


def _count_block(axes: tuple[int, ...], masks: list[int], rain: Any, flags: Any = None) -> Any:
    """Count step by step, since counting along axes takes many times as long."""
    rain = np.moveaxis(rain, axes, range(1, rain.ndim))
    flags = None if flags is None else np.moveaxis(flags, axes, range(1, flags.ndim))
    counts = np.zeros((len(rain), len(_COUNTED)), np.int64)
    for step, values in enumerate(rain):
        is_valid = ~pd.isna(values)
        present = 0 if flags is None else int(np.bitwise_or.reduce(flags[step], axis=None))
        flagged = [is_valid & (flags[step] & m > 0) if present & m else False for m in masks]
        counts[step, 0] = np.size(values)
        counts[step, 1:] = [int(np.count_nonzero(each)) for each in (is_valid, *flagged)]
    return np.expand_dims(counts, axes)


def _entries(first: int, counts: Any) -> Any:
    has_radar = _has_radar(counts).astype(int).tolist()
    return np.array([{"first": first, "has_radar": has_radar, "counts": counts.sum(0).tolist()}])


def _runs_of(shares: pd.Series) -> list[tuple[str, str, float]]:
    """Return the first and last end of each run of steps with one known share."""
    ends, values = shares.index, shares.fillna(-1).to_numpy()
    runs = np.split(np.arange(len(ends)), np.flatnonzero(np.diff(values)) + 1)
    return [
        (ends[run[0]].isoformat(), ends[run[-1]].isoformat(), float(values[run[0]]))
        for run in runs
        if values[run[0]] >= 0
    ]
