"""Writing a lazy result to a Zarr store."""

import json
import posixpath
from collections.abc import Mapping, Sequence
from functools import partial

import xarray as xr

from radcop_dask.engine.writer import chunk_lengths, with_regular_chunks
from radcop_dask.errors import RadcopError
from radcop_dask.io.outputs import check_file_output, check_output
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import READING_ATTRIBUTE, Location, origins, reading_of
from radcop_dask.io.store.append import Appended, RewriteSelector, append_steps, every_step, no_step
from radcop_dask.io.store.bounds import without_bounds
from radcop_dask.io.store.coverage import RadarCoverage, is_cube_of_rain
from radcop_dask.io.store.fingerprint import fingerprint_of
from radcop_dask.io.store.job import build_store
from radcop_dask.io.store.metadata import read_root
from radcop_dask.io.store.opening import (
    MODEL_KIND,
    RECORDS,
    check_store_output,
    describe,
)
from radcop_dask.io.store.partial import (
    AttributeCollector,
    WriteEstimate,
    fill_partial_store,
    plan_writing,
)
from radcop_dask.io.store.provenance import first_period
from radcop_dask.options import APPEND, OVERWRITE, UPDATE


@with_storage_options
def write(
    data: xr.Dataset | xr.DataArray,
    store: Location,
    *,
    overwrite: bool = False,
    append: bool = False,
    update: bool = False,
) -> None:
    """Compute a result in batches and write it as a Zarr v3 store.

    After a crash, the same call writes only what is missing.

    Parameters
    ----------
    data
        What `correct` returned, or any other cube. The store takes over its Dask chunks.
    store
        A path or URL. It must lie apart from everything that `data` was read from: it may not be an
        input, contain one, or lie within one.
    overwrite
        Replace a store that this package wrote, once the new one is complete.
    append
        Add the steps after the store's last one, if the store exists. The steps that it already has
        are kept, unless more radar has arrived for them. The grid, the model and the settings must
        be the same as before.
    update
        Like `append`, but write all steps of `data` again, for example because gauges came late or
        were revised. The store's other steps are untouched. After a crash, each step is either
        wholly old or wholly new.

    Raises
    ------
    RadcopError
        If another process writes the store, or an unfinished one had other inputs or settings.

    Examples
    --------
    Correct one day, and later append the next:

    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> model = rc.fit(archive.radar, archive.gauges)
    >>> first, second = archive.radar[:24], archive.radar[24:48]
    >>> rc.write(rc.correct(first, model, gauges=archive.gauges), "rain.zarr")
    >>> rc.write(rc.correct(second, model, gauges=archive.gauges), "rain.zarr", append=True)
    >>> rc.open_radar("rain.zarr").sizes["time"]
    48
    """
    write_cube(_as_dataset(data), store, overwrite=overwrite, append=append, update=update)


def estimate_write(data: xr.Dataset | xr.DataArray) -> WriteEstimate:
    """Estimate the work that `write` would need for a new store on the present workers.

    Nothing is computed.

    Parameters
    ----------
    data
        As for `write`.

    Returns
    -------
    WriteEstimate
        The store's ``chunks``, and the numbers of ``tiles``, ``tasks`` and ``batches``.

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> rc.estimate_write(archive.radar.chunk(time=250)).tiles
    4
    """
    return plan_writing(_as_dataset(data))


def write_cube(
    data: xr.Dataset,
    store: Location,
    *,
    overwrite: bool,
    append: bool = False,
    update: bool = False,
    reuse: bool = False,
    chunks: Mapping[str, int] | None = None,
    select_rewrites: RewriteSelector | None = None,
    collector: AttributeCollector | None = None,
) -> Appended:
    """Do what `write` does, with the further options of `build_store` and `append_steps`."""
    if "radcop_kind" not in data.attrs:
        data = data.assign_attrs(describe("cube", {}) | data.attrs)
    if reading := reading_of(data):
        data = data.assign_attrs({READING_ATTRIBUTE: json.dumps(reading, default=str)})
    # A cube that was read from a store brings that store's records along.
    attrs = {k: v for k, v in data.attrs.items() if k not in RECORDS}
    inputs, data = origins(data), without_bounds(data).copy()
    data.attrs = attrs
    dataset = with_regular_chunks(data)
    if collector is None and is_cube_of_rain(dataset):
        collector = coverage = RadarCoverage(dataset)
        select_rewrites = None if update else coverage.select_rewrites
    if is_appended_to(store, overwrite=overwrite, append=append, update=update):
        check_output(store, overwrite=True, inputs=inputs)
        select, mode = (every_step, UPDATE.name) if update else (no_step, APPEND.name)
        return append_steps(dataset, store, select_rewrites or select, collector, mode)
    dataset = dataset.assign_attrs(first_period(data))
    chunks = chunks or chunk_lengths(dataset)
    build_store(
        store,
        fingerprint_of(data, inputs),
        partial(fill_partial_store, dataset=dataset, chunks=chunks, collector=collector),
        kind=dataset.attrs["radcop_kind"],
        overwrite=overwrite,
        inputs=inputs,
        reuse=reuse,
        is_open_ended=append,
    )
    return Appended(dataset.sizes.get("time", 0), 0, 0)


def check_cube_output(
    store: Location, inputs: Sequence[str], *, overwrite: bool, append: bool, update: bool = False
) -> None:
    """Refuse a store that cannot be written, replaced or appended to."""
    may_change = is_appended_to(store, overwrite=overwrite, append=append, update=update)
    check_store_output(store, overwrite=may_change or overwrite, inputs=inputs)


def outputs_in_folder(
    folder: Location, *names: str, inputs: Sequence[str], overwrite: bool
) -> list[str]:
    """Return the places of these results in a folder, having checked each."""
    targets = [posixpath.join(folder, name) for name in names]
    for name, target in zip(names, targets, strict=True):
        check_store = partial(check_store_output, kind=MODEL_KIND if name == "model.zarr" else None)
        check = check_store if name.endswith(".zarr") else check_file_output
        check(target, overwrite=overwrite, inputs=inputs)
    return targets


def is_appended_to(store: Location, *, overwrite: bool, append: bool, update: bool = False) -> bool:
    """Tell whether `append` or `update` finds a finished store of ours. `append` may begin one."""
    if not (append or update):
        return False
    if overwrite:
        raise RadcopError(OVERWRITE, " and ", UPDATE if update else APPEND, " exclude each other")
    is_finished = bool(read_root(store).get("attributes", {}).get("radcop_complete"))
    check_store_output(store, overwrite=True, inputs=())
    if not (is_finished or append):
        raise RadcopError(f"{store} is no finished store; check its name, or leave out ", UPDATE)
    return is_finished


def _as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise RadcopError(f"write takes a cube, not a {type(data).__name__}; a model has .save")
    if 0 in data.sizes.values():
        raise RadcopError(f"there is nothing to write in {dict(data.sizes)}; check the selection")
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "precipitation")
    return data
