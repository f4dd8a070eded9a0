"""Adding steps to a finished cube, or writing some again, after checking that they match it.

New chunks are first written beyond the shapes in the arrays' metadata, where no reader looks. Only
then do the shapes grow, batch by batch, so a crash leaves a shorter cube that is consistent. Steps
that the store has are replaced by a commit, so a crash leaves each of them old or new.
"""

import json
import uuid
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
import zarr
from zarr.storage import StorePath

from radcop_dask.engine.batches import plan_batches, run_batches
from radcop_dask.engine.chunks import Region
from radcop_dask.engine.writer import with_every_chunk
from radcop_dask.errors import RadcopError, RadcopWarning, listed, without_secrets
from radcop_dask.io.sources import READING_ATTRIBUTE, Location, origins, url_of
from radcop_dask.io.steps import EPOCH, STEP_ATTRIBUTE, parse_step
from radcop_dask.io.store.bounds import BOUNDS, with_bounds
from radcop_dask.io.store.chunks import Chunks, StagingStore
from radcop_dask.io.store.commits import Commit, finish_commit, resized
from radcop_dask.io.store.coverage import CONTEXT_ATTRIBUTE, PROVISIONAL, Provisional
from radcop_dask.io.store.fingerprint import changed_settings
from radcop_dask.io.store.job import is_being_replaced
from radcop_dask.io.store.journal import Journal, lock_store
from radcop_dask.io.store.metadata import JOURNAL_FOLDER, arrays_of, is_as_written, read_root
from radcop_dask.io.store.opening import (
    APPENDS,
    FINGERPRINT,
    INPUTS,
    REWRITES,
    open_cube,
    open_group,
)
from radcop_dask.io.store.partial import AttributeCollector, store_variables
from radcop_dask.io.store.provenance import Provenance, inputs_of
from radcop_dask.numerics.arrays import Integers, Mask
from radcop_dask.options import START, STEP, UPDATE

# The journal's entry for the steps that are being rewritten.
_REWRITING = "renewing"
# By what fraction of a cell the coordinates of one grid may differ.
_GRID_TOLERANCE = 1e-3

# Given the stored and the new version of the same steps, tells which to write again.
RewriteSelector = Callable[[xr.Dataset, xr.Dataset], Mask]


class Appended(NamedTuple):
    """How many steps were added, written again, and left as the store had them."""

    added: int
    rewritten: int
    kept: int


def every_step(stored: xr.Dataset, new: xr.Dataset) -> Mask:
    """Select all steps for an update, but for those that the given radar is too short for."""
    if PROVISIONAL not in stored:
        return np.ones(stored.sizes["time"], bool)
    before, now = (c[PROVISIONAL].values == Provisional.LACKS_EARLIER_RADAR for c in (stored, new))
    if (is_kept := now & ~before).any():
        context = new[PROVISIONAL].attrs[CONTEXT_ATTRIBUTE]
        _warn(
            f"the radar begins within a gauge's interval, so the first {is_kept.sum()} steps are "
            f"not updated; give radar that begins {context} earlier"
        )
    return ~is_kept


def _cut_short(stored: xr.Dataset, new: xr.Dataset) -> Mask:
    """Select the last steps, if they are final in the store and the given input ends too soon."""
    if PROVISIONAL not in stored:
        return no_step(stored, new)
    ends, context = new.indexes["time"], new[PROVISIONAL].attrs[CONTEXT_ATTRIBUTE]
    is_cut: Mask = (
        (stored[PROVISIONAL].values == Provisional.FINAL)
        & (new[PROVISIONAL].values == Provisional.AWAITS_INPUT)
        & (ends > ends[-1] - pd.Timedelta(context))
    )
    if is_cut.any():
        _warn(
            f"the input ends within a gauge's interval, so the last {is_cut.sum()} steps are "
            f"not updated; give radar and gauges that end {context} later"
        )
    return is_cut


