"""Adding steps to a finished cube, after checking that they match it.

Chunks are first written beyond the shapes in the arrays' metadata, where no reader looks. Only then
do the shapes grow, batch by batch, so a crash leaves a shorter cube that is consistent.
"""

import json
import warnings
from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
import zarr

from radcop_dask.engine.batches import plan_batches, run_batches
from radcop_dask.engine.chunks import Region
from radcop_dask.errors import RadcopError, RadcopWarning, listed, without_secrets
from radcop_dask.io.sources import READING_ATTRIBUTE, Location, origins, url_of
from radcop_dask.io.steps import EPOCH, STEP_ATTRIBUTE
from radcop_dask.io.store.fingerprint import changed_settings
from radcop_dask.io.store.job import is_being_replaced
from radcop_dask.io.store.journal import Journal, lock_store
from radcop_dask.io.store.opening import (
    APPENDS,
    FINGERPRINT,
    INPUTS,
    REWRITES,
    open_cube,
    open_group,
)
from radcop_dask.io.store.partial import AttributeCollector, consolidate, store_variables
from radcop_dask.numerics.arrays import Integers, Mask
from radcop_dask.options import FILL_GAPS, OUTPUT_STEP, START, STEP

# A variable on time that results with an output step have. Its attribute gives the longest interval
# that a step depends on.
PROVISIONAL, CONTEXT_ATTRIBUTE = "provisional", "radcop_context"

# The journal's entry for the steps that are being rewritten.
_REWRITING = "renewing"
_LOOK_BACK_STEPS = 48
# By what fraction of a cell the coordinates of one grid may differ.
_GRID_TOLERANCE = 1e-3

# Given the stored and the new version of the same steps, tells which to write again.
RewriteSelector = Callable[[xr.Dataset, xr.Dataset], Mask]


class Appended(NamedTuple):
    """How many steps were added, filled in, and left as the store had them."""

    added: int
    rewritten: int
    kept: int


class Provisional(IntEnum):
    """The values of the variable `provisional`. They are stored, so they never change."""

    FINAL = 0
    AWAITS_INPUT = 1
    LACKS_EARLIER_RADAR = 2


def recent_gaps(stored: xr.Dataset, new: xr.Dataset) -> Mask:
    """Select the recent steps whose radar came late, and the steps that awaited more input."""
    rewrite = np.zeros(stored.sizes["time"], bool)
    if "precipitation" in stored:
        is_missing = _has_no_radar(stored.isel(time=slice(-_LOOK_BACK_STEPS, None)))
        rewrite[-_LOOK_BACK_STEPS:] = is_missing.all(set(is_missing.dims) - {"time"}).values
    if PROVISIONAL not in stored:
        return rewrite
    # A late step changes how the totals around it are split.
    times, context = stored.indexes["time"], pd.Timedelta(new[PROVISIONAL].attrs[CONTEXT_ATTRIBUTE])
    for late in times[rewrite]:
        rewrite |= abs(times - late) < context
    rewrite |= stored[PROVISIONAL].values != Provisional.FINAL
    return rewrite & (new[PROVISIONAL].values != Provisional.LACKS_EARLIER_RADAR)


def _has_no_radar(cube: xr.Dataset) -> xr.DataArray:
    is_missing = cube["precipitation"].isnull()
    if not _json_attribute(cube, "radcop_settings").keys() & {OUTPUT_STEP.name, FILL_GAPS.name}:
        return is_missing
    flags = cube["quality_flag"]
    masks = dict(zip(flags.attrs["flag_meanings"].split(), flags.attrs["flag_masks"], strict=True))
    return is_missing | (flags & (masks["filled_from_gauges"] | masks["radar_missing"]) > 0)


def append_steps(
    dataset: xr.Dataset,
    store: Location,
    select_rewrites: RewriteSelector = recent_gaps,
    collector: AttributeCollector | None = None,
) -> Appended:
    """Add the steps after the store's last one, and rewrite the selected earlier ones."""
    with lock_store(store, origins(dataset)) as journal:
        if is_being_replaced(journal):
            raise RadcopError(f"another job on {store} is unfinished; repeat that command first")
        stored = open_cube(store)
        dataset, position = _positions_in(stored, dataset, store)
        count = stored.sizes["time"]
        is_old, rewrite = position < count, np.zeros(len(position), bool)
        if is_old.any():
            old, new = stored.isel(time=position[is_old]), dataset.isel(time=is_old)
            rewrite[is_old] = select_rewrites(old, new)
        _warn_of_split_intervals(dataset, ~is_old, store)
        # A step that a crash left half rewritten no longer looks as if it needed it.
        begun = journal.read(_REWRITING) or []
        rewrite |= np.isin(position, begun)
        journal.write(_REWRITING, [*begun, *position[rewrite].tolist()])
        appender = _Appender(dataset, position, url_of(store), count, journal)
        appender.write(np.flatnonzero(rewrite | ~is_old), collector)
        journal.clear(keep=[_REWRITING] * bool(set(begun) - set(position.tolist())))
    return Appended(int((~is_old).sum()), int(rewrite.sum()), int((is_old & ~rewrite).sum()))


