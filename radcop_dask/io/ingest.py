"""Radar files as one well-chunked store that says which steps are incomplete, and why."""

import json
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.engine.budget import block_values
from radcop_dask.engine.chunks import Region, as_slice, split_for_workers, tile_shape
from radcop_dask.errors import RadcopError, RadcopWarning, without_secrets
from radcop_dask.io.labels import RAIN_ATTRIBUTES
from radcop_dask.io.outputs import check_outside
from radcop_dask.io.radar.opening import Archive, RadarSource, open_radar, read_archive
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import Location, expand, origins, repeatable, with_sources
from radcop_dask.io.steps import offset_of, step_of, time_coordinate, to_step
from radcop_dask.io.store.append import Appended
from radcop_dask.io.store.coverage import COVERAGE, RADAR_KIND
from radcop_dask.io.store.opening import describe, open_cube
from radcop_dask.io.store.write import check_cube_output, is_appended_to, write_cube
from radcop_dask.io.times import Moment, select_period
from radcop_dask.numerics.arrays import Mask
from radcop_dask.options import (
    APPEND,
    INGEST,
    OVERWRITE,
    SKIP_BAD,
    UPDATE,
    check_all,
    pick,
    with_keywords,
)

# An attribute: the files that were left out, and why.
SKIPPED = "radcop_skipped"

_SOURCE_STEP = "radcop_source_seconds"
_COVERAGE_ATTRS = {"long_name": "share of the step's maps that there was a file for", "units": "1"}
_CHUNK_VALUES, _LONGEST_CHUNK, _SMALLEST_TILE = 2**21, 2**12, 2**12
_COMPARED_STEPS = 24
_LONGEST_GAP = 200_000


@with_storage_options
@with_keywords(INGEST)
def ingest(
    radar: RadarSource | Sequence[RadarSource], store: Location, **options: Any
) -> xr.DataArray:
    """Turn radar files into one well-chunked Zarr store, as `radcop ingest` does.

    After a crash, the same call writes only what is missing.

    Parameters
    ----------
    radar
        Anything that `open_radar` reads.
    store
        A path or URL. Its variable ``time_coverage`` tells which steps lack files.
    overwrite
        Replace a store that this package wrote, once the new one is complete.
    append
        Add the new steps to the store, if it exists, and complete the steps for which more files
        have arrived. The step is then the store's by default.
    update
        Like `append`, but read all selected steps again, for example because files were revised. A
        step that now has fewer files than the store had for it is kept, with a warning.
    **options
        The options of `open_radar`.

    Returns
    -------
    xarray.DataArray
        All the radar in the store, as `open_radar` returns it.

    Examples
    --------
    Sum hourly maps to a store of 6-hour totals:

    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> archive.radar[:48].to_netcdf("radar.nc")
    >>> rc.ingest("radar.nc", "radar.zarr", step="6h").shape
    (8, 20, 20)
    """
    check_all(options, (OVERWRITE, APPEND, UPDATE, SKIP_BAD))
    write_modes = pick(options, (OVERWRITE, APPEND, UPDATE))
    radar = repeatable(radar)
    check_ingest_output(radar, store, **write_modes)
    plan = plan_ingest(radar, store, **options)
    known = list(plan.skipped.entries)  # Opening has warned of the files whose headers are bad.
    plan.write(store, **write_modes)
    reasons = [entry["reason"] for entry in plan.skipped.entries if entry not in known]
    if reasons := list(dict.fromkeys(reasons)):
        more = f", and {len(reasons) - 1} more" if reasons[1:] else ""
        message = f"skipped, and listed in the store's attribute {SKIPPED}: {reasons[0]}{more}"
        warnings.warn(message, RadcopWarning, stacklevel=3)
    return open_radar(store)


def check_ingest_output(source: object, store: Location, **write_modes: bool) -> None:
    """Refuse a store that `ingest` may not write, before any header is read."""
    check_outside(store, source)
    check_cube_output(store, origins(*expand(source)), **write_modes)