def no_step(stored: xr.Dataset, _: xr.Dataset) -> Mask:
    """Select nothing."""
    return np.zeros(stored.sizes["time"], bool)


def append_steps(
    dataset: xr.Dataset,
    store: Location,
    select_rewrites: RewriteSelector,
    collector: AttributeCollector | None,
    mode: str,
) -> Appended:
    """Add the steps after the store's last one, and rewrite the selected earlier ones.

    `mode` is the word for this in the record of the store's periods.
    """
    with lock_store(store, origins(dataset)) as journal:
        if is_being_replaced(journal):
            raise RadcopError(f"another job on {store} is unfinished; repeat that command first")
        finish_commit(url_of(store), journal)
        stored = open_cube(store)
        position = _positions_in(stored, dataset, store)
        count = stored.sizes["time"]
        is_old, is_new = (position >= 0) & (position < count), position >= count
        rewrite = np.zeros(len(position), bool)
        if collector is not None:
            collector.resume(stored)
        if is_old.any():
            old, new = stored.isel(time=position[is_old]), dataset.isel(time=is_old)
            rewrite[is_old] = select_rewrites(old, new)
            if mode == UPDATE.name and position.max() < count - 1:
                rewrite[is_old] &= ~_cut_short(old, new)
        _warn_of_split_intervals(dataset, stored, is_new, store)
        # The steps around a late one no longer look as if they needed it once that is written.
        begun = journal.read(_REWRITING) or []
        rewrite |= np.isin(position, begun)
        # An append must not finish an update, for which it may lack the inputs.
        pending = [] if mode == UPDATE.name else position[rewrite].tolist()
        journal.write(_REWRITING, [*begun, *pending])
        appender = _Appender(dataset, position, stored, url_of(store), journal, mode)
        appender.write(np.flatnonzero(rewrite | is_new), collector)
        journal.clear(keep=[_REWRITING] * bool(set(begun) - set(position.tolist())))
    return Appended(int(is_new.sum()), int(rewrite.sum()), int((is_old & ~rewrite).sum()))


def _positions_in(stored: xr.Dataset, dataset: xr.Dataset, store: Location) -> Integers:
    """Return each step's position in the store, or -1 where it has none. Refuse a mismatch."""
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
    return position