def _positions_in(
    stored: xr.Dataset, dataset: xr.Dataset, store: Location
) -> tuple[xr.Dataset, Integers]:
    """Return the steps that belong in the store and their positions, or refuse a mismatch."""
    if problem := _mismatch(dataset, stored):
        raise RadcopError(f"cannot append to {store}: ", problem, "; write another store")
    old, new = stored.indexes["time"], dataset.indexes["time"]
    if new[0] < old[0]:
        raise RadcopError(
            f"cannot append to {store}, which runs from {old[0]} to {old[-1]}: {new[0]} is "
            "neither among its steps nor after them; set ",
            START,
            ", or write it anew",
        )
    position, is_later = old.get_indexer(new), np.asarray(new > old[-1])
    position[is_later] = len(old) + np.arange(is_later.sum())
    step = stored["time"].attrs.get(STEP_ATTRIBUTE)
    if step and is_later.any() and (first := new[is_later][0]) - old[-1] > pd.Timedelta(step):
        _warn(f"{store} goes from {old[-1]} straight to {first}; no later append fills that gap")
    if len(in_gap := new[position < 0]):
        _warn(f"{len(in_gap)} steps from {in_gap[0]} on fall in a gap of {store}, and are left out")
        return dataset.isel(time=position >= 0), position[position >= 0]
    return dataset, position


def _warn_of_split_intervals(dataset: xr.Dataset, is_added: Mask, store: Location) -> None:
    if PROVISIONAL in dataset:
        lacking = is_added & (dataset[PROVISIONAL].values == Provisional.LACKS_EARLIER_RADAR)
        if lacking.any():
            _warn(
                f"the radar begins within a gauge's interval, so {lacking.sum()} steps of {store} "
                f"from {dataset.indexes['time'][lacking][0]} on are provisional; append again, "
                f"with radar that begins {dataset[PROVISIONAL].attrs[CONTEXT_ATTRIBUTE]} earlier"
            )


def _warn(message: str) -> None:
    warnings.warn(without_secrets(message), RadcopWarning, stacklevel=6)


def _mismatch(new: xr.Dataset, old: xr.Dataset) -> str | RadcopError:
    """Say why the new steps cannot be appended. The text is empty if they can."""
    if any(
        data.dtype.kind in "mM" and name != "time" and "time" in data.dims
        for name, data in new.variables.items()
    ):
        return "times other than the axis itself, such as its bounds, cannot be added"
    if "time" not in new.indexes or "time" not in old.indexes:
        return "only cubes with a time axis have steps to add"
    if not (new.indexes["time"].is_monotonic_increasing and new.indexes["time"].is_unique):
        return "the new steps are not in order"
    if (kinds := [data.attrs.get("radcop_kind") for data in (old, new)])[0] != kinds[1]:
        return f"it is of the kind {kinds[0]}, and the new steps of {kinds[1]}"
    settings = [_json_attribute(data, "radcop_settings") for data in (old, new)]
    if changes := changed_settings(*settings):
        return changes
    before, now = _json_attribute(old, READING_ATTRIBUTE), _json_attribute(new, READING_ATTRIBUTE)
    # Only radar that is summed has a minimum coverage, so it is compared only if both have one.
    if "min_coverage" not in before.keys() & now:
        before["min_coverage"] = now["min_coverage"] = None
    if changes := changed_settings(before, now):
        return changes
    if _json_attribute(old, INPUTS).get("model") != _json_attribute(new, INPUTS).get("model"):
        return "it was made with another model"
    steps = [data["time"].attrs.get(STEP_ATTRIBUTE) for data in (old, new)]
    if steps[0] != steps[1]:
        problem = f"its steps are of {steps[0]}, and the new ones of {steps[1]}"
        return RadcopError(problem, STEP.in_brackets)
    first, last = new.indexes["time"][0], old.indexes["time"][-1]
    if steps[0] and (first - last) % pd.Timedelta(steps[0]):
        return f"its steps end at times like {last}, and the new ones at {first}"
    names = sorted(map(str, {*old.variables, *new.variables} - {"time"}))
    differing = [name for name in names if not _is_alike(old.variables, new.variables, name)]
    if {"x", "y", "spatial_ref"} & set(differing):
        return "the new steps have another grid"
    return f"the new steps differ from it in {listed(differing)}" if differing else ""


def _is_alike(old: Mapping[Any, xr.Variable], new: Mapping[Any, xr.Variable], name: str) -> bool:
    if name not in old or name not in new or old[name].dims != new[name].dims:
        return False
    if name in ("x", "y") and old[name].shape == new[name].shape and old[name].size > 1:
        before, now = old[name].values, new[name].values
        return bool(np.abs(before - now).max() <= _GRID_TOLERANCE * np.abs(np.diff(before)).min())
    if name == "spatial_ref":
        return bool(pyproj.CRS(old[name].attrs["crs_wkt"]) == new[name].attrs["crs_wkt"])
    return (
        old[name].dtype == new[name].dtype
        if "time" in new[name].dims
        else old[name].equals(new[name])
    )