class Skipped:
    """The files left out: those found on opening, and those that fail when they are read."""

    def __init__(self, archive: Archive, cube: xr.Dataset, earlier: list[dict[str, str]]) -> None:
        self._faults, self._own_ends = archive.faults, archive.radar.indexes["time"]
        self._ends, self._step = cube.indexes["time"], step_of(cube)
        given = set(map(without_secrets, origins(archive.radar)))
        self.entries = [entry for entry in earlier if "time" in entry or entry["file"] not in given]
        self.add([{"file": file, "reason": reason} for file, reason in archive.skipped.items()])

    def resume(self, stored: xr.Dataset) -> None:
        """Do nothing, since planning has read the store's list."""

    def entries_in(self, region: Region) -> Any:
        if self._faults is None:
            return dask.delayed(list)()
        ends = self._ends[region.get("time", slice(None))]
        first, last = self._own_ends.searchsorted([ends[0] - self._step, ends[-1]], "right")
        step = ends[ends.searchsorted(self._own_ends[first:last])]
        used = np.flatnonzero(step - self._own_ends[first:last] < self._step)  # Not other months.
        if not len(used):
            return dask.delayed(list)()
        times = da.from_array(np.datetime_as_string(step.values[used], "s").astype(object), -1)
        faults = self._faults[as_slice(first + used)].rechunk(-1)
        return da.map_blocks(_entries, faults, times, meta=np.empty(0, object))

    def add(self, entries: Iterable[Any]) -> dict[str, Any]:
        unique = {json.dumps(entry): entry for entry in (*self.entries, *entries)}
        self.entries = list(unique.values())
        return {SKIPPED: json.dumps(self.entries)}

    def retry(self, ends: pd.DatetimeIndex) -> Mask:
        """Forget the faults at these steps, and tell at which there were any."""
        stamps = np.datetime_as_string(ends.values, "s")
        failed = np.isin(stamps, [entry["time"] for entry in self.entries if "time" in entry])
        retried = set(stamps[failed])
        self.entries = [entry for entry in self.entries if entry.get("time") not in retried]
        return failed


class Ingest(NamedTuple):
    """A lazy cube, and how it is to be written."""

    cube: xr.Dataset
    chunks: dict[str, int]
    skipped: Skipped
    skip_bad: bool

    def write(self, store: Location, *, overwrite: bool, append: bool, update: bool) -> Appended:
        """Write the cube, or what the store lacks of it."""
        return write_cube(
            self.cube,
            store,
            overwrite=overwrite,
            append=append,
            update=update,
            chunks=self.chunks,
            select_rewrites=self._select_updates if update else self._select_rewrites,
            collector=self.skipped,
        )

    def _select_updates(self, stored: xr.Dataset, new: xr.Dataset) -> Mask:
        """Select all steps but those whose files are gone, which only the store may still have."""
        ends, is_kept = new.indexes["time"], new[COVERAGE].values < stored[COVERAGE].values
        if is_kept.any():
            message = (
                f"{is_kept.sum()} steps from {ends[is_kept][0]} on have fewer files than the store "
                "had for them, and are kept; to update them, pass all their files"
            )
            warnings.warn(message, RadcopWarning, stacklevel=2)
        self.skipped.retry(ends[~is_kept])
        return ~is_kept

    def _select_rewrites(self, stored: xr.Dataset, new: xr.Dataset) -> Mask:
        """Select the steps that have more files now, and check that recent others are unchanged."""
        before, now = stored[COVERAGE].values, new[COVERAGE].values
        rewrite = now > before
        rewrite[now >= before] |= self.skipped.retry(new.indexes["time"][now >= before])
        alike = np.flatnonzero(~rewrite & (now == before) & (now > 0))[-_COMPARED_STEPS:]
        old, again = (cube["precipitation"].data[alike] for cube in (stored, new))
        differs = ~(da.isclose(old, again, rtol=1e-6, atol=0) | da.isnan(again)).all(axis=(1, 2))
        for end in new.indexes["time"][alike[differs.compute()]] if len(alike) else ():
            message = f"the store has other values for {end} than the files, and keeps its own"
            if not self.skip_bad:
                raise RadcopError(f"{message}; leave that file out, or set ", SKIP_BAD)
            self.skipped.add([{"file": "", "reason": message}])
        return rewrite