def _warn_of_split_intervals(
    dataset: xr.Dataset, stored: xr.Dataset, is_added: Mask, store: Location
) -> None:
    """Warn if the radar begins too late for steps that are added, or that have waited for it."""
    if PROVISIONAL in dataset:
        awaiting = stored.indexes["time"][stored[PROVISIONAL].values == Provisional.AWAITS_INPUT]
        is_needed = is_added | dataset.indexes["time"].isin(awaiting)
        lacking = is_needed & (dataset[PROVISIONAL].values == Provisional.LACKS_EARLIER_RADAR)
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
    """Writes steps of a dataset at their `position` in the store that holds `stored`."""

    def __init__(
        self,
        dataset: xr.Dataset,
        position: Integers,
        stored: xr.Dataset,
        url: str,
        journal: Journal,
        mode: str,
    ) -> None:
        self._position, self._url, self._journal = position, url, journal
        self._count, self._attrs = stored.sizes["time"], dict(stored.attrs)
        self._inputs = inputs_of(dataset, mode)
        self._provenance = Provenance(stored.attrs, stored.indexes["time"], dataset.indexes["time"])
        self._group, root = open_group(url, "r+"), read_root(url)
        self._chunks = Chunks(url, root if is_as_written(root) else {})
        self._dataset = _as_stored(dataset, has_bounds=BOUNDS in arrays_of(root))
        self._end = max(self._count, int(position.max(initial=0)) + 1)
        self._arrays = {
            str(name): cast(zarr.Array[Any], self._group[str(name)])
            for name, data in self._dataset.variables.items()
            if "time" in data.dims
        }
        self._lazy = [name for name in self._arrays if self._dataset[name].chunks is not None]
        self._staging = f"{JOURNAL_FOLDER}/staged-{uuid.uuid4().hex[:12]}"

    def write(self, steps: Integers, collector: AttributeCollector | None) -> None:
        guard = self._journal.guard()

        def build(region: Region) -> list[Any]:
            self._journal.confirm()
            arrays = {name: self._target(name, region) for name in self._lazy}
            stored = store_variables(self._dataset, region, arrays, guard, self._shift(region))
            return stored + ([] if collector is None else [collector.entries_in(region)])

        for regions in self._rounds(steps):
            for region, results in run_batches("Appending", regions, build):
                self._journal.confirm()
                self._write_loaded(region)
                self._commit(region, {} if collector is None else collector.add(results[-1]))
        if not len(steps):
            self._repair_metadata({} if collector is None else collector.add([]))

    def _repair_metadata(self, attrs: Mapping[str, Any]) -> None:
        """Write the shapes and attributes again if they are out of date, as after a crash."""
        ends = {array.shape[self._axis(name)] for name, array in self._arrays.items()}
        if ends != {self._count} or not attrs.items() <= self._attrs.items():
            self._apply("", attrs)

    def _rounds(self, steps: Integers) -> list[list[Region]]:
        """Cut steps into runs, in rounds within which no two runs share a chunk."""
        lengths = [self._arrays[name].chunks[self._axis(name)] for name in self._lazy]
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

    def _write_loaded(self, region: Region) -> None:
        for name in self._arrays.keys() - self._lazy:
            place = (slice(None),) * self._axis(name)
            values = self._dataset.variables[name].isel(region).values
            self._target(name, region)[(*place, self._place(region))] = values

    def _commit(self, region: Region, attrs: Mapping[str, Any]) -> None:
        """Make a region's steps visible to readers."""
        folder, place = self._folder(region), self._place(region)
        self._provenance.add(place, self._inputs)
        self._count = max(self._count, place.stop)
        rewrites = {REWRITES: self._attrs.get(REWRITES, 0) + bool(folder)}
        self._apply(folder, {**attrs, **self._provenance.attributes(), **rewrites})

    def _apply(self, folder: str, attrs: Mapping[str, Any]) -> None:
        changes = {**attrs, FINGERPRINT: None, APPENDS: self._attrs.get(APPENDS, 0) + 1}
        self._attrs |= changes
        Commit(folder, self._count, changes).apply(self._url, self._journal)

    def _target(self, name: str, region: Region) -> zarr.Array[Any]:
        place = StorePath(StagingStore(self._chunks, self._folder(region)), name)
        return with_every_chunk(resized(self._arrays[name], self._end, place))

    def _folder(self, region: Region) -> str:
        """Return where a region's chunks are staged. Those of new steps alone need not be."""
        first = self._place(region).start
        return f"{self._staging}/{first}" if first < self._count else ""

    def _place(self, region: Region) -> slice:
        steps, shift = region["time"], self._shift(region)
        return slice(steps.start + shift, steps.stop + shift)

    def _axis(self, name: str) -> int:
        return self._dataset.variables[name].get_axis_num("time")

    def _shift(self, region: Region) -> int:
        return int(self._position[region["time"].start]) - region["time"].start

    def _chunks_across(self) -> int:
        arrays = {name: self._arrays[name] for name in self._lazy}
        counts = [a.nchunks // a.cdata_shape[self._axis(name)] for name, a in arrays.items()]
        return max(counts, default=1)


def _as_stored(dataset: xr.Dataset, *, has_bounds: bool) -> xr.Dataset:
    """Add any bounds, and turn times into the store's numbers."""
    if has_bounds:
        dataset = with_bounds(dataset, parse_step(dataset["time"].attrs[STEP_ATTRIBUTE]))
    times = {name: dataset[name].variable for name in ["time", *[BOUNDS] * has_bounds]}
    epoch, second = EPOCH.to_datetime64(), np.timedelta64(1, "s")
    return dataset.assign_coords(
        {name: (time.dims, (time.values - epoch) // second) for name, time in times.items()}
    )