def _json_attribute(dataset: xr.Dataset, attribute: str) -> dict[str, Any]:
    return json.loads(dataset.attrs.get(attribute, "{}"))


class _Appender:
    """Writes steps of a dataset at their `position` in a store that has `count` steps."""

    def __init__(
        self, dataset: xr.Dataset, position: Integers, url: str, count: int, journal: Journal
    ) -> None:
        self._position, self._url, self._count, self._journal = position, url, count, journal
        self._group = open_group(url, "r+")
        self._rewrites = cast(int, self._group.attrs.get(REWRITES, 0))
        seconds = (dataset.indexes["time"] - EPOCH) // pd.Timedelta(seconds=1)
        self._dataset = dataset.assign_coords(time=seconds.to_numpy())
        names = [str(name) for name, data in dataset.variables.items() if "time" in data.dims]
        # Time grows last. Until then the arrays disagree, and readers use consolidated metadata.
        self._names = sorted(names, key=lambda name: name == "time")
        end = max(count, int(position.max(initial=0)) + 1)
        self._arrays = {name: self._resized(name, end) for name in self._names}
        self._lazy = {n: a for n, a in self._arrays.items() if dataset[n].chunks is not None}

    def write(self, steps: Integers, collector: AttributeCollector | None) -> None:
        guard = self._journal.guard()

        def build(region: Region) -> list[Any]:
            self._journal.confirm()
            stored = store_variables(self._dataset, region, self._lazy, guard, self._shift(region))
            return stored + ([] if collector is None else [collector.entries_in(region)])

        for regions in self._rounds(steps):
            for region, results in run_batches("Appending", regions, build):
                self._journal.confirm()
                self._commit(region, {} if collector is None else collector.add(results[-1]))
        if not len(steps):
            self._repair_metadata({} if collector is None else collector.add([]))

    def _repair_metadata(self, attrs: Mapping[str, Any]) -> None:
        """Write the shapes and attributes again if they are out of date, as after a crash."""
        ends = {cast(zarr.Array[Any], self._group[n]).shape[self._axis(n)] for n in self._names}
        has_attrs = attrs.items() <= dict(self._group.attrs).items()
        if ends != {self._count} or not has_attrs:
            self._write_metadata(attrs)

    def _rounds(self, steps: Integers) -> list[list[Region]]:
        """Cut steps into runs, in rounds within which no two runs share a chunk."""
        lengths = [array.chunks[self._axis(name)] for name, array in self._lazy.items()]
        chunk = self._position[steps] // int(np.lcm.reduce(lengths or [1]))
        batches = plan_batches(np.unique(chunk).tolist(), self._chunks_across())
        batch = np.searchsorted([each.stop for each in batches], chunk, side="right")
        breaks = (np.diff(steps) > 1) | (np.diff(self._position[steps]) > 1) | (np.diff(batch) > 0)
        rounds: list[list[Region]] = [[]]
        runs = np.split(np.arange(len(steps)), np.flatnonzero(breaks) + 1) if len(steps) else []
        for run in runs:
            if run[0] and chunk[run[0]] == chunk[run[0] - 1]:
                rounds.append([])
            rounds[-1].append({"time": slice(int(steps[run[0]]), int(steps[run[-1]]) + 1)})
        return rounds

    def _commit(self, region: Region, attrs: Mapping[str, Any]) -> None:
        """Write a region's in-memory variables, and make its steps visible to readers."""
        steps, shift = region["time"], self._shift(region)
        for name, array in self._arrays.items():
            if name not in self._lazy:
                place = (slice(None),) * self._axis(name)
                values = self._dataset.variables[name].isel(region).values
                array[(*place, slice(steps.start + shift, steps.stop + shift))] = values
        if steps.start + shift < self._count:
            self._rewrites += 1
        self._count = max(self._count, steps.stop + shift)
        self._write_metadata(attrs)

    def _write_metadata(self, attrs: Mapping[str, Any]) -> None:
        for name in self._names:
            self._resized(name, self._count).update_attributes({})
        appends = cast(int, self._group.attrs.get(APPENDS, 0)) + 1
        consolidate(
            self._url, {**attrs, FINGERPRINT: None, APPENDS: appends, REWRITES: self._rewrites}
        )

    def _resized(self, name: str, steps: int) -> zarr.Array[Any]:
        """Return an array as if it had so many steps, without changing the stored metadata."""
        array = cast(zarr.Array[Any], self._group[name])
        shape = list(array.shape)
        shape[self._axis(name)] = steps
        return zarr.Array(
            zarr.AsyncArray(array.metadata.update_shape(tuple(shape)), array.store_path)
        )

    def _axis(self, name: str) -> int:
        return self._dataset.variables[name].get_axis_num("time")

    def _shift(self, region: Region) -> int:
        return int(self._position[region["time"].start]) - region["time"].start

    def _chunks_across(self) -> int:
        counts = [a.nchunks // a.cdata_shape[self._axis(n)] for n, a in self._lazy.items()]
        return max(counts, default=1)