def plan_ingest(
    source: RadarSource | Sequence[RadarSource],
    store: Location,
    *,
    overwrite: bool,
    append: bool,
    update: bool,
    step: str | None,
    min_coverage: float,
    start: Moment | None,
    end: Moment | None,
    months: Iterable[int] | None,
    **reading: Any,
) -> Ingest:
    """Read the files' headers. When appending, `step` defaults to the store's."""
    is_there = is_appended_to(store, overwrite=overwrite, append=append, update=update)
    stored = open_cube(store) if is_there else None
    length = step or (None if stored is None else step_of(stored))
    known = None if stored is None else stored.attrs.get(_SOURCE_STEP)
    archive = read_archive(source, step=length, known_step=known, **reading)
    radar = to_step(archive.radar, length or step_of(archive.radar), min_coverage=min_coverage)
    radar = select_period(radar, start, end, None)
    first = radar.indexes["time"][0]
    radar = select_period(
        radar if stored is None else _padded_to_store(radar, stored), None, None, months
    )
    cube = radar.assign_attrs(RAIN_ATTRIBUTES).to_dataset()
    cube[COVERAGE] = ("time", _coverage(archive, radar, first), _COVERAGE_ATTRS)
    if (share := float(cube[COVERAGE][-1])) < 1 and append:
        message = (
            f"the step ending {radar.indexes['time'][-1]} has {share:.0%} of its maps so far; "
            "pass all its files to a later append, which completes it"
        )
        warnings.warn(message, RadcopWarning, stacklevel=2)
    if stored is not None and reading["radar_cumulative"]:
        _warn_of_lost_step(archive.radar, stored)
    settings = {"radar_label": reading["radar_label"], "min_coverage": min_coverage}
    cube.attrs[_SOURCE_STEP] = int(step_of(archive.radar).total_seconds())
    cube = with_sources(cube.assign_attrs(describe(RADAR_KIND, settings)), origins(archive.radar))
    earlier = json.loads("[]" if stored is None else stored.attrs.get(SKIPPED, "[]"))
    return Ingest(cube, _chunks(radar.data), Skipped(archive, cube, earlier), reading["skip_bad"])


def _warn_of_lost_step(radar: xr.DataArray, stored: xr.Dataset) -> None:
    """Point out that the first of some running totals lacks the one before it."""
    if (lost := radar.indexes["time"][0] - step_of(radar)) > stored.indexes["time"][-1]:
        message = (
            f"the step ending {lost} is missing, since it needs the running total before it; "
            "append again, with the file before the new ones"
        )
        warnings.warn(message, RadcopWarning, stacklevel=2)


def _coverage(archive: Archive, radar: xr.DataArray, first: pd.Timestamp) -> Any:
    """Return the share of each step's maps that have a file. None before `first` is read."""
    step, offset = step_of(radar), offset_of(radar)
    ends = (archive.radar.indexes["time"][archive.present] - offset).ceil(step) + offset
    counts = (
        ends[ends >= first].value_counts().reindex(radar.indexes["time"], fill_value=0).to_numpy()
    )
    return (counts / (step / step_of(archive.radar))).astype(np.float32)


def _padded_to_store(radar: xr.DataArray, stored: xr.Dataset) -> xr.DataArray:
    """Fill the gap after the store's last step with missing steps, for files that come late."""
    step, last, first = step_of(radar), stored.indexes["time"][-1], radar.indexes["time"][0]
    gap = (first - last) // step - 1
    if gap <= 0 or (first - last) % step:
        return radar
    if gap > _LONGEST_GAP:
        raise RadcopError(f"the store ends {last}, but the files begin {first}; check their times")
    chunks = (max(1, block_values() // radar[0].size), *radar.data.chunks[1:])
    missing = da.full((gap, *radar.shape[1:]), np.nan, dtype=np.float32, chunks=chunks)
    ends = pd.date_range(last + step, radar.indexes["time"][-1], freq=step)
    coords = {**radar.drop_vars("time").coords, "time": time_coordinate(ends, step)}
    values = da.concatenate([missing, radar.data])
    joined = xr.DataArray(values, coords, radar.dims, radar.name, radar.attrs)
    joined.encoding = radar.encoding
    return joined


def _chunks(values: da.Array) -> dict[str, int]:
    """Choose the store's chunks: as many steps as make one block, cut into a few tiles."""
    _, rows, columns = values.shape
    steps = min(max(1, block_values() // (rows * columns)), _LONGEST_CHUNK)
    if values.chunksize[1:] != (rows, columns) and values.chunksize[0] > steps:
        # To turn long series into maps, every batch would have to read every chunk.
        lengths = map(int, split_for_workers(values).chunksize)
        return dict(zip(("time", "y", "x"), lengths, strict=True))
    tile = tile_shape((rows, columns), max(_CHUNK_VALUES // steps, _SMALLEST_TILE))
    return {"time": steps, "y": tile[0], "x": tile[1]}


def _entries(faults: Any, times: Any) -> Any:
    found = [(fault, time) for fault, time in zip(faults, times, strict=True) if fault]
    return np.array([{"file": f, "reason": why, "time": t} for (f, why), t in found], object)
